"""The Matérn correlation (Rasmussen and Williams, 2006, equation 4.14), and its dense square root."""

import math
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from scipy import special
from torch import Tensor

# Other smoothnesses are read from a table over the log of the distance, since Bessel functions are slow. Its error,
# about 1e-9, cannot make a correlation matrix with a nugget indefinite.
_MIN_LOG_DISTANCE, _MAX_LOG_DISTANCE = -28.0, 8.0


def compute_matern(distances: Tensor, smoothness: float) -> Tensor:
    """The correlation at `distances`, which are in units of the length."""
    if smoothness == math.inf:
        return distances.square().mul_(-0.5).exp_()
    if smoothness in (0.5, 1.5, 2.5):
        x = distances * math.sqrt(2 * smoothness)
        decay = x.neg().exp_()
        if smoothness == 0.5:
            return decay
        return decay.addcmul_(decay, x if smoothness == 1.5 else x.addcmul_(x, x, value=1 / 3))
    table = _tabulate_matern(smoothness).to(distances.device)
    position = (
        distances.log()
        .sub_(_MIN_LOG_DISTANCE)
        .mul_((len(table) - 1) / (_MAX_LOG_DISTANCE - _MIN_LOG_DISTANCE))
        .clamp_(0, len(table) - 2)
    )
    below = position.long()
    return table[below].lerp_(table[1:][below], position.frac_()).masked_fill_(distances == 0, 1.0)


def find_decorrelation_distance(correlation: float, smoothness: float) -> float:
    """The distance, in lengths, beyond which the correlation is below this."""
    distances = torch.logspace(-3, 2, 500, dtype=torch.float64, device="cpu")
    return (
        float(distances[:-1][compute_matern(distances[:-1], smoothness) >= correlation].numpy().max(initial=1e-3))
        * 1.03
    )


@lru_cache(maxsize=4)
def _tabulate_matern(nu: float, node_count: int = 2**18) -> Tensor:
    distances = np.exp(np.linspace(_MIN_LOG_DISTANCE, _MAX_LOG_DISTANCE, node_count))
    if (
        nu > 30
    ):  # Bessel functions overflow: use a mixture of Gaussian correlations whose squared lengths are gamma distributed
        logs = np.linspace(-10, 10, 41) / math.sqrt(nu)
        weights = special.softmax(nu * (logs - np.expm1(logs)))
        terms = (
            weight * np.exp(-(distances**2) / 2 / math.exp(log_length))
            for log_length, weight in zip(logs, weights, strict=True)
        )
        return torch.from_numpy(np.asarray(sum(terms)))
    x = math.sqrt(2 * nu) * distances
    logs = np.log(special.kve(nu, x)) - x + nu * np.log(x / 2) + math.log(2) - math.lgamma(nu)
    return torch.from_numpy(np.exp(logs.clip(max=0)))


class Root(Protocol):
    """A (cells, dim) matrix A for which A Aᵀ is the correlation. Each method takes rows, and works on their device."""

    @property
    def dim(self) -> int: ...

    def multiply(self, normal: Tensor) -> Tensor:
        """A z for each row z."""

    def multiply_transposed(self, values: Tensor) -> Tensor:
        """Aᵀ x for each row x."""

    def solve(self, values: Tensor) -> Tensor:
        """A z with A z = x for each row x, or NaN if there is none."""

    def solve_damped(self, changes: Tensor, /) -> Tensor:
        """A z of modest length with A z near x, for each row x. It is `solve` where that always has an answer."""


def compute_distances(first: Tensor, second: Tensor) -> Tensor:
    """Between all pairs of rows, from differences: the quicker way through products loses short distances."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def factor_correlation(points: Tensor, smoothness: float, nugget: float = 1e-6) -> Tensor:
    """The (..., n, n) lower factors for (..., n, k) points. The `nugget` lets smooth fields have one."""
    correlation = compute_matern(compute_distances(points, points), smoothness)
    correlation.diagonal(dim1=-2, dim2=-1).add_(nugget)
    factor: Tensor = torch.linalg.cholesky(correlation)
    return factor


class Dense:
    """The exact root for (n, k) points, which are in units of the length."""

    def __init__(self, points: Tensor, smoothness: float) -> None:
        self.dim, self.factor = len(points), factor_correlation(points, smoothness)

    def multiply(self, normal: Tensor) -> Tensor:
        return normal @ self.factor.to(normal).T

    def multiply_transposed(self, values: Tensor) -> Tensor:
        return values @ self.factor.to(values)

    def solve(self, values: Tensor) -> Tensor:
        normal: Tensor = torch.linalg.solve_triangular(self.factor.to(values).T, values, upper=True, left=False)
        return normal

    solve_damped = solve
