"""Tables with a header: finding that header among titles, comments and units, and columns by their names.

Each assumption about a row of units, a comment or a title gets a remark.
"""

import difflib
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, compress, pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from faki.labels.alignment import describe_date_ambiguity, locate_labels
from faki.labels.names import format_names, normalise_name
from faki.storage.numbers import is_number
from faki.storage.rows import SPACES, Row, Rows, read_rows
from faki.storage.text import FileError

SUMMARY_ROW_ERROR = "this row sums up the others, and is not data: remove it, or rename it if it is"
SUMMARY_LABEL = re.compile(r"[ :]*(totals?|grand total|sum|mean|average|median|min|max|sd|std|stdev)[ :]*", re.I)

_UNIT_SYMBOL = (
    r"(?:[kMGhdcmµμun]?(?:m|g|s|l|L|Pa|W|J|N|V|A|Hz|mol|bar|S|t)|K|°?[CF]|°|deg\w*|rad|%|‰|1|h|hrs?|hours?|min|sec|d"
    r"|days?|a|yr?|years?|ft|feet|in|met(?:er|re)s?|ha|lb|psi|cfs|gpm|pp[mb]|mD|masl|none|unitless|dimensionless)"
    r"(?:(?:\^|\*\*)?[-⁻]?[1-4¹²³])?"
)
_BLANK_OR_BRACKETED = re.compile(r"-?|[\[(](?![-+]?[\d.,]+.$).*[\])]")
_UNIT = re.compile(rf"{_BLANK_OR_BRACKETED.pattern}|(?!\d+$){_UNIT_SYMBOL}(?:[ /*·.]+{_UNIT_SYMBOL})*")
COMMENT_REMARK = (
    "taken for comments and skipped. If a row is data, rename it or, in a text file, put its name in double quotes; "
    "if not, start it with ## and a space."
)


@dataclass(frozen=True)
class Table:
    """Rows under a header. Each row has a cell for every name in the header."""

    header: Row
    rows: Rows

    def has_column(self, name: str) -> bool:
        return bool(locate_labels([name], self.header.labels)[0])

    def locate_columns(self, names: Sequence[str]) -> list[int]:
        return locate_names(names, self.header.labels, self.rows, self.header.line)

    def read_labels(self, column: str) -> list[str]:
        return self.rows.read_labels(*self.locate_columns([column]))

    def read_numbers(self, columns: Sequence[str]) -> np.ndarray:
        """Return these columns, in this order, as a (rows, columns) array. Reject a labelled row of totals."""
        values = self.rows.read_numbers(self.locate_columns(columns)).reshape(-1, len(columns))
        if any(map(SUMMARY_LABEL.fullmatch, self.rows.last.cells)) and find_summary_columns(values).any():
            raise self.make_error(-1, SUMMARY_ROW_ERROR)
        return values

    def read_samples(self, columns: Sequence[str]) -> np.ndarray:
        """Like `read_numbers`, for rows that are draws or points: all finite, and none a summary of the others."""
        values = self.read_numbers(columns)
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise self.make_error(row, f"{columns[column]!r} is missing or infinite")
        if any(map(SUMMARY_LABEL.fullmatch, self.rows.last.cells)):
            raise self.make_error(-1, SUMMARY_ROW_ERROR)
        return values

    def find_label_column(
        self, names: Sequence[str], value_columns: Collection[int], default: list[str] | None = None
    ) -> list[str] | None:
        """Return the row labels: a column other than `value_columns`, preferably "name" or one with some of `names`.

        Without those or a `default`, it is a column of distinct words, or of distinct numbers if `names` are numbers.
        """
        if self.has_column("name"):
            return self.read_labels("name")
        indices = [index for index in range(_count_columns(self.header)) if index not in value_columns]
        columns = {index: self.rows.read_labels(index) for index in indices}
        distinct = (
            labels
            for index, labels in columns.items()
            if len(find_unused_labels(labels)) == len(labels)
            and (not all(map(is_number, labels)) or (index < min(value_columns) and all(map(is_number, names))))
        )
        matching = (labels for labels in columns.values() if contains_names(labels, names))
        return next(matching, None) or default or next(distinct, None)

    def read_other_numbers(self, columns: Sequence[str], ignored: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the non-empty numeric columns that are in neither `columns` nor `ignored`."""
        header, required = self.header.labels, self.locate_columns(columns)
        indices = find_unused_labels(header, chain(required, *locate_labels(ignored, header))).tolist()
        for rows in (self.rows.head, self.rows):  # the first rows usually exclude all text columns
            for row in rows if indices else ():
                indices = [index for index in indices if is_number(row.cells[index])]
            if not indices:
                break
            with suppress(FileError):  # the required columns help to determine the decimal mark
                values = self.rows.read_numbers(indices + required).reshape(-1, len(indices + required))
                return {
                    header[index]: column
                    for index, column in zip(indices, values.T, strict=False)
                    if not np.isnan(column).all() or any(self.rows.read_labels(index))
                }
        return {}

    def make_error(self, row_index: int | None, cause: str) -> FileError:
        """Return the error of a row or, for None, of the header."""
        return self.rows.make_error(self.header.line if row_index is None else self.rows.lines[row_index], cause)


def read_table(path: Path, key: str | None, **options: Any) -> Table:
    """Read the table whose header has the column `key` or, for None, is the row above the first numbers.

    Rows above the header are titles. `options` are those of `read_rows`.
    """
    rows = read_rows(path, **options)
    return build_table(rows, _find_header_above_numbers(rows) if key is None else find_header_by_key(rows, key))


def build_table(rows: Rows, header: Row) -> Table:
    """Return the rows below `header`, without its repeats and a row of units."""
    body = rows.select_below(header.line)
    sample = zip(*(row.cells for row in body.head[1:4] or body.head), strict=False)
    is_numeric = [any(cells) and all(map(is_number, cells)) for cells in sample]
    if body.head and (severity := _classify_units_row(body.head[0], is_numeric)):
        advice = "Remove it" + (", or write NA for a missing value." if severity == "doubt" else " to confirm that.")
        rows.add_remark(body.head[:1], severity, f"taken for units and skipped, with nothing converted. {advice}")
        body = body.select_below(body.head[0].line, drop_copies=severity == "note")
    if ragged := body.find_ragged_row(_count_columns(header), len(header.cells)):
        cause = f"the header on line {header.line} has {len(header.cells)} cells, but this row has {len(ragged.cells)}"
        raise rows.make_error(ragged.line, cause)
    if not body.head:
        raise rows.make_error(header.line, "there are no rows under the header")
    comments = [row for row in rows.comments if row.line > header.line and has_data_layout(row, is_numeric)]
    rows.add_remark(comments, "doubt", COMMENT_REMARK)
    return Table(header, body)


def _count_columns(header: Row) -> int:
    return max((index for index, cell in enumerate(header.cells) if cell), default=0) + 1


def find_header_by_key(rows: Rows, key: str) -> Row:
    """Return the last row with `key` before the data, since a title may contain that word too."""
    header, folded_key = None, normalise_name(key)
    for row in rows.merge_comments():
        if header and row.has_number():
            break
        if folded_key in map(normalise_name, row.labels) and (header is None or header.marker or not row.marker):
            header = row
    if header is None:
        cells = [cell for row in rows.head for cell in row.labels]
        raise rows.make_error(None, f"no header has the column {describe_missing([key], cells)}")
    return header


def _find_header_above_numbers(rows: Rows) -> Row:
    """Return the last row but one of units above the first that has numbers and is as wide as the file's last."""
    width = len(rows.last.cells)
    above = list(takewhile(lambda row: len(row.cells) != width or not row.has_number(), rows.merge_comments()))
    candidates = [row for row in above if len(row.cells) == width] or [row for row in above if not row.marker]
    if not candidates:
        raise rows.make_error(rows.head[0].line, "a header with the column names must come before the numbers")
    *titles, header = [row for row in candidates if not row.marker] or candidates
    is_second_header = bool(titles) and width > 1 and all(titles[-1].cells[1:])
    if (is_second_header and has_only_units(header)) or (candidates[0] is not header and has_units_layout(header)):
        return titles[-1] if titles else candidates[candidates.index(header) - 1]
    if is_second_header and rows.delimiter != SPACES:
        rows.add_remark(titles[-1:], "note", "taken for a title, and the next for the names. Remove one of them.")
    return header


def has_units_layout(row: Row) -> bool:
    """Whether the row has no number and no leading name, like a row of units under a header."""
    return len(row.cells) > 1 and _BLANK_OR_BRACKETED.fullmatch(row.cells[0]) is not None and not row.has_number()


def has_only_units(row: Row) -> bool:
    return len(row.cells) > 1 and all(map(_UNIT.fullmatch, row.cells))


def _classify_units_row(row: Row, is_numeric: list[bool]) -> str | None:
    """Return the severity of assuming that a table's first row gives units, or None if it is data."""
    if not all(map(is_number, compress(row.cells, is_numeric))):
        return "note" if has_units_layout(row) or (is_numeric[0] and has_only_units(row)) else None
    has_name = not is_numeric[0] and row.cells[0] not in ("", "-")
    is_blank = len(row.cells) > 1 and not has_name and all(map(_BLANK_OR_BRACKETED.fullmatch, row.cells))
    return ("doubt" if is_numeric[0] else "note") if is_blank else None


def has_data_layout(comment: Row, is_numeric: list[bool]) -> bool:
    """Whether a comment has numbers in a table's numeric columns. A doubled # is unambiguous."""
    values = list(compress(comment.cells, is_numeric))
    has_width = _count_columns(comment) <= len(is_numeric) <= len(comment.cells)
    return "##" not in comment.marker and has_width and any(values) and all(map(is_number, values))


def find_summary_columns(values: np.ndarray) -> np.ndarray:
    """Return whether each column ends in the sum or the mean of the rest, to the precision that a spreadsheet saves."""
    total, count = np.nansum(values[:-1], axis=0), np.maximum((~np.isnan(values[:-1])).sum(0), 1)
    return np.isclose(values[-1], [total, total / count], rtol=1e-6, atol=0).any(0) & (len(values) > 2)


def locate_names(names: Sequence[str], labels: Sequence[str], rows: Rows, header_line: int | None = None) -> list[int]:
    """Return the index of each of `names` among the `labels` of `rows`, or of the header on `header_line`."""
    matches = locate_labels(names, labels)
    if missing := [name for name, indices in zip(names, matches, strict=True) if not indices]:
        others = [labels[index] for index in find_unused_labels(labels, chain(*matches))]
        subject = "the header lacks" if header_line else "there is no row for"
        raise rows.make_error(header_line, f"{subject} {describe_missing(missing, others)}")
    if repeats := next((indices for indices in matches if len(indices) > 1), None):
        cause = f"the label {labels[repeats[0]]!r} occurs {len(repeats)} times"
        raise rows.make_error(header_line or rows.lines[repeats[1]], cause)
    return [indices[0] for indices in matches]


def find_unused_labels(labels: Sequence[str], used_indices: Iterable[int] = ()) -> np.ndarray:
    """Return the indices of the other labels that are non-empty and unique."""
    excluded = {"", *(label for label, successor in pairwise(sorted(labels)) if label == successor)}
    is_unused = np.fromiter((label not in excluded for label in labels), bool, len(labels))
    is_unused[list(used_indices)] = False
    return np.flatnonzero(is_unused)


def describe_missing(missing: Sequence[str], others: Sequence[str]) -> str:
    """Name the missing labels, and the likely cause among the file's `others`. A similar number is no misspelling."""
    closest = [] if missing[0][:1].isdigit() else difflib.get_close_matches(missing[0], others[:2000], n=1)
    hint = f"is {closest[0]!r} meant to be {missing[0]!r}?" if closest else f"it has {format_names(others, 3)} instead."
    return format_names(missing, 2) + (f"; {hint}{describe_date_ambiguity(missing, others)}" if others else "")


def contains_names(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Whether `labels` has any of `names`. Numeric names, such as years, count only if most are present."""
    present = [name for name, indices in zip(names, locate_labels(names, labels), strict=True) if indices]
    return 2 * len(present) > len(names) or not all(map(is_number, present))
