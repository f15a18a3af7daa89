"""How the sweeps' proposals adapt: what they are fitted to, when that is done again, and the sizes of their steps.

Both halves move at once, each by a fit to the other, so a chain that adapts is not quite exact. Adaptation is therefore
part of the burn-in. Once the ensemble has settled, every member is a Metropolis chain with one fixed kernel.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from faki.emulators.response_surface import ResponseSurface, fit_response_surface
from faki.flows import MAF, FittedFlow, Flow, Identity
from faki.flows.identity import Unchanged
from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.proposals import (
    FlowKernel,
    Frame,
    MixtureKernel,
    SweepKernel,
    can_fit_flow,
    fit_mixture_density,
    transform_halves,
)
from faki.phases.mcmc.state import Adaptation, MCMCState, ProposalData, RecentRuns
from faki.phases.protocol import Context
from faki.sampling.kernels import CrankNicolson, EllipticalKernel
from faki.sampling.metropolis import Particles, adapt_step_size
from faki.sampling.mixture import fit_students
from faki.sampling.modes import ModePartition
from faki.sampling.projections import find_distinct_rows
from faki.sampling.resampling import HALVES, can_resolve_shape, stack_halves
from faki.sampling.shear import fit_output_shear, measure_nonlinearity, widen_along_ridge
from faki.state.batch import Batch, select_observed
from faki.state.ensemble import Ensemble
from faki.state.history import has_nonlinear_shift
from faki.state.target import Target

_KERNELS: WeakKeyDictionary[ProposalData, SweepKernel] = WeakKeyDictionary()


@dataclass(frozen=True)
class Adapter:
    target: Target
    config: MCMCConfig

    @property
    def draws_independently(self) -> bool:
        return can_resolve_shape(*self.target.prior_members.shape)

    def refresh_data(self, state: MCMCState, ensemble: Ensemble, context: Context) -> tuple[MCMCState, Ensemble]:
        """With new proposal data, if a refit is due: the members, and ensembles from the later half."""
        last, members, config = state.proposal_data, ensemble.members, self.config.proposals
        if last is not None and self._is_current(last, state):
            return state, ensemble
        earlier = [] if last is None else list(zip(last.ensembles, last.sweep_counts, strict=True))
        retained = [(rows, count) for rows, count in earlier if 2 * (count + 1) >= state.sweep_count]
        row_count = max(config.max_points, config.min_points_per_dimension * members.shape[1])
        retained.append((members[:row_count], state.sweep_count))
        ensemble_count = min(config.max_ensembles, max(1, config.max_points // len(members)))
        ensembles, sweep_counts = zip(*retained[-ensemble_count:], strict=True)
        adaptation = self._search_partition(state.adaptation, ensemble, context)
        data = ProposalData(ensembles, sweep_counts, context.round, False, partition=adaptation.partition)
        is_search_due, shear = adaptation.sweeps_until_search <= 0, None if last is None else last.shear
        has_shear = ensemble.is_final and not self._is_low_dimensional
        if has_shear and (recent := adaptation.recent) is not None and (is_search_due or last is None):
            residuals = self._whiten(recent.outputs, ensemble, context)
            shear = fit_output_shear(ensembles[-1], recent.points, residuals, self.target.prior_moments[1], shear)
        data = replace(data, shear=shear)
        if is_search_due and not (self._is_low_dimensional or adaptation.has_modes):
            points = Frame.fit(data, config).transform(torch.cat(ensembles))
            adaptation, ensemble = self._search_structure(adaptation, ensemble, points, context)
        uses_mixture = self._is_low_dimensional or adaptation.has_modes
        data = replace(data, uses_mixture=uses_mixture, flow_warm_start=ensemble.flow_warm_start)
        if self._is_low_dimensional and self._should_store_runs:
            data = replace(data, surfaces=self._fit_surfaces(ensemble, adaptation.recent, context.generator))
        if uses_mixture:
            data = replace(data, log_target=self._compute_log_target(ensemble, len(ensembles[-1])))
        adaptation = replace(adaptation, has_modes=self.get_kernel(data, context).has_modes)
        return replace(state, proposal_data=data, adaptation=adaptation), ensemble

    def get_kernel(self, data: ProposalData, context: Context) -> SweepKernel:
        """The kernel that `data` determine, which is fitted once."""
        if data not in _KERNELS:
            fit = self._fit_mixture_kernel if data.uses_mixture else self._fit_flow_kernel
            _KERNELS[data] = fit(data, context.create_generator("proposal", data.stream_number))
        return _KERNELS[data]

    def measure_jumps(self, before: Tensor, after: Tensor, independent_rows: Tensor | None) -> dict[str, Tensor]:
        """What `adapt` needs of a sweep, for a bounded number of members."""
        rows = slice(self.config.proposals.max_tuning_rows)
        jumps = (after[rows] - before[rows]).div_(before[rows].std(0)).nan_to_num_().square_()
        measures = {"jumps": jumps.clamp_(max=self.config.proposals.max_squared_jump).mean(1)}
        return measures if independent_rows is None else measures | {"independent_rows": independent_rows}

    def adapt(self, state: MCMCState, jumps: np.ndarray, independent_rows: np.ndarray | None) -> Adaptation:
        """Local steps aim at their acceptance rate, and each kind's fraction follows how far it moved its members."""
        adaptation, is_independent = state.adaptation, np.zeros(self.target.member_count, bool)
        if independent_rows is not None:
            is_independent[independent_rows] = True
        config, is_proposed = self.config.proposals, np.ones(len(jumps), bool)
        is_proposed[:: self.config.repeat_stride] = state.sweep_count > 0
        independent, local = (jumps[is_proposed & mask[: len(jumps)]] for mask in (is_independent, ~is_independent))
        if len(local):
            rho = adapt_step_size(adaptation.rho, float((local > 0).mean()), CrankNicolson.target_acceptance)
            adaptation = replace(adaptation, rho=rho)
        independent_jump, local_jump = (float(part.sum()) / max(1, len(part)) for part in (independent, local))
        if not independent_jump + local_jump > 0:
            return adaptation
        target_fraction = float(
            np.interp(independent_jump / (independent_jump + local_jump), (0, 1), config.independent_fractions)
        )
        return replace(adaptation, independent_fraction=(adaptation.independent_fraction + target_fraction) / 2)

    def measure_nonlinearity(self, data: ProposalData | None, ensemble: Ensemble, context: Context) -> float | None:
        """Of the outputs in the main mode, in the latent space of the shear and the flow; None without those."""
        kernel = None if data is None else self.get_kernel(data, context)
        if not (isinstance(kernel, FlowKernel) and self._should_store_runs):
            return None
        members, outputs = ensemble.members[: self._recent_run_count], get_outputs(ensemble)[: self._recent_run_count]
        if kernel.frame.partition is not None:
            labels = kernel.frame.partition.classify(members)
            members, outputs = (rows[labels == labels.bincount().argmax()] for rows in (members, outputs))
        latent = kernel.flows[0].forward(kernel.frame.transform(members))[0]
        return measure_nonlinearity(
            latent, self._whiten(select_observed(outputs, ensemble.observed), ensemble, context)
        )

    def add_recent_runs(self, recent: RecentRuns | None, batch: Batch) -> RecentRuns | None:
        """With the round that was just run, failed runs included."""
        if not self._should_store_runs:
            return None
        parts = [(batch.points, batch.select_observed(batch.outputs), _mark_first_half(batch.points))]
        if recent is not None:
            parts.append((recent.points, recent.outputs, recent.is_first_half))
        limit = self._recent_run_count
        return RecentRuns(*(torch.cat([part[:limit] for part in same])[:limit] for same in zip(*parts, strict=True)))

    @property
    def _is_low_dimensional(self) -> bool:
        return self.draws_independently and self.target.prior_members.shape[1] <= self.config.proposals.max_mixture_size

    @property
    def _flow(self) -> Flow:
        """Members that resolve the posterior's shape get a flow for their proposals, even if Kalman steps have none."""
        return MAF() if isinstance(self.config.flow, Identity) and self.draws_independently else self.config.flow

    @property
    def _keeps_structure(self) -> bool:
        """Whether the flow can be refitted from a warm start. One of the user's is fitted afresh each time."""
        return hasattr(self._flow, "with_warm_start") and getattr(self._flow, "transform", None) is None

    @property
    def _should_store_runs(self) -> bool:
        count, size = self.target.prior_members.shape
        return count > size and self.target.data_count <= self.config.proposals.max_recent_outputs

    @property
    def _recent_run_count(self) -> int:
        config = self.config.proposals
        return max(config.max_recent_runs, config.min_recent_runs_per_dimension * self.target.prior_members.shape[1])

    def _is_current(self, data: ProposalData, state: MCMCState) -> bool:
        if state.is_settled and state.drift_test is not None:  # the fit to the settled members is the last
            return data.sweep_counts[-1] >= state.drift_test.sweep_count
        min_interval, max_interval = self.config.proposals.refit_intervals
        return state.sweep_count - data.sweep_counts[-1] < min(max(state.sweep_count // 3, min_interval), max_interval)

    def _whiten(self, outputs: Tensor, ensemble: Ensemble, context: Context) -> Tensor:
        """The tempered residuals of observed `outputs`, with the likelihood approximated at the members."""
        likelihood = self.target.select_likelihood(ensemble.observed)
        current = select_observed(get_outputs(ensemble)[: self._recent_run_count], ensemble.observed)
        data, noise = likelihood.approximate_gaussian(current, context.generator)
        return noise.whiten(outputs - data) * ensemble.beta**0.5

    def _search_partition(self, adaptation: Adaptation, ensemble: Ensemble, context: Context) -> Adaptation:
        """Members that are too few for a mixture move between their modes by translations."""
        is_due = ensemble.is_final and adaptation.partition is None and adaptation.sweeps_until_search <= 0
        if (
            not (is_due and has_nonlinear_shift(context.history))
            or self.draws_independently
            or (labels := self.target.label_modes(ensemble.members)) is None
        ):
            return adaptation
        return replace(adaptation, partition=ModePartition.fit(ensemble.members, labels))

    def _search_structure(
        self, adaptation: Adaptation, ensemble: Ensemble, points: Tensor, context: Context
    ) -> tuple[Adaptation, Ensemble]:
        """Look for modes, and in `points` for a built-in flow's terms, whose coefficients each half then refits."""
        config, members = self.config.proposals, ensemble.members
        interval = max(config.first_search_interval, round(config.search_interval_growth * adaptation.search_interval))
        has_modes = self.draws_independently and self.target.label_modes(members) is not None
        if self._keeps_structure and not (has_modes or isinstance(self._flow, Identity)):
            fitted = self.target.prepare_flow(self._flow, ensemble.flow_warm_start).fit(points, context.generator)
            ensemble = replace(ensemble, flow_warm_start=getattr(fitted, "warm_start", None))
        adaptation = replace(adaptation, has_modes=has_modes, sweeps_until_search=interval, search_interval=interval)
        return adaptation, ensemble

    def _fit_flow_kernel(self, data: ProposalData, generator: torch.Generator) -> SweepKernel:
        config = self.config.proposals
        points = torch.stack([stack_halves(rows) for rows in data.ensembles], 2).flatten(1, 2).flip(0)
        frame = Frame.fit(data, config)
        points = frame.transform(points)
        is_checked = self._keeps_structure  # such a flow checks the points itself, and without a synchronisation
        flow = self.target.prepare_flow(self._flow, data.flow_warm_start, search=not is_checked)
        flows: tuple[FittedFlow, ...] = tuple(
            flow.fit(half, generator) if is_checked or can_fit_flow(half) else Unchanged("identity: too few members")
            for half in points
        )
        latent = transform_halves(flows, points)[0]
        if data.shear is not None:
            latent = widen_along_ridge(latent, points @ data.shear.projection, config.ridge_widening)
        students = fit_students(latent, self.target.prior_moments[1], config.student)
        return FlowKernel(flows, EllipticalKernel(students, config.heavy_weight, config.heavy_freedom), frame)

    def _fit_mixture_kernel(self, data: ProposalData, generator: torch.Generator) -> SweepKernel:
        densities = []
        for half in reversed(HALVES):
            points = torch.stack([rows[half] for rows in data.ensembles], 1).flatten(0, 1)
            members = None if data.log_target is None else Particles(data.ensembles[-1], data.log_target)[half]
            densities.append(
                fit_mixture_density(self.target, self.config, points, data.flow_warm_start, generator, members)
            )
        return MixtureKernel(tuple(densities), data.surfaces, self.target.coordinates.log_density)

    def _compute_log_target(self, ensemble: Ensemble, count: int) -> Tensor:
        """At the first `count` members."""
        outputs = select_observed(get_outputs(ensemble)[:count], ensemble.observed)
        unknowns = None if ensemble.unknowns is None else ensemble.unknowns.mean(0).expand(len(outputs), -1)
        log_likelihood = self.target.select_likelihood(ensemble.observed).log_prob(outputs, unknowns, ensemble.beta)
        return self.target.coordinates.log_density(ensemble.members[:count]) + log_likelihood

    def _fit_surfaces(
        self, ensemble: Ensemble, recent: RecentRuns | None, generator: torch.Generator
    ) -> tuple[ResponseSurface | None, ...]:
        """One response surface for each half, from the runs that were not made for it."""
        limit, likelihood = self.config.proposals.max_recent_runs, self.target.select_likelihood(ensemble.observed)
        points, outputs = (
            ensemble.members[: 4 * limit],
            select_observed(get_outputs(ensemble)[: 4 * limit], ensemble.observed),
        )
        data, noise = likelihood.approximate_gaussian(outputs, generator)
        is_first_half = _mark_first_half(points)
        if recent is not None:
            retained = recent.outputs.isfinite().all(1).nonzero()[:, 0]
            points, outputs = (
                torch.cat([points, recent.points[retained]]),
                torch.cat([outputs, recent.outputs[retained]]),
            )
            is_first_half = torch.cat([is_first_half, recent.is_first_half[retained]])
        mean_unknowns = None if ensemble.unknowns is None else ensemble.unknowns.mean(0).expand(len(points), -1)
        log_likelihoods = likelihood.log_prob(outputs, mean_unknowns, ensemble.beta)
        residuals = noise.whiten(outputs - data) * ensemble.beta**0.5
        rows = find_distinct_rows(points)
        rows = rows[log_likelihoods[rows].isfinite() & residuals[rows].square().sum(1).isfinite()]
        halves = [rows[is_first_half[rows] != is_first][:limit] for is_first in (True, False)]
        bounded = self.target.bounded_columns
        return tuple(
            fit_response_surface(points[half], residuals[half], log_likelihoods[half], bounded) for half in halves
        )


def get_outputs(ensemble: Ensemble) -> Tensor:
    if ensemble.outputs is None:
        raise RuntimeError("A sweep needs the outputs at the members.")
    return ensemble.outputs


def _mark_first_half(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device) % 2 == 0
