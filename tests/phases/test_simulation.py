"""`emulator="auto"` for a random model, against exact posteriors."""

import numpy as np
import pytest
from scipy import stats

import faki
from experiments.harness import score
from experiments.problems import normal_model
from experiments.problems.simulator import append_sd
from faki.neural_likelihood.density import DensityConfig
from tests.findings import get_findings_by_code
from tests.phases.configs import override_config
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm()})
Y = np.array([1.0, 6.0, 7.0])


def simulate(theta, rng):
    """The size of a, a count that tells of b, and a constant."""
    return np.column_stack(
        [rng.normal(abs(theta[:, 0]), 0.2), rng.poisson(3 * np.exp(theta[:, 1])), 7 + 0 * theta[:, 0]]
    )


def build_geki(budget, model=simulate, **options):
    return faki.GEKI(model, emulator="auto", max_evaluations=budget, seed=0, **options)


@pytest.fixture
def reduce_iteration_counts(monkeypatch):
    override_config(monkeypatch, "simulation", density=DensityConfig(min_steps=10, thorough_step_factor=2.0))


def test_bimodal_posterior_with_count_constant_and_failure_region(monkeypatch):
    override_config(monkeypatch, "simulation", density=DensityConfig(min_steps=50, thorough_step_factor=5.0))

    def failing(theta, rng):
        return np.where(theta[:, 1:] > 1.0, np.nan, simulate(theta, rng))

    result = build_geki(1500, failing).fit(PRIOR.sample(500, seed=0), Y)
    a, b = result.samples.T
    grid = np.linspace(-3, 1, 2000)
    weights = stats.norm.pdf(grid) * stats.poisson.pmf(6, 3 * np.exp(grid))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    # Some 300 runs lie in the posterior, so a fifth of an sd is over three standard errors.
    assert abs(b.mean() - mean) < 0.2 * sd and b.std() == pytest.approx(sd, rel=0.2) and (b > 1.05).mean() < 0.01
    assert abs(a).mean() == pytest.approx(1 / 1.04, abs=0.04) and abs(a).std() == pytest.approx(0.196, rel=0.2)
    assert result.modes == pytest.approx([0.5, 0.5], abs=0.1)
    assert result.samples.shape == (4000, 2) and result.n_evaluations == len(result.runs) == 1500
    assert result.converged and result.verdict != "unreliable"
    assert result.prediction_mean[[0, 2]] == pytest.approx([1 / 1.04, 7], abs=0.06)


def test_resumed_run_is_identical_and_few_runs_are_not_reliable(reduce_iteration_counts, tmp_path):
    method, members, path = build_geki(200, draws=50), PRIOR.sample(50, seed=0), tmp_path / "run.faki"
    whole, rounds = method.fit(members, Y), []

    def interrupted(theta, rng):
        rounds.append(None)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return simulate(theta, rng)

    with pytest.raises(KeyboardInterrupt):
        build_geki(200, interrupted, draws=50).fit(members, Y, checkpoint=path)
    resumed = method.fit(members, Y, checkpoint=path)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert whole.history[-1].kind == "simulation" and "finished after 4 rounds, at beta = 1" in whole.summary()
    assert whole.samples.shape == (50, 2) and whole.verdict != "reliable" and "held_out" in get_findings_by_code(whole)


def test_unreachable_data_are_unreliable(reduce_iteration_counts):
    result = build_geki(400).fit(PRIOR.sample(400, seed=0), [-3.0, 6.0, 8.0])
    assert result.verdict == "unreliable" and {"atypical", "unreached"} <= set(get_findings_by_code(result))


def test_insufficient_budget_is_reported():
    assert "not_learnt" in get_findings_by_code(build_geki(60).fit(PRIOR.sample(20, seed=0), Y))


def simulate_noisy(x, rng):
    return rng.normal(x, 0.4)


def sample_scalar_prior(count):
    return faki.Prior({"a": stats.norm()}).sample(count, seed=0)


def test_random_model_with_gamma_adds_both_noises_and_keeps_reused_runs(reduce_iteration_counts):
    result = faki.FAKI(simulate_noisy, 0.3**2, emulator="auto", max_evaluations=600, seed=0).fit(
        sample_scalar_prior(100), [0.5]
    )
    assert "random_model" in get_findings_by_code(result) and result.noise_std[0] == pytest.approx(0.5, rel=0.13)
    assert result.mean[0] == pytest.approx(0.4, abs=0.12) and result.std[0] == pytest.approx(0.2**0.5, rel=0.13)
    method = faki.FAKI(simulate_noisy, 0.3**2, emulator="auto", refine=1, max_evaluations=200, seed=0)
    more = method.fit(sample_scalar_prior(100), [0.5], reuse=result)
    assert len(more.runs) == len(result.runs) + more.n_evaluations
    assert more.samples.shape == (4000, 1) and more.converged


def get_last_round_kind(model, seed):
    """The kind of the last round, if the run is left once it has taken the route for random models."""
    run, rng = (
        faki.FAKI(None, 0.1**2, emulator="auto", seed=seed).start(sample_scalar_prior(50), [2.0]),
        np.random.default_rng(seed),
    )
    while not run.done and all(record.kind == "emulation" for record in run.history):
        run.tell(model(run.ask(), rng))
    return run.history[-1].kind


def simulate_locally_random(x, rng):
    return x + (x < 0) * rng.normal(0, 3, x.shape)


def simulate_intermittently_random(x, rng):
    """Two runs of every round are far off. Were their number and size left to chance, a fit might meet none."""
    jumps = np.zeros_like(x)
    jumps[rng.choice(len(x), 2, replace=False), 0] = rng.choice([-1, 1], 2) * rng.uniform(3, 6, 2)
    return x + jumps


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("model", [simulate_locally_random, simulate_intermittently_random])
def test_local_or_intermittent_randomness_is_detected(reduce_iteration_counts, model, seed):
    assert get_last_round_kind(model, seed) == "simulation"


def test_rounding_in_large_outputs_is_not_treated_as_randomness():
    def model(x, rng):
        return np.where(x < -1, 1e7, x) * rng.normal(1, 1e-6, x.shape)

    result = faki.FAKI(model, 0.1**2, emulator="auto", draws=200, seed=0).fit(sample_scalar_prior(50), [2.0])
    assert "random_model" not in get_findings_by_code(result)


def test_simulator_drift_after_checkpoint_is_reported(reduce_iteration_counts, tmp_path):
    build_geki(400, simulate_noisy).fit(sample_scalar_prior(200), [0.5], checkpoint=tmp_path / "run.faki")
    result = build_geki(600, lambda x, rng: simulate_noisy(x + 0.5, rng)).fit(
        sample_scalar_prior(200), [0.5], checkpoint=tmp_path / "run.faki"
    )
    assert "drift" in get_findings_by_code(result) and result.verdict == "unreliable"


def test_invalid_summary_raises():
    method = build_geki(200, summary=lambda data: data.mean(1))
    with pytest.raises(ValueError, match="summary of y is all NaN"):
        method.start(sample_scalar_prior(50), [1.0, np.nan])
    with pytest.raises(ValueError, match="give the summaries"):
        method.start(sample_scalar_prior(50), [1.0, 2.0], reuse=(np.zeros((9, 1)), np.zeros((9, 2))))


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_reused_runs_are_kept_unless_simulator_changed(reduce_iteration_counts, shift):
    points, noises = np.random.default_rng(1).normal(size=(2, 500, 1))
    method = build_geki(180, lambda x, rng: simulate_noisy(x + shift, rng))
    result = method.fit(sample_scalar_prior(60), [0.5], reuse=(points, points + 0.4 * noises))
    assert ("stale_runs" in get_findings_by_code(result)) == bool(shift) and len(result.runs) == (180 if shift else 680)
    assert result.mean[0] == pytest.approx((0.5 - shift) / 1.16, abs=0.15)
    assert_width(result.std, 0.4 / 1.16**0.5, 80)


def test_reuse_changes_model_random_stream():
    first, reuse = [], (np.zeros((2, 1)), np.zeros((2, 1)))

    def stopped(x, rng):
        first.append(rng.random())
        raise KeyboardInterrupt

    for earlier in (None, None, reuse):
        with pytest.raises(KeyboardInterrupt):
            build_geki(200, stopped).fit(sample_scalar_prior(50), [0.5], reuse=earlier)
    assert first[0] == first[1] != first[2]


def test_summaries_are_chosen_for_redundant_output(monkeypatch):
    override_config(monkeypatch, "simulation", density=DensityConfig(min_steps=30, thorough_step_factor=6.0))
    problem = normal_model.build_problem(10)
    y = problem.simulate(normal_model.TRUTH[None], rng := np.random.default_rng(0))[0]
    result = problem.fit_geki(y, 400, 0, summary=append_sd, emulator="auto", max_evaluations=1200)
    assert "summarised" in get_findings_by_code(result)
    assert score.compute_error(result.samples, normal_model.sample_posterior(y, 10_000, rng)) < 0.6
