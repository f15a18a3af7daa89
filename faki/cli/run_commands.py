"""The commands that advance a run: `run`, `ask` and `tell`. Their argument `project` is a `Project`.

A member's id holds its round too, as in r3m17, so the outputs of one round cannot be confused with those of the next.
"""

import logging
import re
import sys
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from faki import FAKI, GEKI, Result, Run
from faki.checkpoints import locks
from faki.cli.arguments import ExitCode
from faki.cli.observations import build_gamma
from faki.cli.pest_results import write_pest_results
from faki.cli.prior import Parameters, PestPrior
from faki.cli.project import Project, check_pest_observations, load_record
from faki.cli.project_file import MEMBER, Section
from faki.cli.report_commands import get_project_result, render_for_project, write_report_table
from faki.cli.status_command import record_status
from faki.errors import InversionWarning
from faki.labels.interop import attach_names
from faki.pest.ensembles import read_runs
from faki.report.summary import format_count
from faki.storage.table_writer import write_table
from faki.storage.tables import Reading
from faki.storage.text import FileError
from faki.storage.workbooks import is_table_file


@contextmanager
def open_run(project: Project, model: Callable[..., Any] | None = None) -> Iterator[tuple[Run, Callable[..., Run]]]:
    """Lock the run's directory. Yield the saved or a new run, and a function that runs `model` to the end."""
    locations, observations = project.locations, project.observations
    with locks.hold_lock(locations.lock, str(locations.directory)):
        check_pest_observations(project)
        record = load_record(project)
        settings = {"seed": record.seed, **project.settings}
        needs_density = any(map(settings.get, ("moves", "refine", "emulator")))
        prior = project.prior
        prior = prior.expand_vectors() if record.format == 1 and isinstance(prior, Parameters) else prior
        data = Reading(observations.values, observations.names, project.root.remarks)
        try:
            samples = prior.draw_samples(project.members, settings["seed"], needs_density)
            files = {"checkpoint": locations.checkpoint, "reuse": _read_reuse(project)}
            gamma = build_gamma(project.noise)
            inversion = GEKI(model, **settings) if gamma is None else FAKI(model, gamma, **settings)
            run = inversion.start(samples, data, **files)
        except (ValueError, TypeError) as error:
            advice = f" To start again, move {locations.directory} away." if locations.checkpoint.exists() else ""
            raise ValueError(f"{locations.project}: {error}{advice}") from None
        yield run, partial(inversion._run_to_end, samples, data, **files)


def _read_reuse(project: Project) -> Any:
    """Return the argument `reuse`. A checkpoint has those runs already."""
    reuse, names, output_names = project.reuse, project.names, project.observations.names
    if reuse is None or project.locations.checkpoint.exists():
        return None
    if isinstance(reuse, Path):
        return project.root.read_table(reuse, names[0], [*names, *output_names]) if is_table_file(reuse) else reuse
    labels = [name.lower() for name in names], [name.lower() for name in output_names]
    runs = np.vstack([read_runs(*pair, *labels, project.case) for pair in reuse])
    # An iteration of pestpp-ies that fails to improve repeats the one before.
    first_rows = np.unique(runs[:, : len(names)], axis=0, return_index=True)[1]
    parameters, outputs = np.hsplit(runs[np.sort(first_rows)], [len(names)])
    if isinstance(project.prior, PestPrior):  # rounding may have moved a value across its bound
        parameters = parameters.clip(*project.prior.bounds.T)
    return parameters, attach_names(outputs, output_names)


def run_project(arguments: Namespace) -> int:
    project, locations = arguments.project, arguments.project.locations
    if project.model is None:
        raise project.root.make_error(None, "[model] is missing: add it, or run the model yourself with ask and tell")
    with (
        project.model.open(locations.directory, project.names, project.observations.names, arguments.workers) as model,
        open_run(project, model) as (run, run_to_end),
    ):
        if not run.done:
            verb = "Resuming" if locations.checkpoint.exists() else "Starting"
            print(f"{verb} at round {run.round}, with {len(run.ask())} members, in {locations.directory}", flush=True)
        with _log_members(locations.directory / "members.log"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=InversionWarning, module=r"faki\.cli\b")  # the summary has them
            result = render_for_project(run_to_end(after_round=partial(record_status, locations))._result(last=True))
        _finish_run(project, result)
    return ExitCode.SUCCESS if result.converged else ExitCode.NOT_CONVERGED


def ask_members(arguments: Namespace) -> int:
    project, locations = arguments.project, arguments.project.locations
    path = locations.check_output_path(arguments.output or locations.directory / "members.csv")
    with open_run(project) as (run, _):
        run.save(locations.checkpoint)
        record_status(locations, run)
        if run.done:
            result = get_project_result(run)
            written = _write_results(project, result)
            print(f"The run has ended, with the verdict {result.verdict!r}. Wrote {written}.", file=sys.stderr)
            return ExitCode.FINISHED
        members = np.asarray(run.ask())
        write_table(path, [MEMBER, *run.names], ([f"r{run.round}m{i}", *row.tolist()] for i, row in enumerate(members)))
    print(f"Round {run.round}: wrote {format_count(len(members), 'member')} to {path}")
    return ExitCode.SUCCESS


def tell_outputs(arguments: Namespace) -> None:
    project, locations = arguments.project, arguments.project.locations
    if not locations.checkpoint.exists():
        raise ValueError(f"there is no run in {locations.directory} yet: `faki ask` starts one")
    with open_run(project) as (run, _):
        if run.done:
            raise ValueError(f"the run of {locations.project} has ended and takes no more outputs; see `faki status`")
        number, count = run.round, len(run.ask())
        section = replace(project.root, values={"decimal": arguments.decimal, "sheet": arguments.sheet})
        outputs, absent = _read_outputs(arguments.files, section, project, number, count)
        if absent and not arguments.absent_failed:
            raise ValueError(
                f"there is no row for {format_count(len(absent), 'member')}, starting at r{number}m{absent[0]}. "
                "Add their rows, or pass --absent-failed to continue without them."
            )
        causes = dict.fromkeys(absent, "It has no row among the outputs.")
        for name, (low, high) in project.case.hard_limits.items() if project.case else ():
            members = np.flatnonzero((outputs[name] < low) | (outputs[name] > high)).tolist()
            causes |= dict.fromkeys(members, f"Its {name} is outside its limits, and has drop_violations.")
        for values in outputs.values():
            values[list(causes)] = np.nan
        run.tell(outputs, causes)
        run.save(locations.checkpoint)
        record_status(locations, run)
        failed_count = sum(len(record.failed) + len(record.absurd) for record in run.history if record.round == number)
        next_step = "" if run.done else ". `faki ask` gives the next round."
        print(f"Round {number}: used {count - failed_count} of {count} members; beta = {run.beta:.3g}{next_step}")
        if run.done:
            _finish_run(project, get_project_result(run))


def _read_outputs(
    paths: Sequence[Path], section: Section, project: Project, round_number: int, member_count: int
) -> tuple[dict[str, np.ndarray], list[int]]:
    """Return each output's values in this round, and the members that have no row and so are NaN.

    Columns of numbers that are neither observations nor parameters are forecasts. Rows of earlier rounds are skipped,
    so a workflow may keep appending to one file.
    """
    outputs: dict[str, np.ndarray] = defaultdict(lambda: np.full(member_count, np.nan))
    names, absent = project.observations.names, set(range(member_count))
    for path in paths:
        table, rows_by_member = section.read_table(path, MEMBER, names), {}
        for row, text in enumerate(table.read_labels(MEMBER)):
            match = re.fullmatch(r"r([0-9]{1,9})m([0-9]{1,9})", text.lower())
            if match and int(match[1]) < round_number:
                continue
            if not match or int(match[1]) > round_number or int(match[2]) not in absent:
                ids = f"r{round_number}m0 to r{round_number}m{member_count - 1}"
                raise table.make_error(row, f"{text[:40]!r} is repeated, or is not among this round's ids, {ids}")
            rows_by_member[int(match[2])] = row
            absent.remove(int(match[2]))
        columns = dict(zip(names, table.read_numbers(names).T, strict=True))
        for name, values in (columns | table.read_other_numbers(names, [MEMBER, *project.names])).items():
            outputs[name][list(rows_by_member)] = values[list(rows_by_member.values())]
    if len(absent) == member_count:
        cause = f"every row is of a round that has been told already; `faki ask` gives those of round {round_number}"
        raise FileError.from_line(paths[0], None, cause)
    return dict(outputs), sorted(absent)


def _finish_run(project: Project, result: Result) -> None:
    written = _write_results(project, result)
    print(f"\n{result.summary()}\n\nWrote {written}. `faki report` draws the plots.")


def _write_results(project: Project, result: Result) -> str:
    """Write the posterior, any forecasts and a PEST case's ensembles, and name their files."""
    posterior_path, forecast_path = (project.locations.directory / name for name in ("posterior.csv", "forecasts.csv"))
    noise = [] if result.noise_samples is None else [result.noise_samples]
    values = np.column_stack([result.samples, *result.hyperparameters.values(), *noise])
    rows = ([member, *row.tolist()] for member, row in enumerate(values))
    write_table(posterior_path, [MEMBER, *result.names, *result.hyperparameters, *result.noise_names], rows)
    written, forecasts = str(posterior_path), result.forecasts
    if np.isnan(forecasts["defined"]).all() and np.isnan(forecasts["mean"]).all():
        forecast_path.unlink(missing_ok=True)
    else:
        write_report_table(forecast_path, forecasts)
        written += f" and {forecast_path}"
    return f"{written}, and {write_pest_results(project.locations, project.case, result)}" if project.case else written


@contextmanager
def _log_members(path: Path) -> Iterator[None]:
    """Append to `path` how each member ended."""
    logger = logging.getLogger("faki.models")
    with closing(logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")) as handler:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.setLevel(level)
            logger.removeHandler(handler)
