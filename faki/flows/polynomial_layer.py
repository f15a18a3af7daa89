"""A masked autoregressive layer (Papamakarios, Pavlakou and Murray, 2017) with sparse polynomials for its networks.

Coordinates are rows here, numbered from 1, and row 0 holds ones. A monomial is an integer: the product of rows
a ≤ b ≤ c has the digits a, b, c in base 1 + d. So term 0 is the constant, and term c ≤ d is coordinate c. A batch of
polynomials is a (batch, width) tensor of terms. Column 0 is the constant, and zeros in later columns are padding.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from faki.numerics.linalg import compute_gram_matrices, compute_masked_inverse_root

MAX_DEGREE = 3
BLOCK_BYTES = 1 << 20  # larger temporary arrays leave a CPU's cache, and cost page faults
MIN_SCALE = 1e-7  # of a standardised coordinate that is an exact function of others
_MAX_LOG_WEIGHT = 8.0
_RANGE_MARGIN = 0.5  # in standard deviations. Stored priors depend on it, so it is not a hyperparameter.


def to_rows(points: Tensor) -> Tensor:
    """(n, d) points as (1 + d, n) rows."""
    return torch.cat([points.new_ones(1, len(points)), points.T])


def encode_terms(factors: Tensor, base: int) -> Tensor:
    """The (...) terms that are the products of (3, ...) row indices, in any order."""
    first, second, third = factors.sort(dim=0).values
    return third.add(second.add(first, alpha=base), alpha=base)


def decode_terms(terms: Tensor, base: int) -> Tensor:
    """The (3, ...) row indices of (...) terms, in ascending order."""
    return torch.stack([terms // base**2, terms // base, terms]) % base


def evaluate_terms(rows: Tensor, factors: Tensor) -> Tensor:
    """The (..., n) products of the (1 + d, n) `rows` that the (k, ...) `factors` index."""
    values = rows.index_select(0, factors[0].flatten())
    for indices in factors[1:]:
        values *= rows.index_select(0, indices.flatten())
    return values.view(*factors.shape[1:], rows.shape[1])


def compute_pair_moments(targets: Tensor, rows: Tensor, pairs: Tensor) -> Tensor:
    """The (p, t) inner products of (t, n) `targets` with the products of `rows` that the (2, p) `pairs` index."""
    block_size = max(256, BLOCK_BYTES // rows[0].nbytes) if rows.is_cpu else pairs.shape[1]
    return torch.cat([evaluate_terms(rows, block) @ targets.T for block in pairs.split(block_size, dim=1)])


def mask_padding(terms: Tensor) -> Tensor:
    """The (batch, width) mask that is False for padding."""
    return pad(terms[:, 1:] > 0, (1, 0), value=True)


@dataclass(frozen=True, eq=False)
class Structure:
    """The terms of a layer, and the schedule of its inverse. Every field is a tensor or a JSON value.

    A stage of the inverse is a group of coordinates whose nonlinear terms and log-scales read only earlier stages.
    Within a stage the dependence is linear, so one matrix product solves it.
    """

    order: list[int]  # of the coordinates, parents first
    shift_terms: Tensor  # (d, width)
    scale_terms: Tensor  # (d, width), of degree at most 1
    schedule: Tensor  # (d,) coordinates, sorted by stage
    nonlinear_indices: Tensor  # of the nonlinear terms in the flattened `shift_terms`, sorted by stage
    stage_bounds: list[list[int]]  # the indices in those two tensors at which each stage starts, and their lengths

    @classmethod
    def build(cls, order: list[int], shift_terms: Tensor, scale_terms: Tensor) -> "Structure":
        """Compute the schedule, on the host."""
        base, width = len(order) + 1, shift_terms.shape[1]
        shifts, scales = decode_terms(shift_terms, base).permute(1, 2, 0).tolist(), scale_terms.tolist()
        stages = [-1] * base  # by row
        for i in order:
            earliest = [stages[row] + bool(factors[1]) for factors in shifts[i] for row in factors]
            stages[i + 1] = max(earliest + [stages[row] + 1 for row in scales[i]])
        schedule, indices, bounds = [], [], [[0, 0]]
        for stage in range(max(stages) + 1):
            coordinates = [i for i in order if stages[i + 1] == stage]
            schedule += coordinates
            indices += [i * width + column for i in coordinates for column in range(width) if shifts[i][column][1]]
            bounds.append([len(schedule), len(indices)])
        terms = shift_terms.contiguous(), scale_terms.contiguous()
        return cls(list(order), *terms, shift_terms.new_tensor(schedule), shift_terms.new_tensor(indices), bounds)


@dataclass(frozen=True, eq=False)
class Regressions:
    """One regression for each of d coordinates, on n members."""

    terms: Tensor  # (d, width)
    coefficients: Tensor  # (d, width)
    values: Tensor  # (d, n): the residuals of a shift, or the fitted values of a log-scale


@dataclass(frozen=True, eq=False)
class Conditionals:
    """The regressions of a layer."""

    order: list[int]  # empty if every coordinate reads all the others, which gives no bijection
    shift: Regressions
    scale: Regressions

    def compute_latent(self) -> Tensor:
        """The (d, n) latent values."""
        return self.shift.values / self.scale.values.exp()


def fit_coefficients(members: Tensor, structure: Structure, scale_start: Tensor) -> tuple[Conditionals, Tensor, Tensor]:
    """Solve for the shifts with weights from the log-scale coefficients `scale_start`, then update those.

    All coordinates of the standardised (n, d) `members` are one batch, and there is no host synchronisation.

    Returns:
        The fit, the inverse root of the Gram matrix of the shifts' weighted design, and that design.
    """
    rows, terms, indices = to_rows(members), structure.shift_terms, structure.nonlinear_indices
    parents = rows[structure.scale_terms]
    log_scale = (scale_start[:, None, 1:] @ parents[:, 1:])[:, 0]
    weights = compute_weights(log_scale)
    products = evaluate_terms(rows, decode_terms(terms.take(indices), len(rows)))
    design = rows.index_select(0, terms.flatten() % len(rows)).index_copy_(0, indices, products)
    design = design.unflatten(0, terms.shape).mul_(weights[:, None])
    root = compute_masked_inverse_root(compute_gram_matrices(design), mask_padding(terms))
    coefficients = (rows[1:] * weights)[:, None] @ design.mT @ root.mT @ root
    shift = Regressions(terms, coefficients[:, 0], rows[1:] - (coefficients @ design)[:, 0] / weights)

    scale_root = compute_masked_inverse_root(compute_gram_matrices(parents), mask_padding(structure.scale_terms))
    slopes = compute_scale_response(shift.values, log_scale)[:, None] @ parents.mT @ scale_root.mT @ scale_root
    scale = normalise_scale(Regressions(structure.scale_terms, slopes[:, 0], (slopes @ parents)[:, 0]), shift.values)
    return Conditionals(structure.order, shift, scale), root, design


def compute_weights(log_scale: Tensor) -> Tensor:
    """The (d, n) square roots of the weights in the regressions of the shifts."""
    return (log_scale.mean(1, keepdim=True) - log_scale).clamp_(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT).exp_()


def compute_scale_response(residuals: Tensor, log_scale: Tensor) -> Tensor:
    """The centred working response of one scoring step for the log-scale, robust against single large residuals."""
    log_scale = log_scale - log_scale.mean(1, keepdim=True)
    squares = (residuals / log_scale.exp()).square_()
    scores = squares.add_(squares.mean(1, keepdim=True).clamp_min(MIN_SCALE**2), alpha=0.25).log_()
    return log_scale + scores - scores.mean(1, keepdim=True)


def normalise_scale(scale: Regressions, residuals: Tensor) -> Regressions:
    """The centred log-`scale` plus the constants that give the latent coordinates unit variance."""
    variances = (residuals / scale.values.exp()).square_().mean(1, keepdim=True)
    offset = variances.log_().div_(2).clamp_min(math.log(MIN_SCALE))
    coefficients = scale.coefficients + pad(offset, (0, scale.terms.shape[1] - 1))
    return Regressions(scale.terms, coefficients, scale.values + offset)


class PolynomialLayer(torch.nn.Module):
    """z_i = (x_i − shift_i(x)) / exp(log_scale_i(x)).

    Both functions read only coordinates that come before i, and their coefficients have the shapes of the structure's
    terms. Beyond the range of the (n, d) `samples`, everything but the linear terms of the shift is held constant, so
    the map grows at most linearly.
    """

    def __init__(self, structure: Structure, shift: Tensor, scale: Tensor, samples: Tensor) -> None:
        super().__init__()
        self._structure, terms, indices = structure, structure.shift_terms, structure.nonlinear_indices
        dimension, width = terms.shape
        is_linear, zeros = terms <= dimension, samples.new_zeros(dimension, 1 + dimension)
        self._linear = zeros.scatter_add(1, terms * is_linear, shift * is_linear)
        self._scale = zeros.scatter_add(1, structure.scale_terms, scale)
        self._factors = decode_terms(terms.take(indices), 1 + dimension)
        self._nonlinear = samples.new_zeros(dimension, len(indices))
        self._nonlinear.scatter_(0, indices[None] // width, shift.take(indices)[None])
        rows = to_rows(samples)
        self._range, self._scale_range = _compute_range(rows), _compute_range(self._scale @ rows)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = to_rows(x)
        clamped = rows.clamp(*self._range)
        shift = torch.addmm(self._linear @ rows, self._nonlinear, evaluate_terms(clamped, self._factors))
        log_scale = (self._scale @ clamped).clamp(*self._scale_range)
        return ((rows[1:] - shift) / log_scale.exp()).T, -log_scale.sum(0)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        schedule, indices = self._structure.schedule, self._structure.schedule + 1
        matrices = self._linear, self._nonlinear, self._scale, *self._scale_range, z.T
        linear, nonlinear, scale, scale_low, scale_high, latent = (each.index_select(0, schedule) for each in matrices)
        identity = torch.eye(len(schedule), dtype=z.dtype, device=z.device)
        solver = torch.linalg.solve_triangular(-linear[:, indices], identity, upper=False, unitriangular=True)
        rows, (low, high) = to_rows(torch.zeros_like(z)), (limit[indices] for limit in self._range)
        clamped, log_scales = rows.clone(), []
        for (start, first_term), (stop, last_term) in pairwise(self._structure.stage_bounds):
            stage, terms = slice(start, stop), slice(first_term, last_term)
            shift = (linear[stage] @ rows).addmm(
                nonlinear[stage, terms], evaluate_terms(clamped, self._factors[:, terms])
            )
            log_scales.append((scale[stage] @ clamped).clamp(scale_low[stage], scale_high[stage]))
            values = solver[stage, stage] @ shift.addcmul(latent[stage], log_scales[-1].exp())
            rows.index_copy_(0, indices[stage], values)
            clamped.index_copy_(0, indices[stage], values.clamp(low[stage], high[stage]))
        return rows[1:].T, torch.cat(log_scales).sum(0)


def _compute_range(rows: Tensor) -> tuple[Tensor, Tensor]:
    return rows.amin(1, keepdim=True) - _RANGE_MARGIN, rows.amax(1, keepdim=True) + _RANGE_MARGIN
