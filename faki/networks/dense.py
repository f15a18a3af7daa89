"""Dense layers for K networks at once, with all the weights of one network in one row of a (K, P) tensor.

One tensor is one update for the optimiser and one array in a file. Activations are (K, features, n): with the rows
last, sums over features and mixture components run along contiguous memory.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class LayerShape:
    """A layer's size. Its weights start with the sd `gain` / √inputs, so a gain of 0 starts it at zero."""

    inputs: int
    outputs: int
    gain: float = 1.0
    sparse: bool = False  # whether it counts in `DenseLayers.compute_penalty`


@dataclass(frozen=True, eq=False)
class Dense:
    matrix: Tensor  # (K, outputs, inputs)
    bias: Tensor  # (K, outputs, 1)

    def __call__(self, inputs: Tensor, mask: Tensor | float | None = None) -> Tensor:
        matrix = self.matrix if mask is None else self.matrix * mask
        return torch.baddbmm(self.bias, matrix, inputs.expand(len(matrix), -1, -1))


class DenseLayers(torch.nn.Module):
    """Named dense layers of K networks. `start` is (K, P) weights, which are copied, or a generator of new ones."""

    def __init__(self, shapes: Mapping[str, LayerShape], networks: int, start: Tensor | torch.Generator) -> None:
        super().__init__()
        self._shapes = shapes
        self._sizes = [size for shape in shapes.values() for size in (shape.outputs * shape.inputs, shape.outputs)]
        self.weights = torch.nn.Parameter(
            start.clone() if isinstance(start, Tensor) else self._draw_weights(networks, start)
        )

    def forward(self) -> dict[str, Dense]:
        """The layers, as views of the weights."""
        parts = iter(self.weights.split(self._sizes, dim=1))
        return {
            name: Dense(next(parts).view(len(self.weights), shape.outputs, shape.inputs), next(parts)[..., None])
            for name, shape in self._shapes.items()
        }

    def compute_penalty(self) -> Tensor:
        """(K,) sums of the lengths of each output's weights. As a group lasso, it holds needless outputs constant."""
        layers = self()
        lengths = [layers[name].matrix.norm(dim=2).sum(1) for name, shape in self._shapes.items() if shape.sparse]
        return sum(lengths, self.weights.new_zeros(()))

    def _draw_weights(self, networks: int, generator: torch.Generator) -> Tensor:
        parts = []
        for shape in self._shapes.values():
            size = (networks, shape.outputs * (shape.inputs + 1))
            draws = torch.randn(size, generator=generator, device=generator.device, dtype=torch.float32)
            parts.append(draws * shape.gain / math.sqrt(shape.inputs + 1))
        return torch.cat(parts, dim=1)


def split_folds(count: int, networks: int, period: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """(K, ·) training and held-out row indices. Network k holds out the rows k, k + period, …

    So when rows are added and the training goes on from the old weights, no network has seen what it holds out.
    """
    rows = torch.arange(count, device=device)
    offsets = torch.arange(networks, device=device)[:, None]
    order = (rows % period == offsets).to(torch.uint8).argsort(dim=1, stable=True)
    return order[:, : count - math.ceil(count / period)], offsets + period * rows[: count // period]


def clip_softly(values: Tensor, threshold: float) -> Tensor:
    """Nearly the identity within `threshold` of zero and logarithmic beyond, so that outliers cannot dominate."""
    return threshold * torch.asinh(values / threshold)
