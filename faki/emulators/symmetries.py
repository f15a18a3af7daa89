"""The images of a mode under symmetries that models often have: parameters that swap, and signs that change.

A symmetry is a (2, n) tensor: for each of the n parameters, the index of the one whose value it takes, and a sign.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from faki.emulators.inputs import InputSpace
from faki.sampling.optimisation import minimise_least_squares

type _Change = tuple[int, ...]  # one index for a change of sign, and two for a swap


@dataclass(frozen=True, kw_only=True)
class SymmetryConfig:
    max_prior_drop: float = 8.0  # nats of prior density below the mode's, beyond which an image cannot matter
    match_tolerance: float = 0.1  # the mean relative difference up to which two modes have the same values
    swap_penalty: float = 1e-6  # what a parameter must gain by a swap
    max_parameter_count: int = 40  # beyond which symmetries act on the coordinates instead
    max_combinations: int = 2000  # of swaps, and of changes of sign
    difference_step: float = 1e-3  # in prior sds, for inverting a transform
    inversion_tolerance: float = 0.01  # likewise


def compute_images(
    config: SymmetryConfig, space: InputSpace, point: Tensor, symmetries: Tensor
) -> tuple[Tensor, Tensor]:
    """The (k, d) images of `point` under (k, 2, n) `symmetries`, and the mask of those that the prior allows."""
    if not len(symmetries):
        return point[None][:0], point[:0].bool()
    values = _compute_values(config, space, point)
    images = values[symmetries[:, 0]] * symmetries[:, 1]
    is_new = (images != values).any(1)  # constants may be equal, or zero
    if values is not point:
        images = _invert_parameters(config, space, images, point)
    is_finite = images.isfinite().all(1)
    images = images.where(is_finite[:, None], point)
    return images, is_finite & is_new & (space.log_prior(images) > space.log_prior(point[None]) - config.max_prior_drop)


def list_symmetries(config: SymmetryConfig, space: InputSpace, point: Tensor) -> Tensor:
    """The swaps and the changes of sign that the prior allows one by one, and then their combinations by size."""
    values = _compute_values(config, space, point)
    identity = torch.stack([torch.arange(len(values), device=point.device), torch.ones_like(values).long()])

    def combine_changes(changes: Sequence[_Change]) -> Tensor:
        symmetry = identity.clone()
        for change in changes:
            symmetry[0, list(change)] = identity[0, list(change[::-1])]
            symmetry[1, list(change)] = -1 if len(change) == 1 else 1
        return symmetry

    combinations: list[list[_Change]] = []
    for size in (1, 2):
        if changes := list(itertools.combinations(range(len(values)), size)):
            symmetries = torch.stack([combine_changes([change]) for change in changes])
            allowed = list(itertools.compress(changes, compute_images(config, space, point, symmetries)[1].tolist()))
            combinations += itertools.islice(_iterate_disjoint_sets(allowed), config.max_combinations)
    return torch.stack([identity, *map(combine_changes, sorted(combinations, key=len))])[1:]


def find_symmetry(config: SymmetryConfig, space: InputSpace, point: Tensor, image: Tensor) -> Tensor | None:
    """The symmetry that maps `point` nearly to `image`, if there is any but the identity."""
    old, new = (_compute_values(config, space, each) for each in (point, image))
    gaps = ((new.abs()[:, None] - old.abs()).abs() / (new.abs()[:, None] + old.abs())).nan_to_num(0.0)
    rows = torch.arange(len(old), device=old.device)
    costs = gaps + config.swap_penalty * (rows[:, None] != rows)
    sources = torch.as_tensor(linear_sum_assignment(costs.cpu().numpy())[1], device=old.device)
    signs = torch.where(new * old[sources] < 0, -1, 1)
    is_match = gaps[rows, sources].mean() < config.match_tolerance and ((sources != rows) | (signs < 0)).any()
    return torch.stack([sources, signs]) if is_match else None


def _iterate_disjoint_sets(changes: list[_Change]) -> Iterator[list[_Change]]:
    """The sets of changes that share no parameter, smallest first."""
    sets: list[list[_Change]] = [[]]
    while sets:
        prefixes, sets = sets, []
        for prefix in prefixes:
            used = set(itertools.chain(*prefix))
            for change in changes[changes.index(prefix[-1]) + 1 if prefix else 0 :]:
                if used.isdisjoint(change):
                    sets.append([*prefix, change])
                    yield sets[-1]


def _compute_values(config: SymmetryConfig, space: InputSpace, point: Tensor) -> Tensor:
    """The parameters at `point`; or `point` itself, if its coordinates stand for a whole field."""
    values = _compute_parameters(space, point[None])[0]
    return point if len(values) > config.max_parameter_count else values


def _compute_parameters(space: InputSpace, points: Tensor) -> Tensor:
    return space.coordinates.to_parameters(space.from_inputs(points))


def _invert_parameters(config: SymmetryConfig, space: InputSpace, values: Tensor, start: Tensor) -> Tensor:
    """The points with the parameters `values`, or NaN. A user's transform is inverted by least squares from `start`."""
    if (members := space.coordinates.invert_parameters(values)) is not None:
        return space.standardise(members)
    identity, step = torch.eye(len(start), dtype=start.dtype, device=start.device), config.difference_step
    changes = _compute_parameters(space, start + identity) - _compute_parameters(space, start[None])
    scales = changes.norm(dim=0).clamp(min=1e-300)

    def compute_scaled(points: Tensor) -> Tensor:
        return _compute_parameters(space, points) / scales

    def linearise(points: Tensor) -> tuple[Tensor, Tensor]:
        scaled, shifted = compute_scaled(points), compute_scaled((points[:, None] + step * identity).flatten(0, 1))
        return scaled, (shifted.unflatten(0, points.shape) - scaled[:, None]) / step

    starts = start.expand(len(values), -1)
    points = minimise_least_squares(compute_scaled, linearise, step**-2 * 100, starts, values / scales, starts)
    errors = (compute_scaled(points) - values / scales).abs().amax(1, keepdim=True)
    return points.where(errors < config.inversion_tolerance, torch.nan)
