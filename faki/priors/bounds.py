"""Maps between bounded values and the real line, and clamping within bounds."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faki.numerics.statistics import compute_normal_quantile, map_to_interval


def remove_bounds(values: Tensor, bounds: Tensor) -> Tensor:
    """Map (n, d) `values` within (d, 2) `bounds` to the real line: probit between two bounds, log beside one."""
    low, high = bounds.T
    return _map_by_bounds(
        bounds,
        both=lambda: compute_normal_quantile(
            *(_replace_zeros(gaps) / (high - low) for gaps in (values - low, high - values))
        ),
        lower=lambda: _replace_zeros(values - low).log(),
        upper=lambda: -_replace_zeros(high - values).log(),
        neither=values,
    )


def apply_bounds(unbounded: Tensor, bounds: Tensor) -> Tensor:
    """The inverse of `remove_bounds`."""
    low, high = bounds.T
    return _map_by_bounds(
        bounds,
        both=lambda: map_to_interval(unbounded, low, high),
        lower=lambda: low + unbounded.exp(),
        upper=lambda: high - (-unbounded).exp(),
        neither=unbounded,
    )


def compute_log_slopes(unbounded: Tensor, bounds: Tensor) -> Tensor:
    """The (n, d) log derivatives of the inverse of `remove_bounds`."""
    return _map_by_bounds(
        bounds,
        both=lambda: (bounds[:, 1] - bounds[:, 0]).log() - (unbounded.square() + math.log(2 * math.pi)) / 2,
        lower=lambda: unbounded,
        upper=lambda: -unbounded,
        neither=torch.zeros_like(unbounded),
    )


def _map_by_bounds(
    bounds: Tensor,
    both: Callable[[], Tensor],
    lower: Callable[[], Tensor],
    upper: Callable[[], Tensor],
    neither: Tensor,
) -> Tensor:
    """A new tensor with each column from the argument for its kind of bounds. A CPU skips a kind that none has."""
    (has_low, has_high), result = bounds.isfinite().T, neither.clone()
    for function, columns in ((both, has_low & has_high), (lower, has_low & ~has_high), (upper, has_high & ~has_low)):
        if not columns.is_cpu or columns.any():
            result = torch.where(columns, function(), result)
    return result


def _replace_zeros(gaps: Tensor) -> Tensor:
    """Replace zeros by half the smallest positive gap of their column, or by less where J samples would come nearer."""
    nearest = torch.where(gaps > 0, gaps, math.inf).amin(0)
    return torch.where(gaps > 0, gaps, torch.minimum(nearest, gaps.amax(0) / len(gaps)) / 2)


def open_bounds(bounds: Tensor, is_open: Tensor) -> Tensor:
    """The (d, 2) `bounds`, infinite where the mask `is_open` broadcasts to True."""
    return torch.where(is_open, bounds.new_tensor([-math.inf, math.inf]), bounds)


def clamp_inside(values: Tensor, bounds: Tensor, dtype: torch.dtype) -> Tensor:
    """Clamp, in place, to the finite numbers of `dtype` that lie strictly between the (d, 2) bounds."""
    low, high = bounds.to(dtype).T
    return values.clamp_(torch.nextafter(low, high).to(values.dtype), torch.nextafter(high, low).to(values.dtype))
