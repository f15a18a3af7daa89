"""Results converted for ArviZ."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import faki
from faki.report.arviz import split_variables

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


def test_result_exports_summarises_and_round_trips(tmp_path):
    arviz, xarray = pytest.importorskip("arviz"), pytest.importorskip("xarray")
    prior = faki.PriorSamples(np.random.default_rng(0).normal(size=(30, 4)), names=["k[0]", "draw", "k[1]", "noise_sd"])
    noise = faki.UnknownNoise(stats.lognorm(1, scale=0.1))
    result = faki.EKI(lambda x: np.hstack([x, -x]), noise, schedule=2, seed=0).fit(prior, np.arange(8) / 8)
    data = result.to_arviz()
    assert_array_equal(data.prior["draw_"][0], result.prior_samples[:, 1])
    assert_array_equal(data.observed_data["y"], result.y)
    assert arviz.summary(data, kind="stats").shape[0] == 5
    attrs = {key: value for key, value in data.posterior.attrs.items() if key != "sample_dims"}  # which needs NetCDF 4
    xarray.Dataset(data.posterior.data_vars, attrs=attrs).to_netcdf(tmp_path / "x.nc", engine="scipy")
    posterior = xarray.load_dataset(tmp_path / "x.nc")
    assert_array_equal(posterior["k"][0], result.samples[:, [0, 2]])
    assert_array_equal(posterior["noise_sd_"][0], result.noise_samples[:, 0])
    assert posterior.attrs["verdict"] == result.verdict


def test_entries_become_one_variable_only_if_they_fill_array():
    arrays = split_variables(["m[1,0]", "a", "m[0,0]", "gap[1]"], np.arange(4.0).reshape(1, 1, 4))
    assert [(name, values[0, 0].tolist()) for name, values in arrays.items()] == [
        ("m", [[2], [0]]),
        ("a", 1),
        ("gap[1]", 3),
    ]


def test_conflicting_names_are_made_unique():
    pytest.importorskip("arviz")
    names = ["k_dim_0", "k[0]", "k[1]", "m/s", "m_s", "a/b[0]", "a_b_dim_0", "draw[0]", "draw__dim_0"]
    prior = faki.PriorSamples(np.random.default_rng(0).normal(size=(20, len(names))), names)
    result = faki.EKI(lambda x: x[:, :1], 1.0, schedule=1, seed=0).fit(prior, [0.0])
    posterior = result.to_arviz().posterior
    expected = ["k_dim_0_", "k", "m_s_", "m_s", "a_b", "a_b_dim_0_", "draw_", "draw__dim_0_"]
    assert set(posterior.data_vars) == set(expected)
    assert_array_equal(np.column_stack([posterior[name][0] for name in expected]), result.samples)
