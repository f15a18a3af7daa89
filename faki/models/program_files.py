"""A program's files: the parameter file, templates with `{{name}}` placeholders, and the outputs."""

import codecs
import csv
import functools
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faki.labels.alignment import Remarks, locate_labels
from faki.labels.arrays import Expected, convert_stripped_outputs, strip_units
from faki.labels.containers import flatten
from faki.labels.interop import attach_names, get_names, to_numpy
from faki.labels.names import format_names, suggest_match
from faki.storage.tables import Reading, read_numbers, read_with_labels

Reader = Callable[[Path], Any]
Writer = Callable[[Mapping[str, float | int | str]], bytes]  # the content of a file, from a member's values

_PLACEHOLDER = re.compile(r"\{\{(?!\{)(.+?)\}\}")


@dataclass(frozen=True)
class Template:
    """Text with placeholders, `{{name}}` or `{{name:format}}`, and `{{"{{"}}` for `{{`. `source` is for messages."""

    text: str
    source: str
    encoding: str = "utf-8"

    @classmethod
    def from_file(cls, path: Path) -> "Template":
        """Read a template so that writing it back changes no byte outside the placeholders."""
        data = path.read_bytes()
        byte_order_marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        try:
            encoding = byte_order_marks.get(data[:2], "utf-8")
            template = cls(data.decode(encoding), str(path), encoding)
        except UnicodeDecodeError:
            template = cls(data.decode("latin-1"), str(path), "latin-1")
        if not _PLACEHOLDER.search(template.text):
            raise ValueError(f"the template {path} has no placeholder; write {{{{name}}}} where a value belongs")
        return template

    def __call__(self, values: Mapping[str, float | int | str]) -> bytes:
        return self.fill(values).encode(self.encoding)

    def fill(self, values: Mapping[str, float | int | str]) -> str:
        """Replace the placeholders in one pass, so that substituted text is never parsed."""
        return _PLACEHOLDER.sub(lambda match: self._format_placeholder(match, values), self.text)

    def _format_placeholder(self, match: re.Match[str], values: Mapping[str, float | int | str]) -> str:
        name, format_spec = match[1].strip(), ""
        if name == '"{{"':
            return "{{"
        if name not in values and ":" in name:
            name, format_spec = (part.strip() for part in name.rsplit(":", 1))
        try:
            return format(values[name], format_spec)
        except KeyError:
            problem = (
                f"names no parameter{suggest_match(name, values) or f'; the names are {format_names(list(values))}'}"
            )
        except ValueError:
            problem = "has a format that does not suit its value; try one like 12.5e or .6f"
        line = self.text.count("\n", 0, match.start()) + 1
        raise ValueError(f"{self.source}, line {line}: {match[0]} {problem}")


def format_parameter_file(filename: str, values: Mapping[str, float]) -> str:
    """Format `values` at full precision as JSON, CSV or `name value` lines, by the suffix of `filename`."""
    suffix = Path(filename).suffix.lower()
    if suffix == ".json":
        return json.dumps(values, indent=1) + "\n"
    if suffix == ".csv":
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([values.keys(), values.values()])
        return text.getvalue()
    for name in values:
        if name.splitlines() != [name]:
            raise ValueError(f"the name {name!r} does not fit on one line of {filename}; use a .json or .csv file")
    return "".join(f"{name} {value!r}\n" for name, value in values.items())


def select_reader(read: Reader | None, observed: Sequence[str]) -> Reader:
    """Replace the built-in reader, keeping its options, by the variant that knows and returns labels."""
    bound = read if isinstance(read, functools.partial) else functools.partial(read or read_numbers)
    if bound.func is read_numbers:
        return functools.partial(read_with_labels, *bound.args, known_names=observed, **bound.keywords)
    return read or bound


def join_outputs(
    parts: dict[str, Any], shape: tuple[int, ...] | None, observed: Sequence[str], expected: Expected | None
) -> tuple[Any, Remarks]:
    """Join the values read from each file, and convert them to the data's units."""
    if all(isinstance(part, Reading) for part in parts.values()):
        values, remarks = _join_readings(list(parts.values()), observed)
    else:
        values, remarks = _join_named_values(parts, expected)
    is_unnamed = isinstance(values, np.ndarray) and get_names(values) is None
    return values.reshape(shape) if is_unnamed and shape and values.size == np.prod(shape) else values, remarks


def _join_readings(parts: list[Reading], observed: Sequence[str]) -> tuple[Any, Remarks]:
    """Join the numbers with the files' labels. The numbers of a file without labels are paired by position."""
    values = np.concatenate([part.values for part in parts])
    remarks = {text: weight for part in parts for text, weight in part.remarks.items()}
    if not observed or not any(part.labels for part in parts):
        return values, remarks
    file_labels = [label for part in parts for label in part.labels or [""] * len(part.values)]
    if len(file_labels) != len(observed):
        return (
            attach_names(values, file_labels)
            if all(file_labels) and all(locate_labels(observed, file_labels))
            else values
        ), remarks
    labels = [label or name for label, name in zip(file_labels, observed, strict=True)]
    return attach_names(values, labels), remarks


def _join_named_values(parts: dict[str, Any], expected: Expected | None) -> tuple[Any, Remarks]:
    """Join a custom reader's values. Names get the file's name as a prefix if some are missing or repeated."""
    unitless, units, codes = strip_units(parts, batched=False)
    flat = {name: flatten(part, batched=False) for name, part in unitless.items()}
    arrays = {name: attach_names(to_numpy(values).ravel(), names) for name, (values, names) in flat.items()}
    values = np.concatenate(list(arrays.values()))
    names = [name for part in arrays.values() for name in get_names(part) or ()]
    if names and len(parts) > 1 and len(set(names)) < len(values):
        names = flatten(arrays, batched=False)[1] or []
    return convert_stripped_outputs(attach_names(values, names or None), units, codes, False, expected)
