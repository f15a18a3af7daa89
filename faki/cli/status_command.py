"""`faki status`, which takes no lock.

Computing the verdict of a large run takes seconds, so the status of a checkpoint is cached in `status.json` beside it.
While that file matches the checkpoint, neither the run nor torch is loaded.
"""

import hashlib
import json
import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import faki
from faki.checkpoints import locks
from faki.cli.locations import Locations
from faki.models import journal
from faki.models.failed_runs import list_failed_runs
from faki.storage.text import write_text

_Status = dict[str, Any]  # the keys of `--json`, and the text "details"


def show_status(arguments: Namespace) -> None:
    locations = Locations.find(arguments.project)
    if locations.project.suffix.lower() != ".toml" and not locations.directory.exists():
        raise ValueError(f"{locations.project} has no run: give a project's TOML file, or its directory")
    status: _Status = _load_status(locations) if locations.checkpoint.exists() else {"state": "not started"}
    details, is_pending = status.pop("details", ""), status["state"] == "waiting"
    if status["state"] in ("not started", "waiting") and locks.is_held(locations.lock):
        status["state"] = "running"
    lines = [f"{locations.project}: {status['state']}"]
    if "round" in status:
        finished_count = journal.count_finished(journal.get_journal_directory(locations.checkpoint), status["round"])
        status["members_finished"] = finished_count
        lines[0] += f"; the verdict{' so far' * is_pending} is {status['verdict']}"
    if is_pending:
        lines += [
            "Round {round}: {members_finished} of {members} members finished".format(**status),
            "beta = {beta:.3g} (0 is the prior, 1 the posterior) after {model_runs:,} model runs".format(**status),
        ]
    if failed_runs := [run._asdict() for run in list_failed_runs(locations.directory)]:
        status["failed_runs"] = failed_runs
    paragraphs = filter(None, ["\n".join(lines), details, _describe_failed_runs(failed_runs)])
    print(json.dumps(status, default=str) if arguments.json else "\n\n".join(paragraphs))


def record_status(locations: Locations, run: "faki.Run", digest: str | None = None) -> _Status:
    """Compute and cache the status of a saved run. Without `digest`, the caller must hold the run's lock."""
    from faki.cli.report_commands import get_project_result
    from faki.report.collect import ReportData
    from faki.report.outputs import describe_phi
    from faki.report.summary import format_history_rows, summarise
    from faki.report.table import align_rows, wrap_text

    result = get_project_result(run)
    data = ReportData(result)
    phi = describe_phi(data)
    paragraphs = [
        align_rows(format_history_rows(run.history[-10:])) if run.history else "",
        wrap_text(f"Phi of the samples: {phi}.") if phi else "",
        summarise(data) if run.done else "",
    ]
    status = {
        "state": ("finished" if result.converged else "stopped at a cap") if run.done else "waiting",
        "verdict": result.verdict,
        "error": result.error,
        "round": run.round,
        "beta": run.beta,
        "members": result.members if run.done else len(run.ask()),
        "model_runs": result.n_evaluations,
        "failed": sum(len(record.failed) + len(record.absurd) for record in run.history),
        "warnings": result.warnings if run.done else [],
        "details": "\n\n".join(filter(None, paragraphs)),
    }
    with suppress(OSError):  # a read-only directory only makes the status slower
        content = {digest or _hash_checkpoint(locations.checkpoint): status}
        write_text(locations.directory / "status.json", json.dumps(content, indent=1) + "\n")
    return status


def _load_status(locations: Locations) -> _Status:
    digest = _hash_checkpoint(locations.checkpoint)  # before the run is read, so an old status never has a new digest
    with suppress(OSError, ValueError, KeyError, TypeError):  # a missing, corrupt or stale cache
        return json.loads((locations.directory / "status.json").read_bytes())[digest]
    from faki.cli.report_commands import load_run

    return record_status(locations, load_run(locations), digest)


def _hash_checkpoint(checkpoint: Path, tail_bytes: int = 2**20) -> str:
    """Hash faki's version, and the file's size and end, where an archive has the checksums of its entries."""
    with checkpoint.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - tail_bytes, 0))
        return hashlib.sha256(f"{faki.__version__} {size}".encode() + file.read()).hexdigest()


def _describe_failed_runs(runs: list[dict[str, Any]], limit: int = 5) -> str:
    """The first failure comes with the end of its logs."""
    lines = [f"Failed runs whose directories are kept: {len(runs):,}"] if runs else []
    for run in runs[:limit]:
        cause = run["cause"].replace("\n", "\n    ") if run is runs[0] else run["cause"].partition("\n")[0]
        lines.append(f"  Round {run['round']}, member {run['member']}, in {run['folder']}: {cause}")
    return "\n".join(lines + [f"  `faki status --json` lists the other {len(runs) - limit:,}."] * (len(runs) > limit))
