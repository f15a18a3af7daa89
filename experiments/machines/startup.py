"""The time of `faki --help` and `faki init`, against that of `import torch`: each the best of several new processes."""

import argparse
import subprocess
import sys
import tempfile
import time

from experiments.harness.tables import print_table

COMMANDS = {
    "import torch": ["-c", "import torch"],
    "faki --help": ["-m", "faki", "--help"],
    "faki init": ["-m", "faki", "init", "{folder}"],
}


def time_command(words: list[str]) -> float:
    with tempfile.TemporaryDirectory() as directory:
        argv = [sys.executable, *(word.format(folder=directory) for word in words)]
        started = time.perf_counter()
        subprocess.run(argv, capture_output=True, check=True)
        return time.perf_counter() - started


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--repeats", type=int, default=7)
    repeats = options.parse_args().repeats
    best = {name: min(time_command(words) for _ in range(repeats)) for name, words in COMMANDS.items()}
    rows = ((name, taken, taken / best["import torch"]) for name, taken in best.items())
    print_table(["Command", "Seconds", "Against import torch"], rows)


if __name__ == "__main__":
    main()
