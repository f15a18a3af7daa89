"""Sequential neural likelihood: rounds that learn the density of a random model's data.

Each round runs the model at draws from the learnt posterior at β = 1/2, which covers the tails too. The density of
data given parameters does not depend on where the runs were made, so all of them count and none needs a weight.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from faki.emulators.failure_region import FailureRegion, fit_failure_region
from faki.emulators.inputs import InputSpace
from faki.emulators.store import Store
from faki.errors import ModelError
from faki.neural_likelihood.audit import Audit, Outcomes, audit, find_nearest, has_model_changed
from faki.neural_likelihood.density import ConditionalDensity, DensityConfig, Simulations, fit_density, try_summaries
from faki.neural_likelihood.standardisation import find_uniform_columns, find_unreachable_outputs, resolve_ties
from faki.numerics.regression import fit_least_squares
from faki.phases.protocol import Context, Outcome, Request, Status
from faki.sampling.convergence import run_until_mixed
from faki.sampling.distributions import Stratified
from faki.sampling.metropolis import Particles
from faki.sampling.modes import find_modes
from faki.sampling.resampling import draw_rows
from faki.sampling.smc import anneal, move_particles, sample_importance
from faki.sampling.transport import fit_proposal
from faki.state.batch import Batch
from faki.state.ensemble import Draws, Ensemble, Outputs
from faki.state.target import Target


@dataclass(frozen=True, kw_only=True)
class SimulationConfig:
    draw_count: int | None = None

    default_draw_count: int = 4000
    audit_draw_count: int = 2000  # at least, however few are requested
    min_run_count: int = 100  # from which a density is learnt
    min_usable_count: int = 20  # of runs that succeeded and lie within the prior
    audit_rounds: tuple[int, ...] = (10, 20, 40)  # without a budget, the run ends at the first that passes, or the last
    pilot_fraction: float = 0.2  # of the budget, or of the rounds before the first audit, for Kalman steps
    refit_growth: float = 1.3  # of the number of runs between two trainings
    proposal_beta: float = 0.5  # the inverse temperature of the points that are run
    proposal_count: int = 1000  # of the points from which rounds are drawn, at least
    particle_count: int = 1000  # for annealing
    density: DensityConfig = field(default_factory=DensityConfig)


@dataclass(frozen=True)
class DensityInfo:
    """What the checks need of the last density. The flows are not kept, since each training starts afresh."""

    summarised: bool


@dataclass(frozen=True, eq=False)
class SimulationState:
    proposal_points: Tensor  # from which the next rounds are drawn
    density: DensityInfo | None = None
    training_run_count: int = 0
    audit: Audit | None = None  # of the draws, once there are any
    unreachable_columns: tuple[int, ...] = ()  # observations whose value no simulation could give
    has_mixed: bool = False  # whether the sampler decorrelated the draws
    has_ended: bool = False  # under the settings of the time
    discarded_count: int = 0  # of reused runs that the new ones differed from


@dataclass(frozen=True, eq=False)
class TrainingData:
    runs: Simulations  # those that succeeded, with any Gamma's noise added
    outputs: Tensor  # of those runs, as the model gave them, forecasts included
    added_std: Tensor  # (m,) the sd of Gamma's noise; zero without one, and NaN for an observation that is left out
    region: FailureRegion | None  # where the failed runs lie
    outcomes: Outcomes

    @classmethod
    def build(
        cls,
        target: Target,
        config: SimulationConfig,
        store: Store,
        observed: Tensor,
        proposal_points: Tensor,
        generator: torch.Generator,
    ) -> Self:
        likelihood, coordinates = target.select_likelihood(observed), target.coordinates
        outputs, y = store.gather_outputs(columns=observed.nonzero()[:, 0]), likelihood.y
        added_std = torch.full_like(target.data.y, torch.nan).masked_fill(observed, 0.0)
        if likelihood.is_gaussian:
            added_std[observed] = likelihood.measure_fit(outputs[:1], None)[1]
            outputs, y = (
                likelihood.compute_residuals(outputs) + torch.empty_like(outputs).normal_(generator=generator),
                0 * y,
            )
        is_in_prior, succeeded = store.points.isfinite().all(1), outputs.isfinite().all(1)
        rows = (is_in_prior & succeeded).nonzero()[:, 0]
        if len(rows) < config.min_usable_count or (outputs[rows] == outputs[rows[0]]).all():
            raise ModelError(
                f"Of {len(store)} simulations, {len(rows)} succeeded and lie within the prior. Learning their density "
                f"takes at least {config.min_usable_count}, and they must differ. Fix the simulator, or run more."
            )
        runs = Simulations(
            coordinates.snap_discrete(store.points[rows]),
            *resolve_ties(outputs[rows], y),
            coordinates.snap_discrete(proposal_points),
            find_uniform_columns(target.prior_members, coordinates.to_parameters(target.prior_members)),
            int((rows < store.reused).sum()),
        )
        points, succeeded = store.points[is_in_prior], succeeded[is_in_prior]
        region = fit_failure_region(points, ~succeeded)
        success_rates = torch.ones_like(points[:, 0]) if region is None else region.compute_log_odds(points).sigmoid()
        outcomes = Outcomes(coordinates.snap_discrete(points), succeeded, success_rates, store.rounds[is_in_prior])
        return cls(runs, store.gather_outputs(rows), added_std, region, outcomes)


@dataclass(frozen=True, eq=False)
class LearntPosterior:
    space: InputSpace
    density: ConditionalDensity
    training: TrainingData
    particle_count: int  # for annealing

    def sample_tempered(self, beta: float, seeds: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Approximate draws at the inverse temperature `beta`. `seeds` are members near the posterior."""
        return self.space.to_members(self._sample_particles(beta, seeds, count, generator).points)

    def sample_draws(self, seeds: Tensor, count: int, generator: torch.Generator) -> tuple[Draws, bool]:
        """Draws, with outputs from the nearest runs; and whether their moves mixed."""

        def move_populations(populations: list[Particles]) -> list[Particles]:
            return [
                move_particles(partial(self._compute_log_density, 1.0), each, fit_proposal(each.points), generator)[0]
                for each in populations
            ]

        (particles,), mixing = run_until_mixed(
            [self._sample_particles(1.0, seeds, count, generator)], move_populations, 1
        )
        draws = draw_rows(particles.points, count, generator)
        members = self.space.to_members(draws)
        inputs = self.density.inputs(self.space.coordinates.snap_discrete(members))
        first, second = _interpolate_outputs(
            inputs, self.density.inputs(self.training.runs.points), self.training.outputs
        )
        added_std = self.training.added_std
        noise_std = ((first - second)[:, : len(added_std)].square().mean(0) / 2 + added_std.square()).sqrt()
        return Draws(members, Outputs("emulator", first), noise_std, modes=find_modes(draws)), mixing.decorrelated

    def _compute_log_density(self, beta: float, points: Tensor) -> Tensor:
        members = self.space.to_members(points)
        density = self.space.log_prior(points) + beta * self.density.compute_log_likelihood(
            self.space.coordinates.snap_discrete(members)
        )
        if self.training.region is None:
            return density
        # The density is that of the runs that succeeded, as the one behind the data did.
        return density + torch.nn.functional.logsigmoid(self.training.region.compute_log_odds(members))

    def _sample_particles(self, beta: float, seeds: Tensor, count: int, generator: torch.Generator) -> Particles:
        """Annealed from `seeds`, and from the prior so that a mode which they have lost can return."""
        target = partial(self._compute_log_density, beta)
        start = Stratified([self.space.normal, fit_proposal(self.space.to_points(seeds, None))])
        particles = anneal(target, start, self.particle_count, generator)
        if particles is None:
            raise ModelError("The prior's density is zero at every point that was tried. Check its log_density.")
        if count <= self.particle_count and beta < 1:
            return particles
        proposal = fit_proposal(particles.points)
        weighted = sample_importance(target, Stratified([proposal, proposal.widen(1.2)]), 2 * count, generator)
        if weighted.effective_size > count / 20:
            return weighted.resample(count, generator)
        return particles[torch.arange(count, device=seeds.device) * len(particles) // count]


def _interpolate_outputs(inputs: Tensor, runs: Tensor, outputs: Tensor) -> list[Tensor]:
    """For each draw the two nearest simulations, moved to it along a linear trend."""
    pairs = find_nearest(inputs, runs, 2)[1]
    near = pairs.unique()
    design = torch.nn.functional.pad(runs[near], (0, 1), value=1.0)
    slopes = fit_least_squares(design, outputs[near]).coefficients[:-1].nan_to_num(0.0, 0.0, 0.0)
    return [outputs[rows] + (inputs - runs[rows]) @ slopes for rows in pairs.T]


@dataclass(frozen=True, eq=False)
class SimulationPhase:
    target: Target
    config: SimulationConfig

    def count_pilot_runs(self, max_evaluations: int | None) -> int:
        """The number of stored runs, reused ones included, from which no further Kalman step is taken."""
        budget = max_evaluations or self.config.audit_rounds[0] * self.target.member_count
        return max(math.ceil(self.config.pilot_fraction * budget), self.config.min_run_count)

    def is_complete(self, state: SimulationState, ensemble: Ensemble, context: Context) -> bool:
        """False for an ended run that is resumed with a larger budget or another `draw_count`."""
        has_passed = context.max_evaluations is None and state.audit is not None and state.audit.passed
        has_draws = state.has_ended and len(ensemble.samples) == self._draw_count
        return has_draws and (has_passed or self._is_last_round(context))

    def init_state(self, previous: SimulationState | None, ensemble: Ensemble, context: Context) -> SimulationState:
        """A likelihood with a density gets here without pilot steps, when its model turns out to be random."""
        has_pilot = not self.target.likelihood.has_density
        return previous or SimulationState(ensemble.members if has_pilot else self.target.prior_members)

    def propose_points(self, state: SimulationState, ensemble: Ensemble, context: Context) -> Outcome[SimulationState]:
        if self.is_complete(state, ensemble, context):
            return Outcome(state, ensemble, Status.FINISHED)
        config, store, member_count = self.config, context.evaluations, self.target.member_count
        run_count, reused_count = (0, 0) if store is None else (len(store), store.reused)
        has_runs = run_count >= config.min_run_count
        is_scheduled = (
            context.max_evaluations is None and context.evaluation_count // member_count in config.audit_rounds
        )
        needs_audit = (has_runs and is_scheduled) or self._is_last_round(context)
        has_grown = run_count - reused_count >= config.refit_growth * (state.training_run_count - reused_count)
        outcome = Outcome(replace(state, has_ended=False), replace(ensemble, is_final=True))
        if needs_audit or (has_runs and has_grown):
            outcome = self._train_density(outcome.state, outcome.ensemble, context.store, context, needs_audit)
        if outcome.state.has_ended:
            return replace(outcome, next=Status.FINISHED)
        members = draw_rows(outcome.state.proposal_points, member_count, context.generator)
        ensemble = replace(outcome.ensemble, members=members, outputs=None)
        return replace(outcome, ensemble=ensemble, next=Request("simulation"))

    def update_state(
        self, state: SimulationState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[SimulationState]:
        """Training waits for `propose_points`, which knows whether this round was the last."""
        residuals = batch.residuals
        variances = (residuals.diff(dim=0).square() / 2).mean(0)  # over all the members, so with their spread
        misfit = float((residuals.square() / variances).nanmean(1).median()) if len(residuals) > 1 else math.nan
        return Outcome(state, replace(ensemble, observed=batch.observed), info={"kind": "simulation", "misfit": misfit})

    @property
    def _draw_count(self) -> int:
        return self.config.draw_count or self.config.default_draw_count

    def _is_last_round(self, context: Context) -> bool:
        if context.max_evaluations is None:
            return context.evaluation_count // self.target.member_count >= self.config.audit_rounds[-1]
        return context.exceeds_budget(self.target.member_count)

    def _train_density(
        self, state: SimulationState, ensemble: Ensemble, store: Store, context: Context, needs_audit: bool
    ) -> Outcome[SimulationState]:
        """Train, and then either sample the posterior and end, or choose the points for the next rounds."""
        target, config, generator, points = self.target, self.config, context.generator, state.proposal_points
        training = TrainingData.build(target, config, store, ensemble.observed, points, generator)
        runs = training.runs
        fit = fit_density(runs, generator, config.density, thorough=needs_audit)
        if has_model_changed(fit, generator):
            state = SimulationState(target.prior_members, discarded_count=store.reused)
            return self._train_density(state, replace(ensemble, draws=None), store.drop_reused(), context, needs_audit)
        if needs_audit:
            fit = try_summaries(fit, runs, generator, config.density)
        columns = ensemble.observed.nonzero()[:, 0][
            find_unreachable_outputs(runs.outputs, runs.y, relations=not runs.has_many_outputs)
        ]
        state = replace(
            state,
            density=DensityInfo(fit.density.summarised),
            training_run_count=len(store),
            unreachable_columns=tuple(columns.tolist()),
        )
        space = InputSpace.build(target.coordinates, target.prior_members, 0, points)
        posterior = LearntPosterior(space, fit.density, training, config.particle_count)
        if needs_audit:
            count = max(self._draw_count, config.audit_draw_count)
            draws, has_mixed = posterior.sample_draws(points, count, generator)
            samples = target.coordinates.snap_discrete(replace(ensemble, draws=draws).samples)
            result = audit(fit, samples, training.outcomes, generator)
            has_ended = result.passed or self._is_last_round(context)
            state = replace(state, audit=result, has_mixed=has_mixed, has_ended=has_ended)
            ensemble = replace(ensemble, draws=_truncate_draws(draws, self._draw_count))
        if not state.has_ended:
            count = max(config.proposal_count, target.member_count)
            points = posterior.sample_tempered(config.proposal_beta, points, count, generator)
        return Outcome(
            replace(state, proposal_points=points),
            replace(ensemble, beta=1.0 if state.audit else config.proposal_beta),
            revised_info={"kind": "simulation", "beta": 1.0} if needs_audit else {},
            evaluations=store,
        )


def _truncate_draws(draws: Draws, count: int) -> Draws:
    members, modes = (None if rows is None else rows[:count] for rows in (draws.members, draws.modes))
    return replace(draws, members=members, modes=modes, outputs=Outputs("emulator", draws.outputs.values(slice(count))))
