"""Regressions of a random model's outputs on the members, which a Kalman step uses in place of those outputs.

Plain least squares with the residuals' sample covariance takes sampling error for information once m is not far below
J, and the ensemble ends two to four times too narrow. So the noise is measured on held-out members, and the slopes lose
the part that chance explains. Both corrections vanish as J grows. A linear fit also takes curvature for noise, and
spends the whole likelihood in a few weak steps, so polynomial terms join the fitted values.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.kalman.ensemble import compute_span_basis, normalise_columns
from faki.kalman.innovations import Innovations
from faki.numerics.covariance import estimate_spectrum
from faki.numerics.statistics import compute_nanmedian
from faki.sampling.polynomials import compute_monomials


@dataclass(frozen=True, kw_only=True)
class RegressionConfig:
    """The hyperparameters of `regress_simulations`, and then those of `smooth_outputs`."""

    min_variance: float = 1e-10  # the least fraction of an output's variance that counts as noise
    max_terms: int = 64  # nonlinear terms in the regression
    members_per_term: int = 8
    max_degree: int = 5
    max_distance: float = 8.0  # from the data, in medians; a normal variable exceeds it under once in ten million

    runs_per_term: int = 3  # of a quadratic, without which it is not fitted
    max_quadratic_terms: int = 200
    max_residuals: int = 1000
    max_leverage: float = 0.8  # runs with more show too little of their scatter
    scatter_allowance: float = 1.2  # the factor by which the scatter's sd may exceed its estimate in some direction


class Regression(NamedTuple):
    innovations: Innovations  # the whitened fitted values, carrying the whitened regression residuals
    shrinkage: float  # the weight given to the diagonal of the noise covariance; 0 unless that was singular
    constant: Tensor  # (m,) mask of the outputs left out because they never varied
    noise_std: Tensor  # (m,)


class _NoiseEstimate:
    """The covariance of what a fit on `basis` leaves: the sds, and a correlation with a cross-validated spectrum."""

    def __init__(self, basis: Tensor, anomalies: Tensor, min_variance: float) -> None:
        design = torch.cat([basis, basis.new_ones(len(basis), 1)], 1)
        rows = torch.ormqr(*torch.geqrf(design), anomalies, transpose=True)[design.shape[1] :]  # uncorrelated
        self.freedom, size = rows.shape
        self.std = torch.maximum(rows.square().mean(0), min_variance * anomalies.var(0)).sqrt()
        left, singular_values, axes = torch.linalg.svd(rows / self.std, full_matrices=False)
        count = int((singular_values.square() > min_variance * self.freedom).sum())
        self.rank = size if count == self.freedom else count  # the number of directions that hold noise
        self._axes, self._variances, self.other_variance = axes[:0], singular_values[:0], 1.0
        if count and self.freedom > 1:
            spectrum = estimate_spectrum(left[:, :count] * singular_values[:count], self.rank)
            self._axes, self._variances = axes[:count], spectrum[:count].clamp(min=min_variance)
            unseen_variance = float(self._variances[-1]) if self.rank == size else min_variance
            self.other_variance = unseen_variance if count < size else 0.0  # in every direction but the axes

    def whiten(self, values: Tensor) -> Tensor:
        values = values / self.std
        along = values @ self._axes.T
        white = (along / self._variances.sqrt()) @ self._axes
        return white + (values - along @ self._axes) / math.sqrt(self.other_variance) if self.other_variance else white


def regress_simulations(
    members: Tensor,
    simulations: Tensor,
    y: Tensor,
    *,
    optimising: bool = False,
    config: RegressionConfig = RegressionConfig(),
) -> Regression:
    """Split (J, m) simulations into a function of the (J, d) members and noise (Duffield and Singh, 2022).

    When `optimising`, the spread of the ensemble need not be calibrated. The fit is then linear, which contracts the
    ensemble more slowly, and slopes are not shrunk.
    """
    is_constant = (simulations == simulations[0]).all(0)
    if is_constant.all():
        raise ModelError("The simulator gave every member the same outputs, so the data say nothing about them.")
    residuals = _compress_outliers(simulations[:, ~is_constant] - y[~is_constant], config.max_distance)
    errors = anomalies = residuals - residuals.mean(0)
    linear = compute_span_basis(members)[:, : (len(members) - 1) // 2]
    bases, noise = [linear], _NoiseEstimate(linear, anomalies, config.min_variance)
    if not optimising and (curved := _build_curved_basis(linear, noise.whiten(linear.T @ anomalies), config)).numel():
        bases, noise = [linear, curved], _NoiseEstimate(torch.cat([linear, curved], 1), anomalies, config.min_variance)
    fitted = noise.whiten(residuals.mean(0))
    for basis in bases:
        coefficients = basis.T @ anomalies
        errors, slopes = errors - basis @ coefficients, noise.whiten(coefficients)
        if not optimising:
            vectors, factors = _compute_shrinkage(slopes, noise.rank)
            slopes = (vectors * factors) @ (vectors.T @ slopes)
        fitted = fitted + basis @ slopes
    errors = noise.whiten(errors) * math.sqrt((len(members) - 1) / noise.freedom)
    noise_std = torch.zeros_like(y).masked_scatter(~is_constant, noise.std)
    return Regression(Innovations(fitted, errors), noise.other_variance, is_constant, noise_std)


def _build_curved_basis(linear: Tensor, slopes: Tensor, config: RegressionConfig) -> Tensor:
    """An orthonormal basis, orthogonal to `linear`, of powers of the best informed directions.

    Within the number of terms that the members support, it prefers cubics, then more directions, then higher degrees.
    """
    max_terms = min(len(linear) // config.members_per_term, config.max_terms)
    shapes = product(range(1, linear.shape[1] + 1), range(2, config.max_degree + 1))
    if not (feasible := [(k, p) for k, p in shapes if math.comb(k + p, p) - k - 1 <= max_terms]):
        return linear[:, :0]
    direction_count, degree = max(feasible, key=lambda shape: (shape[1] >= 3, *shape))
    leading = linear @ torch.linalg.eigh(slopes @ slopes.T).eigenvectors[:, -direction_count:]
    terms = normalise_columns(compute_monomials(leading, degree)[:, 1 + direction_count :].contiguous())
    basis, singular_values, _ = torch.linalg.svd(terms - terms.mean(0) - linear @ (linear.T @ terms), False)
    return basis[:, singular_values.square() > config.min_variance]


def _compress_outliers(residuals: Tensor, max_distance: float) -> Tensor:
    """Shorten the rows that lie very far from the data, so that a heavy tail does not set the noise for all.

    The map is one to one, keeps directions and fixes the data, so as a summary statistic it loses nothing.
    """
    sizes = residuals.abs()
    distances = (sizes / compute_nanmedian(sizes.where(sizes > 0, math.nan))).amax(1)
    excess = (distances / (max_distance * compute_nanmedian(distances.where(distances > 0, math.nan)))).clamp(min=1)
    return residuals * ((1 + excess.log()) / excess)[:, None]


class Smoothed(NamedTuple):
    """The J members of the last round of a random model."""

    means: Tensor  # (J, m), with any nonlinearity that stands out of the scatter
    residuals: Tensor  # (n, m) independent rows with the covariance of one run's scatter
    slope_variance: float  # that the scatter gives each output's slope along the members' sd, in the worst direction


def smooth_outputs(
    points: Sequence[Tensor], outputs: Tensor, white: Tensor, config: RegressionConfig = RegressionConfig()
) -> Smoothed:
    """Split the last round's outputs into their means and their scatter.

    A Kalman step takes all that varies with the members for information, and J runs with a scatter of s noise sds in
    m outputs vary by chance as much as if the data held m s² / J times the ensemble's precision. So the step is given
    a regression instead. Earlier rounds lie farther apart and determine its slopes, as far back as a linear or
    quadratic fit holds: the fit is chosen by Mallows's (1973) estimate of its error at the present members.

    Args:
        points: the (J, d) members of each round, the last round first.
        outputs: their (N, m) outputs, in the same order.
        white: the same, whitened by the scatter's covariance.
        config: the limits.
    """
    count, size = len(points[0]), outputs.shape[1]
    white = white - white[:count].mean(0)
    white = torch.linalg.qr(white.T, mode="r").R.T if size > len(white) else white
    fits = (_fit_smoother(bases, white, count, size) for bases in _iterate_bases(points, config))
    _, smoother, basis = min(fits, key=lambda fit: fit[0])
    outputs, white = outputs[: len(basis)], white[: len(basis)]
    # What the fit does not follow must still reach the step, which weighs it as further noise and reports it.
    means, errors = smoother @ outputs, white[:count] - smoother @ white
    vectors, factors = _compute_shrinkage(errors - errors.mean(0), size, config.scatter_allowance)
    means += (vectors * factors) @ (vectors.T @ (outputs[:count] - means))

    # Combinations of least-squares residuals that are uncorrelated, and as large as one run's scatter
    anomalies, leading = outputs - outputs.mean(0), basis[: min(count, config.max_residuals)]
    leverages, vectors = torch.linalg.eigh(leading @ leading.T + 1 / len(basis))
    combinations = (vectors * (1 - leverages).rsqrt())[:, leverages < config.max_leverage].T
    residuals = combinations @ (anomalies[: len(leading)] - leading @ (basis.T @ anomalies))
    linear = basis[:count, : points[0].shape[1]]
    slope_norm = float(torch.linalg.matrix_norm(linear - linear.mean(0), ord=2))
    return Smoothed(means, residuals, slope_norm**2 / (count - 1))


def _iterate_bases(points: Sequence[Tensor], config: RegressionConfig) -> Iterator[list[Tensor]]:
    """Orthonormal bases of the linear terms, and of the quadratic ones, over ever more rounds."""
    for round_count in range(1, len(points) + 1):
        linear = compute_span_basis(torch.cat(list(points[:round_count])))
        yield [linear]
        count, rank = linear.shape
        if rank and math.comb(rank + 2, 2) <= min(count / config.runs_per_term, config.max_quadratic_terms):
            squares = compute_monomials(linear, 2)[:, rank + 1 :]
            yield [linear, compute_span_basis(squares - linear @ (linear.T @ squares))]


def _fit_smoother(bases: list[Tensor], white: Tensor, count: int, size: int) -> tuple[float, Tensor, Tensor]:
    """The risk at the `count` members up to a constant, the matrix from outputs to fitted values, and its basis."""
    window = white[: len(bases[0])]
    smoother, freedom = white.new_full((count, len(window)), 1 / len(window)), size * count / len(window)
    for basis in bases:
        vectors, factors = _compute_shrinkage(basis.T @ window, size)
        shapes, rank = basis @ vectors, int(factors.count_nonzero())
        smoother.addmm_(shapes[:count] * factors, shapes.T)
        # The degrees of freedom of a fit of low rank, as far as they fall on the members.
        freedom += float(shapes[:count, :rank].square().sum() * (size - rank) + basis[:count].square().sum() * rank)
    return float((white[:count] - smoother @ window).square().sum()) + 2 * freedom, smoother, torch.cat(bases, 1)


def _compute_shrinkage(matrix: Tensor, size: int, noise_std: float = 1.0) -> tuple[Tensor, Tensor]:
    """The left singular vectors of a `matrix` whose rows carry noise in `size` directions, and the factor for each.

    The factors minimise the squared error (Gavish and Donoho, 2017). They are zero up to the singular value
    √rows + √size of pure noise.
    """
    vectors, singular_values, _ = torch.linalg.svd(matrix, full_matrices=False)
    high, low = (noise_std * (math.sqrt(size) + sign * math.sqrt(len(matrix))) for sign in (1, -1))
    factors = ((1 - (high / singular_values).square()) * (1 - (low / singular_values).square())).sqrt()
    return vectors, torch.where(singular_values > high, factors, 0.0)
