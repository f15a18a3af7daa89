"""First-order and total sensitivity indices (Sobol', 2001) from given draws, which may be correlated.

Each is a fraction of the variance that a regression explains: first, on the entry alone; total, on all entries less
that on all the others. For correlated entries those are the indices of Kucherenko, Tarantola and Annoni (2012).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata


class Indices(NamedTuple):
    first: np.ndarray
    total: np.ndarray
    explained: float  # the fraction of the variance that the regression on all entries explains
    has_remainder: np.ndarray  # the mask of the truncated entries to which the unexplained variance is attributed


@dataclass(frozen=True)
class SensitivityAnalysis:
    max_column_count: int = 1000  # of all entries together, and at most half the number of draws
    max_component_count: int = 250  # of an entry that must be truncated
    max_nonlinear_count: int = 24  # of the columns with nonlinear terms
    small_entry_size: int = 12  # a larger entry has nonlinear terms only in its three leading components
    refined_counts: tuple[int, int] = (20, 6)  # of entries with nonlinear indices, for few and for many columns
    degree: int = 6  # of the polynomials in a variable's rank
    step_ranks: tuple[float, ...] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # at which a function may jump
    max_term_count: int = 60
    candidate_count: int = 12  # of terms whose leave-one-out gain is computed exactly
    min_gain: float = 3e-4  # as a fraction of the variance
    term_cost: int = 3  # in degrees of freedom

    def compute_indices(self, target: np.ndarray, entries: Sequence[np.ndarray]) -> Indices:
        """For the (n,) `target` and entries of (n, k) draws. A large entry enters by its principal components."""
        count, sizes = len(target), np.array([entry.shape[1] for entry in entries])
        target = (target - target.mean()) / np.linalg.norm(target - target.mean())
        budget = min(self.max_column_count, count // 2)
        widths = [width for width in range(1, self.max_component_count + 1) if np.minimum(sizes, width).sum() <= budget]
        width = budget if sizes.sum() <= budget else max(widths, default=1)
        blocks = [self._reduce(entry, width) for entry in entries]
        bases = [_orthonormalise(block) for block in blocks]
        first = np.array([_compute_linear_fraction(target, basis) for basis in bases])
        # Polynomials in the leading column show an entry that has an effect without a slope.
        curves = (_orthonormalise(_compute_rank_polynomials(block[:, :1], 3)) for block in blocks)
        relevance = np.maximum(first, [_compute_linear_fraction(target, basis) for basis in curves])

        # With more entries than the budget, only the significant ones are fitted jointly.
        used = np.argsort(-relevance)[:budget]
        if len(entries) > budget:
            used = used[relevance[used] > 2 * math.log(len(entries)) / count]
        total = np.zeros(len(entries))
        total[used] = _compute_linear_totals(target, [bases[entry] for entry in used])

        is_large = sum(bases[entry].shape[1] for entry in used) > self.max_component_count
        refined = used[np.argsort(-np.maximum(relevance, total)[used])][: self.refined_counts[is_large]]
        leading = [blocks[entry][:, : None if sizes[entry] <= self.small_entry_size else 3] for entry in refined]
        fitting_count = (np.cumsum([part.shape[1] for part in leading]) <= self.max_nonlinear_count).sum()
        nonlinear = dict(zip(refined[:fitting_count], leading, strict=False))

        def fit_entries(chosen: Sequence[int] | np.ndarray) -> float:
            empty = np.empty((count, 0))
            linear = np.hstack([empty, *(bases[entry] for entry in chosen)])
            return self._fit_terms(target, linear, np.hstack([empty, *(nonlinear.get(each, empty) for each in chosen)]))

        explained = fit_entries(used)
        for entry in refined:
            first[entry], without = fit_entries([entry]), fit_entries(used[used != entry])
            explained, total[entry] = max(explained, first[entry], without), -without
        total[refined] += explained
        # The output is a function of the entries, so the remainder lies in the dropped components of those that matter.
        is_truncated = (sizes > width) & (first > 2 * math.sqrt(2 * width) / count)
        remainder = (1 - explained) * first * is_truncated / max(first[is_truncated].sum(), 1e-300)
        first, total = (first + remainder).clip(0, 1), (total + remainder).clip(0, 1)
        return Indices(first, total, min(max(explained, 0.0), 1.0), is_truncated)

    def _reduce(self, entry: np.ndarray, width: int) -> np.ndarray:
        """Standardise, and for a large entry take principal components (Halko, Martinsson and Tropp, 2011)."""
        values = entry[:, np.ptp(entry, axis=0) > 0]
        values -= values.mean(0)
        values /= np.sqrt(np.einsum("ij,ij->j", values, values))
        if values.shape[1] <= min(width, self.small_entry_size):
            return values
        sketch = values @ np.random.default_rng(0).normal(size=(values.shape[1], min(width + 10, values.shape[1])))
        span = np.linalg.qr(values @ (values.T @ np.linalg.qr(sketch)[0]))[0]
        projected = span.T @ values
        variances, axes = np.linalg.eigh(projected @ projected.T)
        return (span @ axes * np.sqrt(variances.clip(0)))[:, ::-1][:, :width]

    def _fit_terms(self, target: np.ndarray, linear: np.ndarray, nonlinear: np.ndarray) -> float:
        """The fraction of `target` that is explained by a plane in `linear` and any function of `nonlinear`.

        Products of an earlier term and a function of one variable are added greedily, as in multivariate adaptive
        regression splines (Friedman, 1991). The plane's value is a variable too, which suits a threshold.
        """
        count, basis = len(target), _orthonormalise(linear)
        plane, rank, term_count = basis @ (basis.T @ target), basis.shape[1], 0
        residual, leverage = target - plane, 1 / count + np.square(basis).sum(1)
        variables = np.column_stack([nonlinear, plane]) if rank > 1 else nonlinear
        variables = variables[:, variables.std(0) > 0]
        if not variables.shape[1] or residual @ residual < self.min_gain:
            return _adjust_fraction(1 - residual @ residual, count, rank)
        parents = variables / variables.std(0)
        factors = np.column_stack([self._build_factors(variable[:, None]) for variable in parents.T])
        squares, projected = np.square(factors), factors - basis @ (basis.T @ factors)
        norms = np.vstack([np.square(projected).sum(0) + 1e-9 * count, np.square(parents).T @ squares])
        parents = np.column_stack([np.ones(count), parents])
        while term_count < min(self.max_term_count, (count - rank) // (2 * self.term_cost)):
            scores = np.square((parents * residual[:, None]).T @ factors) / np.maximum(norms, 1e-300)
            rows, columns = np.unravel_index(np.argsort(-scores, axis=None)[: self.candidate_count], scores.shape)
            products = parents[:, rows] * factors[:, columns]
            terms = products - products.mean(0) - basis @ (basis.T @ products)
            lengths = np.linalg.norm(terms, axis=0)
            terms /= np.where(lengths > 1e-6 * np.linalg.norm(products, axis=0), lengths, np.inf)
            # A term must lower the leave-one-out error, or it could fit a single outlier.
            residuals = residual[:, None] - terms * (residual @ terms)
            losses = np.square(residuals / np.maximum(1 - leverage[:, None] - np.square(terms), 1e-6)).sum(0)
            best = int(losses.argmin())
            gain = np.square(residual / np.maximum(1 - leverage, 1e-6)).sum() - losses[best]
            if gain < max(self.min_gain, 2 * math.log(scores.size) * losses[best] / count):
                break
            basis, residual = np.column_stack([basis, terms[:, best]]), residuals[:, best]
            leverage, term_count = leverage + np.square(terms[:, best]), term_count + 1
            parents = np.column_stack([parents, products[:, best] / products[:, best].std()])
            norms = np.vstack([norms, np.square(parents[:, -1]) @ squares])
            norms[rows[best], columns[best]] = np.inf
        return _adjust_fraction(1 - residual @ residual, count, rank + self.term_cost * term_count)

    def _build_factors(self, values: np.ndarray) -> np.ndarray:
        """Centred functions of one standardised (n, 1) variable."""
        polynomials = _compute_rank_polynomials(values, self.degree)
        steps = polynomials[:, :1] > 2 * np.array(self.step_ranks) - 1
        factors = np.hstack([values, values**2, values**3, np.exp(values.clip(-10, 10) * [-1, 1]), polynomials, steps])
        return factors - factors.mean(0)


def _orthonormalise(columns: np.ndarray) -> np.ndarray:
    """A basis of the span of (n, p) columns of comparable scale. The Gram matrix is far cheaper than an SVD."""
    variances, axes = np.linalg.eigh(columns.T @ columns)
    is_spanned = variances > 1e-13 * variances.max(initial=0.0)
    return columns @ (axes[:, is_spanned] / np.sqrt(variances[is_spanned]))


def _compute_rank_polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """Centred Legendre polynomials of the ranks of each column, which are nearly orthogonal for any distribution."""
    ranks = 2 * (rankdata(values, axis=0) - 0.5) / len(values) - 1
    polynomials = np.polynomial.legendre.legvander(ranks, degree)[..., 1:].reshape(len(values), -1)
    return polynomials - polynomials.mean(0)


def _adjust_fraction(fraction: float, count: int, term_count: int) -> float:
    """The adjusted R² of `term_count` terms on `count` draws."""
    return 1 - (1 - fraction) * (count - 1) / max(count - 1 - term_count, 1)


def _compute_linear_fraction(target: np.ndarray, basis: np.ndarray) -> float:
    return _adjust_fraction(float(np.square(target @ basis).sum()), len(target), basis.shape[1])


def _compute_linear_totals(target: np.ndarray, bases: list[np.ndarray]) -> list[float]:
    """The variance that a plane in all entries loses without each, from one inverse."""
    columns = np.hstack([np.empty((len(target), 0)), *bases])
    inverse = np.linalg.inv(columns.T @ columns + 1e-10 * np.eye(columns.shape[1]))  # each column has norm 1
    slopes = inverse @ (target @ columns)
    variance = np.square(target - columns @ slopes).sum() / max(len(target) - 1 - len(slopes), 1)
    ends = np.cumsum([basis.shape[1] for basis in bases])
    parts = [slice(end - basis.shape[1], end) for basis, end in zip(bases, ends, strict=True)]
    return [slopes[at] @ np.linalg.solve(inverse[at, at], slopes[at]) - variance * len(slopes[at]) for at in parts]
