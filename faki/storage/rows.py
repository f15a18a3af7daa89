"""The rows of a text file or a sheet, converted to one format: a line for each row, and a tab between cells.

The rows stay in one string, so regular expressions and pandas process a long file without an object for each row.
"""

import csv
import heapq
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, islice, takewhile
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from faki.labels.alignment import Remarks
from faki.labels.names import format_names
from faki.storage.numbers import STORED_NUMBER, Cell, infer_decimal_mark, is_number, parse_cell
from faki.storage.text import FileError, Source, read_text
from faki.storage.workbooks import is_zip_archive, read_workbook

SPACES = " "  # the delimiter of a file whose cells are separated by any run of blanks, or by =
CELL = r"[^\t\n]*+"

_SAMPLE_ROWS = 32  # rows that determine a layout; fewer are parsed without pandas, which is slow to import
_SAMPLE_LINES = 200  # lines that determine the delimiter, and cells that determine the decimal mark for pandas
_COMMENT_MARKER = re.compile(r"[ \t]*(#+|!|%|//)(?![^ \t\n])")
_DELIMITER_DECLARATION = re.compile(r'"?sep=([\t -~])"?[,;]*[ \t]*(?=\n|$)', re.IGNORECASE)
_NUMBER_TOKEN = re.compile(r"""(?<![^\s,;|"=])[-+−]?[.,']?\d[-+\d.'eEdDqQ]*+(?![^\s,;|"])""")
_PUNCTUATION = re.compile(r'(?<=[^\W\d])[;|](?! *[-+−.\d"])')  # of a note: after a letter, and before no number
_TAB_AS_PADDING = re.compile(r",\s*\t|\t\s*,|\.[-+\deEdD]+ +[-+.\d]")
_UNICODE_PADDING = re.compile(r'[\u00a0\u2009\u202f\u200b\u3000](?:(?<![^\s,;|"].)|(?![^\s,;|"]))')  # at an edge
_FORTRAN_EXPONENTS = bytes.maketrans(b"dDqQ", b"EEEE")


class Row(NamedTuple):
    line: int
    cells: list[str]
    marker: str = ""  # of a comment

    @property
    def labels(self) -> list[str]:
        """The cells as names."""
        return [cell.removeprefix(STORED_NUMBER) for cell in self.cells]

    def is_numeric(self) -> bool:
        return all(map(is_number, self.cells))

    def has_number(self) -> bool:
        """Whether this is not a comment, and has a number or a missing value that is not a unit's placeholder."""
        return not self.marker and any(cell not in ("", "-") and is_number(cell) for cell in self.cells)


@dataclass(frozen=True)
class Rows:
    """Some rows of a file.

    Attributes:
        text: a line break, and then the file's lines. A line that is not one of these rows is empty.
        delimiter: the file's own.
        comments: all the file's. They are kept, since NumPy writes a header as a comment.
        max_width: the number of columns, without an empty right margin; None if there is no margin.
        remarks: the assumptions made so far, shared by all selections of the file.
    """

    source: Source
    text: str
    delimiter: str
    comments: list[Row]
    max_width: int | None
    decimal: str | None
    missing: Collection[float]
    remarks: Remarks = field(default_factory=dict)

    def __iter__(self) -> Iterator[Row]:
        for line, match in enumerate(re.finditer(r"\n(.*)", self.text), 1):
            if match[1]:
                yield Row(line, _split_cells(match[1])[: self.max_width])

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self, _SAMPLE_ROWS))

    @cached_property
    def last(self) -> Row:
        start, text = _find_last_line(self.text)
        return Row(self.text.count("\n", 0, start), _split_cells(text)[: self.max_width])

    @cached_property
    def lines(self) -> np.ndarray:
        """The line number of each row."""
        line_breaks = np.flatnonzero(np.frombuffer(self.text.encode(), np.uint8) == ord("\n"))
        return np.flatnonzero(np.diff(line_breaks) > 1) + 1

    def merge_comments(self) -> Iterator[Row]:
        return heapq.merge(self, self.comments)

    def select_below(self, line: int, drop_copies: bool = True) -> Self:
        """Select the rows below `line`, by default without those that repeat it, as a header may."""
        *_, boundary, below = self.text.split("\n", line + 1)
        text = "\n" * (line + 1) + below
        return replace(self, text=text.replace(f"\n{boundary}\n", "\n\n") if drop_copies and boundary else text)

    def substitute(self, pattern: str, replacement: str) -> Self:
        return replace(self, text=re.sub(pattern, replacement, self.text))

    def find_ragged_row(self, min_width: int, max_width: int) -> Row | None:
        """Return the first row that has fewer cells than `min_width`, or one beyond `max_width` that is not empty."""
        # Comparing the separators alone is several times faster than the search. A row of one cell has no tab, so
        # at either end it would be stripped as an empty line.
        separators = _keep_characters(self.text, "\t\n").strip(b"\n") + b"\n"
        is_regular = separators == (b"\t" * (max_width - 1) + b"\n") * (len(separators) // max_width)
        if is_regular and all(len(row.cells) >= min_width for row in (*self.head[:1], self.last)):
            return None
        match = re.search(rf"\n(?!{CELL}(?:\t{CELL}){{{min_width - 1},{max_width - 1}}}+[\t ]*+\n)(.+)", self.text)
        return Row(self.text.count("\n", 0, match.start(1)), _split_cells(match[1])) if match else None

    def read_labels(self, column: int) -> list[str]:
        """Return one column as text, so that NA and 007 are preserved."""
        cells = re.findall(rf"\n(?=.)(?:{CELL}\t){{{column}}}({CELL})", self.text)
        has_padding = " " in self.text or STORED_NUMBER in self.text
        return [cell.strip(" " + STORED_NUMBER) for cell in cells] if has_padding else cells

    def iterate_cells(self, columns: Sequence[int]) -> Iterator[Cell]:
        return ((row.line, row.cells[column]) for row in self for column in columns)

    def read_numbers(self, columns: Sequence[int] | None) -> np.ndarray:
        """Return these columns, which every row must have, as a flat array. None reads rows of any width whole."""
        if columns and len(self.head) == _SAMPLE_ROWS:
            with suppress(ValueError):
                return self._replace_missing(self._read_with_pandas(columns))
        if columns is not None:
            return self.parse_cells(list(self.iterate_cells(columns)))
        with suppress(FileError):  # whose line would be that in the single column
            return self.substitute("\t", "\n").read_numbers([0])
        return self.parse_cells([(row.line, cell) for row in self for cell in row.cells])

    def read_plain_numbers(self, max_lines: int = 10_000) -> np.ndarray | None:
        """Return the cells of a short file that has only plain numbers between blanks, without importing pandas."""
        is_plain = self.delimiter == SPACES and self.decimal != "," and not self.comments
        with suppress(ValueError):
            if is_plain and self.text.count("\n") < max_lines and re.fullmatch(r"[-+.0-9eE\t\n]*+", self.text):
                return self._replace_missing(np.fromstring(self.text, sep=" "))
        return None

    def parse_cells(self, cells: Sequence[Cell]) -> np.ndarray:
        decimal = self._find_decimal_mark(cells) or "."
        return self._replace_missing(np.fromiter((parse_cell(self.source, cell, decimal) for cell in cells), float))

    def add_remark(self, rows: Sequence[Row], severity: str, text: str) -> None:
        """Record how some rows were interpreted. The directory is omitted, so all members share one remark."""
        path = self.source if isinstance(self.source, Path) else self.source.path
        starts = [f"{row.marker} {next(filter(None, row.labels), '')[:40]}".lstrip() for row in rows]
        noun, verb = ("Lines", "were") if len(rows) > 1 else ("Line", "was")
        if rows:
            lines = format_names([row.line for row in rows])
            self.remarks[f"{noun} {lines} of {path.name} ({format_names(starts)}) {verb} {text}"] = severity

    def make_error(self, line: int | None, cause: str) -> FileError:
        return FileError.from_line(self.source, line, cause)

    def _find_decimal_mark(self, cells: Iterable[Cell]) -> str | None:
        """Spreadsheets that write decimal commas separate cells with semicolons. Elsewhere a point is the default."""
        return self.decimal or infer_decimal_mark(self.source, cells, None if self.delimiter == ";" else ".")

    def _replace_missing(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, list(self.missing)), np.nan, values) if len(self.missing) else values

    def _read_with_pandas(self, columns: Sequence[int], block_cells: int = 2**20) -> np.ndarray:
        """Raise ValueError if a cell is invalid or unusual, or if the decimal mark needs the evidence of all cells."""
        import pandas as pd

        sample = list(islice(self.iterate_cells(columns), _SAMPLE_LINES))
        decimal = self._find_decimal_mark(sample)
        if decimal is None and "." in self.text:
            raise ValueError("the sample does not determine the decimal mark")
        is_fortran = any(re.search(r"[\d.][dDqQ]", text) for _, text in sample)
        selection, order = np.unique(columns, return_inverse=True)
        blocks = pd.read_csv(
            io.BytesIO(self.text.encode().translate(_FORTRAN_EXPONENTS) if is_fortran else self.text.encode()),
            sep="\t",
            header=None,
            usecols=selection,
            decimal=decimal or ".",
            na_values=list("-.?"),
            quoting=csv.QUOTE_NONE,
            skipinitialspace=" " in self.text,  # which slows the parser by half
            low_memory=False,
            chunksize=block_cells // len(self.head[0].cells) + 1,
        )
        values, row_count = np.empty((self.last.line, len(columns))), 0
        for block in blocks:
            if any(dtype.kind not in "fiu" for dtype in block.dtypes):
                raise ValueError("pandas did not parse every column as numbers")
            values[row_count : row_count + len(block)] = block.to_numpy(float)[:, order]
            row_count += len(block)
        return values[:row_count].ravel()


def read_rows(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Collection[float] = (),
    sheet: str | None = None,
    known_names: Sequence[str] = (),
    delimiter: str | None = None,
) -> Rows:
    """Read a text file, or one `sheet` of a workbook. A row that starts with one of `known_names` is not a comment."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    source: Source = path
    if is_zip_archive(path):
        source, text = read_workbook(path, sheet)
        delimiter = "\t"
    else:
        text = read_text(path, encoding).replace("\f", " ")
    if declaration := _DELIMITER_DECLARATION.match(text):
        text, delimiter = text[declaration.end() :], declaration[1]
    text = f"\n{text if text.isascii() else _UNICODE_PADDING.sub(' ', text)}\n"
    delimiter = delimiter or _detect_delimiter(path, text, decimal)
    text, comments = _extract_comments(text, delimiter, known_names)
    text = _convert_delimiter(text, delimiter)
    text = _remove_quotes(source, text, delimiter) if '"' in text else text.replace(delimiter, "\t")
    text, max_width = _remove_margins(text)
    if text.isspace():
        raise FileError.from_line(source, None, "the file is empty")
    comments = [row._replace(cells=row.cells[:max_width]) for row in comments]
    return Rows(source, text, delimiter, comments, max_width, decimal, missing)


def _split_cells(line: str, delimiter: str = "\t") -> list[str]:
    return [cell.strip(" ") for cell in line.split(delimiter)]


def _keep_characters(text: str, characters: str) -> bytes:
    """Delete all but these ASCII characters."""
    return text.encode().translate(None, bytes(range(256)).translate(None, characters.encode()))


def _find_last_line(text: str) -> tuple[int, str]:
    """Return the offset and the text of the last line that is not empty, without copying the others."""
    match = re.match(r"(?s:.*)\n(.+)", text)
    return (match.start(1), match[1]) if match else (0, "")


def _detect_delimiter(path: Path, text: str, decimal: str | None) -> str:
    """Sample the last lines that contain numbers, since a title may contain any punctuation."""
    tail = text.rstrip().rsplit("\n", _SAMPLE_LINES)[1:]
    sample = [line for line in tail if _NUMBER_TOKEN.search(line) and not _COMMENT_MARKER.match(line)] or tail
    lines = [re.sub(r'"(?<![^\s,;|"]")[^"]*"', '""', line).strip() for line in sample]
    last_marks = "".join(_PUNCTUATION.sub("", line) for line in lines[-1:])
    used = [mark for mark in ";|\t," if mark in last_marks or 2 * sum(mark in line for line in lines) > len(lines)]
    if "\t" in used and any(_TAB_AS_PADDING.search(line[:400]) for line in lines):
        used.remove("\t")
    if used and used[0] != ",":
        return used[0]
    if not used and not any("," in line and not re.search(r"[^\W\d]{2}", line) for line in lines):
        return SPACES
    # The commas are either delimiters or decimal marks.
    if not all(is_number(token) and token[-1] != "," for line in lines for token in line.split() if "," in token):
        return ","
    titles = takewhile(lambda line: not _NUMBER_TOKEN.search(line), text.split("\n", _SAMPLE_LINES)[:-1])
    header = ["", *filter(str.strip, titles)][-1]
    if re.search(r",\S", header) and all(line.count(",") == header.count(",") for line in lines):
        return ","
    if decimal == "," or any(len(line.split()) > 1 for line in lines):
        return SPACES
    if decimal is None:
        example = next(line for line in lines if "," in line)
        advice = 'set decimal to "," if commas are decimal marks, or to "." if they separate numbers'
        cause = f"{example!r} could be one number or several: {advice}"
        raise FileError.from_line(path, text.count("\n", 0, text.find(example)), cause)
    return ","


def _extract_comments(text: str, delimiter: str, known_names: Sequence[str]) -> tuple[str, list[Row]]:
    """Return the text with its comment lines emptied, and those."""
    exceptions = "".join(rf"(?!\s*{re.escape(name)}(?!\w))" for name in known_names if _COMMENT_MARKER.match(name))
    pattern = rf"\n(?i:{exceptions}){_COMMENT_MARKER.pattern}[ \t]*(.*)"
    parts = re.split(pattern, text) if any(character in text for character in "#!%/") else [text]
    lines = accumulate(part.count("\n") + 1 for part in parts[:-1:3])
    comments = [
        Row(line, _split_cells(_convert_delimiter(comment.replace('"', "").rstrip(), delimiter), delimiter), marker)
        for line, marker, comment in zip(lines, parts[1::3], parts[2::3], strict=True)
    ]
    return "\n".join(parts[::3]), comments


def _convert_delimiter(text: str, delimiter: str) -> str:
    """Remove the tabs that are only padding. For `SPACES`, leave exactly one space between cells."""
    text = text if delimiter == "\t" else text.replace("\t", " ")
    if delimiter != SPACES:
        return text
    text = text.replace("=", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n")


def _remove_quotes(source: Source, text: str, delimiter: str) -> str:
    """Put tabs between the cells. A row whose cells have line breaks is joined, and empty lines follow it."""
    marks = _keep_characters(text, f'"\n{delimiter}')
    opening_count = text.count(f'{delimiter}"') + text.count('\n"')
    if marks.count(b'"') == 2 * marks.count(b'""') == 2 * opening_count and '\n""\n' not in text:
        return text.replace('"', "").replace(delimiter, "\t")  # each pair of quotes encloses one plain cell
    # The text has neither \0 nor \r, so they can end the cells and the rows. An open quote consumes the final \0.
    lines = io.TextIOWrapper(io.BytesIO(text.encode() + b"\0"), "utf-8")
    reader, output = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), io.StringIO(newline="")
    line_count = 0
    with suppress(csv.Error):
        for cells in reader:
            # pandas writes a missing value as "" in a file of one column.
            output.write(("\0".join(cells) or "NA" * len(cells)) + "\r" * (reader.line_num - line_count))
            first_line, line_count = line_count, reader.line_num
        if cells == ["\0"]:
            return output.getvalue()[:-2].translate(str.maketrans("\0\r\t\n", "\t\n  "))
    raise FileError.from_line(source, first_line, "a quotation mark is never closed, or a cell is too long")


def _remove_margins(text: str) -> tuple[str, int | None]:
    """Empty the blank rows and remove the empty columns on the left. Return the text and `Rows.max_width`."""
    if any(blank in text and f"{blank}\n" in text for blank in "\t "):  # which is faster than the substitution
        text = re.sub(r"\n[\t ]+(?=\n)", "\n", text)
    while not re.search(r"\n[^\t\n]", text) and "\n\t" in text:
        text = text.replace("\n\t", "\n")
    _, last_line = _find_last_line(text)
    if not last_line.rstrip(" ").endswith("\t"):
        return text, None
    width = last_line.rstrip("\t ").count("\t") + 1
    while match := re.search(rf"\n((?:{CELL}\t){{{width}}}.*[^\t\n ])", text):
        width = match[1].count("\t") + 1
    return text, width
