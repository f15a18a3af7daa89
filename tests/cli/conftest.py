import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from faki.cli import main

LINE = """\
[parameters]
slope = { distribution = "normal", mean = 0, sd = 2 }
offset = { distribution = "normal", mean = 1, sd = 1 }

[observations]
file = "data.csv"

[noise]
sd = 0.5

[model]
command = ["awk", "-f", "line.awk", "parameters.txt"]
output = "stdout.log"

[settings]
members = 12
seed = 3
flow = "identity"
schedule = 2
"""

# The rows come in another order than the observations.
PROGRAM = """\
{ p[$1] = $2 }
END { for (x = 2; x >= 0; x--) printf "at_%d %.17g\\n", x, p["slope"] * x + p["offset"] }
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def faki(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # only a power failure could tell

    def call(*argv):
        return Outcome(main(argv), *capsys.readouterr())

    return call


class Line:
    """A project that fits a straight line to three points."""

    def __init__(self):
        Path("faki.toml").write_text(LINE)
        Path("line.awk").write_text(PROGRAM)
        Path("data.csv").write_text("name,value\nat_0,0.9\nat_1,2.6\nat_2,3.9\n")

    def edit(self, old, new, file="faki.toml"):
        text = Path(file).read_text(encoding="utf-8")
        assert old in text
        Path(file).write_text(text.replace(old, new), encoding="utf-8")

    def compute_output_lines(self, members="faki-run/members.csv"):
        """The lines of a file for `faki tell`."""
        with open(members) as file:
            rows = list(csv.reader(file))[1:]
        lines = [",".join([row[0], *(repr(float(row[1]) * x + float(row[2])) for x in range(3))]) for row in rows]
        return ["member,at_0,at_1,at_2", *lines]

    def read_posterior(self, directory="faki-run"):
        return np.loadtxt(f"{directory}/posterior.csv", delimiter=",", skiprows=1)[:, 1:]


@pytest.fixture
def line(faki):
    return Line()
