"""Indexed names such as `k[0]` and `k[3,4]`, which belong to the entry `k`, and lists of names in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_INDEXED_NAME = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")


def format_names(names: Sequence[object], limit: int = 8) -> str:
    """Quote the first `limit` names, and count the rest."""
    text = ", ".join(map(repr, names[:limit]))
    return text if len(names) <= limit else f"{text} and {len(names) - limit} more"


def format_by_entry(selected: Sequence[str], names: Sequence[str], limit: int = 8) -> str:
    """Summarise the `selected` ones of `names`, as in "120 of the 576 values of 'k', 'rate'"."""
    entries = group_entry_columns(names if len(selected) > limit else [])
    large = [item for item in group_entry_columns(selected).items() if len(item[1]) > limit and item[0] in entries]
    summaries = [f"{len(part):,} of the {len(entries[entry]):,} values of {entry!r}" for entry, part in large[:limit]]
    summarised = {index for _, part in large[:limit] for index in part}
    others = [name for index, name in enumerate(selected) if index not in summarised]
    return ", ".join(filter(None, [*summaries, format_names(others, limit)]))


def make_indexed_names(entry: str, shape: int | tuple[int, ...]) -> list[str]:
    """Name the elements of an array of this `shape`."""
    return [f"{entry}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def group_entry_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns of each entry. A name without an index is an entry by itself."""
    entries: dict[str, list[int]] = {}
    all_names = set(names)
    for column, name in enumerate(names):
        stem = name.rpartition("[")[0] if name.endswith("]") else ""
        entries.setdefault(stem if stem and stem not in all_names else name, []).append(column)
    return entries


def find_entry_columns(entry: str, names: Sequence[str]) -> list[int]:
    """Return the columns of `k[…]` for the entry `k`, and of `k[1,…]` for its slice `k[1]`."""
    prefixes = (f"{entry}[", f"{entry[:-1]},") if entry.endswith("]") else (f"{entry}[",)
    return [column for column, name in enumerate(names) if name.startswith(prefixes)]


def find_array_columns(names: Sequence[str]) -> dict[str, np.ndarray]:
    """For each `k` whose elements `k[i]` or `k[i,j]` fill an array, return their columns in that shape."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        if match := _INDEXED_NAME.fullmatch(name):
            entries.setdefault(match[1], {})[tuple(map(int, match[2].split(",")))] = column
    arrays, all_names = {}, set(names)
    for entry, columns in entries.items():
        shape = tuple(last + 1 for last in max(columns))
        if entry not in all_names and len(columns) == np.prod(shape) and set(columns) == set(np.ndindex(shape)):
            arrays[entry] = np.reshape([columns[index] for index in np.ndindex(shape)], shape)
    return arrays


def find_named_columns(name: str, names: list[str]) -> np.ndarray | None:
    """Return the column of a name, or the columns of an entry, in its shape if they fill an array."""
    if name in names:
        return np.array(names.index(name))
    if not (columns := find_entry_columns(name, names)):
        return None
    start = len(name) + names[columns[0]].startswith(f"{name}[")  # of the indices that follow those in `name`
    indices = [f"_[{names[column][start:]}" for column in columns]
    return np.array(columns)[find_array_columns(indices).get("_", slice(None))]


def normalise_name(name: str) -> str:
    """Remove differences of case and spacing, and a leading apostrophe or #."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'#").replace("_", " ").split())


def suggest_match(name: str, choices: Iterable[str]) -> str:
    """Return a message suffix with the choice that is closest to `name`, or "" if none is close."""
    folded = {normalise_name(choice): choice for choice in choices}
    closest = difflib.get_close_matches(normalise_name(name), folded, n=1)
    return f"; did you mean {folded[closest[0]]!r}?" if closest else ""
