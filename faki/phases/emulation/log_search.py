"""A search on the logarithms of outputs that span decades, for when the best fit is poor and has stopped improving.

Under a prior of many decades, most outputs are either near zero or huge. On a linear scale the first form a plateau,
and the second dominate the fit. Their logarithms have a gradient everywhere. This only chooses runs: the draws always
come from an emulator of the outputs themselves.
"""

from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.exploration import POOR_FIT_CHI_SQUARE
from faki.emulators.store import Store
from faki.emulators.training import TrainingRuns, build_training_runs
from faki.likelihoods.covariances import Covariance
from faki.likelihoods.gaussian import KnownGaussian
from faki.phases.emulation.acquisition import design_round
from faki.phases.emulation.state import EmulationState, Inputs, LogSearchState
from faki.phases.emulation.training import explore_posterior, train_emulators


def propose_points(inputs: Inputs, state: EmulationState, runs: TrainingRuns) -> tuple[EmulationState, Tensor | None]:
    """The points of a round that validates nothing and leaves the draws unchanged; None unless the search is active."""
    best_chi_square = float(runs.components.compute_chi_squares(-runs.components.data[None]))
    state = _track_progress(inputs, state, best_chi_square / len(inputs.columns))
    if not state.log_search.is_active:
        return state, None
    if (transformed := _transform_outputs(inputs, runs.rows[: inputs.config.min_run_count])) is not None:
        (store, likelihood), generator = transformed, inputs.context.generator
        columns = torch.arange(store.width, device=store.points.device)
        runs = build_training_runs(
            store,
            replace(runs.space, unknown_count=0),
            columns,
            likelihood,
            None,
            generator,
            None,
            inputs.config.training,
        )
        trained, posterior = train_emulators(inputs, state.replace_exploration(unknowns=None), runs, likelihood)
        if (exploration := explore_posterior(inputs, trained, posterior, tempers_poor_fit=True)) is not None:
            particles = posterior.space.sample_members(exploration.particles.points, generator)
            points, _ = design_round(inputs, posterior, exploration, runs.rows[:0])
            return trained.replace_exploration(particles=particles, log_likelihoods=None), points
    return replace(state, log_search=replace(state.log_search, is_active=False)), None


def _track_progress(inputs: Inputs, state: EmulationState, misfit: float) -> EmulationState:
    """Append the best run's chi-square per observation, and start or end the search if that calls for it."""
    config, is_active = inputs.config.log_search, state.log_search.is_active
    misfits = (*state.log_search.best_misfits, misfit)
    round_count = config.stall_rounds if is_active else config.start_rounds
    is_stalled = len(misfits) > round_count and misfit > config.misfit_reduction * misfits[-1 - round_count]
    is_useful = misfit > POOR_FIT_CHI_SQUARE and not inputs.is_budget_exhausted
    if is_active is None and is_useful and is_stalled and inputs.ensemble.beta < 1:
        return replace(state, log_search=LogSearchState(is_active=True, best_misfits=(misfit,)), warm_starts={})
    if is_active and (is_stalled or not is_useful):
        state = state.replace_validation(results=state.validation.results[-1:])
        return replace(state, log_search=LogSearchState(is_active=False), warm_starts={})
    return replace(state, log_search=LogSearchState(is_active=is_active, best_misfits=misfits))


def _transform_outputs(inputs: Inputs, best_rows: Tensor) -> tuple[Store, KnownGaussian] | None:
    """The stored observed outputs on a log scale and a likelihood for them, or None if no output spans decades."""
    config, store = inputs.config.log_search, inputs.context.store
    outputs = store.gather_outputs(columns=inputs.columns)
    data, noise = inputs.likelihood.approximate_gaussian(outputs[best_rows], inputs.context.generator)
    sds, finite = noise.variances.sqrt(), outputs[outputs.isfinite().all(1)]
    magnitudes, floors, decile = finite.abs().sort(0).values, config.floor_fraction * sds, len(finite) // 10
    is_wide = magnitudes[-1 - decile] > config.min_decile_ratio * torch.maximum(magnitudes[decile], floors)
    is_wide &= (finite >= 0).all(0) | (finite <= 0).all(0)
    if not is_wide.any():
        return None
    outputs, log_data = (torch.where(is_wide, (values / floors).asinh(), values) for values in (outputs, data))
    variances = torch.where(is_wide, sds.square() / (data.square() + sds.square()), sds.square())
    store = replace(store, blocks=outputs.split([len(block) for block in store.blocks]))
    return store, KnownGaussian(log_data, Covariance(variances))
