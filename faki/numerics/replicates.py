"""The replicate test: whether a model gives other outputs when it is run again at the same parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class ReplicateConfig:
    """Two runs are equal if their whitened outputs are within the sum of these tolerances."""

    absolute_tolerance: float = 0.05  # in noise sds
    relative_tolerance: float = 1e-3  # of the distance from the data, since threads may sum in another order


def estimate_replicate_scatter(first: Tensor, second: Tensor, config: ReplicateConfig = ReplicateConfig()) -> Tensor:
    """The sd of one run's outputs at fixed parameters, in noise sds. It is exactly 0 if every pair of runs is equal.

    Args:
        first: (n, m) whitened outputs minus data.
        second: the same for a second run at each of the n points. A pair with a non-finite value is left out.
        config: the tolerances.

    Returns:
        A 0-d tensor, computed with no host synchronisation.
    """
    changes, distances = (torch.linalg.vector_norm(rows, dim=1) for rows in (second - first, first))
    is_finite = changes.isfinite()
    changes = changes.where(is_finite, 0.0)
    is_different = changes > config.absolute_tolerance + config.relative_tolerance * distances
    variance = changes.square().sum() / (2 * first.shape[1] * is_finite.sum().clamp_min(1))
    return variance.sqrt() * is_different.any()
