"""Sensitivities and data worth against exact values, and the tables that hold them."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import faki
from experiments.emulation.influences import (
    compute_exact_indices,
    compute_exact_worth,
    compute_ishigami,
    run_linear_trial,
)
from faki.forecasts.sensitivity import SensitivityAnalysis
from faki.report.collect import ReportData
from faki.report.page import render_page

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

ANALYSIS = SensitivityAnalysis()
DESIGN = np.random.default_rng(0).normal(size=(6, 3))
PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm(), "<c>": stats.norm()})


@pytest.fixture(scope="module")
def result():
    def model(x):
        outputs = x @ DESIGN.T
        return {"up": outputs[:, :2], "down": outputs[:, 2:4], "well": outputs[:, 4], "flow": outputs[:, 5]}

    return faki.EKI(model, 0.5**2, seed=0).fit(PRIOR.sample(2000, seed=0), {"up": [0.1, 0.2], "down": [0.3, 0.0]})


@pytest.mark.parametrize(("seed", "method", "cells"), [(1, "Emulator, J = 50", 0), (0, "EKI, J = 2,000", 8)])
def test_linear_models_with_correlated_noise_or_field(seed, method, cells):
    fractions, worth, _ = run_linear_trial(seed, method, cells)
    assert fractions < 0.05 and worth < 0.1


def test_ishigami_indices_match_exact_values():
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (4000, 4))
    fractions = ANALYSIS.compute_indices(compute_ishigami(x), np.split(x, 4, axis=1))
    assert_allclose([fractions.first, fractions.total], [[0.314, 0.442, 0, 0], [0.558, 0.442, 0.244, 0]], atol=0.05)


def test_field_larger_than_sample_gets_only_its_own_variance():
    rng = np.random.default_rng(0)
    field, scalar = rng.normal(size=(300, 3000)).cumsum(1), rng.normal(size=(300, 1))
    mean = field.mean(1) / field.mean(1).std()
    assert_allclose(ANALYSIS.compute_indices(mean + scalar[:, 0], [field, scalar]).total, 0.5, atol=0.15)
    assert ANALYSIS.compute_indices(scalar[:, 0] ** 2, [field, scalar]).total[0] < 0.05


def test_two_active_entries_are_found_among_1000():
    x = np.random.default_rng(0).normal(size=(400, 1000))
    fractions = ANALYSIS.compute_indices(x[:, 7] + x[:, 900], np.split(x, 1000, axis=1))
    assert_allclose(fractions.total[[7, 900]], 0.5, atol=0.15)
    assert np.delete(fractions.total, [7, 900]).max() < 0.01


def test_data_worth_matches_exact_values_for_groups_with_and_without_slopes(result):
    def sd_with(rows):
        return (DESIGN[5] @ np.linalg.solve(np.eye(3) + DESIGN[rows].T @ DESIGN[rows] / 0.25, DESIGN[5])) ** 0.5

    exact = compute_exact_worth(np.eye(3), DESIGN, 0.25 * np.eye(4), 0.5)
    expected = np.r_[exact[:4], sd_with([2, 3]), sd_with([0, 1]), exact[4:]]
    for each in (result, replace(result, _standard=None)):
        table = each.data_worth("flow")
        assert table["name"][4:].tolist() == ["up", "down", "well", "flow"] and table["observed"].sum() == 6
        assert_allclose(table["sd"], expected, rtol=0.1)
    assert_allclose(result.data_worth("flow", {"flow": 0})["sd"][-2:], [table["sd"][-2], 0], atol=1e-6)
    covariance = np.linalg.inv(np.eye(3) + DESIGN[:4].T @ DESIGN[:4] / 0.25)
    table = result.sensitivity("flow")
    assert_allclose(
        [table["first"], table["total"]], compute_exact_indices(covariance, DESIGN[5], np.c_[:3]), atol=0.05
    )


def test_invalid_arguments_report_cause(result):
    for call, message in (
        (lambda: result.sensitivity("flwo"), "no output named 'flwo'.*flow"),
        (lambda: result.data_worth("up"), r"2 values.*up\[1\]"),
        (lambda: result.data_worth("flow", -1), "0 or more"),
        (lambda: result.data_worth("flow", {"wall": 1}), "'wall'"),
        (lambda: result.plot("sensitivity"), "one forecast"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(KeyError, match="'first'"):
        result.sensitivity("flow")["sd"]


def test_tables_plots_and_page(result, monkeypatch):
    monkeypatch.setattr("faki.report.page.encode_figure", lambda draw, *arguments, **_: draw(Figure(), *arguments))
    table = result.sensitivity("flow")
    assert str(table).splitlines()[3].split() == ["<c>", f"{table['first'][2]:.2f}", f"{table['total'][2]:.2f}"]
    assert "&lt;c&gt;" in table._repr_html_() and table.to_pandas()["total"].tolist() == table["total"].tolist()
    bars = result.plot("sensitivity", "flow").axes[0].patches
    assert sorted(bar.get_width() for bar in bars) == sorted([*table["first"], *table["total"]])
    without, measured = result.plot("data_worth", "flow").axes
    widths = [bar.get_width() for bar in (*without.patches, *measured.patches)]
    assert sorted(widths) == sorted(result.data_worth("flow")["sd"])
    page = render_page(ReportData(result), "", explained=["flow"])
    assert "What flow depends on" in page and "worth to flow" in page and "What well" not in page


def test_data_have_no_worth_for_pure_noise_forecast():
    def model(x, rng):
        return np.c_[x, rng.normal(size=len(x))]

    result = faki.EKI(model, 0.1**2, seed=0).fit(PRIOR.sample(2000, seed=0), [0, 0, 0, np.nan])
    assert_allclose(result.data_worth("y[3]")["sd"][:3], result.prediction_std[3], rtol=0.25)
    with pytest.warns(faki.InversionWarning, match="explains only"):
        result.sensitivity("y[3]")


def test_observation_shared_by_two_modes_has_nan_worth():
    def model(x):
        return {"square": x[:, 0] ** 2, "level": x[:, 1], "size": abs(x[:, 0]), "event": 1.0 * (x[:, 1] > 0.5)}

    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(40, seed=0)
    inversion = faki.FAKI(model, 0.05**2, emulator="auto", seed=0, draws=300, max_evaluations=200)
    result = inversion.fit(members, {"square": 2.25, "level": 0.5})
    assert np.isnan(result.data_worth("size")["sd"][0]) and result.data_worth("event")["sd"][1] < 0.55
    assert result.plot("data_worth", "size", sd=0.01).axes


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_inactive_limit_has_no_worth(unit):
    noise = faki.likelihoods.inequalities(
        unit * np.r_[0.3, 0.5, 0.01, 1], less_than=[np.nan, np.nan, 50 * unit, np.nan]
    )
    design, y = unit * np.array([[1, 0, 1, 1], [0, 1, 1, 0.8], [0, 0, 0, 0]]), unit * np.r_[0.3, 0.2, 50, np.nan]
    result = faki.EKI(lambda x: x @ design, noise, seed=0).fit(PRIOR.sample(2000, seed=0), y)
    a, b = 1 / (1 + 0.3**-2), 1 / (1 + 0.5**-2)
    expected = unit * np.sqrt([1 + 0.64 * b, a + 0.64, a + 0.64 * b])
    assert_allclose(result.data_worth("y[3]")["sd"][:3], expected, rtol=0.1)


def test_data_worth_uses_correlations_of_autocorrelated_likelihood():
    noise, y = faki.likelihoods.autocorrelated(0.5, 0.8), np.r_[0.1, 0.2, 0.3, 0.0, np.nan, np.nan]
    result = faki.EKI(lambda x: x @ DESIGN.T, noise, seed=0).fit(PRIOR.sample(2000, seed=0), y)
    covariance = 0.25 * 0.8 ** abs(np.arange(4) - np.arange(4)[:, None])
    assert_allclose(
        result.data_worth("y[5]", 0.5)["sd"], compute_exact_worth(np.eye(3), DESIGN, covariance, 0.5), rtol=0.1
    )


def test_custom_likelihood_gives_worth_only_of_new_measurements():
    noise = faki.Likelihood(lambda outputs, y: -((outputs - y) ** 2) / 2)
    result = faki.EKI(lambda x: x[:, [0, 0]], noise, seed=0).fit(PRIOR.sample(500, seed=0), [1.0, np.nan])
    table = result.data_worth("y[1]", 1.0)
    assert np.isnan(table["sd"][0]) and "stored likelihood" in " ".join(str(table).split())
    assert table["sd"][1] == pytest.approx(3**-0.5, rel=0.1)
