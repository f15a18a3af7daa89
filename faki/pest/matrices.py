"""Matrices with named rows and columns, in PEST's binary and text forms and as CSV, and uncertainty (.unc) files.

The covariances of a log-transformed parameter are those of its log10.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from faki.pest.text import (
    decode,
    format_excerpt,
    join_names,
    parse_required_number,
    read_content_lines,
    resolve_path,
    split_words,
)
from faki.storage.numbers import is_number
from faki.storage.rows import read_rows
from faki.storage.table_layout import build_table
from faki.storage.table_writer import unescape_formula
from faki.storage.text import FileError

_MATRIX_KEYS = ("file", "variance_multiplier", "parameter_list_file", "first_parameter", "last_parameter")

_Entries = list[tuple[int, str, str]]  # the line, the keyword or name in lower case, and its value


class Matrix(NamedTuple):
    values: Any  # a NumPy array, or a sparse one of SciPy's
    rows: list[str]  # empty for a text matrix without names
    columns: list[str]

    def to_dense(self) -> np.ndarray:
        return self.values.toarray() if sparse.issparse(self.values) else self.values

    def select_columns(self, names: Sequence[str]) -> np.ndarray:
        indices = {name: index for index, name in enumerate(self.columns)}
        return self.values[:, [indices[name] for name in names]]


class Covariance(NamedTuple):
    sd: np.ndarray
    blocks: list[tuple[np.ndarray, np.ndarray]]  # the indices and the correlations of each set of correlated names


def read_matrix(path: Path) -> Matrix:
    """The suffix determines the format: binary, CSV or PEST's text."""
    readers = {".jco": _read_binary, ".jcb": _read_binary, ".bin": _read_binary, ".csv": _read_csv}
    matrix = readers.get(path.suffix.lower(), _read_text)(path)
    _check_distinct(path, matrix.rows)
    _check_distinct(path, matrix.columns)
    return matrix


def _check_distinct(path: Path, names: list[str]) -> None:
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise FileError.from_line(path, None, f"{name} is given twice" if name else f"{count} names are empty")


def _read_binary(path: Path) -> Matrix:
    """The first three integers determine the layout."""
    file = io.BytesIO(path.read_bytes())
    try:
        columns, rows, count = _read_array(file, "<i4", 3).tolist()
        matrix = _read_dense(file, -rows) if columns == 0 else _read_sparse(file, rows, columns, count)
        if file.read(1) or not matrix.columns:
            raise ValueError(f"its size does not match its header {columns}, {rows}, {count}")
    except ValueError as error:
        cause = f"this is not a binary matrix of PEST's, or it is truncated: {error}"
        raise FileError.from_line(path, None, cause) from None
    return matrix


def _read_sparse(file: io.BytesIO, row_count: int, column_count: int, entry_count: int) -> Matrix:
    """The old layout has negative sizes, and one index that counts from 1 along the columns."""
    is_old, shape = column_count < 0, (abs(row_count), abs(column_count))
    entries = _read_array(file, "<u4,<f8" if is_old else "<i4,<i4,<f8", entry_count)
    *indices, values = (entries[field] for field in entries.dtype.names or ())
    if is_old:
        indices = list(np.unravel_index(indices[0].astype(np.int64) - 1, shape, order="F"))
    columns = list(map(_decode_name, _read_array(file, "S12" if is_old else "S200", shape[1])))
    rows = list(map(_decode_name, _read_array(file, "S20" if is_old else "S200", shape[0])))
    return Matrix(sparse.coo_array((values, indices), shape), rows, columns)


def _read_dense(file: io.BytesIO, column_count: int) -> Matrix:
    columns = [_decode_name(file.read(length)) for length in _read_array(file, "<i4", column_count)]
    rows, values = [], []
    while file.tell() < len(file.getvalue()):
        rows.append(_decode_name(file.read(*_read_array(file, "<i4", 1))))
        values.append(_read_array(file, "<f8", column_count))
    return Matrix(np.reshape(values, (len(rows), column_count)), rows, columns)


def _read_array(file: io.BytesIO, dtype: str, count: int) -> np.ndarray:
    """Raise ValueError if the file ends before `count` items."""
    return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)


def _decode_name(text: bytes) -> str:
    return decode(text.strip(b" \0")).lower()


def _read_text(path: Path) -> Matrix:
    lines = read_content_lines(path)
    number, first = next(lines, (1, ""))
    if not (header := re.fullmatch(r"(\d+)[\s,]+(\d+)[\s,]+(2|1|-1),?", first)):
        cause = f"a matrix begins with its row count, its column count and 2, 1 or -1, not {format_excerpt(first)}"
        raise FileError.from_line(path, number, cause)
    rows, columns, code = map(int, header.groups())
    parts, names = [np.empty(0)], list[list[str]]()
    for number, line in lines:
        if line.startswith("*"):
            names.append([])
        elif names:
            names[-1].append(line.lower())
        else:
            parts.append(_parse_values(path, number, line.replace(",", " ").split()))
    values, (row_names, column_names) = np.concatenate(parts), (names[0], names[-1]) if names else ([], [])
    has_values = 0 < len(values) == (rows if code == -1 else rows * columns) and (code == 2 or rows == columns)
    if not has_values or (names and (len(row_names), len(column_names)) != (rows, columns)):
        content = f"{len(values):,} numbers and {sum(map(len, names)):,} names"
        raise FileError.from_line(path, None, f"its first line, {first!r}, does not match its {content}")
    return Matrix(sparse.diags_array(values) if code == -1 else values.reshape(rows, columns), row_names, column_names)


def _parse_values(path: Path, line: int, texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        return np.array([parse_required_number(path, line, text, "each value") for text in texts])


def _read_csv(path: Path) -> Matrix:
    """The header names the columns, and real_name, name or else the first column the rows. Text is skipped."""
    rows = read_rows(path)
    table = build_table(rows, next((row for row in rows if row.cells[1:] and all(row.cells[1:])), rows.head[0]))
    name_index, *_ = table.locate_columns(list(filter(table.has_column, ["real_name", "name"]))) or [0]
    indices = [
        index
        for index, name in enumerate(table.header.cells)
        if index != name_index and name and any(is_number(row.cells[index]) for row in table.rows.head)
    ]
    axes = table.rows.read_labels(name_index), np.take(table.header.labels, indices).tolist()
    values = table.rows.read_numbers(indices).reshape(len(axes[0]), len(indices))
    return Matrix(values, *([unescape_formula(name).lower() for name in axis] for axis in axes))


def read_localiser(path: Path, parameters: Mapping[str, str], observations: Mapping[str, str]) -> sparse.csr_array:
    """Return the sparse (d, m) weights. Both arguments map names to groups, and the file must have one of each pair.

    The parameters may be the file's columns, as in PEST++, or its rows. A name takes precedence over its group.
    """
    values, rows, columns = read_matrix(path)
    parameter_labels = {label.lower() for pair in parameters.items() for label in pair}
    if len(parameter_labels.intersection(columns)) >= len(parameter_labels.intersection(rows)):
        values, rows, columns = values.T, columns, rows

    def locate_names(groups: Mapping[str, str], labels: list[str]) -> list[int]:
        lookup = {label: index for index, label in enumerate(labels)}
        indices = [lookup.get(name.lower(), lookup.get(group.lower(), -1)) for name, group in groups.items()]
        if missing := [name for name, index in zip(groups, indices, strict=True) if index < 0]:
            raise FileError.from_line(path, None, f"it has no weights for {join_names(missing)}, nor for their groups")
        return indices

    return sparse.csr_array(values)[locate_names(parameters, rows)][:, locate_names(observations, columns)]


def read_covariance(path: Path, names: Sequence[str], allow_missing: bool = False) -> Covariance:
    """Return the covariance of `names`. The file must cover them; with `allow_missing`, the others get the sd NaN."""
    parts = list(_read_uncertainties(path, names)) if path.suffix.lower() == ".unc" else [_read_square_matrix(path, [])]
    file_names = [name for part in parts for name in part.rows]
    _check_distinct(path, file_names)
    indices = {name: index for index, name in enumerate(file_names)}
    order = [indices.get(name, len(indices)) for name in names]  # a missing name gets a row of zeros
    blocks = [sparse.coo_array(part.values) for part in parts]
    matrix = sparse.csr_array(sparse.block_diag([*blocks, sparse.coo_array((1, 1))]))[order][:, order]
    is_present = np.array([name in indices for name in names])
    is_required = is_present | (not allow_missing or not is_present.any())
    variances = np.where(is_required, matrix.diagonal(), np.nan)
    if invalid := list(compress(names, is_required & ~((variances > 0) & np.isfinite(variances)))):
        raise FileError.from_line(path, None, f"it has no variance above 0 for {join_names(invalid)}")
    sd, labels = np.sqrt(variances), connected_components(matrix != 0, directed=False)[1]
    components = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    correlations = [(block, matrix[block][:, block].toarray() / sd[block] / sd[block, None]) for block in components]
    for block, correlation in correlations:
        if not _is_correlation(correlation):
            block_names = join_names(names[index] for index in block.tolist())
            raise FileError.from_line(path, None, f"the covariance of {block_names} is not symmetric positive definite")
    return Covariance(sd, correlations)


def _is_correlation(matrix: np.ndarray, tolerance: float = 1e-3) -> bool:
    """`tolerance` is the rounding error of a matrix that was written with few digits."""
    is_symmetric = np.abs(matrix - matrix.T).max() <= tolerance
    return is_symmetric and dpotrf(matrix + tolerance * np.eye(len(matrix)))[1] == 0


def _read_square_matrix(path: Path, names: list[str]) -> Matrix:
    """Return the matrix with its columns in row order. As in PEST++, any `names` replace the file's own."""
    values, rows, columns = read_matrix(path)
    names = names or rows
    if values.shape != (len(names), len(names)) or set(rows) != set(columns):
        cause = f"a covariance has the same names for rows and columns, but its shape is {values.shape} for"
        raise FileError.from_line(path, None, f"{cause} the rows [{join_names(names)}] and [{join_names(columns)}]")
    return Matrix(Matrix(sparse.csc_array(values), [], columns or names).select_columns(rows or names), names, names)


def _read_uncertainties(path: Path, adjustable: Sequence[str]) -> Iterator[Matrix]:
    kind, start, entries = "", 0, _Entries()
    for number, line in read_content_lines(path):
        first, *others = split_words(line)
        key, value = first.lower(), " ".join(others)
        if not kind and key == "start" and value.lower() in ("standard_deviation", "covariance_matrix"):
            kind, start, entries = value.lower(), number, []
        elif kind and key == "end" and value.lower() == kind:
            is_matrix, kind = kind == "covariance_matrix", ""
            yield _read_matrix_block(path, start, entries, adjustable) if is_matrix else _read_sd_block(path, entries)
        elif kind and len(others) == 1:
            entries.append((number, key, value))
        else:
            expected = "a name and a value, or END" if kind else "START STANDARD_DEVIATION or START COVARIANCE_MATRIX"
            raise FileError.from_line(path, number, f"this line must be {expected}, and is {format_excerpt(line)}")
    if kind:
        raise FileError.from_line(path, start, f"this block has no END {kind.upper()}")


def _read_sd_block(path: Path, entries: _Entries) -> Matrix:
    """A negative sd gives a negative variance, which `read_covariance` rejects."""
    values = {key: parse_required_number(path, number, text, key) for number, key, text in entries}
    names = [key for _, key, _ in entries if key != "std_multiplier"]
    sds = values.get("std_multiplier", 1.0) * np.array([values[name] for name in names])
    return Matrix(sparse.diags_array(sds * abs(sds)), names, names)


def _read_matrix_block(path: Path, start: int, entries: _Entries, adjustable: Sequence[str]) -> Matrix:
    for number, key, value in entries:
        if key.endswith("file") and not resolve_path(path, value).is_file():
            raise FileError.from_line(path, number, f"{resolve_path(path, value)} does not exist")
        if key.endswith("parameter") and value.lower() not in adjustable:
            raise FileError.from_line(path, number, f"{value} is not an adjustable parameter")
    given = {key: value for _, key, value in entries}
    ends = [adjustable.index(given[key].lower()) for key in ("first_parameter", "last_parameter") if key in given]
    if "file" not in given or given.keys() - _MATRIX_KEYS or len(ends) == 1 or ends != sorted(ends):
        cause = f"this block takes {', '.join(_MATRIX_KEYS)}. It needs the file, and neither or both ends, in order"
        raise FileError.from_line(path, start, cause)
    names = list(adjustable[ends[0] : ends[1] + 1]) if ends else []
    if list_file := given.get("parameter_list_file"):
        names = [line.split()[0].lower() for _, line in read_content_lines(resolve_path(path, list_file))]
    multiplier = parse_required_number(path, start, given.get("variance_multiplier", "1"), "variance_multiplier")
    matrix = _read_square_matrix(resolve_path(path, given["file"]), names)
    return matrix._replace(values=multiplier * matrix.values)
