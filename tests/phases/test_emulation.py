"""Whole fits with an emulator, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import faki
from experiments.emulation import exact_cases
from experiments.harness import score
from experiments.problems.families import build_multimodal_problem
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.phase import reopen_state
from faki.phases.emulation.state import Design, EmulationState, EmulationStatus
from faki.phases.emulation.validation import validate_log_likelihoods
from tests.costs import count_runs_before_search
from tests.findings import get_findings_by_code
from tests.phases.configs import override_config
from tests.sampling.harness import draw_normal
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

TIMES = np.linspace(0, 3, 8)
PRIOR = faki.Prior({"size": stats.lognorm(0.5, scale=2), "rate": stats.uniform(0, 2)})
Y = 2 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=8)


def predict_decay(x):
    return x[:, :1] * np.exp(-x[:, 1:] * TIMES)


def compute_reference(log_likelihood):
    """Draws and the log evidence, from a grid of the prior's quantiles."""
    rng = np.random.default_rng(0)
    levels = (np.indices((400, 400)).reshape(2, -1).T + rng.random((400**2, 2))) / 400
    grid = np.column_stack([stats.lognorm(0.5, scale=2).ppf(levels[:, 0]), 2 * levels[:, 1]])
    values = np.nan_to_num(log_likelihood(grid), nan=-np.inf, neginf=-np.inf)
    weights = np.exp(values - logsumexp(values))
    return grid[rng.choice(len(grid), 20_000, p=weights)], logsumexp(values) - np.log(len(grid))


def compute_gaussian_reference(model=predict_decay, y=Y, sd=0.1):
    return compute_reference(lambda x: stats.norm(model(x), sd).logpdf(y).sum(1))


def run_fit(model=predict_decay, gamma=0.01, y=Y, reuse=None, checkpoint=None, members=None, **settings):
    inversion = faki.FAKI(model, gamma, **{"emulator": "auto", "seed": 0} | settings)
    return inversion.fit(members or PRIOR.sample(40, seed=0), y, reuse=reuse, checkpoint=checkpoint)


@pytest.fixture(scope="module")
def baseline():
    return run_fit()


def test_posterior_and_evidence_match_exact_values(baseline):
    draws, evidence = compute_gaussian_reference()
    assert baseline.verdict == "reliable" and not baseline.warnings and count_runs_before_search(baseline) <= 160
    assert baseline.samples.shape == (4000, 2) and score.compute_error(baseline.samples, draws) < 0.3
    assert score.compute_error(baseline.samples, compute_gaussian_reference(sd=0.13)[0]) > 0.3
    assert abs(baseline.log_evidence - evidence) < 4 * baseline.evidence["emulator_error"] + 0.02 < 0.2
    assert baseline.history[-1].emulator_error < 0.25 and baseline.output_source == "emulator"
    np.testing.assert_allclose(baseline.outputs, predict_decay(baseline.samples), atol=0.01)
    np.testing.assert_array_equal(baseline.runs.outputs, predict_decay(baseline.runs.parameters))
    assert len(baseline.runs.parameters) == baseline.n_evaluations


def test_save_and_load_each_round_is_bitwise_identical(baseline, tmp_path):
    run = faki.FAKI(None, 0.01, emulator="auto", seed=0).start(PRIOR.sample(40, seed=0), Y)
    while not run.done:
        run.tell(predict_decay(run.ask()))
        run.save(tmp_path / "run.faki")
        run = faki.load(tmp_path / "run.faki")
    run.result().save(tmp_path / "result.faki")
    loaded = faki.load(tmp_path / "result.faki")
    assert np.array_equal(loaded.samples, baseline.samples) and np.array_equal(
        loaded.runs.outputs, baseline.runs.outputs
    )
    assert np.array_equal(loaded.outputs, baseline.outputs) and loaded.verdict == "reliable"


def test_capped_run_is_not_reliable_and_resumes(baseline, tmp_path):
    capped = run_fit(max_evaluations=40, checkpoint=tmp_path / "run", draws=100)
    assert capped.verdict != "reliable" and "not_passed" in get_findings_by_code(capped) and len(capped.samples) == 100
    assert np.array_equal(run_fit(checkpoint=tmp_path / "run").samples, baseline.samples)


def test_finished_run_resumes_with_emulator_and_new_draw_count(tmp_path):
    plain = run_fit(emulator=None, checkpoint=tmp_path / "run")
    learnt = run_fit(checkpoint=tmp_path / "run")
    assert learnt.verdict == "reliable" and len(learnt.runs) == learnt.n_evaluations - 1 > plain.n_evaluations
    fewer = run_fit(checkpoint=tmp_path / "run", draws=300)
    assert fewer.samples.shape == (300, 2) and len(fewer.runs) == len(learnt.runs)


def test_discrete_and_unused_parameters():
    prior = faki.Prior({"n": stats.randint(1, 11), "idle": stats.norm()})
    result = run_fit(lambda x: x[:, :1], 0.25, [4.3], members=prior.sample(20, seed=0))
    weights = stats.norm(4.3, 0.5).pdf(np.arange(11))
    np.testing.assert_allclose(
        np.bincount(result.samples[:, 0].astype(int), minlength=11) / 4000, weights / weights.sum(), atol=0.04
    )
    assert stats.kstest(result.samples[:, 1], "norm").pvalue > 1e-3


def test_reused_runs_serve_other_data_and_likelihood(baseline, tmp_path):
    counts = np.random.default_rng(1).poisson(predict_decay(np.array([[2.5, 0.5]]))[0])
    baseline.save(tmp_path / "baseline.faki")
    result = run_fit(gamma=faki.likelihoods.poisson(), y=counts, reuse=tmp_path / "baseline.faki")
    assert count_runs_before_search(result) <= 80 and len(result.runs) == baseline.n_evaluations + result.n_evaluations
    draws = compute_reference(lambda x: stats.poisson(predict_decay(x)).logpmf(counts).sum(1))[0]
    assert result.verdict == "reliable" and score.compute_error(result.samples, draws) < 0.3


def test_stale_reused_runs_are_detected(baseline):
    def changed(x):
        return predict_decay(x) + 0.1

    result = run_fit(changed, reuse=(baseline.runs.parameters, baseline.runs.outputs))
    assert (
        "stale_runs" in get_findings_by_code(result)
        and score.compute_error(result.samples, compute_gaussian_reference(changed)[0]) < 0.3
    )


def test_reused_runs_that_are_stale_in_one_region_are_detected():
    def changed(x):
        return predict_decay(x) + 3 * np.maximum(x[:, 1:] - 0.72, 0)

    parameters = PRIOR.sample(1000, seed=1).values
    result = run_fit(changed, reuse=(parameters, predict_decay(parameters)))
    assert (
        "stale_runs" in get_findings_by_code(result)
        and score.compute_error(result.samples, compute_gaussian_reference(changed)[0]) < 0.3
    )


def test_reuse_maps_parameters_by_name_through_transform(baseline):
    prior = faki.Prior.from_transform(lambda u: np.exp(0.5 * u + [-0.3, 0.7]), 2, ["rate", "size"])
    run = faki.FAKI(None, 0.01, emulator="auto", seed=0).start(prior.sample(40, seed=0), Y, reuse=baseline)
    assert np.abs(np.median(run.ask(), axis=0) - baseline.mean[::-1]).max() < 0.1


def test_invalid_reuse_raises(baseline):
    parameters, outputs = baseline.runs.parameters, baseline.runs.outputs
    for reuse, settings, message in [
        (baseline, {"emulator": None}, "Only an emulator"),
        ((parameters, np.hstack([outputs, outputs])), {}, "same model"),
        ((parameters[:, :1], outputs), {}, r"\(N, 2\)"),
        ((-parameters, outputs), {}, "this prior allows"),
    ]:
        with pytest.raises(ValueError, match=message):
            run_fit(reuse=reuse, **settings)


def test_random_and_regional_failures_keep_posterior():
    def bordered(x):
        return np.where(x[:, :1] + x[:, 1:] < 2.8, predict_decay(x), np.nan)

    result = run_fit(lambda x, rng: np.where(rng.random((len(x), 1)) < 0.1, np.nan, bordered(x)), max_failures=0.9)
    assert np.mean(result.samples.sum(1) > 2.8) < 0.03 and np.isnan(result.runs.outputs).any()
    assert score.compute_error(result.samples, compute_gaussian_reference(bordered)[0]) < score.limit(
        len(result.samples)
    )


def test_striped_failures_prevent_pass():
    result = run_fit(
        lambda x: np.where(x[:, :1] % 0.05 < 0.015, np.nan, predict_decay(x)), max_evaluations=200, draws=200
    )
    assert result.verdict != "reliable" and not result.diagnostics["emulator"]["passed"]


def test_repeating_discrete_runs_end_emulation():
    members = faki.Prior({"k": stats.randint(0, 3)}).sample(20, seed=0)
    result = run_fit(lambda x: np.hstack([x, x**2]), 1e-4, [1.0, 1.0], members=members, moves=1)
    assert (result.samples == 1).all() and sum(record.kind == "emulation" for record in result.history) <= 3


def test_forecasts_with_unknown_noise_and_forecast_only_parameter():
    def model(x):
        return pd.DataFrame(
            np.column_stack([x[:, 0] * x[:, 2], predict_decay(x[:, :2])]), columns=["later", *"abcdefgh"]
        )

    prior = faki.Prior({"size": stats.lognorm(0.5, scale=2), "rate": stats.uniform(0, 2), "gain": stats.norm(3, 1)})
    noise, y = faki.UnknownNoise(stats.loguniform(1e-3, 10)), dict(zip("abcdefgh", Y, strict=True))
    result = run_fit(model, noise, y, members=prior.sample(40, seed=0))
    draws = compute_reference(lambda x: -4 * np.log(((predict_decay(x) - Y) ** 2).sum(1)))[0]
    assert score.compute_error(result.samples[:, :2], draws) < 0.3 and result.noise_samples.shape == (4000, 1)
    assert result.output_names[-1] == "later"
    assert np.std(result.outputs[:, -1] - result.samples[:, 0] * result.samples[:, 2]) < 0.05


def test_four_modes_have_correct_weights():
    problem = build_multimodal_problem(4, 3, 0)
    result = run_fit(problem.forward, problem.gamma, problem.y, members=problem.prior.sample(50, seed=0))
    quadrants = (problem.unrotated(problem.reference)[:, :2] > 0) @ [1, 2]
    np.testing.assert_allclose(result.modes, np.sort(np.bincount(quadrants))[::-1] / len(quadrants), atol=0.04)
    assert_width(problem.forward(result.samples).std(0), problem.forward(problem.reference).std(0), 500)


def test_rough_model_falls_back_to_sweeps(tmp_path, monkeypatch):
    override_config(monkeypatch, "emulation", max_useful_error=0.0)

    def rough(x):
        return predict_decay(x) + 0.07 * np.sin(1e4 * x @ np.random.default_rng(0).normal(size=(2, 8)))

    result = run_fit(rough, max_evaluations=600, checkpoint=tmp_path / "run")
    assert "fallback" in get_findings_by_code(result) and "emulator" not in get_findings_by_code(result)
    assert ("handed_over" in get_findings_by_code(result)) == (
        result.n_iterations == 0
    ) and result.verdict != "reliable"
    assert result.history[-1].kind == "sweep" and len(result.runs) == result.n_evaluations
    draws = compute_gaussian_reference(rough)[0]
    assert score.compute_error(result.samples, draws) < score.limit(len(result.samples))
    more = run_fit(rough, draws=200, checkpoint=tmp_path / "run").samples  # 40 are too few to tell the width
    assert score.compute_error(more, draws) < score.limit(200)
    assert_width(more.std(0), draws.std(0), 100)


def test_fallback_removes_spurious_peak_at_discontinuity(tmp_path):
    problem = exact_cases.build_decay_problem(exact_cases.predict_jump, 0)
    settings = {"members": problem.prior.sample(50, 1), "seed": 1, "checkpoint": tmp_path / "run"}
    result = run_fit(problem.forward, problem.gamma, problem.y, **settings)
    assert "fallback" in get_findings_by_code(result) and problem.error(result) < score.limit(50)
    more = run_fit(problem.forward, problem.gamma, problem.y, draws=200, **settings)  # 50 are too few to tell the width
    assert problem.error(more) < score.limit(200)
    assert_width(more.std, problem.reference.std(0), 100)


class LinearEmulator:
    """A custom emulator: least squares."""

    memory = None

    def fit(self, training, previous, generator):
        fitted, design = LinearEmulator(), torch.nn.functional.pad(training.inputs, (1, 0), value=1.0)
        fitted.weights = torch.linalg.lstsq(design, training.targets).solution
        fitted.errors = training.targets - design @ fitted.weights
        return fitted

    def predict(self, inputs):
        return self.weights[0] + inputs @ self.weights[1:], inputs.new_ones(len(inputs))

    def held_out(self):
        return torch.arange(len(self.errors)), self.errors, self.errors.new_ones(len(self.errors))


def test_custom_emulator_in_high_dimension_with_tensors(make_linear):
    linear = make_linear(d=24, m=10)
    members = linear.prior.sample(40, seed=0, like=torch.zeros(1))
    matrix = torch.tensor(linear.matrix, dtype=torch.float32)
    result = run_fit(lambda x: x @ matrix.T, linear.gamma, linear.y, members=members, emulator=LinearEmulator())
    assert result.samples.dtype == torch.float32 and result.verdict == "reliable"
    assert linear.recovered(result.samples, errors=6)


def test_unsupported_settings_raise_before_any_run():
    with pytest.raises(ValueError, match="prior's density"):
        faki.FAKI(None, 0.01, emulator="auto").start(PRIOR.sample(40).values, Y)
    with pytest.raises(ValueError, match='add emulator="auto"'):
        run_fit(emulator=None, correction=None, draws=1000)
    with pytest.raises(ValueError, match="runs × outputs"):
        faki.FAKI(None, 0.01, emulator="auto").start(PRIOR.sample(5000), np.zeros(25_001))


def test_validation_fails_on_scatter_or_on_relevant_probe():
    zeros, config, close = torch.zeros(25).double(), EmulationConfig(tolerance=0.3), 3 + 0.05 * draw_normal(25)
    design = Design(
        draw_count=20, unknowns=None, predicted_log_likelihoods=zeros, log_prior=zeros, repeated_rows=zeros[:0]
    )

    def has_passed(actual):
        return validate_log_likelihoods(config.validation, design, actual, zeros == 0, 2).has_passed(config)

    assert has_passed(close) and not has_passed(3 + 0.5 * draw_normal(25))
    assert not has_passed(close.index_fill(0, torch.tensor([22]), 5.0))
    assert has_passed(close.index_fill(0, torch.tensor([22]), -50.0))


@pytest.mark.parametrize("status", [EmulationStatus.PASSED, EmulationStatus.APPROXIMATE])
def test_reopened_state_trains_again_and_repeats_no_outlier_after_pass(status):
    ended = EmulationState(status=status).replace_exploration(training_run_count=80)
    reopened = reopen_state(ended)
    assert ended.has_ended and not (reopened.has_ended or reopened.has_failed)
    assert reopened.exploration.training_run_count == 0
    assert reopened.validation.is_outlier_repeated == (status is EmulationStatus.PASSED)
