"""Eleven daily updates of an epidemic model by `reuse=`, against a fresh fit on each day."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import faki
from experiments.harness import options, score
from experiments.harness.tables import print_table

DAY_COUNT, MEMBER_COUNT, NOISE_STD, POPULATION = 11, 100, 640.0, 19.54e6
PRIOR = faki.Prior(
    {"R0": stats.loguniform(1.5, 5), "rate": stats.loguniform(0.01, 0.2), "I0": stats.loguniform(1e3, 1e4)}
)


def simulate_cases(day_count: int, x: np.ndarray, step: float = 0.25) -> np.ndarray:
    """The infected people of an SIR model on each day, by the midpoint rule."""
    ratio, rate, infected = x.T
    states = [np.stack([POPULATION - infected, infected])]

    def compute_slope(state: np.ndarray) -> np.ndarray:
        infections = ratio * rate * state[0] * state[1] / POPULATION
        return np.stack([-infections, infections - rate * state[1]])

    for _ in range(round((day_count - 1) / step)):
        states.append(states[-1] + step * compute_slope(states[-1] + step / 2 * compute_slope(states[-1])))
    return np.array(states)[:: round(1 / step), 1].T


def fit_days(y: np.ndarray, seed: int, reuse: faki.Result | None = None) -> faki.Result:
    inversion = faki.FAKI(partial(simulate_cases, len(y)), NOISE_STD**2, emulator="auto", seed=seed)
    with warnings.catch_warnings(action="ignore", category=faki.InversionWarning):
        return inversion.fit(PRIOR.sample(MEMBER_COUNT, seed), y, reuse=reuse)


def list_rows(seeds: range, day_count: int) -> Iterator[list[object]]:
    for seed in seeds:
        truth = np.asarray(PRIOR.sample(MEMBER_COUNT, seed + 1).values)[:1]
        y = simulate_cases(day_count, truth)[0] + NOISE_STD * np.random.default_rng(seed).normal(size=day_count)
        fresh = [fit_days(y[: day + 1], seed) for day in range(day_count)]
        updates = fresh[:1]
        for day in range(1, day_count):
            updates.append(fit_days(y[: day + 1], seed, updates[-1]))
        error = score.compute_error(updates[-1].samples, fresh[-1].samples)
        counts = [sum(fit.n_evaluations for fit in fits) for fits in (updates, fresh)]
        yield [seed, error, sum(fit.verdict == "reliable" for fit in updates), *counts]


def main() -> None:
    parser = options.create_parser(__doc__, seeds=3)
    parser.add_argument("--first", type=int, default=100, help="the seed of the first data set")
    args = parser.parse_args()
    header = ["Data", "Error against one fit", "Reliable days", "Model runs", "In fresh fits"]
    seeds = range(args.first, args.first + (1 if args.quick else args.seeds))
    print_table(header, list_rows(seeds, 2 if args.quick else DAY_COUNT))


if __name__ == "__main__":
    main()
