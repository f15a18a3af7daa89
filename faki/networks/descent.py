"""The training loop that every network shares: Adam, on the weights' device, keeping what did best on held-out rows.

Adam is due to Kingma and Ba (2015), and its decoupled weight decay to Loshchilov and Hutter (2019).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class TrainingConfig:
    """How long and how fast to train."""

    steps: int
    rate: float
    anneal: bool = True  # whether the rate rises briefly and then falls to zero
    decay: float = 0.0  # of the weights, per unit of rate
    clip: float | None = None  # the largest norm of a network's gradient
    warmup_steps: int = 20  # over which an annealed rate rises, since Adam's first steps would disturb trained weights
    check_every: int = 50  # steps between two evaluations of the held-out loss
    loss_tolerance: float = 0.0  # later weights are kept if their held-out loss is within this of the best
    max_stalled_steps: int | None = None  # the number of steps without a new best that ends the training

    def get_rate(self, step: int) -> float:
        """The learning rate of a step, counted from 1."""
        return self.rate * (min(step / self.warmup_steps, 1.0) * (1 - (step - 1) / self.steps) if self.anneal else 1.0)


def train_network(
    weights: Sequence[Tensor],
    loss: Callable[[Tensor | None], Tensor],
    held_out: Callable[[], Tensor],
    plan: TrainingConfig,
    batches: Iterator[Tensor] | None = None,
) -> Tensor:
    """Train `weights` in place, from their present values, and give the best held-out loss, whose weights are kept.

    `loss` gets the next of `batches`, or None. It and `held_out` give a number, or (K,) numbers for K independent
    networks that lie along the first axis of every weight and are trained as one batch. The host waits for the
    device only to apply `plan.max_stalled_steps`, twice in that many steps. Call this under `enable_autograd()`.
    """
    weights = list(weights)
    with torch.no_grad():
        best_loss = held_out().nan_to_num(math.inf, math.inf)
    if not weights:
        return best_loss
    best = [weight.detach().clone() for weight in weights]
    stalled_steps = torch.zeros_like(best_loss)
    optimiser = torch.optim.AdamW(weights, weight_decay=plan.decay, fused=True)
    for step in range(1, plan.steps + 1):
        take_step(optimiser, loss(None if batches is None else next(batches)), plan.get_rate(step), plan.clip)
        if step % plan.check_every == 0 or step == plan.steps:
            with torch.no_grad():
                current = held_out()
                is_better, is_kept = current < best_loss, current < best_loss + plan.loss_tolerance
                best_loss = current.where(is_better, best_loss)
                stalled_steps = (stalled_steps + plan.check_every) * ~is_better
                for index, weight in enumerate(weights):
                    best[index] = weight.where(is_kept[(..., *[None] * (weight.ndim - is_kept.ndim))], best[index])
        if (
            plan.max_stalled_steps
            and step % max(plan.max_stalled_steps // 2, 1) == 0
            and stalled_steps.min() >= plan.max_stalled_steps
        ):
            break
    with torch.no_grad():
        for weight, value in zip(weights, best, strict=True):
            weight.copy_(value)
    return best_loss


@contextmanager
def enable_autograd() -> Iterator[None]:
    """Gradients work here, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def iterate_minibatches(rows: Tensor, size: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless (K, size) batches of the (K, n) row indices, shuffled anew for each pass."""
    count = rows.shape[1]
    size = min(size, count)
    while True:
        shuffled = rows[:, torch.randperm(count, generator=generator, device=rows.device)]
        yield from shuffled[:, : count - count % size].split(size, dim=1)


def take_step(optimiser: torch.optim.Optimizer, losses: Tensor, rate: Tensor | float, clip: float | None) -> None:
    """Update the optimiser's weights, with no host synchronisation. Non-finite entries of the gradient count as 0.

    `losses` is a number, or (K,) numbers as in `train_network`. Each network's gradient is clipped to the norm `clip`.
    """
    weights = optimiser.param_groups[0]["params"]
    gradients = torch.autograd.grad(losses.sum(), weights, materialize_grads=True)
    rows = [gradient.reshape(*losses.shape, -1) for gradient in gradients]
    flat = torch.cat(rows, dim=-1).nan_to_num_(0.0, 0.0, 0.0)
    if clip is not None:
        flat /= flat.norm(dim=-1, keepdim=True).div_(clip).clamp_min_(1.0)
    for weight, gradient in zip(weights, flat.split([row.shape[-1] for row in rows], dim=-1), strict=True):
        weight.grad = gradient.contiguous().view(weight.shape)
    optimiser.param_groups[0]["lr"] = rate
    optimiser.step()
    optimiser.zero_grad()
