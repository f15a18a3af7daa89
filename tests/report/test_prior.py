"""Reports take the prior from the prior itself, and do not show sampling error as learning."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import faki
from faki.report.collect import ReportData

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def invert(prior, **options):
    return faki.EKI(lambda x: x[:, :1], 0.05**2, seed=0, **options).fit(prior.sample(40, seed=1), [0.4])


def test_uniform_prior_is_drawn_flat_after_loading(tmp_path):
    fitted = invert(faki.Prior({"a": stats.uniform()}))
    fitted.save(tmp_path / "result.faki")
    for result in (fitted, faki.load(tmp_path / "result.faki"), pickle.loads(pickle.dumps(fitted))):
        heights, edges, _ = result.plot("prior").axes[0].patches[0].get_data()
        assert heights.min() > 0.97 and edges[0] < 0.005 and edges[-1] > 0.995


def test_correlated_entries_have_their_exact_marginals():
    matrix = [[4, 1.5], [1.5, 1]]
    entries = {"n": stats.multivariate_normal([0, 0], matrix), "t": stats.multivariate_t([0, 0], matrix, df=5)}
    result = invert(faki.Prior(entries | {"k": faki.Field((3,), 2, mean=1, sd=[1, 2, 3])}))
    exact = np.r_[stats.norm.ppf(0.9, 0, [2, 1]), stats.t.ppf(0.9, 5, 0, [2, 1]), stats.norm.ppf(0.9, 1, [1, 2, 3])]
    assert_allclose(np.quantile(ReportData(result).prior_draws, 0.9, axis=0), exact, rtol=0.002)


def test_prior_sd_map_is_uniform():
    figure = invert(faki.Prior({"k": faki.Field((6, 6), 2, sd=2, log=True)})).plot("field")
    (image,) = next(axes.images for axes in figure.axes if axes.get_title() == "prior sd")
    assert_allclose(image.get_array(), 2, rtol=0.002)


def test_nonfinite_transform_falls_back_to_prior_members():
    result = invert(faki.Prior.from_transform(lambda z: np.where(z > -3.5, z, np.nan), 1))
    assert_allclose(ReportData(result).prior_draws, result.prior_samples)


@pytest.mark.parametrize("options", [{}, {"refine": "auto"}, {"emulator": "auto", "draws": 1000}])
def test_sd_ratio_is_near_1_for_uninformed_parameters(options):
    result = invert(faki.Prior({"a": stats.norm(), "k": stats.norm(np.zeros(7))}), **options)
    rows = [line.split() for line in result.summary().splitlines() if line.startswith(("a ", "k["))]
    informed, *uninformed = (float(row[-1]) for row in rows)
    assert informed == pytest.approx(result.std[0], rel=0.03)
    assert len(uninformed) == 7 and 0.9 < min(uninformed) <= max(uninformed) < 1.1
