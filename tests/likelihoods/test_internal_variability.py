"""The scatter's estimate and InternalVariability's reading of a control run, against exact answers."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import faki
from faki.likelihoods.convolved import add_model_noise
from faki.likelihoods.covariances import Covariance
from faki.likelihoods.gamma_forms import bind_likelihood
from faki.likelihoods.likelihood import Data
from faki.likelihoods.scatter import ModelNoiseCovariance, compute_contrasts, estimate_scatter
from faki.numerics.arrays import Format

RNG = np.random.default_rng(0)
CONTROL = RNG.normal(size=(40, 3)) @ [[1, 0.5, 0], [0, 2, 1], [0, 0, 30]] + 7
NAMES = ["a", "b", "c"]
Y = dict(zip(NAMES, (1.0, 2.0, 3.0), strict=True))


def to_dense(scatter):
    return (scatter.diagonal.diag() + scatter.factor @ scatter.factor.T).numpy()


def recover_covariance(noise):
    whitening = noise.whiten(torch.eye(len(noise.variances), dtype=torch.float64))
    return torch.linalg.inv(whitening @ whitening.T).numpy()


def bind_control(control, y=Y, **options):
    members = faki.Prior({"x": stats.norm()}).sample(10, seed=0)
    return faki.EKI(None, faki.InternalVariability(control, **options)).start(members, y)._problem.likelihood


def test_contrasts_have_sample_covariance_for_any_mean():
    rows = compute_contrasts(torch.tensor(CONTROL + 1e6)).numpy()
    np.testing.assert_allclose(rows.T @ rows / len(rows), np.cov(CONTROL.T), rtol=1e-8)


def test_many_samples_recover_small_eigenvalue():
    root = np.diag([1e3, 1, 1e-2, 1]) @ np.linalg.qr(RNG.normal(size=(4, 4)))[0] @ np.diag([1, 1, 0.3, 1e-3])
    scatter = estimate_scatter(torch.tensor(RNG.normal(size=(4000, 4)) @ root.T))
    whitened = np.linalg.solve(root, np.linalg.solve(root, to_dense(scatter)).T)
    assert np.abs(whitened - np.eye(4)).max() < 5 * np.sqrt(2 / 4000) and scatter.samples == 4000


@pytest.mark.parametrize("count", [20, 45])
def test_few_samples_whiten_new_ones_to_about_unit_size(count):
    truth = 0.7 ** np.abs(np.subtract.outer(range(40), range(40)))
    rows = np.random.default_rng(count).multivariate_normal(np.zeros(40), truth, count)
    sizes = [
        np.trace(np.linalg.solve(estimate, truth)) / 40
        for estimate in (to_dense(estimate_scatter(torch.tensor(rows))), rows.T @ rows / count + 1e-3 * np.eye(40))
    ]
    assert 0.7 < sizes[0] < 1.5 and sizes[1] > 3


@pytest.mark.parametrize("kind", ["variances", "matrix", "blocks", "low rank"])
def test_scatter_adds_to_any_noise(kind):
    scatter = ModelNoiseCovariance(torch.tensor([1.0, 2, 3]).double(), torch.tensor(RNG.normal(size=(3, 2))), 10)
    variances, factor = torch.tensor([0.5, 1, 2]).double(), torch.tensor(RNG.normal(size=(3, 1)))
    full = variances.diag() + factor @ factor.T
    total, exact = {
        "variances": (scatter.add_noise(variances), variances.diag()),
        "matrix": (scatter.add_noise(full), full),
        "blocks": (scatter.add_noise(full[:2, :2], variances[2:]), torch.block_diag(full[:2, :2], variances[2:])),
        "low rank": (scatter.add_noise(variances, factor=factor), full),
    }[kind]
    expected = to_dense(scatter) + exact.numpy()
    np.testing.assert_allclose(recover_covariance(total), expected)
    assert total.log_det == pytest.approx(np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize("noise", [0.3, [0.1, 0.2, 0.3], np.eye(3) + 0.5])
def test_likelihood_is_that_of_mean_of_windows_with_noise(noise):
    likelihood, outputs = bind_control(CONTROL, windows=5, noise=noise), RNG.normal(size=(4, 3))
    total = to_dense(likelihood.scatter) / 5 + (noise if np.ndim(noise) == 2 else np.eye(3) * noise)
    exact = stats.multivariate_normal(list(Y.values()), total).logpdf(outputs)
    np.testing.assert_allclose(likelihood.log_prob(torch.tensor(outputs), None, 1.0), exact)


def make_data_array():
    xarray = pytest.importorskip("xarray")
    return xarray.DataArray(CONTROL[:, ::-1], dims=("window", "site"), coords={"site": NAMES[::-1]})


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"spare": CONTROL[:, 0] ** 2, "C": CONTROL[:, 2], "a": CONTROL[:, 0], "b": CONTROL[:, 1]},
        lambda: pd.DataFrame(CONTROL, columns=NAMES)[["c", "a", "b"]],
        lambda: [dict(zip(NAMES[::-1], row[::-1], strict=True)) for row in CONTROL],
        make_data_array,
    ],
)
def test_control_run_is_matched_by_name(make):
    np.testing.assert_allclose(bind_control(make()).control, bind_control(CONTROL).control)


def test_control_run_is_converted_to_units_of_y():
    unit = pytest.importorskip("pint").UnitRegistry()
    y = {name: value * unit.m for name, value in Y.items()}
    control = {name: 100 * column * unit.cm for name, column in zip(NAMES, CONTROL.T, strict=True)}
    likelihood = bind_control(control, y, noise=1e4 * unit.cm**2)
    np.testing.assert_allclose(likelihood.noise.variances, bind_control(CONTROL, noise=1.0).noise.variances)
    with pytest.raises(ValueError, match="second"):
        bind_control(control | {"a": CONTROL[:, 0] * unit.s}, y)


def test_missing_data_need_no_control():
    without = bind_control({"a": CONTROL[:, 0], "c": CONTROL[:, 2]}, Y | {"b": np.nan})
    np.testing.assert_allclose(without.control[:, ::2], bind_control(CONTROL).control[:, ::2])


@pytest.mark.parametrize(
    ("control", "options", "message"),
    [
        ({"a": CONTROL[:, 0], "b": CONTROL[:, 1]}, {}, "lack 'c'"),
        (pd.DataFrame(CONTROL, columns=["u", "v", "w"]), {}, "do not match those of y"),
        (CONTROL.T, {}, "a row for each"),
        (CONTROL[:1], {}, "at least two"),
        (np.cov(CONTROL.T), {}, "like a covariance"),
        (CONTROL * [1, 0, 1], {}, r"does not vary in y\['b'\]"),
        (CONTROL * [1, 1e-16, 1] + [0, 1, 0], {}, r"does not vary in y\['b'\]"),
        (CONTROL * [1, np.nan, 1], {}, "not finite"),
        (CONTROL, {"windows": 0}, "positive"),
        (CONTROL, {"noise": -1}, "not negative"),
    ],
)
def test_bad_arguments_are_refused(control, options, message):
    with pytest.raises(ValueError, match=message):
        bind_control(control, **options)


def test_square_control_run_in_small_units_is_accepted():
    np.testing.assert_allclose(bind_control(1e-12 * CONTROL[:3]).control, 1e-12 * bind_control(CONTROL[:3]).control)


@pytest.mark.parametrize(
    ("variances", "correlation", "expected"),
    [(1, 0, True), (1.5, 0, False), ([0.4, 1.6] * 4, 0, False), (1, 0.6, False)],
)
def test_scatter_matches_only_same_covariance(variances, correlation, expected):
    rng, noise = np.random.default_rng(0), Covariance(torch.ones(8).double())
    covariance = correlation + (1 - correlation) * np.eye(8) * variances
    estimates = [
        estimate_scatter(torch.tensor(rng.multivariate_normal(np.zeros(8), covariance, 150))) for _ in range(20)
    ]
    assert [scatter.matches(noise) for scatter in estimates] == [expected] * 20


@pytest.mark.parametrize(
    ("simulate", "gamma", "expected_std"),
    [
        (lambda mean, rng: rng.normal(mean, 10), 100.0, (1 / 20**2 + 5 / 100) ** -0.5),
        (lambda mean, rng: rng.poisson(mean), faki.likelihoods.poisson(), (1 / 20**2 + 5 / 200) ** -0.5),
    ],
)
def test_noise_that_model_draws_itself_counts_once(simulate, gamma, expected_std):
    members = faki.Prior({"level": stats.norm(200, 20)}).sample(50, seed=0)
    inversion = faki.FAKI(lambda x, rng: simulate(x.repeat(5, 1), rng), gamma, emulator="auto", seed=0)
    with pytest.warns(faki.InversionWarning, match="taken to be one noise"):
        result = inversion.fit(members, [200, 190, 211, 204, 195])
    assert result.std[0] == pytest.approx(expected_std, rel=0.15)  # counted twice, it is 1.3 times as large
    assert result.verdict == "approximate"


def test_scatter_convolved_with_general_likelihood_is_exact_for_gaussian_noise_with_gap():
    y, observed = torch.tensor([1.0, np.nan, 3.0]).double(), torch.tensor([True, False, True])
    scatter = ModelNoiseCovariance(torch.tensor([4.0, 1, 9]).double(), torch.tensor(CONTROL[:3, :1]), 100, y + 0.5)
    inner = bind_likelihood(faki.likelihoods.censored(0.5), Data(y, None, (3,), Format.of(y)))
    likelihood, outputs = add_model_noise(inner, scatter).select(observed), CONTROL[:5, :2]
    exact = stats.multivariate_normal([1, 3], to_dense(scatter.select(observed)) + np.eye(2) / 4).logpdf(outputs)
    np.testing.assert_allclose(likelihood.log_prob(torch.tensor(outputs), None, 1.0), exact)
