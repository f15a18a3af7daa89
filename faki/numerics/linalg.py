"""Matrix factorisations that fail in the same way on every device, and large products.

On AMD's processors torch's MKL takes up to twice as long as NumPy's OpenBLAS, and only NumPy has a symmetric product.
Both work on the same memory. Small products and those on a GPU are left to torch.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from faki.numerics.arrays import allocate_like
from faki.numerics.backend import SERIAL_BLAS

_MIN_NUMPY_MULTIPLICATIONS = 1 << 27  # from which a product outlasts the switch between thread pools


def factor_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Factor (..., n, n) symmetric matrices, without a host synchronisation.

    The status of `torch.linalg.cholesky_ex` is not enough: CUDA reports success for a matrix that holds NaN, and a
    failed factor is NaN there but finite on a CPU.

    Returns:
        The (..., n, n) lower triangular factors, and a (...,) boolean tensor that is true where the matrix is finite
        and positive definite. Any other matrix gets the identity as its factor, so later operations stay finite.
    """
    factor, status = torch.linalg.cholesky_ex(matrix)
    # A non-finite entry in a row of the lower triangle reaches that row's diagonal entry of the factor.
    is_valid = (status == 0) & factor.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
    if matrix.is_cpu and is_valid.all():  # which saves two passes over the factor
        return factor, is_valid
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return factor.where(is_valid[..., None, None], identity), is_valid


def multiply_matrices(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
    """The matrix `first @ second`, in the contiguous `out` if that is given."""
    if not should_use_numpy(first, second):
        return torch.mm(first, second, out=out)
    out = allocate_like(first.new_empty(()).expand(len(first), second.shape[1])) if out is None else out
    left, right, result, count = first.numpy(), second.numpy(), out.numpy(), torch.get_num_threads()
    with SERIAL_BLAS, ThreadPoolExecutor(count) as pool:  # whose idle threads sleep, unlike those of OpenBLAS
        if len(right) > max(result.shape):  # dividing the inner dimension keeps each part of a Gram matrix symmetric
            parts = pool.map(_multiply, np.array_split(left, count, 1), np.array_split(right, count))
            result[:] = reduce(np.add, parts)
        elif len(left) >= right.shape[1]:
            list(pool.map(_multiply, np.array_split(left, count), [right] * count, np.array_split(result, count)))
        else:
            list(pool.map(_multiply, [left] * count, np.array_split(right, count, 1), np.array_split(result, count, 1)))
    return out


def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    with np.errstate(all="ignore"):  # as in torch, an overflow shows in the result
        return np.matmul(left, right, out=out)


def add_product(start: Tensor, first: Tensor, second: Tensor, out: Tensor) -> Tensor:
    """`start + first @ second`, in `out`, which shares no memory with them."""
    if not should_use_numpy(first, second):
        return torch.addmm(start, first, second, out=out)
    return multiply_matrices(first, second, out).add_(start)


def should_use_numpy(first: Tensor, second: Tensor) -> bool:
    """Whether NumPy makes their product."""
    return first.numel() * second.shape[1] >= _MIN_NUMPY_MULTIPLICATIONS and all(
        matrix.is_cpu and not matrix.requires_grad for matrix in (first, second)
    )


def compute_gram_matrices(design: Tensor) -> Tensor:
    """The (batch, p, p) inner products of a (batch, p, n) `design`. NumPy's symmetric product takes half the time."""
    if not design.is_cpu or design.requires_grad:
        return design @ design.mT
    array = design.numpy()
    with np.errstate(all="ignore"):  # as in torch, an overflow shows in the result
        return torch.from_numpy(array @ array.swapaxes(1, 2))


def compute_masked_inverse_root(gram: Tensor, mask: Tensor, ridge: float = 1e-13) -> Tensor:
    """R with RᵀR = gram⁻¹ on the regressors in the (batch, p) `mask`. R is zero elsewhere, and if Cholesky fails.

    The `ridge` is relative to the diagonal. Its default is just above the rounding error of a float64 Gram matrix.
    """
    gram = gram * (mask[:, :, None] & mask[:, None])
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + ridge).add_(diagonal == 0)
    root, is_valid = factor_cholesky(gram)
    return torch.linalg.solve_triangular(root, (mask & is_valid[:, None]).to(gram.dtype).diag_embed(), upper=False)
