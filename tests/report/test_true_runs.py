"""A report's phi, fit and conflicts are those of the true model, and it says where they come from."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import faki
from faki.report import page
from faki.report.collect import ReportData
from faki.report.outputs import (
    TOTAL,
    build_panels,
    compute_phi_histories,
    describe_phi,
    find_conflicts,
    find_series_ends,
    split_time,
)
from faki.report.parameters import group_parameters
from faki.report.plots import draw_fit

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

SD = 0.1
NAMES = [f"{site}_2016{month:02d}15" for site in ("weir", "well_2", "dry") for month in range(1, 13)]
OBSERVED = np.r_[0:8, 12:20]
WEIGHTS = np.random.default_rng(0).normal(size=(3, 36))
PRIOR = faki.Prior({"k": stats.norm(np.zeros(3))})


def model(x):
    return np.expm1(0.3 * x) @ WEIGHTS


def make_data():
    y = pd.Series(np.nan, NAMES)
    y.iloc[OBSERVED] = model(np.ones(3))[OBSERVED] + SD * np.random.default_rng(1).normal(size=16)
    return y


def compute_phi(outputs, indices=OBSERVED):
    return np.square((outputs - make_data().to_numpy())[:, indices] / SD).sum(1)


def parse_stated_phi(result):
    return float(re.match(r"mean ([\d.]+)", describe_phi(ReportData(result)).replace(",", ""))[1])


@pytest.fixture(scope="module")
def emulated():
    """The result, and the outputs of each round, in which one member fails."""
    rounds = []

    def record_outputs(x):
        rounds.append(model(x))
        rounds[-1][3] *= np.nan if len(rounds) == 1 else 1
        return rounds[-1]

    inversion = faki.EKI(record_outputs, SD**2, emulator="auto", draws=200, max_evaluations=160, seed=0)
    return inversion.fit(PRIOR.sample(40, seed=0), make_data()), rounds


def test_phi_by_round_and_series_matches_runs(emulated):
    result, rounds = emulated
    histories = compute_phi_histories(ReportData(result))
    assert {title: history.size for title, history in histories.items()} == {TOTAL: 16, "weir": 8, "well_2": 8}
    for title, indices in ((TOTAL, OBSERVED), ("well_2", np.arange(12, 20))):
        phis = [compute_phi(rounds[number], indices) for number in histories[title].rounds]
        expected = [np.nanquantile(phi, [0.05, 0.5, 0.95], method="nearest") for phi in phis]
        assert len(expected) > 1
        assert_allclose(histories[title].quantiles, expected)
    without_runs = compute_phi_histories(ReportData(replace(result, _store=None)))
    assert without_runs[TOTAL].quantiles[0, 1] == pytest.approx(np.nanmedian(compute_phi(rounds[0])))


def test_overfitted_emulator_is_replaced_by_true_runs(emulated):
    result, _ = emulated
    true = compute_phi(model(result.samples)).mean()
    exact = result._outputs.basis.clone()
    exact[0, OBSERVED], exact[1:] = exact.new_tensor(make_data().to_numpy()[OBSERVED]), 0
    overfitted = replace(result, _outputs=replace(result._outputs, basis=exact))
    assert [parse_stated_phi(result), parse_stated_phi(overfitted)] == pytest.approx([true, true], rel=0.2)
    assert "emulator, which passed" not in describe_phi(ReportData(overfitted))


def test_kalman_step_states_phi_only_for_linear_model(monkeypatch):
    members = PRIOR.sample(40, seed=0)
    linear = faki.EKI(lambda x: x @ WEIGHTS, SD**2, schedule=1, seed=0).fit(members, make_data())
    assert parse_stated_phi(linear) == pytest.approx(compute_phi(linear.samples @ WEIGHTS).mean(), rel=0.005)
    curved = faki.EKI(lambda x: model(3 * x), SD**2, schedule=1, seed=0).fit(members, make_data())
    assert describe_phi(ReportData(curved)).startswith("not known")
    monkeypatch.setattr(page, "encode_figure", lambda *_: "")
    text = page.render_page(ReportData(replace(curved, _store=None)), "")
    assert 'alt="Phi by round"' in text and "Model outputs against the data" not in text


def test_observed_series_get_panels_with_time_axes(emulated):
    draw_fit(figure := Figure(), ReportData(emulated[0]))
    assert [axes.get_title() for axes in figure.axes[::2]] == ["weir", "well_2"]
    (forecast,) = (line for line in figure.axes[0].lines if line.get_label().startswith("forecast"))
    assert [str(day) for day in forecast.get_xdata()[[0, -1]]] == ["2016-01-15", "2016-12-15"]


@pytest.mark.parametrize("limit", [False, True])
def test_conflict_is_reported_unless_limit_is_satisfied(emulated, limit, tmp_path):
    y = make_data()
    y.iloc[2], y.iloc[13] = 40, -40
    noise = faki.likelihoods.censored(SD, lower=np.where(np.arange(36) == 2, 40, np.nan)) if limit else SD**2
    initial_result = faki.EKI(None, noise).start(PRIOR.sample(10, seed=0), y).result()
    replace(emulated[0], y=initial_result.y, _gamma=initial_result._gamma).save(tmp_path / "result.faki")
    report = ReportData(faki.load(tmp_path / "result.faki"))
    assert sorted(row[0] for row in find_conflicts(report)[1][1:]) == [NAMES[2]] * (not limit) + [NAMES[13]]
    assert (report.compute_phi(np.zeros((1, 1)), np.array([2]))[0] < 1) == limit


def test_data_from_prior_have_no_conflict(emulated):
    assert find_conflicts(ReportData(emulated[0])) == (
        "No observation lies far outside the 39 true runs of the prior.",
        [],
    )


def test_large_model_is_summarised_by_groups_and_series(monkeypatch):
    names = [f"{kind}_{layer}_{cell:03d}" for kind in ("k", "ss") for layer in (0, 1) for cell in range(100)]
    draws = faki.PriorSamples(np.random.default_rng(0).normal(size=(30, 400)), names)
    prior = faki.Prior.from_samples(draws, groups=[name[:-4] for name in names])
    y = pd.Series(np.nan, [f"{site}_time:{time}" for site in "abc" for time in range(100)])
    y.iloc[:5] = 0
    result = faki.EKI(lambda x: x[:, :300], 1.0, schedule=1, seed=0).fit(prior.sample(20, seed=0), y)
    monkeypatch.setattr(page, "encode_figure", lambda *_: "")
    text = page.render_page(ReportData(result), "")
    rows = set(re.findall(r"<tr><td>(.*?)</td>", text))
    assert {"k_0", "k_1", "ss_0", "ss_1", "a_time:99", "c_time:99"} <= rows and len(rows) < 20
    assert "What each group learnt" in text and "3 of 295 forecasts" in text and "left out" not in text


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("trgw_2_2_9_20171231", ("trgw_2_2_9", "2017-12-31")),
        ("well20170102", ("well", "2017-01-02")),
        ("flow 2017-01-02", ("flow", "2017-01-02")),
        ("oname:h_usecol:w1_time:3652.5", ("oname:h_usecol:w1", "3652.5")),
        *((name, None) for name in ("20170102", "w_20171341", "w_120170102", "cell_00120101", "k[3]", "at_2")),
    ],
)
def test_times_in_names(name, expected):
    parsed = split_time(name)
    assert (parsed and (parsed[0], str(parsed[1]))) == expected


def test_series_end_is_latest_time_in_any_order():
    assert find_series_ends(["a_20200101", "a_20190101", "k[0]", "k[1]", "total"]) == [4, 0, 3]


def test_groups_with_common_prefix_are_merged():
    names = ["well_a_0", "well_b_0", "well_a_1", "well_b_1", "p", "q"]
    groups = group_parameters(names, [0, 0, 1, 1, 2, 2])
    assert {title: indices.tolist() for title, indices in groups.items()} == {"well": [0, 1, 2, 3], "p to q": [4, 5]}


def test_sites_with_one_date_each_share_panel():
    y = pd.Series(0.0, [f"well_{site}_20160115" for site in "abc"])
    result = faki.EKI(lambda x: x, 1.0, schedule=1, seed=0).fit(PRIOR.sample(10, seed=0), y)
    assert [panel.indices.tolist() for panel in build_panels(ReportData(result))] == [[0, 1, 2]]
