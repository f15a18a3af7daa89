"""Whitening a set of points, and finding its duplicate rows."""

import torch
from torch import Tensor

from faki.numerics.devices import run_on_host_if_small
from faki.numerics.linalg import multiply_matrices


@run_on_host_if_small
def compute_whitening(points: Tensor, rank_tolerance: float = 1e-13) -> Tensor:
    """The (d, rank) matrix that gives the points unit covariance, with the widest principal axis first.

    An axis whose sd is below `rank_tolerance` times the largest is dropped, so the columns should share a scale.
    """
    anomalies = points - points.mean(0)
    # For a large matrix the covariance is ten times quicker than the SVD, and as exact if it is well conditioned.
    if anomalies.numel() >= 1 << 19 and len(points) > points.shape[1]:
        squares, vectors = (part.flip(-1) for part in torch.linalg.eigh(multiply_matrices(anomalies.T, anomalies)))
        if squares[-1] > 1e-3 * squares[0]:
            return vectors * (len(points) / squares).sqrt()
    _, singular_values, axes = torch.linalg.svd(anomalies, full_matrices=False)
    is_kept = singular_values > rank_tolerance * singular_values[0]
    return axes[is_kept].T / singular_values[is_kept] * len(points) ** 0.5


@run_on_host_if_small
def find_distinct_rows(points: Tensor) -> Tensor:
    """The row of one of each set of copies, in ascending order."""
    weights = torch.arange(2, points.shape[1] + 2, dtype=points.dtype, device=points.device).sqrt()
    keys = (((points - points[0]) / points.std(0)).nan_to_num(0.0, 0.0, 0.0) * weights).sum(1)
    keys, order = keys.sort(stable=True)
    first = torch.cat([keys.new_ones(1, dtype=torch.bool), keys.diff() > 0])
    return order[first].sort().values
