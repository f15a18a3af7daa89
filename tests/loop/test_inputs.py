"""Labels, containers, forecasts, supports and seeds: what users' inputs must not lose."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import faki
from faki.numerics.arrays import to_tensor

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = faki.Prior({"a": stats.norm(0, 5), "b": stats.norm(0, 5)}).sample(200, seed=0)
Y = {"north": 1.0, "east": 3.0}
TIMES = np.array([0, 1, 2, 3, 10.0])
DESIGN = np.column_stack([TIMES**0, TIMES])


def fit(model, y=Y, gamma=(0.01, 1.0), members=MEMBERS, **settings):
    return faki.EKI(model, gamma, seed=0, **settings).fit(members, y)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: pd.DataFrame({"east": x[:, 1], "north": x[:, 0]}),
        lambda x: {"east": x[:, 1:], "north": x[:, 0]},
        lambda x: {"East": x[:, 1], "North ": x[:, 0]},
        lambda x: pd.DataFrame(x),
        faki.per_member(lambda p: pd.Series({"east": p["b"], "north": p["a"]}), named=True),
    ],
)
def test_outputs_are_matched_by_name_or_else_by_position(model):
    assert np.array_equal(fit(model).samples, fit(lambda x: x).samples)


def test_named_outputs_keep_their_first_order_when_y_has_no_names():
    calls = []

    def model(x):
        calls.append(x)
        return dict(sorted({"a": x[:, 0], "b": x[:, 1]}.items(), reverse=len(calls) > 1))

    result = fit(model, [1.0, 3.0])
    assert len(calls) > 1 and np.array_equal(result.samples, fit(lambda x: x, [1.0, 3.0]).samples)


def test_observation_that_outputs_lack_is_named():
    with pytest.raises(ValueError, match=r"lack 'east'.*'West'"):
        fit(lambda x: {"north": x[:, 0], "West": x[:, 1]})


@pytest.mark.parametrize("settings", [{}, {"schedule": 1}, {"shifter": "stochastic"}, {"refine": 3}])
@pytest.mark.parametrize("named", [False, True])
def test_forecasts_belong_to_samples(settings, named):
    y = [1, 2.1, 2.9, 4.2]

    def model(x):
        return dict(zip("abcde", (x @ DESIGN.T).T, strict=True)) if named else x @ DESIGN.T

    result = fit(model, dict(zip("abcd", y, strict=True)) if named else [*y, np.nan], 0.04, **settings)
    np.testing.assert_allclose(result.outputs, result.samples @ DESIGN.T, atol=1e-8)
    covariance = np.linalg.inv(DESIGN[:4].T @ DESIGN[:4] / 0.04 + np.eye(2) / 25)
    mean, sd = DESIGN[4] @ covariance @ DESIGN[:4].T @ y / 0.04, (DESIGN[4] @ covariance @ DESIGN[4]) ** 0.5
    assert abs(result.prediction_mean[4] - mean) < 5 * sd / 200**0.5 and abs(result.prediction_std[4] / sd - 1) < 0.25
    assert result.output_names[4] == ("e" if named else "y[4]")
    assert result.output_source == ("model" if "refine" in settings else "kalman")


def test_members_drawn_afresh_get_outputs_too_and_result_can_be_pickled():
    def model(x, rng):
        return np.where(rng.random((len(x), 1)) < 0.1, np.nan, x @ DESIGN.T)

    result = pickle.loads(pickle.dumps(fit(model, TIMES, 0.04)))
    np.testing.assert_allclose(result.outputs, result.samples @ DESIGN.T, atol=1e-8)


def test_predict_runs_any_model_on_samples():
    result = fit(lambda x: x)
    assert np.array_equal(result.predict(lambda x: x.sum(1)), result.samples.sum(1))
    assert np.array_equal(result.predict(faki.per_member(lambda p: p["b"], named=True))[:, 0], result.samples[:, 1])
    assert np.array_equal(*(result.predict(lambda x, rng: rng.normal(x)) for _ in range(2)))


def test_matrix_data_are_their_flattened_selves():
    y = np.arange(6.0).reshape(2, 3)
    result = fit(lambda x: x[:, :, None] * np.ones(3), y, 0.1)
    assert np.array_equal(result.samples, fit(lambda x: x.repeat(3, axis=1), y.ravel(), 0.1).samples)
    assert result.output_names[3] == "y[1,0]" and len(set(result.output_groups)) == 2
    with pytest.raises(ValueError, match=r"\(200, 2, 3\)"):
        fit(lambda x: x[:, None] * np.ones((3, 1)), y, 0.1)


@pytest.mark.parametrize(
    "values",
    [
        [np.ma.array([1.0, 9.0], mask=[False, True])],
        [[1.0, np.ma.masked]],
        [(torch.tensor(1.0, requires_grad=True), None)],
        pd.DataFrame({"a": [1], "b": pd.array([None], dtype="Int64")}),
    ],
)
def test_missing_value_is_preserved_in_any_container(values):
    np.testing.assert_array_equal(to_tensor(values, "y"), [[1.0, np.nan]])


@pytest.mark.parametrize(
    "values", [pd.Series([1j]), [np.ma.array([1j])], np.array([1j], dtype=object), pd.to_timedelta([1], "D")]
)
def test_lossy_conversion_is_refused(values):
    with pytest.raises(TypeError, match=r"real|durations"):
        to_tensor(values, "y")


@pytest.mark.parametrize("settings", [{}, {"refine": "auto"}])
def test_output_that_appears_late_is_readmitted(settings):
    def model(x):
        return np.column_stack([x[:, 0], np.where(x[:, 0] > 2.7, x.sum(1), np.nan)])

    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(100, seed=0)
    result = fit(model, [3.2, 4.0], 0.01, members, **settings)
    assert not result.diagnostics["left_out"]
    assert abs(result.mean[1] - 0.82) < 0.08 and abs(result.std[1] - 0.14) < 0.05


def test_samples_keep_to_support_and_bias_is_named():
    draws = np.sort(np.random.default_rng(0).normal(size=(200, 2)), axis=1)
    members = faki.PriorSamples(draws, log_density=lambda x: np.where(x[:, 0] < x[:, 1], -(x**2).sum(1) / 2, -np.inf))

    def model(x):
        assert (x[:, 0] < x[:, 1]).all()
        return x

    result = fit(model, [0.3, 0.1], 0.09, members)
    assert (result.samples[:, 0] < result.samples[:, 1]).all() and any("support" in text for text in result.warnings)


def test_samples_keep_out_of_region_where_model_fails():
    members = faki.Prior({"a": stats.uniform(), "b": stats.uniform()}).sample(200, seed=1)
    result = fit(lambda x: np.where(x.sum(1)[:, None] < 1, x, np.nan), [0.55, 0.5], 0.01, members, max_failures=0.9)
    assert np.mean(result.samples.sum(1) >= 1) < 0.03 and any("region" in text for text in result.warnings)


def test_one_seed_serves_successive_batches_of_data():
    samples = faki.Prior({"a": stats.norm()}).sample(300, seed=0)
    for y in 0.3 + np.random.default_rng(0).normal(size=20):
        samples = fit(lambda x: x, [y], 1.0, samples, shifter="stochastic").samples
    assert abs(samples.std() * 21**0.5 - 1) < 0.25


def test_adding_moves_starts_again_and_keeps_cost(tmp_path):
    def fitted(**settings):
        return faki.EKI(lambda x: x, 1.0, seed=0, **settings).fit(MEMBERS, Y, checkpoint=tmp_path / "run")

    plain, moved = fitted(), fitted(moves=1)
    assert moved.history[0].evaluations == plain.n_evaluations < moved.n_evaluations
    assert moved.betas[0] == 0 and moved.betas[-1] == 1 and moved.history[-1].kind == "sweep"
