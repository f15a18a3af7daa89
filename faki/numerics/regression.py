"""Linear least squares, with the leverages that give leave-one-out errors."""

from typing import NamedTuple

import torch
from torch import Tensor


class LeastSquaresFit(NamedTuple):
    """A fit of r targets to p features on n rows. Every field has the batch dimensions of the design.

    Attributes:
        coefficients: (p, r).
        residuals: (n, r) targets less fitted values.
        leverages: (n,) diagonal of the hat matrix.
        basis: (n, k) factor of the hat matrix, `basis @ basis.mT`, with k = min(n, p). Without a ridge its columns are
            orthonormal, or zero beyond the design's rank.
        rank: () numerical rank of the design.
    """

    coefficients: Tensor
    residuals: Tensor
    leverages: Tensor
    basis: Tensor
    rank: Tensor

    @property
    def leave_one_out_errors(self) -> Tensor:
        """(n, r) residual of each row under the fit to the other rows. It is huge where those do not determine it."""
        epsilon = torch.finfo(self.leverages.dtype).eps
        is_determined = (self.leverages < 1 - epsilon**0.5)[..., None]
        return torch.where(is_determined, self.residuals / (1 - self.leverages[..., None]), 1 / epsilon)


def fit_least_squares(design: Tensor, targets: Tensor, ridge: float | Tensor = 0.0) -> LeastSquaresFit:
    """Minimise |targets − design @ coefficients|² + ridge |coefficients|², for a design of any rank.

    Args:
        design: (..., n, p) features of comparable scale, with a column of ones if an intercept is required.
        targets: (..., n, r).
        ridge: a scalar, or (..., 1) penalties. Those broadcast over the batch and share one factorisation.
    """
    left, singular_values, right = torch.linalg.svd(design, full_matrices=False)
    is_nonzero = singular_values > singular_values[..., :1] * max(design.shape[-2:]) * torch.finfo(design.dtype).eps
    gains = torch.where(is_nonzero, singular_values / (singular_values.square() + ridge), 0.0)
    coefficients = right.mT @ (gains[..., None] * (left.mT @ targets))
    basis = left * (gains * singular_values).sqrt()[..., None, :]
    residuals = targets - design @ coefficients
    return LeastSquaresFit(coefficients, residuals, basis.square().sum(-1), basis, is_nonzero.sum(-1))
