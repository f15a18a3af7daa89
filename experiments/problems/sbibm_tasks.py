"""Six tasks of sbibm (Lueckmann et al., 2021), with its classifier score. The files are under `--data`/sbibm."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr, xlog1py, xlogy

from experiments.problems.reference_tasks import log_populations
from experiments.problems.sbibm_simulators import TWO_MOONS, build_bernoulli_glm, read
from experiments.problems.simulator import SimulatorProblem
from experiments.references.importance import sample_by_importance

DRAWS = 10_000


def load_tasks(data: Path) -> dict[str, SimulatorProblem]:
    return {
        "two_moons": TWO_MOONS,
        "gaussian_mixture": SimulatorProblem(
            ("θ1", "θ2"), lambda z: 20 * ndtr(z) - 10, _simulate_mixture, _compute_mixture_density
        ),
        "sir": SimulatorProblem(
            ("β", "γ"), lambda z: np.exp(z * [0.5, 0.2]) * [0.4, 0.125], _simulate_sir, _compute_sir_density
        ),
        "bernoulli_glm": build_bernoulli_glm(read(data, "bernoulli_glm", "design_matrix")),
        "slcp": SimulatorProblem(
            [f"θ{i}" for i in range(1, 6)], lambda z: 6 * ndtr(z) - 3, _simulate_slcp, _compute_slcp_density
        ),
        "lotka_volterra": SimulatorProblem(
            "αβγδ",
            lambda z: np.exp(z / 2 - [0.125, 3, 0.125, 3]),
            _simulate_lotka_volterra,
            _compute_lotka_volterra_density,
        ),
    }


def load_observation(data: Path, task: str, observation: int) -> tuple[np.ndarray, np.ndarray]:
    """The data and reference draws: sbibm's for observations 1 and 2, and else made with that number as the seed."""
    if observation in (1, 2):
        path = data / "sbibm" / task / f"all_reference_samples_{observation}.csv.bz2"
        return read(data, task, f"observation_{observation}"), np.loadtxt(path, delimiter=",", skiprows=1)
    problem = load_tasks(data)[task]
    rng = np.random.default_rng([observation, problem.dim])
    y = problem.simulate(problem.transform(rng.standard_normal((1, problem.dim))), rng)[0]
    return y, sample_by_importance(problem, y, DRAWS)


def compute_c2st(samples: np.ndarray, exact: np.ndarray) -> float:
    """The five-fold accuracy of a classifier that tells the samples from the reference; 0.5 is perfect."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    both = ((np.concatenate([exact, samples]) - exact.mean(0)) / exact.std(0, ddof=1)).astype(np.float32)
    labels = np.arange(len(both)) >= len(exact)
    classifier = MLPClassifier((10 * exact.shape[1],) * 2, max_iter=10_000, random_state=1)
    return float(cross_val_score(classifier, both, labels, cv=KFold(5, shuffle=True, random_state=1)).mean())


def _simulate_mixture(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))


def _compute_mixture_density(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    squares = ((theta - y) ** 2).sum(1)
    return np.logaddexp(-squares / 2, np.log(100) - 50 * squares)


def _solve_sir(theta: np.ndarray) -> np.ndarray:
    """Runge–Kutta steps of half a day on the susceptible share and the log of the infected one."""
    contact, recovery = theta.T

    def slope(state: np.ndarray) -> np.ndarray:
        return np.stack([-contact * state[0] * np.exp(state[1]), contact * state[0] - recovery])

    h, state = 0.5, np.tile([[1 - 1e-6], [np.log(1e-6)]], len(theta))
    infected = [state[1]]
    for step in range(1, 9 * 34 + 1):
        first = slope(state)
        second = slope(state + h / 2 * first)
        third = slope(state + h / 2 * second)
        state = state + h / 6 * (first + 2 * second + 2 * third + slope(state + h * third))
        if step % 34 == 0:
            infected.append(state[1])
    return np.exp(infected).T.clip(0, 1)


def _simulate_sir(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.binomial(1000, _solve_sir(theta))


def _compute_sir_density(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    fractions = _solve_sir(theta)
    return (xlogy(y, fractions) + xlog1py(1000 - y, -fractions)).sum(1)


def _simulate_slcp(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    first, second = rng.standard_normal((2, len(theta), 4))
    rho = np.tanh(theta[:, 4:])
    pairs = np.stack([first, rho * first + np.sqrt(1 - rho**2) * second], axis=2)
    return rng.normal(theta[:, None, :2] + theta[:, None, 2:4] ** 2 * pairs, 1e-3).reshape(len(theta), 8)


def _compute_slcp_density(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    first, second = (y.reshape(4, 2) - theta[:, None, :2]).transpose(2, 1, 0)
    variances, covariance = theta[:, 2:4].T ** 4 + 1e-6, np.tanh(theta[:, 4]) * (theta[:, 2] * theta[:, 3]) ** 2
    determinant = variances.prod(0) - covariance**2
    squares = variances[1] * first**2 - 2 * covariance * first * second + variances[0] * second**2
    return -squares.sum(0) / determinant / 2 - 2 * np.log(determinant)


def _log_animals(theta: np.ndarray) -> np.ndarray:
    logs = log_populations(theta, np.tile([30.0, 1.0], (len(theta), 1)), 2.1, 10).reshape(len(theta), -1)
    return logs.clip(np.log(1e-10), np.log(1e4))


def _simulate_lotka_volterra(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.exp(rng.normal(_log_animals(theta), 0.1))


def _compute_lotka_volterra_density(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -50 * ((np.log(y) - _log_animals(theta)) ** 2).sum(1)
