"""The log evidence of an emulated posterior in many dimensions, where importance sampling from a fitted proposal fails.

Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) anneals Hamiltonian chains from the Gauss–Newton
approximation to the posterior. That takes one step for a linear model. Directions outside the emulator's subspace
keep their prior, and so contribute nothing.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from faki.emulators.chains import compute_inverse_mass_root
from faki.emulators.posterior import EmulatedPosterior
from faki.sampling.kernels import Hamiltonian
from faki.sampling.metropolis import Particles, step_chains
from faki.sampling.resampling import resample_systematically
from faki.sampling.tempering import find_adaptive_step


@dataclass(frozen=True, kw_only=True)
class EvidenceConfig:
    population_count: int = 4  # of independent estimates, whose scatter shows poor mixing
    population_size: int = 64
    ess_fraction: float = 0.75  # after each step in temperature
    max_stages: int = 60
    trajectory_count: int = 2  # at each temperature
    step_size: float = 0.5  # of the first trajectory


def estimate_evidence(
    posterior: EmulatedPosterior,
    points: Tensor,
    generator: torch.Generator,
    unlearnt_variance: float = 0.0,
    config: EvidenceConfig = EvidenceConfig(),
) -> tuple[float, float] | None:
    """From (n, d) `points` in the posterior. The error includes the emulator's. None if the annealing does not end.

    `unlearnt_variance` is that of an output's error for a fresh draw, in noise units, if held-out runs do not show it.
    """
    model, normal, density = posterior.model, posterior.space.normal, posterior.build_widened_density()
    centre, root = points.mean(0), compute_inverse_mass_root(posterior, points)
    log_volume, shape = root.slogdet().logabsdet, (config.population_count, config.population_size)

    def compute_density(beta: float, white: Tensor) -> Tensor:
        return beta * (density(centre + white @ root.T) + log_volume) + (1 - beta) * normal.log_density(white)

    def compute_gradient(beta: float, white: Tensor) -> Tensor:
        return beta * posterior.compute_widened_gradient(centre + white @ root.T) @ root - (1 - beta) * white

    white, estimates = normal.sample(math.prod(shape), generator), centre.new_zeros(config.population_count)
    beta, variance, step_size = 0.0, 0.0, config.step_size
    for _ in range(config.max_stages):
        log_ratios = (compute_density(1.0, white) - normal.log_density(white)).view(shape)
        if not log_ratios.isfinite().any(1).all():
            return None
        step = find_adaptive_step(-log_ratios[log_ratios.isfinite()], config.ess_fraction, 1 - beta)
        estimates += (step * log_ratios).logsumexp(1) - math.log(config.population_size)
        variance += float((step * log_ratios).flatten().softmax(0).var()) * len(white)
        if step >= 1 - beta:
            break
        rows = [resample_systematically(step * each, config.population_size, generator) for each in log_ratios]
        white = torch.cat([each[row] for each, row in zip(white.unflatten(0, shape), rows, strict=True)])
        beta += step
        particles = Particles.evaluate(partial(compute_density, beta), white)
        for _ in range(config.trajectory_count):
            kernel = Hamiltonian(partial(compute_gradient, beta), torch.ones_like(centre).diag(), step_size)
            particles, acceptance = step_chains(partial(compute_density, beta), particles, kernel, generator)
            white, step_size = particles.points, kernel.adapt(float(acceptance)).step_size
    else:
        return None

    # The widened density lacks the normalisation of its added noise, and scales that of the likelihood.
    constants = posterior.log_likelihood(points)[0] + model.predict_residuals(points).square().sum(1) / 2
    offset = constants.mean() * (1 - 1 / (1 + model.amplitudes.max())) - model.amplitudes.log1p().sum() / 2
    variance = max(variance, float(estimates.var()) / config.population_count)
    # Each component's scale is learnt from n runs, to a relative variance of its error's share of the noise over n.
    errors = torch.linalg.eigvalsh(model.held_out.covariance).clamp(min=0)
    variance += float((errors / (1 + errors)).sum()) / len(model.held_out.rows)
    # The covariance of the outputs under the prior lacks the unlearnt variance.
    prior_variances = 1 + torch.linalg.svdvals(model.linearise(centre[None])[1][0]).square()
    variance += float((unlearnt_variance / prior_variances).square().sum()) / 2
    return float(estimates.logsumexp(0) + offset) - math.log(config.population_count), math.sqrt(variance)
