"""The boundary between the user's arrays and the float64 tensors used inside."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

LARGE_ARRAY_SIZE = 1 << 20  # entries of an array from which a pass over it outweighs the cost of any call


Array = Any  # a NumPy array or a tensor, as the user chose


def to_tensor(values: object, what: str, device: torch.device | None = None, *, copy: bool = True) -> Tensor:
    """Read anything array-like as float64. Without `copy`, the result may share memory and must not be edited."""
    if isinstance(values, list | tuple) and values and all(isinstance(item, Tensor) for item in values):
        values = torch.stack(list(values))
    tensor = values.detach() if isinstance(values, Tensor) else _convert_to_tensor(values, what)
    if tensor.is_complex():
        raise TypeError(f"{what} must be real. Give real and imaginary parts as separate values.")
    moved = tensor.to(get_float64_device(device or tensor.device))  # first, since not every device holds float64
    return moved.to(torch.float64, copy=copy and moved is tensor).contiguous()


def get_float64_device(device: torch.device) -> torch.device:
    """Where float64 values that belong to this device are kept. Apple's GPUs have none, so theirs are on the host."""
    return torch.device("cpu") if device.type == "mps" else device


def select_working_device(given: torch.device, chosen: str | torch.device | None) -> torch.device:
    """Where faki computes, for samples on the `given` device and the user's `device=`."""
    device = get_float64_device(given) if chosen is None else torch.device(chosen)
    if get_float64_device(device) != device:
        raise ValueError(
            f"faki computes in float64, which device={str(chosen)!r} does not offer. Leave device out: the model and "
            "the result still get their tensors where the prior samples are."
        )
    return device


def _convert_to_tensor(values: object, what: str) -> Tensor:
    try:
        array = _convert_to_numbers(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a rectangular array of numbers: {error}") from error
    if any(stride < 0 for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _convert_to_numbers(values: Any) -> np.ndarray:
    """Float64 with NaN for what is masked or missing, or complex128 if anything is complex, in any container."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return values.resolve_conj().numpy() if values.is_complex() else values.double().numpy()
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, _convert_to_numbers(np.ma.getdata(values)))
    if isinstance(values, list | tuple) and not all(isinstance(item, float | int) for item in values):
        return np.array([_convert_to_numbers(item) for item in values])
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        raise TypeError("it holds dates or durations, which have no unit as numbers. Convert them, to days for example")
    if array.dtype.kind == "O" and array.ndim:
        if type(values).__module__.startswith("pandas"):
            array = values.to_numpy(na_value=np.nan, dtype=object)
        return _convert_to_numbers(array.tolist())
    return np.asarray(array, dtype=np.complex128 if np.iscomplexobj(array) else np.float64, order="C")


@dataclass(frozen=True)
class Format:
    """The kind of array that the user gave, which the model and the result get back."""

    numpy: bool
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, values: object) -> "Format":
        """Integers count as the widest floats of their device, since updated members are not whole numbers."""
        if isinstance(values, Tensor):
            return (
                cls(False, values.dtype, values.device)
                if values.is_floating_point()
                else cls.create_widest(values.device)
            )
        name = str(np.asarray(values).dtype)
        dtype = {"float32": torch.float32, "float16": torch.float16}.get(name, torch.float64)
        return cls(True, dtype, torch.device("cpu"))

    @classmethod
    def create_widest(cls, device: torch.device) -> "Format":
        """Tensors in the highest precision that the device offers."""
        return cls(False, torch.float64 if get_float64_device(device) == device else torch.float32, device)

    @classmethod
    def restore(cls, stored: dict[str, Any], device: torch.device) -> "Format":
        """The inverse of `describe`."""
        kind = cls(stored["numpy"], getattr(torch, stored["dtype"]), torch.device("cpu") if stored["numpy"] else device)
        return cls.create_widest(device) if not kind.numpy and kind.dtype == torch.float64 else kind

    def describe(self) -> dict[str, Any]:
        return {"numpy": self.numpy, "dtype": str(self.dtype).removeprefix("torch.")}

    def export(self, values: Tensor) -> Array:
        """A copy of `values` that the user may keep or edit."""
        if not self.numpy:
            return values.to(device=self.device, dtype=self.dtype, copy=True)
        # NumPy's memory is quicker to fill, and torch fills it with all threads.
        array = np.empty(tuple(values.shape), dtype=str(self.dtype).removeprefix("torch."))
        torch.from_numpy(array).copy_(values)
        return array

    def adopt(self, values: Tensor) -> Array:
        """`export` for a tensor that nothing else holds, which needs no copy."""
        tensor = values.to(device=self.device, dtype=self.dtype)
        return tensor.contiguous().numpy() if self.numpy else tensor


def allocate_like(like: Tensor) -> Tensor:
    """`torch.empty_like`, from NumPy when large: it asks for huge pages, which makes first use twice as fast."""
    if like.device.type != "cpu" or like.dtype != torch.float64 or like.numel() < 1 << 19:
        return like.new_empty(like.shape)
    memory = np.empty(like.numel() + 8)
    start = -memory.ctypes.data % 64 // 8  # BLAS rounds alike only at equal alignment
    return torch.from_numpy(memory[start : start + like.numel()]).view(like.shape)


def to_float64_array(array: Any) -> np.ndarray:
    """A float64 array on the host, from an array or from a tensor on any device."""
    if hasattr(array, "detach"):
        array = array.detach().cpu().double().numpy()
    return np.asarray(array, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class LazyRows:
    """Call it for all the rows."""

    every: Callable[[], Tensor]
    some: Callable[[slice | Tensor], Tensor | None]  # None if those cannot be made alone

    def __call__(self) -> Tensor:
        return self.every()
