"""The stopping rule: when the emulator has passed validation, and when its training has stalled."""

import math
from collections.abc import Sequence
from dataclasses import replace

from faki.emulators.exploration import MAX_UNCERTAIN_MASS, Exploration
from faki.emulators.inputs import InputSpace
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.sampler import FinalDraws
from faki.emulators.training import TrainingRuns
from faki.phases.correction import estimate_distance
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.state import EmulationState, EmulationStatus, Inputs, Validation, ValidationState


def assess_exploration(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, exploration: Exploration
) -> EmulationState:
    """`state` with the diagnostics of `exploration`, and with the status PASSED if the emulator has now passed."""
    config, validation_config, space = inputs.config.stopping, inputs.config.validation, posterior.space
    previous, results = state.exploration, state.validation.results
    movement = math.inf if space.is_searchable else 0.0  # with chains, the error of the draws is estimated instead
    if space.is_searchable and previous.particles is not None and previous.log_likelihoods is not None:
        points = space.to_points(previous.particles, previous.unknowns)
        change = posterior.log_likelihood(points)[0] - previous.log_likelihoods
        # A gain in evidence that reweighting does not explain is mass where the previous particles were not.
        gain = exploration.log_evidence[0] - previous.log_evidence[0] - float(change.logsumexp(0))
        gain += math.log(len(change)) - 2 * math.hypot(exploration.log_evidence[1], previous.log_evidence[1])
        movement = math.hypot(
            float((change - change.median()).clamp(min=-validation_config.max_shortfall).std()), 2 * max(0.0, gain)
        )
        if gain > config.discovery_gain and results and results[-1].robust_error < 1:
            results = (*results[:-1], replace(results[-1], has_new_mass=True))
    passes = [result.has_passed(inputs.config) for result in results]
    # An exploration can miss what the last one saw, so a region that outlasted a pass takes two to be ruled out.
    open_mass = max(exploration.open_mass, previous.open_mass * any(passes[:-1]))
    is_covered = open_mass < MAX_UNCERTAIN_MASS or sum(passes) >= config.max_pass_count
    is_covered &= state.validation.is_outlier_repeated or not len(posterior.model.held_out.outlier)
    is_covered &= not len(exploration.failing) or sum(passes) >= config.boundary_pass_count
    state = state.replace_validation(results=results).replace_exploration(
        log_likelihoods=posterior.log_likelihood(exploration.particles.points)[0] if exploration.beta == 1 else None,
        log_evidence=exploration.log_evidence,
        open_mass=exploration.open_mass,
        training_run_count=posterior.model.runs.distinct_count,
        has_searched_modes=bool(exploration.proposals),
    )
    has_converged = (
        exploration.beta == 1 and validation_config.margin * movement <= inputs.config.tolerance and is_covered
    )
    if has_converged and not state.has_failed and _is_validated(inputs, state.validation):
        return replace(state, status=EmulationStatus.PASSED)
    return state


def _is_validated(inputs: Inputs, validation: ValidationState) -> bool:
    """Whether enough consecutive runs were predicted, with no failures among them whose cause is unknown."""
    config, results = inputs.config.stopping, validation.results
    run_count = 1 if results and results[-1].error < config.negligible_error else config.min_validation_runs
    run_count = config.plateau_validation_runs if validation.has_plateau_edge else run_count
    count = math.ceil(run_count / inputs.target.member_count)
    if len(results) < count or not all(result.has_passed(inputs.config) for result in results[-count:]):
        return False
    is_rare = results[-1].random_failure_fraction <= inputs.config.validation.max_failure_fraction
    return is_rare or validation.are_failures_repeatable is False


def assess_final_draws(inputs: Inputs, state: EmulationState, final: FinalDraws, space: InputSpace) -> EmulationState:
    """The final draws search harder than an exploration. Mass that only they find revokes a pass, and is run next."""
    state = state.replace_sampling(disagreement=final.mixing.disagreement, has_mixed=final.mixing.decorrelated)
    if not space.is_searchable:
        state = state.replace_exploration(open_mass=final.uncertain_mass).replace_sampling(
            log_evidence=final.log_evidence
        )
    explored, explored_error = state.exploration.log_evidence
    estimate, error = final.log_evidence or (explored, math.inf)
    has_new_mass = (
        estimate - explored - 3 * math.hypot(error, explored_error) > inputs.config.stopping.discovery_gain / 2
    )
    if has_new_mass or not final.mixing.decorrelated:
        state = replace(state, error=None)  # it describes the exploration's particles, from which these draws differ
    elif state.error is not None and final.mixing.disagreement > 1:  # their mean has half the error of their difference
        distance = estimate_distance(*(population.points for population in final.populations))
        state = replace(state, error=math.hypot(state.error, distance / 2))
    if not (state.has_passed and space.is_searchable):
        return state
    if final.uncertain_mass > MAX_UNCERTAIN_MASS or has_new_mass:
        points = final.points[: inputs.config.retained_draw_count]
        return replace(state, status=EmulationStatus.TRAINING).replace_exploration(
            particles=space.to_members(points), unknowns=space.get_unknowns(points), log_likelihoods=None
        )
    if final.log_evidence is None or inputs.ensemble.scatter is not None:  # an error in Σ shifts the evidence by nats
        return state.replace_sampling(log_evidence=None)
    result = state.validation.results[-1]
    return state.replace_sampling(log_evidence=(estimate, math.hypot(error, result.log_mean_weight, result.error / 4)))


def is_repeating(inputs: Inputs, state: EmulationState, runs: TrainingRuns) -> bool:
    """Whether the last round added no distinct run, and failed its validation."""
    results, has_no_new_runs = state.validation.results, runs.distinct_count == state.exploration.training_run_count
    return has_no_new_runs and bool(results) and not results[-1].has_passed(inputs.config)


def is_stalled(inputs: Inputs, state: EmulationState) -> bool:
    """With many parameters or with scatter the error falls slowly, and no other method makes better use of a budget."""
    config, results = inputs.config.stopping, state.validation.results
    errors = state.scatter.errors or [
        result.output_rms or math.inf for result in results if result.output_error is not None
    ]
    if not errors:
        stall_runs = config.stall_runs_per_parameter * inputs.target.prior_members.shape[1]
        max_rounds = max(config.stall_rounds, stall_runs / inputs.target.member_count)
        return _count_rounds_without_progress(inputs.config, results) >= max_rounds
    min_rounds = config.stochastic_stall_rounds if state.scatter.errors else config.stall_rounds
    if inputs.context.max_evaluations is not None or len(errors) < min_rounds:
        return False
    return min(errors) >= config.output_error_reduction * min(errors[: (len(errors) + 1) // 2])


def classify_stall(
    inputs: Inputs, state: EmulationState, runs: TrainingRuns, beta: float, is_repeating: bool
) -> EmulationStatus:
    """APPROXIMATE if sweeps on the true model would do no better than the stalled emulator, and otherwise a failure."""
    config, member_count = inputs.config, inputs.target.member_count
    error = math.inf if state.error is None or beta < 1 else state.error
    # Sweeps need a deterministic model, and more runs than dimensions.
    is_underdetermined = not runs.space.is_searchable and len(runs.rows) < inputs.ensemble.members.shape[1]
    # They give few draws, whose sampling error alone may exceed the emulator's, and need many rounds.
    is_better = error <= config.stopping.exact_score / math.sqrt(config.draw_count or member_count)
    is_better |= not runs.space.is_searchable or inputs.context.exceeds_budget(
        config.stopping.min_fallback_rounds * member_count
    )
    if runs.scatter is not None or is_underdetermined or (is_better and error <= config.max_useful_error):
        return EmulationStatus.APPROXIMATE
    return EmulationStatus.FAILED_REPEATING if is_repeating else EmulationStatus.FAILED_STALLED


def _count_rounds_without_progress(config: EmulationConfig, results: Sequence[Validation]) -> float:
    """The latest rounds that neither found a better fit or new mass, nor lowered the error."""
    best_log_likelihood, min_error, count = -math.inf, math.inf, 0.0
    for result in results:
        is_accurate = config.validation.margin * result.robust_error <= config.tolerance
        count += config.stopping.accurate_round_weight if is_accurate else 1
        if result.has_new_mass or result.max_log_likelihood > best_log_likelihood + config.stopping.likelihood_gain:
            best_log_likelihood, min_error, count = (
                max(best_log_likelihood, result.max_log_likelihood),
                result.robust_error,
                0,
            )
        elif result.has_passed(config) or result.robust_error < config.stopping.error_reduction * min_error:
            min_error, count = result.robust_error, 0
    return count
