"""The Wasserstein distance between two sets of samples, by the exact solver of POT (Flamary et al., 2021)."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from faki.labels.alignment import align_labels
from faki.labels.containers import get_column_labels

_MAX_ITERATIONS = 100_000_000


def wasserstein(a: Any, b: Any) -> float:
    """The exact 1-Wasserstein distance, with Euclidean cost, between two sets of equally weighted samples.

    Args:
        a: (n, d) finite samples, or (n,) samples of one parameter.
        b: (k, d) or (k,) samples. Labelled columns are aligned with `a`. Time and memory grow at least as n · k.

    >>> round(faki.wasserstein([[0.0, 0.0]], [[3.0, 4.0]]), 6)
    5.0
    """
    import ot

    first, second = _read_samples(a, "a"), _read_samples(b, "b")
    if first.shape[1] == second.shape[1] > 1:
        second = second[:, align_labels(get_column_labels(a), get_column_labels(b), "b", "a") or slice(None)]
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"a and b must have equally many columns, but have shapes {first.shape} and {second.shape}.")
    # The solver's tolerances are absolute, and squared differences overflow: hand it costs of order one.
    size = max(np.abs(first - first[0]).max(), np.abs(second - first[0]).max())
    if size == 0:
        return 0.0
    cost = cdist((first - first[0]) / size, (second - first[0]) / size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        distance, log = ot.emd2([], [], cost, numItermax=_MAX_ITERATIONS, log=True)
    if log["warning"] is not None:
        raise RuntimeError(f"The transport problem was not solved ({log['warning']}). Try fewer samples.")
    return float(distance * size)


def _read_samples(values: Any, name: str) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    samples = np.asarray(values, dtype=np.float64)
    if samples.ndim not in (1, 2) or samples.size == 0:
        raise ValueError(f"{name} must be a non-empty (samples, parameters) array, but has shape {samples.shape}.")
    samples = samples.reshape(len(samples), -1)
    broken = int((~np.isfinite(samples)).any(axis=1).sum())
    if broken:
        raise ValueError(f"{name} has NaN or infinity in {broken} of its {len(samples)} rows, so it has no distance.")
    return samples
