"""Emulators that learn the model alone, from physical values, and apply the prior's transform exactly.

A threshold, an unknown correlation length or a skewed marginal makes the map from normal coordinates to outputs hard to
learn, though the transform costs no model run. These emulators still take normal coordinates, and transform them first.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import normalize

from faki.emulators.emulator import Emulator, FittedEmulator, Training
from faki.emulators.gaussian_process import FittedProcess, estimate_ridge_error
from faki.emulators.inputs import MAX_DENSE_DIMENSION, MAX_SEARCHABLE_DIMENSION, InputSpace
from faki.emulators.projection import find_other_columns, list_slices, project_space
from faki.emulators.subspace_process import LinearEmulator, SubspaceConfig, SubspaceProcess
from faki.emulators.training import TrainingRuns
from faki.priors.quantiles import FieldEntry, list_fields

type Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class PhysicalConfig:
    screening_run_count: int = 200  # of the best runs, on which ridge regressions compare two sets of inputs
    max_error_ratio: float = 0.6  # of the physical inputs' regression error to the others', for a process to be fitted
    roughness_run_count: int = 16  # at which the transform's difference quotients are compared
    difference_steps: tuple[float, float] = (1e-3, 0.2)  # in prior sds
    min_roughness: float = 2.0  # the ratio of the long step's quotient to the short one's, which indicates jumps
    max_extrapolation: float = 6.0  # in prior sds, beyond the largest coordinate of any run
    cells_per_output: int = 5  # at most, that a sparse linear model is assumed to read
    min_variance: float = 1e-10  # of a principal component, relative to the largest


class _Metric(NamedTuple):
    """What `SubspaceProcess` needs of coordinates, for whitened principal components with these `variances`."""

    blocks: Sequence[slice]
    variances: Tensor

    def apply_metric(self, rows: Tensor) -> Tensor:
        return rows * self.variances


@dataclass(frozen=True, eq=False)
class PhysicalEmulator:
    """`inner` is trained on (transform(inputs) − centre) matrix."""

    inner: Emulator
    transform: Transform
    centre: Tensor  # (n,)
    matrix: Tensor  # (n, k)
    space: InputSpace
    fields: Sequence[FieldEntry] = ()  # if `transform` gives their Gaussian values, and leaves the other coordinates
    is_rough: bool = False  # whether `transform` has jumps

    def fit(self, training: Training, previous: Any, generator: torch.Generator) -> "FittedPhysical":
        inputs = (self.transform(training.inputs) - self.centre) @ self.matrix
        fitted = self.inner.fit(replace(training, inputs=inputs), previous, generator)
        if self.space.is_searchable:
            return FittedPhysical(fitted, lambda rows: (self.transform(rows) - self.centre) @ self.matrix, self.space)
        process = _compose_process(cast(FittedProcess, fitted), self.matrix, self.centre)
        if self.fields:
            space, basis = project_space(self.space, self.fields, process)
            return FittedPhysical(_compose_process(process, basis.T, 0 * basis[0]), space.compute_values, space)
        transform = self.transform if self.is_rough else _DifferentiableTransform(self.transform, training.inputs[0])
        return FittedPhysical(process, transform, self.space)


@dataclass(frozen=True, eq=False)
class FittedPhysical:
    inner: Any  # a `FittedEmulator` that has `mean`
    transform: Transform  # from what `space` gives an emulator to the inputs of `inner`
    space: InputSpace

    @property
    def memory(self) -> Any:
        return self.inner.memory

    def mean(self, inputs: Tensor) -> Tensor:
        return cast(Tensor, self.inner.mean(self.transform(inputs)))

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return cast(FittedEmulator, self.inner).predict(self.transform(inputs))

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        return cast(FittedEmulator, self.inner).held_out()


@dataclass(frozen=True, eq=False)
class _DifferentiableTransform:
    """Gives any smooth transform a gradient for autograd: its Jacobian at `origin`, with each row rescaled.

    That is exact for elementwise functions of a linear map, such as a log field or a copula. An inexact gradient only
    lowers the acceptance rate of Hamiltonian chains.
    """

    transform: Transform
    origin: Tensor  # (d,)

    def __call__(self, inputs: Tensor) -> Tensor:
        values = self.transform(inputs.detach())
        if not inputs.requires_grad:
            return values
        differences, direction = self._linearisation
        scales = (self.transform(inputs.detach() + direction) - values) / (direction @ differences)
        return values + scales.nan_to_num(0.0, 0.0, 0.0) * ((inputs - inputs.detach()) @ differences)

    @cached_property
    def _linearisation(self) -> tuple[Tensor, Tensor]:
        """The (d, n) Jacobian, and a short (d,) step that changes every value about equally."""
        step, identity = PhysicalConfig.difference_steps[0], torch.eye(len(self.origin)).to(self.origin)
        jacobian = (self.transform(self.origin + step * identity) - self.transform(self.origin[None])) / step
        unit = normalize(jacobian, dim=0, eps=torch.finfo(jacobian.dtype).tiny)
        return jacobian, step * normalize(torch.linalg.solve(unit @ unit.T + step * identity, unit.sum(1)), dim=0)


def list_physical_candidates(
    runs: TrainingRuns, training: Training, process: Emulator, subspace: SubspaceConfig, config: PhysicalConfig
) -> dict[str, PhysicalEmulator]:
    """One exact linear emulator, or else a process if it may predict better than those in normal coordinates."""
    space, fields, size = runs.space, list_fields(runs.space.coordinates), training.inputs.shape[1]
    if training.periodic:
        return {}
    candidates, is_gaussian = {}, bool(fields) and not any("values" in entry.field.layout for entry in fields)
    if is_gaussian and not space.is_searchable and space.is_reducible and runs.region is None:
        cells = [runs.store.parameters[runs.rows, entry.parameters] for entry in fields]
        cells = [part.log_() if entry.field.layout["log"] else part for part, entry in zip(cells, fields, strict=True)]
        values, transform = _append_other_coordinates(fields, training.inputs, cells), partial(_compute_cells, fields)
        build = partial(PhysicalEmulator, transform=transform, centre=values.mean(0), space=space, fields=fields)
        if (matrix := _select_exact_columns(values, training, config)) is not None:
            return {"linear in the field": build(LinearEmulator(), matrix=matrix)}
        if any(entry.field.latent.hyperpriors.keys() - {"mean"} for entry in fields):
            columns = list_slices([part.shape[1] for part in cells])
            inner, matrix = _build_subspace_process(values, columns, subspace, config)
            candidates["subspace process in the field"] = build(inner, matrix=matrix)

    transform = partial(_compute_parameters, space, training.inputs.abs().max() + config.max_extrapolation)
    is_snapped = space.is_searchable and space.coordinates.discrete  # whose steps the other emulators know too
    is_rough = not is_snapped and _is_rough(transform, training.inputs[: config.roughness_run_count], config)
    if not is_rough and size > MAX_DENSE_DIMENSION:
        return candidates
    values, rows = runs.store.parameters[runs.rows], slice(min(config.screening_run_count, 1 + len(runs.rows) // 2))
    build = partial(PhysicalEmulator, transform=transform, centre=values.mean(0), space=space, is_rough=is_rough)
    if (matrix := _select_exact_columns(values, training, config)) is not None:
        return {"linear in the parameters": build(LinearEmulator(), matrix=matrix)}
    if not is_rough:
        baseline = training.inputs[rows]
        baseline = baseline if space.is_searchable else space.coordinates.build_gaussian_scale().values(baseline)
        designs = (_standardise_columns(each).nan_to_num(0.0, 0.0, 0.0) for each in (values[rows], baseline))
        errors = [estimate_ridge_error(1 + design @ design.T, training.targets[rows]) for design in designs]
        if candidates or not errors[0] < config.max_error_ratio * errors[1]:
            return candidates
    if not len(varying := _find_varying_columns(values)):
        return {}
    if not space.is_searchable:
        inner, matrix = _build_subspace_process(values, [entry.parameters for entry in fields], subspace, config)
        return {"subspace process in the parameters": build(inner, matrix=matrix)}
    if len(varying) > MAX_SEARCHABLE_DIMENSION:
        return {}
    # A warm start is stored by this name, and fits only as many inputs as it had.
    return {f"Gaussian process in {len(varying)} parameters": build(process, matrix=_build_selection(values, varying))}


def _compute_parameters(space: InputSpace, limit: Tensor, inputs: Tensor) -> Tensor:
    """Inputs are clamped to ±`limit`, since a user's transform may fail where a diverging trajectory ends."""
    return space.coordinates.to_parameters(space.from_inputs(inputs.nan_to_num().clamp(-limit, limit)))


def _compute_cells(fields: Sequence[FieldEntry], members: Tensor) -> Tensor:
    """The Gaussian values of each field, and then the coordinates of the other entries."""
    cells = [entry.field.latent.compute_values(members[:, entry.coordinates]) for entry in fields]
    return _append_other_coordinates(fields, members, cells)


def _append_other_coordinates(fields: Sequence[FieldEntry], members: Tensor, cells: list[Tensor]) -> Tensor:
    return torch.cat([*cells, members[:, find_other_columns([entry.coordinates for entry in fields], members)]], 1)


def _is_rough(transform: Transform, inputs: Tensor, config: PhysicalConfig) -> bool:
    """Whether jumps, which a short step hardly ever meets, make up most of the change over a long step."""
    values, directions = transform(inputs), torch.arange(inputs.numel(), device=inputs.device).to(inputs).square().sin()
    short, long = (
        (transform(inputs + step * directions.view_as(inputs)) - values) / step for step in config.difference_steps
    )
    scales = long.abs().amax(0).clamp(min=torch.finfo(long.dtype).tiny)
    return bool((long / scales).norm(dim=1).median() > config.min_roughness * (short / scales).norm(dim=1).median())


def _find_varying_columns(values: Tensor) -> Tensor:
    return (values != values[0]).any(0).nonzero()[:, 0]


def _standardise_columns(values: Tensor) -> Tensor:
    """With zero mean and unit norm; 0 for a constant."""
    shifted = values - values[0]
    return normalize(shifted.sub_(shifted.mean(0)), dim=0, eps=torch.finfo(values.dtype).tiny)


def _build_selection(values: Tensor, columns: Tensor) -> Tensor:
    """The (n, k) matrix that selects k `columns` of the (N, n) `values`, and scales them to unit variance."""
    return values.new_zeros((values.shape[1], len(columns))).index_copy_(
        0, columns, (1 / values[:, columns].std(0)).diag()
    )


def _select_exact_columns(values: Tensor, training: Training, config: PhysicalConfig) -> Tensor | None:
    """The selection of columns in which the targets are exactly linear, if the runs determine one.

    Of more columns than runs, it tries those that lie nearest to the span of the targets, as measured cells do.
    """
    columns, linear = _find_varying_columns(values), LinearEmulator()
    if len(columns) >= len(values) - linear.min_excess_runs:
        count = min(len(columns), len(values) * 2 // 3, config.cells_per_output * training.targets.shape[1])
        span = torch.linalg.qr(training.targets - training.targets.mean(0)).Q
        columns = (span.T @ _standardise_columns(values)).norm(dim=0).topk(count).indices
    inputs = _standardise_columns(values[:, columns]) * math.sqrt(len(values))
    return (
        _build_selection(values, columns)
        if len(columns) and linear.is_exact(replace(training, inputs=inputs))
        else None
    )


def _build_subspace_process(
    values: Tensor, field_columns: Sequence[slice], subspace: SubspaceConfig, config: PhysicalConfig
) -> tuple[SubspaceProcess, Tensor]:
    """The process for the whitened principal components of each field and of the other columns, and their matrix.

    Their variances are its metric, so a slope's prior is a sum of white noise and of the values' own covariance.
    """
    centred, matrices, variances = (values - values.mean(0))[: subspace.max_run_count], [], []
    groups: list[slice | Tensor] = [*field_columns, find_other_columns(field_columns, values)]
    for columns in groups:
        scales = centred[:, columns].square().mean(0).sqrt()
        scales = scales.mean() if isinstance(columns, slice) else scales
        inverse_scales = (1 / scales).nan_to_num(0.0, 0.0)
        block = centred[:, columns] * inverse_scales
        eigenvalues, axes = torch.linalg.eigh(block @ block.T)
        is_kept = eigenvalues > config.min_variance * eigenvalues[-1]
        matrices.append(values.new_zeros((values.shape[1], int(is_kept.sum()))))
        matrices[-1][columns] = (block * inverse_scales).T @ (axes / eigenvalues)[:, is_kept] * math.sqrt(len(block))
        variances.append(eigenvalues[is_kept] / len(block))
    metric = _Metric(list_slices([len(each) for each in variances if len(each)]), torch.cat(variances))
    return SubspaceProcess(cast(Any, metric), subspace), torch.cat(matrices, 1)


def _compose_process(process: FittedProcess, matrix: Tensor, centre: Tensor) -> FittedProcess:
    """x ↦ process((x − centre) matrix)."""
    metric, slope = matrix @ process.feature_map.metric, matrix @ process.trend[1:]
    feature_map = replace(process.feature_map, metric=metric, offset=process.feature_map.offset + centre @ metric)
    return replace(process, feature_map=feature_map, trend=torch.cat([process.trend[:1] - centre @ slope, slope]))
