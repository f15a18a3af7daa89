"""An emulator for models that are nearly linear in most parameters, with slopes that depend on a few others.

A scale that multiplies a field's coefficients is one example, and a diffusivity that damps them another. The kernel is
rational quadratic in those few inputs, times a linear kernel in all: a varying-coefficient model (Hastie and
Tibshirani, 1993). A stationary kernel would need runs for the curvature in every pair of directions.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faki.emulators.emulator import Training
from faki.emulators.gaussian_process import (
    HyperparameterSearch,
    KernelTerms,
    MarginalLikelihood,
    compute_kernel,
    estimate_ridge_error,
    factor_kernel,
)


@dataclass(frozen=True, kw_only=True)
class ProductConfig:
    max_modifier_count: int = 4  # of inputs on which the slopes depend
    min_score_ratio: float = 6.0  # median absolute deviations by which such an input's score exceeds the median
    max_error_ratio: float = 0.75  # of a ridge regression with their products to one without, for a fit to be tried
    min_runs_per_input: float = 2.0
    max_search_run_count: int = 600  # on which inputs are screened and the hyperparameters fitted
    max_run_count: int = 1500  # a fit costs its cube
    search: tuple[int, float] = (20, 0.05)  # evaluations of the marginal likelihood, and nats that a step must gain


def find_modifiers(training: Training, config: ProductConfig) -> Tensor | None:
    """The few columns whose products with all the inputs explain much of a linear fit's error, if there are any."""
    inputs, targets = (
        part[: min(config.max_search_run_count, len(part) * 3 // 4)] for part in (training.inputs, training.targets)
    )
    if len(inputs) < config.min_runs_per_input * inputs.shape[1] or training.periodic:
        return None
    inputs = ((inputs - inputs.mean(0)) / inputs.std(0)).nan_to_num(0.0)
    gram = 1 + inputs @ inputs.T / inputs.shape[1]
    precision = torch.cholesky_inverse(factor_kernel(gram + torch.eye(len(gram)).to(gram) / 10).factor)
    weights = precision @ targets
    # The derivative of the marginal likelihood by the weight of each column's products with the inputs.
    sensitivities = (weights @ weights.T * len(gram) / (weights * targets).sum() - precision) * gram
    scores = (sensitivities @ inputs * inputs).sum(0).nan_to_num(0.0)
    largest, columns = (scores - scores.median()).topk(config.max_modifier_count)
    columns = columns[largest > config.min_score_ratio * (scores - scores.median()).abs().median()]
    if not len(columns):
        return None
    product = gram * (1 + inputs[:, columns] @ inputs[:, columns].T / 4)
    is_better = estimate_ridge_error(product, targets) < config.max_error_ratio * estimate_ridge_error(gram, targets)
    return columns if is_better else None


@dataclass(frozen=True, eq=False)
class _ProductLikelihood(MarginalLikelihood):
    """The hyperparameters are the log noise variance, and for each input a log inverse length and a log slope sd."""

    inputs: Tensor
    noise: Tensor  # (N,) relative variances
    modifiers: Tensor

    def compute_covariance(self, inputs: Tensor, hyperparameters: Tensor) -> Tensor:
        """Between (n, d) `inputs` and the runs."""
        scales, stds = hyperparameters[1:].exp().view(2, -1)
        kernel = compute_kernel(*((rows * scales)[:, self.modifiers] for rows in (inputs, self.inputs)))
        return kernel * (1 + (inputs * stds.square()) @ self.inputs.T)

    def compute_terms(self, hyperparameters: Tensor) -> KernelTerms:
        covariance = self.compute_covariance(self.inputs, hyperparameters)
        return KernelTerms(0 * self.inputs[:, :1], hyperparameters[0].exp() * self.noise, covariance)


@dataclass(frozen=True, eq=False)
class ProductProcess:
    modifiers: Tensor  # the columns on which the slopes depend
    config: ProductConfig

    def fit(self, training: Training, previous: Tensor | None, generator: torch.Generator) -> "FittedProduct":
        """On the recent runs, and the best of the others."""
        config, size = self.config, training.inputs.shape[1]
        rows, recent, noise = training.select_recent_first(config.max_run_count)
        inputs, targets = training.inputs[rows], training.targets[rows]

        def build_likelihood(stride: int) -> _ProductLikelihood:
            return _ProductLikelihood(targets[::stride], inputs[::stride], noise[::stride], self.modifiers)

        starts = [np.r_[-6.0, np.full(size, -2.0), np.full(size, -np.log(size) / 2)]]
        starts += [] if previous is None else [previous.cpu().numpy()]
        search = HyperparameterSearch([(-20.0, 3.0)] + [(-8.0, 3.0)] * 2 * size, *config.search)
        memory = build_likelihood(1 + (len(rows) - 1) // config.max_search_run_count).maximise([starts], search)
        likelihood = build_likelihood(1)
        factor = factor_kernel(likelihood.compute_terms(memory).build_covariance())
        validation = (
            rows[recent],
            factor.compute_leave_one_out_errors(targets)[recent],
            torch.ones_like(noise[recent]),
        )
        return FittedProduct(likelihood, factor.solve(targets), validation, memory)


@dataclass(frozen=True, eq=False)
class FittedProduct:
    likelihood: _ProductLikelihood
    weights: Tensor  # (N, r)
    validation: tuple[Tensor, Tensor, Tensor]  # what `held_out` returns
    memory: Tensor  # the hyperparameters

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.likelihood.compute_covariance(inputs, self.memory) @ self.weights + self.weights.sum(0)
        return mean, inputs.new_ones(len(inputs))

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.validation
