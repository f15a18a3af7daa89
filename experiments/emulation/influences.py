"""Sensitivities and data worth against exact values on linear models, and sensitivities against SALib's.

The comparison with SALib needs `pip install SALib`.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import faki
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table

METHODS: dict[str, tuple[int, dict[str, Any]]] = {
    "Emulator, J = 50": (50, {"emulator": "auto"}),
    "EKI, J = 2,000": (2000, {}),
}


def compute_exact_indices(covariance: np.ndarray, slope: np.ndarray, entries: list[np.ndarray]) -> np.ndarray:
    """The (2, entries) first and total shares of a linear output of Gaussian parameters."""

    def explained(known: np.ndarray) -> float:
        shared = covariance[known] @ slope
        return shared @ np.linalg.solve(covariance[np.ix_(known, known)], shared) / (slope @ covariance @ slope)

    return np.array([[explained(at), 1 - explained(np.setdiff1d(np.arange(len(slope)), at))] for at in entries]).T


def compute_exact_worth(prior: np.ndarray, design: np.ndarray, gamma: np.ndarray, sd: float) -> np.ndarray:
    """The last output's sd without each of the observed ones, which come first, and then with each of the others."""
    count, every = len(gamma), design @ prior @ design.T
    noise = sd**2 * np.eye(len(design))
    noise[:count, :count] = gamma
    sets = [np.delete(np.arange(count), row) for row in range(count)]
    sets += [np.r_[np.arange(count), row] for row in range(count, len(design))]
    left = [
        every[-1, -1] - every[-1, at] @ np.linalg.solve((every + noise)[np.ix_(at, at)], every[at, -1]) for at in sets
    ]
    return np.sqrt(left)


def run_linear_trial(seed: int, method: str, cells: int) -> tuple[float, float, float]:
    """The worst errors of the shares and of the sds, and the seconds they took. The field has `cells` a side."""
    rng, (members, settings) = np.random.default_rng(seed), METHODS[method]
    first = faki.Field((cells, cells), cells / 3) if cells else stats.norm(np.zeros(3))
    prior, size = faki.Prior({"k": first, "a": stats.norm(), "b": stats.norm()}), cells**2 or 3
    covariance, design = np.eye(size + 2), rng.normal(size=(9, size + 2))
    if cells:
        positions = np.indices((cells, cells)).reshape(2, -1).T
        scaled = 3**0.5 * np.linalg.norm(positions[:, None] - positions, axis=2) / (cells / 3)
        covariance[:size, :size] = (1 + scaled) * np.exp(-scaled)
        bumps = np.exp(-np.square(positions - rng.uniform(0, cells, (9, 1, 2))).sum(2) / (cells / 5) ** 2)
        design[:, :size], design[:, size:] = bumps / bumps.sum(1, keepdims=True), design[:, size:] / 2
    gamma = 0.2**2 * (0.6 * (seed % 2)) ** np.abs(np.arange(6) - np.arange(6)[:, None])
    y = np.r_[design[:6] @ prior.sample(2, seed=seed + 1).values[0], np.full(3, np.nan)]
    full = np.eye(9)
    full[:6, :6] = gamma
    result = _fit(lambda x: x @ design.T, full, prior.sample(members, seed=seed), y, seed=seed, **settings)
    started = time.process_time()
    fractions, worth = result.sensitivity("y[8]"), result.data_worth("y[8]", 0.1)
    seconds, gain = time.process_time() - started, covariance @ design[:6].T
    posterior = covariance - gain @ np.linalg.solve(design[:6] @ gain + gamma, gain.T)
    exact = compute_exact_indices(posterior, design[-1], np.split(np.arange(size + 2), [size, size + 1]))
    worth_error = np.abs(worth["sd"] / compute_exact_worth(covariance, design, gamma, 0.1) - 1).max()
    return np.abs([fractions["first"], fractions["total"]] - exact).max(), worth_error, seconds


def compute_ishigami(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def compute_sobol_g(x: np.ndarray) -> np.ndarray:
    weights = np.array([0, 1, 4.5, 9, 99])
    return ((np.abs(2 * x / np.pi) + weights) / (1 + weights)).prod(1)


def compare_with_salib(seeds: int) -> Iterator[list[object]]:
    """The datum says nothing, so the posterior is the prior, and its parameters are independent as SALib needs."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    for name, function, size in (("Ishigami", compute_ishigami, 3), ("Sobol's g", compute_sobol_g, 5)):
        names = [f"x{index}" for index in range(size)]
        problem = {"num_vars": size, "names": names, "bounds": [[-np.pi, np.pi]] * size}
        outputs = function(sample(problem, 2**15, calc_second_order=False, seed=0))
        peer = analyze(problem, outputs, calc_second_order=False, num_resamples=2, seed=1)
        prior = faki.Prior(dict.fromkeys(names, stats.uniform(-np.pi, 2 * np.pi)))
        for method, (members, settings) in (METHODS | {"EKI, J = 2,000": (2000, {"refine": 1})}).items():
            gaps = []
            for seed in range(seeds):
                model = lambda x, function=function: np.c_[x[:, 0], function(x)]  # noqa: E731
                result = _fit(model, 1e6, prior.sample(members, seed=seed), [0, np.nan], seed=seed, **settings)
                table = result.sensitivity("y[1]")
                gaps.append(np.abs([table["first"] - peer["S1"], table["total"] - peer["ST"]]).max())
            yield [name, method + ", one sweep" * ("refine" in settings), float(np.median(gaps)), max(gaps)]


def _fit(model: Callable[..., Any], gamma: Any, members: Any, y: Any, **settings: Any) -> faki.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        return faki.EKI(model, gamma, progress=False, **settings).fit(members, y)


def main() -> None:
    arguments = create_parser(__doc__, seeds=4).parse_args()
    print_table(
        ["Parameters", "Method", "Shares: worst error", "Data worth: worst relative error", "Seconds for both"],
        (
            [
                (cells**2 or 3) + 2,
                method,
                *np.max([run_linear_trial(s, method, cells) for s in range(arguments.seeds)], 0).tolist(),
            ]
            for cells in ((0,) if arguments.quick else (0, 50))
            for method in METHODS
        ),
    )
    if not arguments.quick:
        print_table(["Function", "Method", "Gap to SALib: median", "Worst"], compare_with_salib(arguments.seeds))


if __name__ == "__main__":
    main()
