import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from experiments.problems import lorenz63, rosenbrock
from faki.kalman.assumptions import measure_imbalance
from tests.findings import get_findings_by_code
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


@pytest.mark.parametrize(("method", "count"), [("EKI", 50), ("EKI", 500), ("FAKI", 100)])
def test_linear_problems_give_no_warning(make_linear, method, count):
    problems = [make_linear(seed=seed) for seed in range(20 if method == "EKI" else 8)]
    results = [p.inversion(method, seed=s).fit(p.members(count, 100 + s), p.y) for s, p in enumerate(problems)]
    assert sum(bool(result.warnings) for result in results) <= 1
    if method == "EKI":
        assert max(max(result.diagnostics["nonlinearity"]) for result in results) < 1e-6


def test_eki_on_rosenbrock_is_flagged_as_nonlinear():
    members = rosenbrock.sample_prior(100, np.random.default_rng(0))
    with pytest.warns(faki.InversionWarning, match="nonlinear.*refine"):
        faki.EKI(rosenbrock.forward, rosenbrock.GAMMA, seed=0).fit(members, rosenbrock.Y)


def test_nonlinearity_is_residual_sd_in_noise_sds():
    members = np.random.default_rng(0).normal(size=(500, 1))
    result = faki.EKI(lambda x: x + x**2, 0.5**2, schedule=1).fit(members, [0.0])
    assert result.history[0].nonlinearity == pytest.approx(2**0.5 / 0.5, rel=0.25)


def test_linear_model_of_far_from_gaussian_prior_is_flagged():
    members = lorenz63.sample_prior(400, np.random.default_rng(0))
    with pytest.warns(faki.InversionWarning, match="far from Gaussian"):
        faki.EKI(lorenz63.forward, lorenz63.GAMMA, seed=0).fit(members, lorenz63.Y)


def test_data_far_outside_prior_are_flagged(linear):
    with pytest.warns(faki.InversionWarning, match="conflict with the prior"):
        result = faki.EKI(lambda x: x, 0.1, seed=0).fit(linear.members(200), [0, 12, 0])
    assert result.diagnostics["outside_prior"] == ["x1"]


@pytest.mark.parametrize("refine", [0, 3])
def test_data_that_model_cannot_fit_are_flagged(linear, refine):
    with pytest.warns(faki.InversionWarning, match="fit to the data is poor"):
        faki.EKI(lambda x: x[:, [0, 0, 1, 2]], 0.01, refine=refine).fit(linear.prior.sample(100, 0), [-1, 1, 0, 0])


def test_unused_parameter_is_reported_as_uninformed(linear):
    with pytest.warns(faki.InversionWarning, match="not informed.*'p1'"):
        result = faki.EKI(lambda x: x[:, ::2], 0.1, seed=0).fit(linear.prior.sample(200, 0), [0, 0])
    assert result.diagnostics["uninformed"] == ["p1"]


def test_collapse_is_flagged():
    with pytest.warns(faki.InversionWarning, match="collapsed"):
        faki.EKI(lambda x: x, 0.01, seed=0).fit(np.random.default_rng(0).normal(size=(10, 50)), np.zeros(50))


def test_refinement_reports_mean_shift(linear):
    def refined(forward, y):
        inversion = faki.EKI(forward, 0.01, schedule=1, refine="auto", seed=0)
        return inversion.fit(linear.prior.sample(400, 0), y).diagnostics["refinement"]

    exact, biased = refined(lambda x: x, [1, 1, 1]), refined(np.exp, [4, 4, 4])
    assert exact["settled"] and biased["settled"]
    assert exact["mean_shift"] < 0.3 < 3 < biased["mean_shift"]


def test_only_stochastic_shifter_loses_spread_and_warns(make_linear):
    linear = make_linear(d=20, m=10)
    default, noisy = (
        linear.inversion("EKI", **options).fit(linear.members(100), linear.y)
        for options in ({}, {"shifter": "stochastic"})
    )
    exact = np.sqrt(np.diag(linear.cov))
    assert np.mean(noisy.std / exact) < 0.85 < np.mean(default.std / exact) < 1.2
    assert any("understate the spread" in warning for warning in noisy.warnings)


def test_summary_omits_unreliable_evidence(linear):
    def summary(forward, **options):
        return faki.EKI(forward, 0.01, seed=0, **options).fit(linear.prior.sample(100, 0), [1, 1, 1]).summary()

    assert "Log evidence: -4." in summary(lambda x: x)
    assert "Log evidence: not reliable" in summary(np.exp, refine=3)
    assert "(importance sampling)" in summary(np.exp, refine=3, evidence="importance")


def test_failed_finding_quotes_first_error(linear):
    def model(x):
        if x[0] > 1.5:
            raise OSError("licence server busy")
        return x

    with pytest.warns(faki.InversionWarning, match=r"member \d+ of round 0, OSError: licence server busy"):
        faki.EKI(faki.per_member(model), 1.0, seed=0).fit(linear.members(100), [0, 0, 0])


def test_corrected_early_nonlinearity_is_not_reported():
    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(200, 0)
    result = faki.EKI(lambda x: np.exp(0.7 * x), 1e-4, seed=0).fit(members, [1.5, 0.8])
    assert math.hypot(*result.diagnostics["nonlinearity"]) > 0.5 and "nonlinear" not in get_findings_by_code(result)
    assert np.abs(result.mean - np.log([1.5, 0.8]) / 0.7).max() < 0.01
    assert_width(result.std, 0.01 / (0.7 * np.array([1.5, 0.8])), 100)


def test_remedies_fix_biased_fit_from_same_checkpoint(tmp_path):
    members = faki.Prior.from_transform(rosenbrock.from_normal, 2).sample(100, 0)

    def fit(**options):
        inversion = faki.EKI(rosenbrock.forward, [0.3**2, 1], seed=0, **options)
        return inversion.fit(members, [0, 8], checkpoint=tmp_path / "run.faki")

    plain = fit()
    assert (
        plain.verdict != "reliable" and 'moves=1 and refine="auto"' in get_findings_by_code(plain)["nonlinear"].advice
    )
    assert "unexplored" in get_findings_by_code(fit(refine="auto"))
    assert fit(moves=1, refine="auto").verdict == "reliable"


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (3, 1), (0, 0.2)])
def test_imbalance_gives_offset_and_variance_ratios(shift, scale):
    members = torch.randn(2000, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    members[:, 0] = shift + scale * members[:, 0]
    imbalance = measure_imbalance(members.numpy(), -members.square().sum(1).numpy() / 2)
    assert imbalance == pytest.approx((shift, scale**2, 1), abs=0.2)


@pytest.mark.parametrize("humps", [0, 3])
def test_uniform_and_bimodal_members_are_non_gaussian(humps):
    rng = np.random.default_rng(0)
    members = rng.normal(size=(200, 2)) + humps * rng.choice([-1, 1], (200, 1)) if humps else rng.random((200, 2))
    result = faki.EKI(lambda x: x, 1.0, seed=0).fit(members, [0.5, 0.5])
    assert (
        not result.diagnostics["linear_gaussian"]
        and "flat or bimodal" in get_findings_by_code(result)["non_gaussian"].seen
    )


def test_jointly_constrained_parameters_are_informed():
    members = faki.Prior({name: stats.norm() for name in "abcdefg"}).sample(200, 0)
    result = faki.EKI(lambda x: x[:, :6].sum(1), 1e-4, seed=0).fit(members, [0.0])
    assert result.diagnostics["uninformed"] == ["g"]


@pytest.mark.parametrize("refine", [0, "auto"])
def test_stochastic_model_is_reported(linear, refine):
    def model(x, rng):
        return linear.forward(x) + 0.1 * rng.normal(size=(len(x), linear.m))

    result = faki.EKI(model, 0.01, refine=refine, seed=0).fit(linear.prior.sample(100, 0), linear.forward(np.ones(3)))
    assert result.diagnostics["random"] == pytest.approx(1, rel=0.4) and result.n_evaluations < 2500
    assert "emulator" in get_findings_by_code(result)["own_scatter"].advice and not {"nonlinear", "unsettled"} & set(
        get_findings_by_code(result)
    )


def test_noiseless_simulator_is_reported(linear):
    result = faki.GEKI(np.exp, max_iterations=30, seed=0).fit(linear.prior.sample(100, 0), [1, 1, 2])
    assert "Gamma" in get_findings_by_code(result)["noiseless"].advice
    assert not linear.inversion("GEKI").fit(linear.members(100), linear.y).diagnostics["noiseless"]


def test_result_has_no_error_estimate_if_a_mode_may_be_missing():
    prior = faki.Prior({"x": stats.norm()})
    run = faki.FAKI(None, 0.1, emulator="auto", seed=0).start(prior.sample(30, seed=0), np.array([0.5]))
    while not run.done:
        run.tell(run.ask())
    assert run.result().error < 0.1

    run._state = replace(run._state, emulation=run._state.emulation.replace_exploration(open_mass=0.5))
    result = run.result()
    assert "open" in get_findings_by_code(result)
    assert (result.verdict, result.error) == ("approximate", None)
