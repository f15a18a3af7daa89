"""Parsing cells as numbers and dates, in the formats that programs and spreadsheets write."""

import math
import re
from collections.abc import Iterable, Sequence
from operator import ne

import numpy as np

from faki.labels.alignment import YEAR_LAST, parse_date
from faki.storage.text import FileError, Source

Cell = tuple[int, str]  # line number and text

STORED_NUMBER = "\ufeff"  # prefix of a cell that a workbook stores as a number; `read_text` removes it from text files
# Placeholders for workbook cells that have no value.
UNCALCULATED = "=…"
MERGED = "↖"

_MISSING = re.compile(
    r"|[-–—?.]|---?|<?na>?|n\.[ad]\.?|#?n/a|#nv|null|\\n|none|nil|missing|#(div/0|value|num)!"
    r"|[-+]?([qs]?nan[qs]?(\(\w*\))?|1\.#(ind|[qs]nan)0*)",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞|1\.#inf0*)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")
_NUMBER_BY_DECIMAL_MARK = {
    decimal: re.compile(
        rf"""(?P<mantissa>[-+]?(?=[{decimal}]?[0-9])
            (?:[0-9]*|[1-9][0-9]{{0,2}}(?P<separator>[{thousands} '’\u00a0\u2009\u202f])
                [0-9]{{3}}(?:(?P=separator)[0-9]{{3}})*)
            (?P<fraction>[{decimal}][0-9]*)?)
        # Fortran omits the letter before an exponent of three digits: 0.1234+100.
        (?:(?:[eEdDqQ]|(?(fraction)(?=[-+][1-3][0-9]{{2}}$)|(?!)))(?P<exponent>[-+]?[0-9]+))?""",
        re.VERBOSE,
    )
    for decimal, thousands in (".,", ",.")
}
_INVALID_CELL_CAUSES = {
    UNCALCULATED: "a formula has no stored result: open the workbook in a spreadsheet program, recalculate and save it",
    MERGED: "a number is merged across several cells: unmerge them, and give each a value",
    r"(\d{4}-\d\d-\d\d|\d+:\d\d).*": "{!r} is not a number but a date or a time: a spreadsheet may have converted it",
    r".*\*\*\*.*": "{!r} is a number too wide for its Fortran format: widen the format",
    r"[-+]?[\d.,]*\d([eEdD][-+]?\d+)?": "{!r} has another decimal mark than the other numbers, or the decimal setting",
    r".*": "{!r} is not a number (write NA for a missing value)",
}
# Without a full year, 24/01/31 is ambiguous, and 13:30 is not a date.
_HAS_YEAR = re.compile(r"(?<![\d:+])\d{4}|\d[- ][a-z]{3,9}[- ]\d\d(?![\d:])", re.IGNORECASE)


def parse_number(text: str, decimal: str) -> float | None:
    """Return the value of `text` with this decimal mark: NaN for a missing value, None if it is not a number."""
    if text.startswith(STORED_NUMBER) or (decimal == "." and _PLAIN_NUMBER.fullmatch(text)):
        return float(text.removeprefix(STORED_NUMBER))
    text = text.replace("−", "-")
    if match := _NUMBER_BY_DECIMAL_MARK[decimal].fullmatch(text):
        mantissa = match["mantissa"].replace(match["separator"] or " ", "").replace(",", ".")
        return float(f"{mantissa}e{match['exponent'] or 0}")
    if _INFINITE.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    return math.nan if _MISSING.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether `text` is a number or a missing value, with either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def parse_cell(source: Source, cell: Cell, decimal: str) -> float:
    line, text = cell
    if (value := parse_number(text, decimal)) is None:
        raise FileError.from_line(source, line, describe_invalid_number(text))
    return value


def describe_invalid_number(text: str) -> str:
    return next(cause.format(text[:40]) for form, cause in _INVALID_CELL_CAUSES.items() if re.fullmatch(form, text))


def infer_decimal_mark(source: Source, cells: Iterable[Cell], default: str | None) -> str | None:
    """Return the decimal mark that the cells require, or else `default`. Raise if a cell such as 1,234 is ambiguous."""
    mark, has_both_marks = None, False
    ambiguous_cells: dict[str, Cell] = {}  # the first for each mark
    for line, text in cells:
        if text.startswith(STORED_NUMBER) or ("," not in text and "." not in text):
            continue
        with_point, with_comma = parse_number(text, "."), parse_number(text, ",")
        if (with_point is None) != (with_comma is None):
            mark = mark or ("," if with_point is None else ".")
            has_both_marks |= "," in text and "." in text
        elif with_point is not None and math.isfinite(with_point):
            ambiguous_cells.setdefault("," if "," in text else ".", (line, text))
    for cell_mark, (line, text) in ambiguous_cells.items():
        if cell_mark != (mark or default) and not has_both_marks:
            values = f"{parse_number(text, '.'):g} or {parse_number(text, ','):g}"
            raise FileError.from_line(source, line, f'{text!r} could be {values}: set decimal to "." or ","')
    return mark or default


def parse_dates(source: Source, cells: Sequence[Cell]) -> np.ndarray:
    """Return a column of dates as datetime64, in the one order of day and month that fits all. Zones become UTC."""
    has_day_first = any(int(date[1]) > 12 or date[2] == "." for _, text in cells if (date := YEAR_LAST.search(text)))
    dates = [parse_date(text, has_day_first) if _HAS_YEAR.search(text) else None for _, text in cells]
    advice = "write the dates as 2024-01-31 13:30 or 31 Jan 2024"
    if None in dates:
        line, text = cells[dates.index(None)]
        cause = f"{text!r} is not a date with a four-digit year, and with day and month in the order of the others"
        raise FileError.from_line(source, line, f"{cause}: {advice}")
    if not has_day_first and any(YEAR_LAST.search(text) for _, text in cells):
        swapped_dates = [parse_date(text, day_first=True) for _, text in cells]
        if swapped_dates != dates and None not in swapped_dates:
            line, text = next(cell for cell, *pair in zip(cells, dates, swapped_dates, strict=True) if ne(*pair))
            raise FileError.from_line(source, line, f"{text!r} could have the day or the month first: {advice}")
    return np.array(dates, "M8[s]")
