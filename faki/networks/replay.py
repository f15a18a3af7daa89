"""Adam on minibatches for a fixed number of steps, which a CUDA device replays from a captured graph.

A step of a small network is some fifty kernels that each take longer to launch than to run. A graph launches a block
of steps at once. It is captured once for each architecture and batch shape, on a private copy of the module, and each
training copies its weights, batches and learning rates into the graph's static tensors.
"""

import copy
import math
import threading
from collections.abc import Callable, Hashable

import torch
from torch import Tensor
from torch.nn import Module

from faki.networks.descent import TrainingConfig, take_step

Losses = Callable[[Module, Tensor], Tensor]  # a module and an (n, d) batch to (n,) losses

_graphs = threading.local()  # a graph's static tensors cannot be shared between threads


def train_on_batches(
    module: Module,
    compute_losses: Losses,
    data: Tensor,
    batch_size: int,
    plan: TrainingConfig,
    generator: torch.Generator,
    graph_key: Hashable | None = None,
) -> None:
    """Train `module` in place, reading nothing back from the device. Call this under `learning()`.

    Args:
        module: its weights are restored if the final loss is not finite.
        compute_losses: must be free of host synchronisation, uploads and random numbers if `graph_key` is given.
        data: (n, d) rows, shuffled anew for each epoch.
        batch_size: the rows in a step, at most n.
        plan: its steps, learning rates and gradient clipping are used.
        generator: the source of the shuffles, on the device of `data`.
        graph_key: if given, a CUDA device replays a graph. Modules with the same key and d must differ only in their
            weights. Never give it for a user's code.
    """
    batch_size, initial_weights = min(batch_size, len(data)), get_weights(module)
    batch_count = len(data) // batch_size
    keys = data.new_empty(math.ceil(plan.steps / batch_count), len(data)).uniform_(generator=generator)
    indices = keys.argsort(dim=1, stable=True)[:, : batch_count * batch_size].reshape(-1, batch_size)[: plan.steps]
    rates = [plan.get_rate(step) for step in range(1, plan.steps + 1)]
    # `get_device` is −1 for a tensor in host memory, including one that a torch function mode presents as CUDA.
    if graph_key is not None and data.is_cuda and data.get_device() >= 0:
        _get_graph(module, compute_losses, data, batch_size, plan.clip, graph_key).train(module, data, indices, rates)
    else:
        optimiser = torch.optim.Adam(module.parameters(), fused=True)
        for rows, rate in zip(indices, rates, strict=True):
            _take_step(module, compute_losses, optimiser, data.index_select(0, rows), rate, plan.clip)
    with torch.no_grad():
        is_finite = compute_losses(module, data).mean().isfinite()
    copy_weights(module, get_weights(module).where(is_finite, initial_weights))


@torch.no_grad()
def get_weights(module: Module) -> Tensor:
    """A copy of all the module's parameters, as one vector."""
    return torch.cat([parameter.flatten() for parameter in module.parameters()])


@torch.no_grad()
def copy_weights(module: Module, weights: Tensor) -> None:
    """Copy a result of `get_weights` into the module's parameters."""
    parameters = list(module.parameters())
    for parameter, values in zip(parameters, weights.split([part.numel() for part in parameters]), strict=True):
        parameter.copy_(values.view(parameter.shape))


class _TrainingGraph:
    """A captured block of `block_size` steps on (batch_size, d) batches like the rows of `data`."""

    def __init__(
        self,
        module: Module,
        compute_losses: Losses,
        data: Tensor,
        batch_size: int,
        clip: float | None,
        block_size: int = 10,
    ) -> None:
        self._module, self._graph = copy.deepcopy(module), torch.cuda.CUDAGraph()
        self._batches = data.new_zeros(block_size * batch_size, data.shape[1])
        self._rates = torch.zeros(block_size, dtype=torch.float32, device=data.device)
        self._optimiser = torch.optim.Adam(self._module.parameters(), fused=True)
        steps = list(zip(self._batches.split(batch_size), self._rates, strict=True))

        def run_steps(count: int) -> None:
            for batch, rate in steps[:count]:
                _take_step(self._module, compute_losses, self._optimiser, batch, rate, clip)

        with torch.cuda.device(data.device), torch.autocast("cuda", enabled=False):
            stream = torch.cuda.Stream()
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                run_steps(3)  # warm-up: creates the optimiser's state and the libraries' workspaces outside the graph
            torch.cuda.current_stream().wait_stream(stream)
            self._optimiser.param_groups[0]["capturable"] = True  # any earlier, the warm-up would raise a warning
            with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                run_steps(block_size)

    def train(self, module: Module, data: Tensor, indices: Tensor, rates: list[float]) -> None:
        """Take a step for each row of the (steps, batch_size) `indices`. A rate of 0 pads the last block."""
        block_size = len(self._rates)
        padding = -len(rates) % block_size
        rate_blocks = self._rates.new_tensor(rates + [0.0] * padding).view(-1, block_size)
        index_blocks = torch.nn.functional.pad(indices, (0, 0, 0, padding)).reshape(-1, len(self._batches))
        copy_weights(self._module, get_weights(module))
        for state in self._optimiser.state.values():
            for tensor in state.values():
                tensor.zero_()
        with torch.cuda.device(data.device):
            for rows, block_rates in zip(index_blocks, rate_blocks, strict=True):
                torch.index_select(data, 0, rows, out=self._batches)
                self._rates.copy_(block_rates)
                self._graph.replay()
        copy_weights(module, get_weights(self._module))


def _get_graph(
    module: Module,
    compute_losses: Losses,
    data: Tensor,
    batch_size: int,
    clip: float | None,
    graph_key: Hashable,
    capacity: int = 4,
) -> _TrainingGraph:
    """This thread's graph for the arguments. Only the `capacity` most recently used ones are kept."""
    cache = vars(_graphs).setdefault("cache", {})
    key = graph_key, compute_losses, data.device, data.dtype, data.shape[1], batch_size, clip
    cache[key] = cache.pop(key, None) or _TrainingGraph(module, compute_losses, data, batch_size, clip)
    if len(cache) > capacity:
        del cache[next(iter(cache))]
    return cache[key]


def _take_step(
    module: Module,
    compute_losses: Losses,
    optimiser: torch.optim.Optimizer,
    batch: Tensor,
    rate: Tensor | float,
    clip: float | None,
) -> None:
    take_step(optimiser, compute_losses(module, batch).mean(), rate, clip)
