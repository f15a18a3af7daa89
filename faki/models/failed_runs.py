"""The directories of a program's failed runs, each with a JSON note of the cause, and limits on how many are kept.

Only the standard library is imported, so that `faki status` starts quickly.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from faki.storage.atomic_files import open_atomically

VERSION = 1
NOTE_FILENAME = "faki-failure.json"


class FailedRun(NamedTuple):
    """A run whose directory was kept. The first line of `cause` says what happened, and the rest quotes its logs."""

    round: int
    member: int
    folder: Path
    cause: str


def write_failure_note(run: FailedRun, start_time: float, partial: bool) -> None:
    """Write the failure note to a run's directory.

    Args:
        start_time: of the round, which distinguishes attempts at one round.
        partial: whether some of the outputs are finite.
    """
    size = sum(path.lstat().st_size for path in run.folder.rglob("*") if os.path.isfile(path))
    note = {"version": VERSION, "round": run.round, "member": run.member, "cause": run.cause}
    with open_atomically(run.folder / NOTE_FILENAME) as file:
        file.write(json.dumps(note | {"began": start_time, "partial": partial, "size": size}, indent=1).encode())


def list_failed_runs(directory: str | os.PathLike[str]) -> list[FailedRun]:
    """List the failed runs under `directory`, latest round first and then in member order.

    This is read-only, and safe while the run is in progress.

    >>> list_failed_runs("no runs yet")
    []
    """
    return [run for run, _ in _read_notes(Path(directory))]


def prune_failures(directory: Path, max_count: int = 10, max_bytes: int = 100 * 10**6) -> None:
    """Remove the failed runs that exceed the limits, but never the latest. Workers may call this concurrently."""
    total = 0
    for count, (run, size) in enumerate(_read_notes(directory)):
        total += size
        if count >= max_count or (count and total > max_bytes):
            shutil.rmtree(run.folder, ignore_errors=True)


def format_log_excerpts(logs: Iterable[Path], max_bytes: int = 2000, max_lines: int = 10) -> str:
    """Format the last lines of each non-empty log, to append to an error message."""
    text = ""
    for log in filter(Path.is_file, logs):
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - max_bytes))
            lines = [f"  {line.rstrip()}" for line in file.read().decode(errors="replace").splitlines() if line.strip()]
        if lines:
            text += "\n".join(["", f"{log.name} ends with:", *lines[-max_lines:]])
    return text


def _read_notes(directory: Path) -> list[tuple[FailedRun, int]]:
    """Return the failed runs with their sizes in bytes. Of one member's attempts, the latest comes first."""
    notes = []
    for path in directory.glob(f"round-*/member-*/{NOTE_FILENAME}"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # removed concurrently, or not a valid note
            note, attempt = json.loads(path.read_bytes()), int(path.parent.suffix[1:] or 1)
            run = FailedRun(int(note["round"]), int(note["member"]), path.parent, str(note["cause"]))
            if note["version"] <= VERSION:
                notes.append(((-note["began"], bool(note["partial"]), run.member, -attempt), run, int(note["size"])))
    return [(run, size) for _, run, size in sorted(notes)]
