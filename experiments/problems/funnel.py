"""Neal's funnel: v ~ N(0, 3²) sets the variance e^v of nine more parameters, which are observed with noise."""

import numpy as np

from experiments.problems.problem import Array, Problem, get_array_library

Y = np.array([0.9, -1.4, 0.3, 1.8, -0.6, -0.2, 1.1, -1.0, 0.4])
NOISE_SD = 0.5


def from_normal(u: Array) -> Array:
    v = 3 * u[:, :1]
    return get_array_library(u).hstack([v, get_array_library(u).exp(v / 2) * u[:, 1:]])


def sample_posterior(count: int, rng: np.random.Generator) -> np.ndarray:
    """Exact draws: v from its marginal distribution on a fine grid, then the Gaussian rest given v."""
    grid = np.linspace(-15.0, 15.0, 30_001)
    spread = np.exp(grid) + NOISE_SD**2
    density = np.exp(-0.5 * ((grid / 3) ** 2 + Y @ Y / spread + len(Y) * np.log(spread)))
    v = rng.choice(grid, (count, 1), p=density / density.sum())
    gain = np.exp(v) / (np.exp(v) + NOISE_SD**2)
    return np.hstack([v, gain * Y + np.sqrt(gain) * NOISE_SD * rng.standard_normal((count, len(Y)))])


PROBLEM = Problem("Funnel", 10, 200, from_normal, lambda x: x[:, 1:], Y, NOISE_SD, sample_posterior)
