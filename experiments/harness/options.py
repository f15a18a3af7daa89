"""The command-line options that every experiment takes."""

import argparse
from pathlib import Path


def create_parser(description: str | None, *, seeds: int = 10) -> argparse.ArgumentParser:
    """A parser with `--device`, `--seeds`, `--quick`, `--data` and `--out`."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cpu", help="where the flow and the update run")
    options.add_argument("--seeds", type=int, default=seeds, help="number of repeats")
    options.add_argument("--quick", action="store_true", help="a small run that only shows the script works")
    options.add_argument("--data", type=Path, help="folder of public reference data; see docs/results.md")
    options.add_argument("--out", type=Path, default=Path("results"), help="folder for figures and caches")
    return options
