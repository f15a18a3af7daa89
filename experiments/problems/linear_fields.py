"""Linear measurements of a square Gaussian field, whose posterior and evidence have closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import faki
from experiments.harness.score import DRAWS
from experiments.problems.published import Benchmark

# The score sees only marginals, so the exact quantiles of a Gaussian serve as its reference draws.
NORMAL_QUANTILES = ndtri((np.arange(DRAWS)[:, None] + 0.5) / DRAWS)


@dataclass(frozen=True)
class FieldProblem(Benchmark):
    log_evidence: float
    kriging_weights: np.ndarray  # (m, cells) from noise-free measurements to the conditional mean


def build_field_problem(
    side: int, length: float, count: int, radius: float, std: float, rng: np.random.Generator
) -> FieldProblem:
    """`count` averages, each with random weights within `radius` cells of a random cell. A radius of 0 gives values."""
    points, prior = np.argwhere(np.ones((side, side))), faki.Prior({"k": faki.Field((side, side), length)})
    weights = rng.random((side**2, count)) * (cdist(points, rng.choice(points, count, replace=False)) <= radius)
    weights, used = weights / weights.sum(0), weights.any(1)
    distances = np.sqrt(3) * cdist(points[used], points) / length
    cross = weights[used].T @ ((1 + distances) * np.exp(-distances))
    y = np.asarray(prior.sample(1, seed=int(rng.integers(2**31))).values)[0] @ weights + std * rng.normal(size=count)
    covariance = cross @ weights + std**2 * np.eye(count)
    gain = np.linalg.solve(covariance, cross)
    reference = y @ gain + np.sqrt(1 - (gain * cross).sum(0)) * NORMAL_QUANTILES
    log_evidence = float(stats.multivariate_normal(cov=covariance).logpdf(y))
    kriging_weights = np.linalg.solve(cross @ weights, cross)
    return FieldProblem("field", prior, lambda k: k @ weights, std**2, y, reference, log_evidence, kriging_weights)
