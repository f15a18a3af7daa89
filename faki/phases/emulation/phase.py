"""Rounds that train an emulator, validate it on runs that it has not seen, and end when it has passed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from faki.emulators.exploration import Exploration
from faki.emulators.inputs import MAX_DENSE_DIMENSION
from faki.emulators.posterior import EmulatedPosterior
from faki.phases.emulation import acquisition, corrected_members, log_search, partial_runs, scatter, stopping
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.draws import build_draws, resample_members
from faki.phases.emulation.error import add_member_evidence, estimate_drift, estimate_error
from faki.phases.emulation.state import EmulationState, EmulationStatus, ExplorationState, Inputs, ScatterState
from faki.phases.emulation.training import explore_posterior, select_training_runs, train_emulators
from faki.phases.emulation.validation import validate_round
from faki.phases.protocol import Context, Outcome, Request, Status
from faki.priors.coordinates import Unbounded
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble, Revision
from faki.state.target import Target

type EmulationOutcome = Outcome[EmulationState | None]  # the state is None with STOCHASTIC, as nothing in it holds


@dataclass(frozen=True, eq=False)
class EmulationPhase:
    target: Target
    config: EmulationConfig
    add_forecasts: Callable[[Ensemble, Context, Tensor | None], Ensemble]  # to final draws, from these stored runs

    def init_state(self, previous: EmulationState | None, ensemble: Ensemble, context: Context) -> EmulationState:
        return previous or EmulationState()

    def propose_points(self, state: EmulationState, ensemble: Ensemble, context: Context) -> EmulationOutcome:
        """Train on all runs, and then end, fail, or choose the next round."""
        inputs, store = self._build_inputs(ensemble, context), context.evaluations
        if ensemble.revision is not None:
            return _apply_revision(state, ensemble, ensemble.revision)
        if state.has_ended:
            return Outcome(state, ensemble, Status.FINISHED)
        if state.status is EmulationStatus.FAILED_RANDOM and self.config.can_learn_density:
            return _report_stochastic(ensemble)
        if isinstance(self.target.coordinates, Unbounded) and ensemble.members.shape[1] > MAX_DENSE_DIMENSION:
            return Outcome(replace(state, status=EmulationStatus.FAILED_SIZE), ensemble, Status.FAILED)
        if not context.history and store is not None and (rows := partial_runs.select_reruns(inputs)) is not None:
            return Outcome(state, replace(ensemble, is_final=False), Request("emulation", store.all_points[rows], rows))
        if store is None or int(store.points.isfinite().all(1).sum()) < self.config.min_run_count:
            return Outcome(state, replace(ensemble, is_final=False), Request("emulation"))
        if not state.has_failed and (state.scatter.is_detected or inputs.target.likelihood.model_noise.is_declared):
            return self._propose_for_mean(inputs, state)
        runs = select_training_runs(inputs, state)
        if not state.has_failed and runs.space.is_searchable:
            state, points = log_search.propose_points(inputs, state, runs)
            if points is not None:
                return Outcome(state, ensemble, Request("emulation", points))
        state, posterior = train_emulators(inputs, state, runs, inputs.likelihood)
        if (completed := partial_runs.impute_outputs(inputs, posterior.model)) is not None:
            runs = select_training_runs(replace(inputs, context=replace(context, evaluations=completed)), state)
            state, posterior = train_emulators(inputs, state, runs, inputs.likelihood)
        if (
            not state.has_failed
            and posterior.model.has_gradient
            and corrected_members.is_needed(inputs, state, posterior.model)
        ):
            state, ensemble, request = corrected_members.propose_points(inputs, state, posterior)
            return Outcome(add_member_evidence(inputs, state, posterior, ensemble), ensemble, request)
        return self._propose_draws(inputs, state, posterior)

    def update_state(
        self, state: EmulationState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> EmulationOutcome:
        """Validate the predictions. Training waits for `propose_points`, which also serves reused runs."""
        if ensemble.revision is not None:
            return Outcome(state, replace(ensemble, revision=None), info=context.describe_auxiliary_round("search"))
        inputs, store, design = self._build_inputs(ensemble, context), context.store, state.validation.design
        if ensemble.scatter is not None:
            batch = replace(batch, likelihood=inputs.target.select_likelihood(batch.observed))
        result, misfit = validate_round(inputs, state.validation, batch)
        info = {"kind": "emulation", "misfit": misfit, "emulator_error": None if result is None else result.error}
        results = state.validation.results if result is None else (*state.validation.results, result)
        state = corrected_members.record_trials(state.replace_validation(design=None, results=results), store, batch)
        state, ensemble = state.replace_sampling(log_evidence=None), replace(ensemble, observed=batch.observed)
        reruns = None if context.history or design else partial_runs.select_reruns(inputs)
        if (repeated_rows := reruns if design is None else design.repeated_rows) is None:
            return Outcome(state, ensemble, info=info)

        if state.validation.are_failures_repeatable is None:
            are_repeated = acquisition.are_failures_repeated(store, batch, repeated_rows)
            state = state.replace_validation(are_failures_repeatable=are_repeated)
        comparison = acquisition.compare_repeats(store, batch, repeated_rows, context.generator)
        if ensemble.scatter is None and not self.target.likelihood.model_noise.is_declared and comparison != "equal":
            if comparison == "changed":
                state, store = _reset_state(state, store.reused), store.drop_reused()
            elif scatter.can_learn_mean(inputs):
                state = _reset_state(state, state.discarded_count).replace_scatter(is_detected=True)
            else:
                state = replace(state, status=EmulationStatus.FAILED_RANDOM)
            ensemble = ensemble.clear_error()
        if design is not None and design.draw_count:
            rows = len(store) - len(batch.outputs) + torch.arange(design.draw_count, device=store.points.device)
            state = state.replace_validation(rows=rows)
        return Outcome(state, ensemble, info=info, evaluations=store)

    def _build_inputs(self, ensemble: Ensemble, context: Context) -> Inputs:
        return Inputs(self.target.add_scatter(ensemble.scatter), self.config, ensemble, context)

    def _propose_for_mean(self, inputs: Inputs, state: EmulationState) -> EmulationOutcome:
        """For a stochastic model. An outcome without `next` makes the loop call again with a new scatter or store."""
        ensemble, store = inputs.ensemble, inputs.context.store
        if ensemble.scatter is None:
            return Outcome(state, replace(ensemble, scatter=scatter.guess_scatter(inputs)))
        runs = select_training_runs(inputs, state)
        if runs.space.is_searchable and len(runs.rows) < self.config.min_run_count + 2 * runs.space.size:
            points = runs.space.normal.sample(self.target.member_count, inputs.context.generator)
            return Outcome(state, ensemble, Request("emulation", runs.space.to_members(points)))
        state, posterior = train_emulators(inputs, state, runs, inputs.likelihood)
        if estimate_drift(self.config.error, posterior.model)[0] > self.config.error.stale_score:
            state = _reset_state(state, store.reused)
            return Outcome(state, ensemble.clear_error(), evaluations=store.drop_reused())
        state, estimate, needs_refit = scatter.estimate_scatter(inputs, state, posterior.model)
        if needs_refit:
            return Outcome(state, replace(ensemble, scatter=estimate))
        outcome = self._propose_draws(inputs, state, posterior)
        if isinstance(outcome.next, Status):
            return outcome  # final draws keep the scatter that they were made with
        return replace(outcome, ensemble=replace(outcome.ensemble, scatter=estimate))

    def _propose_draws(self, inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior) -> EmulationOutcome:
        """Explore the emulated posterior, apply the stopping rule, and request draws from it if that is not met."""
        ensemble, space, runs = inputs.ensemble, posterior.space, posterior.model.runs
        if state.exploration.tempers_poor_fit and ensemble.beta < 1 and stopping.is_stalled(inputs, state):
            # No better fit has been found, so the poor one is accepted.
            state = state.replace_exploration(tempers_poor_fit=False)
            state = state.replace_validation(results=state.validation.results[-1:])
        exploration = explore_posterior(inputs, state, posterior, state.exploration.tempers_poor_fit)
        if exploration is None:
            ensemble = replace(ensemble, members=self.target.prior_members, unknowns=None, outputs=None, beta=0.0)
            return _report_failure(replace(state, status=EmulationStatus.FAILED_EMPTY), ensemble)

        is_repeating = stopping.is_repeating(inputs, state, runs)
        state = stopping.assess_exploration(inputs, state, posterior, exploration)
        points = exploration.particles.points
        particles = space.sample_members(points, inputs.context.generator)
        state = state.replace_exploration(particles=particles, unknowns=space.get_unknowns(points))
        if not state.has_failed:
            is_stalled = not state.has_passed and (is_repeating or stopping.is_stalled(inputs, state))
            state = estimate_error(inputs, state, posterior, particles, exploration.beta, is_stalled)
            if is_stalled:
                status = stopping.classify_stall(inputs, state, runs, exploration.beta, is_repeating)
                state = replace(state, status=status)
        if runs.scatter is not None:
            state = scatter.assess_shape(inputs, state, posterior.model, particles)
            if state.scatter.is_detected and not state.scatter.is_gaussian and self.config.can_learn_density:
                return _report_stochastic(ensemble)

        revised_info = {"kind": "emulation", "beta": exploration.beta}
        if state.has_failed:
            # An emulator smooths a jump into a spurious narrow peak, and sweeps widen members far more slowly than
            # they contract them. In many dimensions, where an exploration has no proposals, both are slow.
            if exploration.beta == 1 and exploration.proposals:
                points = torch.cat([points[: len(exploration.tempered_points)], exploration.tempered_points])
            ensemble = resample_members(ensemble, space, points, exploration.beta, inputs.context.generator)
            return replace(_report_failure(state, ensemble), revised_info=revised_info)
        state, ensemble = build_draws(inputs, state, posterior, exploration)
        if state.has_ended or inputs.is_budget_exhausted:
            ensemble = self.add_forecasts(ensemble, inputs.context, state.validation.rows)
        if state.has_ended:
            return Outcome(state, ensemble, Status.FINISHED, revised_info=revised_info)
        state, request = _design_round(inputs, state, posterior, exploration)
        return Outcome(state, ensemble, request, revised_info=revised_info)


def reopen_state(state: EmulationState) -> EmulationState:
    """The state from which the phase decides again, for a resumed run with another `draw_count` or `tolerance`."""
    # The distant runs of the search came after the pass, and are no outliers that need a round to repeat them.
    state = state.replace_validation(is_outlier_repeated=state.validation.is_outlier_repeated or state.has_passed)
    return replace(state, status=EmulationStatus.TRAINING).replace_exploration(training_run_count=0)


def _design_round(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, exploration: Exploration
) -> tuple[EmulationState, Request]:
    model, images = posterior.model, None
    if model.runs.scatter is not None:
        state, images = scatter.select_images(inputs, state, posterior, exploration)
    rows = acquisition.select_repeats(inputs, state.validation, model)
    points, design = acquisition.design_round(inputs, posterior, exploration, rows, images)
    is_outlier_repeated = state.validation.is_outlier_repeated or bool(len(model.held_out.outlier))
    state = state.replace_validation(design=design, is_outlier_repeated=is_outlier_repeated)
    return state, Request("emulation", torch.cat([points, model.runs.store.points[rows]]), rows)


def _apply_revision(state: EmulationState, ensemble: Ensemble, revision: Revision) -> EmulationOutcome:
    """Request runs in the missing modes. The emulator then explores from there too, and must pass again."""
    particles = state.exploration.particles
    if revision.seeds is not None and particles is not None:
        particles = torch.cat([revision.seeds, particles[len(revision.seeds) :]])
    state = (
        replace(state, status=EmulationStatus.TRAINING, error=None)
        .replace_exploration(particles=particles, log_likelihoods=None, training_run_count=0)
        .replace_validation(results=(), has_plateau_edge=revision.has_plateau_edge)
        .replace_sampling(log_evidence=None)
    )
    if revision.points is None:
        return Outcome(state, replace(ensemble, revision=None))
    return Outcome(state, ensemble, Request("search", revision.points))


def _reset_state(state: EmulationState, discarded_count: int) -> EmulationState:
    """`state` without its validations and fits, which no longer hold."""
    return EmulationState(
        discarded_count=discarded_count,
        exploration=ExplorationState(particles=state.exploration.particles, unknowns=state.exploration.unknowns),
        scatter=ScatterState(is_detected=state.scatter.is_detected),
    )


def _report_stochastic(ensemble: Ensemble) -> EmulationOutcome:
    return Outcome(None, replace(ensemble, scatter=None, draws=None), Status.STOCHASTIC)


def _report_failure(state: EmulationState, ensemble: Ensemble) -> EmulationOutcome:
    """`ensemble` is at the inverse temperature up to which the emulator held."""
    state = state.replace_exploration(particles=None, unknowns=None, log_likelihoods=None)
    ensemble = replace(ensemble, scatter=None, draws=None, is_final=ensemble.beta == 1)
    return Outcome(replace(state, warm_starts={}, error=None), ensemble, Status.FAILED)
