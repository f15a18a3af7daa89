import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from faki.errors import InversionWarning, ModelError
from faki.models import map_batches, per_member
from faki.models.evaluate import evaluate, prepare_model
from faki.models.journal import remove_failures
from faki.models.tasks import Round

MEMBERS = np.arange(12.0).reshape(6, 2)


def run(model, members=MEMBERS, *, seed=1, **options):
    fresh = members.clone() if isinstance(members, torch.Tensor) else members.copy()
    return evaluate(model, fresh, Round(3, seed, ["a", "b"], **options))


def fail_if_called(members):
    pytest.fail("the model was run again")


def test_batched_outputs_are_returned_unchanged():
    outputs = object()
    assert run(lambda x: outputs) == (outputs, {}, None)


def test_batched_model_gets_generator_of_its_array_library():
    drawn = run(lambda x, rng: rng.normal(size=3), seed=2**63 - 1).outputs
    assert np.array_equal(drawn, np.random.default_rng(2**63 - 1).normal(size=3))

    class Simulator(torch.nn.Module):
        def forward(self, x, *, rng):
            return torch.rand(3, generator=rng)

    drawn = run(Simulator(), torch.tensor(MEMBERS), seed=5).outputs
    assert torch.equal(drawn, torch.rand(3, generator=torch.Generator().manual_seed(5)))


def test_meta_tensor_is_not_copied_to_host():
    assert run(lambda x: 2 * x, torch.empty(6, 2, device="meta")).outputs.is_meta


def test_unbatched_model_error_suggests_per_member():
    def model(x):
        a, b = x
        return [a, b, a * b]

    with pytest.raises(ModelError, match=r"(?s)round 3.*\(6, 2\).*\(6, 3\).*per_member") as caught:
        run(model, shape=(3,))
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize("members", [MEMBERS, MEMBERS.astype("f4"), torch.tensor(MEMBERS).float()])
def test_journalled_batch_is_replayed_after_model_edits_input(tmp_path, members):
    def model(x):
        x /= 3
        return x

    first = run(model, members, journal=tmp_path, shape=(2,)).outputs
    replayed = run(fail_if_called, members, journal=tmp_path, shape=(2,)).outputs
    assert (type(replayed), replayed.dtype, replayed.tolist()) == (type(first), first.dtype, first.tolist())


@pytest.mark.parametrize("wrong", [MEMBERS.T, MEMBERS[:, :1], None, "text", [[1.0], [1.0, 2.0]]])
def test_invalid_batch_is_not_journalled(tmp_path, wrong):
    assert run(lambda x: wrong, journal=tmp_path, shape=(2,)).outputs is wrong
    assert np.array_equal(run(lambda x: x, journal=tmp_path, shape=(2,)).outputs, MEMBERS)


def test_unwritable_journal_raises_before_model_runs(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        run(fail_if_called, journal=tmp_path / "file" / "journal")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: __import__("sys").exit(4), "SystemExit: 4"),
        (lambda: None, "returned None"),
        (lambda: np.nan, "only NaN"),
        (lambda: [], "no numbers"),
        (lambda: [1.0, 2.0, 3.0], "shape (3,)"),
        (lambda: ["1", "2"], "not an array of numbers"),
        (lambda: np.array([1j, 2]), "complex"),
        (lambda: np.ma.masked_all(2), "only NaN"),
    ],
)
@pytest.mark.parametrize("shape", [(2,), None])
def test_member_failure_is_isolated_and_reports_cause(fault, reason, shape):
    outputs, failures, _ = run(per_member(lambda x: fault() if x[0] == 0 else x), shape=shape)
    assert list(failures) == [0]
    assert reason in failures[0]
    assert np.isnan(outputs[0]).all()
    assert np.array_equal(outputs[1:], MEMBERS[1:])


def test_reused_buffer_and_edited_input_do_not_change_outputs():
    buffer, seen = np.zeros(2), []

    def model(x, rng):
        buffer[:] = x
        seen.append(rng.random())
        x[:] = -1
        if len(seen) % 2:
            raise OSError("every other attempt fails")
        return buffer

    outputs, failures, _ = run(per_member(model, retries=1))
    assert np.array_equal(outputs, MEMBERS)
    assert not failures
    assert seen[::2] == seen[1::2]


def test_each_member_and_round_has_its_own_seed():
    model = per_member(lambda x, rng: rng.random())
    first, other = run(model, np.zeros((50, 2))).outputs, run(model, np.zeros((50, 2)), seed=2).outputs
    assert len(np.unique([first, other])) == 100
    assert np.array_equal(run(model).outputs, first[:6])


def test_tensor_members_keep_dtype_and_device(tmp_path):
    def model(x, rng):
        assert x.dtype == torch.float32
        return x.requires_grad_() + torch.rand(2, generator=rng, device=x.device)

    members = torch.tensor(MEMBERS, dtype=torch.float32)
    with torch.device("meta"):
        first = run(per_member(model), members, journal=tmp_path).outputs
        replayed = run(per_member(fail_if_called), members, journal=tmp_path).outputs
    assert ((first > members) & (first < members + 1)).all()
    assert torch.equal(first, replayed)


def test_interrupt_keeps_finished_runs_and_progress_resumes(tmp_path):
    calls, progress = [], []

    def model(x):
        calls.append(x[0])
        if len(calls) == 4:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        run(per_member(model), journal=tmp_path)
    outputs, _, _ = run(per_member(model), journal=tmp_path, progress=lambda *counts: progress.append(counts))
    assert np.array_equal(outputs, MEMBERS)
    assert calls == [0, 2, 4, 6, 6, 8, 10]
    assert progress == [(3, 6), (4, 6), (5, 6), (6, 6)]


def test_failures_are_replayed_until_removed_from_journal(tmp_path):
    faults = {0: None, 2: [1.0], 4: [1.0, np.nan]}
    first = run(per_member(lambda x: faults.get(x[0], x)), journal=tmp_path, shape=(2,))
    assert run(per_member(fail_if_called), journal=tmp_path, shape=(2,)).failures == first.failures
    remove_failures(tmp_path)
    outputs, failures, _ = run(per_member(lambda x: -x), journal=tmp_path, shape=(2,))
    assert not failures
    assert np.array_equal(outputs, np.vstack([-MEMBERS[:3], MEMBERS[3:]]))


def test_direct_call_reports_failures():
    with pytest.warns(InversionWarning, match=r"(?s)1 of 6 members failed.*member 2, with x0=4, x1=5.*ZeroDivision"):
        outputs = per_member(lambda x: 1 / (float(x[0]) - 4))(MEMBERS.tolist())
    assert outputs.shape == (6, 1)
    with pytest.raises(ModelError, match="6 of 6"):
        per_member(lambda x: None)(MEMBERS)
    with pytest.raises(ValueError, match=r"\(J, d\)"):
        per_member(np.sin)(MEMBERS[0])


def test_wrapped_model_can_forward_its_generator():
    inner = per_member(lambda x, rng: torch.rand(1, generator=rng))
    draws = [run(lambda x, rng: inner(x, rng), torch.tensor(MEMBERS), seed=seed).outputs for seed in (1, 1, 2)]
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"f": "./model"}, TypeError, "faki.command"),
        ({"executor": 4}, TypeError, "workers="),
        ({"workers": 0}, ValueError, "at least 1"),
        ({"workers": 2.5}, TypeError, "whole number"),
        ({"threads": True}, TypeError, "whole number"),
        ({"retries": -1}, ValueError, "at least 0"),
        ({"timeout": float("nan")}, ValueError, "positive"),
        ({"timeout": "1h"}, TypeError, "seconds"),
        ({"stragglers": True}, TypeError, "multiple"),
        ({"stragglers": 1}, ValueError, "above 1"),
    ],
)
def test_invalid_arguments_are_rejected(options, error, message):
    with pytest.raises(error, match=message):
        per_member(**{"f": np.sin, **options})


def test_model_pickles_only_without_executor():
    model = per_member(np.sin)
    assert np.array_equal(model(MEMBERS), pickle.loads(pickle.dumps(model))(MEMBERS))
    with ThreadPoolExecutor(1) as threads, pytest.raises((TypeError, pickle.PicklingError), match="pickle"):
        pickle.dumps(per_member(np.sin, threads))


@pytest.mark.parametrize("wrap", [prepare_model, per_member, map_batches])
def test_hung_model_is_reported_while_it_runs(wrap, caplog):
    def hang_until_reported(x):
        assert any("Round 3: no model run has finished" in caplog.text or time.sleep(0.01) for _ in range(3000))
        return x

    model = wrap(hang_until_reported)
    model.stall_monitor.min_seconds = 0.02
    assert np.array_equal(run(model).outputs, MEMBERS) and "set a timeout" in caplog.text
