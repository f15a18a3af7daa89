"""Selecting the terms of a polynomial autoregressive layer, for a given order of the coordinates.

Each round screens all monomials for a few candidates, selects among them by stepwise regression, and updates the
log-scales, which weight the next round. All coordinates are one batch.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from faki.flows.polynomial_layer import (
    BLOCK_BYTES,
    MIN_SCALE,
    Conditionals,
    Regressions,
    compute_pair_moments,
    compute_scale_response,
    compute_weights,
    decode_terms,
    encode_terms,
    evaluate_terms,
    mask_padding,
    normalise_scale,
    to_rows,
)
from faki.numerics.devices import fetch_numbers
from faki.numerics.linalg import compute_gram_matrices, compute_masked_inverse_root, factor_cholesky

_MIN_RESIDUAL = 1e-14  # a smaller fraction of the response's sum of squares is rounding error
_MIN_PIVOT = 1e-11  # a regressor with a smaller fraction outside the span of the others is collinear


@dataclass(frozen=True, kw_only=True)
class PolynomialConfig:
    """Gains and penalties are in nats, summed over members unless a name or comment says otherwise."""

    degree: int = 3
    max_dimension: int = 160  # coordinates in a layer; screening all products costs its cube
    max_principal_parents: int = 16  # leading directions that a layer in rotated axes may read

    # Term selection
    max_shift_terms: int = 18
    max_scale_terms: int = 4
    members_per_term: int = 10
    term_penalty: float = 2.5  # in addition to the gain of the best irrelevant term
    extension_count: int = 5  # candidates that each screening score adds to a regression
    pair_count: int = 12  # candidates from the screen of all products of two coordinates
    linear_count: int = 3  # candidates for a linear regression
    refinement_rounds: int = 2  # of selection in the best order

    # Order and axes
    reordering_count: int = 3  # times that an order is taken from the dependence graph
    graph_rounds: int = 2  # of selection for a fit whose graph is used
    small_dimension: int = 16  # up to which every search compares orders and rotated axes too
    strong_gain: float = 0.02  # per member and coordinate; a weaker layer does not determine an order
    rotation_penalty: float = 2.0  # per coordinate, for axes that were fitted to the members

    # Decisions
    min_gain: float = 2.0  # over a Gaussian, for a layer to be used
    min_gain_per_member: float = 0.02  # that the normality test must predict, for a search to start
    backoff_factor: float = 1.5  # by which the test statistic must grow after a search without gain
    max_radius_score: float = 2.0  # the test limits a whitened member's squared radius to so many sds above its mean
    max_coordinate: float = 3.0  # and each whitened coordinate to this value
    gain_tolerance: float = 0.1  # fraction of a kept layer's gain that may be lost, or left unexplained
    min_unexplained_gain: float = 0.2  # per member, that the test must predict beyond new terms for a new order
    min_retained_gain: float = 0.5  # fraction of its last gain below which the order is searched too
    min_lost_gain: float = 0.5  # per member, that must also have been lost; a weaker layer may only have been chance

    def compute_penalty(self, degree: Any, parent_count: int) -> Any:
        """There are about d^degree terms of a degree, and the best of n irrelevant terms gains about log n."""
        return self.term_penalty + degree * math.log(parent_count)

    def can_fit_rotation(self, member_count: int, dimension: int) -> bool:
        """Whether there are enough members to regress on all products of two coordinates."""
        return dimension * (dimension + 1) / 2 * self.members_per_term <= member_count


class Scores(NamedTuple):
    """The quality of conditionals in nats, summed over the members."""

    log_likelihood: float  # less the penalties of all terms, for comparing orders
    gain: float  # in log-likelihood over a Gaussian, less the penalties of the nonlinear terms; 0 without any
    nonlinear_count: int


class TermSelector:
    """The regressions of standardised (n, d) `members` on one another. Only the first `parent_count` are parents."""

    def __init__(self, members: Tensor, config: PolynomialConfig, parent_count: int) -> None:
        self.members, self.config, self._parent_count = members, config, parent_count
        self._rows = to_rows(members)
        self._parents = self._rows[: 1 + parent_count].float()  # screening needs no more precision
        self._correlation = self._rows[: 1 + parent_count] @ self._rows[: 1 + parent_count].T / len(members)

    def select_terms(self, order: list[int], round_count: int, previous: Conditionals | None = None) -> Conditionals:
        """Select in a new `order`. If it is empty, each coordinate reads all the others, which shows the graph.

        One linear term comes first, because its residuals show the products best. The terms of a `previous` fit that
        are valid in this order are candidates, and its mean log-scale gives the first weights: a scale that many
        coordinates share is estimated well in any order.
        """
        allowed, targets = self._mask_parents(order), self._rows[1:]
        constants = allowed.new_zeros(len(targets), 1, dtype=torch.long)
        shift = self._select_linear(constants, targets, targets, allowed, 2)
        scale = Regressions(constants, targets.new_zeros(constants.shape), torch.zeros_like(targets))
        if previous is None:
            return self.update_terms(
                Conditionals(order, shift, self._select_scales(scale, shift, allowed)), round_count
            )
        scale = replace(scale, values=previous.scale.values.mean(0).expand_as(targets))
        is_valid = allowed[None].take_along_dim(decode_terms(previous.shift.terms, len(self._rows)), dim=2).all(0)
        return self.update_terms(Conditionals(order, shift, scale), round_count, previous.shift.terms * is_valid)

    def update_terms(
        self, fit: Conditionals, round_count: int, *hints: Tensor, is_backward: bool = False
    ) -> Conditionals:
        """Add and drop terms of `fit`. The first round also tries `hints`, and all products of two coordinates.

        Adding one term at a time misses terms that only help together, so `is_backward` starts from all candidates.
        """
        allowed, targets = self._mask_parents(fit.order), self._rows[1:]
        for round_index in range(round_count):
            weights = compute_weights(fit.scale.values)
            scores = (fit.shift.values * weights.square()).float()
            candidates = [self._propose_extensions(fit.shift.terms, scores, weights.float(), allowed)]
            if round_index == 0:
                candidates += [*hints, self._propose_pairs(scores, allowed)]
            shift = self._select_from_candidates(
                fit.shift.terms, candidates, targets, weights, self.config.max_shift_terms, is_backward
            )
            fit = Conditionals(fit.order, shift, self._select_scales(fit.scale, shift, allowed))
        return fit

    def compute_scores(self, fit: Conditionals, leverages: Tensor | float = 0.0) -> Scores:
        """With the (d, n) `leverages` of the members, the gain is a leave-one-out estimate.

        A coordinate with only linear terms is scored in-sample, as the Gaussian is. Otherwise each of those terms
        would cost a nat, which in many dimensions hides a real gain.
        """
        penalties, is_nonlinear = self._compute_penalties(fit.shift.terms), fit.shift.terms >= len(self._rows)
        is_held_out = is_nonlinear.any(1, keepdim=True) | fit.scale.terms.any(1, keepdim=True)
        latent = fit.compute_latent() / (1 - leverages * is_held_out).clamp_min(1e-3)
        scale_count, log_det = fit.scale.terms.count_nonzero(), -fit.scale.values.sum()
        linear_penalty, quadratic_penalty = (self.config.compute_penalty(k, self._parent_count) for k in (1, 2))
        gain = log_det + _compute_log_volume(self._rows[1:]) - _compute_log_volume(latent)
        gain -= (penalties * is_nonlinear).sum() + linear_penalty * scale_count
        # x scaling y explains the same third moment as y² shifting x, so orders are compared at one penalty for both.
        log_likelihood = log_det - penalties.sum() - quadratic_penalty * scale_count
        finite_values = (value.nan_to_num(-1e300, -1e300) for value in (log_likelihood, gain))
        likelihood_value, gain_value, count = fetch_numbers(*finite_values, is_nonlinear.sum() + scale_count)
        return Scores(likelihood_value, gain_value if count else 0.0, int(count))

    def _mask_parents(self, order: list[int]) -> Tensor:
        """The (d, 1 + parent_count) mask of the rows that each coordinate may read."""
        positions = torch.tensor(order or range(len(self._rows) - 1), device=self._rows.device).argsort()
        compare = torch.lt if order else torch.ne
        return pad(compare(positions[: self._parent_count], positions[:, None]), (1, 0), value=True)

    def _compute_penalties(self, terms: Tensor) -> Tensor:
        degrees = decode_terms(terms, len(self._rows)).count_nonzero(0).to(self._rows.dtype)
        return self.config.compute_penalty(degrees, self._parent_count) * (degrees > 0)

    def _propose_pairs(self, scores: Tensor, allowed: Tensor) -> Tensor:
        """The best products of two parents. This finds an interaction with no main effects."""
        pairs = torch.tril_indices(self._parent_count, self._parent_count, device=scores.device) + 1
        squares, is_allowed = self._parents.square(), allowed.T.contiguous() & (self.config.degree > 1)
        variances = squares @ squares.T - squares.shape[1] * self._correlation.square().float()
        gains = compute_pair_moments(scores, self._parents, pairs).square_()
        gains *= (is_allowed[pairs[0]] & is_allowed[pairs[1]]) / variances[pairs[0], pairs[1], None].clamp_min(1e-3)
        top = gains.T.contiguous().topk(min(self.config.pair_count, len(gains)))
        return (pairs[1] * len(self._rows) + pairs[0])[top.indices] * (top.values > 0)

    def _propose_extensions(self, terms: Tensor, scores: Tensor, weights: Tensor, allowed: Tensor) -> Tensor:
        """Terms that have one factor more than one of `terms`, or one factor exchanged."""
        count, base = self.config.extension_count, len(self._rows)
        factors = decode_terms(terms, base)
        parents = compact_terms(torch.cat(list(factors), dim=1))
        pairs = torch.cat([factors[i] * base + factors[j] for i, j in ((0, 1), (0, 2), (1, 2))], dim=1)
        stems = compact_terms(torch.cat([terms[:, :1], parents, pairs][: self.config.degree], dim=1))
        stem_factors, (targets, columns) = decode_terms(stems, base)[1:], mask_padding(stems).nonzero().T
        values = evaluate_terms(self._parents, stem_factors[:, targets, columns])
        norms = torch.linalg.vector_norm(values * weights[targets], dim=1, keepdim=True).clamp_min(1e-18)
        slopes = values.new_zeros(*stems.shape, len(self._parents))
        slopes[targets, columns] = values.mul_(scores[targets]) @ self._parents.T / norms
        partial = self._compute_partial_scores(slopes, parents, allowed)
        marginal = slopes.square_().mul_(allowed[:, None])
        of_parents = marginal * torch.zeros_like(allowed).scatter_(1, parents, True)[:, None]
        rankings = (partial[:, :1], 2), (partial, count), (marginal, count), (marginal[:, :1], 1), (of_parents, count)
        tops = [ranking.flatten(1).topk(min(k, ranking[0].numel())) for ranking, k in rankings]
        best, indices = (torch.cat(parts, dim=1) for parts in zip(*tops, strict=True))
        chosen_stems = stem_factors.gather(2, (indices // len(self._parents)).expand(2, -1, -1))
        return encode_terms(torch.cat([chosen_stems, indices[None] % len(self._parents)]), base) * (best > 0)

    def _compute_partial_scores(self, slopes: Tensor, parents: Tensor, allowed: Tensor) -> Tensor:
        """Scores for the part of each row that the `parents` do not predict.

        A row that nearly equals a parent has a tiny marginal score even when it is the right one.
        """
        cross = self._correlation[parents]
        root = compute_masked_inverse_root(cross.take_along_dim(parents[:, None], dim=2), mask_padding(parents), 1e-10)
        whitened = root @ cross
        variances = self._correlation.diagonal() - whitened.square().sum(1)
        at_parents = slopes.take_along_dim(parents[:, None], dim=2)
        partial = slopes.baddbmm(at_parents, (root.mT @ whitened).float(), alpha=-1)
        return partial.square_().mul_(variances.reciprocal().where(allowed & (variances > 1e-8), 0.0).float()[:, None])

    def _select_scales(self, start: Regressions, shift: Regressions, allowed: Tensor) -> Regressions:
        response = compute_scale_response(shift.values, start.values)
        fit = self._select_linear(start.terms, response, response - start.values, allowed, self.config.max_scale_terms)
        return normalise_scale(replace(fit, values=response - fit.values), shift.values)

    def _select_linear(
        self, terms: Tensor, response: Tensor, residuals: Tensor, allowed: Tensor, max_count: int
    ) -> Regressions:
        """Unweighted linear regressions, from `terms` and their `residuals`."""
        slopes = (residuals - residuals.mean(1, keepdim=True)).float() @ self._parents.T
        gains = self._compute_partial_scores(slopes[:, None], terms, allowed)[:, 0]
        top = gains.topk(min(self.config.linear_count, len(self._parents)))
        candidates = [top.indices * (top.values > 0)]
        return self._select_from_candidates(terms, candidates, response, torch.ones_like(response[:, :1]), max_count)

    def _select_from_candidates(
        self,
        terms: Tensor,
        candidates: list[Tensor],
        response: Tensor,
        weights: Tensor,
        max_count: int,
        is_backward: bool = False,
    ) -> Regressions:
        """Stepwise regression from `terms`, among those, the `candidates` and their factors. It returns residuals."""
        pool, max_size = torch.cat([terms, *candidates], dim=1), len(self.members) // self.config.members_per_term
        pool = compact_terms(torch.cat([pool, *decode_terms(pool, len(self._rows))], dim=1))
        distinct_terms, indices = pool.unique(return_inverse=True)
        values = evaluate_terms(self._rows, decode_terms(distinct_terms, len(self._rows)))
        is_term, gram = mask_padding(pool), response.new_zeros(len(pool), 1 + pool.shape[1], 1 + pool.shape[1])
        widths, block_size = 1 + is_term.sum(1), 1 + BLOCK_BYTES // (values[0].nbytes * pool.shape[1])
        for block in widths.argsort(stable=True).split(block_size if pool.is_cpu else len(pool)):
            width = int(widths[block[-1]])
            design = values.index_select(0, pad(indices[block], (1, 0))[:, :width].flatten()).unflatten(0, (-1, width))
            design[:, 0] = response[block]
            gram[block, :width, :width] = compute_gram_matrices(design.mul_(weights[block, None]))
        is_start = is_term & ((pool[:, :, None] == terms[:, None]).any(2) | (is_backward and pool.shape[1] <= max_size))
        is_selected, coefficients = select_regressors(
            gram,
            self._compute_penalties(pool).where(is_term, 1e30),
            is_start,
            len(self.members),
            min(max_count, 2 + max_size),
        )
        columns = is_selected.argsort(dim=1, descending=True, stable=True)[:, : int(is_selected.sum(1).max())]
        coefficients = coefficients.gather(1, columns)
        fitted = embedding_bag(indices.gather(1, columns), values, per_sample_weights=coefficients, mode="sum")
        return Regressions((pool * is_selected).gather(1, columns), coefficients, response - fitted)


def compact_terms(terms: Tensor) -> Tensor:
    """The distinct terms in each row of (batch, k) `terms`, after a constant and with the least padding."""
    terms = terms.sort(descending=True).values
    terms[:, 1:] *= terms[:, 1:] != terms[:, :-1]
    width = int(terms.count_nonzero(1).max())
    return pad(terms.topk(width).values, (1, 0))


def select_regressors(
    gram: Tensor, penalties: Tensor, start: Tensor, sample_size: int, max_count: int
) -> tuple[Tensor, Tensor]:
    """Drop and add regressors while that lowers the penalised loss, by the sweep operator (Goodnight, 1979).

    Args:
        gram: (batch, p + 1, p + 1) inner products, with the response first. The first regressor is never dropped.
        penalties: (batch, p) nats for each regressor. Padding has a penalty that no gain can reach.
        start: (batch, p) mask of the initial regressors.
        sample_size: the number of observations.
        max_count: the number of regressors at which none is added.

    Returns:
        The (batch, p) mask of selected regressors, and their coefficients.
    """
    norms = gram.diagonal(dim1=1, dim2=2).sqrt().clamp_min(1e-150)
    swept = _sweep_masked(gram / (norms[:, :, None] * norms[:, None]), start)
    signs = 1 - 2 * start.to(gram.dtype)  # −1 for the selected regressors
    pivots, products, residual = swept.diagonal(dim1=1, dim2=2)[:, 1:], swept[:, 0, 1:], swept[:, 0, :1]
    thresholds = pad(penalties[:, 1:] * (2 / sample_size), (1, 0), value=-torch.inf)
    for _ in range(penalties.shape[1] + 2 * max_count):
        is_selected = signs < 0
        before = residual.clamp_min(_MIN_RESIDUAL)
        after = before.addcdiv(products.square(), pivots, value=-1).clamp_min_(_MIN_RESIDUAL)
        gains = (before / after).log_().addcmul_(signs, thresholds, value=-1)
        can_enter = (pivots > _MIN_PIVOT) & (is_selected.sum(1, keepdim=True) < max_count)
        priorities = gains.add(is_selected, alpha=1e3).where((gains > 1e-9) & (is_selected | can_enter), 0.0)
        best, indices = priorities.max(1, keepdim=True)
        if not best.any():
            break
        _sweep_regressor(swept, signs, indices, best > 0)
    return signs < 0, products * (signs < 0) * norms[:, :1] / norms[:, 1:]


def _sweep_masked(gram: Tensor, mask: Tensor) -> Tensor:
    """`gram`, swept on all regressors in the (batch, p) `mask` at once."""
    mask = pad(mask, (1, 0))
    indices = mask.argsort(dim=1, descending=True, stable=True)[:, : int(mask.sum(1).max())]
    rows = gram.take_along_dim(indices[:, :, None], dim=1)
    selected = rows.take_along_dim(indices[:, None], dim=2)
    root = compute_masked_inverse_root(selected, mask.gather(1, indices), _MIN_PIVOT / 10)
    factor = root @ (rows * ~mask[:, None]).scatter_(2, indices[:, :, None], -1.0)
    return gram.mul_(~(mask[:, None] | mask[:, :, None])).baddbmm_(factor.mT, factor, alpha=-1)


def _sweep_regressor(swept: Tensor, signs: Tensor, indices: Tensor, is_active: Tensor) -> None:
    """Toggle the regressors at the (batch, 1) `indices` in place, in the regressions that are active."""
    sign = signs.gather(1, indices)
    signs.scatter_(1, indices, sign.where(~is_active, -sign))
    indices = indices + 1
    row_indices = indices[:, :, None].expand(-1, 1, swept.shape[2])
    row = swept.gather(1, row_indices)[:, 0]
    reciprocal = row.gather(1, indices).reciprocal_().where(is_active, 0.0)
    scaled = row * reciprocal
    swept.baddbmm_(scaled[:, :, None], row[:, None], alpha=-1)
    row = scaled.mul_(sign).scatter_(1, indices, -reciprocal).where(is_active, row)
    swept.scatter_(1, row_indices, row[:, None]).scatter_(2, row_indices.mT, row[:, :, None])


def _compute_log_volume(rows: Tensor) -> Tensor:
    """Minus the log-likelihood of the best Gaussian for (d, n) `rows`, up to a constant. Infinite if it overflows."""
    centred = rows - rows.mean(1, keepdim=True)
    covariance = centred @ centred.T / rows.shape[1]
    covariance.diagonal().mul_(1 + 1e-13).add_(MIN_SCALE**2)
    root, is_valid = factor_cholesky(covariance)
    return (rows.shape[1] * root.diagonal().log().sum()).where(is_valid, torch.inf)
