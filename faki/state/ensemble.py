"""What one phase hands to the next and to the result: the members, and the draws with their outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from faki.kalman.ensemble import compute_moments
from faki.likelihoods.scatter import ModelNoiseCovariance
from faki.numerics.arrays import LazyRows


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs that belong to some samples. They may be large and never wanted, so they are made on first use."""

    source: str  # "model", "kalman" or "emulator"; or "earlier" for the moments of the members before the last step
    rows: Tensor | Callable[[], Tensor] | None  # None if only their moments are kept
    basis: Tensor | None = None  # if given, the outputs are rows @ basis
    known_moments: Tensor | None = None
    extra_columns: Tensor | None = None  # the columns that the basis leaves out
    extra_values: Tensor | None = None  # and their (n, k) values

    @cached_property
    def _rows(self) -> Tensor | None:
        return self.rows() if callable(self.rows) else self.rows

    def values(self, rows: slice | Tensor = slice(None), columns: slice | Tensor = slice(None)) -> Tensor | None:
        spaced = isinstance(rows, slice) and (rows.step or 1) > 1
        if spaced and isinstance(self.rows, LazyRows) and (few := self.rows.some(rows)) is not None:
            return few[:, columns]
        if self._rows is None:
            return None
        if self.basis is None:
            return self._rows[rows][:, columns]
        values = self._rows[rows] @ self.basis[:, columns]
        if self.extra_columns is not None and self.extra_values is not None:
            numbers = torch.arange(len(self.extra_columns), device=values.device)
            source = numbers.new_full((self.width,), -1).index_copy_(0, self.extra_columns, numbers)[columns]
            values[:, source >= 0] = self.extra_values[rows][:, source[source >= 0]]
        return values

    @property
    def width(self) -> int:
        return next((part.shape[1] for part in (self.basis, self._rows, self.known_moments) if part is not None), 0)

    def replace_columns(self, extra_columns: Tensor, values: Tensor) -> "Outputs":
        """For outputs with a basis. The columns may lie beyond it, if a forecast has only just appeared."""
        if self.basis is None:
            raise RuntimeError("Only outputs with a basis take further columns.")
        basis = torch.nn.functional.pad(self.basis, (0, max(0, int(extra_columns.max()) + 1 - self.width)))
        return replace(self, basis=basis, extra_columns=extra_columns, extra_values=values)

    @cached_property
    def moments(self) -> Tensor:
        """The (2, outputs) mean and sd, over the samples that have a value."""
        rows = self._rows
        if rows is None:
            if self.known_moments is None:
                raise RuntimeError("Outputs have rows or moments.")
            return self.known_moments
        if self.basis is None:
            return compute_nan_moments(rows)
        root = torch.linalg.qr(rows - rows.mean(0), mode="r").R / (len(rows) - 1) ** 0.5
        both = torch.stack([rows.mean(0) @ self.basis, torch.linalg.vector_norm(root @ self.basis, dim=0)])
        if self.extra_values is not None:
            both[:, self.extra_columns] = compute_nan_moments(self.extra_values)
        return both

    def materialise(self) -> "Outputs":
        return replace(self, rows=self._rows)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Outputs, (self.source, self._rows, self.basis, self.known_moments, self.extra_columns, self.extra_values)


def compute_nan_moments(rows: Tensor) -> Tensor:
    """The (2, k) mean and sd of each column, without its NaN."""
    mean, std = compute_moments(rows)
    if (gaps := mean.isnan()).any():
        part = rows[:, gaps]
        mean[gaps] = part.nanmean(0)
        counts = (part.isfinite().sum(0) - 1).clamp(min=0)
        std[gaps] = ((part - mean[gaps]).square().nansum(0) / counts).sqrt()
    return torch.stack([mean, std])


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The test of the k columns that an emulator's `Outputs` has as `extra_columns`."""

    errors: Tensor  # (k,) in sds, without the error of the draws themselves
    from_runs: Tensor  # (k,) mask of those that are taken from true runs
    rows: Tensor  # in the evaluation store, of the runs that were drawn from the posterior
    evaluated_count: int  # the first so many draws have been run, and are the last of `rows`
    fitted_count: int  # the length of `rows` at the last fit
    usable_count: int  # and how many of those runs had succeeded


@dataclass(frozen=True, eq=False)
class Draws:
    """The run's answer so far. It may have more rows than there are members."""

    members: Tensor | None  # in the run's coordinates; None for the members themselves
    outputs: Outputs
    noise_std: Tensor  # (m,), NaN for observations that are left out
    unknowns: Tensor | None = None  # in the likelihood's coordinates
    modes: Tensor | None = None  # the number of each sample's mode, heaviest first; None if only one was seen
    reduced: Tensor | None = None  # the members in the subspace that an emulator depends on, if it has one
    forecasts: Forecasts | None = None
    error: float | None = None  # in posterior sds, if it has been estimated
    particles: Tensor | None = None  # of the exploration from which an emulator's final draws started

    def widen_tolerance(self, tolerance: float) -> float:
        """The tolerance for forecasts, which cannot be more accurate than the draws."""
        return max(tolerance, self.error or 0.0)


@dataclass(frozen=True, eq=False)
class Revision:
    """What a search has found that an emulator must learn. Points are in the run's coordinates."""

    points: Tensor | None  # to run in the missing modes, if there are any
    seeds: Tensor | None  # in those modes, to replace some of `Draws.particles`
    has_plateau_edge: bool  # whether the draws lie on a plateau that ends


@dataclass(frozen=True, kw_only=True, eq=False)
class Ensemble:
    """J members in the run's unbounded coordinates, and what is known of the distribution that they sample."""

    members: Tensor  # (J, d)
    observed: Tensor  # (m,) mask of the observations in use
    beta: float = 0.0  # the inverse temperature
    is_final: bool = False  # whether the stopping rule is met
    unknowns: Tensor | None = None  # (J, k) in the likelihood's coordinates
    outputs: Tensor | None = None  # (J, m + forecasts) model outputs at the members; None once a member moves unrun
    is_resampled: bool = False  # whether the members are copies that no sweep has moved yet
    flow_warm_start: dict[str, Any] | None = None  # from the last flow that was fitted to the members
    scatter: ModelNoiseCovariance | None = None  # of a random model about its mean outputs, as last estimated
    draws: Draws | None = None
    revision: Revision | None = None  # until the emulator has run its points

    @property
    def samples(self) -> Tensor:
        """The rows that a result holds."""
        return self.members if self.draws is None or self.draws.members is None else self.draws.members

    def clear_error(self) -> Self:
        """This ensemble without `Draws.error`, for when that estimate no longer holds."""
        return self if self.draws is None else replace(self, draws=replace(self.draws, error=None))
