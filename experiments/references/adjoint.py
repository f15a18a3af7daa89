"""The Lorenz 63 log posterior with its gradient, compiled: automatic differentiation is ten times slower."""

import numba
import numpy as np
import torch
from torch import Tensor

from experiments.problems.lorenz63 import DT, STEPS


def compute_lorenz_log_posterior(u: Tensor, data: np.ndarray) -> tuple[Tensor, Tensor]:
    """The values and gradients at (n, 94) standard normal coordinates, for unit noise."""
    value, gradient = _solve_adjoint(u.contiguous().numpy(), data)
    return torch.from_numpy(value), torch.from_numpy(gradient)


@numba.njit
def _solve_adjoint(u: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = -0.5 * (u * u).sum(1), -u
    path = np.empty((STEPS + 1, 3))
    at_x, at_y, at_z = 1, STEPS + 2, 2 * STEPS + 3
    for j in range(len(u)):
        kick = np.exp(u[j, 0] - 1) * DT**0.5
        x, y, z = u[j, at_x], u[j, at_y], u[j, at_z]
        for t in range(1, STEPS + 1):
            path[t - 1] = x, y, z
            x, y, z = (
                x + DT * 10 * (y - x) + kick * u[j, at_x + t],
                y + DT * (x * (28 - z) - y) + kick * u[j, at_y + t],
                z + DT * (x * y - 8 / 3 * z) + kick * u[j, at_z + t],
            )
        path[STEPS] = x, y, z
        a = b = c = 0.0  # the derivatives of the log-likelihood by X, Y and Z at time t
        for t in range(STEPS, 0, -1):
            misfit = data[t - 1] - path[t, 0]
            value[j] -= misfit**2 / 2
            a += misfit
            for at, slope in ((at_x + t, a), (at_y + t, b), (at_z + t, c)):
                gradient[j, at] += kick * slope
                gradient[j, 0] += kick * slope * u[j, at]
            x, y, z = path[t - 1]
            a, b, c = (
                a + DT * (-10 * a + (28 - z) * b + y * c),
                b + DT * (10 * a - b + x * c),
                c + DT * (-x * b - 8 / 3 * c),
            )
        for at, slope in ((at_x, a), (at_y, b), (at_z, c)):
            gradient[j, at] += slope
    return value, gradient
