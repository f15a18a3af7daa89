"""A stochastic model's scatter, estimated from the runs' residuals about the emulated mean."""

import math
from dataclasses import replace

import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.exploration import Exploration
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.symmetries import compute_images, list_symmetries
from faki.likelihoods.convolved import MAX_CONVOLVED_OUTPUTS
from faki.likelihoods.scatter import ModelNoiseCovariance, compute_contrasts
from faki.numerics.regression import fit_least_squares
from faki.numerics.statistics import compute_median
from faki.phases.emulation.config import ScatterConfig
from faki.phases.emulation.error import get_replicate_pairs
from faki.phases.emulation.state import EmulationState, Inputs
from faki.sampling.projections import compute_whitening


def can_learn_mean(inputs: Inputs) -> bool:
    """A user's emulator does not separate its error from the scatter."""
    is_affordable = inputs.target.likelihood.is_gaussian or len(inputs.target.data.y) <= MAX_CONVOLVED_OUTPUTS
    return isinstance(inputs.config.emulator, str) and is_affordable


def guess_scatter(inputs: Inputs) -> ModelNoiseCovariance:
    """From the control run, or else from the spread of the latest runs, which at least gives the outputs a scale."""
    target, outputs = inputs.target, inputs.context.store.gather_outputs(None, inputs.columns)
    outputs = _expand_columns(outputs[outputs.isfinite().all(1)][-target.member_count :], inputs.ensemble.observed)
    scatter = target.likelihood.model_noise.estimate or target.estimate_scatter(compute_contrasts(outputs))
    return replace(scatter, mean=compute_median(outputs, 0))


def estimate_scatter(
    inputs: Inputs, state: EmulationState, model: EmulatedModel
) -> tuple[EmulationState, ModelNoiseCovariance, bool]:
    """Σ from the runs near the posterior, and whether it rests on so many more that the emulator needs a new fit."""
    config, ensemble, columns = inputs.config.scatter, inputs.ensemble, inputs.columns
    runs, held_out, max_rows = model.runs, model.held_out, max(3, config.max_residual_values // len(columns))
    components, rows, errors = runs.components, held_out.rows[:max_rows], held_out.errors[:max_rows]
    means = torch.addmm(components.offset, components.coefficients[rows] - errors, components.basis)
    residuals = (runs.store.gather_outputs(runs.rows[rows], columns) - means) / held_out.stds[:max_rows, None]
    residuals *= residuals.std(0) > config.rounding_fraction * means.std(0)
    scatter = inputs.target.estimate_scatter(_expand_columns(residuals, ensemble.observed))
    needs_refit = scatter is not ensemble.scatter and len(runs.rows) > config.refit_growth * state.scatter.run_count
    ratios = residuals.square().mean(0) / (ensemble.scatter or scatter).variances[columns]
    state = state.replace_scatter(run_count=len(runs.rows), std_ratio=float(ratios.nanmedian().sqrt()))
    return state, replace(scatter, mean=_expand_columns(means[:1], ensemble.observed)[0]), needs_refit


def select_images(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, exploration: Exploration
) -> tuple[EmulationState, Tensor]:
    """The next images of the best particle under likely symmetries. Scatter allows no descent on the true model."""
    config, space, count = inputs.config.scatter, posterior.space, state.scatter.image_count
    best = exploration.particles.points[exploration.particles.log_density.argmax()][None]
    if not space.is_searchable or exploration.beta < 1 or count >= config.max_image_count:
        return state, best[:0]
    parameter_space = replace(space, unknown_count=0, angle_rotation=None)
    point = parameter_space.standardise(space.to_members(best))[0]
    symmetries = list_symmetries(config.symmetry, parameter_space, point)[: config.max_image_count]
    images, is_allowed = compute_images(config.symmetry, parameter_space, point, symmetries)
    images = images[is_allowed][count:][: max(1, int(config.image_fraction * inputs.target.member_count))]
    state = state.replace_scatter(image_count=count + len(images) if len(images) else config.max_image_count)
    return state, space.to_points(parameter_space.from_inputs(images), space.get_unknowns(best))


def assess_shape(inputs: Inputs, state: EmulationState, model: EmulatedModel, members: Tensor) -> EmulationState:
    """Test whether the scatter is Gaussian. Before the last round only jumps count, as lack of fit mimics the rest."""
    config, is_detected = inputs.config.scatter, state.scatter.is_detected
    is_gaussian = not _has_jumps(config, model)
    if is_gaussian and (state.has_ended or inputs.is_budget_exhausted):
        is_gaussian = _is_gaussian(config, model, members, 1.0 if is_detected else config.declared_leniency)
    # InternalVariability defines the posterior whatever the shape. Otherwise the error would be of another posterior.
    error = None if is_detected and not is_gaussian else state.error
    return replace(state, error=error).replace_scatter(is_gaussian=is_gaussian)


def _has_jumps(config: ScatterConfig, model: EmulatedModel) -> bool:
    """Whether some replicate differed by far more than the typical residual, and by enough to have given the data."""
    runs = model.runs
    first, second = get_replicate_pairs(runs, torch.arange(len(runs.rows), device=runs.rows.device))
    jumps, distances = (second - first).norm(dim=1), ((first + second) / 2 - runs.components.data).norm(dim=1)
    typical = compute_median(model.held_out.errors.norm(dim=1), 0)
    return bool(((jumps > config.jump_factor * (1 + typical)) & (config.jump_range * jumps > distances)).any())


def _is_gaussian(config: ScatterConfig, model: EmulatedModel, members: Tensor, leniency: float) -> bool:
    """Whether scatter and noise together may be Gaussian, with a covariance that is constant across the posterior."""
    held_out, space = model.held_out, model.runs.space
    variances = held_out.errors.square().mean(0).clamp(min=1e-300)
    fractions, scores = variances.clamp(max=1), held_out.errors / variances.sqrt()
    margin = -float(ndtri(config.significance / (4 * len(fractions)))) / math.sqrt(len(scores))
    skewness, kurtosis = scores.pow(3).mean(0), scores.pow(4).mean(0) - 3
    is_skewed = (skewness.abs() - math.sqrt(6) * margin) * fractions**1.5 > leniency * config.max_skewness
    is_heavy_tailed = (kurtosis - math.sqrt(24) * margin) * fractions.square() > leniency * config.max_kurtosis
    is_flat = (kurtosis < -math.sqrt(24) * margin) & (kurtosis * fractions.square() < config.min_kurtosis)
    if (is_skewed | is_heavy_tailed | is_flat).any():
        return False
    if not space.is_searchable:
        return True
    # The score test of Breusch and Pagan (1979), in units of the posterior's spread.
    regressors = space.to_training_inputs(model.runs.store.points[model.runs.rows[held_out.rows]])
    regressors = (regressors - regressors.mean(0)) @ compute_whitening(space.to_training_inputs(members))
    fit = fit_least_squares(regressors, scores.square() - 1)
    threshold = float(chdtri(regressors.shape[1], config.significance / len(fractions)))
    is_significant = (regressors @ fit.coefficients).square().sum(0) / scores.square().var(0) > threshold
    slopes = fit.coefficients * fractions * is_significant
    return not bool(slopes.square().sum(1).sum().div(2).sqrt() > leniency * config.max_heteroscedastic_shift)


def _expand_columns(rows: Tensor, observed: Tensor) -> Tensor:
    """(n, m) from the columns in the mask `observed`, with NaN in the others."""
    expanded = rows.new_full((len(rows), len(observed)), math.nan)
    expanded[:, observed] = rows
    return expanded
