"""The emulator with `InternalVariability`, on two Lorenz models and on a linear model with an exact posterior."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import faki
from experiments.harness import options, outcomes, score
from experiments.harness.tables import print_table
from experiments.problems.published import load_module

# The model, the windows of the control run and of the data, and the budget.
LORENZ = {
    "lorenz63": ("lorenz63", 2000, 1, 500),
    "lorenz96": ("lorenz96", 2000, 1, 500),
    "short_control": ("lorenz96", 30, 1, 1000),
    "no_control": ("lorenz96", 0, 1, 1000),
    "long_record": ("lorenz96", 2000, 10, 1000),
}
_MEMBERS = 50
_FAR = 0.5  # the score by which verdicts are judged
_VERDICTS = ("reliable", "approximate", "unreliable")


@dataclass(frozen=True)
class Case:
    forward: Callable[..., np.ndarray]
    Gamma: faki.InternalVariability
    prior: faki.Prior
    y: np.ndarray
    reference: np.ndarray
    budget: int


def build_lorenz_case(name: str, number: int, data: Path, cache: Path) -> Case:
    model, control, windows, budget = LORENZ[name]
    problem = getattr(load_module(data, "chaotic"), model)(number, windows)
    if not (path := cache / f"{model}-{windows}-{number}.npy").exists():
        np.save(path, problem.reference)
    Gamma = faki.InternalVariability(problem.control[:control] if control else None, windows=windows)
    return Case(problem.forward, Gamma, faki.Prior(problem.priors), problem.y, np.load(path), budget)


def build_linear_case(number: int) -> Case:
    """Four parameters and 40 outputs, whose scatter is correlated. The reference knows its true covariance."""
    rng, indices = np.random.default_rng(number), np.arange(40)
    slope, scatter, variance = 3 * rng.normal(size=(40, 4)), 0.7 ** abs(indices[:, None] - indices), 0.25

    def forward(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return x @ slope.T + rng.multivariate_normal(np.zeros(40), scatter, len(x))

    repeats = forward(np.repeat(rng.normal(size=(1, 4)), 2001, axis=0), rng)
    y, weighted = rng.normal(repeats[0], variance**0.5), np.linalg.solve(scatter + variance * np.eye(40), slope)
    covariance = np.linalg.inv(np.eye(4) + slope.T @ weighted)
    reference = rng.multivariate_normal(covariance @ weighted.T @ y, covariance, 20_000)
    prior = faki.Prior({"k": stats.norm(np.zeros(4))})
    return Case(forward, faki.InternalVariability(repeats[1:], noise=variance), prior, y, reference, 500)


def fit(name: str, case: Case, seed: int, device: str) -> dict[str, Any]:
    method = faki.FAKI(
        case.forward, case.Gamma, emulator="auto", max_evaluations=case.budget, seed=seed, device=device, progress=False
    )
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        result = method.fit(case.prior.sample(_MEMBERS, seed), case.y)
    error, seconds = score.compute_error(result.samples, case.reference), time.process_time() - began
    outcome = {"problem": name, "method": "emulator", "seed": seed, "error": error, "own": result.error}
    return outcome | {"verdict": result.verdict, "runs": result.n_evaluations, "seconds": seconds}


def main() -> None:
    parser = options.create_parser(__doc__, seeds=5)
    parser.add_argument("--parts", nargs="+", choices=[*LORENZ, "linear"], default=[*LORENZ, "linear"])
    parser.add_argument("--first", type=int, default=1, help="the first number of the data")
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added")
    arguments = parser.parse_args()
    if arguments.data is None and arguments.parts != ["linear"]:
        parser.error("the Lorenz problems need --data")
    arguments.out.mkdir(parents=True, exist_ok=True)
    fits: list[dict[str, Any]] = []

    def rows() -> Iterator[list[object]]:
        for name in arguments.parts:
            for number in range(arguments.first, arguments.first + (1 if arguments.quick else arguments.seeds)):
                case = (
                    build_linear_case(number)
                    if name == "linear"
                    else build_lorenz_case(name, number, arguments.data, arguments.out)
                )
                fits.append(fit(name, case, number, arguments.device))
                outcomes.append(fits[-1], arguments.lines)
            selected = [outcome for outcome in fits if outcome["problem"] == name]
            error, estimate, runs, seconds = (
                float(np.median([outcome[key] for outcome in selected])) for key in ("error", "own", "runs", "seconds")
            )
            reliable = sum(outcome["verdict"] == "reliable" for outcome in selected)
            yield [name, error, max(outcome["error"] for outcome in selected), estimate, int(runs), reliable, seconds]

    print_table(["Problem", "Error", "Worst", "`result.error`", "Model runs", "Reliable", "CPU seconds"], rows())
    counts = [
        [within, *(sum(o["verdict"] == v and (o["error"] <= _FAR) == near for o in fits) for v in _VERDICTS)]
        for within, near in ((f"within {_FAR}", True), ("beyond it", False))
    ]
    print_table(["Error", *_VERDICTS], counts)


if __name__ == "__main__":
    main()
