"""The final draws from an emulated posterior: two populations with different origins, which move until they agree."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.emulators.chains import estimate_other_mode_mass, run_hamiltonian_chains
from faki.emulators.evidence import estimate_evidence
from faki.emulators.exploration import Exploration, find_perturbed_optima
from faki.emulators.gradient_free import anneal_by_blocks
from faki.emulators.posterior import EmulatedPosterior, SamplerConfig
from faki.sampling.convergence import Mixing, measure_disagreement, run_until_mixed
from faki.sampling.distributions import Distribution, Stratified
from faki.sampling.kernels import CrankNicolson, Independence
from faki.sampling.metropolis import Particles, run_chains
from faki.sampling.resampling import thin_rows
from faki.sampling.smc import (
    anneal,
    compute_log_weights,
    estimate_log_evidence,
    move_particles,
    sample_importance,
)
from faki.sampling.transport import TransportedMixture, fit_proposal


@dataclass(frozen=True, eq=False)
class FinalDraws:
    points: Tensor
    log_evidence: tuple[float, float] | None  # with its standard error
    mixing: Mixing
    uncertain_mass: float  # the fraction of the draws at which the emulator is, or of chains that found another mode
    populations: list[Particles]  # the two of different origins, from which the points were taken


def sample_posterior(
    posterior: EmulatedPosterior, exploration: Exploration, draw_count: int, generator: torch.Generator
) -> FinalDraws:
    """`draw_count` draws at the temperature that `exploration` reached."""
    if not (exploration.proposals or posterior.model.has_gradient):
        return _sample_by_blocks(posterior, exploration, draw_count, generator)
    sample = _sample_by_proposals if exploration.proposals else _sample_by_chains
    populations, mixing, log_evidence = sample(posterior, exploration, -(-draw_count // 2), generator)
    points = thin_rows(torch.cat([population.points for population in populations]), draw_count, generator)
    if exploration.proposals:
        uncertain_mass = posterior.estimate_uncertain_mass(exploration.beta, points)
    else:
        uncertain_mass = estimate_other_mode_mass(posterior, populations, exploration.step_size, generator)
    return FinalDraws(points, log_evidence, mixing, uncertain_mass, populations)


def fit_tail_proposal(
    config: SamplerConfig, ridge: Particles, particles: Particles, proposal: Distribution
) -> TransportedMixture | None:
    """A fit to the `ridge` points with the largest weights under `proposal`, if its moves would hardly reach some."""
    log_weights = compute_log_weights(ridge, proposal) - compute_log_weights(particles, proposal).median()
    unreached_fraction = (log_weights > math.log(config.max_ridge_weight)).double().mean()
    if unreached_fraction < config.thin_tail_fraction or len(ridge) < config.min_ridge_count:
        return None
    return fit_proposal(_select_neglected_points(config, ridge, proposal), config=config.cycle.transport)


def _sample_by_proposals(
    posterior: EmulatedPosterior, exploration: Exploration, min_count: int, generator: torch.Generator
) -> tuple[list[Particles], Mixing, tuple[float, float] | None]:
    """A proposal that is too thin in a tail leaves that short, so each is also fitted to the wider perturbed optima."""
    config, target = posterior.config, posterior.build_pessimistic_density(exploration.beta)
    count = max(min_count, config.min_population_size, min(config.population_size, 4 * min_count))
    optima = find_perturbed_optima(posterior, exploration.beta, exploration.particles.points, generator)
    ridge = Particles.evaluate(target, torch.cat([exploration.ridge, optima]))
    wide_proposals = [
        fit_proposal(ridge.points, *other, config=config.smc.transport) for other in ([], [exploration.tempered_points])
    ]
    proposals: list[Distribution] = [
        Stratified(exploration.proposals),
        Stratified([*wide_proposals, exploration.proposals[-1]]),
    ]
    step_sizes = [CrankNicolson.step_size] * 2

    def run_cycle(populations: list[Particles]) -> list[Particles]:
        # Each population's proposal is fitted mostly to the other, and so hardly favours its own particles. The
        # other's particles that the last proposal reached least count several times.
        results = []
        for index, (particles, other) in enumerate((populations, populations[::-1])):
            neglected = _select_neglected_points(config, other, proposals[index])
            sets = other.points[::3], particles.points[::10], ridge.points[:: 1 + 3 * len(ridge) // count], neglected
            proposals[index] = proposal = fit_proposal(*sets, neglected, config=config.cycle.transport)
            particles, step_sizes[index] = move_particles(
                target, particles, proposal, generator, config.cycle, step_sizes[index]
            )
            if (tail := fit_tail_proposal(config, ridge, particles, proposal)) is not None:
                kernel = Independence(Stratified([proposal, tail]))
                particles = run_chains(
                    target, particles, [kernel], 2 * config.cycle.max_iterations, generator
                ).particles
            results.append(particles)
        return results

    copies = exploration.particles[torch.arange(count, device=optima.device) * len(exploration.particles) // count]
    populations = [anneal(target, start, count, generator, config.smc) or copies for start in proposals]
    populations, mixing = run_until_mixed(populations, run_cycle, *config.cycle_counts)
    weighted = sample_importance(target, Stratified(proposals), 2 * count, generator)
    is_valid = weighted.effective_size > config.min_evidence_ess
    return populations, mixing, estimate_log_evidence(weighted.log_weights) if is_valid else None


def _sample_by_chains(
    posterior: EmulatedPosterior, exploration: Exploration, min_count: int, generator: torch.Generator
) -> tuple[list[Particles], Mixing, tuple[float, float] | None]:
    config, step_sizes = posterior.config, [exploration.step_size] * 2

    def run_cycle(populations: list[Particles]) -> list[Particles]:
        results = [
            run_hamiltonian_chains(posterior, particles.points, step_size, config.cycle_trajectories, generator)
            for particles, step_size in zip(populations, step_sizes, strict=True)
        ]
        step_sizes[:] = [step_size for _, step_size in results]
        return [particles for particles, _ in results]

    count, half_count = max(config.population_chain_count, min_count), len(exploration.particles) // 2
    rows = torch.arange(count, device=exploration.distant.device) % half_count
    populations = [exploration.particles[rows], exploration.particles[half_count + rows]]
    populations, mixing = run_until_mixed(populations, run_cycle, config.min_chain_cycles, config.cycle_counts[1])
    is_posterior = exploration.beta == 1 and mixing.decorrelated and posterior.model.runs.scatter is None
    points = torch.cat([each.points for each in populations])
    return populations, mixing, estimate_evidence(posterior, points, generator) if is_posterior else None


def _sample_by_blocks(
    posterior: EmulatedPosterior, exploration: Exploration, draw_count: int, generator: torch.Generator
) -> FinalDraws:
    """Two independent runs from the prior, which weigh the modes themselves. Their disagreement tests the mixing."""
    config = posterior.config
    count = min(config.population_chain_count, max(config.chain_count, draw_count // 2))
    snapshot_count = math.ceil(draw_count / (2 * count))
    runs = [anneal_by_blocks(posterior, count, config.sweep_counts[1], generator, snapshot_count) for _ in range(2)]
    first, second = (snapshots or [exploration.particles] for snapshots, _ in runs)
    points = thin_rows(torch.cat([each.points for each in first + second]), draw_count, generator)
    mixing, populations = (
        Mixing(True, measure_disagreement(first[-1].points, second[-1].points)),
        [first[-1], second[-1]],
    )
    # The widened density lacks the normalisation of its added noise, so that noise must be negligible.
    if posterior.model.held_out.error > config.max_evidence_error or not all(snapshots for snapshots, _ in runs):
        return FinalDraws(points, None, mixing, 0.0, populations)
    low, high = sorted(sum(term for term, _ in terms) for _, terms in runs)
    error = math.hypot((high - low) / 2, posterior.model.held_out.error, *(error for _, error in runs[0][1]))
    return FinalDraws(points, ((low + high) / 2, error), mixing, 0.0, populations)


def _select_neglected_points(config: SamplerConfig, particles: Particles, proposal: Distribution) -> Tensor:
    rows = compute_log_weights(particles, proposal).topk(int(config.neglected_fraction * len(particles))).indices
    return particles.points[rows.sort().values]
