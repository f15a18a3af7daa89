"""Choosing rows at random, by their weights or uniformly, from a set of points or within each half of an ensemble.

The halves are the even rows and the odd rows. Each moves by a density that is fitted to the other, so a member is only
copied within its half. A near copy in the other half would make the fit too dense there, and drive both out of a tail.
"""

import math

import torch
from torch import Tensor

from faki.numerics.devices import compute_cumulative_sum


def resample_systematically(log_weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` row indices in increasing order, each in proportion to its weight, to within one (Kitagawa, 1996)."""
    ends = compute_cumulative_sum(log_weights.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0), 0)
    offset = torch.rand((), generator=generator, dtype=ends.dtype, device=ends.device)
    positions = (torch.arange(count, dtype=ends.dtype, device=ends.device) + 1 - offset) / count
    return torch.searchsorted(ends, positions * ends[-1]).clamp(max=len(ends) - 1)


def draw_categorical(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """One column index for each row of the (n, k) log weights, by the Gumbel-max rule."""
    return (log_weights - torch.empty_like(log_weights).exponential_(generator=generator).log()).argmax(1)


def draw_rows(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """At most `count` of the rows, in a random order."""
    return rows[torch.randperm(len(rows), generator=generator, device=rows.device)[:count]]


def thin_rows(rows: Tensor, count: int, generator: torch.Generator, exchange_count: int = 64) -> Tensor:
    """At most `count` of the (n, d) rows, whose means and variances are closer to those of all than by chance.

    Each of `exchange_count` steps makes the best of as many random exchanges between a chosen row and another.
    """
    rows = draw_rows(rows, len(rows), generator)
    if count >= len(rows):
        return rows
    standardised = ((rows - rows.mean(0)) / rows.std(0)).nan_to_num()
    features = torch.cat([standardised, standardised.square() / math.sqrt(2)], 1)
    order, imbalance = torch.arange(len(rows), device=rows.device), (features[:count] - features.mean(0)).sum(0)
    shape = (exchange_count, exchange_count)
    chosen = torch.randint(count, shape, generator=generator, device=rows.device)
    others = torch.randint(count, len(rows), shape, generator=generator, device=rows.device)
    for pairs in torch.stack([chosen, others], 2):
        candidates = imbalance + features[order[pairs[:, 1]]] - features[order[pairs[:, 0]]]
        best = candidates.square().sum(1).argmin(0, keepdim=True)
        imbalance, pair = candidates[best], pairs[best].flatten()
        order[pair] = order[pair.flip(0)]
    return rows[order[:count]]


HALVES = (slice(0, None, 2), slice(1, None, 2))


def can_resolve_shape(count: int, size: int) -> bool:
    """Whether `count` members show more of a posterior in `size` dimensions than its covariance.

    A Gaussian fitted to half of them is d² / 2J nats from the truth, so they can then propose independent draws.
    """
    return size**2 <= 2 * count


def stack_halves(rows: Tensor) -> Tensor:
    """(n, ...) rows as (2, ⌈n/2⌉, ...). If n is odd, the second half ends with a copy of its first row."""
    return (torch.cat([rows, rows[1:2]]) if len(rows) % 2 else rows).unflatten(0, (-1, 2)).transpose(0, 1)


def merge_halves(halves: Tensor, count: int) -> Tensor:
    """The inverse of `stack_halves`, for `count` rows."""
    return halves.transpose(0, 1).flatten(0, 1)[:count]


def resample_halves(log_weights: Tensor, generator: torch.Generator) -> Tensor | None:
    """The (n,) rows to copy by their weights, or None if no row has any weight."""
    if not (groups := _select_groups(log_weights > -math.inf)):
        return None
    rows = torch.arange(len(log_weights), device=log_weights.device)
    for group in groups:
        rows[group] = rows[group][resample_systematically(log_weights[group], len(rows[group]), generator)]
    return rows


def choose_replacements(is_replaced: Tensor, generator: torch.Generator) -> Tensor:
    """The (n,) rows to copy: a row itself, or for a replaced one a survivor, with each survivor used equally often."""
    rows = torch.arange(len(is_replaced), device=is_replaced.device)
    for group in _select_groups(~is_replaced):
        survivors, replaced = rows[group][~is_replaced[group]], rows[group][is_replaced[group]]
        order = torch.randperm(len(survivors), generator=generator, device=rows.device)
        rows[replaced] = survivors[order[torch.arange(len(replaced), device=rows.device) % len(survivors)]]
    return rows


def _select_groups(is_source: Tensor) -> tuple[slice, ...]:
    """The groups within which rows are copied: the halves, or the whole if one half has no source."""
    has_source = stack_halves(is_source).any(1).tolist()
    return HALVES if all(has_source) else (slice(None),) * any(has_source)
