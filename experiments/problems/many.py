"""Problems with up to 100,000 parameters, each with its own score. A number chooses the truth and its data."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import faki
from experiments.harness.score import compute_error, limit
from experiments.problems import poisson64
from experiments.problems.published import load_module

Figures = dict[str, float]

# The shape, the correlation length and the smoothness.
FIELDS = {"kriging": ((316, 317), 30, 1.5), "rough_small": ((100, 100), 5, 0.5), "rough_large": ((316, 317), 5, 0.5)}
_MEASUREMENTS, _MEASUREMENT_SD = 50, 0.1
_MATERN: dict[float, Callable[[np.ndarray], np.ndarray]] = {
    0.5: lambda r: np.exp(-r),
    1.5: lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
}


@dataclass(frozen=True)
class Case:
    prior: faki.Prior
    forward: Callable[[np.ndarray], np.ndarray]
    noise_sd: float | np.ndarray
    y: np.ndarray
    score: Callable[[np.ndarray, np.ndarray | None], Figures]  # of samples, and their true outputs if those are known


def load(data: Path, name: str, number: int, scoring_runs: int) -> Case:
    """`scoring_runs` is the most that the score may spend on a slow model."""
    if name in FIELDS:
        return build_kriging_case(*FIELDS[name], number)
    if name.startswith("freyberg"):
        return _build_freyberg_case(
            load_module(data, "freyberg"), number, scoring_runs, from_draws=name == "freyberg_draws"
        )
    if name == "net3":
        return _build_net3_case(load_module(data, name), number)
    if name == "bruno":
        return _build_bruno_case(data)
    if name == "poisson64":
        return _build_poisson64_case(data)
    task = load_module(data, "many", "problems.py").Task(name, number)

    def score(samples: np.ndarray, _: np.ndarray | None) -> Figures:
        return dict(zip(("parameters", "outputs"), task.errors(samples), strict=True))

    return Case(task.prior(), task.forward, task.noise, task.y, score)


def build_kriging_case(shape: tuple[int, int], length: float, smoothness: float, number: int) -> Case:
    """Point measurements of a field. The score is the rms over cells of the errors of the mean and the sd, in sds."""
    prior, rng = faki.Prior({"k": faki.Field(shape, length, smoothness=smoothness)}), np.random.default_rng([number, 9])
    cells = rng.choice(shape[0] * shape[1], _MEASUREMENTS, replace=False)
    truth = np.asarray(prior.sample(1, seed=int(rng.integers(2**31))).values)[0]
    y = truth[cells] + _MEASUREMENT_SD * rng.normal(size=_MEASUREMENTS)

    def score(samples: np.ndarray, _: np.ndarray | None) -> Figures:
        cell_indices = np.argwhere(np.ones(shape))
        cross = _MATERN[smoothness](cdist(cell_indices[cells], cell_indices) / length)
        weights = np.linalg.solve(cross[:, cells] + _MEASUREMENT_SD**2 * np.eye(_MEASUREMENTS), cross)
        mean, sd = y @ weights, np.sqrt(1 - (weights * cross).sum(0))
        errors = {"mean": (samples.mean(0) - mean) / sd, "sd": samples.std(0, ddof=1) / sd - 1}
        return {name: float(np.sqrt(np.mean(values**2))) for name, values in errors.items()}

    return Case(prior, lambda field: field[:, cells], _MEASUREMENT_SD, y, score)


def _build_freyberg_case(problem: Any, number: int, scoring_runs: int, from_draws: bool) -> Case:
    truth, measured = problem.twin(number)
    y, noise_sd = np.full(len(truth), np.nan), np.ones(len(truth))
    y[problem.observed], noise_sd[problem.observed] = measured, problem.sd
    prior, forward = _learn_freyberg_prior(problem) if from_draws else _build_block_prior(problem)

    def score(samples: np.ndarray, outputs: np.ndarray | None) -> Figures:
        if outputs is None:
            outputs = forward(samples[np.random.default_rng(number).permutation(len(samples))[:scoring_runs]])
        return dict(zip(("phi", "forecast cover"), map(float, problem.score(outputs, measured, truth)), strict=True))

    return Case(prior, forward, noise_sd, y, score)


def _build_block_prior(problem: Any) -> tuple[faki.Prior, Callable[[np.ndarray], np.ndarray]]:
    """The parameters are log10 values, in the order of the blocks."""
    entries = {
        f"block{index}": stats.multivariate_normal(problem.mean[columns], root @ root.T)
        for index, (columns, root) in enumerate(problem.blocks)
    }
    order = np.argsort(np.concatenate([columns for columns, _ in problem.blocks]))
    return faki.Prior(entries), lambda logs: problem.outputs(10 ** logs[:, order].clip(problem.low, problem.high))


def _learn_freyberg_prior(problem: Any) -> tuple[faki.Prior, Callable[[np.ndarray], np.ndarray]]:
    """From what a PEST project gives: 1,000 draws, their bounds and their groups."""
    values = problem.parameters(np.random.default_rng(0).normal(size=(1000, len(problem.names))))
    draws = faki.PriorSamples(values, bounds=list(zip(10**problem.low, 10**problem.high, strict=True)))
    return faki.Prior.from_samples(draws, groups=list(problem.table.pargp)), problem.outputs


def _build_net3_case(problem: Any, number: int) -> Case:
    truth, y = problem.twin(number)

    def score(samples: np.ndarray, _: np.ndarray | None) -> Figures:
        low, high = np.quantile(samples, [0.05, 0.95], axis=0)
        return {"cover": float(np.mean((low <= truth) & (truth <= high)))}

    return Case(faki.Prior(problem.priors), problem.forward, problem.sd, y, score)


def _build_bruno_case(data: Path) -> Case:
    problem = load_module(data, "bruno")
    reference = np.loadtxt(data / "bruno" / "reference.csv", delimiter=",", skiprows=1)

    def score(samples: np.ndarray, _: np.ndarray | None) -> Figures:
        return {"parameters": compute_error(samples, reference), "right up to": limit(len(samples))}

    return Case(faki.Prior(problem.priors), problem.forward, problem.sd, problem.y, score)


def _build_poisson64_case(data: Path) -> Case:
    y, means = (poisson64.read(data, name) for name in ("observations", "posterior_means"))

    def score(samples: np.ndarray, _: np.ndarray | None) -> Figures:
        return dict(zip(("median", "90th percentile"), poisson64.score(samples, means), strict=True))

    return Case(poisson64.PRIOR, poisson64.forward, poisson64.NOISE_SD, y, score)
