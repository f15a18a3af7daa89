"""Distributions and fields as the project file writes them: `{ distribution = "normal", mean = 0, sd = 1 }`."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat

import faki
from faki.cli.project_file import AS_LIST, FILE_OPTIONS, NON_EMPTY, Floats, Schema, Section, Strings
from faki.storage.rows import read_rows
from faki.storage.tables import read_numbers

# A validated table. In a vector's, "size" is set and any argument may be a list.
DistributionSpec = dict[str, Any]

MAX_VECTOR_SIZE = 100_000
MAX_CELLS = 10_000_000  # a mistyped shape must not fill the memory with names

_Integral = Annotated[float, Field(multiple_of=1)]
_VectorSize = Annotated[int, Field(ge=1, le=MAX_VECTOR_SIZE)]
_Shape = Annotated[list[Annotated[_Integral, Field(ge=1)]], NON_EMPTY, AS_LIST]
_INTERVAL = {"low": float, "high": float}
# The arguments of each family, and its function from `scipy.stats` and their values to a frozen distribution.
_FAMILIES: dict[str, tuple[Schema, Callable[..., Any]]] = {
    "normal": (
        {"mean": float, "sd": PositiveFloat, **_INTERVAL},
        lambda stats, mean, sd, low=-math.inf, high=math.inf: (
            stats.norm(mean, sd)
            if np.isinf(low).all() and np.isinf(high).all()
            else stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        ),
    ),
    "lognormal": (
        {"median": PositiveFloat, "log_sd": PositiveFloat},
        lambda stats, median, log_sd: stats.lognorm(log_sd, scale=median),
    ),
    "uniform": (_INTERVAL, lambda stats, low, high: stats.uniform(low, high - low)),
    "loguniform": (dict.fromkeys(_INTERVAL, PositiveFloat), lambda stats, low, high: stats.loguniform(low, high)),
    "triangular": (
        {"low": float, "mode": float, "high": float},
        lambda stats, low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    ),
    "beta": (
        {"a": PositiveFloat, "b": PositiveFloat, **_INTERVAL},
        lambda stats, a, b, low, high: stats.beta(a, b, low, high - low),
    ),
    "gamma": (
        {"shape": PositiveFloat, "scale": PositiveFloat},
        lambda stats, shape, scale: stats.gamma(shape, scale=scale),
    ),
    "integer": (
        dict.fromkeys(_INTERVAL, _Integral),
        lambda stats, low, high: stats.randint(np.int64(low), np.int64(high) + 1),
    ),
    "poisson": ({"mean": PositiveFloat}, lambda stats, mean: stats.poisson(mean)),
    "binomial": (
        {"n": Annotated[_Integral, Field(gt=0)], "p": Annotated[float, Field(gt=0, lt=1)]},
        lambda stats, n, p: stats.binom(np.int64(n), p),
    ),
}


def read_distribution(section: Section, is_parameter: bool = False) -> DistributionSpec:
    """Validate one table without importing SciPy. A parameter's may describe a vector or a field, or be periodic."""
    kind = section.validate_key("distribution", Literal[*_FAMILIES, *["multivariate_normal", "field"] * is_parameter])
    if kind is None:
        raise section.make_error(None, f"needs the key distribution: one of {', '.join(_FAMILIES)}")
    if kind not in _FAMILIES:
        return _read_field(section) if kind == "field" else _read_multivariate(section)
    schema = _FAMILIES[kind][0]
    required = [key for key in schema if kind not in ("normal", "beta") or key not in _INTERVAL]
    if is_parameter:
        schema = {
            **{key: scalar | Annotated[list[scalar], NON_EMPTY] for key, scalar in schema.items()},  # type: ignore[valid-type]
            "size": _VectorSize,
            "periodic": bool if kind == "uniform" else Literal[False],
        }
    defaults = {"low": 0.0, "high": 1.0} if kind == "beta" else {}
    spec = {"distribution": kind, **defaults, **section.validate({"distribution": str, **schema}, required)}
    sizes = {spec.get("size"), *(len(value) for value in spec.values() if isinstance(value, list))} - {None}
    if len(sizes) > 1:
        raise section.make_error(None, "needs one length for its size and all its lists")
    low, high = np.array(spec.get("low", -math.inf)), np.array(spec.get("high", math.inf))
    if not ((low < high) & (low <= spec.get("mode", low)) & (spec.get("mode", low) <= high)).all():
        raise section.make_error(None, f"needs low below high, and any mode between, but has {low} and {high}")
    periodic = {"periodic": True} if spec.pop("periodic", False) else {}
    return spec | periodic | ({"size": sizes.pop()} if sizes else {})


def read_bounded_distribution(section: Section, low: float = -math.inf, high: float = math.inf) -> DistributionSpec:
    """Read the prior of a continuous quantity that must lie between `low` and `high`."""
    spec = read_distribution(section)
    is_continuous = spec["distribution"] not in ("integer", "poisson", "binomial")
    minimum = spec.get("low", 0.0 if spec["distribution"] in ("lognormal", "gamma") else -math.inf)
    if not is_continuous or minimum < low or spec.get("high", math.inf) > high:
        raise section.make_error(None, f"needs a continuous distribution that lies between {low:g} and {high:g}")
    return spec


def build_distribution(spec: Any) -> Any:
    """Return the `Field` or the frozen SciPy distribution of a table. Convert a list's items, and no other value."""
    from scipy import stats

    if not isinstance(spec, dict):
        return list(map(build_distribution, spec)) if isinstance(spec, list) else spec
    if spec["distribution"] == "field":
        return faki.Field(**{key: build_distribution(spec[key]) for key in spec.keys() - {"distribution", "shape"}})
    if spec["distribution"] == "multivariate_normal":
        # Given the matrix itself, SciPy treats it as singular if its variances differ by many orders of magnitude.
        factor = np.linalg.cholesky(spec["covariance"])
        return stats.multivariate_normal(spec["mean"], stats.Covariance.from_cholesky(factor))
    schema, build = _FAMILIES[spec["distribution"]]
    keys = spec.keys() & schema  # a vector is one distribution with array arguments
    return build(stats, **{key: np.full(spec["size"], spec[key]) if "size" in spec else spec[key] for key in keys})


def get_mask(spec: DistributionSpec) -> np.ndarray:
    """Return which elements of an entry are parameters, in its shape. That of a scalar is ()."""
    if isinstance(where := spec.get("where"), np.ndarray) and where.dtype == bool:
        return where
    size = len(spec["covariance"]) if "covariance" in spec else spec.get("size", ())
    return np.ones(spec["shape"] if "where" in spec else size, bool)


def _read_multivariate(section: Section) -> DistributionSpec:
    spec = section.validate({"distribution": str, "mean": Floats, "covariance": list[Floats]}, ["mean", "covariance"])
    size, matrix = len(spec["mean"]), spec["covariance"]
    with suppress(ValueError):  # the rows differ in length, or the matrix is not positive definite
        if np.linalg.cholesky(matrix).shape == (size, size) and np.allclose(matrix, np.transpose(matrix), 1e-9, 0):
            return spec
    raise section.make_error("covariance", f"must be {size} lists of {size} numbers, symmetric and positive definite")


def _read_field(section: Section) -> DistributionSpec:
    """Return the keywords of `Field`, with its files read, and the `shape` of its grid or list of points."""
    is_gaussian = section.values.get("smoothness") in (math.inf, "inf")
    schema = {
        "distribution": str,
        "where": _Shape | dict,
        "length": dict if isinstance(section.values.get("length"), dict) else Floats,
        "smoothness": Annotated[Any, AfterValidator(float)] if is_gaussian else PositiveFloat,
        "angle": float,
        "log": bool,
        "mean": float | list[float] | dict,
        "sd": PositiveFloat | list[float] | dict,
        "thresholds": Floats,
        "values": list[float | dict],
    }
    options = section.validate(schema, ["where", "length"])
    where, shape = _read_where(section)
    spec: DistributionSpec = options | {"where": where, "shape": shape}
    for key in ("length", "mean", "sd"):
        if isinstance(spec.get(key), dict) and (key == "length" or "distribution" in spec[key]):
            spec[key] = read_bounded_distribution(section.get_section(key), -math.inf if key == "mean" else 0.0)
        elif key == "length":
            spec[key] = spec[key][0] if len(spec[key]) == 1 else spec[key]
        elif isinstance(spec.get(key), list | dict):
            spec[key] = _read_cell_values(section, key, spec)
    for index, item in enumerate(spec.get("values", [])):
        if isinstance(item, dict):
            spec["values"][index] = read_bounded_distribution(section.get_section("values", item))
    return spec


def _read_where(field: Section) -> tuple[list[int] | np.ndarray, list[int]]:
    """Return the argument `where` of `Field`, and the shape."""
    if not isinstance(field.values["where"], dict):
        return (shape := _read_shape(field, "where")), shape
    section = field.get_section("where")
    if "positions" in section.values:
        return (positions := _read_positions(section)), [len(positions)]
    section.validate({"mask": str, "shape": _Shape, "positions": str, **FILE_OPTIONS}, ["mask", "shape"])
    shape = _read_shape(section, "shape")
    values = _read_grid(section, "mask", shape)
    if len(values) != math.prod(shape) or not values.any() or not np.isin(values, (0, 1)).all():
        expected = f"1 for an active cell and 0 for any other of {math.prod(shape):,}"
        raise section.make_error("mask", f"needs {expected}, and has {len(values):,} numbers: {np.unique(values)[:5]}")
    return values.reshape(shape) == 1, shape


def _read_shape(section: Section, key: str) -> list[int]:
    shape = list(map(int, section.validate_key(key, _Shape)))
    if math.prod(shape) > MAX_CELLS:
        raise section.make_error(key, f"is above the limit of {MAX_CELLS:,} cells")
    return shape


def _read_positions(section: Section) -> np.ndarray:
    columns = section.validate({"positions": str, "columns": Strings, **FILE_OPTIONS}).get("columns")
    table = section.read_table(section.resolve_path("positions"), (columns or ["x"])[0])
    axes = list(filter(table.has_column, "xyz"))
    if not columns and len(axes) < min(2, len(table.header.cells)):
        raise section.make_error(None, 'needs columns, such as ["x", "y"], to name the columns of positions')
    return table.read_samples(columns or axes)


def _read_grid(section: Section, key: str, shape: list[int]) -> np.ndarray:
    """Return a file's numbers in row-major order. Rows may be wrapped, but a transposed grid is rejected."""
    path = section.resolve_path(key)
    widths = [len(row.cells) for row in read_rows(path, **section.file_options) if row.is_numeric()]
    if len(shape) == 2 and shape[0] != shape[1] and min(shape) > 1 and widths == [shape[0]] * shape[1]:
        raise section.make_error(key, f"has {shape[1]} rows of {shape[0]} numbers, but the shape is {shape}")
    return read_numbers(path, **section.file_options)


def _read_cell_values(field: Section, key: str, spec: DistributionSpec) -> np.ndarray:
    values, mask = spec[key], get_mask(spec).ravel()
    if isinstance(values, dict):
        section = field.get_section(key)
        section.validate({"file": str, **FILE_OPTIONS}, ["file"])
        values = _read_grid(section, "file", spec["shape"])
    values = np.asarray(values)[mask if len(values) == len(mask) else slice(None)]
    if len(values) != mask.sum() or not np.isfinite(values).all():
        raise field.make_error(key, f"needs a finite number in every active cell, of which there are {mask.sum():,}")
    return values
