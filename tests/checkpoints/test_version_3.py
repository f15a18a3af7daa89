"""Files of format version 3 open and resume. Running this file writes the samples."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import faki
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

FORMATS = Path(__file__).parent / "formats"
PRIOR = faki.Prior({"k": faki.Field((4, 6), length=2)})
CASES = {"field": ({"emulator": "auto", "tolerance": 0.2, "draws": 300}, 2), "sweep": ({"refine": 3, "draws": 150}, 5)}


def model(x):
    return x[:, :1]


def start(name, checkpoint=None):
    return faki.EKI(None, 0.5**2, seed=0, **CASES[name][0]).start(
        PRIOR.sample(30, seed=0), [1.0], checkpoint=checkpoint
    )


def finish(run, rounds=1000):
    while not run.done and run.round < rounds:
        run.tell(model(run.ask()))
    return run


def assert_exact(result):
    first = result["k"][:, 0, 0]
    assert first.mean() == pytest.approx(0.8, abs=0.15)
    assert_width(first.std(), 0.2**0.5, 100)


@pytest.mark.parametrize("name", CASES)
def test_run_resumes(name, tmp_path):
    path = shutil.copy(FORMATS / f"{name}-3.faki", tmp_path)
    assert faki.load(path).round == CASES[name][1] and np.array_equal(faki.load(path).ask(), start(name, path).ask())
    assert_exact(finish(start(name, path)).result())


def test_result_opens():
    result = faki.load(FORMATS / "result-3.faki")
    assert result.verdict == "reliable" and result.error <= 0.2 and len(result.runs) == result.n_evaluations
    assert_exact(result)


if __name__ == "__main__":
    for case, (_, rounds) in CASES.items():
        finish(start(case), rounds).save(FORMATS / f"{case}-3.faki")
    finish(start("field")).result().save(FORMATS / "result-3.faki")
