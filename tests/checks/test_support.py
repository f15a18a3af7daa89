from itertools import product

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import faki
from faki.checks.support import SupportCheck, find_exit_face
from faki.priors.samples import has_sharp_maximum
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


def invert(samples, y, variance=0.01):
    return faki.EKI(lambda x: x, variance, schedule=1, seed=0).fit(samples, y)


def test_posterior_past_sharp_edge_is_unreliable_until_bound_is_given():
    values = np.random.default_rng(0).uniform(size=(200, 3))
    result = invert(values, [1.0, 0.5, 0.0])
    assert result.verdict == "unreliable" and result.diagnostics["past_edge"] == ["x0", "x2"]
    assert "bounds=" in result.warnings[0]
    for bounds, passed in (([(0, 1)] * 3, []), ([(0, np.inf)] * 3, ["x0"])):
        assert invert(faki.PriorSamples(values, bounds=bounds), [1.0, 0.5, 0.0]).diagnostics["past_edge"] == passed


@pytest.mark.parametrize("distribution", [stats.norm(), stats.t(3), stats.laplace()])
def test_posterior_beyond_last_tail_sample_gives_no_finding(distribution):
    values = distribution.rvs((200, 5), random_state=0)
    result = invert(values, values.max(0))
    assert (result.samples > values.max(0)).mean() > 0.15 and not result.diagnostics["past_edge"]


@pytest.mark.parametrize(
    ("distribution", "minimum", "maximum"),
    [(stats.norm(), 0, 0.003), (stats.cauchy(), 0, 0.003), (stats.uniform(), 0.9, 1), (stats.weibull_max(1), 0.9, 1)],
)
def test_sharp_edge_detection_rate(distribution, minimum, maximum):
    assert (
        minimum
        <= has_sharp_maximum(torch.from_numpy(distribution.rvs((200, 2000), random_state=0))).double().mean()
        <= maximum
    )


def test_whole_numbered_samples_get_true_cause_and_fix_that_works():
    values = np.random.default_rng(0).integers(1, 11, (400, 1))
    inversion = faki.FAKI(lambda x: x, 0.25, correction=None, seed=0)
    (warning,) = inversion.fit(values, [4.3]).warnings
    assert "whole numbers" in warning and "from_samples" in warning
    assert (
        {4, 5}
        <= set(inversion.fit(faki.Prior.from_samples(values).sample(50, 0), [4.3]).samples.flat)
        <= set(range(11))
    )


def test_angle_at_branch_cut_is_correct_and_informed():
    prior = faki.Prior({"phase": stats.uniform(0, 2 * np.pi)}, periodic="phase")
    inversion = faki.FAKI(lambda x: np.c_[np.cos(x), np.sin(x)], 0.01, refine="auto", seed=0)
    result = inversion.fit(prior.sample(400, seed=0), [np.cos(0.03), np.sin(0.03)])
    phases = (result.samples[:, 0] + np.pi) % (2 * np.pi) - np.pi
    assert stats.kstest(phases, stats.vonmises(100, 0.03).cdf).statistic < 2 / 400**0.5 and not result.warnings
    assert (result.mean[0], result.std[0]) == pytest.approx((0.03, 0.1), abs=0.02)


UNIFORM, NORMAL = np.random.default_rng(0).random((6000, 4)), np.random.default_rng(0).normal(size=(3000, 4))
CONSTRAINED = {
    "'x0' - 'x1' ≤ ": (np.sort(UNIFORM[:1500, :2], axis=1), (0, 1), [0.55, 0.45], [0.3, 0.7]),
    "'x0' + 'x1' ≤ ": (UNIFORM[UNIFORM[:, :2].sum(1) < 1, :2][:1200], (0, 1), [0.6, 0.55], [0.3, 0.3]),
    "'x0' - 0.": (NORMAL[NORMAL[:, 0] < 0.5 * NORMAL[:, 1]], (None, None), [0.4, 0.3], [-1, 0]),
    "satisfy 'x0' ≤ ": (UNIFORM[:1000, :2], (0, None), [1.1, 0.5], [0.5, 0.5]),
}


@pytest.mark.parametrize(
    ("constraint", "form"), [*product(CONSTRAINED, ["bare", "low rank"]), ("'x0' - 'x1' ≤ ", "flow")]
)
def test_constraint_that_samples_keep_and_posterior_breaks_is_named(constraint, form, tmp_path):
    values, bounds, beyond, within = CONSTRAINED[constraint]
    members = faki.PriorSamples(values, bounds=np.array([bounds] * values.shape[1], dtype=float))
    if form != "bare":
        members = faki.Prior.from_samples(members, None if form == "flow" else [0] * values.shape[1]).sample(200, 0)
    inversion = faki.EKI(lambda x: x[:, :2], 0.03**2, schedule=None if form == "flow" else 1, seed=0)
    result = inversion.fit(members, beyond, checkpoint=tmp_path / "run.faki")
    assert constraint in get_findings_by_code(result)["past_edge"].seen and result.verdict == "unreliable"
    assert "past_edge" in get_findings_by_code(faki.load(tmp_path / "run.faki").result())
    assert "past_edge" not in get_findings_by_code(inversion.fit(members, within))


@pytest.mark.parametrize("marginal", [lambda z: z, torch.exp, torch.special.ndtr])
def test_correlation_and_each_parameters_own_shape_are_no_constraint(marginal):
    generator, alarms = torch.Generator().manual_seed(0), 0
    for _ in range(20):
        normal = torch.randn((505, 4), generator=generator, dtype=torch.float64)
        root = normal[:4] / normal[:4].norm(dim=0)
        prior, posterior = (marginal(z @ root) for z in (normal[5:305], 1.5 * normal[4] + 0.3 * normal[305:]))
        alarms += SupportCheck().find_violated_constraint(prior.numpy(), posterior.numpy()) is not None
    assert alarms <= 1


@pytest.mark.parametrize("size", [1, 2, 10, 30])
@pytest.mark.parametrize("distribution", ["normal", "uniform", "exponential"])
def test_exit_face_matches_linear_programme(size, distribution):
    rng = np.random.default_rng(0)
    points, ray = stats.zscore(getattr(rng, distribution)(size=(40 * size, size))), rng.normal(size=size)
    expected = optimize.linprog(-ray, points, np.ones(len(points)), bounds=(None, None)).x
    normal = find_exit_face(points, ray)
    assert (points @ normal).max() == pytest.approx(1, abs=1e-6)
    assert ray @ normal == pytest.approx(ray @ expected, rel=1e-4)


def test_corrected_fit_of_integer_samples_has_integers_and_no_finding_on_kalman_steps():
    values = np.random.default_rng(0).integers(1, 11, (400, 1))
    result = faki.FAKI(lambda x: x, 0.25, seed=0).fit(values, [4.3])
    assert {4, 5} <= set(result.samples.flat) <= set(range(11))
    assert not {"whole_numbered", "non_gaussian", "no_flow"} & set(get_findings_by_code(result))
