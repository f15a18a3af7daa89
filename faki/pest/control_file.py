"""A PEST control file, of either version, and the model that it defines. Names are in lower case."""

import hashlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from operator import not_
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from faki.labels.interop import attach_names
from faki.pest.model_io import InstructionFile, Template, read_instructions, read_output, read_template
from faki.pest.text import (
    format_excerpt,
    parse_number,
    parse_required_number,
    read_content_lines,
    resolve_path,
    split_words,
)
from faki.storage.numbers import infer_decimal_mark, parse_cell
from faki.storage.rows import SPACES, read_rows
from faki.storage.text import FileError

_Sections = dict[str, list[tuple[int, str]]]  # the numbered lines under each title, in lower case and without the star
FilePair = tuple[Path, str]  # a template or an instruction file, and the model's file that goes with it

# The columns of each section in their order, each with the alias that an external table may use.
_PARAMETER_COLUMNS = {
    "parnme": "name",
    "partrans": "transform",
    "parchglim": "change_limit",
    "parval1": "value",
    "parlbnd": "lower_bound",
    "parubnd": "upper_bound",
    "pargp": "group",
    "scale": "",
    "offset": "",
}
_OBSERVATION_COLUMNS = {"obsnme": "name", "obsval": "value", "weight": "", "obgnme": "group"}
_FILE_COLUMNS = {"pest_file": "", "model_file": ""}
_OPTION = r"[\s+]*+(\w+)\s*\(((?:[^()]|\([^()]*\))*)\)"
_OPTION_ALIASES = {
    alias: name
    for name, aliases in {
        "parcov": "parameter_covariance parcov_filename",
        "obscov": "observation_covariance obscov_filename",
        "ies_par_en": "ies_parameter_ensemble ies_par_csv",
        "ies_obs_en": "ies_observation_ensemble ies_obs_csv",
        "ies_restart_par_en": "ies_restart_parameter_ensemble",
        "ies_restart_obs_en": "ies_restart_observation_ensemble ies_obs_restart_csv",
        "ies_weight_en": "ies_weights_en ies_weight_ensemble ies_weights_ensemble",
        "ies_localizer_forgive_missing": "ies_localizer_forgive_extra",
        "forecasts": "predictions",
        "random_seed": "rand_seed",
    }.items()
    for alias in aliases.split()
}


class Parameter(NamedTuple):
    """The model gets `scale * value + offset`. A tied parameter keeps its initial ratio to its `parent`."""

    transform: str  # "none", "log", "fixed" or "tied"
    initial: float
    low: float
    high: float
    scale: float
    offset: float
    parent: str | None
    group: str
    sd: float  # the column standard_deviation, in log10 for a log transform, or NaN


class Observation(NamedTuple):
    value: float
    weight: float
    group: str
    sd: float  # the column standard_deviation, or NaN
    limits: tuple[float, float] | None  # for an inequality, between which the residual is 0; one may be infinite
    drops_violations: bool = False  # whether a run outside the limits is discarded


@dataclass(frozen=True)
class Case:
    path: Path
    mode: str
    parameters: dict[str, Parameter]
    observations: dict[str, Observation]
    commands: list[str]
    templates: list[FilePair]
    instructions: list[FilePair]
    options: dict[str, str]  # of PEST++, and the keywords of version 2, each under its shortest name
    sections: _Sections

    @cached_property
    def adjustable(self) -> dict[str, Parameter]:
        return {name: p for name, p in self.parameters.items() if p.transform in ("none", "log") and p.low < p.high}

    @cached_property
    def fitted(self) -> dict[str, Observation]:
        """The weighted observations. Regularisation is excluded: its weights replace a prior, and are not noise."""
        return {
            name: observation
            for name, observation in self.observations.items()
            if observation.weight > 0 and not (self.mode.startswith("regul") and observation.group.startswith("regul"))
        }

    @cached_property
    def observation_digest(self) -> str:
        """Changes with the value, the noise or the limits of any fitted observation."""
        rows = sorted((name, o.value, o.weight, o.sd, o.limits) for name, o in self.fitted.items())
        return hashlib.sha256(repr(rows).encode()).hexdigest()[:16]

    @cached_property
    def hard_limits(self) -> dict[str, tuple[float, float]]:
        """The limits of the observations that have drop_violations. A run outside them fails."""
        return {name: o.limits for name, o in self.fitted.items() if o.drops_violations and o.limits}

    @cached_property
    def template_files(self) -> list[Template]:
        return [read_template(path) for path, _ in self.templates]

    @cached_property
    def instruction_files(self) -> list[InstructionFile]:
        return [read_instructions(path) for path, _ in self.instructions]

    def compute_value(self, name: str, values: Mapping[str, Any]) -> Any:
        """Return a parameter's value, given a project's `values`. As in PEST++, a tie to 0 has the ratio 1."""
        parameter = self.parameters[name]
        if name in values or parameter.parent is None:
            return values.get(name, parameter.initial)
        initial = self.parameters[parameter.parent].initial
        return (parameter.initial / initial if initial else 1.0) * values.get(parameter.parent, initial)

    def build_command_options(self) -> dict[str, Any]:
        """Return the arguments of `faki.command` for the case's model."""
        templates = zip(self.templates, self.template_files, strict=True)
        return {
            "templates": {name: partial(self._fill_template, template) for (_, name), template in templates},
            "output": list(dict.fromkeys(name for _, name in self.instructions)),
            "read": self._read_output,
        }

    def get_option_path(self, option: str) -> Path | None:
        """Return the file that an option names, which may not exist."""
        return resolve_path(self.path, self.options[option]) if self.options.get(option) else None

    def get_flag(self, option: str, default: bool = False) -> bool:
        text = self.options.get(option) or str(default)
        if text.lower() not in ("true", "false") and parse_number(text) is None:
            raise self.make_error(f"++{option} must be true, false or a number, and is {format_excerpt(text)}")
        return _parse_flag(text)

    def make_error(self, cause: str) -> FileError:
        return FileError.from_line(self.path, None, cause)

    def _fill_template(self, template: Template, values: Mapping[str, Any]) -> bytes:
        pairs = zip(template.names, map(self.parameters.__getitem__, template.names), strict=True)
        return template.fill(
            [
                each.scale * (values[name] if name in values else self.compute_value(name, values)) + each.offset
                for name, each in pairs
            ]
        )

    def _read_output(self, output: Path) -> np.ndarray:
        """Apply the instruction files of the longest of the model's paths that `output` ends with."""
        names = [name for _, name in self.instructions]
        target = max((name for name in names if f"/{output.as_posix()}".endswith(f"/{name}")), key=len)
        separators, values = self.options.get("additional_ins_delimiters", "").encode(), dict[str, float]()
        for instructions in compress(self.instruction_files, (name == target for name in names)):
            values |= read_output(instructions, output, separators)
        for name, (low, high) in self.hard_limits.items():
            if not low <= values.get(name, low) <= high:
                cause = f"{name} = {values[name]:g} is outside [{low:g}, {high:g}], and has drop_violations"
                raise FileError.from_line(output, None, cause)
        return attach_names(np.array(list(values.values())), list(values))


class _Record(NamedTuple):
    path: Path
    line: int
    cells: dict[str, str]  # by PEST's name for the column, without the empty ones
    decimal: str = "."

    def get_text(self, column: str) -> str:
        if column not in self.cells:
            raise FileError.from_line(self.path, self.line, f"{column} is missing")
        return self.cells[column]

    def get_number(self, column: str, default: float | None = None) -> float:
        if default is not None and self.cells.get(column, "na").lower() in ("nan", "na"):
            return default
        text = self.get_text(column)
        if self.decimal == ",":
            text = repr(parse_cell(self.path, (self.line, text), self.decimal))
        return parse_required_number(self.path, self.line, text, column)


def read_case(path: Path) -> Case:
    sections, options = _read_sections(path)
    control = [line.lower().split() for _, line in sections.get("control data", [])]
    combined, templates, instructions = (
        list(map(partial(_read_file_pair, path), _read_records(path, sections, title, _FILE_COLUMNS)))
        for title in ("model input/output", "model input", "model output")
    )
    # In a section that has both, the control data count the templates, which come first.
    stated_count = parse_number(control[2][0]) if len(control) > 2 else None
    count = sum(file.suffix.lower() != ".ins" for file, _ in combined) if stated_count is None else int(stated_count)
    observations = _index_records(_read_records(path, sections, "observation data", _OBSERVATION_COLUMNS), "obsnme")
    case = Case(
        path=path,
        mode=control[0][:2][-1] if control else options.pop("pestmode", "estimation").lower(),
        parameters=_read_parameters(path, sections),
        observations={name: _read_observation(record) for name, record in observations.items()},
        commands=[line for _, line in sections.get("model command line", [])],
        templates=combined[:count] + templates,
        instructions=combined[count:] + instructions,
        options=options,
        sections=sections,
    )
    for content in ("parameters", "observations", "commands", "templates", "instructions"):
        if not getattr(case, content):
            raise case.make_error(f"the control file has no {content}")
    return replace(case, parameters=_tie_groups(case)) if case.get_flag("tie_by_group") else case


def _read_sections(path: Path) -> tuple[_Sections, dict[str, str]]:
    """Return the sections that are not empty, and the options of the keyword section and of lines with ++."""
    lines = read_content_lines(path)
    number, first = next(lines, (1, ""))
    if not first.lower().startswith("pcf"):
        raise FileError.from_line(path, number, f"a control file begins with pcf, not {format_excerpt(first)}")
    sections, title, options = _Sections(), "", list[tuple[str, str]]()
    for number, line in lines:
        if line.startswith("++"):
            if not (match := re.fullmatch(rf"((?:{_OPTION})*+)[\s+]*(#.*)?", line)):
                raise FileError.from_line(path, number, f"an option is ++name(value), not {format_excerpt(line)}")
            options += re.findall(_OPTION, match[1])
        elif line.startswith("*"):
            title = " ".join(line[1:].lower().split())
        elif title == "control data keyword":
            options += re.findall(r"(\S+)\s*(.*)", line)
        else:
            sections.setdefault(title, []).append((number, line))
    return sections, {
        _OPTION_ALIASES.get(key.lower(), key.lower()): value.strip().strip("\"'") for key, value in options
    }


def _parse_flag(text: str) -> bool:
    return text.lower() == "true" or bool(parse_number(text))


def _read_records(path: Path, sections: _Sections, title: str, columns: Mapping[str, str]) -> Iterator[_Record]:
    """Yield the rows of a section, and of the tables that its external counterpart names."""
    for number, line in sections.get(title, []):
        yield _Record(path, number, dict(zip(columns, split_words(line), strict=False)))
    for number, line in sections.get(f"{title} external", []):
        name, *words = split_words(line)
        if not (table := resolve_path(path, name)).is_file():
            raise FileError.from_line(path, number, f"the table {table} does not exist")
        settings = dict(re.findall(r"(sep|missing_value)s?[=\s]+(\S+)", " ".join(words).lower()))
        yield from _read_external_table(table, columns, **settings)


def _read_external_table(
    path: Path, columns: Mapping[str, str], sep: str = "", missing_value: str = ""
) -> Iterator[_Record]:
    """Without `sep`, the delimiter is detected. Rows above the header are titles."""
    rows = read_rows(path, delimiter={"w": SPACES, "\\t": "\t"}.get(sep, sep[:1])).substitute(r"\n *#.*", "\n")
    key, key_alias = next(iter(columns.items()))
    header = next((row for row in rows if {key, key_alias or key} & set(map(str.lower, row.cells))), None)
    if header is None:
        raise rows.make_error(None, f"no header has the column {key}")
    names = list(map(str.lower, header.cells))
    aliases = {alias: name for name, alias in columns.items() if alias and name not in names}
    body, decimal = rows.select_below(header.line), None
    if "," in body.text:  # which PEST++ refuses in a number, but a spreadsheet may have saved
        decimal = infer_decimal_mark(path, ((row.line, cell) for row in body for cell in row.cells), ".")
    for line, cells, _ in body:
        if any(cells[len(names) :]):
            raise rows.make_error(line, f"the header has {len(names)} cells, and this row {len(cells)}")
        pairs = ((aliases.get(name, name), cell) for name, cell in zip(names, cells, strict=False))
        filled = {name: cell for name, cell in pairs if cell.lower() not in ("", missing_value)}
        yield _Record(path, line, filled, decimal or ".")


def _index_records(records: Iterable[_Record], column: str) -> dict[str, _Record]:
    records_by_name: dict[str, _Record] = {}
    for record in records:
        if records_by_name.setdefault(record.get_text(column).lower(), record) is not record:
            raise FileError.from_line(record.path, record.line, f"{record.cells[column]} is listed twice")
    return records_by_name


def _read_parameters(path: Path, sections: _Sections) -> dict[str, Parameter]:
    """In the control file's own section, rows of two names say what each tied parameter is tied to."""
    records = list(_read_records(path, sections, "parameter data", _PARAMETER_COLUMNS))
    is_tie = [len(record.cells) == 2 and record.path == path for record in records]
    parents = {tie.cells["parnme"].lower(): tie.cells["partrans"] for tie in compress(records, is_tie)}
    records_by_name = _index_records(compress(records, map(not_, is_tie)), "parnme")
    return {name: _read_parameter(record, parents.get(name)) for name, record in records_by_name.items()}


def _read_parameter(record: _Record, parent: str | None) -> Parameter:
    transform, initial = record.get_text("partrans").lower(), record.get_number("parval1")
    if transform == "tied" and not (parent := parent or record.cells.get("partied")):
        raise FileError.from_line(
            record.path, record.line, "the parameter is tied, but its parent (partied) is missing"
        )
    default_bound = initial if transform in ("fixed", "tied") else None
    return Parameter(
        transform,
        initial,
        record.get_number("parlbnd", default_bound),
        record.get_number("parubnd", default_bound),
        record.get_number("scale", 1.0),
        record.get_number("offset", 0.0),
        parent.lower() if parent and transform == "tied" else None,
        record.get_text("pargp").lower(),
        record.get_number("standard_deviation", math.nan),
    )


def _tie_groups(case: Case) -> dict[str, Parameter]:
    """Tie each group's adjustable parameters to its first. As in PEST++, those that have ties to them stay free."""
    parents = {parameter.parent for parameter in case.parameters.values()}
    candidates = {name: parameter for name, parameter in case.adjustable.items() if name not in parents}
    first_names = {parameter.group: name for name, parameter in reversed(candidates.items())}
    return case.parameters | {
        name: parameter._replace(transform="tied", parent=first_names[parameter.group])
        for name, parameter in candidates.items()
        if name != first_names[parameter.group]
    }


def _read_observation(record: _Record) -> Observation:
    weight, group = record.get_number("weight"), record.get_text("obgnme").lower()
    value = record.get_number("obsval", None if weight else math.nan)
    limits = (record.get_number("greater_than", -math.inf), record.get_number("less_than", math.inf))
    if group.startswith(("l_", "less", ">@")):
        limits = (-math.inf, value)
    elif group.startswith(("g_", "greater", "<@")):
        limits = (value, math.inf)
    return Observation(
        value,
        weight,
        group,
        record.get_number("standard_deviation", math.nan),
        limits if any(map(math.isfinite, limits)) else None,
        _parse_flag(record.cells.get("drop_violations", "")),
    )


def _read_file_pair(path: Path, record: _Record) -> FilePair:
    model_file = Path(record.get_text("model_file").replace("\\", "/"))
    return resolve_path(path, record.get_text("pest_file")), model_file.as_posix()
