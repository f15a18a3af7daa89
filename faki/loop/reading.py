"""Read the data and the model's outputs as flat tensors, aligned by label where both have labels."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.labels.alignment import Remarks, align_labels
from faki.labels.arrays import (
    Expected,
    LabelledArray,
    convert_outputs,
    find_missing_value_marker,
    strip_units,
)
from faki.labels.containers import check_distinct, check_member_order, flatten, format_index, is_pandas, select_columns
from faki.labels.interop import attach_names
from faki.likelihoods.alignment import align_observations
from faki.likelihoods.likelihood import Data
from faki.loop.state import State
from faki.numerics.arrays import Format, to_tensor
from faki.state.problem import Problem, Summary
from faki.storage.tables import Reading


def read_data(y: Any, summary: Summary | None, array_format: Format, device: torch.device) -> tuple[Data, Data]:
    """Return the data that are fitted, and the raw data that outputs are shaped like. A summary makes them differ."""
    is_file, remarks = isinstance(y, Reading), Remarks()
    if is_file:
        y, remarks = attach_names(y.values, y.labels), dict(y.remarks)
    convert = partial(to_tensor, what="y", device=device)
    with _explain_errors("y"):
        y, units, codes = strip_units(y, batched=False)
        y = attach_names(convert(y), format_index(y.index)) if is_pandas(y) and y.ndim == 1 else y
        array = LabelledArray.from_unitless(y, units, codes, False, convert)
    texts = [None if math.isnan(code) else getattr(units[int(code)], "text", None) for code in codes.flat]
    shape = array.shape or (1,)
    if summary is not None and isinstance(y, Mapping) and len(shapes := {np.shape(part) for part in y.values()}) == 1:
        shape = (len(y), *shapes.pop())
    data = raw = Data(array.values, array.labels, shape, array_format, texts, remarks)
    # A file's reader has applied the user's own list of markers.
    if not is_file and (index := find_missing_value_marker(raw.y.cpu().numpy())) is not None:
        raise ValueError(
            f"{raw.name_observation(index)} is {float(raw.y[index]):g}, a common marker of a missing value, and no "
            "other observation is near it. Mark a missing observation with NaN. If it is a measurement, multiply it "
            "by 1.000001."
        )
    if summary is not None:
        fitted = _apply_summary(summary, raw.y.reshape(1, *shape), array_format)[0]
        data = Data(fitted, None, tuple(fitted.shape), array_format, remarks=remarks)
    if not len(data.y):
        raise ValueError("y is empty: it must hold the observations.")
    if data.y.isinf().any():
        raise ValueError(f"y[{int(data.y.isinf().nonzero()[0])}] is infinite. Mark a missing observation with NaN.")
    if data.missing_count == len(data.y) and not raw.y.isnan().all():
        raise ValueError("The summary of y is all NaN. If y has missing values, let summary leave them out.")
    if data.missing_count == len(data.y):
        raise ValueError("Every observation in y is missing (NaN).")
    return data, raw


def match_outputs(
    outputs: object, data: Data, earlier: list[str] | None = None, subject: str = "the given outputs"
) -> tuple[Tensor, list[str] | None]:
    """Return outputs with the data's columns first, and their names if they have any. Shapes are not checked.

    Further columns are forecasts. They keep the order of the `earlier` names, with new ones last, so that outputs
    from earlier rounds only lack columns at their end. Assumptions are added to the data's remarks.
    """
    with _explain_errors(subject.capitalize()):
        unitless, remarks = convert_outputs(
            outputs, True, Expected(data.labels, data.units, bool(data.labels), data.shape)
        )
        flat, names = flatten(unitless, batched=True)
    data.remarks.update(remarks)
    values = to_tensor(flat, subject.capitalize(), data.y.device, copy=False)
    if names and data.labels and not set(data.labels) <= set(names) and values.isnan().all():
        return select_columns(values, [-1] * len(data.y)), None  # the failure of every member is what to report
    indices = align_observations(data, names, subject, values)
    if indices is None or names is None or data.labels is None:
        return _match_by_position(values, names, data, earlier, subject)
    unused = sorted(set(range(len(names))) - set(indices))
    with _explain_errors(subject.capitalize()):
        check_distinct([names[index] for index in unused])
    columns = {names[index]: index for index in unused}
    forecasts = list(dict.fromkeys([*(earlier or [])[len(indices) :], *columns]))
    return select_columns(values, [*indices, *(columns.get(name, -1) for name in forecasts)]), data.labels + forecasts


def _match_by_position(
    values: Tensor, names: list[str] | None, data: Data, earlier: list[str] | None, subject: str
) -> tuple[Tensor, list[str] | None]:
    """Pair outputs with y by position, after aligning their `names` with those of earlier rounds."""
    names = names if names and len(set(names)) == len(names) == len(data.y) else None
    is_named = names and not any(name.isdecimal() for name in names)  # numbers may be left over from sorting
    if is_named and (order := align_labels(earlier, names, subject, "earlier rounds")) is not None:
        return select_columns(values, order), earlier
    if values.ndim == 1 and len(data.y) == 1:
        values = values[:, None]
    return values.flatten(1) if values.shape[1:] == data.shape else values, names


def read_outputs(problem: Problem, state: State, outputs: object) -> tuple[Tensor, list[str] | None, Remarks]:
    """Return the round's (n, m + forecasts) outputs or their summaries, their names, and all remarks so far."""
    count = len(state.points)
    raw = replace(problem.raw, remarks={}, positional_labels=dict(problem.raw.positional_labels))
    check_member_order(outputs)
    values, names = match_outputs(outputs, raw, state.output_names, "the model's outputs")
    remarks = merge_remarks(state.remarks, raw.remarks)
    size = math.prod(raw.shape)
    if values.shape != (count, len(names) if names else size):
        raise ValueError(_describe_wrong_shape(problem, tuple(values.shape), (count, *raw.shape)))
    names = names or state.output_names
    if not problem.likelihood.has_density:
        _check_replicates(raw, values)
    if problem.summary is not None:
        values = _summarise_simulations(problem, problem.summary, values[:, :size].reshape(count, *raw.shape))
    elif names and len(names) > values.shape[1]:  # forecasts that only earlier rounds had
        values = torch.nn.functional.pad(values, (0, len(names) - values.shape[1]), value=math.nan)
    return values, names, remarks


def merge_remarks(earlier: Remarks, new: Remarks, limit: int = 12) -> Remarks:
    """Merge remarks, with doubts first. Without a `limit`, labels that change would add some in every run."""
    return dict(sorted((earlier | new).items(), key=lambda remark: remark[1] != "doubt")[:limit])


def _check_replicates(data: Data, values: Tensor) -> None:
    """A simulator must draw the noise of each replicate."""
    last = {label: index for index, label in enumerate(data.labels or ())}
    pairs = [(index, last[label]) for index, label in enumerate(data.labels or ()) if index != last[label]]
    if not pairs:
        return
    first, second = (values[:, list(columns)] for columns in zip(*pairs, strict=True))
    if torch.equal(first.nan_to_num(), second.nan_to_num()) and ((first != first[:1]) & first.isfinite()).any():
        raise ValueError(
            "y has replicated measurements, and the simulator gives one value for all that share a label. Let it "
            "draw each replicate with its own noise, or give a Gamma."
        )


@contextmanager
def _explain_errors(subject: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{subject} cannot be read: {error}") from None


def _describe_wrong_shape(problem: Problem, given: tuple[int, ...], expected: tuple[int, ...]) -> str:
    hint = " That looks transposed: members are rows." if given[::-1] == expected else ""
    if problem.summary is not None:
        hint += " With a summary, y is the raw data, shaped like one simulation."
    return (
        f"The model returned the shape {given}; {expected[0]} members and a y of the shape {expected[1:]} call for "
        f"{expected}.{hint} The model gets all members at once, shape {(expected[0], len(problem.names))}; if it "
        "takes one at a time, pass faki.per_member(model)."
    )


def _summarise_simulations(problem: Problem, summary: Summary, simulations: Tensor) -> Tensor:
    has_failed = simulations.isnan().flatten(1).all(1)  # a summary might turn these into numbers, or raise an error
    summaries = simulations.new_full((len(simulations), len(problem.data.y)), math.nan)
    if not has_failed.all():
        summaries[~has_failed] = _apply_summary(summary, simulations[~has_failed], problem.format)
    return summaries


def _apply_summary(summary: Summary, simulations: Tensor, array_format: Format) -> Tensor:
    """Return the (n, m) summaries of n data sets."""
    values = to_tensor(summary(array_format.export(simulations)), "The summary", simulations.device)
    if values.ndim not in (1, 2) or len(values) != len(simulations):
        raise ValueError(
            f"summary must be batched: given data of the shape {tuple(simulations.shape)}, one data set a row, it "
            f"must return ({len(simulations)}, m), and it returned {tuple(values.shape)}."
        )
    return values.reshape(len(values), -1)
