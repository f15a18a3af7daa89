"""`flow="nflows"` on Lorenz 63, whose training a GPU replays as a CUDA graph, against eager training."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from experiments.benchmark.faki_fits import time_plain_call, warm_up
from experiments.benchmark.references import compute_lorenz_w1
from experiments.harness.tables import print_table
from experiments.problems import lorenz63
from faki.flows.nflows_maf import NflowsMAF

SHORT_TRAINING: dict[str, Any] = {"steps": 10, "trial_steps": 10}
EAGER_TRAINING: dict[str, Any] = {"use_cuda_graph": False}


def compare_training(options: Namespace) -> Iterator[list[object]]:
    member_count = options.members or lorenz63.MEMBERS
    short_flow = NflowsMAF(**SHORT_TRAINING)
    time_plain_call(member_count, 0, options.device, flow=short_flow, max_iterations=1)  # loads the device's kernels
    flow = short_flow if options.quick else NflowsMAF()
    for seed in range(options.seeds):
        seconds = []
        for label, changes in (("default", {}), ("eager", EAGER_TRAINING)):
            fit = time_plain_call(member_count, seed, options.device, flow=replace(flow, **changes))
            assert fit.samples is not None
            seconds.append(fit.seconds)
            yield [
                label,
                seed,
                fit.run_count,
                compute_lorenz_w1(fit.samples, options),
                fit.seconds,
                fit.seconds / seconds[0],
            ]


def run_part(options: Namespace) -> None:
    warm_up(options.device)
    print_table(["Training", "Seed", "Model runs", "W1", "Seconds", "Over the default's"], compare_training(options))
