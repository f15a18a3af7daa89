"""Hamiltonian chains on an emulated posterior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.projection import ProjectedSpace
from faki.sampling.kernels import Hamiltonian, HamiltonianConfig
from faki.sampling.metropolis import Chains, Particles, run_chains
from faki.sampling.optimisation import compute_gauss_newton_hessian
from faki.sampling.projections import compute_whitening


def run_hamiltonian_chains(
    posterior: EmulatedPosterior,
    points: Tensor,
    step_size: float,
    trajectory_count: int,
    generator: torch.Generator,
    burn_in: bool = False,
) -> tuple[Particles, float]:
    """The points after `trajectory_count` trajectories each, and the adapted `step_size`.

    During a `burn_in`, chains that are stuck or far below the others become copies of the higher ones.
    """
    target, config, rows = (
        posterior.build_widened_density(),
        posterior.config,
        torch.arange(len(points), device=points.device),
    )
    kernel = Hamiltonian(posterior.compute_widened_gradient, compute_inverse_mass_root(posterior, points), step_size)
    rejection_counts, space = torch.zeros_like(rows), posterior.space
    centred = (
        [space] * config.centred_step_count if isinstance(space, ProjectedSpace) and space.has_hyperparameters else []
    )

    def adapt(chains: Chains) -> Chains:
        nonlocal kernel, points, rejection_counts
        kernel, particles = kernel.adapt(float(chains.acceptance)), chains.particles
        if burn_in:
            counts, log_densities = (rejection_counts + 1) * (particles.points == points).all(1), particles.log_density
            threshold = log_densities.clamp(min=-1e300).quantile(0.75) - config.max_chain_gap * math.sqrt(
                points.shape[1]
            )
            is_kept = (log_densities > threshold) & (counts < config.max_rejections + counts.median())
            particles = particles[torch.where(is_kept, rows, log_densities.argsort(descending=True)[rows // 2])]
            points, rejection_counts = particles.points, counts * is_kept
        return replace(chains, particles=particles, kernels=(*centred, kernel))

    chains = run_chains(
        target, Particles.evaluate(target, points), [*centred, kernel], trajectory_count, generator, adapt
    )
    return chains.particles, kernel.step_size


def estimate_other_mode_mass(
    posterior: EmulatedPosterior, populations: list[Particles], step_size: float, generator: torch.Generator
) -> float:
    """The fraction of some chains from the prior that end as high as the draws, and far from them.

    Distances are whitened by one population, and the other gives their typical size.
    """
    (training, held_out), config = populations, posterior.config
    points = posterior.space.normal.sample(config.chain_count, generator)
    for _ in range(2):  # the second run has a mass matrix for the points that the first reached
        chains, step_size = run_hamiltonian_chains(posterior, points, step_size, config.restart_trajectories, generator)
        points = chains.points
    centre, whitening = training.points.mean(0), compute_whitening(training.points)
    typical, distances = (((rows - centre) @ whitening).square().sum(1) for rows in (held_out.points, points))
    is_high = chains.log_density > held_out.log_density.quantile(0.02)
    return float((is_high & (distances > config.other_mode_distance * typical.max())).double().mean())


def compute_inverse_mass_root(posterior: EmulatedPosterior, points: Tensor) -> Tensor:
    """The mass matrix is the mean Gauss–Newton Hessian, and for the likelihood's unknowns the points' precision."""
    model, unknowns = posterior.model, points[:, posterior.space.size :]
    derivatives = model.linearise(points[:: 1 + len(points) // posterior.config.curvature_point_count])[1]
    scaled = (derivatives / (1 + model.amplitudes).sqrt()).transpose(0, 1).flatten(1)
    precisions = ((unknowns - unknowns.mean(0)).square().mean(0) + 1e-12).reciprocal()
    hessian = compute_gauss_newton_hessian(scaled, 1 / len(derivatives))
    values, axes = torch.linalg.eigh(torch.block_diag(hessian, precisions.diag()))
    return axes * values.clamp(min=HamiltonianConfig.min_curvature).rsqrt()
