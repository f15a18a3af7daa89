"""`per_member`: a batched model from a Python function of one member."""

import functools
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from faki.labels.interop import is_tensor
from faki.labels.names import find_array_columns
from faki.models import interop
from faki.models.dispatch import Dispatcher
from faki.models.interop import TorchContext
from faki.models.members import MemberModel
from faki.models.tasks import MachineFailure, Outcome, Round, Task, validate_outputs


def per_member(
    f: Callable[..., Any],
    executor: Any = None,
    *,
    named: bool = False,
    workers: int | None = None,
    threads: int | None = None,
    timeout: float | None = None,
    retries: int = 0,
    stragglers: float | None = None,
) -> MemberModel:
    """Make a batched model, (J, d) to (J, m), from `f`, which maps one member (d,) to its outputs (m,).

    The outputs may also be a matrix, or have names: a dict, a series, a data frame or an xarray.

    A member that raises, crashes or returns the wrong shape fails alone. One that times out or is killed is run
    again, and never counts as evidence against its parameters. With a checkpoint, every member is recorded as it
    finishes.

    Args:
        f: If it has a parameter named `rng`, it gets a generator seeded for its round and member.
        executor: A `concurrent.futures` executor or a Dask client. It stays yours to shut down.
        named: Give `f` a dict of the parameters in place of an array.
        workers: Start this many local processes instead. With neither, members run in series.
        threads: Threads for numerical libraries in each process that faki starts; with `workers`, 1 by default.
        timeout: Seconds for each attempt, from its start. `f` then runs in a child process, which can be ended.
        retries: Further attempts for a member that fails, with the same seed.
        stragglers: A further timeout, as a multiple of the median run time of the round.

    Returns:
        A model to pass as `forward`, or to call on (J, d) members for their (J, m) outputs.

    >>> faki.per_member(lambda x: [x.sum(), x.prod()])([[1.0, 2.0], [3.0, 4.0]]).tolist()
    [[3.0, 2.0], [7.0, 12.0]]
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one member, not {type(f).__name__}; for a program, use faki.command")
    dispatcher = Dispatcher(executor, workers, threads, timeout, retries, stragglers)
    return MemberModel(functools.partial(_FunctionWork, f, named), dispatcher)


class _FunctionWork:
    """Calls `function` on one member of `round`."""

    def __init__(self, function: Callable[..., Any], named: bool, round: Round) -> None:
        self._function, self._named, self._expected = function, named, round.expected
        self._names, self._integers = (round.names, set(round.integers)) if named else ((), set())
        self._array_columns = find_array_columns(self._names)
        self._has_rng = interop.has_rng_parameter(function)
        self._context = TorchContext.capture()

    def __call__(self, task: Task) -> Outcome:
        options = {"rng": interop.create_generator(task.seed, task.values)} if self._has_rng else {}
        member = interop.copy_array(task.values)
        try:
            with self._context.apply():
                value = self._function(self._name_parameters(member) if self._named else member, **options)
        except (Exception, SystemExit) as error:
            failure_type = MachineFailure if interop.is_machine_error(error) else str
            frames = error.__traceback__.tb_next if error.__traceback__ else None
            return Outcome(
                failure=failure_type("".join(traceback.format_exception(type(error), error, frames)).rstrip())
            )
        return validate_outputs(value, task.shape, self._expected)

    def _name_parameters(self, member: Any) -> dict[str, Any]:
        """Map a member (d,) to a dict. Columns `k[0]`, `k[1]`, ... or `k[i,j]` also arrive as one array `k`.

        Discrete parameters arrive as integers. The others are floats, or tensors if the member is one.
        """
        scalars = zip(self._names, member if is_tensor(member) else map(float, member), strict=True)
        values = {name: interop.cast_if_integral(value) if name in self._integers else value for name, value in scalars}
        for key, columns in self._array_columns.items():
            values[key] = array = member[columns.ravel().tolist()].reshape(columns.shape)
            if all(self._names[column] in self._integers for column in columns.flat) and (array == array.round()).all():
                values[key] = array.round().long() if is_tensor(member) else array.round().astype(np.int64)
        return values
