import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import faki
from experiments.inputs import likelihoods as cases
from faki import likelihoods
from faki.likelihoods.likelihood import Data
from faki.likelihoods.series import find_predecessors
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = faki.Prior(cases.PRIORS).sample(30, seed=0)
COUNTS = cases.simulate_data(cases.CASES["poisson"], 0) + 1
WIDE_PRIOR = stats.lognorm(1)


def start_run(gamma, y=COUNTS, members=MEMBERS, **options):
    return faki.EKI(None, gamma, seed=0, **options).start(members, y)


def advance_run(run, steps=1, model=cases.predict_decay):
    for _ in range(steps):
        run.tell(model(run.ask()))
    return run.ask()


def compute_poisson_terms(outputs, y):
    return stats.poisson.logpmf(y, outputs)


@pytest.mark.parametrize(
    ("gamma", "first", "message"),
    [
        (likelihoods.poisson(), -1, r"must be counts.* -1 for y\[0\]"),
        (likelihoods.negative_binomial(2), 0.5, "whole numbers"),
        (likelihoods.lognormal(1), 0, "y must be positive"),
        (likelihoods.student_t(-1), 1, "`scale` of student_t must be positive"),
        (likelihoods.student_t(stats.norm()), 1, "its prior runs from -inf"),
        (likelihoods.student_t(np.ones(3)), 1, r"\(24,\) numbers, or a prior"),
        (likelihoods.student_t(stats.norm), 1, "frozen"),
        (likelihoods.autocorrelated(1, 1), 1, "between -1 and 1"),
        (likelihoods.censored(1, 3, 2), 1, "below `upper`"),
        (likelihoods.poisson, 1, r"poisson\(\)"),
        (WIDE_PRIOR, 1, "UnknownNoise"),
        (faki.UnknownNoise(WIDE_PRIOR, known=-1), 1, "not negative"),
        (faki.Likelihood(compute_poisson_terms), -1, r"y\[0\] = -1"),
        (faki.Likelihood(lambda g, y: compute_poisson_terms(g, y).sum()), 1, r"returned the shape \(\)"),
        (faki.Likelihood(lambda g, y: compute_poisson_terms(g, y[1:])), 1, "raised an error"),
        (faki.Likelihood(lambda g, y: compute_poisson_terms(g, y).sum(1)), np.nan, "missing observations"),
    ],
)
def test_bad_data_and_arguments_are_refused_before_any_run(gamma, first, message):
    with pytest.raises((ValueError, TypeError), match=message):
        start_run(gamma, np.r_[first, COUNTS[1:]])


@pytest.mark.parametrize(
    "gamma",
    [
        likelihoods.student_t(torch.distributions.LogNormal(0.0, 1.0), df=stats.gamma(2, scale=5)),
        likelihoods.censored(1.0, lower=np.where(np.arange(24) > 9, 5, np.nan)),
        likelihoods.autocorrelated(WIDE_PRIOR, 0.5),
        faki.UnknownNoise(WIDE_PRIOR, [0, 1] * 12, known=0.5),
    ],
)
def test_ready_made_likelihood_resumes_from_its_file_alone(gamma, tmp_path):
    run = start_run(gamma, np.r_[COUNTS[:5], np.nan, COUNTS[6:]])
    advance_run(run)
    run.save(tmp_path / "run")
    np.testing.assert_array_equal(advance_run(faki.load(tmp_path / "run")), advance_run(run))


def test_load_requires_same_function(tmp_path):
    gamma = pickle.loads(pickle.dumps(faki.Likelihood(cases.compute_laplace_terms, b=WIDE_PRIOR)))
    run = start_run(gamma)
    advance_run(run)
    run.save(tmp_path / "run")
    with pytest.raises(ValueError, match="Pass it as Gamma="):
        faki.load(tmp_path / "run")
    with pytest.raises(ValueError, match="differs in: Gamma"):
        faki.load(
            tmp_path / "run",
            Gamma=faki.Likelihood(lambda g, y, b: 2 * cases.compute_laplace_terms(g, y, b), b=WIDE_PRIOR),
        )
    np.testing.assert_array_equal(advance_run(faki.load(tmp_path / "run", Gamma=gamma)), advance_run(run))


@pytest.mark.parametrize("total", [False, True])
def test_gaussian_function_takes_exact_kalman_step(linear, total):
    """With a gap, and with outputs that are not in the units of the data."""
    y, variances = np.r_[np.nan, linear.y[1:]], linear.gamma.diagonal()

    def log_density(outputs, y):
        terms = -((y - 1e-3 * outputs + 5) ** 2) / variances / 2
        return np.nansum(terms, axis=1) if total else terms

    options = {"schedule": 2, "shifter": "square_root", "members": linear.members(30)}
    custom = advance_run(
        start_run(faki.Likelihood(log_density), y, **options), model=lambda x: 1e3 * (linear.forward(x) + 5)
    )
    np.testing.assert_allclose(custom, advance_run(start_run(variances, y, **options), model=linear.forward), atol=0.02)


def test_torch_function_gets_tensors_and_may_reject_trial_outputs():
    def log_density(outputs, y, gain):
        assert outputs.dtype == y.dtype == gain.dtype == torch.float32
        return torch.distributions.Poisson(gain * outputs).log_prob(y)

    members, times = torch.tensor(MEMBERS.values).log().float(), torch.tensor(cases.TIMES).float()
    gamma = faki.Likelihood(log_density, gain=stats.lognorm(0.01))
    result = faki.EKI(lambda x: (x[:, :1] - x[:, 1:].exp() * times).exp(), gamma, seed=0).fit(members, COUNTS)
    assert result.noise_names == ["gain"]
    assert abs(result.prediction_mean.sum() - COUNTS.sum()) < 2 * COUNTS.sum() ** 0.5


@pytest.mark.parametrize(
    "gamma",
    [
        likelihoods.poisson(),
        faki.Likelihood(compute_poisson_terms),
        faki.Likelihood(lambda g, y: compute_poisson_terms(g, y).sum(1)),
    ],
)
def test_prior_with_half_its_mass_at_zero_likelihood(gamma):
    y, members = np.array([0.0, 1, 0, 2, 0]), faki.Prior({"mean": stats.norm(0, 3)}).sample(200, seed=0)
    result = faki.EKI(lambda x: x.repeat(5, 1), gamma, refine="auto", seed=0).fit(members, y)
    assert result.samples.min() > 0
    assert result.mean[0] == pytest.approx(0.78, abs=4 * 0.39 / 200**0.5)  # by quadrature
    assert_width(result.std, 0.39, 100)
    with pytest.raises(faki.ModelError, match="cannot have given the data"):
        faki.EKI(lambda x: -abs(x.repeat(5, 1)), gamma).fit(members, y)


NAMES = list("abcdef")
SIZES, ORDER = np.arange(1.0, 7), [3, 0, 5, 1, 4, 2]
SERIES = pd.Series(SIZES, NAMES).iloc[ORDER]
MATRIX = np.diag(SIZES) + np.kron(np.eye(2), np.ones((3, 3)))
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
GROUPS = list("xxyzzz")


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        (SERIES, SIZES),
        ({**SERIES.to_dict(), "unused": 9.0}, SIZES),
        (FRAME.iloc[ORDER, ::-1], MATRIX),
        (faki.BlockDiagonal([FRAME.iloc[[5, 3, 4], 3:], FRAME.iloc[:3, [2, 0, 1]]]), MATRIX),
        (faki.LowRankPlusDiagonal(SERIES, SERIES.to_frame()), np.diag(SIZES) + np.outer(SIZES, SIZES)),
        (likelihoods.student_t(SERIES), likelihoods.student_t(SIZES)),
        (
            faki.UnknownNoise(WIDE_PRIOR, pd.Series(GROUPS, NAMES).iloc[ORDER], SERIES),
            faki.UnknownNoise(WIDE_PRIOR, GROUPS, SIZES),
        ),
    ],
)
def test_labelled_noise_is_matched_to_y_by_name(linear, named, plain):
    y, members = pd.Series(linear.y, NAMES), linear.members(30)
    move_members = [
        advance_run(start_run(gamma, y, members, schedule=2, shifter="square_root"), 1, linear.forward)
        for gamma in (named, plain)
    ]
    np.testing.assert_allclose(*move_members, atol=1e-9)


def test_noise_may_be_shaped_like_data(linear):
    def move_members(gamma, y):
        return advance_run(start_run(gamma, y, linear.members(30), schedule=2), 1, linear.forward)

    table = pd.DataFrame(linear.y.reshape(3, 2), columns=["u", "v"])
    expected = move_members(np.tile([1.0, 4.0], 3), linear.y)
    for gamma, y in [
        (np.tile([1.0, 4.0], (3, 1)), table.values),
        ([[1.0, 4.0]], table.values),
        ({"v": 4.0, "u": 1.0}, table),
        (pd.DataFrame({"v": [4.0] * 3, "u": [1.0] * 3}), table),
        (np.diag(np.tile([1.0, 4.0], 3)), table),
    ]:
        np.testing.assert_allclose(move_members(gamma, y), expected, atol=1e-9)
    grouped = move_members(faki.UnknownNoise(WIDE_PRIOR, {"v": 1, "u": 0}), table)
    np.testing.assert_allclose(grouped, move_members(faki.UnknownNoise(WIDE_PRIOR, [0, 1] * 3), linear.y))
    with pytest.raises(ValueError, match=r"Gamma lack 'v\[0\]'"):
        move_members({"u": 1.0}, table)


def test_torch_log_uniform_matches_scipy():
    td = torch.distributions
    priors = [td.TransformedDistribution(td.Uniform(-3.0, 3.0), td.ExpTransform()), stats.loguniform(*np.exp([-3, 3]))]
    np.testing.assert_allclose(*(advance_run(start_run(faki.UnknownNoise(prior)), 2) for prior in priors), rtol=0.02)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [(["u[0]", "v[0]", "u[1]", "v[1]"], [-1, -1, 0, 1]), ([f"day {day} [l/s]" for day in range(4)], [-1, 0, 1, 2])],
)
def test_labels_determine_series(labels, expected):
    assert find_predecessors(Data(torch.zeros(4), labels, (4,), None)).tolist() == expected
