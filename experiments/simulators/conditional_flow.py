"""faki's conditional flows against nflows' own conditional MAF, on the same simulations. Needs `--data`.

The simulations come from the exact posterior at β = 1/2, as a run's would at best. Both sides get the same scales and
the same training loop. The score is the Kullback–Leibler divergence from the exact posterior to the learnt one, over
sbibm's reference draws. It also checks the sampler behind this project's own references against those draws.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from nflows import transforms
from torch import Tensor

from experiments.harness import score
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table
from experiments.problems import sbibm_tasks
from experiments.problems.simulator import SimulatorProblem
from experiments.references.importance import sample_by_importance
from faki.networks.descent import TrainingConfig, iterate_minibatches, train_network
from faki.neural_likelihood.density import DensityConfig, Fit, Simulations, fit_density

LAYERS, WIDTH = 5, 50  # as in sbibm's neural likelihood
PLAN = TrainingConfig(steps=1500, rate=3e-3, clip=5.0)
HEADER = ["Task", "faki: divergence", "Seconds, 4 flows", "nflows: divergence", "Seconds, 1 flow", "References' error"]


def fit_nflows(fit: Fit, generator: torch.Generator) -> Callable[[Tensor], Tensor]:
    """The log-likelihood of one stock flow. A count is spread evenly over its cell, or over one sd of a tail."""
    density, cells = fit.density, fit.density.flow.cell_count
    size = fit.values.shape[1] - 2 * cells
    values, below, above = fit.values.split([size, cells, cells], dim=1)
    spread = torch.lerp(below.clamp(min=-1), above.clamp(max=1), torch.rand(below.shape, generator=generator).double())
    values, inputs = (values + torch.nn.functional.pad(spread, (size - cells, 0))).float(), fit.inputs.float()
    torch.manual_seed(0)
    layers: list[transforms.Transform] = []
    for _ in range(LAYERS):
        affine = transforms.MaskedAffineAutoregressiveTransform(
            size, WIDTH, inputs.shape[1], use_residual_blocks=False, activation=torch.tanh
        )
        layers += [affine, transforms.RandomPermutation(size)]
    flow = transforms.CompositeTransform(layers)

    def log_density(values: Tensor, inputs: Tensor) -> Tensor:
        noise, log_det = flow(values, inputs)
        return log_det - noise.square().sum(1) / 2

    def loss(rows: Tensor | None) -> Tensor:
        rows = fit.held_out[0] if rows is None else rows[0]
        return -log_density(values[rows], inputs[rows]).mean()

    rows = torch.arange(len(values))
    batches = iterate_minibatches(rows[~torch.isin(rows, fit.held_out[0])][None], 128, generator)
    train_network(list(flow.parameters()), loss, lambda: loss(None), PLAN, batches)

    @torch.no_grad()
    def log_likelihood(points: Tensor) -> Tensor:
        at = density.inputs(points)
        return log_density(density.observed[:size].expand(len(at), -1).float(), at.float())

    return log_likelihood


def estimate_divergence(learnt: Tensor, exact: np.ndarray) -> float:
    """From log-likelihoods at exact posterior draws. Mass that lies far from all of them is not seen."""
    gaps = learnt.double() - torch.from_numpy(exact)
    return float(gaps.logsumexp(0) - math.log(len(gaps)) - gaps.mean())


def compare_flows(problem: SimulatorProblem, y: np.ndarray, reference: np.ndarray, count: int) -> list[float]:
    if (exact := problem.log_likelihood) is None:
        raise ValueError("This problem has no exact likelihood.")
    points = sample_by_importance(replace(problem, log_likelihood=lambda theta, y: exact(theta, y) / 2), y, count)
    design, outputs, data, draws = (
        torch.tensor(part).double()
        for part in (points, problem.simulate(points, np.random.default_rng(0)), y, reference)
    )
    generator, began = torch.Generator().manual_seed(0), time.perf_counter()
    fit = fit_density(
        Simulations(design, outputs, data, design, design[0].isnan()), generator, DensityConfig(), thorough=True
    )
    between = time.perf_counter()
    theirs = fit_nflows(fit, generator)
    seconds, values = time.perf_counter() - between, exact(reference, y)
    ours = estimate_divergence(fit.density.compute_log_likelihood(draws), values)
    return [ours, between - began, estimate_divergence(theirs(draws), values), seconds]


def iterate_rows(data: Path, quick: bool) -> Iterator[list[object]]:
    for name, problem in list(sbibm_tasks.load_tasks(data).items())[: 1 if quick else None]:
        y, reference = sbibm_tasks.load_observation(data, name, 1)
        error = score.compute_error(sample_by_importance(problem, y, len(reference)), reference)
        yield [name, *compare_flows(problem, y, reference, 1000 if quick else 10_000), error]


def main() -> None:
    arguments = create_parser(__doc__)
    options = arguments.parse_args()
    if options.data is None:
        arguments.error("this experiment needs --data, a folder with sbibm's files; see docs/results.md")
    print_table(HEADER, iterate_rows(options.data, options.quick))


if __name__ == "__main__":
    main()
