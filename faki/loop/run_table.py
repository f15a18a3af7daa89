"""A table of old model runs: a row for each run, and a column for each parameter and each output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from faki.labels.alignment import locate_labels
from faki.labels.containers import flatten
from faki.labels.interop import attach_names
from faki.labels.names import format_names, make_indexed_names
from faki.loop.reuse import EarlierRuns
from faki.numerics.arrays import to_tensor
from faki.state.problem import Problem
from faki.storage.table_layout import Table, describe_missing

_COUNTERS = ("member", "Unnamed: 0")  # the names that `faki ask` and pandas give the column that numbers the rows
_SUBJECT = "The table given as reuse"


def read_runs_from_table(problem: Problem, table: Table) -> EarlierRuns:
    """Further columns of numbers are forecasts, as they are for `faki tell`."""
    problem.data.remarks.update(table.rows.remarks)
    names = [*problem.names, *_select_output_names(problem, table.header.labels)]
    columns = dict(zip(names, table.read_numbers(names).T, strict=True)) | table.read_other_numbers(names, _COUNTERS)
    return _split_columns(problem, np.column_stack(list(columns.values())), list(columns))


def read_runs_from_frame(problem: Problem, frame: Any) -> EarlierRuns:
    """From a data frame. Columns that hold no numbers, such as notes, are passed over."""
    if hasattr(frame, "select_dtypes"):
        frame = frame.select_dtypes(["number", "bool"])
    values, names = flatten(frame, batched=True)
    return _split_columns(problem, to_tensor(values, _SUBJECT, torch.device("cpu")).numpy(), names or [])


def _select_output_names(problem: Problem, header: Sequence[str]) -> list[str]:
    """Those of `result.output_names` that the header has. If it has none of y's own names, all are required."""
    names = list(dict.fromkeys(problem.data.labels or make_indexed_names("y", problem.data.shape)))
    present = [name for name, matches in zip(names, locate_labels(names, header), strict=True) if matches]
    return present or (names if problem.data.labels else [])


def _split_columns(problem: Problem, values: np.ndarray, header: list[str]) -> EarlierRuns:
    output_names = _select_output_names(problem, header)
    parameter_columns, outputs = (_find_columns(names, header) for names in (problem.names, output_names))
    if both := set(parameter_columns) & set(outputs):
        raise ValueError(f"{_SUBJECT} cannot tell the parameter {header[min(both)]!r} from the output. Rename one.")
    used_columns = {
        *parameter_columns,
        *outputs,
        *(column for matches in locate_labels(_COUNTERS, header) for column in matches),
    }
    others = [column for column in range(len(header)) if column not in used_columns]
    if problem.data.labels:
        names = [*output_names, *(header[column] for column in others)]
        return EarlierRuns(values[:, parameter_columns], attach_names(values[:, outputs + others], names))
    if output_names:
        by_name = dict(zip(output_names, values[:, outputs].T, strict=True))
        missing = np.full(len(values), np.nan)
        columns = [by_name.get(name, missing) for name in make_indexed_names("y", problem.data.shape)]
        return EarlierRuns(values[:, parameter_columns], np.column_stack(columns))
    if not 0 < len(others) <= len(problem.data.y):
        raise ValueError(
            f"{_SUBJECT} has {len(others)} columns of numbers besides the parameters "
            f"({format_names([header[column] for column in others])}), and y has {len(problem.data.y)} values and no "
            "names. Name them, as in a dict or a Series, or leave out the other columns."
        )
    return EarlierRuns(
        values[:, parameter_columns], attach_names(values[:, others], [header[column] for column in others])
    )


def _find_columns(names: Sequence[str], header: Sequence[str]) -> list[int]:
    all_matches = locate_labels(names, header)
    if missing := [name for name, matches in zip(names, all_matches, strict=True) if not matches]:
        raise ValueError(f"{_SUBJECT} lacks a column of numbers for {describe_missing(missing, header)}")
    if repeated := [name for name, matches in zip(names, all_matches, strict=True) if len(matches) > 1]:
        raise ValueError(f"{_SUBJECT} has more than one column for {repeated[0]!r}.")
    return [matches[0] for matches in all_matches]
