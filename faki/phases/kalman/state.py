"""What one Kalman step leaves for the next, and everything that a step and its length are a function of."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from faki.kalman.innovations import Innovations
from faki.likelihoods.likelihood import EvaluatedMembers, GaussianSurrogate
from faki.phases.kalman.config import KalmanConfig
from faki.phases.protocol import Context
from faki.sampling.tempering import find_adaptive_step
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class PooledRounds:
    """The last rounds of a random model, the latest first, over which its mean outputs and its scatter are pooled."""

    observed: Tensor  # (m,) mask of the columns that they have
    points: tuple[Tensor, ...] = ()
    outputs: tuple[Tensor, ...] = ()  # with a row of NaN for an unusable member
    residuals: tuple[Tensor, ...] = ()  # rows with the covariance of the scatter


@dataclass(frozen=True, eq=False)
class KalmanState:
    likelihood_memory: Tensor | None = None  # what the likelihood's last Gaussian surrogate left
    pooled_rounds: PooledRounds | None = None


@dataclass(frozen=True, eq=False)
class StepInputs:
    target: Target
    config: KalmanConfig
    state: KalmanState
    ensemble: Ensemble
    batch: Batch  # the outputs at the members
    context: Context

    @cached_property
    def members(self) -> Tensor:
        """The (n, d) usable members."""
        return self.batch.select_usable(self.ensemble.members)

    def describe_members(self, latent: Tensor) -> EvaluatedMembers:
        """What the likelihood needs to choose the step, given the usable members' (n, d) `latent` values."""
        batch, config, ensemble = self.batch, self.config, self.ensemble
        return EvaluatedMembers(
            outputs=batch.observed_outputs,
            residuals=batch.residuals,
            misfits=batch.misfits,
            read_distances=lambda: batch.distance_quantiles,
            latent=latent,
            unknowns=None if ensemble.unknowns is None else batch.select_usable(ensemble.unknowns),
            memory=self.state.likelihood_memory,
            beta=ensemble.beta,
            choose_step=partial(_choose_step, config, self.context, self.target.member_count, ensemble.beta),
            fill_unusable=lambda rows: batch.fill_unusable(rows, rows, self.context.generator),
            is_adaptive=config.schedule is None,
            is_optimising=config.stop == "consensus",
            absurd_count=len(batch.absurd),
            estimates_unbiased_evidence=config.estimates_unbiased_evidence,
        )

    def build_surrogate(self, evaluated: EvaluatedMembers) -> GaussianSurrogate:
        """The step's Gaussian problem. An observation that has missed the steps so far gets their weight in it."""
        surrogate = self.batch.likelihood.build_surrogate(evaluated, self.context.generator)
        if self.batch.observed is self.ensemble.observed:
            return surrogate
        is_late = (self.batch.observed & ~self.ensemble.observed)[self.get_used_outputs(surrogate)]
        if not is_late.any():
            return surrogate
        weights = torch.where(is_late, (surrogate.beta / surrogate.step) ** 0.5, 1.0)
        innovations = Innovations(surrogate.innovations.residuals * weights, surrogate.innovations.carried)
        notes = {name: value for name, value in surrogate.notes.items() if "evidence" not in name}
        return replace(surrogate, innovations=innovations, notes=notes)

    def get_used_outputs(self, surrogate: GaussianSurrogate) -> Tensor:
        """The (m,) mask of the columns of the surrogate's innovations."""
        observed = self.batch.observed
        return observed if surrogate.used is None else observed.masked_scatter(observed, surrogate.used)


def _choose_step(
    config: KalmanConfig, context: Context, member_count: int, beta: float, misfits: Tensor | np.ndarray
) -> tuple[float, float]:
    """The step from the inverse temperature `beta`, and the inverse temperature that it reaches."""
    scheduled = config.get_scheduled_beta(context.step_count + 1)
    if scheduled is not None and scheduled > beta:
        return scheduled - beta, scheduled
    end = 1.0 if config.stop == "posterior" else min(config.max_beta_growth * max(beta, 1.0), beta + config.max_step)
    step = find_adaptive_step(misfits, config.ess, max(end - beta, end / config.max_step))
    if config.schedule == "budget":
        # Equal steps, as in ES-MDA (Emerick and Reynolds, 2013). A step that is too long errs, and an early one leaves
        # more rounds to correct that than the long last steps of a geometric plan.
        step = max(step, (1 - beta) / max(1, _count_remaining_steps(config, context, member_count)))
    return step, end if step >= end - beta else beta + step


def _count_remaining_steps(config: KalmanConfig, context: Context, member_count: int) -> int:
    """With this one, whose runs have been made. Sweeps at the end may have up to half of the budget."""
    budget = context.max_evaluations or 0
    is_recorded = bool(context.history) and context.history[-1].round == context.round
    round_count = (budget - context.evaluation_count) // member_count - (not is_recorded)
    if config.refine:
        half = budget // member_count // 2
        round_count -= half if config.refine == "auto" else min(config.refine + 1, half)
    step_count = round_count // (config.moves + 1) if config.moves else round_count + 1
    return min(step_count, config.max_steps - context.step_count)
