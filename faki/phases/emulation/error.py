"""How far the draws from an emulated posterior are from the exact posterior, in the sds of the worst parameter."""

import math
from dataclasses import replace

import torch
from scipy.special import fdtri, ndtri
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel, fit_model
from faki.emulators.evidence import estimate_evidence
from faki.emulators.gradient_free import sample_linearised
from faki.emulators.linearisation import linearise
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.training import TrainingRuns
from faki.emulators.warped_process import FittedRegression
from faki.numerics.devices import compute_cumulative_sum
from faki.numerics.randomness import draw_standard_normal
from faki.numerics.statistics import compute_normal_scores
from faki.phases.emulation.config import ErrorConfig
from faki.phases.emulation.state import EmulationState, EmulationStatus, Inputs
from faki.state.ensemble import Ensemble

_OUTER_QUANTILE = 1.96  # of the score, in sds


def estimate_error(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, members: Tensor, beta: float, is_stalled: bool
) -> EmulationState:
    """`state` with the error of `members`, if the run may end here. A pass needs a bound on it within the tolerance."""
    config, has_passed = inputs.config, state.has_passed
    generator = inputs.context.create_generator("error", inputs.context.round)
    if inputs.ensemble.scatter is not None:
        error, bound = (
            _estimate_mean_error(inputs, state, posterior, members, generator) if beta == 1 else (math.inf, math.inf)
        )
        if beta < 1 and (is_stalled or inputs.is_budget_exhausted):
            error = estimate_refit_error(config.error, posterior.model, members, generator, beta)
        has_passed = has_passed and len(_get_replicate_errors(posterior.model)) >= config.error.min_replicate_count
        state = state.replace_scatter(errors=(*state.scatter.errors, bound))
    elif not (has_passed or is_stalled or inputs.is_budget_exhausted):
        return replace(state, error=None)
    elif posterior.space.is_searchable and beta == 1:
        error = bound = _estimate_reweighting_error(inputs, state, posterior, members, generator)
        if is_stalled:  # errors that last come from ripples and jumps, which the two emulators smooth alike
            error = max([error, *(config.validation.margin * result.error for result in state.validation.results[-2:])])
    else:
        results = state.validation.results[-1 - is_stalled :] if beta == 1 else ()  # one may go well by chance
        bound = config.validation.margin * max((result.error for result in results), default=math.inf)
        if (error := bound) > config.error.negligible_error:
            error = min(bound, estimate_refit_error(config.error, posterior.model, members, generator, beta))
        bound = bound if posterior.model.has_varying_slopes else error
    status = EmulationStatus.PASSED if has_passed and bound <= config.tolerance else EmulationStatus.TRAINING
    return replace(state, error=error, status=status)


def add_member_evidence(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, ensemble: Ensemble
) -> EmulationState:
    """For corrected members that may be final. Their runs predict each other, so fresh draws must give the error."""
    stds = [result.output_rms for result in state.validation.results if result.output_rms is not None]
    if state.error is None or not stds or ensemble.draws is None:
        return state
    points = posterior.space.to_points(
        ensemble.samples, ensemble.draws.unknowns if posterior.space.unknown_count else None
    )
    generator = inputs.context.create_generator("draws", inputs.context.round)
    return state.replace_sampling(log_evidence=estimate_evidence(posterior, points, generator, stds[-1] ** 2))


def _estimate_reweighting_error(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, members: Tensor, generator: torch.Generator
) -> float:
    """With few parameters: the score of the draws once they are reweighted by an emulator of half of the runs.

    That shows how much of an error in the log-likelihood moves a quantile. It is scaled to the ratio of the two
    emulators' errors. A validation tests the emulator of the round before, so it overstates an error that is falling.
    """
    model, points = posterior.model, posterior.space.to_points(members, state.exploration.unknowns)
    log_likelihoods, stds = posterior.log_likelihood(points)
    if (rms := float(stds.square().mean().sqrt())) < inputs.config.error.negligible_error:
        return rms
    half = fit_model(model.emulator, None, model.runs.select_half(), generator, model.config)
    half_log_likelihoods, half_stds = replace(posterior, model=half).log_likelihood(points)
    changes = (half_log_likelihoods - log_likelihoods) * (stds.mean() / half_stds.mean()).clamp(max=1)
    changes = (changes - changes.median()).clamp(max=3 * changes.std())  # no single draw may dominate the weights
    levels = torch.special.ndtr(points.new_tensor([-_OUTER_QUANTILE, -1, 0, 1, _OUTER_QUANTILE]))
    ranks = (levels * len(points)).long()
    order = inputs.target.coordinates.to_parameters(members).argsort(dim=0, stable=True)
    expected, min_fraction = torch.special.ndtri(ranks.to(points) / len(points))[:, None], 0.5 / len(points)

    def compute_shift(weights: Tensor) -> float:
        fractions = compute_cumulative_sum(weights[order], 0)[ranks - 1].clamp(min_fraction, 1 - min_fraction)
        return float((torch.special.ndtri(fractions) - expected).abs().max())

    # The same weights on other draws show the Monte Carlo error of that shift.
    weights, permutation = changes.softmax(0), torch.randperm(len(points), generator=generator, device=points.device)
    return math.sqrt(max(0.0, compute_shift(weights) ** 2 - compute_shift(weights[permutation]) ** 2))


def estimate_refit_error(
    config: ErrorConfig,
    model: EmulatedModel,
    members: Tensor,
    generator: torch.Generator,
    beta: float = 1.0,
    adds_noise: bool = True,
) -> float:
    """From (n, d) draws of the model's posterior at `beta`. `adds_noise` if that counts the emulator's error as noise.

    That posterior is compared with one from half of the runs, and with the one that has no added noise. Each is
    linearised and gets the same random numbers, so sampling noise hardly hides their difference.
    """
    space, identity = model.runs.space, torch.eye(len(model.data), dtype=members.dtype, device=members.device)
    width = max(members.shape[1], model.runs.store.parameters.shape[1])
    count = min(config.draw_count, max(config.draw_count // 10, config.max_values // width))
    normals = (draw_standard_normal((count, size), members, generator) for size in (members.shape[1], len(identity)))
    prior_draws, noise = (normal - normal.mean(0) for normal in normals)

    def sample_posterior(emulated: EmulatedModel, covariance: Tensor) -> Tensor:
        eigenvalues, axes = torch.linalg.eigh(covariance)
        perturbations = noise @ axes * eigenvalues.clamp(min=1).sqrt() @ axes.T
        if not emulated.has_gradient:
            return sample_linearised(emulated, space.standardise(members), prior_draws, perturbations, covariance)
        linear = linearise(emulated, members)
        residuals = linear.compute_residuals(prior_draws) + perturbations
        return space.coordinates.to_parameters(space.from_inputs(linear.condition(prior_draws, residuals, covariance)))

    draws = sample_posterior(model, identity / beta + model.added_noise * adds_noise)
    error = compute_score(draws, sample_posterior(model, identity)) if adds_noise or beta < 1 else 0.0
    if model.is_linear:  # which is exact, and half of the runs may not determine it
        return error
    half = fit_model(model.emulator, None, model.runs.select_half(), generator, model.config)  # with a cold start
    half_draws = sample_posterior(half, identity / beta + half.added_noise * adds_noise)
    if space.is_searchable:  # a tempered posterior is so wide that it covers the shift
        return max(error, compute_score(draws, half_draws))
    # If halving the runs multiplies the error's variance by k, the two differ by √(k − 1) times the model's own error.
    # Held-out errors show a larger k, as for a nearly linear model, unless they are those of corrected members.
    ratio = (half.held_out.error / max(model.held_out.error, math.ulp(1.0))) ** 2
    ratio = max(config.halving_ratio, ratio if adds_noise else 0.0)
    return error + compute_score(draws, half_draws) / math.sqrt(ratio - 1)  # a widening and a shift add in one tail


def compute_score(first: Tensor, second: Tensor, candidate_count: int = 256) -> float:
    """The largest shift of a column's outer quantiles between two sets of draws, in sds of their normal scores.

    Ranking is slow, so the values' own moments select the `candidate_count` columns that are ranked.
    """

    def compute_shifts(first: Tensor, second: Tensor) -> Tensor:
        (first_std, first_mean), (std, mean) = torch.std_mean(first, 0), torch.std_mean(second, 0)
        shifts = ((first_mean - mean).abs() + _OUTER_QUANTILE * (first_std - std).abs()) / (first_std + std) * 2
        return shifts.nan_to_num(0.0, 0.0)  # a constant has no error

    columns = compute_shifts(first, second).topk(min(candidate_count, first.shape[1])).indices
    return float(
        compute_shifts(*compute_normal_scores(torch.cat([first[:, columns], second[:, columns]])).chunk(2)).max()
    )


def _estimate_mean_error(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, members: Tensor, generator: torch.Generator
) -> tuple[float, float]:
    """A stochastic model's error and a bound on it, from the scatter of its runs and any bias that they show."""
    config, model = inputs.config.error, posterior.model
    biases = [inputs.config.validation.margin * result.error for result in state.validation.results[-1:]]
    biases.append(estimate_drift(config, model)[1])
    differences = _get_replicate_errors(model)
    # A chaotic model that always starts from one state repeats itself, and its roughness is its variability.
    if len(differences) >= config.min_replicate_count and (
        state.scatter.is_detected or differences.abs().max() > inputs.config.scatter.identical_difference
    ):
        biases.append(_estimate_lack_of_fit(config, model, differences))
    if not isinstance(model.fitted, FittedRegression):
        biases.append(estimate_refit_error(config, model, members, generator))
    errors = _bootstrap_errors(inputs, posterior, members, generator)
    return math.hypot(errors.median(), *biases), math.hypot(errors.quantile(config.confidence), *biases)


def _bootstrap_errors(
    inputs: Inputs, posterior: EmulatedPosterior, members: Tensor, generator: torch.Generator
) -> Tensor:
    """Draws of the error that comes from estimating a stochastic model's covariance Σ and its mean outputs.

    Each draw is a small change of the log-likelihood. To first order it moves the posterior mean of any quantity by its
    covariance with that change, so one set of posterior draws serves all of them.
    """
    config, model, scatter = inputs.config.error, posterior.model, inputs.ensemble.scatter
    points, components = posterior.space.to_points(members, None), model.runs.components
    residuals = model.data - model.predict_mean(points)
    fractions = (model.held_out.variances * posterior.likelihood.model_noise.weight).clamp(max=1)  # of Σ in the noise
    # The whitened Σ has independent errors in its entries. Unless the components are truncated, the runs do not
    # scatter outside their span, so the data's residual there (as of a redundant output) has no part in those errors.
    outer = (components.unexplained * components.is_truncated * fractions.median()).sqrt()
    rows = torch.cat([residuals * fractions.sqrt(), outer.expand(len(points), 1)], dim=1)
    normals = draw_standard_normal((config.bootstrap_count, rows.shape[1], rows.shape[1]), rows, generator)
    std = math.sqrt(scatter.sampling_variance / 2) if scatter else 0.0
    changes = std * torch.stack([(rows @ normal * rows).sum(1) for normal in normals])
    if isinstance(fitted := model.fitted, FittedRegression):
        basis, stds = (
            fitted.compute_basis(posterior.space.to_emulator_inputs(points)),
            (fitted.gains * model.amplitudes).sqrt(),
        )
        shifts = (
            basis @ (stds * normal) for normal in draw_standard_normal((len(changes), *stds.shape), stds, generator)
        )
        changes += torch.stack([(shift * (residuals - shift / 2)).sum(1) for shift in shifts])
    parameters = inputs.target.coordinates.to_parameters(members)
    scores = compute_normal_scores(parameters[:, :: 1 + parameters.shape[1] // config.max_parameter_count])
    changes = (changes - changes.mean(1, keepdim=True)) / len(points)
    return ((changes @ scores).abs() + _OUTER_QUANTILE * (changes @ scores.square()).abs() / 2).nan_to_num(0.0).amax(1)


def get_replicate_pairs(runs: TrainingRuns, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The (k, r) components of successive runs with the same parameters, among these rows of the training runs."""
    rows = rows[runs.rows[rows].argsort()]  # an order that does not depend on the runs' outputs
    groups, order = runs.store.points[runs.rows[rows]].unique(dim=0, return_inverse=True)[1].sort(stable=True)
    is_pair, coefficients = groups.diff() == 0, runs.components.coefficients[rows[order]]
    return coefficients[:-1][is_pair], coefficients[1:][is_pair]


def _get_replicate_errors(model: EmulatedModel) -> Tensor:
    """(k, r) differences between replicates of near runs, scaled to have the variance of one run's scatter."""
    return torch.sub(*get_replicate_pairs(model.runs, model.held_out.rows)) / math.sqrt(2)


def _estimate_lack_of_fit(config: ErrorConfig, model: EmulatedModel, replicate_errors: Tensor) -> float:
    """The sd, in noise sds, that the residuals significantly have beyond the pure error (Draper and Smith, 1998)."""
    total, pure, count = model.held_out.variances, replicate_errors.square().mean(0), len(model.held_out.rows)
    each_ratio = float(fdtri(count, len(replicate_errors), 1 - config.significance / len(total)))
    freedom = float(total.sum().square() / total.square().sum())  # of the sum, in components (Satterthwaite, 1946)
    pooled_ratio = float(fdtri(count * freedom, len(replicate_errors) * freedom, 1 - config.significance))
    each, pooled = (total - pure * config.variance_ratio * ratio for ratio in (each_ratio, pooled_ratio))
    return float(torch.maximum(each.max(), pooled.mean()).clamp(min=0).sqrt())


def estimate_drift(config: ErrorConfig, model: EmulatedModel) -> tuple[float, float]:
    """How far the reused runs lie from the new ones: in standard errors, and in the noise sds that they move the mean.

    Only the leading components count, as those are the ones in which the parameters move the outputs.
    """
    runs, held_out = model.runs, model.held_out
    is_reused, errors = runs.rows[held_out.rows] < runs.store.reused, held_out.errors[:, : runs.space.size]
    old, new = errors[is_reused], errors[~is_reused]
    if min(len(old), len(new)) < 2 * config.min_replicate_count:
        return 0.0, 0.0
    gaps, stds = (old.mean(0) - new.mean(0)).abs(), (old.var(0) / len(old) + new.var(0) / len(new)).sqrt()
    multiplicity = float(ndtri(0.25) - ndtri(0.25 / len(gaps)))  # what the largest of several has over a single one
    scores = (gaps / stds).nan_to_num(0.0) - multiplicity
    return float(scores.max()), float(((scores - config.drift_margin).clamp(min=0) * stds).max()) * len(old) / len(
        errors
    )
