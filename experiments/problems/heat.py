"""The heat problem of Grumitt, Karamanis and Seljak (arXiv:2407.07781): 103 parameters, 64 noisy block means.

A plate of side 10 on a 64 × 64 grid is held at zero on its edges, and observed at time 1. The parameters are the
diffusivity, the initial temperature's mean and sd, and 100 Karhunen–Loève coefficients. The data are simulated here,
from a field with 200 terms.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

GRID_SIZE, TERM_COUNT, STEP_COUNT, POOL_SIZE = 64, 100, 1000, 8
DIM = 3 + TERM_COUNT
NOISE_SD = 0.2
DIFFUSIVITY_SCALE, MEAN_SD = 0.5, 0.1  # of a half-normal and a normal prior; the sd's prior is standard half-normal
COURANT_FACTOR = (1 / (STEP_COUNT - 1)) / (10 / (GRID_SIZE - 1)) ** 2  # dt / dx²


def build_basis(term_count: int) -> np.ndarray:
    """The leading (term_count, 64, 64) Karhunen–Loève terms of a squared-exponential correlation of length 0.1."""
    axis = (np.arange(GRID_SIZE) + 0.5) / GRID_SIZE
    values, vectors = np.linalg.eigh(np.exp(-0.5 * (np.subtract.outer(axis, axis) / 0.1) ** 2))
    roots = (vectors * np.sign(vectors[0]) * np.sqrt(values.clip(0))).T[::-1]
    order = np.argsort(-np.outer(values[::-1], values[::-1]).ravel(), kind="stable")[:term_count]
    return roots[order // GRID_SIZE, :, None] * roots[order % GRID_SIZE, None, :]


class HeatModel:
    """Two solvers that map (J, 3 + term_count) parameters to the same (J, 64) block means, in float64."""

    def __init__(self, device: str = "cpu", term_count: int = TERM_COUNT) -> None:
        modes = np.arange(1, GRID_SIZE - 1)
        sines = np.sqrt(2 / (GRID_SIZE - 1)) * np.sin(np.pi * np.outer(modes, np.arange(GRID_SIZE)) / (GRID_SIZE - 1))
        rates = 2 - 2 * np.cos(np.pi * modes / (GRID_SIZE - 1))
        basis = np.concatenate([np.ones((1, GRID_SIZE, GRID_SIZE)), build_basis(term_count)])
        self.basis = torch.tensor(basis, device=device)
        self.spectra = torch.tensor(sines @ basis @ sines.T, device=device)
        self.rates = torch.tensor(COURANT_FACTOR * np.add.outer(rates, rates), device=device)
        self.pooled_sines = torch.tensor(sines.reshape(len(modes), -1, POOL_SIZE).mean(2), device=device)

    def solve_spectral(self, parameters: Tensor) -> Tensor:
        """Apply all the time steps at once, in the basis of the sine transform."""
        return self.propagate_spectra(_combine_terms(parameters, self.spectra), parameters[:, 0, None, None])

    def solve_stencil(self, parameters: Tensor) -> Tensor:
        """Take 1,000 explicit steps of the five-point stencil, as the paper does."""
        field = _combine_terms(parameters, self.basis)[:, 1:-1, 1:-1]
        factor = COURANT_FACTOR * parameters[:, 0, None, None]
        for _ in range(STEP_COUNT):
            padded = pad(field, (1, 1, 1, 1))
            neighbours = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
            field = field + factor * (neighbours - 4 * field)
        return avg_pool2d(pad(field, (1, 1, 1, 1)), POOL_SIZE).flatten(1)

    def propagate_spectra(self, spectra: Tensor, diffusivity: Tensor | float) -> Tensor:
        """Map the (n, 62, 62) sine transforms of initial fields to their (n, 64) block means at time 1."""
        decay = (1 - diffusivity * self.rates) ** STEP_COUNT
        return (self.pooled_sines.T @ (spectra * decay) @ self.pooled_sines).flatten(1)


def _combine_terms(parameters: Tensor, terms: Tensor) -> Tensor:
    return torch.tensordot(torch.cat([parameters[:, 1:2], parameters[:, 2:3] * parameters[:, 3:]], 1), terms, 1)


def from_normal(normals: Tensor) -> Tensor:
    """Map (J, 103) standard normal draws to prior draws, each coordinate by an increasing function."""
    half_normals = -torch.special.ndtri(torch.special.ndtr(-normals[:, :3]) / 2)
    leading = [DIFFUSIVITY_SCALE * half_normals[:, 0], MEAN_SD * normals[:, 1], half_normals[:, 2]]
    return torch.cat([torch.stack(leading, 1), normals[:, 3:]], 1)


@cache
def simulate_data() -> np.ndarray:
    rng = np.random.default_rng([1, DIM])
    truth = torch.tensor(np.r_[0.5, 0.0, 1.0, rng.normal(size=2 * TERM_COUNT)])
    outputs = HeatModel(term_count=2 * TERM_COUNT).solve_spectral(truth[None])[0].numpy()
    return outputs + NOISE_SD * rng.normal(size=len(outputs))


def sample_posterior(count: int, rng: np.random.Generator) -> np.ndarray:
    """Exact (count, 103) draws. The model is linear given the diffusivity and the sd, which come from a fine grid."""
    model, y = HeatModel(), simulate_data()
    diffusivities, sds = np.arange(0.005, 2.5, 0.005), np.arange(0.01, 4, 0.01)
    matrices = [model.propagate_spectra(model.spectra, float(value)).numpy().T for value in diffusivities]
    log_weights = np.array([_compute_log_marginals(matrix, sds, y) for matrix in matrices])
    log_weights -= ((diffusivities[:, None] / DIFFUSIVITY_SCALE) ** 2 + sds**2) / 2
    weights = np.exp(log_weights - log_weights.max())
    counts = rng.multinomial(count, weights.ravel() / weights.sum()).reshape(weights.shape)
    draws = []
    for row, column in zip(*counts.nonzero(), strict=True):
        cell_count, matrix = counts[row, column], matrices[row] * np.r_[MEAN_SD, np.full(TERM_COUNT, sds[column])]
        normals = rng.normal(size=(cell_count, TERM_COUNT + 1))
        innovations = y - normals @ matrix.T - NOISE_SD * rng.normal(size=(cell_count, len(y)))
        normals += np.linalg.solve(matrix @ matrix.T + NOISE_SD**2 * np.eye(len(y)), innovations.T).T @ matrix
        offsets = rng.uniform(-0.5, 0.5, (2, cell_count))  # within the grid cell
        diffusivity, sd = diffusivities[row] + 0.005 * offsets[0], sds[column] + 0.01 * offsets[1]
        draws.append(np.c_[diffusivity, MEAN_SD * normals[:, 0], sd, normals[:, 1:]])
    return rng.permutation(np.vstack(draws))


def _compute_log_marginals(matrix: np.ndarray, sds: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log density of y for each sd, up to a constant, with the mean and the coefficients integrated out."""
    root = np.linalg.cholesky(MEAN_SD**2 * np.outer(matrix[:, 0], matrix[:, 0]) + NOISE_SD**2 * np.eye(len(y)))
    vectors, singular_values, _ = np.linalg.svd(np.linalg.solve(root, matrix[:, 1:]), full_matrices=False)
    variances, projected = 1 + np.outer(sds, singular_values) ** 2, vectors.T @ np.linalg.solve(root, y)
    return -0.5 * (projected**2 / variances + np.log(variances)).sum(1) - np.log(root.diagonal()).sum()
