"""The maxima and curvature of a log density that has no gradients. NaN counts as −inf."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]  # from (n, m) outputs to (n, m) terms, or to (n, 1) totals


@dataclass(frozen=True, kw_only=True)
class CurvatureConfig:
    max_search_iterations: int = 60
    search_tolerance: float = 1e-4  # the range of the log density at which the search for a maximum ends
    max_width_iterations: int = 12  # each may change a width tenfold
    max_blocks: int = 128  # of neighbouring outputs, in which totals are perturbed
    max_members: int = 200  # to which a quadratic is fitted
    max_components: int = 100
    min_singular_value: float = 1e-4  # of a component, relative to the first
    difference_step: float = 0.02  # in sds of the members
    min_curvature: float = 1e-8  # relative to the largest


def find_maxima(terms: LogDensity, start: Tensor, steps: Tensor, config: CurvatureConfig = CurvatureConfig()) -> Tensor:
    """Return the (1, m) outputs that maximise each term, by a pattern search. There may be no finite one."""
    pattern = start.new_tensor([0.0, -0.25, 0.25, -1.0, 1.0])[:, None]  # a tie goes to the first
    for _ in range(config.max_search_iterations):
        trials = start + pattern * steps
        values = terms(trials)
        best = values.argmax(0, keepdim=True)
        start, is_outer = trials.gather(0, best), pattern[best, 0].abs() == 1
        is_flat = values.amax(0) - values.where(values.isfinite(), values.amax(0)).amin(0) < config.search_tolerance
        if (is_flat & ~is_outer & values.isfinite().all(0)).all():
            break
        steps = steps * torch.where(is_outer, 3.0, 0.3)
    return start


def estimate_widths(
    density: LogDensity, centre: Tensor, start: Tensor, is_separable: bool, config: CurvatureConfig = CurvatureConfig()
) -> tuple[Tensor, Tensor]:
    """Return the (1, m) steps at which the second difference is −1, and the slopes in units of those steps."""
    size = centre.shape[1]
    blocks = torch.arange(size, device=centre.device) * min(size, config.max_blocks) // size
    masks = centre.new_ones((1, size)) if is_separable else (blocks == blocks.unique()[:, None]).to(centre.dtype)
    sizes = blocks.bincount()[blocks]
    width, estimate = start, (start, torch.zeros_like(start))
    for _ in range(config.max_width_iterations):
        values = density(torch.cat([centre, centre + masks * width, centre - masks * width]))
        changes = (values[1:] - values[0]).view(2, -1)
        up, down = changes if is_separable else changes[:, blocks] / sizes
        curvature = -(up + down)
        is_valid = curvature.isfinite()
        estimate = width.where(is_valid, estimate[0]), ((up - down) / 2).where(is_valid, estimate[1])
        factor = curvature.clamp(0.01, 100).rsqrt().where(is_valid, 0.2)
        if (factor.log().abs() < 0.05).all():
            break
        width = width * factor
    return estimate


def fit_quadratic_residuals(
    totals: LogDensity, outputs: Tensor, losses: Tensor, scales: Tensor, config: CurvatureConfig = CurvatureConfig()
) -> Tensor:
    """Return (n, m) residuals, linear in the outputs, whose half squares fit minus the log density of the best members.

    Gradients are taken by differences along the principal components of those members, and regressed on the members'
    own components. Where the density curves upwards, the absolute curvature is used.
    """
    best_rows = losses.argsort(stable=True)[: max(2, min(len(losses) // 2, int(losses.isfinite().sum())))]
    points = outputs[best_rows[:: 1 + (len(best_rows) - 1) // config.max_members]]
    centre = points.mean(0)
    coordinates, sds, directions = torch.linalg.svd((points - centre) / scales, full_matrices=False)
    rank = min(int((sds > config.min_singular_value * sds[0]).sum()), config.max_components, len(points) - 1)
    if not rank:
        return torch.zeros_like(outputs)
    root_count = (len(points) - 1) ** 0.5
    coordinates, sds, directions = coordinates[:, :rank], sds[:rank] / root_count, directions[:rank]
    offsets = config.difference_step * sds[:, None] * directions * scales
    slopes = torch.cat([totals(points + offset) - totals(points - offset) for offset in offsets], dim=1) / (
        2 * config.difference_step
    )
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    # Of two estimates of a cross term, the one from the weaker component's slope has the less noise.
    lower = (-slopes.T @ coordinates / root_count).tril()
    curvatures, axes = torch.linalg.eigh(lower + lower.tril(-1).T)
    curvatures = curvatures.abs().clamp(
        min=config.min_curvature * float(curvatures.abs().max()) + torch.finfo(scales.dtype).tiny
    )
    components = ((outputs - centre) / scales) @ directions.T / sds
    return ((components @ axes) * curvatures.sqrt() - (slopes.mean(0) @ axes) / curvatures.sqrt()) @ axes.T @ directions
