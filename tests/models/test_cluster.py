"""`Cluster` against a queue of shell scripts, with workers in this process. An experiment uses a real Slurm."""

import functools
import os
import re
import ssl
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import psutil
import pytest

import faki
from faki.models import Cluster, cluster, executors

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the queue is made of shell scripts")

MEMBERS = np.arange(4.0).reshape(2, 2)
TABLE = {"jobs": 1, "memory": "1GB", "host": "127.0.0.1"}
COMMANDS = {
    "sbatch": """[ -e refusal ] && { cat refusal >&2; exit 1; }
        n=$(($(ls | grep -c '^script-') + 1)); cp "$1" draft-$n
        echo $n $(cat job_state) >> states; echo "no such module" > "my logs/job-$n.log"
        mv draft-$n script-$n; . ./answer""",
    "squeue": 'echo $@ >> asked; [ -n "$SQUEUE_PARTITION" ] || cat states',
    "scancel": "echo $@ >> cancelled",
}


@pytest.fixture
def queue(tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "job_state").write_text("PENDING Priority")
    (tmp_path / "answer").write_text("echo 24 hours of maintenance; echo Submitted batch job $n")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_PARTITION", "other")  # a filter that would hide every job
    monkeypatch.chdir(tmp_path)
    config = executors.PollConfig(worker_interval=0.02, queue_interval=0.02)
    monkeypatch.setattr(cluster, "JobMonitor", functools.partial(cluster.JobMonitor, config=config))
    return tmp_path


def test_ended_jobs_are_replaced_and_wait_is_logged(queue, caplog):
    from distributed import Worker

    def wait_until(condition):
        assert any(condition() or time.sleep(0.01) for _ in range(3000))

    async def start_worker(name):
        address = client.scheduler.address
        addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return await Worker(address, name=name, nthreads=1, security=client.security, **addresses)

    def simulate_queue():
        try:
            wait_until(lambda: "1 PENDING (Priority)" in caplog.text)
            (queue / "states").write_text("")
            wait_until((queue / "script-2").exists)
            name = re.search(r"--name (\S+)", (queue / "script-2").read_text())[1]
            first = client.sync(start_worker, name)
            wait_until(lambda: executors.job_monitors[client]._connected)
            client.sync(first.close, executor_wait=False)
            wait_until((queue / "script-3").exists)
        finally:
            (queue / "gate").touch()
            workers.append(client.sync(start_worker, "last"))

    def wait_for_gate(x):
        wait_until((queue / "gate").exists)
        return x

    workers = []
    with Cluster(TABLE | {"members": 3, "cores": 2, "queue": "short"}, "my logs").client() as client:
        assert not (queue / "script-1").exists()
        (thread := threading.Thread(target=simulate_queue)).start()
        outputs = faki.per_member(wait_for_gate, client)(MEMBERS)
        thread.join()
        client.sync(workers[0].close)
    assert np.array_equal(outputs, MEMBERS)
    assert "No worker is alive" in caplog.text
    assert (queue / "cancelled").read_text().split() == ["1", "2", "3"]
    script = (queue / "script-1").read_text()
    assert all(part in script for part in ("-p short", "--ntasks=6", "--nthreads 3", f'"{queue}/my logs/job-%j'))


def test_job_script_starts_worker_that_requires_tls_and_binds_one_address(queue):
    from distributed import rpc

    async def request_identity(address, context):
        async with rpc(address, connection_args={"ssl_context": context}, timeout=2) as connection:
            return await connection.identity()

    anonymous_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # presents no certificate
    anonymous_context.check_hostname, anonymous_context.verify_mode = False, ssl.CERT_NONE

    with Cluster(TABLE | {"security": True}, "my logs").client() as client:
        executors.job_monitors[client].poll()
        context = client.security.get_connection_args("client")["ssl_context"]
        (key_file,) = queue.glob("my logs/.credentials-*/*")
        assert key_file.stat().st_mode & 0o077 == key_file.parent.stat().st_mode & 0o077 == 0
        with subprocess.Popen(["sh", "script-1"], stderr=subprocess.DEVNULL) as job:
            try:
                client.wait_for_workers(1, timeout=120)
                assert np.array_equal(faki.per_member(np.negative, client)(MEMBERS), -MEMBERS)
                sockets = psutil.Process(job.pid).net_connections()
                assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
                for address in (client.scheduler.address, *client.nthreads()):
                    assert address.startswith("tls://") and client.sync(request_identity, address, context)
                    with pytest.raises(OSError):
                        client.sync(request_identity, address, anonymous_context)
            finally:
                job.kill()
    assert not key_file.exists()


def test_worker_of_remote_scheduler_binds_address_that_routes_to_it():
    expression = cluster._format_worker_host("192.0.2.1", "echo")  # echo prints the code and does not run it
    output = subprocess.check_output(["sh", "-c", f"echo {expression}"], text=True)
    assert output.strip() == '-c from distributed.utils import get_ip; print(get_ip("192.0.2.1"))'


def test_failing_jobs_raise_with_log_excerpt(queue):
    (queue / "job_state").write_text("FAILED NonZeroExitCode")
    message = r"(?s)4 jobs ended without a member finishing.*Job 4 ended \(last state: FAILED.*no such module"
    with Cluster(TABLE, "my logs").client() as client, pytest.raises(faki.ModelError, match=message):
        faki.per_member(np.sin, client)(MEMBERS)


def test_jobs_on_another_cluster_are_polled_and_cancelled_there(queue):
    (queue / "job_state").write_text("FAILED NonZeroExitCode")
    (queue / "answer").write_text("echo Submitted batch job $n on cluster big2")
    with Cluster(TABLE, "my logs").client() as client, pytest.raises(faki.ModelError, match="no such module"):
        faki.per_member(np.sin, client)(MEMBERS)
    assert (queue / "cancelled").read_text().splitlines() == [f"-M big2 {number}" for number in range(1, 5)]
    assert all(line.endswith("-M big2") for line in (queue / "asked").read_text().splitlines())


@pytest.mark.parametrize(
    ("answer", "message", "jobs"), [("Queued at 10:15", "no job id", 1), ("Submitted batch job 7", "two jobs", 2)]
)
def test_invalid_job_id_stops_submission(queue, answer, message, jobs):
    (queue / "answer").write_text(f"echo {answer}")
    with Cluster(TABLE | {"jobs": 3}, "my logs").client() as client, pytest.raises(faki.ModelError, match=message):
        faki.per_member(np.sin, client)(MEMBERS)
    assert len(list(queue.glob("script-*"))) == jobs


def test_rejected_job_raises_with_queue_message(queue):
    (queue / "refusal").write_text("invalid partition")
    with Cluster(TABLE).client() as client, pytest.raises(faki.ModelError, match=r"(?s)invalid partition.*#SBATCH"):
        faki.per_member(np.sin, client)(MEMBERS)
    stacks = map(traceback.extract_stack, sys._current_frames().values())
    assert executors.__file__ not in {frame.filename for stack in stacks for frame in stack}, "a thread still waits"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jobs": 0}, "jobs must be a whole number"),
        ({"jobs": 10**10}, "above the limit"),
        ({"memory": 4}, 'like "4GB"'),
        ({"memory": "4000"}, "needs a unit"),
        ({"walltime": 60}, "in quotes"),
        ({"processes": 4}, "members is how many"),
        ({"kind": "Slurm"}, "one of slurm"),
        ({"job_script_prologue": "module load gcc"}, "list"),
        ({"wall_time": "1:00:00"}, "did you mean 'walltime'"),
        ({"partition": "short"}, "has no key 'partition'"),
    ],
)
def test_invalid_table_is_rejected_before_submission(queue, keys, message):
    with pytest.raises((TypeError, ValueError), match=message), Cluster(TABLE | keys).client():
        pass
