"""Repeated inversions of one problem from bare prior samples, scored against reference draws."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.problems.problem import Problem
from faki import FAKI, InversionWarning, wasserstein


@dataclass(frozen=True)
class Trials:
    """One entry per seed."""

    samples: list[np.ndarray]
    distances: np.ndarray
    steps: np.ndarray
    model_runs: np.ndarray
    seconds: np.ndarray


def run_trials(problem: Problem, reference: np.ndarray, seeds: int, *, view: str = "given", **settings: Any) -> Trials:
    """`view` is how the method sees the parameters: as "given", "reversed", or "shuffled" or "rotated" at random."""
    outcomes = [_run_trial(problem, _build_basis(view, problem.dim, seed), seed, settings) for seed in range(seeds)]
    samples, steps, model_runs, seconds = zip(*outcomes, strict=True)
    distances = [wasserstein(ensemble, reference) for ensemble in samples]
    return Trials(list(samples), np.array(distances), np.array(steps), np.array(model_runs), np.array(seconds))


def estimate_sampling_floor(reference: np.ndarray, spare: np.ndarray, members: int) -> float:
    """The median W1 over disjoint sets of as many true posterior draws as there are members."""
    parts = np.split(spare, range(members, len(spare) + 1, members))
    return float(np.median([wasserstein(part, reference) for part in parts[:-1] or parts]))


def _run_trial(
    problem: Problem, basis: np.ndarray, seed: int, settings: dict[str, Any]
) -> tuple[np.ndarray, int, int, float]:
    method = FAKI(
        lambda x: problem.forward(x @ basis.T),
        problem.noise_sd**2,
        correction=None,
        seed=seed,
        progress=False,
        **settings,
    )
    prior_samples = problem.sample_prior(problem.members, np.random.default_rng(seed)) @ basis
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InversionWarning)
        result = method.fit(prior_samples, problem.y)
    return result.samples @ basis.T, result.n_iterations, result.n_evaluations, time.perf_counter() - started


def _build_basis(view: str, size: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, size])
    if view == "rotated":
        return np.linalg.qr(rng.standard_normal((size, size)))[0]
    order = {"given": np.arange(size), "reversed": np.arange(size)[::-1], "shuffled": rng.permutation(size)}[view]
    return np.eye(size)[order]
