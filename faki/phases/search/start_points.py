"""Start points for descents: earlier runs, the images of modes, and probes of a plateau.

A plateau is a region in which the outputs do not depend on some parameters, as they might further out.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.outputs import iterate_outputs
from faki.emulators.store import Store
from faki.emulators.symmetries import compute_images, find_symmetry, list_symmetries
from faki.numerics.randomness import draw_standard_normal
from faki.phases.search.posterior import TruePosterior
from faki.phases.search.state import Mode, SearchState, StartPoint
from faki.sampling.projections import find_distinct_rows


def add_first_starts(
    state: SearchState, posterior: TruePosterior, prior_members: Tensor, store: Store | None
) -> SearchState:
    """Add the first stored runs and any that rival the samples, or else prior members, and the main mode's images."""
    config, space, mode = posterior.config, posterior.space, state.sampled_modes[0]
    if not space.is_searchable:  # which has too many symmetries to try
        starts = [
            StartPoint(point, chord_step_count=config.chord_step_count)
            for point in space.standardise(prior_members[: config.prior_run_count])
        ]
        return replace(state, pending_starts=(*state.pending_starts, *starts))
    images = _create_images(state, posterior, mode, list_symmetries(config.symmetry, space, mode.point))
    if store is None or not config.uses_stored_runs:
        starts = [StartPoint(point) for point in space.standardise(prior_members[: config.prior_run_count])]
        return replace(state, pending_starts=(*state.pending_starts, *starts, *images[: config.max_image_count]))
    rows, count = store.points.isfinite().all(1).nonzero()[:, 0], max(len(prior_members), config.prior_run_count)
    rows, state = rows[:count], _add_rival_runs(state, posterior, store, rows[count:])
    points, outputs = space.standardise(store.points[rows]), store.gather_outputs(rows, posterior.columns)
    state = add_candidates(state, posterior, tuple(map(StartPoint, points)), outputs)

    # Within the range of the runs, an image cannot fit if its linear misfit is far beyond the largest curvature.
    jacobian, low, high = posterior.whiten(mode.jacobian), points.amin(0), points.amax(0)
    curvatures = (posterior.whiten(outputs - mode.outputs) - (points - mode.point) @ jacobian).norm(dim=1)
    max_distance = 2 * curvatures.nan_to_num(0.0).max()

    def can_fit(point: Tensor) -> bool:
        is_outside = ((point < low) | (point > high)) & ((point - mode.point).abs() > config.linkage_distance)
        return bool(is_outside.any() or ((point - mode.point) @ jacobian).norm() < max_distance)

    images = [image for image in images if can_fit(image.point)]
    return replace(state, pending_starts=(*state.pending_starts, *images[: config.max_image_count]))


def _add_rival_runs(state: SearchState, posterior: TruePosterior, store: Store, rows: Tensor) -> SearchState:
    """Add the runs among `rows` that lie far from every sample, and yet have as high a density as samples do."""
    config = posterior.config
    rows = rows[:: 1 + len(rows) // config.max_stored_run_count]
    points = posterior.space.standardise(store.points[rows])
    is_far = torch.cdist(points, posterior.samples).amin(1) > config.linkage_distance
    if not is_far.any():
        return state
    points, min_density = points[is_far], posterior.compute_min_density(state.modes[0])
    for outputs in iterate_outputs(store, rows[is_far], posterior.columns):
        chunk, points = points.tensor_split([len(outputs)])
        if (is_rival := posterior.compute_log_density(chunk, outputs) > min_density).any():
            state = add_candidates(state, posterior, tuple(map(StartPoint, chunk[is_rival])), outputs[is_rival])
    return state


def add_warm_starts(state: SearchState, posterior: TruePosterior, ensembles: tuple[Tensor, ...]) -> SearchState:
    """Add the members of each earlier temperature that are farthest from the samples. Resampling may lose a mode."""
    starts, config, space = list(state.pending_starts), posterior.config, posterior.space
    count, step_count = (
        (config.warm_start_count, 0) if space.is_searchable else (space.size // 2, config.chord_step_count)
    )
    for members in ensembles[::-1][:: 1 + len(ensembles) // (config.warm_temperature_count + 1)]:
        points = space.standardise(members[find_distinct_rows(members)])
        distances = torch.cdist(points, posterior.samples).amin(1)
        farthest = points[distances.argsort(descending=True)[:count]]
        starts += [StartPoint(point, chord_step_count=step_count) for point in farthest]
    return replace(state, pending_starts=tuple(starts))


def add_chord_steps(
    state: SearchState, posterior: TruePosterior, starts: tuple[StartPoint, ...], outputs: Tensor
) -> SearchState:
    """Add a Gauss–Newton step from each of `starts` that asks for one, with the Jacobian of the main mode.

    With many parameters, the misfit that this step removes would hide the valley between a start point and the mode.
    """
    points = torch.stack([start.point for start in starts])
    points = points - posterior.compute_newton_steps(state.sampled_modes[0].jacobian, points, outputs)[0]
    is_near = (points.abs().amax(1) < posterior.config.max_chord_distance).tolist()
    added = [
        StartPoint(point, chord_step_count=start.chord_step_count - 1)
        for start, point, is_kept in zip(starts, points, is_near, strict=True)
        if start.chord_step_count and is_kept
    ]
    return replace(state, pending_starts=(*state.pending_starts, *added))


def add_images(
    state: SearchState, posterior: TruePosterior, modes: list[Mode], last_symmetry: Tensor | None = None
) -> SearchState:
    """Add the images of `modes` under every known symmetry, and so in time under their products.

    A symmetry is known if it maps the first mode to another, or else if it is `last_symmetry`, which led to the last.
    """
    config = posterior.config.symmetry
    matches = [find_symmetry(config, posterior.space, modes[0].point, mode.point) for mode in modes[1:]]
    symmetries = state.symmetries
    for symmetry in (*matches, None if matches and matches[-1] is not None else last_symmetry):
        if symmetry is not None and not any(map(symmetry.equal, symmetries)):
            symmetries += (symmetry,)
    state = replace(state, symmetries=symmetries)
    for mode in modes if symmetries else ():
        images = _create_images(state, posterior, mode, torch.stack(symmetries))
        state = replace(state, pending_starts=(*state.pending_starts, *images))
    return state


def add_candidates(
    state: SearchState, posterior: TruePosterior, starts: tuple[StartPoint, ...], outputs: Tensor
) -> SearchState:
    """Add those of `starts` that may lead to a new mode, given their `outputs`.

    A run with a better one near it is dropped, as in multi-level single linkage (Rinnooy Kan and Timmer, 1987).
    """
    points, radius = torch.stack([start.point for start in starts]), posterior.config.linkage_distance
    densities = posterior.compute_log_density(points, outputs)
    is_linked = ((torch.cdist(points, points) < radius) & (densities > densities[:, None])).any(1)
    is_linked |= torch.cdist(points, posterior.samples).amin(1) < radius
    is_candidate = densities.isfinite() & ~(is_linked & is_linked.new_tensor([s.symmetry is None for s in starts]))
    if not posterior.space.is_searchable:
        is_candidate &= posterior.is_beyond_samples(points)
        is_candidate &= posterior.fits_better_than_predicted(state.sampled_modes[0], points, outputs)
    for mode in state.modes:
        is_candidate &= ~posterior.is_in_basin(mode, points, outputs)
    added = [replace(starts[row], log_density=float(densities[row])) for row in is_candidate.nonzero()[:, 0].tolist()]
    return replace(
        state,
        evaluated_images=state.evaluated_images + tuple(start for start in starts if start.symmetry is not None),
        candidate_starts=tuple(sorted([*state.candidate_starts, *added], key=lambda start: -start.log_density)),
    )


def _create_images(state: SearchState, posterior: TruePosterior, mode: Mode, symmetries: Tensor) -> list[StartPoint]:
    points, is_new = compute_images(posterior.config.symmetry, posterior.space, mode.point, symmetries)
    is_new &= ~posterior.is_among_samples(points)
    for known_mode in state.modes:
        is_new &= ~posterior.is_inside(known_mode, points)
    starts = (*state.evaluated_images, *state.pending_starts)
    if earlier := [start.point for start in starts if start.symmetry is not None]:
        is_new &= torch.cdist(points, torch.stack(earlier)).amin(1) > posterior.config.duplicate_distance
    return [StartPoint(points[row], symmetries[row]) for row in is_new.nonzero()[:, 0].tolist()]


def add_probes(state: SearchState, posterior: TruePosterior, generator: torch.Generator) -> SearchState:
    """Add start points that differ from the main mode only in its flat coordinates, while much mass may be unseen.

    By the rule of three (Hanley and Lippman-Hand, 1983), n probes leave up to 3/n of the prior unseen. That is weighted
    by the likelihood of outputs that explain all the misfit that noise does not.
    """
    config, mode = posterior.config.plateau, state.sampled_modes[0]
    is_flat = _find_flat_columns(posterior, mode)
    if state.is_edge_found or not is_flat.any():
        return replace(state, unseen_mass=0.0)
    odds = state.probe_count / 3 * math.exp(-posterior.compute_excess_chi_square(mode) / 2)
    state = replace(state, unseen_mass=1 / (1 + odds))
    if state.unseen_mass < config.max_unseen_mass or state.probe_count >= config.max_probe_count:
        return state
    normal = draw_standard_normal((config.probe_count, len(is_flat)), mode.point, generator)
    sds = torch.linspace(1, config.max_probe_std, len(normal), dtype=normal.dtype, device=normal.device)
    points = torch.where(is_flat, normal * sds[:, None], mode.point)
    return replace(state, pending_starts=tuple(map(StartPoint, points)), probe_count=state.probe_count + len(points))


def detect_edge(state: SearchState, posterior: TruePosterior, points: Tensor, outputs: Tensor) -> SearchState:
    """Record whether a probe among these runs has left the plateau."""
    mode = state.sampled_modes[0]
    is_probe = (
        (points - mode.point)[:, ~_find_flat_columns(posterior, mode)]
        .abs()
        .le(posterior.config.duplicate_distance)
        .all(1)
    )
    is_beyond = is_probe & outputs.isfinite().all(1) & ~posterior.is_in_basin(mode, points, outputs)
    return replace(state, is_edge_found=state.is_edge_found or bool(is_beyond.any()))


def has_edge(state: SearchState, posterior: TruePosterior) -> bool:
    """Whether the samples lie on a plateau that ends. The steps of a discrete parameter are known, and do not count."""
    is_flat = _find_flat_columns(posterior, state.sampled_modes[0])
    is_flat[list(posterior.space.coordinates.discrete)] = False
    return state.is_edge_found and bool(is_flat.any())


def _find_flat_columns(posterior: TruePosterior, mode: Mode) -> Tensor:
    """The (d,) mask of the coordinates on which the outputs do not depend at `mode`."""
    return posterior.whiten(mode.jacobian).norm(dim=1) < posterior.config.plateau.flat_sensitivity
