"""Transfers between a GPU and the host, with as few synchronisations as possible."""

import copy
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The entries on which an operation takes the host about as long as it takes to start one on a GPU.
max_host_size = ContextVar("max_host_size", default=1 << 16)


def run_on_host_if_small[**Arguments, Returned](
    function: Callable[Arguments, Returned], intermediate_size: int = 0
) -> Callable[Arguments, Returned]:
    """For a function that makes many decisions from the values of its tensors, and draws no random numbers.

    On a GPU the host would wait at every decision. If the tensors are small it waits once, for a copy of them all.
    `intermediate_size` counts the entries of any larger array that the function makes from them.
    """
    return _run_on_host_if(
        lambda tensors: max(intermediate_size, sum(tensor.numel() for tensor in tensors)) <= max_host_size.get(),
        function,
    )


def run_on_host_if_deterministic[**Arguments, Returned](
    function: Callable[Arguments, Returned],
) -> Callable[Arguments, Returned]:
    """For a function that CUDA refuses once deterministic algorithms are switched on."""
    return _run_on_host_if(lambda _: torch.are_deterministic_algorithms_enabled(), function)


def _run_on_host_if[**Arguments, Returned](
    should_move: Callable[[list[Tensor]], bool], function: Callable[Arguments, Returned]
) -> Callable[Arguments, Returned]:
    """The first tensor among the positional arguments tells the device, and the result's tensors go there."""

    @wraps(function)
    def run_on_host(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        first = args[0] if isinstance(args[0], Tensor) else _collect_tensors(args)[0]
        if first.is_cpu or not should_move(tensors := _collect_tensors((args, kwargs))):
            return function(*args, **kwargs)
        copies = _download(tensors)
        positional, named = _map_tensors((args, kwargs), lambda tensor: copies[id(tensor)])
        with torch.device("cpu"):
            result = function(*positional, **named)
        return _map_tensors(result, lambda tensor: tensor.to(first.device, non_blocking=first.is_cuda))

    return run_on_host


@run_on_host_if_deterministic
def compute_cumulative_sum(values: Tensor, dim: int) -> Tensor:
    """`values.cumsum(dim)`, for floating-point values."""
    return values.cumsum(dim)


def fetch_numbers(*values: Tensor) -> list[float]:
    """The values of tensors that hold one number each, for one wait."""
    return torch.stack([value.double() for value in values]).tolist()


def _download(tensors: list[Tensor]) -> dict[int, Tensor]:
    """Host copies with the same strides, by the `id` of each tensor. Those of one dtype travel together."""
    copies = {id(tensor): tensor for tensor in tensors if tensor.is_cpu}
    for dtype in {tensor.dtype for tensor in tensors if not tensor.is_cpu}:
        group = [tensor for tensor in tensors if tensor.dtype == dtype and not tensor.is_cpu]
        parts = torch.cat([tensor.flatten() for tensor in group]).cpu().split([tensor.numel() for tensor in group])
        for tensor, part in zip(group, parts, strict=True):
            copies[id(tensor)] = torch.empty_like(tensor, device="cpu").copy_(part.view(tensor.shape))
    return copies


def _collect_tensors(value: object) -> list[Tensor]:
    tensors: list[Tensor] = []
    _map_tensors(value, tensors.append)
    return tensors


def _map_tensors(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """A copy of nested containers, dataclasses and modules, with `function` of each tensor in its place."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(_map_tensors(item, function) for item in value)
    if isinstance(value, dict):
        return type(value)((key, _map_tensors(item, function)) for key, item in value.items())
    if isinstance(value, torch.nn.Module) or (is_dataclass(value) and not isinstance(value, type)):
        duplicate = copy.copy(value)
        vars(duplicate).update(_map_tensors(vars(value), function))
        return duplicate
    return value


def read_arrays(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as NumPy arrays, which may share memory with CPU tensors and so must not be modified."""
    remote = [tensor for tensor in tensors if not tensor.is_cpu]
    packed = torch.cat([tensor.flatten().double() for tensor in remote]).cpu().numpy() if remote else np.empty(0)
    parts = iter(np.split(packed, np.cumsum([tensor.numel() for tensor in remote], dtype=int)))
    return [
        tensor.numpy()
        if tensor.is_cpu
        else next(parts).reshape(tensor.shape).astype(str(tensor.dtype).removeprefix("torch."), copy=False)
        for tensor in tensors
    ]


def read_back(values: Mapping[Any, Any]) -> dict[Any, Any]:
    """`values`, with each 0-d tensor as a Python scalar and each other tensor as in `read_arrays`."""
    tensors = {key: value for key, value in values.items() if isinstance(value, Tensor)}
    arrays = zip(tensors, read_arrays(*tensors.values()), strict=True)
    return {**values, **{key: array if array.ndim else array.item() for key, array in arrays}}


class ReadQueue:
    """Tensors that are not needed yet, and are transferred together with the first ones that are."""

    def __init__(self, queued: Mapping[Any, Any] | None = None) -> None:
        self._queued = dict(queued or {})

    def __contains__(self, key: object) -> bool:
        return key in self._queued

    def enqueue(self, key: object, value: Tensor) -> None:
        self._queued[key] = value

    def read(self, values: Mapping[Any, Any] | None = None) -> dict[Any, Any]:
        """`read_back` of `values` and of every queued tensor, which is transferred only once."""
        result = read_back({**self._queued, **(values or {})})
        self._queued = {key: result[key] for key in self._queued}
        return result
