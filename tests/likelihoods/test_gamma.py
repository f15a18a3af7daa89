import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import faki

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

RNG = np.random.default_rng(0)
BLOCKS = [np.cov(RNG.normal(size=(size, 9))) for size in (2, 4)]
VARIANCES, FACTOR = RNG.uniform(0.1, 1, 6), RNG.normal(size=(6, 2))


def fit(linear, gamma, y=None):
    inversion = faki.EKI(linear.forward, gamma, shifter="square_root")
    return inversion.fit(linear.members(30), linear.y if y is None else y)


@pytest.mark.parametrize("missing", [[], [0, 1, 4]])
@pytest.mark.parametrize(
    ("gamma", "dense"),
    [
        (0.3, 0.3 * np.eye(6)),
        (VARIANCES, np.diag(VARIANCES)),
        (faki.BlockDiagonal(BLOCKS), linalg.block_diag(*BLOCKS)),
        (faki.LowRankPlusDiagonal(VARIANCES, FACTOR), np.diag(VARIANCES) + FACTOR @ FACTOR.T),
    ],
)
def test_every_form_equals_its_dense_matrix(linear, gamma, dense, missing):
    y = linear.y.copy()
    y[missing] = np.nan
    structured, plain = fit(linear, gamma, y), fit(linear, dense, y)
    np.testing.assert_allclose(structured.samples, plain.samples, atol=1e-9)
    assert structured.log_evidence == pytest.approx(plain.log_evidence)


def test_slight_asymmetry_is_symmetrised(linear):
    skew = 1e-7 * (np.eye(6, k=1) - np.eye(6, k=-1))
    np.testing.assert_allclose(fit(linear, linear.gamma + skew).samples, fit(linear, linear.gamma).samples, atol=1e-9)


@pytest.mark.parametrize(
    ("gamma", "message"),
    [
        (np.ones((6, 6)), "not positive definite"),
        (2 * np.eye(6) - np.ones((6, 6)), "eigenvalue -4"),
        ([1, 1, 0, 1, 1, 1], "variance 2 is 0"),
        (np.tril(np.ones((6, 6))), "not symmetric"),
        (np.ones(5), r"\(5,\).*\(6,\)"),
        (faki.BlockDiagonal(BLOCKS[:1]), "cover 2 observations"),
        (faki.LowRankPlusDiagonal(1.0, FACTOR.T), r"\(6, r\)"),
        (faki.UnknownNoise(stats.expon(), [0, 1]), "6 observations.*one label for each"),
        (faki.UnknownNoise([stats.expon()], [0, 1] * 3), "one for each of"),
        (faki.UnknownNoise(stats.uniform(-2, 1)), "no density to positive"),
    ],
)
def test_bad_gamma_is_refused_with_cause(linear, gamma, message):
    with pytest.raises(ValueError, match=message):
        faki.EKI(None, gamma).start(linear.members(30), linear.y)


@pytest.mark.parametrize(
    ("count", "m", "gamma"),
    [(10, 300_000, 1.0), (10, 300_000, faki.LowRankPlusDiagonal(1.0, np.ones((300_000, 1)))), (300_000, 2, 1.0)],
)
def test_large_sizes_need_no_square_array(count, m, gamma):
    def forward(x):
        outputs = x * np.linspace(-1, 1, m)
        outputs[::10] = np.nan
        return outputs

    members = np.random.default_rng(0).normal(size=(count, 1))
    result = faki.EKI(forward, gamma, max_iterations=2, seed=0).fit(members, np.zeros(m))
    assert result.std[0] < 0.8 * members.std()


@pytest.mark.parametrize("refine", [0, 10])
@pytest.mark.parametrize("prior", [stats.lognorm(1.5), torch.distributions.LogNormal(0.0, 1.5)])
def test_unknown_noise_levels_match_quadrature(prior, refine):
    groups = np.array(["quiet", "loud"] * 25)
    y = 1 + np.random.default_rng(1).normal(size=50) * np.where(groups == "loud", 3.0, 0.2)
    level, sd = np.linspace(0.5, 1.5, 401)[:, None], np.geomspace(0.05, 12, 801)
    joint = [  # a group's density depends only on its size and its sum of squares
        np.exp(-((part - level) ** 2).sum(1, keepdims=True) / (2 * sd**2))
        / sd ** len(part)
        * stats.lognorm(1.5).pdf(sd)
        * sd
        for part in (y[groups == "loud"], y[groups == "quiet"])
    ]
    weights = stats.norm(0, 3).pdf(level[:, 0]) * joint[0].sum(1) * joint[1].sum(1)
    weights /= weights.sum()
    columns = [(level[:, 0], weights)] + [(sd, weights @ (part / part.sum(1, keepdims=True))) for part in joint]

    members = faki.Prior({"level": stats.norm(0, 3)}).sample(400, seed=0)
    inversion = faki.EKI(lambda x: x.repeat(50, 1), faki.UnknownNoise(prior, groups), refine=refine, seed=0)
    result = inversion.fit(members, y)
    assert result.noise_names == ["noise_sd_loud", "noise_sd_quiet"]
    for draws, (grid, mass) in zip(np.c_[result.samples, result.noise_samples].T, columns, strict=True):
        mean = grid @ mass
        std = np.sqrt((grid - mean) ** 2 @ mass)
        assert abs(draws.mean() - mean) < 4 * std / 400**0.5
        assert draws.std() == pytest.approx(std, rel=4 / 400**0.5)


def test_run_does_not_end_while_its_noise_levels_are_falling(linear):
    y = linear.forward(np.array([3.0, -5, 8])) + 0.1 * np.random.default_rng(0).normal(size=6)

    def fit(**options):
        inversion = faki.EKI(linear.forward, faki.UnknownNoise(stats.lognorm(2)), seed=0, **options)
        return inversion.fit(10 * linear.members(300), y)

    assert np.median(fit().noise_samples) < 0.3
    assert any("still falling" in warning for warning in fit(schedule=1).warnings)
    with pytest.raises(ValueError, match="known noise level"):
        fit(stop="discrepancy")


@pytest.mark.parametrize(
    "round_entries",
    [
        lambda matrix: matrix,
        lambda matrix: matrix.astype(np.float32),
        np.vectorize(lambda value: float(f"{value:.6g}")),
        lambda matrix: matrix.round(8),
    ],
    ids=["float64", "float32", "6 digits", "8 decimals"],
)
def test_singular_sample_covariance_is_refused_at_any_precision(round_entries):
    members, rng = RNG.normal(size=(5, 2)), np.random.default_rng(0)
    for _ in range(40):
        samples = rng.normal(0, 0.3, (12, 20))
        faki.GaussianApproximation(members, np.ones((5, 12)), round_entries(np.cov(samples)), np.zeros(12))
        with pytest.raises(ValueError, match="not positive definite"):
            faki.EKI(None, round_entries(np.cov(samples[:, :12]))).start(members, np.zeros(12))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_ill_conditioned_covariance_is_accepted(scale):
    kernel = np.exp(-(np.subtract.outer(np.arange(50), np.arange(50)) ** 2) / 201) + 1e-10 * np.eye(50)
    brownian = np.minimum.outer(np.arange(1.0, 51), np.arange(1.0, 51))
    for covariance in (kernel, brownian, 0.99999 + 1e-5 * np.eye(50)):
        faki.EKI(None, scale**2 * covariance).start(RNG.normal(size=(5, 2)), np.zeros(50))


def test_priors_in_series_are_matched_to_their_groups(linear):
    priors = {"u": stats.lognorm(0.1, scale=1), "v": stats.lognorm(0.1, scale=9)}
    forms = priors, pd.Series(priors)[::-1]
    results = [
        faki.EKI(linear.forward, faki.UnknownNoise(form, list("uuuvvv")), seed=0).fit(linear.members(30), linear.y)
        for form in forms
    ]
    np.testing.assert_array_equal(*(result.noise_samples for result in results))


def test_sampled_noise_level_keeps_up_with_integrated_one():
    """The noise is 250 times below the prior spread, so the last Kalman step must be postponed many times."""
    rng = np.random.default_rng(1)
    slopes = 30 * rng.normal(size=(12, 6))
    y = slopes @ rng.normal(size=6) + 0.3 * rng.normal(size=12)
    members = faki.Prior({"k": stats.norm(np.zeros(6))}).sample(100, seed=0)
    integrated, sampled = (
        faki.EKI(lambda x: x @ slopes.T, faki.UnknownNoise(stats.lognorm(1.5), known=known), seed=0).fit(members, y).std
        for known in (None, 0)
    )
    assert (sampled / integrated).mean() == pytest.approx(1, abs=0.5)
