"""NumPy arrays and tensors behind one interface, with `output_names`. torch is not imported."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def to_numpy(values: Any) -> np.ndarray:
    """Convert real numbers to a NumPy array, with NaN for masked values and None. Raise `TypeError` otherwise."""
    if is_tensor(values):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == sys.modules["torch"].bfloat16 else values).numpy()
    elif isinstance(values, list | tuple) and any(not isinstance(item, float | int) for item in values):
        values = [np.nan if item is None else to_numpy(item) for item in values]  # NumPy would drop their masks
    array = np.asarray(values)
    if array.dtype == object and array.ndim and any(item is None for item in array.flat):  # a null of JSON's
        array = to_numpy(array.tolist())
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected real numbers, not {array.dtype} values")
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def to_float64(values: Any) -> Any:
    """Return a float64 copy. A tensor stays on its device."""
    if is_tensor(values) and not values.is_complex():
        return values.detach().to(get_float64_device(values), copy=True).double()
    return to_numpy(values).astype(np.float64)


def concatenate(parts: Sequence[Any], axis: int = -1) -> Any:
    """Concatenate `parts`. If any is a tensor, the result is a tensor on the first one's device."""
    device = next((part.device for part in parts if is_tensor(part)), None)
    if device is None:
        return np.concatenate(parts, axis)
    torch = sys.modules["torch"]
    return torch.cat([torch.as_tensor(part, device=device) for part in parts], axis)


def get_float64_device(tensor: Any) -> Any:
    """Return the device for float64 copies of `tensor`. MPS does not support float64."""
    return "cpu" if tensor.device.type == "mps" else tensor.device


class NamedArray(np.ndarray):
    """Keeps its names under row selection, copying and elementwise operations, and drops them otherwise."""

    output_names: list[str] | None = None

    def __getitem__(self, index: Any) -> Any:
        part = self.view(np.ndarray)[index]
        has_member_axis = self.ndim > 1 and np.prod(self.shape[1:]) == len(self.output_names or ())
        selects_rows = has_member_axis and not isinstance(index, tuple) and np.ndim(index) < 2
        return attach_names(part, self.output_names if selects_rows else None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options = {key: _drop_names(value) for key, value in options.items()}
        result = getattr(ufunc, method)(*_drop_names(inputs), **options)
        names_match = all(get_names(value) in (None, self.output_names) for value in inputs)
        is_elementwise = method == "__call__" and ufunc.signature is None and ufunc.nout == 1
        return attach_names(result, self.output_names) if names_match and is_elementwise else result

    def __reduce__(self) -> tuple[Any, ...]:
        return attach_names, (self.view(np.ndarray), self.output_names)

    def copy(self, *arguments: Any, **options: Any) -> Any:
        return attach_names(super().copy(*arguments, **options), self.output_names)

    def sort(self, *arguments: Any, **options: Any) -> None:
        self.output_names = None
        super().sort(*arguments, **options)

    def partition(self, *arguments: Any, **options: Any) -> None:
        self.output_names = None
        super().partition(*arguments, **options)


def attach_names(values: Any, names: Sequence[str] | None) -> Any:
    """Attach `names` to an array. On a tensor they are an attribute, which no operation propagates."""
    if names is None or not (isinstance(values, np.ndarray) or is_tensor(values)):
        return values
    named: Any = values.view(NamedArray) if isinstance(values, np.ndarray) else values
    named.output_names = list(names)
    return named


def get_names(values: Any) -> list[str] | None:
    return getattr(values, "output_names", None) if isinstance(values, NamedArray) or is_tensor(values) else None


def _drop_names(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_drop_names, value))
    return value.view(np.ndarray) if isinstance(value, NamedArray) else value
