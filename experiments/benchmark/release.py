"""This checkout against `--baseline`: sweeps with J = 1,000, and Lorenz 63's plain call with J = 940 and 20,000."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmark.references import compute_lorenz_w1, compute_score
from experiments.harness.tables import print_table

ROOT = Path(__file__).resolve().parents[2]
FIGURES = ["Seconds", "Outside the model", "Model runs"]


def measure_fit(checkout: Path, case: str, member_count: int, seed: int, options: Namespace) -> list[float]:
    """The values of `FIGURES`, and then the W1 of the case "plain", or the score of any other."""
    request = {
        "case": case,
        "member_count": member_count,
        "seed": seed,
        "device": options.device,
        "quick": options.quick,
    }
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "fit.npz")
        arguments = [str(checkout.resolve()), str(path), json.dumps(request)]
        subprocess.run([sys.executable, "-m", "experiments.benchmark.release_worker", *arguments], check=True, cwd=ROOT)
        with np.load(path) as archive:
            fit = dict(archive)
    error = (
        compute_lorenz_w1(fit["samples"], options) if case == "plain" else compute_score(case, fit["samples"], options)
    )
    return [float(fit["seconds"]), float(fit["seconds"] - fit["model_seconds"]), int(fit["run_count"]), error]


def compare_checkouts(cases: list[tuple[str, int]], options: Namespace) -> Iterator[list[object]]:
    checkouts = {"this": ROOT} | ({"baseline": options.baseline} if options.baseline else {})
    for case, member_count in cases:
        figures: dict[str, list[list[float]]] = {label: [] for label in checkouts}
        for seed in range(options.seeds):
            for label, checkout in checkouts.items():
                figures[label].append(measure_fit(checkout, case, member_count, seed, options))
                yield [case, member_count, label, seed, *figures[label][-1]]
        if options.baseline:
            ratios = np.median(figures["this"], axis=0) / np.median(figures["baseline"], axis=0)
            yield [case, member_count, "this / baseline", "medians", *ratios.tolist()]


def run_part(options: Namespace) -> None:
    header = ["Fit", "J", "Checkout", "Seed", *FIGURES]
    if "sweeps" in options.release_fits:
        cases = [(name, options.members or (128 if options.quick else 1000)) for name in options.problems]
        print_table([*header, "Score"], compare_checkouts(cases, options))
    if "plain" in options.release_fits:
        member_counts = [options.members] if options.members else [128] if options.quick else [940, 20_000]
        print_table([*header, "W1"], compare_checkouts([("plain", count) for count in member_counts], options))
