"""Where a stored run continues if its settings now ask for more than they did."""

import math
from dataclasses import replace

from faki.loop.builders import build_simulation
from faki.loop.correction import discard_correction
from faki.loop.state import State
from faki.loop.step import build_context, restart_at
from faki.loop.transitions import select_first_phase
from faki.phases.emulation.phase import reopen_state
from faki.state.ensemble import Ensemble
from faki.state.history import Record
from faki.state.problem import Problem


def resume_state(problem: Problem, state: State, gained: set[str]) -> State:
    """`state`, waiting for the round that the `gained` settings call for."""
    if state.correction is not None and gained <= {"draws", "tolerance"}:
        if not gained or state.emulation is None or state.emulation.has_failed:
            return state
        return restart_at(problem, replace(state, emulation=reopen_state(state.emulation)), "correction_emulation")
    state = discard_correction(problem, state)
    if "moves" in gained and state.history:
        state = _return_to_prior(problem, state)
        return restart_at(problem, state, select_first_phase(problem, state))
    first_phase = select_first_phase(problem, state)
    if "emulator" in gained:
        ensemble = replace(state.ensemble, outputs=None, is_resampled=False)
        return restart_at(
            problem, replace(state, ensemble=ensemble, mcmc=None, importance=None, search=None), first_phase
        )
    context = build_context(problem, state, problem.generator("start", state.round))
    if state.simulation is not None:
        phase = build_simulation(problem, state)
        is_incomplete = state.phase is None and not phase.is_complete(state.simulation, state.ensemble, context)
        return restart_at(problem, state, "simulation") if is_incomplete else state
    if not problem.likelihood.has_density:  # the budget decides whether a simulator's density is learnt
        return restart_at(problem, state, first_phase) if state.phase is None else replace(state, phase=first_phase)
    emulation = None if state.mcmc is not None or state.is_fallback else state.emulation
    if gained & {"draws", "tolerance"} and emulation is not None:
        is_capped = "tolerance" in gained and context.exceeds_budget(problem.size)
        if emulation.has_ended or is_capped:
            return restart_at(problem, replace(state, emulation=reopen_state(emulation)), "emulation")
    if gained and state.phase in (None, "importance"):
        return restart_at(problem, state, "sweeps" if emulation is None else "forecast")
    return state


def _return_to_prior(problem: Problem, state: State) -> State:
    """Moves act on the way from the prior, so that is where the members start again. The cost stays on record."""
    spent = Record(
        round=state.round - 1, kind="earlier", beta=0.0, misfit=math.nan, spread=1.0, evaluations=state.evaluation_count
    )
    return State(
        ensemble=Ensemble(members=problem.initial, observed=problem.target.has_data),
        round=state.round,
        is_fallback=state.emulation is not None,
        history=(spent,),
        evaluations=state.evaluations,
        output_names=state.output_names,
        repeat_count=state.repeat_count,
    )
