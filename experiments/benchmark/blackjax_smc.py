"""Adaptive tempered SMC by blackjax, with the best gradient-free kernel and setting that a search found.

The kernel's preconditioner is fitted to the weighted particles at each temperature, and its step size adapts to the
acceptance rate. These settings were compared with blackjax 1.7.1 and J = 4,096. A round is J model runs, and each score
is one seed's. The heat rows used an interpolant of the model, which is within 0.002 of it on 99% of the prior.

| Problem | Kernel | Sweeps a step, target ESS, final steps | Rounds | Scores |
|---|---|---|---|---|
| Lorenz | random walk | 10, 0.5, 1 | 130 | 0.22, 0.28, 0.26 |
| | | 10, 0.5, 2 | 143 | 0.20, 0.28, 0.25, 0.25 |
| | | 6, 0.5, 1 | 90 | 0.35, 0.31, 0.38 |
| | | 3, 0.8, 1 | 108 | 0.33, 0.32, 0.36 |
| | t-pCN | 10, 0.5, 2 | 143 | 0.25, 0.31, 0.31, 0.25 |
| | | 6, 0.5, 2 | 108 | 0.32, 0.21, 0.31 |
| | pCN | 10, 0.5, 2 | 143 | 0.30 |
| | | 14, 0.3, 2 | 153 | 0.34, 0.23, 0.28 |
| | | 20, 0.3, 2 | 184 | 0.20 |
| | | 4, 0.8, 3 | 147 | 0.31 |
| | independent | 10, 0.5, 2 | 143 | 0.31 |
| | elliptical slice | 2, 0.5, 2 | 399 | 0.28 |
| | waste-free random walk and pCN | chains of 4, 0.9, 3 | | 1.71 for both |
| Heat | random walk | 40, 0.5, 2 | 645 | 0.21 |
| | | 30, 0.5, 3 | 528 | 0.41, 0.25 |
| | | 20, 0.5, 1 | 322 | 0.55, 0.52 |
| | | 10, 0.8, 2 | 325 | 0.64 |
| | pCN, target acceptance 0.4 | 40, 0.5, 2 | 645 | 0.44 |
| | pCN, t-pCN, independent | 10, 0.5, 2 | 195 | 1.22, 1.14, 1.34 |

On Lorenz 63 a round of the random walk takes about two thirds of the CPU time of a round of pCN or t-pCN. The stencil's
settings were not tuned: they are the heat problem's with more sweeps, since it has a quarter of the particles.
"""

import math
import time
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from blackjax.smc import resampling, tempered
from jax import Array

from experiments.benchmark.blackjax_kernels import KERNELS, fit_preconditioner
from experiments.benchmark.jax_models import JaxModel, build_jax_model
from experiments.benchmark.tasks import Task
from experiments.benchmark.timing import TimedFit

EXTRA_EVALUATION_COUNT = 3  # for each particle in an SMC step: the step's size, the chain's start and the weights


@dataclass(frozen=True)
class Setting:
    kernel: str
    sweep_count: int  # MCMC steps at each temperature
    target_ess: float
    final_step_count: int  # SMC steps at β = 1; the first resamples the last weights
    target_acceptance: float = 0.25

    def __str__(self) -> str:
        return f"{self.kernel}, {self.sweep_count} sweeps a step"


# Name: problem: the first setting to try, whose sweep count is raised until a fit reaches the score.
SETTINGS = {
    name: {
        "lorenz": Setting(kernel, lorenz_sweep_count, 0.5, lorenz_final_count),
        "heat": Setting(kernel, 30, 0.5, 3, heat_acceptance),
        "stencil": Setting(kernel, 60, 0.5, 3, heat_acceptance),
    }
    for name, kernel, lorenz_sweep_count, lorenz_final_count, heat_acceptance in [
        ("random-walk", "random walk", 8, 1, 0.25),
        ("t-pcn", "t-pCN", 6, 2, 0.4),
        ("pcn", "pCN", 10, 2, 0.4),
    ]
}


def advance_particles(
    model: JaxModel, task: Task, setting: Setting, key: Array, state: Any, step_size: Array
) -> tuple[Array, Any, Array, Array]:
    """One SMC step. Returns the next key, the state, the adapted step size, and the model runs for each particle."""
    y = task.y.cpu().numpy()
    algorithm = blackjax.adaptive_tempered_smc(
        lambda position: -jnp.sum(position**2) / 2,
        lambda position: -jnp.sum(((model(position) - y) / task.noise_sd) ** 2) / 2,
        partial(KERNELS[setting.kernel], fit_preconditioner(state.particles, state.weights, step_size)),
        random_walk.init,
        {},
        resampling.systematic,
        setting.target_ess,
        num_mcmc_steps=setting.sweep_count,
    )
    key, step_key = jax.random.split(key)
    state, info = algorithm.step(step_key, state)
    if setting.kernel == "elliptical slice":  # a batch runs until its slowest particle has accepted
        return key, state, step_size, info.update_info.subiter.max(0).sum() + EXTRA_EVALUATION_COUNT
    factor = jnp.exp(2 * (info.update_info.acceptance_rate.mean() - setting.target_acceptance))
    return key, state, jnp.minimum(step_size * factor, 1), jnp.asarray(setting.sweep_count + EXTRA_EVALUATION_COUNT)


def init_particles(task: Task, particle_count: int, setting: Setting, seed: int) -> tuple[Array, Any, Array]:
    """The random key, the prior particles and the first step size."""
    prior_key, key = jax.random.split(jax.random.key(seed))
    state = tempered.init(jax.random.normal(prior_key, (particle_count, task.dim)))
    step_size = 2.38 / task.dim**0.5 if setting.kernel == "random walk" else 0.8
    return key, state._replace(tempering_param=jnp.zeros(())), step_size * jnp.ones(())


@lru_cache(maxsize=1)  # for the seeds of one setting
def compile_step(task: Task, particle_count: int, setting: Setting) -> Any:
    step = jax.jit(partial(advance_particles, build_jax_model(task.name), task, setting))
    return step.lower(*init_particles(task, particle_count, setting, 0)).compile()


def time_smc(task: Task, particle_count: int, setting: Setting, seed: int, time_limit: float = math.inf) -> TimedFit:
    """A whole fit on the task's device, compiled before the clock starts."""
    device = task.y.device
    with jax.default_device(jax.devices(device.type)[device.index or 0]):
        advance = compile_step(task, particle_count, setting)
        key, state, step_size = jax.block_until_ready(init_particles(task, particle_count, setting, seed))
        start, run_count, final_step_count = time.perf_counter(), 0, 0
        while final_step_count < setting.final_step_count:
            if (seconds := time.perf_counter() - start) > time_limit:
                return TimedFit(None, seconds, run_count)
            final_step_count += np.asarray(state.tempering_param).item() > 1 - 1e-12
            key, state, step_size, evaluation_count = jax.block_until_ready(advance(key, state, step_size))
            run_count += particle_count * int(evaluation_count)
        seconds = time.perf_counter() - start
    return TimedFit(np.array(state.particles), seconds, run_count)
