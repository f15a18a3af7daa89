"""The emulator on problems with exact answers: the paper's two, reused runs, awkward models and very long outputs."""

import multiprocessing
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import softmax

import faki
from experiments.harness import options, score
from experiments.harness.outcomes import fit_problem
from experiments.harness.tables import print_table
from experiments.problems import lorenz63, rosenbrock
from experiments.problems.published import Benchmark
from experiments.references.draws import load_reference_draws

MEMBERS = 50
TIMES = np.linspace(0, 3, 12)
SD = 0.1
PRIOR = {"size": stats.lognorm(0.5, scale=2), "rate": stats.uniform(0, 2), "level": stats.norm(0, 0.5)}
PARTS = ("rosenbrock", "lorenz", "reuse", "awkward", "long")
Model = Callable[[np.ndarray], np.ndarray]
Rows = Iterator[list[object]]


def predict_smooth(x: np.ndarray) -> np.ndarray:
    return x[:, :1] * np.exp(-x[:, 1:2] * TIMES) + x[:, 2:]


def predict_rough(x: np.ndarray) -> np.ndarray:
    """With ripples whose sd is half the noise's."""
    return predict_smooth(x) + SD / 2**0.5 * np.sin(1e4 * x @ np.random.default_rng(0).normal(size=(3, len(TIMES))))


def predict_jump(x: np.ndarray) -> np.ndarray:
    """With a step of two noise sds through the middle of the posterior."""
    return predict_smooth(x) + 2 * SD * (x[:, 1:2] > 0.7) * np.cos(3 * TIMES)


def build_decay_problem(model: Model, seed: int, truth: tuple[float, ...] = (2, 0.7, 0), sd: float = SD) -> Benchmark:
    """Its reference draws are resampled from two million of the prior's."""
    rng, prior = np.random.default_rng(seed), faki.Prior(PRIOR)
    y = predict_smooth(np.array([truth]))[0] + sd * rng.normal(size=len(TIMES))
    y = y + (model is predict_jump) * SD * np.cos(3 * TIMES)
    draws = prior.sample(2_000_000, 0).values
    weights = softmax(-((model(draws) - y) ** 2).sum(1) / sd**2 / 2)
    return Benchmark(
        model.__name__.removeprefix("predict_"),
        prior,
        model,
        sd**2,
        y,
        draws[rng.choice(len(draws), score.DRAWS, p=weights)],
    )


def from_the_paper(args: Namespace) -> Rows:
    """The floor is the W1 of as many exact draws, to the same reference."""
    for name, problem, cap in (("rosenbrock", rosenbrock.PROBLEM, 200), ("lorenz", lorenz63.PROBLEM, 2000)):
        if name not in args.parts:
            continue
        reference, spare = load_reference_draws(problem, args.out)
        if name == "lorenz" and args.data:
            reference, spare = np.split(np.load(args.data / "lorenz63.npz")["reference"], 2)
        if problem.exact is not None:
            spare = problem.exact(30 * 1500, np.random.default_rng(1))
        prior = faki.Prior.from_transform(problem.from_normal, problem.dim)
        task = Benchmark(problem.name, prior, problem.forward, np.square(problem.noise_sd), problem.y, reference)
        size = min(len(spare), 1500)
        parts = len(spare) // size
        floor = np.mean([faki.wasserstein(part, reference) for part in np.split(spare[: parts * size], parts)])
        for seed in range(args.seeds if name == "rosenbrock" else args.lorenz_seeds):
            outcome, result = fit_problem(
                task, "emulator", MEMBERS, seed, args.lines, emulator="auto", max_evaluations=cap
            )
            distance = np.mean([faki.wasserstein(result.samples[i * size : (i + 1) * size], reference) for i in (0, 1)])
            yield [
                problem.name,
                seed,
                float(distance),
                float(floor),
                outcome["runs"],
                outcome["verdict"],
                outcome["seconds"],
            ]


def iterate_reuse_rows(args: Namespace) -> Rows:
    first = [
        fit_problem(build_decay_problem(predict_smooth, 0), "emulator", MEMBERS, seed, None, emulator="auto")[1]
        for seed in range(args.seeds)
    ]
    for name, task in (
        ("new data", build_decay_problem(predict_smooth, 1, (2.4, 0.5, 0.1))),
        ("new data, wider noise", build_decay_problem(predict_smooth, 2, sd=0.25)),
    ):
        selected = [
            fit_problem(task, "emulator", MEMBERS, s, args.lines, result, emulator="auto")[0]
            for s, result in enumerate(first)
        ]
        yield [
            name,
            f"{sum(outcome['right'] for outcome in selected)} of {len(selected)}",
            max(outcome["rounds"] for outcome in selected),
        ]


def iterate_nonsmooth_rows(args: Namespace) -> Rows:
    for task in (build_decay_problem(predict_rough, 0), build_decay_problem(predict_jump, 0)):
        for method, settings in (("emulator", {"emulator": "auto"}), ("refine", {"refine": "auto"})):
            selected = [
                fit_problem(task, method, MEMBERS, seed, args.lines, **settings)[0] for seed in range(args.seeds)
            ]
            counts = [
                sum(outcome["right"] for outcome in selected),
                sum("emulator" in outcome["findings"] and not outcome["right"] for outcome in selected),
                sum("fallback" in outcome["findings"] for outcome in selected),
            ]
            yield [task.name, method, *counts, round(float(np.median([outcome["runs"] for outcome in selected])))]


def _read_peak_bytes() -> int:
    """The most bytes that this process has held, on Linux."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure_long_outputs(size: int) -> None:
    """Five parameters, and so much data that the posterior is Gaussian. Prints one row; run in a process of its own."""
    times, truth = np.linspace(0, 3, size), np.array([2, 0.7, 0.1, 0.4, 3])

    def forward(x: np.ndarray) -> np.ndarray:
        outputs = np.empty((len(x), size))
        for row, (a, k, c, b, w) in zip(outputs, x, strict=True):
            row[:] = a * np.exp(-k * times) + c + b * np.sin(w * times)
        return outputs

    rng = np.random.default_rng(0)
    y, best = forward(truth[None])[0] + 0.5 * rng.normal(size=size), truth
    for _ in range(5):
        slopes = (forward(best + 1e-6 * np.eye(5)) - forward(best[None])) / 1e-6
        best = best + np.linalg.lstsq(slopes.T, y - forward(best[None])[0], rcond=None)[0]
    reference = rng.multivariate_normal(best, 0.25 * np.linalg.inv(slopes @ slopes.T), score.DRAWS)
    prior = faki.Prior({f"x{i}": stats.uniform(value / 2 - 0.2, value + 0.4) for i, value in enumerate(truth)})
    task = Benchmark("long outputs", prior, forward, 0.25, y, reference)
    fit_problem(
        replace(task, y=y[:20], forward=lambda x: x[:, np.arange(20) % 5]), "", MEMBERS, 0, None, emulator="auto"
    )
    selected = _read_peak_bytes()  # what torch and the code take, once all is loaded
    outcome = fit_problem(task, "emulator", MEMBERS, 0, None, emulator="auto")[0]
    peak, stored = _read_peak_bytes() - selected, 8 * size * outcome["runs"]
    header = ["m", "Error", "Verdict", "Model runs", "Stored MB", "Peak above torch's own, over stored", "Seconds"]
    row = [size, outcome["error"], outcome["verdict"], outcome["runs"], stored / 1e6, peak / stored, outcome["seconds"]]
    print_table(header, [row])


def main() -> None:
    parser = options.create_parser(__doc__, seeds=5)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--lorenz-seeds", type=int, default=1)
    parser.add_argument("--lines", type=Path, help="a file to which each fit is added as a line of JSON")
    args = parser.parse_args()
    if args.quick:
        args.seeds, args.parts = 1, ["rosenbrock"]
    print_table(["Problem", "Seed", "W1", "Floor", "Model runs", "Verdict", "Seconds"], from_the_paper(args))
    if "reuse" in args.parts:
        print_table(["Reused for", "Right", "Most new rounds"], iterate_reuse_rows(args))
    if "awkward" in args.parts:
        print_table(
            ["Model", "Method", "Right", "Passed but wrong", "Fell back", "Model runs"], iterate_nonsmooth_rows(args)
        )
    if "long" in args.parts:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # a fresh process, for its peak memory
            pool.apply(measure_long_outputs, [100_000])


if __name__ == "__main__":
    main()
