"""The seconds that `faki status` and `faki report` take on a project's run, and the size of the page.

python -m experiments.speed.status_and_report PROJECT
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def time_command(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project")
    project = parser.parse_args().project
    print(f"import torch: {min(time_command('-c', 'import torch') for _ in range(2)):.1f} s")
    for which in ("first", "second"):  # the first is slow if the run did not keep its status
        print(f"faki status, the {which} time: {time_command('-m', 'faki', 'status', project):.1f} s")
    with tempfile.TemporaryDirectory() as directory:
        page = Path(directory, "report.html")
        taken = time_command("-m", "faki", "report", project, "-o", str(page))
        print(f"faki report, with the import of torch: {taken:.1f} s, for {page.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
