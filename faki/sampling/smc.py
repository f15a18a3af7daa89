"""Importance sampling, and tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), for a cheap density.

Points are in coordinates where the prior is about standard normal.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from faki.numerics.devices import fetch_numbers
from faki.sampling.distributions import Distribution, LogDensity
from faki.sampling.kernels import CrankNicolson, Independence
from faki.sampling.metropolis import Chains, Particles, adapt_step_size, run_chains
from faki.sampling.resampling import resample_systematically
from faki.sampling.tempering import find_adaptive_step
from faki.sampling.transport import TransportConfig, TransportedMixture, fit_proposal


@dataclass(frozen=True, kw_only=True)
class SMCConfig:
    ess_fraction: float = 0.35  # after each step in temperature
    max_stages: int = 100
    max_iterations: int = 4  # at each temperature, of an independent draw and a local step
    max_correlation: float = 0.4  # of any coordinate with its start, below which those iterations end
    transport: TransportConfig = TransportConfig()


@dataclass(frozen=True, eq=False)
class ImportanceSample:
    particles: Particles
    log_weights: Tensor

    @property
    def effective_size(self) -> float:
        return compute_effective_size(self.log_weights)

    def resample(self, count: int, generator: torch.Generator) -> Particles:
        return self.particles[resample_systematically(self.log_weights, count, generator)]


@dataclass(frozen=True, eq=False)
class AnnealedParticles(Particles):
    proposal: TransportedMixture  # that was fitted to them before their last moves


def sample_importance(
    target: LogDensity, proposal: Distribution, count: int, generator: torch.Generator
) -> ImportanceSample:
    particles = Particles.evaluate(target, proposal.sample(count, generator))
    return ImportanceSample(particles, compute_log_weights(particles, proposal))


def compute_log_weights(particles: Particles, proposal: Distribution) -> Tensor:
    """The (n,) log importance weights. An undefined or infinite weight counts as 0."""
    return (particles.log_density - proposal.log_density(particles.points)).nan_to_num(-math.inf, -math.inf, -math.inf)


def compute_effective_size(log_weights: Tensor) -> float:
    """The effective sample size (Kong, 1992); 0 if all weights are 0."""
    return float(log_weights.softmax(0).square().sum().reciprocal().nan_to_num(0.0))


def estimate_log_evidence(log_weights: Tensor) -> tuple[float, float]:
    """The log of the mean weight, and its standard error."""
    count = len(log_weights)
    return float(log_weights.logsumexp(0)) - math.log(count), float(log_weights.softmax(0).std()) * math.sqrt(count)


def anneal(
    target: LogDensity, start: Distribution, count: int, generator: torch.Generator, config: SMCConfig = SMCConfig()
) -> AnnealedParticles | None:
    """`count` particles from `target`, by way of start^(1−β) target^β. None if `target` is 0 at every first draw."""
    points, beta, step_size, stage = start.sample(count, generator), 0.0, CrankNicolson.step_size, 0
    while beta < 1:
        particles = Particles.evaluate(target, points)
        log_weights = compute_log_weights(particles, start)
        if not len(finite := log_weights[log_weights.isfinite()]):
            return None
        step = find_adaptive_step((finite.max() - finite).clamp(max=1e200), config.ess_fraction, 1 - beta)
        step = step if stage < config.max_stages else 1 - beta
        beta, stage = 1.0 if step >= 1 - beta else beta + step, stage + 1
        particles = Particles(particles.points, particles.log_density - (1 - beta) * log_weights)
        particles = particles[resample_systematically(step * log_weights, count, generator)]
        tempered = target if beta == 1 else partial(compute_tempered_density, target, start, beta)
        proposal = fit_proposal(particles.points, config=config.transport)
        particles, step_size = move_particles(tempered, particles, proposal, generator, config, step_size)
        points = particles.points
    return AnnealedParticles(points, particles.log_density, proposal)


def move_particles(
    target: LogDensity,
    particles: Particles,
    proposal: TransportedMixture,
    generator: torch.Generator,
    config: SMCConfig = SMCConfig(),
    step_size: float = CrankNicolson.step_size,
) -> tuple[Particles, float]:
    """Alternate independent draws and local steps until the particles decorrelate. Returns the new step size too."""

    def adapt(chains: Chains) -> Chains:
        nonlocal step_size
        before, after = (points - points.mean(0) for points in (particles.points, chains.particles.points))
        correlations = (before * after).sum(0) / (before.square().sum(0) * after.square().sum(0)).sqrt()
        acceptance, correlation = fetch_numbers(chains.acceptance, correlations.max())
        step_size = adapt_step_size(step_size, acceptance, CrankNicolson.target_acceptance)
        kernels = Independence(proposal), CrankNicolson(proposal, step_size)
        return replace(chains, kernels=kernels, is_done=correlation < config.max_correlation)

    kernels = Independence(proposal), CrankNicolson(proposal, step_size)
    chains = run_chains(target, particles, kernels, config.max_iterations, generator, adapt)
    return chains.particles, step_size


def compute_tempered_density(target: LogDensity, start: Distribution, beta: float, points: Tensor) -> Tensor:
    return (1 - beta) * start.log_density(points) + beta * target(points)
