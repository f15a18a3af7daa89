"""Tempered sequential Monte Carlo on an emulated posterior that has jumps, as that of facies does."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.physical import FittedPhysical
from faki.emulators.posterior import EmulatedPosterior
from faki.numerics.randomness import draw_standard_normal
from faki.sampling.metropolis import Particles, Proposal, adapt_step_size, run_chains
from faki.sampling.resampling import resample_systematically
from faki.sampling.smc import compute_log_weights, compute_tempered_density, estimate_log_evidence
from faki.sampling.tempering import find_adaptive_step


@dataclass(frozen=True, eq=False)
class BlockCrankNicolson:
    """A pCN step (Cotter and others, 2013) of some `columns`, which is reversible for the standard normal.

    The cells that a step moves across a threshold grow with its size, and its progress with the square of that. So a
    long step of a few coordinates mixes faster than a short step of all.
    """

    columns: slice
    step_sizes: Tensor  # for each of the columns; one above 1 counts as 1

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        block, proposed = points[:, self.columns], points.clone()
        sizes = (torch.empty_like(block[:, :1]).uniform_(-1, 1, generator=generator).exp2() * self.step_sizes).clamp(
            max=1
        )
        noise = draw_standard_normal(tuple(block.shape), block, generator)
        proposed[:, self.columns] = moved = (1 - sizes.square()).sqrt() * block + sizes * noise
        return Proposal(proposed, (moved.square() - block.square()).sum(1) / 2)


def anneal_by_blocks(
    posterior: EmulatedPosterior, count: int, sweep_count: int, generator: torch.Generator, snapshot_count: int = 1
) -> tuple[list[Particles], list[tuple[float, float]]]:
    """`snapshot_count` successive states of `count` particles of the widened posterior, which start from the prior.

    Each stage of the tempering, and each snapshot, takes `sweep_count` sweeps over the blocks of coordinates. The list
    is empty if the posterior is zero at every first draw. Also returns each stage's term of the log evidence, with its
    standard error for independent particles.
    """
    config, prior, target = posterior.config, posterior.space.normal, posterior.build_widened_density()
    points, beta, snapshots = prior.sample(count, generator), 0.0, list[Particles]()
    terms: list[tuple[float, float]] = []
    width = math.ceil(points.shape[1] / config.block_count)
    step_sizes = dict.fromkeys(range(0, points.shape[1], width), 1.0)
    while len(snapshots) < snapshot_count:
        log_weights = compute_log_weights(Particles.evaluate(target, points), prior)
        if not len(finite := log_weights[log_weights.isfinite()]):
            break
        step = find_adaptive_step((finite.max() - finite).clamp(max=1e200), config.block_ess_fraction, 1 - beta)
        terms.append(estimate_log_evidence(step * log_weights))
        points = points[resample_systematically(step * log_weights, count, generator)]
        beta = 1.0 if step >= 1 - beta else beta + step
        tempered = partial(compute_tempered_density, target, prior, beta)
        particles, stds = Particles.evaluate(tempered, points), points.std(0).clamp(min=1e-6)
        for start in [*step_sizes] * sweep_count:
            kernel = BlockCrankNicolson(slice(start, start + width), step_sizes[start] * stds[start : start + width])
            chains = run_chains(tempered, particles, [kernel], 1, generator)
            particles = chains.particles
            step_sizes[start] = adapt_step_size(step_sizes[start], float(chains.acceptance), config.block_acceptance)
        points = particles.points
        snapshots += [particles] * (beta == 1)
    return snapshots, terms


def sample_linearised(
    model: EmulatedModel, members: Tensor, prior_draws: Tensor, noise: Tensor, covariance: Tensor, point_count: int = 24
) -> Tensor:
    """(n, d) `prior_draws` after an ensemble Kalman update of their parameters, by the model's slope at `members`.

    `noise` holds their (n, r) perturbations, of this `covariance`. The parameters that result are not a posterior's,
    but they shift with the emulator about as those do, and without sampling noise.
    """
    fitted = cast(FittedPhysical, model.fitted)
    values, centres = fitted.transform(prior_draws), fitted.transform(members[:: 1 + len(members) // point_count])
    means, slopes = (part.mean(0) for part in fitted.inner.slopes(centres))
    residuals = means - model.runs.components.data + (values - centres.mean(0)) @ slopes
    anomalies = (residuals - residuals.mean(0)) / math.sqrt(len(values))
    gain = torch.linalg.solve(anomalies.T @ anomalies + covariance, anomalies.T @ values / math.sqrt(len(values)))
    return values - (residuals + noise) @ gain
