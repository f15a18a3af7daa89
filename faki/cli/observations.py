"""`[observations]` and `[noise]`: the table of data, and the `Gamma` argument."""

import math
from itertools import compress
from typing import Any, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

import faki
from faki.cli.distributions import DistributionSpec, build_distribution, read_bounded_distribution
from faki.cli.project_file import FILE_OPTIONS, Section, check_names
from faki.labels.alignment import align_labels, locate_labels
from faki.labels.arrays import MISSING_VALUE_MARKERS
from faki.labels.names import format_names, normalise_name, suggest_match
from faki.storage.numbers import is_number, parse_dates
from faki.storage.rows import read_rows
from faki.storage.table_layout import build_table
from faki.storage.table_writer import unescape_formula
from faki.storage.tables import read_numbers

# Variances or a covariance; the prior of an unknown sd, perhaps with "groups" and "known"; the name of a "likelihood"
# with its arguments; the arguments of `InternalVariability` or `LowRankPlusDiagonal`; or None for a simulator.
NoiseSpec = np.ndarray | dict[str, Any] | None

# The arguments that each of `faki.likelihoods` requires, and its optional ones.
LIKELIHOODS = {
    "student_t": (("scale",), ("df",)),
    "poisson": ((), ()),
    "negative_binomial": (("dispersion",), ()),
    "lognormal": (("sd",), ()),
    "censored": (("sd",), ("lower", "upper")),
    "inequalities": (("sd",), ("greater_than", "less_than", "residual_to")),
    "autocorrelated": (("sd", "correlation"), ()),
}
# The value of an empty cell in a column of limits.
_NO_LIMIT = {"lower": -math.inf, "upper": math.inf, "greater_than": -math.inf, "less_than": math.inf}
# The open interval of an argument, if it is not the positive numbers. A known part of the noise may be 0.
_RANGES = {
    "correlation": (-1.0, 1.0),
    **dict.fromkeys(_NO_LIMIT, (-math.inf, math.inf)),
    **dict.fromkeys(("known", "known_sd"), (-math.ulp(0), math.inf)),
}
_VARIANCE_POWERS = {"known": 1, "known_sd": 2, "noise": 1, "sd": 2}
_TEXT_ARGUMENTS = {"likelihood": str, "residual_to": Literal["limit", "y"]}
_SHARED_KEYS = {"simulated": Literal[False], "internal_variability": Literal[False], **FILE_OPTIONS}


class Observations:
    """The table of `[observations]`. `has_names` says whether it gives the names, and `sd_column` may be None."""

    def __init__(self, section: Section) -> None:
        schema = {**dict.fromkeys(("file", "name", "value", "sd", "axis", "group", "pest_digest"), str), **FILE_OPTIONS}
        options = section.validate(schema, ["file"])
        name_column, self.value_column, sd_column = (options.get(key) or key for key in ("name", "value", "sd"))
        self.section, self.table = section, section.read_table(section.resolve_path("file"), self.value_column)
        self.sd_column = sd_column if "sd" in options or self.table.has_column(sd_column) else None
        self.has_names = "name" in options or self.table.has_column(name_column)
        self.values = self.table.read_numbers([self.value_column, *filter(None, [self.sd_column])])[:, 0]
        self.observed = ~np.isnan(self.values)
        self.names = self.read_labels(name_column) if self.has_names else [f"y{i + 1}" for i in range(len(self.values))]
        check_names(self.names, self.table.make_error)
        self._check_values()
        # Each observation's panel in the plot of the fit, and its position there.
        self.groups = self.read_labels(self.get_column_name(section, "group")) if "group" in options else None
        self.axis = self._read_axis(self.get_column_name(section, "axis")) if "axis" in options else None

    def get_column_name(self, section: Section, key: str) -> str:
        """Return the column that a key of the project file names."""
        name, header = section.values[key], self.table.header.labels
        if not self.table.has_column(name):
            hint = suggest_match(name, header) or f"; they have {format_names(header)}. A number takes no quotes"
            raise section.make_error(key, f"names the column {name!r}, which the observations lack{hint}")
        return name

    def read_numbers(self, column: str) -> np.ndarray:
        return self.table.read_numbers([self.value_column, column])[:, 1]  # the values may determine the decimal mark

    def read_labels(self, column: str) -> list[str]:
        cells = list(map(unescape_formula, self.table.read_labels(column)))
        self.reject_rows(np.array([not cell for cell in cells]), f"the column {column!r} is empty: fill in every row")
        return cells

    def find_key_column(self) -> tuple[str, list[str]] | None:
        """Return the column that identifies the rows, and its cells: the names, or else the axis or the first."""
        if self.has_names:
            return self.section.values.get("name") or "name", self.names
        column = self.section.values.get("axis") or self.table.header.labels[0]
        is_data = normalise_name(column) in map(normalise_name, ("", self.value_column, self.sd_column or ""))
        return (column, cells) if not is_data and all(cells := self.table.read_labels(column)) else None

    def reject_rows(self, is_invalid: np.ndarray, cause: str) -> None:
        if is_invalid.any():
            raise self.table.make_error(int(is_invalid.argmax()), cause)

    def _check_values(self) -> None:
        self.reject_rows(np.isinf(self.values), "the value is infinite")
        is_marker = np.isin(self.values, () if "missing" in self.section.files else MISSING_VALUE_MARKERS)
        marker = self.values[is_marker.argmax()]
        advice = f"under [files], set missing = [{marker:g}] if it does, or missing = [] if it is a measurement"
        self.reject_rows(is_marker, f"{marker:g} often marks a missing value: {advice}")
        self.reject_rows(~self.observed.any(keepdims=True), "every value is missing")

    def _read_axis(self, column: str) -> np.ndarray:
        """Return numbers, or dates."""
        cells, rows = self.read_labels(column), self.table.rows
        if not is_number(cells[0]):
            return parse_dates(rows.source, list(zip(rows.lines.tolist(), cells, strict=True)))
        positions = self.read_numbers(column)
        self.reject_rows(~np.isfinite(positions), f"the column {column!r} needs a finite number")
        return positions


def read_noise(section: Section, data: Observations) -> NoiseSpec:
    """One key selects the kind of noise, and the schema of that kind rejects the keys of the others."""
    values = section.values
    named_columns = [normalise_name(value) for value in values.values() if isinstance(value, str)]
    if data.sd_column and values and normalise_name(data.sd_column) not in named_columns:
        column = f"the column {data.sd_column!r} of the observations"
        raise section.make_error(None, f"and {column} both give the noise: remove one, or name the column here")
    if name := section.validate_key("likelihood", Literal[*LIKELIHOODS]):
        required, optional = LIKELIHOODS[name]
        schema = {key: _TEXT_ARGUMENTS.get(key, float | str | dict) for key in ("likelihood", *required, *optional)}
        options = section.validate(schema, required)
        return options | {key: _read_argument(section, key, data) for key in options if key not in _TEXT_ARGUMENTS}
    if values.get("internal_variability"):
        return {"internal_variability": _read_internal_variability(section, data)}
    if values.get("simulated"):
        section.validate({**_SHARED_KEYS, "simulated": bool})
        return None
    if "covariance" in values:
        section.validate({"covariance": str, **_SHARED_KEYS})
        return _read_covariance(section, data)
    return _read_unknown_sd(section, data) if isinstance(values.get("sd"), dict) else _read_known_sd(section, data)


def build_gamma(noise: NoiseSpec) -> object:
    if not isinstance(noise, dict):
        return noise
    if "internal_variability" in noise:
        return faki.InternalVariability(**noise["internal_variability"])
    if "factor" in noise:
        return faki.LowRankPlusDiagonal(**noise)
    if "distribution" in noise:
        return faki.UnknownNoise(build_distribution(noise), groups=noise.get("groups"), known=noise.get("known"))
    arguments = {key: build_distribution(value) for key, value in noise.items() if key != "likelihood"}
    return getattr(faki.likelihoods, noise["likelihood"])(**arguments)


def _read_argument(section: Section, key: str, data: Observations) -> Any:
    """Return a number, a column of the observations, or the prior of an unknown."""
    value, (low, high) = section.values[key], _RANGES.get(key, (0.0, math.inf))
    lower_limit = "of at least 0" if -1 < low < 0 else f"above {low:g}"
    expected = f"a number {lower_limit}" + f" and below {high:g}" * (high < math.inf)
    if isinstance(value, dict):
        return read_bounded_distribution(section.get_section(key), low, high)
    if not isinstance(value, str):
        if not low < value < high:
            raise section.make_error(key, f"must be {expected}, not {value}")
        return float(value)
    values = data.read_numbers(data.get_column_name(section, key))
    if key in _NO_LIMIT:
        return np.where(np.isnan(values), _NO_LIMIT[key], values)
    is_valid = (low < values) & (values < high)
    cause = f"the {key} of this observation, in the column {value!r}, must be {expected}"
    data.reject_rows(~is_valid & data.observed, cause)
    return np.where(is_valid, values, values[is_valid][0])  # unused for a missing observation


def _read_known_sd(section: Section, data: Observations) -> NoiseSpec:
    """Return the variances or, with a correlation in one of PEST's files, the arguments of `LowRankPlusDiagonal`."""
    files = {"correlation_matrix": str, "correlation_ensemble": str}
    other_kinds = {"likelihood": str, "covariance": str}  # for the list of keys in messages
    options = section.validate({"sd": float | str, "relative": PositiveFloat, **files, **other_kinds, **_SHARED_KEYS})
    section.reject_conflict(*files)
    if "sd" in options or "relative" in options:
        floor = _read_argument(section, "sd", data) if "sd" in options else 0.0
        sd = np.hypot(floor, options.get("relative", 0.0) * data.values)
    elif data.sd_column:
        sd = data.read_numbers(data.sd_column)
    else:
        raise data.table.make_error(None, "the noise is not given: add a column 'sd', or sd under [noise]")
    is_valid = (sd > 1e-150) & (sd < 1e150)  # so its square is positive and finite
    data.reject_rows(~is_valid & data.observed, "the noise sd of this observation must be a finite number above 0")
    variances = np.where(is_valid, sd, 1.0) ** 2  # unused for a missing observation
    if not (key := next(filter(options.get, files), None)):
        return variances
    from faki.pest.ensembles import read_ensemble_correlation, read_matrix_correlation

    read = read_matrix_correlation if key == "correlation_matrix" else read_ensemble_correlation
    correlation = read(section.resolve_path(key), [name.lower() for name in compress(data.names, data.observed)])
    diagonal, factor = np.ones(len(variances)), np.zeros((len(variances), max(correlation.factor.shape[1], 1)))
    diagonal[data.observed], factor[data.observed, : correlation.factor.shape[1]] = correlation
    return {"diagonal": diagonal * variances, "factor": factor * np.sqrt(variances)[:, None]}


def _read_unknown_sd(section: Section, data: Observations) -> DistributionSpec:
    known_parts = {"known": PositiveFloat | str, "known_sd": PositiveFloat | str}
    options = section.validate({"sd": dict, "groups": str, **known_parts, **_SHARED_KEYS})
    section.reject_conflict(*known_parts)
    if data.sd_column and normalise_name(str(options.get("known"))) == normalise_name(data.sd_column):
        raise section.make_error("known", f"takes variances: for a column of sds, set known_sd = {data.sd_column!r}")
    noise = _read_argument(section, "sd", data)
    if "groups" in options:
        noise["groups"] = data.read_labels(data.get_column_name(section, "groups"))
    for key in options.keys() & known_parts:
        noise["known"] = np.where(data.observed, _read_argument(section, key, data), 0.0) ** _VARIANCE_POWERS[key]
    return noise


def _read_internal_variability(section: Section, data: Observations) -> dict[str, Any]:
    errors = {"noise": NonNegativeFloat | str, "sd": NonNegativeFloat | str, "covariance": str}  # of the measurements
    schema = {"internal_variability": bool, "control": str, "windows": PositiveFloat, **errors, **FILE_OPTIONS}
    options = section.validate(schema)
    section.reject_conflict(*errors)
    arguments = {"windows": options.get("windows", 1.0)}
    if "covariance" in options:
        arguments["noise"] = _read_covariance(section, data)
    for key in filter(options.get, ("noise", "sd")):
        arguments["noise"] = _read_argument(section, key, data) ** _VARIANCE_POWERS[key]
    if "control" in options:  # a row for each window, and a column for each observation that has a value
        names = list(compress(data.names, data.observed))
        values = section.read_table(section.resolve_path("control"), None, names).read_samples(names)
        arguments["control"] = np.full((len(values), len(data.names)), np.nan)
        arguments["control"][:, data.observed] = values
    return arguments


def _read_covariance(section: Section, data: Observations) -> np.ndarray:
    """Read an unlabelled matrix in the observations' order, or one with their names in any order."""
    path, names, count = section.resolve_path("covariance"), data.names, len(data.names)
    rows = read_rows(path, known_names=names, **section.file_options)
    above = [row for row in rows.merge_comments() if row.line < rows.lines[-count:][0] and len(row.cells) >= count]
    if header := next((row for row in above if 2 * sum(map(bool, locate_labels(names, row.labels))) > count), None):
        table = build_table(rows, header)
        columns = table.locate_columns(names)
        values, labels = table.rows.read_numbers(columns), table.find_label_column(names, columns)
        row_order = align_labels(names, labels, path.name, "the observations") or np.argsort(np.argsort(columns))
        column_order = list(range(count))
    else:  # any labels are those of the rows, or else conflict with the names
        values = read_numbers(path, **section.file_options)
        candidates = [rows.read_labels(0)[-count:], *(row.labels for row in above if len(row.cells) == count > 1)]
        labels = next((cells for cells in candidates if data.has_names and not any(map(is_number, cells))), None)
        row_order = column_order = align_labels(names, labels, path.name, "the observations") or list(range(count))
    section.report_remarks(rows.remarks)
    if values.size != count**2 or not np.isfinite(values).all():
        cause = f"{count} observations need {count} × {count} finite numbers, not {np.isfinite(values).sum()}"
        raise rows.make_error(None, cause)
    return values.reshape(count, count)[np.ix_(row_order, column_order)]
