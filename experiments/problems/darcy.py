"""Steady Darcy flow in the unit square: −∇·(exp(u) ∇p) = 1, with p = 0 on the boundary and u unknown."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solveh_banded

CORRELATION_LENGTH = 0.12
NOISE_SD = 1e-3  # about 2.5% of a typical pressure


@dataclass(frozen=True)
class Darcy:
    """`side` × `side` cells, with the pressure observed in every fourth cell each way."""

    side: int = 64

    @property
    def cells(self) -> np.ndarray:
        """The (side², 2) centres."""
        axis = (np.arange(self.side) + 0.5) / self.side
        return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)

    @property
    def wells(self) -> np.ndarray:
        """The numbers of the observed cells."""
        return np.arange(self.side**2).reshape(self.side, self.side)[2::4, 2::4].ravel()

    def sample_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Gaussian fields of unit variance, with a Matérn 3/2 correlation along each axis."""
        axis = np.arange(self.side) / self.side
        distance = np.sqrt(3) * np.abs(axis - axis[:, None]) / CORRELATION_LENGTH
        root = np.linalg.cholesky((1 + distance) * np.exp(-distance))
        return (root @ rng.standard_normal((count, self.side, self.side)) @ root.T).reshape(count, -1)

    def solve_pressure(self, field: np.ndarray) -> np.ndarray:
        """Finite volumes, with the harmonic mean of the permeability on each face."""
        resistance = np.pad(np.exp(-field).reshape(self.side, self.side), 1)
        down = 2 / (resistance[:-1, 1:-1] + resistance[1:, 1:-1])
        across = 2 / (resistance[1:-1, :-1] + resistance[1:-1, 1:])
        bands = np.zeros((self.side + 1, self.side, self.side))
        bands[0] = down[:-1] + down[1:] + across[:, :-1] + across[:, 1:]
        bands[1, :, :-1] = -across[:, 1:-1]
        bands[-1, :-1] = -down[1:-1]
        return solveh_banded(bands.reshape(self.side + 1, -1), np.full(field.size, self.side**-2.0), lower=True)

    def forward(self, fields: np.ndarray) -> np.ndarray:
        return np.stack([self.solve_pressure(field)[self.wells] for field in fields])
