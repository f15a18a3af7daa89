"""The caps that keep an unfinished run from its next round. They are not state, so a raised one lets it go on."""

from faki.emulators.store import MAX_STORED_VALUES
from faki.loop.builders import build_sweeps
from faki.loop.correction import get_active_problem
from faki.loop.state import State
from faki.phases.kalman.diagnostics import lacks_scatter
from faki.state.problem import Problem


def find_reached_cap(problem: Problem, state: State) -> str | None:
    """A description of the cap that stops the run, or None if it has ended or can go on."""
    problem = get_active_problem(problem, state)
    settings, run_count, store = problem.settings, len(state.points), state.evaluations
    if state.request is None:
        return None
    if settings.emulator is not None and store and (len(store) + run_count) * store.values_per_run > MAX_STORED_VALUES:
        return f"the limit of {MAX_STORED_VALUES:,} on runs × (parameters + outputs) that an emulator keeps"
    if state.pending_kind == "kalman" and settings.stop == "posterior" and lacks_scatter(state.history):
        return "a simulator without scatter"  # which has no posterior, so further steps would only spend runs
    if not (state.ensemble.is_final or state.correction) and state.step_count >= settings.iteration_cap:
        return f"max_iterations={settings.iteration_cap}"
    if settings.max_evaluations is not None:
        is_exceeded = state.evaluation_count + run_count > settings.max_evaluations
        return f"max_evaluations={settings.max_evaluations}" if is_exceeded else None
    if state.pending_kind == "sweep" and state.mcmc is not None:
        return build_sweeps(problem, state).find_limit(state.mcmc, state.ensemble)
    return None
