"""Gaussian process regression (Rasmussen and Williams, 2006) for all outputs at once, with one shared kernel.

The kernel is rational quadratic, (1 + |z − z′|²)⁻², on features z of the inputs, plus any linear terms. This module has
its factorisation, marginal likelihood, leave-one-out errors and posterior mean. An emulator chooses the features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from faki.errors import ModelError
from faki.numerics.devices import run_on_host_if_small
from faki.numerics.linalg import factor_cholesky


def compute_kernel(first: Tensor, second: Tensor) -> Tensor:
    """The (n, N) rational quadratic kernel between (n, k) and (N, k) features."""
    squares = (1 + first.square().sum(1, keepdim=True)) + second.square().sum(1)
    return squares.addmm_(first, second.T, alpha=-2).clamp_(min=1).pow_(-2)


def linearise_kernel(features: Tensor, nodes: Tensor, weights: Tensor, block_size: int = 16) -> tuple[Tensor, Tensor]:
    """The (n, r) values of `compute_kernel(features, nodes) @ weights`, and their (n, k, r) derivatives.

    The k features are processed `block_size` at a time, which bounds the memory.
    """
    values = compute_kernel(features, nodes)
    decays = values.sqrt().mul_(values)
    moments = [decays @ (block[:, :, None] * weights[:, None]).flatten(1) for block in nodes.split(block_size, 1)]
    jacobian = torch.cat(moments, 1).view(*features.shape, -1) - features[:, :, None] * (decays @ weights)[:, None]
    return values @ weights, 4 * jacobian


@dataclass(frozen=True, eq=False)
class KernelFactor:
    """The Cholesky factor of an (N, N) covariance K, to whose diagonal `jitter` was added."""

    factor: Tensor
    jitter: float = 0.0

    @cached_property
    def inverse_factor(self) -> Tensor:
        identity = torch.eye(len(self.factor), dtype=self.factor.dtype, device=self.factor.device)
        return torch.linalg.solve_triangular(self.factor, identity, upper=False)

    @cached_property
    def leave_one_out_variances(self) -> Tensor:
        """(N,) of each row given the others, its noise included."""
        return self.inverse_factor.square().sum(0).reciprocal()

    def solve(self, targets: Tensor) -> Tensor:
        """K⁻¹ times (N, r) targets. K's condition number reaches 1e15, where an explicit inverse loses every digit."""
        return torch.cholesky_solve(targets, self.factor)

    def compute_leave_one_out_errors(self, targets: Tensor) -> Tensor:
        """The (N, r) targets less their predictions from the other rows."""
        return self.solve(targets) * self.leave_one_out_variances[:, None]


def factor_kernel(covariance: Tensor) -> KernelFactor:
    """Factor `covariance`, with the least jitter, in decades from its rounding error, that makes it definite."""
    if not covariance.isfinite().all():
        raise ModelError("The emulator cannot be fitted, as the runs' parameters or outputs overflow. Rescale them.")
    jitter, diagonal = 0.0, covariance.diagonal()
    while True:
        factor, is_valid = factor_cholesky(covariance.diagonal_scatter(diagonal + jitter))
        if is_valid:
            return KernelFactor(factor, jitter)
        jitter = 10 * (jitter or len(diagonal) * torch.finfo(diagonal.dtype).eps * float(diagonal.min()))


def estimate_ridge_error(gram: Tensor, targets: Tensor) -> float:
    """The least median leave-one-out error of (N, r) `targets`, among ridge regressions with this (N, N) kernel."""
    eigenvalues, axes = torch.linalg.eigh(gram)
    inverses = 1 / (eigenvalues.clamp(min=0) + torch.logspace(-6, 2, 9, device=eigenvalues.device)[:, None])
    errors = axes @ (inverses[:, :, None] * (axes.T @ targets)) / (inverses @ axes.square().T)[:, :, None]
    return float(errors.norm(dim=2).quantile(0.5, 1).min())


class KernelTerms(NamedTuple):
    """K = kernel(features, features) + diag(noise) + linear, for N runs."""

    features: Tensor  # (N, k)
    noise: Tensor  # (N,)
    linear: Tensor | None = None  # (N, N)
    penalty: Tensor | float = 0.0  # minus the log prior of the hyperparameters

    def build_covariance(self, kernel: Tensor | None = None) -> Tensor:
        """`kernel` is the first term, if it has been computed."""
        kernel = compute_kernel(self.features, self.features) if kernel is None else kernel
        covariance = kernel.diagonal_scatter(1 + self.noise)
        return covariance if self.linear is None else covariance.add_(self.linear)


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """Of (N, r) targets whose columns share one amplitude, which is profiled out. A subclass defines the kernel."""

    targets: Tensor

    def compute_terms(self, hyperparameters: Tensor) -> KernelTerms:
        """Differentiable by autograd."""
        raise NotImplementedError

    def compute_loss(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior of the hyperparameters `values`, and its gradient."""
        hyperparameters, count = self.targets.new_tensor(values).requires_grad_(), len(self.targets)
        with torch.enable_grad():
            terms = self.compute_terms(hyperparameters)
        with torch.no_grad():
            features = terms.features
            kernel = compute_kernel(features, features)
            factor, is_valid = factor_cholesky(terms.build_covariance(kernel))
            weights = torch.cholesky_solve(self.targets, factor)
            energy = (weights * self.targets).sum().clamp(min=torch.finfo(weights.dtype).tiny ** 0.5)
            loss = (count / 2 * energy.log() + factor.diagonal().log().sum() + terms.penalty).where(is_valid, math.inf)
            # The N × N part of the chain rule is in closed form, which takes a third of autograd's time.
            by_covariance = torch.cholesky_inverse(factor).addmm_(weights * (count / energy), weights.T, alpha=-1) / 2
            by_distance = kernel.mul_(kernel.sqrt()).mul_(by_covariance).fill_diagonal_(0)
            by_features = 8 * (by_distance @ features - by_distance.sum(1, keepdim=True) * features)
        pairs = zip(terms, (by_features, by_covariance.diagonal(), by_covariance, torch.ones_like(loss)), strict=True)
        outputs, cotangents = zip(*(pair for pair in pairs if getattr(pair[0], "requires_grad", False)), strict=True)
        (gradient,) = torch.autograd.grad(outputs, hyperparameters, cotangents)
        both = torch.cat([loss[None].nan_to_num(math.inf, math.inf), gradient.nan_to_num(0.0, 0.0, 0.0)]).cpu().numpy()
        return float(both[0]), both[1:]

    def maximise(self, start_sets: Sequence[Sequence[np.ndarray]], search: "HyperparameterSearch") -> Tensor:
        """Run one local search from the best start of each set, and return the best hyperparameters."""
        return run_on_host_if_small(_maximise, intermediate_size=len(self.targets) ** 2)(self, start_sets, search)


class HyperparameterSearch(NamedTuple):
    """The settings of L-BFGS-B."""

    bounds: Sequence[tuple[float, float]]
    max_evaluations: int  # from each start
    min_gain: float  # nats that a step must gain
    units: np.ndarray | float = 1.0  # of each hyperparameter's steps


def _maximise(
    likelihood: MarginalLikelihood, start_sets: Sequence[Sequence[np.ndarray]], search: HyperparameterSearch
) -> Tensor:
    optima = [_minimise_loss(likelihood, starts, search) for starts in start_sets]
    return likelihood.targets.new_tensor(min(optima, key=lambda optimum: optimum[0])[1])


def _minimise_loss(
    likelihood: MarginalLikelihood, starts: Sequence[np.ndarray], search: HyperparameterSearch
) -> tuple[float, np.ndarray]:
    units, evaluated = search.units, [(*likelihood.compute_loss(start), start) for start in starts]
    start_loss, start_gradient, start = min(evaluated, key=lambda entry: entry[0])
    if math.isinf(start_loss):
        return start_loss, start
    scale = max(2 * float(np.linalg.norm(start_gradient * units)), 1.0)  # the first step is the gradient itself

    def compute_scaled_loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = likelihood.compute_loss(values * units)
        return min(loss - start_loss, scale) / scale, gradient * units / scale * math.isfinite(loss)

    options = {"maxfun": search.max_evaluations, "maxls": 8, "ftol": search.min_gain / scale, "gtol": 0, "maxcor": 20}
    bounds = (np.array(search.bounds).T / units).T
    result = minimize(compute_scaled_loss, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return start_loss + result.fun * scale, result.x * units


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """x ↦ x metric − offset."""

    metric: Tensor  # (d, k)
    offset: Tensor  # (k,)

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.offset, inputs, self.metric, beta=-1)

    def apply_chain_rule(self, inputs: Tensor, jacobian: Tensor) -> Tensor:
        """From (n, k, r) derivatives by the features to (n, d, r) derivatives by the inputs."""
        return self.metric @ jacobian


@dataclass(frozen=True, eq=False)
class FittedProcess:
    """The posterior mean x ↦ (1, x) trend + kernel(feature_map(x), nodes) weights, as a `FittedEmulator`."""

    feature_map: FeatureMap
    nodes: Tensor  # (N, k)
    weights: Tensor  # (N, r)
    trend: Tensor  # (1 + d, r), the intercept first
    validation: tuple[Tensor, Tensor, Tensor]  # what `held_out` returns
    memory: Tensor | None  # the hyperparameters

    def mean(self, inputs: Tensor) -> Tensor:
        curved = compute_kernel(self.feature_map(inputs), self.nodes) @ self.weights
        return curved + torch.addmm(self.trend[0], inputs, self.trend[1:])

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """With equal variances: in many dimensions every point is about as far from the runs as any other."""
        return self.mean(inputs), inputs.new_ones(len(inputs))

    def slopes(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and its (n, d, r) derivatives. Finite differences would lose a thin ridge to rounding errors."""
        curved, jacobian = linearise_kernel(self.feature_map(inputs), self.nodes, self.weights)
        mean = curved + torch.addmm(self.trend[0], inputs, self.trend[1:])
        return mean, self.trend[1:] + self.feature_map.apply_chain_rule(inputs, jacobian)

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.validation
