"""Noise covariances, factored once. Only a dense block holds a square array."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from faki.numerics.linalg import factor_cholesky


class Noise(Protocol):
    """A covariance Γ with a matrix W such that W Γ Wᵀ = I."""

    variances: Tensor  # (m,) diagonal of Γ
    log_det: float

    def whiten(self, residuals: Tensor) -> Tensor:
        """Apply W to each row of a (J, m) tensor, which may be overwritten."""


class Covariance(Noise):
    """Γ = blockdiag(blocks) + factor factorᵀ.

    Args:
        blocks: for each group of k consecutive observations, their (k,) variances or their (k, k) covariance.
        factor: (m, r).
        check_rank: whether to reject a block that is singular within the rounding of its entries.
    """

    def __init__(self, *blocks: Tensor, factor: Tensor | None = None, check_rank: bool = False) -> None:
        diagonal = torch.cat([get_variances(block) for block in blocks])
        if (is_invalid := ~(diagonal.isfinite() & (diagonal > 0))).any():
            index = int(is_invalid.nonzero()[0])
            raise ValueError(
                f"Gamma is not positive definite: variance {index} is {float(diagonal[index]):g}, and each must be "
                "positive and finite. Give exact data a small variance, and mark missing data with NaN in y."
            )
        self.blocks, self.factor, self.sizes = blocks, factor, list(map(len, blocks))
        self.kind = "blocks" if len(blocks) > 1 else "dense" if blocks[0].ndim == 2 else "diagonal"  # the stored name
        self._precision_root = diagonal.rsqrt()
        self._roots = [_factor_correlation(block, check_rank) if block.ndim == 2 else None for block in blocks]
        self._basis: Tensor | None = None
        self.variances, log_dets = diagonal, [diagonal.log()]
        log_dets += [2 * root.diagonal().log() for root in self._roots if root is not None]
        if factor is not None:
            self._basis, singular_values, _ = torch.linalg.svd(self.whiten(factor.T.clone()).T, full_matrices=False)
            self._log_gains = singular_values.square().log1p()
            self.kind, self.variances = "low_rank", diagonal + factor.square().sum(1)
            log_dets.append(self._log_gains)
        self.log_det = float(torch.cat(log_dets).sum())

    def whiten(self, residuals: Tensor) -> Tensor:
        residuals.mul_(self._precision_root)
        for root, columns in zip(self._roots, residuals.split(self.sizes, dim=1), strict=True):
            if root is not None:
                columns.copy_(torch.linalg.solve_triangular(root.T, columns, upper=True, left=False))
        if self._basis is not None:
            residuals.addmm_((residuals @ self._basis) * (-self._log_gains / 2).expm1(), self._basis.T)
        return residuals

    def select(self, keep: Tensor) -> "Covariance":
        """Return the covariance of the observations where the (m,) mask is true."""
        blocks = filter(len, map(select_block, self.blocks, keep.split(self.sizes)))
        return Covariance(*blocks, factor=None if self.factor is None else self.factor[keep])


def get_variances(block: Tensor) -> Tensor:
    return block if block.ndim == 1 else block.diagonal()


def select_block(block: Tensor, keep: Tensor) -> Tensor:
    return block[keep] if block.ndim == 1 else block[keep][:, keep]


def fill_missing(block: Tensor, observed: Tensor, variance: float) -> Tensor:
    """Make the observations outside the (k,) mask independent, with this `variance`."""
    if block.ndim == 1:
        return block.where(observed, variance)
    return block.where(observed & observed[:, None], torch.diag(~observed * block.new_tensor(variance)))


def _factor_correlation(covariance: Tensor, check_rank: bool, max_asymmetry: float = 1e-3) -> Tensor:
    """Return the Cholesky factor of the correlation matrix, in which units do not matter."""
    std = covariance.diagonal().sqrt()
    correlation = covariance / std / std[:, None]
    if not (asymmetry := float((correlation - correlation.T).abs().max())) <= max_asymmetry:
        raise ValueError(
            f"Gamma is not symmetric and finite: its correlations differ from their transposes by up to "
            f"{asymmetry:.2g}. Pass the covariance itself, not a factor of it, and mark missing data with NaN in y."
        )
    correlation = (correlation + correlation.T) / 2
    root, is_valid = factor_cholesky(correlation)
    if check_rank and root.diagonal().prod() < 0.1:  # the least eigenvalue is at least the determinant over e
        rounding_norm = 2 * len(root) ** 0.5 * _estimate_rounding_error(covariance)
        is_valid = factor_cholesky(correlation.diagonal_scatter(correlation.diagonal() - rounding_norm))[1]
    if not is_valid:
        raise ValueError(
            "Gamma is not positive definite, within the rounding of its entries: its correlation matrix has the "
            f"eigenvalue {float(torch.linalg.eigvalsh(correlation)[0]):.2g}. "
            "If it is the covariance of a few samples, such as the windows of a control run, give those as "
            "faki.InternalVariability(samples): a little added to its diagonal would make the posterior far too "
            "narrow. Otherwise remove observations that repeat others, or add their measurement noise."
        )
    return root


def _estimate_rounding_error(matrix: Tensor, min_distinct: int = 10) -> float:
    """Return the relative error of a matrix's entries: that of float64, of float32, or of a text file's digits.

    Short numbers indicate rounding only if they are not all shorter still, as in a matrix that was typed.
    """
    values = np.unique(np.abs(matrix[:64, :64].cpu().numpy()))
    if len(values) >= min_distinct:
        digits = max(len(f"{value:.14e}".partition("e")[0].rstrip("0")) - 1 for value in values.tolist())
        if 5 <= digits <= 12:
            return 2 * 10.0**-digits
        if digits > 12 and (values.astype(np.float32) == values).all():
            return torch.finfo(torch.float32).eps
    return 10 * torch.finfo(torch.float64).eps


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the observations. It avoids `index_add`, which is not deterministic on a GPU."""

    indices: Tensor  # (m,) each observation's group
    count: int

    @cached_property
    def sizes(self) -> list[int]:
        return torch.bincount(self.indices, minlength=self.count).tolist()

    @cached_property
    def _order(self) -> Tensor | None:
        return None if bool((self.indices.diff() >= 0).all()) else self.indices.argsort(stable=True)

    def sum(self, values: Tensor) -> Tensor:
        """Return the (..., count) sums of (..., m) values."""
        return torch.stack([part.sum(-1) for part in self._split(values)], dim=-1)

    def compress(self, rows: Tensor) -> tuple[Tensor, "Grouping"]:
        """Apply `compress_rows` to each group's columns. Return the result, and the grouping of its columns."""
        parts = [compress_rows(part) for part in self._split(rows)]
        groups = [group for group, part in enumerate(parts) for _ in range(part.shape[1])]
        return torch.cat(parts, dim=1), Grouping(self.indices.new_tensor(groups), self.count)

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        ordered = values if self._order is None else values.gather(-1, self._order.expand_as(values))
        return ordered.split(self.sizes, dim=-1)


def compress_rows(rows: Tensor) -> Tensor:
    """Return rows with the same inner products, and no more columns than there are rows."""
    return torch.linalg.qr(rows.T, mode="r").R.T
