"""The bernoulli_glm and two_moons tasks of sbibm (Lueckmann et al., 2021), whose files are under `--data`/sbibm."""

from pathlib import Path

import numpy as np
from scipy.special import expit, ndtr

from experiments.problems.simulator import SimulatorProblem


def read(data: Path, task: str, name: str) -> np.ndarray:
    return np.loadtxt(data / "sbibm" / task / f"{name}.csv", delimiter=",", skiprows=1)


def build_bernoulli_glm(design: np.ndarray) -> SimulatorProblem:
    """An offset and a smooth filter of length 9, seen through the sufficient statistics of 100 spikes."""
    smoothing = np.diag(1 + np.sqrt(np.arange(9) / 9)) - 2 * np.eye(9, k=-1) + np.eye(9, k=-2)

    def transform(z: np.ndarray) -> np.ndarray:
        return np.column_stack([2**0.5 * z[:, 0], np.linalg.solve(smoothing, z[:, 1:].T).T])

    def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (rng.random((len(theta), len(design))) < expit(theta @ design.T)) @ design

    def log_likelihood(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return theta @ y - np.logaddexp(0, theta @ design.T).sum(1)

    return SimulatorProblem(["b", *(f"f{i}" for i in range(9))], transform, simulate, log_likelihood)


def _compute_moon_centres(theta: np.ndarray) -> np.ndarray:
    return np.column_stack([0.25 - np.abs(theta.sum(1)) / 2**0.5, (theta[:, 1] - theta[:, 0]) / 2**0.5])


def _simulate_two_moons(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(theta)), rng.normal(0.1, 0.01, len(theta))
    return _compute_moon_centres(theta) + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _compute_two_moons_density(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    across, along = (y - _compute_moon_centres(theta)).T
    radius = np.hypot(across, along)
    return np.where(across > 0, -(((radius - 0.1) / 0.01) ** 2) / 2 - np.log(radius), -np.inf)


TWO_MOONS = SimulatorProblem(("θ1", "θ2"), lambda z: 2 * ndtr(z) - 1, _simulate_two_moons, _compute_two_moons_density)
