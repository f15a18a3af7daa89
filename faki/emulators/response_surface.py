"""A polynomial fit to the outputs of recent runs (Box and Wilson, 1951), by which a sweep selects among its proposals.

The outputs of the members and of rejected proposals locate the posterior far more sharply than the members' density
does. The fit takes milliseconds, and only guides proposals, so its error cannot bias the samples.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.sampling.polynomials import compute_monomials
from faki.sampling.projections import compute_whitening


@dataclass(frozen=True, kw_only=True)
class SurfaceConfig:
    max_terms: int = 170  # more would take longer to fit than a sweep is worth
    max_degree: int = 6
    min_runs_per_term: int = 2
    weight_scale: float = 10.0  # nats, plus two for each dimension, below the typical run at which a weight is halved
    min_power: float = 0.3  # below which selecting among proposals gains nothing
    max_gain: float = 12.0  # nats by which a prediction may exceed the best run


@dataclass(frozen=True, eq=False)
class ResponseSurface:
    """A tempered log-likelihood −½ |terms(x) @ root|², and the power to which its accuracy lets it be raised."""

    bounded_columns: tuple[int, ...]
    mean: Tensor
    whitening: Tensor
    degree: int
    root: Tensor
    max_log_likelihood: float  # of the runs
    power: float

    def predict_log_likelihood(self, points: Tensor) -> Tensor:
        white = (_map_to_quantiles(points, self.bounded_columns) - self.mean) @ self.whitening
        values = -(compute_monomials(white, self.degree) @ self.root).square().sum(1) / 2
        return values.clamp(max=self.max_log_likelihood + SurfaceConfig.max_gain)


def fit_response_surface(
    points: Tensor,
    residuals: Tensor,
    log_likelihoods: Tensor,
    bounded_columns: tuple[int, ...],
    config: SurfaceConfig = SurfaceConfig(),
) -> ResponseSurface | None:
    """From runs with their tempered whitened `residuals` and true `log_likelihoods`; None if no fit is accurate."""
    size, max_terms = points.shape[1], min(config.max_terms, len(points) // config.min_runs_per_term)
    term_counts = [n for degree in range(config.max_degree) if (n := math.comb(size + degree + 1, size)) <= max_terms]
    if not term_counts:
        return None
    weights = 1 / (
        1 + (log_likelihoods.quantile(0.75) - log_likelihoods).clamp(min=0) / (config.weight_scale + 2 * size)
    )
    if residuals.shape[1] > len(residuals):
        residuals = torch.linalg.qr(residuals.T, mode="r").R.T
    fits = [
        _fit_best_degree(points, residuals, log_likelihoods, weights[:, None], columns, term_counts)
        for columns in dict.fromkeys([(), bounded_columns])
    ]
    return max((fit for fit in fits if fit and fit.power > config.min_power), key=lambda fit: fit.power, default=None)


def _fit_best_degree(
    points: Tensor,
    residuals: Tensor,
    log_likelihoods: Tensor,
    weights: Tensor,
    bounded_columns: tuple[int, ...],
    term_counts: list[int],
) -> ResponseSurface | None:
    """The degree with the least leave-one-out error in the log-likelihoods of the better half of the runs.

    The terms are in order of degree, so one QR factorisation serves every degree.
    """
    points, is_near = _map_to_quantiles(points, bounded_columns), log_likelihoods >= log_likelihoods.median()
    mean, scale = points[is_near].mean(0), points[is_near].std(0)
    if not (scale > 0).all():
        return None
    if (whitening := compute_whitening(points[is_near] / scale) / scale[:, None]).shape[1] < len(scale):
        return None
    basis, triangle = torch.linalg.qr(weights * compute_monomials((points - mean) @ whitening, len(term_counts)))
    projected, errors = basis.T @ (weights * residuals), []
    for count in term_counts:
        rows, targets = basis[is_near, :count], residuals[is_near]
        held_out = (targets - rows @ projected[:count] / weights[is_near]) / (1 - rows.square().sum(1, keepdim=True))
        gaps = log_likelihoods[is_near] + (targets - held_out).square().sum(1) / 2
        errors.append(float((gaps - gaps.median()).abs().nan_to_num(math.inf).quantile(0.7).nan_to_num(math.inf)))
    index = errors.index(error := min(errors))
    count = term_counts[index]
    coefficients = torch.linalg.solve_triangular(triangle[:count, :count], projected[:count], upper=True)
    if not coefficients.isfinite().all():
        return None
    root, best = torch.linalg.qr(coefficients.T, mode="r").R.T.contiguous(), -float(residuals.square().sum(1).min()) / 2
    return ResponseSurface(bounded_columns, mean, whitening, index + 1, root, best, 1 / (1 + error * error))


def _map_to_quantiles(points: Tensor, columns: tuple[int, ...]) -> Tensor:
    """With Φ(u) in `columns`, which is linear in a parameter that has a uniform prior."""
    values = points.clone()
    values[:, list(columns)] = math.sqrt(2 * math.pi) * torch.special.ndtr(points[:, list(columns)])
    return values
