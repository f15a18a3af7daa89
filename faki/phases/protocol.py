"""The interface between the loop and an algorithm."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, Protocol

import torch
from torch import Tensor

from faki.emulators.store import Store
from faki.state.batch import Batch
from faki.state.ensemble import Ensemble
from faki.state.history import Record

type Info = dict[str, Any]  # fields of a `Record`; a scalar may be a 0-d tensor, which the loop reads back later


class Status(StrEnum):
    """Why a phase hands control back. `faki.loop.transitions` maps it to the next phase."""

    FINISHED = auto()  # the phase has nothing further to do, or does not apply
    TEMPERING = auto()  # the work at this inverse temperature is complete, and the stopping rule is not met
    MODES_MISSING = auto()  # the samples lack a mode, so the phase that made them must run again
    BIASED = auto()  # the Kalman members may be biased, and an emulator can learn from their runs
    FAILED = auto()  # the emulator cannot learn the model
    STOCHASTIC = auto()  # the model is random, and its scatter is not Gaussian


@dataclass(frozen=True, eq=False)
class Request:
    """A round of model runs."""

    kind: str  # the `Record.kind` that the round is expected to get
    points: Tensor | None = None  # (n, d) in the run's coordinates; None for the members
    repeated_rows: Tensor | None = None  # rows of the evaluation store that the last points repeat
    padding_count: int = 0  # of leading points that only fill the round to J rows, and that the phase does not see


@dataclass(frozen=True, eq=False)
class Context:
    """The run's progress and random streams, as a phase sees them."""

    round: int
    generator: torch.Generator
    create_generator: Callable[[str, int], torch.Generator]  # an independent stream, by name and number
    evaluations: Store | None  # in `update_state` it includes the batch
    history: tuple[Record, ...]  # scalars of the records made since the last batch may still be tensors
    max_evaluations: int | None

    @property
    def evaluation_count(self) -> int:
        """The number of model runs that the history accounts for."""
        return sum(record.evaluations for record in self.history)

    @property
    def step_count(self) -> int:
        """The number of steps in temperature so far."""
        return sum(record.kind == "kalman" for record in self.history)

    @property
    def store(self) -> Store:
        """`evaluations`, for a phase that cannot run without them."""
        if self.evaluations is None:
            raise RuntimeError("The phase needs stored model runs, and Context.evaluations is None.")
        return self.evaluations

    def describe_auxiliary_round(self, kind: str) -> Info:
        """The `Info` of a round that leaves the samples unchanged, and so repeats the last record's diagnostics."""
        names = ("misfit", "emulator_error", "acceptance", "rho")
        return {"kind": kind} | {name: getattr(self.history[-1], name) for name in names}

    def exceeds_budget(self, run_count: int) -> bool:
        """Whether `run_count` more model runs would exceed `max_evaluations`."""
        return self.max_evaluations is not None and self.evaluation_count + run_count > self.max_evaluations


@dataclass(frozen=True, eq=False)
class Outcome[S]:
    """What one call of a phase returns."""

    state: S
    ensemble: Ensemble
    next: Request | Status | None = None  # None: the loop calls `propose_points`
    info: Info | None = None  # appended to the history; needs "kind" and "misfit"
    revised_info: Info = field(default_factory=dict)  # replaces fields of the last record, if that has its "kind"
    evaluations: Store | None = None  # replaces the evaluation store


class Phase[S](Protocol):
    """An algorithm, built from a `Target` and its own configuration. Every method is a pure function."""

    def init_state(self, previous: S | None, ensemble: Ensemble, context: Context) -> S | None:
        """The state on entering the phase, given its state when it was last left. None skips the phase."""

    def propose_points(self, state: S, ensemble: Ensemble, context: Context) -> Outcome[S]:
        """Request the next round or return a status."""

    def update_state(self, state: S, ensemble: Ensemble, batch: Batch, context: Context) -> Outcome[S]:
        """Use the outputs of the requested round, and describe the round in `Outcome.info`."""
