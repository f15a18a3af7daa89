"""Aligning the positions or the matrix of `localisation` with the parameters and the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from faki.kalman.localisation import MatrixTaper
from faki.labels.alignment import align_labels
from faki.labels.arrays import convert_to_unit_of, split_unit
from faki.labels.containers import (
    check_distinct,
    format_index,
    get_column_labels,
    get_row_labels,
    is_pandas,
    order_items,
    to_frame,
)
from faki.likelihoods.alignment import align_observations
from faki.likelihoods.likelihood import Data
from faki.numerics.arrays import to_tensor
from faki.state.settings import DistanceLocalisation, Settings


def align_localisation(settings: Settings, names: list[str], data: Data) -> Settings:
    choice = settings.localisation
    if isinstance(choice, str | MatrixTaper | None):
        return settings
    if not isinstance(choice, DistanceLocalisation):
        return replace(settings, localisation=_read_matrix(to_frame(choice), names, data))
    first, second = choice.parameter_positions, choice.observation_positions
    if np.ndim(first) == np.ndim(second) == 2 and np.shape(first)[1] == np.shape(second)[1]:
        axes = get_column_labels(first), get_column_labels(second)
        if order := align_labels(*axes, "the columns of observation_positions", "parameter_positions"):
            second = second.iloc[:, order] if hasattr(second, "iloc") else second[:, order]
    parameters = order_items(first, names, "parameter_positions")
    align_observations(data, None if data.labels else get_row_labels(second), "observation_positions")
    second = order_items(second, data.labels or [], "observation_positions", "y")
    if split_unit(first)[1] and split_unit(second)[1]:
        second = np.asarray(convert_to_unit_of(first, second, "observation_positions"))
    return replace(settings, localisation=DistanceLocalisation(parameters, second, choice.radius))


def _read_matrix(given: Any, names: list[str], data: Data) -> MatrixTaper:
    """A row label `k` stands for every parameter `k[i]`, and a column label likewise for observations."""
    matrix = _convert_to_csr(given)
    if not ((matrix.data >= 0) & (matrix.data <= 1)).all():
        raise ValueError("The weights in the localisation matrix must be between 0 and 1, with no NaN.")
    rows, columns = (list(range(size)) for size in matrix.shape)
    if is_pandas(given):
        check_distinct(labels := format_index(given.index))
        rows = order_items(dict(zip(labels, rows, strict=True)), names, "the rows of localisation")
        subject = "the columns of localisation"
        columns = align_observations(data, format_index(given.columns), subject, broadcast=True) or columns
    parts = np.array(rows), np.array(columns).clip(0), matrix.data, matrix.indices, matrix.indptr
    return MatrixTaper(*map(torch.from_numpy, parts))


def _convert_to_csr(matrix: Any) -> sparse.csr_array:
    """A float64 copy. A sparse matrix is never made dense."""
    if isinstance(matrix, torch.Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().to_sparse_coo().coalesce().cpu()
        matrix = sparse.coo_array((entries.values().double().numpy(), entries.indices().numpy()), tuple(matrix.shape))
    elif is_pandas(matrix) and hasattr(matrix, "sparse"):
        matrix = matrix.sparse.to_coo()
    elif not sparse.issparse(matrix):
        matrix = to_tensor(matrix, "localisation", torch.device("cpu")).numpy()
    return sparse.csr_array(matrix, dtype=np.float64, copy=True)
