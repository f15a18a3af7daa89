"""An emulator's forecasts against exact ones. The observations are linear, so the posterior is known."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import faki
from experiments.emulation.forecasts import compute_error
from faki.forecasts.learning import estimate_sampling_error
from faki.forecasts.smoothers import Geometry, Smoother
from tests.costs import count_runs_before_search
from tests.findings import get_findings_by_code
from tests.phases.configs import override_config

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

DESIGN = np.random.default_rng(0).normal(size=(3, 8))
Y = np.array([0.5, -0.3, 0.2]) @ DESIGN
COVARIANCE = np.linalg.inv(np.eye(3) + DESIGN @ DESIGN.T / 0.09)
MEAN = COVARIANCE @ DESIGN @ Y / 0.09
EXACT = np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCE, 100_000)
MEMBERS = faki.Prior({"k": stats.norm(np.zeros(3))}).sample(50, seed=0)


def score(x):
    return (x.sum(1) - MEAN.sum()) / COVARIANCE.sum() ** 0.5


EASY = {
    "growth": lambda x: np.exp(10 * x[:, 1]),
    "dry": lambda x: np.where(x[:, 0] < -1.3, -1e30, 30 + x.sum(1)),
    "bearing": lambda x: 10 * score(x) % 360,
    "constant": lambda x: np.full(len(x), 7.0),
}
HARD = {
    "event": lambda x: 1.0 * (score(x) > 1.75),
    "partly": lambda x: np.where(score(x) < 0.85, 0.85 - score(x), np.nan),
    "marked": lambda x: np.where(score(x) < -1.3, -500.0, x[:, 0]),  # unlike -999, this is not converted to NaN
    "rough": lambda x: np.sin(1e4 * x[:, 0]),
}


def run_fit(forecasts, reuse=None, checkpoint=None, **settings):
    def model(x):
        return {"h": x @ DESIGN, **{name: function(x) for name, function in forecasts.items()}}

    inversion = faki.FAKI(model, 0.09, **{"emulator": "auto", "seed": 0} | settings)
    return inversion.fit(MEMBERS, {"h": Y}, reuse=reuse, checkpoint=checkpoint)


@pytest.fixture(scope="module")
def easy():
    return run_fit(EASY)


@pytest.fixture(scope="module")
def hard():
    return run_fit(HARD)


def test_smooth_forecasts_need_no_extra_runs(easy):
    assert easy.verdict == "reliable" and not easy.warnings and count_runs_before_search(easy) <= 150
    assert set(easy.forecasts["source"]) == {"emulated"} and easy.forecasts["error"].max() < 0.1
    for name, function in EASY.items():
        assert np.isclose(easy[name], function(easy.samples), rtol=1e-2, atol=0).mean() > 0.99


def test_discontinuous_and_undefined_forecasts_are_accurate_and_in_range(hard):
    assert hard.verdict == "reliable" and hard.forecasts["error"].max() <= 0.3
    errors = {name: compute_error(hard[name], function(EXACT)) for name, function in HARD.items()}
    assert max(errors.values()) < 0.45, errors  # which 500 exact draws pass once in 500 times
    assert set(hard["event"]) == {0, 1} and np.nanmin(hard["partly"]) > 0 and np.abs(hard["rough"]).max() <= 1
    assert ((hard["marked"] == -500) | (np.abs(hard["marked"]) < 2)).all()
    assert hard.forecasts["source"][-1] == "run" and "'rough'" in get_findings_by_code(hard)["forecast_from_runs"].seen
    assert "'partly'" in get_findings_by_code(hard)["forecast_undefined"].seen
    assert_allclose(hard.forecasts["defined"], [1, 0.8, 1, 1], atol=0.06)


def test_samples_do_not_depend_on_forecasts(easy, hard):
    assert_array_equal(easy.samples, hard.samples)
    assert_array_equal(hard["rough"][:400], HARD["rough"](hard.samples[:400]))


def test_table_matches_outputs_and_is_stored(hard, tmp_path):
    table, values = hard.forecasts, hard.outputs[:, 8:]
    assert table["name"].tolist() == list(HARD)
    assert_allclose([table["mean"], hard.prediction_mean[8:]], [np.nanmean(values, 0)] * 2)
    assert_allclose([table["sd"], hard.prediction_std[8:]], [np.nanstd(values, 0, ddof=1)] * 2)
    assert_allclose(table["95%"][1:], np.nanquantile(values[:, 1:], 0.95, 0))
    assert table["prior_sd"][-1] == pytest.approx(HARD["rough"](MEMBERS.values).std(ddof=1))
    (row,) = (line.split() for line in hard.summary().splitlines() if line.startswith("rough"))
    assert row[-2:] == [f"{table['error'][-1]:.2f}", "run"]
    hard.save(tmp_path / "result")
    assert faki.load(tmp_path / "result").forecasts.to_pandas().equals(table.to_pandas())


def test_capped_run_reports_forecast_error_and_resumes(tmp_path):
    rough, path = {"rough": HARD["rough"]}, tmp_path / "run"
    capped = run_fit(rough, checkpoint=path, max_evaluations=150, draws=200)
    assert capped.verdict == "approximate" and "forecast_error" in get_findings_by_code(capped) and not capped.converged
    assert 0.3 < capped.forecasts["error"][0] < 1
    resumed = run_fit(rough, checkpoint=path, draws=200, tolerance=0.3)
    assert resumed.verdict == "reliable" and count_runs_before_search(resumed) <= 300
    assert_array_equal(resumed.samples, capped.samples)


def test_unreachable_tolerance_ends_as_approximate(monkeypatch):
    override_config(monkeypatch, "forecast", max_run_count=50)
    result = run_fit({"rough": HARD["rough"]}, draws=500)
    assert result.converged and result.verdict == "approximate" and count_runs_before_search(result) == 150


@pytest.mark.parametrize("form", ["result", "pair", "bare pair", "runs"])
def test_stale_reused_forecasts_are_ignored(easy, form):
    runs = easy.runs
    pairs = {"pair": (runs.parameters, runs.outputs), "bare pair": (runs.parameters, np.array(runs.outputs))}
    result = run_fit({"dry": lambda x: 2 * EASY["dry"](x)}, {"result": easy, "runs": runs, **pairs}[form], draws=200)
    assert_allclose(result["dry"], 2 * EASY["dry"](result.samples), rtol=1e-4)
    assert result.diagnostics["emulator"]["reused"] == len(runs) and result.verdict == "reliable"
    assert ("stale_forecasts" in get_findings_by_code(result)) == (form != "bare pair")


def test_other_methods_give_table_without_errors():
    for settings, source in (({}, "emulated"), ({"refine": 2}, "run")):
        table = run_fit({"sum": score}, emulator=None, flow="identity", **settings).forecasts
        assert np.isnan(table["error"]).all() and table["source"].tolist() == [source]
        assert abs(table["mean"][0]) < 0.7 and table["prior_sd"][0] == pytest.approx(score(MEMBERS.values).std(ddof=1))


def test_held_out_prediction_equals_refit_without_run():
    points = torch.randn(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    targets, rows = 5 + points[:, :1].exp(), torch.arange(12)
    smoother = Smoother(
        Geometry.from_features(torch.cat([points, points]), 12), rows >= 0, squared_length=2.0, nugget=0.01
    )
    refitted = [smoother.select(rows != row).predict(targets)[row] for row in range(12)]
    assert_allclose(smoother.predict_held_out(targets), torch.stack(refitted), rtol=1e-8)


@pytest.mark.parametrize("count", [30, 520])
def test_error_bound_of_runs_is_calibrated(count):
    rng, reference = np.random.default_rng(0), np.linspace(0, 1, 2001)
    errors = np.array([compute_error(rng.random(count), reference) for _ in range(300)])
    bound = float(estimate_sampling_error(torch.tensor(count)))
    assert (errors > bound).mean() < 0.08 and np.median(errors) > bound / 3
