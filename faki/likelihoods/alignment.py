"""Inputs that have a value for each observation, in the order and the units of the flattened data."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.labels.alignment import LabelError, align_labels, check_common_order, is_default_index
from faki.labels.arrays import LabelledArray, split_unit, strip_units
from faki.labels.containers import format_index, has_labels, is_data_array, is_pandas, select_columns, to_frame
from faki.likelihoods.likelihood import Data
from faki.numerics.arrays import to_tensor


def align_observations(
    data: Data, labels: list[str] | None, subject: str, values: Tensor | None = None, broadcast: bool = False
) -> list[int] | None:
    """Return the index of each observation among `labels`, or None to pair by position, as for `align_labels`.

    Labels that are paired by position, because y has none, must agree with those of every other input.
    The last axis of `values` has the `labels`; it shows whether the order of repeated labels matters.
    """
    if not labels:
        return None
    missing = set(data.y.isnan().nonzero().flatten().tolist()) if data.labels else ()
    indices = align_labels(data.labels, labels, subject, optional=missing, broadcast=broadcast)
    if indices is None and len(labels) == len(data.y) and not is_default_index(labels):
        check_common_order(data.positional_labels | {subject: labels})
        data.positional_labels[subject] = labels
    if indices and values is not None and len(set(labels)) < len(labels) and indices != list(range(len(labels))):
        last = {label: index for index, label in enumerate(labels)}
        used = [index for index in indices if index >= 0]
        if not torch.equal(values[..., used].nan_to_num(), values[..., [last[labels[i]] for i in used]].nan_to_num()):
            data.remarks[
                f"Labels repeat in both {subject} and y, so equal labels were paired in their order. Give each value "
                "a label of its own."
            ] = "doubt"
    return indices


def read_per_observation(value: Any, data: Data, subject: str, alternative: str = "", power: int | None = 0) -> Tensor:
    """Read one number or (m,) numbers.

    They are in the units of y for a `power` of None, and otherwise in that power of its differences.
    """
    array = LabelledArray.read(value, convert=partial(to_tensor, what=subject, device=data.y.device))
    if not array.shape and not array.units:
        return array.values[0]
    shaped = f", or shaped like y, {data.shape}" if len(data.shape) > 1 else ""
    mismatch = (
        f"{subject} has the shape {array.shape}. For the {len(data.y)} observations in y it must be one number, or "
        f"({len(data.y)},) numbers{shaped}{alternative}."
    )
    return _arrange(array, data, subject, power, mismatch, broadcast=True)


def read_samples(value: Any, data: Data, subject: str) -> Tensor:
    """Read (n, m) outputs, a row for each sample."""
    array = LabelledArray.read(value, True, partial(to_tensor, what=subject, device=data.y.device))
    mismatch = (
        f"{subject} has the shape {(*array.values.shape[:-1], *array.shape)}. It needs a row for each window, and a "
        f"column for each of the {len(data.y)} observations in y."
    )
    return _arrange(array, data, subject, None, mismatch, broadcast=False)


def read_factor(value: Any, data: Data, subject: str) -> Tensor:
    """Read an (m, r) matrix in the units of y, a row for each observation."""
    convert = partial(to_tensor, what=subject, device=data.y.device)
    array = LabelledArray.read(_transpose(value, convert), True, convert)
    mismatch = f"{subject} must have the shape ({len(data.y)}, r), not {(*array.shape, *array.values.shape[:-1])}."
    return _arrange(array, data, subject, 1, mismatch, broadcast=bool(array.labels)).T


def read_block(value: Any, data: Data, subject: str) -> Tensor:
    """Read (m,) variances, or an (m, m) covariance."""
    size, shape = len(data.y), tuple(getattr(value, "shape", ()))
    if not has_labels(value) or (len(shape) == 2 and shape[0] == shape[1] and (shape != data.shape or size == 1)):
        matrix = _read_matrix(value, data)
        indices = align_observations(data, matrix.labels, subject)
        if indices and len(used := [index for index in indices if index >= 0]) > len(set(used)):
            raise LabelError("y has replicated measurements, so a covariance needs a row for each, not each label.")
        if indices or matrix.shape == (size, size):
            return _arrange_matrix(matrix, indices or range(size), data, range(size))
    return read_per_observation(value, data, subject, f", or a {(size, size)} covariance", power=2).expand(size)


def read_blocks(blocks: Sequence[Any], data: Data) -> list[Tensor]:
    """Read square matrices, in the order of the consecutive observations that they belong to."""
    matrices, size = [_read_matrix(block, data) for block in blocks], len(data.y)
    owners = np.repeat(range(len(matrices)), [len(matrix.values) for matrix in matrices])
    if len(owners) != size or any(matrix.values.shape != (len(matrix.values),) * 2 for matrix in matrices):
        raise ValueError(
            f"The blocks of Gamma must be square. They cover {len(owners)} observations, and y has {size}."
        )
    labels: list[str] = []
    for matrix in matrices:
        has_names = matrix.labels and not is_default_index(matrix.labels)
        labels += (
            matrix.labels if has_names else (data.labels or [])[len(labels) : len(labels) + len(matrix.values)]
        ) or []
    indices = np.array(align_observations(data, labels, "the blocks of Gamma") or range(size))
    runs = np.split(np.arange(size), np.flatnonzero(np.diff(owners[indices])) + 1)
    if len(runs) != len(matrices) or (np.sort(indices) != np.arange(size)).any():
        raise LabelError("By their labels, the blocks of Gamma overlap or interleave. Sort y block by block.")
    return [
        _arrange_matrix(matrices[owners[indices[rows[0]]]], indices[rows] - indices[rows].min(), data, rows)
        for rows in runs
    ]


def read_groups(groups: Any, data: Data) -> tuple[Tensor, list[Any]]:
    """Return the (m,) index of each observation's group, and the sorted labels of the groups."""
    codes: dict[Any, int] = {}

    def encode_labels(part: Any) -> Any:
        if isinstance(part, Mapping):
            return {key: encode_labels(item) for key, item in part.items()}
        if is_pandas(part):
            return part.astype(object).map(lambda label: codes.setdefault(label, len(codes)))
        labels = np.array(part.tolist() if isinstance(part, Tensor | np.ndarray) else part, dtype=object)
        numbers = np.reshape([codes.setdefault(label, len(codes)) for label in labels.flat], labels.shape)
        return part.copy(data=numbers) if is_data_array(part) else numbers

    encoded = encode_labels(list(groups) if isinstance(groups, str) else groups)
    numbers = read_per_observation(encoded, data, "groups", ". Give one label for each, such as [0, 0, 1, 1]")
    if not numbers.ndim:
        raise ValueError(f"groups must hold one label for each of the {len(data.y)} observations, not {groups!r}.")
    numbers = numbers.nan_to_num(float(numbers.nanmedian())).long()  # a missing observation needs no label
    used = set(numbers.unique().tolist())
    labels = sorted((label for label in codes if codes[label] in used), key=lambda x: (isinstance(x, str), x))
    ranks = {label: rank for rank, label in enumerate(labels)}
    return numbers.new_tensor([ranks.get(label, 0) for label in codes])[numbers], labels


def _arrange(
    array: LabelledArray, data: Data, subject: str, power: int | None, mismatch: str, broadcast: bool
) -> Tensor:
    """Give `array` a column for each observation, or raise `mismatch`."""
    indices, count = align_observations(data, array.labels, subject, array.values, broadcast), math.prod(array.shape)
    is_flat = count == len(data.y) and (len(array.shape) < 2 or (array.labels and len(data.shape) == 1))
    if indices is None and not is_flat and array.shape != data.shape:
        shape = array.shape or (1,) * len(data.shape)
        fits = len(shape) == len(data.shape) and all(n in (1, m) for n, m in zip(shape, data.shape, strict=True))
        if not (broadcast and fits):
            raise ValueError(mismatch)
        indices = np.broadcast_to(np.arange(count).reshape(shape), data.shape).ravel().tolist()
    return _convert_units(array if indices is None else array.select(indices), data.units, data, subject, power)


def _convert_units(
    array: LabelledArray, targets: Sequence[str | None], data: Data, subject: str, power: int | None
) -> Tensor:
    """Convert to `targets`, and remark on a unit that cannot be used. A `power` of 0 converts nothing."""
    for text in [unit.text for unit in array.units if unit and unit.make]:
        if text not in (*data.units, "", "dimensionless") if power == 0 else not data.units:
            remark = f"The unit of {subject}, {text!r}, was dropped, since y has none or it does not apply."
            data.remarks[f"{remark} Give y its unit, or give plain numbers that suit y."] = "doubt"
    values: Tensor = array.values
    return values.new_tensor(array.convert_units(targets, subject, power)) if array.units and power != 0 else values


def _read_matrix(value: Any, data: Data) -> LabelledArray:
    """Read a matrix, and put its rows in the order of its columns. The labels are those of both axes."""
    value, units, codes = strip_units(value, batched=False)
    values, labels = to_tensor(value, "Gamma", data.y.device), None
    if is_pandas(frame := to_frame(value)) and frame.ndim == 2:
        rows, columns = format_index(frame.index), format_index(frame.columns)
        order = align_labels(columns, rows, "the rows of Gamma", "its columns")
        values, labels = (values[order], columns) if order else (values, rows if is_default_index(columns) else columns)
    return LabelledArray(torch.atleast_2d(values), labels, tuple(values.shape), units, codes)


def _arrange_matrix(matrix: LabelledArray, order: Any, data: Data, rows: Any) -> Tensor:
    """Reorder both axes, and convert the covariance to the units of these `rows` of y."""
    if len(matrix.units) > 1:
        raise ValueError("A matrix in Gamma has several units. Give it one, or plain numbers in the units of y.")
    values: Tensor = select_columns(select_columns(matrix.values, order).T, order).T
    ones = LabelledArray(values.new_ones(len(rows)), None, (len(rows),), matrix.units, np.zeros(len(rows)))
    factors = _convert_units(ones, [data.units[row] for row in rows if data.units], data, "Gamma", 2).sqrt()
    return values * factors * factors[:, None]


def _transpose(value: Any, convert: Any) -> Any:
    """Move the last axis of each array to the front, keeping labels and units."""
    if isinstance(value, Mapping):
        return {key: _transpose(part, convert) for key, part in value.items()}
    if is_pandas(value) or is_data_array(value):
        return value.T if is_pandas(value) else value.transpose(value.dims[-1], ...)
    numbers, unit = split_unit(value)
    moved = torch.atleast_1d(convert(numbers)).movedim(-1, 0)
    return moved if unit is None else unit.make(moved.cpu().numpy(), unit.text)
