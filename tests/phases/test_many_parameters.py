"""The emulator on fields, against kriging, and on sharp or distant posteriors of few parameters."""

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from experiments.harness import score
from faki.emulators.subspace_process import SubspaceConfig, SubspaceProcess
from faki.priors.coordinates import HOST
from faki.priors.prior import get_coordinates
from tests.costs import count_runs_before_search
from tests.findings import get_findings_by_code
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

CELLS, SD = 400, 0.2
MAX_SCORE = 0.55  # the score that 1,000 draws of so many cells may have
OBSERVED_CELLS = np.arange(10, CELLS, 40)
PRIOR = faki.Prior({"k": faki.Field((CELLS,), length=30)})
DISTANCES = np.sqrt(3) * np.abs(np.subtract.outer(range(CELLS), range(CELLS))) / 30
COVARIANCE = (1 + DISTANCES) * np.exp(-DISTANCES)
Y = PRIOR.sample(1, seed=9).values[0, OBSERVED_CELLS] + SD * np.random.default_rng(0).normal(size=len(OBSERVED_CELLS))


def measure(x):
    return x[:, OBSERVED_CELLS]


def compute_kriging(y=Y, sd=SD):
    gain = np.linalg.solve(
        COVARIANCE[OBSERVED_CELLS][:, OBSERVED_CELLS] + sd**2 * np.eye(len(y)), COVARIANCE[OBSERVED_CELLS]
    ).T
    return gain @ y, np.sqrt(np.diag(COVARIANCE - gain @ COVARIANCE[OBSERVED_CELLS]))


def compute_score(result, mean, sd):
    """The score of the worst cell."""
    return score.compute_error((result.samples - mean) / sd, stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000))


def run_fit(model=measure, gamma=SD**2, y=Y, reuse=None, checkpoint=None, **settings):
    inversion = faki.FAKI(model, gamma, **{"emulator": "auto", "seed": 0, "draws": 1000} | settings)
    return inversion.fit(PRIOR.sample(40, seed=0), y, reuse=reuse, checkpoint=checkpoint)


@pytest.fixture(scope="module")
def baseline():
    return run_fit()


def test_field_matches_kriging_with_fewer_runs_than_cells(baseline):
    assert baseline.verdict == "reliable" and baseline.error <= 0.3 and baseline.n_evaluations < CELLS
    assert (
        compute_score(baseline, *compute_kriging()) < MAX_SCORE < compute_score(baseline, *compute_kriging(sd=2 * SD))
    )
    assert baseline["k"].shape == (1000, CELLS) and np.std(baseline.outputs - measure(baseline.samples)) < SD / 3


def test_evidence_of_field_matches_closed_form(baseline):
    covariance = COVARIANCE[OBSERVED_CELLS][:, OBSERVED_CELLS] + SD**2 * np.eye(len(Y))
    error = abs(baseline.log_evidence - stats.multivariate_normal(cov=covariance).logpdf(Y))
    assert error < 4 * baseline.evidence["emulator_error"] < 0.5


def test_small_budget_reports_calibrated_error(tmp_path):
    emulator = SubspaceProcess(get_coordinates(PRIOR, HOST), SubspaceConfig())  # "auto" learns measured cells exactly
    result = run_fit(emulator=emulator, max_evaluations=40)
    assert result.verdict != "reliable" and 0.5 < result.error / compute_score(result, *compute_kriging()) < 3
    assert f"{result.error:.2g} sds" in result.summary()
    result.save(tmp_path / "result")
    assert faki.load(tmp_path / "result").error == result.error


def test_checkpoints_are_bitwise_identical_and_smaller_tolerance_resumes(baseline, tmp_path):
    run = faki.FAKI(None, SD**2, emulator="auto", seed=0, draws=1000).start(PRIOR.sample(40, seed=0), Y)
    while not run.done:
        run.tell(measure(run.ask()))
        run.save(tmp_path / "run")
        run = faki.load(tmp_path / "run")
    assert np.array_equal(run.result().samples, baseline.samples)
    finer = run_fit(
        tolerance=baseline.error / 2, max_evaluations=baseline.n_evaluations + 40, checkpoint=tmp_path / "run"
    )
    assert finer.n_evaluations > baseline.n_evaluations


def test_reuse_with_unknown_likelihood_parameter(baseline):
    gamma = faki.likelihoods.student_t(stats.uniform(0.99 * SD, 0.02 * SD), df=1000)
    result = run_fit(gamma=gamma, y=-Y, reuse=baseline)
    assert result.verdict == "reliable" and result.n_evaluations <= 120
    assert compute_score(result, *compute_kriging(-Y)) < MAX_SCORE and result.noise_samples.shape == (1000, 1)


def test_nonlinear_model_with_random_failures_and_forecast():
    def model(x, rng):
        outputs = np.c_[np.exp(measure(x) / 2), x[:, 25:35].mean(1)]
        return np.where(rng.random((len(x), 1)) < 0.04, np.nan, outputs)

    y = np.r_[np.exp(Y / 2), np.nan]
    result = run_fit(model, faki.likelihoods.lognormal(SD / 2), y, max_evaluations=400)
    assert (
        result.verdict != "unreliable" and compute_score(result, *compute_kriging()) < MAX_SCORE + 0.15
    )  # twice too wide scores 1
    assert np.std(result.outputs[:, -1] - result.samples[:, 25:35].mean(1)) < 0.05


def test_corrected_members_replace_unpredictable_draws(tmp_path):
    rng = np.random.default_rng(0)
    matrix = np.c_[rng.normal(size=(6, 20)), 0.02 * rng.normal(size=(6, 2000))]
    prior = faki.Prior({"strong": stats.norm(np.zeros(20)), "weak": stats.norm(np.zeros(2000))})
    y, members = matrix @ rng.normal(size=2020), prior.sample(40, seed=0, like=torch.zeros(1).double())
    inversion = faki.FAKI(lambda x: x @ torch.tensor(matrix.T), 0.1**2, emulator="auto", max_evaluations=240, seed=0)
    result = inversion.fit(members, y)
    assert (
        "corrected_members" in get_findings_by_code(result)
        and result.verdict != "reliable"
        and result.output_source == "model"
    )
    samples = result.samples.numpy()
    np.testing.assert_allclose(result.outputs, samples @ matrix.T, atol=1e-9)
    assert np.mean((samples @ matrix.T - y) ** 2) < 0.15**2  # the noise sd is 0.1; fresh draws would miss by 0.9
    exact = 1 - (matrix * np.linalg.solve(matrix @ matrix.T + 0.01 * np.eye(6), matrix)).sum(0)
    assert np.mean(samples.var(0)[:20] / exact[:20]) == pytest.approx(1, abs=0.25)

    run = inversion.start(members, y)
    while not run.done:
        run.tell(inversion.forward(run.ask()))
        run.save(tmp_path / "run")
        run = faki.load(tmp_path / "run")
    assert torch.equal(run.result().samples, result.samples)


def test_corrected_members_reject_steps_that_raise_misfit():
    rng = np.random.default_rng(0)
    matrix, prior = rng.normal(size=(6, 600)) / 600**0.5, faki.Prior({"k": stats.norm(np.zeros(600))})
    inversion = faki.FAKI(None, 0.05**2, emulator="auto", max_evaluations=200, seed=0)
    run = inversion.start(prior.sample(40, seed=0), rng.normal(size=6))
    while run._state.emulation.correction is None:
        run.tell(run.ask() @ matrix.T)
    before, is_bad = run.result().samples, np.arange(40) < 10
    run.tell(run.ask() @ matrix.T + 8.0 * is_bad[:, None])
    is_unchanged = (run.result().samples == before).all(1)
    assert is_unchanged[is_bad].all() and not is_unchanged[~is_bad].all()


MATRIX = np.random.default_rng(1).normal(size=(30, 4))
SMALL = faki.Prior({"k": stats.norm(np.zeros(4))})


def sample_exact(y, sd):
    basis, root = np.linalg.qr(np.r_[MATRIX / sd[:, None], np.eye(4)])
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    return np.linalg.solve(root, (basis.T @ np.r_[y / sd, np.zeros(4)])[:, None] + noise).T


@pytest.mark.parametrize(("first_sd", "far"), [(5e-8, 1), (0.5, 100)], ids=["one exact datum", "far from the prior"])
def test_linear_model_is_learnt_exactly(first_sd, far):
    sd = np.r_[first_sd, np.full(29, 0.5)]
    y = MATRIX @ [far, 0.5, 0, -1] + sd * np.random.default_rng(2).normal(size=30)
    result = faki.FAKI(lambda x: x @ MATRIX.T, sd**2, emulator="auto", seed=0).fit(SMALL.sample(30, seed=0), y)
    assert result.diagnostics["emulator"]["passed"] and count_runs_before_search(result) == 60 and result.error < 0.05
    assert score.compute_error(result.samples, sample_exact(y, sd)) < 0.3
    assert_width(np.std(result.samples @ MATRIX[0]), np.std(sample_exact(y, sd) @ MATRIX[0]), 1000)
    steps = faki.EKI(lambda x: x @ MATRIX.T, sd**2, seed=0).fit(SMALL.sample(100, seed=0), y).history
    assert max(step.nonlinearity for step in steps) < 0.01


def test_nonlinear_model_reaches_data_far_outside_prior():
    y, sd = 40 * MATRIX[:, 0], np.full(30, 0.1)
    inversion = faki.FAKI(lambda x: x @ MATRIX.T + 0.02 * np.sin(x[:, 1:2]), 0.01, emulator="auto", seed=0)
    result = inversion.fit(SMALL.sample(40, seed=0), y)
    assert "outside_prior" in get_findings_by_code(result) and "fallback" not in get_findings_by_code(result)
    assert score.compute_error(result.samples, sample_exact(y, sd)) < 0.3


def test_sharp_posterior_with_unknown_noise_does_not_fall_back():
    y = MATRIX @ [1, 0.5, 0, -1] + 1e-4 * np.random.default_rng(2).normal(size=30)
    gamma, prior = faki.UnknownNoise(stats.loguniform(1e-7, 10)), faki.Prior({"k": stats.uniform(np.full(4, -9.0), 18)})
    result = faki.FAKI(lambda x: x @ MATRIX.T, gamma, emulator="auto", seed=0).fit(prior.sample(40, seed=0), y)
    sd = np.sqrt(np.linalg.lstsq(MATRIX, y, rcond=None)[1][0] / 24)
    assert result.verdict == "reliable" and score.compute_error(result.samples, sample_exact(y, np.full(30, sd))) < 0.3


def test_stalled_emulator_with_small_error_is_kept():
    y, ripples = MATRIX @ [1, 0.5, 0, -1], 1e4 * np.random.default_rng(3).normal(size=(4, 30))
    settings = {"emulator": "auto", "tolerance": 0.1}  # which the ripples cannot meet by chance, unlike the default
    inversion = faki.FAKI(lambda x: x @ MATRIX.T + 0.1 * np.sin(x @ ripples), 1.0, seed=0, **settings)
    result = inversion.fit(SMALL.sample(40, seed=0), y + np.random.default_rng(2).normal(size=30))
    assert (
        result.verdict == "approximate" and 0.3 < result.error <= 1 and "fallback" not in get_findings_by_code(result)
    )
    assert score.compute_error(result.samples, sample_exact(np.asarray(result.y), np.ones(30))) < 0.3


def test_log_search_handles_outputs_spanning_decades():
    prior, times = faki.Prior({"k": stats.loguniform(np.full(6, 1e-6), 1e4)}), np.array([0.0, 0.5, 1.5])

    def model(x):
        return (x[:, :3, None] * np.exp(-x[:, 3:, None] * times)).reshape(len(x), -1)

    truth = np.array([2.0, 3.0, 1.5, 0.8, 0.5, 1.2])
    inversion = faki.FAKI(model, 0.02**2, emulator="auto", max_evaluations=800, seed=0)
    run, searched = inversion.start(prior.sample(40, seed=0), model(truth[None])[0]), False
    while not run.done:
        run.tell(model(run.ask()))
        searched |= bool(run._state.emulation.log_search.is_active)
    slopes = (model(truth + 1e-6 * np.eye(6)) - model(truth[None])) / 1e-6 / 0.02
    sd, result = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T))), run.result()
    assert searched and result.verdict == "reliable" and compute_score(result, truth, sd) < 0.3


WIDE = faki.Prior({"x": stats.norm(np.zeros(24))})


def test_chains_mix_with_unknown_noise():
    matrix, rng = np.random.default_rng(0).normal(size=(100, 24)), np.random.default_rng(1)
    y = matrix @ rng.normal(size=24) + 0.05 * rng.normal(size=100)
    inversion = faki.FAKI(
        lambda x: x @ matrix.T, faki.UnknownNoise(stats.loguniform(1e-3, 10)), emulator="auto", seed=0
    )
    result, (mean, squares, *_) = inversion.fit(WIDE.sample(40, seed=0), y), np.linalg.lstsq(matrix, y, rcond=None)
    sd = np.sqrt(squares[0] / 74 * np.diag(np.linalg.inv(matrix.T @ matrix)))
    assert result.verdict == "reliable" and compute_score(result, mean, sd) < 0.3


def test_two_modes_in_high_dimension_are_not_reliable():
    inversion = faki.FAKI(
        lambda x: np.c_[(x[:, 0] - 0.5) ** 2, x[:, 1:4]], 0.04, emulator="auto", max_evaluations=200, seed=0
    )
    result = inversion.fit(WIDE.sample(50, seed=0), [2.0, 0, 0, 0])
    assert result.verdict != "reliable"
