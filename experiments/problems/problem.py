"""An inverse problem with Gaussian noise, whose prior is a transform of standard normal draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

Array = Any  # a NumPy array for the inversion, a tensor where Hamiltonian Monte Carlo needs gradients


def get_array_library(x: Array) -> Any:
    """`torch` for a tensor, else `numpy`."""
    return torch if isinstance(x, torch.Tensor) else np


def convert_like(values: np.ndarray, like: Array) -> Array:
    """`values` as the same kind of array as `like`."""
    return like.new_tensor(values) if isinstance(like, torch.Tensor) else values


@dataclass(frozen=True)
class Problem:
    """`from_normal` and `forward` are batched, and take NumPy arrays and tensors alike."""

    name: str
    dim: int
    members: int
    from_normal: Callable[[Array], Array]
    forward: Callable[[Array], Array]
    y: np.ndarray
    noise_sd: np.ndarray | float
    exact: Callable[[int, np.random.Generator], np.ndarray] | None = None

    def sample_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.from_normal(rng.standard_normal((count, self.dim)))

    def log_posterior(self, u: torch.Tensor) -> torch.Tensor:
        """The log density of the standard normal coordinates given the data, up to a constant."""
        misfit = (self.forward(self.from_normal(u)) - u.new_tensor(self.y)) / u.new_tensor(self.noise_sd)
        return -0.5 * (u.square().sum(1) + misfit.square().sum(1))


def simulate_problem(
    name: str,
    from_normal: Callable[[Array], Array],
    forward: Callable[[Array], Array],
    *,
    dim: int,
    members: int,
    noise_sd: float,
) -> Problem:
    """A problem whose data come from one draw of its own prior, with a fixed seed."""
    rng = np.random.default_rng(0)
    clean = forward(from_normal(rng.standard_normal((1, dim))))[0]
    y = clean + noise_sd * rng.standard_normal(len(clean))
    return Problem(name, dim, members, from_normal, forward, y, noise_sd)
