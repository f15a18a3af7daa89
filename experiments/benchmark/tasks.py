"""The benchmark's inverse problems, as batched float64 torch models of standard normal coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.problems import heat, lorenz63

Model = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Task:
    """The prior is N(0, I) in `dim` coordinates, and the noise is independent and Gaussian."""

    name: str
    dim: int
    forward: Model
    y: Tensor
    noise_sd: float

    def sample_prior(self, member_count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(member_count, self.dim, generator=generator, dtype=self.y.dtype, device=self.y.device)

    def create_generator(self, seed: int) -> torch.Generator:
        return torch.Generator(self.y.device).manual_seed(seed)


def build_task(name: str, device: str) -> Task:
    """`name` is "lorenz", "heat" or "stencil", which is the heat problem with its explicit solver."""
    if name == "lorenz":
        y = torch.tensor(lorenz63.Y, device=device)
        return Task(name, lorenz63.DIM, lambda normals: lorenz63.forward(lorenz63.from_normal(normals)), y, 1.0)
    model, y = heat.HeatModel(device), torch.tensor(heat.simulate_data(), device=device)
    solve = {"heat": model.solve_spectral, "stencil": model.solve_stencil}[name]
    return Task(name, heat.DIM, lambda normals: solve(heat.from_normal(normals)), y, heat.NOISE_SD)


def build_tanh_task(dim: int, output_count: int, noise_sd: float, device: str) -> Task:
    """The model tanh(x A), where A is random and each entry of x A has prior sd near 1. Data come from a prior draw."""
    generator = torch.Generator().manual_seed(2024)  # on the host, so that every device has the same problem
    matrix, truth, noise = (
        torch.randn(shape, generator=generator, dtype=torch.float64).to(device)
        for shape in ((dim, output_count), (dim,), (output_count,))
    )
    matrix /= dim**0.5
    y = (truth @ matrix).tanh() + noise_sd * noise
    return Task("tanh", dim, lambda normals: (normals @ matrix).tanh(), y, noise_sd)
