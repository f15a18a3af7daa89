"""The emulators for many parameters: a Gaussian process that is linear in all and nonlinear in a subspace, and a plane.

The parameters are Bx, for standard normal coordinates x. A model's outputs depend on a field through its values or
their local averages, so their slopes by x have a covariance like BᵀB or its square. Each block of the prior gets a
weight for each of the two, from the runs. That is how a few hundred runs can find a slope in 100,000 dimensions.

The subspace is that covariance's leading directions. Within it, the metrics of the linear and the nonlinear term are
learnt from the mean outer product of the fitted slopes, as in a recursive feature machine (Radhakrishnan et al., 2024).
Nothing costs more than d N² or N³.
"""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from faki.emulators.bounded_inputs import BoundedInputConfig, BoundedInputs, ExtendedMetric, ExtendedProcess
from faki.emulators.emulator import Training
from faki.emulators.gaussian_process import (
    FeatureMap,
    FittedProcess,
    HyperparameterSearch,
    KernelFactor,
    KernelTerms,
    MarginalLikelihood,
    factor_kernel,
    linearise_kernel,
)
from faki.numerics.randomness import draw_standard_normal
from faki.numerics.regression import fit_least_squares
from faki.priors.coordinates import Coordinates

_TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True, kw_only=True)
class SubspaceConfig:
    direction_count: int = 110  # of the nonlinear term; a few thousand runs cannot learn curvature in more
    max_run_count: int = 1500  # a fit costs its cube
    max_search_run_count: int = 1000  # of more, every second run is used to search for the hyperparameters
    metric_iterations: int = 3
    metric_floor: float = 0.02  # the weight of the prior's metric in a learnt one, which keeps every direction open
    holdout_interval: int = 4  # one recent run in so many is not used for the metrics, so that its error is unbiased
    max_evaluations: int = 20  # of each marginal likelihood
    min_gain: float = 0.02  # nats, for a step of the optimiser
    start: tuple[float, ...] = (-2.5, -6.5, -2.0, -2.0)  # log weights: long length scales and little noise
    max_warm_start_distance: float = 2.0  # from there; a term whose weight is near zero has no gradient to return by
    max_group_count: int = 24  # of blocks with their own weights; the smallest blocks share the last
    bounded: BoundedInputConfig = field(default_factory=BoundedInputConfig)


@dataclass(frozen=True, eq=False)
class LinearEmulator:
    """Least squares, for a model that is linear in the prior's coordinates. Any other emulator only approaches that."""

    min_excess_runs: int = 10  # beyond those that any plane would fit
    tolerance: float = 0.01  # noise sds within which every run must lie from the plane

    def fit(self, training: Training, previous: None, generator: torch.Generator | None = None) -> FittedProcess:
        (count, size), targets = training.inputs.shape, training.targets
        fit = fit_least_squares(pad(training.inputs, (1, 0), value=1.0), targets)
        errors = fit.leave_one_out_errors.where(fit.rank > size, torch.inf)
        validation = (torch.arange(count, device=targets.device), errors, targets.new_ones(count))
        feature_map = FeatureMap(targets.new_zeros((size, 1)), targets.new_zeros(1))
        return FittedProcess(feature_map, targets[:0, :1], targets[:0], fit.coefficients, validation, None)

    def is_exact(self, training: Training) -> bool:
        """Whether the runs are more than enough to determine a plane, and all lie on it."""
        count, size = training.inputs.shape
        is_determined = count > size + self.min_excess_runs and not training.periodic
        return is_determined and bool(self.fit(training, None).held_out()[1].abs().max() < self.tolerance)


@dataclass(frozen=True, eq=False)
class _KernelSum(MarginalLikelihood):
    """K = 1 + kernel(√w₀ features) + w₁ diag(noise) + Σ wᵢ gramsᵢ. The hyperparameters are the log weights."""

    features: Tensor  # (N, k)
    noise: Tensor  # (N,)
    grams: Tensor  # (terms, N, N)

    def compute_terms(self, hyperparameters: Tensor) -> KernelTerms:
        weights = hyperparameters.exp()
        linear = torch.tensordot(weights[2:], self.grams, 1) + 1
        return KernelTerms(weights[0].sqrt() * self.features, weights[1] * self.noise, linear)

    def select(self, rows: Tensor) -> "_KernelSum":
        return _KernelSum(self.targets[rows], self.features[rows], self.noise[rows], self.grams[:, rows[:, None], rows])

    def fit_weights(self, start: Tensor, config: SubspaceConfig) -> Tensor:
        # If the runs are linearly dependent, a linear model has its optimum at zero noise. A plateau separates that
        # from an optimum that explains the runs as noise, so a local search may not reach it.
        search = HyperparameterSearch([(-20.0, 10.0)] * len(start), config.max_evaluations, config.min_gain, 3.0)
        subsample = self.select(
            torch.arange(len(self.noise), device=start.device)[
                :: 1 + (len(self.noise) - 1) // config.max_search_run_count
            ]
        )
        optimum = subsample.maximise([[start.cpu().numpy()]], search)
        noise_free = np.r_[-20.0, -20.0, np.zeros(len(self.grams))]
        if self.compute_loss(noise_free)[0] < self.compute_loss(optimum.cpu().numpy())[0]:
            return self.maximise([[noise_free]], search)
        return optimum

    def factorise(self, log_weights: Tensor) -> KernelFactor:
        return factor_kernel(self.compute_terms(log_weights).build_covariance())


@dataclass(frozen=True, eq=False)
class SlopePrior:
    """The covariance L = first BᵀB + second (BᵀB)² of a slope, with a weight for each coordinate's block."""

    coordinates: Coordinates
    first: Tensor  # (d,)
    second: Tensor  # (d,)

    def apply(self, rows: Tensor) -> Tensor:
        """(n, d) rows times L."""
        once = self.coordinates.apply_metric(rows)
        return self.first * once + self.second * self.coordinates.apply_metric(once)

    def find_leading_directions(
        self, guesses: Tensor, count: int, generator: torch.Generator, oversampling: int = 16, iterations: int = 2
    ) -> Tensor:
        """At most `count` orthonormal columns in which L is largest (Halko, Martinsson and Tropp, 2011).

        The subspace iteration starts from the (k, d) `guesses`, so those remain where L is isotropic.
        """
        if guesses.shape[1] <= count:
            return torch.eye(guesses.shape[1], dtype=guesses.dtype, device=guesses.device)
        noise = draw_standard_normal((count + oversampling - len(guesses), guesses.shape[1]), guesses, generator)
        rows = torch.cat([guesses, noise])
        for _ in range(iterations):
            rows = torch.linalg.qr(self.apply(rows).T).Q.T
        return rows[:count].T.contiguous()


def fit_slope_prior(
    coordinates: Coordinates,
    inputs: Tensor,
    targets: Tensor,
    noise: Tensor,
    rows: Tensor,
    config: SubspaceConfig = SubspaceConfig(),
) -> tuple[SlopePrior, Tensor, Tensor]:
    """The prior that suits the runs in `rows`, the (N, N) products x L xᵀ of all, and a linear fit's (r, N) weights.

    That fit's slopes are `weights @ inputs` times L. The (N, d) inputs and (N, r) targets are centred, and `noise`
    holds the runs' (N,) relative noise variances.
    """
    groups, physical = _group_blocks(coordinates, inputs, config.max_group_count), coordinates.apply_metric(inputs)
    pairs = [(inputs[:, group], physical[:, group]) for group in groups]
    grams = torch.stack([gram for plain, mapped in pairs for gram in (plain @ mapped.T, mapped @ mapped.T)])
    sizes = grams.diagonal(dim1=1, dim2=2).mean(1).clamp(min=_TINY)
    likelihood = _KernelSum(targets, 0 * inputs[:, :1], noise, grams.div_(sizes[:, None, None])).select(rows)
    log_weights = likelihood.fit_weights(sizes.new_zeros(2 + len(sizes)), config)
    fractions = log_weights[2:].softmax(0)
    first, second = inputs.new_empty((2, inputs.shape[1]))
    for group, pair in zip(groups, (fractions / sizes).view(-1, 2), strict=True):
        first[group], second[group] = pair
    weights = torch.zeros_like(targets).index_copy(0, rows, likelihood.factorise(log_weights).solve(targets[rows]))
    return SlopePrior(coordinates, first, second), torch.tensordot(fractions, grams, 1), weights.T


def _group_blocks(coordinates: Coordinates, inputs: Tensor, max_count: int) -> list[slice | Tensor]:
    columns = torch.arange(inputs.shape[1], device=inputs.device)
    blocks = sorted(coordinates.blocks, key=lambda block: -len(columns[block]))
    if len(blocks) <= max_count:
        return list(blocks)
    # Blocks of one size are treated alike, so that the order of the parameters does not matter.
    large = [block for block in blocks if len(columns[block]) > len(columns[blocks[max_count - 1]])]
    return [*large, torch.cat([columns[block] for block in blocks[len(large) :]])]


@dataclass(frozen=True, eq=False)
class SubspaceProcess:
    coordinates: Coordinates
    config: SubspaceConfig
    bounded: BoundedInputs | None = None

    def fit(self, training: Training, previous: Tensor | None, generator: torch.Generator) -> FittedProcess:
        """On the recent runs, and the best of the others."""
        if self.bounded is not None:
            inner = SubspaceProcess(
                cast(Coordinates, ExtendedMetric(self.coordinates, training.inputs.shape[1])), self.config
            )
            process = inner.fit(
                replace(training, inputs=self.bounded.linearise(training.inputs)[0]), previous, generator
            )
            return ExtendedProcess(**vars(process), bounded=self.bounded)
        config = self.config
        rows, recent, noise = training.select_recent_first(config.max_run_count)
        inputs, targets = training.inputs[rows], training.targets[rows]
        centre, level = inputs[recent].mean(0), targets[recent].mean(0)
        inputs, targets = inputs.sub_(centre), targets - level
        indices = torch.arange(len(rows), device=rows.device)
        holdout = indices[recent][:: config.holdout_interval]
        fitted_rows = indices[~torch.isin(indices, holdout)]

        prior, gram, linear_weights = fit_slope_prior(self.coordinates, inputs, targets, noise, fitted_rows, config)
        guesses = linear_weights[: config.direction_count // 2] @ inputs
        basis = prior.find_leading_directions(guesses, config.direction_count, generator)
        reduced, stretched = inputs @ basis, prior.apply(basis.T)
        reduced_kernel = stretched @ inputs.T

        def build_likelihood(metrics: list[Tensor]) -> tuple[_KernelSum, Tensor, Tensor]:
            """With the linear term's metric and the nonlinear term's root, scaled to the recent runs."""
            linear, nonlinear = (
                m / (reduced[recent] @ m * reduced[recent]).sum(1).mean().clamp(min=_TINY) for m in metrics
            )
            root, grams = _compute_matrix_root(nonlinear), torch.stack([gram, reduced @ linear @ reduced.T])
            return _KernelSum(targets, reduced @ root, noise, grams), linear, root

        # With weights that were fitted before the metrics, the nonlinear term would vanish and learn nothing.
        physical, start = _normalise_trace(stretched @ basis), targets.new_tensor(config.start)
        metrics, weights = [physical, physical], start.exp()
        for _ in range(config.metric_iterations):
            likelihood, linear, root = build_likelihood(metrics)
            solved = likelihood.select(fitted_rows).factorise(start).solve(targets[fitted_rows])
            nodes, root = likelihood.features * weights[0].sqrt(), root * weights[0].sqrt()
            curved = root @ linearise_kernel(nodes[recent][:100], nodes[fitted_rows], solved)[1]
            straight = (weights[2] * reduced_kernel + weights[3] * linear @ reduced.T)[:, fitted_rows] @ solved
            products = (
                torch.einsum("nir,njr->ij", part, part) for part in (curved + straight, curved - curved.mean(0))
            )
            metrics = [
                _normalise_trace(_compute_matrix_root(part)) + config.metric_floor * physical for part in products
            ]

        if previous is not None:
            start = previous.clamp(start - config.max_warm_start_distance, start + config.max_warm_start_distance)
        likelihood, linear, root = build_likelihood(metrics)
        log_weights = likelihood.fit_weights(start, config)
        factor, weights = likelihood.factorise(log_weights), log_weights.exp()
        solved, errors = factor.solve(targets), factor.compute_leave_one_out_errors(targets)
        slope = weights[2] * prior.apply(solved.T @ inputs).T + basis @ (weights[3] * linear @ reduced.T @ solved)
        trend = torch.cat([(level + solved.sum(0) - centre @ slope)[None], slope])
        # The metrics overfit the runs that they were learnt from, so all errors are scaled to those of the holdout.
        inflation = (errors[holdout].square().mean() / errors[recent].square().mean().clamp(min=_TINY)).sqrt()
        validation = (rows[recent], errors[recent] * inflation, torch.ones_like(noise[recent]))
        metric, nodes = basis @ root * weights[0].sqrt(), likelihood.features * weights[0].sqrt()
        return FittedProcess(FeatureMap(metric, centre @ metric), nodes, solved, trend, validation, log_weights)


def reduce_process(process: FittedProcess) -> tuple[Tensor | None, FittedProcess]:
    """An orthonormal (d, k) basis of all that `process` depends on, and the process in those coordinates.

    The basis is None, and the process unchanged, if k would not be below d.
    """
    feature_map, trend = process.feature_map, process.trend
    directions = torch.cat([feature_map.metric, trend[1:]], dim=1)
    if isinstance(process, ExtendedProcess):
        directions = torch.cat([directions[: len(process.bounded.directions)], process.bounded.directions], dim=1)
    if directions.shape[1] >= len(directions):
        return None, process
    lift = basis = torch.linalg.qr(directions).Q
    if isinstance(process, ExtendedProcess):
        lift = torch.block_diag(basis, torch.eye(len(process.bounded.offsets)).to(basis))
        process = replace(process, bounded=replace(process.bounded, directions=basis.T @ process.bounded.directions))
    feature_map = replace(feature_map, metric=lift.T @ feature_map.metric)
    return basis, replace(process, feature_map=feature_map, trend=torch.cat([trend[:1], lift.T @ trend[1:]]))


def _compute_matrix_root(matrix: Tensor) -> Tensor:
    eigenvalues, axes = torch.linalg.eigh(matrix)
    return axes * eigenvalues.clamp(min=0).sqrt() @ axes.T


def _normalise_trace(matrix: Tensor) -> Tensor:
    return matrix / matrix.trace().clamp(min=_TINY)
