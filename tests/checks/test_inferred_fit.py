"""The outputs that the last Kalman step infers may fit better than the samples do."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import faki
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

POSITIONS = np.linspace(0, 399, 30)
WEIGHTS = np.exp(-0.5 * ((np.arange(400) - POSITIONS[:, None]) / 13) ** 2) / 5
NEAR = faki.DistanceLocalisation(np.arange(400), POSITIONS, 80)


def invert(bend, count=80, **options):
    """The result, and the misfit of its samples over that of their inferred outputs."""

    def model(x):
        return (np.expm1(bend * x) / bend if bend else x) @ WEIGHTS.T

    rng = np.random.default_rng(0)
    y = model(rng.normal(size=400)) + 0.1 * rng.normal(size=30)
    members = faki.Prior({"k": stats.norm(np.zeros(400))}).sample(count, seed=0)
    result = faki.EKI(model, 0.01, seed=0, **options).fit(members, y)
    return result, np.mean((model(result.samples) - y) ** 2) / np.mean((result.outputs - y) ** 2)


@pytest.mark.parametrize(
    ("bend", "options"),
    [
        (0.6, {"schedule": 2}),
        (0.6, {"schedule": 1, "count": 500}),
        (0, {"schedule": 2, "localisation": "adaptive"}),
        (0, {"schedule": 1, "localisation": NEAR}),
    ],
)
def test_overoptimistic_inferred_fit_is_reported_in_findings_and_plot(bend, options):
    result, worse = invert(bend, **options)
    assert worse > 3 and "inferred_fit" in get_findings_by_code(result)
    assert not [finding for finding in result.findings if finding.weight == "noise"]
    figure = result.plot("fit")
    assert "far worse" in figure.legends[0].get_title().get_text()
    plt.close(figure)


@pytest.mark.parametrize(
    ("bend", "options"), [(0, {"schedule": 1, "count": 500}), (0.2, {}), (0.2, {"localisation": NEAR})]
)
def test_accurate_inferred_fit_is_not_reported(bend, options):
    result, worse = invert(bend, **options)
    assert worse < 1.2 and "inferred_fit" not in get_findings_by_code(result)


@pytest.mark.parametrize(
    ("options", "cause"), [({"count": 15}, "span"), ({"localisation": "adaptive"}, "Localisation")]
)
def test_poor_fit_reports_method_limitation(options, cause):
    assert cause in get_findings_by_code(invert(0, schedule=10, **options)[0])["poor_fit"].seen
