"""The terms of polynomials. A term lists the indices of its factors, where 0 stands for the constant 1."""

from functools import cache, reduce
from itertools import combinations_with_replacement

import torch
from torch import Tensor


def compute_monomials(points: Tensor, degree: int, cost: int = 1) -> Tensor:
    """The (..., terms) monomials of (..., d) points up to `degree`, in order of rising degree.

    A factor of any coordinate but the first counts `cost` times towards the degree.
    """
    rows = torch.nn.functional.pad(points, (1, 0), value=1.0).movedim(-1, 0).contiguous()
    terms = _list_terms(points.shape[-1], degree, cost, points.device)
    return reduce(Tensor.mul_, (rows.index_select(0, factors) for factors in terms.T)).movedim(0, -1)


def compute_gradients(points: Tensor, coefficients: Tensor, degree: int) -> Tensor:
    """The (d, n, q) derivatives at (n, d) points of q polynomials, whose monomials have (terms, q) `coefficients`."""
    terms, lower = (_list_terms(points.shape[1], each, 1, points.device) for each in (degree, degree - 1))
    columns = torch.arange(1, points.shape[1] + 1, device=points.device)[:, None, None].expand(-1, len(lower), 1)
    products = torch.cat([lower.expand(len(columns), -1, -1), columns], 2).sort(2).values
    derivatives = (products[:, :, None] == terms).all(3) * (products == columns).sum(2, keepdim=True)
    return compute_monomials(points, degree - 1) @ (derivatives.to(points) @ coefficients)


@cache
def _list_terms(size: int, degree: int, cost: int, device: torch.device) -> Tensor:
    costs = [0, 1] + [cost] * size
    terms = combinations_with_replacement(range(size + 1), degree)
    with torch.inference_mode(False):  # the cache outlives its first caller's mode
        return torch.tensor([term for term in terms if sum(costs[factor] for factor in term) <= degree], device=device)
