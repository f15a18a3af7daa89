"""Reading a project file. pydantic validates each table, and errors give the line and the key's path."""

import logging
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired, Self, TypedDict

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, with_config

from faki.labels.alignment import Remarks
from faki.labels.names import normalise_name, suggest_match
from faki.storage.table_layout import Table, read_table
from faki.storage.text import FileError, read_text

MAX_BYTES = 8 * 2**20
MEMBER = "member"  # the column that identifies a row in the files of ask and tell

Schema = Mapping[str, Any]  # the type of each key of a table
AS_LIST = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
NON_EMPTY = Field(min_length=1)  # one instance, since validators are cached by their schema
Floats = Annotated[list[float], AS_LIST]
Strings = Annotated[list[str], AS_LIST]
FILE_OPTIONS: Schema = {"decimal": Literal[".", ","], "sheet": str}  # of every table that names a file


@dataclass(frozen=True)
class Section:
    """One table of the project file, at `key_path`. All share the options of `[files]` and the files' `remarks`."""

    path: Path
    lines: list[str]
    key_path: tuple[str, ...]
    values: dict[str, Any]
    files: dict[str, Any] = field(default_factory=dict)
    remarks: Remarks = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        text = read_text(path, max_bytes=MAX_BYTES)
        try:
            root = cls(path, text.split("\n"), (), tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            rules = "Put text in straight quotation marks, write paths with /, and write numbers as 0.5, 5.0 or 5e3"
            raise FileError.from_line(path, None, f"this is not valid TOML: {error}. {rules}") from None
        return replace(root, files=root.get_section("files").validate({"encoding": str, "missing": Floats}))

    @property
    def file_options(self) -> dict[str, Any]:
        """The options of the table readers. The decimal mark of a spreadsheet of data is not that of a program."""
        return self.files | {key: self.values[key] for key in FILE_OPTIONS if key in self.values}

    def validate(self, schema: Schema, required: Sequence[str] = ()) -> dict[str, Any]:
        """Return the given values in the order of `schema`, with integers converted where it expects floats."""
        try:
            values = _build_validator(tuple(schema.items()), tuple(required)).validate_python(self.values)
        except ValidationError as error:
            raise self._convert_errors(error.errors(), schema) from None
        return {key: values[key] for key in schema if key in values}

    def validate_key(self, key: str, annotation: Any) -> Any:
        """Return the value of a key that determines the schema of the others, or None if it is absent."""
        values = {key: self.values[key]} if key in self.values else {}
        return replace(self, values=values).validate({key: annotation}).get(key)

    def get_section(self, key: str, item: dict[str, Any] | None = None) -> Self:
        """Return the table under `key`, or an `item` of the list there."""
        values = self.validate_key(key, dict) or {} if item is None else item
        return replace(self, key_path=(*self.key_path, key), values=values)

    def reject_conflict(self, *keys: str) -> None:
        if len(given := [key for key in keys if key in self.values]) > 1:
            raise self.make_error(None, f"cannot have both {given[0]} and {given[1]}: remove one")

    def resolve_path(self, key: str, name: str | None = None) -> Path:
        """Return the existing file that `key` names (or `name`, one that it lists), relative to the project file."""
        name = self.validate_key(key, str) if name is None else name
        path = self.path.parent / Path(name).expanduser()
        if not name or not path.exists():
            hint = suggest_match(path.name, (entry.name for entry in path.parent.glob("*")))
            raise self.make_error(key, f"names {name!r}, which does not exist{hint or '; write paths with /'}")
        return path

    def read_table(self, path: Path, key: str | None, known_names: Sequence[str] = ()) -> Table:
        table = read_table(path, key, known_names=known_names, **self.file_options)
        self.report_remarks(table.rows.remarks)
        return table

    def report_remarks(self, remarks: Remarks) -> None:
        """Log the assumptions now, and keep them for the verdict."""
        for remark in [remark for remark in remarks if remark not in self.remarks]:
            logging.getLogger("faki").warning("%s", remark)
        self.remarks.update(remarks)

    def make_error(self, key: str | None, cause: str) -> FileError:
        """Search for each part of the key's path in turn, since tomllib keeps no positions."""
        key_path, line = self.key_path if key is None else (*self.key_path, key), 0
        for depth, part in enumerate(key_path):
            prefix = r"([^#]*[\[{,.])?" if depth else r"\s*\[?"
            pattern = re.compile(rf"""{prefix}\s*["']?{re.escape(part)}["']?\s*[=.\]]""")
            line = next((n for n, text in enumerate(self.lines, 1) if n >= line and pattern.match(text)), line)
        return FileError.from_line(self.path, line, f"{'.'.join(key_path)} {cause}".strip())

    def _convert_errors(self, errors: Sequence[Mapping[str, Any]], schema: Schema) -> FileError:
        """Report one key. An unknown key comes first, since a misspelling also causes a missing key."""
        if key := next((error["loc"][0] for error in errors if error["type"] == "extra_forbidden"), None):
            hint = suggest_match(key, schema.keys() - self.values) or f" here; use {', '.join(schema)}"
            return self.make_error(key, f"is not a known key{hint}")
        if missing := [error["loc"][0] for error in errors if error["type"] == "missing"]:
            cause = f"needs {' and '.join(missing)}" if self.key_path else f"[{missing[0]}] is missing"
            return self.make_error(None, cause)
        # A union has an error for each alternative. The deepest one whose type matched the value is the most specific.
        key = errors[0]["loc"][0]
        errors = sorted((error for error in errors if error["loc"][0] == key), key=lambda error: -len(error["loc"]))
        errors = [error for error in errors if not error["type"].endswith(("_type", "literal_error"))][:1] or errors
        value = errors[0]["input"]
        messages = dict.fromkeys(error["msg"] for error in errors if error["input"] is value)
        expected = " or ".join(re.sub(r"^\w+ should ", "", message) for message in messages).replace(" or be ", " or ")
        hint = suggest_match(value, re.findall(r"'(\w+)'", expected)) if isinstance(value, str) else ""
        return self.make_error(key, f"must {expected}, not {repr(value)[:60]}{hint}")


@cache
def _build_validator(fields: tuple[tuple[str, Any], ...], required: tuple[str, ...]) -> TypeAdapter[Any]:
    annotations = {key: annotation if key in required else NotRequired[annotation] for key, annotation in fields}
    config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
    return TypeAdapter(with_config(config)(TypedDict("Section", annotations)))  # type: ignore[operator]


def check_names(names: Sequence[str], make_error: Callable[[int, str], Exception]) -> None:
    """Raise `make_error(index, cause)` for the first name that would not survive a round trip through a CSV file."""
    first_indices: dict[str, int] = {}
    for index, name in enumerate(names):
        if not name or name != name.strip() or (not name.isprintable() and min(name) < " "):
            raise make_error(index, f"the name {name!r} is empty, has a control character, or has a blank at one end")
        if normalise_name(name) == MEMBER:
            raise make_error(index, f"the name {name!r} is reserved for the column of member ids")
        if first_indices.setdefault(name, index) != index:
            raise make_error(index, f"the name {name!r} is used twice; number the names of replicated measurements")
