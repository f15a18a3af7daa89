"""The design of a round: posterior draws that validate the emulator, probes that improve it, and repeated runs."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from faki.emulators.chains import run_hamiltonian_chains
from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.exploration import MAX_UNCERTAIN_MASS, Exploration
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.store import Store
from faki.numerics.replicates import estimate_replicate_scatter
from faki.phases.emulation.config import AcquisitionConfig
from faki.phases.emulation.state import Design, Inputs, ValidationState
from faki.sampling.distributions import Stratified
from faki.sampling.resampling import draw_rows
from faki.sampling.smc import anneal
from faki.sampling.transport import fit_proposal
from faki.state.batch import Batch


def design_round(
    inputs: Inputs,
    posterior: EmulatedPosterior,
    exploration: Exploration,
    repeated_rows: Tensor,
    images: Tensor | None = None,
) -> tuple[Tensor, Design]:
    """The members to run, but for the repeats, and the predictions that they will test.

    For a stochastic model, `images` are further probes. Its scatter leaves an error in the slope that falls as the runs
    lie wider apart, so most are drawn from an overdispersed posterior (Cleary et al., 2021).
    """
    config, generator, space = inputs.config.acquisition, inputs.context.generator, posterior.space
    count, particles = inputs.round_size - len(repeated_rows), exploration.particles.points

    def draw_distinct(points: Tensor, fraction: float) -> Tensor:
        return draw_rows(points.unique(dim=0), int(fraction * count), generator) if len(points) else points

    def select_probes(points: Tensor, probe_count: int) -> Tensor:
        return _select_informative(config, posterior, points, probe_count, exploration.beta)

    has_uncertain_mass = exploration.open_mass > MAX_UNCERTAIN_MASS and (exploration.beta == 1 or images is not None)
    uncertain = draw_distinct(exploration.uncertain, config.uncertain_fraction * has_uncertain_mass)
    failing, distant_count = (
        draw_distinct(exploration.failing, config.failure_fraction),
        int(config.distant_fraction * count),
    )
    if images is None:
        tails = select_probes(exploration.tempered_points, int(config.tail_fraction * count))
        probes = torch.cat([uncertain, tails, select_probes(exploration.distant, max(1, distant_count)), failing])
        draws = draw_rows(particles, count - len(probes), generator)
        points, overdispersed_count = torch.cat([draws, probes]), None
        predicted_outputs = None if space.is_searchable else torch.cat(list(posterior.model.iterate_outputs(draws)))
    else:
        draws = draw_rows(particles, max(1, int(config.stochastic_draw_fraction * count)), generator)
        probes = torch.cat([images, select_probes(exploration.distant, distant_count // 2), uncertain, failing])
        overdispersed_count = max(0, count - len(draws) - len(probes))
        wide = draw_rows(
            _sample_overdispersed(config, posterior, exploration, generator), overdispersed_count, generator
        )
        points = torch.cat([draws, wide, probes])[:count]
        predicted_outputs = torch.cat(list(posterior.model.iterate_outputs(points)))
    design = Design(
        draw_count=len(draws),
        unknowns=space.get_unknowns(points),
        predicted_log_likelihoods=posterior.log_likelihood(points)[0],
        log_prior=space.log_prior(points),
        repeated_rows=repeated_rows,
        failure_probe_count=len(failing),
        predicted_outputs=predicted_outputs,
        overdispersed_count=overdispersed_count,
    )
    return space.sample_members(points, generator), design


def _sample_overdispersed(
    config: AcquisitionConfig, posterior: EmulatedPosterior, exploration: Exploration, generator: torch.Generator
) -> Tensor:
    """Draws of the explored posterior, with the scatter's share of the noise sd multiplied by `overdispersion`."""
    model, points = posterior.model, exploration.particles.points
    inflation = 1 + (config.overdispersion**2 - 1) * float(model.held_out.variances[: posterior.space.size].median())
    if not posterior.space.is_searchable:
        wide = replace(posterior, model=replace(model, amplitudes=model.amplitudes + inflation / exploration.beta - 1))
        return run_hamiltonian_chains(
            wide, points, exploration.step_size, config.trajectory_count, generator, burn_in=True
        )[0].points
    start = Stratified([fit_proposal(exploration.tempered_points).widen(inflation**0.5), posterior.space.normal])
    particles = anneal(
        posterior.build_pessimistic_density(exploration.beta / inflation), start, len(points) // 2, generator
    )
    return exploration.tempered_points if particles is None else particles.points


def _select_informative(
    config: AcquisitionConfig, posterior: EmulatedPosterior, points: Tensor, count: int, beta: float
) -> Tensor:
    """Greedily, `count` points that are both uncertain and far from those before them, relative to their spread."""
    if not (len(points) and count):
        return points[:0]
    errors = (beta * posterior.log_likelihood(points)[1]).nan_to_num(0.0)
    utilities = (errors / config.negligible_error).log1p().clamp(max=4) + 0.5
    members = points[:, : posterior.space.size]
    scaled = members / members.std(0).clamp(min=torch.finfo(points.dtype).tiny)
    separations, indices = torch.ones_like(utilities), []
    for _ in range(count):
        indices.append((utilities * separations).argmax())
        distances = (scaled - scaled[indices[-1]]).square().mean(1)
        separations = torch.minimum(separations, distances / (1 + distances))
    return points[torch.stack(indices)]


def select_repeats(inputs: Inputs, validation: ValidationState, model: EmulatedModel) -> Tensor:
    """The rows of the runs to repeat, which show whether the model is stochastic, has changed, or fails by chance.

    A model may be stochastic only at some times or parameters, so each round's outlier is repeated. It may have changed
    in one region, so the reused run nearest to the worst prediction is too.
    """
    config, runs, results = inputs.config.acquisition, model.runs, validation.results
    store, failed_rows = runs.store, runs.failed_rows[runs.failed_rows >= runs.store.reused]
    reused_rows, new_rows = runs.rows[runs.rows < store.reused], runs.rows[runs.rows >= store.reused]
    if runs.scatter is not None:
        count = max(1, round(config.replicate_fraction * inputs.target.member_count))
        rows = torch.cat(
            [draw_rows(runs.rows[model.held_out.rows], count, inputs.context.generator), model.held_out.outlier]
        )
    elif len(reused_rows) and not results:
        return torch.cat(
            [reused_rows[: config.repeat_count], reused_rows[:1]]
        )  # a stochastic model differs from itself
    else:
        rows = torch.cat([new_rows[: int(len(results) == 1)], model.held_out.outlier]).unique()
        if len(reused_rows) and (worst_row := results[-1].worst_row) is not None:
            offsets = runs.space.standardise(store.points[reused_rows]) - runs.space.standardise(
                store.points[worst_row]
            )
            scale = runs.space.standardise(store.points[runs.rows[runs.is_recent]]).std(0)
            rows = torch.cat(
                [rows, reused_rows[(offsets / scale).nan_to_num(0.0).square().sum(1).argmin(0, keepdim=True)]]
            )
    is_rare = bool(results) and results[-1].random_failure_fraction <= inputs.config.validation.max_failure_fraction
    if validation.are_failures_repeatable is not None or is_rare:
        return rows
    if runs.region is not None:
        failed_rows = failed_rows[~runs.region.predict_failures(store.points[failed_rows])]
    return torch.cat([rows, failed_rows[-config.repeat_count :]])


def compare_repeats(
    store: Store, batch: Batch, rows: Tensor, generator: torch.Generator
) -> Literal["equal", "changed", "stochastic"]:
    """How the last runs of `batch` compare with the `rows` of `store` that they repeat, and with each other."""
    earlier, later = _get_repeats(store, batch, rows)
    is_finite, is_reused = earlier.isfinite().all(1), rows < store.reused
    if not is_finite.any():
        return "equal"
    data, noise = batch.likelihood.approximate_gaussian(earlier[is_finite][:1], generator)
    earlier, later = noise.whiten(earlier - data), noise.whiten(later - data)
    first, second = (rows[:, None] == rows).triu(1).nonzero().T
    if estimate_replicate_scatter(
        torch.cat([earlier[~is_reused], later[first]]), torch.cat([later[~is_reused], later[second]])
    ):
        return "stochastic"
    return "changed" if estimate_replicate_scatter(earlier[is_reused], later[is_reused]) else "equal"


def are_failures_repeated(store: Store, batch: Batch, rows: Tensor) -> bool | None:
    """Whether all the failed runs among `rows` failed again; None if there are none."""
    earlier, later = (outputs.isfinite().all(1) for outputs in _get_repeats(store, batch, rows))
    return None if earlier.all() else not later[~earlier].any()


def _get_repeats(store: Store, batch: Batch, rows: Tensor) -> tuple[Tensor, Tensor]:
    later = batch.select_observed(batch.outputs[len(batch.outputs) - len(rows) :])
    earlier = store.gather_outputs(rows, batch.observed.nonzero()[:, 0])
    is_lacking = earlier.isnan() & earlier.isfinite().any(1, True) & (rows < store.reused)[:, None]
    return later.where(is_lacking, earlier), later
