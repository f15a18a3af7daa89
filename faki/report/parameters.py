"""How each parameter changed from the prior to the posterior, on which scale to show it, and which ones to list."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import fdtr

from faki.labels.names import find_entry_columns, group_entry_columns, suggest_match
from faki.numerics.arrays import to_float64_array
from faki.report.collect import ReportData, group_indices

type Selection = str | int | Sequence[str | int] | None

MAX_LISTED_PARAMETERS = 40  # among more, the most narrowed parameters may be sampling noise

_NUMERIC_SUFFIX = re.compile(r"(?<=.)(?:(?:[_.:\- ]\d+)+|(?<![\d_.:\- ])\d+)$")


class Column(NamedTuple):
    """One quantity's posterior samples, and the scale of its axis."""

    name: str
    values: np.ndarray  # an angle is unwrapped, so it may exceed its range
    scale: Literal["linear", "log", "angle", "discrete"]


def is_log_scaled(values: np.ndarray, min_symmetry_gain: float = 3.0, min_half_width: float = 0.05) -> Any:
    """Whether each column is positive, spans a decade, and is far more symmetric on a log scale.

    An exponential distribution, which suits a linear axis, has a symmetry gain of 2. A column also qualifies if half
    of its values lie within `min_half_width` of a linear axis.
    """
    if not (is_positive := values.min(axis=0) > 0).any():
        return is_positive
    low, median, high = np.quantile(values, [0.02, 0.5, 0.98], axis=0)
    with np.errstate(all="ignore"):
        linear, logarithmic = (median - low) / (high - low), np.log(median / low) / np.log(high / low)
    is_more_symmetric = min_symmetry_gain * abs(logarithmic - 0.5) < abs(linear - 0.5)
    return is_positive & (high >= 10 * low) & (is_more_symmetric | (linear < min_half_width))


class Ensembles:
    """A result's prior and posterior samples, and tests of how they differ. A constant has NaN for its figures.

    Attributes:
        unknowns: the hyperparameters of the prior, and the unknowns of the likelihood.
        shift, ratio: the (d,) changes of the means in prior sds, and the ratios of the sds; in logs for a wide prior.
        min_ratio: the lowest ratio that the Kalman steps' spurious correlations can give an uninformed parameter.
        is_narrowed: the mask of the sds that fell, by an F test at a family-wise level of 5%.
        is_unchanged: the mask of the ratios within three standard errors of 1.
    """

    def __init__(self, result: ReportData, chunk_size: int = 1 << 18) -> None:
        (member_count, size), self.result, self.names = result.prior_samples.shape, result, result.names
        self.prior, self.posterior = result.prior_draws, to_float64_array(result._unwrapped_samples)
        self.domains = result.domains or [{"periodic": False, "discrete": False}] * size
        self.unknowns = [
            Column(name, values, "log" if is_log_scaled(values) else "linear")
            for name, values in result.unknowns.items()
        ]
        self._is_log_field = np.zeros(size, dtype=bool)
        for entry, layout in result.layout.items():
            self._is_log_field[find_entry_columns(entry, result.names)] = layout["log"]
        chunks = np.array_split(np.arange(size), min(size, 1 + max(self.prior.size, self.posterior.size) // chunk_size))
        self.shift, self.ratio, kurtosis = np.hstack([self._compare_moments(chunk) for chunk in chunks])
        kinds = [each.kind for each in result.history if each.kind not in ("evaluation", "forecast", "correction")]
        informed_count = min(size, len(result.y)) if kinds[-1:] == ["kalman"] else 0
        self.min_ratio = math.sqrt(max(0, 1 - informed_count / member_count))
        # Spurious correlations shrink every parameter, by a factor that the median ratio estimates.
        baseline = np.clip(np.ma.median(np.ma.masked_invalid(self.ratio)), max(self.min_ratio, 1e-9), 1)
        dof = 2 / (np.maximum(kurtosis, 3) - 1)  # that one sample gives a variance: heavy tails reduce it
        prior_dof, posterior_dof = dof * (len(self.prior) - 1), dof * (len(self.posterior) - 1)
        p_values = fdtr(posterior_dof * baseline**2, prior_dof, np.square(self.ratio / baseline))
        self.is_narrowed = np.ma.filled(p_values < 0.05 / size, False)
        margin = np.exp(3 * np.sqrt((1 / prior_dof + 1 / posterior_dof) / 2))
        self.is_unchanged = (self.ratio > np.maximum(1 / margin, 0.5)) & (self.ratio < margin)

    def read_prior(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """A copy of these columns of the prior, with each angle within half a turn of its posterior mean."""
        prior = self.prior.take(indices, axis=1)
        for position, index in enumerate(indices):
            if (domain := self.domains[index])["periodic"]:
                period, mean = domain["high"] - domain["low"], self.posterior[:, index].mean()
                prior[:, position] -= period * np.round((prior[:, position] - mean) / period)
        return prior

    def _compare_moments(self, indices: np.ndarray) -> list[np.ndarray]:
        """The shifts, the ratios and the prior's kurtosis."""
        prior, posterior = self.read_prior(indices), self.posterior.take(indices, axis=1)
        is_log = self._is_log_field[indices]
        is_candidate = ~is_log & (posterior.min(0) > 0)
        is_log[is_candidate] = is_log_scaled(prior[:, is_candidate])
        for values in (prior, posterior):
            np.log(values, out=values, where=is_log)
        mean, sd = prior.mean(0), np.where(np.ptp(prior, axis=0) > 0, prior.std(0), np.nan)
        return [
            (posterior.mean(0) - mean) / sd,
            posterior.std(0) / sd,
            np.square(np.square((prior - mean) / sd)).mean(0),
        ]

    def build_columns(self, indices: Iterable[int]) -> list[Column]:
        """An index beyond the parameters is that of an unknown."""
        return [self._build_column(i) if i < len(self.names) else self.unknowns[i - len(self.names)] for i in indices]

    def _build_column(self, index: int) -> Column:
        name, values, domain = self.names[index], self.posterior[:, index], self.domains[index]
        if domain["discrete"] or domain["periodic"]:
            return Column(name, values, "discrete" if domain["discrete"] else "angle")
        low, high = np.quantile(values, [0.02, 0.98])
        is_wide = values.min() > 0 and high >= 10 * low
        is_log = is_wide and (is_log_scaled(values) or is_log_scaled(self.prior[:, index]))
        return Column(name, values, "log" if is_log else "linear")

    def select_most_narrowed(self, count: int, indices: np.ndarray) -> tuple[list[int], str]:
        """Up to `count` of the `indices`, sorted, and a note. Among many, only significant ones qualify."""
        is_many = len(indices) > max(count, MAX_LISTED_PARAMETERS)
        candidates = indices[self.is_narrowed[indices]] if is_many else indices
        chosen = sorted(candidates[np.argsort(self.ratio[candidates], kind="stable")[:count]].tolist())
        note = f"The {len(chosen):,} of {len(indices):,} parameters that the data narrowed most"
        return chosen, "" if len(chosen) == len(indices) else note + ", and beyond chance" * is_many + "."

    def select_rows(self, max_rows: int) -> tuple[list[int], dict[str, np.ndarray], str]:
        """The parameters that have a row each, the entries and groups that are summarised in one, and a note.

        An entry that would take over a tenth of `max_rows` is summarised, and so are groups if not all others fit.
        """
        entries = group_entry_columns(self.names) if len(self.names) > MAX_LISTED_PARAMETERS else {}
        groups = {name: np.array(columns) for name, columns in entries.items() if 10 * len(columns) > max_rows}
        others = np.setdiff1d(np.arange(len(self.names)), [index for columns in groups.values() for index in columns])
        listed, note = self.select_most_narrowed(max_rows, others)
        if note:
            every = group_parameters(self.names, self.result._prior_groups)
            groups |= {name: columns for name, columns in every.items() if len(columns) > 1}
        if (self.is_unchanged & (abs(self.ratio - 1) > 0.05))[listed].any():
            note = f"{note} A ratio of sds that is within its sampling error of 1 is given as 1.".strip()
        largest = sorted(groups, key=lambda name: -len(groups[name]))[:max_rows]
        return listed, {name: columns for name, columns in groups.items() if name in largest}, note

    def resolve_selection(self, parameters: Any) -> list[int]:
        """Resolve names or positions to indices for `build_columns`. The name `k` selects all of `k[…]`."""
        known, size, resolved = [*self.names, *(column.name for column in self.unknowns)], len(self.names), []
        for parameter in [parameters] if isinstance(parameters, str | int | np.integer) else list(parameters) or [""]:
            if isinstance(parameter, int | np.integer) and -size <= parameter < size:
                resolved.append(int(parameter) % size)
            elif not isinstance(parameter, str):
                raise ValueError(f"there is no parameter at position {parameter}: the result has {size}")
            elif matches := [known.index(parameter)] if parameter in known else find_entry_columns(parameter, known):
                resolved += matches
            else:
                hint = suggest_match(parameter, group_entry_columns(known))
                raise ValueError(f"there is no parameter named {parameter!r}{hint}")
        return resolved


def group_parameters(names: Sequence[str], labels: Sequence[int] | None = None) -> dict[str, np.ndarray]:
    """Map each group's title to the indices of its names. A group may have one member.

    An entry such as `k[…]` is a group. The other names go by their `labels`, or else by what is left without their
    numeric suffixes. A labelled group's title is the words that all its names begin with, and equal titles are merged.

    >>> list(group_parameters(["k_0_1", "k_0_2", "rch1", "rch2", "s[0]", "s[1]", "n"]))
    ['k', 'rch', 's', 'n']
    >>> list(group_parameters(["k_0_1", "k_0_2", "k_1_1", "k_1_2"], [0, 0, 1, 1]))
    ['k_0', 'k_1']
    """
    titles = np.array([_NUMERIC_SUFFIX.sub("", name) for name in names], dtype=object)
    for indices in group_indices(labels or ()).values():
        prefix = os.path.commonprefix([names[index] for index in indices])  # noqa: RUF071  (of names, not of paths)
        words = re.sub(r"[_.:\- ][^_.:\- ]*$|\d+$", "", prefix)
        titles[indices] = words or f"{names[indices[0]]} to {names[indices[-1]]}"
    for entry, columns in group_entry_columns(names).items():
        if names[columns[0]] != entry:
            titles[columns] = entry
    return {title if len(each) > 1 else names[each[0]]: each for title, each in group_indices(titles).items()}
