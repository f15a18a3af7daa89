"""The prior: distributions under `[parameters]`, or under `[prior]` a file of draws or a PEST case.

Each kind has the `names` of its parameters, and `draw_samples`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PositiveFloat

import faki
from faki.cli.distributions import build_distribution, get_mask, read_distribution
from faki.cli.project_file import FILE_OPTIONS, MEMBER, NON_EMPTY, Section, check_names
from faki.labels.names import normalise_name
from faki.pest.control_file import Case, read_case
from faki.pest.validation import check_parameters
from faki.storage.numbers import is_number
from faki.storage.table_layout import SUMMARY_ROW_ERROR, find_summary_columns
from faki.storage.table_writer import unescape_formula
from faki.storage.text import FileError

if TYPE_CHECKING:
    from faki.pest.matrices import Covariance

_MIN_DRAWS_PER_PARAMETER = 3  # to use every sample correlation between groups


@dataclass(frozen=True)
class Parameters:
    """Each entry is a `DistributionSpec` or a fixed value. An int reaches the model as one."""

    entries: dict[str, Any]

    @cached_property
    def names(self) -> list[str]:
        return [name for key, spec in self.entries.items() for name in _list_names(key, spec)]

    @property
    def dimension(self) -> int:
        """The number of names. Listing those of a field takes seconds for millions."""
        return sum(int(get_mask(spec).sum()) if isinstance(spec, dict) else 1 for spec in self.entries.values())

    def expand_vectors(self) -> Parameters:
        """Replace each vector of independent elements with an entry for each element."""
        entries = {}
        for key, spec in self.entries.items():
            if not isinstance(spec, dict) or "size" not in spec:
                entries[key] = spec
                continue
            for index, name in enumerate(_list_names(key, spec)):
                entries[name] = {k: v[index] if isinstance(v, list) else v for k, v in spec.items() if k != "size"}
        return Parameters(entries)

    def draw_samples(self, count: int, seed: int, with_density: bool = True) -> faki.PriorSamples:
        distributions = {key: build_distribution(spec) for key, spec in self.entries.items()}
        periodic = [key for key, spec in self.entries.items() if isinstance(spec, dict) and "periodic" in spec]
        return faki.Prior(distributions, periodic=periodic).sample(count, seed)


@dataclass(frozen=True)
class PriorDraws:
    """Members that the user drew."""

    names: list[str]
    values: np.ndarray
    bounds: list[tuple[float, float]]

    def draw_samples(self, count: int, seed: int, with_density: bool) -> faki.PriorSamples:
        """Return the first rows, with the density of `Prior.from_samples` for all rows, so a run can gain it later.

        If there are too few rows for a density, return new draws from `Prior.from_samples`.
        """
        from faki.priors.learnt import TooWideError, fit_log_density

        all_samples = faki.PriorSamples(self.values, self.names, self.bounds)
        try:
            density = fit_log_density(all_samples) if with_density else None
        except TooWideError:
            return faki.Prior.from_samples(all_samples).sample(count, seed)
        return faki.PriorSamples(self.values[:count], self.names, self.bounds, density)


@dataclass(frozen=True)
class PestPrior:
    """The prior of the adjustable parameters. Its files are read on first use."""

    case: Case
    ensemble: Path | None = None
    covariance: Path | None = None
    sigma_range: float = 4.0  # sds between a parameter's bounds, as in PEST++

    @property
    def names(self) -> list[str]:
        return list(self.case.adjustable)

    @property
    def groups(self) -> list[str]:
        return [parameter.group for parameter in self.case.adjustable.values()]

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([(parameter.low, parameter.high) for parameter in self.case.adjustable.values()])

    @cached_property
    def draws(self) -> np.ndarray:
        """The ensemble's (n, d) realisations, clipped to the bounds as PEST++ would."""
        from faki.pest.ensembles import read_ensemble

        assert self.ensemble is not None
        values = np.column_stack(list(read_ensemble(self.ensemble, self.names, self.case).values()))
        clipped = values.clip(*self.bounds.T)
        if (~np.isclose(values, clipped, rtol=1e-5, atol=0)).mean() > 0.5:
            cause = (
                "most of its values are outside their bounds: it must hold the values themselves, and not their logs"
            )
            raise FileError.from_line(self.ensemble, None, cause)
        return np.ascontiguousarray(clipped)

    @cached_property
    def spread(self) -> Covariance:
        """The covariance without an ensemble: in log10 for a log parameter, as in PEST's files."""
        from faki.pest.matrices import Covariance, read_covariance

        if self.covariance is not None:
            return read_covariance(self.covariance, self.names)
        stated_sds = np.array([parameter.sd for parameter in self.case.adjustable.values()])
        low, high = self._apply_transform(self.bounds.T)
        return Covariance(np.where(stated_sds > 0, stated_sds, (high - low) / self.sigma_range), [])

    def draw_samples(self, count: int, seed: int, with_density: bool = True) -> faki.PriorSamples:
        from faki.priors.prior import build_clipped_normal

        if self.ensemble is not None:
            realisations = faki.PriorSamples(self.draws, self.names, self.bounds)
            return faki.Prior.from_samples(realisations, self._find_independent_groups()).sample(count, seed)
        (sd, blocks), units = self.spread, np.where(self._is_log, math.log(10), 1.0)
        initial = np.array([parameter.initial for parameter in self.case.adjustable.values()]).clip(*self.bounds.T)
        centre = self._apply_transform(initial) * units
        prior = build_clipped_normal(self.names, centre, sd * units, self._is_log, self.bounds, blocks, self.groups)
        return prior.sample(count, seed)

    def _find_independent_groups(self) -> list[int]:
        """Drop spurious correlations between groups, so that each group spans all the realisations."""
        from faki.priors.dependence import encode_groups, join_dependent_groups
        from faki.priors.parts import copy_to_host

        if len(self.draws) >= _MIN_DRAWS_PER_PARAMETER * len(self.names):
            return [0] * len(self.names)
        return join_dependent_groups(
            copy_to_host(self._apply_transform(self.draws)), encode_groups(self.groups)
        ).tolist()

    @cached_property
    def _is_log(self) -> np.ndarray:
        return np.array([parameter.transform == "log" for parameter in self.case.adjustable.values()])

    def _apply_transform(self, values: np.ndarray) -> np.ndarray:
        return np.log10(values, out=values.copy(), where=self._is_log)


PriorSpec = Parameters | PriorDraws | PestPrior


def read_prior(root: Section) -> PriorSpec:
    root.reject_conflict("parameters", "prior")
    if "prior" not in root.values:
        return _read_parameters(root.get_section("parameters"))
    section = root.get_section("prior")
    return _read_pest_prior(section) if "pest" in section.values else _read_draws(section)


def _read_parameters(section: Section) -> Parameters:
    """A list of fixed values becomes an entry for each, so that its integers remain integers."""
    entries: list[tuple[str, Any]] = []
    for key, value in section.values.items():
        section.validate_key(key, float | Annotated[list[float], NON_EMPTY] | dict)
        spec = read_distribution(section.get_section(key), is_parameter=True) if isinstance(value, dict) else value
        entries += [(f"{key}[{i}]", item) for i, item in enumerate(spec)] if isinstance(spec, list) else [(key, spec)]
    if not any(isinstance(spec, dict) for _, spec in entries):
        raise section.make_error(None, 'needs a line such as k = { distribution = "uniform", low = 0, high = 1 }')
    keys = [key for key, _ in entries]
    check_names(keys, lambda index, cause: section.make_error(keys[index], f"cannot be used: {cause}"))
    return Parameters(dict(entries))


def _list_names(key: str, spec: Any) -> list[str]:
    indices = np.argwhere(get_mask(spec if isinstance(spec, dict) else {})).tolist()
    return [f"{key}[{','.join(map(str, index))}]" if index else key for index in indices]


def _read_draws(section: Section) -> PriorDraws:
    """Read a member from each row, and a parameter from each named column but member ids and notes."""
    section.validate({"file": str, **FILE_OPTIONS, "low": dict, "high": dict, "pest": str}, ["file"])
    table = section.read_table(section.resolve_path("file"), None)
    columns = zip(table.header.labels, *(row.cells for row in table.rows.head), strict=False)
    header = [name for name, *cells in columns if name and normalise_name(name) != MEMBER and not _is_text(cells)]
    names = list(map(unescape_formula, header))
    if not names or len(table.rows.head) < 2:
        raise table.make_error(None, "there must be a column for each parameter and a row for each member")
    values = table.read_samples(header)
    if len(names) > 1 and (values != values.round()).any() and find_summary_columns(values).all():
        raise table.make_error(-1, SUMMARY_ROW_ERROR)
    schema = dict.fromkeys(names, float)
    low, high = (section.get_section(key).validate(schema) if key in section.values else {} for key in ("low", "high"))
    bounds = [(low.get(name, -math.inf), high.get(name, math.inf)) for name in names]
    for row, column in np.argwhere(values != values.clip(*np.transpose(bounds)))[:1]:
        raise table.make_error(row, f"{names[column]!r} is outside its low and high")
    return PriorDraws(names, values, bounds)


def _is_text(cells: list[str]) -> bool:
    """Whether a column holds notes: words, and no digit that could be a mistyped number."""
    return not any(map(str.isdigit, "".join(cells))) and not all(map(is_number, cells))


def _read_pest_prior(section: Section) -> PestPrior:
    options = section.validate({"pest": str, "ensemble": str, "covariance": str, "sigma_range": PositiveFloat})
    section.reject_conflict("ensemble", "covariance", "sigma_range")
    case = read_case(section.resolve_path("pest"))
    check_parameters(case)
    paths = {key: section.resolve_path(key) for key in ("ensemble", "covariance") if key in options}
    return PestPrior(case, **paths, sigma_range=options.get("sigma_range", PestPrior.sigma_range))
