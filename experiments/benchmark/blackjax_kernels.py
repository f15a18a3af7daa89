"""Gradient-free blackjax kernels, preconditioned by a Gaussian that is fitted to the particles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import elliptical_slice, random_walk
from jax import Array

DEGREES_OF_FREEDOM = 30


class Preconditioner(NamedTuple):
    mean: Array
    root: Array  # the Cholesky factor of the covariance
    inverse_root: Array
    step_size: Array  # at most 1, where a Crank–Nicolson proposal is an independent draw

    def compute_squared_distance(self, position: Array) -> Array:
        return jnp.sum((self.inverse_root @ (position - self.mean)) ** 2)

    def sample_deviation(self, key: Array) -> Array:
        return self.root @ jax.random.normal(key, self.mean.shape)

    def propose_crank_nicolson(self, position: Array, deviation: Array) -> Array:
        return self.mean + jnp.sqrt(1 - self.step_size**2) * (position - self.mean) + self.step_size * deviation


def fit_preconditioner(particles: Array, weights: Array, step_size: Array) -> Preconditioner:
    mean, identity = weights @ particles, jnp.eye(particles.shape[1])
    root = jnp.linalg.cholesky((particles - mean).T * weights @ (particles - mean) + 1e-10 * identity)
    return Preconditioner(mean, root, jax.scipy.linalg.solve_triangular(root, identity, lower=True), step_size)


def step_random_walk(fit: Preconditioner, key: Array, state: Any, log_density: Callable) -> Any:
    return random_walk.build_additive_step()(
        key, state, log_density, lambda key, _: fit.step_size * fit.sample_deviation(key)
    )


def step_pcn(fit: Preconditioner, key: Array, state: Any, log_density: Callable) -> Any:
    """The proposal is reversible under the Gaussian, whose density therefore stands for the proposal's."""
    return random_walk.build_rmh()(
        key,
        state,
        log_density,
        lambda key, position: fit.propose_crank_nicolson(position, fit.sample_deviation(key)),
        lambda _, target: -fit.compute_squared_distance(target.position) / 2,
    )


def step_independent(fit: Preconditioner, key: Array, state: Any, log_density: Callable) -> Any:
    return step_pcn(fit._replace(step_size=jnp.ones(())), key, state, log_density)


def step_t_pcn(fit: Preconditioner, key: Array, state: Any, log_density: Callable) -> Any:
    """The same under a multivariate t distribution (Grumitt, Karamanis and Seljak, arXiv:2407.07781)."""
    shape = (len(fit.mean) + DEGREES_OF_FREEDOM) / 2

    def propose_position(key: Array, position: Array) -> Array:
        scale_key, deviation_key = jax.random.split(key)
        variance = (
            (DEGREES_OF_FREEDOM + fit.compute_squared_distance(position)) / 2 / jax.random.gamma(scale_key, shape)
        )
        return fit.propose_crank_nicolson(position, jnp.sqrt(variance) * fit.sample_deviation(deviation_key))

    def compute_log_t(_: Any, target: Any) -> Array:
        return -shape * jnp.log1p(fit.compute_squared_distance(target.position) / DEGREES_OF_FREEDOM)

    return random_walk.build_rmh()(key, state, log_density, propose_position, compute_log_t)


def step_elliptical_slice(fit: Preconditioner, key: Array, state: Any, log_density: Callable) -> Any:
    """The Gaussian takes the role of the prior, and the rest of the density that of the likelihood."""
    kernel = elliptical_slice.build_kernel(fit.root @ fit.root.T, fit.mean)
    start = elliptical_slice.EllipSliceState(
        state.position, state.logdensity + fit.compute_squared_distance(state.position) / 2
    )
    end, info = kernel(key, start, lambda position: log_density(position) + fit.compute_squared_distance(position) / 2)
    return random_walk.RWState(end.position, end.logdensity - fit.compute_squared_distance(end.position) / 2), info


KERNELS = {
    "random walk": step_random_walk,
    "independent": step_independent,
    "pCN": step_pcn,
    "t-pCN": step_t_pcn,
    "elliptical slice": step_elliptical_slice,
}
