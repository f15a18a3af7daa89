"""Convergence tests: for many short chains from their points before and after some moves, and for a few long ones.

Every sampler here uses the one rule `Dependence.is_negligible`. The other tests look for a remaining bias. They run on
the host, where sorting is quicker for so few values and each decision would otherwise synchronise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from scipy.special import chdtri, ndtri, softmax
from torch import Tensor

from faki.numerics.devices import read_arrays
from faki.sampling.metropolis import Particles


@dataclass(frozen=True)
class _TestConfig:
    max_correlation: float = 0.3  # the mean correlation with an earlier ensemble that counts as none
    max_excess_correlation: float = 0.2  # by which any one coordinate's may exceed that
    group_size: int = 50  # of the members among which each must not be the nearest to its earlier self
    max_unmoved_fraction: float = 0.08  # of the members that may be so, beyond chance
    tail_fraction: float = 0.025  # of the members, which marks a tail
    max_tail_ratio: float = 2.0  # times that fraction, from which a tail's mass counts as missed
    target_correlation: float = 0.05  # that moves on a cheap density aim at
    min_gain: float = 0.1  # a mean gain in log density that is no chance
    max_gain: float = 5.0  # that one chain counts for


_TESTS = _TestConfig()

Cycle = Callable[[list[Particles]], list[Particles]]


class Mixing(NamedTuple):
    decorrelated: bool
    disagreement: float  # between two populations; 0 if there is only one


def run_until_mixed(
    populations: list[Particles], cycle: Cycle, min_cycles: int, max_cycles: int = 7
) -> tuple[list[Particles], Mixing]:
    """Repeat a cycle of moves until one or two populations are decorrelated from their start, and agree."""
    starts = [population.points for population in populations]
    for number in range(1, max_cycles + 1):
        populations = cycle(populations)
        if number < min(min_cycles, max_cycles):
            continue
        gap = measure_disagreement(populations[0].points, populations[-1].points)
        tests = [Dependence(*read_arrays(start, end.points)) for start, end in zip(starts, populations, strict=True)]
        if gap < 1 and all(test.is_negligible(_TESTS.target_correlation) for test in tests):
            break
    return populations, Mixing(all(test.is_negligible() for test in tests), gap)


def is_rising(before: Tensor, after: Tensor) -> bool:
    """Whether the chains' log densities are still climbing, so that their burn-in is not over."""
    return bool((after - before).nan_to_num(0).clamp(-_TESTS.max_gain, _TESTS.max_gain).mean() >= _TESTS.min_gain)


def measure_disagreement(first: Tensor, second: Tensor) -> float:
    """The largest gap between their fractions below common quantiles, over its 99% quantile under chance."""
    levels = first.new_tensor([0.025, 0.16, 0.5, 0.84, 0.975])
    both = torch.cat([first, second]).sort(0).values
    cuts = both[(levels * len(both)).long()]
    gaps = (first[:, None] < cuts).double().mean(0) - (second[:, None] < cuts).double().mean(0)
    scores = gaps.abs() / (2 * levels * (1 - levels) / len(first)).sqrt()[:, None]
    return float(scores.max()) / math.sqrt(2 * math.log(40 * scores.numel()))


class Dependence:
    """How the (n, k) values `after` some moves depend on those `before`, by their ranks within each column."""

    def __init__(self, before: np.ndarray, after: np.ndarray) -> None:
        self._before, self._after = (
            ranks - ranks.mean(1, keepdims=True) for ranks in (_compute_ranks(before), _compute_ranks(after))
        )

    @cached_property
    def correlations(self) -> np.ndarray:
        """The (k,) rank correlations. A constant column gives 1."""
        scale = np.sqrt((self._before**2).sum(1) * (self._after**2).sum(1))
        return np.divide((self._before * self._after).sum(1), scale, out=np.ones_like(scale), where=scale > 0)

    def is_negligible(self, max_correlation: float = _TESTS.max_correlation, standard_errors: float = 2.0) -> bool:
        """Whether the members are independent of where they were: in every column, and all but a few of them."""
        size, count = self._before.shape
        chance = float(ndtri(1 - 0.5 / (size + 1))) / math.sqrt(count)  # the largest of so many sampling errors
        limit = max_correlation + _TESTS.max_excess_correlation + chance
        if not (self.correlations.mean() < max_correlation and self.correlations.max() < limit):
            return False
        tolerance = standard_errors * math.sqrt(1 / _TESTS.group_size / count)
        return self._measure_unmoved_fraction() <= _TESTS.max_unmoved_fraction + tolerance

    def _measure_unmoved_fraction(self) -> float:
        """The fraction of the members, beyond chance, that are still about where they were. Correlations miss a few.

        Such a member is nearer to its earlier self than any other member of its group is. A group's rows are far
        apart, since copies of a member are adjacent.
        """
        count = self._before.shape[1]
        group_size = min(_TESTS.group_size, count)
        rows = np.arange(-(-count // group_size) * group_size).reshape(group_size, -1).T % count
        before, after = self._before.T[rows], self._after.T[rows]
        distances = (after**2).sum(2)[:, None] - 2 * before @ after.mT  # squared, but for a constant in each row
        is_unmoved = distances.diagonal(axis1=1, axis2=2) <= distances.min(2)
        return max(0.0, float(is_unmoved.mean()) - 1 / group_size)


def has_drifted(before: np.ndarray, after: np.ndarray, level: float = 0.05, max_count: float = math.inf) -> bool:
    """Whether the location or the spread of any column has changed significantly, at this overall `level`.

    A change that would not be significant in `max_count` rows does not count.
    """
    count, size = before.shape
    scores = ndtri((np.arange(2 * count) + 0.5) / (2 * count))[_compute_ranks(np.concatenate([before, after]))]
    features = np.concatenate([scores, np.abs(scores)])
    changes = features[:, count:] - features[:, :count]
    limit = -float(ndtri(level / (4 * size)))
    return bool((np.abs(changes.mean(1)) * math.sqrt(min(count, max_count)) > limit * changes.std(1, ddof=1)).any())


def is_tail_missing(members: np.ndarray, draws: np.ndarray, log_weights: np.ndarray) -> bool:
    """Whether importance-weighted draws put much more mass in a tail of some column than the members do.

    A tail that proposals seldom reach fills too slowly for its drift to show, but the few that do weigh a lot.
    """
    if not (is_valid := np.isfinite(log_weights)).any():
        return False
    draws, weights = draws[is_valid], softmax(log_weights[is_valid])
    ordered, rank = np.sort(members, axis=0), int(_TESTS.tail_fraction * len(members))
    masses = weights @ np.concatenate([draws < ordered[rank], draws > ordered[-1 - rank]], axis=1)
    expected = (rank + 1) / (len(members) + 1)
    return bool(masses.max() > max(_TESTS.max_tail_ratio * expected, expected + 4 * math.sqrt(expected / len(members))))


def _compute_ranks(values: np.ndarray) -> np.ndarray:
    """The (k, n) ranks, from 0, within each column of (n, k) values. Ties share the lowest."""
    columns = np.ascontiguousarray(values.T)
    order = columns.argsort(axis=1)
    ordered, ranks = np.take_along_axis(columns, order, 1), np.empty_like(order)
    is_new = np.diff(ordered, axis=1, prepend=np.nan) != 0
    np.put_along_axis(ranks, order, np.maximum.accumulate(is_new * np.arange(len(values)), axis=1), 1)
    return ranks


def compute_r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of each parameter, the worse of bulk and tails (Vehtari et al., 2021).

    `draws` has the shape (chains, draws, d). R-hat is near 1 for chains that agree, and infinite if none moved.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.maximum(_compute_scale_reduction(halves), _compute_scale_reduction(folded))


def _compute_scale_reduction(draws: np.ndarray) -> np.ndarray:
    chains, n, d = draws.shape
    ranks = stats.rankdata(draws.reshape(-1, d), axis=0).reshape(draws.shape)
    scores = special.ndtri((ranks - 3 / 8) / (chains * n + 1 / 4))
    within, between = scores.var(1, ddof=1).mean(0), scores.mean(1).var(0, ddof=1)
    moved = np.ptp(draws, axis=1).any(0)
    return np.sqrt((n - 1) / n + np.divide(between, within, out=np.full(d, np.inf), where=moved))


def compute_multivariate_ess(draws: np.ndarray) -> float:
    """The number of independent draws worth as much as all the chains: N (det Λ / det Σ)^(1/d).

    Λ is the covariance of the draws and Σ/N that of their mean. Σ sums autocovariances in pairs of lags while its
    determinant grows, which follows a sticky chain further than batch means do. They are taken about the mean of all
    chains, so chains that disagree count for little. Directions in which no draw differs are left out, and the
    result is at most the number of points visited.
    """
    chains, n, d = draws.shape
    varying = draws.reshape(-1, d)[:, np.ptp(draws, axis=(0, 1)) > 0]
    if varying.size == 0:
        return 1.0
    left, values, _ = np.linalg.svd(stats.zscore(varying), full_matrices=False)
    white = left[:, values > 1e-8 * values[0]] * np.sqrt(chains * n)
    lagged = _compute_autocovariances(white.reshape(chains, n, -1))
    log_volume, total = -np.inf, -lagged[0]
    for lag in range(0, n - 1, 2):
        total = total + 2 * (lagged[lag] + lagged[lag + 1])
        spectrum = np.linalg.eigvalsh(total)
        grown = np.log(spectrum).mean() if spectrum[0] > 0 else -np.inf
        if grown <= log_volume and np.isfinite(log_volume):
            break
        log_volume = grown
    visited = chains + np.diff(draws, axis=1).any(2).sum()
    return float(min(chains * n * np.exp(-log_volume), visited))


def _compute_autocovariances(centred: np.ndarray) -> np.ndarray:
    """The symmetrised (lags, d, d) autocovariances, averaged over chains."""
    chains, n, _ = centred.shape
    spectra = np.fft.rfft(centred, 2 * n, axis=1)
    return np.fft.irfft(np.einsum("cfi,cfj->fij", spectra, spectra.conj()).real, axis=0)[:n] / (chains * n)


@dataclass(frozen=True)
class _OutlierConfig:
    level: float = 1e-7  # the probability that a Gaussian posterior gives a draw as far out as an outlier
    persistent_level: float = 0.1  # the same for a whole ensemble, if the member was as far out before
    neighbour_rank: int = 3  # of the neighbour whose distance measures the volume about a member
    max_reference_count: int = 64  # whose volumes are compared with that
    max_pairs: int = 1 << 22  # distances that exist at a time


_OUTLIERS = _OutlierConfig()


def compute_outlier_gap(count: int, size: int, is_persistent: bool) -> float:
    """The nats below the references from which one of `count` members in `size` dimensions may be an outlier."""
    return float(chdtri(size, max(_OUTLIERS.level, is_persistent * _OUTLIERS.persistent_level / count))) / 2


def measure_lowest_gap(log_target: Tensor, size: int) -> Tensor:
    """The nats by which the lowest of the (J,) values lies below the references; not finite if any value is not."""
    return log_target.topk(_count_references(len(log_target), size)).values[-1] - log_target.min()


def find_outliers(members: Tensor, log_prior: Tensor, log_likelihood: Tensor, earlier: Tensor | None) -> Tensor:
    """The mask of the members too far below the references for a Gaussian posterior, in density, likelihood and mass.

    Density alone would reject the wide end of a funnel, or a broad mode. The references are the densest few, so that
    enough members are left. `earlier` is the log density from before the others last mixed: less distance is needed of
    a member that was as far out then.
    """
    count, size = members.shape
    log_target, reference_count = log_prior + log_likelihood, _count_references(count, size)
    references = log_target.topk(reference_count)
    gap = torch.full_like(log_target, compute_outlier_gap(count, size, False))
    if earlier is not None:
        persistent_gap = compute_outlier_gap(count, size, True)
        gap = torch.where(references.values[-1] - earlier > persistent_gap, persistent_gap, gap)
    excess = references.values[-1] - log_target - gap
    is_suspect = (excess > 0) & (log_likelihood.topk(reference_count).values[-1] - log_likelihood > gap)
    is_outlier = ~log_target.isfinite()
    if is_suspect.any():
        points = _whiten(members, members[log_target.topk(count // 2).indices])
        typical = _measure_neighbour_distance(
            points[references.indices[: _OUTLIERS.max_reference_count]], points
        ).median()
        log_volume = size * (_measure_neighbour_distance(points[is_suspect], points) / typical).log()
        is_outlier[is_suspect] |= excess[is_suspect] > log_volume.nan_to_num(0.0, 0.0).clamp(min=0)
    return is_outlier


def _count_references(count: int, size: int) -> int:
    return min(max(2 * size + 2, count // 20), count // 4) + 1


def _whiten(members: Tensor, bulk: Tensor) -> Tensor:
    scale = torch.where(bulk.std(0) > 0, bulk.std(0), 1.0)
    members, bulk = (members - bulk.mean(0)) / scale, (bulk - bulk.mean(0)) / scale
    if len(bulk) < 2 * bulk.shape[1]:
        return members
    _, singular_values, axes = torch.linalg.svd(bulk, full_matrices=False)
    return members @ axes.T / singular_values.clamp(min=1e-12)


def _measure_neighbour_distance(queries: Tensor, points: Tensor) -> Tensor:
    """The distance from each query to a near neighbour that is not a copy of it."""
    parts = []
    for rows in queries.split(max(1, _OUTLIERS.max_pairs // len(points))):
        distances = torch.cdist(rows, points, compute_mode="donot_use_mm_for_euclid_dist")
        nearest = torch.where(distances > 0, distances, torch.inf).topk(_OUTLIERS.neighbour_rank, largest=False)
        parts.append(nearest.values[:, -1])
    return torch.cat(parts)
