"""Flatten the containers that have labels, from dicts to xarray's arrays, to an array and one label per column."""

import itertools
import math
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from faki.labels import interop
from faki.labels.alignment import (
    LabelError,
    align_labels,
    check_common_order,
    describe_conflict,
    has_explicit_names,
    is_default_index,
    locate_labels,
)
from faki.labels.interop import get_names
from faki.labels.names import format_names

Flat = tuple[Any, list[str] | None]


def flatten(value: Any, batched: bool) -> Flat:
    """Return float64 values, (J, n) if `batched` and else (n,), and n names; or `value` and None if unlabelled.

    Dicts, data frames, series, xarray's arrays, structured arrays, named tuples and, if `batched`, lists of these have
    names. The entries of an array under `key` are `key[0]` or `key[i,j]`. One member's data frame is read row by row,
    as `column[index]`. Only the labels of an index may repeat. The result is a tensor if any part was one.

    Example:
        >>> flatten({"peak": 3, "flow": [0.5, 2.0]}, batched=False)
        (array([3. , 0.5, 2. ]), ['peak', 'flow[0]', 'flow[1]'])
    """
    if isinstance(value, Mapping) or (_is_named_tuple(value) and not batched):
        return _flatten_mapping(value if isinstance(value, Mapping) else value._asdict(), batched)
    if is_pandas(value):
        return _flatten_pandas(value, batched)
    if is_data_array(value):
        return _flatten_data_array(value, batched)
    # The fields of a structured array, or the columns of another library's data frame.
    if is_structured(value) or (batched and isinstance(getattr(value, "columns", None), list)):
        keys = value.dtype.names if is_structured(value) else value.columns
        return _flatten_mapping({key: value[key] for key in keys}, batched)
    if (names := get_names(value)) is not None and math.prod(value.shape[batched:]) == len(names):
        return interop.to_float64(value).reshape((len(value), -1) if batched else -1), names
    if batched and isinstance(value, list | tuple) and any(map(has_labels, value)):
        return _flatten_members(value)
    return value, None


def get_row_labels(value: Any) -> list[str] | None:
    """Return the labels of the first axis of a table, or of a dict's first entry that has any, if they are distinct."""
    if isinstance(value, Mapping):
        return next(filter(None, map(get_row_labels, value.values())), None)
    index = value.index if is_pandas(value) else _get_coordinate(value, 0)
    return format_index(index) if index is not None and index.is_unique else None


def get_column_labels(value: Any) -> list[str] | None:
    """Return the labels of the last axis of a data frame or of xarray's array."""
    index = _get_coordinate(value, -1) if is_data_array(value) else getattr(value, "columns", None)
    return None if index is None else [str(label) for label in index]


def check_member_order(outputs: Any) -> None:
    """Reject rows whose labels leave the members' order ambiguous, such as a permutation of the member numbers."""
    rows = get_row_labels(outputs) or []
    numbers = list(map(str, range(len(rows))))
    if isinstance(outputs, Mapping) and rows != numbers:
        labels = {f"the rows of {key!r}": get_row_labels(entry) for key, entry in outputs.items()}
        check_common_order({subject: each for subject, each in labels.items() if each}, "the members")
    if rows != numbers and set(rows) == set(numbers):
        raise LabelError(
            f"The rows of the model's outputs are labelled {format_names(rows)}, and the members are "
            f"{format_names(numbers)}. Call sort_index() if the index numbers the members, or reset_index(drop=True) "
            "if the rows are in their order."
        )


def order_items(
    given: Any, names: Sequence[str], subject: str, owner: str = "the parameters", default: Any = None
) -> Any:
    """List the items of a dict, series or data frame in the order of `names`. Anything else is returned unchanged.

    The label `k` stands for every `k[i]`. With a `default`, names may be absent, but every label must be used.
    """
    given = to_frame(given)
    if not is_pandas(given) and not isinstance(given, Mapping):
        return given
    if is_pandas(given) and given.ndim == 2 and set(names) != set(format_index(given.index)):
        has_named_columns = has_explicit_names(names) and set(names) == set(format_index(given.columns))
        given = given.T if has_named_columns or len(given) != len(names) == given.shape[1] else given
    labels = format_index(given.index if is_pandas(given) else given)
    items = list(given.to_numpy() if is_pandas(given) else given.values())
    is_unnamed = not (names and has_explicit_names(names)) and not any(locate_labels(names, labels))
    optional = () if default is None else range(len(names))
    indices = None if is_unnamed else align_labels(names, labels, subject, owner, optional=optional, broadcast=True)
    if indices and -1 in indices and len(set(indices)) <= len(labels):
        raise LabelError(describe_conflict(names, labels, subject, owner))
    return items if indices is None else [default if index < 0 else items[index] for index in indices]


def to_frame(value: Any) -> Any:
    """Convert xarray's vector or matrix to that of pandas, and return anything else unchanged."""
    return value.to_pandas() if is_data_array(value) and value.ndim in (1, 2) else value


def check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        raise ValueError(
            f"the name {Counter(names).most_common(1)[0][0]!r} is used more than once; give each value a name of its "
            "own, or give a plain array, which is read by position"
        )


def align_members(rows: Mapping[int, tuple[Any, Sequence[str]]]) -> tuple[dict[int, Any], list[str]]:
    """Align rows by name, with NaN for missing names. The longest, then most frequent, name order comes first."""
    orders = Counter(tuple(names) for _, names in rows.values())
    keys = {order: _index_repeats(order) for order in sorted(orders, key=lambda order: (-len(order), -orders[order]))}
    columns = dict.fromkeys(itertools.chain(*keys.values()))
    indices = {order: [lookup.get(column, -1) for column in columns] for order, lookup in keys.items()}
    aligned = {member: select_columns(row.reshape(-1), indices[tuple(names)]) for member, (row, names) in rows.items()}
    return aligned, [name for name, _ in columns]


def select_columns(values: Any, indices: Sequence[int]) -> Any:
    """Index the last axis of an array or a tensor. The index −1 gives NaN."""
    if list(indices) == list(range(values.shape[-1])):
        return values
    return interop.concatenate([values, values[..., :1] * math.nan])[..., list(indices)]


def is_leftover_index(names: Sequence[Sequence[str]], observed: Sequence[str]) -> bool:
    """Return whether the labels are numbers or dates that differ between members, and the data have no labels.

    Such labels are an index left over from sorting or filtering, and aligning by them would undo that operation.
    """
    if len({tuple(row) for row in names}) < 2 or len({len(row) for row in names}) > 1:
        return False
    labels = set(itertools.chain(*names))
    is_unlabelled = not observed or (is_default_index(observed) and labels.isdisjoint(observed))
    return is_unlabelled and all(re.fullmatch(r"-?\d[-+:.e \d]*", label) for label in labels)


def _index_repeats(names: Sequence[str]) -> dict[tuple[str, int], int]:
    """Map each name, with the number of its earlier occurrences, to its index."""
    occurrences: defaultdict[str, itertools.count[int]] = defaultdict(itertools.count)
    return {(name, next(occurrences[name])): index for index, name in enumerate(names)}


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_data_array(value: object) -> bool:
    return all(hasattr(type(value), name) for name in ("dims", "coords", "attrs", "data"))


def is_structured(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.void) and value.dtype.names is not None


def _get_coordinate(value: Any, axis: int) -> Any:
    has_coordinate = is_data_array(value) and value.ndim and value.dims[axis] in value.coords
    return value.coords[value.dims[axis]].to_index() if has_coordinate else None


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_asdict")


def has_labels(value: Any) -> bool:
    container = isinstance(value, Mapping) or is_pandas(value) or is_data_array(value) or _is_named_tuple(value)
    return is_structured(value) or container or get_names(value) is not None


def format_index(index: Any) -> list[str]:
    """Format an index as strings. float32 values keep their shortest representation, so 0.1 stays "0.1"."""
    keys = np.asarray(index) if getattr(index, "dtype", None) == np.float32 else index
    return [",".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]


def _convert_numbers(value: Any, key: object) -> Any:
    """Convert an array or a series to float64, rejecting the dates, strings and complex numbers that could be cast."""
    if is_pandas(value) and value.dtype.kind in "biuf":
        return value.to_numpy(np.float64, na_value=np.nan, copy=True)
    try:
        if is_pandas(value):  # one number in each cell
            return interop.to_float64(value.astype(object).where(value.notna(), None).tolist()).reshape(len(value))
        return interop.to_float64(np.nan if value is None else value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{key!r} must hold real numbers: {error}") from error


def _flatten_mapping(mapping: Mapping[Any, Any], batched: bool) -> Flat:
    if not mapping:
        raise ValueError("the dict is empty")
    if not batched and all(type(key) is str and type(entry) is float for key, entry in mapping.items()):
        return np.array(list(mapping.values())), list(mapping)  # a program may have thousands
    parts, names = list[Any](), list[list[str]]()
    row_labels = get_row_labels(mapping) if batched else None
    for key, entry in zip(format_index(mapping), mapping.values(), strict=True):
        is_member_series = batched and is_pandas(entry) and entry.ndim == 1
        part, subscripts = (entry, None) if is_member_series else flatten(entry, batched)
        part = _convert_numbers(part, key)
        if batched and (part.ndim == 0 or (parts and len(part) != len(parts[0]))):
            raise ValueError(f"{key!r} has shape {tuple(part.shape)}, but each entry needs a row for each member")
        subscripts = subscripts or format_index(np.ndindex(*part.shape[batched:]))
        names.append([f"{key}[{subscript}]" if subscript else key for subscript in subscripts])
        entry_rows = row_labels and get_row_labels(entry)
        order = align_labels(row_labels, entry_rows, f"the rows of {key!r}", "the rows of the first entry")
        parts.append(part.reshape((len(part), -1) if batched else -1)[order or slice(None)])
    check_distinct([name for entry_names in names for name in dict.fromkeys(entry_names)])
    return interop.concatenate(parts), list(itertools.chain(*names))


def _flatten_pandas(table: Any, batched: bool) -> Flat:
    if table.ndim == 1 and (not batched or table.name is None):
        return _convert_numbers(table, table.name or "the series"), None if batched else format_index(table.index)
    frame = table.to_frame() if table.ndim == 1 else table
    if is_numeric_frame(frame):
        values = np.array(frame.to_numpy(dtype=np.float64), order="C")
    else:
        values = np.stack([_convert_numbers(column, key) for key, column in frame.items()], axis=1)
    columns = format_index(frame.columns)
    if batched:
        return values, columns
    return values.reshape(-1), [f"{column}[{row}]" for row in format_index(frame.index) for column in columns]


def is_numeric_frame(frame: Any) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)


def _flatten_data_array(array: Any, batched: bool) -> Flat:
    """Use coordinates as labels. Several dimensions are named and sorted, as in `site=a,time=3`."""
    dims = array.dims[batched:]
    coordinates = {coordinate.dims: coordinate for coordinate in array.coords.values()}
    coordinates |= {(dim,): array.coords[dim] for dim in dims if dim in array.coords}
    named = len(dims) > 1 and not all(str(dim).startswith("dim_") for dim in dims)
    if not named and not any((dim,) in coordinates for dim in dims):
        return array.values, None
    axes = [
        format_index(coordinates[dim,].to_index() if (dim,) in coordinates else range(array.sizes[dim])) for dim in dims
    ]
    order = sorted(range(len(dims)), key=lambda axis: str(dims[axis]))
    names = [",".join(f"{dims[axis]}={point[axis]}" for axis in order) for point in itertools.product(*axes)]
    values = _convert_numbers(array.values, str(array.name or "the array"))
    return values.reshape((len(values), -1) if batched else -1), names if len(dims) > 1 else axes[0]


def _flatten_members(members: Sequence[Any]) -> Flat:
    """Flatten a list with one entry per member, in which None marks a failed member."""
    rows = {member: flatten(entry, batched=False) for member, entry in enumerate(members) if entry is not None}
    named = {member: (row, names) for member, (row, names) in rows.items() if names is not None}
    if not named:
        return members, None
    for member in rows.keys() - named.keys():
        if np.isfinite(interop.to_numpy(rows[member][0])).any():
            raise ValueError(f"the outputs of member {member} have no names, but those of member {min(named)} do")
    aligned, names = align_members(named)
    missing = next(iter(aligned.values())) * np.nan
    return interop.concatenate([aligned.get(member, missing)[None] for member in range(len(members))], axis=0), names
