"""Metropolis moves of a likelihood's unknowns, with the outputs held fixed. They cost no model runs.

Unknowns are (n, B, q): B blocks that are independent given the outputs, each of q standard normal coordinates. Each
half of the members moves with proposals fitted to the other half.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.numerics.linalg import factor_cholesky
from faki.numerics.randomness import draw_standard_normal
from faki.sampling.convergence import is_rising
from faki.sampling.distributions import LogDensity
from faki.sampling.metropolis import Particles, Proposal, run_chains


@dataclass(frozen=True, kw_only=True)
class MoveConfig:
    max_iterations: int = 40  # of a burn-in
    degrees_of_freedom: int = 4  # of the independence proposals, whose tails must be heavier than the target's
    fitted_scales: tuple[float, float] = (0.05, 5.0)  # of random-walk steps, relative to the other half's spread
    prior_scales: tuple[float, float] = (1e-3, 2.0)  # of the steps that are relative to the prior's
    prior_fraction: float = 0.2  # of the steps


@dataclass(frozen=True, eq=False)
class _RandomWalk:
    """Gaussian steps of log-uniform scale."""

    root: Tensor  # (B, q, q)
    config: MoveConfig

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        normal = draw_standard_normal(points.shape, points, generator)
        level, choice = points.new_empty((2, *points.shape[:2], 1)).uniform_(generator=generator)
        scales = self.config.fitted_scales, self.config.prior_scales
        fitted, prior = (low * (level * math.log(high / low)).exp() for low, high in scales)
        steps = torch.where(choice < self.config.prior_fraction, prior * normal, fitted * _multiply(self.root, normal))
        return Proposal(points + steps, points.new_zeros(()))


@dataclass(frozen=True, eq=False)
class _StudentDraw:
    """Independent draws from Student's t."""

    mean: Tensor  # (B, q)
    root: Tensor
    freedom: int

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        size = points.shape[2]
        normal = draw_standard_normal((*points.shape[:2], size + self.freedom), points, generator)
        new = normal[..., :size] * normal[..., size:].square().mean(2, keepdim=True).rsqrt()
        old = torch.linalg.solve_triangular(self.root, (points - self.mean).permute(1, 2, 0), upper=False)
        new_term, old_term = ((part.square().sum(2) / self.freedom).log1p() for part in (new, old.permute(2, 0, 1)))
        return Proposal(self.mean + _multiply(self.root, new), (new_term - old_term) * (self.freedom + size) / 2)


def move_unknowns(
    build_target: Callable[[slice], LogDensity],
    unknowns: Tensor,
    iteration_count: int | None,
    generator: torch.Generator,
    config: MoveConfig = MoveConfig(),
) -> Tensor:
    """Run `iteration_count` iterations or, for None, as many as the density rises in.

    `build_target(rows)` gives the function from those members' unknowns to their (n, B) log densities.
    """
    halves = [rows for rows in (slice(0, None, 2), slice(1, None, 2)) if len(unknowns[rows])]
    targets = list(map(build_target, halves))
    chains = [Particles.evaluate(target, unknowns[rows]) for target, rows in zip(targets, halves, strict=True)]
    for iteration in range(iteration_count or config.max_iterations):
        before = torch.cat([half.log_density for half in chains])
        for index, target in enumerate(targets):
            mean, root = _fit_gaussian(chains[index - 1].points)
            kernels = _StudentDraw(mean, root, config.degrees_of_freedom), _RandomWalk(root, config)
            chains[index] = run_chains(target, chains[index], kernels, 1, generator).particles
        if iteration_count is None and iteration and not is_rising(before, torch.cat([c.log_density for c in chains])):
            break
    moved = torch.empty_like(unknowns)
    for rows, half in zip(halves, chains, strict=True):
        moved[rows] = half.points
    return moved


def _fit_gaussian(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (B, q) mean and a (B, q, q) root of the covariance, or the prior's if there are too few points."""
    count, block_count, size = points.shape
    if count <= size + 1:
        return torch.zeros_like(points[0]), torch.eye(size).to(points).expand(block_count, size, size)
    mean = points.mean(0)
    # An invalid factor is the identity, which is the prior's.
    return mean, factor_cholesky(torch.einsum("nbi,nbj->bij", points - mean, points - mean) / (count - 1))[0]


def _multiply(root: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("bij,nbj->nbi", root, vectors)
