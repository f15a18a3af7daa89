"""Forecasts after Kalman steps. The observed output is linear, so the samples themselves are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import faki
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(100, seed=0)


def run_model(x):
    a, b = x[:, 0], x[:, 1]
    return {"level": a, "decay": np.exp(-4 * a), "event": 1.0 * (a > 1), "bounded": np.tanh(3 * a), "sum": a + b}


def run_linear_model(x):
    return {"level": x[:, 0], "sum": 1e-12 * x.sum(1), "constant": np.full(len(x), 0.1)}


def test_default_call_runs_model_for_nonlinear_forecasts():
    result = faki.FAKI(run_model, 0.5**2, seed=0).fit(MEMBERS, {"level": 1.0})
    assert set(result.forecasts["source"]) == {"run"} and "forecast_error" not in get_findings_by_code(result)
    assert result.n_evaluations == 100 * (result.n_iterations + 1)
    for name, expected in run_model(result.samples).items():
        assert_array_equal(result[name], expected)


@pytest.mark.parametrize(
    "options", [{"flow": "identity"}, {"schedule": 1}, {"correction": None}, {"max_evaluations": 200}]
)
def test_unrun_forecasts_are_marked_and_in_range(options):
    result = faki.FAKI(run_model, 0.5**2, seed=0, **options).fit(MEMBERS, {"level": 1.0})
    assert result.converged and get_findings_by_code(result)["forecast_error"].values["status"] == "inferred"
    assert "not tested" in str(result.forecasts)
    assert result["decay"].min() > 0 and abs(result["bounded"]).max() <= 1 and set(result["event"]) <= {0, 1}
    expected = run_model(result.samples)
    assert_allclose(np.median(result["decay"]), np.median(expected["decay"]), rtol=0.05)
    assert_allclose(result["sum"], expected["sum"])


@pytest.mark.parametrize("method", [faki.FAKI, faki.EKI])
def test_linear_forecasts_are_exact_beyond_runs_and_cost_no_round(method):
    result = method(run_linear_model, 0.5**2, seed=0).fit(MEMBERS, {"level": 4.0})
    assert "forecast_error" not in get_findings_by_code(result) and result.n_evaluations == 100 * result.n_iterations
    for name, expected in run_linear_model(result.samples).items():
        assert_allclose(result[name], expected)


def test_forecasts_stay_in_range_with_fewer_members_than_parameters():
    members = faki.Prior({"k": stats.norm(np.zeros(50))}).sample(30, seed=0)
    result = faki.EKI(run_model, 0.5**2, schedule=1, seed=0).fit(members, {"level": 1.0})
    assert "forecast_error" in get_findings_by_code(result) and result["decay"].min() > 0


def test_corrected_fit_has_accurate_forecasts():
    def run_curved_model(x):
        return run_model(x) | {"level": np.exp(x[:, 0])}

    result = faki.FAKI(run_curved_model, 0.5**2, seed=0).fit(MEMBERS, {"level": 2.0})
    assert result.diagnostics["correction"]["accepted"] and np.isfinite(result.forecasts["error"]).all()
    assert_allclose(result["decay"], run_model(result.samples)["decay"], rtol=0.05)
