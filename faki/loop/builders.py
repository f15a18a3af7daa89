"""From a problem's settings to each phase's configuration. No phase sees the settings themselves."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

from torch import Tensor

from faki.loop.state import State
from faki.phases.correction import CorrectionConfig, CorrectionPhase
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.phase import EmulationPhase
from faki.phases.forecasts import ForecastConfig, ForecastPhase
from faki.phases.importance import ImportancePhase
from faki.phases.kalman.config import KalmanConfig
from faki.phases.kalman.phase import KalmanPhase
from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.phase import CollectionPhase, MCMCPhase
from faki.phases.search.config import SearchConfig
from faki.phases.search.phase import SearchPhase
from faki.phases.simulation import SimulationConfig, SimulationPhase
from faki.priors.learnt import get_domain_bounds
from faki.state.history import has_untested_forecasts
from faki.state.problem import Problem


class SweepCounts(NamedTuple):
    moves: int
    refine: int | Literal["auto"]


def get_sweep_counts(problem: Problem, state: State) -> SweepCounts:
    """The sweeps that the run makes, which depend on the path that it has taken."""
    settings = problem.settings
    if state.ensemble.scatter is not None or state.simulation is not None:
        return SweepCounts(0, 0)  # a noisy likelihood would collapse the acceptance rate
    if state.is_fallback:
        return SweepCounts(settings.moves, settings.refine or "auto")
    return SweepCounts(settings.moves if state.emulation is None else 0, settings.refine)  # moves follow Kalman steps


def build_kalman(problem: Problem, state: State) -> KalmanPhase:
    settings, (moves, refine) = problem.settings, get_sweep_counts(problem, state)
    config = KalmanConfig(
        flow=problem.flow,
        shifter=settings.shifter,
        ess=settings.ess,
        schedule=settings.schedule,
        get_scheduled_beta=settings.scheduled_beta,
        stop=settings.stop,
        threshold=settings.threshold,
        inflation=settings.inflation,
        localisation=problem.localisation,
        max_steps=settings.iteration_cap,
        is_corrected_at_max_steps=problem.can_correct and settings.max_iterations is None,
        moves=moves,
        refine=refine,
        find_unsupported=_build_support_test(problem),
        estimates_unbiased_evidence="unbiased" in settings.estimators,
    )
    return KalmanPhase(problem.target, config)


def _build_support_test(problem: Problem) -> Callable[[Tensor], Tensor] | None:
    """A test for points beyond the bounds that bare prior samples show, where the model may fail."""
    if problem.learnt_prior is None or (bounds := get_domain_bounds(problem.learnt_prior.domains)).isinf().all():
        return None
    low, high = bounds.to(problem.initial.device).T

    def find_unsupported(points: Tensor) -> Tensor:
        parameters = problem.coordinates.to_parameters(points)
        return ((parameters < low) | (parameters > high)).any(1)

    return find_unsupported


def build_pilot(problem: Problem, state: State) -> KalmanPhase:
    kalman = build_kalman(problem, state)
    run_count = build_simulation(problem, state).count_pilot_runs(problem.settings.max_evaluations)
    return replace(kalman, config=replace(kalman.config, pilot_run_count=run_count))


def build_sweeps(problem: Problem, state: State) -> MCMCPhase:
    moves, refine = get_sweep_counts(problem, state)
    has_budget = state.evaluation_count + problem.size <= (problem.settings.max_evaluations or math.inf)
    runs_forecasts = problem.is_corrected and has_budget and has_untested_forecasts(state.history)
    config = MCMCConfig(
        flow=problem.flow,
        moves=moves,
        refine=refine,
        draw_count=problem.settings.draws or problem.size,
        needs_final_outputs=runs_forecasts
        or ("path" in problem.settings.estimators and state.ensemble.scatter is None),
    )
    return MCMCPhase(problem.target, config)


def build_collection(problem: Problem, state: State) -> CollectionPhase:
    return CollectionPhase(problem.target, build_sweeps(problem, state).config)


def build_importance(problem: Problem, state: State) -> ImportancePhase:
    is_requested = "importance" in problem.settings.estimators and state.mcmc is not None
    return ImportancePhase(problem.target, build_sweeps(problem, state).config, is_requested)


def build_correction(problem: Problem, state: State) -> CorrectionPhase:
    has_draw_count = problem.settings.draws not in (None, problem.size)
    return CorrectionPhase(
        problem.target,
        CorrectionConfig(is_requested=problem.can_correct, has_draw_count=has_draw_count),
        problem.learnt_prior,
    )


def build_sweep_search(problem: Problem, state: State) -> SearchPhase:
    """A set number of sweeps is a set cost, so a search follows only refine="auto"."""
    is_settled = state.mcmc is not None and state.mcmc.is_settled and get_sweep_counts(problem, state).refine == "auto"
    has_emulator_runs = state.emulation is not None or state.is_fallback
    config = SearchConfig(is_requested=is_settled, uses_stored_runs=has_emulator_runs)
    return SearchPhase(problem.target, config, state.mcmc.adaptation.warm_members if state.mcmc else ())


def build_emulator_search(problem: Problem, state: State) -> SearchPhase:
    return SearchPhase(problem.target, SearchConfig(is_emulated=True, uses_stored_runs=True))


def build_correction_search(problem: Problem, state: State) -> SearchPhase:
    """A step of a descent costs a whole round here, so descents follow only a suspect fit or a promising image."""
    config = replace(build_emulator_search(problem, state).config, min_descents=0, budget_fraction=0.0)
    return SearchPhase(problem.target, config)


def build_emulation(problem: Problem, state: State) -> EmulationPhase:
    settings = problem.settings
    config = EmulationConfig(
        emulator=settings.emulator,
        tolerance=settings.tolerance,
        draw_count=settings.draws,
        can_learn_density=can_learn_density(problem, state),
    )
    return EmulationPhase(problem.target, config, build_forecast(problem, state).add_forecasts)


def build_forecast(problem: Problem, state: State) -> ForecastPhase:
    """Sweeps would replace the emulator's draws, and give true runs for their forecasts."""
    is_requested = not get_sweep_counts(problem, state).refine
    return ForecastPhase(
        problem.target, ForecastConfig(tolerance=problem.settings.tolerance, is_requested=is_requested)
    )


def build_simulation(problem: Problem, state: State) -> SimulationPhase:
    return SimulationPhase(problem.target, SimulationConfig(draw_count=problem.settings.draws))


def can_learn_density(problem: Problem, state: State) -> bool:
    """Whether the budget suffices, and the model draws all of the noise or the rest is known and can be added."""
    likelihood, budget = problem.likelihood, problem.settings.max_evaluations
    reused_count = state.evaluations.reused if state.evaluations else 0
    is_affordable = budget is None or (
        reused_count + budget // problem.size * problem.size >= SimulationConfig.min_run_count
    )
    return is_affordable and (likelihood.is_gaussian or not likelihood.has_density)
