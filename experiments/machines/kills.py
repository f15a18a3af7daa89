"""Kill a checkpointed fit with SIGKILL at random moments, and compare it with one that was never stopped.

Half of the kills come at a random time. The others come inside a write to the journal or the checkpoint: a limit on
file size cuts the write at a random byte, and the process is killed there. The model is noisy, and one run in ten
fails. Needs POSIX.
"""

import logging
import multiprocessing
import os
import re
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import faki
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table

MEMBERS, STEPS, PAUSE = 40, 10, 0.002
MOMENTS = ("any time", "journal", "any time", "checkpoint")
SCRIPT = """
touch "$CALLS/$FAKI_SEED"
awk -v seed=$FAKI_SEED '{x[NR] = $2} END {srand(seed); if (rand() < 0.1) exit 1
    printf "%.17g\\n%.17g\\n", x[1] + rand(), x[2] - x[1] * x[1] + rand()}' parameters.txt
"""


def create_function(calls: Path) -> Callable[..., np.ndarray]:
    def model(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        (calls / str(rng.integers(2**62))).touch()
        time.sleep(PAUSE)
        if rng.random() < 0.1:
            raise ArithmeticError("the solver diverged")
        return np.array([x[0], x[1] - x[0] ** 2]) + 0.01 * rng.normal(size=2)

    return model


def create_program(calls: Path, workers: int | None) -> Callable[..., np.ndarray]:
    env = {"CALLS": str(calls)}
    return faki.command(["sh", "-c", SCRIPT], folder=calls / "runs", output="stdout.log", env=env, workers=workers)


# Every model leaves a file in `calls` for each run, named by a number that is peculiar to its round and member.
CASES: dict[str, Callable[..., Any]] = {
    "EKI, function in series": lambda calls, workers, **options: faki.EKI(
        faki.per_member(create_function(calls)), 0.1, **options
    ),
    "FAKI with sweeps, function on 2 workers": lambda calls, workers, **options: faki.FAKI(
        faki.per_member(create_function(calls), workers=workers), 0.1, moves=1, **options
    ),
    "GEKI, program on 2 workers": lambda calls, workers, **options: faki.GEKI(
        create_program(calls, workers), **options
    ),
}


@dataclass(frozen=True)
class Attempt:
    """One process's attempt at the fit. Once `after` members are finished in all, it is killed at `moment`."""

    case: str
    seed: int
    device: str
    directory: Path
    members: int
    number: int
    moment: str | None = None
    after: int = 0
    fraction: float = 0.0  # how far into the pause or the write

    @property
    def calls(self) -> Path:
        return self.directory / f"calls-{self.number}"

    def list_finished(self) -> set[str]:
        return set(os.listdir(self.directory / "finished"))

    def __call__(self, reference: bool = False) -> None:
        warnings.simplefilter("ignore", faki.InversionWarning)
        logger = logging.getLogger("faki.models")
        logger.setLevel(logging.INFO)
        logger.addHandler(_FinishedRunRecorder(self, reference))
        if self.moment in ("journal", "checkpoint"):
            signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
            sys.addaudithook(self._cut_write)
        prior = faki.Prior.from_transform(lambda z: z, 2).sample(self.members, seed=self.seed)
        options = {"schedule": STEPS, "seed": self.seed, "device": self.device, "progress": False}
        inversion = CASES[self.case](self.calls, None if reference else 2, **options)
        result = inversion.fit(
            prior, np.array([0.8, 0.3]), checkpoint=None if reference else self.directory / "run.faki"
        )
        facts = (result.betas, result.log_evidence, result.history, result.warnings)
        (self.directory / "result").write_bytes(result.samples.tobytes() + repr(facts).encode())

    def _cut_write(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Lower the limit on file size just as the chosen kind of file is opened for writing."""
        if event != "open" or not arguments[2] & (os.O_WRONLY | os.O_RDWR) or arguments[1] is None:
            return
        path, checkpoint = Path(str(arguments[0])), self.directory / "run.faki"
        if self.moment == "journal" and path.suffix == ".journal":
            start, length = path.stat().st_size, 100
        elif self.moment == "checkpoint" and path == checkpoint:
            start, length = path.stat().st_size, 2000  # less than any appended commit
        else:
            return
        if len(self.list_finished()) >= self.after:
            limit = start + 1 + int(self.fraction * (length - 1))
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))


class _FinishedRunRecorder(logging.Handler):
    """Notes each member that faki reports as finished; in the serial reference run, with the name of its call."""

    def __init__(self, attempt: Attempt, reference: bool) -> None:
        super().__init__()
        self.attempt, self.reference = attempt, reference
        self.seen = {"runs"}

    def emit(self, record: logging.LogRecord) -> None:
        if match := re.match(r"Round (\d+), member (\d+):", record.getMessage()):
            note = self.attempt.directory / "finished" / f"{match[1]}-{match[2]}"
            note.touch()
            if self.reference:
                (call,) = set(os.listdir(self.attempt.calls)) - self.seen
                self.seen.add(call)
                note.write_text(call)


def run_attempt(attempt: Attempt, reference: bool = False) -> bool:
    """Run an attempt in a process of its own. Returns whether it was killed."""
    attempt.calls.mkdir(parents=True)
    (attempt.directory / "finished").mkdir(exist_ok=True)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["faki.inversion", "experiments.machines.kills"])
    process = context.Process(target=attempt, args=(reference,))
    process.start()
    if attempt.moment == "any time":
        goal = max(attempt.after, len(attempt.list_finished()) + 1)
        while process.is_alive() and len(attempt.list_finished()) < goal:
            time.sleep(PAUSE)
        time.sleep(10 * PAUSE * attempt.fraction)
        process.kill()
    process.join()
    if process.exitcode not in (0, -signal.SIGKILL):
        raise RuntimeError(f"{attempt} ended with exit code {process.exitcode}")
    return process.exitcode != 0


def run_trial(case: str, seed: int, kills: int, device: str, directory: Path, members: int = MEMBERS) -> Counter[str]:
    """Counts from one fit that is killed `kills` times."""
    reference = Attempt(case, seed, device, directory / "reference", members, 0)
    run_attempt(reference, reference=True)
    calls_by_member = {note.name: note.read_text() for note in (reference.directory / "finished").iterdir()}
    rng = np.random.default_rng(seed)
    plan = [
        (MOMENTS[index % len(MOMENTS)], int(after), rng.random())
        for index, after in enumerate(np.sort(rng.uniform(0, 0.8 * len(calls_by_member), kills)))
    ]
    counts = Counter({"fits": 1, "runs": len(calls_by_member)})
    for number, (moment, after, fraction) in enumerate([*plan, (None, 0, 0.0)]):
        attempt = Attempt(case, seed, device, directory / "killed", members, number, moment, after, fraction)
        recorded = {calls_by_member[name] for name in attempt.list_finished()} if number else set()
        counts[str(moment)] += run_attempt(attempt)
        calls = set(os.listdir(attempt.calls)) - {"runs"}
        counts.update(calls=len(calls), repeats=max(0, len(calls & recorded) - 1))  # one checks the model
    counts["identical"] += (attempt.directory / "result").read_bytes() == (reference.directory / "result").read_bytes()
    return counts


def generate_rows(seeds: int, kills: int, device: str) -> Iterator[list[object]]:
    for case in CASES:
        counts: Counter[str] = Counter()
        for seed in range(seeds):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
                counts.update(run_trial(case, seed, kills, device, Path(directory)))
        moments = [counts[moment] for moment in ("any time", "journal", "checkpoint")]
        identical = f"{counts['identical']} of {counts['fits']}"
        yield [case, *moments, identical, counts["runs"], counts["calls"] - counts["runs"], counts["repeats"]]


def main() -> None:
    options = create_parser(__doc__, seeds=3).parse_args()
    kills = ["Kills at any time", "In a journal write", "In a checkpoint write"]
    header = ["Fit", *kills, "Bit for bit", "Model runs", "Further runs", "Repeats beside the check"]
    seeds, count = (1, 4) if options.quick else (options.seeds, 20)
    print_table(header, generate_rows(seeds, count, options.device))


if __name__ == "__main__":
    main()
