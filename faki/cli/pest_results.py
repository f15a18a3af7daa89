"""A run's rounds as the iterations of pestpp-ies, for the scripts that read those."""

import numpy as np

from faki.cli.locations import Locations
from faki.pest.control_file import Case
from faki.pest.ensembles import Iteration, compute_weights, write_iterations
from faki.result import Result


def write_pest_results(locations: Locations, case: Case, result: Result) -> str:
    """Write the files and return their description. The first iteration is the prior, the last the posterior."""
    iterations = _list_iterations(result)
    if not iterations or not np.allclose(iterations[0].parameters, result.prior_samples, rtol=1e-9, atol=0):
        iterations.insert(0, Iteration(np.asarray(result.prior_samples), None, 0))
    samples, total = np.asarray(result.samples), result.n_evaluations
    validation_rows = result._tests.validation_rows if result._tests and result.output_source == "emulator" else None
    rows = [] if validation_rows is None else validation_rows.tolist()
    if result.output_source == "model":
        last, description = Iteration(samples, np.asarray(result.outputs), total), "the samples, with their model runs"
    elif result.runs is not None and len(rows):  # the rest of a round is placed where the emulator is uncertain
        last = Iteration(np.asarray(result.runs.parameters)[rows], np.asarray(result.runs.outputs)[rows], total)
        description = f"the last {len(rows)} draws from the emulator's posterior that the model was run on"
    else:
        last, description = (
            Iteration(samples, None, total),
            "the samples, and has no obs.csv: the model was not run on them",
        )
    # It replaces the round that it comes from.
    if len(iterations) > 1 and last.outputs is not None and _has_common_run(iterations[-1], last):
        iterations.pop()
    iterations.append(last)
    write_iterations(locations.directory, case, compute_weights(case), iterations, result.names, result.output_names)
    stem = case.path.stem
    return (
        f"beside them {stem}.N.par.csv, {stem}.N.obs.csv and {stem}.phi.actual.csv in the layout of pestpp-ies. "
        f"Iteration {len(iterations) - 1} holds {description}"
    )


def _list_iterations(result: Result) -> list[Iteration]:
    """Return the emulation and Kalman rounds. The stored runs are the latest, after any that were reused."""
    if result.runs is None:
        return []
    parameters, outputs = np.asarray(result.runs.parameters), np.asarray(result.runs.outputs)
    rounds, total, row_offset = [], 0, sum(record.evaluations for record in result.history) - len(parameters)
    for record in result.history:
        rows = slice(total - row_offset, total - row_offset + record.evaluations)
        total += record.evaluations
        if record.kind in ("emulation", "kalman") and record.evaluations and rows.start >= 0:
            rounds.append(Iteration(parameters[rows], outputs[rows], total))
    return rounds


def _has_common_run(first: Iteration, second: Iteration) -> bool:
    return any(np.isclose(second.parameters, row, rtol=1e-9, atol=0).all(1).any() for row in first.parameters[:5])
