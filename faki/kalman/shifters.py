"""The ways to move (J, d) members to the Kalman mean and covariance of a step.

- "stochastic" (Burgers, van Leeuwen and Evensen, 1998): z′ = z + C_zg (C_gg + I/h)⁻¹ (y − g + ζ/√h), ζ ~ N(0, I).
- "square_root" (Bishop, Etherton and Majumdar, 2001; Tippett et al., 2003): the Kalman mean, with the anomalies
  multiplied by (I + h SSᵀ)^(−1/2).
- "adjustment" (Anderson, 2001): the same mean and covariance, reached by a linear map of parameter space.

`shifter="auto"` chooses between two variants. "centred" removes the mean of ζ. "deterministic" is "square_root", or
where its eigenvalues would be costly, another root with the same mean and covariance.

Importance weights, which assume nothing about the model, then correct the moments of the moved members.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from faki.kalman.ensemble import compute_column_means, compute_span_basis
from faki.kalman.innovations import Innovations, Move
from faki.numerics.arrays import allocate_like
from faki.numerics.devices import run_on_host_if_small
from faki.numerics.linalg import add_product, multiply_matrices

SHIFTERS = ("stochastic", "square_root", "adjustment")
_MIN_TRIANGULAR_SIZE = 256  # observations from which an eigendecomposition takes a noticeable fraction of a step


def compute_move(
    shifter: str, members: Tensor, innovations: Innovations, step: float, generator: torch.Generator
) -> Move:
    """The move of the named `shifter`, for a step of length `step` in inverse temperature."""
    solver = innovations.get_solver(step)
    if shifter in ("stochastic", "centred"):
        return solver.draw_move(shifter == "centred", generator)
    if shifter == "deterministic" and _MIN_TRIANGULAR_SIZE <= len(innovations.mean) < len(members):
        return solver.compute_triangular_move()
    if shifter != "adjustment":
        return solver.compute_symmetric_move()
    basis = compute_span_basis(members)
    moved = apply_move(solver.compute_symmetric_move(), basis)
    mean = moved.mean(0)
    _, singular_values, directions = torch.linalg.svd(moved - mean, full_matrices=False)
    contraction = (directions.T * (singular_values - 1)) @ directions
    return Move(basis @ contraction + mean, basis.T)


def apply_square_root_shift(
    members: Tensor, innovations: Innovations, step: float, generator: torch.Generator
) -> Tensor:
    """The members after the "square_root" move."""
    return apply_move(compute_move("square_root", members, innovations, step, generator), members)


def apply_move(move: Move, members: Tensor) -> Tensor:
    """The moved members. Any other columns of the same members, such as their outputs, can follow the move too."""
    count, size = members.shape
    moved = allocate_like(members)
    if size <= count:
        anomalies = torch.sub(members, compute_column_means(members), out=moved)
        return add_product(members, move.left, move.core(multiply_matrices(move.right, anomalies)), moved)
    # Centring the small factor spares the wide ensemble a pass, and errs by no more than the members' own rounding.
    right = move.core(move.right)
    right = right - right.mean(1, keepdim=True)
    if 2 * len(right) <= count:
        return add_product(members, move.left, multiply_matrices(right, members), moved)
    transform = multiply_matrices(move.left, right)
    transform.diagonal().add_(1)
    return multiply_matrices(transform, members, moved)


def apply_move_to_rows(move: Move, members: Tensor, rows: slice | Tensor) -> Tensor:
    """`apply_move(move, members)[rows]`, at a cost at most in proportion to the number of those rows."""
    left = (move.transposed_core or move.core)(move.left[rows].T).T.contiguous()
    if len(left) > len(move.right):
        right = move.right - move.right.mean(1, keepdim=True)
        return torch.addmm(members[rows], left, multiply_matrices(right, members))
    weights = multiply_matrices(left, move.right)
    return multiply_matrices(weights - weights.mean(1, keepdim=True), members).add_(members[rows])


@dataclass(frozen=True, kw_only=True)
class MatchingConfig:
    """The hyperparameters of `match_weighted_moments`."""

    significance: float = 6.0  # a difference counts from this many squared standard errors on
    min_ess: float = 0.25  # as a fraction of the members
    min_variance: float = 1e-10  # of any direction of the standardised members
    min_relative_std: float = 1e-8  # a latent coordinate with less of the largest sd holds only rounding error
    max_variance_ratio: float = 4.0  # by which a correction may widen or narrow a coordinate
    min_error_before_sweeps: float = 0.05  # in sds, for the bias of weights on members that are not exact draws


@run_on_host_if_small
def match_weighted_moments(
    latent: Tensor,
    shifted: Tensor,
    log_weights: Tensor,
    precedes_sweeps: bool = False,
    config: MatchingConfig = MatchingConfig(),
) -> Tensor:
    """Correct the means and variances of `shifted` where they clearly differ from those of the weighted `latent`.

    Both estimate the next tempered target. The Kalman step is less noisy, but sees only what the outputs depend on
    linearly, so it misses a parameter that sets a spread. In whitened coordinates, a difference δ with standard error
    s is applied as δ · max(0, 1 − 6 s² / δ²). Too uneven weights leave `shifted` as it is. If the step
    `precedes_sweeps`, s has a floor: small spurious corrections cut the tails, which sweeps refill only slowly.
    """
    count, weights, mean = len(latent), log_weights.softmax(0), shifted.mean(0)
    anomalies = shifted - mean
    covariance = multiply_matrices(anomalies.T, anomalies) / count
    std = covariance.diagonal().sqrt().clamp_min(torch.finfo(latent.dtype).tiny)
    variances, axes = torch.linalg.eigh(covariance / std / std[:, None])
    is_regular = (variances[0] > config.min_variance) & (std.min() > config.min_relative_std * std.max())
    if not (is_regular & (weights @ weights * count * config.min_ess < 1)):
        return shifted
    whitening, root = axes * variances.rsqrt() @ axes.T / std[:, None], axes * variances.sqrt() @ axes.T * std
    before, after = (multiply_matrices(rows, whitening) for rows in (latent - mean, anomalies))

    min_variance = (weights @ weights - 1 / count).clamp_min(precedes_sweeps * config.min_error_before_sweeps**2)

    def estimate_difference(weighted: Tensor, unweighted: Tensor, gaussian_variance: float) -> Tensor:
        """The shrunken weighted means of `weighted`, which it centres in place. Those of `unweighted` are 0."""
        difference = weights @ weighted
        terms = (unweighted / -count).addcmul_(weighted.sub_(difference), weights[:, None])
        variance = terms.square_().sum(0).clamp_min(gaussian_variance * min_variance)
        return difference * (1 - config.significance * variance / difference.square()).nan_to_num(0.0).clamp_min(0)

    offset = estimate_difference(before, after, 1.0)
    widening = estimate_difference(before.square_().sub_(1), after.square().sub_(1), 2.0)
    factors = (1 + widening).clamp(1 / config.max_variance_ratio, config.max_variance_ratio).sqrt()
    return multiply_matrices(after, factors[:, None] * root).add_(mean + offset @ root)
