"""Vecchia's (1988) approximation: each point is drawn given only its nearest neighbours among the earlier points.

Then x = W x + s z, with a sparse triangular W. The first points, which span the domain, are drawn exactly. The order
of the points follows Guinness (2018).
"""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from faki.priors.fields.correlation import Dense, factor_correlation

Stages = list[tuple[slice, Tensor]]  # rows of a sparse matrix that do not depend on each other


@dataclass(frozen=True, kw_only=True)
class VecchiaConfig:
    """Stored fields depend on these values."""

    exact_count: int = 1000  # points in the dense factor
    tree_growth: float = 1.3  # of the points from one search tree to the next, so that most neighbours are earlier
    jitter: float = 1e-7  # of the domain's size: far above rounding, so that every processor breaks ties alike
    level_count: int = 24  # halvings of the domain, which reach the size of the jitter


class Vecchia:
    """A root for (n, k) points in units of the length. The last have so many `neighbours`, and earlier ones more."""

    def __init__(
        self, points: Tensor, smoothness: float, neighbours: int, config: VecchiaConfig = VecchiaConfig()
    ) -> None:
        self.dim, start = len(points), config.exact_count
        distinct = _jitter_points(points.numpy(), config.jitter)
        order = _order_coarse_to_fine(distinct, config.level_count)
        points, distinct = points[order], distinct[order]
        self._head = Dense(points[:start], smoothness)
        rows, sds, depths = [sparse.csr_matrix((start, self.dim))], [np.ones(start)], np.zeros(self.dim, dtype=int)
        while start < self.dim:
            stop = min(int(config.tree_growth * start), self.dim)
            indices = _find_earlier_neighbours(
                distinct, start, stop, int(neighbours * min((self.dim / stop) ** 0.3, 4))
            )
            weights, sd = _compute_kriging_weights(
                points, np.column_stack([indices, np.arange(start, stop)]), smoothness
            )
            pointers = indices.shape[1] * np.arange(len(indices) + 1)
            rows.append(sparse.csr_matrix((weights.ravel(), indices.ravel(), pointers), (len(indices), self.dim)))
            sds.append(sd)
            while not np.array_equal(deeper := depths[indices].max(1) + 1, depths[start:stop]):
                depths[start:stop] = deeper
            start = stop
        # Points that are equally deep in the chain of dependence are drawn together, in one sparse product.
        by_depth = np.argsort(depths, kind="stable")
        matrix, ends = sparse.vstack(rows, "csr")[by_depth][:, by_depth], np.bincount(depths).cumsum().tolist()
        self._order = torch.from_numpy(order[by_depth])
        self._sd = torch.from_numpy(np.concatenate(sds)[by_depth])[:, None]
        self._stages = {
            points.device: (_split_stages(matrix, ends), _split_stages(matrix.T.tocsr(), [0, *ends[:-1]])[::-1])
        }

    def multiply(self, normal: Tensor) -> Tensor:
        values = self._sort_by_stage(normal) * self._sd.to(normal)
        values[: self._head.dim] = self._head.multiply(values[: self._head.dim].T).T
        for rows, weights in self._get_stages(normal.device)[0]:
            values[rows] += weights @ values
        return self._sort_by_cell(values)

    def multiply_transposed(self, values: Tensor) -> Tensor:
        normal = self._sort_by_stage(values)
        for rows, weights in self._get_stages(values.device)[1]:
            normal[rows] += weights @ normal
        normal[: self._head.dim] = self._head.multiply_transposed(normal[: self._head.dim].T).T
        return self._sort_by_cell(normal * self._sd.to(normal))

    def solve(self, values: Tensor) -> Tensor:
        ordered = self._sort_by_stage(values)
        later = [ordered[rows] - weights @ ordered for rows, weights in self._get_stages(values.device)[0]]
        return self._sort_by_cell(
            torch.cat([self._head.solve(ordered[: self._head.dim].T).T, *later]) / self._sd.to(values)
        )

    solve_damped = solve

    def _sort_by_stage(self, rows: Tensor) -> Tensor:
        return rows.T[self._order.to(rows.device)].contiguous()

    def _sort_by_cell(self, columns: Tensor) -> Tensor:
        return torch.empty_like(columns).index_copy_(0, self._order.to(columns.device), columns).T

    def _get_stages(self, device: torch.device) -> tuple[Stages, Stages]:
        if device not in self._stages:
            forward, backward = (
                [(rows, part.to(device)) for rows, part in stages] for stages in self._stages[self._sd.device]
            )
            self._stages[device] = forward, backward
        return self._stages[device]


def _compute_kriging_weights(
    points: Tensor, sets: np.ndarray, smoothness: float, batch_values: int = 2**17
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that predict the last point of each row of `sets` from the others, and the sd that is left."""
    weights, sds = [], []
    for batch in torch.from_numpy(sets).split(max(batch_values // sets.shape[1] ** 2, 1)):
        factor = factor_correlation(points[batch], smoothness)
        weights.append(torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False))
        sds.append(factor[:, -1, -1].clone())
    return torch.cat(weights).numpy(), torch.cat(sds).numpy()


def _split_stages(matrix: sparse.csr_matrix, ends: list[int]) -> Stages:
    matrix.sort_indices()
    stages = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        for rows in itertools.starmap(slice, itertools.pairwise(ends)):
            part = matrix[rows]
            pointers, columns, values = map(torch.from_numpy, (part.indptr, part.indices, part.data))
            stages.append((rows, torch.sparse_csr_tensor(pointers, columns, values, part.shape, device="cpu")))
    return stages


def _jitter_points(points: np.ndarray, jitter: float) -> np.ndarray:
    """(n, k) points in the unit cube, each moved a little. NumPy promises that this generator never changes."""
    points = points - points.min(0)
    return points / (points.max() or 1.0) + jitter * np.random.RandomState(0).random_sample(points.shape)


def _order_coarse_to_fine(points: np.ndarray, level_count: int) -> np.ndarray:
    """Nearly the maximin order: the points nearest to the nodes of ever finer lattices, the most isolated first."""
    order, is_unordered = np.zeros(1, dtype=np.int64), np.arange(len(points)) > 0
    hashes = np.random.RandomState(0).randint(2**62, size=points.shape[1], dtype=np.int64)
    for level in range(level_count):
        if not is_unordered.any():
            break
        nodes = np.rint(points * 2**level)
        nearest = np.argsort(np.square(points * 2**level - nodes).sum(1))
        new = nearest[np.unique((nodes.astype(np.int64) @ hashes)[nearest], return_index=True)[1]]
        new = new[is_unordered[new]]
        gaps = KDTree(points[order], balanced_tree=False).query(points[new])[0]
        order, is_unordered[new] = np.concatenate([order, new[np.argsort(-gaps)]]), False
    return np.concatenate([order, np.flatnonzero(is_unordered)])


def _find_earlier_neighbours(points: np.ndarray, start: int, stop: int, count: int) -> np.ndarray:
    """For each of the points from `start` to `stop`, the `count` nearest of those before it."""
    tree, rows = KDTree(points[:stop], balanced_tree=False), np.arange(start, stop)
    neighbours, query_count = np.empty((stop - start, count), dtype=np.int64), count * 3 // 2
    while len(rows):
        indices = tree.query(points[rows], min(query_count, stop))[1]
        is_earlier = indices < rows[:, None]
        has_enough = is_earlier.sum(1) >= count
        is_selected = is_earlier & (is_earlier.cumsum(1) <= count) & has_enough[:, None]
        neighbours[rows[has_enough] - start] = indices[is_selected].reshape(-1, count)
        rows, query_count = rows[~has_enough], 2 * query_count
    return neighbours
