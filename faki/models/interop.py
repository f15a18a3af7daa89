"""Members, seeds, errors and torch settings for a model, without importing torch if the model does not use it."""

import errno
import inspect
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from faki.labels.interop import get_float64_device, is_tensor, to_numpy
from faki.numerics.limits import is_out_of_memory

if TYPE_CHECKING:
    import torch

    from faki.numerics.backend import MatmulPrecision

_lock, _restore, _thread_ids = threading.Lock(), ExitStack(), list[int]()  # of `_apply_process_settings`

_RESOURCE_ERRNOS = (errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ETXTBSY, errno.EIO, errno.ESTALE)


def copy_array(values: Any) -> Any:
    return values.detach().clone() if is_tensor(values) else values.copy()


def check_members(members: Any) -> Any:
    """Validate (J, d) `members`, and return them as a tensor or a NumPy array."""
    members = members if is_tensor(members) else to_numpy(members)
    if members.ndim != 2 or not len(members):
        raise ValueError(f"members must have shape (J, d), a row for each, not {tuple(members.shape)}")
    return members


def convert_like(values: Any, members: Any) -> Any:
    """Convert `values` to the array type and device of `members`."""
    if is_tensor(members):
        return sys.modules["torch"].as_tensor(values, device=get_float64_device(members))
    return to_numpy(values)


def cast_if_integral(value: Any) -> Any:
    """Convert an integral value to int, and return any other unchanged."""
    return int(value) if float(value).is_integer() else value


def has_rng_parameter(function: Callable[..., Any]) -> bool:
    """Whether `function`, or the `forward` method of a torch module, has a parameter named `rng`."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(function, torch.nn.Module):
        function = function.forward
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):  # compiled functions need not have a signature
        return False
    return parameter is not None and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)


def create_generator(seed: int, like: Any) -> Any:
    """Create a seeded generator for the array library and device of `like`."""
    if is_tensor(like):
        return sys.modules["torch"].Generator(like.device).manual_seed(seed)
    return np.random.default_rng(seed)


def draw_seed(rng: Any) -> int:
    """Draw a 63-bit seed from a torch generator, or from any argument of `numpy.random.default_rng`."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(rng, torch.Generator):
        return int(torch.randint(2**63 - 1, (), generator=rng, device=rng.device))
    return int(np.random.default_rng(rng).integers(2**63 - 1))


def derive_seed(seed: int, index: int) -> int:
    """Derive a 63-bit seed from `seed` and `index`."""
    return int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1, np.uint64)[0]) >> 1


def is_machine_error(error: BaseException) -> bool:
    """Whether `error` reports a timeout, a lost connection or a lack of resources."""
    is_timeout = isinstance(error, TimeoutError | subprocess.TimeoutExpired | ConnectionError)
    return is_timeout or is_out_of_memory(error) or (isinstance(error, OSError) and error.errno in _RESOURCE_ERRNOS)


def disable_autograd() -> AbstractContextManager[Any]:
    """`torch.no_grad`, and not inference mode, so that a model can still use `torch.enable_grad` inside."""
    module = sys.modules.get("torch")
    return nullcontext() if module is None else module.no_grad()


@dataclass(frozen=True)
class TorchContext:
    """The caller's settings that differ from torch's defaults. Other threads and processes do not inherit them."""

    autocast_dtypes: "tuple[tuple[str, torch.dtype], ...]" = ()
    matmul_precision: "MatmulPrecision | None" = None
    default_dtype: "torch.dtype | None" = None

    @classmethod
    def capture(cls) -> "TorchContext":
        """The settings of the calling thread."""
        if "torch" not in sys.modules:
            return cls()
        import torch

        from faki.numerics.backend import get_autocast_dtypes, get_matmul_precision

        precision, dtype = get_matmul_precision(), torch.get_default_dtype()
        return cls(
            tuple(get_autocast_dtypes().items()),
            precision if precision.is_reduced else None,
            None if dtype == torch.float32 else dtype,
        )

    @contextmanager
    def apply(self) -> Iterator[None]:
        """Run a block with these settings and without autograd, in any thread or process."""
        with ExitStack() as stack:
            if self.matmul_precision is not None or self.default_dtype is not None:
                stack.enter_context(_apply_process_settings(self))
            for device_type, dtype in self.autocast_dtypes:
                stack.enter_context(sys.modules["torch"].autocast(device_type, dtype))
            stack.enter_context(disable_autograd())
            yield


@contextmanager
def _apply_process_settings(context: TorchContext) -> Iterator[None]:
    """Apply the settings that all threads share. The first thread to enter sets them, and the last restores them."""
    import torch

    from faki.numerics.backend import get_matmul_precision, set_matmul_precision

    with _lock:
        if not _thread_ids:
            _restore.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(context.default_dtype or torch.get_default_dtype())
            if context.matmul_precision not in (None, precision := get_matmul_precision()):
                _restore.callback(set_matmul_precision, precision)
                set_matmul_precision(context.matmul_precision or precision)
        _thread_ids.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _thread_ids.remove(threading.get_ident())
            if not _thread_ids:
                _restore.close()
