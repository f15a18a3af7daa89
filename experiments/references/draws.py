"""Reference draws from a problem's posterior: exact where there is a formula, else by HMC."""

import hashlib
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from experiments.problems import lorenz63
from experiments.problems.problem import Problem
from experiments.references.hmc import compute_value_and_gradient, sample_hmc
from experiments.references.mixing import measure_mixing

REFERENCE_SIZE = 3000
_CHAINS = 100
MAX_R_HAT = 1.03


def sample_normal_chains(problem: Problem, *, draws: int = 240, max_leapfrog: int = 100) -> np.ndarray:
    """(draws, chains, d) posterior draws in the prior's standard normal coordinates."""
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(50 * _CHAINS, problem.dim, dtype=torch.float64, generator=generator)
    start = start[problem.log_posterior(start).nan_to_num(-torch.inf).topk(_CHAINS).indices]
    log_density = partial(compute_value_and_gradient, problem.log_posterior)
    if problem.from_normal is lorenz63.from_normal and find_spec("numba"):
        from experiments.references.adjoint import compute_lorenz_log_posterior

        log_density = partial(compute_lorenz_log_posterior, data=problem.y)
    return sample_hmc(log_density, start, generator, draws=draws, max_leapfrog=max_leapfrog).numpy()


def run_hmc(problem: Problem, *, draws: int = 240, max_leapfrog: int = 100) -> np.ndarray:
    """(draws, chains, d) parameters."""
    chains = sample_normal_chains(problem, draws=draws, max_leapfrog=max_leapfrog)
    return problem.from_normal(chains.reshape(-1, problem.dim)).reshape(draws, _CHAINS, -1)


def thin(chains: np.ndarray) -> np.ndarray:
    """`REFERENCE_SIZE` draws, spaced as widely as the chains allow, in random order."""
    stride = max(1, chains.shape[0] * chains.shape[1] // REFERENCE_SIZE)
    return np.random.default_rng(0).permutation(chains[::stride].reshape(-1, chains.shape[2]))[:REFERENCE_SIZE]


def load_reference_draws(problem: Problem, cache: Path) -> tuple[np.ndarray, np.ndarray]:
    """Two independent sets of draws: one to measure against, and one whose distance to it is the sampling floor."""
    if problem.exact is not None:
        rng = np.random.default_rng(2024)
        return problem.exact(REFERENCE_SIZE, rng), problem.exact(REFERENCE_SIZE, rng)
    probe = problem.sample_prior(4, np.random.default_rng(0))
    identity = np.hstack([probe.ravel(), problem.forward(probe).ravel(), problem.y, problem.noise_sd])
    path = cache / f"hmc_{hashlib.sha256(identity.astype(np.float32).tobytes()).hexdigest()[:12]}.npy"
    if not path.exists():
        for draws in (240, 1200):
            chains = run_hmc(problem, draws=draws)
            r_hat, ess = measure_mixing(chains)
            if r_hat <= MAX_R_HAT:
                break
        print(f"HMC for {problem.name}: R-hat {r_hat:.3f}, effective sample size {ess:,.0f}", flush=True)
        if not r_hat <= MAX_R_HAT:
            raise RuntimeError(f"HMC did not mix on {problem.name}: R-hat is {r_hat:.3f}.")
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, [thin(half) for half in np.split(chains, 2, axis=1)])
    first, second = np.load(path)
    return first, second


def load_quick_draws(problem: Problem, cache: Path) -> tuple[np.ndarray, np.ndarray]:
    """A rough stand-in for `load_reference_draws`, for runs that only show that a script works."""
    if problem.exact is not None:
        return load_reference_draws(problem, cache)
    first, second = np.split(thin(run_hmc(problem, draws=6, max_leapfrog=5)), 2)
    return first, second
