"""`faki init`: a small project that works as it is, or one for a PEST case."""

import json
import os
import shlex
import sys
import textwrap
from argparse import Namespace
from pathlib import Path

from faki.cli.locations import PROJECT_FILE

_PROJECT = """\
# A cup of coffee cools. From eight readings, find how fast, and how warm the room is.
# Paths are relative to this file.
format = 1

[parameters]
# normal (mean, sd), lognormal (median, log_sd), uniform or loguniform (low, high),
# triangular (low, mode, high), beta (a, b), gamma (shape, scale) or integer (low, high); a number fixes one
rate = { distribution = "lognormal", median = 0.05, log_sd = 0.7 }
room = { distribution = "uniform", low = 10, high = 30 }
start = { distribution = "normal", mean = 85, sd = 5 }

[observations]
file = "observations.csv"      # columns: name, value, and sd unless [noise] gives it; NA asks for a forecast

[noise]
sd = 0.5

[model]
# Runs once for each member, in a directory of its own and without a shell.
command = [PYTHON, "model.py"]
parameters = "parameters.txt"  # faki writes lines of "name value" here
output = "output.txt"          # the model writes its numbers here
workers = 2                    # programs at once
timeout = 60                   # seconds
# templates = { "model.in" = "model.in.template" }   # with {{rate}} where a value belongs
# files = ["mesh.dat"]         # copied into each member's directory

[settings]
members = 40                   # model runs in each round
emulator = "auto"              # learn the model from its runs, and test what was learnt
seed = 1
"""

_MODEL = '''\
"""Newton's law of cooling. Any program that reads a file and writes a file can replace this one."""

import math

with open("parameters.txt") as file:
    values = {name: float(value) for name, value in map(str.split, file)}

with open("output.txt", "w") as file:
    for minutes in (0, 5, 10, 15, 20, 30, 45, 60, 120):
        excess = (values["start"] - values["room"]) * math.exp(-values["rate"] * minutes)
        print(f"minute_{minutes}", values["room"] + excess, file=file)
'''

# The model at rate = 0.04, room = 21 and start = 88, plus noise.
_OBSERVATIONS = """\
name,value
minute_0,88.2
minute_5,75.4
minute_10,66.3
minute_15,57.6
minute_20,51.7
minute_30,40.8
minute_45,32.3
minute_60,26.9
minute_120,NA
"""


def create_project(arguments: Namespace) -> None:
    directory = arguments.directory
    project = _PROJECT.replace("PYTHON", json.dumps(sys.executable, ensure_ascii=False))
    files, notes = {PROJECT_FILE: project, "model.py": _MODEL, "observations.csv": _OBSERVATIONS}, list[str]()
    if arguments.pest is not None:
        from faki.cli.pest_project import convert_case

        files, notes = convert_case(arguments.pest, directory)
    if existing := [name for name in files if os.path.lexists(directory / name)]:
        raise ValueError(f"{directory / existing[0]} exists, so nothing was written; give `faki init` a new directory")
    directory.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (directory / name).write_text(text, encoding="utf-8")
        print(f"Wrote {directory / name}")
    for note in notes:
        print(textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))
    print("Next: faki run" + ("" if directory == Path() else f" {shlex.quote(str(directory))}"))
