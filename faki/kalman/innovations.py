"""One round's outputs as the Kalman step sees them, and the step's linear system.

With S the (J, m) whitened output anomalies over √(J−1), the system is I + h SᵀS. A step depends only on the products
between the members' outputs, so more outputs than members are first projected on to J coordinates. A move is returned
in factors, so that it can be multiplied out in the cheapest order, and no large J × J or m × m array is made.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from faki.kalman.ensemble import compute_column_means
from faki.numerics.arrays import allocate_like
from faki.numerics.linalg import multiply_matrices
from faki.numerics.randomness import draw_standard_normal

_MAX_GRAM_TRACE = 1e8  # a Gram matrix has errors of 1e-16 of its trace, beside the unit noise that is added to it
_RIDGE = 1e-14  # of that trace, which keeps a singular Gram matrix positive definite after rounding


def misfits(residuals: Tensor) -> Tensor:
    """Φ = ½ |residual|² for each member."""
    return torch.linalg.vector_norm(residuals, dim=1).square() / 2


@dataclass(frozen=True)
class Move:
    """The members change by `left @ core(right @ anomalies)`, where `core` is linear."""

    left: Tensor  # (J, k)
    right: Tensor  # (k, J)
    core: Callable[[Tensor], Tensor] = lambda values: values
    transposed_core: Callable[[Tensor], Tensor] | None = None  # None if `core` is symmetric


@dataclass(frozen=True, eq=False)
class Projection:
    """The fields of `Innovations` in k ≤ J orthonormal coordinates that span the anomalies."""

    anomalies: Tensor  # (J, k)
    mean: Tensor  # (k,)
    carried: Tensor | None  # (J, k)
    gram: Tensor  # (k, k) SᵀS
    outside: Tensor | float = 0.0  # the squared length of the mean residual outside those coordinates


class Innovations:
    """The (J, m) whitened outputs minus data, with their factorisations cached.

    `carried` is the (J, m) whitened noise that a simulator's outputs came with; `residuals` are then its fitted
    values. `overwrite` lets the residuals' memory be reused. `max_misfit`, a bound on Φ that the caller already
    has on the host, saves a synchronisation.
    """

    def __init__(
        self, residuals: Tensor, carried: Tensor | None = None, *, overwrite: bool = False, max_misfit: float = math.inf
    ) -> None:
        self._trace_bound = 2 * max_misfit * len(residuals) / max(1, len(residuals) - 1)  # of `_gram`
        self.mean = compute_column_means(residuals)
        self.anomalies = residuals.sub_(self.mean) if overwrite else residuals - self.mean
        self.carried, self.is_wide = carried, residuals.shape[1] >= len(residuals)
        self._solvers: dict[float, Solver] = {}

    @property
    def residuals(self) -> Tensor:
        return self.anomalies + self.mean

    @cached_property
    def misfits(self) -> Tensor:
        """Φ of each member's outputs, noise included."""
        return misfits(self.residuals if self.carried is None else self.residuals + self.carried)

    def get_solver(self, step: float) -> "Solver":
        """The solver for a step of this length, after an SVD if the Gram matrix would be too inaccurate."""
        if step not in self._solvers:
            if not step * self._trace_bound < _MAX_GRAM_TRACE:
                self._trace_bound = float(self._gram.diagonal().sum())
            outputs = self._projection if step * self._trace_bound < _MAX_GRAM_TRACE else self._svd[0]
            self._solvers[step] = Solver(outputs, step, self._trace_bound)
        return self._solvers[step]

    def factor_gain(self, step: float, is_reduced: bool = False) -> list[Tensor]:
        """Two matrices whose product with the members' anomalies is the (m, d) Kalman gain.

        The gain that `is_reduced` is that of the anomalies in a square-root shift (Whitaker and Hamill, 2002).
        """
        outputs, directions = self._svd
        growth = 1 + step * outputs.gram.diagonal()
        weights = step / (growth + is_reduced * growth.sqrt()) / (len(self.anomalies) - 1)
        return [directions.T * weights, outputs.anomalies.T]

    @cached_property
    def _gram(self) -> Tensor:
        """The smaller of SSᵀ and SᵀS."""
        columns = self.anomalies.T if self.is_wide else self.anomalies
        return multiply_matrices(columns.T, columns).div_(len(self.anomalies) - 1)

    @cached_property
    def _projection(self) -> Projection:
        """By the Cholesky factor of SSᵀ, which has the same products between members. It makes no synchronisation."""
        if not self.is_wide:
            return Projection(self.anomalies, self.mean, self.carried, self._gram)
        ridge = _RIDGE * self._gram.diagonal().sum() + torch.finfo(self.mean.dtype).tiny ** 0.5
        root, scale = torch.linalg.cholesky_ex(_add_to_diagonal(self._gram.clone(), ridge)).L, len(self._gram) - 1

        def project(rows: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(root.T, rows @ self.anomalies.T / scale**0.5, upper=True, left=False)

        centred, mean = root - root.mean(0), project(self.mean[None])[0]
        carried = None if self.carried is None else project(self.carried)
        return Projection(centred * scale**0.5, mean, carried, centred.T @ centred, self.mean @ self.mean - mean @ mean)

    @cached_property
    def _svd(self) -> tuple[Projection, Tensor]:
        """The projection on the principal directions, and those. Largest outputs go first, for a graded matrix."""
        order, rank = torch.linalg.vector_norm(self.anomalies, dim=0).argsort(descending=True), len(self.anomalies) - 1
        basis, singular_values, directions = torch.linalg.svd(self.anomalies[:, order], full_matrices=False)
        singular_values[rank:] = 0  # the anomalies sum to zero, so a J-th direction is rounding error
        directions = directions[:, order.argsort()]
        mean, carried = directions @ self.mean, None if self.carried is None else self.carried @ directions.T
        outside = (self.mean - mean @ directions).square().sum() * (len(mean) < len(self.mean))
        gram = (singular_values.square() / rank).diag()
        return Projection((basis - basis.mean(0)) * singular_values, mean, carried, gram, outside), directions


def perturb_residuals(
    outputs: Innovations | Projection, step: float, is_centred: bool, generator: torch.Generator
) -> Tensor:
    """The residuals plus noise of the variance 1 / step, some of which they may carry already.

    Centred draws leave the Kalman mean exact.
    """
    carried_sd = 0.0 if outputs.carried is None else min(1.0, step**-0.5)
    sd = math.sqrt(max(0.0, 1 / step - carried_sd**2))
    draws = draw_standard_normal(tuple(outputs.anomalies.shape), outputs.anomalies, generator)
    offset = torch.add(outputs.mean, compute_column_means(draws), alpha=-sd) if is_centred else outputs.mean
    residuals = torch.add(outputs.anomalies, draws, alpha=sd, out=draws).add_(offset)
    return residuals if outputs.carried is None else residuals.add_(outputs.carried, alpha=carried_sd)


@dataclass(frozen=True)
class Solver:
    """Works on I + h SᵀS by its Cholesky factor, with no host synchronisation."""

    outputs: Projection
    step: float
    trace_bound: float  # of SᵀS

    @property
    def log_det(self) -> Tensor:
        """log det(I + h SᵀS)."""
        return 2 * self._root.diagonal().log().sum()

    @cached_property
    def surprise(self) -> Tensor:
        """r̄ᵀ (I + h SᵀS)⁻¹ r̄, for the mean residual r̄."""
        return (self._whitened_mean @ self._whitened_mean + self.outputs.outside).clamp(min=0)

    def draw_move(self, is_centred: bool, generator: torch.Generator) -> Move:
        """The move towards perturbed data."""
        residuals = perturb_residuals(self.outputs, self.step, is_centred, generator)
        return Move(residuals, self.outputs.anomalies.T, self._apply_inverse)

    def compute_symmetric_move(self) -> Move:
        """The move to the Kalman mean that multiplies the anomalies by (I + h SSᵀ)^(−1/2).

        With R = (I + h SᵀS)^(−1/2), the core is (I + R)⁻¹ R².
        """
        anomalies = self.outputs.anomalies
        raised = _add_to_diagonal(compute_inverse_root(self._system, 1 + self.step * self.trace_bound), 1)
        left = torch.add(anomalies, raised @ self.outputs.mean, out=allocate_like(anomalies))
        root = torch.linalg.cholesky_ex(raised).L  # its eigenvalues lie between 1 and 2
        return Move(left, anomalies.T, lambda values: torch.cholesky_solve(self._apply_inverse(values), root))

    def compute_triangular_move(self) -> Move:
        """Andrews' square root, which needs no eigenvalues: with LLᵀ = I + h SᵀS, the core is (L + I)⁻ᵀ L⁻¹."""
        root, raised, solve = self._root, _add_to_diagonal(self._root.clone(), 1), torch.linalg.solve_triangular
        anomalies, factor = self.outputs.anomalies, -self.step / (len(self.outputs.anomalies) - 1)
        return Move(
            torch.add(anomalies, self.outputs.mean + self._whitened_mean, out=allocate_like(anomalies)),
            anomalies.T,
            lambda values: solve(raised.T, solve(root, values * factor, upper=False), upper=True),
            lambda values: solve(root.T, solve(raised, values * factor, upper=False), upper=True),
        )

    def _apply_inverse(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(values * (-self.step / (len(self.outputs.anomalies) - 1)), self._root)

    @cached_property
    def _system(self) -> Tensor:
        return _add_to_diagonal(self.outputs.gram * self.step, 1)

    @cached_property
    def _root(self) -> Tensor:
        return torch.linalg.cholesky_ex(self._system).L  # it cannot fail: the trace is bounded, or the matrix diagonal

    @cached_property
    def _whitened_mean(self) -> Tensor:
        return torch.linalg.solve_triangular(self._root, self.outputs.mean[:, None], upper=False)[:, 0]


def compute_inverse_root(matrix: Tensor, max_eigenvalue: float) -> Tensor:
    """By eigenvalues on a CPU. On a GPU those synchronise, and cost more than the products of an iteration."""
    if not matrix.is_cpu:
        return iterate_inverse_root(matrix, max_eigenvalue)
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    return (vectors * eigenvalues.rsqrt()) @ vectors.T


def iterate_inverse_root(matrix: Tensor, max_eigenvalue: float) -> Tensor:
    """The inverse square root of a matrix whose eigenvalues are at least 1, with no host synchronisation.

    This is the coupled Newton–Schulz iteration (Higham, 1997), with the scaling of Chen and Chow (2014). The host
    follows the smallest possible eigenvalue through the iteration, which gives the number of steps.
    """
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    root, inverse_root, lower_bound = matrix / max_eigenvalue, identity, max_eigenvalue**-0.5
    while lower_bound < 1 - 1e-15:
        scale = math.sqrt(3 / (1 + lower_bound + lower_bound**2))
        factor = torch.addmm(identity, inverse_root, root, beta=1.5 * scale, alpha=-0.5 * scale**3)
        root, inverse_root = root @ factor, factor @ inverse_root
        lower_bound *= scale * (3 - (scale * lower_bound) ** 2) / 2
    return inverse_root / math.sqrt(max_eigenvalue)


def _add_to_diagonal(matrix: Tensor, value: Tensor | float) -> Tensor:
    """In place."""
    matrix.diagonal().add_(value)
    return matrix
