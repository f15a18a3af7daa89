"""Reference draws for the benchmark's problems, cached on disk, and the errors of samples against them."""

import hashlib
import sys
from argparse import Namespace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from experiments.harness import score
from experiments.problems import heat, lorenz63
from experiments.references.draws import MAX_R_HAT, sample_normal_chains
from experiments.references.mixing import measure_mixing

HEAT_DRAW_COUNT = 40_000
LORENZ_CHAIN_LENGTH, LORENZ_THINNING = 1200, 3  # of 100 chains
MAX_W1_SAMPLE_COUNT = 2000


def _sample_lorenz(quick: bool) -> np.ndarray:
    if quick:
        return sample_normal_chains(lorenz63.PROBLEM, draws=4, max_leapfrog=1).reshape(-1, lorenz63.DIM)
    chains = sample_normal_chains(lorenz63.PROBLEM, draws=LORENZ_CHAIN_LENGTH)
    r_hat, effective_size = measure_mixing(chains)
    print(f"HMC for Lorenz 63: R-hat {r_hat:.3f}, effective sample size {effective_size:,.0f}", file=sys.stderr)
    if not r_hat <= MAX_R_HAT:
        raise RuntimeError(f"HMC did not mix on Lorenz 63: R-hat is {r_hat:.3f}, above {MAX_R_HAT}.")
    return np.random.default_rng(0).permutation(chains[::LORENZ_THINNING].reshape(-1, lorenz63.DIM))


def _sample_heat(quick: bool) -> np.ndarray:
    return heat.sample_posterior(400 if quick else HEAT_DRAW_COUNT, np.random.default_rng(0))


@cache
def load_reference(name: str, cache_directory: Path, quick: bool) -> np.ndarray:
    """Draws of Lorenz 63's normal coordinates, or of the heat problem's parameters. `quick` gives rough ones.

    They are stored in float32, which halves the files that go to another machine.
    """
    y, sample = {"lorenz": (lorenz63.Y, _sample_lorenz), "heat": (heat.simulate_data(), _sample_heat)}[name]
    digest = hashlib.sha256(np.round(y, 4).tobytes()).hexdigest()[:8]
    path = cache_directory / f"benchmark_{name}_{digest}{'_quick' if quick else ''}.npy"
    if not path.exists():
        cache_directory.mkdir(parents=True, exist_ok=True)
        np.save(path, sample(quick).astype(np.float32))
    return np.load(path).astype(np.float64)


def compute_score(task_name: str, normals: np.ndarray, options: Namespace) -> float:
    """The quantile score of samples in a task's standard normal coordinates. It is infinite if any is not finite."""
    if not np.isfinite(normals).all():
        return np.inf
    if task_name == "lorenz":
        return score.compute_error(normals, load_reference("lorenz", options.out, options.quick))
    parameters = heat.from_normal(torch.from_numpy(normals)).numpy()
    return score.compute_error(parameters, load_reference("heat", options.out, options.quick))


def compute_lorenz_w1(paths: np.ndarray, options: Namespace) -> float:
    """The 1-Wasserstein distance of Lorenz 63's parameters from as many reference draws, up to 2,000 of each.

    Between sets of equal size, optimal transport is an assignment problem, so POT is not needed.
    """
    reference = load_reference("lorenz", options.out, options.quick)
    count = min(len(paths), len(reference), MAX_W1_SAMPLE_COUNT)
    subsample = np.random.default_rng(0).permutation(paths)[:count]
    costs = cdist(subsample, lorenz63.from_normal(reference[:count]))
    return float(costs[linear_sum_assignment(costs)].mean())
