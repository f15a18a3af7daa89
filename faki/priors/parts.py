"""The interface of a `Prior`'s entries, and its two simplest kinds."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from faki.numerics.statistics import compute_normal_quantile
from faki.priors.coordinates import Link, is_equal_after_rounding

Recipe = dict[str, Any]  # JSON and tensors


class Part(ABC):
    """One parameter, a number or an array, as a function of its own standard normal coordinates."""

    shape: tuple[int, ...]
    normal_shape: tuple[int, ...]  # of the coordinates
    support: tuple[Any, Any] = (-math.inf, math.inf)  # numbers, or arrays that broadcast to `shape`
    discrete = False
    is_fractional = False  # whether it is discrete, with values that may not be integers
    is_invertible = True  # whether the values determine the coordinates, or the step of discrete ones
    link: Link | None = None  # None if the coordinates are the values on their Gaussian scale

    @abstractmethod
    def from_normal(self, normal: Tensor) -> Tensor:
        """(n, *shape) values of (n, *normal_shape) `normal` coordinates."""

    @abstractmethod
    def to_normal(self, values: Tensor) -> Tensor:
        """The inverse: the middle of its step for discrete `values`, and not finite outside the support."""

    def to_recipe(self) -> Recipe | None:
        """The argument of `build_part_from_recipe`, or None for a distribution that is itself code."""
        return None

    def apply_metric(self, normal: Tensor) -> Tensor:
        """(n, *normal_shape) `normal` coordinates times BᵀB, as in `Coordinates.apply_metric`."""
        return normal

    def compute_marginals(self, normal: Tensor) -> Tensor:
        """(n, *shape) values of `normal` coordinates, as in `NormalCoordinates.compute_marginals`."""
        return self.from_normal(normal)


class Fixed(Part):
    """A known number or array, which takes no coordinate. It is `discrete` if it was given as integers."""

    def __init__(self, values: Tensor, discrete: bool) -> None:
        self._values, self.discrete, self.support = values, discrete, (values.numpy(), values.numpy())
        self.shape, self.normal_shape = tuple(values.shape), (0,)

    def to_recipe(self) -> Recipe:
        return {"name": "fixed", "values": self._values.tolist(), "discrete": self.discrete}

    def from_normal(self, normal: Tensor) -> Tensor:
        return self._values.to(normal.device).expand(len(normal), *self.shape)

    def to_normal(self, values: Tensor) -> Tensor:
        return values.new_empty(len(values), 0)


class Choice(Part):
    """One of k increasing `values`, with `weights` (*shape, k) in proportion to their probabilities."""

    discrete = True

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self._values, self._weights = values, weights
        self.shape = self.normal_shape = tuple(weights.shape[:-1])
        self.support = (float(values[0]), float(values[-1]))
        self.is_fractional = bool((values != values.round()).any())
        mass = weights / weights.sum(-1, keepdim=True)
        below, above = mass.cumsum(-1), mass.flip(-1).cumsum(-1).flip(-1)  # each with the value's own mass
        self._edges = compute_normal_quantile(below[..., :-1], above[..., 1:])
        self._middles = compute_normal_quantile(below - mass / 2, above - mass / 2).where(mass > 0, math.nan)

    def to_recipe(self) -> Recipe:
        return {"name": "choice", "values": self._values.tolist(), "weights": self._weights.tolist()}

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> "Choice":
        return cls(copy_to_host(recipe["values"]), copy_to_host(recipe["weights"]))

    @classmethod
    def from_samples(cls, samples: Tensor) -> "Choice":
        values, counts = samples.unique(return_counts=True)
        return cls(values, counts.to(values.dtype))

    def from_normal(self, normal: Tensor) -> Tensor:
        steps = torch.searchsorted(self._edges.to(normal.device), normal.movedim(0, -1).contiguous())
        return self._values.to(normal.device)[steps.movedim(-1, 0)]

    def to_normal(self, values: Tensor) -> Tensor:
        levels, points = self._values.to(values.device), values.movedim(0, -1).contiguous()
        nearest = torch.searchsorted((levels[1:] + levels[:-1]) / 2, points)
        middles = self._middles.to(values.device).gather(-1, nearest)
        return middles.where(is_equal_after_rounding(points, levels[nearest]), math.nan).movedim(-1, 0)


def copy_to_host(values: Any) -> Tensor:
    """A float64 copy of a distribution's argument."""
    if isinstance(values, Tensor):
        return values.detach().cpu().to(torch.float64, copy=True)
    return torch.tensor(values, dtype=torch.float64, device="cpu")
