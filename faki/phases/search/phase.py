"""Validation shows only that the samples are right where they are, so true runs then look elsewhere.

The start points are runs from the prior, images of the samples' mode, and the far side of a plateau. Descents on the
true model follow those that do not lead back to a known mode, best first, for as long as they find competing modes.
If the samples lack a mode that matters, the phase that made them runs again, and then so does the search.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from faki.emulators.inputs import InputSpace
from faki.emulators.store import Store
from faki.phases.protocol import Context, Outcome, Request, Status
from faki.phases.search import descents, start_points
from faki.phases.search.config import SearchConfig
from faki.phases.search.posterior import TruePosterior
from faki.phases.search.state import Descent, Mode, SearchState, StartPoint
from faki.sampling.resampling import resample_systematically
from faki.state.batch import Batch, select_observed
from faki.state.ensemble import Ensemble, Revision
from faki.state.history import has_nonlinear_step
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class SearchPhase:
    target: Target
    config: SearchConfig
    warm_members: tuple[Tensor, ...] = ()  # the ensembles at earlier temperatures

    def init_state(self, previous: SearchState | None, ensemble: Ensemble, context: Context) -> SearchState | None:
        return previous or (SearchState() if self._is_applicable(ensemble, context) else None)

    def propose_points(self, state: SearchState, ensemble: Ensemble, context: Context) -> Outcome[SearchState]:
        """Run the pending start points, or else take a step of each descent, or else conclude."""
        if state.has_ended or not self._is_applicable(ensemble, context):
            return Outcome(state, ensemble, Status.FINISHED)
        posterior = TruePosterior.build(self.target, self.config, ensemble, context)
        if not state.sampled_modes:
            modes, outliers = posterior.fit_sampled_modes()
            # An emulator's draws have mixed, but a few members of sweeps may only just have found the main mode.
            first_descents = () if self.config.is_emulated else tuple(Descent(start, start.point) for start in outliers)
            modes, needs_jacobian = (modes, False) if posterior.space.is_searchable else (modes[:1], True)
            state = replace(state, sampled_modes=modes, descents=first_descents, needs_jacobian=needs_jacobian)
            state = start_points.add_images(state, posterior, list(modes))
            if not state.revision_count:
                state = start_points.add_warm_starts(state, posterior, self.warm_members)
                state = start_points.add_first_starts(state, posterior, self.target.prior_members, context.evaluations)
        if state.needs_jacobian:  # in many dimensions, no samples are near enough to each other for a regression
            point = state.sampled_modes[0].point
            stencil = descents.propose_points(posterior, Descent(StartPoint(point), point), state.modes)
            return Outcome(state, ensemble, Request("search", posterior.space.from_inputs(stencil)))
        if not (state.pending_starts or state.descents or state.revision_count):
            state = start_points.add_probes(state, posterior, context.generator)
        if not state.pending_starts:
            state = self._start_descents(state, posterior, context.evaluation_count)
        points = [start.point[None] for start in state.pending_starts[: self.target.member_count]]
        points = points or [descents.propose_points(posterior, descent, state.modes) for descent in state.descents]
        if not points:
            return self._finish_search(state, ensemble, posterior, context)
        return Outcome(state, ensemble, Request("search", posterior.space.from_inputs(torch.cat(points))))

    def update_state(
        self, state: SearchState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[SearchState]:
        posterior = TruePosterior.build(self.target, self.config, ensemble, context)
        points = posterior.space.standardise(batch.points)
        outputs = select_observed(batch.outputs, ensemble.observed).clone()
        outputs[list(batch.failed)] = math.nan
        if state.needs_jacobian:
            # The best sample is far below the peak, and its mode stands for all of the samples.
            mode, labels = descents.linearise_mode(posterior, points, outputs), posterior.draws.modes
            gain = float(posterior.compute_newton_steps(mode.jacobian, points[:1], outputs[:1])[1])
            gain -= 0.0 if labels is None else math.log((labels == 0).double().mean())
            state = replace(state, sampled_modes=(replace(mode, log_mass=mode.log_mass + gain),), needs_jacobian=False)
        elif state.pending_starts:
            starts, pending_starts = state.pending_starts[: len(points)], state.pending_starts[len(points) :]
            state = start_points.detect_edge(replace(state, pending_starts=pending_starts), posterior, points, outputs)
            state = start_points.add_candidates(state, posterior, starts, outputs)
            state = start_points.add_chord_steps(state, posterior, starts, outputs)
        else:
            active, state = state.descents, replace(state, descents=())
            counts = [descents.count_points(self.config.descent, descent) for descent in active]
            for descent, *runs in zip(active, points.split(counts), outputs.split(counts), strict=True):
                result = descents.advance_descent(posterior, descent, state.sampled_modes[0], *runs)
                state = self._record_step(state, posterior, descent, result)
        return Outcome(state, ensemble, info=context.describe_auxiliary_round("search"))

    def _is_applicable(self, ensemble: Ensemble, context: Context) -> bool:
        """With many parameters, it needs sweeps after nonlinear steps, and a Jacobian that fits in a round."""
        if not (self.config.is_requested and ensemble.is_final) or ensemble.draws is None or ensemble.scatter:
            return False
        target = self.target
        space = InputSpace.build(target.coordinates, target.prior_members, target.likelihood.sampled_count, None)
        is_affordable = not self.config.is_emulated and target.member_count > space.size
        return space.is_searchable or (is_affordable and has_nonlinear_step(context.history))

    def _start_descents(self, state: SearchState, posterior: TruePosterior, evaluation_count: int) -> SearchState:
        """A suspect fit calls for more descents, and so does each competitor. An image that fits always gets one."""
        config, mode, runs_per_step = self.config, state.sampled_modes[0], 1 + posterior.space.size
        min_count = config.min_descents_if_suspect if posterior.is_fit_suspect(mode) else config.min_descents
        affordable_count = int(config.budget_fraction * evaluation_count / (config.typical_step_count * runs_per_step))
        allowed_cost = max(min_count, affordable_count) + config.descents_per_competitor * state.competitor_count
        threshold = posterior.compute_peak_density(mode) - config.competitor_margin
        starts = state.candidate_starts
        image_count = sum(start.log_density > threshold and start.symmetry is not None for start in starts)
        count = min(
            max(math.ceil(allowed_cost - state.descent_cost), image_count),
            math.ceil(config.max_descents - state.descent_cost),
            max(1, self.target.member_count // runs_per_step) - len(state.descents),
        )
        added = tuple(map(Descent, starts[: max(0, count)]))
        cost = state.descent_cost + len(added)
        return replace(state, candidate_starts=starts[len(added) :], descents=state.descents + added, descent_cost=cost)

    def _record_step(
        self, state: SearchState, posterior: TruePosterior, descent: Descent, result: Descent | Mode | None
    ) -> SearchState:
        best = result.best if isinstance(result, Descent) else result
        if best is not None and any(posterior.is_same_basin(mode, best) for mode in state.modes):
            return state
        if best is not None and not (posterior.space.is_searchable or posterior.is_beyond_samples(best.point[None])):
            return state
        if isinstance(result, Descent):
            return replace(state, descents=(*state.descents, result))
        if best is None:
            cost = self.config.dismissed_cost * posterior.space.is_searchable  # negligible beside a large Jacobian
            return replace(state, descent_cost=state.descent_cost - 1 + cost)
        if not self._is_missing(best, state, posterior):
            return state
        # Where the best fit is poor, a worse mode may still lie on the way to a better one.
        state = replace(state, other_modes=(*state.other_modes, best))
        heaviest = max(state.modes, key=lambda mode: mode.log_mass)
        threshold = heaviest.log_mass - self.config.competitor_margin - posterior.compute_excess_chi_square(heaviest)
        if best.log_mass < threshold:
            return state
        competitors = [state.modes[0], *(mode for mode in state.modes[1:] if mode.log_mass >= threshold)]
        state = replace(state, competitor_count=state.competitor_count + 1)
        return start_points.add_images(state, posterior, competitors, descent.start.symmetry)

    def _is_missing(self, mode: Mode, state: SearchState, posterior: TruePosterior) -> bool:
        """Whether `mode` has no sample, or few although it outweighs the sampled modes."""
        if not posterior.space.is_searchable:  # a few members cannot leave a mode until a revision tells sweeps of it
            return not (state.revision_count and posterior.is_among_samples(mode.point[None]))
        fraction = posterior.compute_sampled_fraction(mode)
        is_dominant = mode.log_mass > max(each.log_mass for each in state.sampled_modes) + self.config.dominance_margin
        return not fraction or (fraction < self.config.undersampled_fraction and is_dominant)

    def _finish_search(
        self, state: SearchState, ensemble: Ensemble, posterior: TruePosterior, context: Context
    ) -> Outcome[SearchState]:
        config, sampled = self.config, state.sampled_modes
        missing = [mode for mode in state.other_modes if self._is_missing(mode, state, posterior)]
        masses = posterior.data.new_tensor([mode.log_mass for mode in (*missing, *sampled)]).softmax(0)[: len(missing)]
        missing = [mode for mode, mass in zip(missing, masses.tolist(), strict=True) if mass > config.negligible_mass]
        cost = min(state.descent_cost, config.descents_per_competitor * state.competitor_count)
        is_truncated = bool(state.candidate_starts) and cost >= config.max_descents
        if not posterior.space.is_searchable:  # few descents are affordable, and two new modes suggest further ones
            is_truncated = bool(state.candidate_starts) or (state.revision_count > 0 and state.competitor_count > 1)
        state = replace(state, missing_mass=float(masses.sum()), is_truncated=is_truncated)
        if config.is_emulated and len(sampled) > 1 and not state.revision_count:
            missing += find_undersampled_modes(posterior, sampled, context.store)
        # An emulator that was trained on little but a plateau does not know where it ends.
        has_new_edge = config.is_emulated and not state.is_edge_reported and start_points.has_edge(state, posterior)
        if not (missing or has_new_edge) or state.revision_count == config.max_revisions:
            # The error of the draws does not account for missing modes.
            ensemble = ensemble.clear_error() if state.missing_mass > config.max_missing_mass else ensemble
            return Outcome(replace(state, has_ended=True), ensemble, Status.FINISHED)
        has_edge = state.is_edge_reported or has_new_edge
        if config.is_emulated:
            ensemble = request_revision(ensemble, posterior, missing, has_edge, context.generator)
        else:
            ensemble = move_members(ensemble, posterior, missing, sampled, context.generator)
        state = replace(state, sampled_modes=(), revision_count=state.revision_count + 1, is_edge_reported=has_edge)
        return Outcome(state, ensemble, Status.MODES_MISSING)


def find_undersampled_modes(posterior: TruePosterior, modes: tuple[Mode, ...], store: Store) -> list[Mode]:
    """Those with fewer than twice the runs that a Jacobian takes. An emulator can pass without a run in them."""
    points, min_count = posterior.space.standardise(store.points), 2 * (1 + posterior.space.size)
    return [mode for mode in modes if posterior.is_inside(mode, points).sum() < min_count]


def request_revision(
    ensemble: Ensemble, posterior: TruePosterior, modes: list[Mode], has_plateau_edge: bool, generator: torch.Generator
) -> Ensemble:
    """For an emulator: points to run in each of `modes`, and seeds for its next exploration."""
    points, seeds, particles = None, None, posterior.draws.particles
    if modes:
        count = max(2 * posterior.space.size + 4, len(ensemble.members) // (1 + len(modes)))
        points = posterior.sample_modes(modes, count, generator)
    if modes and particles is not None:
        count = int(posterior.config.seed_fraction * len(particles)) // len(modes)
        seeds = posterior.sample_modes(modes, count, generator)
    return replace(ensemble.clear_error(), revision=Revision(points, seeds, has_plateau_edge))


def move_members(
    ensemble: Ensemble,
    posterior: TruePosterior,
    modes: list[Mode],
    sampled_modes: tuple[Mode, ...],
    generator: torch.Generator,
) -> Ensemble:
    """For sweeps: the members, divided among the modes by their approximate masses, which sweeps then correct."""
    members = ensemble.members.clone()
    log_masses = members.new_tensor([mode.log_mass for mode in (*modes, *sampled_modes)])
    labels = resample_systematically(log_masses, len(members), generator)
    for label, mode in enumerate(modes):
        members[labels == label] = posterior.sample_modes([mode], int((labels == label).sum()), generator)
    earlier = 0 if posterior.draws.modes is None else posterior.draws.modes[-len(members) :]
    labels = labels.where(labels < len(modes), len(modes) + earlier).unique(return_inverse=True)[1]
    draws = (
        replace(posterior.draws, modes=labels) if posterior.draws.members is None and labels.any() else posterior.draws
    )
    return replace(ensemble, members=members, outputs=None, draws=draws)
