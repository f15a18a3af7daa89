"""The peak memory of reading a large table or model output, as a multiple of the file's size.

Each file is read in a new process, whose whole peak is counted, Python and NumPy included.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.harness.memory import get_peak_megabytes
from experiments.harness.tables import print_table
from faki.storage.table_layout import read_table
from faki.storage.tables import read_named, read_numbers

WIDE = [f"k{column}" for column in range(5000)]


class Case(NamedTuple):
    header: str
    line: Callable[[int, np.random.Generator], str]
    read: Callable[[Path], Any]


def format_named_row(row: int, rng: np.random.Generator) -> str:
    return f"obs_{row},{rng.random():.6f}\n"


CASES = {
    "A table of names and values": Case(
        "name,value\n", format_named_row, lambda path: read_table(path, "value").read_numbers(["value"])
    ),
    "A table of 5,000 columns": Case(
        ",".join(WIDE) + "\n",
        lambda _, rng: ",".join(map(str, rng.random(len(WIDE)).round(4).tolist())) + "\n",
        lambda path: read_table(path, None).read_numbers(WIDE),
    ),
    "An output of short numbers": Case("", lambda _, rng: f"{9 * rng.random():.1f}\n", read_numbers),
    "An output from Fortran on Windows": Case(
        "Heads at the end\r\n",
        lambda _, rng: "".join(f" {value:.5f}D+01" for value in rng.random(6)) + "\r\n",
        read_numbers,
    ),
    "An output with names, all kept": Case(
        "", format_named_row, lambda path: read_named(path, ["obs_7", "obs_2"]).values
    ),
}


def write_case(case: Case, path: Path, megabytes: float) -> int:
    """Write lines until the file has this size, and return its size in bytes."""
    with path.open("w", newline="") as file:
        size, rows, rng = file.write(case.header), itertools.count(), np.random.default_rng(0)
        while size < 1e6 * megabytes:
            size += file.write(case.line(next(rows), rng))
    return size


def measure_case(name: str, megabytes: float) -> tuple[object, ...]:
    with tempfile.TemporaryDirectory() as directory:
        size = write_case(CASES[name], path := Path(directory, "numbers.txt"), megabytes)
        argv = [sys.executable, "-m", "experiments.machines.reader_memory", "--case", name, "--read", str(path)]
        count, peak, seconds = json.loads(subprocess.check_output(argv))
    return name, size / 1e6, count, peak, peak / (size / 1e6), seconds


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--megabytes", type=float, default=100, help="the size of each file")
    options.add_argument("--case", choices=CASES, action="append", help="default: all")
    options.add_argument("--read", type=Path, help=argparse.SUPPRESS)
    arguments = options.parse_args()
    if arguments.read:
        count = CASES[arguments.case[0]].read(arguments.read).size
        print(json.dumps([count, get_peak_megabytes(), time.process_time()]))
        return
    header = ["File", "Size (MB)", "Numbers", "Peak (MB)", "Peak / size", "CPU (s)"]
    print_table(header, (measure_case(name, arguments.megabytes) for name in arguments.case or CASES))


if __name__ == "__main__":
    main()
