import numpy as np
import pytest
import torch
from scipy import stats

from experiments.problems import g_and_k, normal_model
from experiments.problems.simulator import append_sd
from faki import GEKI, InversionWarning, ModelError, Prior, PriorSamples
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
SHIFTERS = ["stochastic", "square_root", "adjustment"]


class Linear:
    """x ~ N(0, I) and y = Hx + noise whose neighbours have the given correlation."""

    def __init__(self, d, m, correlation=0.8, gain=3.0):
        self.matrix = np.random.default_rng(0).normal(size=(m, d)) * gain / np.sqrt(m)
        self.root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(np.arange(m), np.arange(m))))
        self.white = np.linalg.solve(self.root, self.matrix)
        self.covariance = np.linalg.inv(np.eye(d) + self.white.T @ self.white)

    def __call__(self, x, rng):
        return x @ self.matrix.T + rng.normal(size=(len(x), len(self.root))) @ self.root.T

    def draw(self, count, seed=0):
        """Prior samples, a truth and its data."""
        rng = np.random.default_rng([1, seed])
        x = rng.normal(size=(count + 1, len(self.covariance)))
        return x[1:], x[0], self(x[:1], rng)[0]

    def assert_posterior(self, samples, y):
        mean = self.covariance @ self.white.T @ np.linalg.solve(self.root, y)
        white = np.linalg.solve(np.linalg.cholesky(self.covariance), (samples - mean).T)
        assert np.abs(white.mean(1)).max() < 6 / np.sqrt(len(samples))
        assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / np.sqrt(len(samples))


@pytest.mark.parametrize(
    "options", [*({"shifter": name} for name in SHIFTERS), {"schedule": 1}, {"flow": "maf"}], ids=str
)
def test_recovers_linear_gaussian_posterior_without_gamma(options):
    model = Linear(3, 6)
    prior, _, y = model.draw(3000)
    result = GEKI(model, seed=0, **options).fit(prior, y)
    model.assert_posterior(result.samples, y)
    assert result.converged
    assert not result.warnings


def test_result_is_invariant_to_units():
    model, units = Linear(2, 4), np.array([1e-12, 1, 1e12, 1e3])
    prior, _, y = model.draw(200)
    scaled = GEKI(lambda x, rng: model(x * [1e9, 1e-9], rng) * units, seed=0).fit(prior * [1e-9, 1e9], y * units)
    np.testing.assert_allclose(scaled.samples * [1e9, 1e-9], GEKI(model, seed=0).fit(prior, y).samples, atol=1e-6)


def test_constant_repeated_and_dependent_outputs_change_nothing_and_are_reported():
    def padded(data):
        return np.column_stack([data, np.full(len(data), 0.1), data[:, 0], data[:, 1] - 2 * data[:, 2]])

    model = Linear(3, 6)
    prior, _, y = model.draw(3000)
    with pytest.warns(InversionWarning) as caught:
        result = GEKI(model, padded, seed=0).fit(prior, y)
    model.assert_posterior(result.samples, y)
    assert result.diagnostics["shrinkage"] > 0
    assert all(any(word in str(warning.message) for warning in caught) for word in ("constant", "shrinkage"))


@pytest.mark.parametrize("m", [30, 56, 150])
def test_spread_is_calibrated_with_many_outputs(m):
    """Plain least squares gives errors of about two of its own standard deviations at m = 30 and 150."""
    model, scores, spreads = Linear(3, m), [], []
    for seed in range(8):
        prior, truth, y = model.draw(60, seed)
        result = GEKI(model, seed=seed).fit(prior, y)
        scores.append((result.mean - truth) / result.std)
        spreads.append(result.std)
        assert m == 56 or (result.diagnostics["shrinkage"] > 0) == (m > 60)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert np.mean(spreads) < 0.5


@pytest.mark.parametrize(("curve", "y"), [(np.exp, 2.0), (lambda x: x**3, 1.0)])
def test_curvature_is_not_taken_for_noise(curve, y):
    grid = np.linspace(-4, 4, 20_001)
    weights = stats.norm.pdf(grid) * stats.norm(curve(grid), 0.05).pdf(y)
    mean, sd = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights))
    prior = np.random.default_rng(1).normal(size=(1000, 1))
    result = GEKI(lambda x, rng: rng.normal(curve(x), 0.05), shifter="adjustment", seed=0).fit(prior, [y])
    assert result.mean[0] == pytest.approx(mean, abs=0.4 * sd)
    assert result.std[0] == pytest.approx(sd, rel=0.25)


def test_pure_noise_returns_prior():
    prior = np.random.default_rng(1).normal(size=(100, 2))
    result = GEKI(lambda x, rng: rng.normal(size=(len(x), 60)), seed=0).fit(prior, np.zeros(60))
    assert result.std == pytest.approx(prior.std(0, ddof=1), rel=0.05)
    assert len(result.diagnostics["uninformed"]) == 2


@pytest.mark.parametrize("shifter", SHIFTERS)
def test_consensus_follows_tempered_mean(shifter):
    model = Linear(2, 6, correlation=0.0)
    prior, _, y = model.draw(1000)
    result = GEKI(model, stop="consensus", shifter=shifter, seed=0).fit(prior, y)
    precision = np.eye(2) + result.betas[-1] * model.white.T @ model.white
    tempered = np.linalg.solve(precision, result.betas[-1] * model.white.T @ np.linalg.solve(model.root, y))
    assert result.converged
    assert result.mean == pytest.approx(tempered, abs=0.1)
    assert (result.std < 0.11).all()


@pytest.mark.parametrize("shifter", SHIFTERS)
def test_step_above_one_gives_tempered_posterior(shifter):
    prior = np.random.default_rng(1).normal(size=(4000, 1))
    geki = GEKI(
        lambda x, rng: rng.normal(x), stop="consensus", schedule=[9.0], max_iterations=1, shifter=shifter, seed=0
    )
    result = geki.fit(prior, [1.0])
    assert (result.mean[0], result.std[0]) == pytest.approx((0.9, 0.1**0.5), rel=0.08)


def test_optimises_g_and_k_distribution():
    truth, y = g_and_k.draw_data_set(0)
    prior = Prior({name: stats.uniform(0, 10) for name in "ABgk"})
    result = GEKI(g_and_k.simulate, stop="consensus", seed=0).fit(prior.sample(500, seed=0), y)
    assert result.converged
    assert np.sqrt(np.mean((result.mean - truth) ** 2)) < 0.1


def test_scale_parameter_requires_summary():
    problem, rng = normal_model.build_problem(10), np.random.default_rng(0)
    y, prior = problem.simulate(normal_model.TRUTH[None], rng)[0], problem.prior.sample(1000, seed=0)
    assert GEKI(problem.simulate, seed=0).fit(prior, y).diagnostics["uninformed"] == ["σ"]
    result, exact = GEKI(problem.simulate, append_sd, seed=0).fit(prior, y), normal_model.sample_posterior(y, 4000, rng)
    assert result.diagnostics["uninformed"] == []
    assert (result.mean - exact.mean(0)) / exact.std(0) == pytest.approx([0, 0], abs=1)
    assert_width(result.std, exact.std(0), 70)


def test_counts_with_positive_rate():
    def simulator(rate, rng):
        return rng.poisson(rate, (len(rate), 40))  # raises for a negative rate

    prior = Prior({"rate": stats.expon()}).sample(1000, seed=1)
    result = GEKI(simulator, lambda counts: np.sqrt(counts.sum(1, keepdims=True)), seed=0).fit(prior, np.arange(40) % 2)
    assert result.mean[0] == pytest.approx(21 / 41, abs=0.04)
    assert result.std[0] == pytest.approx(21**0.5 / 41, rel=0.3)


def test_bounds_hold_when_data_pull_beyond_them():
    def simulator(x, rng):
        seen.append(x)
        return rng.normal(x, 0.1)

    seen, prior = [], PriorSamples(np.random.default_rng(1).random((300, 1)), bounds=[(0, 1)])
    result = GEKI(simulator, seed=0).fit(prior, [1.1])
    assert 0 < np.min(seen) <= np.max(seen) < 1
    assert 0.85 < result.mean[0] < result.samples.max() < 1


def test_failed_and_absurd_simulations():
    def simulator(x, rng):
        return model(x, rng) * rng.choice([1, np.nan, 1e200], (len(x), 1), p=[0.8, 0.15, 0.05])

    model = Linear(2, 4)
    prior, _, y = model.draw(2000)
    model.assert_posterior(GEKI(simulator, seed=0).fit(prior, y).samples, y)


def test_noiseless_output_determines_its_parameter():
    prior = np.random.default_rng(1).normal(size=(1000, 2))
    result = GEKI(lambda x, rng: rng.normal(x, [0, 1]), schedule=2, seed=0).fit(prior, [0.3, 1.0])
    assert result.samples[:, 0] == pytest.approx(0.3, abs=1e-6)
    assert (result.mean[1], result.std[1]) == pytest.approx((0.5, 0.5**0.5), abs=0.1)


@pytest.mark.parametrize(("count", "d", "m"), [(4, 1, 1), (4, 3, 20), (10, 30, 5)])
def test_tiny_ensembles_stay_finite(count, d, m):
    model = Linear(d, m)
    prior, _, y = model.draw(count)
    assert np.isfinite(GEKI(model, seed=0).fit(prior, y).samples).all()


def test_constant_simulator_is_refused():
    with pytest.raises(ModelError, match="same outputs"):
        GEKI(lambda x: np.ones((len(x), 2))).fit(np.random.default_rng(0).normal(size=(20, 1)), [0.0, 1.0])


@pytest.mark.parametrize("m", [3, 320])
def test_tensors_stay_on_their_device(m):
    def simulator(x, rng):
        return x + torch.randn((len(x), m), generator=rng, device=x.device)

    prior, y = torch.randn((200, 1), generator=torch.Generator().manual_seed(1)), torch.ones(m)
    with torch.device("meta"):
        result = GEKI(simulator, seed=0).fit(prior, y)
    assert float(result.mean) == pytest.approx(m / (m + 1), abs=0.3)
    assert_width(float(result.std), (m + 1) ** -0.5, 70)
