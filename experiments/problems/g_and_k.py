"""The g-and-k distribution: 100 evenly spaced order statistics of 1,000 draws (Duffield and Singh, section 4.1)."""

import numpy as np
from scipy.special import ndtr, ndtri

from experiments.problems.simulator import SimulatorProblem

TRUTH = np.array([3.0, 1.0, 2.0, 0.5])
DRAWS = 1000
RANKS = np.arange(5, DRAWS, 10)
_GAPS = np.diff(RANKS, prepend=0, append=DRAWS + 1).astype(float)


def compute_quantiles(z: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The quantiles that correspond to the (J, n) standard normal ones `z`."""
    a, b, g, k = theta.T[:, :, None]
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform order statistics are ratios of sums of gamma variables, so nothing has to be sorted."""
    sums = rng.standard_gamma(_GAPS, (len(theta), len(_GAPS))).cumsum(1)
    return compute_quantiles(ndtri(sums[:, :-1] / sums[:, -1:]), theta)


def draw_data_set(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The truth, and order statistics of an actual sample from it."""
    z = np.random.default_rng([1, seed]).standard_normal((1, DRAWS))
    return TRUTH, np.sort(compute_quantiles(z, TRUTH[None])[0])[RANKS - 1]


PROBLEM = SimulatorProblem(("A", "B", "g", "k"), lambda z: 10 * ndtr(z), simulate)
