"""Every model run of an inversion, kept round by round so that adding one copies no other."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

MAX_STORED_VALUES = 500_000_000  # of all the runs together: 4 GB


@dataclass(frozen=True, eq=False)
class Store:
    """N runs, in one block for each round."""

    point_blocks: tuple[Tensor, ...]  # in the run's coordinates; NaN for a run that timed out or is outside the prior
    parameter_blocks: tuple[Tensor, ...]  # the same, as the model saw them
    blocks: tuple[Tensor, ...]  # their outputs. A later block may have more forecasts.
    reused: int = 0  # the first so many come from another inversion, and are the first block
    # (reused, d) the points of the runs that lack some of the observed outputs, and NaN for the others. Those runs are
    # NaN in `point_blocks`, so that only their imputation sees them.
    partial_points: Tensor | None = None

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    @cached_property
    def points(self) -> Tensor:
        return torch.cat(self.point_blocks)

    @property
    def all_points(self) -> Tensor:
        """`points`, with those of the partial runs."""
        if self.partial_points is None:
            return self.points
        return torch.cat([self.point_blocks[0].fmax(self.partial_points), *self.point_blocks[1:]])  # fmax ignores NaN

    @cached_property
    def parameters(self) -> Tensor:
        return torch.cat(self.parameter_blocks)

    @cached_property
    def width(self) -> int:
        return max((block.shape[1] for block in self.blocks), default=0)

    @property
    def values_per_run(self) -> int:
        return self.point_blocks[0].shape[1] + self.parameter_blocks[0].shape[1] + self.width

    @property
    def rounds(self) -> Tensor:
        """The number of each run's block."""
        return torch.repeat_interleave(torch.tensor([len(block) for block in self.blocks], device=self.points.device))

    def append_runs(self, points: Tensor, parameters: Tensor, block: Tensor) -> "Store":
        """With a `block` of outputs, which is not copied."""
        point_blocks, parameter_blocks = (*self.point_blocks, points), (*self.parameter_blocks, parameters)
        return replace(self, point_blocks=point_blocks, parameter_blocks=parameter_blocks, blocks=(*self.blocks, block))

    def find_unevaluated(self) -> Tensor:
        """The mask of the runs with neither a point nor outputs, whose failure says nothing about their parameters."""
        return self.points.isnan().all(1) & torch.cat([block.isnan().all(1) for block in self.blocks])

    def drop_reused(self) -> "Store":
        return Store((self.points[self.reused :],), (self.parameters[self.reused :],), self.blocks[bool(self.reused) :])

    def gather_outputs(self, rows: Tensor | None = None, columns: Tensor | None = None) -> Tensor:
        """A copy of the outputs with these row and column numbers; all of them for None."""
        rows = torch.arange(len(self), device=self.points.device) if rows is None else rows
        values = self.points.new_empty((len(rows), self.width if columns is None else len(columns)))
        start = 0
        for block in self.blocks:
            inside = (rows >= start) & (rows < start + len(block))
            if inside.any():
                if block.shape[1] < self.width:
                    block = torch.nn.functional.pad(block, (0, self.width - block.shape[1]), value=torch.nan)
                local = rows[inside] - start
                values[inside] = block[local] if columns is None else block[local[:, None], columns]
            start += len(block)
        return values
