"""The covariances of `Field` against those of GSTools, and what a field costs. Needs gstools.

GSTools' Matérn takes √ν · distance / len_scale, so its len_scale is our length / √2. Its Gaussian model with
rescale = 1 is exp(−(distance / len_scale)²), so there it is our length × √2.
"""

import argparse
import math
import time
import warnings
from typing import Any

import numpy as np
import torch

import faki

DRAWS, PROBES = 20, 16


def list_cases() -> list[tuple[str, Any, Any, float, float]]:
    """A label, where, length, smoothness and angle."""
    random = np.random.default_rng(0).random
    disc = np.hypot(*np.ogrid[-178:179, -178:179]) < 178.4
    return [
        ("30 × 40", (30, 40), (12, 4), 0.8, 30),
        ("316 × 316", (316, 316), 0.1, 1.5, 0),
        ("316 × 316", (316, 316), 5, 0.5, 0),
        ("316 × 316", (316, 316), 20, 1.5, 0),
        ("316 × 316", (316, 316), (30, 10), math.inf, 30),
        ("316 × 316", (316, 316), 100, 0.5, 0),
        ("316 × 316", (316, 316), 3000, 1.5, 0),
        ("46 × 46 × 46", (46, 46, 46), (8, 8, 2), 2.5, 0),
        ("disc", disc, 20, 1.0, 0),
        ("scattered, 2 axes", random((100_000, 2)), 0.05, 1.5, 0),
        ("scattered, 2 axes", random((10_000, 2)), 0.02, math.inf, 0),
        ("scattered, 3 axes", random((10_000, 3)), 0.1, 1.5, 0),
    ]


def compute_reference(lags: np.ndarray, length: Any, smoothness: float, angle: float) -> np.ndarray:
    import gstools

    shared = {"dim": lags.shape[1], "angles": math.radians(angle)}
    if smoothness == math.inf:
        model = gstools.Gaussian(len_scale=np.multiply(length, math.sqrt(2)), rescale=1, **shared)
    else:
        model = gstools.Matern(len_scale=np.divide(length, math.sqrt(2)), nu=smoothness, **shared)
    return model.cov_spatial(lags.T)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Where | Cells | Length | Smoothness | Method | dim | Error | Build (s) | Draw (ms) |\n" + "|---" * 9 + "|")
    for label, where, length, smoothness, angle in list_cases():
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", faki.InversionWarning)
            field = faki.Field(where, length, smoothness=smoothness, angle=angle)
        prior, built = faki.Prior({"k": field}), time.process_time()
        prior.sample(DRAWS, seed=0)
        drawn, root = time.process_time(), field._root
        points = field.indices if field.layout["positions"] is None else where
        probes = [0, *np.random.default_rng(1).integers(len(points), size=PROBES - 1)]
        units = torch.zeros(PROBES, len(points), dtype=torch.float64)
        units[range(PROBES), probes] = 1
        exact = np.array([compute_reference(points - points[probe], length, smoothness, angle) for probe in probes])
        error = np.abs(root.multiply(root.multiply_transposed(units)).numpy() - exact).max()
        print(
            f"| {label} | {len(points):,} | {length}{f' at {angle}°' * bool(angle)} | {smoothness} "
            f"| {type(root).__name__} | {prior.dim:,} | {error:.2%}{', warns' * bool(caught)} | {built - start:.1f} "
            f"| {1000 * (drawn - built) / DRAWS:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
