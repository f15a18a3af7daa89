"""The commands that inspect a run: `report`, `forecasts`, `sensitivity` and `data-worth`.

They take no lock, since the checkpoint is replaced atomically. The project file may have been edited since, so it
provides only the layout of the plot of the fit.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import faki
from faki.checks.rendering import list_warnings, render_finding
from faki.cli.locations import Locations
from faki.cli.observations import Observations
from faki.cli.project_file import Section
from faki.errors import InversionWarning
from faki.report.collect import ReportData
from faki.report.forecasts import compute_sd
from faki.report.table import Table, select_rows
from faki.storage.table_writer import write_table
from faki.storage.workbooks import is_zip_archive

if TYPE_CHECKING:
    from faki import Result, Run

PROJECT_TERMS = {
    "setting": "{name} = {value}",
    "settings": "{} under [settings]",
    "gamma": "the stated noise",
    "prior": "distributions under [parameters]",
    "forecasts": "forecasts.csv",
    "predict": "the model on the rows of posterior.csv",
    "data_and_outputs": "the data with the model's outputs",
    "raise_cap": "Raise the cap under [settings], and run again: no finished run is lost",
    "allow_runs": "Raise max_evaluations under [settings], and run again",
    "continue_run": "Continue with `faki run`, or with ask and tell",
    "resume": "run again",
    "reuse": "name this run as reuse in another project's [settings]",
    "discard_run": "Move the run's directory away to start again",
    "set_bounds": "Set low and high under [prior]",
    "or_transform": "",
    "use_discrete": "Give it a discrete distribution under [parameters]",
    "use_simulator": "set simulated = true under [noise]",
    "use_likelihood": "give the sd of the measurements under [noise]",
    "use_variability": "set internal_variability = true under [noise]",
    "use_summary": "let the model write only those",
    "check_units": "Check the units of the sds",
    "check_noise_size": "Check that the noise's sd is not far too small",
    "known_noise": "a known sd under [noise]",
    "unknown_noise": "sd under [noise]",
    "infer_noise": "An sd = { distribution = ... } under [noise] infers the noise level, and adds to known_sd",
    "student_t": 'likelihood = "student_t" under [noise]',
    "autocorrelated": 'likelihood = "autocorrelated" under [noise]',
    "negative_binomial": 'likelihood = "negative_binomial" under [noise]',
    "custom_likelihood": "a faki.Likelihood (in Python only)",
}


def render_for_project(result: Result) -> Result:
    """Return the result, with its findings and warnings in `PROJECT_TERMS`."""
    findings = [render_finding(finding, PROJECT_TERMS) for finding in result.findings]
    return replace(result, findings=findings, warnings=list_warnings(findings))


def write_report(arguments: Namespace) -> None:
    """Write the report of a project, a checkpoint or a saved result."""
    source = arguments.project
    if is_zip_archive(source):
        path, stored = arguments.output or source.with_suffix(".html"), faki.load(source)
        with warnings.catch_warnings(action="ignore", category=InversionWarning):
            result = stored.result() if isinstance(stored, faki.Run) else stored
        result.write_report(path, title=f"faki report: {source.name}", forecasts=arguments.forecast)
    else:
        locations = Locations.find(source)
        path = locations.check_output_path(arguments.output or locations.directory / "report.html")
        result, title = get_project_result(load_run(locations)), "/".join(locations.project.absolute().parts[-2:])
        layout = _read_plot_layout(locations, result)
        result.write_report(path, title=f"faki report: {title}", forecasts=arguments.forecast, **layout)
    print(f"Wrote {path}")


def show_table(arguments: Namespace) -> None:
    """Print the command's table, with the rows that matter most first, or write it in the result's order."""
    locations = Locations.find(arguments.project)
    path = arguments.output and locations.check_output_path(arguments.output)
    result = get_project_result(run := load_run(locations))
    if result.verdict == "unreliable" or not run.done:
        state = "its verdict is unreliable" if run.done else "it is not finished"
        warnings.warn(f"these figures may be inaccurate, as {state}; see `faki status`", InversionWarning, stacklevel=1)
    if arguments.command == "forecasts":
        table = result.forecasts
        if not len(table):
            raise ValueError(
                "this run has no forecasts: give an observation the value NA, or the model further outputs"
            )
        order = np.arange(len(table))
    elif arguments.command == "sensitivity":
        table = result.sensitivity(arguments.name)
        order = np.argsort(-np.maximum(table["first"], table["total"]), kind="stable")
    else:
        table = result.data_worth(arguments.name, arguments.sd)
        order = np.argsort(-np.abs(table["sd"] - compute_sd(ReportData(result), arguments.name)), kind="stable")
    if path:
        write_report_table(path, table)
    print(f"Wrote {path}" if path else select_rows(table, order))


def _read_plot_layout(locations: Locations, result: Result) -> dict[str, Any]:
    """Return the axis and the groups of the project's observations, even if they were added after the run."""
    try:
        root = Section.read(locations.project)  # and not the whole project, whose prior may take long to read
        data = Observations(root.get_section("observations"))
        if data.names != result.output_names[: len(result.y)]:
            raise ValueError(f"{locations.project} has other observations than its run")
    except (ValueError, OSError) as error:
        warnings.warn(f"the plot of the fit has no axis or group: {error}", InversionWarning, stacklevel=1)
        return {}
    return {"axis": data.axis, "groups": data.groups}


def load_run(locations: Locations) -> Run:
    if not locations.checkpoint.exists():
        raise ValueError(f"there is no run in {locations.directory} yet: start one with `faki run` or `faki ask`")
    run = faki.load(locations.checkpoint)
    if not isinstance(run, faki.Run):
        raise ValueError(f"{locations.checkpoint} holds a result, not a run")
    return run


def get_project_result(run: Run) -> Result:
    """Return the result in the project file's terms, without warning: the commands print its findings."""
    with warnings.catch_warnings(action="ignore", category=InversionWarning):
        return render_for_project(run.result())


def write_report_table(path: Path, table: Table) -> None:
    header = ["median" if column == "50%" else column for column in table.columns]
    write_table(path, header, (list(row.values()) for row in table))
