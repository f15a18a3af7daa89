"""How well `Prior.from_samples` carries a posterior to the next batch of data.

    python -m experiments.inputs.learnt_priors

A prior is learnt from exact draws. Then a second batch of data pulls one sd along a random direction, and both the
learnt prior and the exact one are weighted by its likelihood, so that no sampler adds an error of its own.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

import faki

Shape = Callable[[np.ndarray], np.ndarray]
Bounds = Sequence[tuple[float, float]]

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
FREE, POSITIVE, UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)


def map_to_ridge(z: np.ndarray) -> np.ndarray:
    return np.c_[1 + 0.5 * z[:, 0], (1 + 0.5 * z[:, 0]) ** 2 + 0.01 * z[:, 1]]


def map_to_funnel(z: np.ndarray) -> np.ndarray:
    return np.c_[z[:, 0], np.exp(z[:, :1] / 2) * z[:, 1:4]]


def map_to_arc(z: np.ndarray) -> np.ndarray:
    return (1 + 0.05 * z[:, 1:2]) * np.c_[np.cos(z[:, 0]), np.sin(z[:, 0])]


def map_to_skewed(z: np.ndarray) -> np.ndarray:
    return stats.gamma(1.5).ppf(stats.norm.cdf(0.6 * z[:, :1] + 0.8 * z[:, 1:9]))


# Each is a function of standard normal draws, and its bounds.
SHAPES: dict[str, tuple[Shape, Bounds]] = {
    "Gaussian, d = 10": (lambda z: z.cumsum(1), [FREE] * 10),
    "piled on a bound": (lambda z: np.c_[abs(z[:, 0]), stats.norm.cdf(z[:, 1]) ** 3], [POSITIVE, UNIT]),
    "skewed, d = 8": (map_to_skewed, [POSITIVE] * 8),
    "skewed, no bounds given": (map_to_skewed, [FREE] * 8),
    "thin parabola": (map_to_ridge, [FREE] * 2),
    "arc": (map_to_arc, [FREE] * 2),
    "funnel, d = 4": (map_to_funnel, [FREE] * 4),
    "two modes": (lambda z: z[:, :2] * 0.3 + 2.0 * (z[:, 2:3] > 0.5), [FREE] * 2),
}


def measure_update_error(shape: Shape, bounds: Bounds, samples: int, seed: int, draws: int = 40_000) -> float:
    """The largest error of a quantile of the second posterior, in sds."""
    rng = np.random.default_rng(seed)
    given, exact = shape(rng.normal(size=(samples, 10))), shape(rng.normal(size=(draws, 10)))
    learnt = faki.Prior.from_samples(faki.PriorSamples(given, bounds=bounds)).sample(draws, seed).values
    direction = rng.normal(size=exact.shape[1]) / exact.std(0)
    datum, sd = np.quantile(exact @ direction, 0.84), (exact @ direction).std()
    weights, true_weights = (stats.norm(datum, sd).pdf(values @ direction) for values in (learnt, exact))
    fractions = []
    for column, reference in zip(learnt.T, exact.T, strict=True):
        order = reference.argsort()
        quantiles = np.interp(LEVELS, true_weights[order].cumsum() / true_weights.sum(), reference[order])
        fractions.append(weights @ (column[:, None] < quantiles) / weights.sum())
    return float(np.abs(stats.norm.ppf(fractions) - stats.norm.ppf(LEVELS)).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    warnings.simplefilter("ignore", faki.InversionWarning)  # of the bounds that are left out on purpose
    seeds = range(parser.parse_args().seeds)
    print("| First posterior | Worst error from 200 samples | from 4,000 |\n|---|---|---|")
    for name, (shape, bounds) in SHAPES.items():
        worst = [max(measure_update_error(shape, bounds, samples, seed) for seed in seeds) for samples in (200, 4000)]
        print(f"| {name} | {worst[0]:.2f} | {worst[1]:.2f} |", flush=True)
