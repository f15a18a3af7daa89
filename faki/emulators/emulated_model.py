"""A fitted emulator as a model: it predicts the outputs at points of the input space, and their errors.

The error at a point is taken to be Gaussian, with the emulator's variance there times one covariance for the
components, which is measured by cross-validation. The components are rotated so that their errors are uncorrelated.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from faki.emulators.bounded_inputs import select_bounded_inputs
from faki.emulators.emulator import Emulator, FittedEmulator
from faki.emulators.gaussian_process import FittedProcess
from faki.emulators.network import Network
from faki.emulators.outputs import MAX_CHUNK_VALUES, Limits
from faki.emulators.physical import FittedPhysical, PhysicalConfig, PhysicalEmulator, list_physical_candidates
from faki.emulators.product_process import ProductConfig, ProductProcess, find_modifiers
from faki.emulators.projection import ProjectedSpace
from faki.emulators.subspace_process import LinearEmulator, SubspaceConfig, SubspaceProcess, reduce_process
from faki.emulators.training import TrainingRuns
from faki.emulators.warped_process import NuggetProcess, WarpedProcess


@dataclass(frozen=True, kw_only=True)
class EmulatorConfig:
    """The candidates of `emulator="auto"`, and their cross-validation."""

    process: WarpedProcess = field(default_factory=WarpedProcess)
    subspace: SubspaceConfig = field(default_factory=SubspaceConfig)
    network: Network = field(default_factory=Network)
    product: ProductConfig = field(default_factory=ProductConfig)
    physical: PhysicalConfig = field(default_factory=PhysicalConfig)
    runs_per_length_scale: int = 3  # with fewer, a scale for each input overfits, and the held-out error hides that
    max_length_scale_count: int = 100  # more take minutes to fit
    min_network_runs: int = 1500  # of which a Gaussian process would use few
    network_runs_per_input: int = 10
    min_near_run_count: int = 30  # on which the error is measured, if there are so many
    max_near_variance: float = 2.0  # times the typical variance of a residual, for a stochastic model's near runs
    outlier_ratio: float = 0.3  # an error, as a fraction of the distance to the data, that calls for a repeated run
    stochastic_outlier_factor: float = 6.0  # times the typical residual of a near run
    difference_step: float = 1e-3  # in prior sds, for an emulator that gives no slopes
    competition_interval: int = 3  # rounds between fits of the others, while a specialised emulator is the best
    batch_size: int = 1024  # of points that are predicted at a time


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """An emulator's errors on the near runs, each left out of the fit.

    In a searchable space those are the best runs, and the emulator's variances say where the errors are larger.
    Otherwise every point is about as far from the runs as any other, and they are the recent runs.
    """

    rows: Tensor  # (n,) among the training runs
    errors: Tensor  # (n, r), which include a stochastic model's scatter
    stds: Tensor  # (n,) of those, relative to that of the scatter in the posterior
    covariance: Tensor  # (r, r) of the emulator's errors, where its variance is 1
    error: float  # the typical one of the log-likelihood
    outlier: Tensor  # the row in the store, if any, of the last round's run that the others explain least

    @property
    def variances(self) -> Tensor:
        """(r,) of a stochastic model's scatter, in units of the noise."""
        return (self.errors / self.stds[:, None]).square().mean(0)


@dataclass(frozen=True, eq=False)
class EmulatedModel:
    runs: TrainingRuns
    emulator: Emulator
    fitted: FittedEmulator
    held_out: CrossValidation
    rotation: Tensor  # (r, r) from the principal components to those with uncorrelated errors
    amplitudes: Tensor  # (r,) the variances of those errors, where the emulator's variance is 1
    config: EmulatorConfig

    @cached_property
    def data(self) -> Tensor:
        """The (r,) components of the data."""
        return self.runs.components.data @ self.rotation

    @property
    def is_linear(self) -> bool:
        """Whether the emulator is a plane on which all the runs lie, in the coordinates or in physical values."""
        return isinstance(getattr(self.emulator, "inner", self.emulator), LinearEmulator)

    @property
    def has_gradient(self) -> bool:
        """False if the predictions are a step function of the points, so that `linearise` means nothing."""
        return not (isinstance(self.emulator, PhysicalEmulator) and self.emulator.is_rough)

    @property
    def has_varying_slopes(self) -> bool:
        """Whether the slopes are known to vary greatly, so that a linearised posterior hides errors in the tails."""
        is_hierarchical = isinstance(space := self.runs.space, ProjectedSpace) and space.has_hyperparameters
        return is_hierarchical or isinstance(self.emulator, ProductProcess) or not self.has_gradient

    @property
    def added_noise(self) -> Tensor:
        """The (r, r) covariance, in principal components, of the error that is added to the noise everywhere."""
        return self.rotation * self.amplitudes @ self.rotation.T * (not self.runs.space.is_searchable)

    @cached_property
    def basis(self) -> Tensor:
        """(r, observed outputs): what each component adds to the outputs."""
        return self.rotation.T @ self.runs.components.basis

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, r) components, and the variances of their errors."""
        if not self.runs.space.is_searchable:
            return self.predict_mean(points), self.amplitudes.expand(len(points), -1)
        parts = [
            self.fitted.predict(rows)
            for rows in self.runs.space.to_emulator_inputs(points).split(self.config.batch_size)
        ]
        mean, variance = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return mean @ self.rotation, variance.reshape(len(points), -1) * self.amplitudes

    def predict_mean(self, points: Tensor) -> Tensor:
        """`predict` without the variances."""
        return self._predict_targets(self.runs.space.to_emulator_inputs(points)) @ self.rotation

    def predict_residuals(self, points: Tensor) -> Tensor:
        """The (n, r) components less the data's, in sds of the noise."""
        return self.subtract_data(self.predict_mean(points))

    def subtract_data(self, mean: Tensor) -> Tensor:
        """The residuals of (n, r) components. An output within its limits has none."""
        residuals, limits = mean - self.data, self._limits
        return residuals if limits is None else residuals - limits.compute_slack(residuals)[0] @ limits.basis.T

    def linearise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and their (n, d, r) derivatives by the parameters."""
        mean, jacobian = self.predict_jacobian(points)
        if (limits := self._limits) is not None:
            is_within = torch.eq(*limits.compute_slack(mean - self.data))
            jacobian = jacobian - (jacobian @ limits.basis * is_within[:, None]) @ limits.basis.T
        return self.subtract_data(mean), jacobian

    def predict_jacobian(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, r) components, and their (n, d, r) derivatives by the parameters."""
        space, inputs, step = self.runs.space, self.runs.space.to_emulator_inputs(points), self.config.difference_step
        if hasattr(self.fitted, "slopes"):
            mean, jacobian = self.fitted.slopes(inputs)
        else:
            steps = step * torch.eye(inputs.shape[1] + 1, inputs.shape[1], dtype=points.dtype, device=points.device)
            values = self._predict_targets((inputs[:, None] + steps).flatten(0, 1)).view(len(points), len(steps), -1)
            mean, jacobian = values[:, -1], (values[:, :-1] - values[:, -1:]) / step
        if (
            space.angle_rotation is not None
        ):  # which preserves the prior, so its derivatives are ratios of normal densities
            ratios = ((space.to_members(points).square() - points[:, : space.size].square()) / 2).exp()
            jacobian = jacobian * ratios[:, :, None]
        return mean @ self.rotation, jacobian @ self.rotation

    def compute_min_chi_square(self, points: Tensor) -> float:
        """The least among the points, per observation."""
        components, residuals = self.runs.components, (self.predict_mean(points) - self.data) @ self.rotation.T
        return float(components.compute_chi_squares(residuals).min()) / len(components.offset)

    def iterate_outputs(self, points: Tensor) -> Iterator[Tensor]:
        """The observed outputs, a few rows at a time."""
        offset = self.runs.components.offset
        for block in self.predict_mean(points).split(max(1, MAX_CHUNK_VALUES // len(offset))):
            yield torch.addmm(offset, block, self.basis)

    @cached_property
    def _limits(self) -> Limits | None:
        limits = self.runs.components.limits
        return None if limits is None else replace(limits, basis=self.rotation.T @ limits.basis)

    def _predict_targets(self, inputs: Tensor) -> Tensor:
        predict_mean = getattr(self.fitted, "mean", lambda rows: self.fitted.predict(rows)[0])
        return torch.cat([predict_mean(rows) for rows in inputs.split(self.config.batch_size)])


def list_candidates(config: EmulatorConfig, setting: object, runs: TrainingRuns) -> dict[str, Emulator]:
    """The emulators that `emulator=setting` stands for, by the names under which their warm starts are stored."""
    if isinstance(setting, Emulator):
        return {type(setting).__name__: setting}
    training, space = runs.build_training(), runs.space
    if runs.scatter is None and LinearEmulator().is_exact(training):
        return {"linear": LinearEmulator()}
    process: dict[str, Emulator] = {"Gaussian process": config.process}
    physical: dict[str, Emulator] = {}
    if runs.scatter is not None:
        process = {"process with a nugget": NuggetProcess(runs.components.data, config.process)}
    else:
        physical |= list_physical_candidates(runs, training, config.process, config.subspace, config.physical)
    if any(name.startswith("linear") for name in physical):
        return physical
    if space.is_searchable:
        return physical | process
    count, size = training.inputs.shape
    bounded = select_bounded_inputs(runs, training, config.subspace.bounded)
    candidates: dict[str, Emulator] = {"subspace process": SubspaceProcess(space.coordinates, config.subspace, bounded)}
    if runs.scatter is None and (modifiers := find_modifiers(training, config.product)) is not None:
        candidates["product process"] = ProductProcess(modifiers, config.product)
    if count >= max(config.min_network_runs, config.network_runs_per_input * size):
        candidates["network"] = config.network
    elif (
        config.runs_per_length_scale * size <= count < config.min_network_runs and size <= config.max_length_scale_count
    ):
        candidates |= process
    return physical | candidates


def fit_model(
    emulator: Emulator,
    memory: object,
    runs: TrainingRuns,
    generator: torch.Generator,
    config: EmulatorConfig = EmulatorConfig(),
) -> EmulatedModel:
    """`memory` is that of the emulator's last fit, or None."""
    fitted = emulator.fit(runs.build_training(), memory, generator)
    if runs.scatter is None:
        held_out = _validate_deterministic(config, fitted, runs)
        amplitudes, rotation = torch.linalg.eigh(held_out.covariance)
    else:  # each component has its own variances, so they are not rotated
        held_out = _validate_stochastic(config, fitted, runs, runs.scatter)
        amplitudes, rotation = held_out.covariance.diagonal(), torch.eye(len(runs.scatter)).to(runs.scatter)
    if isinstance(emulator, SubspaceProcess) and runs.space.is_reducible and runs.region is None:
        basis, fitted = reduce_process(cast(FittedProcess, fitted))
        runs = replace(runs, space=replace(runs.space, basis=basis))
    runs = replace(runs, space=fitted.space) if isinstance(fitted, FittedPhysical) else runs
    amplitudes = amplitudes.clamp(min=0)
    if not runs.space.is_searchable:
        # A small error already widens the true outputs of the draws, and as noise it would widen them a second time.
        amplitudes = amplitudes.square() / (1 + amplitudes)
    return EmulatedModel(runs, emulator, fitted, held_out, rotation, amplitudes, config)


def _validate_deterministic(config: EmulatorConfig, fitted: FittedEmulator, runs: TrainingRuns) -> CrossValidation:
    rows, errors, variances = fitted.held_out()
    if runs.space.is_searchable:
        order = runs.components.remoteness[rows].argsort(stable=True)
        near, best = order[: max(len(rows) // 2, config.min_near_run_count)], order[: config.min_near_run_count // 2]
        residuals = runs.components.coefficients[rows[best]] - runs.components.data
        error = (errors[best] * (residuals - errors[best] / 2)).sum(1).abs().quantile(0.7)
        scaled = errors[near] / variances[near, None].sqrt()
        covariance = scaled.T @ scaled / len(scaled)
    else:
        near = runs.is_recent[rows] | (runs.is_recent[rows].sum() < 2)
        count, size = errors[near].shape
        covariance = errors[near].T @ errors[near] / count
        # Few runs would show no error at all in most directions.
        covariance = torch.lerp(covariance, covariance.diagonal().diag(), (size / (size + count)) ** 2)
        error = covariance.trace().sqrt()
    outlier = _find_outlier(config, runs, rows, errors)
    return CrossValidation(rows[near], errors[near], variances[near].sqrt(), covariance, float(error), outlier)


def _validate_stochastic(
    config: EmulatorConfig, fitted: FittedEmulator, runs: TrainingRuns, scatter: Tensor
) -> CrossValidation:
    """Held-out errors include the scatter, which the likelihood has already. Only the error of the mean counts."""
    rows, errors, variances = fitted.held_out()
    if errors.shape[1] < len(runs.components.offset):  # the components start from the first run, which they overfit
        rows, errors, variances = (part[rows > 0] for part in (rows, errors, variances))
    if not runs.space.is_searchable:
        near = runs.is_recent[rows] | (runs.is_recent[rows].sum() < 2)
        total = errors[near].square().mean(0)
        excess, stds = total * (1 - scatter.sum() / total.sum()).clamp(min=0), torch.ones_like(variances[near])
        return CrossValidation(rows[near], errors[near], stds, excess.diag(), float(total.sum().sqrt()), rows[:0])
    max_variance = config.max_near_variance * variances.median().clamp(max=config.max_near_variance)
    count = max(config.min_near_run_count, int((variances < max_variance).sum()))
    total = (errors[:count].square() / variances[:count, None]).mean(0)
    best_points = runs.store.points[runs.rows[rows[: config.min_near_run_count // 2]]]
    mean, mean_variances = fitted.predict(runs.space.to_training_inputs(best_points))
    error = ((mean - runs.components.data).square() * mean_variances @ total).sqrt().quantile(0.7)
    # Remote runs may scatter far more than near ones, and so give the data by chance. A repeat shows that.
    lengths = errors.norm(dim=1, keepdim=True)
    is_large = lengths > config.stochastic_outlier_factor * lengths[:count].median()
    outlier = _find_outlier(config, runs, rows, errors * is_large)
    return CrossValidation(rows[:count], errors[:count], variances[:count].sqrt(), total.diag(), float(error), outlier)


def _find_outlier(config: EmulatorConfig, runs: TrainingRuns, rows: Tensor, errors: Tensor) -> Tensor:
    """An error counts by how much nearer to the data it would bring a run, or its prediction."""
    store, residuals = runs.store, runs.components.coefficients[rows] - runs.components.data
    ratios = errors.norm(dim=1) / (1 + torch.minimum(residuals.norm(dim=1), (residuals - errors).norm(dim=1)))
    is_latest = runs.rows[rows] >= max(len(store) - len(store.blocks[-1]), store.reused)
    largest, index = ratios.where(is_latest, 0.0).nan_to_num(0.0).max(0, keepdim=True)
    return runs.rows[rows[index[largest > config.outlier_ratio]]]
