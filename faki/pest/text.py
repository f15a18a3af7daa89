"""Parsing PEST's text files. PEST counts columns in bytes and knows no encoding, so its files are read as bytes."""

import codecs
import math
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path

from faki.storage.text import FileError

# Fortran writes 1.5D+03, and drops the letter from an exponent of three digits: 0.1234-100.
_NUMBER = re.compile(r"([-+]?(?=\.?\d)\d*(\.\d*)?)(?:(?:[eEdD]|(?(2)(?=[-+]\d{3}$)|(?!)))([-+]?\d+))?", re.ASCII)


def read_lines(path: Path) -> Generator[bytes, None, None]:
    """Yield the lines without their ends, one at a time. UTF-16, as PowerShell writes it, becomes UTF-8."""
    with open(path, "rb") as file:
        if file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            yield from file.read().decode("utf-16", "replace").encode().splitlines()
        if file.peek(3).startswith(codecs.BOM_UTF8):
            file.seek(len(codecs.BOM_UTF8))
        for line in file:  # the last one may be many, if each ends in a bare carriage return
            yield from [line.rstrip(b"\r\n")] if line.endswith(b"\n") else line.rstrip(b"\x1a").splitlines()


def read_content_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are neither empty nor comments, without any comment at their end."""
    for number, line in enumerate(map(decode, read_lines(path)), 1):
        if text := (re.sub(r'\s#[^"]*$|^\s*#.*', "", line) if "#" in line else line).strip():
            yield number, text


def decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def split_words(line: str) -> list[str]:
    """Split at blanks. Quotation marks keep a file's name together."""
    return list(map("".join, re.findall(r""""([^"]*)"|'([^']*)'(?!\S)|(\S+)""", line)))


def parse_number(text: str) -> float | None:
    """Return None unless all of `text` is a finite number."""
    match = _NUMBER.fullmatch(text)
    value = float(f"{match[1]}e{match[3] or 0}") if match else math.nan
    return value if math.isfinite(value) else None


def parse_required_number(path: Path, line: int | None, text: str, description: str) -> float:
    if (value := parse_number(text)) is None:
        raise FileError.from_line(path, line, f"{description} must be a number, and is {format_excerpt(text)}")
    return value


def resolve_path(path: Path, name: str) -> Path:
    """Resolve `name` relative to `path`. A case from Windows may use backslashes, or another letter case."""
    resolved = path.parent / name.strip("\"'").replace("\\", "/")
    siblings = () if resolved.exists() or not resolved.parent.is_dir() else resolved.parent.iterdir()
    matches = [entry for entry in siblings if entry.name.lower() == resolved.name.lower()]
    return matches[0] if len(matches) == 1 else resolved


def format_excerpt(text: str | bytes, max_length: int = 80) -> str:
    text = decode(text) if isinstance(text, bytes) else text
    return repr(text[:max_length] + "…" * (len(text) > max_length))


def join_names(names: Iterable[object], limit: int = 5) -> str:
    texts = list(map(str, names))
    return ", ".join(texts[:limit]) + f" and {len(texts) - limit:,} more" * (len(texts) > limit)
