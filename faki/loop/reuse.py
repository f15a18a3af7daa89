"""The model runs that a state keeps: those of its own rounds, and those reused from an earlier inversion."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from faki.emulators.store import MAX_STORED_VALUES, Store
from faki.errors import InversionWarning
from faki.labels.alignment import align_labels, has_explicit_names
from faki.labels.containers import get_column_labels, get_row_labels
from faki.labels.interop import attach_names
from faki.loop.failures import mask_markers
from faki.loop.reading import match_outputs
from faki.loop.state import State
from faki.numerics.arrays import Array, to_tensor
from faki.priors.coordinates import Coordinates
from faki.state.batch import Batch
from faki.state.problem import Problem


@dataclass(frozen=True)
class InversionConfig:
    """The numerical inversion of a prior's transform."""

    max_step_count: int = 30
    difference_step: float = 1e-5  # in standard normal coordinates
    tolerance: float = 1e-6  # in sds of the parameters


@dataclass(frozen=True, eq=False)
class EarlierRuns:
    parameters: Array
    outputs: Array
    names: list[str] | None = None  # of the parameters
    points: Tensor | None = None  # in that inversion's own coordinates
    shape: Sequence[int] | None = None  # of its y, if `outputs` are flattened

    @classmethod
    def from_store(
        cls,
        store: Store | None,
        names: list[str] | None,
        output_names: list[str] | None,
        shape: Sequence[int] | None = None,
    ) -> "EarlierRuns":
        if store is None:
            raise ValueError(
                "The inversion given as reuse kept no model runs. Without an emulator they are kept only while "
                f"runs × (2 × parameters + outputs) is at most {MAX_STORED_VALUES:,}, and files from before faki "
                "kept them have none; nor has a run before its first round. Give the runs as a table or a "
                "(parameters, outputs) pair."
            )
        rows = (~store.find_unevaluated()).nonzero()[:, 0]
        outputs = attach_names(store.gather_outputs(rows).cpu().numpy(), output_names)
        return cls(store.parameters[rows], outputs, names, store.all_points[rows], shape)


def store_runs(
    problem: Problem, state: State, parameters: Tensor, batch: Batch, max_values: int = MAX_STORED_VALUES
) -> Store | None:
    """All the runs, with this round's. Without an emulator, None from the round that exceeds `max_values` on.

    Unless a correction needs them, runs are not kept at all if ten rounds would exceed it.
    """
    if problem.settings.emulator is None:
        if state.evaluations is None and state.history:
            return None
        run_count = max(
            len(state.evaluations or ()) + len(batch.points), 0 if problem.is_corrected else 10 * problem.size
        )
        if run_count * (batch.points.shape[1] + parameters.shape[1] + batch.outputs.shape[1]) > max_values:
            message = (
                f"The model runs are not kept, as {run_count:,} runs × (2 × parameters + outputs) exceed "
                f"{max_values:,} values. result.runs is None, and this fit cannot be given as reuse."
            )
            warnings.warn(message, InversionWarning, stacklevel=2)
            return None
    points = batch.points
    if batch.unevaluated:  # a run without a point teaches no emulator and no failure region
        points = points.index_fill(0, torch.tensor(batch.unevaluated, device=points.device), torch.nan)
    return (state.evaluations or Store((), (), ())).append_runs(points, parameters, batch.copied_outputs)


def read_reused_runs(problem: Problem, earlier: EarlierRuns) -> tuple[Store, list[str] | None]:
    """The runs, and the names of their outputs if they have any."""
    if problem.settings.emulator is None:
        raise ValueError('Only an emulator can learn from the runs given as reuse. Add emulator="auto".')
    parameters = _read_parameters(problem, earlier)
    outputs, names = _read_outputs(problem, earlier)
    row_labels = get_row_labels(earlier.parameters), get_row_labels(earlier.outputs)
    rows = align_labels(*row_labels, "the rows of the outputs given as reuse", "the rows of their parameters")
    outputs = outputs if rows is None else outputs[rows]
    expected = (len(parameters), len(names or problem.data.y))
    if outputs.shape != expected:
        hint = "" if problem.summary is None else " With a summary, give the summaries of the outputs."
        raise ValueError(
            f"The outputs given as reuse have the shape {tuple(outputs.shape)}, and {len(parameters)} runs of a model "
            f"for this y have {expected}. They must come from the same model; mark data that you lack with NaN in y."
            + hint
        )
    if outputs.numel() > MAX_STORED_VALUES:
        raise ValueError(
            f"reuse has {outputs.numel():,} runs × outputs, above the limit of {MAX_STORED_VALUES:,}. Give fewer."
        )
    points = problem.coordinates.invert_parameters(parameters)
    if points is None:
        points = _invert_transform(problem.coordinates, parameters, earlier.points, problem.initial)
    if not points.isfinite().all(1).any():
        raise ValueError(
            "None of the runs given as reuse has parameters that this prior allows, or that lie within 37 of its sds. "
            "Check their order, or leave out reuse."
        )
    outputs, has_data = mask_markers(outputs, problem.data.y).clone(), problem.target.has_data
    observed = outputs[:, : len(has_data)][:, has_data]
    is_incomplete = observed.isnan().any(1, True) & outputs.isfinite().any(1, True)  # a failed run has no output at all
    is_partial = is_incomplete & observed.isfinite().any(1, True) & points.isfinite().all(1, True)
    lacking = has_data.nonzero()[observed.isnan().all(0)]
    if problem.settings.max_evaluations == 0 and len(lacking):
        raise ValueError(
            f"Every run given as reuse lacks {problem.data.name_observation(int(lacking[0]))}, and max_evaluations=0 "
            "allows no new run that would give it. Raise max_evaluations, or mark that observation with NaN in y."
        )
    partial_points = points.where(is_partial, math.nan) if is_partial.any() else None
    points = points.masked_fill(is_incomplete, math.nan)
    return Store((points,), (parameters,), (outputs,), len(points), partial_points), names


def _read_outputs(problem: Problem, earlier: EarlierRuns) -> tuple[Tensor, list[str] | None]:
    """With NaN for the outputs that the runs lack. Without labels, those are the last along each axis of y."""
    data = problem.data
    optional = replace(data, y=torch.full_like(data.y, math.nan))  # the label of a missing observation may be absent
    outputs, names = match_outputs(earlier.outputs, optional, subject="the outputs given as reuse")
    if names is None and data.labels and outputs.ndim == 2 and outputs.shape[1] > len(data.y):
        return outputs[:, : len(data.y)], None  # forecasts without names cannot be matched to the model's
    if earlier.shape is not None and len(earlier.shape) == len(data.shape) > 1 and not (names and data.labels):
        outputs = outputs[:, : math.prod(earlier.shape)].unflatten(1, earlier.shape)
    shape = data.shape if outputs.ndim > 2 else (len(data.y),)
    gaps = [size - given for size, given in zip(shape, outputs.shape[1:], strict=False)]
    if outputs.ndim != 1 + len(shape) or min(gaps) < 0 or problem.summary is not None:
        return outputs, names
    padding = [width for gap in reversed(gaps) for width in (0, gap)]
    return torch.nn.functional.pad(outputs, padding, value=math.nan).flatten(1), None if any(gaps) else names


def _read_parameters(problem: Problem, earlier: EarlierRuns) -> Tensor:
    values = to_tensor(earlier.parameters, "The parameters given as reuse", problem.initial.device)
    if values.ndim != 2 or values.shape[1] != len(problem.names) or not len(values):
        raise ValueError(
            f"The parameters given as reuse must have the shape (N, {len(problem.names)}), not {tuple(values.shape)}."
        )
    names = earlier.names or get_column_labels(earlier.parameters) or []
    is_named = set(names) == set(problem.names) or all(map(has_explicit_names, (problem.names, names)))
    columns = align_labels(problem.names, names, "the parameters given as reuse", "the prior") if is_named else None
    return values if columns is None else values[:, columns]


def _invert_transform(
    coordinates: Coordinates,
    parameters: Tensor,
    guess: Tensor | None,
    initial: Tensor,
    config: InversionConfig = InversionConfig(),
) -> Tensor:
    """The draws that the user's transform maps to the parameters, by damped Gauss–Newton steps; NaN where none is."""
    size, std = initial.shape[1], coordinates.to_parameters(initial).std(0)
    std = torch.where(std > 0, std, 1.0)
    points = initial.new_zeros((len(parameters), size))
    if guess is not None and guess.shape == points.shape:
        points = guess.to(initial.device).nan_to_num()
    steps = config.difference_step * torch.eye(size, dtype=points.dtype, device=points.device)
    tolerance = max(config.tolerance, 100 * torch.finfo(coordinates.format.dtype).eps)
    for step_count in range(config.max_step_count + 1):
        values = coordinates.to_parameters(points)
        errors = (parameters - values) / std
        rows = (errors.abs().amax(1) > tolerance).nonzero()[:, 0]
        if not len(rows) or step_count == config.max_step_count:
            break
        nearby = coordinates.to_parameters((points[rows, None] + steps).flatten(0, 1)).view(len(rows), size, -1)
        jacobians = (nearby - values[rows, None]) / std / config.difference_step
        update = (errors[rows, None] @ torch.linalg.pinv(jacobians))[:, 0]
        points[rows] += update / update.abs().amax(1, keepdim=True).clamp(min=1)
    return points.where(errors.abs().amax(1, keepdim=True) <= tolerance, torch.nan)
