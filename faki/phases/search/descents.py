"""Local searches on the true model: Levenberg–Marquardt steps, with Jacobians by forward differences.

A descent starts only if the density dips between its start point and the nearest known mode: the hill–valley test of
Ursem (1999).
"""

from dataclasses import replace

import torch
from torch import Tensor

from faki.phases.search.config import DescentConfig
from faki.phases.search.posterior import TruePosterior
from faki.phases.search.state import Descent, Mode
from faki.sampling.optimisation import invert_damped_hessian, update_damping


def propose_points(posterior: TruePosterior, descent: Descent, modes: tuple[Mode, ...]) -> Tensor:
    """At first points on the line to the nearest mode. Then a trial, and d neighbours about a noise sd from it."""
    config = posterior.config.descent
    if descent.trial is None:
        start = descent.start.point
        end = min((mode.point for mode in modes), key=lambda point: float((point - start).norm()))
        return torch.lerp(start, end, start.new_tensor(config.path_fractions)[:, None])
    differences = posterior.compute_hessian(modes[0].jacobian).diagonal().rsqrt().clamp(max=config.max_difference_step)
    return torch.cat([descent.trial[None], descent.trial + differences.diag()])


def linearise_mode(posterior: TruePosterior, points: Tensor, outputs: Tensor) -> Mode:
    """From the runs of a trial and its d neighbours."""
    jacobian = ((outputs[1:] - outputs[0]) / (points[1:] - points[0]).diagonal()[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return posterior.build_mode(points[0], outputs[0], jacobian)


def count_points(config: DescentConfig, descent: Descent) -> int:
    """The number of points that `propose_points` returns."""
    return len(config.path_fractions) if descent.trial is None else 1 + len(descent.trial)


def advance_descent(
    posterior: TruePosterior, descent: Descent, main_mode: Mode, points: Tensor, outputs: Tensor
) -> Descent | Mode | None:
    """The descent with its next trial, the mode that it has reached, or None. Far below `main_mode` it ends sooner."""
    config, compute_log_density = posterior.config.descent, posterior.compute_log_density
    if descent.trial is None:
        densities = torch.cat([points.new_tensor([descent.start.log_density]), compute_log_density(points, outputs)])
        has_valley = (densities < densities.cummax(0).values - config.min_valley_depth).any()
        return replace(descent, trial=descent.start.point) if has_valley else None
    best, density = descent.best, compute_log_density(points[:1], outputs[:1])
    if density.isfinite() and (best is None or density > posterior.compute_peak_density(best)):
        best = linearise_mode(posterior, points, outputs)
    if best is None:
        return None
    hessian, is_improved = posterior.compute_hessian(best.jacobian), best is not descent.best
    damping = float(
        update_damping(descent.damping, hessian, descent.trial - best.point, density.new_tensor(is_improved).bool())
    )
    step, gain = _compute_step(posterior, best, hessian, damping)
    min_gain = max(config.min_gain, config.min_gain_fraction * (main_mode.log_mass - best.log_mass))
    if gain > min_gain and descent.step_count + 1 < config.max_steps:
        return replace(descent, trial=best.point - step, best=best, damping=damping, step_count=descent.step_count + 1)
    return best


def _compute_step(posterior: TruePosterior, best: Mode, hessian: Tensor, damping: float) -> tuple[Tensor, float]:
    """The step to subtract, damped further until it is short enough, and its predicted fall in chi-square."""
    gradient = posterior.whiten(best.jacobian) @ posterior.whiten(best.outputs[None] - posterior.data)[0] + best.point
    gradient[list(posterior.space.coordinates.discrete)] = 0
    dampings = damping + gradient.new_tensor([0, *(2.0**power for power in range(-3, 40))])
    steps = invert_damped_hessian(hessian, dampings) @ gradient
    is_short = steps.norm(dim=1) <= posterior.config.descent.max_step_length
    step = steps[is_short.int().argmax()].nan_to_num() * is_short.any()
    return step, float(gradient @ step)
