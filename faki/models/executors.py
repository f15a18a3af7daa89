"""One interface for the backends that run tasks: this thread, a `concurrent.futures` executor and a Dask client."""

import contextlib
import sys
import time
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, InvalidStateError, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from faki.models import child_processes
from faki.models.tasks import Outcome, Task, Work

job_monitors: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # by client, for faki's own clusters


@dataclass(frozen=True)
class PollConfig:
    """Intervals in seconds."""

    worker_interval: float = 1.0  # also of a wait for outcomes, which could not be interrupted on Windows otherwise
    queue_interval: float = 10.0  # for squeue, and for retrying a submission


class Backend:
    """Runs tasks on a `concurrent.futures` executor or, for None, in the calling thread."""

    # A failure is reported this late, so that a worker whose job is being terminated dies before it blames the member.
    failure_delay_seconds = 0.0
    config = PollConfig()

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def submit_tasks(self, work: Work, tasks: Sequence[Task]) -> Iterator[Future[Outcome]]:
        for task in tasks:
            future: Future[Outcome] = Future()
            try:
                if self.executor is None:
                    future.set_result(work(task))
                else:
                    future = self.executor.submit(work, task)
            except (BrokenExecutor, ConnectionError, EOFError) as error:  # the last two if a fork server died
                if not isinstance(error, BrokenExecutor) and not isinstance(self.executor, ProcessPoolExecutor):
                    raise
                future.set_exception(BrokenExecutor(error))
            yield future

    def count_slots(self) -> int:
        """The number of tasks that run at once, or 0 if that is unknown."""
        return getattr(self.executor, "_max_workers", 0)

    def set_round_timeout(self, round_id: str, seconds: float) -> None:
        child_processes.set_round_timeout(round_id, seconds)

    def poll(self, has_outcomes: bool) -> bool:
        """Monitor the workers while a round waits. Return whether the straggler timeout is due for an update."""
        return True


class DaskBackend(Backend):
    """Runs tasks on a Dask client, and keeps the jobs of a `Cluster` in their queue."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._jobs = job_monitors.get(executor)
        if self._jobs:
            self.config, self.failure_delay_seconds = self._jobs.config, 1.0
        self._next_poll_time = 0.0

    def submit_tasks(self, work: Work, tasks: Sequence[Task]) -> Iterator[Future[Outcome]]:
        """Submit one graph, which serialises the model once and costs less than separate calls."""
        keys = [(f"faki_round_{task.round}-{task.round_id}", index) for index, task in enumerate(tasks)]
        return map(self._wrap_future, self.executor.map(_DaskWork(work), tasks, key=keys))

    def count_slots(self) -> int:
        with contextlib.suppress(OSError, RuntimeError):  # the scheduler is unreachable, which the futures will report
            return sum(self.executor.nthreads().values())
        return 0

    def set_round_timeout(self, round_id: str, seconds: float) -> None:
        with contextlib.suppress(Exception):  # the round may be cancelled because the cluster has closed
            self.executor.run(child_processes.set_round_timeout, round_id, seconds, on_error="ignore")

    def poll(self, has_outcomes: bool) -> bool:
        if has_outcomes and self._jobs:
            self._jobs.record_success()
        if (now := time.monotonic()) < self._next_poll_time:
            return False
        self._next_poll_time = now + self.config.worker_interval
        if self._jobs:
            self._jobs.poll()
        return True

    def _wrap_future(self, remote: Any) -> Future[Outcome]:
        """Releasing `remote` cancels its task or frees its result.

        The result is awaited on the client's event loop, since a waiting thread would block interpreter exit once the
        client is closed.
        """
        future: Future[Outcome] = Future()

        async def copy_result() -> None:
            with contextlib.suppress(InvalidStateError):  # cancelled meanwhile
                try:
                    future.set_result(await self.executor.gather(remote, asynchronous=True))
                except BaseException as error:
                    future.set_exception(error)

        future.add_done_callback(lambda _: remote.release())
        self.executor.loop.add_callback(copy_result)
        return future


def create_backend(executor: Any) -> Backend:
    """Dask is not imported unless the user has done so."""
    distributed = sys.modules.get("distributed")
    return (DaskBackend if distributed and isinstance(executor, distributed.Client) else Backend)(executor)


@dataclass(frozen=True)
class _DaskWork:
    """Runs `work` on a Dask worker. If the worker closes, its child process ends and the task runs elsewhere."""

    work: Work

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise pickle and hash the whole model in every round. The tasks' keys are unique already."""
        return type(self).__name__

    def __call__(self, task: Task) -> Outcome:
        from distributed import Reschedule, get_worker

        worker = get_worker()
        child_processes.should_abort.set(lambda: worker.status.name in ("closing", "closed", "failed"))
        try:
            return self.work(task)
        except CancelledError:
            if child_processes.should_abort.get()():
                raise Reschedule from None
            raise
