"""The messages between the loop and a model: a round and its evaluation, and a member's task and its outcome."""

import pickle
import signal
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from faki.labels.alignment import Remarks
from faki.labels.arrays import Expected, Units, convert_outputs
from faki.labels.containers import flatten
from faki.labels.interop import is_tensor, to_float64
from faki.models.interop import derive_seed

OutputShape = tuple[int, ...]

_KILL_SIGNALS = (1, 2, 9, 14, 15, 24)  # SIGHUP, SIGINT, SIGKILL, SIGALRM, SIGTERM and SIGXCPU
_KILL_EXIT_CODES = (124, 0xC000013A)  # of the timeout command, and of Ctrl-C on Windows


class MachineFailure(str):
    """The message of a failure that says nothing about the parameters, such as a timeout or a killed process."""


class Evaluation(NamedTuple):
    """The outputs, one row per member, and the failure message of each failed member.

    If the model named its outputs, they are (J, n) and `names` has the n names.
    """

    outputs: Any
    failures: dict[int, str]
    names: list[str] | None = None


class Repeat(NamedTuple):
    """A stored run to make again: its (1, d) parameters, its round, and the function that checks the result."""

    members: Any
    round: "Round"
    verify: Callable[[Evaluation], None]


@dataclass(frozen=True)
class Round:
    """One round of model runs.

    Attributes:
        number: Counts rounds from 0, Kalman steps and Metropolis sweeps alike.
        seed: 63 bits, specific to this run and round.
        names: One name for each parameter.
        journal: The directory in which finished runs are recorded.
        progress: Called with the members finished and their total.
        shape: The expected shape of each member's outputs, unless they have names.
        integers: The names of the parameters that are integers.
        observed: The data's names in their order, empty if they have none; None for a direct call, which has no data.
        units: The data's units, to which outputs are converted.
        remarks: Collects what was assumed in reading the outputs.
        width: The batch size to pad to if a batched function fails on this round's size; None disables padding.
        max_failures: The fraction of the members that may fail. Below 1, a broken model is stopped after a few runs.
        has_probes: Whether some members may lie far out in the prior, where a batched function may raise.
        copy_members: Gives a new copy of the members, to retry a batched model that may have edited them before it ran
            out of memory. Without it, they are copied before every call.
        first_member: The member number of the first row, on which its seed and its directory depend.
        repeat: A run of an earlier round, which starts before this round's members and may run beside them.
    """

    number: int
    seed: int
    names: Sequence[str]
    journal: Path | None = None
    progress: Callable[[int, int], None] = lambda finished, total: None
    shape: OutputShape | None = None
    integers: Collection[str] = ()
    observed: Sequence[str] | None = None
    units: Units = ()
    remarks: Remarks = field(default_factory=dict)
    width: int | None = None
    max_failures: float = 1.0
    has_probes: bool = False
    copy_members: Callable[[], Any] | None = None
    first_member: int = 0
    repeat: Repeat | None = None

    @property
    def expected(self) -> Expected | None:
        """The data's labels and units, for converting outputs."""
        if self.observed is None:
            return None
        return Expected(self.observed if self.units else None, self.units, bool(self.observed), self.shape)


class _PickledByValue:
    """Pickles tensors by value, since the pickler of multiprocessing would keep a file descriptor open for each.

    Tensors move to the CPU, since the other process may have no GPU, or would allocate its own CUDA context.
    """

    def __getstate__(self) -> bytes:
        return pickle.dumps({key: item.cpu() if is_tensor(item) else item for key, item in vars(self).items()})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


@dataclass(frozen=True)
class Task(_PickledByValue):
    """A member to run. The tasks of one dispatch get one `round_id`, by which an interrupt cancels them."""

    round: int
    member: int
    values: Any
    round_seed: int
    shape: OutputShape | None = None
    round_id: str = ""

    def __dask_tokenize__(self) -> tuple[str, int, int]:
        """Keep Dask from hashing the values."""
        return self.round_id, self.round, self.member

    @property
    def seed(self) -> int:
        """A 63-bit seed that depends only on the round's seed and the member's index."""
        return derive_seed(self.round_seed, self.member)


@dataclass(frozen=True)
class Outcome(_PickledByValue):
    """A member's outputs, or a failure message."""

    outputs: Any = None
    failure: str | None = None
    names: list[str] | None = None
    remarks: Remarks = field(default_factory=dict)  # the assumptions made in reading the outputs
    earlier_failures: tuple[str, ...] = ()  # of previous attempts
    seconds: float = 0.0  # of the last attempt


Work = Callable[[Task], Outcome]


def build_exit_outcome(event: str, code: int) -> Outcome:
    """Build the outcome of a process that exited with `code`. A shell reports a signal as 128 plus its number."""
    is_shell_code, number = code > 128, code - 128 if code > 128 else -code
    text = f"{event} with exit code {code}"
    if number in signal.Signals:
        text += f" ({"a shell's code for " if is_shell_code else ''}{signal.Signals(number).name})"
    return Outcome(failure=MachineFailure(text) if number in _KILL_SIGNALS or code in _KILL_EXIT_CODES else text)


def validate_outputs(value: Any, shape: OutputShape | None, expected: Expected | None) -> Outcome:
    """Validate and copy a member's return value, in the data's units."""
    if value is None:
        return Outcome(failure="returned None")
    try:
        unitless, remarks = convert_outputs(value, False, expected)
        flat, names = flatten(unitless, batched=False)
        outputs = to_float64(flat)
    except (TypeError, ValueError) as error:
        return Outcome(failure=f"returned a {type(value).__name__} that is not an array of numbers like y: {error}")
    is_table = names and getattr(unitless, "ndim", 0) >= 2 and unitless.size == len(names)  # which keeps its shape
    outputs = outputs.reshape(unitless.shape if is_table else outputs.shape or 1)
    if not (abs(outputs) < np.inf).any():
        return Outcome(failure="returned no numbers" if 0 in outputs.shape else "returned only NaN or infinity")
    if names is None and shape not in (None, tuple(outputs.shape)):
        return Outcome(failure=f"returned shape {tuple(outputs.shape)} where {shape} was expected")
    return Outcome(outputs, names=names, remarks=remarks)
