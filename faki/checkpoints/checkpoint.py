"""Saving a run, and resuming it only with the inputs that it was started with."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from faki.checkpoints import archive, locks, schema
from faki.checkpoints.description import describe_problem, is_default, restore_setting
from faki.loop.records import read_history
from faki.loop.resume import resume_state
from faki.loop.reuse import EarlierRuns
from faki.loop.state import State
from faki.models import journal
from faki.state.problem import Problem

_CAPS = ("max_iterations", "max_evaluations", "max_failures")  # may change, since no finished step depends on them
# Changes that ask for more than the run has, so that the advice of a finding can be followed from its checkpoint.
_GAINS: dict[str, Callable[[Any, Any], bool]] = {
    "refine": lambda old, new: not old or new == "auto" or (old != "auto" and new > old),
    "moves": lambda old, new: new > old,
    "emulator": lambda old, new: old is None,
    "schedule": lambda old, new: old is None and new == "budget",
    "correction": lambda old, new: True,
    "draws": lambda old, new: True,
    "tolerance": lambda old, new: True,
    "evidence": lambda old, new: set(old) ^ set(new) == {"importance"},
}
_COMPUTED_KEYS = ("prior values", "log_density")  # by the user's functions, perhaps in single precision


def lock_checkpoint(path: Path) -> AbstractContextManager[object]:
    """Keep other processes from the checkpoint. The lock ends with this process, however that ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return locks.hold_lock(path.with_name(path.name + ".lock"), str(path))


def save(path: str | os.PathLike[str], problem: Problem, state: State) -> None:
    """Replace the file atomically."""
    archive.write(path, {"problem": describe_problem(problem), "state": read_history(state)})


def create_committer(path: str | os.PathLike[str], problem: Problem) -> Callable[[State], None]:
    """For the holder of the lock: a function that appends to the file what a state has changed since the last one."""
    writer, description = archive.Writer(path), describe_problem(problem)
    return lambda state: writer.commit({"problem": description, "state": read_history(state)})


def resume(path: str | os.PathLike[str], problem: Problem) -> tuple[Problem, State]:
    """The saved state, if `problem` is the saved one. A problem without a seed of its own takes the saved seed."""
    content = archive.read(path, problem.initial.device)
    problem, state = resume_content(content, problem, path)
    if content["version"] == 1:
        stored = schema.decode(content["state"])
        members = problem.coordinates.to_parameters(stored.points).cpu().numpy()
        with suppress(OSError):  # a directory that cannot be written is reported when a round needs it
            directory = journal.get_journal_directory(path)
            journal.migrate_journal(directory, stored.round, problem.derive_model_seed(stored.round), members)
    return problem, state


def read_earlier_runs(path: str | os.PathLike[str]) -> EarlierRuns:
    """The model runs in a saved run or result, which need none of its functions."""
    content = archive.read(path, torch.device("cpu"))
    if "result" in content:
        result = content["result"]
        return EarlierRuns.from_store(
            schema.decode(result.get("evaluations")),
            result["names"],
            result.get("output_labels"),
            result.get("data_shape"),
        )
    problem, state = content["problem"], content["state"]
    labels = state.get("output_names") or problem["observation names"]
    return EarlierRuns.from_store(
        schema.decode(state.get("evaluations")), problem["names"], labels, problem["shape of y"]
    )


def resume_content(content: dict[str, Any], problem: Problem, path: str | os.PathLike[str]) -> tuple[Problem, State]:
    """As `resume`, for a file that has been read. It writes nothing."""
    if "state" not in content:
        raise ValueError(f"{path} holds a result, not a run. Read it with faki.load, or use another checkpoint.")
    stored = content["problem"]
    problem = _restore_defaults(problem, stored)
    given = describe_problem(problem)
    saved, current = stored["settings"], given["settings"]
    gained = {
        name for name, gains in _GAINS.items() if saved[name] != current[name] and gains(saved[name], current[name])
    }
    exempt = {*_CAPS, *gained, "metadata", "settings"}
    if gained and stored["log_density"] is None:
        exempt.add("log_density")
    if "units" not in stored["metadata"] and _has_gained_labels(
        stored["observation names"], given["observation names"]
    ):
        exempt.add("observation names")
    if differences := _find_differences(stored, given, exempt):
        raise ValueError(
            f"{path} holds another run, which differs in: {'; '.join(differences)}. It was left as it is. Give the "
            "same inputs, with the prior samples drawn from the same seed, or use another path."
        )
    return problem, resume_state(problem, schema.decode(content["state"]), gained)


def _has_gained_labels(old: list[str] | None, new: list[str] | None) -> bool:
    """Older files have no labels, or only counted ones, for xarray's coordinates and for an index that repeats.

    They spell the labels of a series with several levels as tuples.
    """
    if old is None or new is None or len(old) != len(new):
        return old is None
    return all(
        a == b or a.startswith("(") or re.sub(r"\[[\d,]+\]$", "", a) == b.partition("[")[0] != a
        for a, b in zip(old, new, strict=True)
    )


def _restore_defaults(problem: Problem, stored: dict[str, Any]) -> Problem:
    """A setting that is at its default in both keeps its stored value, and so do the random streams."""
    saved, settings = stored["settings"], problem.settings
    unset = [name for name in stored["metadata"]["defaults"] if name in saved and is_default(settings, name)]
    new = describe_problem(problem)["settings"]
    changed = [name for name in unset if name != "seed" and not _are_close(saved[name], new[name], 0)]
    settings = replace(settings, **{name: restore_setting(name, saved[name]) for name in changed})
    seed = saved["seed"] if settings.seed is None else problem.seed
    return replace(problem, settings=settings, seed=seed, salt=stored["metadata"]["salt"])


def _find_differences(stored: dict[str, Any], given: dict[str, Any], exempt: set[str]) -> list[str]:
    """The settings and the other keys that differ, except those that follow from other prior samples."""
    if not _are_close(stored["prior_samples"], given["prior_samples"], 1e-12):
        exempt = exempt | set(_COMPUTED_KEYS)
    settings = [
        name if name == "localisation" else f"{name} (saved {old!r}, given {given['settings'][name]!r})"
        for name, old in stored["settings"].items()
        if name not in exempt and not _are_close(old, given["settings"][name], 1e-12)
    ]
    tolerances = {name: 1e-5 if name in _COMPUTED_KEYS else 1e-12 for name in stored if name not in exempt}
    return settings + [name for name in tolerances if not _are_close(stored[name], given[name], tolerances[name])]


def _are_close(old: Any, new: Any, tolerance: float) -> bool:
    """Whether the values are equal up to the relative `tolerance`, which allows for another machine's rounding."""
    if isinstance(old, Tensor) and isinstance(new, Tensor) and old.shape == new.shape:
        new = new.to(old.device)
        is_close = torch.isclose(old, new, tolerance, 0, equal_nan=True)
        if old.is_floating_point() and old.ndim == 2 and len(old):
            # A value near 0 may be a sum that cancels, so its error is a fraction of its column's sd.
            is_close |= (old - new).abs() <= (tolerance * old.std(0, correction=0)).nan_to_num(0.0, 0.0)
        return bool(is_close.all())
    if isinstance(old, dict) and isinstance(new, dict):
        if isinstance(table := old.get("quantiles"), Tensor) and isinstance(new.get("quantiles"), Tensor):
            middle = slice(2 * table.shape[1] // 5, 3 * table.shape[1] // 5)  # far ones depend on the libraries
            old, new = (part | {"quantiles": part["quantiles"][:, middle]} for part in (old, new))
        compared = old.keys() - {"fitted"}  # a learnt prior's flow, which the comparison of "prior values" covers
        return compared <= new.keys() and all(_are_close(old[key], new[key], tolerance) for key in compared)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(_are_close(a, b, tolerance) for a, b in zip(old, new, strict=True))
    return not isinstance(old, Tensor) and not isinstance(new, Tensor) and bool(old == new)
