"""The error of a set of samples against reference draws, and whether that is right."""

import functools

import numpy as np
from scipy.special import ndtri

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
DRAWS = 4000


def compute_error(samples: np.ndarray, reference: np.ndarray) -> float:
    """The largest gap, in sds, between the share of the samples below a reference quantile and its level."""
    count = len(samples)
    fractions = (samples[:, None, :] < np.quantile(reference, LEVELS, axis=0)).mean(0)
    return float(np.abs(ndtri(fractions.clip(0.5 / count, 1 - 0.5 / count)) - ndtri(LEVELS)[:, None]).max())


@functools.cache
def limit(count: int) -> float:
    """The largest error that is right: 0.3 with 4,000 draws, and for fewer 0.1 more than exact ones need.

    They need what they stay below 99 times in 100, in six dimensions, against 4,000 reference draws.
    """
    if count >= DRAWS:
        return 0.3
    stated = {200: 0.85, 1000: 0.33}
    if count in stated:
        return stated[count] + 0.1
    rng = np.random.default_rng(0)
    errors = [compute_error(rng.random((count, 6)), rng.random((DRAWS, 6))) for _ in range(300)]
    return max(0.3, float(np.quantile(errors, 0.99)) + 0.1)
