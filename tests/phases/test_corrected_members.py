"""Corrected members against exact posteriors, on linear models that have more parameters than there are runs."""

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from experiments.speed.imitation import imitate
from faki.priors.prior import build_clipped_normal
from tests.findings import get_findings_by_code
from tests.widths import compute_grid_moments

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

SIZE, MEMBER_COUNT, SD = 500, 60, 0.05
PRIOR = faki.Prior({"k": stats.norm(np.zeros(SIZE))})
SLOPES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, 6))).Q  # so the outputs are standard normal
Y = np.linspace(-1, 1, 6)
STANDARD_ERROR = MEMBER_COUNT**-0.5  # of the members' mean, in posterior sds


def run_fit(model, gamma, y, round_count, reuse=None, prior=PRIOR):
    inversion = faki.FAKI(model, gamma, emulator="auto", max_evaluations=round_count * MEMBER_COUNT, seed=0)
    return inversion.fit(prior.sample(MEMBER_COUNT, seed=0), y, reuse=reuse)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_active_limits_truncate_posterior(correlation):
    """A measurement, an upper limit and a lower one. Projection would put over half of the members on each limit."""
    covariance = correlation + (1 - correlation) * np.eye(3)
    slopes, low, high = SLOPES[:, :3] @ np.linalg.cholesky(covariance).T, [1, -np.inf, 1], [1, 0, np.inf]
    gamma = faki.likelihoods.inequalities(SD, [np.nan, np.nan, 1], [np.nan, 0, np.nan])
    result = run_fit(lambda x: x @ slopes, gamma, [1.0, 0, 1], 5)
    assert "corrected_members" in get_findings_by_code(result)

    rng = np.random.default_rng(1)
    measured = rng.normal(1 / (1 + SD**2), SD, (200_000, 1))
    limited = correlation * measured + rng.multivariate_normal([0, 0], covariance[1:, 1:] - correlation**2, 200_000)
    weights = np.exp(-(((limited - limited.clip(low[1:], high[1:])) / SD) ** 2).sum(1) / 2)
    (mean, sd), actual = compute_grid_moments(limited, weights), result.samples @ slopes[:, 1:]
    assert (np.abs(actual.mean(0) - mean) < 3.5 * STANDARD_ERROR * sd).all()
    exact = limited[rng.random(len(weights)) < weights]
    assert (stats.ks_2samp(actual, exact).pvalue > 1e-3).all()
    projected = limited[:MEMBER_COUNT].clip(low[1:], high[1:])
    assert (stats.ks_2samp(projected, exact).pvalue < 1e-3).all()


def test_soft_limit_shifts_correlated_outputs():
    """A measurement, two sharp limits, and a limit whose noise is near the prior's sd."""
    root, sds = np.linalg.cholesky(0.6 + 0.4 * np.eye(4)).T, np.array([0.1, SD, SD, 0.7])
    gamma = faki.likelihoods.inequalities(sds, [np.nan, np.nan, 0, np.nan], [np.nan, 0, np.nan, -1])
    result = run_fit(lambda x: x @ SLOPES[:, :4] @ root, gamma, [1.0, 0, 0, -1], 6)
    assert "corrected_members" in get_findings_by_code(result)

    outputs = np.random.default_rng(1).normal(size=(400_000, 4)) @ root
    violations = outputs - outputs.clip([1, -np.inf, 0, -np.inf], [1, 0, np.inf, -1])
    mean, sd = compute_grid_moments(outputs, np.exp(-((violations / sds) ** 2).sum(1) / 2))
    assert (np.abs(result.outputs.mean(0) - mean) < 3.5 * STANDARD_ERROR * sd).all()
    np.testing.assert_allclose(result.outputs.std(0, ddof=1), sd, rtol=3.5 * STANDARD_ERROR)


@pytest.mark.parametrize("reused_count", [0, 120])
def test_weak_data_move_outputs_by_kalman_gain(reused_count):
    """Two outputs have noise near the prior's sd. The emulator's own gain leaves their means 1.7 sds off."""
    sds, y = np.array([SD, 0.7, 0.7]), np.array([1.0, 3, -3])
    points = 2 * np.random.default_rng(3).normal(size=(reused_count, SIZE))  # of a wider prior
    reuse = (points, points @ SLOPES[:, :3]) if reused_count else None
    result = run_fit(lambda x: x @ SLOPES[:, :3], sds**2, y, 5 - reused_count // MEMBER_COUNT, reuse)
    assert "corrected_members" in get_findings_by_code(result)
    mean, sd = y / (1 + sds**2), sds / np.sqrt(1 + sds**2)
    gain_error = 0.4  # in sds, since the missing part of the gain is estimated from the same few runs
    assert (np.abs(result.outputs.mean(0) - mean) < (3.5 * STANDARD_ERROR + gain_error) * sd).all()


@pytest.mark.parametrize("kind", ["uniform", "clipped normal"])
def test_active_bounds_truncate_posterior(kind):
    """Four parameters are measured on their upper bound. The clipped normal is the prior of a PEST case."""
    count, noise_std, rng = 4, 0.1, np.random.default_rng(1)
    if kind == "uniform":
        prior = faki.Prior({"a": stats.uniform(np.zeros(count), 1), "k": stats.norm(np.zeros(SIZE))})
        draws = rng.random(200_000)
    else:
        rows = np.repeat([[0.5, 0.25, 0, 1], [0, 1, -9, 9]], [count, SIZE], axis=0)
        names, groups = [f"p{index}" for index in range(len(rows))], ["a"] * count + ["k"] * SIZE
        prior = build_clipped_normal(names, rows[:, 0], rows[:, 1], np.zeros(len(rows), bool), rows[:, 2:], [], groups)
        draws = rng.normal(0.5, 0.25, 200_000).clip(0, 1)
    result = run_fit(
        lambda x: np.c_[x[:, :count], x[:, count:] @ SLOPES[:, :3]],
        noise_std**2,
        [1.0] * count + [0, 1, -1],
        6,
        prior=prior,
    )
    assert "corrected_members" in get_findings_by_code(result)

    exact = draws[rng.random(len(draws)) < np.exp(-(((draws - 1) / noise_std) ** 2) / 2)]
    actual = result.samples[:, :count].ravel()
    assert abs(actual.mean() - exact.mean()) < 3.5 * exact.std() / len(actual) ** 0.5
    assert stats.ks_2samp(actual.round(6), exact.round(6)).pvalue > 1e-3
    projected = rng.normal(1, noise_std, len(actual)).clip(0, 1)
    assert stats.ks_2samp(projected.round(6), exact.round(6)).pvalue < 1e-3


@pytest.fixture(scope="module")
def kalman_result():
    """Its members lie in the span of the first, so its runs predict each other and no fresh draw."""
    return faki.EKI(lambda x: x @ SLOPES, SD**2, schedule=3, seed=0).fit(PRIOR.sample(MEMBER_COUNT, seed=1), -Y)


def test_reused_kalman_runs_start_corrected_members(kalman_result):
    result = run_fit(lambda x: x @ SLOPES, SD**2, Y, 2, kalman_result)
    assert "corrected_members" in get_findings_by_code(result) and result.output_source == "model"
    np.testing.assert_allclose(result.outputs, result.samples @ SLOPES, atol=1e-9)
    assert np.mean((result.outputs - Y) ** 2) < (1.5 * SD) ** 2  # fresh draws would miss by 0.9
    assert np.mean(result.samples.var(0, ddof=1)) == pytest.approx(1 - 6 / SIZE, abs=0.15)


def test_corrected_members_detect_stale_reused_runs(kalman_result):
    result = run_fit(lambda x: x @ SLOPES + 1, SD**2, Y, 2, kalman_result)
    assert "stale_runs" in get_findings_by_code(result) and result.output_source == "emulator"


def test_reused_runs_of_another_prior_do_not_narrow_members():
    parameters = np.random.default_rng(2).normal(size=(MEMBER_COUNT, SIZE)) * np.repeat([0.1, 0.6, 1], [100, 100, 300])
    result = run_fit(lambda x: x @ SLOPES, SD**2, Y, 2, (parameters, parameters @ SLOPES))
    assert "corrected_members" in get_findings_by_code(result)
    np.testing.assert_allclose(result.samples.var(0, ddof=1).reshape(5, -1).mean(1), 1, atol=0.25)


def test_limits_and_reuse_run_on_cuda():
    parameters = np.random.default_rng(2).normal(size=(12, SIZE))
    gamma = faki.likelihoods.inequalities(SD, less_than=[np.nan, 0])
    with imitate("cuda") as gpu:
        slopes = torch.tensor(SLOPES[:, :2]).to("cuda")
        inversion = faki.FAKI(lambda x: x @ slopes, gamma, emulator="auto", max_evaluations=24, seed=0)
        result = inversion.fit(PRIOR.sample(12, 0, slopes), [1.0, 0], reuse=(parameters, parameters @ SLOPES[:, :2]))
        assert (
            "corrected_members" in get_findings_by_code(result)
            and result.samples.is_cuda
            and result.samples.shape == (9, SIZE)
        )
    assert not gpu.faults
