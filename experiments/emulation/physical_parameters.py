"""The emulator on facies, on a field with an unknown length and sd, and on the heat problem, with J = 100.

The facies' references, two independent runs on the true model, are cached in `--out`.
"""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

import faki
from experiments.harness import options, score
from experiments.harness.tables import print_table
from experiments.problems import facies, heat
from experiments.problems.hierarchical import NOISE_SD, HierarchicalProblem

# The budget, and the particles and final moves of a reference run.
FACIES = {"gravity": (300, 1000, 1500), "aquifer": (500, 200, 400)}
FIELDS = {
    "small": (HierarchicalProblem(10, 4.0), 500),
    "large": (HierarchicalProblem(100, 15.0), 1000),
    "large_averages": (HierarchicalProblem(100, 15.0, window=4.0), 1000),
}
COST_HEADER = ["Model runs", "result.error", "Verdict", "CPU seconds"]


def fit_emulator(
    forward: Callable,
    noise_sd: float,
    prior: faki.Prior,
    y: np.ndarray,
    budget: int,
    args: Namespace,
    draws: int | None = None,
    seed: int = 0,
) -> tuple[faki.Result, list[object]]:
    """The result, and the cells of `COST_HEADER`."""
    started, (member_count, budget) = time.process_time(), (20, 20) if args.quick else (100, budget)
    inversion = faki.FAKI(forward, noise_sd**2, emulator="auto", max_evaluations=budget, draws=draws, seed=seed)
    result = inversion.fit(prior.sample(member_count, seed=seed), y)
    return result, [result.n_evaluations, result.error, result.verdict, time.process_time() - started]


def iterate_facies_rows(args: Namespace) -> Iterator[list[object]]:
    for name, number in ((name, number) for name in FACIES if name in args.parts for number in args.numbers):
        problem, (budget, *sizes) = replace(facies.PROBLEMS[name], data_number=number), FACIES[name]
        path = args.out / f"facies_{name}_{number}{'_quick' * args.quick}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(
                path,
                [np.hstack(problem.sample_reference(seed, *((20, 15) if args.quick else sizes))) for seed in (0, 1)],
            )
        references, row = np.load(path), [name, number]
        row += [float(np.sqrt(np.mean(np.diff(references[:, :-1], axis=0) ** 2))), float(references[:, -1].mean())]
        result, costs = fit_emulator(
            problem.forward, problem.noise_sd, problem.prior, problem.y, budget, args, draws=1000
        )
        smoother = faki.EKI(problem.forward, problem.noise_sd**2, schedule=10, localisation="adaptive", seed=0)
        for samples in (result.samples, smoother.fit(problem.prior.sample(100, seed=0), problem.y).samples):
            errors = (samples == problem.values[1]).mean(0) - references[:, :-1].mean(0)
            row += [float(np.sqrt(np.mean(errors**2))), float(np.median(problem.compute_misfits(samples)))]
        yield row + costs


def iterate_field_rows(args: Namespace) -> Iterator[list[object]]:
    for name, number in ((name, number) for name in FIELDS if name in args.parts for number in args.numbers):
        problem = replace(FIELDS[name][0], data_number=number)
        result, costs = fit_emulator(problem.forward, NOISE_SD, problem.prior, problem.y, FIELDS[name][1], args)
        yield [name, number, *problem.compute_errors(result), *costs]


def iterate_heat_rows(args: Namespace) -> Iterator[list[object]]:
    model, reference = heat.HeatModel(), heat.sample_posterior(20_000, np.random.default_rng(0))
    entries = {"diffusivity": stats.halfnorm(scale=heat.DIFFUSIVITY_SCALE), "mean": stats.norm(0, heat.MEAN_SD)}
    prior = faki.Prior(entries | {"sd": stats.halfnorm(), "terms": stats.norm(np.zeros(heat.TERM_COUNT))})

    def forward(parameters: np.ndarray) -> np.ndarray:
        return model.solve_spectral(torch.from_numpy(parameters)).numpy()

    for number in args.numbers:
        result, costs = fit_emulator(forward, heat.NOISE_SD, prior, heat.simulate_data(), 2000, args, seed=number)
        yield [number, score.compute_error(result.samples, reference), *costs]


def main() -> None:
    parser = options.create_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=[*FACIES, *FIELDS, "heat"], default=[*FACIES, *FIELDS, "heat"])
    parser.add_argument(
        "--numbers", nargs="+", type=int, default=[1, 2, 3], help="data sets, or the heat problem's seeds"
    )
    args = parser.parse_args()
    if args.quick:
        args.parts, args.numbers = ["small"], [1]
    warnings.simplefilter("ignore", faki.InversionWarning)
    if FACIES.keys() & args.parts:
        header = ["References differ by", "Their misfit", "Error", "Misfit", "ES-MDA's error", "Its misfit"]
        print_table(["Problem", "Data", *header, *COST_HEADER], iterate_facies_rows(args))
    if FIELDS.keys() & args.parts:
        print_table(["Problem", "Data", "Hyperparameters", "Cells", *COST_HEADER], iterate_field_rows(args))
    if "heat" in args.parts:
        print_table(["Seed", "Score", *COST_HEADER], iterate_heat_rows(args))


if __name__ == "__main__":
    main()
