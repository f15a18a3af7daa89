"""A resumed fit repeats a stored run, and stops if the model has changed."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

import faki

pytestmark = [
    pytest.mark.filterwarnings("ignore::faki.InversionWarning"),
    pytest.mark.filterwarnings("error:The checkpoint's runs:faki.InversionWarning"),
]

MEMBERS = np.random.default_rng(0).normal(size=(12, 2))
Y = [0.3, -0.2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def fit(model, path, step_count=None, y=Y, noise=(0.01,), seed=0):
    inversion = (faki.EKI if noise else faki.GEKI)(model, *noise, schedule=3, max_iterations=step_count, seed=seed)
    return inversion.fit(MEMBERS, y, checkpoint=path)


@pytest.mark.parametrize("wrap", [lambda model: model, faki.per_member])
@pytest.mark.parametrize("step_count", [1, None], ids=["unfinished", "finished"])
def test_changed_model_is_rejected_and_restored_model_resumes_with_one_further_run(path, wrap, step_count):
    fit(wrap(np.tanh), path, step_count)
    with pytest.raises(faki.ModelError, match="model has changed"):
        fit(wrap(lambda x: np.tanh(x) + 0.02), path)
    resumed, expected = fit(wrap(np.tanh), path), fit(wrap(np.tanh), None)
    np.testing.assert_array_equal(resumed.samples, expected.samples)
    assert resumed.history == expected.history and resumed.n_evaluations == expected.n_evaluations + 1


def test_changed_model_is_found_in_journal_of_first_round(path):
    def interrupt_at_member_5(x):
        if x[0] == MEMBERS[5, 0]:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        fit(faki.per_member(interrupt_at_member_5), path)
    with pytest.raises(faki.ModelError, match="model has changed"):
        fit(faki.per_member(np.negative), path)


def test_changed_forecast_is_rejected(path):
    def create_model(factor):
        return lambda x: {"a": x[:, 0], "b": x[:, 1], "forecast": factor * x[:, 0]}

    fit(create_model(1), path, y={"a": 0.3, "b": -0.2})
    with pytest.raises(faki.ModelError, match="model has changed"):
        fit(create_model(1.1), path, y={"a": 0.3, "b": -0.2})


def test_repeat_runs_beside_next_round(path):
    barrier = Barrier(len(MEMBERS) + 1, timeout=60)
    fit(faki.per_member(np.tanh), path, 2)
    with ThreadPoolExecutor(barrier.parties) as threads:
        result = fit(faki.per_member(lambda x: (barrier.wait(), np.tanh(x))[1], threads), path)
    assert result.converged and not barrier.broken


def test_seeded_simulator_needs_one_repeat(path):
    model = faki.per_member(lambda x, rng: rng.normal(x))
    assert fit(model, path, noise=()).n_evaluations + 1 == fit(model, path, noise=()).n_evaluations


@pytest.mark.parametrize("noise", [(), (0.01,)], ids=["simulator", "likelihood"])
@pytest.mark.parametrize("distribution", ["normal", "lognormal", "poisson"])
def test_random_model_is_accepted_until_it_changes(tmp_path, distribution, noise):
    rng = np.random.default_rng(0)

    def simulate(x):
        return x + 0.3 * getattr(rng, distribution)(size=x.shape)

    fit(simulate, tmp_path / "run", noise=noise)
    for _ in range(10):
        fit(simulate, tmp_path / "run", noise=noise)
    with pytest.raises(faki.ModelError, match="model has changed"):
        fit(lambda x: simulate(x) + 20, tmp_path / "run", noise=noise)


@pytest.mark.parametrize("solver_error", [1e-3, 0.05], ids=["tight", "loose"])
def test_solver_error_that_differs_between_machines_is_accepted(path, solver_error):
    for phase in (0, 2):
        fit(lambda x, phase=phase: x + solver_error * np.sin(1e9 * x + phase), path)


@pytest.mark.parametrize(
    "model",
    [lambda x: x + 0.05 * x.std(), lambda x: x + 0.1 * MEMBERS[: len(x)], lambda x: np.tanh(x).squeeze()],
    ids=["step size of the batch", "noise by row", "no batch of one"],
)
def test_function_that_depends_on_its_batch_is_accepted(path, model):
    np.testing.assert_array_equal(fit(model, path).samples, fit(model, path).samples)


def test_model_that_cannot_run_gives_warning_and_stored_result(path):
    expected = fit(np.tanh, path)
    with pytest.warns(faki.InversionWarning, match="could not be checked.*division by zero"):
        np.testing.assert_array_equal(fit(lambda x: 1 / 0, path).samples, expected.samples)
