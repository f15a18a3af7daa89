"""A GPU for a machine that has none: host tensors that are tagged as being on it.

It records what CUDA or Apple's MPS would refuse, and the calls at which the host would wait for the device. The
arithmetic and the random numbers are the host's, so it says nothing of a real GPU's speed or rounding.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device

import faki

_SOURCE = str(Path(faki.__file__).parent)
_TAG = "_on_imitated_gpu"

# Reading a value, an output whose shape depends on values, or an operation that checks its status.
_WAITING = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal", "allclose"}
_WAITING |= {"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "masked_scatter", "bincount"}
_WAITING |= {"one_hot", "cov", "corrcoef", "cholesky_inverse", "linalg_matrix_norm", "linalg_matrix_rank"}
_WAITING |= {f"linalg_{name}" for name in ("cholesky", "eigh", "eigvalsh", "svd", "svdvals", "solve", "inv", "pinv")}
_HOST_ONLY = {"numpy", "__array__", "histogram", "histogramdd", "linalg_lstsq"}  # the last, unless of full rank
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "einsum"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_IN_PLACE = {"__iadd__", "__isub__", "__imul__", "__itruediv__", "__ior__", "__iand__"}
_LIKE_FIRST = {"copy_", "new_tensor", "expand_as", "view_as", "reshape_as"}  # whose other argument may be anywhere
_UNTOUCHED = {"_parse_to", "_has_compatible_shallow_copy_type", "backward"}


class ImitatedGPU(TorchFunctionMode):
    """Enter it with `imitate`. Each counter is keyed by the line of faki that made the call."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.device = torch.device(kind, 0)
        self.faults: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.uploads: Counter[str] = Counter()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in ("__get__", "__set__"):
            return self._wrap_attribute(func, *args)
        if name in _UNTOUCHED:
            return func(*args, **kwargs)
        tensors = _iterate_tensors((*args, *kwargs.values()))
        given = any(map(is_tagged, tensors))
        asked = _find_destination(func, name, args, kwargs)
        if asked is None and not given and "generator" not in kwargs:
            return func(*args, **kwargs)
        there = given if asked is None else asked
        if (generator := kwargs.get("generator")) is not None and _is_gpu(generator.device) != there:
            self._refuse(f"{name} with another device's generator")
        if given:
            self._check(name, args, kwargs, tensors, moves=asked is not None)
            if name in _WAITING or _has_device_index(name, args) or (asked is False and not name.endswith("_like")):
                self.waits[get_source_lines()] += 1
        if there and (name in ("tensor", "new_tensor") or (name in ("to", "cuda", "as_tensor") and not given)):
            self.uploads[get_source_lines()] += 1
        result = func(*args, **kwargs) if asked is None else _call_on_host(func, name, args, kwargs)
        if asked is not None and any(result is tensor for tensor in tensors) and is_tagged(result) != there:
            result = result.clone()
        for tensor in _iterate_tensors([result]) if there or given else ():
            if not any(tensor is known for known in tensors):
                setattr(tensor, _TAG, there)
                if self.device.type == "mps" and tensor.dtype == torch.float64:  # even on the way to the host
                    self._refuse("float64 on MPS")
        return result

    def _wrap_attribute(self, accessor: Any, tensor: Tensor, *value: Any) -> Any:
        name = getattr(accessor.__self__, "__name__", "")
        if value and name == "data":
            setattr(tensor, _TAG, is_tagged(value[0]))
        if value or not is_tagged(tensor):
            return accessor(tensor, *value)
        if name == "device":
            return self.device
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return name == f"is_{self.device.type}"
        if isinstance(accessed := accessor(tensor), Tensor):
            setattr(accessed, _TAG, True)
        return accessed

    def _check(self, name: str, args: Any, kwargs: Any, tensors: list[Tensor], moves: bool) -> None:
        """Of a call that is given some tensor on the device."""
        if name in _INDEXING:
            indices, values = _iterate_tensors([args[1]]), _iterate_tensors([args[2:]])
            if not is_tagged(args[0]) and any(is_tagged(index) and index.ndim for index in indices):
                self._refuse("a host tensor with an index on the device")
            scattered = isinstance(args[1], list) or any(index.ndim for index in indices)
            if scattered and any(value.ndim and is_tagged(value) != is_tagged(args[0]) for value in values):
                self._refuse(f"{name} mixes devices")
        elif not moves:
            in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
            strict = name in ("cat", "stack")  # elsewhere a host scalar may join in
            mixed = any(not is_tagged(tensor) and (tensor.ndim or strict) for tensor in tensors)
            if mixed or (in_place and not is_tagged(tensors[0])):
                self._refuse(f"{name} mixes devices")
        if name in _HOST_ONLY or (name in _PRODUCTS and not any(map(torch.is_floating_point, tensors))):
            self._refuse(f"{name} is not offered on the device")
        if torch.are_deterministic_algorithms_enabled() and _is_nondeterministic(name, args, kwargs):
            self._refuse(f"{name} has no deterministic algorithm")
        if name == "_fused_adamw_" and any(
            len(set(map(_get_layout, group))) > 1 for group in zip(*args[:4], strict=True)
        ):
            self._refuse("fused Adam with mixed layouts")

    def _refuse(self, fault: str) -> None:
        """It is noted and not raised, since the caller might catch the error."""
        self.faults[f"{fault}, at {get_source_lines(3)}"] += 1


@contextmanager
def imitate(kind: str = "cuda") -> Iterator[ImitatedGPU]:
    """Within this, `device=kind` works for tensors, generators and modules. `kind` is "cuda" or "mps"."""
    gpu, real, make = ImitatedGPU(kind), torch.Generator, torch.nn.Parameter.__new__

    class AnyGenerator(type(real)):  # type: ignore[misc]
        def __instancecheck__(cls, instance: object) -> bool:
            return isinstance(instance, real)

    class Generator(real, metaclass=AnyGenerator):  # type: ignore[misc, valid-type]
        def __new__(cls, device: Any = "cpu") -> Any:
            return real.__new__(cls)

        def __init__(self, device: Any = "cpu") -> None:
            self._device = gpu.device if _is_gpu(device) else torch.device("cpu")

        @property
        def device(self) -> torch.device:
            return self._device

    def parameter(cls: Any, data: Any = None, requires_grad: bool = True) -> Any:
        made = make(cls, data, requires_grad)
        setattr(made, _TAG, data is not None and is_tagged(data))
        return made

    with ExitStack() as stack:
        stack.enter_context(patch.object(torch, "Generator", Generator))
        stack.enter_context(patch.object(torch.nn.Parameter, "__new__", parameter))
        yield stack.enter_context(gpu)


def is_tagged(tensor: Tensor) -> bool:
    return tensor.__dict__.get(_TAG, False)


def _is_gpu(device: Any) -> bool:
    return isinstance(device, int) or torch.device(device).type != "cpu"


def _find_destination(func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> bool | None:
    """Whether the call puts its result on the device, or None if that just follows its arguments."""
    if kwargs.get("device") is not None:
        return _is_gpu(kwargs["device"])
    if name in ("cpu", "cuda"):
        return name == "cuda"
    if name in ("to", "type_as"):
        destination = next((item for item in args[1:] if isinstance(item, str | torch.device | Tensor)), args[0])
        return is_tagged(destination) if isinstance(destination, Tensor) else _is_gpu(destination)
    if name in _LIKE_FIRST:
        return is_tagged(args[0])
    if _device.CURRENT_DEVICE is not None and func in _device._device_constructors():  # `with torch.device(...)`
        return _is_gpu(_device.CURRENT_DEVICE)
    return None


def _call_on_host(func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Any:
    if name == "cuda":
        return args[0]
    if name == "to":
        args = ["cpu" if isinstance(item, str | torch.device) else item for item in args]
    if "device" in kwargs or func in _device._device_constructors():
        kwargs = kwargs | {"device": "cpu"}
    return func(*args, **kwargs)


def _has_device_index(name: str, args: Any) -> bool:
    """A mask or a single number on the device sets the shape or the place of the result."""
    if name == "where":
        return len(args) == 1
    indices = _iterate_tensors([args[1]]) if name in _INDEXING else []
    return any(is_tagged(index) and (index.dtype == torch.bool or not index.ndim) for index in indices)


def _is_nondeterministic(name: str, args: Any, kwargs: Any) -> bool:
    """As torch 2.11 lists them for CUDA."""
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in kwargs
    if name == "bincount":
        return len(args) > 1 or "weights" in kwargs
    return name in ("kthvalue", "histc", "put_", "index_reduce", "index_reduce_")


def _get_layout(tensor: Tensor) -> tuple[object, ...]:
    strides = (stride for stride, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1)
    return tensor.dtype, is_tagged(tensor), *strides


def _iterate_tensors(items: Any) -> list[Tensor]:
    accessed = []
    for item in items:
        if isinstance(item, Tensor):
            accessed.append(item)
        elif isinstance(item, list | tuple):
            accessed += _iterate_tensors(item)
    return accessed


def get_source_lines(depth: int = 1) -> str:
    """The innermost lines of faki on the stack."""
    frame: Any = sys._getframe()
    lines: list[str] = []
    while (frame := frame.f_back) and len(lines) < depth:
        if frame.f_code.co_filename.startswith(_SOURCE):
            lines.append(f"{frame.f_code.co_filename[len(_SOURCE) + 1 :]}:{frame.f_lineno}")
    return " < ".join(lines) or "the caller"
