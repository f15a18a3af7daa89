"""Estimators of the log evidence, as the term that each Kalman step adds.

`log_det` is log det Γ. The estimators are those of IEnKI-ABC (Everitt, 2024), in whitened form. The unbiased one
uses the density estimate of Ghurye and Olkin (1969), and the path one is that of Gelman and Meng (1998).
"""

import math
from itertools import pairwise

import torch
from scipy.special import multigammaln
from torch import Tensor

from faki.kalman.innovations import Innovations
from faki.numerics.randomness import draw_standard_normal


def compute_log_normaliser(size: int, log_det: float) -> float:
    """½ log det(2πΓ): the log-likelihood is −Φ minus this."""
    return (size * math.log(2 * math.pi) + log_det) / 2


def estimate_direct(innovations: Innovations, step: float, log_det: float) -> Tensor:
    """log ∫ N(g; μ, C) N(y; g, Γ)^h dg, for the outputs' mean μ and covariance C."""
    solver = innovations.get_solver(step)
    constant = -step * compute_log_normaliser(len(innovations.mean), log_det)
    return torch.rsub(torch.add(solver.log_det, solver.surprise, alpha=step), constant, alpha=0.5)


def estimate_unbiased(innovations: Innovations, step: float, log_det: float, generator: torch.Generator) -> float:
    """`direct`, with the Ghurye–Olkin estimate of the density made from perturbed outputs. May be −inf."""
    count, size = innovations.anomalies.shape
    if count <= size + 3:
        raise ValueError(f"The unbiased estimator needs more than m + 3 = {size + 3} members, and has {count}.")
    perturbed = innovations.residuals * math.sqrt(step) + draw_standard_normal(
        (count, size), innovations.mean, generator
    )
    constant = size / 2 * math.log(2 * math.pi) - step * compute_log_normaliser(size, log_det)
    return _estimate_log_density(perturbed) + constant


def _estimate_log_density(samples: Tensor) -> float:
    """The log of the unbiased estimate, from (J, m) Gaussian samples, of their density at zero."""
    count, size = samples.shape
    mean = samples.mean(0)
    root = torch.linalg.qr(samples - mean, mode="r").R
    distance = float(torch.linalg.solve_triangular(root.T, mean[:, None], upper=False).square().sum()) / (1 - 1 / count)
    if not distance < 1:
        return -math.inf
    constant = multigammaln((count - 1) / 2, size) - multigammaln((count - 2) / 2, size)
    volume = size / 2 * math.log(math.pi * (1 - 1 / count)) + float(root.diagonal().abs().log().sum())
    return float(constant) - volume + (count - size - 3) / 2 * math.log1p(-distance)


def compute_mean_log_likelihood(misfits: Tensor, size: int, log_det: float) -> Tensor:
    """U, the integrand of the path estimator."""
    return -compute_log_normaliser(size, log_det) - misfits.mean()


def integrate_path(betas: list[float], mean_log_likelihoods: list[float]) -> float:
    """The trapezium rule for ∫ U dβ; both lists run from the prior to the last ensemble."""
    steps = zip(betas[:-1], betas[1:], mean_log_likelihoods[:-1], mean_log_likelihoods[1:], strict=True)
    return sum((high - low) * (before + after) / 2 for low, high, before, after in steps)


def bound_path_error(betas: list[float], mean_log_likelihoods: list[float]) -> float:
    """A bound on the error of the trapezium rule: U rises with β, so ∫ U dβ lies between the two rectangle rules."""
    steps = zip(pairwise(betas), pairwise(mean_log_likelihoods), strict=True)
    return abs(sum((high - low) * (after - before) / 2 for (low, high), (before, after) in steps))
