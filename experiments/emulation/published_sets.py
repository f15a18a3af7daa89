"""The emulator on the published sets, beside refine="auto" and PyVBMC. It needs `--data`.

PyVBMC runs if it is installed. `--parts` picks the tables.
"""

import importlib.util
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.baselines import vbmc
from experiments.harness import options
from experiments.harness.outcomes import Outcome, fit_problem
from experiments.harness.tables import print_table
from experiments.problems import published

PEER_PROBLEMS = ("Misra1b", "BoxBOD", "Chwirut1", "Rat43")
PARTS = ("ordinary", "refine", "peer", "hard")


def compute_medians(outcomes: list[Outcome]) -> list[object]:
    right = f"{sum(outcome['right'] for outcome in outcomes)} of {len(outcomes)}"
    error, runs, rounds, seconds = (
        float(np.median([outcome[key] for outcome in outcomes])) for key in ("error", "runs", "rounds", "seconds")
    )
    return [right, error, round(runs), rounds, seconds]


def iterate_rows(
    names: list[str], members: int, cap: int | None, args: Namespace, beside: bool
) -> Iterator[list[object]]:
    all_outcomes = []
    for name in (name for name in names if name in args.problems):
        problem = published.load(args.data, name)
        settings = {"emulator": "auto", "max_evaluations": cap, "device": args.device}
        outcomes = [
            fit_problem(problem, "emulator", members, seed, args.lines, **settings)[0] for seed in range(args.seeds)
        ]
        all_outcomes += outcomes
        yield [name, "emulator", *compute_medians(outcomes)]
        if beside and "refine" in args.parts:
            settings = {"refine": "auto", "max_evaluations": 12_000, "device": args.device}
            refined = [
                fit_problem(problem, "refine", 200, seed, args.lines, **settings)[0] for seed in range(args.peer_seeds)
            ]
            yield ["", 'refine="auto", J = 200', *compute_medians(refined)]
        if beside and "peer" in args.parts and name in PEER_PROBLEMS and importlib.util.find_spec("pyvbmc"):
            peer = [vbmc.sample(problem, seed) for seed in range(args.peer_seeds)]
            peer_outcomes = [{"right": e <= 0.3, "error": e, "runs": n, "rounds": n, "seconds": s} for e, n, s in peer]
            yield ["", "PyVBMC", *compute_medians(peer_outcomes)]
    yield ["All", "emulator", *compute_medians(all_outcomes)]


def main() -> None:
    parser = options.create_parser(__doc__, seeds=5)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", default=published.ORDINARY + published.HARD)
    parser.add_argument("--peer-seeds", type=int, default=1, help="repeats of the other two methods")
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added as a line of JSON")
    args = parser.parse_args()
    if args.data is None:
        parser.error("--data is needed")
    if args.quick:
        args.seeds, args.problems, args.parts = 1, ["BoxBOD"], ["ordinary"]
    header = ["Problem", "Method", "Right", "Error", "Model runs", "Rounds", "Seconds"]
    if "ordinary" in args.parts:
        print_table(header, iterate_rows(published.ORDINARY, 50, None, args, beside=True))
    if "hard" in args.parts:
        print_table(header, iterate_rows(published.HARD, 100, 3000, args, beside=False))


if __name__ == "__main__":
    main()
