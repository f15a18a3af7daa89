"""The heat problem by its stencil with J = 1,020: faki's score and time in the model, against blackjax."""

from argparse import Namespace

from experiments.benchmark.faki_fits import warm_up
from experiments.benchmark.tasks import build_task
from experiments.benchmark.time_to_score import HEADER, compare_methods
from experiments.harness.tables import print_table


def run_part(options: Namespace) -> None:
    warm_up(options.device)
    task, member_count = build_task("stencil", options.device), options.members or (8 if options.quick else 1020)
    task.forward(task.sample_prior(1, task.create_generator(0)))  # loads the device's kernels
    methods = [method for method in options.methods if method != "torch"]
    print_table(HEADER, compare_methods(task, member_count, methods, options))
