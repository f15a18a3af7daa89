"""Reading one sheet of an .xlsx or .ods workbook with python-calamine.

calamine returns a formula without a stored result, and an error in an .ods file, as empty or as 0. Read as missing
values, these would silently drop observations, so they become text in the XML that calamine gets.
"""

import csv
import datetime
import io
import re
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from faki.labels.alignment import locate_labels
from faki.labels.names import format_names, suggest_match
from faki.storage.numbers import MERGED, STORED_NUMBER, UNCALCULATED, is_number
from faki.storage.text import MAX_BYTES, FileError, Worksheet

MAX_CELLS = 50_000_000  # from A1 to the last cell in use: calamine holds that rectangle in memory

_ODS_TEXT = 'office:value-type="string" '
_ODS_REPLACEMENTS = {
    # The value of a formula whose text is an error.
    r'(office:(value-type|value|string-value)="[^"]*"\s*)+(?=[^>]*>\s*<text:p>(#[A-Z/0]+[!?]?|Err:\d+)<)': _ODS_TEXT,
    # A formula with neither a value nor text.
    r"<table:table-cell(?=[^>]*table:formula=)(?![^>]*value(-type)?=)(?=[^>]*(/>|>\s*</))": (
        rf'\g<0> {_ODS_TEXT} office:string-value="{UNCALCULATED}"'
    ),
    # A number that spans several cells.
    r'<table:table-cell(?=[^>]*-spanned="(?!1"))(?=[^>]*office:value=)[^>]*?(/?>)': (
        rf'<table:table-cell {_ODS_TEXT} office:string-value="{MERGED}"\1'
    ),
    # The cells that it covers on its right.
    rf'"{MERGED}"(/>|>(?s:(?!</table:table-cell>).)*</table:table-cell>)\s*<table:covered-table-cell': (
        rf'\g<0> {_ODS_TEXT} office:string-value="{MERGED}"'
    ),
}
# The start of a cell with a formula. Its groups are the namespace prefix and the cell's reference.
_XLSX_FORMULA = r'<(\w+:|)c\b(?![^>]*t="str")(?=[^>]*( r="\w+")|)[^>]*>\s*<\1f\b(?:[^>]*/>|[^>]*>[^<]*</\1f>)\s*+'
_XLSX_FILLED_CELL = re.compile(r'<(?:\w+:)?c\b[^>]* r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_zip_archive(path: Path) -> bool:
    """Whether `path` starts with the signature of a workbook or a saved run, even if the file is truncated."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def is_table_file(path: Path) -> bool:
    """Whether this is a table rather than a saved run or result, which is also a zip archive and may have any name."""
    suffix = path.suffix.lower()
    return suffix in (".xlsx", ".xlsm", ".xlsb", ".ods") if is_zip_archive(path) else suffix not in (".faki", ".npz")


def read_workbook(path: Path, sheet: str | None) -> tuple[Worksheet, str]:
    """Return the named sheet or, for None, the only visible one with numbers, as tab-separated text."""
    try:
        import python_calamine as calamine
    except ImportError:
        cause = "this is a workbook: save it as CSV, or install its reader with pip install 'faki[workbooks]'"
        raise FileError.from_line(path, None, cause) from None
    try:
        with ZipFile(path) as archive:
            is_xlsx = "content.xml" not in archive.namelist()
            book = calamine.CalamineWorkbook.from_filelike(_copy_with_placeholders(archive, is_xlsx))
        names = [tab.name for tab in book.sheets_metadata if tab.visible == calamine.SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [book.sheet_names[index] for index in locate_labels([sheet], book.sheet_names)[0]]
        grids = {name: _read_grid(book.get_sheet_by_name(name, load_merged_cells=is_xlsx), is_xlsx) for name in names}
    except BaseException as error:
        # A panic in calamine's Rust is not an `Exception`, and its class cannot be imported.
        is_overflow = type(error).__name__ in ("PanicException", "OverflowError")
        expected = BadZipFile | zlib.error | KeyError | ValueError | calamine.CalamineError
        if not is_overflow and not isinstance(error, expected):
            raise
        advice = "check for a large number that is formatted as a date" if is_overflow else "save it as CSV or .xlsx"
        raise FileError.from_line(path, None, f"this cannot be read as a workbook ({error}): {advice}") from None
    candidates = [name for name, grid in grids.items() if _has_numbers(grid)] or names[:1]
    if len(candidates) != 1:
        cause = "the table could be on several sheets" if sheet is None else f"there is no sheet {sheet!r}"
        choices = format_names(candidates or book.sheet_names) + suggest_match(sheet or "", book.sheet_names)
        raise FileError.from_line(path, None, f"{cause}: set sheet to one of {choices}")
    buffer = io.StringIO()  # each row is one line, so line numbers are the sheet's row numbers
    rows = (row if any(row) else [] for row in grids[candidates[0]])
    csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(rows)
    return Worksheet(path, candidates[0]), buffer.getvalue()


def _copy_with_placeholders(archive: ZipFile, is_xlsx: bool) -> io.BytesIO:
    if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"unpacked, it is larger than the limit of {MAX_BYTES / 2**20:g} MiB")
    is_stale = is_xlsx and re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None
    with ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            if re.fullmatch(r"content\.xml|xl/worksheets/[^/]+", name):
                xml = archive.read(name).decode()
                copy.writestr(name, _patch_xlsx_sheet(xml, is_stale) if is_xlsx else _patch_ods_content(xml))
            else:
                copy.writestr(name, archive.read(name))
    buffer.seek(0)
    return buffer


def _patch_ods_content(xml: str) -> str:
    for pattern, replacement in _ODS_REPLACEMENTS.items():
        xml = re.sub(pattern, replacement, xml)
    return xml


def _patch_xlsx_sheet(xml: str, is_stale: bool) -> str:
    """`is_stale` says that the workbook asks to be recalculated. XlsxWriter then stores 0 for every formula."""
    row_count = max((int(match[2]) for match in _XLSX_FILLED_CELL.finditer(xml)), default=0)
    letters = max((match[1].rjust(3, "@") for match in _XLSX_FILLED_CELL.finditer(xml)), default="")  # @ precedes A
    _check_extent(row_count, sum((ord(letter) - ord("@")) * 26 ** (2 - index) for index, letter in enumerate(letters)))
    has_results = not is_stale or re.search(_XLSX_FORMULA + r"<\1v>(?!0?<)", xml)
    pattern = _XLSX_FORMULA + (r"(?!<\1v>[^<])" if has_results else "") + r"(?s:.*?)</\1c>"
    return re.sub(pattern, rf'<\1c\2 t="str"><\1v>{UNCALCULATED}</\1v></\1c>', xml)


def _check_extent(height: int, width: int) -> None:
    if height * width > MAX_CELLS:
        raise ValueError(f"a sheet spans {height:,} rows and {width:,} columns, over {MAX_CELLS:,} cells")


def _read_grid(sheet: Any, is_xlsx: bool) -> list[list[str]]:
    """Return the text of the cells from A1. calamine reads the merged ranges of an .xlsx sheet only."""
    _check_extent(sheet.total_height + 1, sheet.total_width + 1)
    grid = [list(map(_format_cell, row)) for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)]
    # A number across several cells is not known to hold for each, and the rest of them are not gaps in the data.
    for (top, left), (_, right) in sheet.merged_cell_ranges if is_xlsx else ():
        if top < len(grid) and "".join(grid[top][left : left + 1]).startswith(STORED_NUMBER):
            grid[top][left : right + 1] = [MERGED] * (right + 1 - left)
    return grid


def _format_cell(value: object) -> str:
    """Whole numbers and dates are formatted as in a CSV file, since they may be names."""
    if isinstance(value, int | float):
        return str(value).upper() if isinstance(value, bool) else STORED_NUMBER + repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    text = str(getattr(value, "value", value))  # a `CellError` has its text there
    return " ".join(text.replace(STORED_NUMBER, "").splitlines())


def _has_numbers(grid: list[list[str]]) -> bool:
    return any(any(map(str.isdigit, cell)) and is_number(cell) for row in grid for cell in row)
