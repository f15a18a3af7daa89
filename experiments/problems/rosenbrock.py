"""The two-parameter Rosenbrock problem of Grumitt, Karamanis and Seljak: a posterior on a thin parabola."""

import numpy as np

from experiments.problems.problem import Array, Problem, get_array_library

DIM = 2
MEMBERS = 100
PRIOR_SD = 10.0
NOISE_SD = np.array([0.01, 1.0])
GAMMA = NOISE_SD**2
Y = np.array([0.0012573, 0.86789514])


def forward(x: Array) -> Array:
    """(J, 2) parameters to (J, 2) outputs."""
    return get_array_library(x).stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]], 1)


def from_normal(u: Array) -> Array:
    """(J, 2) standard normal draws to prior draws."""
    return PRIOR_SD * u


def sample_prior(count: int, rng: np.random.Generator) -> np.ndarray:
    return from_normal(rng.standard_normal((count, DIM)))


def sample_posterior(count: int, rng: np.random.Generator) -> np.ndarray:
    """Exact draws: x₀ by inverting its marginal distribution on a fine grid, then the Gaussian x₁ given x₀."""
    grid = np.linspace(-10.0, 10.0, 200_001)
    log_density = -0.5 * (
        (grid / PRIOR_SD) ** 2 + (grid - Y[1]) ** 2 / GAMMA[1] + (Y[0] + grid**2) ** 2 / (PRIOR_SD**2 + GAMMA[0])
    )
    cumulative = np.cumsum(np.exp(log_density))
    first = np.interp(rng.random(count), cumulative / cumulative[-1], grid)
    variance = 1 / (1 / PRIOR_SD**2 + 1 / GAMMA[0])
    second = variance * (Y[0] + first**2) / GAMMA[0] + np.sqrt(variance) * rng.standard_normal(count)
    return np.stack([first, second], axis=1)


PROBLEM = Problem("Rosenbrock", DIM, MEMBERS, from_normal, forward, Y, NOISE_SD, sample_posterior)
