"""`[model]`: the external program and its output files, and `[cluster]`: the batch queue that runs it."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from faki.cli.observations import Observations
from faki.cli.project_file import FILE_OPTIONS, Section, Strings
from faki.labels.alignment import align_labels, locate_labels
from faki.pest.control_file import Case, read_case
from faki.pest.validation import check_model_io
from faki.storage.table_layout import read_table
from faki.storage.tables import Reading, read_named, select_named
from faki.storage.text import FileError

# The keys that are arguments of `faki.command` as they are, and those that a PEST control file replaces.
_COMMAND_OPTIONS = {
    "parameters": str,
    "env": dict[str, str],
    "workers": Annotated[int, Field(ge=1, le=10_000)],
    "threads": PositiveInt,
    "timeout": PositiveFloat,
    "stragglers": PositiveFloat,
    "retries": NonNegativeInt,
    "keep": Literal["all", "failed"],
}
_FILE_KEYS = {"templates": dict[str, str], "output": Strings, "column": str, **FILE_OPTIONS}


@dataclass(frozen=True)
class OutputReader:
    """Reads a member's output file: by the observations' names where it has names, and otherwise in order.

    Numbers with other names are kept, as forecasts.
    """

    names: list[str] | None
    key: tuple[str, list[str]] | None  # the observations' column that identifies their rows, and its cells
    column: str | None
    options: dict[str, Any]  # of the table readers
    is_only_file: bool  # whether one file has all the outputs

    def __call__(self, path: Path) -> Reading:
        required_names = self.names if self.is_only_file else None
        options = {"known_names": self.names or (), **self.options}
        key_column, key_labels = self.key or ("", [])
        if self.column is None:
            values, labels, remarks = read_named(path, required_names, **options)
            if required_names and labels is None and len(values) != len(required_names):
                cause = f"{len(values)} numbers for {len(required_names)} observations"
                raise FileError.from_line(path, None, f"{cause}; to read a table's column, set column under [model]")
            labels = labels if self.names or any(locate_labels(key_labels, labels or [])) else None
        else:
            table = read_table(path, self.column, **options)
            columns = table.locate_columns([self.column])
            has_key = key_column and key_column != self.column and table.has_column(key_column)
            labels = table.read_labels(key_column) if has_key else None
            labels = table.find_label_column(self.names, columns, labels) if self.names else labels
            values, labels, remarks = select_named(table.rows, columns, labels, required_names)
        if self.names:
            return Reading(values, labels, remarks)
        # Observations without names may still have a column, such as their dates, that the outputs have too.
        order = align_labels(key_labels if self.is_only_file else None, labels, path.name, "the observations")
        return Reading(values[order or slice(None)], None, remarks)


@dataclass(frozen=True)
class ModelSpec:
    """`options` are arguments of `faki.command`."""

    section: Section
    options: dict[str, Any]
    case: Case | None
    cluster: Section | None

    @contextmanager
    def open(
        self, directory: Path, names: list[str], output_names: list[str], workers: int | None
    ) -> Iterator[Callable[..., Any]]:
        """Yield the batched model. Given `workers`, it runs here; otherwise a cluster's jobs end with the block."""
        from faki.models import Cluster, command

        options: dict[str, Any] = self.options | ({"workers": workers} if workers else {})
        if self.case:
            check_model_io(self.case, names, output_names)
            options |= self.case.build_command_options()
        with ExitStack() as stack:
            if self.cluster is not None and not workers:
                with _add_section_to_errors(self.cluster):
                    cluster = Cluster(self.cluster.values, directory / "cluster")
                    options.pop("workers", None)
                    options = {"threads": cluster.cores, **options, "executor": stack.enter_context(cluster.client())}
            with _add_section_to_errors(self.section):
                model = command(**options, folder=directory.absolute(), base=self.section.path.parent, names=names)
            yield model


@contextmanager
def _add_section_to_errors(section: Section) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise section.make_error(None, f"cannot be used: {error}") from None


def read_model(section: Section, cluster: Section | None, data: Observations) -> ModelSpec:
    file_keys = {} if "pest" in section.values else _FILE_KEYS
    schema = {"command": Strings, "files": Strings, "pest": str, **file_keys, **_COMMAND_OPTIONS}
    values, templates = section.validate(schema, ["command"]), section.get_section("templates")
    if isinstance(line := section.values["command"], str) and len(line.split()) > 1:
        example = json.dumps(line.split(), ensure_ascii=False)
        raise section.make_error("command", f"runs without a shell, so it must be a list, such as {example}")
    names, is_only_file = data.names if data.has_names else None, len(values.get("output", [])) <= 1
    options = {key: values[key] for key in ("output", *_COMMAND_OPTIONS) if key in values} | {
        "argv": values["command"],
        "templates": {name: templates.resolve_path(name).absolute() for name in templates.values},
        "files": [section.resolve_path("files", name).absolute() for name in values.get("files", [])],
        "read": OutputReader(names, data.find_key_column(), values.get("column"), section.file_options, is_only_file),
    }
    case = read_case(section.resolve_path("pest").absolute()) if "pest" in values else None
    return ModelSpec(section, options, case, cluster)
