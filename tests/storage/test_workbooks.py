import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from faki.storage.table_layout import read_table
from faki.storage.tables import read_numbers
from faki.storage.text import FileError

ODS = "urn:oasis:names:tc:opendocument:xmlns"


def save_xlsx(path, sheets, merged):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for (row, column), (row_span, column_span) in merged.items():
            sheet.merge_cells(None, row + 1, column + 1, row + row_span, column + column_span)
    book.save(path)


def save_ods(path, sheets, merged):
    def cell(value, span):
        start = '<table:table-cell table:number-rows-spanned="{}" table:number-columns-spanned="{}"'.format(*span)
        if value is None:
            return "<table:covered-table-cell/>" if merged else f"{start}/>"
        if isinstance(value, datetime.date):
            return f'{start} office:value-type="date" office:date-value="{value}"/>'
        if not isinstance(value, str):
            return f'{start} office:value-type="float" office:value="{value}"/>'
        if value.startswith("="):
            return f'{start} table:formula="of:{value}"/>'
        error = ' table:formula="of:=1/0" office:string-value=""' * (value[0] == "#" and " " not in value)
        return f'{start}{error} office:value-type="string"><text:p>{value}</text:p></table:table-cell>'

    body = ""
    for name, rows in sheets.items():
        lines = ["".join(cell(v, merged.get((i, j), (1, 1))) for j, v in enumerate(row)) for i, row in enumerate(rows)]
        body += f'<table:table table:name="{name}">'
        body += "".join(f"<table:table-row>{line or '<table:table-cell/>'}</table:table-row>" for line in lines)
        body += "</table:table>"
    spaces = " ".join(f'xmlns:{name}="{ODS}:{name}:1.0"' for name in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        content = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
        archive.writestr("content.xml", f"<office:document-content {spaces}>{content}</office:document-content>")


@pytest.fixture(params=[save_xlsx, save_ods], ids=["xlsx", "ods"])
def save_file(request, tmp_path):
    def save(rows=None, merged=None, **sheets):
        request.param(tmp_path / "book", sheets or {"Data": rows}, merged or {})
        return tmp_path / "book"

    return save


def replace_in_archive(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


def test_table_under_merged_title_with_dates_and_whole_numbers_for_names(save_file):
    rows = [["Gauge 7"], [], [None, "Name", "Value "], [None, None, "[m]"], [None, datetime.date(2016, 2, 29), 1.234]]
    table = read_table(save_file([*rows, ["# dry"], [None, 1990, 1e-30]], {(0, 0): (1, 3)}), "value")
    assert table.read_labels("name") == ["2016-02-29", "1990"] and table.rows.lines.tolist() == [5, 7]
    assert_array_equal(table.read_numbers(["value"]), [[1.234], [1e-30]])


def test_decimal_mark_concerns_only_numbers_stored_as_text(save_file):
    assert_array_equal(read_numbers(save_file([[1.234, "2,5"]])), [1.234, 2.5])
    assert_array_equal(read_numbers(save_file([[1.234, "2,500"]]), decimal=","), [1.234, 2.5])
    with pytest.raises(FileError, match="sheet 'Data', row 1: '2,500' could be"):
        read_numbers(save_file([[1.5, "2,500"]]))


def test_error_cells_are_missing_values(save_file):
    assert_array_equal(read_numbers(save_file([["#N/A"], [1], ["#DIV/0!"]])), [np.nan, 1, np.nan])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#REF!", "'#REF!' is not a number"),
        ("=1+1", "a formula has no stored result"),
        (datetime.date(2024, 5, 1), "'2024-05-01' is not a number but a date"),
    ],
)
def test_invalid_cells_are_not_missing_values(save_file, cell, message):
    path = save_file([["a", "b"], [1, 2], [3, cell]])
    assert_array_equal(read_table(path, "a").read_numbers(["a"]), [[1], [3]])
    for read in (lambda: read_table(path, "a").read_numbers(["b"]), lambda: read_numbers(path)):
        with pytest.raises(FileError, match=f"row 3: {message}"):
            read()


@pytest.mark.parametrize(
    ("rows", "merged"), [([[1, 2], [3, None]], {(1, 1): (2, 1)}), ([[1, None], [3, 4]], {(1, 0): (1, 2)})]
)
def test_merged_number_is_not_followed_by_missing_values(save_file, rows, merged):
    path = save_file([["a", "b"], *rows], merged)
    for read in (lambda: read_table(path, "a").read_numbers(["b"]), lambda: read_numbers(path)):
        with pytest.raises(FileError, match="row 2: a number is merged"):
            read()


def test_stored_result_is_read_unless_it_is_placeholder(tmp_path):
    save_xlsx(path := tmp_path / "book.xlsx", {"Data": [[5, "=1+1"]]}, {})
    empty = b"<v />" if b"<v />" in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml") else b"<v></v>"
    assert_array_equal(read_numbers(replace_in_archive(path, empty, b"<v>2</v>")), [5, 2])
    with pytest.raises(FileError, match="no stored result"):
        read_numbers(replace_in_archive(path, b"<v>2</v>", b"<v>0</v>"))
    assert_array_equal(read_numbers(replace_in_archive(path, b'fullCalcOnLoad="1"', b"")), [5, 0])


def test_ambiguous_sheet_is_rejected(save_file):
    assert read_numbers(save_file(Notes=[["Read in 2024"]], Empty=[], Heads=[[1]])) == 1
    path = save_file(Heads=[[1]], Flows=[[2]])
    assert read_numbers(path, sheet="flows") == 2
    with pytest.raises(FileError, match="set sheet to one of 'Heads', 'Flows'"):
        read_numbers(path)
    with pytest.raises(FileError, match="did you mean 'Flows'"):
        read_numbers(path, sheet="Flow")


def test_sheet_extent_is_limited(tmp_path):
    save_xlsx(path := tmp_path / "book.xlsx", {"Data": [[1], {"XFD": 2}]}, {})
    with pytest.raises(FileError, match="spans 1,000,000 rows and 16,384 columns"):
        read_numbers(
            replace_in_archive(replace_in_archive(path, b'r="2"', b'r="1000000"'), b'r="XFD2"', b'r="XFD1000000"')
        )


def test_corrupt_workbook_and_missing_reader_are_reported(save_file, monkeypatch):
    path = save_file([[1]])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(FileError, match="cannot be read as a workbook"):
        read_numbers(path)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(FileError, match=r"faki\[workbooks\]"):
        read_numbers(path)


@pytest.mark.parametrize(("value", "style"), [(-1e20, "yyyy-mm-dd"), (1e20, "[h]:mm:ss")])
def test_out_of_range_date_is_rejected(tmp_path, value, style):
    book = openpyxl.Workbook()
    book.active.append([value])
    book.active["A1"].number_format = style
    book.save(tmp_path / "dates.xlsx")
    with pytest.raises(FileError, match=r"dates\.xlsx.*formatted as a date"):
        read_numbers(tmp_path / "dates.xlsx")
