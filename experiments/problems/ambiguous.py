"""Random problems whose data fit in several places, or whose outputs are flat over most of the prior.

As in `families`, a few parameters t enter nonlinearly, and the others, which have normal priors, linearly given t. The
marginal of t is found on a grid that is refined where the mass is. The parameters come in a random order.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, softmax

import faki
from experiments.harness.score import DRAWS
from experiments.problems.families import Block, Exact, draw_gaussians

_CELLS = 120_000  # of the grid, at each level
_REACH = 5.5  # in prior sds
_LOST = 1e-4  # the share of the mass that a refinement may leave out
_LEVELS = 10
_WARM = 0.3  # the power of the density at its centre by which a cell is chosen, as a narrow mode may lie beside that
_MAX_POINT_COUNT = 3_000_000

Curves = Callable[[np.ndarray], np.ndarray]  # from (n, k) nonlinear parameters to (n, m, c) curves


@dataclass(frozen=True)
class Sum:
    """Curves times their heights. A height is a number, or a normal prior."""

    priors: list[Any]
    curves: Curves
    heights: list[Any]
    sd: float


def _draw_heights(count: int, rng: np.random.Generator) -> list[Any]:
    """Equal, nearly equal or unknown."""
    return [[1.0] * count, list(rng.uniform(0.85, 1.15, count)), [stats.norm(1, 0.3)] * count][rng.integers(3)]


def _draw_peaks(rng: np.random.Generator) -> Sum:
    x, count, width = np.linspace(0, 10, rng.integers(25, 60))[:, None], 2 + (rng.random() < 0.7), rng.uniform(0.5, 1.2)
    free = count == 2 and rng.random() < 0.4  # whether the widths are unknown too

    def curves(t: np.ndarray) -> np.ndarray:
        return np.exp(-(((x - t[:, None, :count]) / (t[:, None, count:] if free else width)) ** 2) / 2)

    priors = [stats.uniform(0, 10)] * count + [stats.lognorm(0.3, scale=width)] * (2 * free)
    return Sum(priors, curves, _draw_heights(count, rng), rng.uniform(0.03, 0.15))


def _draw_frequencies(rng: np.random.Generator) -> Sum:
    x, low, span = np.sort(rng.random(rng.integers(25, 60)))[:, None], rng.uniform(2, 8), rng.uniform(8, 24)
    wave, count = (np.sin, np.cos)[rng.integers(2)], 2 + (rng.random() < 0.3)
    priors = [stats.uniform(low, span)] * count
    return Sum(priors, lambda t: wave(x * t[:, None]), _draw_heights(count, rng), rng.uniform(0.1, 0.4))


def _draw_decays(rng: np.random.Generator) -> Sum:
    x, count = np.geomspace(0.03, 8, rng.integers(12, 40))[:, None], 2 + (rng.random() < 0.25)
    scales = np.exp(rng.normal(0, 0.4, count) * (rng.random() < 0.5))
    priors = [stats.lognorm(1.2, scale=scale) for scale in scales]
    return Sum(priors, lambda t: np.exp(-x * t[:, None]), _draw_heights(count, rng), 10 ** rng.uniform(-2.3, -1.3))


def _draw_signs(rng: np.random.Generator) -> Sum:
    x, kind = np.linspace(-2, 2, rng.integers(10, 40)), rng.integers(4)
    priors = [stats.norm(mean, 1) for mean in rng.normal(0, 0.4, 3)]

    def curves(t: np.ndarray) -> np.ndarray:
        a, b = t[:, :1], t[:, 1:2]
        if kind == 0:  # a neuron, whose three weights change sign together
            return np.tanh(2 * a * x + b)[:, :, None]
        if kind == 1:  # an amplitude and a frequency do so too
            return np.stack([np.sin(2 * a * x), np.cos(b * x)], axis=2)
        if kind == 2:  # each on its own
            return np.stack([np.abs(a) / (1 + (2 * b * x) ** 2), x + 0 * a], axis=2)
        return np.stack([a * b * np.exp(-((a * x) ** 2)), x + 0 * a], axis=2)

    heights = [[priors[2]], [priors[2], 1.0], [1.0, priors[2]], [1.0, priors[2]]][kind]
    return Sum(priors[:2], curves, heights, 10 ** rng.uniform(-2, -1))


def _draw_thresholds(rng: np.random.Generator) -> Sum:
    x, kind = np.linspace(0, 1, rng.integers(4, 25)), rng.integers(4)
    gap, width = rng.uniform(1, 3.5), rng.uniform(0.3, 0.8)

    def curves(t: np.ndarray) -> np.ndarray:
        a, b = t[:, :1], t[:, 1:2]
        if kind == 0:  # a load that spills over
            return (np.maximum(a - b, 0) * (1 + 2 * x))[:, :, None]
        if kind == 1:  # growth that begins late
            return np.maximum(3 * x + a - b, 0)[:, :, None]
        if kind == 2:  # a source that few sensors see
            return np.exp(-((a - 2 * x + 1) ** 2 + (b - gap - np.cos(7 * x)) ** 2) / width**2)[:, :, None]
        return np.minimum(np.exp(b - 1) * (0.5 + x) + 0.2 * a, 1)[:, :, None]  # a gauge that saturates

    height = stats.norm(1, 0.2) if rng.random() < 0.5 else 1.0
    return Sum([stats.norm(0, 1), stats.norm(gap, 1)], curves, [height], rng.uniform(0.03, 0.15))


FAMILIES = {
    "peaks": _draw_peaks,
    "frequencies": _draw_frequencies,
    "decays": _draw_decays,
    "signs": _draw_signs,
    "thresholds": _draw_thresholds,
}


def draw_ambiguous_problem(seed: int) -> Exact:
    """The families take turns. The truth is the one of three prior draws whose outputs are largest."""
    rng, name = np.random.default_rng([seed, 2]), list(FAMILIES)[seed % len(FAMILIES)]
    model = FAMILIES[name](rng)
    count, free = len(model.priors), np.array([not np.isscalar(height) for height in model.heights])
    marginals = model.priors + list(itertools.compress(model.heights, free))
    means = np.array([height if np.isscalar(height) else height.mean() for height in model.heights])
    sds = np.array([prior.std() for prior in marginals[count:]])

    def physical(normal: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.ppf(ndtr(column)) for prior, column in zip(marginals, normal.T, strict=False)])

    def terms(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curves = model.curves(physical(t))
        return curves @ means, curves[:, :, free] * sds

    order = rng.permutation(len(marginals))

    def unshuffled(x: np.ndarray) -> np.ndarray:
        return x[:, order.argsort()]

    def forward(x: np.ndarray) -> np.ndarray:
        x, heights = unshuffled(x), np.tile(means, (len(x), 1))
        heights[:, free] = x[:, count:]
        return np.einsum("nmc,nc->nm", model.curves(x[:, :count]), heights) / model.sd

    clean = max(forward(physical(rng.standard_normal((3, len(order))))[:, order]), key=np.linalg.norm)
    y = clean + rng.standard_normal(len(clean))
    draws, evidence = _sample_posterior(Block(terms, model.sd), count, y, rng)
    prior = faki.Prior({f"x{position}": marginals[index] for position, index in enumerate(order)})
    return Exact(name, prior, forward, 1.0, y, physical(draws)[:, order], evidence, unshuffled)


def _sample_posterior(block: Block, count: int, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draws in normal coordinates, and the log evidence.

    The best cells are halved until all of them hold mass. Points scattered in them are then weighed and resampled.
    """

    def log_density(t: np.ndarray) -> np.ndarray:
        return np.concatenate([block.given(part, y)[0] for part in np.array_split(t, 20)])

    axis, width = np.linspace(-_REACH, _REACH, round(_CELLS ** (1 / count)), retstep=True)
    cells = np.array(list(itertools.product(axis, repeat=count)))
    corners = np.array(list(itertools.product((-0.25, 0.25), repeat=count)))
    for level in range(_LEVELS):
        heights = log_density(cells)
        best = heights.argsort()[-(_CELLS // len(corners)) :]
        if softmax(heights)[best].sum() < 1 - _LOST or level == _LEVELS - 1:
            break
        cells, width = (cells[best, None] + width * corners).reshape(-1, count), width / 2
    chances, points, log_weights = softmax(_WARM * heights), np.empty((0, count)), np.empty(0)
    while not len(points) or (np.square(softmax(log_weights)).sum() > 1 / DRAWS and len(points) < _MAX_POINT_COUNT):
        rows = rng.choice(len(cells), _CELLS, p=chances)
        new = cells[rows] + width * rng.uniform(-0.5, 0.5, (_CELLS, count))
        points, log_weights = np.r_[points, new], np.r_[log_weights, log_density(new) - np.log(chances[rows])]
    t = points[rng.choice(len(points), DRAWS, p=softmax(log_weights))]
    linear = draw_gaussians(*block.given(t, y)[1:], rng)
    return np.hstack([t, linear]), float(logsumexp(log_weights) + count * np.log(width) - np.log(len(points)))
