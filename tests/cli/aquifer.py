"""The exact answer to the tutorial."""

import numpy as np
from scipy import special, stats

from tests.widths import compute_grid_moments


def compute_aquifer_posterior():
    """The posterior means and sds of the tutorial's log parameters, from Theis's solution on a grid."""
    days = np.array([1, 2, 5, 10, 60, 120, 300, 600]) / 1440
    readings = [0.25, 0.28, 0.43, 0.51, 0.77, 0.83, 0.99, 1.08]
    logs = np.stack(np.meshgrid(np.linspace(5.9, 6.4, 100), np.linspace(-9.6, -7.6, 100)), -1).reshape(-1, 2)
    transmissivity, storativity = np.exp(logs.T[:, :, None])
    drawdown = 800 * special.exp1(30**2 * storativity / (4 * transmissivity * days)) / (4 * np.pi * transmissivity)
    density = stats.norm.pdf(logs, np.log([200, 5e-4])).prod(1) * stats.norm.pdf(readings, drawdown, 0.02).prod(1)
    return compute_grid_moments(logs, density)
