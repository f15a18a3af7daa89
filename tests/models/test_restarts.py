"""Whole fits that are stopped and started again."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import faki
from faki.models.evaluate import evaluate
from faki.models.tasks import Round

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR = np.random.default_rng(0).normal(size=(20, 2))
Y = np.array([0.3, -0.2])
METHODS = {
    "FAKI": lambda model: faki.FAKI(model, 0.1, schedule=2, seed=1),
    "EKI": lambda model: faki.EKI(model, 0.1, schedule=2, seed=1),
    "GEKI": lambda model: faki.GEKI(model, schedule=2, seed=1),
}


def add_noise(x, rng):
    return x + 0.1 * rng.normal(size=2)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_killed_fit_resumes_bit_for_bit(tmp_path):
    code = (
        "import json, pathlib, sys; from experiments.machines.kills import run_trial;"
        "print(json.dumps(run_trial('GEKI, program on 2 workers', 0, 4, 'cpu', pathlib.Path(sys.argv[1]), 14)))"
    )
    root = Path(__file__).parents[2]
    counts = json.loads(subprocess.check_output([sys.executable, "-c", code, tmp_path], cwd=root, timeout=300))
    assert (counts["any time"], counts["journal"], counts["checkpoint"]) == (2, 1, 1)
    assert (counts["identical"], counts["repeats"]) == (1, 0)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_interrupted_fit_resumes_on_another_executor(tmp_path, method):
    calls = []

    def model(x, rng):
        calls.append(x)
        if len(calls) == 27:
            raise KeyboardInterrupt
        return add_noise(x, rng)

    with pytest.raises(KeyboardInterrupt):
        method(faki.per_member(model)).fit(PRIOR, Y, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(3) as threads:
        result = method(faki.per_member(model, threads)).fit(PRIOR, Y, checkpoint=tmp_path / "run")
    assert len(calls) == result.n_evaluations + 1
    assert np.array_equal(result.samples, method(faki.per_member(add_noise)).fit(PRIOR, Y).samples)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_fixed_model_reruns_only_failed_members(tmp_path, method):
    calls, good = [], int((PRIOR[:, 0] > 0.5).sum())

    def faulty_model(x, rng):
        if x[0] <= 0.5:
            raise OSError("no licence")
        return add_noise(x, rng)

    def fixed_model(x, rng):
        calls.append(x)
        return add_noise(x, rng)

    with pytest.raises(faki.ModelError, match=f"(?s){20 - good} of 20 members failed in round 0.*member 0.*no licence"):
        method(faki.per_member(faulty_model)).fit(PRIOR, Y, checkpoint=tmp_path / "run")
    result = method(faki.per_member(fixed_model)).fit(PRIOR, Y, checkpoint=tmp_path / "run")
    assert 0 < good == result.n_evaluations - len(calls)
    assert np.array_equal(result.samples, method(faki.per_member(add_noise)).fit(PRIOR, Y).samples)


@pytest.mark.parametrize("fault", [lambda x: np.full(2, 1e200), lambda x: np.ones(3), lambda x: x[None]])
def test_rejected_outputs_are_removed_from_journal(tmp_path, fault):
    faulty_model = faki.per_member(lambda x, rng: fault(x) if x[0] <= 0.5 else add_noise(x, rng))
    with pytest.raises(faki.ModelError):
        METHODS["EKI"](faulty_model).fit(PRIOR, Y, checkpoint=tmp_path / "run")
    inversion = METHODS["EKI"](faki.per_member(add_noise))
    resumed = inversion.fit(PRIOR, Y, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.samples, inversion.fit(PRIOR, Y).samples)


@pytest.mark.skipif(os.name != "posix", reason="the program is a shell script")
@pytest.mark.parametrize("kind", ["function", "program", "silent program"])
def test_full_disk_stops_fit_and_leaves_no_trace_after_resuming(tmp_path, monkeypatch, kind):
    marker = tmp_path / "full"

    def simulate(x):
        if marker.exists() and x[0] == PRIOR[5, 0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return x

    message = "" if kind == "silent program" else "scratch: No space left on device"
    script = f'[ -e "$FAKI_BASE/full" -a $FAKI_MEMBER = 5 ] && echo {message} >&2 && exit 1; echo {{{{x0}}}} {{{{x1}}}}'
    program = faki.command(["sh", "-c", script], base=tmp_path, output="stdout.log")
    inversion = METHODS["EKI"](faki.per_member(simulate) if kind == "function" else program)
    if kind == "silent program":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0, total=10**6))
    marker.touch()
    with pytest.raises(OSError, match="No space left") as caught:
        inversion.fit(PRIOR, Y, checkpoint=tmp_path / "run")
    assert caught.value.errno == errno.ENOSPC
    marker.unlink()
    expected = METHODS["EKI"](faki.per_member(lambda x: x)).fit(PRIOR, Y)
    assert np.array_equal(inversion.fit(PRIOR, Y, checkpoint=tmp_path / "run").samples, expected.samples)


@pytest.mark.skipif(os.name != "posix", reason="the program is a shell script")
@pytest.mark.parametrize(("script", "timeout"), [("kill -KILL $$", None), ("exec sleep 1000", 0.1)])
def test_killed_or_timed_out_member_is_not_journalled(tmp_path, script, timeout):
    round = Round(0, 0, ["a", "b"], tmp_path / "journal")
    assert evaluate(faki.command(["sh", "-c", script], base=tmp_path, timeout=timeout), PRIOR[:1], round).failures
    assert not evaluate(faki.per_member(np.sin), PRIOR[:1], round).failures


def test_member_that_keeps_losing_its_worker_stops_round_and_is_not_journalled(tmp_path):
    class KilledWorker(Exception):
        """Has the name of Dask's error."""

    def submit(job, task):
        future = Future()
        future.set_exception(KilledWorker())
        return future

    round = Round(0, 0, ["a", "b"], tmp_path)
    with pytest.raises(faki.ModelError, match="Member 0 of round 0 lost its Dask worker 3 times"):
        evaluate(faki.per_member(np.sin, SimpleNamespace(submit=submit)), PRIOR[:1], round)
    assert not evaluate(faki.per_member(np.sin), PRIOR[:1], round).failures
