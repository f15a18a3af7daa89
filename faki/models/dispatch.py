"""Run a round's tasks on any backend, with retries, timeouts, interrupts and recovery from dead workers."""

import contextlib
import errno
import functools
import itertools
import logging
import math
import numbers
import queue
import re
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

from faki.errors import InversionWarning, ModelError
from faki.models import child_processes
from faki.models.executors import Backend, DaskBackend, create_backend
from faki.models.pool import Pool
from faki.models.tasks import MachineFailure, Outcome, Task, Work

type Futures = Mapping[Future[Outcome], int]  # with the keys of their tasks

_log = logging.getLogger("faki.models")
_DISK_FULL = re.compile(r"No space left on device|Disk quota exceeded|not enough space on the disk", re.IGNORECASE)
# For each option: its type, its exclusive lower bound, and both in words.
_OPTION_LIMITS: dict[str, tuple[type, int, str]] = {
    "workers": (numbers.Integral, 0, "a whole number of at least 1"),
    "threads": (numbers.Integral, 0, "a whole number of at least 1"),
    "retries": (numbers.Integral, -1, "a whole number of at least 0"),
    "timeout": (numbers.Real, 0, "a positive number of seconds"),
    "stragglers": (numbers.Real, 1, "a multiple of the round's median time, above 1"),
}


class Listener:
    """Collects the outcomes of a dispatch, by the keys of their tasks."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}

    def record(self, outcomes: dict[int, Outcome]) -> None:
        """Store outcomes as they finish. After an interrupt, it may get some of them again."""
        self.outcomes.update(outcomes)

    def check(self) -> None:
        """Raise an error to cancel the remaining tasks."""


@dataclass(eq=False)
class Dispatcher:
    """The first six fields are the arguments of `per_member`."""

    executor: Any = None
    workers: int | None = None
    threads: int | None = None
    timeout: float | None = None
    retries: int = 0
    stragglers: float | None = None
    is_external: bool = False  # the work waits for a program or a server, and applies the timeout itself
    grace_seconds: float = 0.5  # for running members to finish after an interrupt
    max_worker_losses: int = 3  # for each member

    def __post_init__(self) -> None:
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask Client, not {self.executor!r}; "
                "for a number of local processes, use workers="
            )
        if self.executor is not None and self.workers is not None:
            raise ValueError("give executor or workers, not both: an executor has its own number of workers")
        for name, (number_type, lower_bound, requirement) in _OPTION_LIMITS.items():
            value = getattr(self, name)
            is_number = isinstance(value, number_type) and not isinstance(value, bool)
            if value is not None and not (is_number and value > lower_bound):
                raise (ValueError if is_number else TypeError)(f"{name} must be {requirement}, not {value!r}")
        is_local = isinstance(self.executor, ThreadPoolExecutor | None)
        if self.stragglers and not is_local and not isinstance(create_backend(self.executor), DaskBackend):
            raise ValueError(
                f"stragglers cannot reach the running members of a {type(self.executor).__name__}; use workers=, a "
                "ThreadPoolExecutor or a Dask Client, or give a fixed timeout"
            )
        self.threads = self.threads or (1 if self.workers else None)
        self.timeout = float(self.timeout) if self.timeout else math.inf if self.stragglers else None
        self._is_isolated = bool(self.is_external or self.threads or self.timeout)
        self._pool = Pool(self.threads)
        self._initializer: Callable[[], Any] | None = None

    def run_tasks(self, work: Work, tasks: Mapping[int, Task], listener: Listener) -> None:
        """Run the `tasks` that `listener` has no outcome for, in their order."""
        for _ in range(self.max_worker_losses):
            pending = {key: task for key, task in tasks.items() if key not in listener.outcomes}
            is_pooled = self._is_isolated and not self.is_external
            # Even a series of child processes gets a thread, so that an interrupt is raised where no result is held.
            needs_threads = self.executor is None and self._is_isolated
            owned = ThreadPoolExecutor(self.workers or 1, "faki") if needs_threads else None
            with owned or contextlib.nullcontext(self.executor) as executor:
                isolated_work = self._pool.isolate(work, self.timeout, self._initializer) if is_pooled else work
                error = self._gather_outcomes(create_backend(executor), isolated_work, pending, listener)
            if error is None:
                return
            self._isolate_members(error)
        task = next(task for key, task in tasks.items() if key not in listener.outcomes)
        raise ModelError(
            f"Member {task.member} of round {task.round} lost its Dask worker {self.max_worker_losses} times, and "
            f"runs again when you resume. The workers may need more memory or walltime.\n{error}"
        )

    def _gather_outcomes(
        self, backend: Backend, work: Work, tasks: Mapping[int, Task], listener: Listener
    ) -> BaseException | None:
        """Return the error of a task whose worker died, if there is one."""
        round_id, worker_error = uuid.uuid4().hex, None
        work = functools.partial(_run_attempts, work, self.retries or 0, backend.failure_delay_seconds)
        futures = backend.submit_tasks(work, [replace(task, round_id=round_id) for task in tasks.values()])
        submissions = zip(tasks, futures, strict=True)
        window = 1 if self.executor is None and self.workers is None else len(tasks)
        pending: dict[Future[Outcome], int] = {}
        finished: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        try:
            while not isinstance(worker_error, BrokenExecutor):  # a future of a broken pool may never finish
                for key, future in itertools.islice(submissions, window - len(pending)):
                    pending[future] = key
                    future.add_done_callback(finished.put)
                if not pending:
                    break
                batch = _drain_queue(finished, backend.config.worker_interval)
                listener.record(outcomes := _get_outcomes({future: pending[future] for future in batch}))
                listener.check()
                for future in batch:
                    if pending.pop(future) not in outcomes:
                        worker_error = _get_worker_error(future)
                if backend.poll(bool(outcomes)) and self.stragglers:
                    self._limit_stragglers(backend, round_id, self.stragglers, tasks, listener)
        except BaseException as error:
            self._cancel_round(backend, round_id, pending, listener, isinstance(error, child_processes.Terminated))
            raise
        return worker_error

    @staticmethod
    def _limit_stragglers(
        backend: Backend, round_id: str, factor: float, tasks: Mapping[int, Task], listener: Listener
    ) -> None:
        outcomes = [listener.outcomes[key] for key in tasks if key in listener.outcomes]
        if seconds := compute_straggler_timeout(factor, outcomes, len(tasks), backend.count_slots()):
            backend.set_round_timeout(round_id, seconds)

    def _cancel_round(
        self, backend: Backend, round_id: str, pending: Futures, listener: Listener, is_terminated: bool
    ) -> None:
        """Cancel the pending tasks, terminate child processes, and record the runs that have finished.

        Later failures may be caused by the interrupt, and are discarded. A user's executor is not waited for.
        """
        running = {future: key for future, key in pending.items() if not future.cancel() and not future.done()}
        try:
            listener.record(_get_outcomes({future: key for future, key in pending.items() if future not in running}))
            wait(running, 0 if is_terminated else self.grace_seconds)
        finally:
            backend.set_round_timeout(round_id, 0)
        wait(running, None if self.executor is None else 0)
        listener.record({key: outcome for key, outcome in _get_outcomes(running).items() if outcome.failure is None})

    def _isolate_members(self, error: BaseException) -> None:
        """Run each member in a child process from now on, since any of them may have killed the worker."""
        self._is_isolated = True
        message = "Dask workers died with their members. Each member now runs in a child process of its worker."
        if isinstance(error, BrokenExecutor):
            broken, self.executor = self.executor, None
            self.workers, self.threads = getattr(broken, "_max_workers", 1), self.threads or 1
            self._pool = Pool(self.threads)
            if initializer := getattr(broken, "_initializer", None):
                self._initializer = functools.partial(initializer, *getattr(broken, "_initargs", ()))
            message = (
                f"A worker process died, which broke the executor. faki continues with {self.workers} worker processes "
                "of its own. If the pool imports your script again in each worker, put the code that runs the fit "
                'under `if __name__ == "__main__":`, or pass workers= instead of the executor.'
            )
        warnings.warn(message, InversionWarning, stacklevel=2)


def _drain_queue[T](items: queue.SimpleQueue[T], timeout: float) -> list[T]:
    """Remove all the items. If there are none, wait up to `timeout` seconds for one."""
    with contextlib.suppress(queue.Empty):
        return [items.get(timeout=timeout) for _ in range(max(items.qsize(), 1))]
    return []


def _get_outcomes(futures: Futures) -> dict[int, Outcome]:
    succeeded = (
        future for future in futures if future.done() and not future.cancelled() and future.exception() is None
    )
    return {futures[future]: future.result() for future in succeeded}


def _get_worker_error(future: Future[Outcome]) -> BaseException:
    """Return the error of a future whose worker died. Raise any other, since it is no failure of the member."""
    error = None if future.cancelled() else future.exception()
    if error and (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
        return error
    raise error or ModelError("The executor cancelled a member; it may have been shut down.")


def _run_attempts(work: Work, retries: int, failure_delay_seconds: float, task: Task) -> Outcome:
    """Run `work` with up to `retries` retries, and one more after a failure of the machine.

    Every attempt has the same seed, so a transient fault does not change the result.
    """
    failures: list[str] = []
    while True:
        child_processes.raise_if_cancelled(task.round_id)
        start_time = time.monotonic()
        try:
            outcome = work(task)
        except TimeoutError as error:
            outcome = Outcome(failure=MachineFailure(error))
        except KeyboardInterrupt:  # a process pool would continue with the calls that it has already queued
            child_processes.set_round_timeout(task.round_id, 0)
            raise
        outcome = replace(outcome, earlier_failures=tuple(failures), seconds=time.monotonic() - start_time)
        if outcome.failure is None:
            return outcome
        time.sleep(failure_delay_seconds)
        failures.append(outcome.failure)
        has_extra_attempt = any(isinstance(each, MachineFailure) or _DISK_FULL.search(each) for each in failures)
        if len(failures) > retries + has_extra_attempt:
            if _DISK_FULL.search(outcome.failure):
                raise OSError(errno.ENOSPC, f"The disk is full, in member {task.member}: {outcome.failure}")
            return outcome


def compute_straggler_timeout(
    factor: float,
    outcomes: Collection[Outcome],
    task_count: int,
    slot_count: int,
    min_finished_count: int = 5,
    min_seconds: float = 1.0,  # shorter run times mostly measure the machine's load
) -> float | None:
    """Return `factor` times the median run time, or None until more than half of the started members have finished.

    Up to `slot_count` members are running. They count as the slowest, or fast members would bias the median. Crashes
    do not count, since they do not predict the time of a full run.
    """
    seconds = sorted(outcome.seconds for outcome in outcomes if isinstance(outcome.failure, MachineFailure | None))
    middle = (len(seconds) + min(slot_count, task_count - len(outcomes))) // 2
    if len(seconds) <= max(middle, min(min_finished_count - 1, task_count // 2)):
        return None
    return max(factor * seconds[middle], min_seconds)


@dataclass
class StallMonitor:
    """Logs a warning when one model takes far longer to finish a run than it has before."""

    min_seconds: float = 60.0
    backoff: float = 4.0  # multiplies the longest wait so far
    _longest_wait: float = 0.0
    _progress_time: float = 0.0

    def record_progress(self) -> None:
        now = time.monotonic()
        self._longest_wait, self._progress_time = max(self._longest_wait, now - self._progress_time), now

    @contextlib.contextmanager
    def watch_round(self, round_number: int) -> Iterator[None]:
        """Monitor the block from another thread, since the model may run in this one."""
        self._progress_time, finished = time.monotonic(), threading.Event()
        threading.Thread(target=self._warn_until, args=(finished, round_number), daemon=True).start()
        try:
            yield
            self.record_progress()
        finally:
            finished.set()

    def _warn_until(self, finished: threading.Event, round_number: int) -> None:
        while not finished.wait(self.min_seconds / 10):
            wait = time.monotonic() - self._progress_time
            if wait > max(self.min_seconds, self.backoff * self._longest_wait):
                self._longest_wait = wait
                _log.warning(
                    "Round %d: no model run has finished for %.0f s. If the model hangs, interrupt it and set a "
                    "timeout, which per_member and command take.",
                    round_number,
                    wait,
                )
