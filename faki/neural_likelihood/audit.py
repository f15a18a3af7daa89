"""The accuracy of a learnt density, estimated from simulations that it was not trained on.

It adapts simulation-based calibration (Talts et al., 2018) and posterior predictive checks (Gelman, Meng and Stern,
1996), and compares the residuals of runs that have nearly the same parameters.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from faki.neural_likelihood.density import Fit


@dataclass(frozen=True, kw_only=True)
class AuditConfig:
    levels: tuple[float, ...] = (0.025, 0.16, 0.5, 0.84, 0.975)  # quantiles at which posteriors are compared
    max_draw_count: int = 4000  # of the posterior draws; more would only cost time
    max_log_density_gap: float = 5.0  # nats, so that a few runs cannot decide
    max_normal_score: float = 3.5  # likewise
    chance_z_score: float = 3.5  # standard errors that are attributed to chance
    neighbour_count: int = 3  # nearest runs that each point is compared with

    # Tests for a change of the model. Discarding runs is costly, and the test is repeated many times.
    min_pair_count: int = 20
    max_pair_count: int = 2000
    change_z_score: float = 4.5
    min_change: float = 0.05  # in sds, beyond chance

    # Limits for a reliable result
    min_held_out: int = 1000  # with fewer, chance hides an error of the size that matters
    max_miscalibration: float = 0.1  # in sds beyond chance
    max_disagreement: float = 0.06  # in sds. The flows share most runs, so their common error can be far larger.
    max_unvisited: float = 0.03
    max_error_variance: float = 0.06  # of the log-likelihood: an sd of 0.25, as for a model without noise
    max_drift: float = 0.05  # in sds of the noise
    min_typicality: float = 0.003


_CONFIG = AuditConfig()


@dataclass(frozen=True)
class Audit:
    held_out: int  # the effective number of this run's held-out simulations in the test of calibration
    miscalibration: float  # the error, in sds and beyond chance, of the posteriors for held-out data
    typicality: float  # the fraction of held-out data that fit their parameters worse than y fits the draws
    disagreement: float  # the rms over the flows of the largest error, in sds, of a quantile of their own posterior
    unvisited: float  # the fraction of the draws that lie away from every run
    unexplained: float = 0.0  # the variance of a dependence of an output on the parameters that the flows miss
    failures: float = 0.0  # and the same for a run's probability of success, relative to its mean
    drift: float = 0.0  # sds of the noise, beyond chance, by which the runs of some rounds differ from the others
    optimism: float = 0.0  # nats by which a run is likelier to the flows that trained on it than to the other one

    @property
    def atypical(self) -> bool:
        return self.typicality < _CONFIG.min_typicality

    @property
    def excess(self) -> dict[str, float]:
        """Each measure of error over the most that a reliable result may have."""
        return {
            "miscalibration": self.miscalibration / _CONFIG.max_miscalibration,
            "disagreement": self.disagreement / _CONFIG.max_disagreement,
            "unvisited": self.unvisited / _CONFIG.max_unvisited,
            "unexplained": self.unexplained / _CONFIG.max_error_variance,
            "failures": self.failures / _CONFIG.max_error_variance,
            "drift": self.drift / _CONFIG.max_drift,
            "optimism": math.sqrt(self.optimism / _CONFIG.max_error_variance),
            "held_out": _CONFIG.min_held_out / max(self.held_out, 1),
        }

    @property
    def passed(self) -> bool:
        return not self.atypical and max(self.excess.values()) <= 1


class Outcomes(NamedTuple):
    """Of all runs, failed ones too."""

    points: Tensor
    succeeded: Tensor
    success_rates: Tensor  # as they were learnt, up to a factor
    rounds: Tensor  # in ascending order


def audit(fit: Fit, draws: Tensor, outcomes: Outcomes, generator: torch.Generator) -> Audit:
    """`draws` are from the learnt posterior."""
    draws = draws[:: math.ceil(len(draws) / _CONFIG.max_draw_count)]
    inputs, weights = fit.density.inputs(draws), fit.log_posteriors.exp()
    nearby_rows = _find_surrounding(inputs, fit.inputs)
    residuals = _compute_moment_errors(fit.compute_normal_scores(nearby_rows, generator))
    # A posterior that lies wholly on its own parameters gives a uniform rank, whatever the density.
    effective_counts = (1 - weights.diagonal(dim1=1, dim2=2)) * (fit.held_out >= fit.reused)
    return Audit(
        held_out=int(effective_counts.sum()),
        miscalibration=_measure_miscalibration(weights, fit.inputs[fit.held_out], generator),
        typicality=_measure_typicality(fit, inputs[::8], generator),
        disagreement=_measure_disagreement(fit.density.compute_log_likelihoods(draws), draws),
        unvisited=_measure_unvisited_fraction(inputs, fit.inputs),
        unexplained=_measure_neighbour_covariance(fit.inputs[nearby_rows], residuals),
        failures=_measure_failure_error(inputs, outcomes._replace(points=fit.density.inputs(outcomes.points))),
        drift=_measure_drift(outcomes.rounds[outcomes.succeeded][nearby_rows], residuals),
        optimism=_measure_optimism(fit),
    )


def _measure_miscalibration(weights: Tensor, inputs: Tensor, generator: torch.Generator) -> float:
    """Simulation-based calibration, with the held-out parameters as the prior, so that each posterior is a sum.

    `weights[k, i]` is the posterior for data i. If the density is right, the rank of the true parameters in each is
    uniform, wherever the runs were made.
    """
    gaps = []
    for column in inputs.unbind(2):
        below = (weights * (column[:, None] < column[..., None])).sum(2)
        tied = (weights * (column[:, None] == column[..., None])).sum(2)
        ranks = below + tied * torch.empty_like(tied).uniform_(generator=generator)
        normal = torch.special.ndtri(ranks.clamp(1e-3, 1 - 1e-3))
        chance = _CONFIG.chance_z_score / math.sqrt(normal.numel())
        gaps += [normal.mean().abs() - chance, 2 * ((normal.std() - 1).abs() - chance / math.sqrt(2))]
    return float(torch.stack(gaps).max().clamp_min(0))


def _measure_typicality(fit: Fit, draws: Tensor, generator: torch.Generator) -> float:
    """A posterior predictive p-value for the chi-square of the normal scores, against the later held-out runs."""
    density, rows = fit.density, fit.held_out[:, fit.held_out.shape[1] // 2 :]
    reference = density.compute_normal_scores(fit.inputs[rows], fit.values[rows], generator).square().sum(2)
    observed = density.compute_normal_scores(draws[None], density.observed[None, None], generator).square().sum(2)
    return float((reference.flatten() >= observed.flatten()[:, None]).double().mean())


def _measure_optimism(fit: Fit) -> float:
    """By Akaike's argument, this is also the variance of the log-likelihood's error from having so few runs.

    The flows have that error in common, so it does not show in their disagreement.
    """
    rows = fit.held_out.flatten()
    scores = fit.density.compute_log_densities(fit.inputs[rows][None], fit.values[rows][None]).unflatten(
        1, fit.held_out.shape
    )
    held_out_scores = scores.diagonal().T
    gaps = ((scores.sum(0) - len(scores) * held_out_scores) / (len(scores) - 1)).clamp(
        -_CONFIG.max_log_density_gap, _CONFIG.max_log_density_gap
    )
    return float(gaps.mean().clamp_min(0))


def _measure_failure_error(draws: Tensor, outcomes: Outcomes) -> float:
    nearby_rows = _find_surrounding(draws, outcomes.points)
    succeeded, success_rates = (
        column[nearby_rows, None].double() for column in (outcomes.succeeded, outcomes.success_rates)
    )
    return _measure_neighbour_covariance(
        outcomes.points[nearby_rows],
        (succeeded / succeeded.mean() - success_rates / success_rates.mean()).nan_to_num(0.0),
    )


def _measure_disagreement(log_likelihoods: Tensor, draws: Tensor) -> float:
    weights = (log_likelihoods - log_likelihoods.logsumexp(0)).softmax(1)
    levels = draws.new_tensor(_CONFIG.levels)
    fractions = weights[:, draws.argsort(dim=0, stable=True)].cumsum(1)[:, (levels * len(draws)).long()]
    edge = 0.5 / len(draws)
    gaps = torch.special.ndtri(fractions.clamp(edge, 1 - edge)) - torch.special.ndtri(levels)[:, None]
    return float(gaps.abs().amax((1, 2)).square().mean().sqrt())


def _measure_unvisited_fraction(draws: Tensor, points: Tensor) -> float:
    """The fraction of the draws that are farther from any run than 99% of the latest runs are from another."""
    reference = find_nearest(points[-min(len(points) // 2, 1000) :], points, 4)[0][:, -1].quantile(0.99)
    return float((find_nearest(draws[::4], points, 1)[0][:, 0] > reference).double().mean())


def find_nearest(points: Tensor, others: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The (n, count) distances to the nearest of `others`, and their indices."""
    neighbours = [torch.cdist(part, others).topk(count, largest=False) for part in points.split(256)]
    return torch.cat([part.values for part in neighbours]), torch.cat([part.indices for part in neighbours])


def _find_surrounding(draws: Tensor, points: Tensor) -> Tensor:
    """The indices of the points that are among the nearest to a draw."""
    return find_nearest(draws, points, _CONFIG.neighbour_count)[1].unique()


def _compute_moment_errors(scores: Tensor) -> Tensor:
    """(n, 2m) columns of unit variance, whose means are the errors of the (n, m) scores' locations and spreads."""
    scores = scores.clamp(-_CONFIG.max_normal_score, _CONFIG.max_normal_score)
    return torch.cat([scores, (scores.square() - 1) / math.sqrt(2)], dim=1)


def _measure_neighbour_covariance(points: Tensor, residuals: Tensor) -> float:
    """The largest covariance, beyond chance, between a column of (n, ·) residuals and the same at neighbouring points.

    It is the variance of the part of the residuals that depends on the parameters. For `_compute_moment_errors`,
    that is also the variance of the error in the log-likelihood.
    """
    if len(points) <= _CONFIG.neighbour_count:
        return 0.0
    indices, others = (
        torch.arange(len(points), device=points.device)[:, None],
        find_nearest(points, points, _CONFIG.neighbour_count + 1)[1],
    )
    pairs = torch.stack([torch.minimum(indices, others), torch.maximum(indices, others)])[:, indices != others].unique(
        dim=1
    )
    products = (residuals - residuals.mean(0))[pairs].prod(0)
    return float(
        (products.mean(0) - _CONFIG.chance_z_score * products.std(0) / math.sqrt(len(products))).max().clamp_min(0)
    )


def _measure_drift(rounds: Tensor, residuals: Tensor) -> float:
    """The largest gap, beyond chance, between the mean (n, ·) residuals of one round, or all from one on, and the rest.

    Runs with the same parameters are alike in every round, unless the model was edited or its members share a draw.
    """
    sizes = rounds.unique_consecutive(return_counts=True)[1]
    if len(sizes) < 2:
        return 0.0
    totals, ends = (residuals - residuals.mean(0)).cumsum(0), sizes.cumsum(0)
    sums = torch.cat([totals[ends - 1].diff(dim=0, prepend=0 * totals[:1]), totals[ends[:-1] - 1]])
    counts = torch.cat([sizes, ends[:-1]]).to(sums.dtype)[:, None]
    effective_counts = counts * (1 - counts / len(rounds))  # the inverse variance of a gap
    gaps = sums.abs() / effective_counts - _CONFIG.change_z_score * residuals.std(0) / effective_counts.sqrt()
    return float(gaps.where(effective_counts >= _CONFIG.min_pair_count, 0.0).max().clamp_min(0))


def has_model_changed(fit: Fit, generator: torch.Generator) -> bool:
    """Whether new runs differ from the reused ones beside them, as they would if the model had changed since."""
    if not 0 < fit.reused < len(fit.inputs):
        return False
    new = torch.arange(fit.reused, len(fit.inputs), device=fit.inputs.device)[-_CONFIG.max_pair_count :]
    old = find_nearest(fit.inputs[new], fit.inputs[: fit.reused], 1)[1][:, 0]
    is_mutual = new[find_nearest(fit.inputs[old], fit.inputs[new], 1)[1][:, 0]] == new
    if int(is_mutual.sum()) < _CONFIG.min_pair_count:
        return False
    gaps = _compute_moment_errors(fit.compute_normal_scores(new[is_mutual], generator)) - _compute_moment_errors(
        fit.compute_normal_scores(old[is_mutual], generator)
    )
    return bool(
        (gaps.mean(0).abs() > _CONFIG.change_z_score * gaps.std(0) / math.sqrt(len(gaps)) + _CONFIG.min_change).any()
    )
