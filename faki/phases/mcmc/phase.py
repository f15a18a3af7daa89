"""Metropolis sweeps on the true model: a proposal for every member, and then its acceptance or rejection.

A sweep reads from the device once. A proposal whose run fails is rejected by a mask, so no shape depends on the data.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from faki.numerics.replicates import estimate_replicate_scatter
from faki.phases.mcmc import thinning
from faki.phases.mcmc.adaptation import Adapter, get_outputs
from faki.phases.mcmc.burn_in import BurnIn
from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.proposals import assign_kinds
from faki.phases.mcmc.state import Adaptation, LogDensities, MCMCState, PendingSweep
from faki.phases.protocol import Context, Info, Outcome, Request, Status
from faki.priors.quantiles import update_hyperparameters
from faki.sampling.metropolis import accept, replace_impossible
from faki.sampling.modes import ModePartition
from faki.sampling.resampling import choose_replacements
from faki.state.batch import Batch
from faki.state.ensemble import Draws, Ensemble, Outputs
from faki.state.target import Target


@dataclass(frozen=True)
class MCMCPhase:
    """The sweeps at one temperature, up to the end of their burn-in."""

    target: Target
    config: MCMCConfig

    def init_state(self, previous: MCMCState | None, ensemble: Ensemble, context: Context) -> MCMCState | None:
        if previous is not None and ensemble.outputs is not None and not ensemble.is_resampled:
            return previous  # the members have not moved since its last sweep
        config = self.config
        follows_step = ensemble.is_resampled or (config.moves and ensemble.beta > 0)
        if not (follows_step or (ensemble.is_final and (config.refine or config.needs_final_outputs))):
            return None
        adaptation = Adaptation() if previous is None else previous.adaptation
        if previous is not None and previous.is_resampled and not previous.is_settled:
            min_fraction = min(adaptation.min_moved_fraction, previous.moved_fraction)
            adaptation = replace(adaptation, min_moved_fraction=min_fraction)
        if config.refine == "auto" and len(ensemble.members) > ensemble.members.shape[1]:
            rows = ensemble.members[:: -(-len(ensemble.members) // config.warm_member_count) | 1].clone()
            adaptation = replace(adaptation, warm_members=(*adaptation.warm_members, rows))
        labels = ensemble.draws.modes if previous and ensemble.draws else None  # of the members that a search moved
        if labels is not None and len(labels) == len(ensemble.members) and not self._adapter.draws_independently:
            adaptation = replace(adaptation, partition=ModePartition.fit(ensemble.members, labels))
        if ensemble.is_final or not ensemble.is_resampled:  # a shift has just searched for the flow's structure
            interval = config.proposals.first_search_interval
            is_fresh = not ensemble.is_resampled and ensemble.flow_warm_start is not None
            adaptation = replace(adaptation, sweeps_until_search=interval * is_fresh, search_interval=interval)
        return MCMCState(start=ensemble.members, is_resampled=ensemble.is_resampled, adaptation=adaptation)

    def propose_points(self, state: MCMCState, ensemble: Ensemble, context: Context) -> Outcome[MCMCState]:
        if ensemble.outputs is None:
            return Outcome(state, ensemble, Request("evaluation"))
        if self._is_burnt_in(state, ensemble):
            return Outcome(state, ensemble, Status.FINISHED if ensemble.is_final else Status.TEMPERING)
        return self._propose_sweep(state, ensemble, context)

    def update_state(self, state: MCMCState, ensemble: Ensemble, batch: Batch, context: Context) -> Outcome[MCMCState]:
        recent = self._adapter.add_recent_runs(state.adaptation.recent, batch)
        state = replace(state, adaptation=replace(state.adaptation, recent=recent))
        if state.pending is not None:
            return self._accept_proposals(state, state.pending, ensemble, batch, context)
        # The round ran the members themselves. An unusable one becomes a copy of another.
        ensemble = replace(ensemble, observed=batch.observed, outputs=batch.copied_outputs)
        if batch.failed or batch.absurd:
            ensemble = _copy_rows(ensemble, choose_replacements(~batch.usable, context.generator))
        state = replace(state, start=ensemble.members)
        return self._finish_round(state, ensemble, batch, context, {"kind": "evaluation"}, {})

    def find_limit(self, state: MCMCState, ensemble: Ensemble) -> str | None:
        """The limit that ends a burn-in which has no `max_evaluations`, if it has been reached."""
        is_burning_in = self.config.refine == "auto" and ensemble.is_final and not state.is_settled
        if is_burning_in and state.sweep_count >= self.config.max_sweeps + self.config.moves:
            return f"the limit of {self.config.max_sweeps} sweeps that holds without max_evaluations"
        return None

    @property
    def _adapter(self) -> Adapter:
        return Adapter(self.target, self.config)

    def _is_burnt_in(self, state: MCMCState, ensemble: Ensemble) -> bool:
        """Whether the members have had their sweeps at this temperature."""
        config = self.config
        extra_count = state.sweep_count - config.moves - state.is_resampled
        if extra_count < 0:
            return False
        if ensemble.is_final:
            return (state.is_settled or state.is_stalled) if config.refine == "auto" else extra_count >= config.refine
        has_mixed = state.moved_fraction >= config.min_moved_fractions[config.moves > 0]
        return not state.is_resampled or has_mixed or extra_count >= config.max_extra_sweeps

    def _propose_sweep(self, state: MCMCState, ensemble: Ensemble, context: Context) -> Outcome[MCMCState]:
        adapter, coordinates = self._adapter, self.target.coordinates
        members = update_hyperparameters(coordinates, ensemble.members, context.generator)
        if members is not ensemble.members:
            state, ensemble = replace(state, log_prior=None), replace(ensemble, members=members)
        state, ensemble = adapter.refresh_data(state, ensemble, context)
        if state.proposal_data is None:
            raise RuntimeError("The proposals have no data to be fitted to.")
        kernel, assignment = adapter.get_kernel(state.proposal_data, context), None
        if adapter.draws_independently:
            assignment = assign_kinds(members, state.adaptation.independent_fraction, context.generator)
        points, log_ratio, log_density = kernel.propose(members, state.adaptation.rho, assignment, context.generator)
        if state.sweep_count == 0:
            log_ratio[:: self.config.repeat_stride].fill_(-math.inf)  # the model then gets the member itself
        log_prior = coordinates.log_density(members) if state.log_prior is None else state.log_prior
        points, log_ratio, proposed_prior = replace_impossible(
            points, log_ratio - log_prior, members, coordinates.log_density
        )
        pending = PendingSweep(log_ratio, kernel.description, log_prior=proposed_prior)
        if assignment is not None and log_density is not None:
            rows = torch.cat(assignment.independent)
            pending = replace(pending, independent_rows=rows, log_density=log_density[rows])
        return Outcome(replace(state, pending=pending, log_prior=log_prior), ensemble, Request("sweep", points))

    def _accept_proposals(
        self, state: MCMCState, pending: PendingSweep, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[MCMCState]:
        members, outputs = ensemble.members, get_outputs(ensemble)
        if new_count := batch.outputs.shape[1] - outputs.shape[1]:  # forecasts that the members that stay will lack
            outputs = torch.nn.functional.pad(outputs, (0, new_count), value=math.nan)
        current = self._compute_densities(state, ensemble, batch)
        is_usable, observed = batch.misfits < math.inf, batch.select_observed(outputs)
        valid_outputs = torch.where(is_usable[:, None], batch.observed_outputs, observed)
        log_likelihood = batch.likelihood.log_prob(valid_outputs, ensemble.unknowns, ensemble.beta)
        log_likelihood = log_likelihood.masked_fill(~is_usable, -math.inf)
        log_prior = (
            self.target.coordinates.log_density(batch.points) if pending.log_prior is None else pending.log_prior
        )
        is_accepted = accept(pending.log_ratio + log_likelihood - current.likelihood, context.generator)
        moved = torch.where(is_accepted[:, None], batch.points, members)

        measures = {} if state.is_settled else self._adapter.measure_jumps(members, moved, pending.independent_rows)
        if state.sweep_count == 0 and ensemble.draws is not None:
            rows, likelihood = slice(0, None, self.config.repeat_stride), batch.likelihood
            scale = 1.0 if likelihood.is_gaussian else batch.select_observed(ensemble.draws.noise_std[None])
            first, second = (
                likelihood.compute_residuals(each[rows]) / scale for each in (observed, batch.observed_outputs)
            )
            measures["scatter"] = estimate_replicate_scatter(first, second)
        if pending.independent_rows is not None and not state.is_settled:
            has_moved = self._mark_moved_members(state, moved, pending.independent_rows, is_accepted)
            state, measures["moved_count"] = replace(state, has_moved=has_moved), has_moved.count_nonzero()
        if state.drift_test is not None and not state.is_settled and pending.log_density is not None:
            is_possible = pending.log_ratio > -math.inf
            log_weights = (log_prior + log_likelihood).where(is_possible, -math.inf)[pending.independent_rows]
            draws = torch.cat([batch.points[pending.independent_rows], (log_weights - pending.log_density)[:, None]], 1)
            draws = draws[:: 1 + len(draws) // self.config.burn_in.max_test_rows].contiguous()
            test = replace(state.drift_test, importance_draws=(*state.drift_test.importance_draws, draws))
            state = replace(state, drift_test=test)

        state = replace(
            state,
            pending=None,
            log_prior=torch.where(is_accepted, log_prior, current.prior),
            log_likelihood=torch.where(is_accepted, log_likelihood, current.likelihood),
        )
        outputs = torch.where(is_accepted[:, None], batch.outputs, outputs)
        ensemble = replace(ensemble, members=moved, outputs=outputs, is_resampled=False)
        acceptance = is_accepted.mean(dtype=members.dtype)
        info = {"kind": "sweep", "acceptance": acceptance, "rho": state.adaptation.rho, "flow": pending.description}
        return self._finish_round(state, ensemble, batch, context, info, measures)

    def _mark_moved_members(
        self, state: MCMCState, members: Tensor, independent_rows: Tensor, is_accepted: Tensor
    ) -> Tensor:
        displacements = (members - state.start).div_(members.std(0)).square_().nanmean(1)
        is_far = displacements > self.config.burn_in.min_squared_displacement
        has_moved = is_far.index_fill_(0, independent_rows, True) & is_accepted
        return has_moved if state.has_moved is None else has_moved | state.has_moved

    def _finish_round(
        self,
        state: MCMCState,
        ensemble: Ensemble,
        batch: Batch,
        context: Context,
        info: Info,
        measures: dict[str, Tensor],
    ) -> Outcome[MCMCState]:
        """Read the round's statistics back, adapt to them, replace outliers and test for drift."""
        densities, is_sweep = self._compute_densities(state, ensemble, batch), info["kind"] == "sweep"
        counted = replace(state, sweep_count=state.sweep_count + is_sweep)
        burn_in = BurnIn(self.config, counted, ensemble, densities, context)
        values, notes = batch.queue.read(measures | burn_in.collect_statistics()), {}
        if "moved_count" in values:
            counted = replace(counted, moved_fraction=values["moved_count"] / len(ensemble.members))
        if "scatter" in values:
            notes["scatter"] = float(values["scatter"])
        adaptation = state.adaptation
        if "jumps" in values:
            adaptation = self._adapter.adapt(state, values["jumps"], values.get("independent_rows"))
        adaptation = replace(adaptation, sweeps_until_search=adaptation.sweeps_until_search - is_sweep)
        state = counted
        if self.config.moves or self.config.refine:
            review = replace(burn_in, state=state).review_round(
                values, notes.get("scatter", 0.0) * math.sqrt(len(batch.likelihood.y))
            )
            state, info["replaced"] = review.state, review.replaced_count
            if review.source_rows is not None:
                ensemble = _copy_rows(ensemble, review.source_rows)
                densities = LogDensities(*(part[review.source_rows] for part in densities))
        if state.is_settled and not counted.is_settled:
            nonlinearity = self._adapter.measure_nonlinearity(state.proposal_data, ensemble, context)
            adaptation = replace(adaptation, nonlinearity=nonlinearity)
        state = replace(state, adaptation=adaptation)
        return self._update_draws(state, ensemble, densities, batch, context, info | {"notes": notes})

    def _update_draws(
        self, state: MCMCState, ensemble: Ensemble, densities: LogDensities, batch: Batch, context: Context, info: Any
    ) -> Outcome[MCMCState]:
        """Move the likelihood's unknowns, and let the members be the answer unless draws are being pooled."""
        likelihood, outputs = batch.likelihood, batch.select_observed(get_outputs(ensemble))
        unknowns = likelihood.sample_unknowns(outputs, ensemble.unknowns, ensemble.beta, context.generator)
        chi_squares, noise_std = likelihood.measure_fit(outputs, unknowns)
        info["misfit"] = chi_squares.median() / outputs.shape[1]
        if likelihood.is_gaussian:
            info["mean_log_likelihood"] = densities.likelihood.mean() / ensemble.beta
        log_likelihood = densities.likelihood if unknowns is None else None
        state = replace(state, log_prior=densities.prior, log_likelihood=log_likelihood)
        ensemble = replace(ensemble, unknowns=unknowns)
        if state.pooled is not None and state.sweep_count > self._count_fixed_sweeps(state):
            return Outcome(state, ensemble, info=info)
        needs_labels = ensemble.is_final and (self._is_burnt_in(state, ensemble) or state.adaptation.has_modes)
        modes = self.target.label_modes(ensemble.members) if needs_labels else None
        draws = Draws(None, Outputs("model", ensemble.outputs), batch.expand_observed(noise_std), unknowns, modes)
        return Outcome(replace(state, pooled=None), replace(ensemble, draws=draws), info=info)

    def _compute_densities(self, state: MCMCState, ensemble: Ensemble, batch: Batch) -> LogDensities:
        log_prior, log_likelihood = state.log_prior, state.log_likelihood
        if log_prior is None:  # a run that only evaluates its final members may have no prior density
            coordinates, members = self.target.coordinates, ensemble.members
            log_prior = coordinates.log_density(members) if coordinates.has_density else members.new_zeros(len(members))
        if log_likelihood is None:
            outputs = batch.select_observed(get_outputs(ensemble))
            log_likelihood = batch.likelihood.log_prob(outputs, ensemble.unknowns, ensemble.beta)
        return LogDensities(log_prior, log_likelihood)

    def _count_fixed_sweeps(self, state: MCMCState) -> int:
        """The sweeps that the settings fix. Draws from before a resumed run asked for more of them are dropped."""
        if self.config.refine == "auto":
            return 0 if state.is_settled else state.sweep_count
        return self.config.moves + state.is_resampled + self.config.refine


class CollectionPhase(MCMCPhase):
    """Further sweeps at the last temperature, until `draw_count` nearly independent draws are pooled."""

    def init_state(self, previous: MCMCState | None, ensemble: Ensemble, context: Context) -> MCMCState | None:
        return previous

    def propose_points(self, state: MCMCState, ensemble: Ensemble, context: Context) -> Outcome[MCMCState]:
        if self._is_burnt_in(state, ensemble):
            if thinning.is_complete(self.config, state, ensemble):
                return Outcome(state, ensemble, Status.FINISHED)
            if pooled := thinning.pool_members(self.target, self.config, state, ensemble):
                return Outcome(*pooled)
        return self._propose_sweep(state, ensemble, context)


def _copy_rows(ensemble: Ensemble, rows: Tensor) -> Ensemble:
    unknowns = None if ensemble.unknowns is None else ensemble.unknowns[rows]
    return replace(ensemble, members=ensemble.members[rows], outputs=get_outputs(ensemble)[rows], unknowns=unknowns)
