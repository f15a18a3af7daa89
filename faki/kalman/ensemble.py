"""Linear algebra on an ensemble that does not depend on its units."""

import math

import torch
from torch import Tensor

from faki.numerics.devices import run_on_host_if_small
from faki.numerics.randomness import draw_standard_normal

_CACHE_SIZE = 1 << 18  # entries that stay in the processor's cache


def compute_column_means(rows: Tensor) -> Tensor:
    """`rows.mean(0)` as a matrix product, which is faster on large arrays."""
    return rows.new_ones(len(rows)) @ rows / len(rows) if rows.numel() > _CACHE_SIZE else rows.mean(0)


def compute_moments(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of each column. For a large array on a CPU, blocks are several times faster than `std_mean`."""
    count, size = members.shape
    if not members.is_cpu or (count > 1 and 0 < members.numel() <= _CACHE_SIZE // 4):
        std, mean = torch.std_mean(members, 0)
        return mean, std
    mean = compute_column_means(members)
    squares = torch.zeros_like(mean)
    for rows in members.split(max(1, _CACHE_SIZE // size)):
        squares += (rows - mean).square_().sum(0)
    return mean, (squares / (count - 1)).sqrt()


def normalise_columns(anomalies: Tensor) -> Tensor:
    """Each column over its length; a column of zeros stays as it is."""
    return anomalies / torch.linalg.vector_norm(anomalies, dim=0).clamp_min(torch.finfo(anomalies.dtype).tiny)


@run_on_host_if_small
def compute_span_basis(members: Tensor) -> Tensor:
    """An orthonormal (J, rank) basis of the members' anomalies, by decreasing singular value."""
    anomalies = members - members.mean(0)
    anomalies = normalise_columns(anomalies - anomalies.mean(0))
    if anomalies.shape[1] > len(anomalies):
        anomalies = torch.linalg.qr(anomalies.T, mode="r").R.T
    basis, singular_values, _ = torch.linalg.svd(anomalies, full_matrices=False)
    basis = basis[:, singular_values > singular_values[0] * max(members.shape) * torch.finfo(members.dtype).eps]
    return basis - basis.mean(0)


def draw_like(members: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` draws from the Gaussian with the members' mean and covariance, which may be singular."""
    mean = members.mean(0)
    root = (members - mean) / math.sqrt(len(members) - 1)
    if len(root) > root.shape[1]:
        root = torch.linalg.qr(root, mode="r").R
    return mean + draw_standard_normal((count, len(root)), members, generator) @ root


def inflate_anomalies(members: Tensor, factor: float) -> Tensor:
    """Multiply the members' differences from their mean by `factor`."""
    return members if factor == 1 else torch.lerp(members.mean(0), members, factor)
