"""Kalman steps on a random linear model, against its exact posterior, and what the findings say of them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.likelihoods.scatter import estimate_scatter
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


class Scattered:
    """y is the mean of `windows` runs with unit scatter, plus noise of the variance `noise`."""

    def __init__(self, d=4, m=40, slope=3.0, windows=1, noise=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.matrix, variance = slope * rng.normal(size=(m, d)), 1 / windows + noise
        self.y = self.matrix @ rng.normal(size=d) + variance**0.5 * rng.normal(size=m)
        self.control = rng.normal(5, 1, (2001, m))
        self.cov = np.linalg.inv(np.eye(d) + self.matrix.T @ self.matrix / variance)
        self.mean = self.cov @ self.matrix.T @ self.y / variance
        self.members = faki.Prior({"k": stats.norm(np.zeros(d))}).sample(50, seed=seed)
        self.options = {"windows": windows, "noise": noise}

    def forward(self, x, rng):
        return x @ self.matrix.T + rng.normal(size=(len(x), len(self.y)))

    def Gamma(self, windows):
        return faki.InternalVariability(self.control[:windows] if windows else None, **self.options)

    def fit(self, Gamma, model=None, method=faki.EKI, **settings):
        return method(model or self.forward, Gamma, seed=0, **settings).fit(self.members, self.y)

    def errors(self, result):
        """The worst offset in sds, and the mean ratio of the sds."""
        sd = np.sqrt(np.diag(self.cov))
        return np.abs((result.mean - self.mean) / sd).max(), (result.std / sd).mean()


@pytest.mark.parametrize(
    ("method", "control", "options"),
    [
        (faki.EKI, 2001, {}),
        (faki.FAKI, 30, {}),
        (faki.EKI, 3, {"noise": 2.0}),
        (faki.EKI, 0, {}),
        (faki.EKI, 2001, {"windows": 10}),
    ],
)
def test_ensemble_has_posteriors_centre_and_width(method, control, options):
    problem = Scattered(**options)
    result = problem.fit(problem.Gamma(control), method=method, correction=None)
    offset, width = problem.errors(result)
    # The mean of the last 50 runs alone is off by √(windows / 50) sds.
    assert offset < 0.3 + 3 * (problem.options["windows"] / 50) ** 0.5 and 0.85 < width < 1.2
    assert result.verdict == "approximate" and not {"nonlinear", "poor_fit", "random"} & set(
        get_findings_by_code(result)
    )
    assert result.evidence == {} and result.log_evidence is None and result.n_evaluations < 800
    np.testing.assert_allclose(
        np.mean(result.noise_std**2), 1 / options.get("windows", 1) + options.get("noise", 0), 0.1
    )


def test_more_outputs_or_parameters_than_members_do_not_collapse_ensemble():
    for problem in (Scattered(m=100, slope=1.0), Scattered(d=60, m=5, slope=1.0)):
        result = problem.fit(problem.Gamma(0))
        fitted = (result.samples @ problem.matrix.T).var(0).sum() / np.trace(
            problem.matrix @ problem.cov @ problem.matrix.T
        )
        assert 0.6 < fitted < 1.6


def test_weak_data_keep_posterior_width_and_report_noisy_slopes():
    problem = Scattered(slope=0.2)
    assert 0.85 < problem.errors(problem.fit(problem.Gamma(2001)))[1] < 1.3
    assert "noisy_slopes" in get_findings_by_code(problem.fit(problem.Gamma(2001), schedule=1))


def test_model_without_scatter_does_not_shrink_that_of_control_run():
    problem = Scattered()
    assert 0.8 < problem.errors(problem.fit(problem.Gamma(30), lambda x: x @ problem.matrix.T))[1] < 1.2
    with pytest.raises(faki.ModelError, match="do not scatter in y"):
        problem.fit(problem.Gamma(0), lambda x: x @ problem.matrix.T)


def test_curvature_is_not_taken_for_scatter():
    def model(x, rng):
        return np.exp(2 * x) + 0.05 * rng.normal(size=(len(x), 6))

    members = faki.Prior({"a": stats.norm()}).sample(50, seed=0)
    result = faki.EKI(model, faki.InternalVariability(), seed=0).fit(members, np.full(6, np.e))
    assert result.mean[0] == pytest.approx(0.5, abs=0.01)
    assert result.std[0] == pytest.approx(0.05 / 6**0.5 / (2 * np.e), rel=0.35)


def test_failures_missing_data_and_checkpoint_after_every_round(tmp_path):
    problem, path = Scattered(m=12), tmp_path / "run.faki"
    y = np.where(np.arange(12) == 3, np.nan, problem.y)

    def outputs(run):
        rng = np.random.default_rng(run.round)
        values = problem.forward(run.ask(), rng)
        values[rng.random(len(values)) < 0.1] = values[:, 5] = np.nan
        return values

    whole, resumed = (faki.EKI(None, problem.Gamma(0), seed=0).start(problem.members, y) for _ in range(2))
    while not whole.done:
        whole.tell(outputs(whole))
        resumed.tell(outputs(resumed))
        resumed.save(path)
        assert resumed.round != 1 or resumed.result().verdict == "unreliable"
        resumed = faki.load(path)
    assert (whole.result().samples == resumed.result().samples).all() and 0.8 < problem.errors(whole.result())[1] < 1.5


class CustomEmulator:
    def fit(self, *arguments): ...


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"moves": 1}, "deterministic model"),
        ({"refine": "auto"}, "deterministic model"),
        ({"emulator": CustomEmulator()}, "of your own"),
        ({"evidence": "path"}, "no evidence"),
        ({"stop": "consensus"}, "Leave out stop"),
        ({"max_evaluations": 60}, "run twice"),
    ],
)
def test_invalid_settings_raise_before_any_run(settings, message):
    problem = Scattered(m=3)
    with pytest.raises(ValueError, match=message):
        faki.EKI(None, problem.Gamma(0), **settings).start(problem.members, problem.y)


def test_gaussian_approximation_refuses_scatter():
    with pytest.raises(ValueError, match="without scatter"):
        faki.GaussianApproximation(np.eye(3), np.eye(3), faki.InternalVariability(), np.ones(3))


def test_gamma_that_is_scatter_is_doubt_and_collapse_is_fault():
    result = Scattered().fit(1.0)
    assert result.verdict == "approximate" and list(get_findings_by_code(result)) == ["own_scatter"]
    assert "InternalVariability" in get_findings_by_code(result)["own_scatter"].advice
    long = Scattered(windows=10)
    result = long.fit(0.1)
    assert long.errors(result)[1] < 0.4 and get_findings_by_code(result)["random"].weight == "fault"
    assert "InternalVariability" in get_findings_by_code(result)["random"].advice


@pytest.mark.parametrize(("variance", "added_variance"), [(1.0, 0.0), (0.6, 0.6), (9.0, 9.0)])
def test_known_scatter_is_added_to_plain_gamma_unless_they_are_equal(variance, added_variance):
    problem, rng = Scattered(m=12, noise=added_variance), np.random.default_rng(0)
    run = faki.EKI(None, variance, seed=0).start(problem.members, problem.y)
    scatter = estimate_scatter(torch.tensor(problem.control - 5))  # as an emulator estimates it
    run._state = replace(run._state, ensemble=replace(run._state.ensemble, scatter=scatter))
    while not run.done:
        run.tell(problem.forward(run.ask(), rng))
    result = run.result()
    assert 0.85 < problem.errors(result)[1] < 1.2
    assert [(finding.code, finding.weight) for finding in result.findings] == [("own_scatter", "doubt")] * (
        variance <= 1
    )


def test_scatter_does_not_hide_poor_fit_or_cap():
    problem = Scattered()
    assert get_findings_by_code(problem.fit(1.0, max_evaluations=450))["cap"].weight == "fault"
    problem.y += 5 * np.random.default_rng(1).normal(size=40)
    assert "poor_fit" in get_findings_by_code(problem.fit(1.0))


def test_singular_sample_covariance_error_suggests_internal_variability():
    problem = Scattered()
    covariance = np.cov(problem.control[:30].T)
    with pytest.raises(ValueError, match="InternalVariability"):
        problem.fit(covariance)
    for model in (problem.forward, lambda x: x @ problem.matrix.T):
        result = problem.fit(covariance + 1e-3 * np.eye(40), model, max_evaluations=3000)
        assert any("InternalVariability" in finding.advice for finding in result.findings)
