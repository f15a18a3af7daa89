"""The coordinates of a `Prior` that is made of distributions, and its parts from dict entries or stored recipes."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor
from torch import distributions as td

from faki.numerics.arrays import to_tensor
from faki.priors.bounds import clamp_inside, open_bounds
from faki.priors.coordinates import (
    Coordinates,
    Domain,
    GaussianScale,
    Layout,
    NormalCoordinates,
    build_domain,
    is_equal_after_rounding,
    mask_invalid_rows,
)
from faki.priors.fields.correlation import Dense
from faki.priors.fields.field import Field, build_field_from_recipe, copy_with_name
from faki.priors.marginals import build_marginal, build_marginal_from_recipe
from faki.priors.multivariate import Dirichlet, Elliptical, TransformedPart, build_joint
from faki.priors.parts import Choice, Fixed, Part, Recipe, copy_to_host
from faki.sampling.metropolis import accept


@dataclass(frozen=True)
class Quantiles(NormalCoordinates):
    """Independent parts side by side, each a function of its own standard normal coordinates."""

    parts: Sequence[Part]
    angles: tuple[int, ...] = ()  # the parameters that are periodic

    @cached_property
    def layout(self) -> dict[str, Layout]:
        return {part.name: dict(part.layout) for part in self.parts if isinstance(part, Field)}

    @cached_property
    def columns(self) -> Sequence[int] | None:
        return None if self.layout else self._list_columns(self._dims)

    @cached_property
    def periodic(self) -> tuple[int, ...]:
        offsets = np.repeat(np.cumsum(self._dims) - np.cumsum(self._sizes), self._sizes)
        return tuple(angle + int(offsets[angle]) for angle in self.angles)

    @cached_property
    def discrete(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.repeat([part.discrete for part in self.parts], self._dims)).tolist())

    @cached_property
    def domains(self) -> list[Domain]:  # type: ignore[override]
        traits = np.repeat([(part.discrete, part.is_fractional) for part in self.parts], self._sizes, axis=0).tolist()
        angles, rows = set(self.angles), zip(self._ends.tolist(), traits, strict=True)
        return [
            build_domain(low, high, index in angles, is_discrete) | ({"whole": False} if is_fractional else {})
            for index, ((low, high), (is_discrete, is_fractional)) in enumerate(rows)
        ]

    @cached_property
    def blocks(self) -> Sequence[slice]:
        ends = itertools.accumulate(self._dims, initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends) if stop > start]

    def build_gaussian_scale(self) -> GaussianScale:
        entries = list(zip(self._dims, (part.link for part in self.parts), strict=True))
        columns = self._list_columns([link.size if link else dim for dim, link in entries])
        return GaussianScale(columns, entries if any(link for _, link in entries) else ())

    def apply_metric(self, rows: Tensor) -> Tensor:
        return self._map_parts(rows, lambda part, block: part.apply_metric(block))

    def to_parameters(self, members: Tensor) -> Tensor:
        return self._clamp_values(self._map_parts(members, lambda part, block: part.from_normal(block)))

    def compute_marginals(self, normal: Tensor) -> Tensor:
        return self._clamp_values(self._map_parts(normal, lambda part, block: part.compute_marginals(block)))

    def compute_hyperparameters(self, members: Tensor) -> dict[str, Tensor]:
        return {
            f"{part.name}.{name}": values
            for part, block in zip(self.parts, members.split(self._dims, dim=1), strict=True)
            if isinstance(part, Field)
            for name, values in part.compute_hyperparameters(block).items()
        }

    def invert_parameters(self, parameters: Tensor) -> Tensor | None:
        if not all(part.is_invertible for part in self.parts):
            return None
        members = self._map_parts(parameters, lambda part, block: part.to_normal(block), has_values=True)
        low, high = self._ends.to(parameters.device).T
        return mask_invalid_rows(members, is_equal_after_rounding(parameters[:, low == high], low[low == high]).all(1))

    def snap_discrete(self, members: Tensor) -> Tensor:
        def snap_part(part: Part, block: Tensor) -> Tensor:
            return part.to_normal(part.from_normal(block.detach())) if part.discrete else block

        return self._map_parts(members, snap_part) if self.discrete else members

    def _map_parts(self, rows: Tensor, function: Callable[[Part, Tensor], Tensor], has_values: bool = False) -> Tensor:
        """`function` of each part and its own columns of `rows`, in the shape of its coordinates or of its values."""
        blocks = zip(self.parts, rows.split(self._sizes if has_values else self._dims, dim=1), strict=True)
        shaped = [
            (part, block.reshape(len(rows), *part.shape if has_values else part.normal_shape)) for part, block in blocks
        ]
        results = [function(part, block)[..., None].flatten(1) for part, block in shaped]
        return results[0] if len(results) == 1 else torch.cat(results, dim=1)

    def _list_columns(self, counts: list[int]) -> list[int]:
        """The parameters of `counts` values of each part. The last fraction of a simplex follows from the others."""
        blocks = zip(
            self.parts, np.split(np.arange(sum(self._sizes)), np.cumsum(self._sizes)[:-1]), counts, strict=True
        )
        kept = [
            block[:count] if count in (0, len(block)) else block.reshape(part.shape)[..., :-1]
            for part, block, count in blocks
        ]
        return np.concatenate(kept, axis=None).tolist()

    def _clamp_values(self, values: Tensor) -> Tensor:
        return clamp_inside(values, self._limits.to(values.device), self.format.dtype)

    @cached_property
    def _sizes(self) -> list[int]:
        return [math.prod(part.shape) for part in self.parts]

    @cached_property
    def _dims(self) -> list[int]:
        return [math.prod(part.normal_shape) for part in self.parts]

    @cached_property
    def _ends(self) -> Tensor:
        """(d, 2) bounds."""
        sides = [[np.broadcast_to(part.support[side], part.shape).ravel() for part in self.parts] for side in (0, 1)]
        return torch.from_numpy(np.column_stack([np.concatenate(side) for side in sides]))

    @cached_property
    def _limits(self) -> Tensor:
        """The bounds to stay strictly inside. Discrete and fixed parameters may lie on theirs."""
        is_discrete = torch.from_numpy(np.repeat([part.discrete for part in self.parts], self._sizes))
        return open_bounds(self._ends, is_discrete[:, None] | (self._ends.diff() == 0))


class FieldEntry(NamedTuple):
    """A `Field` of a prior, with its columns among the coordinates and among the parameters."""

    field: Field
    coordinates: slice
    parameters: slice


def list_fields(coordinates: Coordinates) -> list[FieldEntry]:
    entries, dim, size = [], 0, 0
    for part in coordinates.parts if isinstance(coordinates, Quantiles) else ():
        columns = (
            slice(dim, dim := dim + math.prod(part.normal_shape)),
            slice(size, size := size + math.prod(part.shape)),
        )
        entries += [FieldEntry(part, *columns)] if isinstance(part, Field) else []
    return entries


def update_hyperparameters(coordinates: Coordinates, members: Tensor, generator: torch.Generator) -> Tensor:
    """A Metropolis step of each field's length, mean and sd that keeps the parameters, and so costs no model run.

    It returns `members` itself if no field has any. In a field too large for a dense root they could hardly move.
    """
    for field, columns, _ in list_fields(coordinates):
        if field.latent.hyperpriors and isinstance(field.latent.get_root(), Dense):
            before, members = members[:, columns], members.clone()
            is_fixed = torch.ones(field.shape, dtype=torch.bool, device=members.device)
            after, log_jacobian = field.latent.propose_centred(before, is_fixed, generator)
            is_accepted = accept(log_jacobian + (before.square() - after.square()).sum(1) / 2, generator)
            members[:, columns] = after.where(is_accepted[:, None], before)
    return members


def build_named_parts(name: str, value: object, index: tuple[int, ...] = ()) -> Iterator[tuple[list[str], Part]]:
    """The parts of one entry, each with the names of its columns: `k`, or `k[0]`, `k[1]`, …, or `k[0,0]`, …"""
    if isinstance(value, list | tuple) and not all(isinstance(item, numbers.Real) for item in value):
        for position, item in enumerate(value):
            yield from build_named_parts(name, item, (*index, position))
        return
    if isinstance(value, Field):
        pattern = ",".join([*map(str, index), *["%d"] * len(value.layout["shape"])])
        names = [f"{name}[{pattern % position}]" for position in zip(*value.indices.T.tolist(), strict=True)]
        yield names, copy_with_name(value, f"{name}[{','.join(map(str, index))}]" if index else name)
        return
    try:
        part = _build_part(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"The prior of {name!r} cannot be used: {str(error).rstrip('.')}.") from None
    axes = [[str(position)] for position in index] + [list(map(str, range(length))) for length in part.shape]
    yield [f"{name}[{','.join(subscripts)}]" for subscripts in itertools.product(*axes)] if axes else [name], part


def _build_part(value: Any) -> Part:
    if isinstance(value, numbers.Real | np.ndarray | Tensor | list | tuple):
        return _build_fixed(value)
    if isinstance(value, td.Independent):
        return _build_part(value.base_dist)
    if part := _build_choice(value) or build_marginal(value) or build_joint(value):
        return part
    if isinstance(value, td.TransformedDistribution):
        return TransformedPart(value, _build_part(value.base_dist))
    raise TypeError(
        "it must be a number, a frozen SciPy distribution, such as scipy.stats.norm(0, 1), a torch one with a quantile "
        f"function (icdf), or a multivariate normal, t or Dirichlet, not {type(value).__name__}. Write any other prior "
        "as a function of standard normal draws with Prior.from_transform, or fit its draws with Prior.from_samples"
    )


def _build_fixed(value: Any) -> Fixed:
    values = to_tensor(value, "a fixed value").cpu()
    if not values.numel() or not values.isfinite().all():
        raise ValueError("a fixed value must be one or more finite numbers")
    if isinstance(value, tuple) and len(value) == 2:
        raise TypeError(
            f"{value} may be meant as bounds or as two fixed values. Write "
            f"scipy.stats.uniform({value[0]:g}, {value[1] - value[0]:g}) for the first and a list for the second"
        )
    is_integer = not value.is_floating_point() if isinstance(value, Tensor) else np.asarray(value).dtype.kind in "iub"
    return Fixed(values, is_integer)


def _build_choice(value: Any) -> Choice | None:
    if isinstance(value, td.Categorical):
        weights = copy_to_host(value.probs)
        return Choice(torch.arange(weights.shape[-1], dtype=weights.dtype, device=weights.device), weights)
    family = getattr(value, "dist", value)
    if isinstance(family, scipy.stats.rv_discrete) and hasattr(family, "xk"):  # rv_discrete(values=…)
        return Choice(copy_to_host(family.xk + (value.support()[0] - family.xk[0])), copy_to_host(family.pk))
    return None


def build_part_from_recipe(recipe: Recipe) -> Part:
    match recipe["name"]:
        case "fixed":
            return Fixed(copy_to_host(recipe["values"]), recipe["discrete"])
        case "choice":
            return Choice.from_recipe(recipe)
        case "elliptical":
            return Elliptical(copy_to_host(recipe["centre"]), copy_to_host(recipe["matrix"]), recipe["df"])
        case "field":
            return build_field_from_recipe(recipe)
        case "dirichlet":
            return Dirichlet(copy_to_host(recipe["concentration"]))
    return build_marginal_from_recipe(recipe)
