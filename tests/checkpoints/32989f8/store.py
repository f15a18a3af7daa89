"""`python store.py`, with commit 32989f8 on the path, writes the files in this directory. Never use a later faki.

Each `NAME.faki` has its snapshot in `expected/NAME.npz`.
"""

import contextlib
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
from problems import FINISHED_MEMBER_COUNT, INTERRUPTED_FITS, PROBLEMS, RESULTS, RUNS
from snapshots import describe_result, describe_run, write_snapshot

import faki

DIRECTORY = Path(__file__).parent
# File stem: the kind of round that it waits for, and the parts of its format 4 state that must not be empty.
STAGES = {
    "kalman": ("kalman", "kalman.order"),
    "kalman-pooled-rounds": ("kalman", "kalman.recent", "scatter"),
    "evaluation": ("evaluation",),
    "sweeps-tempered": ("sweep", "mcmc.log_ratio", "mcmc.proposal_data"),
    "sweeps-resampled": ("sweep", "mcmc.resampled"),
    "search": ("search", "search.sampled"),
    "sweeps-pooled-draws": ("sweep", "mcmc.pooled"),
    "importance": ("importance", "importance.log_ratio"),
    "emulation": ("emulation", "emulation.design", "emulation.memories"),
    "emulation-corrected-members": ("emulation", "emulation.member_rows", "emulation.anchors"),
    "emulation-random-model": ("emulation", "emulation.scatter_runs", "scatter"),
    "fallback": ("sweep", "fallback", "emulation.given_up"),
    "forecasts": ("forecast", "draws.forecasts.run"),
    "simulation": ("simulation", "simulation.density"),
}


def check_stage(path):
    with np.load(path) as archive:
        state = json.loads(archive["faki.json"].tobytes())["content"]["state"]
    round_kind, *parts = STAGES[path.stem]
    assert state["waiting_for"] == round_kind, (path.stem, state["waiting_for"])
    for part in parts:
        value = state
        for key in part.split("."):
            value = value[key]
        assert value, (path.stem, part)


def run_until(problem, round_index=None):
    run = problem.start_run()
    while not run.done and run.round != round_index:
        problem.advance_run(run)
    return run


def interrupt_fit(problem, round_index, path):
    call_indices = itertools.count()

    def run_member(parameters):
        if next(call_indices) == round_index * problem.member_count + FINISHED_MEMBER_COUNT:
            raise KeyboardInterrupt
        return problem.run_model(np.asarray(parameters)[None])[0]

    with contextlib.suppress(KeyboardInterrupt):
        problem.build_inversion(faki.per_member(run_member)).fit(*problem.build_inputs(), checkpoint=path)
    for lock_path in DIRECTORY.glob("*.lock"):
        lock_path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", faki.InversionWarning)
    (DIRECTORY / "expected").mkdir()
    for stem, (name, round_index) in RUNS.items():
        run = run_until(PROBLEMS[name], round_index)
        run.save(DIRECTORY / f"{stem}.faki")
        check_stage(DIRECTORY / f"{stem}.faki")
        write_snapshot(DIRECTORY / "expected" / stem, describe_run(run))
    for stem, (name, round_index) in INTERRUPTED_FITS.items():
        interrupt_fit(PROBLEMS[name], round_index, DIRECTORY / f"{stem}.faki")
        write_snapshot(DIRECTORY / "expected" / stem, describe_run(faki.load(DIRECTORY / f"{stem}.faki")))
    for stem, name in RESULTS.items():
        result = run_until(PROBLEMS[name]).result()
        result.save(DIRECTORY / f"{stem}.faki")
        write_snapshot(DIRECTORY / "expected" / stem, describe_result(result))
