"""y ~ N(a·1, σ² I) with a ~ N(0, 5²) and log σ² ~ N(2, 1), from Jackson's study of GEKI."""

import numpy as np

from experiments.problems.simulator import SimulatorProblem

TRUTH = np.array([2.0, 2.0])


def transform(z: np.ndarray) -> np.ndarray:
    return np.column_stack([5 * z[:, 0], np.exp((2 + z[:, 1]) / 2)])


def build_problem(size: int) -> SimulatorProblem:
    """The model with `size` observations."""

    def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(theta[:, :1], theta[:, 1:], (len(theta), size))

    return SimulatorProblem(("a", "σ"), transform, simulate)


def sample_posterior(y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Posterior draws of (a, σ): σ² from a fine grid with a integrated out, then a from its normal conditional."""
    n, log_variance = len(y), np.linspace(-5, 9, 8001)
    variance = np.exp(log_variance)
    of_mean = 25 + variance / n
    minus_two_log = (log_variance - 2) ** 2 + (n - 1) * log_variance + n * y.var() / variance
    minus_two_log += np.log(of_mean) + y.mean() ** 2 / of_mean
    weights = np.exp(-0.5 * (minus_two_log - minus_two_log.min()))
    drawn = rng.choice(variance, count, p=weights / weights.sum())
    precision = 1 / 25 + n / drawn
    return np.column_stack([rng.normal(y.sum() / drawn / precision, precision**-0.5), np.sqrt(drawn)])
