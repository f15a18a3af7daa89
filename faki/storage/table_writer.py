"""Writing CSV files that keep every digit, and that no spreadsheet evaluates."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from faki.storage.text import write_text

_FORMULA = r"(?=\s*[-=+@])"  # the start of text that a spreadsheet would evaluate


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return CSV with full precision. Text that a spreadsheet would evaluate, such as =1+1, gets an apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [re.sub(f"^{_FORMULA}", "'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([header], rows)
    )
    return buffer.getvalue()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_text(path, format_table(header, rows))


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `format_table` adds."""
    return re.sub(f"^'{_FORMULA}", "", cell) if cell.startswith("'") else cell
