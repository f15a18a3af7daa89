"""Decoding and writing text files, and the error that reports a position in a file."""

import codecs
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from faki.storage import atomic_files

MAX_BYTES = 512 * 2**20
_COMPOUND_SIGNATURE = b"\xd0\xcf\x11\xe0"  # .xls files, and workbooks with a password
_UNICODE_ENCODINGS = ("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")


class Worksheet(NamedTuple):
    path: Path
    name: str


Source = Path | Worksheet


class FileError(ValueError):
    """An invalid file. The message gives the file, the line if there is one, and the cause."""

    @classmethod
    def from_line(cls, source: Source, line: int | None, cause: str) -> "FileError":
        name, unit = (source, "line") if isinstance(source, Path) else ("{}, sheet {!r}".format(*source), "row")
        return cls(f"{name}, {unit} {line}: {cause}" if line else f"{name}: {cause}")


def read_text(path: Path, encoding: str | None = None, max_bytes: int = MAX_BYTES) -> str:
    """Return the file's text with "\\n" line endings. `encoding` is the code page of a file that is not Unicode."""
    if (size := path.stat().st_size) > max_bytes:
        raise FileError.from_line(path, None, f"the file is larger than the limit of {max_bytes / 2**20:g} MiB")
    with open(path, "rb") as file:
        data = file.read(size)
    if data.startswith(_COMPOUND_SIGNATURE):
        raise FileError.from_line(path, None, "this is an .xls workbook, or has a password: save it as CSV or .xlsx")
    text = _decode_bytes(path, data, encoding or "cp1252").rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise FileError.from_line(path, None, "this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_files.open_atomically(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _decode_bytes(path: Path, data: bytes, code_page: str) -> str:
    try:
        encodings = [*_UNICODE_ENCODINGS, codecs.lookup(code_page).name]
    except LookupError:
        raise FileError.from_line(path, None, f"encoding={code_page!r} is unknown: use one such as cp1252") from None
    # The library's score is made for prose, and prefers cp1252 for valid UTF-8 such as "−1 500". So no candidate is
    # rejected by score, and the most compact one is used: a wrong decoding has more non-ASCII characters.
    options = {"cp_isolation": encodings, "threshold": float("inf"), "preemptive_behaviour": False}
    if not (candidates := [match.encoding for match in from_bytes(data, **options)]):  # type: ignore[arg-type]
        cause = f"the text cannot be decoded as Unicode or {code_page}: save it as UTF-8, or set encoding"
        raise FileError.from_line(path, None, cause)
    return min(map(data.decode, candidates), key=lambda text: len(text.encode()))
