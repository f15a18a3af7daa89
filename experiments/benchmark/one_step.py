"""A whole one-step `fit` against the bare step of iterative_ensemble_smoother, on four shapes.

Every figure comes from a fresh process, and is the best of `--repeats`. Run nothing else meanwhile.
"""

import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from importlib.util import find_spec

from experiments.harness.tables import print_table

Shape = tuple[int, int, int]

SHAPES = [(200, 100, 200_000), (20_000, 50, 100), (5_000, 1_000, 1_000), (200, 100_000, 1_000)]
KERNEL_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")  # where set, they keep NumPy from its best kernel


def scale_shape(shape: Shape, options: Namespace) -> Shape:
    member_count, dim, output_count = (max(5, size // 100) if options.quick else size for size in shape)
    return member_count, dim, output_count


def measure_step(implementation: str, shape: Shape, options: Namespace) -> dict[str, float]:
    python = options.peer if implementation == "peer" and options.peer else sys.executable
    arguments = [implementation, *map(str, shape), str(options.repeats or 7), options.device]
    command = [python, "-m", "experiments.benchmark.one_step_worker", *arguments]
    environment = {name: value for name, value in os.environ.items() if name not in KERNEL_VARIABLES}
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)


def compare_with_peer(options: Namespace) -> Iterator[list[object]]:
    for shape in options.shapes or ([scale_shape(SHAPES[0], options)] if options.quick else SHAPES):
        fit = measure_step("fit", shape, options)
        peer_cells: list[object] = ["not installed", "", ""]
        if options.peer or find_spec("iterative_ensemble_smoother"):
            peer = measure_step("peer", shape, options)
            peer_cells = [peer["seconds"], peer["seconds"] / fit["seconds"], round(peer["peak"])]
        yield [shape, fit["seconds"], round(fit["peak"]), *peer_cells]


def run_part(options: Namespace) -> None:
    header = ["(J, d, m)", "Seconds", "Peak MB", "Peer's seconds", "Times as fast", "Peer's peak MB"]
    print_table(header, compare_with_peer(options))
