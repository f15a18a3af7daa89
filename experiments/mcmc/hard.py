"""Sweeps and plain Kalman steps on hard posteriors, with verdicts against errors. The published sets need `--data`."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import faki
from experiments.harness import options, outcomes, score
from experiments.harness.tables import print_table
from experiments.problems import families, published
from experiments.problems.published import Benchmark

MEMBERS = 200
METHODS: dict[str, dict[str, Any]] = {
    "sweeps": {"moves": 1, "refine": "auto", "max_evaluations": 30_000},
    "large": {"moves": 1, "refine": "auto"},
    "kalman": {"max_evaluations": 12_000},
}
VERDICTS = ("reliable", "approximate", "unreliable")
PARTS = ("sweeps", "kalman", "modes", "random", "large")
FIRST_RANDOM = 5000  # no threshold was chosen with these problems in view
WEIGHT_ERROR = 0.07

Run = dict[str, Any]


def solve(problem: Benchmark, method: str, seed: int, args: Namespace, runs: list[Run]) -> faki.Result:
    """Add the run's figures to `runs`, and to the file of `--lines`."""
    settings = METHODS[method]
    if method == "sweeps" and args.draws:
        settings = settings | {"draws": args.draws, "max_evaluations": settings["max_evaluations"] + 15 * args.draws}
    inversion = faki.FAKI(problem.forward, problem.gamma, seed=seed, device=args.device, **settings)
    result = inversion.fit(problem.prior.sample(MEMBERS, seed), problem.y)
    error, limit = problem.error(result), score.limit(len(result.samples))
    figures = {"error": error, "limit": limit, "right": error <= limit, "verdict": result.verdict}
    runs.append({"problem": problem.name, "method": method, "seed": seed, **figures, "runs": result.n_evaluations})
    outcomes.append(runs[-1], args.lines)
    return result


def iterate_published_rows(method: str, args: Namespace, runs: list[Run]) -> Iterator[list[object]]:
    for name in args.problems:
        for seed in range(args.seeds):
            solve(published.load(args.data, name), method, seed, args, runs)
        latest = runs[-args.seeds :]
        errors, verdicts = (
            ", ".join(f"{run[key]:{form}}" for run in latest) for key, form in (("error", ".2f"), ("verdict", ""))
        )
        yield [
            name,
            f"{sum(run['right'] for run in latest)} of {len(latest)}",
            errors,
            verdicts,
            max(run["runs"] for run in latest),
        ]


def iterate_mode_rows(args: Namespace, runs: list[Run]) -> Iterator[list[object]]:
    cases = [(2, 2)] if args.quick else [(count, size) for count in (2, 4) for size in (2, 5, 10)]
    for count, size in cases:
        gaps = []
        for seed in range(args.mode_seeds):
            problem = families.build_multimodal_problem(count, size, seed)
            samples = solve(problem, "sweeps", seed, args, runs).samples
            gaps.append(
                np.abs(
                    compute_mode_weights(problem, samples, count)
                    - compute_mode_weights(problem, problem.reference, count)
                ).max()
            )
        within = f"{sum(gap <= WEIGHT_ERROR for gap in gaps)} of {len(gaps)}"
        yield [count, size, within, float(max(gaps)), max(run["runs"] for run in runs[-len(gaps) :])]


def compute_mode_weights(problem: families.Exact, samples: np.ndarray, count: int) -> np.ndarray:
    signs = problem.unrotated(samples)[:, : count // 2] > 0
    return np.bincount(signs @ 2 ** np.arange(count // 2), minlength=count) / len(samples)


def iterate_verdict_rows(runs: list[Run]) -> Iterator[list[object]]:
    bands = ("right", "wrong, off by at most 1", "off by 1 to 2", "off by more than 2")
    counts = Counter(
        (run["method"], 0 if run["right"] else 1 + (run["error"] > 1) + (run["error"] > 2), run["verdict"])
        for run in runs
    )
    for method in sorted({run["method"] for run in runs}):
        for band, name in enumerate(bands):
            yield [method, name, *(counts[method, band, verdict] for verdict in VERDICTS)]


def main() -> None:
    parser = options.create_parser(__doc__, seeds=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the tables to make")
    parser.add_argument("--problems", nargs="+", default=published.ORDINARY + published.HARD, help="published ones")
    parser.add_argument("--mode-seeds", type=int, default=10, help="repeats of each problem with several modes")
    parser.add_argument("--draws", type=int, help="pooled draws of the sweeps; 2,000 show a missing tenth of the mass")
    parser.add_argument("--random", type=int, default=70, help="the number of random problems")
    parser.add_argument("--large", type=int, default=12, help="the number of those with 23 to 37 parameters")
    parser.add_argument("--lines", type=Path, help="a file to which each run is added as a line of JSON")
    args = parser.parse_args()
    if args.quick:
        args.seeds, args.mode_seeds, args.random, args.large, args.problems = 1, 1, 0, 0, args.problems[:1]
    warnings.simplefilter("ignore", faki.InversionWarning)
    runs: list[Run] = []
    for method in (part for part in args.parts if part in ("sweeps", "kalman") and args.data):
        header = [f"Problem, with {method}", "Right", "Errors", "Verdicts", "Most model runs"]
        print_table(header, iterate_published_rows(method, args, runs))
    if "modes" in args.parts:
        header = ["Modes", "d", f"All weights within {WEIGHT_ERROR}", "Largest error", "Most model runs"]
        print_table(header, iterate_mode_rows(args, runs))
    for seed in range(FIRST_RANDOM, FIRST_RANDOM + args.random * ("random" in args.parts)):
        solve(families.draw_random_problem(seed), "sweeps", seed, args, runs)
    for seed in range(FIRST_RANDOM, FIRST_RANDOM + args.large * ("large" in args.parts)):
        solve(families.draw_large_problem(seed), "large", seed, args, runs)
    print_table(["Method", "Error", *VERDICTS], iterate_verdict_rows(runs))


if __name__ == "__main__":
    main()
