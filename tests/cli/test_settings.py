import inspect
import json
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from faki import EKI, FAKI, Prior, load
from faki.cli.project import SETTINGS, Project
from tests.costs import count_runs_before_search
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


def list_keywords(function):
    return {name for name, kind in inspect.signature(function).parameters.items() if kind.kind is kind.KEYWORD_ONLY}


def load_result(directory="faki-run"):
    return load(f"{directory}/checkpoint.npz").result()


def test_every_keyword_has_its_key_and_every_choice_is_setting():
    assert list_keywords(FAKI) == SETTINGS.keys()
    assert list_keywords(FAKI.fit) == {"checkpoint", "reuse"}
    for key, annotation in (SETTINGS | {"localisation": get_args(SETTINGS["localisation"])[0]}).items():
        for choice in get_args(annotation) if get_origin(annotation) is Literal else ():
            value = None if choice == "none" else choice
            assert getattr(FAKI(None, 1.0, **{key: value}), key) == value


@pytest.mark.parametrize(("text", "expected"), [("", {}), ('correction = "none"', {"correction": None})])
def test_correction_is_passed_only_if_set(line, text, expected):
    line.edit('seed = 3\nflow = "identity"\nschedule = 2', text)
    assert Project(Path("faki.toml")).settings == expected


def test_added_settings_resume_in_same_directory(faki, line):
    faki("run")
    assert faki("status").out.startswith(f"faki.toml: finished; the verdict is {load_result().verdict}\n")
    line.edit("seed = 3", 'seed = 3\nrefine = 1\nevidence = ["importance"]\ndraws = 24')
    assert faki("run").status == 0
    assert "importance" in load_result().evidence and len(line.read_posterior()) == 24
    assert len(list(Path("faki-run").glob("round-*/member-*"))) == load_result().n_evaluations > 24


def test_run_gains_emulator_and_another_reuses_its_model_runs(faki, line):
    faki("run")
    line.edit("seed = 3", 'seed = 3\nemulator = "auto"\ndraws = 500')
    status, out, _ = faki("run")
    assert status == 0 and "\nVerdict: reliable" in out
    assert json.loads(faki("status", "--json").out)["verdict"] == "reliable"
    Path("faki-run").rename("first")
    line.edit("seed = 3", 'seed = 3\nreuse = "first"')
    line.edit("3.9", "4.4", "data.csv")
    while faki("ask").status == 0:
        assert json.loads(faki("status", "--json").out)["members"] == len(line.compute_output_lines()) - 1
        Path("out.csv").write_text("\n".join(line.compute_output_lines()))
        assert faki("tell", "out.csv").status == 0
    assert count_runs_before_search(load_result()) <= 12
    design = np.array([[0.0, 1], [1, 1], [2, 1]])
    cov = np.linalg.inv(np.diag([0.25, 1]) + design.T @ design / 0.25)
    mean = cov @ (np.array([0, 1]) + design.T @ [0.9, 2.6, 4.4] / 0.25)
    assert_allclose((line.read_posterior().mean(0) - mean) / np.diag(cov) ** 0.5, 0, atol=0.25)
    assert_width(line.read_posterior().std(0), np.diag(cov) ** 0.5, 250)


@pytest.mark.parametrize(
    "text", [",at_2,at_0,at_1\noffset,0,1,0.5\nslope,1,0,1\n", "at_2,at_0,at_1,name\n0,1,0.5,offset\n1,0,1,slope\n"]
)
def test_localisation_file_matches_python_api(faki, line, text):
    Path("weights.csv").write_text(text)
    line.edit("seed = 3", 'seed = 3\nlocalisation = { file = "weights.csv" }')
    assert faki("run").status == 0
    weights = [[0, 1, 1], [1, 0.5, 0]]
    inversion = EKI(lambda x: x[:, :1] * np.arange(3) + x[:, 1:], 0.25, seed=3, schedule=2, localisation=weights)
    members = Prior({"slope": stats.norm(0, 2), "offset": stats.norm(1, 1)}).sample(12, 3)
    assert_allclose(line.read_posterior(), inversion.fit(members, [0.9, 2.6, 3.9]).samples, rtol=1e-6)


def test_reuse_path_forms(faki, line):
    faki("ask")
    for name in ("faki.toml", "faki-run", ".", "faki-run/checkpoint.npz"):
        text = Path("faki.toml").read_text() + f'reuse = "{name}"\n'
        Path("next.toml").write_text(text)
        assert Project(Path("next.toml")).reuse == Path("faki-run/checkpoint.npz")
    Path("faki.toml").write_text(text)
    assert "own run" in faki("ask").err


def test_budget_schedule_and_reuse_from_table(faki, line):
    line.edit("schedule = 2", 'schedule = "budget"\nmax_evaluations = 24')
    assert faki("run").status == 0
    first = load_result()
    assert first.converged and first.n_evaluations <= 24
    rows = np.c_[first.runs.outputs, first.runs.parameters][:6].round(6)
    lines = [[*first.output_names, *first.names], *rows.astype(str)]
    Path("old.csv").write_text("\n".join(";".join(cells).replace(".", ",") for cells in lines))
    Path("faki-run").rename("first")
    line.edit('schedule = "budget"', 'emulator = "auto"\nreuse = "old.csv"')
    assert faki("ask").status == 0
    assert_allclose(np.c_[load_result().runs.outputs, load_result().runs.parameters], rows)
