"""The Metropolis–Hastings rule (Hastings, 1970): a kernel proposes, and `accept` decides.

The two are apart so that one kernel serves both a cheap density, through `run_chains`, and a sweep on the true
model, which must wait for a round of runs between them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from faki.sampling.distributions import LogDensity


class Proposal(NamedTuple):
    points: Tensor  # (n, d); a row that is not finite is rejected
    log_ratio: Tensor  # (n,) log q(x | x′) − log q(x′ | x), the part of the acceptance ratio that is the kernel's
    log_density: Tensor | None = None  # (n,) log q(x′), if the proposals are independent draws


class Kernel(Protocol):
    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        """One proposal x′ for each row x of the (n, d) points."""


@dataclass(frozen=True, eq=False)
class Particles:
    """(n, ..., d) points, with the (n, ...) log density of their target."""

    points: Tensor
    log_density: Tensor

    @classmethod
    def evaluate(cls, target: LogDensity, points: Tensor) -> "Particles":
        """A point that is not finite has no density, and the target does not see it."""
        is_finite = points.isfinite().all(-1)
        points = torch.where(is_finite[..., None], points, 0.0)
        return cls(points, torch.where(is_finite, target(points), -math.inf))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Particles":
        return Particles(self.points[rows], self.log_density[rows])


def accept(log_ratio: Tensor, generator: torch.Generator) -> Tensor:
    """The mask of the proposals to accept, given the logs of their whole acceptance ratios. NaN is a rejection."""
    return torch.empty_like(log_ratio).uniform_(generator=generator).log() < log_ratio


def replace_impossible(
    points: Tensor, log_ratio: Tensor, substitutes: Tensor, log_prior: LogDensity
) -> tuple[Tensor, Tensor, Tensor]:
    """The (n, d) points, `log_ratio` with their log prior added, and that log prior.

    A point that cannot be accepted gets the ratio −inf, and its row of `substitutes`, so that no model sees it.
    """
    is_finite = points.sum(1).abs_() < math.inf
    densities = log_prior(torch.where(is_finite[:, None], points, substitutes))
    log_ratio = (log_ratio + densities).nan_to_num_(-math.inf, -math.inf, -math.inf).masked_fill_(~is_finite, -math.inf)
    return torch.where(log_ratio[:, None] > -math.inf, points, substitutes), log_ratio, densities


def step_chains(
    target: LogDensity, particles: Particles, kernel: Kernel, generator: torch.Generator
) -> tuple[Particles, Tensor]:
    """The particles after one move each, and the acceptance rate, which stays on the device."""
    proposal = kernel.propose(particles.points, generator)
    proposed = Particles.evaluate(target, proposal.points)
    is_accepted = accept(proposed.log_density - particles.log_density + proposal.log_ratio, generator)
    moved = Particles(
        torch.where(is_accepted[..., None], proposed.points, particles.points),
        torch.where(is_accepted, proposed.log_density, particles.log_density),
    )
    return moved, is_accepted.double().mean()


@dataclass(frozen=True, eq=False)
class Chains:
    """The state of n parallel Metropolis chains."""

    particles: Particles
    kernels: tuple[Kernel, ...]  # that one iteration applies in turn
    acceptance: Tensor  # the fraction of the last kernel's proposals that were accepted, on the device
    is_done: bool = False  # set by an adaptation to end the run early


type Adaptation = Callable[[Chains], Chains]


def run_chains(
    target: LogDensity,
    particles: Particles,
    kernels: Sequence[Kernel],
    max_iterations: int,
    generator: torch.Generator,
    adaptation: Adaptation | None = None,
) -> Chains:
    """Run one Metropolis chain from each particle.

    Args:
        target: the log density.
        particles: the start points, with their `target` values.
        kernels: an iteration makes one step with each.
        max_iterations: the number of iterations, unless `adaptation` sets `Chains.is_done` sooner.
        generator: the source of the proposals and of the acceptance decisions.
        adaptation: called after each iteration. It may replace the kernels or the particles. Without it the chains
            are exact, and nothing is read from the device.
    """
    chains = Chains(particles, tuple(kernels), particles.log_density.new_zeros(()))
    for _ in range(max_iterations):
        for kernel in chains.kernels:
            particles, acceptance = step_chains(target, chains.particles, kernel, generator)
            chains = Chains(particles, chains.kernels, acceptance)
        chains = chains if adaptation is None else adaptation(chains)
        if chains.is_done:
            break
    return chains


def adapt_step_size(
    step_size: float, acceptance: float, target: float, max_size: float = 2.0, min_size: float = 1e-6
) -> float:
    """A larger step if the last `acceptance` rate was above its `target`, and a smaller one if it was below."""
    return min(max_size, max(min_size, step_size * math.exp(2 * (acceptance - target))))
