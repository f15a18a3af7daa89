"""Forecasts of members that a Kalman step has moved and that have not been run."""

from collections.abc import Callable

import torch
from torch import Tensor

from faki.numerics.regression import fit_least_squares


def predict_linear_forecasts(members: Tensor, values: Tensor, moved: Tensor, tolerance: float = 1e-3) -> Tensor:
    """The (J, k) forecasts at the `moved` members by a linear fit to the (n, k) `values` of the (n, d) `members`.

    A column is NaN unless there are enough members to test the fit, and every leave-one-out error is within
    `tolerance` sds.
    """
    if len(members) < members.shape[1] + 3:
        return values.new_full((len(moved), values.shape[1]), torch.nan)
    std, mean = torch.std_mean(members, 0)
    design, moved_design = (
        torch.nn.functional.pad((points - mean) / std.where(std > 0, 1.0), (0, 1), value=1.0)
        for points in (members, moved)
    )
    offsets = values - values[0]  # exactly zero for a constant
    fit = fit_least_squares(design, offsets.nan_to_num(0.0, 0.0, 0.0))
    is_linear = fit.leave_one_out_errors.abs().amax(0) <= tolerance * offsets.std(0)
    return (values[0] + moved_design @ fit.coefficients).where(is_linear, torch.nan)


def shift_within_range(values: Tensor, shift: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply the linear `shift` to the (n, k) `values` of runs, and clamp each column to their range.

    A column of one sign is shifted in logarithms if that leaves fewer values to clamp. Integers stay integers.
    """
    is_finite = values.isfinite()
    low, high = values.where(is_finite, torch.inf).amin(0), values.where(is_finite, -torch.inf).amax(0)
    linear, logarithmic = shift(values), low.sign() * shift(values.abs().log()).exp()
    linear_count, log_count = (((part < low) | (part > high)).sum(0) for part in (linear, logarithmic))
    shifted = logarithmic.where(((low > 0) | (high < 0)) & (log_count < linear_count), linear).clamp(low, high)
    is_integer = ((values == values.round()) | ~is_finite).all(0)
    return shifted.round().where(is_integer, shifted).where(is_finite.any(0), torch.nan)
