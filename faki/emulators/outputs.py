"""The runs' outputs as a few principal components, in units of the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from faki.emulators.store import Store
from faki.likelihoods.covariances import Noise

MAX_CHUNK_VALUES = 1 << 20  # output values that are copied at a time


@dataclass(frozen=True, kw_only=True)
class ComponentConfig:
    max_count: int = 48
    count_per_input: int = 2  # which raises that limit
    max_run_count: int = 600  # from which the components are found
    tolerance: float = 0.01  # noise sds that the dropped components may hold, for a run near the data


@dataclass(frozen=True, eq=False)
class Limits:
    """L observations that only bound an output, in sds of the noise.

    The components measure each output from one surrogate datum. For a limit, the datum is instead the value in the
    allowed range that suits the output best, and its distance from the surrogate is the slack. Residuals are (n, r)
    components less those of the surrogate data.
    """

    basis: Tensor  # (r, L)
    unexplained: Tensor  # (L,) the part of the outputs' residuals that no components can change
    low: Tensor  # (L,) bounds of the slack. Like `unexplained`, they may have a row for each of n residuals.
    high: Tensor

    def compute_slack(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, L) slack, and the residuals of the limited outputs from which it is subtracted."""
        limited = residuals @ self.basis + self.unexplained
        return limited.clamp(self.low, self.high), limited

    def optimise_slack(self, residuals: Tensor, precision: Tensor, outer_precision: Tensor) -> Tensor:
        """The (n, L) slack that minimises the residuals under an (r, r) precision, and a scalar one beyond the span.

        Unlike `compute_slack`, it allows for the way in which fitting the other observations moves a limited output.
        """
        outer_projector = torch.eye(self.basis.shape[1]).to(residuals) - self.basis.T @ self.basis
        hessian = self.basis.T @ precision @ self.basis + outer_precision * outer_projector
        scale = hessian.diagonal().clamp(min=torch.finfo(hessian.dtype).eps * outer_precision).sqrt()
        linear = (residuals @ precision @ self.basis + outer_precision * self.unexplained) / scale
        scaled = (hessian / scale / scale[:, None], linear, self.compute_slack(residuals)[0] * scale)
        quadratic, pull, start = (part.cpu().numpy() for part in scaled)

        def compute_loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            gradient = (values.reshape(pull.shape) @ quadratic - pull).ravel()
            return values @ (gradient - pull.ravel()) / 2, gradient

        bounds = Bounds(
            *((bound * scale).expand(pull.shape).flatten().cpu().numpy() for bound in (self.low, self.high))
        )
        result = minimize(compute_loss, start.ravel(), jac=True, bounds=bounds, options={"ftol": 0, "maxiter": 300})
        return residuals.new_tensor(result.x).view(pull.shape) / scale


@dataclass(frozen=True, eq=False)
class Components:
    """Outputs are `offset + coefficients @ basis`. The whitened basis is orthonormal, and the best run is at 0."""

    coefficients: Tensor  # (N, r) of the runs
    data: Tensor  # (r,) of the data
    offset: Tensor
    basis: Tensor  # (r, columns)
    unexplained: float  # the part of the data's chi-square that no coefficients can change
    remoteness: Tensor  # (N,) the root of each run's chi-square above the least
    noise: Noise
    is_truncated: bool  # whether the runs vary in more directions than these
    limits: Limits | None = None

    def compute_chi_squares(self, residuals: Tensor) -> Tensor:
        """The (n,) chi-squares of runs whose coefficients, less `data`, are the (n, r) residuals."""
        total = residuals.square().sum(1) + self.unexplained
        if self.limits is None:
            return total
        slack, limited = self.limits.compute_slack(residuals)
        return (total - (slack * (2 * limited - slack)).sum(1)).clamp(min=0)

    def add_limits(self, data: Tensor, low: Tensor, high: Tensor) -> "Components":
        """Where `low` is below `high`, the `data` that the components were made with are a surrogate for that range."""
        is_limited, basis = low < high, self.whiten_basis()
        unexplained = self.data @ basis - self.noise.whiten((data - self.offset)[None])[0]
        bounds = self.noise.whiten(torch.stack([low - data, high - data]))[:, is_limited]
        limited = replace(self, limits=Limits(basis[:, is_limited], unexplained[is_limited], *bounds))
        squares = limited.compute_chi_squares(self.coefficients - self.data)
        return replace(limited, remoteness=(squares - squares.min()).sqrt())

    def whiten_basis(self) -> Tensor:
        return self.noise.whiten(self.basis.clone())

    def project(self, outputs: Tensor) -> Tensor:
        """The (n, r) coefficients of other outputs."""
        return self.noise.whiten(outputs - self.offset) @ self.whiten_basis().T


def iterate_outputs(store: Store, rows: Tensor, columns: Tensor) -> Iterator[Tensor]:
    for chunk in rows.split(max(1, MAX_CHUNK_VALUES // len(columns))):
        yield store.gather_outputs(chunk, columns)


def compute_components(
    config: ComponentConfig, store: Store, rows: Tensor, columns: Tensor, data: Tensor, noise: Noise
) -> Components:
    """Of the runs in `rows`, which are ordered best first."""
    best, spanning_rows = store.gather_outputs(rows[:1], columns), rows[:: 1 + len(rows) // config.max_run_count]
    # The triangular factor has the runs' inner products. A Gram matrix would lose what is 1e-8 of the largest of them.
    blocks = noise.whiten(store.gather_outputs(spanning_rows, columns).sub_(best)).split(
        MAX_CHUNK_VALUES // len(spanning_rows), 1
    )
    triangle = torch.cat([torch.linalg.qr(block.T, mode="r").R for block in blocks])
    del blocks
    lengths = torch.linalg.vector_norm(triangle, dim=0)
    near_length = lengths.sort().values[len(lengths) // 5].clamp(min=1)
    ratios = (lengths / near_length).clamp(min=1)
    weights = 1 / (ratios * (1 + ratios.log()))  # remote runs count for less
    _, singular_values, axes = torch.linalg.svd(triangle * weights, full_matrices=False)
    remainders = (singular_values.square().flip(0).cumsum(0).flip(0) / len(lengths)).sqrt()
    rounding_error = len(lengths) * torch.finfo(lengths.dtype).eps * singular_values[0]
    needed_count = int(((remainders > config.tolerance) & (singular_values > rounding_error)).sum().clamp(min=1))
    count = min(needed_count, max(config.max_count, config.count_per_input * store.points.shape[1]))

    basis = axes[:count] * weights @ store.gather_outputs(spanning_rows, columns).sub_(best)
    # Rounding leaves a trace of each component in the far smaller ones, which this orthonormalisation removes.
    factor = torch.linalg.qr(noise.whiten(basis.clone()).T, mode="r").R
    basis = torch.linalg.solve_triangular(factor.T + (factor.diagonal() == 0).diag(), basis, upper=False)
    white_basis, residual = noise.whiten(basis.clone()), noise.whiten(data - best)[0]
    chunks = (noise.whiten(chunk.sub_(best)) for chunk in iterate_outputs(store, rows, columns))
    pairs = [(chunk @ white_basis.T, chunk.sub_(residual).square_().sum(1)) for chunk in chunks]
    coefficients, squares = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    target = white_basis @ residual
    unexplained, remoteness = float((residual - target @ white_basis).square().sum()), (squares - squares.min()).sqrt()
    is_truncated = count < needed_count or count >= len(spanning_rows) - 1
    return Components(coefficients, target, best[0], basis, unexplained, remoteness, noise, is_truncated)
