import numpy as np
import pytest
import torch
from scipy import stats

from faki.errors import InversionWarning
from faki.likelihood_free import abc_log_likelihood, ienki

METHODS = ["ienki", "kernel", "synthetic"]
OBSERVED, SCALE = np.array([0.5, 1.0, 2.0]), np.array([1.0, 0.5, 3.0])


def draw_skewed(count=60):
    return np.random.default_rng(0).exponential(size=(count, 3)) @ np.triu(np.ones((3, 3)))


def compute_synthetic_likelihood(simulations, observed, widths):
    covariance = np.cov(simulations.T) + np.diag(widths**2)
    return stats.multivariate_normal(simulations.mean(0), covariance).logpdf(observed)


@pytest.mark.parametrize("epsilon", [30.0, 0.1, 1e-6])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "synthetic"},
        {"steps": 1},
        {"shifter": "square_root"},
        {"shifter": "adjustment"},
        {"shifter": "square_root", "steps": "adaptive"},
        {"shifter": "adjustment", "steps": 7, "skip": 1e-9},
    ],
)
def test_deterministic_direct_estimate_is_synthetic_likelihood(epsilon, options):
    estimate = abc_log_likelihood(draw_skewed(), OBSERVED, epsilon, scale=SCALE, **options)
    assert estimate == pytest.approx(
        compute_synthetic_likelihood(draw_skewed(), OBSERVED, epsilon * SCALE), abs=1e-8, rel=0
    )


@pytest.mark.parametrize("shifter", ["square_root", "adjustment"])
def test_more_statistics_than_simulations(shifter):
    simulations, observed = np.random.default_rng(0).normal(size=(8, 20)), np.zeros(20)
    estimate = abc_log_likelihood(simulations, observed, 0.3, shifter=shifter, steps=5)
    assert estimate == pytest.approx(
        compute_synthetic_likelihood(simulations, observed, np.full(20, 0.3)), abs=1e-8, rel=0
    )


def test_gaussian_kernel():
    densities = stats.multivariate_normal(OBSERVED, np.diag((0.7 * SCALE) ** 2)).pdf(draw_skewed())
    estimate = abc_log_likelihood(draw_skewed(), OBSERVED, 0.7, method="kernel", scale=SCALE)
    assert estimate == pytest.approx(np.log(densities.mean()))


def test_uniform_kernel_is_inside_fraction_over_volume():
    points, options = [[0, 0], [1.9, 0], [0, 5.9], [1.9, 5.9]], {"method": "kernel", "kernel": "uniform"}
    assert abc_log_likelihood(points, [0, 0], 2, scale=[1, 3], **options) == pytest.approx(np.log(0.75 / (12 * np.pi)))
    assert abc_log_likelihood(points, [9, 9], 2, **options) == -np.inf


def test_one_unbiased_step_is_unbiased_and_direct_one_is_not():
    rng, observed = np.random.default_rng(0), np.array([1.2, -1.2])
    exact = stats.norm(0, np.hypot(1, 0.3)).logpdf(observed).sum()

    def standard_errors_off(estimator):
        draws = rng.normal(size=(2500, 8, 2))
        logs = [abc_log_likelihood(s, observed, 0.3, estimator=estimator, steps=1, seed=rng) for s in draws]
        ratios = np.exp(np.array(logs) - exact)
        return abs(ratios.mean() - 1) / stats.sem(ratios)

    assert standard_errors_off("unbiased") < 3
    assert standard_errors_off("direct") > 5


@pytest.mark.parametrize("shifter", ["stochastic", "square_root", "adjustment"])
@pytest.mark.parametrize(("estimator", "steps"), [("direct", 5), ("unbiased", 5), ("path", 30)])
def test_every_estimator_finds_gaussian_likelihood(shifter, estimator, steps):
    simulations = np.random.default_rng(0).normal(size=(4000, 2))
    estimate = abc_log_likelihood(simulations, [0.5, 0], 0.2, estimator=estimator, shifter=shifter, steps=steps, seed=0)
    assert estimate == pytest.approx(stats.norm(0, np.hypot(1, 0.2)).logpdf([0.5, 0]).sum(), abs=0.1)


def test_error_stays_flat_as_kernel_narrows_while_kernel_abc_grows():
    def error(epsilon, method):
        draws = np.random.default_rng(0).normal(size=(40, 200))
        logs = [abc_log_likelihood(s, 0, epsilon, method=method, steps=5, seed=k) for k, s in enumerate(draws)]
        return np.sqrt(np.mean((np.exp(logs) - stats.norm(0, np.hypot(1, epsilon)).pdf(0)) ** 2))

    assert error(1e-4, "ienki") < 1.5 * error(0.1, "ienki") < 0.08
    assert error(1e-4, "kernel") > 5 * error(0.1, "kernel")


@pytest.mark.parametrize(("ratio", "expected"), [(4.0, 0.2), (1.0, 0.5), (0.25, 0.8), (0.0, 1.0)])
def test_closed_form_schedule(ratio, expected):
    assert [ienki.compute_scheduled_beta(t, 10, ratio) for t in (5, 10)] == pytest.approx([expected, 1])


def test_skipping_jumps_only_when_simulations_look_normal():
    normal = np.random.default_rng(1).normal(size=(200, 3))
    for simulations, jumps in [(normal, True), (draw_skewed(200), False)]:
        estimate = abc_log_likelihood(simulations, OBSERVED, 0.1, skip=0.01, seed=0)
        assert (abs(estimate - compute_synthetic_likelihood(simulations, OBSERVED, np.full(3, 0.1))) < 1e-9) == jumps


@pytest.mark.parametrize("method", METHODS)
def test_diverged_simulations_count_as_zero(method):
    diverged = np.array([[np.nan, 0, 0], [0, -np.inf, 0], [0, 0, 1e200], [1e30, 1e30, 0]])
    options = {"method": method, "steps": 5, "seed": 0}
    estimate = abc_log_likelihood(np.vstack([diverged, draw_skewed()]), OBSERVED, 0.5, **options)
    assert estimate == pytest.approx(abc_log_likelihood(draw_skewed(), OBSERVED, 0.5, **options) + np.log(60 / 64))
    with pytest.warns(InversionWarning, match="Too few"):
        assert abc_log_likelihood(diverged[:3], OBSERVED, 0.5, **options) == -np.inf


@pytest.mark.parametrize("shifter", ["stochastic", "square_root", "adjustment"])
@pytest.mark.parametrize("options", [{"steps": 5}, {"steps": "adaptive"}, {"skip": 0.1}, {"estimator": "path"}])
def test_statistics_with_no_variance(shifter, options):
    estimate = abc_log_likelihood(np.full((20, 2), 0.1), [0.1, 0.4], 0.2, shifter=shifter, seed=0, **options)
    assert estimate == pytest.approx(stats.norm(0.1, 0.2).logpdf([0.1, 0.4]).sum())


def test_constant_and_repeated_statistic_beside_others():
    simulations, observed = np.column_stack([draw_skewed(), np.full(60, 50), draw_skewed()[:, 0]]), [*OBSERVED, 50, 0.5]
    estimate = abc_log_likelihood(simulations, observed, 0.01, shifter="adjustment", skip=0.1, steps=10)
    assert estimate == pytest.approx(compute_synthetic_likelihood(simulations, observed, np.full(5, 0.01)))


@pytest.mark.parametrize("method", METHODS)
def test_units_missing_statistics_and_tensors(method):
    options = {"method": method, "steps": 5, "seed": 3}
    plain, units = abc_log_likelihood(draw_skewed(), OBSERVED, 0.5, **options), np.array([1e-12, 1.0, 1e12])
    assert abc_log_likelihood(draw_skewed() * units, OBSERVED * units, 0.5, scale=units, **options) == pytest.approx(
        plain
    )
    padded = np.column_stack([draw_skewed(), np.full(60, np.nan)])
    assert abc_log_likelihood(padded, [*OBSERVED, np.nan], 0.5, **options) == pytest.approx(plain)
    tensor, state = torch.tensor(draw_skewed(), requires_grad=True), torch.get_rng_state()
    with torch.device("meta"):
        assert abc_log_likelihood(tensor, OBSERVED, 0.5, **options) == pytest.approx(plain)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"simulations": draw_skewed().T}, r"\(3, 60\) and \(3,\)"),
        ({"simulations": draw_skewed(1)}, "at least 2"),
        ({"simulations": draw_skewed(6), "estimator": "unbiased"}, "at least 7"),
        ({"observed": [np.inf, 0, 0]}, "no infinity"),
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": np.nan}, "epsilon"),
        ({"scale": [1, 0, 1]}, "positive"),
        ({"scale": [1, 1]}, "shape"),
        ({"method": "smc"}, "'ienki' or"),
        ({"shifter": "sqrt"}, "square_root"),
        ({"kernel": "uniform"}, "kernel must be 'gaussian'"),
        ({"method": "synthetic", "estimator": "path"}, "estimator must be"),
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"skip": True}, "level"),
        ({"skip": 0.1, "estimator": "path"}, "every target"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        abc_log_likelihood(**{"simulations": draw_skewed(), "observed": OBSERVED, "epsilon": 1.0} | change)


def test_torch_generator_seeds_estimate():
    def estimate(seed):
        return abc_log_likelihood(draw_skewed(), OBSERVED, 0.1, steps=3, seed=seed)

    generator = torch.Generator().manual_seed(1)
    assert estimate(generator) == estimate(torch.Generator().manual_seed(1)) != estimate(generator)
    with pytest.raises(TypeError, match="seed must be"):
        estimate("one")
