"""`result.error` against the score, on random problems with exact posteriors, for every method that estimates it."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import faki
from experiments.harness import options, outcomes, score
from experiments.harness.tables import print_table
from experiments.problems import families
from experiments.problems.linear_fields import NORMAL_QUANTILES, FieldProblem, build_field_problem
from experiments.problems.published import Benchmark

MEMBER_COUNT = 40
REFERENCE_COUNT = 40_000

type Case = tuple[Benchmark, Any, dict[str, Any]]  # the problem, the prior samples and the settings


def draw_field_problem(seed: int, sides: tuple[int, int] = (8, 25)) -> FieldProblem:
    rng = np.random.default_rng([seed, 2])
    side, length, count = int(rng.integers(*sides)), rng.uniform(2, 8), int(rng.integers(5, 25))
    return build_field_problem(side, length, count, rng.uniform(3, 5), 10 ** rng.uniform(-1.7, -0.7), rng)


def build_linear_problem(seed: int) -> Benchmark:
    """2 to 8 parameters and up to 40 outputs, with unit noise."""
    rng = np.random.default_rng([seed, 3])
    size = int(rng.integers(2, 9))
    slope = 10 ** rng.uniform(-0.3, 0.7) * rng.normal(size=(size, rng.integers(size, 41)))
    y = rng.normal(size=size) @ slope + rng.normal(size=slope.shape[1])
    covariance = np.linalg.inv(np.eye(size) + slope @ slope.T)
    reference = covariance @ slope @ y + np.sqrt(covariance.diagonal()) * NORMAL_QUANTILES
    return Benchmark("linear", faki.Prior({"k": stats.norm(np.zeros(size))}), lambda x: x @ slope, 1.0, y, reference)


def draw_reference(problem: families.BlockProblem) -> Benchmark:
    return replace(problem, reference=problem.sample_posterior(REFERENCE_COUNT))


def build_emulator_case(seed: int) -> Case:
    """Most of these fits end early, at their cap."""
    problem = draw_field_problem(seed) if seed % 3 == 0 else draw_reference(families.draw_random_problem(seed))
    settings = {"emulator": "auto", "max_evaluations": (1, 2, 3, 6)[seed % 4] * MEMBER_COUNT}
    return problem, problem.prior.sample(MEMBER_COUNT, seed), settings


def build_members_case(seed: int) -> Case:
    """The budget is far below the number of cells, so most of these fits end with corrected members."""
    problem = draw_field_problem(seed, sides=(26, 36))
    return problem, problem.prior.sample(MEMBER_COUNT, seed), {"emulator": "auto", "max_evaluations": 5 * MEMBER_COUNT}


def build_prior_case(seed: int) -> Case:
    problem = draw_reference(families.draw_nonlinear_problem(seed))
    return problem, problem.prior.sample(100, seed), {"draws": score.DRAWS}


def build_samples_case(seed: int) -> Case:
    problem = draw_reference(families.draw_nonlinear_problem(seed))
    return problem, problem.prior.sample((200, 400)[seed % 2], seed).values, {"draws": score.DRAWS}


def build_stochastic_case(seed: int) -> Case:
    """A part of the unit noise becomes the model's own scatter, and the outputs are mixed to correlate it."""
    rng = np.random.default_rng([seed, 4])
    problem = draw_reference(families.draw_random_problem(seed)) if seed % 3 == 0 else build_linear_problem(seed)
    size, fraction, control_count = len(problem.y), rng.choice([0.5, 1.0]), rng.choice([0, 30, 200, 2000])
    mixing = np.linalg.cholesky(rng.uniform(0, 0.8) ** abs(np.subtract.outer(range(size), range(size)))).T

    def forward(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (problem.forward(x) + math.sqrt(fraction) * rng.normal(size=(len(x), size))) @ mixing

    control = forward(np.repeat(problem.reference[:1], control_count, 0), rng) if control_count else None
    gamma = faki.InternalVariability(control, noise=(1 - fraction) * mixing.T @ mixing)
    settings = {"emulator": "auto", "max_evaluations": (4, 8)[seed % 2] * MEMBER_COUNT}
    stochastic = replace(problem, forward=forward, gamma=gamma, y=problem.y @ mixing)
    return stochastic, problem.prior.sample(MEMBER_COUNT, seed), settings


PARTS: dict[str, Callable[[int], Case]] = {
    "emulator": build_emulator_case,
    "members": build_members_case,
    "prior": build_prior_case,
    "samples": build_samples_case,
    "stochastic": build_stochastic_case,
}


def estimate_excess_score(samples: np.ndarray, reference: np.ndarray) -> float:
    """The score, less in quadrature the median score of as many exact draws with the samples' dependence."""
    rng, centred = np.random.default_rng(0), (samples - samples.mean(0)) / samples.std(0)
    _, singular_values, axes = np.linalg.svd(centred[:500], full_matrices=False)
    root = singular_values[:, None] * axes
    root /= np.linalg.norm(root, axis=0)
    floors = [
        score.compute_error(rng.normal(size=(len(samples), len(root))) @ root, NORMAL_QUANTILES) for _ in range(5)
    ]
    return math.sqrt(max(0.0, score.compute_error(samples, reference) ** 2 - np.median(floors) ** 2))


def estimate_member_score(result: faki.Result, problem: FieldProblem) -> float:
    """The score of corrected members, which are too few to show it by their quantiles.

    Their prior draws are centred, so their mean has no sampling error. Their sd is compared with that of the same
    prior draws, conditioned exactly on the members' outputs, which has the same sampling error.
    """
    samples, draws = np.asarray(result.samples), np.asarray(result.prior_samples)
    paired = draws + problem.forward(samples - draws) @ problem.kriging_weights
    shifts = abs(samples.mean(0) - problem.reference.mean(0)) / problem.reference.std(0)
    return float((shifts + 1.96 * abs(samples.std(0) / paired.std(0) - 1)).max())


def measure_case(part: str, seed: int) -> outcomes.Outcome:
    problem, members, settings = PARTS[part](seed)
    with warnings.catch_warnings(action="ignore", category=faki.InversionWarning):
        result = faki.FAKI(problem.forward, problem.gamma, seed=seed, progress=False, **settings).fit(
            members, problem.y
        )
    stated, actual = result.error, estimate_excess_score(np.asarray(result.samples), problem.reference)
    if isinstance(problem, FieldProblem) and result.output_source == "model":
        actual = estimate_member_score(result, problem)
    outcome = {"part": part, "seed": seed, "problem": problem.name, "size": len(result.names)}
    outcome |= {"runs": result.n_evaluations, "verdict": result.verdict, "stated": stated, "actual": actual}
    is_calibrated = stated is not None and (abs(stated - actual) <= 0.1 or actual / 2 <= stated <= 2 * actual)
    return outcome | {"calibrated": is_calibrated}


def list_rows(args: Namespace) -> Iterator[list[object]]:
    for part in args.parts:
        fits = []
        for seed in range(args.first, args.first + args.seeds):
            fits.append(measure_case(part, seed))
            outcomes.append(fits[-1], args.lines)
        estimated = [fit for fit in fits if fit["stated"] is not None]
        misses = [fit["stated"] > fit["actual"] for fit in estimated if not fit["calibrated"]]
        yield [part, len(fits), len(estimated), len(estimated) - len(misses), sum(misses), len(misses) - sum(misses)]


def main() -> None:
    parser = options.create_parser(__doc__, seeds=60)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--first", type=int, default=50_000, help="the seed of the first problem")
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added as a line of JSON")
    args = parser.parse_args()
    if args.quick:
        args.parts, args.seeds = ["emulator"], 1
    print_table(["Method", "Fits", "With an error", "Calibrated", "Too high", "Too low"], list_rows(args))


if __name__ == "__main__":
    main()
