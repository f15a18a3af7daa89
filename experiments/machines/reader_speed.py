"""The CPU time of reading a large table, as a multiple of that of `pandas.read_csv`. Each is the least of three."""

import argparse
import tempfile
import time
import timeit
from pathlib import Path

import pandas as pd

from experiments.harness.tables import print_table
from experiments.machines.reader_memory import CASES, Case, format_named_row, write_case
from faki.storage.table_layout import read_table
from faki.storage.tables import read_numbers


def read_named_rows(path: Path) -> object:
    table = read_table(path, "value")
    return table.read_labels("name"), table.read_numbers(["value"])


TABLES = {
    "Names and values": Case("name,value\n", format_named_row, read_named_rows),
    "Quoted names and values": Case(
        '"name","value"\n', lambda row, rng: f'"obs_{row}",{rng.random():.6f}\n', read_named_rows
    ),
    "One column of numbers": Case("", lambda _, rng: f"{rng.random():.6f}\n", read_numbers),
    "Three columns of numbers": Case(
        "a,b,c\n",
        lambda _, rng: "{:.6f},{:.6f},{:.6f}\n".format(*rng.random(3).tolist()),
        lambda path: read_table(path, None).read_numbers(["a", "b", "c"]),
    ),
    "5,000 columns of numbers": CASES["A table of 5,000 columns"],
}


def measure_table(name: str, megabytes: float) -> tuple[object, ...]:
    with tempfile.TemporaryDirectory() as directory:
        write_case(TABLES[name], path := Path(directory, "table.csv"), megabytes)
        baseline, seconds = (
            min(timeit.repeat(lambda read=read: read(path), timer=time.process_time, repeat=3, number=1))
            for read in (pd.read_csv, TABLES[name].read)
        )
    return name, baseline, seconds, seconds / baseline


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--megabytes", type=float, default=20, help="the size of each file")
    megabytes = options.parse_args().megabytes
    print_table(["Table", "pandas (s)", "faki (s)", "Ratio"], (measure_table(name, megabytes) for name in TABLES))


if __name__ == "__main__":
    main()
