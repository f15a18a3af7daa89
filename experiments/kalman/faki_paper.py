"""Table 1 and Figures 1 and 2 of Grumitt, Karamanis and Seljak, "Flow Annealed Kalman Inversion"."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

from experiments.harness.options import create_parser
from experiments.harness.tables import print_table
from experiments.harness.trials import Trials, estimate_sampling_floor, run_trials
from experiments.problems import lorenz63, rosenbrock
from experiments.references.draws import load_quick_draws, load_reference_draws

METHODS: dict[str, dict[str, Any]] = {
    "EKI": {"flow": "identity", "shifter": "stochastic"},
    "FAKI": {},
    "Neural FAKI": {"flow": "neural"},
    "nflows FAKI": {"flow": "nflows"},
}
PUBLISHED = {  # steps and W1, each as median ± MAD
    ("Rosenbrock", "EKI"): ("100 ± 7", "0.72 ± 0.05"),
    ("Rosenbrock", "FAKI"): ("34 ± 7", "0.43 ± 0.14"),
    ("Lorenz 63", "EKI"): ("10 ± 0", "69.8 ± 1.08"),
    ("Lorenz 63", "FAKI"): ("8 ± 0", "5.65 ± 0.86"),
}
HEADER = ["Problem", "Method", "Steps", "Paper", "W1", "Paper", "Worst W1", "Floor", "Model runs", "Seconds"]
REFERENCE, ENSEMBLE = "#1769aa", "#e07b00"


def iterate_rows(name: str, trials: dict[str, Trials], floor: float) -> Iterator[Sequence[object]]:
    for method, method_trials in trials.items():
        steps, distance = PUBLISHED[name, method.split()[-1]]
        costs = int(np.median(method_trials.model_runs)), float(np.median(method_trials.seconds))
        accuracy = _format_median(method_trials.distances), distance, float(method_trials.distances.max()), floor
        yield name, method, _format_median(method_trials.steps), steps, *accuracy, *costs


def plot_pairs(reference: np.ndarray, ensembles: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(4.5 * len(ensembles), 4.4), layout="constrained")
    panels = np.ravel(np.array(figure.subfigures(1, len(ensembles))))
    for panel, (method, samples) in zip(panels, ensembles.items(), strict=True):
        (top, corner), (joint, side) = panel.subplots(2, 2, sharex="col")
        for values, colour, label, size in ((reference, REFERENCE, "Exact", 2), (samples, ENSEMBLE, method, 9)):
            joint.scatter(*values.T, s=size, color=colour, label=label)
            for axes, column, span in ((top, 0, (-2.5, 3.5)), (side, 1, (-1, 11))):
                axes.hist(values[:, column], 20, range=span, density=True, histtype="step", color=colour)
                axes.set_yticks([])
        joint.set(xlabel="$x_0$", ylabel="$x_1$", ylim=(-1, 11))
        side.set_xlabel("$x_1$")
        corner.legend(*joint.get_legend_handles_labels(), loc="center", frameon=False, markerscale=2)
        corner.axis("off")
    figure.savefig(path, dpi=90)


def plot_moments(reference: np.ndarray, ensembles: dict[str, np.ndarray], path: Path) -> None:
    moments: dict[str, Any] = {"Mean": np.mean, "Standard deviation": np.std}
    figure = Figure(figsize=(5.5 * len(ensembles), 5), layout="constrained")
    indices, ticks = np.arange(lorenz63.DIM), [1, 16, 32, 47, 63, 78, 93]
    for row, (label, moment) in zip(figure.subplots(2, len(ensembles), squeeze=False), moments.items(), strict=True):
        for axes, (method, samples) in zip(row, ensembles.items(), strict=True):
            axes.bar(indices - 0.2, moment(reference, axis=0), 0.4, color=REFERENCE, label="HMC")
            axes.bar(indices + 0.2, moment(samples, axis=0), 0.4, color=ENSEMBLE, label=method)
            axes.set_xticks(ticks, [lorenz63.NAMES[tick] for tick in ticks])
            axes.set_ylabel(label)
            axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=90)


def _format_median(values: np.ndarray) -> str:
    return f"{np.median(values):.3g} ± {median_abs_deviation(values):.2g}"


def main() -> None:
    arguments = create_parser(__doc__)
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="run only these")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    seeds, draws = (1, load_quick_draws) if options.quick else (options.seeds, load_reference_draws)
    lorenz = replace(lorenz63.PROBLEM, members=150) if options.quick else lorenz63.PROBLEM
    table: list[Sequence[object]] = []
    for problem, plot, file in ((rosenbrock.PROBLEM, plot_pairs, "rosenbrock"), (lorenz, plot_moments, "lorenz")):
        reference, spare = draws(problem, options.out)
        trials = {
            method: run_trials(problem, reference, seeds, device=options.device, **METHODS[method])
            for method in options.methods
        }
        table += iterate_rows(problem.name, trials, estimate_sampling_floor(reference, spare, problem.members))
        typical = {
            method: method_trials.samples[method_trials.distances.argsort()[seeds // 2]]
            for method, method_trials in trials.items()
        }
        plot(reference, typical, options.out / f"paper_{file}.png")
    print_table(HEADER, table)
    print(f"\nThe figures in {options.out} show the seed with the median W1.")


if __name__ == "__main__":
    main()
