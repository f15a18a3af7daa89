"""The draws from an emulated posterior, with their outputs."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.exploration import Exploration
from faki.emulators.inputs import InputSpace
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.sampler import sample_posterior
from faki.phases.emulation.state import EmulationState, Inputs
from faki.phases.emulation.stopping import assess_final_draws
from faki.sampling.modes import find_modes
from faki.sampling.resampling import draw_rows
from faki.state.batch import expand_observed
from faki.state.ensemble import Draws, Ensemble, Outputs


def build_draws(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, exploration: Exploration
) -> tuple[EmulationState, Ensemble]:
    """The draws are the exploration's particles unless the run ends here. They use a separate random stream."""
    generator, space = inputs.context.create_generator("draws", inputs.context.round), posterior.space
    points, observed = exploration.particles.points, inputs.ensemble.observed
    ensemble = resample_members(inputs.ensemble, space, points, exploration.beta, generator)
    members, modes, reduced, particles = state.exploration.particles, None, None, None
    if state.has_ended or inputs.is_budget_exhausted:
        final = sample_posterior(posterior, exploration, _count_draws(inputs), generator)
        points, members = final.points, space.sample_members(final.points, generator)
        state = assess_final_draws(inputs, state, final, space)
        modes, particles = find_modes(points[:, : space.size]), state.exploration.particles
        reduced = None if space.basis is None else points[:, : space.size]
    unknowns, likelihood, model = space.get_unknowns(points), posterior.likelihood, posterior.model
    if likelihood.names and unknowns is None:
        unknowns = posterior.draw_unknowns(points, generator)
    sample = next(model.iterate_outputs(points[:200]))  # enough for the sd of the noise
    noise_std = likelihood.measure_fit(sample, None if unknowns is None else unknowns[: len(sample)])[1]
    noise_std = expand_observed(noise_std, observed)
    basis = points.new_zeros((1 + len(model.basis), model.runs.store.width))
    basis[0] = math.nan  # for the outputs that are not observed
    basis[0, inputs.columns], basis[1:, inputs.columns] = model.runs.components.offset, model.basis
    outputs = Outputs("emulator", torch.nn.functional.pad(model.predict_mean(points), (1, 0), value=1.0), basis)
    draws = Draws(members, outputs, noise_std, unknowns, modes, reduced, error=state.error, particles=particles)
    return state, replace(ensemble, draws=draws, is_final=state.has_ended)


def resample_members(
    ensemble: Ensemble, space: InputSpace, points: Tensor, beta: float, generator: torch.Generator
) -> Ensemble:
    """`ensemble` with J of the `points` as its members."""
    points = draw_rows(points, len(ensemble.members), generator)
    members = space.sample_members(points, generator)
    return replace(ensemble, members=members, unknowns=space.get_unknowns(points), outputs=None, beta=beta)


def _count_draws(inputs: Inputs) -> int:
    target, config, forecast_count = inputs.target, inputs.config, inputs.context.store.width - len(inputs.columns)
    width = max(target.parameter_count, target.prior_members.shape[1], forecast_count)
    affordable_count = max(target.member_count, config.max_draw_values // width)
    return config.draw_count or min(config.default_draw_count, affordable_count)
