"""The normal distribution function, ranks and medians, on any device.

torch 2.11's medians raise on CUDA when deterministic algorithms are enabled.
"""

import math

import torch
from torch import Tensor

UNDERFLOW_Z = 37.0  # the standard normal tail beyond this underflows
ROUNDING_Z = 8.0  # and beyond this it is lost beside 1


def compute_normal_cdf(normal: Tensor) -> Tensor:
    """Φ, accurate in the lower tail, where torch's ndtr returns 0."""
    return torch.special.erfc(-normal / math.sqrt(2)) / 2


def compute_normal_quantile(below: Tensor, above: Tensor) -> Tensor:
    """Φ⁻¹(below), from the smaller of two probabilities that add up to 1."""
    return torch.special.ndtri(torch.minimum(below, above)) * torch.where(below < above, 1.0, -1.0)


def map_to_interval(normal: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """low + (high − low) Φ(normal), measured from the nearer end."""
    gap = (high - low) * compute_normal_cdf(-normal.abs())
    return torch.where(normal > 0, high - gap, low + gap)


def compute_empirical_cdf(ordered: Tensor, values: Tensor) -> Tensor:
    """For each of the (n, k) values, the share of its sorted column that is below it. Ties count half, and NaN not."""
    columns, queries = (
        part.T.nan_to_num(math.inf, torch.finfo(part.dtype).max).contiguous() for part in (ordered, values)
    )
    counts = (~ordered.isnan()).sum(0).clamp(min=1)
    below = sum(torch.searchsorted(columns, queries, right=right).T.minimum(counts) for right in (False, True))
    return below / (2 * counts).to(values.dtype)


def compute_normal_scores(values: Tensor) -> Tensor:
    """Φ⁻¹ of each value's rank in its column, with NaN above all others."""
    filled = values.nan_to_num(torch.finfo(values.dtype).max)
    return torch.special.ndtri(compute_empirical_cdf(filled.sort(0).values, filled))


def compute_median(values: Tensor, dim: int = 0) -> Tensor:
    """`values.median(dim).values`: the lower of two middle values, and NaN where there is any."""
    if values.is_cpu:
        return values.median(dim).values
    return _compute_median_by_sorting(values, dim, skip_nan=False)


def compute_nanmedian(values: Tensor, dim: int = 0) -> Tensor:
    """`values.nanmedian(dim).values`: the median of the values that are not NaN."""
    if values.is_cpu:
        return values.nanmedian(dim).values
    return _compute_median_by_sorting(values, dim, skip_nan=True)


def _compute_median_by_sorting(values: Tensor, dim: int, skip_nan: bool) -> Tensor:
    missing = values.isnan()
    middle = ((~missing).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    medians = values.sort(dim).values.gather(dim, middle).squeeze(dim)  # NaN sorts last
    if skip_nan or not values.is_floating_point():
        return medians
    return torch.where(missing.any(dim), math.nan, medians)
