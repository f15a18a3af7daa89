"""The size of the next step in inverse temperature.

It is found on the host, from a bounded number of order statistics of the misfits, which cost one transfer.
"""

import math

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

_MAX_ORDER_STATISTICS = 4096  # these give the effective sample size of any larger ensemble to about 0.1%


def select_order_statistics(values: Tensor) -> Tensor:
    """All (n,) `values` in rising order, or evenly spaced ones if n is large. The largest, or any NaN, is last."""
    stride = -(-len(values) // _MAX_ORDER_STATISTICS)
    return values.sort().values[(len(values) - 1) % stride :: stride]


def compute_ess_fraction(misfits: np.ndarray, step: float) -> float:
    """The effective sample size of the weights exp(−step · misfits), as a fraction of their number."""
    with np.errstate(over="ignore"):
        weights = np.exp(-step * (misfits - misfits.min()))
    return float(weights.sum() ** 2 / (weights @ weights)) / len(weights)


def find_adaptive_step(misfits: Tensor | np.ndarray, ess: float, limit: float) -> float:
    """The step whose weights have the effective fraction `ess`, or exactly `limit` if that is smaller."""
    values = select_order_statistics(misfits).cpu().numpy() if isinstance(misfits, Tensor) else misfits
    if compute_ess_fraction(values, limit) >= ess:
        return limit
    # Weights within a factor exp(−hΔ) of each other have a fraction of at least exp(−hΔ), which brackets the root.
    bracket = math.log(-math.log(ess) / 2) - math.log(values.max() - values.min()), math.log(limit) + 1e-9
    root = brentq(lambda log_step: compute_ess_fraction(values, math.exp(log_step)) - ess, *bracket, xtol=1e-12)
    return min(math.exp(root), limit)
