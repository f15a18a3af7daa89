"""Runs in format 4 that `32989f8/` lacks: random models, the search after an emulator, and pilot steps."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import faki
from tests.checkpoints.test_schema import PROBLEMS
from tests.test_devices import reduce_iteration_counts  # noqa: F401
from tests.widths import assert_width

FORMATS = Path(__file__).parent / "formats"
SETTINGS = {"scatter-kalman-4.faki": {"schedule": 4}, "scatter-emulation-4.faki": {"emulator": "auto", "draws": 400}}


def average(x, rng):
    return x * [1, 2] + rng.normal(0, 0.5, (len(x), 2))


def start(name, checkpoint=None):
    """The files hold this run after three rounds."""
    method = faki.EKI(None, faki.InternalVariability(), seed=0, max_evaluations=400, **SETTINGS[name])
    return method.start(faki.Prior({"a": stats.norm()}).sample(80, seed=0), [0.5, 1.0], checkpoint=checkpoint)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize("name", SETTINGS)
def test_run_resumes(name, tmp_path):
    run, rng = start(name, shutil.copy(FORMATS / name, tmp_path)), np.random.default_rng(1)
    assert run.round == 3
    while not run.done:
        run.tell(average(run.ask(), rng))
    result = run.result()
    assert result.mean[0] == pytest.approx(10 / 21, abs=0.15) and len(result.runs) == result.n_evaluations
    assert_width(result.std, 21**-0.5, 80)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize(("stem", "phase"), [("emulator-search", "emulator_search"), ("revision", "emulation")])
def test_search_after_emulator_resumes_to_both_modes(stem, phase):
    run = PROBLEMS["modes"].start_run(FORMATS / f"{stem}-4.faki")
    stored_count = len(run.history)
    assert run._state.phase == phase
    while not run.done:
        PROBLEMS["modes"].advance_run(run)
    result = run.result()
    first = np.log(result.samples[:, 0])
    assert result.converged and result.history[stored_count].kind == "search"
    assert (first < 0).mean() == pytest.approx(0.5, abs=0.25) and abs(first).mean() == pytest.approx(2.2, abs=0.02)


@pytest.mark.usefixtures("reduce_iteration_counts")
def test_kalman_steps_of_simulator_lead_to_its_learnt_density():
    problem = replace(PROBLEMS["simulation"], member_count=50, settings={"emulator": "auto", "max_evaluations": 200})
    run = problem.start_run(FORMATS / "pilot-4.faki")
    assert run._state.phase == "pilot"
    problem.advance_run(run)
    assert run._state.phase == "simulation" and run.history[-1].kind == "kalman"
