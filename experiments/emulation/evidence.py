"""The log evidence with many parameters against its exact value, on linear fields and on nonlinear problems."""

import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from experiments.harness import options
from experiments.harness.outcomes import fit_problem
from experiments.harness.tables import print_table
from experiments.problems import families
from experiments.problems.linear_fields import FieldProblem, build_field_problem

MEMBER_COUNT, MEASUREMENT_COUNT, NOISE_STD = 100, 20, 0.1
SIDES = {"100": 10, "1024": 32, "10000": 100}


def build_problem(part: str, seed: int, radius: float) -> FieldProblem | families.Exact:
    """A field's correlation length is a fifth of its side."""
    if part == "nonlinear":
        return families.draw_nonlinear_problem(seed, sizes=(21, 40))
    side = SIDES[part]
    return build_field_problem(
        side, side / 5, MEASUREMENT_COUNT, radius, NOISE_STD, np.random.default_rng([seed, side])
    )


def list_rows(args: Namespace) -> Iterator[list[object]]:
    for part in args.parts:
        for seed in range(args.first, args.first + args.seeds):
            problem, started = build_problem(part, seed, args.radius), time.process_time()
            settings = {"emulator": "auto", "max_evaluations": args.budget, "draws": 200}
            result = fit_problem(problem, "emulator", MEMBER_COUNT, seed, None, **settings)[1]
            error = None if result.log_evidence is None else result.log_evidence - problem.log_evidence
            row = [part, len(result.names), result.n_evaluations, result.verdict, problem.log_evidence, error]
            yield [*row, result.evidence.get("emulator_error"), time.process_time() - started]


def main() -> None:
    parser = options.create_parser(__doc__, seeds=3)
    parser.add_argument("--parts", nargs="+", choices=[*SIDES, "nonlinear"], default=[*SIDES, "nonlinear"])
    parser.add_argument("--first", type=int, default=100, help="the seed of the first problem")
    parser.add_argument("--budget", type=int, default=500, help="max_evaluations")
    parser.add_argument("--radius", type=float, default=4, help="in cells, of the average that a measurement takes")
    args = parser.parse_args()
    if args.quick:
        args.parts, args.seeds = ["100"], 1
    header = ["Problem", "d", "Model runs", "Verdict", "Exact", "Error", "Stated error", "CPU seconds"]
    print_table(header, list_rows(args))


if __name__ == "__main__":
    main()
