"""Steps within a budget, the runs that every method keeps, and their reuse from results and tables."""

import functools
import gc
import weakref
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import faki
from faki.loop.reuse import store_runs
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR = faki.Prior({"size": stats.lognorm(0.5), "rate": stats.lognorm(0.5)})
MEMBERS, TIMES = PRIOR.sample(20, seed=0), np.array([0.0, 1, 2])
Y = {"early": 2.0, "middle": 1.0, "late": 0.5}


def predict_decay(x):
    return x[:, :1] * np.exp(-x[:, 1:] * TIMES)


def fit(checkpoint=None, **settings):
    return faki.EKI(predict_decay, 1e-3**2, seed=0, **settings).fit(MEMBERS, Y, checkpoint=checkpoint)


def read_reused_runs(reuse, y=Y):
    """The runs that a new inversion starts with. Nothing is learnt from them, to save time."""
    with mock.patch("faki.loop.step.select_first_phase", lambda *arguments: "kalman"):
        return faki.EKI(None, 0.01, emulator="auto", seed=0).start(MEMBERS, y, reuse=reuse).result().runs


@pytest.mark.parametrize("settings", [{}, {"moves": 1}, {"refine": 2}, {"max_iterations": 2}])
@pytest.mark.parametrize("budget", [20, 130])
def test_planned_steps_arrive_within_budget(budget, settings):
    result = fit(schedule="budget", max_evaluations=budget, **settings)
    assert result.betas[-1] == 1 and result.n_evaluations <= budget
    assert budget == 20 or "cap" not in get_findings_by_code(result)


def test_capped_run_advises_budget_schedule_and_resumes_with_it(tmp_path):
    first = fit(tmp_path / "run", max_evaluations=60)
    assert first.betas[-1] < 0.01 and 'schedule="budget"' in get_findings_by_code(first)["cap"].advice
    second = fit(tmp_path / "run", max_evaluations=140, schedule="budget")
    assert second.betas[:4] == first.betas and second.converged
    np.testing.assert_allclose(second.mean, [2, np.log(2)], atol=0.01)
    assert fit(tmp_path / "run", max_evaluations=1000, schedule="budget").n_evaluations == second.n_evaluations + 1


def test_larger_budget_replans_remaining_steps(tmp_path):
    run = faki.EKI(None, 1e-3**2, schedule="budget", max_evaluations=40, seed=0).start(MEMBERS, Y)
    run.tell(predict_decay(run.ask()))
    run.save(tmp_path / "run")
    assert fit(tmp_path / "run", schedule="budget", max_evaluations=120).betas[:3] == pytest.approx([0, 0.5, 0.6])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schedule": "budget"}, "Give max_evaluations"),
        ({"schedule": "budget", "max_evaluations": 99, "stop": "consensus"}, "leave out stop"),
        ({"schedule": "equal"}, "'budget'"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"max_evaluations": 0, "emulator": "auto"}, "Give earlier runs as reuse"),
    ],
)
def test_bad_budgets_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(**settings)


@pytest.mark.parametrize("settings", [{}, {"refine": 2}])
def test_kalman_steps_and_sweeps_keep_their_runs_for_emulator(settings, tmp_path):
    result = fit(tmp_path / "run", schedule=2, **settings)
    assert len(result.runs) == result.n_evaluations
    np.testing.assert_allclose(result.runs.outputs, predict_decay(result.runs.parameters))
    for reuse in (result, tmp_path / "run"):
        np.testing.assert_array_equal(read_reused_runs(reuse).outputs, result.runs.outputs)


def test_runs_beyond_size_limit_are_dropped_with_warning(monkeypatch):
    whole = fit(schedule=12)
    monkeypatch.setattr("faki.loop.step.store_runs", functools.partial(store_runs, max_values=10 * 20 * 7))
    assert len(fit(schedule=10).runs) == 200
    with pytest.warns(faki.InversionWarning, match="not kept, as 220 runs"):
        result = fit(schedule=12)
    assert result.runs is None and (result.samples == whole.samples).all() and result.warnings == whole.warnings
    with pytest.raises(ValueError, match="kept only while"):
        read_reused_runs(result)


def test_runs_of_more_than_ten_million_values_are_kept():
    slopes = np.ones((2, 130_000))
    result = faki.EKI(lambda x: x @ slopes, 1e6, schedule=4, seed=0).fit(MEMBERS, slopes[0])
    assert len(result.runs) == 80


@pytest.fixture
def table():
    columns = dict(zip([*PRIOR.names, *Y], np.c_[MEMBERS.values, predict_decay(MEMBERS.values)].T, strict=True))
    return pd.DataFrame(columns)


@pytest.mark.parametrize("as_file", [False, True])
def test_table_of_runs_is_read_by_name(table, as_file, tmp_path):
    def given(frame):
        frame.to_csv(tmp_path / "runs.csv")
        return tmp_path / "runs.csv" if as_file else frame

    outputs = predict_decay(MEMBERS.values)
    shuffled = table.iloc[:, ::-1].assign(note="fine", total=outputs.sum(1)).rename(columns={"rate": "Rate"})
    shuffled.loc[3, "late"] = outputs[3, 2] = np.nan
    runs = read_reused_runs(given(shuffled))
    np.testing.assert_allclose(runs.parameters, MEMBERS.values)
    np.testing.assert_allclose(runs.outputs[:, :3], outputs)
    assert runs.outputs.output_names == [*Y, "total"]
    np.testing.assert_allclose(read_reused_runs(given(table), list(Y.values())).outputs, predict_decay(MEMBERS.values))
    for frame, y, message in [
        (table.drop(columns="rate"), Y, "lacks.*'rate'"),
        (table.drop(columns="size"), Y, "'size'"),
        (table.drop(columns=list(Y)), Y, "lacks.*'early'"),
        (shuffled, list(Y.values()), "4 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_reused_runs(given(frame), y)


@pytest.mark.parametrize("settings", [{"schedule": 2}, {"stop": "discrepancy"}, {"evidence": "path"}])
def test_editing_result_leaves_its_runs_unchanged(settings):
    members = np.array(MEMBERS)
    result, expected = (
        faki.EKI(predict_decay, 0.1, seed=0, **settings).fit(members, list(Y.values())) for _ in range(2)
    )
    result.prior_samples[:] = result.samples[:] = result.outputs[:] = 0
    np.testing.assert_array_equal(result.runs.parameters[: len(members)], members)
    np.testing.assert_array_equal(result.runs.parameters, expected.runs.parameters)
    np.testing.assert_array_equal(result.runs.outputs, expected.runs.outputs)


@pytest.mark.parametrize("settings", [{"schedule": 3}, {"moves": 1}])
def test_round_frees_its_outputs_without_garbage_collection(settings):
    run = faki.EKI(None, 0.1, seed=0, **settings).start(MEMBERS, list(Y.values()))
    gc.disable()
    try:
        while not run.done:
            outputs = torch.tensor(predict_decay(run.ask()))
            storage = weakref.ref(outputs.untyped_storage())
            run.tell(outputs)
            del outputs
            assert storage() is None or run.done
    finally:
        gc.enable()
