"""Reused runs that lack the newest outputs, against posteriors on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import faki
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR, NOISE_STD = faki.Prior({"rate": stats.uniform(0, 0.5)}), 0.02
MEMBERS, GRID, Y = PRIOR.sample(80, seed=0), np.linspace(0, 0.5, 5001)[:, None], np.array([0.8, 0.66, 0.5, 0.43])


def predict_decay(x, day_count=4):
    return np.exp(-x * np.arange(1, 1 + day_count))


def build_inversion(model, **settings):
    return faki.FAKI(model, NOISE_STD**2, **{"emulator": "auto", "draws": 500, "seed": 0} | settings)


def assert_exact_posterior(result, model, y):
    weights = np.exp(-(((model(GRID) - y) / NOISE_STD) ** 2).sum(1) / 2)
    mean = np.average(GRID[:, 0], weights=weights)
    std = np.average((GRID[:, 0] - mean) ** 2, weights=weights) ** 0.5
    assert result.verdict == "reliable"
    assert abs(result.mean[0] - mean) < 0.2 * std and result.std[0] == pytest.approx(std, rel=0.15)


@pytest.fixture(scope="module")
def earlier():
    return build_inversion(lambda x: predict_decay(x, 2)).fit(MEMBERS, Y[:2])


def test_two_updates_match_one_fit_in_fewer_runs(earlier, tmp_path):
    build_inversion(lambda x: predict_decay(x, 3)).fit(MEMBERS, Y[:3], reuse=earlier, checkpoint=tmp_path / "run")
    result = build_inversion(predict_decay).fit(MEMBERS, Y, reuse=tmp_path / "run")
    assert_exact_posterior(result, predict_decay, Y)
    assert result.n_evaluations < len(MEMBERS) and "stale_runs" not in get_findings_by_code(result)
    # The stored runs hold no imputed value.
    assert np.isnan(result.runs.outputs[: len(earlier.runs), 2:]).all()
    assert np.array_equal(result.runs.outputs[: len(earlier.runs), :2], earlier.runs.outputs)


def test_new_output_may_be_unrelated_to_earlier_ones():
    def model(x):
        return np.hstack([0.01 * x, np.cos(12 * x)])  # only the new output is informative, and it has two modes

    reuse, y = (MEMBERS.values, model(MEMBERS.values)[:, :1]), [0.0, 0.0]
    assert_exact_posterior(build_inversion(model).fit(MEMBERS, y, reuse=reuse), model, y)


def test_partial_runs_of_changed_model_are_discarded(earlier):
    result = build_inversion(lambda x: predict_decay(1.5 * x)).fit(MEMBERS, Y, reuse=earlier)
    assert "stale_runs" in get_findings_by_code(result)
    assert_exact_posterior(result, lambda x: predict_decay(1.5 * x), Y)


def test_failed_runs_do_not_count_as_complete():
    outputs = predict_decay(MEMBERS.values, 2)
    outputs[::4] = np.nan
    first_round = build_inversion(None).start(MEMBERS, Y, reuse=(MEMBERS.values, outputs)).ask()
    assert len(first_round) == 30 and np.isin(first_round, MEMBERS.values[np.isfinite(outputs[:, 0])]).all()


def test_resumed_update_is_bitwise_identical(earlier, tmp_path):
    run = build_inversion(None).start(MEMBERS, Y, reuse=earlier)
    while not run.done:
        run.tell(predict_decay(run.ask()))
        run.save(tmp_path / "run")
        run = faki.load(tmp_path / "run")
    assert np.array_equal(run.result().samples, build_inversion(predict_decay).fit(MEMBERS, Y, reuse=earlier).samples)


OUTPUTS, RATES = predict_decay(MEMBERS.values), MEMBERS.values[:, 0]


@pytest.mark.parametrize(
    ("y", "reuse", "known_columns"),
    [
        ({"new": 0.5, "old": 0.8}, (MEMBERS.values, {"old": OUTPUTS[:, 0]}), [1]),
        ({"new": 0.5, "old": 0.8}, pd.DataFrame({"rate": RATES, "old": OUTPUTS[:, 0]}), [1]),
        ({"cases": Y[:3]}, (MEMBERS.values, {"cases": OUTPUTS[:, :2]}), [0, 1]),
        ({"cases": Y[:2]}, (MEMBERS.values, {"cases": OUTPUTS[:, :1]}), [0]),
        (Y[:3], pd.DataFrame({"rate": RATES, "y[0]": OUTPUTS[:, 0]}), [0]),
        (Y.reshape(2, 2), (MEMBERS.values, OUTPUTS[:, :2, None]), [0, 2]),
    ],
)
def test_known_outputs_are_aligned_with_longer_data(y, reuse, known_columns):
    outputs = np.asarray(build_inversion(None).start(MEMBERS, y, reuse=reuse).result().runs.outputs)
    assert np.array_equal(outputs[:, known_columns], OUTPUTS[:, : len(known_columns)])
    assert np.isnan(np.delete(outputs, known_columns, axis=1)).all()


def test_lacking_output_without_new_runs_is_refused(earlier):
    with pytest.raises(ValueError, match=r"lacks y\[2\].*max_evaluations=0"):
        build_inversion(predict_decay, max_evaluations=0).fit(MEMBERS, Y, reuse=earlier)
