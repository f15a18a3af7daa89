"""PyVBMC with its default settings, on a problem with uniform priors and a known noise variance."""

import time

import numpy as np

from experiments.harness import score
from experiments.problems.published import Benchmark


def sample(problem: Benchmark, seed: int) -> tuple[float, int, float]:
    """The error, the model runs, and the seconds. It starts at the prior's median, with its 68% box as plausible."""
    from pyvbmc import VBMC

    draws = problem.prior.sample(100_000, seed).values
    low, high = draws.min(0, keepdims=True), draws.max(0, keepdims=True)
    likely_low, middle, likely_high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)[:, None]

    def log_density(x: np.ndarray) -> float:
        return float(-((problem.forward(x.reshape(1, -1)) - problem.y) ** 2 / np.asarray(problem.gamma)).sum() / 2)

    np.random.seed(seed)
    began = time.perf_counter()
    posterior, results = VBMC(log_density, middle, low, high, likely_low, likely_high, {"display": "off"}).optimize()
    error = score.compute_error(posterior.sample(score.DRAWS)[0], problem.reference)
    return error, int(results["func_count"]), time.perf_counter() - began
