"""Hamiltonian Monte Carlo, with all chains advanced as one batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], tuple[Tensor, Tensor]]  # the values and their gradients
_TARGET_ACCEPTANCE = 0.85
_PATH_LENGTH = 3.0  # in posterior standard deviations, at the tuned step


def sample_hmc(
    log_density: LogDensity,
    start: Tensor,
    generator: torch.Generator,
    *,
    warmup: int = 150,
    draws: int = 100,
    max_leapfrog: int = 100,
) -> Tensor:
    """(draws, chains, d) samples, from (chains, d) starting points.

    The warm-up tunes one step size and a dense metric. In its first half, chains that lag far behind the others
    restart from a better one, so the target must have a single mode that matters.
    """
    position, step = start, 0.01
    root = torch.eye(start.shape[1], dtype=start.dtype, device=start.device)
    visited = []
    for iteration in range(warmup + draws):
        position, acceptance = _step_chains(log_density, position, root, step, max_leapfrog, generator)
        visited.append(position)
        if iteration >= warmup:
            continue
        step *= math.exp((acceptance - _TARGET_ACCEPTANCE) * (1.0 if iteration < 0.8 * warmup else 0.3))
        if iteration % 15 == 14 and iteration < 0.7 * warmup:
            root = torch.linalg.cholesky(torch.cat(visited[-10:]).T.cov())
        if iteration % 15 == 4 and iteration < 0.5 * warmup:
            position = _restart_laggards(position, log_density(position)[0])
    return torch.stack(visited[warmup:])


def _restart_laggards(position: Tensor, values: Tensor) -> Tensor:
    lagging = ~(values > values.nanquantile(0.9) - 10 - 3 * math.sqrt(position.shape[1]))
    good = position[~lagging]
    stand_ins = good[torch.arange(len(position), device=position.device) % len(good)]
    return torch.where(lagging[:, None], stand_ins, position)


def _step_chains(
    log_density: LogDensity, start: Tensor, root: Tensor, step: float, max_leapfrog: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """One proposal for each chain, and the mean acceptance. Widely varied steps let chains out of narrow places."""
    sizes = step * torch.empty_like(start[:, :1]).uniform_(-2.0, 0.5, generator=generator).exp()
    momentum = torch.empty_like(start).normal_(generator=generator)
    value, gradient = log_density(start)
    energy = momentum.square().sum(1) / 2 - value
    position = start
    for _ in range(min(max_leapfrog, math.ceil(_PATH_LENGTH / step))):
        momentum = momentum + sizes / 2 * gradient @ root
        position = position + sizes * momentum @ root.T
        value, gradient = log_density(position)
        momentum = momentum + sizes / 2 * gradient @ root
    chance = (energy + value - momentum.square().sum(1) / 2).clamp_max(0).exp().nan_to_num(0.0)
    accepted = torch.empty_like(chance).uniform_(generator=generator) < chance
    return torch.where(accepted[:, None], position, start), float(chance.mean())


def compute_value_and_gradient(log_density: Callable[[Tensor], Tensor], position: Tensor) -> tuple[Tensor, Tensor]:
    position = position.detach().requires_grad_()
    value = log_density(position)
    return value.detach(), torch.autograd.grad(value.sum(), position)[0]
