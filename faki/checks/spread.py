"""The posterior's location and spread, relative to the prior's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from faki.checks.protocol import FALSE_ALARM_RATE, CheckContext, Finding, select_names
from faki.checks.rendering import create_finding
from faki.kalman.ensemble import compute_moments, normalise_columns
from faki.labels.names import format_by_entry
from faki.loop.state import State
from faki.numerics.devices import read_arrays
from faki.numerics.statistics import compute_empirical_cdf
from faki.priors.coordinates import NormalCoordinates
from faki.state.batch import select_observed
from faki.state.history import has_nonlinear_shift, select_shifts
from faki.state.problem import Problem


@dataclass(frozen=True)
class SpreadCheck:
    uninformed_variance_ratio: float = 0.95  # posterior over prior, before the allowance for sampling error
    max_shape_test_size: int = 200  # with more parameters, only the moments are compared
    max_ks_statistic: float = 1.95  # Kolmogorov–Smirnov, at a significance level of 0.001
    max_variation_ratio: float = 1.7  # between the sd and the mean of the distances from an active bound
    min_conditional_variance_ratio: float = 0.5  # posterior over prior, given the other parameters

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, ensemble, diagnostics = context.problem, context.ensemble, context.diagnostics
        # The members of Kalman steps retain the sampling error of the prior members.
        is_shifted = bool(select_shifts(context.state.history)) and not context.is_settled
        shifts, ratios = _compare_moments(context, is_shifted)
        diagnostics["outside_prior"] = outside = _select_parameters(problem, self._find_outside(context, shifts))
        if outside:
            yield create_finding("outside_prior", names=format_by_entry(outside, problem.names))
        # The model and the result get the parameters in the user's dtype, whose spacing may exceed their sd.
        if problem.settings.stop == "posterior" and (rounded := select_names(problem.names, context.is_rounded)):
            dtype = str(problem.format.dtype).removeprefix("torch.")
            yield create_finding("precision", names=format_by_entry(rounded, problem.names), dtype=dtype)
        diagnostics["collapsed"] = _has_collapsed(context, ratios[np.isfinite(ratios)])
        if diagnostics["collapsed"] and not diagnostics["noiseless"]:
            yield create_finding("collapsed", action="known_noise" if problem.likelihood.names else None)
        is_unchanged = self._find_unchanged(context, shifts, ratios, is_shifted)
        diagnostics["uninformed"] = names = _select_parameters(problem, is_unchanged)
        if ensemble.is_final and is_unchanged.all() and _has_constant_outputs(context.state):
            yield create_finding("constant_model")
        elif ensemble.is_final and names:
            action = None if problem.likelihood.has_density else "add_summary"
            yield create_finding("uninformed", names=format_by_entry(names, problem.names), action=action)

    def _find_outside(self, context: CheckContext, shifts: np.ndarray) -> np.ndarray:
        problem = context.problem
        limit = -float(ndtri(FALSE_ALARM_RATE / 2 / len(shifts))) * math.sqrt(1 + 5 / problem.size)
        is_outside = shifts > limit
        if not problem.gaussian_scale.marginal:  # a heavy tail is no conflict
            return is_outside & (abs(context.mean).max() > limit)
        if is_outside.any() and (domains := problem.coordinates.domains):
            # Data that pull a parameter past a bound give it exponential distances from it, whose sd is their mean.
            gaps = torch.special.log_ndtr(-_get_marginals(problem, context.ensemble.samples).abs()).softmax(0)
            is_active = abs(np.log(*read_arrays(gaps.std(0) / gaps.mean(0)))) < math.log(self.max_variation_ratio)
            marginals = [domains[column] for column in problem.gaussian_scale.columns or ()]
            is_outside &= is_active | [None in (each["low"], each["high"]) or each["periodic"] for each in marginals]
        return is_outside

    def _find_unchanged(
        self, context: CheckContext, shifts: np.ndarray, ratios: np.ndarray, is_shifted: bool
    ) -> np.ndarray:
        problem, history, ensemble = context.problem, context.state.history, context.ensemble
        # Nonlinear Kalman steps can leave an informed parameter unchanged, and distant modes are as wide as the prior.
        is_inconclusive = problem.likelihood.has_density and has_nonlinear_shift(history) and not context.is_settled
        if not history or is_inconclusive or (ensemble.draws is not None and ensemble.draws.modes is not None):
            return np.zeros(len(shifts), bool)
        max_shift = 0.5 if is_shifted else 0.1 + 2 / math.sqrt(len(ensemble.samples))
        is_unchanged = (ratios**2 > self._compute_min_variance_ratio(context, is_shifted)) & (shifts < max_shift)
        if is_unchanged.any() and len(is_unchanged) <= self.max_shape_test_size:
            prior, posterior = (_get_marginals(problem, points) for points in (problem.initial, ensemble.samples))
            is_unchanged &= read_arrays(self._compare_shapes(prior, posterior))[0]
        return is_unchanged

    def _compute_min_variance_ratio(self, context: CheckContext, is_shifted: bool) -> float:
        """The fraction of its variance that a parameter keeps if only spurious correlations act on it."""
        count, ratio = context.problem.size, self.uninformed_variance_ratio
        if not is_shifted:
            return ratio * math.exp(-2 * math.sqrt(2 / len(context.ensemble.samples)))
        if context.problem.localisation is not None:
            return ratio  # localisation removes those correlations
        # Each informed direction removes χ²(1) / J of it. Perturbed data add the sampling error of a variance.
        informed_count = min(context.ensemble.members.shape[1], context.observed_count)
        is_perturbed = any(step.shifter in ("stochastic", "centred") for step in select_shifts(context.state.history))
        error = math.sqrt(2 / count) if is_perturbed else math.sqrt(2 * informed_count) / count
        return max(0.5, ratio * math.exp(-informed_count / count - 3 * error))

    def _compare_shapes(self, prior: Tensor, posterior: Tensor) -> Tensor:
        """The mask of the columns that keep the prior's marginal distribution and conditional variance."""
        pooled = torch.cat([prior, posterior])
        before, after = (compute_empirical_cdf(points.sort(0).values, pooled) for points in (prior, posterior))
        limit = self.max_ks_statistic * math.sqrt(1 / len(prior) + 1 / len(posterior))
        is_similar = (before - after).abs().amax(0) < limit
        if min(len(prior), len(posterior)) < 5 * prior.shape[1]:
            return is_similar
        ratios = _compute_variance_inflation(prior) / _compute_variance_inflation(posterior)
        return is_similar & (ratios > self.min_conditional_variance_ratio)


def _compare_moments(context: CheckContext, is_shifted: bool) -> tuple[np.ndarray, np.ndarray]:
    """The absolute shift of each marginal's mean in prior sds, and the ratio of its sds, or NaN for a constant."""
    problem, scale = context.problem, context.problem.gaussian_scale
    prior_mean, prior_std, mean, std = context.prior_mean, context.prior_std, context.mean, context.std
    if scale.entries or not scale.marginal:
        samples = context.unwrapped_samples if scale.marginal else context.ensemble.samples
        prior, posterior = (compute_moments(_get_marginals(problem, points)) for points in (problem.initial, samples))
        prior_mean, prior_std, mean, std = read_arrays(*prior, *posterior)
        prior_std = np.where(prior_std <= 1e-14 * abs(prior_mean), np.nan, prior_std)
    if scale.marginal and isinstance(problem.coordinates, NormalCoordinates) and not is_shifted:
        return abs(mean), std
    return abs(np.nan_to_num((mean - prior_mean) / prior_std)), std / prior_std


def _get_marginals(problem: Problem, members: Tensor) -> Tensor:
    """One column for each tested parameter. The coordinates of a correlated prior would mix the parameters."""
    scale = problem.gaussian_scale
    return scale.values(members) if scale.marginal else problem.coordinates.to_parameters(members)


def _select_parameters(problem: Problem, mask: np.ndarray) -> list[str]:
    """The names for a mask over the columns of `_get_marginals`."""
    columns = (problem.gaussian_scale.columns or ()) if problem.gaussian_scale.marginal else range(len(mask))
    return [problem.names[column] for column in select_names(columns, mask)]


def _has_collapsed(context: CheckContext, ratios: np.ndarray) -> bool:
    problem, ensemble, mcmc = context.problem, context.ensemble, context.state.mcmc
    if problem.settings.stop != "posterior" or not context.state.history:
        return False
    if (context.std <= 64 * np.finfo(np.float64).eps * np.maximum(abs(context.mean), context.prior_std)).any():
        return True
    is_swept = ensemble.is_final and mcmc is not None and mcmc.sweep_count > mcmc.is_resampled
    if is_swept and len(ensemble.members[:, 0].unique()) < problem.size / 2:
        return True
    count, dimension = ensemble.samples.shape
    min_ratio = 0.3 if problem.localisation is None else 0.1
    return count <= min(dimension, len(ratios)) and bool(np.quantile(ratios, 0.5, method="lower") < min_ratio)


def _has_constant_outputs(state: State) -> bool:
    draws, observed = state.ensemble.draws, state.ensemble.observed
    if draws is None or state.simulation is not None or (state.search is not None and state.search.is_edge_found):
        return False
    mean, std = select_observed(draws.outputs.moments, observed)
    misfits = [record.misfit for record in state.history]
    if not (std <= 1e-12 * mean.abs()).all() or not math.isclose(min(misfits), max(misfits)):
        return False
    # The samples may lie on a plateau, and earlier runs outside it.
    runs = mean if state.evaluations is None else select_observed(state.evaluations.gather_outputs(), observed)
    return not ((runs - mean).abs() > 1e-9 * mean.abs()).any()


def _compute_variance_inflation(points: Tensor) -> Tensor:
    """Each column's variance over its residual variance after a linear regression on the others."""
    columns = normalise_columns(points - points.mean(0))
    correlation = columns.T @ columns
    correlation.diagonal().fill_(1 + 1e-10)  # keeps it invertible with a constant or repeated column
    return torch.linalg.inv_ex(correlation).inverse.diagonal()
