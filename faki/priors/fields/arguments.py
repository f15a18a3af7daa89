"""Reading and validating the arguments of a `Field`."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.labels.alignment import align_labels, check_common_order
from faki.labels.containers import format_index, is_data_array, is_pandas
from faki.numerics.arrays import to_tensor
from faki.priors.coordinates import HOST
from faki.priors.marginals import Marginal, convert_to_marginal


def read_where(where: Any) -> tuple[list[int], Tensor | None, Tensor | None]:
    """Return the shape, the mask and the positions. The masked entries of a masked array are inactive cells."""
    where = (where,) if isinstance(where, numbers.Integral) else where
    if isinstance(where, tuple | list) and all(
        isinstance(size, numbers.Integral) and not isinstance(size, bool) for size in where
    ):
        if not where or min(where) < 1:
            raise ValueError(f"A Field's grid needs at least one cell along each axis, and has the shape {where}.")
        return [int(size) for size in where], None, None
    values = to_tensor(where, "A Field's where", HOST.device)
    if values.ndim and (where.dtype == torch.bool if isinstance(where, Tensor) else np.asarray(where).dtype == bool):
        if not (mask := values == 1).any():
            raise ValueError("A Field's mask has no active cell. Mark the cells that have a value with True.")
        return list(values.shape), mask, None
    expected = "A Field's where must be a grid's shape such as (50, 80), a boolean mask of a grid, or (n, k) positions"
    if values.ndim != 2 or not values.numel():
        raise ValueError(
            f"{expected}, not numbers in the shape {tuple(values.shape)}. Write a shape as a tuple of integers, a mask "
            "as mask > 0, and positions on a line as x[:, None]."
        )
    if values.shape[1] > 3 >= len(values) and not (values == values.round()).all():
        raise ValueError(
            f"A Field's positions need a row for each point, not the shape {tuple(values.shape)}: pass .T."
        )
    if _is_grid_of_values(values):
        raise ValueError(
            f"{expected}. These {tuple(values.shape)} numbers look like a mask, zones or a property of a grid: pass "
            "mask > 0, or .T if they are positions with a column for each point."
        )
    if not values.isfinite().all():
        raise ValueError(
            f"A Field's positions must be finite, and row {int((~values.isfinite()).nonzero()[0, 0])} is not."
        )
    return [len(values)], None, values


def _is_grid_of_values(values: Tensor) -> bool:
    """Whether (n, k) numbers are constant in patches, or have too many columns to be the positions of n points."""
    count, axis_count = values.shape
    is_patchy = all((values.diff(dim=axis) == 0).double().mean() > 0.5 for axis in (0, 1))
    has_few_values = len(values.unique()) <= 3  # such as MODFLOW's −1, 0 and 1
    return is_patchy or (axis_count > 3 and (has_few_values or count <= (axis_count - 3) ** 2))


def align_cells(where: Any, arguments: dict[str, Any]) -> list[Any]:
    """Return the `arguments` with each labelled axis in the order of `where`, or else of the first labelled one."""
    labelled = [(name, value) for name, value in {"where": where, **arguments}.items() if _list_axis_labels(value)]
    aligned = dict(arguments)
    for name, value in labelled[1:]:
        owner, reference = labelled[0]
        if is_data_array(value) and is_data_array(reference) and set(value.dims) == set(reference.dims):
            value = value.transpose(*reference.dims)
        values, axes = to_tensor(value, f"A Field's {name}", HOST.device), _list_axis_labels(value)
        is_flat_grid = len(axes) < len(_list_axis_labels(reference)) and np.asarray(reference).dtype == bool
        for axis, (expected, actual) in enumerate(zip(_list_axis_labels(reference), axes, strict=False)):
            indices = None if is_flat_grid else align_labels(expected, actual, f"a Field's {name}", f"its {owner}")
            if owner != "where" and indices not in (None, list(range(len(actual)))):
                check_common_order({f"its {owner}": expected, f"its {name}": actual}, "a Field's where")
            values = values if indices is None else values.index_select(axis, torch.tensor(indices, device="cpu"))
        aligned[name] = values
    return list(aligned.values())


def _list_axis_labels(value: Any) -> list[list[str]]:
    """Return the labels of each axis of a pandas or xarray object, and nothing for any other."""
    if is_data_array(value):
        return [format_index(value.indexes.get(dimension, ())) for dimension in value.dims]
    return list(map(format_index, value.axes)) if is_pandas(value) else []


def build_scaling(length: Tensor, angle: float, axes: int) -> np.ndarray:
    """The (k, k) matrix that maps rows of positions to units of the length."""
    if length.shape not in ((), (axes,)):
        raise ValueError(f"A Field's length must be one number, or {axes}: one for each axis. It is {length.tolist()}.")
    if not (length.isfinite() & (length > 0)).all():
        raise ValueError(f"A Field's length must be finite and above 0, not {length.tolist()}.")
    if not math.isfinite(angle) or (angle and axes < 2):
        raise ValueError(f"A Field's angle must be a finite number of degrees, and 0 with one axis. It is {angle}.")
    rotation = np.eye(axes)
    if angle:
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        rotation[:2, :2] = [[cos, -sin], [sin, cos]]
    return rotation / length.numpy().clip(1e-100, 1e100)  # so that squared distances do not overflow


def read_number(value: Any, name: str) -> float:
    number = to_tensor(value, f"A Field's {name}")
    if number.ndim:
        raise ValueError(f"A Field's {name} must be one number, not an array of the shape {tuple(number.shape)}.")
    return float(number)


def read_cell_values(value: Any, name: str, shape: list[int], mask: Tensor | None) -> Tensor:
    """One number, or a flat tensor with one for each active cell."""
    values = to_tensor(value, f"A Field's {name}", HOST.device)
    count = math.prod(shape) if mask is None else int(mask.sum())
    if list(values.shape) == shape:
        values = values.flatten() if mask is None else values[mask]
    if values.shape not in ((), (count,)):
        shapes = " or ".join(dict.fromkeys([str(tuple(shape)), str((count,))]))
        raise ValueError(
            f"A Field's {name} must be a number or one for each cell, in the shape {shapes}, not {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError(f"A Field's {name} must be finite in every cell. Leave cells without one out, with a mask.")
    return values


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("rvs", "icdf", "from_normal"))


def read_hyperprior(value: Any, name: str) -> Marginal:
    marginal = (
        value if isinstance(value, Marginal) else convert_to_marginal(value, f"The distribution of a Field's {name}")
    )
    if name in ("length", "sd") and marginal.support[0] < 0:
        raise ValueError(
            f"The distribution of a Field's {name} must be positive, such as scipy.stats.lognorm(0.5), and this one "
            f"reaches down to {marginal.support[0]:g}."
        )
    return marginal


def read_facies(thresholds: Any, values: Any, log: bool) -> tuple[Tensor, list[float | Marginal]]:
    """Return the (k − 1,) thresholds, and the value of each of the k facies or its distribution."""
    if thresholds is None or values is None:
        raise ValueError("A Field needs both thresholds and values for facies, with one value more than thresholds.")
    if log:
        raise ValueError("A Field with thresholds gives the model its values as they are, so log must be False.")
    thresholds = torch.atleast_1d(to_tensor(thresholds, "A Field's thresholds", HOST.device))
    if (
        thresholds.ndim > 1
        or not len(thresholds)
        or not (thresholds.isfinite().all() and (thresholds.diff() > 0).all())
    ):
        raise ValueError(f"A Field's thresholds must be finite numbers in ascending order, not {thresholds.tolist()}.")
    if not hasattr(values, "__len__") or isinstance(values, Mapping) or len(values) != len(thresholds) + 1:
        raise ValueError(f"A Field's values must be a list of {len(thresholds) + 1}: one more than its thresholds.")
    levels = [(read_hyperprior if is_distribution(value) else read_number)(value, "values") for value in values]
    if not all(isinstance(level, Marginal) or math.isfinite(level) for level in levels):
        raise ValueError(f"A Field's values must be finite numbers or distributions, not {values!r}.")
    return thresholds, levels
