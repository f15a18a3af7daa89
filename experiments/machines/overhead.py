"""The time of one run through `faki run`, against a plain loop over the same model and members.

The model is that of a PEST control file. The loop fills its templates, runs it and reads its outputs in one folder.
"""

import argparse
import contextlib
import io
import logging
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import faki
from experiments.harness.tables import print_table
from faki.cli import main as command_line
from faki.pest.control_file import read_case


class Clock(logging.Handler):
    """Notes when each member has been recorded."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().endswith(": finished"):
            self.times.append(time.perf_counter())


def time_faki(control: Path, directory: Path, members: int) -> tuple[float, float]:
    """The seconds for each run within a round, and those of the whole command, for one Kalman step."""
    project, clock = directory / "faki.toml", Clock()
    logging.getLogger("faki.models").addHandler(clock)
    with contextlib.redirect_stdout(io.StringIO()):
        if command_line(["init", str(directory), "--pest", str(control)]):
            raise SystemExit("faki init failed")
        settings = f'[settings]\nmembers = {members}\nschedule = 1\nflow = "identity"\nseed = 0\n'
        project.write_text(re.sub(r"(?ms)^\[settings\].*?(?=^\[|\Z)", settings, project.read_text()))
        started = time.perf_counter()
        if command_line(["run", str(directory), "--workers", "1"]):
            raise SystemExit("faki run failed")
    return float(np.diff(clock.times[:members]).mean()), time.perf_counter() - started


def time_plain_loop(control: Path, directory: Path, names: list[str], members: np.ndarray) -> tuple[float, float]:
    """The seconds for each run, and those of the program alone."""
    case = read_case(control)
    wiring, argv, running = case.build_command_options(), shlex.split(case.commands[0]), 0.0
    shutil.copytree(control.parent, directory)
    started = time.perf_counter()
    for member in members:
        values = dict(zip(names, member.tolist(), strict=True))
        for name, template in wiring["templates"].items():
            (directory / name).write_bytes(template(values))
        before = time.perf_counter()
        subprocess.run(argv, cwd=directory, capture_output=True, check=True)
        running += time.perf_counter() - before
        for name in wiring["output"]:
            wiring["read"](directory / name)
    return (time.perf_counter() - started) / len(members), running / len(members)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("control", type=Path, help="a PEST control file, whose program is on the PATH")
    options.add_argument("--members", type=int, default=50)
    arguments = options.parse_args()
    control = arguments.control.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        each, whole = time_faki(control, Path(scratch, "project"), arguments.members)
        run = faki.load(Path(scratch, "project", "faki-run", "checkpoint.npz"))
        result = run.result() if isinstance(run, faki.Run) else run
        loop, program = time_plain_loop(control, Path(scratch, "loop"), result.names, np.asarray(result.prior_samples))
    rows = [
        ("The program alone", program),
        ("A plain loop", loop),
        ("faki run, within a round", each),
        ("faki run, with its start, its step and its result", whole / result.n_evaluations),
    ]
    print_table(["", "Seconds a run", "Against the loop"], ((name, seconds, seconds / loop) for name, seconds in rows))


if __name__ == "__main__":
    main()
