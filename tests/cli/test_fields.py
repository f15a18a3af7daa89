"""Fields, and draws too few for a density, in the project file."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from faki import Field, InversionWarning, Prior
from faki.cli.prior import Parameters, PriorDraws

MASK = 'where = { mask = "mask.csv", shape = [2, 3] }'


def write(keys):
    Path("mask.csv").write_text("1,0,1\n1,1,0\n")
    Path("sd.txt").write_text("1 NA 2\n3 4 NA\n")
    Path("points.csv").write_text("well,y,x\na,0,1\nb,2.5,3\nc,1,1\n")
    Path("summed.csv").write_text("well,x,y\na,0,1\nb,2,3\nTotal,2,4\n")
    Path("data.csv").write_text("value,sd\n1,1\n")
    Path("faki.toml").write_text(
        f'[parameters]\nk = {{ distribution = "field", {keys} }}\n[observations]\nfile = "data.csv"\n'
        "[settings]\nmembers = 8\nseed = 3\n"
    )


@pytest.mark.parametrize(
    ("keys", "where", "keywords"),
    [
        ("where = [2, 3], angle = 30, smoothness = inf", (2, 3), {"angle": 30, "smoothness": np.inf}),
        (MASK + ', sd = { file = "sd.txt" }', np.array([[1, 0, 1], [1, 1, 0]]) > 0, {"sd": [1, 2, 3, 4]}),
        ('where = { positions = "points.csv" }, log = true', [[1, 0], [3, 2.5], [1, 1]], {"log": True}),
        (
            'where = [2, 3], mean = { distribution = "uniform", low = 1, high = 3 }, thresholds = [0.5], '
            'values = [1, { distribution = "normal", mean = 5, sd = 1 }]',
            (2, 3),
            {"mean": stats.uniform(1, 2), "thresholds": [0.5], "values": [1, stats.norm(5, 1)]},
        ),
    ],
)
def test_field_members_match_python_api(faki, keys, where, keywords):
    write(keys + ", length = [2, 1]")
    assert faki("ask").status == 0
    header, *rows = csv.reader(Path("faki-run/members.csv").read_text().splitlines())
    expected = Prior({"k": Field(where, (2, 1), **keywords)}).sample(8, seed=3)
    assert header[1:] == expected.names
    np.testing.assert_allclose(np.array([row[1:] for row in rows], float), expected.values)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (MASK.replace("2, 3", "3, 2"), "2 rows of 3"),
        (MASK.replace("2, 3", "3, 3"), "has 6 numbers"),
        (MASK.replace("mask.csv", "sd.txt"), "1 for an active cell"),
        ('where = "mask.csv"', "k.where must be a valid number or a valid dictionary"),
        ('where = { positions = "summed.csv" }', "line 4: this row sums up"),
        ("where = [2.5]", "k.where must be a multiple of 1"),
        ('where = [2, 3], sd = { file = "sd.txt" }', "every active cell"),
        ("where = [2, 3], sd = [1, 1, 1, 1, 1, -1]", "sd"),
        ('where = [2, 3], sd = { distribution = "normal", mean = 1, sd = 1 }', "sd"),
        ("where = [6], angle = 30", "angle"),
        ("where = [2, 3], thresholds = [0], values = [1]", "values must be a list of 2"),
    ],
)
def test_invalid_field_config_reports_key(faki, keys, message):
    write(keys + ", length = 2")
    status, _, error = faki("ask")
    assert status == 2 and message in error


def test_field_length_and_sd_take_distributions(faki):
    uniform = '{ distribution = "uniform", low = 1, high = 3 }'
    write(f"where = [2, 3], length = {uniform}, sd = {uniform}")
    assert faki("ask").status == 0
    expected = Prior({"k": Field((2, 3), stats.uniform(1, 2), sd=stats.uniform(1, 2))}).sample(8, seed=3)
    np.testing.assert_allclose(
        np.loadtxt("faki-run/members.csv", delimiter=",", skiprows=1, usecols=range(1, 7)), expected.values
    )


def test_draws_too_few_for_density_give_prior():
    draws = PriorDraws(list("abcdefgh"), np.random.default_rng(0).normal(size=(5, 8)), [(-np.inf, np.inf)] * 8)
    with pytest.warns(InversionWarning, match="only 4 directions"):
        assert draws.draw_samples(5, with_density=True, seed=0).values.shape == (5, 8)


def test_oversized_field_is_rejected_before_its_cells_are_listed(faki, monkeypatch):
    monkeypatch.setattr("faki.numerics.limits.get_memory_limit", lambda: 10**8)
    monkeypatch.setattr(Parameters, "names", property(lambda _: pytest.fail("The cells were listed.")))
    write("where = [2000, 2000], length = 5")
    status, _, error = faki("ask")
    assert status == 2 and "8 members of 4,000,000 parameters" in error
