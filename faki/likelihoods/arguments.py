"""The arguments of a likelihood: numbers, or unknowns whose priors are stored as tables of quantiles."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from faki.likelihoods.alignment import read_per_observation
from faki.likelihoods.likelihood import Data
from faki.priors.marginals import convert_to_marginal

_MAX_SCORE, _TABLE_SIZE = 24.0, 4097  # the normal scores of the stored quantiles; part of the file format


class Domain(NamedTuple):
    """The values that an argument may take."""

    low: float
    high: float
    description: str
    contains: Callable[[Tensor], Tensor]
    power: int | None = 0  # of the unit of y, as for `read_per_observation`


ANY = Domain(-math.inf, math.inf, "a number", lambda values: torch.ones_like(values, dtype=torch.bool))
POSITIVE = Domain(0.0, math.inf, "positive", lambda values: (values > 0) & values.isfinite())
VARIANCE = Domain(0, math.inf, "finite and not negative", lambda values: (values >= 0) & values.isfinite(), 2)
SCALE, LEVEL = POSITIVE._replace(power=1), ANY._replace(power=None)


def read_arguments(
    given: Mapping[str, object], domains: Mapping[str, Domain], data: Data, owner: str
) -> tuple[dict[str, Tensor], Tensor, tuple[str, ...]]:
    """Return the known arguments, and the (k, points) quantiles and the names of the unknown ones."""
    known, tables = {}, {}
    for name, value in given.items():
        subject, domain = f"`{name}` of {owner}", domains.get(name, ANY)
        if is_prior(value):
            tables[name] = tabulate_quantiles(value, domain, subject, data.y.device)
        else:
            known[name] = read_argument(value, domain, subject, data, ", or a prior")
    return known, torch.stack([*tables.values()]) if tables else data.y.new_empty((0, _TABLE_SIZE)), tuple(tables)


def read_argument(value: object, domain: Domain, subject: str, data: Data, alternative: str = "") -> Tensor:
    """Read one number or (m,) numbers of this `domain`."""
    return check_domain(read_per_observation(value, data, subject, alternative, domain.power), domain, subject, data)


def is_prior(value: object) -> bool:
    return any(hasattr(type(value), method) for method in ("cdf", "logpdf", "log_prob", "rvs"))


def check_domain(values: Tensor, domain: Domain, subject: str, data: Data) -> Tensor:
    """Return `values` if they are in the domain wherever y is not missing."""
    if (is_invalid := ~domain.contains(values) & ~data.y.isnan()).any():
        index = int(is_invalid.nonzero()[0])
        text = str(float(values.expand_as(is_invalid)[index])).removesuffix(".0")  # with all digits
        location = f" for {data.name_observation(index)}" if values.ndim else ""
        raise ValueError(f"{subject} must be {domain.description}, and is {text}{location}.")
    return values


def tabulate_quantiles(prior: object, domain: Domain, subject: str, device: torch.device) -> Tensor:
    """Tabulate a prior, so that it is fast to evaluate on any device and can be stored."""
    marginal = convert_to_marginal(prior, f"The prior for {subject}")
    low, high = marginal.support
    if low < domain.low or high > domain.high:
        raise ValueError(
            f"{subject} must be {domain.description}, and its prior runs from {low:g} to {high:g}. Choose one that "
            "stays inside, such as scipy.stats.lognorm or uniform."
        )
    table = marginal.from_normal(torch.linspace(-_MAX_SCORE, _MAX_SCORE, _TABLE_SIZE, dtype=torch.float64))
    return table.clamp(-1e300, 1e300).to(device)  # infinities cannot be interpolated


def interpolate_quantiles(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Return the (n, k) values at (n, k) normal scores."""
    rows = torch.arange(len(quantiles), device=scores.device)
    return interpolate_rows(quantiles, rows, (scores + _MAX_SCORE) / (2 * _MAX_SCORE))


def interpolate_rows(table: Tensor, rows: Tensor, positions: Tensor) -> Tensor:
    """Interpolate linearly along these `rows` of a matrix, at `positions` from 0 to 1. The two are broadcast.

    `torch.lerp` is not used, since its rounding depends on the index of an element.
    """
    size = table.shape[1]
    columns = (positions * (size - 1)).nan_to_num_(0).clamp_(0, size - 1 - 1e-9)
    indices = columns.long() + rows * size
    below = table.take(indices)
    return table.take(indices + 1).sub_(below).mul_(columns.frac_()).add_(below)
