"""Gaussian AR(1) noise along each series of observations.

The residuals are first whitened as far as the known arguments allow. The density then needs only their sums of products
with their predecessors, for each length of gap between the two.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from faki.likelihoods.arguments import SCALE, Domain
from faki.likelihoods.covariances import Grouping, Noise
from faki.likelihoods.general import Arguments, Family, GeneralLikelihood
from faki.likelihoods.likelihood import Advice, Data


def find_predecessors(data: Data) -> Tensor:
    """Return the (m,) index of the observation before each one in its series, or −1.

    Each key or column of labelled data is a series, and so is each line along the longest axis of an array.
    """
    indices = torch.arange(len(data.y), device=data.y.device)
    stems = [label.partition("[")[0] for label in data.labels or () if label.endswith("]")]
    if len(set(stems)) < len(stems):
        last: dict[str, int] = {}
        previous = []
        for index, label in enumerate(data.labels or ()):
            stem = label.partition("[")[0]
            previous.append(last.get(stem, -1))
            last[stem] = index
        return indices.new_tensor(previous)
    axis = max(range(len(data.shape)), key=lambda axis: (data.shape[axis], axis))
    stride = math.prod(data.shape[axis + 1 :])
    return torch.where(indices // stride % data.shape[axis] > 0, indices - stride, -1)


def _link_observations(likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    """Link each observation in use to the one before it, and bridge the others by pointer jumping.

    The first of a series has a gap and a correlation of 0. So has every observation in the part that does not apply:
    `known_correlations` if the correlation is unknown, and otherwise `gap_lengths`.
    """
    predecessors, is_known = find_predecessors(likelihood.data), "correlation" in likelihood.known
    previous, gaps = predecessors.clamp(min=0), (predecessors >= 0).long()
    correlations = likelihood.known.get("correlation", known.y.new_zeros(())) * gaps
    if correlations.isnan().any():
        raise ValueError("`correlation` of autocorrelated is needed at missing observations too, to span the gaps.")
    keep = torch.zeros_like(gaps, dtype=torch.bool)
    keep[likelihood.kept] = True
    while (is_broken := (gaps > 0) & ~keep[previous]).any():
        correlations = torch.where(is_broken, correlations * correlations[previous], correlations)
        gaps = torch.where(is_broken, (gaps + gaps[previous]) * (gaps[previous] > 0), gaps)
        previous = torch.where(is_broken, previous[previous], previous)
    gap_lengths, gap_indices = (gaps[keep] * (not is_known)).unique(return_inverse=True)
    gap_groups, known_sd = Grouping(gap_indices, len(gap_lengths)), getattr(known, "sd", known.y.new_ones(()))
    return {
        "previous": (keep.cumsum(0) - 1).clamp(min=0)[previous[keep]],
        "known_correlations": correlations[keep],
        "known_sd": known_sd,
        "known_log_det": (2 * math.pi * known_sd.square() * (1 - correlations[keep].square())).log().sum(),
        "unknown_names": likelihood.names,
        "gap_lengths": gap_lengths,
        "gap_groups": gap_groups,
        "gap_counts": known.y.new_tensor(gap_groups.sizes),
    }


def _correlate_gaps(args: Arguments) -> Tensor:
    """Return the unknown correlation across each length of gap."""
    correlation = args.correlation if "correlation" in args.unknown_names else args.y.new_zeros(())
    return correlation.pow(args.gap_lengths) * (args.gap_lengths > 0)


def _get_correlations(args: Arguments) -> Tensor:
    """Return each observation's correlation with its predecessor."""
    return args.known_correlations + _correlate_gaps(args)[..., args.gap_groups.indices]


def _decorrelate(scaled: Tensor, previous: Tensor, correlations: Tensor) -> Tensor:
    """Whiten (n, m) residuals of unit variance."""
    return (scaled - correlations * scaled.gather(1, previous.expand_as(scaled))) * (1 - correlations.square()).rsqrt()


def _pair_residuals(residuals: Tensor, known: Arguments) -> tuple[Tensor, Tensor]:
    """Return the partly whitened residuals, and their predecessors."""
    scaled = residuals / known.known_sd
    if "correlation" not in known.unknown_names:
        scaled = _decorrelate(scaled, known.previous, known.known_correlations)
    return scaled, scaled.gather(1, known.previous.expand_as(scaled))


def _sum_products(current: Tensor, previous: Tensor, groups: Grouping) -> Tensor:
    """Return the (3, n, groups) sums of current², current · previous and previous²."""
    return torch.stack([groups.sum(current.square()), groups.sum(current * previous), groups.sum(previous.square())])


def _summarise_span(offset: Tensor, basis: Tensor, known: Arguments) -> Callable[[Tensor], Tensor]:
    """For each length of gap, compress the residuals and their predecessors to twice the rows of the basis."""
    pairs = _pair_residuals(torch.cat([basis, (offset - known.y)[None]]), known)
    roots, groups = known.gap_groups.compress(torch.cat(pairs))

    def summarise(coefficients: Tensor) -> Tensor:
        current, previous = (torch.addmm(root[-1], coefficients, root[:-1]) for root in roots.chunk(2))
        return _sum_products(current, previous, groups)

    return summarise


def _compute_log_density(products: Tensor, args: Arguments) -> Tensor:
    (current, cross, previous), rho = products, _correlate_gaps(args)
    variances = (1 - rho.square()) * (args.sd.square() if "sd" in args.unknown_names else 1.0)
    squares = (current - 2 * rho * cross + rho.square() * previous).abs()
    return ((squares / variances + args.gap_counts * variances.log()).sum(1, keepdim=True) + args.known_log_det) / -2


class _SeriesNoise(Noise):
    def __init__(self, variances: Tensor, args: Arguments) -> None:
        self.variances, self._previous, self._correlations = variances, args.previous, _get_correlations(args)
        self.log_det = float((variances * (1 - self._correlations.square())).log().sum())

    def whiten(self, residuals: Tensor) -> Tensor:
        return _decorrelate(residuals / self.variances.sqrt(), self._previous, self._correlations)


AUTOCORRELATED = Family(
    "autocorrelated",
    {"sd": SCALE, "correlation": Domain(-1, 1, "between -1 and 1", lambda values: values.abs() < 1)},
    Advice("widen_sd", "write_likelihood", "widen_correlation"),
    _compute_log_density,
    summarise=lambda outputs, known: _sum_products(*_pair_residuals(outputs - known.y, known), known.gap_groups),
    summarise_span=_summarise_span,
    build_noise=_SeriesNoise,
    residuals=lambda outputs, args: _decorrelate((outputs - args.y) / args.sd, args.previous, _get_correlations(args)),
    prepare=_link_observations,
)
