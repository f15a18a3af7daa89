"""One round of importance sampling from a fit to the refined members, for the evidence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.proposals import fit_mixture_density
from faki.phases.protocol import Context, Outcome, Request, Status
from faki.sampling.distributions import StandardNormal
from faki.sampling.metropolis import Particles, replace_impossible
from faki.sampling.mixture import fit_student
from faki.sampling.smc import compute_effective_size, estimate_log_evidence
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class ImportanceState:
    log_ratio: Tensor | None = None  # (J,) log weights of the pending proposals, but for the likelihood
    estimate: tuple[float, float, float] | None = None  # log evidence, standard error, effective sample size


@dataclass(frozen=True)
class ImportancePhase:
    target: Target
    config: MCMCConfig  # for the proposal density
    is_requested: bool

    def init_state(
        self, previous: ImportanceState | None, ensemble: Ensemble, context: Context
    ) -> ImportanceState | None:
        return ImportanceState() if self.is_requested else None

    def propose_points(self, state: ImportanceState, ensemble: Ensemble, context: Context) -> Outcome[ImportanceState]:
        target, generator = self.target, context.generator
        density = fit_mixture_density(target, self.config, ensemble.samples, ensemble.flow_warm_start, generator)
        points = density.distribution.sample(target.member_count, generator)
        log_ratio = -Particles.evaluate(density.distribution.log_density, points).log_density
        points, log_ratio, _ = replace_impossible(points, log_ratio, ensemble.members, target.coordinates.log_density)
        return Outcome(ImportanceState(log_ratio), ensemble, Request("importance", points))

    def update_state(
        self, state: ImportanceState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[ImportanceState]:
        """The log of the mean weight and its standard error. Runs that fail at random are like the others."""
        if state.log_ratio is None:
            raise RuntimeError("No proposals are pending.")
        log_weights, unknowns = state.log_ratio, ensemble.unknowns
        if unknowns is not None and batch.likelihood.sampled_count:
            proposal = fit_student(unknowns, torch.ones_like(unknowns[0]))
            unknowns = proposal.sample(len(unknowns), context.generator)
            log_prior = StandardNormal(unknowns[0]).log_density(unknowns)
            log_weights = log_weights + log_prior - proposal.log_density(unknowns)
        log_weights = log_weights + batch.compute_log_likelihoods(unknowns, ensemble.beta)
        random_failure_count = len(batch.failed) if batch.fit_failure_region() is None else 0
        log_mean, error = estimate_log_evidence(log_weights)
        estimate = (
            log_mean - math.log1p(-random_failure_count / len(log_weights)),
            error,
            compute_effective_size(log_weights),
        )
        info = {"kind": "importance", "misfit": context.history[-1].misfit}
        return Outcome(ImportanceState(estimate=estimate), ensemble, Status.FINISHED, info)
