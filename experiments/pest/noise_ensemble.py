"""The posterior sd that a noise ensemble gives, over the sd from the true covariance.

The model is linear in one parameter with a flat prior. Its sensitivity is constant or alternates from one observation
to the next. Each figure is the median over --repeats ensembles.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from experiments.harness.tables import print_table
from faki.pest.ensembles import read_ensemble_correlation
from faki.storage.table_writer import write_table


def measure_ratios(covariance: np.ndarray, count: int, path: Path, rng: np.random.Generator) -> np.ndarray:
    names = [f"h{index}" for index in range(len(covariance))]
    values = rng.normal(size=(count, len(names))) @ np.linalg.cholesky(covariance).T
    write_table(path, ["real_name", *names], ([index, *row] for index, row in enumerate(values.tolist())))
    (diagonal, factor), sds = read_ensemble_correlation(path, names), values.std(0, ddof=1)
    estimate = (np.diag(diagonal) + factor @ factor.T) * np.outer(sds, sds)
    slopes = np.column_stack([np.ones(len(names)), (-1.0) ** np.arange(len(names))])
    exact, estimated = ((slopes * np.linalg.solve(matrix, slopes)).sum(0) for matrix in (covariance, estimate))
    return np.sqrt(exact / estimated)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--repeats", type=int, default=9)
    repeats, rng, rows = options.parse_args().repeats, np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as directory:
        for size, count in [(24, 500), (24, 20), (200, 50)]:
            lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
            for correlation in (0.0, 0.5, 0.95):
                path = Path(directory, "noise.csv")
                ratios = [measure_ratios(correlation**lags, count, path, rng) for _ in range(repeats)]
                rows.append([size, count, correlation, *np.median(ratios, axis=0).tolist()])
    print_table(["Observations", "Realisations", "Lag-1 correlation", "Constant", "Alternating"], rows)


if __name__ == "__main__":
    main()
