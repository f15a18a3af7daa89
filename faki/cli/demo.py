"""`faki demo`: EKI, FAKI and the emulator on the Rosenbrock problem, whose posterior is known exactly."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from faki import EKI, FAKI, InversionWarning, Prior, Result, wasserstein
from faki.report.style import ALERT, POSTERIOR, PRIOR, format_axes
from faki.report.table import align_rows

_PRIOR = norm(0, 10.0)
_NOISE_SD = np.array([0.01, 1.0])
_DATA = np.array([0.0012573, 0.86789514])

_EXPLANATION = """
The distance is the 1-Wasserstein distance from 100 samples to the exact posterior; smaller is better.
Kalman steps are biased on a nonlinear model, so FAKI corrects them. A result is "reliable" once tested on the model.
This is one seed; --seed tries another."""


def run_demo(arguments: Namespace, sample_count: int = 100, reference_count: int = 2000) -> None:
    if not arguments.output.parent.is_dir():
        raise ValueError(f"the directory {arguments.output.parent} does not exist")
    print("Rosenbrock problem: 2 parameters, and a posterior on a thin parabola.\n", flush=True)
    rng = np.random.default_rng(arguments.seed)
    prior = rng.normal(0, _PRIOR.std(), (sample_count, 2))
    exact = draw_exact_samples(reference_count, rng)
    results = _run_inversions(prior, arguments.seed)
    rows = [["method", "rounds", "model runs", "distance", "verdict"]]
    for name, result in results.items():
        rounds = len({record.round for record in result.history})
        distance = wasserstein(result.samples, exact)
        rows.append([name, str(rounds), f"{result.n_evaluations:,}", f"{distance:.2f}", result.verdict])
    sampling_error = np.median([wasserstein(draw_exact_samples(sample_count, rng), exact) for _ in range(9)])
    print(align_rows([*rows, [f"{sample_count} exact draws", "", "", f"{sampling_error:.2f}", ""]]))
    print(_EXPLANATION)
    panels = {f"{name}: {result.n_evaluations:,} model runs": result.samples for name, result in results.items()}
    _plot_samples(panels, exact).savefig(arguments.output, dpi=120)
    print(f"Wrote {arguments.output}")


def _run_inversions(prior: np.ndarray, seed: int, round_size: int = 50) -> dict[str, Result]:
    options: dict[str, Any] = {"Gamma": _NOISE_SD**2, "seed": seed, "progress": False}
    first_round = Prior({"x0": _PRIOR, "x1": _PRIOR}).sample(round_size, seed)
    with warnings.catch_warnings(action="ignore", category=InversionWarning):  # the table has a column for them
        return {
            "EKI": EKI(_evaluate_model, shifter="stochastic", **options).fit(prior, _DATA),
            "FAKI": FAKI(_evaluate_model, **options).fit(prior, _DATA),
            "FAKI with emulator": FAKI(_evaluate_model, emulator="auto", draws=len(prior), **options).fit(
                first_round, _DATA
            ),
        }


def draw_exact_samples(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the first parameter from its marginal density on a grid, and the second from its Gaussian conditional."""
    grid = np.linspace(-8, 8, 40_001)
    marginal_sd = np.hypot(_PRIOR.std(), _NOISE_SD[0])
    density = _PRIOR.pdf(grid) * norm.pdf(_DATA[1], grid, _NOISE_SD[1]) * norm.pdf(_DATA[0], -(grid**2), marginal_sd)
    first = rng.choice(grid, count, p=density / density.sum())
    sd_ratio = _PRIOR.std() / marginal_sd
    return np.column_stack([first, rng.normal(sd_ratio**2 * (_DATA[0] + first**2), sd_ratio * _NOISE_SD[0])])


def _evaluate_model(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]])


def _plot_samples(panels: dict[str, np.ndarray], exact: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    grid = figure.subplots(1, len(panels), sharex=True, sharey=True)
    for axes, (title, members), colour in zip(grid, panels.items(), (ALERT, POSTERIOR, POSTERIOR), strict=True):
        axes.scatter(*exact.T, s=40, c=PRIOR, alpha=0.3, linewidths=0, label="exact posterior")
        axes.scatter(*members.T, s=10, c=colour, linewidths=0, label="samples")
        axes.set(title=title, xlabel="x₀")
        axes.legend(loc="upper left", frameon=False)
        format_axes(axes)
    grid[0].set_ylabel("x₁")
    return figure
