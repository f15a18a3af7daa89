"""Templates, which write a model's input files, and instruction files, which locate each observation in its output.

The rules are those of PEST's manual. The cursor is on the last character that was consumed, and never moves back.
"""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from faki.pest.text import decode, format_excerpt, parse_number, read_lines
from faki.storage.text import FileError

_COUNT = rb"0*[1-9]\d{0,8}"
_INSTRUCTION_FORMS = {
    kind: re.compile(form, re.IGNORECASE)
    for kind, form in {
        "advance": rb"l(?P<first>%b)" % _COUNT,
        "whitespace": rb"w",
        "tab": rb"t(?P<first>%b)" % _COUNT,
        "free": rb"!(?P<name>[^!]+)!",
        "fixed": rb"\[(?P<name>.+)\](?P<first>%b):(?P<last>%b)" % (_COUNT, _COUNT),
        "semi_fixed": rb"\((?P<name>.+)\)(?P<first>%b):(?P<last>%b)" % (_COUNT, _COUNT),
    }.items()
}
_DISCARDED = "dum"
_LOSSLESS_WIDTH = 24  # characters that hold all 17 digits of any float


class Template(NamedTuple):
    """Each field has a name, and a width that includes its delimiters."""

    path: Path
    text: bytes  # with %b for each field
    names: list[str]
    widths: list[int]
    lossless_text: bytes | None  # with a format for each field, if all are wide enough for any float

    def fill(self, values: Sequence[float]) -> bytes:
        """Return the model's file, given a value for each field. Every other byte stays in its column."""
        if self.lossless_text is not None and math.isfinite(sum(values)):
            return self.lossless_text % tuple(values)
        fields = []
        for name, value, width in zip(self.names, values, self.widths, strict=True):
            if (field := format_field(value, width)) is None:
                raise FileError.from_line(self.path, None, f"{name} = {value:g} does not fit a field of width {width}")
            fields.append(field.encode())
        return self.text % tuple(fields)


def read_template(path: Path) -> Template:
    lines = read_lines(path)
    delimiter = _read_delimiter(path, next(lines, b""), "ptf|jtf")
    text, fields = [], []
    for number, line in enumerate(lines, 2):
        parts = line.split(delimiter)
        if len(parts) % 2 == 0 or any(len(field.split()) != 1 for field in parts[1::2]):
            cause = f"a field must be one parameter's name between two {decode(delimiter)}: {format_excerpt(line)}"
            raise FileError.from_line(path, number, cause)
        fields += parts[1::2]
        text.append(b"%b".join(part.replace(b"%", b"%%") for part in parts[::2]) + os.linesep.encode())
    names = [decode(field.strip()).lower() for field in fields]
    widths, joined, lossless_text = [len(field) + 2 for field in fields], b"".join(text), None
    if all(width >= _LOSSLESS_WIDTH for width in widths):
        lossless_text = joined.replace(b"%%", b"%%%%") % tuple(b"%%#%d.17G" % width for width in widths)
    return Template(path, joined, names, widths, lossless_text)


def format_field(value: float, width: int) -> str | None:
    """Return the nearest number that fits, if any. Without its decimal point, Fortran's F format would scale it."""
    for digits in range(min(width - 1 - (value < 0), 17) if math.isfinite(value) else 0, 0, -1):
        mantissa, _, exponent = f"{value + 0.0:#.{digits - 1}e}".partition("e")
        decimals = digits - 1 - int(exponent)
        if 0 <= decimals < width:
            text = f"{value + 0.0:#.{decimals}f}"
            if decimals and text.startswith(("0.", "-0.")):
                text = text.replace("0", "", 1)
            if len(text) <= width:
                return text.rjust(width)
        if len(text := f"{mantissa}E{int(exponent)}") <= width:
            return text.rjust(width)
    return None


def _read_delimiter(path: Path, line: bytes, kinds: str, forbidden: str = "") -> bytes:
    """Read the delimiter from a file's first line, such as `ptf ~`."""
    if match := re.fullmatch(rf"\s*(?:{kinds})\s*([^\sa-z0-9{re.escape(forbidden)}])\s*".encode(), line, re.IGNORECASE):
        return match[1]
    requirement = f"{kinds[:3]} and a delimiter such as ~, and not a letter, a digit or a blank {forbidden}".rstrip()
    raise FileError.from_line(path, 1, f"the file must begin with {requirement}; it has {format_excerpt(line)}")


class Instruction(NamedTuple):
    kind: str  # "marker", or a key of _INSTRUCTION_FORMS
    line: int  # of the instruction file
    text: bytes  # as it is written; a marker is without its delimiters
    name: str = ""  # of what is read
    first: int = 0  # a column, from 1, or a number of lines
    last: int = 0


class InstructionFile(NamedTuple):
    path: Path
    rows: list[list[Instruction]]  # those for one line of the output, which `&` may spread over several of the file
    names: list[str]  # of the observations, in the order in which they are read


def read_instructions(path: Path) -> InstructionFile:
    lines = read_lines(path)
    delimiter = re.escape(_read_delimiter(path, next(lines, b""), "pif|jif", "![]():&"))
    word_pattern = re.compile(rb"%b([^%b]+)%b|(%b|[^\s%b]+)" % ((delimiter,) * 5))
    rows: list[list[Instruction]] = []
    for number, line in enumerate(map(bytes.lstrip, lines), 2):
        row = [
            Instruction("marker", number, marker) if marker else _parse_instruction(path, number, word)
            for marker, word in word_pattern.findall(line.removeprefix(b"&"))
        ]
        if line.startswith(b"&") and rows:
            rows[-1] += row
        elif row and row[0].kind in ("advance", "marker"):
            rows.append(row)
        elif row:
            cause = "a line must begin with an advance such as l1, with a marker, or with & to continue the one before"
            raise FileError.from_line(path, number, cause)
    reads = [step for row in rows for step in row if step.name not in ("", _DISCARDED)]
    counts = Counter(step.name for step in reads)
    if repeated := next((step for step in reversed(reads) if counts[step.name] > 1), None):
        raise FileError.from_line(path, repeated.line, f"{repeated.name} is read twice")
    return InstructionFile(path, rows, list(counts))


def _parse_instruction(path: Path, number: int, word: bytes) -> Instruction:
    for kind, form in _INSTRUCTION_FORMS.items():
        if match := form.fullmatch(word):
            parts = {"name": b"", "first": b"0"} | match.groupdict()
            first, last = int(parts["first"]), int(parts.get("last", parts["first"]))
            if first <= last:
                return Instruction(kind, number, word, decode(parts["name"]).lower(), first, last)
    forms = "l1, w, t20, !name!, [name]1:10, (name)1:10 and text between two delimiters, and they count upwards from 1"
    raise FileError.from_line(path, number, f"{format_excerpt(word)} is not an instruction; there are {forms}")


def read_output(instructions: InstructionFile, output: Path, separators: bytes = b"") -> dict[str, float]:
    """Return the observations by name. Blanks, tabs, commas and any further `separators` lie between numbers."""
    with closing(read_lines(output)) as lines:
        cursor = _Cursor(instructions.path, output, enumerate(lines, 1), separators)
        return dict(pair for row in instructions.rows for pair in cursor.execute_row(row))


class _Cursor:
    def __init__(self, path: Path, output: Path, lines: Iterator[tuple[int, bytes]], separators: bytes) -> None:
        self.path, self.output, self.lines = path, output, lines
        self.separators = b" \t," + separators
        self.token = re.compile(rb"[^%b]+" % re.escape(self.separators))
        self.blanks = re.compile(rb"[ \t%b]+" % re.escape(separators))  # what `w` skips
        self.number, self.line, self.column = 0, b"", 0

    def execute_row(self, row: list[Instruction]) -> Iterator[tuple[str, float]]:
        markers = [step.text for step in takewhile(lambda step: step.kind == "marker", row)]
        for step, following in zip(row, [*row[1:], None], strict=True):
            if step.kind == "advance" or step is row[0]:
                self._advance_line(step, markers if step.kind == "marker" else [])
            if (span := self._find_span(step, following)) is None:
                raise self._make_error(step, f"found no match after column {self.column}")
            text, self.column = self.line[slice(*span)].strip(b" \t"), max(self.column, span[1])
            if step.name not in ("", _DISCARDED):
                if (value := parse_number(text.decode("latin-1"))) is None:
                    raise self._make_error(step, f"found {format_excerpt(text)} where a number should be")
                yield step.name, value

    def _advance_line(self, step: Instruction, markers: list[bytes]) -> None:
        """Go down `step.first` lines, or to the next line that has all the `markers` in their order."""
        pattern = b"".join(b"(?>.*?%b)" % re.escape(marker) for marker in markers)
        matches = (pair for pair in self.lines if markers[0] in pair[1] and re.match(pattern, pair[1]))
        if (target := next(matches if markers else islice(self.lines, step.first - 1, None), None)) is None:
            text = format_excerpt(b" ... ".join(markers) or step.text)
            cause = f"{text} reached the end of {self.output.name}, searching from line {self.number + 1}"
            raise FileError.from_line(self.path, step.line, cause)
        (self.number, self.line), self.column = target, 0

    def _find_span(self, step: Instruction, following: Instruction | None) -> tuple[int, int] | None:
        """Return the start and the end of the text that `step` reads or skips in this line."""
        line, column = self.line, self.column
        match step.kind:
            case "marker":
                start = line.find(step.text, column)
                return (start, start + len(step.text)) if start >= 0 else None
            case "whitespace":
                return blanks.span() if (blanks := self.blanks.search(line, column)) else None
            case "tab":
                return (column, step.first) if column <= step.first <= len(line) else None
            case "fixed":
                return step.first - 1, min(step.last, len(line))
            case "semi_fixed":
                return self._find_semi_fixed_span(step)
            case "free" if token := self.token.search(line, column):  # a following marker ends the number too
                marker = following.text if following and following.kind == "marker" else b"\n"
                end = line.find(marker, token.start() + 1, token.end() + len(marker))
                return token.start(), token.end() if end < 0 else end
        return (0, 0) if step.kind == "advance" else None

    def _find_semi_fixed_span(self, step: Instruction) -> tuple[int, int] | None:
        """What the cursor has consumed is excluded, unless all the columns lie behind it."""
        lower_bound = self.column if self.column < step.last else 0
        token = self.token.search(self.line, max(step.first - 1, lower_bound))
        if token is None or token.start() >= step.last:
            return None
        start = token.start()
        is_inside_number = self.line[start - 1] in b"0123456789.+-eEdD"  # else a label may touch it, as in x=1.5
        while is_inside_number and start > lower_bound and self.line[start - 1] not in self.separators:
            start -= 1
        return start, token.end()

    def _make_error(self, step: Instruction, cause: str) -> FileError:
        start = max(self.column - 40, 0)
        excerpt = format_excerpt(b"..." + self.line[start:] if start else self.line)
        position = f"on line {self.number} of {self.output.name}: {excerpt}"
        return FileError.from_line(self.path, step.line, f"{format_excerpt(step.text)} {cause} {position}")
