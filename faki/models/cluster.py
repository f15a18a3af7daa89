"""`Cluster`: Dask workers in the jobs of a batch queue, which are replaced as they end.

dask-jobqueue writes, submits and cancels the jobs. Its cluster classes are not used, since they never poll the queue:
they wait indefinitely for a job that was rejected, or that ended before its worker connected.
"""

import contextlib
import functools
import inspect
import ipaddress
import logging
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from faki.errors import ModelError
from faki.labels.names import suggest_match
from faki.models.executors import Backend, PollConfig, job_monitors
from faki.models.failed_runs import format_log_excerpts
from faki.models.queues import QUEUES, parse_job_id, parse_memory
from faki.numerics.limits import validate_count

_MAX_COUNT = 10_000  # jobs, members in a job, or cores of a member
_INTEGER_KEYS = ("jobs", "members", "cores")
_KEY_TYPES: dict[str, Any] = {
    **dict.fromkeys(("kind", "memory", "walltime", "host", "interface", "queue", "account"), str),
    **dict.fromkeys(
        ("job_extra_directives", "job_directives_skip", "job_script_prologue", "worker_extra_args"), list | tuple
    ),
}
_RESERVED_KEYS = ("processes", "nanny", "name", "scheduler", "log_directory", "security", "protocol")
_BINDING_FLAGS = ("--host", "--interface", "--listen-address")
_SCHEDULER_CONFIG = {
    "distributed.scheduler.worker-saturation": 1.0,  # otherwise tasks queue on busy workers
    "distributed.scheduler.http.routes": [],  # the HTTP server has no authentication
}
_log = logging.getLogger("faki.models")
_MAX_JOB_REPLACEMENTS = 4  # times that all jobs may end before a member finishes
_FINAL_STATES = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
    "unknown",
}


class Cluster:
    """Jobs in a batch queue, such as Slurm's, that run members. Nothing starts until you enter `client()`.

    Connections use TLS with temporary credentials, which are stored in `logs` with access for your user only.

    Args:
        table: The keys of a project's `[cluster]` table. Those not listed here, like `queue`, are dask-jobqueue's.
            jobs: How many are kept in the queue; required.
            memory: For each job, like "4GB"; required.
            walltime: For each job, like "12:00:00"; an hour by default.
            members: How many run at once in a job; 1 by default.
            cores: For each member; 1 by default.
            kind: "slurm", the default, or another queue of dask-jobqueue's.
            host, interface: Where the workers reach this machine; by default at its name.
        logs: The directory for the jobs' output.

    >>> from faki.models import Cluster
    >>> cluster = Cluster({"jobs": 10, "members": 4, "memory": "4GB", "queue": "compute"})
    >>> cluster.jobs * cluster.members  # the members that run at once
    40
    """

    def __init__(self, table: Mapping[str, Any], logs: str | Path = "cluster") -> None:
        options: dict[str, Any] = {"kind": "slurm", "members": 1, "cores": 1}
        options |= {key: value for key, value in table.items() if (key, value) != ("security", True)}
        _validate_options(options)
        self.kind: str = options.pop("kind")
        self.jobs, self.members, self.cores = (
            validate_count(key, options.pop(key), 1, _MAX_COUNT) for key in _INTEGER_KEYS
        )
        self.logs = Path(logs).absolute()
        self._host = options.pop("host", None)
        self._options: dict[str, Any] = options | {"memory": parse_memory(options["memory"])}

    @contextlib.contextmanager
    def client(self) -> Iterator[Any]:
        """Use in `with`, for a Dask client to pass as `executor`. Jobs start when members need them and end with it."""
        try:
            import dask
            import dask_jobqueue
            import distributed
        except ImportError as error:
            raise ImportError("A cluster needs dask-jobqueue: install faki with its cluster extra") from error
        job_class = _subclass_job(getattr(dask_jobqueue, QUEUES[self.kind].cluster_class).job_cls, self.kind)
        options = self._build_job_options(job_class)
        self.logs.mkdir(parents=True, exist_ok=True)
        interface = options.get("interface")
        security = distributed.Security.temporary()
        with dask.config.set(_SCHEDULER_CONFIG):
            scheduler = distributed.LocalCluster(
                n_workers=0,
                protocol="tls://",
                security=security,
                host=self._host or (None if interface else socket.gethostname()),
                interface=None if self._host else interface,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,  # JobMonitor logs what happens to the workers
            )
        with (
            scheduler,
            distributed.Client(scheduler, set_as_default=False) as client,
            tempfile.TemporaryDirectory(prefix=".credentials-", dir=self.logs) as credentials_directory,
        ):
            arguments = options["worker_extra_args"]
            interface = interface or dask.config.get(f"jobqueue.{job_class.config_name}.interface")
            if not interface and not any(flag in " ".join(arguments) for flag in _BINDING_FLAGS):
                scheduler_ip = distributed.comm.get_address_host(scheduler.scheduler_address)
                arguments += ["--host", _format_worker_host(scheduler_ip, options["python"].removeprefix("exec "))]
            arguments += _write_credentials(security, Path(credentials_directory))
            create_job = functools.partial(job_class, scheduler.scheduler_address, **options)
            job_monitors[client] = monitor = JobMonitor(self, scheduler, create_job)
            try:
                yield client
            finally:
                del job_monitors[client]
                monitor.close()

    def _build_job_options(self, job_class: type) -> dict[str, Any]:
        """Build options for one worker process per job, with one thread per member and no nanny."""
        known_keys = {name for base in job_class.__mro__[:-1] for name in inspect.signature(base).parameters}
        if unknown_keys := sorted(self._options.keys() - known_keys):
            hint = suggest_match(unknown_keys[0], (known_keys | {*_KEY_TYPES, *_INTEGER_KEYS}) - set(_RESERVED_KEYS))
            raise ValueError(f"a {self.kind} cluster has no key {unknown_keys[0]!r}{hint}")
        options = {"job_name": "faki", "python": shlex.quote(sys.executable), **self._options}
        if "walltime" in known_keys:
            options.setdefault("walltime", "01:00:00")
        worker = f"--nthreads {self.members} --memory-limit 0 --no-dashboard --dashboard-address 127.0.0.1:0".split()
        options["worker_extra_args"] = [*worker, *options.get("worker_extra_args", ())]
        options |= {"cores": self.cores * self.members, "processes": 1, "nanny": False}
        return QUEUES[self.kind].adapt(options, self.logs)


def _write_credentials(security: Any, directory: Path) -> list[str]:
    """Write the workers' key and self-signed certificate to one file, and return the flags that load it."""
    path = directory / "worker.pem"
    path.touch(0o600)
    path.write_text(security.tls_worker_key + security.tls_worker_cert)
    return [f"--tls-{option}={shlex.quote(str(path))}" for option in ("ca-file", "cert", "key")]


def _format_worker_host(scheduler_ip: str, python: str) -> str:
    """Return a shell expression for the address of the node's interface that routes to the scheduler."""
    if ipaddress.ip_address(scheduler_ip).is_loopback:
        return scheduler_ip
    code = f'from distributed.utils import get_ip; print(get_ip("{scheduler_ip}"))'
    return f"`{python} -c {shlex.quote(code)}`"  # HTCondor would expand $(...) as a macro


def _subclass_job(job_class: type, kind: str) -> Any:
    """Subclass `job_class`, since dask-jobqueue parses the first digits printed, even a banner's, as the job ID."""

    class Job(job_class):
        slurm_cluster: str | None = None
        queue_state = "submitted"

        def _job_id_from_submit_output(self, output: str) -> str:
            if (parsed := parse_job_id(kind, output)) is None:
                raise ModelError(
                    f"{self.submit_command.strip()} gave no job id that faki can read, so no more jobs are submitted. "
                    f"If this one is in the queue, cancel it yourself. The command printed:\n{output.strip()[-2000:]}"
                )
            job_id, self.slurm_cluster = parsed
            if self.slurm_cluster:
                self.cancel_command = f"scancel -M {shlex.quote(self.slurm_cluster)}"
            return job_id

    return Job


def _validate_options(options: dict[str, Any]) -> None:
    if missing_keys := [key for key in ("jobs", "memory") if key not in options]:
        raise ValueError(f'a cluster needs {missing_keys[0]}, as in jobs = 10 and memory = "4GB"')
    for key, value in options.items():
        if key in _RESERVED_KEYS:
            raise ValueError(f"faki sets a cluster's {key} itself; members is how many run at once in a job")
        if key in _KEY_TYPES and not (
            isinstance(value, _KEY_TYPES[key]) and all(isinstance(item, str) for item in value)
        ):
            form = 'text in quotes, like "4GB" or "12:00:00"' if _KEY_TYPES[key] is str else "a list of lines of text"
            raise TypeError(f"{key} must be {form}, not {value!r}")
    if options["kind"] not in QUEUES:
        raise ValueError(f"kind must be one of {', '.join(QUEUES)}, not {options['kind']!r}")


class JobMonitor:
    """Keeps the jobs of `cluster` in the queue. Call `poll` while a round waits.

    Args:
        scheduler: the Dask cluster that the workers connect to.
        create_job: makes a dask-jobqueue job from its name.
    """

    def __init__(
        self, cluster: Cluster, scheduler: Any, create_job: Callable[..., Any], config: PollConfig = Backend.config
    ) -> None:
        self._cluster, self._scheduler, self._create_job, self.config = cluster, scheduler, create_job, config
        self._jobs: list[Any] = []
        self._connected: set[str] = set()  # the names of the jobs that have a worker
        self._next_poll_time = 0.0
        self._submitted_count = self._ended_count = self._rejection_count = 0
        self._last_exit = self._last_rejection = self._last_report = ""

    def record_success(self) -> None:
        """Reset the failure counts, since a member has finished."""
        self._ended_count = self._rejection_count = 0

    def poll(self) -> None:
        """Replace ended jobs, or raise `ModelError` if too many end before any member finishes."""
        connected = {worker.name for worker in list(self._scheduler.scheduler.workers.values())}
        disconnected, self._connected = self._connected - connected, connected
        if not disconnected and time.monotonic() < self._next_poll_time:
            return
        self._next_poll_time = time.monotonic() + self.config.queue_interval
        idle = [job for job in self._jobs if job.name not in connected]
        for name in {job.slurm_cluster for job in idle if self._cluster.kind == "slurm"}:
            _update_states([job for job in idle if job.slurm_cluster == name], name)
        for job in idle:
            if job.name in disconnected or job.queue_state.split(" ")[0] in _FINAL_STATES:
                self._remove_finished_job(job)
        if self._ended_count >= _MAX_JOB_REPLACEMENTS * self._cluster.jobs:
            ended_count, self._ended_count = self._ended_count, 0
            raise ModelError(
                f"{ended_count} jobs ended without a member finishing. They may be unable to start or to reach "
                f"this machine, or have too little walltime or memory for one model run. {self._last_exit}"
            )
        self._submit_jobs()
        if idle and not connected:
            self._report_wait()

    def close(self) -> None:
        while self._jobs:
            self._cancel_job(self._jobs[0])

    def _report_wait(self) -> None:
        """Log the jobs' states if they have changed, to explain why there is no worker."""
        counts = Counter(job.queue_state for job in self._jobs)
        report = ", ".join(f"{count} {state}" for state, count in counts.items()) or "none"
        if report != self._last_report:
            _log.warning(
                "No worker is alive. Jobs in the queue: %s. Any that run are starting, or cannot reach %s; if so, set "
                "host or interface. %s",
                report,
                self._scheduler.scheduler_address,
                self._last_exit,
            )
        self._last_report = report

    def _submit_jobs(self) -> None:
        while len(self._jobs) < self._cluster.jobs:
            job = self._create_job(name=f"faki-{self._submitted_count}")
            try:
                self._scheduler.sync(job.start)
            except FileNotFoundError as error:
                raise ModelError(
                    f"{job.submit_command} was not found. Run faki where jobs can be submitted."
                ) from error
            except RuntimeError as error:  # a job limit or a busy controller may be transient
                rejection = f"The queue refused a job: {str(error).rpartition('stderr:')[2].strip()}"
                self._rejection_count += not self._jobs
                if not self._submitted_count or self._rejection_count > _MAX_JOB_REPLACEMENTS**2:
                    raise ModelError(f"{rejection}\nIts script was:\n{job.job_script()}") from None
                if rejection != self._last_rejection:
                    _log.warning("%s\nContinuing with %d of %d jobs.", rejection, len(self._jobs), self._cluster.jobs)
                self._last_rejection = rejection
                return
            finally:
                if job.job_id:  # also after an interrupt, so that the job is cancelled
                    self._jobs.append(job)
                    self._submitted_count += 1
            if any((job.job_id, job.slurm_cluster) == (other.job_id, other.slurm_cluster) for other in self._jobs[:-1]):
                raise ModelError(
                    f"{job.submit_command} gave two jobs the id {job.job_id}, so no more are submitted. Cancel any "
                    "that are left in the queue, and see whether a wrapper changes what that command prints."
                )
        self._last_rejection = ""

    def _remove_finished_job(self, job: Any) -> None:
        self._cancel_job(job)
        self._ended_count += 1
        logs = [log for log in self._cluster.logs.glob("*") if job.job_id in re.findall(r"\d+", log.name)]
        ending = f"Job {job.job_id} ended (last state: {job.queue_state})"
        self._last_exit = f"{ending}.{format_log_excerpts(sorted(logs))}"
        _log.warning("%s and is replaced; its members run again. Its log is in %s.", ending, self._cluster.logs)

    def _cancel_job(self, job: Any) -> None:
        self._jobs.remove(job)
        with contextlib.suppress(OSError):
            self._scheduler.sync(job.close)


def _update_states(jobs: list[Any], slurm_cluster: str | None) -> None:
    """Set each `queue_state` to one like "PENDING (Priority)", or "unknown" for a purged job, unless squeue fails."""
    argv = [
        "squeue",
        "--noheader",
        "--states=all",
        "--format=%i %T %r",
        f"--jobs={','.join(job.job_id for job in jobs)}",
    ]
    argv += ["-M", slurm_cluster] if slurm_cluster else []
    # A user's filter, such as SQUEUE_PARTITION, would hide jobs, which would then be cancelled as purged.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        response = subprocess.run(argv, capture_output=True, text=True, errors="replace", timeout=60, env=environment)
        if not response.returncode or "Invalid job id" in response.stderr:
            rows = re.findall(r"^\s*(\d+) +(\S+) +(\S.*)$", response.stdout, re.MULTILINE)
            states = {job_id: state if reason == "None" else f"{state} ({reason})" for job_id, state, reason in rows}
            for job in jobs:
                job.queue_state = states.get(job.job_id, "unknown")
