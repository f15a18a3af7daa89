"""Counters of tensor operations and of host synchronisations, keyed by the line of faki that caused each."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.speed.imitation import get_source_lines, imitate


class _OperationMode(TorchDispatchMode):
    def __init__(self, by_line: bool) -> None:
        super().__init__()
        self.by_line = by_line
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.counts[get_source_lines() if self.by_line else "any line"] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def count_operations(by_line: bool) -> Iterator[Counter[str]]:
    """Count the operations that reach torch's dispatcher, views aside."""
    mode = _OperationMode(by_line)
    with mode:
        yield mode.counts


@contextmanager
def count_synchronisations(device: str) -> Iterator[tuple[Counter[str], str]]:
    """Yield the counter, and the device to compute on. For the CPU that is an imitated GPU."""
    if torch.device(device).type != "cuda":
        with imitate("cuda") as gpu:
            yield gpu.waits, "cuda"
        return
    counts: Counter[str] = Counter()

    def count_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if "called a synchronizing" in str(message):
            counts[get_source_lines()] += 1

    previous_mode = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = count_warning
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield counts, device
        finally:
            torch.cuda.set_sync_debug_mode(previous_mode)
