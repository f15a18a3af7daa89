"""The plain call, whose correction removes the bias of Kalman steps, beside `correction=None`.

The part "random" starts from bare prior samples on problems that are drawn at random. The parts "ordinary" and
"heat" start from a `Prior`, and "ordinary" needs `--data`.
"""

import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import faki
from experiments.benchmark.references import load_reference
from experiments.benchmark.tasks import build_task
from experiments.harness import options, score
from experiments.harness.outcomes import Outcome, append
from experiments.harness.tables import print_table
from experiments.problems import families, heat, published

PARTS = ("random", "ordinary", "heat")
MAX_MOMENT_ERROR = 0.2


def compute_moment_error(samples: np.ndarray, reference: np.ndarray) -> float:
    """The worst of a mean's error in sds and an sd's relative error."""
    std = reference.std(0)
    return float(max((abs(samples.mean(0) - reference.mean(0)) / std).max(), abs(samples.std(0) / std - 1).max()))


def fit_problem(problem: published.Benchmark, members: Any, seed: int, args: Namespace, **settings: Any) -> Outcome:
    inversion = faki.FAKI(problem.forward, problem.gamma, seed=seed, device=args.device, **settings)
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        result, seconds = inversion.fit(members, problem.y), time.process_time() - started
        plain = faki.FAKI(problem.forward, problem.gamma, seed=seed, correction=None).fit(members, problem.y)
    outcome = {"problem": problem.name, "seed": seed, "size": len(result.names), "seconds": seconds}
    outcome |= {"verdict": result.verdict, "findings": [finding.code for finding in result.findings]}
    outcome |= {"error": problem.error(result), "plain_error": problem.error(plain), "stated_error": result.error}
    outcome |= {"runs": result.n_evaluations, "plain_runs": plain.n_evaluations}
    outcome |= {"rounds": "".join(record.kind[0] for record in result.history[len(plain.history) :])}
    if isinstance(problem, families.Exact):
        outcome["moment_error"] = compute_moment_error(result.samples, problem.reference)
        outcome["plain_moment_error"] = compute_moment_error(plain.samples, problem.reference)
    append(outcome, args.lines)
    return outcome


def get_median(outcomes: list[Outcome], key: str) -> float:
    return float(np.median([outcome[key] for outcome in outcomes]))


def get_run_ratio(outcomes: list[Outcome]) -> float:
    return float(np.median([outcome["runs"] / outcome["plain_runs"] for outcome in outcomes]))


def report_random(args: Namespace) -> None:
    outcomes = []
    for seed in range(args.first, args.first + args.count):
        problem = families.draw_nonlinear_problem(seed)
        outcomes.append(fit_problem(problem, problem.prior.sample(400, seed).values, seed, args))
    reliable = [outcome for outcome in outcomes if outcome["verdict"] == "reliable"]
    keys = ("moment_error", "plain_moment_error")
    row = [len(outcomes), *(sum(outcome[key] <= MAX_MOMENT_ERROR for outcome in outcomes) for key in keys)]
    row += [len(reliable), sum(outcome["moment_error"] > 2 * MAX_MOMENT_ERROR for outcome in reliable)]
    header = ["Problems", "Right", "Uncorrected", "Reliable", "Reliable but far off", "Ratio of runs", "CPU seconds"]
    print_table(header, [[*row, get_run_ratio(outcomes), get_median(outcomes, "seconds")]])


def report_ordinary(args: Namespace) -> None:
    problems = [published.load(args.data, name) for name in args.problems]
    outcomes = [
        fit_problem(problem, problem.prior.sample(100, seed), seed, args, draws=score.DRAWS)
        for seed in range(args.seeds)
        for problem in problems
    ]
    row = [len(outcomes), sum(outcome["error"] <= score.limit(score.DRAWS) for outcome in outcomes)]
    row += [sum(outcome["error"] > outcome["plain_error"] for outcome in outcomes), get_median(outcomes, "error")]
    header = ["Fits", "Right", "Worse than uncorrected", "Error", "Uncorrected", "Ratio of runs"]
    print_table(header, [[*row, get_median(outcomes, "plain_error"), get_run_ratio(outcomes)]])


def report_heat(args: Namespace) -> None:
    """The squared bias is that of the means, in posterior variances, averaged over the parameters."""
    task, reference = build_task("heat", args.device), load_reference("heat", args.out, args.quick)
    members = faki.Prior({"x": stats.norm(np.zeros(task.dim))}).sample(1020, seed=0, like=task.y)
    rows = []
    for correction in (None, "auto"):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=faki.InversionWarning):
            result = faki.FAKI(task.forward, task.noise_sd**2, correction=correction, seed=0).fit(members, task.y)
        samples = heat.from_normal(result.samples).cpu().numpy()
        bias = float(((samples.mean(0) - reference.mean(0)) ** 2 / reference.var(0)).mean())
        rows.append([repr(correction), bias, score.compute_error(samples, reference), result.error, result.verdict])
        rows[-1] += [result.n_evaluations, time.process_time() - started]
    print_table(["correction", "Squared bias", "Error", "result.error", "Verdict", "Model runs", "CPU seconds"], rows)


def main() -> None:
    parser = options.create_parser(__doc__, seeds=5)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", default=published.ORDINARY)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first random problem")
    parser.add_argument("--count", type=int, default=100, help="the number of random problems")
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added as a line of JSON")
    args = parser.parse_args()
    if args.quick:
        args.parts, args.count = ["random"], 1
    if "random" in args.parts:
        report_random(args)
    if "ordinary" in args.parts:
        report_ordinary(args)
    if "heat" in args.parts:
        report_heat(args)


if __name__ == "__main__":
    main()
