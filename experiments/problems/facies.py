"""Two facies from a thresholded Matérn 3/2 field, seen by gravity or by an aquifer's heads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import softmax

import faki

LENGTH, THRESHOLD = 5.0, 0.5

_ACROSS, _DEPTH = np.indices((24, 12)).reshape(2, -1) + 0.5
_GRAVITY_KERNEL = 0.667 * _DEPTH / (_DEPTH**2 + (_ACROSS - np.linspace(0.2, 23.8, 30)[:, None]) ** 2)
_WELL_INDICES = (np.linspace(0.12, 0.88, 5) * 16).astype(int)


def compute_gravity(densities: np.ndarray) -> np.ndarray:
    """The (J, 30) anomalies along the surface of (J, 24 × 12) sections."""
    return densities @ _GRAVITY_KERNEL.T


def compute_heads(log_conductivities: np.ndarray) -> np.ndarray:
    """The (J, 50) heads in 25 wells of (J, 16 × 16) aquifers, for steady flow along each axis from a head of 1 to 0."""
    cells = np.exp(log_conductivities).reshape(-1, 16, 16)
    cells = np.stack([cells, cells.mT], 1).reshape(-1, 16, 16)
    along, across = np.sqrt(cells[:, :-1] * cells[:, 1:]), np.sqrt(cells[:, :, :-1] * cells[:, :, 1:])
    diagonal, sources, band = np.zeros_like(cells), np.zeros_like(cells), np.zeros((*cells.shape, 17))
    diagonal[:, :-1] += along
    diagonal[:, 1:] += along
    diagonal[:, :, :-1] += across
    diagonal[:, :, 1:] += across
    diagonal[:, [0, -1]] += 2 * cells[:, [0, -1]]
    band[..., 0], band[:, :, :-1, 1], band[:, :-1, :, 16], sources[:, 0] = diagonal, -across, -along, 2 * cells[:, 0]
    heads = solveh_banded(band.reshape(-1, 17).T, sources.ravel(), overwrite_ab=True, lower=True, check_finite=False)
    return heads.reshape(cells.shape)[:, _WELL_INDICES[:, None], _WELL_INDICES].reshape(-1, 50)


@dataclass(frozen=True)
class FaciesProblem:
    shape: tuple[int, int]
    values: tuple[float, float]
    forward: Callable[[np.ndarray], np.ndarray]
    noise_sd: float
    data_number: int = 1

    @cached_property
    def prior(self) -> faki.Prior:
        return faki.Prior({"k": faki.Field(self.shape, LENGTH, thresholds=[THRESHOLD], values=self.values)})

    @cached_property
    def y(self) -> np.ndarray:
        outputs = self.forward(np.asarray(self.prior.sample(1, seed=self.data_number).values))[0]
        return outputs + np.random.default_rng(self.data_number).normal(0, self.noise_sd, len(outputs))

    def compute_misfits(self, parameters: np.ndarray) -> np.ndarray:
        """The (J,) chi-squares per observation on the true model."""
        return (((self.forward(parameters) - self.y) / self.noise_sd) ** 2).mean(1)

    def sample_reference(self, seed: int, count: int, step_count: int) -> tuple[np.ndarray, float]:
        """The second facies' probabilities and the median misfit, by tempered SMC on the true model.

        A move is a pCN step of the white noise within a disc. The results average `step_count` further moves.
        """
        rng, cells = np.random.default_rng([seed, self.data_number]), np.argwhere(np.ones(self.shape))
        distances = np.sqrt(3) * cdist(cells, cells) / LENGTH
        variances, axes = np.linalg.eigh((1 + distances) * np.exp(-distances))
        root, noise = axes * np.sqrt(variances) @ axes.T, rng.normal(size=(count, len(cells)))
        fields, beta, step_sizes = noise @ root, 0.0, np.ones(len(cells))

        def compute_energies(latent: np.ndarray) -> np.ndarray:
            return self.compute_misfits(self.values[0] + np.ptp(self.values) * (latent > THRESHOLD)) * len(self.y) / 2

        def move_particles() -> None:
            centre = rng.integers(len(cells))
            disc, size = np.flatnonzero(distances[centre] < 1), min(1.0, step_sizes[centre] * 2 ** rng.uniform(-1, 1))
            changes = (np.sqrt(1 - size**2) - 1) * noise[:, disc] + size * rng.normal(size=(count, len(disc)))
            proposals = fields + changes @ root[disc]
            proposed = compute_energies(proposals)
            is_accepted = rng.exponential(size=count) > beta * (proposed - energies)
            fields[is_accepted], energies[is_accepted] = proposals[is_accepted], proposed[is_accepted]
            noise[:, disc] += changes * is_accepted[:, None]
            step_sizes[disc] = (step_sizes[disc] * np.exp(0.5 * (is_accepted.mean() - 0.2))).clip(max=2)

        def compute_excess_ess(step: float) -> float:
            return 1 / (softmax(-step * energies) ** 2).sum() - 0.8 * count

        energies = compute_energies(fields)
        while beta < 1:
            step = 1 - beta if compute_excess_ess(1 - beta) > 0 else brentq(compute_excess_ess, 0, 1 - beta)
            rows = np.searchsorted(softmax(-step * energies).cumsum(), (np.arange(count) + rng.random()) / count)
            noise, fields, energies, beta = noise[rows], fields[rows], energies[rows], min(1.0, beta + step + 1e-12)
            for _ in range(step_count // 15):
                move_particles()
        probabilities, medians = np.zeros(len(cells)), []
        for _ in range(step_count):
            move_particles()
            probabilities += (fields > THRESHOLD).mean(0) / step_count
            medians.append(np.median(energies))
        return probabilities, 2 * float(np.mean(medians)) / len(self.y)


PROBLEMS = {
    "gravity": FaciesProblem((24, 12), (0.0, 0.3), compute_gravity, 0.1),
    "aquifer": FaciesProblem((16, 16), (-1.0, 1.0), compute_heads, 0.03),
}
