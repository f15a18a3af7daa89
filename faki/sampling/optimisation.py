"""Levenberg–Marquardt steps from many starts at once, with a correction that follows a curved valley.

The correction is a second-order one, like the geodesic acceleration of Transtrum and Sethna (2012).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Residuals = Callable[[Tensor], Tensor]  # from (n, d) points to (n, m) residuals
Linearisation = Callable[[Tensor], tuple[Tensor, Tensor]]  # to those, and their (n, d, m) derivatives


@dataclass(frozen=True, kw_only=True)
class LeastSquaresConfig:
    max_steps: int = 20
    correction_count: int = 2  # in each step
    min_gain: float = 0.05  # the predicted fall in chi-square that a start needs for a further step
    initial_damping: float = 0.1


def compute_gauss_newton_hessian(derivatives: Tensor, beta: float) -> Tensor:
    """The (n, d, d) Hessians of ½ (β |residuals|² + |points|²), less the residuals' own curvature."""
    hessian = beta * derivatives @ derivatives.mT
    hessian.diagonal(dim1=-2, dim2=-1).add_(1)
    return hessian


def invert_damped_hessian(hessian: Tensor, damping: Tensor) -> Tensor:
    """The (n, d, d) inverses of `hessian` + `damping` I, for (n,) `damping`. They map a gradient to a step."""
    identity = torch.eye(hessian.shape[-1], dtype=hessian.dtype, device=hessian.device)
    return torch.linalg.inv_ex(hessian + damping[:, None, None] * identity).inverse


def update_damping(damping: Tensor | float, hessian: Tensor, step: Tensor, is_improved: Tensor) -> Tensor:
    """A quarter of `damping` after a `step` that improved the fit, and else that which shortens it to a third."""
    curvature = ((hessian @ step[..., None])[..., 0] * step).sum(-1) / step.square().sum(-1)
    return torch.where(is_improved, damping / 4, 3 * damping + 2 * curvature.nan_to_num())


def minimise_least_squares(
    compute_residuals: Residuals,
    linearise: Linearisation,
    beta: float,
    starts: Tensor,
    offsets: Tensor,
    anchors: Tensor,
    config: LeastSquaresConfig = LeastSquaresConfig(),
) -> Tensor:
    """For each of the (n, d) starts, a local minimum of β |residuals − offsets|² + |points − anchors|²."""
    points, damping = starts.clone(), torch.full_like(starts[:, 0], config.initial_damping)
    rows = torch.arange(len(points), device=points.device)
    for _ in range(config.max_steps):
        current, offset, anchor = points[rows], offsets[rows], anchors[rows]
        residuals, derivatives = linearise(current)
        residuals, hessian = residuals - offset, compute_gauss_newton_hessian(derivatives, beta)
        gradient = beta * (derivatives * residuals[:, None]).sum(2) + current - anchor
        inverse = invert_damped_hessian(hessian, damping[rows])
        step = _limit_length((inverse * gradient[:, None]).sum(2))
        trial, expected = current - step, residuals - (step[:, :, None] * derivatives).sum(1)
        initial_cost = beta * residuals.square().sum(1) + (current - anchor).square().sum(1)
        best, best_cost, gain_matrix = current, initial_cost, beta * inverse @ derivatives
        for _ in range(config.correction_count + 1):
            actual = compute_residuals(trial) - offset
            cost = beta * actual.square().sum(1) + (trial - anchor).square().sum(1)
            best, best_cost = torch.where((cost < best_cost)[:, None], trial, best), torch.fmin(cost, best_cost)
            trial = trial - _limit_length((gain_matrix * (actual - expected)[:, None]).sum(2))
        points[rows], damping[rows] = best, update_damping(damping[rows], hessian, step, best_cost < initial_cost)
        rows = rows[(gradient * step).sum(1) > config.min_gain]
        if not len(rows):
            break
    return points


def _limit_length(steps: Tensor) -> Tensor:
    """To one prior sd."""
    steps = steps.nan_to_num(0.0, 0.0, 0.0)
    return steps / torch.linalg.vector_norm(steps, dim=1, keepdim=True).clamp(min=1)
