"""The emulator of a random model's mean, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import faki
from experiments.harness import score
from tests.findings import get_findings_by_code
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

SLOPE = 3 * np.random.default_rng(0).normal(size=(6, 2))
SIGMA = 0.7 ** abs(np.arange(6)[:, None] - np.arange(6))
TRUTH = np.array([[0.5, -0.3]])
PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm()})
Y = (TRUTH @ SLOPE.T)[0] + 0.3 * np.random.default_rng(1).normal(size=6)


def average(x, rng):
    return x @ SLOPE.T + rng.multivariate_normal(np.zeros(6), SIGMA, len(x))


def sample_control_run(count, scale=1.0):
    return scale * average(np.zeros((count, 2)), np.random.default_rng(2))


def sample_exact(noise):
    covariance = np.linalg.inv(np.eye(2) + SLOPE.T @ np.linalg.solve(noise, SLOPE))
    mean = covariance @ SLOPE.T @ np.linalg.solve(noise, Y)
    return np.random.default_rng(3).multivariate_normal(mean, covariance, 20_000)


def run_fit(Gamma, model=average, y=Y, prior=PRIOR, members=100, reuse=None, checkpoint=None, **settings):
    method = faki.FAKI(model, Gamma, **({"emulator": "auto", "max_evaluations": 400, "seed": 0} | settings))
    return method.fit(prior.sample(members, seed=0), y, reuse=reuse, checkpoint=checkpoint)


def assert_near(result, reference):
    """The reported error is a median, so the limit is twice it plus the sampling error."""
    assert result.error < 0.6 and score.compute_error(result.samples, reference) < 2 * result.error + 0.15
    assert_width(result.std, reference.std(0), 200)


@pytest.mark.parametrize(
    ("Gamma", "noise"),
    [
        (faki.InternalVariability(sample_control_run(2000), windows=4, noise=0.1), SIGMA / 4 + 0.1 * np.eye(6)),
        (faki.InternalVariability(), SIGMA),
        (1.0, SIGMA + np.eye(6)),
    ],
    ids=["a long record with errors", "no control run", "a plain Gamma adds"],
)
def test_scatter_is_counted_once(Gamma, noise):
    result = run_fit(Gamma)
    assert_near(result, sample_exact(noise))
    assert result.diagnostics["emulator"]["kind"] == "process with a nugget" and result.verdict != "unreliable"
    assert result.noise_std == pytest.approx(np.diag(noise) ** 0.5, rel=0.3) and result.log_evidence is None
    assert "random model" in get_findings_by_code(result)["no_evidence"].seen


def test_fit_is_scale_invariant_and_forecast_includes_scatter():
    scale, y = np.array([1e-9, 1, 1e9, 1, 1, 1]), np.append(Y, np.nan)

    def model(x, rng):
        return np.column_stack([average(x, rng) * scale, np.exp(x[:, 0]) + 0.1 * rng.normal(size=len(x))])

    result = run_fit(faki.InternalVariability(), model, y * np.append(scale, 1), max_evaluations=500)
    reference = sample_exact(SIGMA)
    assert_near(result, reference)
    # The forecast is what one more run would give, with its scatter.
    expected = np.exp(reference[:, :1]) + 0.1 * np.random.default_rng(0).normal(size=(len(reference), 1))
    assert_width(result.forecasts["sd"], expected.std(), 150)
    assert result.forecasts["mean"][0] == pytest.approx(expected.mean(), abs=0.5 * expected.std())
    assert result.forecasts["source"][0] == "emulated" and result.forecasts["error"][0] < 0.6


def test_nonlinear_model_keeps_both_modes():
    def mean(x):
        return np.column_stack([x[:, 0] ** 2, x[:, 1] + x[:, 0] ** 2])

    rng, y = np.random.default_rng(0), np.array([1.5, 2.0])
    grid = rng.normal([0.3, 0], 1, (400_000, 2))
    weights = np.exp(-((mean(grid) - y) ** 2).sum(1) / (2 * 0.1**2))
    Gamma, prior = faki.InternalVariability(rng.normal(0, 0.1, (2000, 2))), {"a": stats.norm(0.3), "b": stats.norm()}
    result = run_fit(Gamma, lambda x, rng: rng.normal(mean(x), 0.1), y, faki.Prior(prior))
    assert np.mean(result.samples[:, 0] > 0) == pytest.approx(np.average(grid[:, 0] > 0, weights=weights), abs=0.08)
    assert_width(abs(result.samples[:, 0]).std(), np.cov(abs(grid[:, 0]), aweights=weights) ** 0.5, 200)


def test_scatter_adds_to_non_gaussian_likelihood():
    counts, grid = np.array([38.0, 55, 44]), np.linspace(-3, 3, 601)
    shifts, probabilities = np.polynomial.hermite_e.hermegauss(15)
    means = 45 + 10 * grid[:, None, None] + 6 * shifts[:, None]
    weights = (stats.poisson.pmf(counts, means.clip(1e-9)) * probabilities[:, None]).sum(1).prod(1) * stats.norm.pdf(
        grid
    )
    reference = np.random.default_rng(0).choice(grid, (20_000, 1), p=weights / weights.sum())

    def model(x, rng):
        return rng.normal(45 + 10 * x, 6, (len(x), 3))

    assert_near(run_fit(faki.likelihoods.poisson(), model, counts, faki.Prior({"a": stats.norm()})), reference)


def test_random_model_with_many_parameters():
    slope = np.random.default_rng(0).normal(size=(5, 25))
    Gamma = faki.InternalVariability(np.random.default_rng(1).normal(size=(2000, 5)))
    prior = faki.Prior({"k": stats.norm(np.zeros(25))})
    result = run_fit(Gamma, lambda x, rng: rng.normal(x @ slope.T), np.ones(5), prior, draws=1000)
    spread = np.linalg.inv(np.linalg.inv(slope @ slope.T) + np.eye(5))
    assert_width((result.samples @ slope.T).std(0), np.diag(spread) ** 0.5, 200)
    assert (result.samples @ slope.T).mean(0) == pytest.approx(spread.sum(1), abs=0.4) and result.error < 0.5


def test_redundant_output_with_rounded_data_does_not_inflate_error():
    def model(x, rng):
        outputs = average(x, rng)
        return np.c_[outputs, outputs[:, 0] - outputs[:, 1]]

    Gamma = faki.InternalVariability(model(np.zeros((2000, 2)), np.random.default_rng(2)))
    assert_near(run_fit(Gamma, model, np.r_[Y, Y[0] - Y[1] + 0.01], max_evaluations=200), sample_exact(SIGMA))


def test_mismatched_control_run_is_reported():
    result = run_fit(faki.InternalVariability(sample_control_run(2000, scale=0.4)), max_evaluations=300, draws=200)
    assert "scatter_size" in get_findings_by_code(result) and result.verdict != "reliable"


def test_lack_of_fit_is_not_treated_as_scatter():
    def rippled(x, rng):
        return x @ SLOPE.T + np.sin(300 * x[:, :1] + np.arange(6)) + 0.05 * rng.normal(size=(len(x), 6))

    result = run_fit(faki.InternalVariability(noise=0.1), rippled, max_evaluations=200, draws=200)
    assert result.verdict != "reliable" and result.error > 0.7


def test_heteroscedastic_scatter_is_reported():
    def uneven(x, rng):
        return x[:, :1] + np.exp(0.7 * x[:, 1:]) * rng.normal(size=(len(x), 6))

    result = run_fit(faki.InternalVariability(), uneven, np.zeros(6), max_evaluations=300, draws=200)
    assert "scatter_shape" in get_findings_by_code(result) and result.verdict != "reliable"


def test_stale_runs_are_discarded_despite_random_failures():
    def failing(x, rng):
        return np.where(rng.random((len(x), 1)) < 0.2, np.nan, average(x, rng))

    rng = np.random.default_rng(0)
    old = rng.normal(TRUTH, 0.3, (300, 2))
    result = run_fit(
        faki.InternalVariability(sample_control_run(2000)), failing, reuse=(old, average(old + 0.2, rng)), tolerance=0.6
    )
    assert "stale_runs" in get_findings_by_code(result) and result.verdict == "reliable"
    assert_near(result, sample_exact(SIGMA))


def test_deterministic_model_with_internal_variability_raises():
    with pytest.raises(faki.ModelError, match="do not scatter"):
        run_fit(faki.InternalVariability(), lambda x: x @ SLOPE.T)


def test_resumed_run_is_bitwise_identical(tmp_path):
    settings = {"members": 50, "draws": 200, "tolerance": 0.01}
    Gamma = faki.InternalVariability(sample_control_run(4))
    run_fit(Gamma, checkpoint=tmp_path / "run", max_evaluations=100, **settings)
    resumed = run_fit(Gamma, checkpoint=tmp_path / "run", max_evaluations=150, **settings)
    assert np.array_equal(resumed.samples, run_fit(Gamma, max_evaluations=150, **settings).samples)


@pytest.mark.parametrize("random", [True, False])
def test_reused_runs_alone_give_untested_result(random):
    parameters, rng = np.random.default_rng(0).normal(size=(400, 2)), np.random.default_rng(1)
    outputs = average(parameters, rng) if random else parameters @ SLOPE.T
    names = [f"out{index}" for index in range(6)]
    table = pd.DataFrame(np.hstack([parameters, outputs]), columns=["a", "b", *names])
    Gamma = faki.InternalVariability(sample_control_run(2000)) if random else SIGMA
    result = run_fit(Gamma, lambda x: 1 / 0, pd.Series(Y, names), reuse=table, max_evaluations=0)
    assert (
        result.n_evaluations == 0
        and result.verdict == "approximate"
        and set(get_findings_by_code(result)) == {"untested", "no_evidence"}
    )
    assert_near(result, sample_exact(SIGMA))


def test_oversized_problem_falls_back_to_kalman_steps():
    rng = np.random.default_rng(0)
    members = faki.PriorSamples(rng.normal(size=(20, 501)), log_density=lambda x: -(x**2).sum(1) / 2)
    method = faki.EKI(lambda x, rng: average(x[:, :2], rng), faki.InternalVariability(), emulator="auto", seed=0)
    result = method.fit(members, Y)
    assert "fallback" in get_findings_by_code(result) and result.betas[-1] == 1 and result.verdict != "reliable"
