"""The problem that a run solves while it corrects its Kalman steps, and the choice between the two answers."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from faki.loop.state import State
from faki.phases.correction import CorrectionConfig, convert_store, estimate_distance, estimate_prior_error
from faki.phases.emulation.config import EmulationConfig
from faki.phases.protocol import Request
from faki.priors.learnt import Learnt, count_repeats
from faki.state.problem import Problem


class Answer(NamedTuple):
    """What a result is made of and checked by."""

    problem: Problem
    state: State
    correction: dict[str, Any] | None = None  # the diagnostics of a correction


def get_active_problem(problem: Problem, state: State) -> Problem:
    """`problem`, or during a correction the same one with an emulator, a budget and a prior that has a density."""
    correction, settings = state.correction, problem.settings
    if correction is None or state.phase == "correction" or settings.emulator is not None:
        return problem
    if correction not in problem.corrections:
        round_count = ((settings.max_evaluations or correction.max_evaluations) - correction.run_count) // problem.size
        budget = correction.run_count + max(round_count, 0) * problem.size
        draws = settings.draws or problem.size
        # Its probes lie farther out than any member did, so their failures do not count against `max_failures`.
        settings = replace(
            settings, emulator="auto", max_evaluations=budget, draws=draws, evidence="direct", max_failures=1.0
        )
        corrected = replace(problem, settings=settings, initial=problem.initial[: CorrectionConfig.max_design_size])
        if correction.learnt_prior is not None:
            parameters = problem.coordinates.to_parameters(problem.initial)
            learnt = replace(Learnt.from_recipe(problem.format, correction.learnt_prior), fitted_to=parameters.cpu())
            corrected = replace(
                corrected, coordinates=learnt, initial=learnt.encode_samples(parameters[: corrected.size])
            )
        problem.corrections[correction] = corrected
    return problem.corrections[correction]


def discard_correction(problem: Problem, state: State) -> State:
    """The state at the end of the Kalman steps, with the later runs in its store and its history."""
    if (correction := state.correction) is None:
        return state
    store = state.evaluations
    if store is not None and correction.learnt_prior is not None:
        store = convert_store(store, problem.coordinates)
    count = correction.record_count
    history = (*state.history[:count], *(replace(each, kind="correction", beta=1.0) for each in state.history[count:]))
    state = replace(state, ensemble=correction.ensemble, evaluations=store, history=history, phase=None, request=None)
    if not correction.ensemble.is_final:
        state = replace(state, phase="kalman", request=Request("kalman"))
    return replace(state, correction=None, emulation=None, search=None, forecast=None)


def select_answer(problem: Problem, state: State, is_done: bool) -> Answer:
    """The emulator's draws if they have passed validation, or are nearer to the posterior than the Kalman members.

    If the draws are e sds from the posterior and D from the members, the members are about √(D² − e²) from it.
    """
    correction, emulation, draws = state.correction, state.emulation, state.ensemble.draws
    if correction is None:
        return Answer(problem, state)
    corrected, error, distance = get_active_problem(problem, state), math.inf, 0.0
    if emulation is not None and emulation.error is not None and draws is not None and state.ensemble.beta == 1:
        members = problem.coordinates.to_parameters(correction.ensemble.members)
        error, results = emulation.error, emulation.validation.results
        if results and results[-1].output_error is None and results[-1].robust_error > EmulationConfig.max_useful_error:
            # The estimate assumes a smooth model, which log-likelihoods that are off by over a nat contradict.
            error = max(error, EmulationConfig.max_useful_error)
            draws = replace(draws, error=draws.error and max(draws.error, error))
        distance = estimate_distance(members, corrected.coordinates.to_parameters(state.ensemble.samples))
    is_accepted = error < max(distance / math.sqrt(2), problem.settings.tolerance)
    # An error estimate that no validation has confirmed may be far too low, so the true runs must fit the data too.
    misfit_limit = CorrectionConfig.max_misfit_ratio * max(1.0, state.history[correction.record_count - 1].misfit)
    is_accepted &= not state.history[-1].misfit > misfit_limit
    is_accepted &= len(state.ensemble.samples) >= problem.size or problem.settings.draws is not None
    run_count = state.evaluation_count - correction.run_count
    diagnostics = {"accepted": is_accepted, "runs": run_count, "distance": distance, "prior_error": 0.0}
    if not is_accepted or draws is None:
        kalman = discard_correction(problem, state)
        return (
            Answer(problem, kalman, diagnostics) if is_done else Answer(problem, replace(kalman, request=state.request))
        )
    if isinstance(corrected.coordinates, Learnt) and correction.learnt_prior is not None and draws.error is not None:
        prior_error = estimate_learning_error(problem, corrected.coordinates, state.ensemble.samples)
        diagnostics["prior_error"] = prior_error
        draws = replace(draws, error=math.hypot(draws.error, prior_error))
    state = replace(state, ensemble=replace(state.ensemble, draws=draws))
    diagnostics["searched"] = state.pending_kind != "search"
    if is_done:  # reaching the correction's own budget is no cap
        state = replace(state, ensemble=replace(state.ensemble, is_final=True), phase=None, request=None)
    return Answer(corrected, state, diagnostics)


def estimate_learning_error(problem: Problem, learnt: Learnt, draws: Tensor) -> float:
    """The error of posterior `draws` that comes from learning their prior from a finite number of samples."""
    if learnt.fitted_to is None:
        return 0.0
    parameters = learnt.fitted_to.to(draws.device)
    sample_count = len(parameters) / count_repeats(learnt.fitted_to, learnt.domains)
    samples, generator = learnt.encode_samples(parameters), problem.generator("error", 0)
    return estimate_prior_error(CorrectionConfig(), draws, samples, sample_count, generator)
