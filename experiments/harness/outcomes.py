"""Fits as lines of JSON, so that one table can be made from several experiments."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import faki
from experiments.harness import score
from experiments.problems.published import Benchmark

Outcome = dict[str, Any]


def fit_problem(
    problem: Benchmark, method: str, members: int, seed: int, lines: Path | None, reuse: object = None, **settings: Any
) -> tuple[Outcome, faki.Result]:
    """The outcome is also added to the file `lines`. Its seconds leave out the model's own."""
    in_model = 0.0

    def forward(x: Any) -> Any:
        nonlocal in_model
        began = time.perf_counter()
        outputs = problem.forward(x)
        in_model += time.perf_counter() - began
        return outputs

    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        inversion = faki.FAKI(forward, problem.gamma, seed=seed, progress=False, **settings)
        result = inversion.fit(problem.prior.sample(members, seed), problem.y, reuse=reuse)
    seconds, error, limit = (
        time.perf_counter() - began - in_model,
        problem.error(result),
        score.limit(len(result.samples)),
    )
    outcome = {"problem": problem.name, "method": method, "seed": seed, "error": error, "limit": limit}
    outcome |= {"right": error <= limit, "verdict": result.verdict, "runs": result.n_evaluations}
    outcome |= {"rounds": result.history[-1].round + 1, "seconds": seconds}
    outcome["search_runs"] = sum(record.evaluations for record in result.history if record.kind == "search")
    outcome["findings"] = [finding.code for finding in result.findings]
    append(outcome, lines)
    return outcome, result


def append(outcome: Outcome, lines: Path | None) -> None:
    if lines is not None:
        with lines.open("a") as file:
            file.write(json.dumps(outcome) + "\n")


def read(paths: list[Path]) -> list[Outcome]:
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]
