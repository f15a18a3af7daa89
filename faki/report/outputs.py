"""The outputs of a report: which values stand for the samples', their phi, and their groups and time series.

Phi is the sum of the squared residuals in noise sds. Inferred outputs can fit far better than the model does at the
same parameters, so they are used only if true runs have validated them. Otherwise the nearest true runs are shown.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from faki.numerics.arrays import to_float64_array
from faki.report.collect import AUXILIARY_KINDS, OutputTests, ReportData, group_indices, read_columns
from faki.report.table import Rows, format_number
from faki.state.ensemble import Outputs

TOTAL = "all data"

# Digits with a year outside 1700 to 2399 are more likely to be a number than a date.
_DATE = re.compile(r"(.*?[^\d_:=\- ]|.*?\d(?=[_:=\- ]))[_:=\- ]*((?:1[7-9]|2[0-3])\d\d)([-_/]?)(\d\d)\3(\d\d)")
_TIME = re.compile(r"(.+?)[_\- ]time[_:=](\d+(?:\.\d*)?(?:e[+-]?\d+)?)", re.IGNORECASE)


class FittedOutputs(NamedTuple):
    outputs: Outputs
    label: str  # for a legend
    origin: str  # for a sentence
    of_samples: bool  # whether the samples are known to have this fit

    def read_values(self, indices: np.ndarray, draw_count: int, max_value_count: int = 10_000_000) -> np.ndarray:
        """The outputs at `indices`. If they are inferred for `draw_count` draws and large, an evenly spaced subset."""
        stride = 1 if self.outputs.source == "model" else math.ceil(draw_count * len(indices) / max_value_count)
        return read_columns(self.outputs, indices, stride)


def select_fitted_outputs(result: ReportData, max_standard_errors: float = 2.0) -> FittedOutputs:
    """The samples' outputs if they are validated, and their phi is within `max_standard_errors` of the true runs'."""
    source, passed = result.output_source, (result._tests or OutputTests(False)).passed
    label, origin = {
        "kalman": ("model (inferred)", "the last Kalman step" + ", in which true runs lay on a plane" * passed),
        "emulator": ("emulator", "the emulator" + ", which passed its test on true runs" * passed),
        "earlier": ("model in the last round", "the true runs of the last round"),
    }.get(source, ("true runs", f"true runs of the {len(result.samples):,} samples themselves"))
    samples = FittedOutputs(result.sample_outputs, label, origin, source == "model" or (passed and source != "earlier"))
    is_exact = source == "model" or (source == "kalman" and passed)
    if is_exact or not result.has_phi or (runs := select_last_true_runs(result)) is None:
        return samples
    if not runs.of_samples:
        return samples if passed else runs
    inferred, true = _compute_phi(result, samples), _compute_phi(result, runs)
    standard_error = true.std(ddof=1) / math.sqrt(len(true))
    return samples if abs(inferred.mean() - true.mean()) <= max_standard_errors * standard_error else runs


def select_last_true_runs(result: ReportData, min_run_count: int = 8) -> FittedOutputs | None:
    """The stored runs that are closest to being runs of the samples, if there are any."""
    if not (rounds := result.stored_rounds):
        return None
    (record, rows), tests = rounds[-1], result._tests or OutputTests(False)
    drawn = rows[:0] if tests.validation_rows is None else tests.validation_rows.cpu().numpy()
    if len(drawn := np.intersect1d(drawn, np.concatenate([each for _, each in rounds]))) >= min_run_count:
        origin = f"{len(drawn):,} true runs that were drawn from the emulator's posterior"
        return FittedOutputs(result.read_runs(drawn), "true runs", origin, tests.passed)
    label = f"true runs of round {record.round}"
    return FittedOutputs(result.read_runs(rows), label, f"{len(rows):,} {label}, before the last step", False)


def _compute_phi(result: ReportData, fitted: FittedOutputs) -> np.ndarray:
    values = fitted.read_values(result.observed_indices, len(result.samples))
    return result.compute_phi(values[np.isfinite(values).all(1)], result.observed_indices) if len(values) else values


def describe_phi(result: ReportData) -> str | None:
    """Describe the samples' phi and its source. If it is unknown, give that of the last true runs."""
    if not result.history or not result.has_phi:
        return None
    fitted, count, last = select_fitted_outputs(result), len(result.observed_indices), result.history[-1]
    data, unknown = f"for {count:,} observation{'s' * (count != 1)}", "not known, since the samples were not run."
    if not (fitted.of_samples or fitted.outputs.source == "model") or len(phi := _compute_phi(result, fitted)) < 2:
        return f"{unknown} The true runs of round {last.round} had a median of {format_phi(last.misfit * count)} {data}"
    figures = f"mean {format_phi(phi.mean())} and median {format_phi(float(np.median(phi)))} {data}"
    origin = fitted.origin
    return f"{figures}, from {origin}" if fitted.of_samples else f"{unknown} The nearest are {origin}: {figures}"


def format_phi(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


class PhiHistory(NamedTuple):
    rounds: list[int]
    size: int  # the number of observations
    quantiles: np.ndarray  # (rounds, 3) at 5%, 50% and 95% of the true runs


def compute_phi_histories(
    result: ReportData, groups: Sequence[object] | None = None, max_groups: int = 8, max_rounds: int = 40
) -> dict[str, PhiHistory]:
    """Phi by round, in all and for the groups that end with the most. Without stored runs, only the total's median."""
    observed, rounds = result.observed_indices, result.stored_rounds
    if not rounds:
        records = [record for record in result.history if record.evaluations and record.kind not in AUXILIARY_KINDS]
        medians = np.outer([record.misfit for record in records], [len(observed)] * 3)
        return {TOTAL: PhiHistory([record.round for record in records], len(observed), medians)} if records else {}
    rounds = rounds[:1] + rounds[: 0 : -math.ceil(len(rounds) / max_rounds)][::-1]
    runs = [read_columns(result.read_runs(rows), observed) for _, rows in rounds]
    squares = np.square((runs[-1] - result.y[observed]) / result.noise_std[observed]).mean(0)
    members = group_indices(np.take(_assign_groups(result, groups), observed).tolist())
    worst = sorted(members, key=lambda title: -squares[members[title]].sum())[:max_groups] if len(members) > 1 else []
    histories = {}
    for title, columns in [(TOTAL, np.arange(len(observed))), *((title, members[title]) for title in worst)]:
        phis = (result.compute_phi(outputs[:, columns], observed[columns]) for outputs in runs)
        quantiles = np.array([np.quantile(phi, [0.05, 0.5, 0.95], method="nearest") for phi in phis])
        histories[title] = PhiHistory([record.round for record, _ in rounds], len(columns), quantiles)
    return histories


def find_satisfied_limits(
    result: ReportData, indices: np.ndarray, outputs: np.ndarray, max_count: int = 1000
) -> np.ndarray:
    """The `indices` whose `outputs` add nothing to phi though far from y, as when y is a censoring limit."""
    tested = indices[:max_count] if result.has_phi else indices[:0]
    return tested[[result.compute_phi(outputs[None, [index]], np.array([index]))[0] < 1 for index in tested]]


def find_conflicts(
    result: ReportData, false_positive_rate: float = 0.05, margin_sds: float = 2.0, max_rows: int = 20
) -> tuple[str, Rows]:
    """Describe and tabulate the observations that lie far outside the prior's runs (Evans and Moshonov, 2006).

    Every run must miss such an observation by `margin_sds` noise sds. `false_positive_rate` is family-wise.
    """
    y, noise, size = result.y, result.noise_std, len(result.observed_indices)
    if result.prior_runs is None or (count := len(values := read_columns(result.prior_runs, np.arange(len(y))))) < 3:
        return "The runs of the prior were not stored, so they were not compared with the data.", []
    low, high = values.min(0), values.max(0)
    distances = (y - values.mean(0)) / np.sqrt(values.var(0, ddof=1) * (1 + 1 / count) + noise**2)
    is_unlikely, nearest = abs(distances) > -stdtrit(count - 1, false_positive_rate / 2 / size), y.clip(low, high)
    conflicts = np.flatnonzero(is_unlikely & (abs(y - nearest) > margin_sds * noise))
    if not len(conflicts := np.setdiff1d(conflicts, find_satisfied_limits(result, conflicts, nearest))):
        return f"No observation lies far outside the {count:,} true runs of the prior.", []
    rows = [["observation", "value", "noise sd", "lowest run", "highest run", "sds from their mean"]]
    for index in conflicts[np.argsort(-abs(distances[conflicts]), kind="stable")[:max_rows]]:
        numbers = (format_number(number[index], noise[index]) for number in (y, noise, low, high))
        rows.append([result.output_names[index], *numbers, f"{distances[index]:+.1f}"])
    note = (
        f"Observations far outside the {count:,} true runs of the prior: {len(conflicts):,} of {size:,}, with the "
        "worst in the table. To fit such data, the parameters must take values that the prior makes unlikely, which "
        "can bias forecasts. Check the data and the model, or widen the prior."
    )
    return note, rows


def infer_output_groups(
    names: list[str], shape: tuple[int, ...] | None, noise_groups: list[str] | None
) -> list[str] | None:
    """Derive `Result.output_groups` from the observations' names, the shape of y and the noise groups."""
    stems = [name.partition("[")[0] for name in names]
    if 1 < len(set(stems)) < len(stems):
        return stems
    if noise_groups is None and shape is not None and len(shape) == 2 and min(shape) > 1:
        by_row = shape[0] <= shape[1]  # the longer axis is taken to be time or position
        return [f"y[{row},:]" if by_row else f"y[:,{column}]" for row, column in np.ndindex(shape)]
    return noise_groups


def _assign_groups(result: ReportData, groups: Sequence[object] | None) -> list[str]:
    """Each observation's group, or else its time series. `groups` may label the forecasts too."""
    chosen = result.output_groups if groups is None else np.ravel(np.asarray(groups, dtype=object)).tolist()
    count, names = len(result.y), result.output_names
    if chosen is not None and len(chosen) not in (count, len(names)):
        raise ValueError(
            f"groups has {len(chosen)} labels, and there are {count} observations and {len(names)} outputs"
        )
    return (
        [time[0] if time else "" for time in _find_times(names[:count])] if chosen is None else list(map(str, chosen))
    )


class Panel(NamedTuple):
    title: str
    indices: np.ndarray  # of its outputs
    axis: np.ndarray | None  # their positions in increasing order, or None to plot them by index


def build_panels(result: ReportData, axis: Any = None, groups: Sequence[object] | None = None) -> list[Panel]:
    """One panel for each group that has data. A forecast joins its stem's group, as `flow[120]` joins `flow[0]`.

    `axis` has a position for every output, for every observation, or for each output of some groups. Without it, names
    that end in a time give one panel for each time series.
    """
    names, titles = result.output_names[: result.sample_outputs.width], _assign_groups(result, groups)
    stems, axis = [name.partition("[")[0] for name in names], None if axis is None else _parse_axis(axis)
    known, is_shared = dict(zip(stems, titles, strict=False)), np.size(axis) == len(names) and len(set(titles)) == 1
    titles += [known.get(stem, titles[0] if is_shared else "forecasts") for stem in stems[len(titles) :]]
    times = _find_times(names) if axis is None else [None] * len(names)
    keys = [(time[0], type(time[1])) if time else (title, None) for title, time in zip(titles, times, strict=False)]
    panels = []
    for (title, time_type), indices in group_indices(keys).items():
        positions = np.array([time[1] for index in indices if (time := times[index])]) if time_type else axis
        if axis is not None and len(axis) in (len(result.y), len(names)) and len(axis) != len(indices):
            indices = indices[indices < len(axis)]
            positions = axis[indices]
        if positions is None or len(positions) != len(indices) or len(np.unique(positions)) < 2:
            panels.append(Panel(title, indices, None))
        else:
            panels.append(Panel(title, indices[np.argsort(positions, kind="stable")], np.sort(positions)))
    if axis is not None and len(axis) not in (len(result.y), len(names), *(len(panel.indices) for panel in panels)):
        raise ValueError(
            f"axis has {len(axis)} values. Give one for each of the {len(names)} outputs, each of the {len(result.y)} "
            "observations, or each output of a group"
        )
    has_data = np.r_[np.isfinite(result.y), np.zeros(len(names), bool)]
    return [panel for panel in panels if has_data[panel.indices].any()]


def _parse_axis(axis: Any) -> np.ndarray:
    values = np.ravel(to_float64_array(axis) if hasattr(axis, "detach") else axis)
    if values.dtype.kind in "mM":
        return values if values.dtype.kind == "M" else values / np.timedelta64(1, "D")
    for dtype in (float, "datetime64[us]"):
        with suppress(TypeError, ValueError):
            return values.astype(dtype)
    raise TypeError("axis must hold numbers or dates")


def _find_times(names: list[str]) -> list[tuple[str, Any] | None]:
    """`split_time` of each name, or None if its series has no other member."""
    times = [split_time(name) for name in names]
    sizes = Counter(time[0] for time in times if time)
    return [time if time and sizes[time[0]] > 1 else None for time in times]


def split_time(name: str) -> tuple[str, np.datetime64 | float] | None:
    """Split a name that ends in a year-first date, or in `time:` and a number, into its series and its time.

    >>> series, day = split_time("gage_1_20160131")
    >>> series, str(day), split_time("head_time:31.5"), split_time("cell_00010203")
    ('gage_1', '2016-01-31', ('head', 31.5), None)
    """
    if match := _TIME.fullmatch(name):
        return match[1], float(match[2])
    if name[-2:].isdigit() and (match := _DATE.fullmatch(name)):
        with suppress(ValueError):  # no such day
            return match[1], np.datetime64(f"{match[2]}-{match[4]}-{match[5]}")
    return None


def find_series_ends(names: Sequence[str]) -> list[int]:
    """Return the index of every scalar name, and then that of the latest entry of each series."""
    parts = [split_time(name) or (name.partition("[")[0], index) for index, name in enumerate(names)]
    times = np.array([np.array(time).astype(float) for _, time in parts])
    ends = [int(indices[times[indices].argmax()]) for indices in group_indices(each[0] for each in parts).values()]
    return sorted(ends, key=lambda index: names[index] != parts[index][0])
