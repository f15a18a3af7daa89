"""What the public interface shows of a run or a result, as arrays and JSON values, and the file that records it."""

import json

import numpy as np

RECORD_FIELDS = (
    *("round", "kind", "beta", "misfit", "spread", "evaluations", "failed", "absurd", "failure", "flow", "step"),
    *("shifter", "ess", "nonlinearity", "excess_kurtosis", "surprise", "redrawn", "guarded", "shrinkage"),
    *("constant_outputs", "log_evidence", "unbiased_log_evidence", "mean_log_likelihood", "acceptance", "rho"),
    *("replaced", "emulator_error", "notes"),
)
FINDING_FIELDS = ("code", "weight", "seen", "advice")
DATA_FIELDS = (
    *("names", "method", "seed", "y", "prior_samples", "samples", "outputs", "output_names", "output_source"),
    *("noise_std", "noise_names", "noise_samples", "betas", "n_iterations", "n_evaluations"),
)
# A result file stores these. An unfinished run derives them, so a later release may differ there.
CONCLUSION_FIELDS = (
    *("verdict", "converged", "error", "warnings", "diagnostics", "evidence", "log_evidence"),
    *("members", "modes", "mode_labels", "domains", "prediction_mean", "prediction_std"),
)


def get_fields(instance, field_names):
    return {name: getattr(instance, name) for name in field_names}


def normalise_json(value):
    """Convert tuples to lists, as a round trip through the snapshot file does."""
    return json.loads(json.dumps(value))


def describe_history(history):
    return normalise_json([get_fields(record, RECORD_FIELDS) for record in history])


def describe_data(result):
    runs = {"run_parameters": result.runs.parameters, "run_outputs": result.runs.outputs}
    return get_fields(result, DATA_FIELDS) | runs | {"history": describe_history(result.history)}


def describe_run(run):
    progress = get_fields(run, ("round", "beta", "done", "names"))
    return describe_data(run.result()) | progress | {"pending": run.ask(), "history": describe_history(run.history)}


def describe_result(result):
    findings = [get_fields(finding, FINDING_FIELDS) for finding in result.findings]
    snapshot = describe_data(result) | get_fields(result, CONCLUSION_FIELDS) | {"findings": findings}
    if len(result.output_names) > np.isfinite(result.y).sum():
        snapshot |= {f"forecasts.{column}": result.forecasts[column].tolist() for column in result.forecasts.columns}
    return snapshot


def write_snapshot(path, snapshot):
    arrays = {key: np.asarray(value) for key, value in snapshot.items() if isinstance(value, np.ndarray)}
    document = json.dumps({key: value for key, value in snapshot.items() if key not in arrays})
    np.savez_compressed(path, document=np.array(document.encode()), **arrays)


def read_snapshot(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("document").item()) | arrays
