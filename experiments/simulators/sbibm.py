"""GEKI(emulator="auto") on six tasks of sbibm, by its classifier score. Needs `--data` and scikit-learn.

Each fit has ten rounds. The classifier takes longer than the fits; `--no-classifier` leaves it out. Observations 1 and
2 are sbibm's. Any other number is a seed for data from the prior, with reference draws from the exact likelihood.
"""

import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from experiments.harness.options import create_parser
from experiments.harness.score import compute_error
from experiments.harness.tables import print_table
from experiments.problems import sbibm_tasks

ROUNDS = 10
TASKS = ("two_moons", "gaussian_mixture", "sir", "bernoulli_glm", "slcp", "lotka_volterra")
BEST_PUBLISHED = {  # the mean over observations 1 and 2 of the best method for each task, from sbi-benchmark/results
    1000: dict(zip(TASKS, (0.575, 0.684, 0.648, 0.611, 0.942, 0.912), strict=True)),
    10_000: dict(zip(TASKS, (0.520, 0.547, 0.535, 0.544, 0.724, 0.760), strict=True)),
}
HEADER = ["Simulations", "Task", "C2ST", "Mean", "Best published", "Error, in sds", "Verdicts", "Most seconds"]


def fit_task(task: str, observation: int, budget: int, options: Namespace) -> tuple[float, float, str, float]:
    """The classifier score, the error of the quantiles, the verdict and the time."""
    problem = sbibm_tasks.load_tasks(options.data)[task]
    y, exact = sbibm_tasks.load_observation(options.data, task, observation)
    settings = {"emulator": "auto", "max_evaluations": budget, "draws": sbibm_tasks.DRAWS, "device": options.device}
    started = time.perf_counter()
    result = problem.fit_geki(y, budget // ROUNDS, observation, **settings)
    seconds = time.perf_counter() - started
    result.save(options.out / f"{task}_{observation}_{budget}.faki")
    score = np.nan if options.no_classifier else sbibm_tasks.compute_c2st(result.samples, exact)
    return score, compute_error(result.samples, exact), result.verdict, seconds


def iterate_rows(options: Namespace) -> Iterator[list[object]]:
    for budget in options.budgets:
        means, best = [], BEST_PUBLISHED[budget]
        for task in options.tasks:
            fits = [fit_task(task, observation, budget, options) for observation in options.observations]
            scores, errors, verdicts, seconds = zip(*fits, strict=True)
            means.append(float(np.mean(scores)))
            each = [
                ", ".join(f"{value:.{digits}f}" for value in values) for values, digits in ((scores, 3), (errors, 2))
            ]
            yield [budget, task, each[0], means[-1], best[task], each[1], ", ".join(verdicts), max(seconds)]
        yield [
            budget,
            "Mean",
            "",
            float(np.mean(means)),
            float(np.mean([best[task] for task in options.tasks])),
            "",
            "",
            "",
        ]


def main() -> None:
    arguments = create_parser(__doc__)
    arguments.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    arguments.add_argument("--budgets", nargs="+", type=int, choices=list(BEST_PUBLISHED), default=list(BEST_PUBLISHED))
    arguments.add_argument("--observations", nargs="+", type=int, default=[1, 2])
    arguments.add_argument("--no-classifier", action="store_true")
    options = arguments.parse_args()
    if options.data is None:
        arguments.error("this experiment needs --data, a folder with sbibm's files; see docs/results.md")
    if options.quick:
        options.tasks, options.budgets, options.observations, options.no_classifier = TASKS[:1], [1000], [1], True
    options.out.mkdir(parents=True, exist_ok=True)
    print_table(HEADER, iterate_rows(options))


if __name__ == "__main__":
    main()
