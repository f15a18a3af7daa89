"""A log-permeability field of 4,096 cells from 100 members, with and without localisation."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import faki
from experiments.harness import options
from experiments.harness.tables import print_table
from experiments.problems.darcy import NOISE_SD, Darcy

MEMBERS = 100
SCHEDULE = np.geomspace(1e-4, 1, 10).tolist()  # ten rounds of model runs
RADIUS = 0.5  # about four correlation lengths


def invert(problem: Darcy, seed: int, device: str) -> tuple[np.ndarray, dict[str, faki.Result]]:
    """A true field and each method's result for it."""
    rng = np.random.default_rng(seed)
    truth, members = problem.sample_prior(1, rng), problem.sample_prior(MEMBERS, rng)
    y = problem.forward(truth)[0] + NOISE_SD * rng.standard_normal(len(problem.wells))
    distance = faki.DistanceLocalisation(problem.cells, problem.cells[problem.wells], RADIUS)
    choices: dict[str, dict[str, Any]] = {
        "No localisation": {},
        "No localisation, inflation 1.1": {"inflation": 1.1},
        "By distance": {"localisation": distance},
        "Adaptive": {"localisation": "adaptive"},
    }
    return truth[0], {
        name: faki.EKI(problem.forward, NOISE_SD**2, schedule=SCHEDULE, seed=seed, device=device, **choice).fit(
            members, y
        )
        for name, choice in choices.items()
    }


def compute_scores(truth: np.ndarray, result: faki.Result) -> list[float]:
    error = result.mean - truth
    covered = np.mean(np.abs(error) < 2 * result.std)
    return [result.n_iterations, np.sqrt(np.mean(error**2)), np.sqrt(np.mean(result.std**2)), 100 * covered]


def draw(problem: Darcy, truth: np.ndarray, results: dict[str, faki.Result], path: Path) -> None:
    shown = {name: result for name, result in results.items() if "inflation" not in name}
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    means, spreads = figure.subplots(2, 1 + len(shown), subplot_kw={"xticks": [], "yticks": []})
    fields = {"Truth": truth} | {name: result.mean for name, result in shown.items()}
    for axes, (name, field) in zip(means, fields.items(), strict=True):
        mean_image = axes.imshow(field.reshape(problem.side, -1), cmap="RdBu_r", vmin=-3, vmax=3)
        axes.set_title(name)
    spreads[0].imshow(problem.solve_pressure(truth).reshape(problem.side, -1), cmap="Blues")
    spreads[0].plot(problem.wells % problem.side, problem.wells // problem.side, "k.", markersize=2)
    spreads[0].set_xlabel("True pressure and wells")
    for axes, result in zip(spreads[1:], shown.values(), strict=True):
        spread_image = axes.imshow(result.std.reshape(problem.side, -1), cmap="viridis", vmin=0, vmax=1)
    figure.colorbar(mean_image, ax=means, label="Mean log-permeability")
    figure.colorbar(spread_image, ax=spreads, label="Ensemble sd")
    figure.savefig(path, dpi=80)


def main() -> None:
    args = options.create_parser(__doc__, seeds=5).parse_args()
    warnings.simplefilter("ignore", faki.InversionWarning)
    problem = Darcy(16 if args.quick else 64)
    runs = [invert(problem, seed, args.device) for seed in range(1 if args.quick else args.seeds)]
    rows = [
        [
            name,
            *np.median([compute_scores(truth, results[name]) for truth, results in runs], axis=0).tolist(),
            f"{sum(results[name].diagnostics['collapsed'] for _, results in runs)} of {len(runs)}",
        ]
        for name in runs[0][1]
    ]
    print_table(["Method", "Steps", "RMS error", "RMS spread", "Cells within 2 sd, %", "Flagged as collapsed"], rows)
    args.out.mkdir(parents=True, exist_ok=True)
    draw(problem, *runs[0], args.out / "darcy.png")


if __name__ == "__main__":
    main()
