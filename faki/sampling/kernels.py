"""Metropolis kernels. Each only proposes, and `faki.sampling.metropolis` accepts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from faki.numerics.randomness import draw_standard_normal
from faki.sampling.distributions import Distribution, LogDensity
from faki.sampling.metropolis import Particles, Proposal, adapt_step_size
from faki.sampling.mixture import StudentBatch, compute_student_log_constant
from faki.sampling.resampling import draw_categorical, draw_rows
from faki.sampling.transport import TransportedMixture


@dataclass(frozen=True, eq=False)
class Independence:
    """Proposals that do not depend on the current point (Tierney, 1994)."""

    distribution: Distribution

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        count = len(points)
        draws = draw_rows(self.distribution.sample(count, generator), count, generator)  # they may be stratified
        forward, backward = Particles.evaluate(
            self.distribution.log_density, torch.cat([draws, points])
        ).log_density.chunk(2)
        return Proposal(draws, backward - forward, forward)


@dataclass(frozen=True, eq=False)
class MultipleTry:
    """One of many independent draws, selected by a cheap approximation of the target (Liu, Liang and Wong, 2000).

    The ratio corrects for the selection, so a poor approximation only lowers the acceptance rate.
    """

    distribution: Distribution
    approximation: LogDensity
    power: float  # up to 1, to which the approximate importance weights are raised
    try_count: int = 20

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        count = len(points)
        tries = self.distribution.sample(count * self.try_count, generator)
        candidates = Particles.evaluate(self.distribution.log_density, torch.cat([points, tries]))
        log_weights = self.power * (self.approximation(candidates.points) - candidates.log_density)
        log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
        current, tried = log_weights[:count], log_weights[count:].view(count, self.try_count)
        selected = draw_categorical(tried, generator)
        rows = count + self.try_count * torch.arange(count, device=points.device) + selected
        # The density of each direction as a proposal, given the tries that were not selected.
        log_products = candidates.log_density + log_weights
        forward = log_products[rows] - tried.logsumexp(1)
        backward = log_products[:count] - tried.scatter(1, selected[:, None], current[:, None]).logsumexp(1)
        return Proposal(candidates.points[rows], backward - forward, forward + math.log(self.try_count))


def _draw_step_sizes(step_size: float, like: Tensor, generator: torch.Generator) -> Tensor:
    """Values of ρ between a quarter of `step_size` and twice that, so that some suit each point."""
    log_size = math.log2(step_size)
    return torch.empty_like(like).uniform_(log_size - 2, log_size + 1, generator=generator).exp2_().clamp_(max=1)


@dataclass(frozen=True, eq=False)
class CrankNicolson:
    """t-preconditioned Crank–Nicolson (Grumitt, Karamanis and Seljak, 2024, arXiv:2407.07781).

    The step z′ = μ + √(1 − ρ²) (z − μ) + ρ noise in the latent space is reversible for `distribution`. Each point
    draws its component by its responsibility.
    """

    distribution: TransportedMixture
    step_size: float = 0.5
    target_acceptance = 0.3

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        transport, mixture = self.distribution.map, self.distribution.mixture
        latent, log_det = transport.forward(points)
        distances = mixture.compute_distances(latent)
        log_joint = mixture.compute_log_joint(latent, distances).nan_to_num(-math.inf, -math.inf, -math.inf)
        labels = draw_categorical(log_joint, generator)
        scale = (mixture.freedom[labels, None] + distances.gather(1, labels[:, None])).sqrt()
        noise, means = scale * mixture.draw_noise(labels, points.shape[1], generator), mixture.means[labels]
        rho = _draw_step_sizes(self.step_size, scale, generator)
        latent = means + (1 - rho.square()).sqrt() * (latent - means) + rho * noise
        proposed, inverse_log_det = transport.inverse(latent.nan_to_num())
        return Proposal(proposed, log_joint.logsumexp(1) + log_det - mixture.log_density(latent) + inverse_log_det)


@dataclass(frozen=True, eq=False)
class EllipticalKernel:
    """`CrankNicolson` for B groups of points at once, with no synchronisation.

    It is reversible for each of `students`, mixed with a copy that has heavier tails. The two share their centre and
    scale, so a proposal costs two matrix products.
    """

    students: StudentBatch
    heavy_weight: float
    heavy_freedom: int

    def propose(
        self, points: Tensor, size: float, is_independent: Tensor | None, generator: torch.Generator
    ) -> Proposal:
        """Steps of about `size` from (B, n, d) points, and independent draws where the (B, n) mask is true."""
        white = self.students.whiten(points)
        distances = torch.linalg.vector_norm(white, dim=2).square_()
        log_joint = self._compute_log_joint(distances)
        log_density = torch.logaddexp(*log_joint)
        heavy_probability, rho = (log_joint[1] - log_density).exp_(), _draw_step_sizes(size, distances, generator)
        dimension: Tensor | int = points.shape[2]
        if is_independent is not None:  # such a draw conditions neither its component nor its scale on the point
            heavy_probability.masked_fill_(is_independent, self.heavy_weight)
            rho.masked_fill_(is_independent, 1.0)
            distances, dimension = distances.masked_fill(is_independent, 0.0), ~is_independent * dimension
        is_heavy = torch.empty_like(distances).uniform_(generator=generator) < heavy_probability
        freedom = torch.where(is_heavy, self._freedoms[1], self._freedoms[0])
        half_chi_square = torch._standard_gamma((freedom + dimension).div_(2), generator=generator)
        noise_scale = (freedom + distances).div_(half_chi_square).sqrt_().mul_(rho)
        white.mul_((1 - rho.square()).sqrt_()[:, :, None])
        white.addcmul_(
            draw_standard_normal(tuple(white.shape), white, generator), noise_scale[:, :, None], value=0.5**0.5
        )
        proposed = torch.logaddexp(*self._compute_log_joint(torch.linalg.vector_norm(white, dim=2).square_()))
        return Proposal(self.students.unwhiten(white), log_density - proposed, proposed)

    def _compute_log_joint(self, distances: Tensor) -> Tensor:
        """(2, B, n) log densities of a point and its component, from its (B, n) squared Mahalanobis distance."""
        constants, powers = self._coefficients
        return torch.addcmul(constants, powers, (distances / self._freedoms).log1p_(), value=-0.5)

    @cached_property
    def _freedoms(self) -> Tensor:
        return torch.stack([self.students.freedom, torch.full_like(self.students.freedom, self.heavy_freedom)])

    @cached_property
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        size = self.students.mean.shape[2]
        constants = compute_student_log_constant(size, self._freedoms) - self.students.log_volume
        constants[0].add_(math.log1p(-self.heavy_weight))
        constants[1].add_(math.log(self.heavy_weight))
        return constants, self._freedoms + size


@dataclass(frozen=True, kw_only=True)
class HamiltonianConfig:
    step_counts: tuple[int, int] = (4, 20)  # the limits on the leapfrog steps in a trajectory
    trajectory_length: float = 2.1  # in sds, with steps of the full size; about a quarter period decorrelates
    target_acceptance: float = 0.7
    min_curvature: float = 1e-3  # which keeps the mass matrix positive definite


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """A leapfrog trajectory (Duane and others, 1987). It is exact with any `gradient`, though less efficient."""

    gradient: Callable[[Tensor], Tensor]  # of the log density, at (n, d) points
    root: Tensor  # (d, d) root of the inverse mass matrix
    step_size: float  # in sds. Each point takes between a quarter of it and 1.4 times it.
    config: HamiltonianConfig = HamiltonianConfig()

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        sizes = self.step_size * 2 ** torch.empty_like(points[:, :1]).uniform_(-2, 0.5, generator=generator)
        initial_momenta = momenta = draw_standard_normal(tuple(points.shape), points, generator)
        force, (min_count, max_count) = self._compute_force(points), self.config.step_counts
        for _ in range(min(max(math.ceil(self.config.trajectory_length / self.step_size), min_count), max_count)):
            momenta = momenta + sizes / 2 * force
            points = points + (sizes * momenta) @ self.root.T
            force = self._compute_force(points)
            momenta = momenta + sizes / 2 * force
        return Proposal(points, (initial_momenta.square() - momenta.square()).sum(1) / 2)

    def adapt(self, acceptance: float) -> "Hamiltonian":
        """Rejections that remain with small steps are due to an inexact gradient, so their target is lower."""
        target = self.config.target_acceptance * min(1.0, 0.5 + 5 * self.step_size)
        return replace(self, step_size=adapt_step_size(self.step_size, acceptance, target, 1.0))

    def _compute_force(self, points: Tensor) -> Tensor:
        return self.gradient(points).nan_to_num(0.0, 0.0, 0.0) @ self.root
