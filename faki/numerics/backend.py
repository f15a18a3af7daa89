"""Process-wide settings of faki's own arithmetic: thread counts, autocast and the precision of matrix products."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from faki.numerics.arrays import LARGE_ARRAY_SIZE

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


class _SerialBlas:
    """A context in which NumPy's and SciPy's OpenBLAS has one thread. Its idle threads would spin on torch's cores.

    The limit is process-wide, so it lasts until the last of several nested or concurrent users has left.
    """

    def __init__(self) -> None:
        self._lock, self._user_count, self._limit = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._user_count:
                self._limit.enter_context(self._controller.limit(limits=1))
            self._user_count += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._user_count -= 1
            if not self._user_count:
                self._limit.close()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController().select(internal_api="openblas")


SERIAL_BLAS = _SerialBlas()


@contextmanager
def limit_threads(*arrays: Tensor) -> Iterator[None]:
    """One thread, unless some array is large. The count is put back afterwards.

    Threads meet after every operation. Among many small ones they gain little, and one thread that shares its core
    with a model run holds up all the others.
    """
    before = torch.get_num_threads()
    if before == 1 or any(array.numel() >= LARGE_ARRAY_SIZE for array in arrays):
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class MatmulPrecision(NamedTuple):
    """The process-wide precision of float32 matrix products, which torch keeps in two forms that have to agree.

    Attributes:
        level: as for `torch.set_float32_matmul_precision`.
        cuda, cpu: the `fp32_precision` of each backend.
    """

    level: str
    cuda: str
    cpu: str

    @property
    def is_reduced(self) -> bool:
        return not {self.cuda, self.cpu} <= {"ieee", "none"}


@contextmanager
def isolate_arithmetic() -> Iterator[None]:
    """Turn off autocast and TF32 for faki's own arithmetic, and restore the caller's settings afterwards.

    NumPy has one thread meanwhile; `faki.numerics.linalg` divides large products among threads itself.
    It also works as a decorator. Never call the user's model inside it.
    """
    with SERIAL_BLAS, ExitStack() as stack:
        for device_type in get_autocast_dtypes():
            stack.enter_context(torch.autocast(device_type, enabled=False))
        if (precision := get_matmul_precision()).is_reduced:
            stack.callback(set_matmul_precision, precision)
            set_matmul_precision(MatmulPrecision("highest", "ieee", "ieee"))
        yield


def get_autocast_dtypes() -> dict[str, torch.dtype]:
    """The dtype of each device type for which this thread has autocast enabled."""
    return {name: torch.get_autocast_dtype(name) for name in _DEVICE_TYPES if torch.is_autocast_enabled(name)}


def get_matmul_precision() -> MatmulPrecision:
    cuda, cpu = (backend.fp32_precision for backend in _get_matmul_backends())
    try:
        level = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller set fp32_precision, which leaves the level at its default
        level = "highest"
    return MatmulPrecision(level, cuda, cpu)


def set_matmul_precision(precision: MatmulPrecision) -> None:
    torch.set_float32_matmul_precision(precision.level)
    for backend, value in zip(_get_matmul_backends(), (precision.cuda, precision.cpu), strict=True):
        backend.fp32_precision = "none"  # a value that was inherited from torch.backends stays inherited
        if backend.fp32_precision != value:
            backend.fp32_precision = value


def _get_matmul_backends() -> tuple[Any, Any]:
    backends: Any = torch.backends
    return backends.cuda.matmul, backends.mkldnn.matmul
