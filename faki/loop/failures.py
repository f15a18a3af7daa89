"""Classifying a round's outputs: usable members, failed or absurd members, and observations that no member gives.

A failure of the model shows that its parameters are impossible. A `MachineFailure`, such as a timeout, shows nothing:
such a member is "unevaluated". No failure region is learnt from it, and too many of them stop the run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from faki.errors import ModelError
from faki.labels.arrays import MISSING_VALUE_MARKERS
from faki.loop.state import State
from faki.models.members import describe_member
from faki.models.tasks import MachineFailure
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble
from faki.state.problem import Problem


@dataclass(frozen=True)
class FailureConfig:
    gap: float = 1e2  # a member this many times farther from the data than the next nearer one is absurd
    median_multiple: float = 1e6  # and so is one this many times farther than the median member
    overflow: float = 1e140  # squares of larger values cannot be summed
    readmission_fraction: float = 0.9  # of the members that must give a dropped output, for it to be used again
    unevaluated_fraction: float = 0.05  # that may be left out; cutting so much from one tail moves a mean by 0.1 sds
    imputation_tolerance: float = 1e-2  # relative singular value below which the regression ignores a direction
    max_cause_length: int = 300  # characters


_CONFIG = FailureConfig()
_COMPARED_KINDS = ("sweep", "importance", "search")  # their points are compared with the samples, on the same data


def is_maskable(state: State) -> bool:
    """Whether the phase rejects unusable rows by a mask, and so can run before they are classified."""
    return state.pending_kind == "sweep"


def classify_outputs(problem: Problem, state: State, batch: Batch, reasons: Mapping[int, str]) -> Batch:
    """`batch` with its failed and absurd members identified. Raise `ModelError` if there are too many."""
    may_reselect = state.pending_kind not in _COMPARED_KINDS
    if not is_maskable(state) and _may_hold_marker(batch.outputs):  # a sweep has rejected such rows already
        extremes = torch.stack([batch.outputs.amin(0), batch.outputs.amax(0)]).float()
        batch.queue.enqueue("has_marker", (extremes[..., None] == _get_markers(extremes.device)).any())
    if may_reselect and len(batch.likelihood.y) < problem.target.data_count:
        batch = _select_observations(problem, batch, _readmit_outputs(problem, batch))
    is_usable = _find_absurd_limit(batch.distance_quantiles, len(batch.likelihood.y)) > batch.distance_quantiles[-1]
    if is_usable and not batch.queue.read().get("has_marker"):
        return batch
    batch = replace(batch, outputs=mask_markers(batch.outputs, problem.data.y))
    is_finite = batch.outputs[:, : len(batch.observed)].isfinite()
    if may_reselect and (remaining := batch.observed & is_finite.any(0)).any():
        batch = _select_observations(problem, batch, remaining)
    is_failed = (~is_finite & batch.observed).any(1)
    failed, absurd = tuple(is_failed.nonzero()[:, 0].tolist()), _find_absurd_rows(batch, (~is_failed).nonzero()[:, 0])
    if not failed and not absurd:
        return batch
    unevaluated = tuple(row for row in failed if isinstance(reasons.get(row), MachineFailure))
    batch = replace(batch, failed=failed, absurd=absurd, unevaluated=unevaluated)
    if state.pending_kind != "search":  # whose few runs may all lie where the model cannot work
        _check_failure_count(problem, state, batch, reasons)
    return replace(batch, failure=_describe_first_failure(state, batch, reasons))


def mask_markers(outputs: Tensor, y: Tensor) -> Tensor:
    """(n, m + forecasts) `outputs`, with NaN for a missing-value marker, such as -999, that no other value is near."""
    values = torch.cat(
        [outputs, torch.nn.functional.pad(y, (0, outputs.shape[1] - len(y)), value=math.nan)[None]]
    ).float()
    markers = _get_markers(outputs.device)
    for marker in markers[torch.isin(markers, values)]:
        is_marker = values == marker
        is_plausible = is_marker[-1] | (~is_marker & ((values - marker).abs() < marker.abs() / 2)).any(0)
        outputs = outputs.masked_fill(is_marker[:-1] & ~is_plausible, math.nan)
    return outputs


def impute_unevaluated(state: State, batch: Batch) -> Batch:
    """For a Kalman step, predict the outputs of many unevaluated members by regression, so that they move on.

    Drawing them again like failed members would cut their region out of the prior, even if the data say nothing of it.
    """
    if state.pending_kind != "kalman" or _has_few_unevaluated(batch):
        return batch
    rows, points, outputs = (
        list(batch.unevaluated),
        batch.select_usable(batch.points),
        batch.select_usable(batch.outputs),
    )
    inputs = ((batch.points - points.mean(0)) / points.std(0)).nan_to_num(0.0, 0.0, 0.0)
    known = batch.select_usable(inputs)
    # Each prediction starts from another evaluated member, whose residual stands for noise and nonlinearity.
    donors = torch.arange(len(rows), device=known.device) % len(known)
    weights = (inputs[rows] - known[donors]) @ torch.linalg.pinv(known, rtol=_CONFIG.imputation_tolerance)
    imputed = batch.outputs.clone()
    imputed[rows] = outputs[donors] + weights @ outputs
    return replace(batch, outputs=imputed, failed=tuple(sorted({*batch.failed} - {*rows})), unevaluated=())


def check_unevaluated(
    problem: Problem, state: State, batch: Batch, after: Ensemble, reasons: Mapping[int, str]
) -> None:
    """Raise `ModelError` if leaving out the unevaluated members would cut the posterior. `after` follows the round."""
    is_approaching = state.pending_kind in ("kalman", "emulation") and after.beta != 1 and not after.is_final
    if _has_few_unevaluated(batch) or is_approaching or state.pending_kind == "search":
        return
    raise ModelError(
        f"{len(batch.unevaluated)} of {len(batch.outputs)} members timed out or were killed in round {state.round}, "
        "also when they were retried. That says nothing about their parameters, and leaving them out would cut the "
        "posterior. The run is unchanged: raise timeout, stragglers or retries, or give the model more memory, and try "
        "again. If such parameters are impossible, make the model itself fail on them.\n"
        f"{_describe_row(problem, state, batch.unevaluated[0])}\n{reasons[batch.unevaluated[0]]}",
        batch.unevaluated,
    )


def _has_few_unevaluated(batch: Batch) -> bool:
    return len(batch.unevaluated) <= math.ceil(_CONFIG.unevaluated_fraction * len(batch.outputs))


def _may_hold_marker(outputs: Tensor) -> bool:
    """On a CPU, the extremes of all `outputs` are five times quicker to find than those of each column."""
    return not (outputs.is_cpu and torch.stack(outputs.aminmax()).abs().max() < min(map(abs, MISSING_VALUE_MARKERS)))


@cache
def _get_markers(device: torch.device) -> Tensor:
    return torch.tensor(MISSING_VALUE_MARKERS, dtype=torch.float32, device=device)


def _select_observations(problem: Problem, batch: Batch, observed: Tensor) -> Batch:
    if torch.equal(observed, batch.observed):
        return batch
    return replace(batch, observed=observed, likelihood=problem.target.select_likelihood(observed))


def _readmit_outputs(problem: Problem, batch: Batch) -> Tensor:
    """The observations in use, with any that no member gave before and nearly all give now."""
    is_finite = batch.outputs[:, : len(batch.observed)].isfinite()
    fractions = is_finite[is_finite[:, batch.observed].all(1)].double().mean(0)
    return batch.observed | (problem.target.has_data & (fractions >= _CONFIG.readmission_fraction))


def _find_absurd_rows(batch: Batch, rows: Tensor) -> tuple[int, ...]:
    if not len(rows):
        return ()
    distances = batch.likelihood.compute_distances(batch.residuals[rows], batch.misfits[rows]).nan_to_num(
        math.inf, math.inf
    )
    limit = _find_absurd_limit(distances.sort().values.cpu().numpy(), len(batch.likelihood.y))
    return tuple(rows[distances >= limit].tolist())


def _find_absurd_limit(ordered: np.ndarray, output_count: int) -> float:
    """The distance from the data at which a member is absurd, given order statistics of the members' distances."""
    upper = np.nan_to_num(ordered[(len(ordered) - 1) // 2 :], nan=math.inf).clip(math.sqrt(output_count), 1e300)
    beyond_gap = upper[1:][upper[1:] > _CONFIG.gap * upper[:-1]]
    return float(beyond_gap.min(initial=min(_CONFIG.median_multiple * upper[0], _CONFIG.overflow)))


def _describe_first_failure(state: State, batch: Batch, reasons: Mapping[int, str]) -> str | None:
    member = next((member for member in batch.failed if reasons.get(member, "").strip()), None)
    if member is None:
        return None
    # The last line of a traceback names the exception; other reasons lead with their cause.
    lines = reasons[member].strip().splitlines()
    cause = lines[-1] if any(line.startswith("Traceback") for line in lines) else lines[0]
    return f"member {member} of round {state.round}, {cause[: _CONFIG.max_cause_length]}"


def _describe_row(problem: Problem, state: State, row: int) -> str:
    return describe_member(row, problem.names, problem.coordinates.to_parameters(state.points)[row])


def _check_failure_count(problem: Problem, state: State, batch: Batch, reasons: Mapping[int, str]) -> None:
    allowed, count, unusable = problem.settings.max_failures, len(batch.outputs), batch.failed + batch.absurd
    # An absurd proposal is merely a bad one, and is rejected like any other.
    lost = unusable if state.points is state.ensemble.members else batch.failed
    if len(lost) <= allowed * count and count - len(unusable) >= min(problem.likelihood.min_members, count):
        return
    first = min(batch.failed or batch.absurd)
    reason = "hold NaN or infinity, or a marker such as -999" if batch.failed else "are absurdly far from the data"
    raise ModelError(
        f"{len(unusable)} of {count} members failed in round {state.round} "
        f"({len(batch.absurd)} of them with absurd outputs); max_failures is {allowed:g}. The run is unchanged: fix "
        "the model, narrow the prior or raise max_failures, and try again.\n"
        f"{_describe_row(problem, state, first)}\n{reasons.get(first, f'Its outputs {reason}.')}",
        tuple(sorted(unusable)),
    )
