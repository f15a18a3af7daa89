"""Finding an emulated posterior's mass, and the regions at its edges that might hold more."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from faki.emulators.chains import run_hamiltonian_chains
from faki.emulators.gradient_free import anneal_by_blocks
from faki.emulators.linearisation import compute_trust_region_damping
from faki.emulators.posterior import EmulatedPosterior, SamplerConfig
from faki.numerics.devices import run_on_host_if_small
from faki.numerics.randomness import draw_standard_normal
from faki.sampling.distributions import Distribution, Stratified
from faki.sampling.metropolis import Particles
from faki.sampling.mixture import Mixture, compute_lower_root
from faki.sampling.optimisation import compute_gauss_newton_hessian, minimise_least_squares
from faki.sampling.resampling import draw_rows
from faki.sampling.smc import (
    AnnealedParticles,
    ImportanceSample,
    anneal,
    estimate_log_evidence,
    move_particles,
    sample_importance,
)
from faki.sampling.transport import TransportedMixture, fit_proposal

POOR_FIT_CHI_SQUARE = 4.0  # a chi-square for each observation that suggests a better fit elsewhere
MAX_UNCERTAIN_MASS = 0.02  # the fraction of the posterior that may lie where the emulator is uncertain


@dataclass(frozen=True, eq=False)
class Exploration:
    """Sets of points, from which the next runs are chosen."""

    beta: float  # up to which the emulator is trusted
    particles: Particles  # of the pessimistic posterior there
    tempered_points: Tensor  # of a tempered, optimistic one
    distant: Tensor  # of the optimistic one with no bounds, found afresh from the prior, and its modes
    open_mass: float  # the fraction of the optimistic posterior that lies where the emulator is uncertain
    uncertain: Tensor  # points that may hold it
    failing: Tensor  # points that only the region where the model fails keeps out
    ridge: Tensor  # perturbed optima, which show how the tails run
    proposals: tuple[Distribution, ...] = ()  # that cover the mass between them; none in many dimensions
    log_evidence: tuple[float, float] = (0.0, math.inf)  # with its standard error
    step_size: float = 0.4  # the adapted step size of Hamiltonian chains


def explore(
    posterior: EmulatedPosterior,
    seeds: list[Tensor],
    member_count: int,
    tempers_poor_fit: bool,
    generator: torch.Generator,
) -> Exploration | None:
    """`seeds` are sets of points that are known to lie near the mass. None if the posterior is 0 at every point tried.

    A poor fit suggests that the mass is elsewhere. With `tempers_poor_fit` the noise is then inflated to the misfit,
    which keeps the particles wide enough to find it. That ends when no mass there is uncertain.
    """
    model, config = posterior.model, posterior.config
    if not (posterior.space.is_searchable or model.has_gradient):
        count, empty = 2 * max(config.chain_count, member_count), seeds[-1][:0]
        snapshots = anneal_by_blocks(posterior, count, config.sweep_counts[0], generator)[0]
        return Exploration(1.0, snapshots[0], empty, empty, 0.0, empty, empty, empty) if snapshots else None
    if not posterior.space.is_searchable:
        return _explore_by_chains(posterior, seeds[-1], -(-max(config.chain_count, member_count) // 2), generator)
    count = max(config.particle_count, 2 * member_count)
    beta = min(1.0, config.max_tempered_error / max(model.held_out.error, 1e-300))
    start = Stratified([fit_proposal(points, config=config.smc.transport) for points in seeds])
    particles = anneal(posterior.build_pessimistic_density(beta), start, count, generator, config.smc)
    particles = particles or anneal(
        posterior.build_pessimistic_density(beta), posterior.space.normal, count, generator, config.smc
    )
    if particles is None:
        return None
    if (
        tempers_poor_fit
        and (warm_beta := 1 / max(model.compute_min_chi_square(particles.points), 1.0)) * POOR_FIT_CHI_SQUARE < beta
    ):
        start = Stratified([start, particles.proposal])
        warmed = anneal(posterior.build_pessimistic_density(warm_beta), start, count, generator, config.smc)
        result = _explore_by_particles(posterior, warm_beta, warmed or particles, generator)
        if (
            result.open_mass > MAX_UNCERTAIN_MASS
            or model.compute_min_chi_square(result.particles.points) * warm_beta < 1 / POOR_FIT_CHI_SQUARE
        ):
            return result
    return _explore_by_particles(posterior, beta, particles, generator)


def _explore_by_particles(
    posterior: EmulatedPosterior, beta: float, local: AnnealedParticles, generator: torch.Generator
) -> Exploration:
    target, count, config, prior = (
        posterior.build_pessimistic_density(beta),
        len(local),
        posterior.config,
        posterior.space.normal,
    )
    top = float(posterior.log_likelihood(local.points)[0].max())

    # Three searches that can leave the `local` particles.
    modes = fit_laplace_mixture(posterior, beta, top, local.points, generator)
    distant = (
        anneal(posterior.build_optimistic_density(beta), prior, count // 2, generator, config.distant_smc) or local
    )
    starts = draw_rows(local.points, config.optimum_count, generator)
    ridge = local_optima = find_perturbed_optima(posterior, beta, starts, generator)
    if len(modes.means) > 1:
        starts = modes.sample(config.optimum_count // 2, generator)
        ridge = torch.cat([ridge, find_perturbed_optima(posterior, beta, starts, generator)])
    ridge = draw_rows(torch.cat([ridge, local.points[:: count // config.anchor_count]]), 2 * count, generator)

    # Importance sampling weights all that they found.
    ridge_proposal = fit_proposal(ridge, config=config.smc.transport)
    parts: list[Distribution] = [local.proposal, ridge_proposal, distant.proposal, modes]
    weighted = sample_importance(target, Stratified(parts), 4 * count, generator)
    particles = weighted.resample(count, generator) if weighted.effective_size > count / 20 else local
    main_proposal = fit_proposal(particles.points, ridge, config=config.smc.transport)
    particles, _ = move_particles(target, particles, main_proposal, generator, config.smc)

    parts = [main_proposal, ridge_proposal.widen(1.5), distant.proposal, modes.widen(config.warm_factor**-0.5)]
    warm_target = posterior.build_optimistic_density(config.warm_factor * beta, top)
    tempered = anneal(warm_target, Stratified(parts), count * 2 // 3, generator, config.smc) or local
    parts = [main_proposal, ridge_proposal, tempered.proposal, modes]
    optimistic = sample_importance(
        posterior.build_optimistic_density(beta, top), Stratified(parts), 3 * count, generator
    )
    return Exploration(
        beta,
        particles,
        tempered.points,
        torch.cat([distant.points, modes.means[~posterior.predict_failures(modes.means)]]),
        *_estimate_open_mass(posterior, beta, top, optimistic, local_optima, modes, count // 3, generator),
        _sample_failure_region(posterior, beta, main_proposal, count // 2, generator),
        ridge,
        (main_proposal, ridge_proposal, modes),
        estimate_log_evidence(weighted.log_weights),
    )


def _estimate_open_mass(
    posterior: EmulatedPosterior,
    beta: float,
    top: float,
    optimistic: ImportanceSample,
    optima: Tensor,
    modes: Mixture,
    count: int,
    generator: torch.Generator,
) -> tuple[float, Tensor]:
    """The largest of three estimates of the uncertain mass, and up to `count` points that may hold it."""
    mass, points = 0.0, optima[:0]
    if optimistic.effective_size:
        points = optimistic.resample(3 * count, generator).points
        points = points[posterior.is_uncertain(beta, points)]
        mass, points = len(points) / (3 * count), draw_rows(points, count, generator)
    # A ridge that continues past the last runs may lead anywhere, however little mass the emulator predicts there.
    optima = optima[posterior.is_uncertain(beta, optima)] if len(optima) else optima
    if (tail_mass := min(1.0, posterior.config.tail_mass_factor * len(optima) / posterior.config.optimum_count)) > mass:
        mass, points = tail_mass, optima
    mode_mass, uncertain_modes = find_uncertain_modes(posterior, beta, top, modes)
    if uncertain_modes is not None and mode_mass > max(mass, MAX_UNCERTAIN_MASS):
        mass, points = mode_mass, uncertain_modes.sample(count, generator)
        points = points[posterior.build_pessimistic_density(beta)(points).isfinite()]
    return mass, points


def _sample_failure_region(
    posterior: EmulatedPosterior, beta: float, proposal: TransportedMixture, count: int, generator: torch.Generator
) -> Tensor:
    """Where the posterior would lie if the model did not fail there. Runs there test the region's boundary."""
    target, empty = replace(posterior, region=None).build_pessimistic_density(beta), proposal.mixture.means[:0]
    particles = (
        None if posterior.region is None else anneal(target, proposal.widen(2), count, generator, posterior.config.smc)
    )
    if particles is None:
        return empty
    points = particles.points[posterior.predict_failures(particles.points)]
    return points if len(points) > MAX_UNCERTAIN_MASS * count else empty


def _explore_by_chains(
    posterior: EmulatedPosterior, points: Tensor, count: int, generator: torch.Generator
) -> Exploration:
    """Two independent sets of `count` chains from the last particles, with no search for other modes."""
    halves, model, damping = [], posterior.model, compute_trust_region_damping(posterior.model, points)
    posterior = replace(posterior, model=replace(model, amplitudes=model.amplitudes + damping))
    for half in points.tensor_split(2):
        starts = half[torch.arange(count, device=points.device) % len(half)]
        particles, step_size = run_hamiltonian_chains(
            posterior, starts, Exploration.step_size, posterior.config.burn_in_trajectories, generator, burn_in=True
        )
        halves.append(particles.points)
    particles, empty = Particles.evaluate(posterior.build_widened_density(), torch.cat(halves)), points[:0]
    return Exploration(1 / (1 + damping), particles, empty, empty, 0.0, empty, empty, empty, step_size=step_size)


def fit_laplace_mixture(
    posterior: EmulatedPosterior, beta: float, top: float, points: Tensor, generator: torch.Generator
) -> Mixture:
    """A Laplace approximation at each of the heaviest modes. Any unknowns get twice their sd in `points`."""
    model, space, size, config = posterior.model, posterior.space, posterior.space.size, posterior.config
    rows = model.runs.rows[:: 1 + len(model.runs.rows) // (config.start_count // 2)]
    prior_draws = space.normal.sample(config.start_count - len(rows), generator)[:, :size]
    starts = torch.cat([space.to_points(model.runs.store.points[rows], None), prior_draws])
    zeros = torch.zeros_like(starts)
    optima = minimise_least_squares(
        model.predict_residuals, model.linearise, beta, starts, zeros[:, :1], zeros, config.mode_search
    )
    hessians = compute_gauss_newton_hessian(model.linearise(optima)[1].nan_to_num(0.0, 0.0, 0.0), beta)
    values, axes = torch.linalg.eigh(hessians)
    values = values.clamp(min=1)
    centres = torch.cat([optima, posterior.draw_unknowns(optima, generator)], dim=1) if space.unknown_count else optima
    log_masses = posterior.build_optimistic_density(beta, top)(centres) - values.log().sum(1) / 2
    indices = _select_distinct_modes(optima, hessians, log_masses, config)
    roots = (2 * points.std(0) + 1e-6).diag().repeat(len(indices), 1, 1)
    roots[:, :size, :size] = compute_lower_root(axes[indices] * values[indices, None].rsqrt())
    return Mixture.from_components(centres[indices], roots)


def find_uncertain_modes(
    posterior: EmulatedPosterior, beta: float, top: float, modes: Mixture
) -> tuple[float, Mixture | None]:
    """The mass that the uncertain modes would hold if they were as high as their error allows, and those modes.

    The optimistic posterior needs a point to fit in every uncertain direction by chance, and so underrates a true mode.
    """
    value, error = posterior.log_likelihood(modes.means)
    if not (is_uncertain := beta * error > posterior.config.max_mode_error).any():
        return 0.0, None
    penalty = posterior.compute_penalty(modes.means, beta * (top - value), beta * error)
    log_densities = beta * (value + error).clamp(max=top) - penalty + posterior.space.log_prior(modes.means)
    log_masses = (log_densities + modes.roots.diagonal(dim1=1, dim2=2).log().sum(1)).nan_to_num(-1e300, neginf=-1e300)
    log_masses.masked_fill_(posterior.predict_failures(modes.means), -1e300)
    means, roots = modes.means[is_uncertain], modes.roots[is_uncertain]
    uncertain_modes = Mixture(log_masses[is_uncertain].log_softmax(0), means, roots, modes.freedoms[: len(means)])
    return float(log_masses.softmax(0)[is_uncertain].sum()), uncertain_modes


def find_perturbed_optima(
    posterior: EmulatedPosterior, beta: float, starts: Tensor, generator: torch.Generator
) -> Tensor:
    """Randomised maximum likelihood (Oliver, He and Reynolds, 1996), a little wider than the posterior.

    These are not exact draws. But unlike a fitted proposal they follow a ridge beyond the particles.
    """
    model, size, config = posterior.model, posterior.space.size, posterior.config
    noise = config.perturbation_scale * draw_standard_normal((len(starts), len(model.data) + size), starts, generator)
    # An optimum avoids a bound that the posterior reaches, so every other prior mean is moved far along one axis.
    rows = torch.arange(0, len(starts), 2, device=starts.device)
    noise[rows, rows // 2 % size] *= config.axis_perturbation_scale
    offsets, anchors = noise[:, size:] / beta**0.5, noise[:, :size]
    optima = minimise_least_squares(
        model.predict_residuals, model.linearise, beta, starts[:, :size], offsets, anchors, config.ridge_search
    )
    optima = torch.cat([optima, starts[:, size:]], dim=1)
    density = posterior.build_optimistic_density(beta)(optima)
    return optima[density > density.clamp(min=-1e300).quantile(0.7) - config.max_optimum_gap - size]


@run_on_host_if_small
def _select_distinct_modes(optima: Tensor, hessians: Tensor, log_masses: Tensor, config: SamplerConfig) -> list[int]:
    indices: list[int] = []
    remaining = log_masses.nan_to_num(-1e300, neginf=-1e300)
    threshold = float(remaining.max()) - config.max_mode_gap
    while len(indices) < config.max_modes and remaining.max() >= threshold:
        indices.append(best := int(remaining.argmax()))
        distances = ((optima - optima[best]) @ hessians[best] * (optima - optima[best])).sum(1)
        remaining = remaining.masked_fill(~(distances > config.min_mode_distance), -torch.inf)
    return indices
