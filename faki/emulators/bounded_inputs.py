"""The values of a few bounded parameters, as further inputs of an emulator.

A model that is linear in a bounded parameter saturates in its normal coordinate, and a few hundred runs in many
dimensions cannot resolve that. But the saturation is the prior's, so the emulator need not learn it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from faki.emulators.emulator import Training
from faki.emulators.gaussian_process import FittedProcess
from faki.emulators.training import TrainingRuns
from faki.priors.coordinates import Coordinates
from faki.priors.quantiles import list_fields


@dataclass(frozen=True, kw_only=True)
class BoundedInputConfig:
    max_count: int = 24
    min_explained_fraction: float = 0.3  # of a parameter's variance among the runs, by their outputs
    knot_count: int = 512
    max_decrease: float = 0.1  # in sds, summed over the knots; more shows that a value depends on other coordinates


@dataclass(frozen=True, eq=False)
class BoundedInputs:
    """K piecewise linear functions of `inputs @ directions + offsets`, which is in units of the knots' spacing."""

    directions: Tensor  # (d, K)
    offsets: Tensor  # (K,)
    table: Tensor  # (knots, K) of standardised parameters

    def linearise(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, d) `inputs` with the K values appended, and the (n, K) slopes of those along `directions`."""
        positions = torch.addmm(self.offsets, inputs, self.directions)
        indices = positions.detach().nan_to_num().clamp(0, len(self.table) - 2).long()
        left, right = self.table.gather(0, indices), self.table.gather(0, indices + 1)
        return torch.cat([inputs, left + (positions - indices) * (right - left)], 1), right - left


class ExtendedMetric(NamedTuple):
    """What `SubspaceProcess` needs of `coordinates`, with one more block from the column `size` on."""

    coordinates: Coordinates
    size: int

    @property
    def blocks(self) -> Sequence[slice]:
        return [*self.coordinates.blocks, slice(self.size, None)]

    def apply_metric(self, rows: Tensor) -> Tensor:
        return torch.cat([self.coordinates.apply_metric(rows[:, : self.size]), rows[:, self.size :]], 1)


@dataclass(frozen=True, eq=False)
class ExtendedProcess(FittedProcess):
    """A process of its inputs and of their `bounded` values."""

    bounded: BoundedInputs

    def mean(self, inputs: Tensor) -> Tensor:
        return super().mean(self.bounded.linearise(inputs)[0])

    def slopes(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        extended, slopes = self.bounded.linearise(inputs)
        mean, jacobian = super().slopes(extended)
        direct, indirect = jacobian.split([inputs.shape[1], slopes.shape[1]], 1)
        return mean, direct + self.bounded.directions @ (slopes[:, :, None] * indirect)


def select_bounded_inputs(runs: TrainingRuns, training: Training, config: BoundedInputConfig) -> BoundedInputs | None:
    """The bounded parameters that the outputs determine best, tabulated from the runs. None if there are none."""
    coordinates, rows = runs.space.coordinates, runs.rows
    scale, domains, count = coordinates.build_gaussian_scale(), coordinates.domains, len(rows)
    if domains is None or scale.columns is None or count < 2 * training.targets.shape[1]:
        return None
    is_bounded = [
        not (domain["low"] is domain["high"] is None or domain["discrete"] or domain["periodic"]) for domain in domains
    ]
    for entry in list_fields(coordinates):  # whose cells have no direction, and would displace the others
        is_bounded[entry.parameters] = [False] * len(is_bounded[entry.parameters])
    if not (indices := [index for index, column in enumerate(scale.columns) if is_bounded[column]]):
        return None
    values = runs.store.parameters[rows[:, None], rows.new_tensor([scale.columns[index] for index in indices])]
    values = normalize(values.sub_(values.mean(0)), dim=0, eps=torch.finfo(values.dtype).tiny)
    span = torch.linalg.qr(training.targets - training.targets.mean(0)).Q
    adjusted = 1 - (1 - (span.T @ values).square().sum(0)) * count / (count - span.shape[1])
    fractions, order = adjusted.topk(min(config.max_count, len(indices)))
    selected = []
    for position in order[fractions > config.min_explained_fraction].tolist():
        if (direction := scale.get_direction(indices[position], training.inputs[0])) is None:
            continue
        scores, ranks = (training.inputs @ direction).sort()
        knots, step = np.linspace(float(scores[0]), float(scores[-1]), config.knot_count, retstep=True)
        table = (
            values.new_tensor(np.interp(knots, scores.cpu().numpy(), values[ranks, position].cpu().numpy()))
            * count**0.5
        )
        if step > 0 and table.diff().clamp(max=0).sum() > -config.max_decrease:
            selected.append((direction / step, -scores[0] / step, table))
    return BoundedInputs(*(torch.stack(parts, -1) for parts in zip(*selected, strict=True))) if selected else None
