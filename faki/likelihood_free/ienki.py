"""IEnKI-ABC: the ABC likelihood as the evidence of a Kalman inversion whose members are the simulations themselves.

The method is due to Everitt (2024). The model is the identity and Γ is the kernel's covariance, so the whitened
residuals are the members.
"""

import math
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from faki.kalman import evidence
from faki.kalman.ensemble import compute_span_basis
from faki.kalman.innovations import Innovations, misfits
from faki.kalman.shifters import apply_move, compute_move
from faki.sampling.tempering import find_adaptive_step


@dataclass(frozen=True, kw_only=True)
class IEnKIConfig:
    """The first four fields are the arguments of `abc_log_likelihood`."""

    estimator: str
    shifter: str
    steps: int | str
    skip: float | None
    ess: float = 0.5  # the fraction of the effective sample size that an adaptive step keeps
    max_adaptive_steps: int = 1000  # for data very far from the simulations


def estimate_log_evidence(residuals: Tensor, log_det: float, config: IEnKIConfig, generator: torch.Generator) -> float:
    """Anneal the (M, m) whitened `residuals` to β = 1, for a kernel whose covariance has the given `log_det`."""
    betas, terms, ratio = [0.0], [], float(residuals.std(0).mean())
    for number in count(1):
        innovations = Innovations(residuals)
        beta = _choose_beta(config, number, betas[-1], ratio, innovations)
        if (step := beta - betas[-1]) <= 0:  # lost to rounding
            continue
        betas.append(beta)
        if config.estimator == "direct":
            terms.append(float(evidence.estimate_direct(innovations, step, log_det)))
        elif config.estimator == "unbiased":
            terms.append(evidence.estimate_unbiased(innovations, step, log_det, generator))
        else:
            terms.append(float(evidence.compute_mean_log_likelihood(misfits(residuals), residuals.shape[1], log_det)))
        if beta >= 1 and config.estimator != "path":
            return sum(terms)
        residuals = apply_move(compute_move(config.shifter, residuals, innovations, step, generator), residuals)
        if beta >= 1:
            break
    last_term = float(evidence.compute_mean_log_likelihood(misfits(residuals), residuals.shape[1], log_det))
    return evidence.integrate_path(betas, [*terms, last_term])


def compute_scheduled_beta(number: int, step_count: int, ratio: float) -> float:
    """β_t = (r^(2t/T) − 1) / (r² − 1), where the `ratio` r = κ/ε is the mean sd of the whitened residuals."""
    if number >= step_count:
        return 1.0
    rate = 2 * math.log(ratio) if ratio > 0 else -math.inf
    return math.expm1(rate * number / step_count) / math.expm1(rate) if rate else number / step_count


def _choose_beta(config: IEnKIConfig, number: int, beta: float, ratio: float, innovations: Innovations) -> float:
    """The inverse temperature after step `number`, counted from 1, which starts at `beta`."""
    if config.skip is not None and compute_henze_zirkler(innovations.anomalies)[1] > config.skip:
        return 1.0
    if config.steps != "adaptive":
        return compute_scheduled_beta(number, int(config.steps), ratio)
    step = find_adaptive_step(innovations.misfits, config.ess, 1 - beta)
    return 1.0 if step == 1 - beta or number >= config.max_adaptive_steps else beta + step


def compute_henze_zirkler(points: Tensor, block_size: int = 256) -> tuple[float, float]:
    """The statistic and p-value of Henze and Zirkler's (1990) test that (n, p) `points` are normal within their span.

    The statistic is n times a weighted L² distance between the characteristic function of the whitened points and
    that of N(0, I). The p-value comes from the log-normal with the statistic's limiting mean and variance.
    Points that all coincide, or are too few to show a shape, give a p-value of 1.
    """
    white = compute_span_basis(points) * math.sqrt(len(points))
    n, p = white.shape
    if p == 0 or n <= p + 1:
        return 0.0, 1.0
    b2 = 0.5 * ((2 * p + 1) * n / 4) ** (2 / (p + 4))
    pair_sum = sum(
        float((-b2 / 2 * torch.cdist(block, white).square()).exp().sum()) for block in white.split(block_size)
    )
    centre_sum = float((-0.5 * b2 / (1 + b2) * white.square().sum(1)).exp().sum())
    a, w, b4 = 1 + 2 * b2, (1 + b2) * (1 + 3 * b2), b2 * b2
    statistic = pair_sum / n - 2 * (1 + b2) ** (-p / 2) * centre_sum + n * a ** (-p / 2)
    mean = 1 - a ** (-p / 2) * (1 + p * b2 / a + p * (p + 2) * b4 / (2 * a**2))
    variance = (
        2 * (1 + 4 * b2) ** (-p / 2)
        + 2 * a**-p * (1 + 2 * p * b4 / a**2 + 3 * p * (p + 2) * b4**2 / (4 * a**4))
        - 4 * w ** (-p / 2) * (1 + 3 * p * b4 / (2 * w) + p * (p + 2) * b4**2 / (2 * w**2))
    )
    log_variance = math.log1p(variance / mean**2)
    if statistic <= 0 or log_variance <= 0:
        return statistic, float(statistic <= mean)
    return statistic, 0.5 * math.erfc((math.log(statistic / mean) + log_variance / 2) / math.sqrt(2 * log_variance))
