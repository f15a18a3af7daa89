"""How far a step is from what Kalman's update assumes: a deterministic linear model, and Gaussian members.

`measure_departures` runs on the device in every step. The other tests take a small sample of the members, on the host.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import orth
from scipy.special import ndtri
from torch import Tensor

from faki.kalman.ensemble import normalise_columns
from faki.kalman.innovations import Innovations
from faki.numerics.devices import ReadQueue
from faki.numerics.randomness import draw_standard_normal
from faki.numerics.regression import fit_least_squares


@dataclass(frozen=True, kw_only=True)
class AssumptionConfig:
    """The sample sizes and thresholds of the tests."""

    spare_rows: int = 500  # members beyond d that the tests use; more would only cost time
    min_spare_rows: int = 5  # with fewer, any outputs look linear
    probe_count: int = 48  # more outputs than this are seen through random combinations
    flatness_level: float = 1e-4  # the probability that Gaussian members are called flat-topped
    min_pivot: float = 1e-4  # the relative width of a direction that the normal equations would take for nonlinearity
    ridge: float = 1e-13  # relative to the diagonal, so that linearly dependent terms do no harm

    max_cubic_dimension: int = 50  # parameters up to which a cubic fit is tried
    white_tolerance: float = 1.4  # by which white scatter may exceed its expected norm in the worst direction
    min_white_directions: int = 8  # in which one that stands out can be told from chance

    max_imbalance_rows: int = 1000
    members_per_term: int = 2  # of a polynomial, without which it is not fitted
    reweighting_count: int = 3  # passes that take weight from outlying members
    outlier_scale: float = 3.0  # median absolute errors, at which a member counts half
    error_factor: float = 3.0  # median absolute errors times √(d/J): what the fit's error adds to a slope or curvature
    max_allowance: float = 0.5  # a worse fit shows by itself that the members do not follow the target

    def can_fit_quadratic(self, count: int, size: int) -> bool:
        return self.members_per_term * math.comb(size + 2, 2) <= min(count, self.max_imbalance_rows)


class Departures(NamedTuple):
    """Both are None if J is too near d to tell."""

    nonlinearity: float | None  # the sd of the outputs about a linear fit, in the worst direction, over the noise's
    excess_kurtosis: float | None  # see `_compute_excess_kurtosis`, and if that is 0, `_compute_flatness`


def measure_departures(
    members: Tensor,
    innovations: Innovations,
    step: float,
    generator: torch.Generator,
    queue: ReadQueue,
    config: AssumptionConfig = AssumptionConfig(),
) -> Departures:
    """Test (J, d) `members` and their outputs for a step of length `step`, with one read through `queue`."""
    size = members.shape[1]
    if len(members) < size + config.min_spare_rows:
        return Departures(None, None)
    stride = max(1, len(members) // (size + config.spare_rows))
    projected = innovations.get_solver(step).outputs if innovations.is_wide else innovations
    members, outputs = members[::stride], projected.anomalies[::stride]
    outputs, scale = outputs - outputs.mean(0), step / (len(members) - size - 1)
    if outputs.shape[1] > config.probe_count:
        outputs = outputs @ draw_standard_normal((outputs.shape[1], config.probe_count), outputs, generator)
        scale /= config.probe_count
    design = normalise_columns(members - members.mean(0))
    products = design.T @ design
    products.diagonal().add_(config.ridge * size)
    root = torch.linalg.cholesky_ex(products).L
    errors = torch.addmm(outputs, design, torch.cholesky_solve(design.T @ outputs, root), alpha=-1)
    whitened = torch.linalg.solve_triangular(root, design[: config.spare_rows].T, upper=False)
    values = queue.read(
        {
            "error_products": errors.T @ errors,
            "pivots": root.diagonal(),
            "distances": torch.linalg.vector_norm(whitened, dim=0),
            "fourth_norms": torch.linalg.vector_norm(design, ord=4, dim=0),
        }
    )
    kurtosis = len(design) * values["fourth_norms"] ** 4
    if not values["pivots"].min() >= config.min_pivot and kurtosis.all():
        errors = fit_least_squares(design, outputs).residuals
        values |= queue.read({"error_products": errors.T @ errors})
    variance = max(0.0, np.linalg.eigvalsh(values["error_products"])[-1])
    excess = _compute_excess_kurtosis(len(design) * values["distances"] ** 2, len(design))
    return Departures(math.sqrt(variance * scale), excess or _compute_flatness(kurtosis, len(design), config))


def _compute_flatness(kurtosis: np.ndarray, count: int, config: AssumptionConfig) -> float:
    """Minus the fraction by which the flattest coordinate's kurtosis falls short of 3, or 0 if that may be chance.

    For Gaussian values, the upper tail of the kurtosis' reciprocal is nearly normal.
    """
    min_kurtosis = float(kurtosis[kurtosis > 0].min(initial=3.0))
    mean = 3 * (count - 1) / (count + 1)
    variance = 24 * count * (count - 2) * (count - 3) / ((count + 1) ** 2 * (count + 3) * (count + 5))
    score = (mean / min_kurtosis - 1) * mean / math.sqrt(variance)
    return min_kurtosis / 3 - 1 if score > -ndtri(config.flatness_level / len(kurtosis)) else 0.0


def _compute_excess_kurtosis(squared_distances: np.ndarray, count: int) -> float:
    """The fraction by which Mardia's kurtosis exceeds a Gaussian's, less five standard errors."""
    # 1 + var / mean² is Mardia's kurtosis over d², and stays right when the members span fewer than d directions.
    rank = max(float(squared_distances.mean()), 1e-3)
    expected = (1 + 2 / rank) * (count - 1) / (count + 1)
    error = math.sqrt(8 / (rank * (rank + 2) * len(squared_distances)))
    return max(0.0, float((squared_distances**2).mean()) / rank**2 / expected - 1 - 5 * error)


def describe_residuals(
    members: np.ndarray, outputs: np.ndarray, config: AssumptionConfig = AssumptionConfig()
) -> dict[str, float | tuple[float, float]]:
    """Whether a linear fit of (n, k) whitened `outputs` on (n, d) `members` leaves curvature or a model's scatter.

    Returns:
        Those of two figures that there are enough members and outputs for. "scatter_left" is the fraction of the
        residual variance that a cubic fit leaves too, and the sd that it leaves. "white_scatter" is the residuals' sd,
        if they are spread over all directions as the noise is. Curvature lies in few directions.
    """
    white, (count, output_count) = _whiten_members(members), outputs.shape
    size, freedom = white.shape[1], count - members.shape[1] - 1
    residuals = outputs - outputs.mean(0) - white @ (white.T @ outputs) / count
    variance = float(np.square(residuals).sum()) / (freedom * output_count)
    figures: dict[str, float | tuple[float, float]] = {}
    if variance and size <= config.max_cubic_dimension and count >= config.members_per_term * (3 * size + 1):
        is_crossed = config.members_per_term * (math.comb(size + 2, 2) + size) <= count
        terms = np.c_[_build_quadratic_terms(white, is_crossed), white * white * white]
        errors = residuals - terms @ _solve_normal_equations(terms, residuals, config)
        cubic_variance = float(np.square(errors).sum()) / ((count - terms.shape[1]) * output_count)
        figures["scatter_left"] = cubic_variance / variance, math.sqrt(cubic_variance)
    max_norm = config.white_tolerance * math.sqrt(variance) * (math.sqrt(freedom) + math.sqrt(output_count))
    if min(freedom, output_count) >= config.min_white_directions and find_leading_direction(residuals)[0] < max_norm:
        figures["white_scatter"] = math.sqrt(variance)
    return figures


def is_folded(members: np.ndarray, outputs: np.ndarray) -> bool:
    """Whether a linear fit misses most of the outputs' main direction, as it does when distant members fit alike."""
    direction = find_leading_direction(outputs - outputs.mean(0))[1]
    explained = float(np.square(direction @ _whiten_members(members)).sum()) / len(members)
    return len(members) >= 4 * members.shape[1] and explained < 0.5


def measure_imbalance(
    latent: np.ndarray, log_target: np.ndarray, config: AssumptionConfig = AssumptionConfig()
) -> tuple[float, float, float] | None:
    """The slope, and the least and the greatest curvature, of a robust quadratic fit in whitened coordinates.

    Gaussian members that follow the target give 0, 1 and 1. The slope is then their distance from it in sds, and a
    curvature is their variance over the target's in some direction. Each is moved towards its ideal value by the fit's
    error. None if the (n, d) `latent` members are too few for the fit.
    """
    latent, log_target = latent[np.isfinite(log_target)], log_target[np.isfinite(log_target)]
    if not config.can_fit_quadratic(*latent.shape) or not (size := (white := _whiten_members(latent)).shape[1]):
        return None
    terms = _build_quadratic_terms(white, True)
    errors = values = log_target - np.median(log_target)
    for _ in range(1 + config.reweighting_count):
        scale = config.outlier_scale * np.median(np.abs(errors))
        weights = 1 / np.hypot(1, errors / scale) if scale else np.ones(len(errors))
        coefficients = _solve_normal_equations(terms * weights[:, None], values * weights, config)
        errors = values - terms @ coefficients
    if not np.isfinite(coefficients).all():
        return None
    curvature = np.zeros((size, size))
    curvature[np.triu_indices(size)] = -coefficients[1 + size :]
    least, greatest = np.linalg.eigvalsh(curvature + curvature.T)[[0, -1]].tolist()
    error = config.error_factor * float(np.median(np.abs(errors))) * math.sqrt(size / len(white))
    allowance = min(error, config.max_allowance)
    slope = max(0.0, float(np.linalg.norm(coefficients[1 : 1 + size])) - allowance)
    return slope, min(least + allowance, max(least, 1.0)), max(greatest - allowance, min(greatest, 1.0))


def _whiten_members(members: np.ndarray) -> np.ndarray:
    """(n, rank) coordinates with zero mean and unit covariance."""
    anomalies = members - members.mean(0)
    anomalies -= anomalies.mean(0)
    return orth(anomalies / np.abs(anomalies).max(0).clip(min=np.finfo(float).tiny)) * math.sqrt(len(members))


def _build_quadratic_terms(white: np.ndarray, is_crossed: bool) -> np.ndarray:
    first, second = np.triu_indices(white.shape[1]) if is_crossed else np.diag_indices(white.shape[1])
    return np.c_[np.ones(len(white)), white, white[:, first] * white[:, second]]


def _solve_normal_equations(terms: np.ndarray, targets: np.ndarray, config: AssumptionConfig) -> np.ndarray:
    """Terms of whitened members are well conditioned, and an SVD of them would take longer than the Kalman step."""
    products = terms.T @ terms
    return np.linalg.solve(products + np.diag(config.ridge * products.diagonal()), terms.T @ targets)


def find_leading_direction(matrix: np.ndarray, iteration_count: int = 20) -> tuple[float, np.ndarray]:
    """The largest singular value and its left vector, by power iteration from the longest column."""
    vector, value = matrix[:, np.square(matrix).sum(0).argmax()], 0.0
    for _ in range(iteration_count):
        vector = vector / (np.linalg.norm(vector) or 1.0)
        value = float(np.linalg.norm(image := vector @ matrix))
        vector = matrix @ image / (value or 1.0) ** 2
    return value, vector
