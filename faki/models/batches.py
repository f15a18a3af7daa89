"""Batched functions: `map_batches`, and the halving of a batch that does not fit in memory."""

import copy
import functools
import itertools
import logging
import math
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from faki.errors import ModelError
from faki.labels.containers import is_data_array, is_pandas
from faki.labels.interop import attach_names, concatenate, get_names, is_tensor
from faki.models import interop
from faki.models.dispatch import Dispatcher, Listener, StallMonitor
from faki.models.executors import create_backend
from faki.models.interop import TorchContext, disable_autograd
from faki.models.tasks import Outcome, Task
from faki.numerics.limits import is_out_of_memory, validate_count

_DEFAULT_SLICE_COUNT = 8  # for a function that takes rng, or an executor whose worker count is unknown

_log = logging.getLogger("faki.models")


class BatchError(ModelError):
    """A failure whose message names its cause, so that nothing suggests that the model takes one member only."""


def map_batches(function: Callable[..., Any], batch_size: int | None = None, executor: Any = None) -> "SlicedModel":
    """Make a model, (J, d) to (J, m), that calls a batched `function` on slices of the ensemble.

    The function runs without autograd, and with the caller's autocast and TF32 settings on any executor.

    Args:
        function: Maps (n, d) members to their (n, m) outputs, which may have names. If it has a parameter named
            `rng`, it gets a generator seeded for its round and slice.
        batch_size: The largest n. With None, each worker gets one slice, which is halved after an out-of-memory
            error. A function that takes `rng` then gets eight slices, so that its draws are the same on any executor.
        executor: A Dask client or a `concurrent.futures` executor; it stays yours to shut down. If the members are
            on a GPU, a worker process gets its slice on its own GPU. With None, the slices run in series.

    Returns:
        A model to pass as `forward`, or to call on (J, d) members for their (J, m) outputs.

    >>> faki.map_batches(lambda x: 2 * x, batch_size=2)(torch.tensor([[1.0], [2.0], [3.0]])).tolist()
    [[2.0], [4.0], [6.0]]
    """
    if not callable(function):
        raise TypeError(f"function must map (n, d) members to their outputs, not be a {type(function).__name__}")
    if batch_size is not None:
        validate_count("batch_size", batch_size, 1)
    return SlicedModel(function, batch_size, None if executor is None else Dispatcher(executor))


class BatchModel:
    """A batched function that is called without autograd, and on halves of any batch that does not fit in memory.

    Attributes:
        failed_size: The fewest rows that ran out of memory. A batch of that size or more is split without a trial.
    """

    def __init__(self, function: Callable[..., Any], can_split: bool = True) -> None:
        self._function, self._can_split = function, can_split
        self.has_rng = interop.has_rng_parameter(function)
        self.failed_size: float = math.inf
        self.stall_monitor = StallMonitor()

    def run_batch(self, members: Any, seed: int, copy_members: Callable[[], Any] | None = None, start: int = 0) -> Any:
        """The function's outputs for (J, d) `members`.

        Args:
            seed: For the function's `rng`. Each half gets a seed that is derived from it.
            copy_members: Gives the members again for a retry. With it the function may edit `members`, and otherwise
                it gets a copy.
            start: The index of the first member in the ensemble.
        """
        _check_batch_norm(self._function)
        if len(members) < self.failed_size:
            options = {"rng": interop.create_generator(seed, members)} if self.has_rng else {}
            try:
                with disable_autograd():
                    return self._function(members if copy_members else interop.copy_array(members), **options)
            except Exception as error:  # leaving this handler frees the failed call's tensors before the retry
                if isinstance(error, BatchError) or not is_out_of_memory(error):
                    raise
                if len(members) == 1 or not self._can_split:
                    subject = f"{len(members)} members. Lower batch_size" if len(members) > 1 else "a single member"
                    raise BatchError(f"The model ran out of memory on {subject}. The error was: {error}") from error
            self.failed_size = min(self.failed_size, len(members))
            _log.warning("The model ran out of memory on %d members, so batches of that size are halved.", len(members))
            members = copy_members() if copy_members else members
        middle = (len(members) + 1) // 2
        halves = {start: members[:middle], start + middle: members[middle:]}
        return _join_slices([self.run_slice(rows, first, seed) for first, rows in halves.items()], halves)

    def run_slice(self, rows: Any, start: int, seed: int, device: str | None = None) -> Any:
        """A copy of the outputs, on `device` if it is given, for the slice that starts at member `start`."""
        try:
            return _copy_outputs(self.run_batch(rows, interop.derive_seed(seed, start), start=start), device)
        except BatchError:
            raise
        except Exception as error:
            reason = f" ran out of memory on {self.failed_size} members, and" if self.failed_size < math.inf else ""
            raise BatchError(
                f"The model{reason} raised {type(error).__name__} on members {start} to {start + len(rows) - 1}, a "
                f"slice of shape {tuple(rows.shape)}: {error}"
            ) from error


class SlicedModel:
    """What `map_batches` returns: a model to pass as `forward`, or to call on a batch of members."""

    def __init__(self, function: Callable[..., Any], batch_size: int | None, dispatcher: Dispatcher | None) -> None:
        self._model = BatchModel(function, can_split=batch_size is None)
        self._batch_size, self._dispatcher, self.stall_monitor = batch_size, dispatcher, self._model.stall_monitor

    def __call__(self, members: Any, rng: Any = None) -> Any:
        """Outputs (J, m) of `members` (J, d), which are not edited. `rng`, a seed or a generator, seeds the slices."""
        return self.run_batch(interop.check_members(members), interop.draw_seed(rng) if self._model.has_rng else 0)

    def run_batch(self, members: Any, seed: int, copy_members: Callable[[], Any] | None = None) -> Any:
        """As `BatchModel.run_batch`. Every slice is a copy, so `copy_members` is not needed."""
        slices = {start: members[start:stop] for start, stop in itertools.pairwise(self._choose_bounds(len(members)))}
        if self._dispatcher is None:
            return _join_slices([self._model.run_slice(rows, start, seed) for start, rows in slices.items()], slices)
        needs_transfer = is_tensor(members) and not isinstance(self._dispatcher.executor, ThreadPoolExecutor)
        device_type, listener = members.device.type if needs_transfer else None, Listener()
        work = functools.partial(_run_slice_task, self._model, TorchContext.capture(), device_type)
        tasks = {start: Task(0, start, interop.copy_array(rows), seed) for start, rows in slices.items()}
        self._dispatcher.run_tasks(work, tasks, listener)
        if failure := next((outcome.failure for outcome in listener.outcomes.values() if outcome.failure), None):
            raise BatchError(f"A slice of the ensemble failed on the executor: {failure}")
        parts, failed_sizes = zip(*(listener.outcomes[start].outputs for start in slices), strict=True)
        self._model.failed_size = min(failed_sizes)
        return _join_slices(_copy_outputs(parts, members.device) if needs_transfer else parts, slices)

    def _choose_bounds(self, row_count: int) -> list[int]:
        if self._batch_size is not None:
            return [*range(0, row_count, self._batch_size), row_count]
        dispatcher = self._dispatcher
        worker_count = (dispatcher.workers or create_backend(dispatcher.executor).count_slots()) if dispatcher else 1
        slice_count = min(row_count, worker_count if worker_count and not self._model.has_rng else _DEFAULT_SLICE_COUNT)
        return [index * row_count // slice_count for index in range(slice_count + 1)]


def _run_slice_task(model: BatchModel, context: TorchContext, device_type: str | None, task: Task) -> Outcome:
    """The outcome holds the slice's outputs and the model's `failed_size`.

    Tensors pass between processes on the host. `device_type` has no index, so that it names the worker's own GPU.
    """
    rows = task.values if device_type is None else task.values.to(device_type)
    try:
        with context.apply():
            outputs = model.run_slice(rows, task.member, task.round_seed, device_type and "cpu")
    except BatchError as error:
        return Outcome(failure=f"{error}\n{''.join(traceback.format_exception(error.__cause__ or error)).rstrip()}")
    return Outcome((outputs, model.failed_size))


def _check_batch_norm(function: Callable[..., Any]) -> None:
    """Refuse a torch module, or a method of one, whose output rows depend on the other members of the batch."""
    module, torch = getattr(function, "__self__", function), sys.modules.get("torch")
    for layer in module.modules() if torch and isinstance(module, torch.nn.Module) else ():
        if isinstance(layer, sys.modules["torch"].nn.modules.batchnorm._BatchNorm) and (
            layer.training or layer.running_mean is None
        ):
            raise BatchError(
                f"The model's {type(layer).__name__} normalises by the statistics of its batch, so each member's "
                "outputs depend on the other members. Call .eval() on the model, with track_running_stats=True."
            )


def _copy_outputs(outputs: Any, device: Any = None) -> Any:
    """A copy that a reused output buffer cannot change, with its tensors on `device` if that is given.

    A tensor that is a view no longer keeps its base in memory.
    """
    if is_tensor(outputs):
        return attach_names(outputs.detach().to(device or outputs.device, copy=True), get_names(outputs))
    if isinstance(outputs, Mapping):
        return {key: _copy_outputs(value, device) for key, value in outputs.items()}
    if type(outputs) in (list, tuple):
        return type(outputs)(_copy_outputs(value, device) for value in outputs)
    return outputs.copy() if isinstance(outputs, np.ndarray) else copy.deepcopy(outputs)


def _join_slices(parts: Sequence[Any], slices: Mapping[int, Any]) -> Any:
    """Join `parts`, the outputs of the consecutive `slices` of members, along the members' axis."""
    first, prefix = parts[0], "The model was called on slices of the ensemble, to fit in memory or by map_batches, and"
    if len(parts) == 1:
        return first
    if isinstance(getattr(first, "columns", None), list):  # another library's data frame
        return _join_slices([{name: part[name] for name in part.columns} for part in parts], slices)
    names = [set(part) if isinstance(part, Mapping) else get_names(part) for part in parts]
    if any(each != names[0] for each in names):
        raise BatchError(f"{prefix} gave them different output names.")
    if isinstance(first, Mapping):
        return {key: _join_slices([part[key] for part in parts], slices) for key in first}
    shapes = [(len(part),) if isinstance(part, list | tuple) else tuple(getattr(part, "shape", ())) for part in parts]
    for shape, rows in zip(shapes, slices.values(), strict=True):
        if shape != (expected := (len(rows), *shapes[0][1:])):
            raise BatchError(
                f"{prefix} a slice of {len(rows)} members gave shape {shape}, where {expected} was expected."
            )
    if isinstance(first, list | tuple):
        return list(itertools.chain.from_iterable(parts))
    if is_pandas(first):
        return sys.modules["pandas"].concat(parts, ignore_index=True)
    if is_data_array(first):
        return sys.modules["xarray"].concat(parts, first.dims[0], join="outer", coords="minimal", compat="override")
    is_masked = any(map(np.ma.isMaskedArray, parts))
    return attach_names(np.ma.concatenate(parts) if is_masked else concatenate(parts, axis=0), get_names(first))
