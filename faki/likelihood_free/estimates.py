"""`abc_log_likelihood`: the likelihood of one parameter value, estimated from simulations at it.

The methods are IEnKI-ABC (Everitt, 2024) and the synthetic likelihood (Wood, 2010; unbiased in Price et al., 2018).
"""

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.errors import InversionWarning
from faki.kalman.evidence import compute_log_normaliser
from faki.kalman.innovations import misfits
from faki.kalman.shifters import SHIFTERS
from faki.labels.arrays import strip_units
from faki.labels.containers import has_labels
from faki.likelihood_free.ienki import IEnKIConfig, estimate_log_evidence
from faki.likelihoods.alignment import read_per_observation
from faki.loop.reading import match_outputs, read_data
from faki.models.interop import draw_seed
from faki.numerics.arrays import Format, get_float64_device, to_tensor
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.limits import MAX_STEP_COUNT, check_choice, validate_count

# A simulation this many times farther from the data than the median one would leave the others' spread to rounding.
_MAX_DISTANCE_RATIO = 1e8


@isolate_arithmetic()
def abc_log_likelihood(
    simulations: Any,
    observed: Any,
    epsilon: float,
    *,
    method: str = "ienki",
    estimator: str = "direct",
    shifter: str = "stochastic",
    steps: int | str = 100,
    skip: float | None = None,
    scale: Any = None,
    kernel: str = "gaussian",
    seed: int | np.random.Generator | torch.Generator | None = None,
) -> float:
    """Estimate log ∫ p(s | θ) N(observed; s, ε² diag(scale²)) ds from (M, m) `simulations` of s at one θ.

    A simulation that holds NaN, infinity or an absurd value counts as infinitely far from the data: the estimate is
    that of the others, times their fraction. It may be −inf.

    Args:
        simulations: (M, m) statistics, or (M,) for a single one. A tensor is worked on where it is.
        observed: (m,) statistics; NaN marks a missing one.
        epsilon: the kernel's width, in units of `scale`.
        method: "ienki" (iterative ensemble Kalman inversion), "kernel" (the mean of the kernel over the simulations)
            or "synthetic" (one Gaussian with the simulations' mean, and their covariance plus the kernel's).
        estimator: "direct", "unbiased" (needs M > m + 3) or, for "ienki" only, "path".
        shifter: IEnKI's "stochastic", "square_root" or "adjustment" shifter.
        steps: the length of IEnKI's closed-form schedule, or "adaptive".
        skip: IEnKI jumps to its last target once the Henze–Zirkler test accepts normality at this level.
        scale: a number or (m,) numbers that put the statistics on one scale; ones by default.
        kernel: "gaussian" or, for `method="kernel"` only, "uniform" on the ellipsoid of radii ε · scale.
        seed: an integer, or a NumPy or torch generator to draw one from.

    Returns:
        The log of the estimate, as a float.

    >>> round(faki.abc_log_likelihood([-1.0, 0.0, 1.0], 0.0, 1e-6, method="synthetic"), 3)  # log N(0; 0, 1)
    -0.919
    """
    _check_choices(method, estimator, shifter, kernel)
    _check_schedule(steps, skip, estimator)
    all_residuals, log_det = _whiten_simulations(simulations, observed, epsilon, scale)
    count, size = all_residuals.shape
    min_count = 1 if method == "kernel" else size + 4 if estimator == "unbiased" else 2
    if count < min_count:
        raise ValueError(f"The {estimator} estimate needs at least {min_count} simulations (rows), but got {count}.")
    residuals = _drop_diverged(all_residuals)
    if len(residuals) < min_count:
        message = "Too few simulations were finite to estimate the likelihood, so it counts as zero."
        warnings.warn(message, InversionWarning, stacklevel=3)
        return -math.inf
    if method == "kernel":
        return _compute_log_kernel_sum(residuals, log_det, kernel) - math.log(count)
    if method == "synthetic":
        steps, skip = 1, None
    config = IEnKIConfig(estimator=estimator, shifter=shifter, steps=steps, skip=skip)
    generator = torch.Generator(residuals.device).manual_seed(_draw_seed(seed))
    return estimate_log_evidence(residuals, log_det, config, generator) + math.log(len(residuals) / count)


def _draw_seed(seed: Any) -> int:
    if isinstance(seed, torch.Generator):
        return draw_seed(seed)
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be a whole number of 0 or more, a generator or None, not {seed!r}.") from None


def _compute_log_kernel_sum(residuals: Tensor, log_det: float, kernel: str) -> float:
    size = residuals.shape[1]
    if kernel == "gaussian":
        return float(torch.logsumexp(-misfits(residuals), 0)) - compute_log_normaliser(size, log_det)
    inside = int((torch.linalg.vector_norm(residuals, dim=1) < 1).sum())
    log_volume = (size * math.log(math.pi) + log_det) / 2 - math.lgamma(size / 2 + 1)
    return math.log(inside) - log_volume if inside else -math.inf


def _drop_diverged(residuals: Tensor) -> Tensor:
    """The rows that did not diverge."""
    distances = torch.linalg.vector_norm(residuals, dim=1)
    finite = distances.square().mul(len(distances)).isfinite()
    typical = distances[finite & (distances > 0)]
    return residuals[
        finite & (distances <= _MAX_DISTANCE_RATIO * typical.median().clamp(min=1)) if len(typical) else finite
    ]


def _whiten_simulations(simulations: Any, observed: Any, epsilon: float, scale: Any) -> tuple[Tensor, float]:
    """(simulations − observed) / (ε · scale) for the statistics that were observed, and log det of the kernel."""
    device = get_float64_device(simulations.device) if isinstance(simulations, Tensor) else torch.device("cpu")
    if any(map(has_labels, (simulations, observed, scale))) or strip_units(observed, batched=False)[1]:
        simulations, observed, scale = _align_inputs(simulations, observed, scale, device)
    rows, data = (
        to_tensor(simulations, "simulations", device),
        torch.atleast_1d(to_tensor(observed, "observed", device)),
    )
    rows = rows[:, None] if rows.ndim == 1 and data.shape == (1,) else rows
    if rows.ndim != 2 or rows.shape[1:] != data.shape:
        raise ValueError(
            f"simulations must be (M, m), one to a row, and observed (m,), but they are {tuple(rows.shape)} and "
            f"{tuple(data.shape)}."
        )
    is_observed = ~data.isnan()
    if data.isinf().any() or not is_observed.any():
        raise ValueError("observed must hold at least one number and no infinity. NaN marks a missing statistic.")
    widths = _read_widths(epsilon, scale, data)[is_observed]
    return (rows - data)[:, is_observed] / widths, 2 * float(widths.log().sum())


def _align_inputs(simulations: Any, observed: Any, scale: Any, device: torch.device) -> tuple[Tensor, Tensor, Any]:
    """All three in the order and the units of `observed`."""
    data, _ = read_data(observed, None, Format.of(0.0), device)
    rows, names = match_outputs(simulations, data)
    scale = scale if scale is None else read_per_observation(scale, data, "scale", power=1)
    for remark in data.remarks:
        warnings.warn(remark, InversionWarning, stacklevel=5)
    return rows[:, : len(data.y)] if names else rows, data.y, scale


def _read_widths(epsilon: float, scale: Any, data: Tensor) -> Tensor:
    width = to_tensor(epsilon, "epsilon", data.device)
    if width.ndim or not 0 < width < math.inf:
        raise ValueError(f"epsilon must be one positive number, not {epsilon!r}. Give relative widths as scale.")
    scales = to_tensor(1.0 if scale is None else scale, "scale", data.device)
    if scales.shape not in ((), data.shape):
        raise ValueError(f"scale must be a number or have shape {tuple(data.shape)}, not {tuple(scales.shape)}.")
    if not (scales.isfinite() & (scales > 0) | data.isnan()).all():
        raise ValueError("scale must be positive and finite. Give a statistic that has no variance the scale 1.")
    return (width * scales).expand_as(data)


def _check_choices(method: str, estimator: str, shifter: str, kernel: str) -> None:
    estimators = {"ienki": ("direct", "unbiased", "path"), "kernel": ("direct",), "synthetic": ("direct", "unbiased")}
    check_choice("method", method, estimators)
    check_choice("shifter", shifter, SHIFTERS)
    check_choice(f"With method={method!r}, estimator", estimator, estimators[method])
    kernels = ("gaussian", "uniform") if method == "kernel" else ("gaussian",)
    check_choice(f"With method={method!r}, kernel", kernel, kernels)


def _check_schedule(steps: Any, skip: float | None, estimator: str) -> None:
    if not (int(steps) >= 1 if isinstance(steps, Integral) else isinstance(steps, str) and steps == "adaptive"):
        raise ValueError(f"steps must be a positive integer or 'adaptive', not {steps!r}.")
    if steps != "adaptive":
        validate_count("steps", steps, 1, MAX_STEP_COUNT)
    if skip is not None and not 0 < skip < 1:
        raise ValueError(f"skip is the level of a test, between 0 and 1 (such as 0.1), or None; got {skip!r}.")
    if skip is not None and estimator == "path":
        raise ValueError("The path estimator integrates over every target, so it cannot be used with skip.")
