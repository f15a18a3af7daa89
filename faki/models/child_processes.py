"""Child processes that are terminated on a timeout, on an interrupt, and when their parent dies.

Run as a script, this file is the watchdog: it reads the PIDs of running children from a pipe, and terminates the
remaining ones when the pipe closes. That covers SIGKILL of the parent, which no handler can catch.
"""

import atexit
import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from typing import Any

_KILL_DELAY_SECONDS = 2.0  # between SIGTERM and SIGKILL, so that a launcher such as mpirun can end remote processes
POLL_INTERVAL_SECONDS = 0.05
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "JULIA_NUM_THREADS",
)
# Keeps Ctrl-C from a child, where it would count as the member's failure. Each system ignores the other's option.
_NEW_GROUP: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}

_watchdog: "subprocess.Popen[bytes] | None" = None
_watchdog_lock = threading.Lock()
_round_timeouts: dict[str, float] = {}  # seconds by round_id
# Polled while a child process runs. A Dask worker sets it, since it receives no messages once it is closing.
should_abort: ContextVar[Callable[[], bool]] = ContextVar("should_abort", default=lambda: False)


class Terminated(KeyboardInterrupt):
    """An interrupt by SIGTERM. Unlike Ctrl-C, it may have reached the children too, as it does from a batch queue."""


def get_thread_limits(threads: int | None) -> dict[str, str]:
    """Return the environment variables that limit numerical libraries to `threads`."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads)) if threads else {}


def start_process(argv: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a program in a new process group, and register it with the watchdog until `release_process`."""
    _start_watchdog()
    if sys.platform == "win32":
        from faki.models.windows import start_in_job

        process = start_in_job(argv, **options)
    else:
        process = subprocess.Popen(argv, **_NEW_GROUP, **options)
    _notify_watchdog(process.pid)
    return process


def release_process(process: "subprocess.Popen[bytes]") -> int:
    """Terminate a program and the rest of its process group, and return its exit code."""
    if process.poll() is None:
        terminate_processes([process.pid])
    if sys.platform == "win32":
        from faki.models.windows import end_job

        end_job(process.pid)
    else:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    _notify_watchdog(-process.pid)
    return process.wait()


def start_thread[T](function: Callable[[], T]) -> Future[T]:
    """Call `function` in a daemon thread. That of an executor would keep the interpreter from exiting."""
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


def call_with_timeout[T](function: Callable[[], T], round_id: str, timeout: float | None) -> T:
    """Wait for a blocking function. Raise `TimeoutError`, or `CancelledError` if the round is cancelled.

    With a `timeout`, which may be infinite, the round's straggler timeout also applies.
    """
    start_time, future = time.monotonic(), start_thread(function)
    while not wait([future], POLL_INTERVAL_SECONDS).done:
        raise_if_cancelled(round_id)
        seconds = time.monotonic() - start_time
        if timeout is not None and seconds > timeout:
            raise TimeoutError(f"timed out after {timeout:g} s")
        if timeout is not None and seconds > _round_timeouts.get(round_id, math.inf) > 0:
            raise TimeoutError(f"was terminated as a straggler after {seconds:.1f} s")
    return future.result()


def set_round_timeout(round_id: str, seconds: float) -> None:
    """Limit the run time of a round's child processes, including the running ones. 0 cancels the round."""
    _round_timeouts[round_id] = seconds


def raise_if_cancelled(round_id: str) -> None:
    if _round_timeouts.get(round_id) == 0 or should_abort.get()():
        raise CancelledError("the round was interrupted")


def terminate_processes(pids: Collection[int]) -> None:
    """Send SIGTERM and then SIGKILL to processes, their groups and their descendants, without reaping them."""
    import psutil

    def is_running(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    processes = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            processes += [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for name, send in (("SIGTERM", psutil.Process.terminate), ("SIGKILL", psutil.Process.kill)):
        for pid in pids if os.name == "posix" else ():
            with contextlib.suppress(OSError):
                os.killpg(pid, getattr(signal, name))
        for process in processes:
            with contextlib.suppress(psutil.Error, OSError):
                if os.name != "posix" or os.getpgid(process.pid) not in pids:
                    send(process)
        deadline = time.monotonic() + _KILL_DELAY_SECONDS
        while any(map(is_running, processes)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _start_watchdog() -> None:
    global _watchdog
    with _watchdog_lock:
        if _watchdog is None or _watchdog.poll() is not None:
            argv = [sys.executable, "-P", __file__]
            _watchdog = subprocess.Popen(argv, 0, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, **_NEW_GROUP)


def _notify_watchdog(message: int) -> None:
    """Send a PID to register, or its negative to unregister it."""
    if _watchdog is not None and _watchdog.stdin:
        with contextlib.suppress(OSError, ValueError):  # it has died, or was stopped at exit
            _watchdog.stdin.write(b"%d\n" % message)


def _stop_watchdog() -> None:
    if _watchdog is not None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            _watchdog.communicate(timeout=3 * _KILL_DELAY_SECONDS)


def _reset_after_fork() -> None:
    """An inherited pipe would hide the parent's death from the watchdog."""
    global _watchdog, _watchdog_lock
    if _watchdog is not None and _watchdog.stdin:
        _watchdog.stdin.close()
        _watchdog.returncode = 0
    _watchdog, _watchdog_lock = None, threading.Lock()


def _run_watchdog() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pids: set[int] = set()
    for message in map(int, sys.stdin):
        if message > 0:
            pids.add(message)
        else:
            pids.discard(-message)
    if pids:
        terminate_processes(pids)


if __name__ == "__main__":
    _run_watchdog()
else:
    atexit.register(_stop_watchdog)
    if os.name == "posix":
        os.register_at_fork(after_in_child=_reset_after_fork)
