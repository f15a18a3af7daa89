"""The choice of a square root for a field's correlation matrix."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faki.errors import InversionWarning
from faki.priors.fields.circulant import build_circulant
from faki.priors.fields.correlation import Dense, Root, compute_distances, compute_matern
from faki.priors.fields.vecchia import Vecchia


@dataclass(frozen=True, kw_only=True)
class RootConfig:
    max_dense_cells: int = 2000  # for which a dense factor takes 32 MB
    max_coordinates_per_cell: float = 1.5  # of a circulant root, since every stored run holds them all
    tolerance: float = 0.01  # for the error of any correlation
    probe_count: int = 32  # cells whose correlations with all others are checked
    neighbour_counts: tuple[int, ...] = (16, 32, 64, 128)
    max_cost: float = 5e8  # cells × neighbours², beyond which another attempt would take more than about a minute


def select_root(
    positions: np.ndarray,
    scaling: np.ndarray,
    smoothness: float,
    is_grid: bool,
    length_factor: float = 1.0,
    config: RootConfig = RootConfig(),
) -> Root:
    """For (n, k) `positions`, where `positions @ scaling` is in units of the length over `length_factor`."""
    scaling = scaling / length_factor
    points = torch.from_numpy((positions - positions.min(0)) @ scaling)
    if len(points) <= config.max_dense_cells:
        return Dense(points, smoothness)
    circulant = build_circulant(positions, scaling, smoothness) if is_grid else None
    if circulant is not None and circulant.dim <= config.max_coordinates_per_cell * len(points):
        return circulant
    for neighbours in config.neighbour_counts:
        root = Vecchia(points, smoothness, neighbours)
        if (error := _measure_covariance_error(root, points, smoothness, config.probe_count)) <= config.tolerance:
            return root
        if circulant is not None and neighbours > config.neighbour_counts[0]:
            return circulant
        if len(points) * (2 * neighbours) ** 2 > config.max_cost:
            break
    warnings.warn(
        f"The covariances of this Field are off by up to {error:.1%} of its variance, because {len(points):,} such "
        "points can only be drawn approximately. A lower smoothness, fewer points or a full grid is more accurate.",
        InversionWarning,
        stacklevel=4,
    )
    return root


def _measure_covariance_error(root: Root, points: Tensor, smoothness: float, probe_count: int) -> float:
    """The largest error in the correlations of some cells with all the others."""
    probes = torch.from_numpy(np.random.RandomState(0).randint(len(points), size=probe_count, dtype=np.int64))
    units = points.new_zeros(probe_count, len(points)).scatter_(1, probes[:, None], 1.0)
    exact = compute_matern(compute_distances(points[probes], points), smoothness)
    return float((root.multiply(root.multiply_transposed(units)) - exact).abs().max())
