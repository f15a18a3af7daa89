"""The 64-coefficient Poisson benchmark of Aristoff and Bangerth (SIAM Review 65(4), 2023).

−div(a grad u) = 10 on the unit square with u = 0 on its edge, and a constant on each of 8 × 8 cells. Bilinear elements
on a 32 × 32 mesh give u at 13 × 13 points.
"""

from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.linalg import LinAlgError, solveh_banded

import faki

NOISE_SD = 0.05
CELLS, MESH, POINTS = 8, 32, 13
PRIOR = faki.Prior({f"a{index}": stats.lognorm(2, scale=np.exp(4)) for index in range(CELLS**2)})

_INNER = MESH - 1
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def forward(coefficients: np.ndarray) -> np.ndarray:
    """(J, 169) values of u for (J, 64) coefficients."""
    assembly, interpolation = _build_operators()
    load = np.full(_INNER**2, 10 / MESH**2)
    solutions = np.full((len(coefficients), _INNER**2), np.nan)
    for solution, row in zip(solutions, coefficients, strict=True):
        band = (assembly @ row).reshape(_INNER**2, -1).T
        with suppress(LinAlgError):  # a failed member
            solution[:] = solveh_banded(band, load, overwrite_ab=True, lower=True, check_finite=False)
    return solutions @ interpolation.T


def read(data: Path, name: str) -> np.ndarray:
    """The "observations" or the "posterior_means"."""
    return np.loadtxt(data / "poisson64" / f"{name}.csv", delimiter=",").ravel()


def score(samples: np.ndarray, means: np.ndarray) -> tuple[float, float]:
    """The median and the 90th percentile of |log(mean / published mean)|."""
    median, worst = np.quantile(np.abs(np.log(samples.mean(0) / means)), [0.5, 0.9])
    return float(median), float(worst)


@cache
def _build_operators() -> tuple[sparse.csr_array, sparse.csr_array]:
    """From the coefficients to the lower band of the stiffness matrix, and from the inner nodes to the points."""
    entries = []
    for row, column, one, other in product(range(MESH), range(MESH), _CORNERS, _CORNERS):
        nodes = [(row + down - 1, column + across - 1) for down, across in (one, other)]
        first, second = (i * _INNER + j for i, j in nodes)
        if first <= second and all(0 <= index < _INNER for node in nodes for index in node):
            stiffness = (4, -1, -2)[abs(one[0] - other[0]) + abs(one[1] - other[1])] / 6
            cell = row * CELLS // MESH * CELLS + column * CELLS // MESH
            entries.append((stiffness, first * (MESH + 1) + second - first, cell))
    values, entry_indices, cells = zip(*entries, strict=True)
    assembly = sparse.csr_array((values, (entry_indices, cells)), shape=(_INNER**2 * (MESH + 1), CELLS**2))
    distances = np.subtract.outer(np.arange(1, POINTS + 1) * MESH / (POINTS + 1), np.arange(1, MESH))
    hats = (1 - np.abs(distances)).clip(min=0)
    return assembly, sparse.csr_array(np.kron(hats, hats))
