"""`Result.to_arviz`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from faki.labels.names import find_array_columns
from faki.report.collect import ReportData


def to_arviz(result: ReportData) -> Any:
    """Export the posterior, the prior and the data as an `xarray.DataTree`.

    The members are the draws of one chain. They are no Markov chain, so R-hat and ArviZ's effective sample size say
    nothing about them. Parameters named `k[0]`, `k[1]`, ... become one variable `k`. A "/" in a name becomes "_",
    and a name that ArviZ keeps for a dimension, such as `draw` or `k_dim_0`, gains a "_".
    """
    posterior = split_variables(result.names, result.samples[None])
    if result.unknowns:
        noise = split_variables(list(result.unknowns), np.column_stack(list(result.unknowns.values()))[None])
        posterior = _sanitise_names([*posterior.items(), *noise.items()])
    data = build_data_tree(
        posterior=posterior,
        prior=split_variables(result.names, result.prior_samples[None]),
        observed_data={"y": result.y.copy()},
    )
    # NetCDF stores neither None nor a bool nor an integer above 64 bits.
    data.posterior.attrs.update(
        inference_library="faki",
        method=result.method,
        verdict=result.verdict,
        seed=str(result.seed),
        converged=int(result.converged),
        n_iterations=result.n_iterations,
        n_evaluations=result.n_evaluations,
        warnings="\n".join(result.warnings),
    )
    if result.log_evidence is not None:
        data.posterior.attrs["log_evidence"] = float(result.log_evidence)
    return data


def build_data_tree(**groups: Any) -> Any:
    """Build an `xarray.DataTree` from ArviZ groups."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install faki with its arviz extra, or pip install arviz") from error
    return arviz.from_dict(groups)


def split_variables(names: Sequence[str], samples: np.ndarray) -> dict[str, np.ndarray]:
    """Split (chains, draws, d) samples into a (chains, draws, ...) array per scalar or array parameter."""
    parts = {name: np.array(column) for column, name in enumerate(names)}
    for stem, columns in find_array_columns(names).items():
        parts[stem] = columns
        for column in columns.flat:
            del parts[names[column]]
    ordered = sorted(parts.items(), key=lambda part: part[1].min())
    return _sanitise_names([(name, samples.take(columns, axis=2)) for name, columns in ordered])


def _sanitise_names(arrays: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Replace "/", which denotes a group, by "_", and append "_" to a name until it is unique."""
    used_names, given = {"chain", "draw"}, {name for name, _ in arrays}
    renamed: dict[int, str] = {}
    # Arrays go first, since the names of their dimensions follow from their own.
    for index, (name, values) in sorted(enumerate(arrays), key=lambda item: (item[1][1].ndim == 2, len(item[1][0]))):
        unique_name = name.replace("/", "_")
        while (
            required_names := {unique_name, *(f"{unique_name}_dim_{axis}" for axis in range(values.ndim - 2))}
        ) & used_names or (unique_name != name and unique_name in given):
            unique_name += "_"
        renamed[index] = unique_name
        used_names |= required_names
    return {renamed[index]: values for index, (_, values) in enumerate(arrays)}
