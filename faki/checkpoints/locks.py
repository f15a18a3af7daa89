"""A lock that ends with its process, however that ends, on any file system.

Some Lustre and NFS mounts have no `flock`. There the holder renews a lease instead. filelock's default for that case
is a marker file, which a job that resumes on another node could never take over.
"""

import contextlib
import errno
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import filelock

_UNSUPPORTED_ERRNOS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)

_log = logging.getLogger("faki.checkpoints")


@dataclass(frozen=True)
class LockConfig:
    timeout_seconds: float = 0.5  # `is_held` takes the lock for an instant
    lease_seconds: float = 90.0  # without renewal; NFS clients may cache a file's times for 60


class LockHeldError(ValueError):
    """Another process holds the lock."""


@contextlib.contextmanager
def hold_lock(path: Path, resource: str, config: LockConfig = LockConfig()) -> Iterator[None]:
    """Hold the lock `path` on `resource`, or raise `LockHeldError`."""
    try:
        lock = _acquire_lock(path, config)
    except filelock.Timeout as error:
        raise LockHeldError(f"Another process is running {resource}: it has locked {error.lock_file}.") from None
    with lock:
        yield


def is_held(path: Path, config: LockConfig = LockConfig()) -> bool:
    """Whether some process holds the lock. It creates no file."""
    try:
        if path.exists():
            with filelock.FileLock(path, blocking=False, fallback_to_soft=False):
                return False
    except filelock.Timeout:
        return True
    except OSError:  # the file system has no locks, or the file is another user's
        with contextlib.suppress(OSError):
            return time.time() - _get_lease_path(path).stat().st_mtime < config.lease_seconds
    return False


def _acquire_lock(path: Path, config: LockConfig) -> filelock.AcquireReturnProxy:
    try:
        return filelock.FileLock(path, fallback_to_soft=False).acquire(config.timeout_seconds)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise
    lease_path, timeout = _get_lease_path(path), config.lease_seconds + 10 * config.timeout_seconds
    if lease_path.exists():
        _log.warning("Waiting up to %g s to see whether another process still renews %s.", timeout, lease_path)
    return filelock.SoftFileLease(lease_path, lease_duration=config.lease_seconds).acquire(timeout)


def _get_lease_path(path: Path) -> Path:
    return path.with_name(path.name + ".lease")
