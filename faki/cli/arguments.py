"""The command line's arguments and exit statuses."""

import argparse
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

from faki import __version__


class ExitCode(IntEnum):
    """The exit statuses, which scripts rely on."""

    SUCCESS = 0
    MODEL_FAILED = 1
    BAD_INPUT = 2
    FINISHED = 3
    BUSY = 4
    NOT_CONVERGED = 5
    INTERRUPTED = 130


def _parse_integer(text: str, minimum: int) -> int:
    if not text.isdecimal() or int(text) < minimum:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {minimum} or more")
    return int(text)


_OPTIONAL_PATH = {"nargs": "?", "type": Path, "default": Path()}
_PROJECT = {"project": {**_OPTIONAL_PATH, "help": "a TOML file, or a directory with faki.toml (default: this one)"}}
_FORECAST = {"name": {"metavar": "FORECAST", "help": "the name of one output"}}
_CSV_OUTPUT = {"-o --output": {"type": Path, "metavar": "CSV", "help": "write all the rows to this file"}}
# Each command's function in this package, its summary, and the options of `add_argument` for each of its arguments.
_COMMANDS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "demo": (
        "demo:run_demo",
        "compare EKI, FAKI and the emulator with the exact posterior of the Rosenbrock problem",
        {
            "-o --output": {"type": Path, "default": Path("faki-demo.png"), "help": "default: %(default)s"},
            "--seed": {"type": partial(_parse_integer, minimum=0), "default": 0, "help": "default: %(default)s"},
        },
    ),
    "init": (
        "init_command:create_project",
        "write a working example to start from",
        {
            "directory": {**_OPTIONAL_PATH, "help": "default: this directory"},
            "--pest": {"type": Path, "metavar": "CASE.pst", "help": "make the project from a PEST control file"},
        },
    ),
    "run": (
        "run_commands:run_project",
        "run the model until the inversion ends, resuming an earlier run",
        {
            **_PROJECT,
            "--workers": {
                "type": partial(_parse_integer, minimum=1),
                "help": "programs to run at once here, in place of the file's setting",
            },
        },
    ),
    "ask": (
        "run_commands:ask_members",
        "write the members to evaluate next to a CSV file",
        {**_PROJECT, "-o --output": {"type": Path, "help": "default: members.csv in the run's directory"}},
    ),
    "tell": (
        "run_commands:tell_outputs",
        "read the members' outputs from tables and take a step",
        {
            **_PROJECT,
            "files": {"nargs": "+", "type": Path, "metavar": "FILE", "help": "columns: member, and each observation"},
            "--absent-failed": {"action": "store_true", "help": "count members that have no row as failed"},
            "--decimal": {"choices": (".", ","), "metavar": "MARK", "help": "'.' or ',', if the mark is ambiguous"},
            "--sheet": {"metavar": "NAME", "help": "the sheet, if the files are workbooks with several"},
        },
    ),
    "status": (
        "status_command:show_status",
        "show the progress of the run",
        {**_PROJECT, "--json": {"action": "store_true", "help": "print one JSON object, for scripts"}},
    ),
    "report": (
        "report_commands:write_report",
        "write one self-contained HTML page on a project, a checkpoint or a saved result",
        {
            **_PROJECT,
            "-o --output": {"type": Path, "help": "default: report.html in the run's directory, or FILE.html"},
            "--forecast": {"action": "append", "metavar": "NAME", "help": "one to explain; default: up to three"},
        },
    ),
    "forecasts": ("report_commands:show_table", "show each forecast's interval and error", _PROJECT | _CSV_OUTPUT),
    "sensitivity": (
        "report_commands:show_table",
        "show which parameters a forecast's variance comes from",
        {**_PROJECT, **_FORECAST, **_CSV_OUTPUT},
    ),
    "data-worth": (
        "report_commands:show_table",
        "show a forecast's sd without each observation, and with each possible new one",
        {
            **_PROJECT,
            **_FORECAST,
            "--sd": {"type": float, "help": "the noise of a new measurement; default: like that of the data"},
            **_CSV_OUTPUT,
        },
    ),
}


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="faki",
        description="Bayesian inversion without gradients, for any program.",
        epilog="exit status: 0 success, 1 the model failed, 2 bad input, 3 (ask) the run has ended, "
        "4 another process has the run, 5 (run) stopped at a cap, 130 interrupted",
    )
    parser.add_argument("--version", action="version", version=f"faki {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (handler, summary, options_by_flags) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.set_defaults(command=name, handler=handler)
        for flags, options in options_by_flags.items():
            command.add_argument(*flags.split(), **options)
    if not argv or argv[0] not in _COMMANDS:
        return parser.parse_args(argv)
    arguments = commands.choices[argv[0]].parse_intermixed_args(argv[1:])  # an option may come between two paths
    if argv[0] == "tell" and not (arguments.project.is_dir() or arguments.project.suffix.lower() == ".toml"):
        arguments.project, arguments.files = Path(), [arguments.project, *arguments.files]
    if argv[0] == "tell" and arguments.files[-1].suffix.lower() == ".toml":
        commands.choices["tell"].error(f"give the project {arguments.files[-1]} first, and then the files of outputs")
    return arguments
