"""Groups of parameters that a prior of low rank treats as independent, and the test of that independence."""

import math
from collections.abc import Hashable, Iterable

import torch
from scipy import stats
from torch import Tensor

from faki.priors.copula import label_components


def encode_groups(labels: Iterable[Hashable]) -> Tensor:
    """A number for each label, counted in the order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return torch.tensor([numbers.setdefault(label, len(numbers)) for label in labels], device="cpu")


def validate_groups(groups: Iterable[Hashable], size: int) -> Tensor:
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    if not isinstance(labels, list | tuple | range) or not all(isinstance(label, Hashable) for label in labels):
        raise TypeError("groups must be a list with a label for each column, such as ['k', 'k', 'recharge'].")
    if len(labels) != size:
        raise ValueError(f"groups must have a label for each of the {size} columns, and has {len(labels)}.")
    if any(label != label for label in labels):
        raise ValueError("groups has a missing label (NaN). Give every column a group.")
    return encode_groups(labels)


def split_columns_by_group(groups: Tensor) -> list[Tensor]:
    return list(groups.argsort(stable=True).split(groups.unique(return_counts=True)[1].tolist()))


def join_dependent_groups(
    values: Tensor, groups: Tensor, significance: float = 1e-3, max_rows: int = 500, max_values: int = 2**25
) -> Tensor:
    """Renumber the (d,) `groups` so that those which the (n, d) `values` show to be correlated are one.

    The statistic is the RV coefficient (Robert and Escoufier, 1976), with the critical value for one column against
    one, which has the heaviest tail under independence. It takes a rows × rows array for each group, so the rows are
    subsampled to `max_rows`, and the arrays to `max_values` in all.
    """
    members = split_columns_by_group(groups)
    values = values[:: math.ceil(len(values) / min(max_rows, math.isqrt(max_values // len(members))))]
    standard = ((values - values.mean(0)) / values.std(0)).nan_to_num(0.0, 0.0, 0.0)
    grams = torch.stack([_compute_unit_gram(standard[:, columns]) for columns in members])
    critical_value = float(stats.chi2.isf(significance / max(1, math.comb(len(members), 2)), 1) - 1)
    threshold = critical_value / math.sqrt(len(values) * (len(values) - 1))
    labels = label_components(torch.cat([block @ grams.T > threshold for block in grams.split(max_rows)]))
    return labels[groups.unique(return_inverse=True)[1]]


def _compute_unit_gram(standard: Tensor) -> Tensor:
    """Return the rows' Gram matrix less its expectation, as a unit vector. Two have their RV coefficient as product."""
    gram, count = standard @ standard.T, len(standard)
    gram -= gram.trace() / (count - 1) * (torch.eye(count, dtype=gram.dtype, device=gram.device) - 1 / count)
    return (gram / gram.norm()).nan_to_num(0.0).flatten()
