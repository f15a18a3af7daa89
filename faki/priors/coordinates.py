"""Maps from the unbounded coordinates of a run to the user's parameters, and to their Gaussian scale."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from faki.networks.descent import enable_autograd
from faki.numerics.arrays import Array, Format, to_tensor
from faki.priors.bounds import apply_bounds, clamp_inside, compute_log_slopes, open_bounds, remove_bounds

HOST = Format(numpy=False, dtype=torch.float64, device=torch.device("cpu"))
_MAX_BOUND_DISTANCE = 1e6  # times the range of the samples

Domain = dict[str, Any]  # {"low": float | None, "high": float | None, "periodic": bool, "discrete": bool}
Layout = dict[str, Any]  # {"shape": list[int], "mask": Tensor | None, "positions": Tensor | None, "log": bool}


class Link(Protocol):
    """The map between one entry's (n, dim) coordinates and its (n, size) values on the Gaussian scale."""

    @property
    def size(self) -> int:
        """The number of values."""

    def values(self, normal: Tensor) -> Tensor:
        """The values at the coordinates `normal`."""

    def update_coordinates(self, normal: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Coordinates whose values are `after`, or as near as the prior allows, given that `normal` has `before`."""


@dataclass(frozen=True, eq=False)
class MatrixLink:
    """Values that are a root R of their correlation matrix times the coordinates. R may be singular."""

    root: Tensor  # (batch, size, dim)
    size: int
    damping: float = 1e-3  # in sds. A change is dropped where the prior varies less, as it would take huge coordinates.

    def values(self, normal: Tensor) -> Tensor:
        return multiply_vectors(self.root, normal.unflatten(1, (len(self.root), -1))).flatten(1)

    def update_coordinates(self, normal: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return normal + multiply_vectors(self._inverse, (after - before).unflatten(1, (len(self.root), -1))).flatten(1)

    @cached_property
    def _inverse(self) -> Tensor:
        """(RᵀR + λ² I)⁻¹ Rᵀ, for damped least squares."""
        gram = self.root.mT @ self.root
        gram.diagonal(dim1=-2, dim2=-1).add_(self.damping**2)
        return torch.cholesky_solve(self.root.mT, torch.linalg.cholesky(gram))


@dataclass(frozen=True, eq=False)
class GaussianScale:
    """The map from (n, dim) coordinates to one value per parameter, which increases with it and is near normal.

    The coordinates of a correlated prior mix its parameters, so they have neither a position nor a name. Localisation,
    which needs positions, and the checks, which report names, use these values instead.
    """

    columns: Sequence[int] | None  # the parameter of each value; None for a transform, whose values are its coordinates
    entries: Sequence[tuple[int, Link | None]] = ()  # each entry's dim and link; empty if all values are coordinates
    marginal: bool = True  # False if the values are not each parameter's own normal scores

    def values(self, members: Tensor) -> Tensor:
        """The same tensor, if no entry is correlated."""
        if not self.entries:
            return members
        blocks = zip(self.entries, members.split([dim for dim, _ in self.entries], 1), strict=True)
        return torch.cat([link.values(block) if link else block for (_, link), block in blocks], 1)

    def get_direction(self, index: int, member: Tensor) -> Tensor | None:
        """The (dim,) gradient of value `index`, as a tensor like `member`. None unless its entry is a plain matrix."""
        direction, start = torch.zeros_like(member), 0
        for dim, link in self.entries or [(len(member), None)]:
            if index < (size := link.size if link else dim):
                break
            index, start = index - size, start + dim
        if link is None:
            direction[start + index] = 1.0
        elif isinstance(link, MatrixLink):
            batch, row = divmod(index, link.root.shape[1])
            direction[start : start + dim].view(len(link.root), -1)[batch] = link.root[batch, row].to(member)
        else:
            return None
        return direction

    def update_coordinates(self, members: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """The members whose values have gone from `before` to `after`."""
        if not self.entries:
            return after
        dims, links = zip(*self.entries, strict=True)
        sizes = [link.size if link else dim for dim, link in self.entries]
        blocks = zip(links, members.split(dims, 1), before.split(sizes, 1), after.split(sizes, 1), strict=True)
        return torch.cat([link.update_coordinates(*block) if link else block[-1] for link, *block in blocks], 1)


class Coordinates(ABC):
    """A map from working columns to parameters. By default it has no angles, steps, fields or known correlations."""

    format: Format
    domains: list[Domain] | None = None  # the values that each parameter can take, as JSON
    fitted_to: Tensor | None = None  # (n, d) of the samples that the prior was fitted to, on the host

    @property
    def has_density(self) -> bool:
        return True

    @property
    def columns(self) -> Sequence[int] | None:
        """For each working column, the parameter that it sets; None where any may, as in a transform or a field."""
        return None

    @property
    @abstractmethod
    def blocks(self) -> Sequence[slice]:
        """The working columns of each independent entry that takes any; one slice of them all if none are known."""

    @property
    def periodic(self) -> tuple[int, ...]:
        """The working columns u whose two ends meet: Φ(u) goes once round a circle."""
        return ()

    @property
    def discrete(self) -> tuple[int, ...]:
        """The working columns in which a parameter is a step function."""
        return ()

    @property
    def layout(self) -> dict[str, Layout]:
        """Where the cells of each `Field` lie, by its name. The tensors are on the host."""
        return {}

    @abstractmethod
    def to_parameters(self, members: Tensor) -> Tensor:
        """(J, d) parameters that stay valid when rounded to the user's dtype."""

    @abstractmethod
    def log_density(self, members: Tensor) -> Tensor:
        """The (J,) prior log density of the coordinates."""

    def invert_parameters(self, parameters: Tensor) -> Tensor | None:
        """The inverse of `to_parameters`, with a row of NaN where there is none; None if it has no closed form."""
        return None

    def compute_hyperparameters(self, members: Tensor) -> dict[str, Tensor]:
        """The (J,) values of each unknown of the prior that is not a parameter of the model, by name."""
        return {}

    def build_gaussian_scale(self) -> GaussianScale:
        return GaussianScale(self.columns, marginal=self.columns is not None)

    def apply_metric(self, rows: Tensor) -> Tensor:
        """(n, dim) `rows` times BᵀB, which may be the same tensor where B is the identity.

        In each block, B maps the coordinates to the entry's values on their Gaussian scale (the log of a log field),
        in units of their root-mean-square sd. It is the identity where no linear dependence is known.
        """
        return rows

    def snap_discrete(self, members: Tensor) -> Tensor:
        """The members with each discrete column at the middle of its step. Without any, the same tensor."""
        return members


@dataclass(frozen=True)
class NormalCoordinates(Coordinates):
    """Coordinates in which the prior is standard normal."""

    format: Format

    def compute_marginals(self, normal: Tensor) -> Tensor:
        """Parameters that each follow their own prior. Where it can, one is set by a single coordinate alone."""
        return self.to_parameters(normal)

    def log_density(self, members: Tensor) -> Tensor:
        return -(members.square().sum(1) + members.shape[1] * math.log(2 * math.pi)) / 2


@dataclass(frozen=True)
class Transformed(NormalCoordinates):
    """The user's function of standard normal coordinates."""

    transform: Callable[[Array], Array]
    dim: int

    @cached_property
    def blocks(self) -> Sequence[slice]:
        return [slice(0, self.dim)]

    def to_parameters(self, members: Tensor) -> Tensor:
        with enable_autograd():
            values = to_tensor(self.transform(self.format.export(members)), "The prior's transform", members.device)
        if values.ndim != 2 or len(values) != len(members):
            raise ValueError(
                f"The prior's transform must map {tuple(members.shape)} draws to ({len(members)}, d) parameters, "
                f"and returned the shape {tuple(values.shape)}."
            )
        if values.isnan().any():
            first = members[values.isnan().any(1)][0]
            raise ValueError(
                f"The prior's transform must accept any real draws, and gave NaN for {first[:8].tolist()}."
            )
        return _clamp_finite(values, self.format.dtype)


@dataclass(frozen=True)
class Unbounded(Coordinates):
    """Given samples, less their constant parameters: probit between two bounds, log beside one, else unchanged."""

    format: Format
    constants: Tensor  # (d,), NaN for the parameters that vary
    limits: Tensor | None  # (varying, 2), the user's bounds
    bounds: Tensor | None  # the same, open where a bound is so far away that measuring from it would lose the values
    density: Callable[[Array], Array] | None = None

    @classmethod
    def from_samples(
        cls,
        values: Tensor,
        limits: Tensor | None,
        array_format: Format = HOST,
        density: Callable[[Array], Array] | None = None,
    ) -> "Unbounded":
        """For (J, d) samples, which lie within the (d, 2) limits."""
        varying, bounds = values[0] != values[-1], None  # this decides nearly every column
        undecided = (~varying).nonzero()[:, 0]
        varying[undecided] = (values[:, undecided] != values[0, undecided]).any(0)
        if limits is not None:
            max_distances = _MAX_BOUND_DISTANCE * (values.amax(0) - values.amin(0))
            is_remote = (limits - values[0, :, None]).abs() > max_distances[:, None]
            limits, bounds = limits[varying], open_bounds(limits, is_remote)[varying]
        return cls(array_format, torch.where(varying, math.nan, values[0]), limits, bounds, density)

    @cached_property
    def has_density(self) -> bool:
        return self.density is not None

    @cached_property
    def columns(self) -> Sequence[int]:
        varying = self.constants.isnan()
        return range(len(varying)) if varying.all() else varying.nonzero()[:, 0].tolist()

    @cached_property
    def blocks(self) -> Sequence[slice]:
        return [slice(0, len(self.columns))]

    @cached_property
    def domains(self) -> list[Domain] | None:  # type: ignore[override]
        if self.limits is None:
            return None
        ends = self.constants[:, None].repeat(1, 2)
        ends[self.constants.isnan()] = self.limits
        return [build_domain(low, high) for low, high in ends.tolist()]

    def find_supported(self, parameters: Tensor) -> Tensor:
        """The (n,) mask of the rows that have the constants, and lie strictly within the limits."""
        varying = self.constants.isnan()
        low, high = (-math.inf, math.inf) if self.limits is None else self.limits.T
        is_inside = (parameters[:, varying] > low) & (parameters[:, varying] < high)
        return is_inside.all(1) & is_equal_after_rounding(parameters[:, ~varying], self.constants[~varying]).all(1)

    def invert_parameters(self, parameters: Tensor) -> Tensor:
        return mask_invalid_rows(self.from_parameters(parameters), self.find_supported(parameters))

    def from_parameters(self, values: Tensor) -> Tensor:
        """Coordinates of (J, d) values. A value on a bound goes half as near to it as the nearest other value."""
        values = values if len(self.columns) == len(self.constants) else values[:, self.constants.isnan()]
        return values if self.bounds is None else remove_bounds(values, self.bounds)

    def to_parameters(self, members: Tensor) -> Tensor:
        if self.bounds is None or self.limits is None:
            values = _clamp_finite(members, self.format.dtype) if self.format.dtype != torch.float64 else members
        else:
            values = clamp_inside(apply_bounds(members, self.bounds), self.limits, self.format.dtype)
        if values.shape[1] == len(self.constants):
            return values
        return self.constants.repeat(len(members), 1).masked_scatter(self.constants.isnan(), values)

    def log_density(self, members: Tensor) -> Tensor:
        density = evaluate_within_support(self._evaluate_density, self.to_parameters(members))
        if density.shape != (len(members),):
            raise ValueError(
                f"log_density must map ({len(members)}, {len(self.constants)}) parameters to ({len(members)},) values, "
                f"and returned the shape {tuple(density.shape)}. Sum over the parameters."
            )
        density += self.compute_log_det(members)
        return torch.where(density.isfinite(), density, -math.inf)

    def compute_log_det(self, members: Tensor) -> Tensor | float:
        """The (J,) log determinants of `to_parameters`."""
        return 0.0 if self.bounds is None else compute_log_slopes(members, self.bounds).sum(1)

    def _evaluate_density(self, values: Tensor) -> Tensor:
        if self.density is None:
            raise ValueError("These prior samples have no log_density.")
        given = self.format.export(values)
        if isinstance(getattr(self.density, "__self__", None), torch.distributions.Distribution):
            given = torch.as_tensor(given)  # its log_prob rejects NumPy arrays
        return to_tensor(self.density(given), "log_density", values.device)


def _clamp_finite(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max)


def build_domain(low: float, high: float, periodic: bool = False, discrete: bool = False) -> Domain:
    ends = {"low": low if math.isfinite(low) else None, "high": high if math.isfinite(high) else None}
    return ends | {"periodic": periodic, "discrete": discrete}


def mask_invalid_rows(members: Tensor, is_valid: Tensor | bool = True) -> Tensor:
    """NaN throughout each row that is not finite, or is False in the (n,) mask `is_valid`."""
    return members.where((members.isfinite().all(1) & is_valid)[:, None], math.nan)


def multiply_vectors(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The (..., k, l) `matrix` times each of the (n, ..., l) `vectors`, on the device of those."""
    return torch.einsum("...ij,n...j->n...i", matrix.to(vectors), vectors)


def is_equal_after_rounding(values: Tensor, exact: Tensor) -> Tensor:
    """Whether values are the exact ones, or those rounded to float32."""
    return (values == exact) | (values == exact.float().to(exact.dtype))


def evaluate_within_support(log_density: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """`log_density(values)`, with −∞ in the rows that a torch distribution rejects as outside its support.

    torch rejects a whole batch for one such row, so the batch is halved until the rows are found.
    """
    try:
        with enable_autograd():
            return log_density(values.clone()).detach()
    except ValueError as error:
        if "within the support" not in str(error):
            raise
    if len(values) == 1:
        return values.new_full((1,), -math.inf)
    halves = [evaluate_within_support(log_density, half) for half in values.tensor_split(2)]
    if halves[0].shape[1:] != halves[1].shape[1:]:  # the caller reports the wrong shape
        return max(halves, key=Tensor.dim)
    return torch.cat(halves)
