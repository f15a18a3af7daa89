"""What was written against, or stored by, the release at commit 8631898 still works."""

import json
import runpy
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import faki
from faki.state import settings
from tests.widths import assert_width

RELEASED = Path(__file__).parent / "released"
problems = runpy.run_path(str(RELEASED / "problems.py"))


def resumed(name, tmp_path):
    shutil.copytree(RELEASED / name, tmp_path / name)
    calls = []
    return problems["fit"](name, tmp_path / name / "run.faki", calls), calls


def exact(name):
    """Posterior draws from a grid. The early and the late readings each have a noise level."""
    points = np.mgrid[1:3:200j, 0.3:1.5:200j].reshape(2, -1).T
    residuals = points[:, :1] * np.exp(-points[:, 1:] * problems["TIMES"]) - problems["Y"]
    squares = (residuals**2).reshape(-1, 2, 3).sum(2)[:, :, None]
    levels = stats.lognorm(1, scale=0.1).ppf((np.arange(50) + 0.5) / 50) if name == "unknown-noise" else 0.05
    likelihood = (np.exp(-squares / levels**2 / 2) / levels**3).mean(2).prod(1)
    weights = problems["PRIOR"]["size"].pdf(points[:, 0]) * likelihood
    rng = np.random.default_rng(0)
    return rng.choice(points, 10_000, p=weights / weights.sum()) + rng.uniform(-0.5, 0.5, (10_000, 2)) * [0.01, 0.006]


def spread(samples):
    """Half the central 68%, which the heavy tails of an unknown noise level disturb less than an sd."""
    return np.diff(np.quantile(samples, [0.16, 0.84], axis=0), axis=0)[0] / 2


@pytest.mark.parametrize("name", problems["CASES"])
def test_killed_run_resumes_and_keeps_its_model_runs(name, tmp_path, monkeypatch):
    assert faki.load(RELEASED / name / "run.faki").round == 2
    result, calls = resumed(name, tmp_path)
    assert len(calls) == result.n_evaluations - problems["CASES"][name][-1]
    released = faki.load(RELEASED / name / "result.faki")
    assert result.converged and result.noise_names == released.noise_names
    # Sweeps and unknown noise levels have since been improved, so those agree within Monte Carlo error.
    tolerance = 1e-6 if name == "mid-round" else 5 * (2 / len(result.samples)) ** 0.5
    assert (np.abs(result.mean - released.mean) < tolerance * released.std).all()
    if name == "mid-round":
        np.testing.assert_allclose(result.std, released.std, rtol=1e-6)
        return
    # 24 samples are too few to tell the width, so the run goes on to more.
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # or each of some thousand runs waits for the disk
    gamma, stored, *rest = problems["CASES"][name]
    monkeypatch.setitem(problems["CASES"], name, (gamma, stored | {"refine": 3, "draws": 360}, *rest))
    more, draws = problems["fit"](name, tmp_path / name / "run.faki", []), exact(name)
    assert (np.abs(more.mean - draws.mean(0)) < 4 * draws.std(0) / 70**0.5).all()
    assert_width(spread(more.samples), spread(draws), 70)


@pytest.mark.parametrize("added", [{}, {"moves": 1}])
def test_journal_from_another_processor_serves_its_own_members_and_no_others(added, tmp_path, monkeypatch):
    shutil.copytree(RELEASED / "unknown-noise", tmp_path / "moved")
    (path,) = (tmp_path / "moved").glob("*/*.journal")
    path.rename(path.with_name(f"round-002-{'0' * 32}.journal"))  # the digest of members with other last digits
    monkeypatch.setitem(problems["CASES"], "moved", (problems["NOISE"], added, False, None))
    calls = []
    result = problems["fit"]("moved", tmp_path / "moved" / "run.faki", calls)
    recorded = 0 if added else 10  # with moves, the members start again from the prior
    assert len(calls) == result.n_evaluations - 2 * 24 - recorded


@pytest.mark.parametrize("name", problems["CASES"])
def test_result_opens_whole_and_survives_being_saved_again(name, tmp_path):
    result = faki.load(RELEASED / name / "result.faki")
    result.save(tmp_path / "again.faki")
    again = faki.load(tmp_path / "again.faki")
    assert result.verdict == again.verdict != "reliable" and result.history == again.history
    assert np.abs(again.prediction_mean - problems["Y"]).max() < 0.3 and (again.prediction_std > 0).all()
    assert again.warnings == result.warnings and again.names[1] in again.summary()


def test_stored_run_keeps_its_settings_when_default_changes(tmp_path, monkeypatch):
    before, _ = resumed("mid-round", tmp_path / "before")

    @dataclass(kw_only=True, eq=False)
    class Changed(settings.Settings):
        ess: float = 0.8

    for module in ("faki.inversion", "faki.checkpoints.description"):
        monkeypatch.setattr(f"{module}.Settings", Changed)
    monkeypatch.setitem(faki.FAKI.__init__.__kwdefaults__, "ess", 0.8)
    after, _ = resumed("mid-round", tmp_path / "after")
    assert np.array_equal(after.samples, before.samples)
    gamma, stored, *rest = problems["CASES"]["mid-round"]
    monkeypatch.setitem(problems["CASES"], "mid-round", (gamma, stored | {"correction": None}, *rest))
    assert problems["fit"]("mid-round", None, []).n_iterations > before.n_iterations


def test_public_names_and_signatures_are_kept():
    now = problems["surface"]()
    for name, parameters in json.loads((RELEASED / "surface.json").read_text()).items():
        assert name in now, name
        by_position = [parameter for parameter in parameters if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(by_position)] == by_position, name
        assert all(parameter in now[name] for parameter in parameters), name
        assert all("_empty" not in default for *_, default in now[name] if [*_, default] not in parameters), name
