"""Problems with a noise model and a published answer, read from the `--data` folder."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import faki
from experiments.problems.sbibm_simulators import read


@dataclass(frozen=True)
class Task:
    prior: faki.Prior
    forward: Callable[[np.ndarray], np.ndarray]
    gamma: object
    y: np.ndarray
    mean: np.ndarray  # of the reference posterior: the parameters, then any noise levels
    std: np.ndarray


def log_populations(rates: np.ndarray, start: np.ndarray, interval: float, count: int) -> np.ndarray:
    """(J, 2, count) log prey and predators of the Lotka–Volterra equations, by Runge–Kutta steps of about 0.05."""
    growth, predation, death, feeding = rates.T
    steps = round(interval / 0.05)
    h = interval / steps

    def slope(state: np.ndarray) -> np.ndarray:
        prey, predators = np.exp(state)
        return np.stack([growth - predation * predators, feeding * prey - death])

    states = [state := np.log(start).T]
    with np.errstate(all="ignore"):  # a solve that diverges is a failed member
        for step in range(1, steps * (count - 1) + 1):
            first = slope(state)
            second = slope(state + h / 2 * first)
            third = slope(state + h / 2 * second)
            state = state + h / 6 * (first + 2 * second + 2 * third + slope(state + h * third))
            if step % steps == 0:
                states.append(state)
    return np.stack(states).transpose(2, 1, 0)


def load_lynx_hare(data: Path) -> Task:
    """The Hudson's Bay pelt counts with posteriordb's model: six parameters and two noise levels."""
    counts = json.loads((data / "lynx_hare" / "data.json").read_text())
    draws = np.loadtxt(data / "lynx_hare" / "reference_draws.csv", delimiter=",", skiprows=1)
    fast, slow = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    start = stats.lognorm(1, scale=10)
    return Task(
        faki.Prior({"alpha": fast, "beta": slow, "gamma": fast, "delta": slow, "hare": start, "lynx": start}),
        lambda x: log_populations(x[:, :4], x[:, 4:], 1.0, 21).reshape(len(x), -1),
        faki.UnknownNoise(stats.lognorm(1, scale=np.exp(-1)), ["hare"] * 21 + ["lynx"] * 21),
        np.log([counts["y_init"], *counts["y"]]).T.ravel(),
        draws.mean(0),
        draws.std(0),
    )


def load_lotka_volterra(data: Path) -> Task:
    def forward(x: np.ndarray) -> np.ndarray:
        logs = log_populations(x, np.tile([30.0, 1.0], (len(x), 1)), 2.1, 10)
        return logs.reshape(len(x), -1).clip(np.log(1e-10), np.log(1e4))

    fast, slow = stats.lognorm(0.5, scale=np.exp(-0.125)), stats.lognorm(0.5, scale=np.exp(-3))
    prior = faki.Prior({"alpha": fast, "beta": slow, "gamma": fast, "delta": slow})
    draws = read(data, "lotka_volterra", "reference_posterior_samples_1")
    y = np.log(read(data, "lotka_volterra", "observation_1"))
    return Task(prior, forward, 0.1**2, y, draws.mean(0), draws.std(0))


def load_gaussian_linear_uniform(data: Path) -> Task:
    draws = read(data, "gaussian_linear_uniform", "reference_posterior_samples_1")
    prior = faki.Prior({f"theta{index}": stats.uniform(-1, 2) for index in range(10)})
    y = read(data, "gaussian_linear_uniform", "observation_1")
    return Task(prior, lambda x: x, 0.1, y, draws.mean(0), draws.std(0))


_NIST_MODELS = {
    "Misra1a": lambda b, x: -b[0] * np.expm1(-b[1] * x),
    "Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Thurber": lambda b, x: (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3),
}


def load_nist(data: Path, name: str) -> Task:
    """Each prior is uniform from 0 to ten times NIST's larger starting value; the noise is the certified sd."""
    text = (data / "nist" / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^ +b\d += (.*)$", text, re.MULTILINE)], dtype=float)
    (noise,) = re.findall(r"Residual Standard Deviation: +(\S+)", text)
    y, x = np.loadtxt(text.splitlines()[60:]).T
    prior = faki.Prior({f"b{index + 1}": stats.uniform(0, 10 * row[:2].max()) for index, row in enumerate(table)})
    return Task(prior, lambda b: _NIST_MODELS[name](b.T[..., None], x), float(noise) ** 2, y, table[:, 2], table[:, 3])
