"""Reading the numbers of a program's output file, by name or by position. docs/command-line.md lists the formats."""

import os
import re
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, filterfalse, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from faki.labels.alignment import Remarks, align_labels, locate_labels
from faki.storage.numbers import describe_invalid_number, is_number, parse_number
from faki.storage.rows import CELL, SPACES, Row, Rows, read_rows
from faki.storage.table_layout import (
    COMMENT_REMARK,
    SUMMARY_LABEL,
    SUMMARY_ROW_ERROR,
    build_table,
    contains_names,
    find_header_by_key,
    find_summary_columns,
    find_unused_labels,
    has_data_layout,
    has_only_units,
    has_units_layout,
    locate_names,
)
from faki.storage.text import FileError


class Reading(NamedTuple):
    """The numbers of a file, their labels if it has any, and the assumptions made in reading it."""

    values: np.ndarray
    labels: list[str] | None
    remarks: Remarks


def read_numbers(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Collection[float] = (),
    names: Sequence[str] | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """Every number of a text file or a workbook, row by row, as a flat float64 array with NaN where a value is missing.

    Titles above the numbers, comments and a label in front of each row are skipped. Anything else that is not a
    number, and anything that could be read in two ways, raises a `ValueError` with the file, the line and the cause.

    Args:
        path: The file to read.
        encoding: The code page of a file that is not Unicode. The default is cp1252.
        decimal: "." or ",", for files in which the decimal mark is ambiguous.
        missing: Numbers that stand for a missing value, such as -9999.
        names: If the file labels its numbers, by row or in a header, return those with these labels, in this order.
        sheet: The sheet of a workbook, if several hold numbers.

    >>> from pathlib import Path
    >>> from faki.storage.tables import read_numbers
    >>> _ = Path("output.txt").write_text("1.25D+00 -9999 3")
    >>> read_numbers("output.txt", missing=[-9999]).tolist()
    [1.25, nan, 3.0]
    """
    options = {"encoding": encoding, "decimal": decimal, "missing": missing, "sheet": sheet}
    values, labels, remarks = read_with_labels(path, names, **options)
    if not names and labels and SUMMARY_LABEL.fullmatch(last_label := labels[-1].partition("[")[0]):
        width = sum(label.partition("[")[0] == last_label for label in labels)
        if len(values) % width == 0 and find_summary_columns(values.reshape(-1, width)).any():
            raise FileError.from_line(Path(path), None, f"{labels[-1]!r}: {SUMMARY_ROW_ERROR}, or pass names")
    for remark in [remark for remark, severity in remarks.items() if severity == "doubt"]:
        warnings.warn(remark, stacklevel=2)
    return values


def read_with_labels(path: str | os.PathLike[str], names: Sequence[str] | None = None, **options: Any) -> Reading:
    """Return the numbers of `read_numbers`, with the labels that the file gives them."""
    values, labels, remarks = read_named(Path(path), names, **options)
    return Reading(values[: len(names)], list(names), remarks) if names and labels else Reading(values, labels, remarks)


def read_named(path: Path, names: Sequence[str] | None, known_names: Sequence[str] = (), **options: Any) -> Reading:
    """If the file has `names`, return those first, then its other labelled numbers.

    Without `names`, `known_names` are labels that it may have. See `read_rows` for `options`.
    """
    known_names = names or known_names
    rows = read_rows(path, known_names=known_names, **options)
    if not (names and is_number(names[0])) and (plain_values := rows.read_plain_numbers()) is not None:
        return Reading(plain_values, None, {})
    headers = (row for row in rows.head if "value" in "".join(row.cells).casefold())  # matching every cell is slow
    if any(all(locate_labels(["name", "value"], row.cells)) for row in headers):
        table = build_table(rows, find_header_by_key(rows, "value"))
        if names or not table.read_other_numbers(["value"], ["name"]):
            return select_named(table.rows, table.locate_columns(["value"]), table.read_labels("name"), names)
    if known_names and (reading := _read_row_under_names(rows, known_names, is_complete=bool(names))):
        return reading
    if names and (reading := _read_pairs(rows, names)):
        return reading
    values, labels = _read_block(rows)
    order = align_labels(names, labels, path.name, "the observations")
    return Reading(values if order is None else values[order], None if names else labels, rows.remarks)


def select_named(
    rows: Rows,
    columns: Sequence[int],
    labels: list[str] | None,
    names: Sequence[str] | None,
    header_line: int | None = None,
) -> Reading:
    """Read one column or one row, whose cells have `labels`: all of it, or `names` and then the other numbers."""
    if not names or not labels:
        return Reading(rows.read_numbers(columns), labels, rows.remarks)
    indices = locate_names(names, labels, rows, header_line)
    others = find_unused_labels(labels, indices)
    values = None
    with suppress(FileError):
        values = rows.read_numbers(columns)[np.concatenate([indices, others])]
    if values is None or np.isnan(values[len(indices) :]).any():  # the other cells may be text, or empty beside a title
        cells, marks = list(rows.iterate_cells(columns)), rows.decimal or ".,"
        others = others[[any(parse_number(cells[i][1] or "x", mark) is not None for mark in marks) for i in others]]
        values = rows.parse_cells([cells[index] for index in chain(indices, others)])
    return Reading(values, [*names, *(labels[index] for index in others)], rows.remarks)


def _read_row_under_names(rows: Rows, names: Sequence[str], is_complete: bool) -> Reading | None:
    """Read the one row of numbers under a header of `names`, if there is such a header. Other columns may hold text.

    Unless the file `is_complete`, it may lack some of `names`, and may instead be a block of several rows.
    """
    end = next(filter(_is_data_row, chain(rows.head, [rows.last])), rows.head[-1])
    above = list(takewhile(lambda row: row.line < end.line, rows.merge_comments()))
    if (header := next((row for row in reversed(above) if _is_header(row, names)), None)) is None:
        return None
    columns = sorted(set(chain(*locate_labels(names, header.labels))))
    row_labels = [" ".join(row.labels[:-1]).removesuffix(":") for row in rows.head if row.line > header.line]
    has_pairs = contains_names(row_labels, names)  # then the header may be a title, such as "computed head"

    def has_values(row: Row) -> bool:
        cells = [row.cells[index] for index in columns if len(row.cells) == len(header.cells) and not has_pairs]
        return _is_data_row(row) or (row.has_number() and 2 * sum(map(is_number, cells)) > len(columns))

    data = list(islice(filter(has_values, rows.select_below(header.line, drop_copies=False)), 2))
    is_record = data == [rows.last] and len(set(header.labels)) == len(header.cells) == len(rows.last.cells)
    if not data or not (is_complete or is_record):
        return None
    if len(data) > 1:
        raise rows.make_error(data[1].line, f"there is more than one row under the header on line {header.line}")
    if len(data[0].cells) != len(header.cells):
        raise rows.make_error(data[0].line, f"the row is not as wide as the header on line {header.line}")
    row = replace(rows, text="\n" * data[0].line + "\t".join(data[0].cells) + "\n")
    names = names if is_complete else [header.labels[index] for index in columns]
    return select_named(row, range(len(header.cells)), header.labels, names, header.line)


def _is_data_row(row: Row) -> bool:
    return row.is_numeric() and (row.has_number() or len(row.cells) == 1)


def _is_header(row: Row, names: Sequence[str]) -> bool:
    """Whether the row consists of these names, unlike a title that mentions one, or a row of "name value"."""
    if 2 * len(row.cells) < len(names):
        return False
    matched = list(chain(*locate_labels(names, row.labels)))
    is_pair = is_number(row.cells[-1]) and len(row.cells) - 1 not in matched
    return not is_pair and 2 * len(matched) >= len(names) and contains_names(row.labels, names)


def _read_pairs(rows: Rows, names: Sequence[str]) -> Reading | None:
    """Read the rows of a label and a value, if they have `names`. Between spaces, a label may be several words."""
    pairs = rows.substitute(r"\t(?=[^\t\n]*\t)", " ") if rows.delimiter == SPACES else rows
    pairs = pairs.substitute(rf"\n(?!{CELL}\t{CELL}[\t ]*+\n).+", "\n")
    labels = [label.removesuffix(":") for label in pairs.read_labels(0)]
    if not contains_names(labels, names):
        return None
    if rows.delimiter != SPACES:
        rows.add_remark([row for row in rows.comments if has_data_layout(row, [False, True])], "note", COMMENT_REMARK)
    return select_named(pairs, [1], labels, names)


def _read_block(rows: Rows) -> tuple[np.ndarray, list[str] | None]:
    """Return the block of numbers that ends the file, and their labels if each has one."""
    is_labelled = _has_label(rows.last) and not any(map(Row.is_numeric, rows.head))
    is_data = _has_label if is_labelled else Row.is_numeric
    titles = list(takewhile(lambda row: row.line < rows.last.line and not is_data(row), rows))
    while is_labelled and titles and _follows_header(titles, len(rows.last.cells)):
        titles.pop()
    body = rows.select_below(titles[-1].line, titles[-1].cells != rows.last.cells) if titles else rows
    first, width = body.head[0], len(body.head[0].cells)
    if titles and len(body.head) > 1 and has_units_layout(first):
        raise rows.make_error(first.line, "this row could be units or missing values: remove it, or write NA")
    invalid_rows = (row for row in body if not _is_word(row.cells[0])) if is_labelled else ()
    for row in chain((row for row in titles if not _is_title(row, width)), invalid_rows):
        invalid_cell = next(filterfalse(is_number, row.cells[is_labelled:]), row.cells[0])
        raise rows.make_error(row.line, describe_invalid_number(invalid_cell))
    ragged = body.find_ragged_row(width, width)
    if ragged and (is_labelled or rows.delimiter != SPACES):
        raise rows.make_error(ragged.line, f"line {first.line} has {width} cells, but this row has {len(ragged.cells)}")
    values = body.read_numbers(None if ragged else range(is_labelled, width))
    if is_labelled:
        suffixes = [f"[{index}]" for index in range(width - 1)] if width > 2 else [""]
        return values, [label.removesuffix(":") + suffix for label in body.read_labels(0) for suffix in suffixes]
    above = takewhile(lambda row: row.line < first.line, rows.merge_comments())
    headers = [row for row in above if len(row.cells) == width and all(row.cells[1:]) and any(map(_is_word, row.cells))]
    headers = headers[:-1] if len(headers) > 1 and has_only_units(headers[-1]) else headers
    return values, headers[-1].labels if headers and len(body.head) == 1 and width > 1 else None


def _has_label(row: Row) -> bool:
    label, *values = row.cells
    return _is_word(label) and any(values) and all(map(is_number, values))


def _is_word(cell: str) -> bool:
    return re.match(r"[^\w.*]*[^\W\d]|.*[^\W\d]{3}", cell) is not None and not is_number(cell)


def _follows_header(titles: list[Row], width: int) -> bool:
    """Whether the last of the rows above the first valid one is data with an empty or invalid cell, and not a title."""
    label, *values = titles[-1].cells
    has_values = all(any(map(is_number, cell.split() or [""])) for cell in values)
    has_header = any(len(row.cells) == width and all(row.cells[1:]) for row in titles[:-1])
    return len(values) == width - 1 and _is_word(label) and has_values and has_header


def _is_title(row: Row, width: int) -> bool:
    """Whether a row above the numbers can be skipped, and is not a row of numbers with an invalid cell."""
    numbers = [cell for cell in row.cells if cell and is_number(cell)]
    if not any(map(_is_word, row.cells)):
        return re.fullmatch(r"[-=_+~ ]*", "".join(row.cells)) is not None
    has_invalid_number = any(re.fullmatch(r"\W*\d[\d\W]*", cell) for cell in row.cells[1:]) and not numbers
    if len(row.cells) == width and (has_invalid_number or (numbers and row.cells[0] == numbers[0])):
        return False
    return 2 * len(numbers) <= len(row.cells)
