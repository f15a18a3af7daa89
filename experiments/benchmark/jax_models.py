"""The benchmark's models in JAX, each of one particle's standard normal coordinates, in float64."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from experiments.problems import heat, lorenz63

# JAX reads this when it first uses a device. Otherwise it takes 75% of the GPU memory that torch needs too.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
jax.config.update("jax_enable_x64", True)

JaxModel = Callable[[Array], Array]


def solve_lorenz(normals: Array) -> Array:
    draws = normals[1:].reshape(3, lorenz63.STEPS + 1).T

    def advance_state(state: tuple[Array, ...], innovation: Array) -> tuple[tuple[Array, ...], Array]:
        x, y, z = state
        drifts = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
        state = tuple(state[axis] + lorenz63.DT * drifts[axis] + innovation[axis] for axis in range(3))
        return state, state[0]

    return jax.lax.scan(advance_state, tuple(draws[0]), draws[1:] * jnp.exp(normals[0] - 1) * lorenz63.DT**0.5)[1]


def transform_heat_prior(normals: Array) -> tuple[Array, Array]:
    """The diffusivity, and the weights of the initial field's terms."""
    diffusivity, _, sd = -ndtri(ndtr(-normals[:3]) / 2)
    return heat.DIFFUSIVITY_SCALE * diffusivity, jnp.concatenate([heat.MEAN_SD * normals[1:2], sd * normals[3:]])


def build_jax_model(name: str) -> JaxModel:
    """The model of `build_task(name)`."""
    if name == "lorenz":
        return solve_lorenz
    model = heat.HeatModel()
    basis, spectra, rates, pooled_sines = (
        jnp.asarray(tensor.numpy()) for tensor in (model.basis, model.spectra, model.rates, model.pooled_sines)
    )

    def solve_spectral(normals: Array) -> Array:
        diffusivity, weights = transform_heat_prior(normals)
        decay = (1 - diffusivity * rates) ** heat.STEP_COUNT
        return (pooled_sines.T @ (jnp.tensordot(weights, spectra, 1) * decay) @ pooled_sines).ravel()

    def solve_stencil(normals: Array) -> Array:
        diffusivity, weights = transform_heat_prior(normals)

        def advance_field(_: int, field: Array) -> Array:
            padded = jnp.pad(field, 1)
            neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
            return field + heat.COURANT_FACTOR * diffusivity * (neighbours - 4 * field)

        field = jax.lax.fori_loop(0, heat.STEP_COUNT, advance_field, jnp.tensordot(weights, basis, 1)[1:-1, 1:-1])
        blocks = (heat.GRID_SIZE // heat.POOL_SIZE, heat.POOL_SIZE)
        return jnp.pad(field, 1).reshape(*blocks, *blocks).mean((1, 3)).ravel()

    return {"heat": solve_spectral, "stencil": solve_stencil}[name]
