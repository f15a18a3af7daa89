"""The stochastic Lorenz system of Grumitt, Karamanis and Seljak: 94 parameters, 30 noisy values of X.

The parameters are log σ₀, X₀…X₃₀, Y₀…Y₃₀, Z₀…Z₃₀.
"""

import numpy as np

from experiments.problems.problem import Array, Problem, get_array_library

STEPS = 30
DT = 0.02
DIM = 1 + 3 * (STEPS + 1)
MEMBERS = 10 * DIM
GAMMA = np.ones(STEPS)
NAMES = ["log_sigma", *(f"{axis}{t}" for axis in "XYZ" for t in range(STEPS + 1))]
Y = np.array([
    -0.09196387, -1.04833517, -1.37991529, -1.19955114, 0.06054609, -1.38221441,
    -0.87497566, -1.59124798, -4.53897273, -2.69888627, -3.45109526, -6.17850311,
    -6.34017097, -8.56123281, -10.16695409, -13.44970991, -13.46200446, -16.07100364,
    -19.86422424, -22.76543358, -23.93939698, -22.66914642, -20.04605481, -15.37113309,
    -6.53051782, -0.90371045, 5.30809006, 9.27596542, 13.39782761, 15.50162140,
])  # fmt: skip


def forward(x: Array) -> Array:
    """(J, 94) parameters to the (J, 30) values X₁…X₃₀."""
    return x[:, 2 : STEPS + 2]


def from_normal(u: Array) -> Array:
    """(J, 94) standard normal draws to prior draws, by the Euler–Maruyama scheme."""
    xp = get_array_library(u)
    log_sigma = u[:, 0] - 1
    draws = u[:, 1:].reshape(len(u), 3, STEPS + 1).swapaxes(0, 2)
    path = [draws[0]]
    for innovation in draws[1:] * xp.exp(log_sigma) * DT**0.5:
        x, y, z = path[-1]
        drift = xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
        path.append(path[-1] + DT * drift + innovation)
    return xp.hstack([log_sigma[:, None], xp.stack(path).swapaxes(0, 2).reshape(len(u), -1)])


def sample_prior(count: int, rng: np.random.Generator) -> np.ndarray:
    return from_normal(rng.standard_normal((count, DIM)))


def simulate_data(rng: np.random.Generator, sigma: float = 0.1) -> np.ndarray:
    """Another data set, made as the paper makes its own."""
    u = rng.standard_normal((1, DIM))
    u[0, 0] = np.log(sigma) + 1
    return forward(from_normal(u))[0] + rng.standard_normal(STEPS)


PROBLEM = Problem("Lorenz 63", DIM, MEMBERS, from_normal, forward, Y, 1.0)
