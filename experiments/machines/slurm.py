"""`faki run` on a real Slurm whose jobs are cancelled, killed outright and run out of wall time.

Each run's posterior is compared with that of a run in series. Needs a one-node Slurm on this machine, since the kills
are sent to the jobs' processes; it touches only its own jobs. Takes a quarter of an hour, nearly all of it idle.
"""

import argparse
import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from experiments.harness.tables import print_table

PROJECT = """
[parameters]
a = {{ distribution = "normal", mean = 0, sd = 1 }}
b = {{ distribution = "normal", mean = 0, sd = 1 }}

[observations]
file = "observations.csv"

[noise]
sd = 0.1

[model]
command = ["sh", "model.sh", "{pause}"]

[settings]
members = 24
schedule = {steps}
seed = 1
"""
# The recipe of docs/models.md, with a short wall time and on the loopback address.
CLUSTER = """
[cluster]
queue = "{queue}"
jobs = 2
members = 2
cores = 1
memory = "1GB"
walltime = "00:01:00"
host = "127.0.0.1"
job_name = "{name}"
"""
# Like mpirun, it answers SIGTERM with an ordinary exit code.
MODEL = """
trap 'exit 1' TERM
sleep "$1"
awk '{x[NR] = $2} END {printf "%.17g\\n%.17g\\n", x[1], x[2] - x[1] * x[1]}' parameters.txt > output.txt
"""
NAME = f"faki-experiment-{os.getpid()}"


def run_slurm_command(*argv: str) -> str:
    return subprocess.run(argv, capture_output=True, text=True, check=False).stdout


def list_jobs(state: str) -> list[str]:
    return run_slurm_command("squeue", "--noheader", "--format=%i", f"--name={NAME}", f"--states={state}").split()


def cancel_job(job: str) -> None:
    run_slurm_command("scancel", job)


def kill_job(job: str) -> None:
    for pid in re.findall(r"^\s*(\d+)", run_slurm_command("scontrol", "listpids", job), re.MULTILINE):
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@dataclass(frozen=True)
class Fault:
    """Once `after` model runs have begun, `action` is done to `count` jobs that are in `state`."""

    after: int
    action: Callable[[str], None]
    count: int = 1
    state: str = "RUNNING"


@dataclass(frozen=True)
class Case:
    title: str
    steps: int
    faults: tuple[Fault, ...] = ()
    keys: str = ""
    queue: str | None = None
    pause: int = 2  # seconds for each model run


CASES = [
    Case("Cancelled: one job, then both", 2, (Fault(10, cancel_job), Fault(30, cancel_job, 2))),
    Case("Killed outright: one job, then both", 2, (Fault(10, kill_job), Fault(30, kill_job, 2))),
    Case("Killed, with --mem-per-cpu", 2, (Fault(10, kill_job),), 'job_extra_directives = ["--mem-per-cpu=1G"]'),
    Case("Out of wall time", 1, pause=20),
    Case(
        "Cancelled while pending", 1, (Fault(0, cancel_job, 2, "PENDING"),), 'job_extra_directives = ["--begin=now+25"]'
    ),
    Case("Jobs cannot start", 1, keys='job_script_prologue = ["echo no such module >&2; exit 1"]'),
    Case("A model run outlasts the wall time", 1, pause=300),
    Case("The queue does not exist", 1, queue="absent"),
]


def start_project(directory: Path, project: str) -> "subprocess.Popen[bytes]":
    directory.mkdir()
    (directory / "faki.toml").write_text(project)
    (directory / "model.sh").write_text(MODEL)
    (directory / "observations.csv").write_text("value\n0.8\n0.3\n")
    with (directory / "messages").open("w") as messages:
        return subprocess.Popen([sys.executable, "-m", "faki", "run", directory], stdout=messages, stderr=messages)


def count_started_runs(directory: Path) -> int:
    return len(list(directory.glob("**/round-*/member-*")))


def read_posterior(directory: Path) -> bytes:
    (path,) = directory.glob("**/posterior.csv")
    return path.read_bytes()


def run_trial(case: Case, queue: str, root: Path) -> list[object]:
    directory, series = root / "on slurm", root / "in series"
    cluster = CLUSTER.format(queue=case.queue or queue, name=NAME) + case.keys
    earlier, faults = set(list_jobs("all")), list(case.faults)
    run = start_project(directory, PROJECT.format(pause=case.pause, steps=case.steps) + cluster)
    try:
        while run.poll() is None:
            time.sleep(0.5)
            if (
                faults
                and count_started_runs(directory) >= faults[0].after
                and len(job_ids := list_jobs(faults[0].state)) >= faults[0].count
            ):
                fault = faults.pop(0)
                for job in job_ids[: fault.count]:
                    fault.action(job)
    finally:
        run.terminate()
        run.wait()
    print(f"{case.title}:\n{(directory / 'messages').read_text()}", file=sys.stderr)
    if faults:
        raise RuntimeError(f"the run ended before {faults[0]}")
    counts = [len(set(list_jobs(state)) - earlier) for state in ("all", "TIMEOUT", "PENDING,RUNNING")]
    if run.returncode:
        return [case.title, run.returncode, *counts, "", ""]
    start_project(series, PROJECT.format(pause=0, steps=case.steps)).wait()
    same = read_posterior(directory) == read_posterior(series)
    return [
        case.title,
        0,
        *counts,
        f"{count_started_runs(directory)} for {count_started_runs(series)}",
        "yes" if same else "NO",
    ]


def generate_rows(cases: list[Case], queue: str) -> Iterator[list[object]]:
    for case in cases:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
            yield run_trial(case, queue, Path(directory))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queue", default="compute", help="the Slurm partition")
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="their numbers, from 0")
    options = parser.parse_args()
    header = ["Case", "Exit status", "Jobs", "Out of wall time", "Left in the queue", "Runs begun", "As in series"]
    print_table(header, generate_rows([CASES[number] for number in options.cases], options.queue))


if __name__ == "__main__":
    main()
