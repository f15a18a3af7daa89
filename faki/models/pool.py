"""Worker processes that run one member at a time, so that a crash or a timeout affects only that member.

No library's pool does this. In `ProcessPoolExecutor` and loky, one dead worker fails every running call. Pebble leaves
the children of a timed-out call running, and its spawned workers need a `__main__` guard.
"""

import atexit
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import threading
import traceback
import uuid
import weakref
from collections.abc import Callable
from typing import IO, Any, cast

import cloudpickle

from faki.errors import ModelError
from faki.models import child_processes
from faki.models.tasks import Outcome, Task, Work, build_exit_outcome

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; from faki.models.pool import serve; serve()"
_EXIT_TIMEOUT_SECONDS = 2.0  # for a worker to run its exit handlers


class Pool:
    """Worker processes that start on demand, are reused, and exit when the pool is collected."""

    def __init__(self, threads: int | None, identity: str | None = None) -> None:
        self._threads = threads
        self._identity = identity or uuid.uuid4().hex
        self._idle: list[_Worker] = []
        # Limiting concurrent starts to the core count lets the first members begin sooner.
        self._starting = threading.Semaphore(os.cpu_count() or 1)
        # Registered again so that at exit it runs before the watchdog's handler, which sends signals.
        atexit.register(weakref.finalize(self, _close_workers, self._idle, os.getpid()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _get_local_pool, (self._threads, self._identity)

    def isolate(self, work: Work, timeout: float | None, initializer: Callable[[], Any] | None) -> Work:
        """Return `work` as it runs in this pool. Each process calls `initializer` when it loads the work."""
        try:
            return functools.partial(self.run_task, cloudpickle.dumps((initializer, work)), timeout)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to a worker process ({error}). Open files, locks and connections inside "
                "the function, or run it on a ThreadPoolExecutor without a timeout."
            ) from error

    def run_task(self, payload: bytes, timeout: float | None, task: Task) -> Outcome:
        worker = self._take_idle_worker()
        try:
            with contextlib.nullcontext() if worker else self._starting:
                child_processes.raise_if_cancelled(task.round_id)
                worker = worker or _Worker(self._threads)
                worker.load(payload, task)
            if (outcome := worker.receive(task, timeout)) is None:
                return build_exit_outcome("its worker process died", worker.close(_EXIT_TIMEOUT_SECONDS))
        except BaseException:
            if worker:
                worker.close(0)
            raise
        self._idle.append(worker)
        return cast(Outcome, outcome)

    def _take_idle_worker(self) -> "_Worker | None":
        with contextlib.suppress(IndexError):
            while (worker := self._idle.pop()).process.poll() is not None:
                worker.close(0)
            return worker
        return None


class _Worker:
    def __init__(self, threads: int | None) -> None:
        self.process = child_processes.start_process(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | child_processes.get_thread_limits(threads),
        )
        self.requests, self._responses = cast(tuple[IO[bytes], IO[bytes]], (self.process.stdin, self.process.stdout))
        self._payload: bytes | None = None

    def load(self, payload: bytes, task: Task) -> None:
        """Send a task, and wait until it starts or the worker has died."""
        with contextlib.suppress(OSError):
            _send_message(self.requests, (None if payload == self._payload else payload, os.getcwd(), task))
        if error := self.receive(task, None):
            raise ModelError(f"A worker process could not load the model:\n{error}")
        self._payload = payload

    def receive(self, task: Task, timeout: float | None) -> Any:
        return child_processes.call_with_timeout(lambda: _receive_message(self._responses), task.round_id, timeout)

    def close(self, timeout: float) -> int:
        """Let the worker exit within `timeout` seconds, end its process tree, and return its exit code."""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self.requests.close()
            self.process.wait(timeout)
        with contextlib.closing(self._responses):
            return child_processes.release_process(self.process)


def _close_workers(workers: list[_Worker], owner_pid: int) -> None:
    """Close every pipe first, so that the workers exit in parallel."""
    if os.getpid() == owner_pid:
        for worker in workers:
            worker.requests.close()
        for worker in workers:
            worker.close(_EXIT_TIMEOUT_SECONDS)


@functools.lru_cache(maxsize=2)
def _get_local_pool(threads: int | None, identity: str) -> Pool:
    """Unpickle a pool in a worker of the user's executor, which caches the pools of its latest models."""
    return Pool(threads, identity)


def _send_message(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _receive_message(pipe: IO[bytes]) -> Any:
    """Read the next message, or return None if the pipe is closed."""
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        return pickle.load(pipe)
    return None


def serve() -> None:
    """The main loop of a worker process, which handles requests until the pool closes the pipe.

    A request holds the pickled work if it has changed, the working directory and a task. The first response is empty
    once these are loaded, so that imports do not count towards a timeout, or else a traceback. The second is the
    outcome.
    """
    requests, responses = _redirect_streams()
    with contextlib.suppress(BrokenPipeError), responses:  # the pipe breaks if the parent is killed
        while request := _receive_message(requests):
            payload, directory, task = request
            try:
                os.chdir(directory)
                if payload is not None:
                    initializer, work = pickle.loads(payload)
                    if initializer is not None:
                        initializer()
            except Exception:
                return _send_message(responses, traceback.format_exc())
            _send_message(responses, "")
            outcome = work(task)
            sys.stdout.flush()
            _send_message(responses, outcome)


def _redirect_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Duplicate the pipes, and redirect the model's stdin to the null device and its stdout to stderr."""
    requests, responses = os.dup(0), os.dup(1)
    null_descriptor = os.open(os.devnull, os.O_RDWR)
    os.dup2(null_descriptor, 0)
    os.dup2(2, 1)
    if os.name == "posix":  # a fork that held the pipe would hide this worker's death
        os.register_at_fork(after_in_child=lambda: os.dup2(null_descriptor, responses, inheritable=False))
    return os.fdopen(requests, "rb"), os.fdopen(responses, "wb")
