"""The emulators for few parameters: a Gaussian process on z = warp(u) A, for a deterministic or a stochastic model.

The warp of each input lies between the identity and Φ, which suits a uniform prior. A run's noise variance grows with
its remoteness, so a pole or an overflow far from the data costs no accuracy near them, while a model that is smooth
everywhere is learnt from all its runs. All hyperparameters maximise the marginal likelihood.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.linalg.blas import dtrmm
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from faki.emulators.emulator import Training
from faki.emulators.gaussian_process import (
    FeatureMap,
    FittedProcess,
    HyperparameterSearch,
    KernelFactor,
    KernelTerms,
    MarginalLikelihood,
    compute_kernel,
    factor_kernel,
)
from faki.numerics.regression import fit_least_squares


@dataclass(frozen=True, kw_only=True)
class WarpedProcess:
    """Interpolates the runs of a deterministic model. A fit's cost is bounded, however many runs there are."""

    max_run_count: int = 400  # a fit costs its cube
    runs_per_input: int = 12  # which raises that limit
    best_fraction: float = 0.4  # of those runs are the best fitting ones
    near_fraction: float = 0.75  # at most, are those and further ones near the data
    near_factor: float = 2.0  # times the chi-square's 99.9% quantile, which bounds a near run's squared remoteness
    max_near_error: float = 0.1  # in noise sds, from which a near run calls for more of them
    refuting_fraction: float = 0.08  # are the worst predicted ones, before and again after the hyperparameters' fit
    min_refuting_ratio: float = 0.1  # of such a run's error to its distance from the best run, plus one noise sd
    max_candidate_count: int = 2000  # from which the others are selected
    max_full_metric_size: int = 16  # inputs up to which A is a full matrix
    max_evaluations: int = 30  # of the marginal likelihood, from each start
    should_restart: bool = False  # whether a warm start competes with a cold one, which doubles the cost
    min_gain: float = 0.02  # nats, for a step of the optimiser
    start_log_noise: float = -20.0  # of a near run, beside a signal variance of 1
    log_scale_std: float = 2.0  # the prior of A's log scales about their mean
    shear_std: float = 3.0  # and of its other entries

    def fit(self, training: Training, previous: Tensor | None, generator: torch.Generator) -> "FittedInterpolator":
        rows, limit = select_spaced_ranks(training.inputs, self.max_candidate_count), self.get_run_limit(training)
        if len(rows) <= limit:
            return self._condition(training, rows, self.fit_hyperparameters(training, rows, previous))
        if previous is None:
            previous = self.fit_hyperparameters(training, select_spaced_ranks(training.inputs, limit // 2), None)
        count = int(self.refuting_fraction * limit)
        rows = rows[self._select_pivots(training, rows, previous, limit - count)]
        rows = self._add_refuting_runs(training, rows, previous, count)
        hyperparameters = self.fit_hyperparameters(training, rows, previous)
        return self._condition(
            training, self._add_refuting_runs(training, rows, hyperparameters, count), hyperparameters
        )

    def _select_pivots(self, training: Training, rows: Tensor, hyperparameters: Tensor, count: int) -> Tensor:
        """The mask of `count` of the `rows`, by a pivoted Cholesky factorisation that starts with the best runs.

        Each later pivot is the run of highest variance given those before it: among the near runs until they are
        predicted accurately, and then among all, relative to their noise. That keeps a tail or a lower mode, which
        rank below many redundant runs.
        """
        features, noise, *_ = self.build_likelihood(training, rows).compute_terms(hyperparameters)
        limit = self.get_run_limit(training)
        min_count, max_count = int(self.best_fraction * limit), int(self.near_fraction * limit)
        max_square = self.near_factor * float(chdtri(training.inputs.shape[1], 1e-3))
        is_near = training.remoteness[rows].square() < max_square
        factor, variances, is_selected = features.new_zeros((count, len(noise))), torch.ones_like(noise), noise < 0
        errors = training.targets[rows]
        for step in range(count):
            scores, is_candidate = variances / noise, is_near & ~is_selected
            if step < min_count:
                scores = (~is_selected).double()  # whose first maximum is the best run that is left
            elif step < max_count:
                is_needed = is_candidate & (errors.norm(dim=1) > self.max_near_error)
                scores = variances.where(is_candidate, -1.0).where(is_needed.any(), scores)
            row = scores.masked_fill(is_selected, -1.0).argmax(0, keepdim=True)
            column = compute_kernel(features[row], features)[0] - factor[:step, row][:, 0] @ factor[:step]
            std = (variances[row] + noise[row]).sqrt()
            factor[step] = column / std
            errors = errors.addmm(factor[step, :, None], errors[row] / std, alpha=-1)
            variances, is_selected = (
                (variances - factor[step].square()).clamp(min=0),
                is_selected.index_fill(0, row, True),
            )
        return is_selected

    def _add_refuting_runs(self, training: Training, rows: Tensor, hyperparameters: Tensor, count: int) -> Tensor:
        """`rows` and up to `count` other runs whose errors under a fit to `rows` matter most.

        The runs that refute a spurious mode fit the data badly, so neither their rank nor their variance selects them.
        """
        predicted = self._condition(training, rows, hyperparameters).mean(training.inputs)
        distances = torch.minimum(predicted.norm(dim=1), training.targets.norm(dim=1))  # from the best run's outputs
        ratios = ((predicted - training.targets).norm(dim=1) / (1 + distances)).index_fill(0, rows, -1.0)
        largest, indices = ratios.topk(min(count, len(ratios)))
        return torch.cat([rows, indices[largest > self.min_refuting_ratio]]).sort().values

    def _condition(self, training: Training, rows: Tensor, hyperparameters: Tensor) -> "FittedInterpolator":
        likelihood = self.build_likelihood(training, rows)
        terms = likelihood.compute_terms(hyperparameters)
        factor = factor_kernel(terms.build_covariance())
        weights, nugget = factor.solve(likelihood.targets), float(hyperparameters[0].exp()) + factor.jitter
        validation = (rows, factor.compute_leave_one_out_errors(likelihood.targets), factor.leave_one_out_variances)
        trend = weights.new_zeros((1 + training.inputs.shape[1], weights.shape[1]))
        warp = likelihood.build_warp(hyperparameters)
        return FittedInterpolator(warp, terms.features, weights, trend, validation, hyperparameters, factor, nugget)

    def get_run_limit(self, training: Training) -> int:
        return max(self.max_run_count, self.runs_per_input * training.inputs.shape[1])

    def build_likelihood(self, training: Training, rows: Tensor) -> "_WarpedLikelihood":
        """The unit of remoteness does not depend on `rows`, so hyperparameters carry over to other rows."""
        unit = training.remoteness.sort().values[: self.get_run_limit(training)].quantile(0.25).clamp(min=1)
        log_remoteness = (training.remoteness[rows] / unit).clamp(min=1e-12).log()
        return _WarpedLikelihood(training.targets[rows], training.inputs[rows], log_remoteness, training.periodic, self)

    def fit_hyperparameters(self, training: Training, rows: Tensor, previous: Tensor | None) -> Tensor:
        likelihood = self.build_likelihood(training, rows)
        start_sets = [] if previous is None else [[previous.cpu().numpy()]]
        if previous is None or (self.should_restart and len(rows) <= self.max_run_count):
            start_sets.append(likelihood.list_starts())
        size, width, min_log_noise = training.inputs.shape[1], likelihood.width, math.log(1e-13)
        bounds = [(min_log_noise, 0.0), (min_log_noise, math.log(100)), (1.0, 4.0)]
        bounds += [(1e-4, 1.0)] * size + [(-9.0, 9.0)] * width + [(-30.0, 30.0)] * likelihood.shear_count
        units = np.r_[6.0, 6.0, np.ones(len(bounds) - 2)]  # the log variances have a far wider range than the others
        return likelihood.maximise(start_sets, HyperparameterSearch(bounds, self.max_evaluations, self.min_gain, units))


def select_spaced_ranks(rows: Tensor, count: int) -> Tensor:
    """At most `count` indices into `rows`: consecutive at first, and then with growing gaps up to the last."""
    ranks = torch.arange(min(count, len(rows)), device=rows.device)
    return ranks + ((len(rows) - len(ranks)) * (ranks.double() / max(1, len(ranks) - 1)) ** 3).long()


@dataclass(frozen=True, eq=False)
class _Warp(FeatureMap):
    """u ↦ gain (level − erfc(rate u)) in each column, and the cosine and sine of each angle, before the metric."""

    rate: Tensor
    level: Tensor
    gain: Tensor
    periodic: list[int]

    def __call__(self, inputs: Tensor) -> Tensor:
        warped = (self.level - (self.rate * inputs).erfc()) * self.gain
        if self.periodic:
            angles = 2 * math.pi * torch.special.ndtr(inputs[:, self.periodic])
            warped = torch.cat([warped, angles.sin()], dim=1)
            warped[:, self.periodic] = angles.cos()
        return warped @ self.metric

    def apply_chain_rule(self, inputs: Tensor, jacobian: Tensor) -> Tensor:
        by_warped, size = self.metric @ jacobian, inputs.shape[1]
        slopes = (-(self.rate * inputs).square()).exp() * (self.gain * self.rate * 2 / math.sqrt(math.pi))
        by_inputs = slopes[:, :, None] * by_warped[:, :size]
        if self.periodic:
            columns = inputs[:, self.periodic, None]
            angles = 2 * math.pi * torch.special.ndtr(columns)
            by_angles = angles.cos() * by_warped[:, size:] - angles.sin() * by_warped[:, self.periodic]
            by_inputs[:, self.periodic] = by_angles * math.sqrt(2 * math.pi) * (-columns.square() / 2).exp()
        return by_inputs


@dataclass(frozen=True, eq=False)
class _WarpedLikelihood(MarginalLikelihood):
    """The hyperparameters are three for the noise, a warp strength for each input, log scales, and the shears of A.

    A run's noise variance is exp(h₀) + exp(h₁) remoteness^(2 h₂). A strength is 0 for the identity and 1 for Φ.
    """

    inputs: Tensor
    log_remoteness: Tensor
    periodic: tuple[int, ...]
    config: WarpedProcess

    @cached_property
    def width(self) -> int:
        return self.inputs.shape[1] + len(self.periodic)

    @cached_property
    def shear_count(self) -> int:
        return self.width**2 if self.width <= self.config.max_full_metric_size else 0

    def build_warp(self, hyperparameters: Tensor) -> _Warp:
        """With unit slope at the best run. It is measured from the nearer tail, where that run may lie far out."""
        centre = self.inputs[0]
        _, strengths, log_scales, shears = hyperparameters.split([3, len(centre), self.width, self.shear_count])
        rate = (strengths / 2).sqrt().minimum(4 / centre.abs()).copysign(centre)  # beyond 4, the gain would overflow
        start = rate * centre
        metric = torch.eye(self.width, dtype=centre.dtype, device=centre.device)
        if self.shear_count:
            metric = shears.view(self.width, -1).diagonal_scatter(metric.diagonal())
        gain = start.square().exp() * (math.sqrt(math.pi) / 2) / rate
        return _Warp(log_scales.exp()[:, None] * metric, centre[:0], rate, start.erfc(), gain, list(self.periodic))

    def compute_terms(self, hyperparameters: Tensor) -> KernelTerms:
        log_nugget, log_level, power = hyperparameters[:3].unbind()
        # The cap prevents overflow. It must exceed the square of the largest residual that training keeps, 1e50.
        noise = log_nugget.exp() + (log_level + 2 * power * self.log_remoteness).clamp(max=300).exp()
        penalty = hyperparameters @ self._prior_precision @ hyperparameters / 2
        return KernelTerms(self.build_warp(hyperparameters)(self.inputs), noise, None, penalty)

    def list_starts(self) -> list[np.ndarray]:
        """Length scales like the prior's or like the spread of the best runs, with low or high noise on remote runs."""
        size, starts = self.inputs.shape[1], []
        best = self.inputs[: max(3 * size, len(self.inputs) // 5)]
        for strength in (0.05, 0.95):
            head, log_scale = np.r_[self.config.start_log_noise, -6.0, 1.5, [strength] * size], -1 - math.log(size) / 2
            isotropic = np.r_[head, [log_scale] * self.width, [0.0] * self.shear_count]
            starts += [isotropic, isotropic - np.r_[0, 10, 0, [0] * size, [1] * self.width, [0] * self.shear_count]]
            if self.shear_count:
                variances, axes = torch.linalg.eigh(
                    self.build_warp(best.new_tensor(isotropic))(best).T.cov().view(-1, self.width)
                )
                metric = (axes * (variances + 1e-3 * variances[-1] + 1e-12).rsqrt() @ axes.T).cpu().numpy()
                log_scales = np.clip(np.log(np.diag(metric)) + 2 * log_scale, -9.0, 9.0)
                starts.append(np.r_[head, log_scales, (metric / np.diag(metric)[:, None]).ravel()])
        return starts

    @cached_property
    def _prior_precision(self) -> Tensor:
        identity, flat_count = self.inputs.new_ones(self.width).diag(), 3 + self.inputs.shape[1]
        scales = (identity - 1 / self.width) / self.config.log_scale_std**2
        shears = (1 - identity).flatten()[: self.shear_count].diag() / self.config.shear_std**2
        return torch.block_diag(identity.new_zeros((flat_count, flat_count)), scales, shears)


@dataclass(frozen=True, eq=False)
class FittedInterpolator(FittedProcess):
    """With the posterior variance of the process, and no trend."""

    factor: KernelFactor
    nugget: float

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        values, inverse = compute_kernel(self.feature_map(inputs), self.nodes), self.factor.inverse_factor
        mean = values @ self.weights
        # This product is most of a prediction's cost, and torch has no triangular one, which takes half the time.
        if values.is_cpu:
            white = torch.from_numpy(dtrmm(1.0, inverse.numpy(), values.detach().numpy().T, lower=1, overwrite_b=1).T)
        else:
            white = values.detach() @ inverse.T
        return mean, (1 - torch.linalg.vector_norm(white, dim=1).square()).clamp(min=0) + self.nugget


@dataclass(frozen=True, eq=False)
class NuggetProcess:
    """Learns the mean outputs of a stochastic model (Cleary et al., 2021).

    Most principal components of such a model hold little but scatter. So the leading ones choose the kernel, and each
    has its own amplitude and nugget, beside a linear trend with a flat prior. Averaging out scatter takes every run, so
    the kernel is expanded about a subset of regressors (Quiñonero-Candela and Rasmussen, 2005).
    """

    data: Tensor  # (r,) in the components of the targets
    process: WarpedProcess
    node_count: int = 100  # of runs about which the kernel is expanded
    nodes_per_input: int = 15  # which raises that number
    start_log_noise: float = -5.0
    error_margin: float = 3.0  # typical errors by which a run's own misfit may differ from its predicted misfit

    def fit(self, training: Training, previous: Tensor | None, generator: torch.Generator) -> "FittedRegression":
        """Remote runs get less weight. If a run's own outputs decided that, lucky runs would bias the mean."""
        previous = self._fit_hyperparameters(training, None) if previous is None else previous
        errors = self._regress(training, previous).held_out()[1]
        actual, predicted = ((part - self.data).norm(dim=1) for part in (training.targets, training.targets - errors))
        margin = self.error_margin * errors[predicted <= predicted.median()].norm(dim=1).median()
        distances = predicted.clamp(actual - margin, actual + margin)
        training = replace(training, remoteness=(distances.square() - distances.min().square()).sqrt())
        fitted, order = (
            self._regress(training, self._fit_hyperparameters(training, previous), errors),
            predicted.argsort(stable=True),
        )
        rows, errors, variances = (part[order] for part in fitted.validation)
        return replace(fitted, validation=(rows, errors, variances), origin=training.inputs[order[:1]])

    def _fit_hyperparameters(self, training: Training, previous: Tensor | None) -> Tensor:
        leading = replace(training, targets=training.targets[:, : 2 * training.inputs.shape[1]])
        process = replace(self.process, start_log_noise=self.start_log_noise)
        return process.fit_hyperparameters(leading, _select_evenly(training, process.get_run_limit(training)), previous)

    def _regress(self, training: Training, hyperparameters: Tensor, errors: Tensor | None = None) -> "FittedRegression":
        """Weighted least squares on a basis of orthogonal columns: the trend's, and then the kernel's remainder.

        The (N, r) held-out `errors` of a pilot fit give the weights, if there are any.
        """
        (count, size), rows = training.inputs.shape, torch.arange(len(training.inputs), device=self.data.device)
        likelihood = self.process.build_likelihood(training, rows)
        terms = likelihood.compute_terms(hyperparameters)
        # The kernel's fit may attribute all scatter to remoteness, so its nugget is no unit for the relative sds.
        stds = (terms.noise / hyperparameters[:2].exp().sum()).clamp(min=1).sqrt()[:, None]
        if errors is not None:
            stds = _fit_relative_stds(likelihood.log_remoteness, errors)[:, None]
        nodes = terms.features[_select_evenly(training, max(self.node_count, self.nodes_per_input * size))]
        whitening = factor_kernel(
            KernelTerms(nodes, torch.full_like(nodes[:, 0], 1e-10)).build_covariance()
        ).inverse_factor.T
        design, targets = pad(training.inputs, (1, 0), value=1.0) / stds, training.targets / stds
        design[:, [1 + column for column in training.periodic]] = 0  # a trend in an angle would be discontinuous
        linear = fit_least_squares(design, compute_kernel(terms.features, nodes) @ whitening / stds)
        eigenvalues, axes = torch.linalg.eigh(linear.residuals.T @ linear.residuals)
        curved, remainder = linear.residuals @ axes, targets - linear.basis @ (linear.basis.T @ targets)
        gains = _select_gains(eigenvalues.clamp(min=0), curved.T @ remainder, remainder, count - size - 1)
        basis, gains = torch.cat([linear.basis, curved], 1), pad(gains, (0, 0, linear.basis.shape[1], 0), value=1.0)
        to_linear = torch.cat([fit_least_squares(design, linear.basis).coefficients, -linear.coefficients @ axes], 1)
        transform = torch.cat([to_linear, pad(whitening @ axes, (linear.basis.shape[1], 0))])
        weights = gains * torch.cat([linear.basis.T @ targets, curved.T @ remainder])
        freedom = (1 - basis.square() @ gains).clamp(min=1e-10)
        validation = (rows, (targets - basis @ weights) / freedom * stds, stds[:, 0].square() / freedom.mean(1))
        trend, weights = (transform @ weights).split([1 + size, len(nodes)])
        warp, origin = likelihood.build_warp(hyperparameters), training.inputs[:1]
        return FittedRegression(warp, nodes, weights, trend, validation, hyperparameters, transform, gains, origin)


def _fit_relative_stds(log_remoteness: Tensor, errors: Tensor) -> Tensor:
    """The (N,) sds √(1 + c remotenessᵖ) under which (N, r) errors, with a scale for each column, are most likely."""
    grid = torch.cartesian_prod(torch.arange(-20, 1).to(errors), errors.new_tensor([2, 3, 4, 6, 8]))
    variances = 1 + (grid[:, :1] + grid[:, 1:] * log_remoteness).clamp(max=300).exp()
    losses = variances.log().mean(1) + (variances.reciprocal() @ errors.square() + 1e-300).log().mean(1)
    return variances[losses.argmin()].sqrt()


def _select_evenly(training: Training, count: int) -> Tensor:
    total = len(training.inputs)
    return torch.linspace(0, total - 1, min(total, count), device=training.inputs.device).long()


def _select_gains(eigenvalues: Tensor, products: Tensor, targets: Tensor, freedom: int) -> Tensor:
    """The (M, r) posterior variances of the weights over the nugget, at each component's most likely amplitude."""
    amplitudes = torch.logspace(-8, 11, 58, dtype=targets.dtype, device=targets.device)  # over the nugget
    gains, totals = amplitudes / (1 + eigenvalues[:, None] * amplitudes), targets.square().sum(0)
    squares = (totals - gains.T @ products.square()).maximum(1e-10 * (totals + 1))  # less is rounding error
    losses = freedom * squares.log() + (eigenvalues[:, None] * amplitudes).log1p().sum(0)[:, None]
    return gains[:, losses.argmin(0)]


@dataclass(frozen=True, eq=False)
class FittedRegression(FittedProcess):
    """Held-out errors include the runs' scatter, and are ordered by the fit of the mean. Variances are over nuggets."""

    transform: Tensor  # from 1, the inputs and the kernel at the nodes to the orthogonal basis
    gains: Tensor  # (basis size, r) posterior variances of that basis's weights
    origin: Tensor  # (1, d) the inputs of the run whose mean fits best

    def compute_basis(self, inputs: Tensor) -> Tensor:
        values = compute_kernel(self.feature_map(inputs), self.nodes)
        return torch.cat([pad(inputs, (1, 0), value=1.0), values], 1) @ self.transform

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The variances are (n, r), and of the change from `origin`, which is what weighs a point."""
        basis = self.compute_basis(torch.cat([self.origin, inputs]))
        return self.mean(inputs), (basis[1:] - basis[0]).square() @ self.gains
