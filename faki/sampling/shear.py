"""A volume-preserving map that straightens a curved ridge, fitted to a model's outputs.

An ensemble that is too short along a thin ridge hardly shows its curvature, so proposals that are fitted to it never
reach the tails. The outputs have no sampling noise, and those of rejected proposals show where the ridge continues.
They are fitted as a linear function plus a polynomial in a few directions, which start from the principal Hessian
directions (Li, 1992). The map then shifts the other directions so as to cancel that polynomial.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from faki.numerics.devices import fetch_numbers, run_on_host_if_small
from faki.numerics.linalg import compute_gram_matrices
from faki.numerics.regression import fit_least_squares
from faki.sampling.polynomials import compute_gradients, compute_monomials
from faki.sampling.projections import compute_whitening


@dataclass(frozen=True, kw_only=True)
class ShearConfig:
    degree: int = 3
    max_directions: int = 6  # on which the polynomial depends
    max_output_directions: int = 6  # of the residuals of a linear fit, from which those directions are estimated
    new_direction_count: int = 3  # that a fit tries beyond those of the previous map
    iteration_count: int = 5  # of Gauss–Newton steps for the directions
    min_weight: float = 0.01  # of a run, below which its misfit is taken for an outlier
    ridge: float = 1e-8  # relative to the trace, in each linear system
    min_nonlinearity: float = 0.3  # in noise sds, below which no map is fitted
    max_error_ratio: float = 0.9  # to the nonlinearity that fewer directions leave


@dataclass(frozen=True, eq=False)
class OutputShear:
    """z = x + polynomial((x − mean) @ projection). The shift does not change that argument, so it has an inverse."""

    mean: Tensor  # (d,)
    projection: Tensor  # (d, k)
    coefficients: Tensor  # (terms, d)
    degree: int

    def compute_shift(self, points: Tensor) -> Tensor:
        """For (..., d) values of either x or z."""
        return compute_monomials((points - self.mean) @ self.projection, self.degree) @ self.coefficients


@dataclass(frozen=True, eq=False)
class _Regression:
    """Weighted least squares on the d whitened coordinates and then the monomials of some arguments."""

    config: ShearConfig
    white: Tensor  # (n, d)
    weights: Tensor  # (n, 1)
    targets: Tensor  # (n, q), multiplied by the weights

    def compute_products(self, arguments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted monomials of (n, k) `arguments`, the design's Gram matrix, and its products with the targets."""
        linear, linear_gram, linear_products = self._linear
        terms = compute_monomials(arguments, self.config.degree) * self.weights
        cross = terms.T @ linear
        lower = torch.cat([cross, compute_gram_matrices(terms.T[None])[0]], 1)
        gram = torch.cat([torch.cat([linear_gram, cross.T], 1), lower])
        return terms, gram, torch.cat([linear_products, terms.T @ self.targets])

    def solve(self, gram: Tensor, products: Tensor) -> Tensor:
        """The coefficients that solve the normal equations."""
        return torch.linalg.solve_ex(gram + self.config.ridge * gram.diagonal().diag(), products).result.nan_to_num()

    def fit(self, arguments: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of the monomials, and the (n, q) weighted errors."""
        terms, gram, products = self.compute_products(arguments)
        slopes, polynomial = self.solve(gram, products).tensor_split([self.white.shape[1]])
        return polynomial, self.targets.addmm(self._linear[0], slopes, alpha=-1).addmm_(terms, polynomial, alpha=-1)

    def measure_error(self, gram: Tensor, products: Tensor, shifts: Tensor) -> Tensor:
        """The norm of the errors of a linear fit, after the coordinates move by the monomials times `shifts`."""
        size = shifts.shape[1]
        columns = torch.eye(len(gram), size + 1, dtype=gram.dtype, device=gram.device)  # the last is the constant
        columns[size:, :size] = shifts
        gram, products = columns.T @ gram @ columns, columns.T @ products
        coefficients = self.solve(gram, products)
        explained = (coefficients * products.mul(2).addmm_(gram, coefficients, alpha=-1)).sum()
        return (self.targets.norm().square() - explained).clamp(min=0).sqrt()

    @cached_property
    def _linear(self) -> tuple[Tensor, Tensor, Tensor]:
        linear = self.white * self.weights
        return linear, compute_gram_matrices(linear.T[None])[0], linear.T @ self.targets


@run_on_host_if_small
def fit_output_shear(
    members: Tensor,
    points: Tensor,
    residuals: Tensor,
    prior_std: Tensor,
    previous: OutputShear | None,
    config: ShearConfig = ShearConfig(),
) -> OutputShear | None:
    """The map under which the outputs are most nearly linear about the (J, d) `members`, or None if none helps.

    The runs have (n, d) `points` and (n, m) `residuals` in noise sds. `prior_std` has the shape (d,). The directions
    start from those of the `previous` map, since a cold start often fails once the members follow a long ridge.
    """
    mean, size = members.mean(0), members.shape[1]
    whitening = compute_whitening(members / prior_std) / prior_std[:, None]
    if whitening.shape[1] < size:
        return None
    misfits = residuals.square().sum(1, keepdim=True).nan_to_num(torch.nan, torch.nan)
    weights = (1 + (misfits - misfits.nanquantile(0.25)).clamp(min=0) / size).rsqrt()
    is_used = weights > config.min_weight
    white, weights = (points - mean).where(is_used, 0.0) @ whitening, weights.where(is_used, 0.0)
    regression = _Regression(config, white, weights, (weights * residuals).where(is_used, 0.0))
    errors = regression.fit(white[:, :0])[1]
    axes = _estimate_leading_axes(compute_gram_matrices(errors.T[None])[0], config.max_output_directions)
    if not (errors @ axes[:, 0]).norm() > config.min_nonlinearity * weights.norm():
        return None
    root = torch.linalg.inv_ex(whitening).inverse
    initial = root[:, :0] if previous is None else root @ previous.projection
    directions = _estimate_directions(replace(regression, targets=regression.targets @ axes), initial)
    shears: list[OutputShear | None] = [None]
    norms = [errors.norm()]
    for count in range(1, directions.shape[1] + 1):
        basis, others = torch.linalg.qr(directions[:, :count], mode="complete").Q.tensor_split([count], 1)
        terms, gram, products = regression.compute_products(white @ basis)
        columns = torch.block_diag(others, torch.ones_like(terms[0]).diag())
        slopes, polynomial = regression.solve(columns.T @ gram @ columns, columns.T @ products).tensor_split(
            [size - count]
        )
        factors = torch.cat([slopes, others.T @ root / prior_std], 1)  # of the posterior precision, given the arguments
        shifts = torch.linalg.solve_ex(factors @ factors.T, slopes @ polynomial.T).result.T @ others.T
        shears.append(OutputShear(mean, whitening @ basis, shifts @ root, config.degree))
        norms.append(regression.measure_error(gram, products, shifts))
    if previous is not None:
        _, gram, products = regression.compute_products(
            (points - previous.mean).where(is_used, 0.0) @ previous.projection
        )
        shears.append(previous)
        norms.append(regression.measure_error(gram, products, previous.coefficients @ whitening))
    best, best_error = None, math.inf
    for shear, error in zip(shears, fetch_numbers(*norms), strict=True):
        if error < config.max_error_ratio * best_error:
            best, best_error = shear, error
    return best


@run_on_host_if_small
def measure_nonlinearity(points: Tensor, residuals: Tensor) -> float:
    """The sd of the (n, m) `residuals` about a linear fit on the (n, d) `points`, in the worst direction.

    For posterior draws it is near 0 if their coordinates straighten every ridge, and otherwise approaches 1.
    """
    fit = fit_least_squares(((points - points.mean(0)) / points.std(0)).nan_to_num(), residuals - residuals.mean(0))
    return float(torch.linalg.matrix_norm(fit.residuals, 2)) / max(1, len(points) - points.shape[1] - 1) ** 0.5


def widen_along_ridge(latent: Tensor, positions: Tensor, widening: float) -> Tensor:
    """Stretch the part of the (B, n, d) `latent` points that their (B, n, k) `positions` along a ridge explain.

    In many dimensions a Student-t is no heavier than a Gaussian along any one direction, so its draws would fill a
    ridge's tails too slowly for a drift to show. With the factor 1/√k, the loss in acceptance does not grow with k.
    """
    basis = torch.linalg.qr(positions - positions.mean(1, keepdim=True)).Q
    explained = basis.mT @ (latent - latent.mean(1, keepdim=True))
    return latent.baddbmm(basis, explained, alpha=widening / positions.shape[2] ** 0.5)


def _estimate_directions(regression: _Regression, initial: Tensor) -> Tensor:
    """The (d, k) orthonormal directions on which the targets depend nonlinearly, the strongest first.

    The (d, d) matrices only steer the steps, so they are summed in single precision.
    """
    config, white, weights = regression.config, regression.white, regression.weights
    rows, initial = white.T.float().contiguous(), torch.linalg.qr(initial).Q
    errors = regression.fit(white @ initial)[1]
    hessians = torch.stack([(rows * error) @ rows.T for error in (errors * weights / errors.norm()).T.float()]).double()
    added = _estimate_leading_axes((hessians @ hessians).sum(0), config.new_direction_count)
    directions = torch.linalg.qr(torch.cat([initial, added], 1)[:, : min(config.max_directions, len(rows) - 1)]).Q
    for _ in range(config.iteration_count):
        arguments = white @ directions
        polynomial, errors = regression.fit(arguments)
        gradients = compute_gradients(arguments, polynomial, config.degree)  # (k, n, q)
        gradients = (gradients - weights.square().T @ gradients / weights.square().sum()) * weights
        axes = _estimate_leading_axes(gradients.flatten(1) @ gradients.flatten(1).T, len(gradients))
        gradients = (axes.T @ gradients.flatten(1)).view_as(gradients)
        # One step for each principal axis of the gradients, whose cross terms with the others are small.
        lengths = torch.linalg.vector_norm(gradients, dim=2)
        normal = compute_gram_matrices(rows * lengths.float()[:, None]).double()
        normal.diagonal(dim1=1, dim2=2).add_(config.ridge * lengths.square().sum())
        step = torch.linalg.solve_ex(normal, (gradients * errors).sum(2) @ white).result.T.nan_to_num()
        step = step - directions @ (directions.T @ step)
        directions = torch.linalg.qr(directions @ axes + step / step.norm(dim=0).clamp(min=1)).Q
    return directions


def _estimate_leading_axes(products: Tensor, count: int, iteration_count: int = 3) -> Tensor:
    """The first `count` eigenvectors of a Gram matrix, largest first, by orthogonal iteration. `eigh` synchronises."""
    axes = torch.linalg.qr(products[:, products.diagonal().topk(min(count, len(products))).indices]).Q
    for _ in range(iteration_count):
        axes = torch.linalg.qr(products @ (products @ axes)).Q
    return axes
