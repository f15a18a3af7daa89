import numpy as np
import pytest
import torch
from scipy import signal, stats

import faki
from experiments.inputs import likelihoods as cases
from faki.checks.noise import ResidualTests

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

TIMES = np.linspace(-1, 1, 120)
NOISE = np.random.default_rng(0).normal(size=120)
MEMBERS = faki.Prior({"a": stats.norm(0, 1), "b": stats.norm(0, 1)}).sample(60, seed=0)


def predict_line(x):
    return x[:, :1] + x[:, 1:] * TIMES


def predict_cubic(x):
    return predict_line(x + x**3)


def collect_findings(y, gamma=1.0, model=predict_line, **options):
    result = faki.EKI(model, gamma, seed=0, **options).fit(MEMBERS, y)
    return {each.code: each for each in result.findings if each.weight == "noise" or "fit" in each.code}


@pytest.mark.parametrize(
    ("y", "gamma", "code", "advice"),
    [
        (signal.lfilter([0.6], [1, -0.8], NOISE), 1.0, "correlated", "autocorrelated"),
        (0.7 * NOISE * abs(NOISE), 1.0, "heavy_tails", "student_t"),
        (NOISE, 100.0, "overstated", "UnknownNoise"),
        (NOISE, 0.1, "poor_fit", "UnknownNoise"),
        (NOISE, faki.UnknownNoise(stats.lognorm(0.3, scale=0.1)), "noise_outside_prior", "prior"),
        (NOISE, faki.likelihoods.student_t(stats.lognorm(0.3, scale=0.02)), "noise_outside_prior", "prior"),
        (NOISE + 9 * (TIMES == 1), faki.UnknownNoise(stats.lognorm(1)), "outliers", "student_t"),
    ],
)
def test_noise_misspecification_is_reported_with_advice(y, gamma, code, advice):
    findings = collect_findings(y, gamma)
    assert findings[code].weight == "noise"
    assert advice in findings[code].advice


def test_correct_noise_gives_no_finding():
    assert not collect_findings(NOISE)


def test_high_leverage_outlier_is_reported_without_its_neighbours():
    matrix = np.c_[np.ones(200), np.exp(-np.arange(200) / 2)]
    y = 0.1 * np.random.default_rng(0).normal(size=200) + 2.5 * (np.arange(200) == 0)
    y[7] = np.nan
    members = np.random.default_rng(1).normal(size=(400, 2))
    result, without = (
        faki.EKI(lambda x: x @ matrix.T, 0.01, seed=0).fit(members, data) for data in (y, np.r_[np.nan, y[1:]])
    )
    assert result.diagnostics["outliers"] == [0]
    (finding,) = [finding for finding in result.findings if finding.code == "outliers"]
    assert f"'x1' would move most, by roughly {finding.values['shift']:+.1f}" in finding.seen
    assert finding.values["shift"] == pytest.approx((without.mean[1] - result.mean[1]) / result.std[1], rel=0.2)
    assert result.verdict != "unreliable"


def test_poor_fit_is_fault_only_where_it_may_be_wrong_mode():
    isolated, adjacent = (NOISE + 9 * np.isin(np.arange(120), indices) for indices in ([30, 90], [30, 31]))
    assert collect_findings(isolated, model=predict_cubic, refine=2)["poor_fit"].weight == "noise"
    assert collect_findings(adjacent, model=predict_cubic, refine=2)["poor_fit"].weight == "fault"
    assert collect_findings(3 * NOISE, model=predict_cubic, refine=2)["poor_fit"].weight == "fault"


def test_unknown_sd_that_absorbs_signal_is_doubt():
    findings = collect_findings(np.sin(9 * TIMES) + 0.1 * NOISE, faki.UnknownNoise(stats.lognorm(2)), predict_cubic)
    assert findings["no_fit"].weight == "doubt"


@pytest.mark.parametrize("name", ["poisson", "censored", "autocorrelated", "own terms (Laplace)"])
def test_correct_likelihoods_give_no_noise_finding(name):
    case = cases.CASES[name]
    result = cases.fit(case, cases.simulate_data(case, 1), False, 60, 0, flow="identity")
    assert not [finding for finding in result.findings if finding.weight in ("noise", "fault")]


@pytest.mark.parametrize("size", [5, 20, 200])
def test_residual_tests_have_no_false_positives(size):
    scores = torch.randn((300, 1, size), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    tests = ResidualTests()
    for draw in scores.numpy():
        correlation, critical_value = tests.compute_lag_correlation(draw, np.arange(size) - 1)
        assert abs(correlation) < critical_value
        assert not tests.has_heavy_tails(draw)
        assert abs(draw).max() < tests.compute_outlier_limit(draw, infers_noise=True)


def test_multimodal_scores_give_true_outliers_without_shifts():
    mode = np.arange(200.0)[:, None] % 2
    scores = mode * np.random.default_rng(0).normal(size=50)
    scores[:, :10] = np.arange(6.0, 16) + 6 * mode
    outliers = ResidualTests().find_outliers(scores, mode, 5.0)
    assert (outliers.indices, outliers.unlisted_count) == ([9, 8, 7, 6, 5, 4, 3, 2], 2) and not outliers.shifts.any()


def test_gross_outlier_in_linear_model_is_doubt():
    assert collect_findings(NOISE - 8888 * (TIMES == 1), schedule=1)["poor_fit"].weight == "doubt"


def test_modes_that_shift_many_scores_slightly_give_no_influence():
    """Each score's variance is that of a linear model, but together they vary far more."""
    mode = np.random.default_rng(0).choice([-1.0, 1.0], (200, 1))
    outliers = ResidualTests().find_outliers(0.8 * mode + 8.0 * (np.arange(300) < 20), mode, 5.0)
    assert (len(outliers.indices), outliers.unlisted_count) == (8, 12) and not outliers.shifts.any()
