"""A Gaussian random field as an entry of a `Prior`."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.labels.arrays import convert_to_unit_of
from faki.labels.containers import get_column_labels, order_items
from faki.numerics.arrays import Array, to_tensor
from faki.priors.coordinates import Layout
from faki.priors.fields.arguments import (
    align_cells,
    build_scaling,
    is_distribution,
    read_cell_values,
    read_facies,
    read_hyperprior,
    read_number,
    read_where,
)
from faki.priors.fields.latent import LatentField, map_in_batches
from faki.priors.fields.roots import select_root
from faki.priors.marginals import Marginal, build_marginal_from_recipe
from faki.priors.parts import Part, Recipe, copy_to_host


class Field(Part):
    """A Gaussian random field with a Matérn correlation, as an entry of a `Prior`.

    The correlation is 2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν) at x = √(2ν) · distance / length (Rasmussen and Williams, 2006). Small
    fields are exact. Large ones use circulant embedding (Dietrich and Newsam, 1997) or the approximation of Vecchia
    (1988). They make no n × n array, and warn if their covariances are off by more than about 1% of the variance.

    `length`, `mean`, `sd` and each of `values` may be a distribution. That hyperparameter is then inferred and
    reported under a name such as "k.length", and is not passed to the model.

    Args:
        where: a grid's shape, with unit spacing; a boolean mask of a grid's active cells; or (n, k) positions.
        length: the correlation length, as a number or one for each axis.
        mean, sd: numbers, or one for each cell, in the grid's shape or as (n,). With `log`, those of the logarithm.
        smoothness: ν, any number above 0. 0.5 gives the exponential correlation, and `inf` the Gaussian.
        angle: the degrees by which the first two lengths' directions are rotated, from the first axis to the second.
        log: whether the model gets the field's exponential.
        thresholds, values: for facies. A cell gets `values[i]` where the field lies between thresholds i − 1 and i.

    >>> prior = faki.Prior({"k": faki.Field((20, 30), length=5, log=True)})
    >>> prior.names[31], prior.sample(10, seed=0).values.shape
    ('k[1,1]', (10, 600))
    >>> rock = faki.Field((6, 4), length=stats.lognorm(0.4, scale=3), thresholds=[0.5], values=[1, 5])
    >>> np.unique(faki.Prior({"k": rock}).sample(10, seed=0).values)
    array([1., 5.])
    """

    link: "_CellLink"

    def __init__(
        self,
        where: Sequence[int] | Array,
        length: Any,
        *,
        mean: Any = 0,
        sd: Any = 1,
        smoothness: float = 1.5,
        angle: float = 0,
        log: bool = False,
        thresholds: Sequence[float] | Array | None = None,
        values: Sequence[Any] | Array | None = None,
    ) -> None:
        shape, mask, positions = read_where(where)
        # The hyperparameters' coordinates come first, in this order.
        given = {"length": length, "mean": mean, "sd": sd}
        hyperpriors = {name: read_hyperprior(value, name) for name, value in given.items() if is_distribution(value)}
        mean, sd = 0 if "mean" in hyperpriors else mean, 1 if "sd" in hyperpriors else sd
        if "length" in hyperpriors:
            length = hyperpriors["length"].from_normal(copy_to_host([0.0]))[0]  # the median
        axis_names = getattr(where, "dims", None) if positions is None else get_column_labels(where)
        length = order_items(length, list(map(str, axis_names or ())), "a Field's length", "the axes of its where")
        length = convert_to_unit_of(where, length, "a Field's length")
        mean, sd = align_cells(where, {"mean": mean, "sd": convert_to_unit_of(mean, sd, "a Field's sd", power=1)})
        self._mean, self._sd = read_cell_values(mean, "mean", shape, mask), read_cell_values(sd, "sd", shape, mask)
        self._smoothness = read_number(smoothness, "smoothness")
        self._angle = read_number(convert_to_unit_of("deg", angle, "a Field's angle"), "angle")
        self._length = to_tensor(length, "A Field's length").cpu()
        if not (self._sd > 0).all():
            raise ValueError("A Field's sd must be above 0 in every cell. Leave known cells out, with a mask.")
        if not self._smoothness > 0:
            raise ValueError(f"A Field's smoothness must be above 0, such as 0.5, 1.5 or inf, not {smoothness}.")
        if not isinstance(log, bool | np.bool_):
            raise TypeError(f"A Field's log must be True or False, not {log!r}.")
        if log and self._mean.abs().max().exp().isinf():
            raise ValueError(
                "With log=True a Field's mean is that of the logarithm, and this one overflows. Pass its log."
            )
        self.name = ""  # of its entry in a Prior
        self.layout: Layout = {"shape": shape, "mask": mask, "positions": positions, "log": bool(log)}
        if thresholds is not None or values is not None:
            self._thresholds, levels = read_facies(thresholds, values, log)
            self.layout["values"] = [None if isinstance(level, Marginal) else level for level in levels]
            hyperpriors |= {f"values[{i}]": level for i, level in enumerate(levels) if isinstance(level, Marginal)}
        self.support = (0.0 if log else -math.inf, math.inf)
        self.is_invertible = not hyperpriors and thresholds is None
        points = self.indices if positions is None else positions.numpy()
        scaling = build_scaling(self._length, self._angle, points.shape[1])
        # The modes of a circulant root differ from one length to the next, so they cannot be interpolated.
        is_grid = positions is None and "length" not in hyperpriors
        build_root = partial(select_root, points, scaling, self._smoothness, is_grid)
        self._hyperpriors = hyperpriors
        self.latent = LatentField(hyperpriors, len(points), self._mean, self._sd, build_root)
        self._root = self.latent.get_root()
        self.shape, self.normal_shape = (len(points),), (len(hyperpriors) + self._root.dim,)
        self.link = _CellLink(self.latent, len(points))

    @property
    def indices(self) -> np.ndarray:
        """The indices that name each column: (n, k) on a grid, and (n, 1) for positions."""
        mask = self.layout["mask"]
        return np.argwhere(np.ones(self.layout["shape"], dtype=bool) if mask is None else mask.numpy())

    def to_recipe(self) -> Recipe | None:
        """The arguments, as tensors and JSON values. None if a hyperparameter's distribution has no recipe."""
        smoothness = self._smoothness if math.isfinite(self._smoothness) else None  # JSON has no infinity
        numbers = {"length": self._length, "mean": self._mean, "sd": self._sd, "angle": self._angle}
        recipe = {"name": "field", "entry": self.name, "smoothness": smoothness, **numbers, **self.layout}
        hyperpriors = {name: prior.to_recipe() for name, prior in self._hyperpriors.items()}
        recipe |= {"hyperpriors": hyperpriors} if hyperpriors else {}
        recipe |= {"thresholds": self._thresholds} if "values" in self.layout else {}
        return recipe if all(hyperpriors.values()) else None

    def compute_hyperparameters(self, normal: Tensor) -> dict[str, Tensor]:
        """The (J,) values of each hyperparameter at (J, dim) `normal` coordinates, by its name within the field."""
        return self.latent.compute_hyperparameters(normal)

    def from_normal(self, normal: Tensor) -> Tensor:
        """(J, n) values of (J, dim) `normal` coordinates."""
        drawn = self.compute_hyperparameters(normal)
        return self._from_standard(self.latent.correlate(normal, drawn), drawn)

    def compute_marginals(self, normal: Tensor) -> Tensor:
        """(J, n) values that are all at the quantile of the last of the (J, dim) `normal` coordinates."""
        return self._from_standard(normal[:, -1:].repeat(1, *self.shape), self.compute_hyperparameters(normal))

    def to_normal(self, values: Tensor) -> Tensor:
        """(J, dim) coordinates of (J, n) `values`, if `is_invertible`; not finite for those the field cannot take."""
        gaussian = values.log() if self.layout["log"] else values
        return map_in_batches(self._root.solve, (gaussian - self._mean.to(values)) / self._sd.to(values), *self.shape)

    def apply_metric(self, normal: Tensor) -> Tensor:
        """(J, dim) `normal` coordinates times BᵀB, where B maps them to the field in units of its typical sd.

        B is that of the median length, and a hyperparameter counts as moving every cell by one sd.
        """
        weights, count = (self._sd.square() / self._sd.square().mean()).to(normal), len(self.latent.hyperpriors)
        cells = map_in_batches(
            lambda rows: self._root.multiply_transposed(weights * self._root.multiply(rows)),
            normal[:, count:],
            *self.shape,
        )
        return torch.cat([self.shape[0] * normal[:, :count], cells], dim=1) if count else cells

    def _from_standard(self, standard: Tensor, drawn: dict[str, Tensor]) -> Tensor:
        values = self.latent.rescale(standard, drawn)
        if "values" not in self.layout:
            return values.exp_() if self.layout["log"] else values
        levels = [
            drawn[f"values[{index}]"][:, None] if level is None else torch.full_like(values[:, :1], level)
            for index, level in enumerate(self.layout["values"])
        ]
        return torch.cat(levels, dim=1).gather(1, torch.bucketize(values.contiguous(), self._thresholds.to(values)))

    def __repr__(self) -> str:
        length = "unknown" if "length" in self.latent.hyperpriors else self._length.tolist()
        return f"Field({self.shape[0]} cells, length={length}, smoothness={self._smoothness:g})"


def copy_with_name(field: Field, name: str) -> Field:
    """A copy that shares the root, since one field may serve several entries."""
    field = copy.copy(field)
    field.name = name
    return field


def build_field_from_recipe(recipe: Recipe) -> Field:
    where = next(recipe[key] for key in ("mask", "positions", "shape") if recipe[key] is not None)
    hyperpriors = {name: build_marginal_from_recipe(stored) for name, stored in recipe.get("hyperpriors", {}).items()}
    keys = ("length", "mean", "sd", "angle", "log", "thresholds")
    keywords: dict[str, Any] = {key: hyperpriors.get(key, recipe.get(key)) for key in keys}
    values = [hyperpriors.get(f"values[{index}]", level) for index, level in enumerate(recipe.get("values", ()))]
    field = Field(where, smoothness=recipe["smoothness"] or math.inf, values=values or None, **keywords)
    return copy_with_name(field, recipe["entry"])


@dataclass(frozen=True, eq=False)
class _CellLink:
    """A field's standardised cells, before any exponential or thresholds. Updates need known hyperparameters."""

    latent: LatentField
    size: int

    def values(self, normal: Tensor) -> Tensor:
        return self.latent.correlate(normal)

    def update_coordinates(self, normal: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return map_in_batches(self.latent.get_root().solve_damped, after - before, self.size).add_(normal)
