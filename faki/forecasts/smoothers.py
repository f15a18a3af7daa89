"""The candidate regressions of forecasts on the parameters, and the runs that train and validate them.

Every kernel is fixed, so one factorisation serves thousands of forecasts, and its leave-one-out errors (Rasmussen and
Williams, 2006, section 5.4) are those of unseen runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from faki.emulators.gaussian_process import KernelFactor, compute_kernel, factor_kernel
from faki.emulators.inputs import InputSpace
from faki.emulators.store import Store
from faki.emulators.subspace_process import fit_slope_prior
from faki.numerics.statistics import compute_normal_scores
from faki.sampling.projections import compute_whitening, find_distinct_rows

type Kernels = tuple[tuple[float | None, float, int], ...]  # the `squared_length`, `nugget` and `degree` of `Smoother`


@dataclass(frozen=True)
class SmootherConfig:
    max_run_count: int = 1500  # a fit costs its cube
    max_dimension: int = 110  # of the space in which curvature is learnt
    near_radius: float = 3.0  # relative to that of the farthest draws
    guide_count: int = 50  # evenly spaced forecasts from which the prior of the slopes is chosen
    smooth_kernels: Kernels = ((None, 1e-9, 1), (None, 1e-9, 2), (100.0, 1e-9, 1), (16.0, 1e-6, 1))
    rough_kernels: Kernels = ((None, 0.1, 1), (3.0, 1e-4, 1), (0.5, 1e-3, 1), (3.0, 0.05, 1))


class Geometry(NamedTuple):
    """N runs and then n draws, in units in which the draws lie about 1 from their mean."""

    features: Tensor  # (N + n, k)
    products: Tensor  # (N + n, N) inner products with the runs

    @classmethod
    def from_features(cls, features: Tensor, run_count: int) -> "Geometry":
        features = features - features[run_count:].mean(0)
        features = features / features[run_count:].square().sum(1).mean().sqrt().clamp(min=1e-150)
        return cls(features, features @ features[:run_count].T)


@dataclass(frozen=True, eq=False)
class Smoother:
    """Kernel regression with (1 + products) ** `degree`, plus a rational quadratic unless `squared_length` is None."""

    geometry: Geometry
    rows: Tensor  # (N,) mask of the training runs
    squared_length: float | None
    nugget: float
    degree: int = 1

    def select(self, mask: Tensor) -> "Smoother":
        return replace(self, rows=self.rows & mask) if (self.rows & ~mask).any() else self

    def predict_held_out(self, targets: Tensor) -> Tensor:
        """The (N, k) leave-one-out predictions of the training runs, and NaN for the others."""
        predicted, values = torch.full_like(targets, torch.nan), targets[self.rows]
        if len(values) >= 5:
            centred = torch.nn.functional.pad(values - values.mean(0), (0, 1), value=1.0)
            errors = self._factor.compute_leave_one_out_errors(centred)
            # The mean is left out too, or it would carry a little of each run into its own prediction.
            predicted[self.rows] = values - errors[:, :-1] - errors[:, -1:] * centred[:, :-1] / (len(values) - 1)
        return predicted

    def predict(self, targets: Tensor) -> Tensor:
        """The (n, k) values at the draws."""
        values = targets[self.rows]
        weights = self._factor.solve(values - values.mean(0))
        return values.mean(0) + self._compute_kernel(slice(len(self.rows), None)) @ weights

    def _compute_kernel(self, points: slice | Tensor) -> Tensor:
        polynomial = (1 + self.geometry.products[points][:, self.rows]).pow_(self.degree)
        if self.squared_length is None:
            return polynomial
        features = self.geometry.features / self.squared_length**0.5
        curved = compute_kernel(features[points], features[: len(self.rows)][self.rows])
        return curved.add_(polynomial, alpha=0.1 / max(1.0, self.squared_length))

    @cached_property
    def _factor(self) -> KernelFactor:
        matrix = self._compute_kernel(self.rows.nonzero()[:, 0]).nan_to_num_(0.0, 0.0, 0.0)
        return factor_kernel(matrix.diagonal_scatter(matrix.diagonal().clamp(min=1e-3) * (1 + self.nugget)))


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """N runs, with the candidate smoothers, simplest first. Each (N,) mask is a subset of the one before it."""

    rows: Tensor  # in the evaluation store
    is_new: Tensor  # not reused. Another inversion's forecasts may be of another scenario.
    is_near: Tensor  # near enough to show which values are possible in the posterior
    is_tested: Tensor  # within the posterior, tails included
    is_posterior: Tensor  # drawn from it
    draw_count: int
    smoothers: Sequence[Smoother]


def build_training_set(
    store: Store,
    space: InputSpace,
    is_usable: Tensor,
    is_posterior: Tensor,
    particles: Tensor,
    draws: Tensor,
    columns: Tensor,
    generator: torch.Generator,
    config: SmootherConfig,
) -> TrainingSet:
    """The masks are over the store's runs, and `particles` are enough members to show the posterior's shape."""
    rows = torch.cat([(is_usable & is_posterior).nonzero()[:, 0], (is_usable & ~is_posterior).nonzero()[:, 0].flip(0)])
    # A replicate would predict its original.
    distinct = find_distinct_rows(space.to_training_inputs(store.points[rows]))
    rows = rows[is_posterior[rows].index_fill(0, distinct, True)][: config.max_run_count]
    runs, is_new, is_posterior, count = store.points[rows], rows >= store.reused, is_posterior[rows], len(rows)
    is_near, is_tested, geometries = torch.ones_like(is_new), is_posterior, []
    if runs.shape[1] <= config.max_dimension:
        points = torch.cat([runs, draws, particles])
        whitened = _whiten(_embed_angles(space, points), count)
        norms = whitened.norm(dim=1)
        radii = norms[:count] / norms[count:].quantile(0.998).clamp(min=1e-150)
        is_near = is_posterior | (radii <= config.near_radius)
        is_tested = is_posterior | (is_new & (radii <= 1) & space.is_searchable)
        geometries.append(Geometry.from_features(whitened[: -len(particles)], count))
        if store.parameters.shape[1] <= config.max_dimension:
            physical = _whiten(space.coordinates.to_parameters(points), count)
            if not torch.allclose(physical.norm(dim=1), norms, rtol=1e-4):  # or one is a rotation of the other
                geometries.append(Geometry.from_features(physical[: -len(particles)], count))
    if not space.is_searchable:
        guides = store.gather_outputs(rows, columns[:: 1 + len(columns) // config.guide_count])
        geometries.append(_build_prior_geometry(space, runs, draws, guides, is_new, generator, config.max_dimension))
    # Rough kernels learn nothing from distant or reused runs.
    local = is_new & is_near
    masks = [local, *(mask for mask in (is_new, is_near) if not torch.equal(mask, local))]
    candidates = [(mask, each) for each in config.smooth_kernels for mask in masks]
    candidates += [(local, each) for each in config.rough_kernels]
    smoothers = [Smoother(geometry, mask, *each) for mask, each in candidates for geometry in geometries]
    return TrainingSet(rows, is_new, local, is_tested, is_posterior, len(draws), smoothers)


def _embed_angles(space: InputSpace, members: Tensor) -> Tensor:
    """The emulator's inputs, with each angle as a point on its circle."""
    inputs, periodic = space.to_training_inputs(members).clone(), list(space.coordinates.periodic)
    angles = 2 * math.pi * torch.special.ndtr(inputs[:, periodic])
    inputs[:, periodic] = angles.cos()
    return torch.cat([inputs, angles.sin()], dim=1)


def _whiten(points: Tensor, run_count: int, mismatch_distance: float = 30.0) -> Tensor:
    """Give the points after the runs unit covariance. A run that differs in a column that they share is far away."""
    centred = (points - points[run_count:].mean(0)).nan_to_num(0.0, 0.0, 0.0)
    is_varying = (points[run_count:] != points[run_count]).any(0)
    mismatches = (points[:, ~is_varying] != points[run_count, ~is_varying]).to(points.dtype) * mismatch_distance
    if not is_varying.any():
        return mismatches
    scaled = centred[:, is_varying] / centred[run_count:, is_varying].std(0)
    return torch.cat([scaled @ compute_whitening(scaled[run_count:]), mismatches], dim=1)


def _build_prior_geometry(
    space: InputSpace,
    runs: Tensor,
    draws: Tensor,
    guides: Tensor,
    is_new: Tensor,
    generator: torch.Generator,
    max_dimension: int,
    chunk_size: int = 500,
) -> Geometry:
    """With many parameters, slopes are expected to follow the prior's correlations, as in the emulator."""
    centre = space.to_training_inputs(draws[:chunk_size]).mean(0)
    inputs, scores = space.to_training_inputs(runs) - centre, compute_normal_scores(guides)
    prior, _, _ = fit_slope_prior(
        space.coordinates, inputs, scores, torch.ones_like(scores[:, 0]), is_new.nonzero()[:, 0]
    )
    if inputs.shape[1] <= max_dimension:
        basis = torch.eye(inputs.shape[1]).to(inputs)
    else:  # a direction that was fitted to the forecasts would bias their leave-one-out errors
        basis = prior.find_leading_directions(inputs[:0], max_dimension, generator)
    variances, axes = torch.linalg.eigh(prior.apply(basis.T) @ basis)
    projection = torch.cat([prior.apply(inputs).T, basis @ axes * variances.clamp(min=0).sqrt()], dim=1)
    mapped = torch.cat(
        [(space.to_training_inputs(part) - centre) @ projection for part in (runs, *draws.split(chunk_size))]
    )
    products, features = mapped[:, : len(runs)], mapped[:, len(runs) :]
    return Geometry.from_features(features, len(runs))._replace(
        products=products / products.diagonal().median().clamp(min=1e-300)
    )
