"""What commit 32989f8 stored opens whole and resumes.

These tests use only the public interface, and expect no particular random numbers after the pending round.
"""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import faki

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

DIRECTORY = Path(__file__).parent / "32989f8"
problems, snapshots = (runpy.run_path(str(DIRECTORY / name)) for name in ("problems.py", "snapshots.py"))
PROBLEMS, RUNS, INTERRUPTED_FITS, RESULTS = (
    problems[name] for name in ("PROBLEMS", "RUNS", "INTERRUPTED_FITS", "RESULTS")
)
UNFINISHED = RUNS | INTERRUPTED_FITS
MAX_STANDARD_ERRORS = 5
MAX_REPLICATE_FRACTION = 0.25  # of one round: runs repeated on purpose, to detect or measure a model's scatter


def copy_file(stem, directory):
    """Copy a stored file, and its journal if it has one."""
    for journal_directory in DIRECTORY.glob(f"{stem}.faki.members"):
        shutil.copytree(journal_directory, directory / journal_directory.name)
    return shutil.copy(DIRECTORY / f"{stem}.faki", directory)


def read_expected(stem):
    return snapshots["read_snapshot"](DIRECTORY / "expected" / f"{stem}.npz")


def assert_same_snapshot(actual, expected):
    assert actual.keys() == expected.keys()
    for key, value in expected.items():
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(actual[key], value, rtol=1e-9, atol=1e-12, err_msg=key)
        elif key.startswith("forecasts.") and isinstance(value[0], float):  # computed on opening, so rounding differs
            np.testing.assert_allclose(actual[key], value, rtol=1e-9, err_msg=key)
        else:
            np.testing.assert_equal(snapshots["normalise_json"](actual[key]), value, err_msg=key)


def count_repeated_runs(result, stored):
    """Count the runs after the pending round at stored parameters. A search for modes reruns prior members anyway."""
    kinds = np.repeat([record.kind for record in result.history], [record.evaluations for record in result.history])
    finished = np.vstack([stored["run_parameters"], stored["pending"]])
    later = np.asarray(result.runs.parameters)[len(finished) :][kinds[len(finished) :] != "search"]
    return np.isclose(later[:, None], finished, rtol=1e-12, atol=0).all(2).any(1).sum()


def matches_posterior(normals, problem):
    mean, sd, _ = problem.compute_exact_posterior()
    tolerance = MAX_STANDARD_ERRORS / np.sqrt(len(normals))
    mean_errors, log_sd_ratios = (normals.mean(0) - mean) / sd, np.log(normals.std(0, ddof=1) / sd)
    return (abs(mean_errors) < tolerance).all() and (abs(log_sd_ratios) < tolerance / np.sqrt(2)).all()


def assert_continues(result, stored, problem):
    """The result begins with the stored history, runs and pending round, and ends at the exact posterior."""
    history = snapshots["describe_history"](result.history[: len(stored["history"])])
    np.testing.assert_equal(history, stored["history"])
    parameters = np.vstack([stored["run_parameters"], stored["pending"]])
    np.testing.assert_allclose(result.runs.parameters[: len(parameters)], parameters, rtol=1e-12)
    np.testing.assert_array_equal(result.runs.outputs[: len(stored["run_outputs"])], stored["run_outputs"])
    assert len(result.runs) == result.n_evaluations - result.diagnostics["repeated_runs"]
    # Each round of a stochastic model replicates some earlier runs, so its limit holds for every further round.
    round_count = (len(result.runs) - len(parameters)) // problem.member_count if problem.noise == "internal" else 1
    assert count_repeated_runs(result, stored) <= MAX_REPLICATE_FRACTION * problem.member_count * max(round_count, 1)
    assert result.verdict != "unreliable" and (result.converged or "max_evaluations" in problem.settings)
    assert len(result.samples) == problem.settings.get("draws", problem.member_count)
    assert matches_posterior(problem.compute_coordinates(result.samples), problem)


def test_every_stored_file_is_listed():
    assert {path.stem for path in DIRECTORY.glob("*.faki")} == {*UNFINISHED, *RESULTS}


@pytest.mark.parametrize("access", ["load", "checkpoint", "saved again"])
@pytest.mark.parametrize("stem", UNFINISHED)
def test_run_opens_whole(stem, access, tmp_path):
    name, round_index = UNFINISHED[stem]
    path = copy_file(stem, tmp_path)
    if access == "saved again":
        faki.load(path).save(path)
    run = PROBLEMS[name].start_run(path) if access == "checkpoint" else faki.load(path)
    assert isinstance(run, faki.Run) and run.round == round_index
    assert_same_snapshot(snapshots["describe_run"](run), read_expected(stem))


@pytest.mark.parametrize("stem", RUNS)
def test_run_resumes_to_exact_posterior(stem, tmp_path):
    problem, stored = PROBLEMS[RUNS[stem][0]], read_expected(stem)
    run, batches = faki.load(copy_file(stem, tmp_path)), []
    while not run.done:
        batches.append(problem.advance_run(run))
    result = run.result()
    assert_continues(result, stored, problem)
    assert result.n_evaluations == stored["n_evaluations"] + sum(map(len, batches))
    if "evidence" in problem.settings:
        assert result.evidence["importance"] == pytest.approx(problem.compute_exact_posterior()[2], abs=0.4)
    if problem.forecast is not None:  # sin(200 x) of a smooth posterior has mean 0 and variance 1/2
        assert result.prediction_mean[-1] == pytest.approx(0, abs=0.3)
        assert result.prediction_std[-1] == pytest.approx(0.5**0.5, rel=0.2)


@pytest.mark.parametrize("stem", INTERRUPTED_FITS)
def test_grown_checkpoint_resumes_from_its_journal(stem, tmp_path):
    problem, stored, calls = PROBLEMS[INTERRUPTED_FITS[stem][0]], read_expected(stem), []

    def run_member(parameters):
        calls.append(np.array(parameters))
        return problem.run_model(calls[-1][None])[0]

    inversion = problem.build_inversion(faki.per_member(run_member))
    result = inversion.fit(*problem.build_inputs(), checkpoint=copy_file(stem, tmp_path))
    assert_continues(result, stored, problem)
    journaled, unfinished = np.split(stored["pending"], [problems["FINISHED_MEMBER_COUNT"]])
    resumed_calls = calls[1 : 1 + len(unfinished)]  # the first call checks the model
    np.testing.assert_allclose(np.unique(resumed_calls, axis=0), np.unique(unfinished, axis=0), rtol=1e-12)
    assert len(calls) == result.n_evaluations - stored["n_evaluations"] - len(journaled)
    np.testing.assert_allclose(result.runs.outputs, problem.run_model(result.runs.parameters), atol=1e-12)


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("stem", RESULTS)
def test_result_opens_whole(stem, saved_again, tmp_path):
    path = copy_file(stem, tmp_path)
    if saved_again:
        faki.load(path).save(path)
    result = faki.load(path)
    assert isinstance(result, faki.Result) and result.verdict in result.summary()
    assert_same_snapshot(snapshots["describe_result"](result), read_expected(stem))
    assert matches_posterior(np.log(result.samples), PROBLEMS[RESULTS[stem]])


@pytest.mark.parametrize(("shift", "scale"), [(0, 1.5), (0, 0.6), (0.6, 1)])
def test_wrong_posterior_is_rejected(shift, scale):
    normals = np.log(read_expected("result-sweeps")["samples"])
    wrong_normals = normals.mean(0) + shift * normals.std(0) + scale * (normals - normals.mean(0))
    assert not matches_posterior(wrong_normals, PROBLEMS["sweeps"])
