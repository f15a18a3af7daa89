from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import faki
from faki.report.collect import ReportData
from faki.report.page import render_page

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MASK = np.arange(20).reshape(4, 5) % 3 > 0
POINTS = np.random.default_rng(0).random((15, 2))


def invert(entries, like=None):
    members = faki.Prior(entries).sample(30, seed=0, like=like)
    return faki.EKI(lambda x: x[:, :2], 0.01, schedule=1, seed=0).fit(members, [1.0, 1.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("like", [None, torch.zeros(1, dtype=torch.float32)])
def test_entries_keep_their_shape_after_loading(like, tmp_path):
    entries = {"rate": stats.norm(), "k": faki.Field(MASK, 2), "a": stats.norm(np.zeros((2, 3)))}
    fitted = invert(entries | {"layers": [faki.Field(MASK, 2), faki.Field((2, 2), 1)]}, like)
    fitted.save(tmp_path / "result.faki")
    for result in (fitted, faki.load(tmp_path / "result.faki")):
        samples = result.samples
        assert all(type(result[name]) is type(samples) and result[name].dtype == samples.dtype for name in entries)
        assert_array_equal(result["rate"], samples[:, 0])
        assert_array_equal(np.asarray(result["k"])[:, MASK], samples[:, 1:14])
        assert np.isnan(np.asarray(result["k"])[:, ~MASK]).all()
        assert_array_equal(result["a"], samples[:, 14:20].reshape(30, 2, 3))
        assert_array_equal(result["a[1,2]"], samples[:, 19])
        assert result["layers[0]"].shape == (30, 4, 5) and result["layers[1]"].shape == (30, 2, 2)
    fitted["rate"][:] = 0
    assert fitted.samples[:, 0].any()


@pytest.mark.parametrize("name", ["formats/result-1.faki", "fd2c5f2/result-kalman.faki"])
def test_results_from_old_files_are_indexed_too(name):
    result = faki.load(Path(__file__).parents[1] / "checkpoints" / name)
    assert_array_equal(result[result.names[-1]], result.samples[:, -1])


def test_outputs_are_indexed_by_name_and_result_is_not_iterable():
    model = faki.per_member(lambda x: {"head": x[0], "flow": x[0] * np.array([1, 2, 3])})
    result = faki.EKI(model, 1.0, schedule=1).fit(faki.Prior({"a": stats.norm()}).sample(20, seed=0), {"head": 1.0})
    assert_allclose(result["flow"], result["a"][:, None] * [1, 2, 3])
    assert_allclose(result["flow[1]"], 2 * result["head"])
    assert "flow" in result and "flo" not in result and np.array(result).shape == ()
    with pytest.raises(KeyError, match="did you mean 'flow'"):
        result["flows"]
    for misuse in (list, lambda result: result[0]):
        with pytest.raises(TypeError):
            misuse(result)


def test_maps_show_logs_on_shared_scales_and_leave_inactive_cells_blank():
    result = invert({"k": faki.Field(MASK, 2, log=True)})
    maps = {axes.get_title(): axes.images[0] for axes in result.plot("field").axes if axes.images}
    assert_allclose(maps["posterior mean"].get_array().filled(np.nan), np.log(result["k"]).mean(0))
    assert_allclose(maps["posterior sd"].get_array().filled(np.nan), np.log(result["k"]).std(0, ddof=1))
    assert maps["prior sd"].get_clim() == maps["posterior sd"].get_clim()
    assert maps["prior draw"].get_clim() == maps["posterior mean"].get_clim()


def test_lines_points_volumes_and_plain_arrays_are_drawn():
    fields = {"line": faki.Field((9,), 2), "points": faki.Field(POINTS, 1), "volume": faki.Field((3, 4, 5), 2)}
    result = invert(fields | {"array": stats.norm(np.zeros((2, 3)))})
    line, points, volume = result.plot("field").subfigs
    assert_allclose(line.axes[1].lines[-1].get_ydata(), result["line"].mean(0))
    assert_array_equal(points.axes[0].collections[0].get_offsets(), POINTS)
    assert_allclose(volume.axes[6].images[0].get_array(), result["volume"][:, 1].mean(0))
    assert result.plot("field", "array").axes[0].images[0].get_array().shape == (2, 3)
    with pytest.raises(ValueError, match="did you mean 'line'"):
        result.plot("field", "lines")


def test_large_entry_has_one_row_and_maps(monkeypatch):
    monkeypatch.setattr("faki.report.page.encode_figure", lambda draw, *arguments, **_: draw(Figure(), *arguments))
    result = invert({"rate": stats.norm(), "k": faki.Field((12, 12), 3)})
    rows = [line.split() for line in result.summary().splitlines() if line.startswith(("rate", "k"))]
    assert [row[0] for row in rows] == ["rate", "k"] and rows[1][1] == "144"
    page = render_page(ReportData(result), "")
    assert "Maps of a field" in page and "<td>k</td><td>144</td>" in page and "<td>k[" not in page


@pytest.mark.parametrize("distribution", [stats.norm(), stats.lognorm(1), stats.t(3)])
def test_sampling_noise_is_not_reported_as_narrowing(distribution):
    prior, samples = (distribution.rvs((count, 2000), random_state=count) for count in (100, 200))
    samples[:, 7] = 1 + 1e-6 * samples[:, 7]
    result = faki.EKI(None, 1.0).start(prior, [0.0]).result()
    rows = [line.split()[0] for line in replace(result, samples=samples).summary().splitlines() if line[:1] == "x"]
    assert "x7" in rows and len(rows) <= 3
