"""The loop: a pure function from a state and a round's outputs to the next state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from faki.emulators.store import Store
from faki.kalman.ensemble import compute_moments
from faki.loop import records
from faki.loop.correction import get_active_problem
from faki.loop.failures import check_unevaluated, classify_outputs, impute_unevaluated, is_maskable
from faki.loop.reading import read_outputs
from faki.loop.reuse import store_runs
from faki.loop.state import State
from faki.loop.transitions import PHASES, TRANSITIONS, select_first_phase
from faki.numerics.backend import limit_threads
from faki.numerics.devices import ReadQueue
from faki.phases.protocol import Context, Outcome, Phase, Request, Status
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble, compute_nan_moments
from faki.state.problem import Problem


def create_state(problem: Problem, evaluations: Store | None = None, output_names: list[str] | None = None) -> State:
    """The state that waits for the first round. `evaluations` are the runs of an earlier inversion."""
    ensemble = Ensemble(members=problem.initial, observed=problem.target.has_data)
    state = State(
        ensemble=ensemble, evaluations=evaluations, output_names=output_names, remarks=dict(problem.data.remarks)
    )
    return restart_at(problem, state, select_first_phase(problem, state))


def restart_at(problem: Problem, state: State, phase: str) -> State:
    """Enter `phase` between two rounds. What it does there counts as part of the round before."""
    generator = problem.generator("start", state.round)
    with torch.no_grad(), limit_threads(state.points):
        before = _enter_phase(problem, replace(state, round=max(state.round - 1, 0)), phase, generator)
        return replace(_run_until_request(problem, before, generator), round=state.round)


def advance_state(
    problem: Problem, state: State, parameters: Tensor, outputs: object, reasons: Mapping[int, str]
) -> State:
    """Give the active phase the `outputs` of the requested `parameters`, and prepare the next round."""
    if state.phase is None:
        raise ValueError("The run has ended, and waits for no outputs.")
    active = get_active_problem(problem, state)
    values, output_names, remarks = read_outputs(problem, state, outputs)
    generator, observed = problem.generator("step", state.round), state.ensemble.observed
    queue = ReadQueue(records.collect_tensors(state.history))
    with torch.no_grad(), limit_threads(state.points, values):
        batch = Batch(state.points, values, observed, problem.target.select_likelihood(observed), queue=queue)
        state, outcome = replace(state, output_names=output_names, remarks=remarks), None
        if is_maskable(state):
            # The phase's only synchronisation also transfers what the classification needs.
            batch.enqueue_distances()
            outcome = _update_phase(problem, state, batch, generator)
        batch = classify_outputs(active, state, batch, reasons)
        state = replace(
            state,
            history=records.fill_values(state.history, queue.read()),
            evaluations=store_runs(active, state, parameters, batch),
        )
        if not state.history and state.points is state.ensemble.members:
            has_gaps = batch.outputs.shape[1] > len(batch.likelihood.y)  # only unfitted columns can hold NaN
            rows = batch.select_usable(batch.outputs)
            state = replace(state, prior_output_std=(compute_nan_moments if has_gaps else compute_moments)(rows)[1])
        outcome = outcome or _update_phase(problem, state, impute_unevaluated(state, batch), generator)
        check_unevaluated(active, state, batch, outcome.ensemble, reasons)
        state = _apply_outcome(problem, replace(state, request=None), outcome, generator, batch)
        return replace(_run_until_request(problem, state, generator), round=state.round + 1)


def compute_parameters(problem: Problem, state: State) -> Tensor:
    """The requested points as the model gets them. A repeated run gets its earlier values to the last bit.

    Matrix products round a row by its index in the batch. A solver with a loose tolerance can amplify that, and the
    model would then appear to be random.
    """
    with limit_threads(state.points):
        parameters = get_active_problem(problem, state).coordinates.to_parameters(state.points)
    repeated = None if state.request is None else state.request.repeated_rows
    if repeated is None or state.evaluations is None or not len(repeated):
        return parameters
    return torch.cat([parameters[: -len(repeated)], state.evaluations.parameters[repeated]])


def _build_phase(problem: Problem, state: State, generator: torch.Generator) -> tuple[Phase[Any], Any, Context]:
    """The active phase, with its last state and its context."""
    entry, problem = PHASES[str(state.phase)], get_active_problem(problem, state)
    return entry.build(problem, state), getattr(state, entry.state_field), build_context(problem, state, generator)


def _update_phase(problem: Problem, state: State, batch: Batch, generator: torch.Generator) -> Outcome[Any]:
    phase, phase_state, context = _build_phase(problem, state, generator)
    if state.request is not None and (count := state.request.padding_count):
        batch = batch.drop_rows(count)
    return phase.update_state(phase_state, state.ensemble, batch, context)


def _run_until_request(problem: Problem, state: State, generator: torch.Generator) -> State:
    while state.phase is not None and state.request is None:
        phase, phase_state, context = _build_phase(problem, state, generator)
        outcome = phase.propose_points(phase_state, state.ensemble, context)
        state = _apply_outcome(problem, state, outcome, generator)
    return state


def _apply_outcome(
    problem: Problem, state: State, outcome: Outcome[Any], generator: torch.Generator, batch: Batch | None = None
) -> State:
    phase = str(state.phase)
    phase_state: dict[str, Any] = {PHASES[phase].state_field: outcome.state}
    state = replace(
        state,
        ensemble=outcome.ensemble,
        evaluations=state.evaluations if outcome.evaluations is None else outcome.evaluations,
        history=records.update_history(get_active_problem(problem, state), state, outcome, batch),
        request=_pad_request(state, outcome.next) if isinstance(outcome.next, Request) else None,
        is_fallback=state.is_fallback or (outcome.next is Status.FAILED and state.correction is None),
        **phase_state,
    )
    if isinstance(outcome.next, Status):
        return _enter_phase(problem, state, TRANSITIONS[phase, outcome.next], generator)
    return state


def _pad_request(state: State, request: Request) -> Request:
    """The rounds of a correction have J rows, like the Kalman steps before them. Posterior draws fill a shorter one."""
    if state.correction is None or request.points is None:
        return request
    members, count = state.ensemble.members, max(0, len(state.correction.ensemble.members) - len(request.points))
    padding = members[torch.arange(count, device=members.device) % len(members)]
    return replace(request, points=torch.cat([padding, request.points]), padding_count=count)


def _enter_phase(problem: Problem, state: State, phase: str | None, generator: torch.Generator) -> State:
    """The state in `phase` or, if that is skipped, in the first one after it that is not."""
    state = replace(state, phase=phase, request=None)
    if phase is None:
        return state
    algorithm, previous, context = _build_phase(problem, state, generator)
    entered: Any = algorithm.init_state(previous, state.ensemble, context)
    state = replace(state, **{PHASES[phase].state_field: entered})
    if entered is not None:
        return state
    is_tempering = not state.ensemble.is_final and (phase, Status.TEMPERING) in TRANSITIONS
    return _enter_phase(
        problem, state, TRANSITIONS[phase, Status.TEMPERING if is_tempering else Status.FINISHED], generator
    )


def build_context(problem: Problem, state: State, generator: torch.Generator) -> Context:
    return Context(
        state.round, generator, problem.generator, state.evaluations, state.history, problem.settings.max_evaluations
    )
