"""The spectrum of a covariance matrix, estimated from few samples by cross-validation (Bartz, 2016)."""

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from faki.numerics.linalg import multiply_matrices


def estimate_spectrum(scores: Tensor, dimension: int, fold_count: int = 10) -> Tensor:
    """The variance of held-out rows along the first, second, … principal axis of the other rows.

    Args:
        scores: (n, k) rows of mean zero, in orthonormal coordinates of their span. A fold is a block of
            consecutive rows, so they may be a time series.
        dimension: of the space in which the rows vary, at least k.
        fold_count: the number of folds.

    Returns:
        (dimension,) non-increasing variances. The directions that a fold's training rows do not span share one value.
    """
    gram, totals = multiply_matrices(scores.T, scores), scores.new_zeros(dimension)
    for fold in scores.tensor_split(min(fold_count, len(scores))):
        rank = min(len(scores) - len(fold), scores.shape[1])
        axes = torch.linalg.eigh(gram - fold.T @ fold).eigenvectors.flip(1)
        squares = (fold @ axes).square().sum(0)
        totals[:rank] += squares[:rank]
        totals[rank:] += squares[rank:].sum() / max(1, dimension - rank)
    return scores.new_tensor(isotonic_regression((totals / len(scores)).cpu().numpy(), increasing=False).x.copy())
