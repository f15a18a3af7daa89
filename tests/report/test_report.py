import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from faki import EKI, PriorSamples, UnknownNoise
from faki.checks.protocol import Finding
from faki.cli import main
from faki.report.collect import ReportData
from faki.report.page import render_page

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

ODD_NAMES = ["<script>alert(1)</script>", r"$\bad{$", "水位 &amp; \x1b[31m"]


def invert(size, names=None, constant=None, convert=np.asarray, noise=0.01):
    """The data see only the last three parameters."""
    prior = np.random.default_rng(0).standard_normal((30, size))
    if constant is not None:
        prior[:, constant] = 0.1
    samples = PriorSamples(convert(prior), names)
    return EKI(lambda x: x[:, -3:], noise, schedule=2, seed=0).fit(samples, convert(np.full(min(size, 3), 0.5)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summary_resolves_small_spread_about_large_mean():
    result = invert(3, ["far", "fixed", "plain"], constant=1)
    samples = result.samples + np.array([1e9, 0, 0])
    rows = {row.split()[0]: row.split()[1:] for row in replace(result, samples=samples).summary().splitlines() if row}
    column = samples[:, 0]
    expected = [column.mean(), column.std(ddof=1), *np.quantile(column, [0.05, 0.5, 0.95])]
    assert_allclose(np.array(rows["far"][:5], float), expected, rtol=0, atol=0.1 * column.std())
    assert rows["fixed"] == ["0.1", "0", "0.1", "0.1", "0.1", "constant"]


def test_many_parameters_list_most_narrowed():
    result = invert(10_000)
    summary = result.summary()
    assert "The 3 of 10,000" in summary and "\nx9999 " in summary and "Warning:" in summary
    assert {"x9997", "x9998", "x9999"} <= {axes.get_xlabel() for axes in result.plot().axes}
    assert [label.get_text() for label in result.plot("prior").axes[0].get_yticklabels()] == ["x (10,000)"]
    with pytest.raises(ValueError, match="at most 20"):
        result.plot(parameters=range(100))


@pytest.mark.parametrize("kind", ["corner", "prior", "fit", "history"])
def test_one_parameter_in_tensor(kind):
    figure = invert(1, convert=lambda x: torch.tensor(x, dtype=torch.float32)).plot(kind)
    assert plt.get_fignums() == [figure.number] and all(axes.has_data() for axes in figure.axes)


def test_corner_plots_selected_parameters():
    result = invert(4, constant=0)
    figure = result.plot(parameters=["x3", 0])
    figure.savefig(io.BytesIO())
    assert (figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()) == ("x3", "x0")
    assert_array_equal(figure.axes[1].collections[0].get_offsets(), result.samples[:, [3, 0]])


def test_fit_plots_residuals_in_noise_sds():
    result = invert(3)
    assert_allclose(result.plot("fit").axes[1].lines[0].get_ydata(), (0.5 - result.prediction_mean) / 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["corners"], "did you mean 'corner'"), (["prior", ["X1"]], "did you mean 'x1'"), (["corner", [3]], "position 3")],
)
def test_invalid_plot_leaves_no_open_figure(arguments, message):
    with pytest.raises(ValueError, match=message):
        invert(3).plot(*arguments)
    assert not plt.get_fignums()


class Elements(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_page_is_self_contained_and_escapes_names():
    result = replace(invert(3, ODD_NAMES), findings=[Finding("odd", "doubt", "<b>doubt</b>")], _labels=ODD_NAMES)
    page = Elements(html := render_page(ReportData(result), "<i>title</i>"))
    assert """"Content-Security-Policy" content="default-src 'none'; img-src data:;""" in html
    assert not page.tags & {"script", "b", "i", "link"}
    assert all(text in page.text for text in [*ODD_NAMES, "<b>doubt</b>", "<i>title</i>"])
    assert len(page.sources) == 5 and all(source.startswith("data:image/svg+xml") for source in page.sources)
    pictures = [ElementTree.fromstring(base64.b64decode(source.partition(",")[2])) for source in page.sources]
    assert all(ODD_NAMES[1] in picture.itertext() for picture in pictures[:1] + pictures[2:4])
    assert "\x1b" not in result.summary()


def test_report_before_first_round():
    result = EKI(None, 1.0).start(np.random.default_rng(0).standard_normal((10, 1)), [0.0]).result()
    assert result.summary().startswith("Verdict: unreliable") and "NOT finished after 0 steps" in result.summary()
    assert "not yet the posterior" in render_page(ReportData(result), "")
    with pytest.raises(ValueError, match="no round"):
        result.plot("fit")


def test_parameter_may_share_name_with_noise_level():
    result = invert(4, ["k[0]", "draw", "k[1]", "noise_sd"], noise=UnknownNoise(stats.lognorm(1, scale=0.1)))
    assert len(re.findall(r"^noise_sd ", result.summary(), re.MULTILINE)) == 2


def test_first_line_has_verdict_and_error():
    first_line = replace(invert(1), verdict="reliable", error=0.081).summary().splitlines()[0]
    assert first_line.startswith("Verdict: reliable. Error: about 0.081 posterior sds")


@pytest.mark.parametrize("kind", ["checkpoint", "result"])
def test_report_of_stored_file_equals_that_of_result_and_ends_with_advice(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("faki.report.page.encode_figure", lambda *_: "")
    members, path = np.random.default_rng(0).standard_normal((50, 1)), tmp_path / "fit.faki"
    result = EKI(np.square, 0.01, seed=0).fit(members, [1.0], checkpoint=path)
    if kind == "result":
        result.save(path)
    result.write_report(tmp_path / "expected.html", title="faki report: fit.faki")
    assert main(["report", str(path)]) == 0
    text = (tmp_path / "fit.html").read_text("utf-8")
    assert text == (tmp_path / "expected.html").read_text("utf-8")
    last_section = Elements(text.rpartition("<h2>")[2]).text
    assert last_section.startswith("What to do next") and result.findings[0].advice in last_section
    stored = path.read_bytes()
    with pytest.raises(ValueError, match="saved run or result"):
        result.write_report(path)
    assert main(["report", str(path), "-o", str(path)]) == 2 and path.read_bytes() == stored
