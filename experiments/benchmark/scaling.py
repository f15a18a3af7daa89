"""How a one-step fit's time and memory grow with J, d and m, and what a busy core costs a fit with every thread."""

import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator

from experiments.benchmark.one_step import measure_step, scale_shape
from experiments.harness.tables import print_table

TENFOLD_SHAPES = [
    ("d", (200, 50_000, 1_000), (200, 500_000, 1_000)),
    ("m", (200, 100, 50_000), (200, 100, 500_000)),
    ("J", (20_000, 50, 100), (200_000, 50, 100)),
]
LARGEST_SHAPE = (100, 1_000_000, 1_000_000)
PLAIN_CALL = (
    "from experiments.benchmark.faki_fits import *; warm_up('cpu'); print(time_plain_call(940, 0, 'cpu').seconds)"
)


def measure_growth(options: Namespace) -> Iterator[list[object]]:
    for name, *full_shapes in TENFOLD_SHAPES[:1] if options.quick else TENFOLD_SHAPES:
        shapes = [scale_shape(shape, options) for shape in full_shapes]
        small, large = (measure_step("fit", shape, options) for shape in shapes)
        yield [name, *shapes, large["seconds"] / small["seconds"], large["growth"] / max(small["growth"], 1e-6)]


def measure_largest(options: Namespace) -> Iterator[list[object]]:
    shape = scale_shape(LARGEST_SHAPE, options)
    fit, array_bytes = measure_step("fit", shape, options), 8 * shape[0] * sum(shape[1:])
    yield [shape, fit["seconds"], round(fit["peak"]), 1e6 * fit["peak"] / array_bytes]


def measure_contention() -> Iterator[list[object]]:
    """The plain call on Lorenz 63 with every thread and with one, while another process spins."""
    command = [sys.executable, "-W", "ignore", "-c", PLAIN_CALL]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy_process:
        try:
            seconds = [
                float(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": str(thread_count)}))
                for thread_count in (os.cpu_count(), 1)
            ]
        finally:
            busy_process.kill()
    yield [*seconds, seconds[0] / seconds[1]]


def run_part(options: Namespace) -> None:
    print_table(["Ten times", "From", "To", "Time ratio", "Memory ratio"], measure_growth(options))
    print_table(["(J, d, m)", "Seconds", "Peak MB", "Peak over ensemble plus outputs"], measure_largest(options))
    if not options.quick:
        print_table(["Beside a busy core: seconds with all threads", "With one", "Ratio"], measure_contention())
