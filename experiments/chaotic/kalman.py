"""Kalman steps on chaotic models: their errors and verdicts, and a neural closure fitted within a budget."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import faki
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table
from experiments.problems.published import load_module

PARTS = ("verdicts", "closure")
MEMBERS, BUDGET, DATA = 50, 1000, 5  # the last is the number of sets of observations that the seeds share


def iterate_verdict_rows(data: Path, seeds: int) -> Iterator[list[object]]:
    for name in ("lorenz63", "lorenz96"):
        make = getattr(load_module(data, "chaotic"), name)
        problems = [make(1 + number) for number in range(min(DATA, seeds))]
        control = problems[0].control
        noises = {
            "the control run's covariance": problems[0].Gamma,
            "InternalVariability, 2,000 windows": faki.InternalVariability(control),
            "InternalVariability, 30 windows": faki.InternalVariability(control[:30]),
            "InternalVariability, no control run": faki.InternalVariability(),
        }
        for label, Gamma in noises.items():
            fits = np.array([_fit(problems[seed % DATA], Gamma, seed) for seed in range(seeds)])
            offset, width, runs = (float(value) for value in np.median(fits[:, :3], axis=0))
            yield [name, label, offset, float(fits[:, 0].max()), width, round(runs), f"{fits[:, 3].sum():g} of {seeds}"]


def _fit(problem: Any, Gamma: object, seed: int) -> tuple[float, float, int, bool]:
    members = faki.Prior(problem.priors).sample(MEMBERS, seed=seed)
    result = faki.EKI(problem.forward, Gamma, seed=seed, progress=False).fit(members, problem.y)
    mean, sd = problem.reference.mean(0), problem.reference.std(0)
    offset, width = np.abs((result.mean - mean) / sd).max(), (result.std / sd).mean()
    return offset, width, result.n_evaluations, result.verdict == "unreliable"


def iterate_closure_rows(data: Path, seeds: int) -> Iterator[list[object]]:
    problem = load_module(data, "chaotic", "closure.py")
    for schedule in ("budget", None):
        errors, betas = [], []
        for seed in range(seeds):
            settings: dict[str, Any] = {"schedule": schedule, "max_evaluations": BUDGET, "seed": seed}
            members = problem.prior.sample(MEMBERS, seed=seed, like=problem.y)
            result = faki.EKI(problem.forward, problem.Gamma, progress=False, **settings).fit(members, problem.y)
            errors.append(float(problem.score(result.samples).split(",")[0].split()[-1]))
            betas.append(result.betas[-1])
        yield [schedule or "adaptive", float(np.median(errors)), ", ".join(map(str, errors)), float(np.median(betas))]


def main() -> None:
    options = create_parser(__doc__, seeds=20)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = options.parse_args()
    if args.data is None:
        options.error("--data must name the folder that holds chaotic/")
    seeds = 1 if args.quick else args.seeds
    warnings.simplefilter("ignore", faki.InversionWarning)
    if "verdicts" in args.parts:
        header = ["Model", "Gamma", "Mean's offset, sds", "At worst", "Ratio of sds", "Runs", "Unreliable"]
        print_table(header, iterate_verdict_rows(args.data, seeds))
    if "closure" in args.parts:
        print_table(
            ["Schedule", "Closure error", "By seed", "β at the end"], iterate_closure_rows(args.data, min(DATA, seeds))
        )


if __name__ == "__main__":
    main()
