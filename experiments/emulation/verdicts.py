"""Verdicts against errors: the emulator on unequal modes and on random problems, and any fits recorded before.

`--earlier` takes the files that `--lines` of the other experiments wrote.
"""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.harness import options, outcomes
from experiments.harness.outcomes import Outcome, fit_problem
from experiments.harness.tables import print_table
from experiments.problems import families
from experiments.problems.ambiguous import FAMILIES, draw_ambiguous_problem

VERDICTS = ("reliable", "approximate", "unreliable")
BANDS = ("right", "wrong, off by at most 1", "off by 1 to 2", "off by more than 2")


def iterate_mode_rows(args: Namespace, all_outcomes: list[Outcome]) -> Iterator[list[object]]:
    for count, size in [(count, size) for count in (2, 4) for size in (2, 5, 10)][: 1 if args.quick else None]:
        gaps = []
        for seed in range(args.seeds):
            problem = families.build_multimodal_problem(count, size, seed)
            outcome, result = fit_problem(
                problem, "emulator", 50, seed, args.lines, emulator="auto", max_evaluations=1500
            )
            ours, exact = (
                np.bincount(
                    (problem.unrotated(draws)[:, : count // 2] > 0) @ 2 ** np.arange(count // 2), minlength=count
                )
                / len(draws)
                for draws in (result.samples, problem.reference)
            )
            gaps.append(float(np.abs(ours - exact).max()))
            all_outcomes.append(outcome)
        within = f"{sum(gap <= 0.07 for gap in gaps)} of {len(gaps)}"
        yield [count, size, within, max(gaps), max(outcome["runs"] for outcome in all_outcomes[-len(gaps) :])]


def iterate_evidence_rows(args: Namespace, all_outcomes: list[Outcome]) -> Iterator[list[object]]:
    gaps = []
    for seed in range(args.first, args.first + args.random):
        problem = families.draw_random_problem(seed)
        outcome, result = fit_problem(problem, "emulator", 50, seed, args.lines, emulator="auto", max_evaluations=3000)
        all_outcomes.append(outcome)
        if "emulator" in result.evidence:
            gaps.append(abs(result.evidence["emulator"] - problem.log_evidence))
    yield [args.random, len(gaps), sum(gap <= 0.2 for gap in gaps), float(np.median(gaps)), float(max(gaps))]


def iterate_symmetry_rows(args: Namespace, all_outcomes: list[Outcome]) -> Iterator[list[object]]:
    selected, settings = [], {"emulator": "auto", "max_evaluations": 1500}
    for seed in range(args.first, args.first + args.ambiguous):
        selected.append(fit_problem(draw_ambiguous_problem(seed), "emulator", 50, seed, args.lines, **settings)[0])
    all_outcomes += selected
    for name in (*FAMILIES, "All"):
        if some := [outcome for outcome in selected if name in (outcome["problem"], "All")]:
            reliable = [outcome["right"] for outcome in some if outcome["verdict"] == "reliable"]
            runs = (round(float(np.median([outcome[key] for outcome in some]))) for key in ("runs", "search_runs"))
            yield [
                name,
                len(some),
                sum(outcome["right"] for outcome in some),
                len(reliable),
                reliable.count(False),
                *runs,
            ]


def iterate_verdict_rows(all_outcomes: list[Outcome]) -> Iterator[list[object]]:
    def band(outcome: Outcome) -> int:
        return 0 if outcome["right"] else 1 + (outcome["error"] > 1) + (outcome["error"] > 2)

    for method in sorted({outcome["method"] for outcome in all_outcomes}):
        for number, name in enumerate(BANDS):
            verdicts = [
                outcome["verdict"]
                for outcome in all_outcomes
                if outcome["method"] == method and band(outcome) == number
            ]
            yield [method, name, *map(verdicts.count, VERDICTS)]


def main() -> None:
    parser = options.create_parser(__doc__)
    parser.add_argument("--random", type=int, default=130, help="the number of random problems")
    parser.add_argument("--ambiguous", type=int, default=200, help="and of those with symmetries and plateaus")
    parser.add_argument("--first", type=int, default=10_000, help="their first seed; no threshold was chosen on these")
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added as a line of JSON")
    parser.add_argument("--earlier", type=Path, nargs="*", default=[])
    args = parser.parse_args()
    if args.quick:
        args.seeds, args.random, args.ambiguous = 1, 1, 1
    all_outcomes = outcomes.read(args.earlier)
    if args.seeds:
        print_table(
            ["Modes", "d", "All weights within 0.07", "Largest error", "Most model runs"],
            iterate_mode_rows(args, all_outcomes),
        )
    if args.random:
        print_table(
            ["Problems", "With an evidence", "Within 0.2", "Median error", "Largest"],
            iterate_evidence_rows(args, all_outcomes),
        )
    if args.ambiguous:
        header = [
            "Family",
            "Problems",
            "Right",
            "Reliable",
            "Reliable but wrong",
            "Model runs",
            "Of those, the search's",
        ]
        print_table(header, iterate_symmetry_rows(args, all_outcomes))
    print_table(["Method", "Error", *VERDICTS], iterate_verdict_rows(all_outcomes))


if __name__ == "__main__":
    main()
