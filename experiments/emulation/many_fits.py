"""One fit of `many_parameters`, by faki or by the peer, with its score and its costs."""

import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import faki
import faki.inversion  # loaded before the baseline of memory is taken
from experiments.baselines.esmda import run_esmda
from experiments.harness.memory import get_peak_megabytes
from experiments.harness.outcomes import Outcome
from experiments.problems.many import load

_SAME_DRAWS = 400  # for the two fits whose costs are compared; the default gives the smaller one ten times as many


@dataclass(frozen=True)
class Fit:
    problem: str
    number: int
    budget: int
    members: int
    steps: int | None = None  # of the peer; None is faki

    def is_in(self, outcomes: list[Outcome]) -> bool:
        return any(asdict(self).items() <= outcome.items() for outcome in outcomes)


def fit_with_faki(fit: Fit, data: Path, checkpoint: Path | None) -> Outcome:
    """Call it in a fresh process. The costs are read before the score is taken, and the seconds omit the model's."""
    baseline, started, in_model = get_peak_megabytes(), time.perf_counter(), 0.0
    case = load(data, fit.problem, fit.number, fit.members)

    def forward(parameters: np.ndarray) -> np.ndarray:
        nonlocal in_model
        called = time.process_time()
        outputs = case.forward(parameters)
        in_model += time.process_time() - called
        return outputs

    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        draws = _SAME_DRAWS if fit.problem.startswith("rough") else None
        inversion = faki.FAKI(
            forward,
            case.noise_sd**2,
            emulator="auto",
            max_evaluations=fit.budget,
            draws=draws,
            seed=fit.number,
            progress=False,
        )
        result = inversion.fit(case.prior.sample(fit.members, seed=fit.number), case.y, checkpoint=checkpoint)
    seconds, wall, peak = time.process_time() - began - in_model, time.perf_counter() - started, get_peak_megabytes()
    outputs = np.asarray(result.outputs) if result.output_source == "model" else None
    return asdict(fit) | {
        "score": case.score(np.asarray(result.samples), outputs),
        "runs": result.n_evaluations,
        "draws": len(result.samples),
        "error": result.error,
        "verdict": result.verdict,
        "findings": [finding.code for finding in result.findings],
        "output_source": result.output_source,
        "seconds": seconds,
        "wall": wall,
        "peak": peak,
        "growth": peak - baseline,
    }


def fit_with_peer(fit: Fit, data: Path, python: str) -> Outcome:
    """The seconds and the memory are those of the peer's steps alone."""
    assert fit.steps is not None
    case = load(data, fit.problem, fit.number, fit.members)
    samples, costs = run_esmda(case, python, fit.members, fit.steps, fit.number)
    return asdict(fit) | {"score": case.score(samples, None), "draws": len(samples)} | costs


def add_earlier_costs(outcome: Outcome, earlier: Outcome) -> Outcome:
    """The outcome of a resumed fit, with the costs of both its parts."""
    times = {key: outcome[key] + earlier[key] for key in ("seconds", "wall")}
    memory = {key: max(outcome[key], earlier[key]) for key in ("peak", "growth")}
    return outcome | times | memory | {"resumed_from": earlier["budget"]}
