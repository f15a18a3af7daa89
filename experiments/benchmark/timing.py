"""Wall-clock timing that waits for the device, of a whole call and of the model within it."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.benchmark.tasks import Model


@dataclass(frozen=True)
class TimedFit:
    """`samples` is None if the fit was stopped at its time limit."""

    samples: np.ndarray | None
    seconds: float
    run_count: int
    model_seconds: float | None = None


def read_clock(device: str | torch.device) -> float:
    """The time in seconds, once all the work queued on `device` has finished."""
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def time_call[T](function: Callable[[], T], device: str | torch.device) -> tuple[T, float]:
    start = read_clock(device)
    value = function()
    return value, read_clock(device) - start


class TimedModel:
    """A batched model that adds up its runs and its seconds."""

    def __init__(self, forward: Model) -> None:
        self.forward, self.run_count, self.seconds = forward, 0, 0.0

    def __call__(self, members: Tensor) -> Tensor:
        outputs, seconds = time_call(lambda: self.forward(members), members.device)
        self.run_count += len(members)
        self.seconds += seconds
        return outputs
