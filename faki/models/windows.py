"""Command-line quoting and job objects on Windows."""

import ctypes
import logging
import os
import subprocess
from collections.abc import Sequence
from functools import cache
from pathlib import PureWindowsPath
from typing import Any

_NEW_GROUP, _SUSPENDED = 0x200, 0x4  # creation flags
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000  # a class of information about a job, and a flag in it
_SET_QUOTA_AND_TERMINATE = 0x101  # the rights over a process that putting it in a job takes

_jobs: dict[int, ctypes.c_void_p] = {}  # by process id


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64-bit Windows, of which only the flags are set."""

    _fields_ = (("times", ctypes.c_int64 * 2), ("flags", ctypes.c_uint32), ("others", ctypes.c_uint32 * 31))


def format_command_line(argv: Sequence[str]) -> str:
    """Join `argv`. cmd has no escape for quotes, but after /s it takes the text in the outer quotes verbatim."""
    switch = next((index for index, word in enumerate(argv) if word.lower() == "/c"), None)
    if switch is None or PureWindowsPath(argv[0]).stem.lower() != "cmd":
        return subprocess.list2cmdline(argv)
    rest = argv[switch + 1 :]
    is_line = len(rest) == 1 and not os.path.isfile(rest[0])  # a script's path may need quotes
    return f'{subprocess.list2cmdline(argv[:switch])} /s /c "{rest[0] if is_line else subprocess.list2cmdline(rest)}"'


def start_in_job(argv: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a program in a job object, which Windows terminates at `end_job` or when this process dies.

    The program is suspended until it is in the job, so that none of its children can start outside.
    """
    import psutil

    process = subprocess.Popen(format_command_line(argv), creationflags=_NEW_GROUP | _SUSPENDED, **options)
    try:
        kernel, limits = _load_kernel32(), _Limits(flags=_KILL_ON_CLOSE)
        job = _jobs[process.pid] = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        handle = ctypes.c_void_p(kernel.OpenProcess(_SET_QUOTA_AND_TERMINATE, False, process.pid))
        limited = kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
        assigned = limited and kernel.AssignProcessToJobObject(job, handle)
        kernel.CloseHandle(handle)
        if not assigned:
            message = "Windows refused a job object for %s, so programs that it starts may outlive it."
            logging.getLogger("faki.models").warning(message, argv[0])
        psutil.Process(process.pid).resume()
    except BaseException:
        process.kill()
        end_job(process.pid)
        raise
    return process


def end_job(pid: int) -> None:
    """Terminate the remaining processes in the job of `pid`."""
    if job := _jobs.pop(pid, None):
        _load_kernel32().CloseHandle(job)


@cache
def _load_kernel32() -> Any:
    kernel = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
    return kernel
