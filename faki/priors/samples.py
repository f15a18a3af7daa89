"""Prior samples, with what is declared about their prior and what they show of its support."""

import math
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.labels.alignment import find_column_order
from faki.labels.arrays import convert_to_unit_of
from faki.labels.containers import get_column_labels, order_items
from faki.numerics.arrays import Array, Format, allocate_like, to_tensor
from faki.numerics.randomness import generator
from faki.priors.coordinates import HOST, Coordinates, Domain, NormalCoordinates, Unbounded, build_domain


class PriorSamples:
    """(J, d) draws from a prior, with what is known of it. The arguments are kept as attributes, and `len` gives J.

    Args:
        values: one member a row. A DataFrame's columns become the names.
        names: d distinct names.
        bounds: one (low, high) pair per parameter, in order or by name, infinite where open. The model never sees a
            value outside them.
        log_density: maps (J, d) parameters to their (J,) prior log density, which `moves` and `refine` need. It may
            lack its constant, unless the importance-sampling evidence is requested.

    >>> faki.PriorSamples([[0.2], [0.5], [0.9]], names=["share"], bounds=[(0, 1)])
    PriorSamples(3 members of share)
    """

    def __init__(
        self,
        values: Array,
        names: Sequence[str] | None = None,
        bounds: Sequence[tuple[float, float]] | Array | None = None,
        log_density: Callable[[Array], Array] | None = None,
    ) -> None:
        tensor = to_tensor(values, "prior_samples", copy=False)
        if tensor.ndim != 2 or 0 in tensor.shape:
            raise ValueError(
                f"prior_samples must have the shape (J, d), one member a row, not {tuple(tensor.shape)}. "
                "For one parameter, use samples[:, None]."
            )
        if not (tensor.sum().isfinite() or tensor.isfinite().all()):  # the sum is quick, and may overflow
            member, column = (~tensor.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"prior_samples must be finite: member {member}, column {column} is NaN or infinite.")
        if log_density is not None and not callable(log_density):
            raise TypeError("log_density must be a function from (J, d) parameters to (J,) log densities.")
        labels = get_column_labels(values)
        self.names = check_names(labels if names is None else names, tensor.shape[1])
        if order := find_column_order(labels, self.names, "prior_samples"):
            tensor = tensor[:, order]
        self.values: Array = values if isinstance(values, Tensor | np.ndarray) else Format.of(values).export(tensor)
        pairs = convert_to_unit_of(values, order_items(bounds, self.names, "bounds", default=(None, None)), "bounds")
        self.bounds = None if bounds is None else _check_bounds(pairs, tensor, self.names, Format.of(self.values))
        self.log_density = log_density
        self._origin: tuple[Coordinates, Tensor, int] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.values.detach().cpu() if isinstance(self.values, Tensor) else self.values
        return np.array(values, dtype=dtype, copy=copy or None)

    def __repr__(self) -> str:
        text = ", ".join(self.names[:6]) + (", …" if len(self.names) > 6 else "")
        return f"PriorSamples({len(self)} members of {text})"


def build_samples(coordinates: Coordinates, normal: Tensor, names: Sequence[str] | None) -> PriorSamples:
    """Samples that remember the standard normal draws they came from."""
    samples = PriorSamples(coordinates.format.export(coordinates.to_parameters(normal)), names)
    samples._origin = (coordinates, normal, _compute_checksum(samples.values))
    return samples


def build_working_coordinates(samples: PriorSamples, device: torch.device) -> tuple[Coordinates, Tensor]:
    """The coordinates that a run works in, and a copy of the members in them."""
    if len(samples) < 2:
        raise ValueError("prior_samples must have at least 2 members (rows); ten per parameter is a good start.")
    if samples._origin is not None:
        coordinates, normal, checksum = samples._origin
        if _compute_checksum(samples.values) != checksum:
            raise ValueError("These samples changed after Prior.sample. Wrap edited values in a new PriorSamples.")
        return coordinates, _copy(normal.to(device))
    values = _copy(to_tensor(samples.values, "prior_samples", device, copy=False))
    limits = None if samples.bounds is None else torch.from_numpy(np.array(samples.bounds, dtype=float)).to(device)
    coordinates = Unbounded.from_samples(values, limits, Format.of(samples.values), samples.log_density)
    if not coordinates.columns:
        raise ValueError("Every member of prior_samples is the same. Draw them at random from the prior.")
    return coordinates, coordinates.from_parameters(values)


def infer_domains(samples: PriorSamples) -> list[Domain]:
    """What the prior or the bounds say. Otherwise integers that repeat are taken as discrete."""
    if samples._origin is not None and samples._origin[0].domains is not None:
        return samples._origin[0].domains
    is_discrete = find_integer_columns(to_tensor(samples.values, "prior_samples", copy=False)).tolist()
    bounds = samples.bounds or [(-math.inf, math.inf)] * len(is_discrete)
    return [
        build_domain(low, high, discrete=discrete) for (low, high), discrete in zip(bounds, is_discrete, strict=True)
    ]


def _copy(values: Tensor) -> Tensor:
    return allocate_like(values).copy_(values)


def _compute_checksum(values: Array) -> int:
    """A checksum, which is quicker than taking the quantiles again."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().contiguous().view(torch.uint8).numpy()
    return zlib.crc32(np.ascontiguousarray(values).data)


def check_names(names: Sequence[str] | None, size: int) -> list[str]:
    if names is None:
        return [f"x{index}" for index in range(size)]
    texts = [names] if isinstance(names, str) else list(map(str, names))
    if len(texts) != size:
        raise ValueError(f"There are {size} parameters and {len(texts)} names.")
    if len(set(texts)) < size:
        raise ValueError(f"The name {Counter(texts).most_common(1)[0][0]!r} is used twice; names must be distinct.")
    return texts


def _check_bounds(bounds: Array, values: Tensor, names: list[str], array_format: Format) -> list[tuple[float, float]]:
    pairs = to_tensor(bounds, "bounds", values.device)
    if pairs.shape != (len(names), 2):
        raise ValueError(f"bounds must be {len(names)} (low, high) pairs, not of the shape {tuple(pairs.shape)}.")
    pairs = torch.where(pairs.isnan(), pairs.new_tensor([-math.inf, math.inf]), pairs)  # None is an open end too
    low, high = pairs.to(array_format.dtype).to(values.dtype).T  # a sample rounded on to a bound is not outside it
    outside = (low > high) | (values.amin(0) < low) | (values.amax(0) > high)
    if outside.any():
        index = int(outside.nonzero()[0])
        raise ValueError(
            f"The samples of {names[index]!r} run from {float(values[:, index].min()):g} to "
            f"{float(values[:, index].max()):g}, outside its bounds {tuple(pairs[index].tolist())}."
        )
    return list(zip(*pairs.T.tolist(), strict=True))


@dataclass(frozen=True, kw_only=True)
class EdgeTestConfig:
    min_log_ratio: float = 4.5  # nats. A Gaussian tail gives more about once in 2,000 times.
    segment_count: int = 5  # into which a tail is cut, to detect a minimum of the density
    min_density_ratio: float = 1.5  # of such a minimum
    min_z_score: float = 2.0  # by which that ratio must be exceeded


def has_sharp_maximum(values: Tensor, test_count: float = 1, config: EdgeTestConfig = EdgeTestConfig()) -> Tensor:
    """(d,) mask of the columns whose highest values end as a uniform's do, and do not thin out as a Gaussian's.

    A sharp lower end adds to the evidence, of which more is needed for a larger `test_count`.
    """
    values = values.unique(dim=0) if values.numel() else values  # a copy is no further evidence
    upper, lower = _measure_sharpness(values, config), _measure_sharpness(-values, config)
    return upper + lower.clamp(0, config.min_log_ratio / 2) > config.min_log_ratio + math.log(test_count)


def _measure_sharpness(values: Tensor, config: EdgeTestConfig) -> Tensor:
    """The log likelihood ratio of a flat density to a Gaussian one, each with its best scale, in the highest third.

    The gaps between neighbours are nearly independent and exponential, with means in proportion to 1 / density.
    """
    count = len(values) // 3
    gaps = -values.topk(count + 1, dim=0).values.diff(dim=0)
    ranks = torch.arange(1, count + 1, dtype=values.dtype, device=values.device)
    log_density = -torch.special.ndtri(ranks / len(values)).square() / 2
    ratio = count * (log_density.exp() @ gaps / gaps.sum(0)).log() - log_density.sum()
    return torch.where(_has_density_minimum(gaps, config), 0.0, ratio.nan_to_num(0.0))


def _has_density_minimum(gaps: Tensor, config: EdgeTestConfig) -> Tensor:
    """Whether the samples thin out again farther in, as between two modes, where a Gaussian is no valid alternative."""
    means = torch.stack([segment.mean(0) for segment in gaps.tensor_split(config.segment_count)]).log()
    standard_error = math.sqrt(2 * config.segment_count / max(len(gaps), 1))  # the sd of a difference of two of these
    return (means - means.cummin(0).values).amax(0) > math.log(
        config.min_density_ratio
    ) + config.min_z_score * standard_error


def find_integer_columns(values: Tensor) -> Tensor:
    """(d,) mask of the columns that hold a few integers, each of them twice on average or more often."""
    is_integer = values[0] == values[0].round()
    candidates = values[:, is_integer].sort(dim=0).values
    distinct = 1 + (candidates.diff(dim=0) > 0).sum(0)
    is_discrete = (candidates == candidates.round()).all(0) & (distinct > 1) & (2 * distinct <= len(values))
    return is_integer.masked_scatter(is_integer, is_discrete)


@dataclass(frozen=True, kw_only=True)
class MarginalDrawConfig:
    draw_count: int = 4000
    target_value_count: int = 1 << 19  # draws × parameters, above which there are fewer draws
    max_value_count: int = 1 << 24  # above which there are none


@dataclass(frozen=True, eq=False)
class MarginalDraws:
    """Draws that show each parameter's prior with far less sampling noise than the members do. Made on first use.

    They are a Latin hypercube (McKay, Beckman and Conover, 1979), which gives an independent entry its exact quantiles.
    A row need not be a draw from the joint prior.
    """

    rows: Tensor | Callable[[], Tensor]

    @classmethod
    def from_coordinates(cls, coordinates: Coordinates, members: Tensor, size: int) -> "MarginalDraws | None":
        """For `size` parameters, and no fewer draws than `members`. None if the prior cannot be drawn from."""
        width, config = max(size, members.shape[1]), MarginalDrawConfig()
        count = max(len(members), min(config.draw_count, config.target_value_count // width))
        if not isinstance(coordinates, NormalCoordinates) or count * width > config.max_value_count:
            return None
        return cls(partial(_draw_hypercube, coordinates, count, members))

    @cached_property
    def values(self) -> Tensor:
        return self.rows() if callable(self.rows) else self.rows

    def materialise(self) -> "MarginalDraws":
        return MarginalDraws(self.values)

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return MarginalDraws, (self.values,)


def _draw_hypercube(coordinates: NormalCoordinates, count: int, members: Tensor) -> Tensor:
    host, shape = HOST.device, (members.shape[1], count)
    levels = torch.special.ndtri((torch.arange(count, dtype=torch.float64, device=host) + 0.5) / count)
    order = torch.rand(shape, generator=generator(0, "prior", 2, host), dtype=torch.float32, device=host).argsort(1)
    try:
        return coordinates.compute_marginals(levels[order.T.contiguous()].to(members.device))
    except ValueError:  # a user's transform that fails in tails which the run never reached
        return coordinates.to_parameters(members)
