"""A round's outputs, with its failed members identified."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.emulators.failure_region import FailureRegion, fit_failure_region
from faki.kalman.ensemble import draw_like
from faki.kalman.innovations import misfits
from faki.likelihoods.likelihood import BoundLikelihood
from faki.numerics.arrays import allocate_like
from faki.numerics.devices import ReadQueue
from faki.sampling.tempering import select_order_statistics


def select_observed(outputs: Tensor, observed: Tensor) -> Tensor:
    """The columns in the (m,) mask. Forecasts with names of their own come after the first m."""
    outputs = outputs[:, : len(observed)]
    return outputs if observed.all() else outputs[:, observed]


def expand_observed(values: Tensor, observed: Tensor) -> Tensor:
    """The (m,) array with `values` in the (m,) mask, and NaN elsewhere."""
    return values.new_full(observed.shape, torch.nan).masked_scatter(observed, values)


@dataclass(frozen=True, eq=False)
class Batch:
    """The outputs of n points. A row is usable unless it is in `failed` or `absurd`."""

    points: Tensor  # (n, d) in the run's coordinates
    outputs: Tensor  # (n, m + forecasts); may be the user's own memory
    observed: Tensor  # (m,)
    likelihood: BoundLikelihood  # of the observations in use
    failed: tuple[int, ...] = ()
    absurd: tuple[int, ...] = ()
    unevaluated: tuple[int, ...] = ()  # those of `failed` that timed out or were killed, whatever their parameters
    failure: str | None = None  # the cause of the first failure
    queue: ReadQueue = field(default_factory=ReadQueue)  # a phase reads its tensors back through it

    @cached_property
    def usable(self) -> Tensor:
        """The (n,) mask of the usable rows."""
        mask = self.observed.new_ones(len(self.outputs))
        if self.failed or self.absurd:
            mask[list(self.failed + self.absurd)] = False
        return mask

    @cached_property
    def copied_outputs(self) -> Tensor:
        """A copy of `outputs` that outlives the round, with NaN in the failed rows. It must not be modified."""
        outputs = allocate_like(self.outputs).copy_(self.outputs)
        if self.failed:
            outputs[list(self.failed)] = torch.nan
        return outputs

    @cached_property
    def observed_outputs(self) -> Tensor:
        """The usable rows of the observed columns."""
        return self.select_usable(self.select_observed(self.outputs))

    @cached_property
    def residuals(self) -> Tensor:
        """The likelihood's residuals of the usable rows, which a Kalman step may overwrite."""
        return self.likelihood.compute_residuals(self.observed_outputs)

    @cached_property
    def misfits(self) -> Tensor:
        """Half the squared norm of each row of `residuals`."""
        return misfits(self.residuals)

    def enqueue_distances(self) -> None:
        """Let `distance_quantiles` be read back with the next read through `queue`."""
        if self._queue_key not in self.queue:
            distances = self.likelihood.compute_distances(self.residuals, self.misfits)
            self.queue.enqueue(self._queue_key, select_order_statistics(distances))

    @property
    def distance_quantiles(self) -> np.ndarray:
        """Evenly spaced order statistics of the usable rows' distances from the data, with the largest last."""
        self.enqueue_distances()
        return self.queue.read()[self._queue_key]

    def compute_log_likelihoods(self, unknowns: Tensor | None, beta: float) -> Tensor:
        """The (n,) log-likelihoods to the power `beta`, given (n, k) `unknowns`; −inf for an unusable row."""
        usable_unknowns = None if unknowns is None else self.select_usable(unknowns)
        values = self.likelihood.log_prob(self.observed_outputs, usable_unknowns, beta)
        if len(values) == len(self.outputs):
            return values
        return values.new_full(self.usable.shape, -torch.inf).masked_scatter(self.usable, values)

    def fit_failure_region(self) -> FailureRegion | None:
        """Where the model failed in this round, if that depended on the parameters."""
        if len(self.failed) == len(self.unevaluated):
            return None
        is_failed = torch.zeros_like(self.usable)
        is_failed[list(self.failed)] = True
        is_evaluated = torch.ones_like(self.usable)
        is_evaluated[list(self.unevaluated)] = False
        return fit_failure_region(self.points[is_evaluated], is_failed[is_evaluated])

    def select_observed(self, outputs: Tensor) -> Tensor:
        """The observed columns of any (k, m + forecasts) outputs."""
        outputs = outputs[:, : len(self.observed)]
        return outputs if self._is_complete else outputs[:, self.observed]

    def drop_rows(self, count: int) -> "Batch":
        """The batch without its first `count` rows."""
        names = ("failed", "absurd", "unevaluated")
        rows: dict[str, Any] = {
            name: tuple(row - count for row in getattr(self, name) if row >= count) for name in names
        }
        return replace(self, points=self.points[count:], outputs=self.outputs[count:], **rows)

    def select_usable(self, rows: Tensor) -> Tensor:
        """The usable ones of any n rows."""
        return rows[self.usable] if self.failed or self.absurd else rows

    def fill_unusable(self, rows: Tensor, source: Tensor, generator: torch.Generator) -> Tensor:
        """n rows: `rows` at the usable indices, and Gaussian draws with the moments of `source` at the others."""
        missing_count = len(self.outputs) - len(rows)
        if not missing_count:
            return rows
        filled = rows.new_empty((len(self.outputs), rows.shape[1]))
        filled[self.usable], filled[~self.usable] = rows, draw_like(source, missing_count, generator)
        return filled

    def expand_observed(self, values: Tensor) -> Tensor:
        """(m,) from one value for each observation in use, with NaN for the others."""
        return values if self._is_complete else expand_observed(values, self.observed)

    @cached_property
    def _queue_key(self) -> object:
        """Not the batch itself: that reference cycle would keep its arrays alive until a garbage collection."""
        return object()

    @property
    def _is_complete(self) -> bool:
        return len(self.likelihood.y) == len(self.observed)
