import itertools

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.emulators.emulated_model import EmulatorConfig
from faki.emulators.network import Network
from faki.emulators.warped_process import WarpedProcess
from faki.phases.correction import CorrectionConfig, estimate_distance, estimate_prior_error
from faki.sampling.resampling import thin_rows
from tests.phases.configs import override_config

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR = faki.Prior({"a": stats.norm(0, 10), "b": stats.norm(0, 10)})
GAMMA, Y = [0.01**2, 1.0], [0.0, 0.9]


def compute_rosenbrock(x):
    return np.stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]], axis=1)


def compute_exact_moments():
    a = np.linspace(-8, 8, 4001)
    weights = stats.norm.pdf(a, 0, 10) * stats.norm.pdf(a**2, 0, 10) * stats.norm.pdf(a, 0.9)
    values = np.stack([a, a**2])
    mean = np.average(values, 1, weights)
    return mean, np.sqrt(np.average((values - mean[:, None]) ** 2, 1, weights))


@pytest.fixture(scope="module")
def bare_fit():
    """A default fit from bare samples, and the row count of each round."""
    row_counts = []

    def forward(x):
        row_counts.append(len(x))
        return compute_rosenbrock(x)

    return faki.FAKI(forward, GAMMA, seed=0).fit(PRIOR.sample(200, seed=0).values, Y), row_counts


def test_default_call_gives_exact_moments(bare_fit):
    result, (mean, std) = bare_fit[0], compute_exact_moments()
    assert result.verdict == "reliable" and result.converged and result.error < 0.3
    assert (abs(result.mean - mean) < 0.15 * std).all() and (abs(result.std / std - 1) < 0.15).all()


def test_rounds_and_samples_keep_member_count(bare_fit):
    result, row_counts = bare_fit
    assert set(row_counts) == {200} and result.samples.shape == result.prior_samples.shape == (200, 2)
    assert result.n_evaluations == sum(row_counts) <= 2 * 200 * result.n_iterations
    assert np.allclose(result.runs.outputs, compute_rosenbrock(result.runs.parameters))


def test_run_that_is_saved_in_every_round_ends_identically(bare_fit, tmp_path):
    run = faki.FAKI(None, GAMMA, seed=0).start(PRIOR.sample(200, seed=0).values, Y)
    while not run.done:
        run.tell(compute_rosenbrock(run.ask()))
        run.save(tmp_path / "run.faki")
        run = faki.load(tmp_path / "run.faki")
    assert np.array_equal(run.result().samples, bare_fit[0].samples)


def test_checkpoint_switches_correction_on_and_off_without_repeating_runs(tmp_path):
    members, path = PRIOR.sample(50, seed=1), tmp_path / "run.faki"
    plain, corrected, enlarged, restored = (
        faki.FAKI(compute_rosenbrock, GAMMA, seed=0, **settings).fit(members, Y, checkpoint=path)
        for settings in ({"correction": None}, {}, {"draws": 500}, {"correction": None})
    )
    assert {record.kind for record in plain.history} == {"kalman"}
    assert corrected.betas == plain.betas and corrected.diagnostics["correction"]["accepted"]
    assert len(enlarged.samples) == 500 and enlarged.verdict == "reliable"
    assert np.array_equal(restored.samples, plain.samples) and restored.verdict == plain.verdict


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "auto"),
        ({"flow": "neural"}, "auto"),
        ({"flow": "nflows"}, None),
        ({"flow": "identity"}, None),
        ({"schedule": 4}, None),
        ({"stop": "consensus"}, None),
        ({"schedule": 4, "correction": "auto"}, "auto"),
    ],
)
def test_default_depends_on_named_algorithm(settings, expected):
    assert faki.FAKI(None, 1.0, **settings).correction == expected


def test_eki_and_geki_default_to_none():
    assert faki.EKI(None, 1.0, flow="maf").correction is None and faki.GEKI(None).correction is None


@pytest.mark.parametrize("settings", [{"correction": "on"}, {"correction": "auto", "stop": "consensus"}])
def test_invalid_correction_is_refused(settings):
    with pytest.raises(ValueError, match="correction"):
        faki.FAKI(None, 1.0, **settings)


@pytest.mark.parametrize("shape", [(100, 3), (20, 50)])
def test_linear_gaussian_problem_keeps_kalman_members(shape):
    matrix = np.random.default_rng(0).normal(size=(shape[1], 4))
    members = faki.Prior({"x": stats.norm(np.zeros(shape[1]))}).sample(shape[0], seed=0)
    default, plain = (
        faki.FAKI(lambda x: x @ matrix, 0.01, seed=0, **settings).fit(members, np.ones(4))
        for settings in ({}, {"correction": None})
    )
    assert np.array_equal(default.samples, plain.samples) and default.n_evaluations == plain.n_evaluations


def test_linear_model_with_skewed_prior_is_corrected_without_further_runs():
    members = faki.Prior({"a": stats.expon()}).sample(200, seed=0)
    result = faki.FAKI(lambda x: x, 0.5**2, seed=0, draws=2000).fit(members, [0.2])
    exact = stats.truncnorm(0.1, np.inf, -0.05, 0.5)
    assert result.n_evaluations == 200 * result.n_iterations and len(result.samples) == 2000
    assert stats.kstest(result.samples[:, 0], exact.cdf).statistic < 0.05


def test_model_runs_and_samples_stay_in_support_of_bare_fractions():
    members = np.random.default_rng(3).dirichlet([2, 2, 2, 2], 300)
    result = faki.FAKI(lambda x: x[:, :3], 0.04**2, seed=0).fit(members, [0.4, 0.3, 0.28])
    assert (result.runs.parameters >= 0).all() and (result.samples >= 0).all()
    exact = np.random.default_rng(0).dirichlet([2, 2, 2, 2], 400_000)
    weights = stats.norm.pdf(exact[:, :3], [0.4, 0.3, 0.28], 0.04).prod(1)
    mean = np.average(exact, 0, weights)
    assert (abs(result.mean - mean) < 0.4 * np.average((exact - mean) ** 2, 0, weights) ** 0.5).all()


def test_steps_that_reach_default_cap_are_corrected():
    members = faki.Prior({"a": stats.norm()}).sample(10, seed=0)
    result = faki.FAKI(lambda x: x**3 + x, 0.01**2, ess=0.9999, draws=2000, seed=0).fit(members, [2.0])
    assert result.n_iterations == 300 and result.betas[-1] < 1 and result.converged
    assert result.mean == pytest.approx([1], abs=0.0005) and result.std == pytest.approx([0.01 / 4], rel=0.1)


def compute_cubic(x):
    return x[:, :1] + 0.1 * x[:, :1] ** 3


@pytest.mark.parametrize(
    ("members", "y"),
    [
        (np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], 100), 5.0),
        (np.repeat(np.random.default_rng(0).normal(size=(20, 3)), 20, 0), 1.0),
    ],
    ids=["weak correlation", "repeated rows"],
)
def test_samples_that_leave_prior_uncertain_are_not_reliable(members, y):
    result = faki.FAKI(compute_cubic, 0.1, seed=0).fit(members, [y])
    assert result.error > 0.3 and "prior_error" in {finding.code for finding in result.findings}


def test_large_ensemble_keeps_its_rows_and_tolerates_failed_probes():
    row_counts = []

    def forward(x):
        row_counts.append(len(x))
        return np.where(x < -3, np.nan, compute_cubic(x)) if len(row_counts) > 2 else compute_cubic(x)

    members = faki.Prior({"a": stats.norm()}).sample(1000, seed=0)
    result = faki.FAKI(forward, 0.1, max_failures=0, seed=0).fit(members, [2.0])
    assert set(row_counts) == {1000} and len(result.samples) == 1000 and result.verdict == "reliable"


@pytest.mark.parametrize("convert", [np.asarray, lambda outputs: dict(zip(("curve", "a"), outputs.T, strict=True))])
def test_batched_model_that_raises_for_probes_gives_exact_moments(convert):
    members, rejected_counts = PRIOR.sample(100, seed=0), []
    run = faki.FAKI(None, GAMMA, seed=0, correction=None).start(members, Y)
    while not run.done:
        run.tell(compute_rosenbrock(run.ask()))
    calls = itertools.count()

    def forward(x):
        if next(calls) >= run.round and (abs(x[:, 0]) > 5).any():
            rejected_counts.append(len(x))
            raise ValueError("a is out of range")
        return convert(compute_rosenbrock(x))

    result, (mean, std) = faki.FAKI(forward, GAMMA, seed=0, draws=4000).fit(members, Y), compute_exact_moments()
    assert {1, 100} <= set(rejected_counts)
    assert np.all(abs(result.mean - mean) < 0.2 * std) and np.allclose(result.std, std, rtol=0.2)


def test_model_that_breaks_during_correction_raises_its_error():
    run = faki.FAKI(None, GAMMA, seed=0, correction=None).start(PRIOR.sample(100, seed=0), Y)
    while not run.done:
        run.tell(compute_rosenbrock(run.ask()))
    calls = itertools.count()

    def forward(x):
        if next(calls) >= run.round:
            raise RuntimeError("the licence has expired")
        return compute_rosenbrock(x)

    with pytest.raises(faki.ModelError, match=r"raised RuntimeError .* the licence has expired"):
        faki.FAKI(forward, GAMMA, seed=0).fit(PRIOR.sample(100, seed=0), Y)
    assert next(calls) <= run.round + 12


def test_distance_from_constant_draws_is_zero_only_for_equal_members():
    draws = torch.ones(50, 1, dtype=torch.float64)
    assert estimate_distance(draws, draws) == 0 and estimate_distance(draws + 1, draws) > 100


def test_network_replaces_process_that_uses_too_few_runs(monkeypatch):
    process = WarpedProcess(max_run_count=20, runs_per_input=5)
    candidates = EmulatorConfig(process=process, network=Network(width=32), min_network_runs=500)
    override_config(monkeypatch, "correction_emulation", candidates=candidates)
    rng = np.random.default_rng(0)
    matrix, draws = rng.normal(size=(4, 3)), rng.normal(size=(200_000, 4))
    members = faki.Prior({"x": stats.norm(np.zeros(4))}).sample(300, seed=0)
    result = faki.FAKI(lambda x: np.tanh(x @ matrix), 0.2**2, seed=0).fit(members, [0.8, -0.5, 0.3])
    weights = stats.norm.pdf(np.tanh(draws @ matrix), [0.8, -0.5, 0.3], 0.2).prod(1)
    mean = np.average(draws, 0, weights)
    std = np.average((draws - mean) ** 2, 0, weights) ** 0.5
    assert result.diagnostics["emulator"]["kind"] == "network"
    assert (abs(result.mean - mean) < 0.2 * std).all() and (abs(result.std / std - 1) < 0.2).all()


def test_unlearnable_model_returns_kalman_members():
    def forward(x):
        return x + np.sin(1e4 * x[:, ::-1])

    members = faki.Prior({"x": stats.norm(np.zeros(2))}).sample(50, seed=0)
    default, plain = (
        faki.FAKI(forward, 0.3**2, seed=0, correction=correction).fit(members, [0.0, 0.0])
        for correction in ("auto", None)
    )
    assert np.array_equal(default.samples, plain.samples) and default.converged and default.verdict != "reliable"
    assert "uncorrected" in {finding.code for finding in default.findings}
    assert default.n_evaluations <= 2 * plain.n_evaluations


def test_prior_error_matches_sampling_error_of_uninformed_parameter():
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(4000, 1, generator=generator, dtype=torch.float64)
    samples = np.random.default_rng(0).normal(size=(2000, 100))
    expected = np.median(abs(samples.mean(1)) + 1.96 * abs(samples.std(1) - 1))
    config = CorrectionConfig(replicate_count=2001)
    assert estimate_prior_error(config, draws, draws, 100, generator) == pytest.approx(expected, rel=0.1)
    assert estimate_prior_error(config, draws / 100, draws, 100, generator) < expected / 30


def test_prior_error_exceeds_tolerance_beyond_outermost_samples():
    """400 samples of a Student-t can pass for normal, although its posterior out there is 0.9 sds from a normal's."""
    samples = torch.tensor(stats.norm.ppf((np.arange(400) + 0.5) / 400))[:, None]
    config, generator = CorrectionConfig(), torch.Generator().manual_seed(0)
    assert estimate_prior_error(config, 3 + 0.4 * samples, samples, 400, generator) > 0.3
    assert estimate_prior_error(config, 1 + 0.4 * samples, samples, 400, generator) < 0.1


def test_thinning_matches_moments_and_keeps_distribution():
    generator = torch.Generator().manual_seed(0)
    rows = torch.empty(4000, 5, dtype=torch.float64).exponential_(generator=generator)
    thinned = thin_rows(rows, 200, generator)
    assert len(thinned.unique(dim=0)) == 200
    assert (thinned.mean(0) - rows.mean(0)).abs().max() < 0.5 / 200**0.5
    assert stats.kstest(thinned.flatten(), "expon").statistic < 0.06


def test_nonlinearity_is_measured_in_whitened_outputs():
    """The noise is almost all common to both outputs, so their difference is measured 70 times as precisely as each."""
    Gamma, y = np.array([[1, 0.9999], [0.9999, 1]]), np.array([0.0, 0.06])

    def forward(x):
        return np.column_stack([0 * x[:, 0], 0.02 * np.exp(x[:, 0] / 1.5)])

    grid = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(grid) * stats.multivariate_normal(y, Gamma).pdf(forward(grid[:, None]))
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    result = faki.FAKI(forward, Gamma, seed=0).fit(faki.Prior({"a": stats.norm()}).sample(200, seed=0), y)
    assert result.diagnostics["correction"]["accepted"]
    assert result.mean[0] == pytest.approx(mean, abs=0.2 * std)
