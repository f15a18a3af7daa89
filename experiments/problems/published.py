"""The "Ordinary" and "Hard" sets: published problems with reference draws, read from the `--data` folder."""

import functools
import importlib.util
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal, stats

import faki
from experiments.harness import score
from experiments.problems.reference_tasks import load_lynx_hare

ORDINARY = [
    "Misra1b", "BoxBOD", "Chwirut1", "Eckerle4", "Nelson", "arma11",
    "Rat43", "Kirby2", "lynx_hare", "Thurber", "Gauss3", "radvel",
]  # fmt: skip
HARD = ["Bennett5", "MGH17", "hymod", "boehm", "ENSO"]


@dataclass(frozen=True)
class Benchmark:
    name: str
    prior: faki.Prior
    forward: Callable[[np.ndarray], np.ndarray]
    gamma: object
    y: np.ndarray
    reference: np.ndarray  # draws of the parameters, then of any of the noise's unknowns, in faki's order

    def error(self, result: faki.Result) -> float:
        parts = [result.samples] if result.noise_samples is None else [result.samples, result.noise_samples]
        return score.compute_error(np.hstack(parts)[:, : self.reference.shape[1]], self.reference)


def _compute_waves(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * np.cos(2 * np.pi * x / p) + s * np.sin(2 * np.pi * x / p) for p, c, s in cycles)


_NIST: dict[str, Callable[..., np.ndarray]] = {
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "BoxBOD": lambda b, x: -b[0] * np.expm1(-b[1] * x),
    "Chwirut1": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * np.exp(-b[2] * z),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Thurber": lambda b, x: (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3),
    "Gauss3": lambda b, x: (
        b[0] * np.exp(-b[1] * x)
        + b[2] * np.exp(-(((x - b[3]) / b[4]) ** 2))
        + b[5] * np.exp(-(((x - b[6]) / b[7]) ** 2))
    ),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "MGH17": lambda b, x: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4]),
    "ENSO": _compute_waves,
}


@functools.cache
def load(data: Path, name: str) -> Benchmark:
    """One of `ORDINARY` and `HARD`."""
    if name in _NIST:
        return _load_nist(data, name)
    if name == "lynx_hare":
        task = load_lynx_hare(data)
        return Benchmark(
            name, task.prior, task.forward, task.gamma, task.y, _read_table(data / name / "reference_draws.csv")
        )
    if name == "arma11":
        return _load_arma(data)
    if name == "radvel":
        return load_module_problem(data, "radvel_hd164922", "reference_total_sd.csv")
    return load_module_problem(data, name)


def load_module(data: Path, name: str, file: str = "problem.py") -> Any:
    """The Python file that comes with a problem's data."""
    spec = importlib.util.spec_from_file_location(name, data / name / file)
    if spec is None or spec.loader is None:
        raise FileNotFoundError(data / name / file)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_module_problem(data: Path, name: str, reference: str = "reference.csv") -> Benchmark:
    module, draws = load_module(data, name), _read_table(data / name / reference)
    size, labels = len(module.priors), list(module.noise_priors)
    groups = getattr(module, "groups", None)
    gamma = faki.UnknownNoise(module.noise_priors if groups else module.noise_priors[labels[0]], groups)
    columns = [*range(size), *(size + labels.index(label) for label in sorted(labels))]
    angles = {"periodic": module.periodic} if hasattr(module, "periodic") else {}
    prior = faki.Prior(module.priors, **angles)
    return Benchmark(name.split("_")[0], prior, module.forward, gamma, module.y, draws[:, columns])


def _read_table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def _load_nist(data: Path, name: str) -> Benchmark:
    """Uniform priors, and the certified residual sd as the noise."""
    text = (data / "nist" / f"{name}.dat").read_text()
    (noise,) = re.findall(r"Residual Standard Deviation: +(\S+)", text)
    y, *inputs = np.loadtxt(text.splitlines()[60:]).T
    rows = [line.split(",") for line in (data / "nist" / "priors.csv").read_text().splitlines()]
    priors = {row[1]: stats.uniform(float(row[2]), float(row[3]) - float(row[2])) for row in rows if row[0] == name}

    def forward(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _NIST[name](b.T[..., None], *inputs)

    reference = _read_table(data / "nist" / f"{name}_reference.csv")
    return Benchmark(
        name, faki.Prior(priors), forward, float(noise) ** 2, np.log(y) if name == "Nelson" else y, reference
    )


def _load_arma(data: Path) -> Benchmark:
    y = _read_table(data / "arma11" / "data.csv")

    def forward(x: np.ndarray) -> np.ndarray:
        return np.array([y - signal.lfilter([1], [1, theta], y - mu - phi * np.r_[mu, y[:-1]]) for mu, phi, theta in x])

    prior = faki.Prior({"mu": stats.norm(0, 10), "phi": stats.norm(0, 2), "theta": stats.norm(0, 2)})
    gamma = faki.UnknownNoise(stats.halfcauchy(scale=2.5))
    return Benchmark("arma11", prior, forward, gamma, y, _read_table(data / "arma11" / "reference.csv"))
