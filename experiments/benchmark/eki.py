"""Whole EKI fits of three large shapes, against a bare torch loop that is given the same steps.

The model is tanh of a random matrix, and both times include it. Each time is the best of `--repeats`.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from torch import Tensor

import faki
from experiments.benchmark.faki_fits import warm_up
from experiments.benchmark.tasks import build_tanh_task
from experiments.benchmark.timing import time_call
from experiments.benchmark.torch_loops import compute_residuals, run_eki
from experiments.harness.tables import print_table

SHAPES = [(5_000, 1_000, 1_000), (500, 200_000, 1_000), (1_000_000, 50, 100)]
QUICK_SHAPES = [(200, 40, 40), (30, 2_000, 60), (5_000, 5, 10)]
NOISE_SD = 1.0


def compare_shape(shape: tuple[int, int, int], options: Namespace) -> list[object]:
    member_count, dim, output_count = shape
    task = build_tanh_task(dim, output_count, NOISE_SD, options.device)
    generator = task.create_generator(0)
    members = task.sample_prior(member_count, generator)

    def fit_with_faki() -> tuple[Tensor, list[float]]:
        result = faki.EKI(task.forward, NOISE_SD**2, seed=0, progress=False).fit(members, task.y)
        return result.samples, np.diff(result.betas).tolist()

    def compute_misfit(samples: Tensor) -> float:
        return float(compute_residuals(task, samples).square().mean())

    faki_times, loop_times = [], []
    for _ in range(options.repeats or 2):
        (samples, steps), seconds = time_call(fit_with_faki, options.device)
        faki_times.append(seconds)
    faki_misfit = compute_misfit(samples)
    for _ in faki_times:
        samples, seconds = time_call(lambda: run_eki(task, members, steps, generator), options.device)
        loop_times.append(seconds)
    faki_time, loop_time = min(faki_times), min(loop_times)
    return [shape, len(steps), faki_time, loop_time, faki_time / loop_time, faki_misfit, compute_misfit(samples)]


def compare_shapes(options: Namespace) -> Iterator[list[object]]:
    for shape in options.shapes or (QUICK_SHAPES if options.quick else SHAPES):
        yield compare_shape(shape, options)


def run_part(options: Namespace) -> None:
    warm_up(options.device)
    header = ["(J, d, m)", "Steps", "Seconds", "Loop's seconds", "Ratio", "Misfit", "Loop's misfit"]
    print_table(header, compare_shapes(options))
