import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats

import faki
from faki.priors.fields.circulant import Circulant

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

LINE = np.arange(60.0)
CORRELATION = np.exp(-np.abs(LINE[:, None] - LINE) / 6)
SINGULAR = np.exp(-(((LINE[:, None] - LINE) / 6) ** 2))


def fit(members, localisation, forward, y):
    return faki.EKI(forward, 0.04, localisation=localisation, schedule=1, seed=0).fit(members, y)


@pytest.mark.parametrize("localisation", ["adaptive", faki.DistanceLocalisation([np.nan, 0, *LINE], LINE[5::10], 20)])
@pytest.mark.parametrize(
    ("entry", "scale"),
    [
        (stats.multivariate_normal(LINE, CORRELATION), np.array),
        (faki.Field((60,), 6, mean=LINE, sd=1 + LINE / 60), np.array),
        (faki.Field(LINE[:, None], 6, log=True), np.log),
    ],
)
def test_correlated_entry_update_equals_update_of_bare_samples(entry, scale, localisation):
    members = faki.Prior({"rate": stats.uniform(1, 1), "fixed": 1.0, "k": entry}).sample(40, seed=0)
    bare = scale(members.values)
    y = bare[0, 7::10] + 0.1
    result, expected = (
        fit(members, localisation, lambda x: scale(x[:, 7::10]), y),
        fit(bare, localisation, lambda x: x[:, 7::10], y),
    )
    np.testing.assert_allclose(scale(result["k"]), expected.samples[:, 2:], atol=1e-3)


@pytest.mark.parametrize("entry", [stats.multivariate_normal(cov=SINGULAR, allow_singular=True), "circulant"])
def test_prior_with_no_exact_inverse_takes_nearest_change(entry):
    size = 3000 if entry == "circulant" else 60
    if entry == "circulant":
        entry = faki.Field((size,), 30)
        assert isinstance(entry._root, Circulant) and entry._root.dim < size
    members, cells = faki.Prior({"k": entry}).sample(30, seed=0), np.linspace(0, size - 1, 6).astype(int)
    near = faki.DistanceLocalisation(range(size), cells, min(size / 2, 150))
    result, bare = (fit(start, near, lambda x: x[:, cells], np.ones(6)) for start in (members, members.values))
    assert np.linalg.norm(result.samples - bare.samples) < 0.05 * np.linalg.norm(bare.samples - members.values)


@pytest.mark.parametrize("kind", ["learnt", "low rank", "lognormal"])
def test_far_parameters_stay_although_their_coordinates_are_mixed(kind):
    normal = torch.distributions.MultivariateNormal(torch.zeros(6), torch.tensor(CORRELATION[:6, :6]).float())
    prior = faki.Prior({"k": torch.distributions.TransformedDistribution(normal, torch.distributions.ExpTransform())})
    if kind != "lognormal":
        prior = faki.Prior.from_samples(prior.sample(200, seed=1), None if kind == "learnt" else [0, 1] * 3)
    members = prior.sample(30, seed=0)
    result = fit(members, faki.DistanceLocalisation(range(6), [2], 0.5), lambda x: np.log(x[:, 2:3]), [1.0])
    np.testing.assert_allclose(np.delete(result.samples, 2, 1), np.delete(members.values, 2, 1), rtol=1e-3)
    assert np.log(result["k"][:, 2]).mean() == pytest.approx(1, abs=0.25)


def test_localised_shares_add_up_to_one_and_last_can_be_observed():
    members = faki.Prior({"w": stats.dirichlet([3.0] * 8)}).sample(60, seed=0)
    result = fit(members, faki.DistanceLocalisation(range(8), [7], 0.5), lambda x: 10 * x[:, 7:], [2.0])
    np.testing.assert_allclose(result.samples.sum(1), 1)
    assert result.mean[7] == pytest.approx(0.2, abs=0.03)


WEIGHTS = np.array([[1, 0, 0.5, 0.5], [1, 0, 0.5, 0.5], [0, 0.25, 1, 1], [0, 0, 0, 0]])
TABLE = pd.DataFrame(WEIGHTS, ["k[0]", "k[1]", "rate", "depth"], ["head", "flux", "level[0]", "level[1]"])
GROUPS = TABLE.iloc[[3, 2, 0], [2, 0, 1]].rename(index={"k[0]": "k"}, columns={"level[0]": "level"})
SLOPES = np.random.default_rng(0).normal(size=(4, 4))
DATA = pd.Series([0.3, -0.2, 0.5, 0.1], TABLE.columns)
MEMBERS = faki.Prior({"k": stats.norm(np.zeros(2)), "rate": stats.norm(), "depth": stats.norm()}).sample(30, seed=0)


@pytest.mark.parametrize("missing", [[], ["flux"]])
@pytest.mark.parametrize(
    "matrix",
    [
        WEIGHTS,
        WEIGHTS.tolist(),
        sparse.coo_matrix(WEIGHTS),
        torch.tensor(WEIGHTS).float().to_sparse(),
        TABLE.iloc[::-1, ::-1],
        TABLE.astype(pd.SparseDtype(float, 0.0)),
        GROUPS,
    ],
)
def test_matrix_multiplies_exact_kalman_gain(matrix, missing):
    is_observed, x = ~DATA.index.isin(missing), MEMBERS.values
    slopes, covariance = SLOPES[:, is_observed], np.cov(x.T)
    gain = covariance @ slopes @ np.linalg.inv(slopes.T @ covariance @ slopes + 0.04 * np.eye(is_observed.sum()))
    expected = x.mean(0) + (WEIGHTS[:, is_observed] * gain) @ (DATA.to_numpy()[is_observed] - x.mean(0) @ slopes)
    result = fit(MEMBERS, matrix, lambda x: x @ SLOPES, DATA.where(is_observed))
    np.testing.assert_allclose(result.mean, expected, atol=1e-10)
    np.testing.assert_allclose(result.samples[:, 3], x[:, 3], atol=1e-12)


def test_sparse_matrix_recovers_posterior_that_span_cannot_hold():
    size, count, cells = 20_000, 200, np.arange(0, 20_000, 2000)
    members, y = np.random.default_rng(0).normal(size=(count, size)), np.linspace(-1, 1, len(cells))
    matrix = sparse.coo_array((np.ones(len(cells)), (cells, range(len(cells)))), (size, len(cells)))
    result = fit(members, matrix, lambda x: x[:, cells], y)
    exact_std = (0.04 / 1.04) ** 0.5
    np.testing.assert_allclose(result.mean[cells], y / 1.04, atol=4 * exact_std / count**0.5)
    np.testing.assert_allclose(result.std[cells], exact_std, rtol=4 / count**0.5)
    np.testing.assert_array_equal(np.delete(result.samples, cells, 1), np.delete(members, cells, 1))


def test_sparse_matrix_is_not_made_dense():
    size, members = 4000, np.random.default_rng(0).normal(size=(5, 4000))
    fit(members[:, :9], sparse.eye_array(9), lambda x: x, np.zeros(9))  # loads the modules
    tracemalloc.start()
    fit(members, sparse.eye_array(size), lambda x: x, np.zeros(size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 2


def test_checkpoint_holds_matrix_and_refuses_another(tmp_path):
    def build_inversion(matrix):
        return faki.EKI(lambda x: x @ SLOPES, 0.04, localisation=matrix, schedule=2, seed=0)

    run, path = build_inversion(GROUPS).start(MEMBERS, DATA), tmp_path / "run.faki"
    while not run.done:
        run.save(path)
        run = faki.load(path)
        run.tell(np.asarray(run.ask()) @ SLOPES)
    np.testing.assert_array_equal(run.result().samples, build_inversion(GROUPS).fit(MEMBERS, DATA).samples)
    np.testing.assert_array_equal(
        run.result().samples, build_inversion(GROUPS).fit(MEMBERS, DATA, checkpoint=path).samples
    )
    with pytest.raises(ValueError, match="localisation"):
        build_inversion(GROUPS / 2).fit(MEMBERS, DATA, checkpoint=path)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (WEIGHTS[:3], r"\(4, 4\), not \(3, 4\)"),
        (WEIGHTS[0], r"\(d, m\) matrix"),
        (-WEIGHTS, "between 0 and 1"),
        (WEIGHTS * np.nan, "between 0 and 1"),
        (TABLE.drop(index="rate"), "rate"),
        (TABLE.drop(columns="flux"), "flux"),
        (TABLE.T, "rows of localisation"),
    ],
)
def test_invalid_matrix_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        fit(MEMBERS, matrix, lambda x: x @ SLOPES, DATA)
