"""Where the model fails, learnt from the runs that failed and those that succeeded."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.sampling.polynomials import compute_monomials


@dataclass(frozen=True, kw_only=True)
class FailureRegionConfig:
    min_class_count: int = 3  # of failures, and of successes
    max_run_count: int = 20_000  # which locate a boundary well enough
    ridge: float = 1e-5  # weak enough to leave a clean boundary sharp
    min_evidence: float = 3.0  # nats, beyond the BIC penalty, by which a region must beat failures at random
    newton_steps: int = 60
    start_success_rate: float = 0.95  # outside the region


@dataclass(frozen=True, eq=False)
class FailureRegion:
    """A logistic regression for the success of a run, on linear or quadratic terms of the standardised point."""

    centre: Tensor
    scale: Tensor
    weights: Tensor
    degree: int

    def compute_log_odds(self, points: Tensor) -> Tensor:
        return compute_monomials((points - self.centre) / self.scale, self.degree) @ self.weights

    def predict_failures(self, points: Tensor) -> Tensor:
        return self.compute_log_odds(points) < 0


def fit_failure_region(
    points: Tensor, has_failed: Tensor, config: FailureRegionConfig = FailureRegionConfig()
) -> FailureRegion | None:
    """None unless the (n,) failures clearly depend on the (n, d) points."""
    if len(points) > config.max_run_count:  # spaced by the golden ratio, which no period in the rows' order matches
        rows = (torch.arange(config.max_run_count).to(points) * (math.sqrt(5) - 1) / 2 % 1 * len(points)).long()
        points, has_failed = points[rows], has_failed[rows]
    (count, size), failure_count, region = points.shape, int(has_failed.sum()), None
    if min(failure_count, count - failure_count) < config.min_class_count or count < 4 * size:
        return None
    centre, scale, rate = points.mean(0), points.std(0).clamp(min=torch.finfo(points.dtype).tiny), failure_count / count
    best_score = count * (rate * math.log(rate) + (1 - rate) * math.log1p(-rate)) + config.min_evidence
    for degree in (1, 2):
        penalty = math.comb(size + degree, degree) * math.log(count) / 2
        if -penalty <= best_score:  # not even a perfect fit would win
            break
        weights, log_likelihood = _fit_logistic(
            config, compute_monomials((points - centre) / scale, degree), ~has_failed
        )
        if log_likelihood - penalty > best_score:
            best_score, region = log_likelihood - penalty, FailureRegion(centre, scale, weights, degree)
    return region


def _fit_logistic(config: FailureRegionConfig, terms: Tensor, has_succeeded: Tensor) -> tuple[Tensor, float]:
    """The weights and their log-likelihood, where a fraction of the runs fail at random wherever they are.

    Each Newton step, with a line search, is on the runs' posterior probabilities of lying outside the region.
    """
    weights, success_rate = terms.new_zeros(terms.shape[1]), terms.new_tensor(config.start_success_rate)
    step_sizes = 2 * 0.5 ** torch.arange(8, dtype=terms.dtype, device=terms.device)[:, None]

    def compute_log_likelihood(weights: Tensor) -> Tensor:
        successes = success_rate * (weights @ terms.T).sigmoid()
        return successes.where(has_succeeded, 1 - successes).clamp(min=torch.finfo(terms.dtype).tiny).log().sum(-1)

    for _ in range(config.newton_steps):
        outside = (terms @ weights).sigmoid()
        posterior = torch.where(has_succeeded, 1.0, outside * (1 - success_rate) / (1 - success_rate * outside))
        hessian = (terms.T * (outside * (1 - outside))) @ terms
        hessian.diagonal().add_(config.ridge)
        trials = weights + step_sizes * torch.linalg.solve(
            hessian, (posterior - outside) @ terms - config.ridge * weights
        )
        weights = trials[(compute_log_likelihood(trials) - config.ridge / 2 * trials.square().sum(1)).argmax()]
        success_rate = (has_succeeded.sum() / posterior.sum()).clamp(max=1 - 1e-6)
    return weights, float(compute_log_likelihood(weights))
