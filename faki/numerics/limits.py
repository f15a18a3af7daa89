"""Checks of counts, choices and memory, made before any model run."""

import contextlib
import numbers
import re
import sys
from collections.abc import Collection
from pathlib import Path

MAX_STEP_COUNT = 1_000_000  # of a schedule
# Only CUDA's caching allocator raises torch.OutOfMemoryError. The CPU's, MPS, cuBLAS and JAX raise RuntimeError.
OUT_OF_MEMORY_PATTERN = re.compile(
    r"out of memory|can(no|')t allocate memory|not enough memory|_ALLOC_FAILED|bad_alloc|MemoryError", re.I
)
_BYTES = 8  # of a value
_COPIES = 2  # that any array has at some time, so that nothing is refused which could have worked
_CONTROL_GROUP = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def check_memory(what: str, values: int) -> None:
    """Raise `ValueError` if `what`, which takes so many float64 `values`, cannot fit in this process's memory.

    >>> check_memory("draws=10**15", 10**15)
    Traceback (most recent call last):
    ValueError: draws=10**15 would take at least 16,000,000.0 GB of memory, and the limit here is ... GB. ...
    """
    needed = _COPIES * _BYTES * values
    if needed > 10**8 and needed > (limit := get_memory_limit()):  # small fits need not wait for the answer
        raise ValueError(
            f"{what} would take at least {needed / 1e9:,.1f} GB of memory, and the limit here is {limit / 1e9:,.1f} "
            "GB. Ask for fewer, or give faki more memory."
        )


def get_memory_limit() -> int:
    """The bytes that this process could have at best: the machine's and its swap, or a container's or ulimit's cap."""
    import psutil

    swap = psutil.swap_memory().total
    limits = [psutil.virtual_memory().total + swap]
    for path in _CONTROL_GROUP:
        with contextlib.suppress(OSError, ValueError):  # there is none, or it says "max"
            limits.append(int(path.read_text()) + swap)
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return int(min(limits))


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and OUT_OF_MEMORY_PATTERN.search(str(error)) is not None


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def validate_count(name: str, value: object, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} is {int(value):,}, which is above the limit of {maximum:,}.")
    return int(value)
