"""Run directories and command lines of earlier releases.

directories-format-1 holds two runs that the first release left at member 5 of round 1, and how it ended them.
directory-fd2c5f2 holds that release's tutorial, left at member 20 of round 1.
directory-32989f8 holds a straight-line fit, left at member 10 of round 1, with a failed run in each round.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from faki import load
from tests.cli.aquifer import compute_aquifer_posterior

# The commands of commits fd2c5f2 and 32989f8. A flag that takes a value ends in "=".
COMMANDS = {
    "demo": ["-o=", "--output=", "--seed="],
    "init": ["--pest="],
    "run": ["--workers="],
    "ask": ["-o=", "--output="],
    "tell": ["--absent-failed", "--decimal=", "--sheet="],
    "status": ["--json"],
    "report": ["-o=", "--output=", "--forecast="],
    "forecasts": ["-o=", "--output="],
    "sensitivity": ["-o=", "--output="],
    "data-worth": ["-o=", "--output=", "--sd="],
}


@pytest.mark.parametrize(("name", "same_draws"), [("draws", True), ("parameters", False)])
def test_run_directory_of_first_release_resumes_mid_round(faki, name, same_draws):
    """The second has an unknown noise level, which is drawn from other random numbers now."""
    shutil.copytree(Path(__file__).with_name("directories-format-1"), ".", dirs_exist_ok=True)
    progress = json.loads(faki("status", f"{name}.toml", "--json").out)
    assert (progress["round"], progress["members"], progress["members_finished"]) == (1, 12, 5)
    status, _, err = faki("run", f"{name}.toml")
    assert (status, err) == (0, "")
    assert len(list(Path(f"{name}-run").glob("round-*/member-*"))) == 7 + 1  # one repeat checks the model
    actual, reference = (np.loadtxt(f"{name}{part}posterior.csv", delimiter=",", skiprows=1) for part in ("-run/", "-"))
    assert json.loads(faki("status", f"{name}.toml", "--json").out)["failed"] == 0
    assert (abs(actual.mean(0) - reference.mean(0)) < 3 * reference.std(0) * np.sqrt(2 / 12)).all()
    # The stored round fixes the parameters, so their sds have no sampling error: they are 1 and 0.7 of the release's.
    ratios = actual[:, 1:3].std(0) / reference[:, 1:3].std(0)
    assert ((ratios > 0.6) & (ratios < 1.1)).all()
    assert not same_draws or np.allclose(actual, reference, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_tutorial_of_fd2c5f2_resumes_in_mid_round(faki):
    shutil.copytree(Path(__file__).with_name("directory-fd2c5f2") / "project", ".", dirs_exist_ok=True)
    expected = {"state": "waiting", "round": 1, "members": 50, "members_finished": 20, "model_runs": 50, "failed": 0}
    progress = json.loads(faki("status", "--json").out)
    assert progress.items() >= expected.items() and progress.keys() >= {"verdict", "beta", "warnings"}
    stopped = load("faki-run/checkpoint.npz")
    first, pending = stopped.result().runs, stopped.ask()

    status, _, err = faki("run")
    assert (status, err) == (0, "")
    repeated = sorted(path.relative_to("faki-run").as_posix() for path in Path().glob("faki-run/round-00[01]/member-*"))
    assert repeated[0].startswith("round-000/")  # one repeat checks the model
    assert repeated[1:] == [f"round-001/member-{member:04}" for member in range(20, 50)]
    result = load("faki-run/checkpoint.npz").result()
    assert result.verdict == "reliable" and np.isfinite(result.runs.outputs).all()
    np.testing.assert_array_equal(result.runs.outputs[:50], first.outputs)
    np.testing.assert_allclose(result.runs.parameters[:100], np.vstack([first.parameters, pending]), rtol=1e-12)
    logs, (mean, sd) = (
        np.log(np.loadtxt("faki-run/posterior.csv", delimiter=",", skiprows=1)[:, 1:]),
        compute_aquifer_posterior(),
    )
    assert (abs(logs.mean(0) - mean) < 0.3 * sd).all() and logs.std(0) == pytest.approx(sd, rel=0.2)
    assert [row.split(",")[0] for row in Path("faki-run/forecasts.csv").read_text().split()] == ["name", "20", "1440"]


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_run_directory_of_32989f8_resumes_with_its_failure_notes(faki):
    stored_directory = Path(__file__).with_name("directory-32989f8")
    shutil.copytree(stored_directory / "project", ".", dirs_exist_ok=True)
    expected = json.loads((stored_directory / "expected-status.json").read_text())
    progress = json.loads(faki("status", "--json").out)
    for key in ("state", "round", "beta", "members", "members_finished", "model_runs", "failed"):
        assert progress[key] == expected[key], key
    failed_runs = [run | {"folder": Path(run["folder"]).as_posix()} for run in progress["failed_runs"]]
    assert failed_runs == expected["failed_runs"] and [run["round"] for run in failed_runs] == [1, 0]
    assert "solver diverged" in faki("status").out
    interrupted = load("faki-run/checkpoint.npz")
    finished_runs, pending = interrupted.result().runs, interrupted.ask()

    assert faki("run").status == 0
    started = sorted(path.parent.as_posix() for path in Path().glob("faki-run/round-00[01]/member-*/stdout.log"))
    kept = sorted(run["folder"] for run in failed_runs)
    (repeat,) = {path for path in started if "round-000" in path}.difference(kept)  # it checks the model
    assert started == sorted([*kept, repeat]) + [f"faki-run/round-001/member-{member:04}" for member in range(10, 40)]
    runs = load("faki-run/checkpoint.npz").result().runs
    np.testing.assert_array_equal(runs.outputs[:40], finished_runs.outputs)
    np.testing.assert_allclose(runs.parameters[:80], np.vstack([finished_runs.parameters, pending]), rtol=1e-12)
    assert np.flatnonzero(np.isnan(runs.outputs[:80]).any(1)).tolist() == [3, 43]

    design, y = np.array([[0, 1], [1, 1], [2, 1]]), np.array([0.9, 2.6, 3.9])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 0.5**2)
    mean, sd = covariance @ design.T @ y / 0.5**2, np.sqrt(covariance.diagonal())
    samples = np.loadtxt("faki-run/posterior.csv", delimiter=",", skiprows=1)[:, 1:]
    assert (abs(samples.mean(0) - mean) < 4 * sd / np.sqrt(40)).all()
    assert (abs(np.log(samples.std(0) / sd)) < 4 / np.sqrt(2 * 40)).all()


@pytest.mark.parametrize("command", COMMANDS)
def test_released_flags_are_kept(faki, command):
    status, text, _ = faki(command, "--help")
    assert status == 0
    for flag in COMMANDS[command]:
        assert flag.rstrip("=") in re.findall(r"(?<![\w-])-[\w-]+", text)
        assert faki(command, flag.rstrip("="), "--help").status == (2 if flag.endswith("=") else 0), flag


@pytest.mark.parametrize("argv", [["run"], ["ask"], ["tell", "a.csv", "b.csv"], ["status"], ["report"], ["forecasts"]])
def test_released_commands_take_project_first(faki, argv):
    status, _, err = faki(argv[0], "absent.toml", *argv[1:])
    assert status == 2 and "absent.toml" in err and "usage:" not in err


def test_version_flag_is_kept(faki):
    status, out, _ = faki("--version")
    assert status == 0 and out.startswith("faki ")
