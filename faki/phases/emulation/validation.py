"""Comparing a round of true runs with the emulator's predictions for it."""

import math
from dataclasses import replace

import torch
from scipy.special import chdtri, stdtrit
from torch import Tensor

from faki.emulators.failure_region import fit_failure_region
from faki.emulators.outputs import MAX_CHUNK_VALUES
from faki.emulators.store import Store
from faki.phases.emulation.config import ValidationConfig
from faki.phases.emulation.state import Design, Inputs, Validation, ValidationState
from faki.state.batch import Batch


def validate_round(inputs: Inputs, state: ValidationState, batch: Batch) -> tuple[Validation | None, float]:
    """The validation, if the round was predicted, and the misfit of its posterior draws."""
    config, design, generator, store = (
        inputs.config.validation,
        state.design,
        inputs.context.generator,
        inputs.context.store,
    )
    likelihood, outputs = batch.likelihood, batch.select_observed(batch.outputs)
    unknowns = None if design is None else design.unknowns
    rows = batch.usable[: None if design is None else design.draw_count].nonzero()[:, 0]
    rows = (rows if len(rows) else batch.usable.nonzero()[:, 0])[: max(3, MAX_CHUNK_VALUES // outputs.shape[1])]
    given = None if unknowns is None else unknowns[rows.clamp(max=len(unknowns) - 1)]
    chi_squares, noise_std = likelihood.measure_fit(
        outputs[rows], likelihood.sample_unknowns(outputs[rows], given, 1.0, generator)
    )
    misfit = float(chi_squares.median()) / outputs.shape[1]
    if design is None:
        return None, misfit
    count, has_succeeded = len(design.predicted_log_likelihoods), torch.ones_like(batch.usable)
    has_succeeded[list(batch.failed)] = False
    # Random failures say nothing of the emulator. Those in a region are draws that it should not have proposed.
    is_counted = has_succeeded | _is_in_failure_region(store, batch) if batch.failed else has_succeeded
    is_counted = is_counted | bool(state.are_failures_repeatable)
    predicted, draws = design.predicted_outputs, slice(design.draw_count)
    if predicted is not None and predicted.shape[1] != outputs.shape[1]:  # the observations in use have changed
        return None, misfit

    if predicted is not None and inputs.ensemble.scatter is not None:
        data, noise = likelihood.approximate_gaussian(predicted[draws], generator)
        predicted, actual = (
            noise.whiten(part - data) for part in (predicted, outputs.where(has_succeeded[:, None], math.nan)[:count])
        )
        scatter = noise.whiten(inputs.ensemble.scatter.select(batch.observed).sample(count, generator))
        misfit = float(predicted[draws].square().mean(1).median())  # a run's misfit would include its scatter
        return _validate_mean(config, design, predicted, actual, scatter, is_counted[:count]), misfit

    log_likelihoods = torch.full_like(design.predicted_log_likelihoods, -math.inf)
    for chunk in has_succeeded[:count].nonzero()[:, 0].split(max(1, MAX_CHUNK_VALUES // outputs.shape[1])):
        log_likelihoods[chunk] = likelihood.log_prob(outputs[chunk], None if unknowns is None else unknowns[chunk], 1.0)
    result = validate_log_likelihoods(
        config, design, log_likelihoods, is_counted, batch.points.shape[1], len(store) - len(outputs)
    )
    if predicted is None:
        return result, misfit
    is_tested, failure_fraction = has_succeeded[draws], (is_counted & ~has_succeeded)[draws].double().mean()
    if int(is_tested.sum()) < 3 or failure_fraction > config.max_failure_fraction:
        return replace(result, output_error=math.inf), misfit
    # An error with ρ times the variance of the predictions adds ρ to it. Its bias and its heavy tails each move an
    # outer quantile about as much again.
    squares = ((outputs[draws] - predicted)[is_tested] / noise_std).square().mean(0)
    ratio = float((squares / (predicted[is_tested] / noise_std).var(0).clamp(min=config.min_output_std**2)).max())
    return replace(
        result, output_rms=float(squares.mean().sqrt()), output_error=1.96 * (1 - (1 + 3 * ratio) ** -0.5)
    ), misfit


def validate_log_likelihoods(
    config: ValidationConfig, design: Design, actual: Tensor, is_counted: Tensor, dimension: int, first_row: int = 0
) -> Validation:
    """`actual` are those of the draws and the probes, with −inf for a failed run; `is_counted` masks those to judge."""
    log_weights, draws = (
        (actual - design.predicted_log_likelihoods).nan_to_num(-math.inf, neginf=-math.inf),
        slice(design.draw_count),
    )
    counted = log_weights[draws][is_counted[draws]]
    finite = counted[counted.isfinite()]
    if len(finite) < max(3, design.draw_count // 4):
        return Validation(max_log_likelihood=float(actual.max()))
    low, median, high = finite.quantile(finite.new_tensor([0.25, 0.5, 0.75])).tolist()
    robust_error, density = (high - low) / 1.349, actual + design.log_prior
    typical_density = density[draws][density[draws].isfinite()].median()
    is_relevant = density > typical_density - (float(chdtri(dimension, config.tail_probability)) - dimension) / 2
    surprise = float((log_weights - median).where(is_relevant, 0.0).max())
    if int(actual[len(actual) - design.failure_probe_count :].isfinite().sum()) > max(
        1, design.failure_probe_count // 4
    ):
        surprise = math.inf  # the model succeeds where it was expected to fail
    is_relevant[draws] = True
    return Validation(
        error=float(counted.clamp(min=median - max(config.max_shortfall, 4 * robust_error)).std()),
        robust_error=robust_error,
        surprise=surprise,
        log_mean_weight=float(counted.logsumexp(0)) - math.log(len(counted)),
        max_log_likelihood=float(actual.max()),
        random_failure_fraction=1 - len(counted) / design.draw_count,
        worst_row=first_row
        + int((log_weights - median).abs().where(is_relevant & log_weights.isfinite(), 0.0).argmax()),
    )


def _validate_mean(
    config: ValidationConfig, design: Design, predicted: Tensor, actual: Tensor, scatter: Tensor, is_counted: Tensor
) -> Validation:
    """The test of a stochastic model's mean, from (n, m) whitened residuals. A row of NaN is a failed run.

    No run equals its prediction. But the draws' errors must be no larger than the (k, m) draws of `scatter`, and must
    average to zero along the directions in which the parameters move the outputs. The error is what chance cannot
    explain of either, in sds.
    """
    count, has_succeeded = design.draw_count + (design.overdispersed_count or 0), actual.isfinite().all(1)
    errors, best = (actual - predicted)[:count][has_succeeded[:count]], float(design.predicted_log_likelihoods.max())
    if len(errors) < max(3, count // 4):
        return Validation(max_log_likelihood=best)
    _, sizes, axes = torch.linalg.svd(predicted[:count] - predicted[:count].mean(0), full_matrices=False)
    projected = errors @ axes[: max(1, int((sizes > config.min_direction_ratio * sizes[0]).sum()))].T
    # The factor 2 is for the error of the fit, which is as large as that of this mean.
    threshold = -float(stdtrit(len(errors) - 1, config.tail_probability / projected.shape[1])) * math.sqrt(
        2 / len(errors)
    )
    bias = float((projected.mean(0).abs() - threshold * projected.std(0)).max())
    expected_norm, actual_norm = (float(rows.norm(dim=1).median()) for rows in (scatter, errors))
    excess = (
        math.log((1 + actual_norm) / (1 + expected_norm)) - config.max_log_scatter_ratio - 3 / math.sqrt(errors.numel())
    )
    # A probe is a surprise if it fits as well as the draws, and was expected to fit far worse than it does.
    distances, predicted_distances = actual.norm(dim=1), predicted.norm(dim=1)
    is_fitting = distances < predicted_distances[: design.draw_count].max() + expected_norm
    is_surprise = is_fitting & (predicted_distances > distances + 2 * expected_norm + config.max_probe_gain)
    error = max(0.0, bias, excess, int((is_counted & ~has_succeeded)[: design.draw_count].sum()) / design.draw_count)
    return Validation(
        error=error,
        robust_error=error,
        surprise=math.inf if is_surprise.any() else 0.0,
        max_log_likelihood=best,
        random_failure_fraction=1 - float(is_counted[:count].double().mean()),
    )


def _is_in_failure_region(store: Store, batch: Batch) -> Tensor:
    """The mask of the batch's points that lie where the model fails, according to a `store` that includes them."""
    has_failed = torch.cat([~batch.select_observed(block).isfinite().all(1) for block in store.blocks])
    is_in_prior = store.points.isfinite().all(1)
    region = fit_failure_region(store.points[is_in_prior], has_failed[is_in_prior])
    return torch.zeros_like(batch.usable) if region is None else region.predict_failures(batch.points)
