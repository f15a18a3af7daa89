"""Processes that faki starts, executors that it is given, and their deaths."""

import functools
import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import faki
from faki.models.evaluate import evaluate
from faki.models.tasks import Round
from tests.models.workloads import add_noise, crash_on_member_2, hang_on_member_2, kill_once, set_factor

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

MEMBERS = np.arange(12.0).reshape(6, 2)
SPAWN = multiprocessing.get_context("spawn")


def run(model, members=MEMBERS, **options):
    return evaluate(model, members, Round(3, 1, ["a", "b"], **options))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def has_exited(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fit(model):
    prior = np.random.default_rng(0).normal(size=(16, 2))
    return faki.EKI(model, 0.1, schedule=3, seed=4).fit(prior, np.array([0.3, -0.2])).samples


def test_one_seed_gives_one_result_on_every_executor(client):
    expected = fit(faki.per_member(add_noise))
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, SPAWN) as processes:
        for options in ({"executor": threads}, {"executor": processes}, {"executor": client}, {"workers": 2}):
            assert np.array_equal(fit(faki.per_member(add_noise, **options)), expected), options


def test_killed_dask_worker_does_not_change_result(client, tmp_path):
    (marker := tmp_path / "kill").touch()
    before = set(client.run(os.getpid).values())
    assert np.array_equal(
        fit(faki.per_member(functools.partial(kill_once, marker), client)), fit(faki.per_member(add_noise))
    )
    assert sum(map(has_exited, before)) == 1


def test_member_that_crashes_dask_workers_reports_exit_code(client):
    with pytest.warns(faki.InversionWarning, match="Dask workers died"):
        outputs, failures, _ = run(faki.per_member(crash_on_member_2, client))
    assert failures == {2: "its worker process died with exit code 7"}
    assert np.array_equal(np.delete(outputs, 2, 0), np.delete(MEMBERS, 2, 0))


def test_interrupt_terminates_programs_on_dask(client, tmp_path):
    client.wait_for_workers(2, timeout=60)
    script = f"if [ $FAKI_MEMBER = 0 ]; then echo $$ > {tmp_path}/pid; exec sleep 1000; fi; echo 1"
    model = faki.command(["sh", "-c", script], folder=tmp_path, output="stdout.log", executor=client)

    def interrupt(finished, total):
        if finished and wait_until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(model, MEMBERS[:2], progress=interrupt)
    assert wait_until(lambda: has_exited((tmp_path / "pid").read_text()))


def test_closing_dask_worker_ends_its_program_and_member_runs_elsewhere(tmp_path):
    distributed = pytest.importorskip("distributed")
    pid_file = tmp_path / "pid"
    script = f"[ -e {pid_file} ] || {{ echo $$ > {pid_file}; exec sleep 1000; }}; echo 1"
    addresses = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **addresses) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as threads,
    ):
        model = faki.command(["sh", "-c", script], folder=tmp_path, output="stdout.log", executor=client)
        evaluation = threads.submit(run, model, MEMBERS[:1])
        assert wait_until(lambda: pid_file.exists() and pid_file.read_text())
        (worker,) = (worker for worker in cluster.workers.values() if worker.state.executing)
        client.sync(worker.close, executor_wait=False)
        try:
            assert wait_until(lambda: has_exited(pid_file.read_text()))
        finally:
            if not has_exited(pid_file.read_text()):
                os.kill(int(pid_file.read_text()), signal.SIGKILL)
        assert evaluation.result().outputs.tolist() == [[1]]


def test_dask_straggler_is_terminated(client):
    client.wait_for_workers(2, timeout=60)
    failures = run(faki.per_member(hang_on_member_2, client, stragglers=1.5), MEMBERS[:5]).failures
    assert list(failures) == [2] and "straggler" in failures[2]


def test_crash_fails_one_member():
    outputs, failures, _ = run(faki.per_member(crash_on_member_2, workers=2))
    assert failures == {2: "its worker process died with exit code 7"}
    assert np.array_equal(np.delete(outputs, 2, 0), np.delete(MEMBERS, 2, 0))


def test_killed_member_is_logged_and_retried(tmp_path, caplog):
    (marker := tmp_path / "kill").touch()
    outputs, _, _ = run(faki.per_member(functools.partial(kill_once, marker), workers=1))
    assert np.array_equal(outputs, run(faki.per_member(add_noise)).outputs)
    assert "Round 3, member 0 was run again: its worker process died with exit code -9 (SIGKILL)" in caplog.text


def test_broken_pool_is_replaced_with_its_initializer():
    with ProcessPoolExecutor(2, SPAWN, set_factor, ("10",)) as pool:
        model = faki.per_member(crash_on_member_2, pool)
        with pytest.warns(faki.InversionWarning, match="which broke the executor"):
            outputs, failures, _ = run(model)
        assert failures == {2: "its worker process died with exit code 7"}
        assert np.array_equal(np.delete(outputs, 2, 0), 10 * np.delete(MEMBERS, 2, 0))
        assert np.array_equal(run(model, MEMBERS + 1).outputs, 10 * (MEMBERS + 1))


def test_timeout_terminates_process_tree(tmp_path):
    def model(x):
        if x[0] == 4:
            child = subprocess.Popen(["sleep", "1000"], start_new_session=True)
            (tmp_path / "ids").write_text(f"{os.getpid()} {child.pid}")
            child.wait()
        return x

    assert run(faki.per_member(model, timeout=0.5)).failures == {2: "timed out after 0.5 s"}
    assert all(map(has_exited, (tmp_path / "ids").read_text().split()))


def test_timeout_on_user_executor_excludes_queue_time():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert run(faki.per_member(hang_on_member_2, pool, timeout=0.5)).failures == {2: "timed out after 0.5 s"}


def test_workers_skip_torch_limit_threads_and_exit_with_model(monkeypatch, capfd):
    def model(x):
        print("chatter")
        return [os.getpid(), int(os.environ["OPENBLAS_NUM_THREADS"]), "torch" in sys.modules]

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    batched = faki.per_member(model, workers=1)
    ((pid, threads, torch_loaded),) = np.unique(np.vstack([batched(MEMBERS), batched(MEMBERS)]), axis=0)
    assert (threads, torch_loaded, os.environ["OPENBLAS_NUM_THREADS"]) == (1, False, "64")
    assert capfd.readouterr().err.count("chatter") == 12
    assert not has_exited(pid)
    del batched
    assert has_exited(pid)
    assert faki.per_member(model, threads=2)(MEMBERS)[0, 1] == 2


def test_workers_take_tensors_and_default_dtype():
    import torch

    def model(x, rng):
        return x + torch.rand(2, generator=rng)

    members = torch.tensor(MEMBERS)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(faki.per_member(model, workers=1)(members, 1), faki.per_member(model)(members, 1))
    finally:
        torch.set_default_dtype(torch.float32)


def test_unpicklable_model_raises_instead_of_failing_members():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        run(faki.per_member(lambda x: lock, workers=1))
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        run(faki.per_member(lambda x: x, pool))

    class Unloadable:
        __call__ = staticmethod(add_noise)

        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

    with pytest.raises(faki.ModelError, match="a_module_that_workers_lack"):
        run(faki.per_member(Unloadable(), workers=1))


JOB = """
import os, signal, time, numpy, faki
from faki.models.evaluate import evaluate
from faki.models.tasks import Round

def function(x):
    if x[0] >= 4:
        open(f"{os.getpid()}.pid", "w").close()
        time.sleep(1000)
    return x[:1]

signal.signal(signal.SIGINT, signal.default_int_handler)
script = "if [ $FAKI_MEMBER -ge 2 ]; then sleep 1000 & touch $FAKI_BASE/$!.pid; wait; fi; echo {{a}}"
models = {
    "function": faki.per_member(function, workers=2),
    "program": faki.command(["sh", "-c", script], output="stdout.log", workers=2),
}
progress = lambda finished, total: open(f"finished-{finished}", "w").close()
evaluate(models[os.sys.argv[1]], numpy.arange(12.0).reshape(6, 2), Round(3, 1, "ab", "journal", progress))
"""


@pytest.mark.parametrize("kind", ["function", "program"])
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_stopped_job_leaves_no_process_and_keeps_finished_runs(tmp_path, kind, name):
    with subprocess.Popen([sys.executable, "-c", JOB, kind], cwd=tmp_path, stderr=subprocess.DEVNULL) as job:
        try:
            assert wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2 and (tmp_path / "finished-2").exists())
            time.sleep(
                0.5
            )  # on a busy machine a child can get this far before the job has registered it with the watchdog
            job.send_signal(getattr(signal, name))
            assert job.wait(60) == -getattr(signal, name)
        finally:
            job.kill()
    ids = [path.stem for path in tmp_path.glob("*.pid")]
    assert len(ids) == 2
    assert wait_until(lambda: all(map(has_exited, ids)))
    outputs, _, _ = run(faki.per_member(lambda x: -1.0), journal=tmp_path / "journal")
    assert outputs.ravel().tolist() == [0, 2, -1, -1, -1, -1]


UNGUARDED_SCRIPT = """
import multiprocessing, sys, faki
from concurrent.futures import ProcessPoolExecutor

with ProcessPoolExecutor(1, multiprocessing.get_context(sys.argv[1])) as pool:
    print(faki.per_member(abs, pool)([[-1.0], [-2.0]]).tolist())
"""


@pytest.mark.parametrize("start_method", ["forkserver", "spawn"])
def test_script_without_main_guard_gets_its_result_and_warning_that_names_guard(tmp_path, start_method):
    (script := tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    environment = os.environ | {"PYTHONPATH": os.path.dirname(faki.__path__[0])}
    process = subprocess.run([sys.executable, script, start_method], capture_output=True, text=True, env=environment)
    assert process.stdout == "[[1.0], [2.0]]\n"
    assert re.search('InversionWarning: .*`if __name__ == "__main__":`', process.stderr)
