import numpy as np
import pytest
import torch
from scipy import stats

import faki
from experiments.mcmc.hard import compute_mode_weights
from experiments.problems import families, rosenbrock
from faki.phases.kalman import resampling
from faki.phases.mcmc import adaptation
from faki.phases.mcmc import phase as mcmc
from faki.phases.mcmc.adaptation import Adapter
from faki.phases.mcmc.state import Adaptation
from faki.sampling import convergence
from tests.findings import get_findings_by_code
from tests.sampling.harness import CHANCE, assert_exact
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PLANE = faki.Prior.from_transform(lambda u: u, 2)


@pytest.fixture
def reject_proposals(monkeypatch):
    """Breaks the sweeps: every proposal is rejected."""
    return lambda: monkeypatch.setattr(mcmc, "accept", lambda ratio, generator: torch.zeros_like(ratio).bool())


@pytest.fixture
def ignore_prior_ratio(monkeypatch):
    """Breaks the sweeps: the proposals' prior is taken to be the members'."""
    replace_impossible = mcmc.replace_impossible

    def ignore_prior(points, log_ratio, members, log_prior):
        log_ratio = log_ratio + log_prior(members) - log_prior(points.nan_to_num())
        return replace_impossible(points, log_ratio, members, log_prior)

    return lambda: monkeypatch.setattr(mcmc, "replace_impossible", ignore_prior)


def test_refined_rosenbrock_matches_exact_posterior():
    members = faki.Prior.from_transform(rosenbrock.from_normal, 2).sample(400, seed=0)
    exact = rosenbrock.forward(rosenbrock.sample_posterior(20_000, np.random.default_rng(0)))

    def draw_samples(broken):
        gamma = np.multiply(rosenbrock.GAMMA, 2 if broken else 1)
        result = faki.FAKI(rosenbrock.forward, gamma, refine="auto", seed=0).fit(members, rosenbrock.Y)
        assert result.verdict == "reliable" and not result.warnings
        return (exact < rosenbrock.forward(result.samples)[:, None]).mean(1)

    assert_exact(draw_samples)


def test_simulation_based_calibration():
    """Ranks of the true likelihood among the members', which see errors that a parameter's own ranks average away."""

    def forward(x):
        return np.c_[np.exp(x[:, 0]) + x[:, 1], np.sinh(1.5 * x[:, 1])]

    def compute_ranks(broken):
        rng, results = np.random.default_rng(0), []
        for seed in range(30):
            truth = rng.normal(size=(1, 2))
            y = forward(truth)[0] + 0.2 * rng.normal(size=2)
            inversion = faki.EKI(forward, 0.04, schedule=1, refine=0 if broken else 6, seed=seed)
            samples = inversion.fit(PLANE.sample(59, seed), y).samples
            actual, true = (np.c_[x, ((forward(x) - y) ** 2).sum(1)] for x in (samples, truth))
            results.append(((actual < true).sum(0) + rng.random(3)) / 60)
        return results

    assert_exact(compute_ranks)


def test_bounded_log_density_gives_conjugate_posterior(ignore_prior_ratio):
    shapes = [stats.beta(2, 5), stats.gamma(3), stats.weibull_max(2)]
    members = faki.PriorSamples(
        np.stack([shape.rvs(1000, random_state=index) for index, shape in enumerate(shapes)], axis=1),
        bounds=[(0, 1), (0, np.inf), (-np.inf, 0)],
        log_density=lambda x: sum(shape.logpdf(column) for shape, column in zip(shapes, x.T, strict=True)),
    )

    def draw_samples(broken):
        if broken:
            ignore_prior_ratio()
        # With y = 0 and unit noise this output has the likelihood x₀³ exp(−x₁).
        inversion = faki.EKI(lambda x: np.sqrt(2 * x[:, 1] - 6 * np.log(x[:, 0])), 1.0, refine=8, seed=0)
        samples, exact = inversion.fit(members, [0.0]).samples, [stats.beta(5, 5), stats.gamma(3, scale=0.5), shapes[2]]
        return np.column_stack([shape.cdf(column) for shape, column in zip(exact, samples.T, strict=True)])

    assert_exact(draw_samples)


def test_members_in_negligible_mode_are_replaced(reject_proposals):
    def forward(x):
        return np.where(x > 0, 30 * (x - 1), np.hypot(30 * (x + 1), 9))

    def draw_samples(broken):
        if broken:
            reject_proposals()
        inversion = faki.EKI(forward, 1.0, schedule=1, refine="auto", seed=0)
        result = inversion.fit(faki.Prior({"x": stats.norm()}).sample(200, seed=0), [0.0])
        assert "replaced" in [finding.code for finding in result.findings]
        if broken:
            assert (
                result.verdict == "unreliable"
                and result.findings[0].values["is_stalled"]
                and result.n_evaluations < 8000
            )
        return stats.norm(900 / 901, 901**-0.5).cdf(result.samples)

    assert_exact(draw_samples)


def test_failed_proposals_are_rejected_without_bias(linear, reject_proposals):
    def flaky(model):
        return lambda x, rng: np.where(rng.random((len(x), 1)) < 0.2, np.nan, model(x, rng))

    def draw_samples(broken):
        if broken:
            reject_proposals()
        inversion = linear.inversion("EKI", flaky, schedule=1, inflation=1.5, refine=8)  # which starts them too wide
        return inversion.fit(linear.prior.sample(1000, 0), linear.y).samples

    assert_exact(draw_samples, linear.recovered)


@pytest.mark.parametrize("options", [{}, {"moves": 1}], ids=["refine", "moves"])
def test_two_modes_keep_their_weights(options, monkeypatch):
    problem = families.build_multimodal_problem(2, 2, 0)
    exact = (problem.unrotated(problem.reference)[:, 0] < 0).mean()

    def estimate_weight(broken):
        if broken:  # plain Kalman steps, and too few sweeps to make up for them
            monkeypatch.setattr(resampling, "_can_resample", lambda *arguments: False)
        settings = {"refine": 1} if broken else {"refine": "auto", **options}
        result = faki.FAKI(problem.forward, 1.0, seed=0, **settings).fit(problem.prior.sample(200, 0), problem.y)
        assert (result.verdict == "reliable") != broken
        lighter = problem.unrotated(result.samples)[:, 0] < 0
        assert broken or np.array_equal(result.mode_labels, ~lighter)
        if not broken:  # the outputs fold the modes onto each other, and so show the width of each
            assert_width(problem.forward(result.samples).std(0), problem.forward(problem.reference).std(0), 120)
        return lighter.mean()

    assert_exact(estimate_weight, lambda results: abs(results - exact) < 0.07)


def test_minor_mode_in_ten_dimensions_keeps_its_weight():
    """Each half has about ten members in the lightest of four modes, too few to fit its covariance."""
    problem = families.build_multimodal_problem(4, 10, 2)
    result = faki.FAKI(problem.forward, 1.0, moves=1, refine="auto", seed=2).fit(
        problem.prior.sample(200, 2), problem.y
    )
    actual, expected = (compute_mode_weights(problem, rows, 4) for rows in (result.samples, problem.reference))
    assert result.verdict == "reliable"
    assert (np.abs(actual - expected) < 4 * np.sqrt(expected * (1 - expected) / 800)).all()


def test_lost_mode_is_recovered_with_few_members_per_dimension():
    problem = families.build_multimodal_problem(2, 22, 0)
    inversion = faki.EKI(problem.forward, 1.0, moves=1, refine="auto", seed=0)
    result = inversion.fit(problem.prior.sample(200, 0), problem.y)
    actual, expected = (compute_mode_weights(problem, rows, 2) for rows in (result.samples, problem.reference))
    assert result.verdict == "reliable"
    assert (np.abs(actual - expected) < 4 * np.sqrt(expected * (1 - expected) / 200)).all()


@pytest.mark.parametrize("is_broken", [False, True])
def test_rotated_ridge_has_its_full_length_or_is_not_reliable(is_broken, monkeypatch):
    """Kalman steps leave the ridge too short. Its marginal is known on a grid."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((16, 16)))[0]

    def forward(x):
        along, across = (x @ rotation[:, :2]).T
        return np.c_[30 * (across - 0.05 * along - 0.3 * along**2)]

    if is_broken:
        monkeypatch.setattr(adaptation, "fit_output_shear", lambda *arguments: None)
    members = faki.Prior.from_transform(lambda u: u, 16).sample(120, seed=0)
    result = faki.EKI(forward, 1.0, moves=1, refine="auto", max_evaluations=10_000, seed=0).fit(members, [0.0])
    assert (result.verdict == "reliable") != is_broken
    if not is_broken:
        grid = np.linspace(-6, 6, 1001)
        weights = stats.norm.pdf(grid) * stats.norm.pdf(0.05 * grid + 0.3 * grid**2)
        assert_width((result.samples @ rotation[:, :1]).std(0), np.sqrt(np.cov(grid, aweights=weights)), 120)


@pytest.mark.parametrize("is_final", [False, True])
def test_members_that_cannot_move_are_reported(is_final, monkeypatch):
    """Proposals are rejected for most members during tempering, or for a twentieth of them at the end."""
    accept, betas = mcmc.accept, []

    def accept_some(log_ratio, generator):
        is_frozen = torch.arange(len(log_ratio)) < (10 if is_final else 120)
        return accept(log_ratio, generator) & ~(is_frozen & ((betas[-1] == 1) == is_final))

    monkeypatch.setattr(mcmc, "accept", accept_some)
    run = faki.EKI(None, 0.25, moves=1, refine="auto", seed=0).start(PLANE.sample(200, 0), [0.0])
    while not run.done:
        points = run.ask()
        betas.append(run._state.ensemble.beta)
        run.tell(2 * (points[:, 1:] - points[:, :1] ** 2))
    result = run.result()
    assert result.verdict == "approximate" and get_findings_by_code(result)["stuck"].values["is_final"] == is_final


def test_tempering_weights_modes_of_unequal_width():
    def forward(x):
        return np.c_[np.abs(x[:, 0]) * np.where(x[:, 0] > 0, 1, 3), x[:, 1]]

    result = faki.EKI(forward, 1e-4, moves=1, seed=0).fit(PLANE.sample(400, 0), [1.5, 0])
    odds = stats.norm.pdf(0.5) / 3 / stats.norm.pdf(1.5)
    assert stats.binomtest(int((result.samples[:, 0] < 0).sum()), 400, odds / (1 + odds)).pvalue > CHANCE
    assert_width(forward(result.samples).std(0), 0.01, 200)


def test_pooled_draws_are_nearly_independent(linear, monkeypatch):
    def draw_samples(broken):
        if broken:
            monkeypatch.setattr(convergence.Dependence, "is_negligible", lambda *arguments, **options: True)
            monkeypatch.setattr(Adapter, "adapt", lambda *arguments: Adaptation(rho=0.1, independent_fraction=0.0))
        result = linear.inversion("EKI", refine=4, draws=950).fit(linear.prior.sample(100, 0), linear.y)
        assert result.samples.shape == (950, 3) and np.allclose(result.outputs, linear.forward(result.samples))
        return result.samples

    def is_independent(samples):
        lagged = np.mean([np.corrcoef(column[100:], column[:-100])[0, 1] for column in samples.T])
        return linear.recovered(samples) and lagged < 0.15

    assert_exact(draw_samples, is_independent)


def test_adaptation_stops_after_burn_in(linear):
    run = faki.EKI(None, linear.gamma, refine="auto", draws=200, seed=0).start(linear.prior.sample(40, 0), linear.y)
    kernels = {False: [], True: []}
    while not run.done:
        if run._state.pending_kind == "sweep":
            state, tuning = run._state.mcmc, run._state.mcmc.adaptation
            kernels[state.is_settled].append((state.proposal_data, tuning.rho, tuning.independent_fraction))
        run.tell(linear.forward(run.ask()))
    assert len(set(kernels[False])) > 1 and len(kernels[True]) > 3 and len(set(kernels[True])) == 1


def test_draws_can_be_raised_and_lowered_on_finished_checkpoint(linear, tmp_path):
    def fit(draws):
        inversion = linear.inversion("EKI", refine="auto", draws=draws)
        return inversion.fit(linear.prior.sample(60, 0), linear.y, checkpoint=tmp_path / "run.faki")

    first, more, fewer = fit(None), fit(180), fit(100)
    assert np.array_equal(more.samples[:60], first.samples) and np.array_equal(fewer.samples, more.samples[80:])
    assert len(first.runs) < len(more.runs) == len(fewer.runs) and more.verdict == "reliable"


def test_proposal_fit_is_cached_and_reproduced_after_loading(tmp_path):
    members = faki.Prior({"a": stats.uniform(-2, 4), "b": stats.norm()}).sample(60, 0)
    options = {"moves": 1, "refine": 5, "draws": 100, "seed": 0}

    def forward(x):
        return np.c_[x[:, 1] - x[:, 0] ** 2]

    run, stream_numbers = faki.FAKI(None, 0.01, **options).start(members, [0.0]), set()
    while not run.done:
        run.tell(forward(run.ask()))
        stream_numbers.add((data := run._state.mcmc and run._state.mcmc.proposal_data) and data.stream_number)
        run.save(tmp_path / "run.faki")
        run = faki.load(tmp_path / "run.faki")
    assert np.array_equal(run.result().samples, faki.FAKI(forward, 0.01, **options).fit(members, [0.0]).samples)
    assert len(stream_numbers) <= 0.6 * run.round


def test_auto_respects_budget_and_warns_if_unsettled():
    members = faki.Prior.from_transform(rosenbrock.from_normal, 2).sample(50, seed=0)
    inversion = faki.EKI(rosenbrock.forward, rosenbrock.GAMMA, schedule=3, refine="auto", max_evaluations=420, seed=0)
    with pytest.warns(faki.InversionWarning, match="stopped drifting"):
        result = inversion.fit(members, rosenbrock.Y)
    assert result.n_evaluations == 400 and not result.converged


def test_all_evidence_estimators_converge_to_closed_form(linear):
    schedule = np.linspace(0, 1, 61) ** 4
    errors = []
    for count in (40, 4000):
        inversion = linear.inversion("EKI", schedule=schedule, evidence=["unbiased", "path"])
        results = [inversion.fit(linear.members(count, seed), linear.y) for seed in range(2)]
        estimates = [[result.evidence[name] for name in ("direct", "unbiased", "path")] for result in results]
        errors.append(np.abs(np.array(estimates) - linear.log_evidence).max(0))
    # The unbiased estimate adds up the sampling error of 60 densities in 6 dimensions.
    assert (errors[1] < 4 * np.sqrt(np.array([10, 60 * 3, 10]) / 4000)).all() and (errors[1] < errors[0]).all()


def test_direct_evidence_of_deterministic_shifter_is_independent_of_schedule(linear):
    members = linear.members(25)
    outputs = linear.forward(members)
    exact = stats.multivariate_normal(outputs.mean(0), np.cov(outputs.T) + linear.gamma).logpdf(linear.y)
    for schedule in (None, 1, 9):
        result = linear.inversion("EKI", shifter="square_root", schedule=schedule).fit(members, linear.y)
        assert result.log_evidence == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("unknown", [False, True])
def test_importance_evidence_is_within_its_standard_error(unknown):
    y, grid = np.array([2.0, 2.6, 1.7]), np.linspace(-6, 6, 2001)
    sds = stats.expon().ppf((np.arange(2000) + 0.5) / 2000) if unknown else np.array([0.5])
    likelihood = stats.norm.pdf(y[:, None, None], np.exp(grid)[:, None], sds).prod(0).mean(1)
    exact = np.log(likelihood @ stats.norm.pdf(grid) * (grid[1] - grid[0]))
    gamma = faki.UnknownNoise(stats.expon()) if unknown else 0.25
    inversion = faki.FAKI(lambda x: np.exp(x).repeat(3, 1), gamma, refine=5, evidence="importance", seed=0)
    evidence = inversion.fit(faki.Prior({"x": stats.norm()}).sample(500, 0), y).evidence
    assert abs(evidence["importance"] - exact) < 4 * evidence["importance_error"] < 0.25


def test_extreme_outputs_have_zero_likelihood_in_evidence():
    inversion = faki.EKI(lambda x: np.where(x[:, 1:] > 0, 1e200, x[:, :1]), 1.0, schedule=1, max_failures=0.6, seed=0)
    result = inversion.fit(np.random.default_rng(0).normal(size=(4000, 2)), [1.0])
    assert result.log_evidence == pytest.approx(stats.norm(0, 2**0.5).logpdf(1) - np.log(2), abs=4 * (2 / 4000) ** 0.5)


def test_failure_region_has_zero_likelihood_in_evidence():
    inversion = faki.EKI(lambda x: np.where(x > 0.5, np.nan, x), 1.0, refine=3, evidence="importance", seed=0)
    evidence = inversion.fit(faki.Prior({"x": stats.norm()}).sample(1000, 0), [0.5]).evidence
    exact = stats.norm(0, 2**0.5).logpdf(0.5) + stats.norm(0.25, 0.5**0.5).logcdf(0.5)
    assert abs(evidence["importance"] - exact) < 4 * evidence["importance_error"] < 0.1
