"""Localisation: each entry of the gain is tapered, which lets the members leave their own span.

The taper by distance is that of Gaspari and Cohn (1999).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from scipy.sparse import csr_array
from torch import Tensor

from faki.kalman.ensemble import normalise_columns
from faki.kalman.innovations import Innovations, perturb_residuals

_BLOCK_SIZE = 1 << 21  # entries of the (m, d) gain that exist at a time


class Taper(Protocol):
    def __call__(self, columns: slice, anomalies: Tensor, outputs: Tensor) -> Tensor:
        """(m, n) weights for the n parameters `columns`, given their anomalies and the outputs' at unit length."""


def compute_gaspari_cohn(distance: Tensor) -> Tensor:
    """Gaspari and Cohn's fifth-order taper: 1 at distance 0, and 0 from distance 2 on."""
    near, far = distance.clamp(max=1), distance.clamp(1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return torch.where(distance <= 1, inner, outer)


@dataclass(frozen=True)
class DistanceTaper:
    """Falls to zero at `radius`. A NaN position means everywhere."""

    parameters: Tensor  # (d, k)
    observations: Tensor  # (m, k)
    radius: float

    def __call__(self, columns: slice, anomalies: Tensor, outputs: Tensor) -> Tensor:
        distance = torch.cdist(self.observations, self.parameters[columns], compute_mode="donot_use_mm_for_euclid_dist")
        return compute_gaspari_cohn(distance.nan_to_num(0.0) * (2 / self.radius))


@dataclass(frozen=True, eq=False)
class MatrixTaper:
    """The user's weights, as a compressed sparse row matrix in which a group shares one row or column.

    Its tensors are on the host.
    """

    rows: Tensor  # (d,) the row of each parameter
    columns: Tensor  # (m,) the column of each observation
    values: Tensor
    indices: Tensor
    pointers: Tensor

    def __call__(self, columns: slice, anomalies: Tensor, outputs: Tensor) -> Tensor:
        weights = self._matrix[self.rows[columns].long().numpy()].toarray()
        return torch.from_numpy(weights[:, self.columns.long().numpy()].T).to(anomalies.device)

    @cached_property
    def _matrix(self) -> csr_array:
        indices, pointers = self.indices.long().numpy(), self.pointers.long().numpy()
        width = 1 + max(indices.max(initial=0), int(self.columns.max()))
        return csr_array((self.values.numpy(), indices, pointers), shape=(len(pointers) - 1, width))


def compute_correlation_taper(columns: slice, anomalies: Tensor, outputs: Tensor) -> Tensor:
    """Keeps a sample correlation c as far as it stands out of its sampling error, (1 − c²)/√J."""
    squared = (outputs.T @ normalise_columns(anomalies)).square().clamp(max=1)
    score = squared * len(anomalies) / (1 - squared).square()
    return 1 - 1 / (1 + (score / 9) ** 3)  # one half at three standard errors


def apply_localised_shift(
    members: Tensor, innovations: Innovations, step: float, generator: torch.Generator, taper: Taper, shifter: str
) -> Tensor:
    """The "stochastic" or "centred" shift, or else the square-root one, with tapered gains."""
    kalman, project = innovations.factor_gain(step)
    if shifter in ("stochastic", "centred"):
        terms = [(perturb_residuals(innovations, step, shifter == "centred", generator), kalman)]
    else:
        terms = [
            (innovations.mean[None], kalman),
            (innovations.anomalies, innovations.factor_gain(step, is_reduced=True)[0]),
        ]
    outputs = normalise_columns(innovations.anomalies)
    moved = members.clone()
    width = max(1, _BLOCK_SIZE // len(kalman))
    for start in range(0, members.shape[1], width):
        columns = slice(start, start + width)
        anomalies = members[:, columns] - members[:, columns].mean(0)
        weights, projected = taper(columns, anomalies, outputs), project @ anomalies
        for residuals, gain in terms:
            moved[:, columns] -= residuals @ (gain @ projected).mul_(weights)
    return moved
