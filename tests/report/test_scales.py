"""Natural scales, modes, forecasts and the verdict, in the summary, the plots and the page."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import faki
from faki.checks.protocol import Finding
from faki.report import page
from faki.report.collect import ReportData
from faki.report.outputs import build_panels
from faki.report.parameters import is_log_scaled
from faki.report.summary import format_history_rows

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
TIMES = np.linspace(0, 3, 12)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    """With 4,000 samples of known shapes in place of the posterior's."""
    entries = {"angle": stats.uniform(0, 360), "rate": stats.loguniform(1e-6, 1), "n": stats.randint(0, 9)}
    prior = faki.Prior(entries | {"slope": stats.norm()}, periodic="angle")

    def model(x):
        return {"up": x[:, 3:] * TIMES, "down": -x[:, 3:] * TIMES[:9], "total": 2 * x[:, 3]}

    inversion = faki.EKI(model, faki.UnknownNoise(stats.lognorm(0.3)), schedule=2, seed=0)
    run = inversion.fit(prior.sample(200, seed=0), {"up": TIMES[:9], "down": -TIMES[:9]})
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    second = np.arange(4000) % 10 < 3
    samples = np.c_[(5 + 10 * normal) % 360, 1e-3 * 3**normal, 2 + (normal > 1), 1 + 0.1 * normal - 4 * second]
    noise = np.exp(normal / 10)[:, None]
    return replace(run, samples=samples, noise_samples=noise, mode_labels=second.astype(int))


def parse_summary_rows(result):
    return {line.split()[0]: line.split()[1:] for line in result.summary().splitlines() if line}


def test_summary_uses_each_parameters_natural_scale(result):
    rows = parse_summary_rows(result)
    assert_allclose(np.array(rows["angle"], float), [5, 10, -11.4, 5, 21.4, 10 / 104], rtol=0.06)
    assert rows["rate"][:2] == ["0.00100", "×3"] and float(rows["rate"][5]) == pytest.approx(np.log(3) / 4, rel=0.1)
    assert rows["n"][2:5] == ["2", "2", "3"]
    assert "200 members, 4,000 samples" in result.summary()


@pytest.mark.parametrize(
    ("distribution", "wide"),
    [(stats.loguniform(1, 1e3), True), (stats.lognorm(1), True), (stats.gamma(0.2), True)]
    + [(distribution, False) for distribution in (stats.uniform(), stats.expon(), stats.lognorm(0.3), stats.norm())],
)
def test_only_values_that_span_decades_get_log_scale(distribution, wide):
    assert is_log_scaled(distribution.rvs(500, random_state=0)) == wide


def test_corner_has_natural_axes_noise_and_modes(result):
    figure = result.plot()
    bottom = {axes.get_xlabel(): axes for axes in figure.axes if axes.get_xlabel()}
    assert list(bottom) == [*result.names, *result.noise_names] and bottom["rate"].get_xscale() == "log"
    assert -40 < bottom["angle"].get_xlim()[0] < 0 < bottom["angle"].get_xlim()[1] < 50
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["mode 0: 70%", "mode 1: 30%"]
    figure = result.plot(parameters=["n", "rate"])
    figure.draw_without_rendering()
    bars = figure.axes[0].patches
    assert {round(bar.get_center()[0], 9) for bar in bars} == {2, 3}
    assert result.plot(parameters=result.noise_names).axes[0].get_xlabel() == result.noise_names[0]


def test_summary_lists_modes_and_forecasts_and_says_what_was_inferred(result):
    rows = parse_summary_rows(result)
    assert rows["1"][0] == "30%" and float(rows["1"][rows["mode"].index("slope")]) == pytest.approx(-3, abs=0.01)
    total = result.outputs[:, result.output_names.index("total")]
    expected = [total.mean(), total.std(ddof=1), *np.quantile(total, [0.05, 0.5, 0.95])]
    assert_allclose(np.array(rows["total"], float), expected, atol=0.1 * total.std())
    assert "up[11]" in rows and "up[8]" not in rows and "not run" in " ".join(rows["Outputs:"])
    run = replace(result, _outputs=replace(result._outputs, source="model"))
    assert "not run" not in run.summary()


def test_fit_has_one_panel_per_observed_group(result):
    up, _, down, _ = result.plot("fit", axis=TIMES).axes
    assert [axes.get_title() for axes in (up, down)] == ["up", "down"]
    (forecast,) = (line for line in up.lines if line.get_label().startswith("forecast"))
    assert_array_equal(forecast.get_xdata(), TIMES)
    assert_allclose(forecast.get_ydata()[9:], result.prediction_mean[18:21])
    dates = np.datetime64("2020-01-18") - np.arange(18)
    (panel,) = build_panels(ReportData(result), dates, ["all"] * 18)
    assert panel.indices.tolist() == list(range(17, -1, -1))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("fit", {"axis": np.arange(5)}, "axis has 5 values"),
        ("fit", {"groups": "ab"}, "groups has 1 labels"),
        ("corner", {"axis": TIMES}, "pass axis to 'fit'"),
    ],
)
def test_invalid_layout_is_rejected(result, kind, options, message):
    with pytest.raises(ValueError, match=message):
        result.plot(kind, **options)


def test_verdict_comes_first_and_noise_findings_are_separate(result, monkeypatch):
    findings = [Finding("a", "noise", "Residuals are correlated."), Finding("b", "passed", "It settled.")]
    history = [replace(record, emulator_error=0.5**record.round) for record in result.history]
    checked = replace(result, verdict="reliable", findings=findings, history=history)
    summary = checked.summary()
    assert summary.startswith("Verdict: reliable.") and "\nNoise model: Residuals" in summary
    assert "Warning" not in summary and "converged" not in summary
    assert [row[-1] for row in format_history_rows(history)][:3] == ["emulator error", "1", "0.5"]
    assert checked.plot("history").axes[-1].lines[0].get_ydata()[:2].tolist() == [1, 0.5]
    monkeypatch.setattr(page, "encode_figure", lambda *_: "")
    text = page.render_page(ReportData(checked), "")
    parts = [
        "Verdict: reliable",
        "It settled",
        "<h2>Noise model",
        "Residuals are",
        "30%",
        "<h2>Forecasts",
        "emulator e",
    ]
    assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)
