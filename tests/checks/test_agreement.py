"""A finding reads the same whichever method ran, and no two findings contradict or repeat each other."""

import re
from copy import deepcopy

import numpy as np
import pytest
from scipy import signal, stats

import faki
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

TIMES = np.linspace(-1, 1, 120)
NOISE = np.random.default_rng(0).normal(size=120)
LINGERING = signal.lfilter([0.6], [1, -0.8], NOISE)
MEMBERS = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(50, seed=0)
METHODS = [{}, {"refine": "auto"}, {"emulator": "auto", "draws": 200}]
OF_THE_DATA = {"poor_fit", "correlated", "overstated", "outliers", "heavy_tails", "outside_prior", "inferred_fit"}
NUMBER = re.compile(r"\d[\d.]*(?:e[+-]\d+)?")


def predict_line(x):
    return x[:, :1] + x[:, 1:2] * TIMES


def predict_curve(x):
    return predict_line(x + 0.3 * x**3)


SITUATIONS = {
    "right": (predict_line, NOISE, 1.0, set()),
    "no noise": (predict_line, 0.3 + 0.2 * TIMES, 0.1, {"overstated"}),
    "lingering": (predict_line, LINGERING, 1.0, {"correlated"}),
    "lingering and understated": (predict_line, LINGERING, 0.2, {"correlated", "poor_fit"}),
    "lingering and overstated": (predict_line, LINGERING, 10.0, {"correlated", "overstated"}),
    "lingering, unknown": (predict_line, LINGERING, faki.UnknownNoise(stats.lognorm(1)), {"correlated"}),
    "understated": (predict_line, NOISE, 0.4, {"poor_fit"}),
    "an outlier": (predict_line, NOISE + 9 * (TIMES == 1), 1.0, {"poor_fit", "outliers"}),
    "far": (predict_line, 7 + 0.1 * NOISE, 0.01, {"outside_prior"}),
    "nonlinear, lingering and understated": (predict_curve, LINGERING, 0.2, {"correlated", "poor_fit"}),
}


def assert_no_contradiction(result):
    text = " ".join(result.warnings)
    narrow = re.search("too narrow|understate", text)
    assert not (narrow and re.search("too wide|wider than", text)), text
    assert not (
        narrow and "overstated" in get_findings_by_code(result) and "span" not in get_findings_by_code(result)
    ), text
    advice = [finding.advice for finding in result.findings if finding.advice]
    assert len(set(advice)) == len(advice), text


@pytest.mark.parametrize("situation", SITUATIONS)
def test_data_findings_match_situation(situation):
    model, y, gamma, expected = SITUATIONS[situation]
    result = faki.EKI(model, gamma, seed=0).fit(MEMBERS, y)
    assert set(get_findings_by_code(result)) & OF_THE_DATA == expected
    assert_no_contradiction(result)


# Between them these have every expected code, a known and an unknown noise, and a linear and a nonlinear model.
@pytest.mark.parametrize(
    "situation", ["no noise", "lingering, unknown", "an outlier", "far", "nonlinear, lingering and understated"]
)
def test_data_findings_agree_between_methods(situation):
    model, y, gamma, expected = SITUATIONS[situation]
    results = [faki.EKI(model, gamma, seed=0, **options).fit(MEMBERS, y) for options in METHODS]
    for result in results:
        assert set(get_findings_by_code(result)) & OF_THE_DATA == expected
        assert_no_contradiction(result)
    for code in expected:
        texts = [str(get_findings_by_code(result)[code]) for result in results]
        assert len({NUMBER.sub("", text) for text in texts}) == 1
        figures = np.array([[float(number.rstrip(".")) for number in NUMBER.findall(text)] for text in texts])
        assert figures[1:] == pytest.approx(figures[[0, 0]], rel=0.1, abs=0.6 if code == "outliers" else 0.05)


@pytest.mark.parametrize("size", [8, 24])
def test_short_data_without_noise_have_no_correlated_residuals(size):
    matrix = np.c_[np.ones(size), np.linspace(0, 1, size)]
    for seed in range(10):
        result = faki.EKI(lambda x: x @ matrix.T, 0.01, schedule=1, seed=seed).fit(
            np.random.default_rng(seed).normal(size=(50, 2)), matrix @ [1, 0.5]
        )
        assert "correlated" not in get_findings_by_code(result)


def test_span_and_overstated_findings_are_consistent():
    members = np.random.default_rng(0).normal(size=(20, 30))
    result = faki.EKI(predict_line, 100.0, seed=0).fit(members, NOISE)
    assert {"span", "overstated"} <= set(get_findings_by_code(result))
    assert_no_contradiction(result)


def test_cap_before_validation_gives_advice_once():
    result = faki.EKI(predict_curve, 1.0, emulator="auto", draws=100, max_evaluations=50, seed=0).fit(MEMBERS, NOISE)
    cap, not_passed = get_findings_by_code(result)["cap"], get_findings_by_code(result)["not_passed"]
    assert "max_evaluations=50" in cap.seen and "emulator" not in cap.seen and cap.advice and not not_passed.advice
    assert "predict(" not in result.summary()


@pytest.mark.parametrize("stop", ["discrepancy", "consensus"])
def test_best_fit_is_not_reported_as_posterior(stop):
    result = faki.EKI(predict_line, 1.0, stop=stop, seed=0).fit(MEMBERS, NOISE)
    assert "no posterior" in get_findings_by_code(result)["best_fit"].seen and "Samples: a best fit" in result.summary()


@pytest.mark.parametrize(("shape", "rounds"), [(lambda x: x, 1), (np.exp, 40)])
def test_shared_noise_stops_early_and_advises_rng(shape, rounds):
    original = np.random.default_rng(7)

    def simulate(x, rng):
        return shape(x[0]) * np.arange(1.0, 6) + rng.normal(size=5)

    members, y = faki.Prior({"a": stats.norm()}).sample(50, seed=0), np.arange(1.0, 6)
    shared = faki.GEKI(faki.per_member(lambda x: simulate(x, deepcopy(original))), seed=0).fit(members, y)
    assert shared.verdict == "unreliable" and not shared.converged and shared.n_iterations <= rounds
    assert "share their noise" in shared.warnings[0] and "`rng`" in shared.warnings[0]
    assert faki.GEKI(faki.per_member(simulate), seed=0).fit(members, y).converged


def test_low_noise_simulator_is_not_stopped():
    result = faki.GEKI(lambda x, rng: x + 1e-7 * rng.normal(size=x.shape), seed=0).fit(MEMBERS, [0.5, 0.5])
    assert result.converged and "noiseless" not in get_findings_by_code(result)
