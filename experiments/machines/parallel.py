"""Parallel efficiency of EKI on a model that sleeps: model seconds over workers times wall-clock seconds.

The clock covers the whole of `fit`, with a checkpoint, and the start of the workers that faki starts itself.
"""

import contextlib
import functools
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import faki
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table

PARAMETERS, NOISE_SD = 10, 0.3


def sleep_and_return(seconds: float, x: np.ndarray) -> np.ndarray:
    time.sleep(seconds)
    return x


@contextlib.contextmanager
def start_dask_client(slots: int, directory: Path) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"distributed.scheduler.worker-saturation": 1.0}),  # as docs/models.md advises
        LocalCluster(
            n_workers=2,
            threads_per_worker=slots // 2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=os.fspath(directory),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def iterate_models(seconds: float, workers: int, directory: Path) -> Iterator[tuple[str, Callable[..., Any]]]:
    function = functools.partial(sleep_and_return, seconds)
    yield f"`per_member(f, workers={workers})`", faki.per_member(function, workers=workers)
    with ThreadPoolExecutor(workers) as threads:
        yield f"`per_member(f, ThreadPoolExecutor({workers}))`", faki.per_member(function, threads)
    with start_dask_client(workers, directory) as client:
        yield f"`per_member(f, client)`, 2 Dask workers of {workers // 2} threads", faki.per_member(function, client)
    argv = ["sh", "-c", f"sleep {seconds}; cut -d ' ' -f 2 parameters.txt > output.txt"]
    yield f"`command(argv, workers={workers})`", faki.command(argv, folder=directory / "runs", workers=workers)


def iterate_rows(members: int, workers: int, seconds: float, device: str) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    prior, y = rng.normal(size=(members, PARAMETERS)), rng.normal(size=PARAMETERS)
    expected = faki.EKI(lambda x: x, NOISE_SD**2, seed=0, device=device, progress=False).fit(prior, y).samples
    with tempfile.TemporaryDirectory() as directory:
        for index, (name, model) in enumerate(iterate_models(seconds, workers, Path(directory))):
            inversion = faki.EKI(model, NOISE_SD**2, seed=0, device=device, progress=False)
            start = time.perf_counter()
            result = inversion.fit(prior, y, checkpoint=Path(directory) / f"{index}.faki")
            wall = time.perf_counter() - start
            efficiency = result.n_evaluations * seconds / (workers * wall)
            same = np.array_equal(result.samples, expected)
            yield [name, result.n_evaluations, wall, f"{efficiency:.1%}", "yes" if same else "NO"]


def main() -> None:
    options = create_parser(__doc__).parse_args()
    members, workers, seconds = (24, 4, 0.01) if options.quick else (200, 50, 1.0)
    header = ["Model", "Model runs", "Seconds", "Efficiency", "Same result as in series"]
    print_table(header, iterate_rows(members, workers, seconds, options.device))


if __name__ == "__main__":
    main()
