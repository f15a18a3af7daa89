"""Atomic, durable changes to files, with retries after sharing violations on Windows."""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a full quota, and a limit on a file's size
_SHARING_VIOLATION_CODES = (5, 32)  # Windows' codes for a file that another process has open
_RETRY_TIMEOUT_SECONDS = 60.0  # `faki status` and virus scanners close a file sooner


@contextlib.contextmanager
def open_atomically(target: Path, temporary: Path | None = None) -> Iterator[BinaryIO]:
    """Open a `temporary` file that replaces `target` when the block ends, so that no reader sees a partial file.

    Its default name has the process ID. After a failure it is removed, and the error names `target`.
    """
    temporary = temporary or target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def add_path_to_errors(path: Path) -> Iterator[None]:
    """Set `path` as the filename of an `OSError` that has none, such as ENOSPC from a write."""
    try:
        yield
    except OSError as error:
        if error.filename is not None:
            raise
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def replace_file(temporary: Path, target: Path) -> None:
    """Rename `temporary` to `target` atomically and durably."""
    _retry_while_in_use(lambda: temporary.replace(target))
    sync_directory(target.parent)


def remove_file(path: Path) -> None:
    _retry_while_in_use(lambda: path.unlink(missing_ok=True))


def sync_directory(directory: Path) -> None:
    """Flush a directory's entries to the disk."""
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _retry_while_in_use(change: Callable[[], object]) -> None:
    deadline = time.monotonic() + _RETRY_TIMEOUT_SECONDS
    while True:
        try:
            change()
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _SHARING_VIOLATION_CODES or time.monotonic() > deadline:
                raise
        time.sleep(0.05)
