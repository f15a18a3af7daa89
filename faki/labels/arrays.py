"""`LabelledArray`: any input as numbers, labels and units, and its conversion to the units of the data."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from faki.errors import InversionWarning
from faki.labels import interop
from faki.labels.alignment import Remarks, align_labels
from faki.labels.containers import (
    flatten,
    has_labels,
    is_data_array,
    is_numeric_frame,
    is_pandas,
    is_structured,
    select_columns,
)
from faki.labels.interop import attach_names


class Unit(NamedTuple):
    """`make(numbers, text)` gives a quantity. It is None for xarray's attribute, which is only compared."""

    text: str
    make: Any = None

    def convert(self, values: np.ndarray, target: str, subject: str, power: int | None = None) -> np.ndarray:
        """Convert `values` to `target`, or to a `power` of its differences: 1 for an sd, and 2 for a variance."""
        # Noise that is computed from the data inherits their unit attribute, whatever its power.
        ignored = str.maketrans("²", "2", " *^()" + "2²" * (power == 2))
        if self.make is None and self.text.translate(ignored) != target.translate(ignored):
            raise ValueError(
                f"The `units` attribute of {subject} is {self.text!r}, and the unit of y is {target!r}. Convert one, "
                "spell both alike if they are the same unit, or give pint quantities."
            )
        if self.make is None or (self.text == target and power in (None, 1)):
            return values
        try:
            if power is None:
                return np.asarray(split_unit(self.make(values, self.text).to(target))[0])
            # Differences, since degrees Celsius cannot be squared.
            source, goal = (self.make(1.0, text) - self.make(0.0, text) for text in (self.text, target))
            return values * float(split_unit(source.to(_get_unit(goal**power)))[0])
        except Exception as error:  # each library has its own exception types
            requirement = f"{target!r}{', whose square a variance needs' * (power == 2)}"
            raise ValueError(
                f"The unit of {subject} is {self.text!r}, which does not fit {requirement}: {error}"
            ) from None


def split_unit(value: Any) -> tuple[Any, Unit | None]:
    """Return the numbers and the unit of one array or number. Labels are kept."""
    if is_data_array(value):
        numbers, unit = split_unit(value.data)
        if unit is not None:
            return value.copy(data=numbers), unit
        text = value.attrs.get("units")
        return value, Unit(text) if isinstance(text, str) and text else None
    if hasattr(getattr(value, "dtype", None), "units") and hasattr(value, "pint"):  # a series of pint-pandas
        return value.pint.magnitude, split_unit(value.pint.quantity)[1]
    if is_pandas(value) or not hasattr(value, "to") or (unit := _get_unit(value)) is None:
        return value, None
    numbers = value.magnitude if hasattr(value, "magnitude") else value.value
    if hasattr(numbers, "unmasked"):  # astropy's masked array
        numbers = np.ma.array(numbers.unmasked, mask=numbers.mask)
    if np.ma.isMaskedArray(value):
        numbers = np.ma.array(numbers, mask=np.ma.getmaskarray(value))
    return numbers, Unit(str(unit), type(value)) if hasattr(value, "magnitude") else _describe_unit(unit)


def strip_units(value: Any, batched: bool) -> tuple[Any, list[Unit | None], np.ndarray]:
    """Return `value` without units, the distinct units, and each flattened number's index into those units."""
    units: dict[Unit | None, int] = {}

    def register_unit(part: Any) -> Any:
        numbers, unit = split_unit(part)
        units.setdefault(unit, len(units))
        return numbers

    def encode_unit(part: Any) -> Any:
        numbers, unit = split_unit(part)
        if numbers is None or is_structured(numbers):
            return numbers if numbers is None else np.full_like(numbers, units[unit])
        if is_pandas(numbers) or is_data_array(numbers):
            return numbers.isnull() * 0 + units[unit]
        return np.full(np.shape(numbers), units[unit])

    unitless = _map_leaves(value, register_unit)
    if not any(units):
        return value, [], np.empty(0)
    return unitless, list(units), interop.to_numpy(flatten(_map_leaves(value, encode_unit), batched)[0])


def convert_to_unit_of(reference: Any, given: Any, subject: str, power: int | None = None) -> Any:
    """Convert each quantity in `given` to plain numbers in the unit of `reference`, which may be a unit's name."""
    if isinstance(given, list | tuple):
        return [convert_to_unit_of(reference, item, subject, power) for item in given]
    numbers, unit = split_unit(given)
    if unit is None or unit.make is None:
        return given
    if target := Unit(reference) if isinstance(reference, str) else split_unit(reference)[1]:
        return unit.convert(np.asarray(numbers, dtype=float), target.text, subject, power)
    message = f"The unit of {subject}, {unit.text!r}, has no other to be converted to, and was dropped."
    warnings.warn(message, InversionWarning, stacklevel=2)
    return numbers


def _map_leaves(value: Any, transform: Callable[[Any], Any]) -> Any:
    """Apply `transform` to each array and number, preserving the containers."""
    if isinstance(value, Mapping):
        return {key: _map_leaves(part, transform) for key, part in value.items()}
    if isinstance(value, list | tuple) and not all(isinstance(item, float | int) for item in value):
        parts = [_map_leaves(part, transform) for part in value]
        return type(value)(*parts) if has_labels(value) else parts
    if is_pandas(value) and value.ndim == 2:
        return (
            transform(value) if is_numeric_frame(value) else value.apply(lambda column: _map_leaves(column, transform))
        )
    if is_pandas(value) and value.dtype == object:
        return type(value)([transform(item) for item in value], index=value.index, name=value.name, dtype=object)
    return transform(value)


@lru_cache(maxsize=64, typed=True)
def _describe_unit(unit: Any) -> Unit:
    """astropy cannot parse the names of all its units, such as ft, so those are written as multiples of others."""
    one = 1.0 * unit
    try:
        type(one)(1.0, str(unit))
    except ValueError:
        base = one.decompose()
        return Unit(str(unit) if base.unit == unit else f"{float(base.value):.15g} {base.unit}", type(one))
    return Unit(str(unit), type(one))


def _get_unit(quantity: Any) -> Any:
    return quantity.units if hasattr(quantity, "units") else getattr(quantity, "unit", None)


Units = Sequence[str | None]  # one for each observation, or empty

# Values that stand for a missing one in station records, well logs, rasters, CMIP, MODFLOW and netCDF files.
MISSING_VALUE_MARKERS = (
    *(-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9999, 9999.9, 99999, 999999),
    *(-32767, -32768, -1e20, 1e20, -1e30, 1e30, 9.969209968386869e36, -3.4028234663852886e38),
)


class Expected(NamedTuple):
    """What a worker needs to know of the data in order to convert a model's outputs."""

    labels: Sequence[str] | None  # needed only with units
    units: Units
    labelled: bool
    shape: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """An input, flattened to n columns.

    Attributes:
        values: (n,) numbers, or (J, n) for a batch; a NumPy array or a tensor.
        labels: n labels, or None.
        shape: the shape in which the n columns were given.
        units: the distinct units; empty if there are none.
        unit_codes: if there are units, the index of each value's unit.
    """

    values: Any
    labels: list[str] | None
    shape: tuple[int, ...]
    units: list[Unit | None]
    unit_codes: np.ndarray

    @classmethod
    def read(cls, value: Any, batched: bool = False, convert: Callable[[Any], Any] = interop.to_float64) -> Self:
        """Read any container, as for `flatten`. `convert` turns its plain numbers into an array."""
        return cls.from_unitless(*strip_units(value, batched), batched, convert)

    @classmethod
    def from_unitless(
        cls, value: Any, units: list[Unit | None], codes: np.ndarray, batched: bool, convert: Callable[[Any], Any]
    ) -> Self:
        """Read the result of `strip_units`."""
        flat, labels = flatten(value, batched)
        values = convert(flat)
        shape = tuple(getattr(value, "shape", ())[batched:])
        shape = shape if labels and shape and math.prod(shape) == len(labels) else tuple(values.shape[batched:])
        flat_shape = (*values.shape[:batched], math.prod(shape))
        return cls(values.reshape(flat_shape), labels, shape, units, codes.reshape(flat_shape) if units else codes)

    def select(self, indices: Sequence[int]) -> Self:
        """Select columns, as for `select_columns`. The result has no labels."""
        codes = select_columns(self.unit_codes, indices) if self.units else self.unit_codes
        values = select_columns(self.values, indices)
        return replace(self, values=values, labels=None, shape=(len(indices),), unit_codes=codes)

    def convert_units(self, targets: Units, subject: str, power: int | None = None) -> np.ndarray:
        """Return the values in each column's unit in `targets`; None leaves a column as it is. See `Unit.convert`."""
        values = np.array(interop.to_numpy(self.values), dtype=float)
        for target in filter(None, dict.fromkeys(targets)):
            has_target = np.asarray(targets, dtype=object) == target
            for code, unit in enumerate(self.units):
                if unit is not None and (mask := (self.unit_codes == code) & has_target).any():
                    values[mask] = unit.convert(values[mask], target, subject, power)
        return values


def find_missing_value_marker(values: np.ndarray) -> int | None:
    """Return the flat index of a value such as −9999, unless another value lies within half its size of it."""
    with np.errstate(over="ignore"):
        is_marker = np.isin(values.astype(np.float32), np.array(MISSING_VALUE_MARKERS, np.float32))
    for marker in np.unique(values[is_marker]):
        if not (abs(values[~is_marker] - marker) < abs(marker) / 2).any():
            return int((values == marker).argmax())
    return None


def convert_outputs(outputs: Any, batched: bool, expected: Expected | None) -> tuple[Any, Remarks]:
    """Convert a model's outputs to plain numbers in the data's units, keeping their labels. Forecasts keep theirs."""
    is_grid = is_data_array(outputs) and outputs.ndim > 1 + batched
    if expected and not expected.labelled and is_grid and outputs.shape[batched:] != expected.shape:
        outputs = outputs.data  # flattening would hide that the shape is not that of y
    return convert_stripped_outputs(*strip_units(outputs, batched), batched, expected)


def convert_stripped_outputs(
    unitless: Any, units: list[Unit | None], codes: np.ndarray, batched: bool, expected: Expected | None
) -> tuple[Any, Remarks]:
    """Apply `convert_outputs` to the result of `strip_units`."""
    if not units or expected is None:
        texts = ", ".join(unit.text for unit in units if unit and unit.make)
        remark = f"The outputs are in {texts}, which the array returned does not keep. Convert them to the units of y."
        return unitless, {remark: "doubt"} if texts else {}
    array, subject = (
        LabelledArray.from_unitless(unitless, units, codes, batched, interop.to_numpy),
        "the model's outputs",
    )
    columns = range(array.values.shape[-1])
    indices = align_labels(expected.labels, array.labels, subject, optional=range(len(expected.units)))
    if not expected.units or (indices is None and len(expected.units) != len(columns)):
        return unitless, {}
    targets = dict(zip(indices or columns, expected.units, strict=True))
    values = array.convert_units([targets.get(column) for column in columns], subject)
    values = values if array.labels else values.reshape(*values.shape[:-1], *array.shape)
    return attach_names(values, array.labels), {}
