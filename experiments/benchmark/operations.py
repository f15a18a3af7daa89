"""Tensor operations and host synchronisations a round, with d = 40, m = 60, J = 1,000 and tanh of a random matrix.

A round is one call of the model, whose own operations are left out. Operations are averaged over a whole fit.
Synchronisations are counted from one call of the model to the next, so the set-up and the last round, which ends in the
result, count only towards the small whole fits.
"""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from statistics import fmean, median
from typing import Any

from torch import Tensor

import faki
from experiments.benchmark.counters import count_operations, count_synchronisations
from experiments.benchmark.faki_fits import SWEEP_SETTINGS, sample_with_density
from experiments.benchmark.tasks import Task, build_tanh_task
from experiments.harness.tables import print_table
from experiments.speed.small_fits import run_emulator_fit, run_kalman_fit

NOISE_SD = 0.2
METHODS: dict[str, tuple[type[faki.FAKI], dict[str, Any]]] = {
    "EKI": (faki.EKI, {}),
    "FAKI": (faki.FAKI, {"correction": None}),
    "FAKI with sweeps": (faki.FAKI, SWEEP_SETTINGS),
}
MAX_LINE_COUNT = 25  # for each measure

Profiles = dict[str, dict[str, float]]  # measure: source line: mean count


def build_case(method: str, device: str, quick: bool) -> tuple[Task, Any]:
    """The task and its prior samples, which are a bare tensor unless sweeps need their density."""
    dim, output_count, member_count = (4, 6, 100) if quick else (40, 60, 1000)
    task = build_tanh_task(dim, output_count, NOISE_SD, device)
    samples = sample_with_density(task, member_count, 0)
    return task, samples if "moves" in METHODS[method][1] else samples.values


def count_intervals(
    method: str, task: Task, members: Any, counts: Counter[str]
) -> tuple[faki.Result, list[Counter[str]]]:
    """Fit, and split `counts` at the model's calls: item 0 is the set-up, and item i + 1 follows round i."""
    intervals = []

    def run_model(points: Tensor) -> Tensor:
        intervals.append(counts.copy())
        outputs = task.forward(points)
        counts.clear()
        return outputs

    inversion_class, settings = METHODS[method]
    counts.clear()
    result = inversion_class(run_model, task.noise_sd**2, seed=0, progress=False, **settings).fit(members, task.y)
    return result, [*intervals, counts.copy()]


def average_by_line(intervals: list[Counter[str]], divisor: int) -> dict[str, float]:
    return {line: count / divisor for line, count in sum(intervals, Counter()).most_common(MAX_LINE_COUNT)}


def measure_operations(options: Namespace, profiles: Profiles) -> Iterator[list[object]]:
    for method in METHODS:
        task, members = build_case(method, options.device, options.quick)
        with count_operations(options.by_line) as counts:
            _, intervals = count_intervals(method, task, members, counts)
        round_count, totals = len(intervals) - 1, [interval.total() for interval in intervals]
        profiles[f"Operations a round: {method}"] = average_by_line(intervals, round_count)
        yield [method, round_count, round(sum(totals) / round_count), round(median(totals[1:])), totals[0], totals[-1]]


def measure_synchronisations(options: Namespace, profiles: Profiles) -> Iterator[list[object]]:
    for label, method, kind in (("An EKI step", "EKI", "kalman"), ("A sweep", "FAKI with sweeps", "sweep")):
        with count_synchronisations(options.device) as (counts, device):
            result, intervals = count_intervals(method, *build_case(method, device, options.quick), counts)
        # A sweep that is followed by a Kalman step shares its round with it, and is left out.
        mixed_rounds = {record.round for record in result.history if record.kind != kind}
        selected = [interval for index, interval in enumerate(intervals[1:-1]) if index not in mixed_rounds]
        totals = [interval.total() for interval in selected]
        profiles[f"Synchronisations: {label}"] = average_by_line(selected, len(selected))
        yield [label, len(totals), float(median(totals)), fmean(totals), max(totals), sum(totals)]
    for fit in [run_kalman_fit] if options.quick else [run_kalman_fit, run_emulator_fit]:
        with count_synchronisations(options.device) as (counts, device):
            result = fit(device)
        profiles[f"Synchronisations: {fit.__name__}"] = average_by_line([counts], 1)
        yield [f"The whole {fit.__name__}", result.history[-1].round + 1, "", "", "", counts.total()]


def run_part(options: Namespace) -> None:
    profiles: Profiles = {}
    header = ["Operations", "Rounds", "Mean a round", "Median", "Set-up", "Last round and result"]
    print_table(header, measure_operations(options, profiles))
    header = ["Synchronisations", "Rounds", "Median", "Mean", "Maximum", "Total"]
    print_table(header, measure_synchronisations(options, profiles))
    for measure, lines in profiles.items() if options.by_line else ():
        print_table([measure, "Count"], lines.items())
