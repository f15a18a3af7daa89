"""Time to a score of 0.3 with J = 4,096: faki's sweeps, a bare torch loop and blackjax."""

from argparse import Namespace
from itertools import chain

from experiments.benchmark.faki_fits import warm_up
from experiments.benchmark.tasks import build_task
from experiments.benchmark.time_to_score import HEADER, compare_methods
from experiments.harness.tables import print_table


def run_part(options: Namespace) -> None:
    warm_up(options.device)
    member_count = options.members or (128 if options.quick else 4096)
    tasks = (build_task(name, options.device) for name in options.problems)
    print_table(
        HEADER, chain.from_iterable(compare_methods(task, member_count, options.methods, options) for task in tasks)
    )
