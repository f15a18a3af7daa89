"""The ensembles of pestpp-ies, and the data and noise that follow from a case's weights, ++obscov and ++ies_obs_en."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from faki.pest.control_file import Case
from faki.pest.matrices import Matrix, read_covariance, read_matrix
from faki.pest.text import join_names
from faki.storage.table_layout import SUMMARY_LABEL
from faki.storage.table_writer import write_table
from faki.storage.text import FileError

_MIN_REALISATIONS = 3  # to estimate a spread
_ROUNDING_ERROR = 1e-5  # relative, of the six digits that pestpp-ies writes


class Iteration(NamedTuple):
    """One row for each realisation. The columns are those of the names that go with it."""

    parameters: np.ndarray
    outputs: np.ndarray | None  # of the model itself; NaN throughout for a run that failed
    total_runs: int


def read_realisations(path: Path, names: Sequence[str]) -> Matrix:
    """Return a dense matrix with a row for each realisation, whichever way the file has them. It must have `names`."""
    matrix = read_matrix(path)
    matrix = matrix._replace(values=matrix.to_dense())
    if len(set(names) & set(matrix.rows)) > len(set(names) & set(matrix.columns)):
        matrix = Matrix(matrix.values.T, matrix.columns, matrix.rows)
    if missing := sorted(set(names).difference(matrix.columns)):
        raise FileError.from_line(path, None, f"the ensemble lacks {join_names(missing)}")
    if matrix.rows and SUMMARY_LABEL.fullmatch(matrix.rows[-1]):
        raise FileError.from_line(path, None, f"{matrix.rows[-1]!r} is a summary row: remove it")
    return matrix


def read_ensemble(path: Path, names: Sequence[str], case: Case | None = None) -> dict[str, np.ndarray]:
    """Return the draws of each of `names`. The realisation base holds the control file's values, and is not a draw.

    With a `case`, the fixed parameters in the file must have its values.
    """
    matrix = read_realisations(path, names)
    _check_fixed_parameters(path, matrix, case)
    rows = [row for row, name in enumerate(matrix.rows) if name != "base"]
    if len(rows) < _MIN_REALISATIONS:
        raise FileError.from_line(
            path, None, f"it needs {_MIN_REALISATIONS} realisations besides base, not {len(rows)}"
        )
    values = matrix.select_columns(names)[rows]
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise FileError.from_line(path, None, f"realisation {matrix.rows[rows[row]]} has no value for {names[column]}")
    return dict(zip(names, values.T, strict=True))


def read_runs(
    parameter_path: Path, output_path: Path, names: Sequence[str], output_names: Sequence[str], case: Case | None
) -> np.ndarray:
    """Return a row of parameters and outputs for each run. Realisations are paired by name; failed ones have none."""
    parameters, outputs = read_realisations(parameter_path, names), read_realisations(output_path, output_names)
    _check_fixed_parameters(parameter_path, parameters, case)
    rows = {name: row for row, name in enumerate(parameters.rows)}
    if unmatched := [name for name in outputs.rows if name not in rows]:
        raise FileError.from_line(
            output_path, None, f"{parameter_path.name} lacks its realisations {join_names(unmatched)}"
        )
    order = [rows[name] for name in outputs.rows]
    return np.hstack([parameters.select_columns(names)[order], outputs.select_columns(output_names)])


def _check_fixed_parameters(path: Path, matrix: Matrix, case: Case | None) -> None:
    """pestpp-ies gives the model an ensemble's values of fixed parameters, where faki gives the control file's."""
    parameters = case.parameters if case else {}
    names = [name for name in matrix.columns if name in parameters and parameters[name].transform == "fixed"]
    is_equal = np.isclose(
        matrix.select_columns(names), [parameters[name].initial for name in names], _ROUNDING_ERROR, 0
    )
    if changed := [name for name, column in zip(names, is_equal.T, strict=True) if not column.all()]:
        advice = "make them adjustable, or remove their columns"
        cause = f"the fixed parameters {join_names(changed)} have other values than in the control file: {advice}"
        raise FileError.from_line(path, None, cause)


@np.errstate(over="ignore")
def compute_phi(case: Case, weights: Mapping[str, float], outputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each realisation's sum of squared weighted residuals. An output within its limits has no residual."""
    total = np.zeros(len(next(iter(outputs.values()))))
    for name, weight in weights.items():
        low, high = case.observations[name].limits or (math.inf, math.inf)
        is_satisfied = (low <= outputs[name]) & (outputs[name] <= high)
        total += np.where(is_satisfied, 0.0, weight * (outputs[name] - case.observations[name].value)) ** 2
    return total


def write_iterations(
    directory: Path,
    case: Case,
    weights: Mapping[str, float],
    iterations: Sequence[Iteration],
    parameter_names: list[str],
    output_names: list[str],
) -> None:
    """Write case.N.par.csv, case.N.obs.csv and case.phi.actual.csv, in place of any earlier ones."""
    stem, rows = case.path.stem, []
    for path in directory.iterdir():
        if re.fullmatch(rf"{re.escape(stem)}\.\d+\.(par|obs)\.csv", path.name):
            path.unlink()
    count = max(len(iteration.parameters) for iteration in iterations)
    for number, (parameters, outputs, total_runs) in enumerate(iterations):
        valid_rows = np.arange(len(parameters)) if outputs is None else np.flatnonzero(~np.isnan(outputs).all(1))
        values = dict(zip(parameter_names, parameters[valid_rows].T, strict=True))
        values = {name: case.compute_value(name, values) for name in case.parameters}
        _write_ensemble(directory / f"{stem}.{number}.par.csv", valid_rows, values)
        if outputs is None or not len(valid_rows):
            continue
        columns = dict(zip(output_names, outputs[valid_rows].T, strict=True))
        simulated = {name: columns.get(name, np.full(len(valid_rows), math.nan)) for name in case.observations}
        _write_ensemble(directory / f"{stem}.{number}.obs.csv", valid_rows, simulated)
        phis = compute_phi(case, weights, simulated)
        statistics = [phis.mean(), phis.std(ddof=1) if len(phis) > 1 else 0.0, phis.min(), phis.max()]
        by_row = dict(zip(valid_rows.tolist(), phis.tolist(), strict=True))
        rows.append([number, total_runs, *map(float, statistics), *(by_row.get(row, "") for row in range(count))])
    header = ["iteration", "total_runs", "mean", "standard_deviation", "min", "max", *map(str, range(count))]
    write_table(directory / f"{stem}.phi.actual.csv", header, rows)


def _write_ensemble(path: Path, realisations: np.ndarray, columns: Mapping[str, np.ndarray | float]) -> None:
    values = np.column_stack([np.broadcast_to(column, len(realisations)) for column in columns.values()])
    rows = ([name, *row.tolist()] for name, row in zip(realisations.tolist(), values, strict=True))
    write_table(path, ["real_name", *columns], rows)


_MIN_INDEPENDENT_FRACTION = 1e-10  # of a variance, below which a correlation matrix is singular
_SIGNIFICANCE_SDS = 3


class Correlation(NamedTuple):
    """The covariance diag(diagonal) + factor @ factor.T of the noise in units of its sds, which is never formed."""

    diagonal: np.ndarray
    factor: np.ndarray


def compute_weights(case: Case) -> dict[str, float]:
    """Return the weights that are not 0. ++obscov caps each at 1 / sd, and removes the observations that it lacks."""
    weights = {name: observation.weight for name, observation in case.fitted.items()}
    if (path := case.get_option_path("obscov")) is None or not path.is_file():
        return weights
    sds = read_covariance(path, list(weights), allow_missing=True).sd.tolist()
    return {name: min(weight, 1 / sd) for (name, weight), sd in zip(weights.items(), sds, strict=True) if sd > 0}


def compute_targets(case: Case) -> dict[str, tuple[float, float]]:
    """Return the value and the noise sd of each fitted observation. A limit is never perturbed."""
    weights, has_covariance = compute_weights(case), case.get_option_path("obscov") is not None
    targets = {
        name: (o.value, o.sd if o.sd > 0 and not o.limits and not has_covariance else 1 / weights[name])
        for name, o in case.fitted.items()
        if name in weights
    }
    if path := case.get_option_path("ies_obs_en"):
        for name, values in read_ensemble(path, [name for name in targets if not case.fitted[name].limits]).items():
            is_constant = values.min() == values.max()
            targets[name] = (values[0], targets[name][1]) if is_constant else (values.mean(), values.std(ddof=1))
    return targets


def read_matrix_correlation(path: Path, names: Sequence[str]) -> Correlation:
    """Return the exact correlation of `names` in a covariance file."""
    diagonal, factors = np.ones(len(names)), [np.empty((len(names), 0))]
    for indices, matrix in read_covariance(path, names).blocks:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues[0] < _MIN_INDEPENDENT_FRACTION:
            cause = f"the covariance of {join_names(names[index] for index in indices)} is not positive definite"
            raise FileError.from_line(path, None, cause)
        diagonal[indices] = eigenvalues[0]
        factors.append(np.zeros((len(names), len(indices) - 1)))
        factors[-1][indices] = (vectors * np.sqrt(eigenvalues - eigenvalues[0]))[:, 1:]
    return Correlation(diagonal, np.hstack(factors))


def read_ensemble_correlation(path: Path, names: Sequence[str]) -> Correlation:
    """Estimate the correlation of m `names` from n realisations, which may be fewer than the names.

    Sample correlations that independent noise could have produced are dropped. Others are shrunk towards 0 by λ, the
    ratio of their sampling variance to their mean square, which makes the matrix positive definite. Its inverse then
    overstates the precision along the noise's dominant patterns by about 1 + (1 − λ) m / n, so it is scaled by that.
    """
    values = np.column_stack(list(read_ensemble(path, names).values()))
    is_noisy = np.ptp(values, axis=0) > 0
    count, size = len(values), is_noisy.sum()
    scores = (values - values.mean(0)) * is_noisy / np.where(is_noisy, values.std(0), 1.0)
    _, singular_values, vectors = np.linalg.svd(scores / np.sqrt(count), full_matrices=False)
    # Both sums are over the pairs of different observations.
    squared_correlations = (singular_values**4).sum() - size
    squared_products = (((scores**2).sum(1) ** 2).sum() - (scores**4).sum()) / count
    # Under independence, the first has the mean m (m − 1) / (n − 1), and an sd below 2 m / (n − 1).
    if squared_correlations <= size * (size - 1 + 2 * _SIGNIFICANCE_SDS) / (count - 1):
        return Correlation(np.ones(len(names)), np.empty((len(names), 0)))
    shrinkage = np.clip((squared_products / squared_correlations - 1) / (count - 1), 1 / count, 1)
    inflation = 1 + (1 - shrinkage) * size / count
    factor = vectors.T * singular_values * np.sqrt(inflation * (1 - shrinkage))
    return Correlation(np.where(is_noisy, inflation * shrinkage, 1.0), factor)
