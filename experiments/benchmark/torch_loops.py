"""Bare torch loops, with no checks, history or failure handling, that bound faki's own overhead from below."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from experiments.benchmark.tasks import Task
from experiments.benchmark.timing import read_clock

DEGREES_OF_FREEDOM = 30  # of the t distribution that the proposals leave invariant
TARGET_ACCEPTANCE = 0.234
REFIT_INTERVAL = 10  # sweeps


def compute_residuals(task: Task, members: Tensor) -> Tensor:
    return (task.y - task.forward(members)) / task.noise_sd


def apply_kalman_step(members: Tensor, residuals: Tensor, step: float, generator: torch.Generator) -> Tensor:
    """The stochastic update, solved in the smaller of the output space and the ensemble space."""
    member_count, output_count = residuals.shape
    anomalies, deviations = residuals.mean(0) - residuals, members - members.mean(0)
    innovations = torch.empty_like(residuals).normal_(std=step**-0.5, generator=generator).add_(residuals)
    in_output_space = output_count <= member_count
    gram = anomalies.T @ anomalies if in_output_space else anomalies @ anomalies.T
    gram.diagonal().add_((member_count - 1) / step)
    root = torch.linalg.cholesky_ex(gram).L
    if not in_output_space:
        return members.addmm(torch.cholesky_solve(anomalies @ innovations.T, root).T, deviations)
    if members.shape[1] <= member_count:
        return members.addmm(innovations, torch.cholesky_solve(anomalies.T @ deviations, root))
    return members + torch.linalg.multi_dot([innovations, torch.cholesky_solve(anomalies.T, root), deviations])


def run_eki(task: Task, members: Tensor, steps: Sequence[float], generator: torch.Generator) -> Tensor:
    for step in steps:
        members = apply_kalman_step(members, compute_residuals(task, members), step, generator)
    return members


def choose_step(residuals: Tensor, max_step: float) -> float:
    """The longest step on a logarithmic grid whose weights keep an effective sample size of half the members."""
    steps = max_step * torch.logspace(-8, 0, 200, dtype=residuals.dtype, device=residuals.device)
    weights = (-steps[:, None] * residuals.square().sum(1) / 2).softmax(1)
    return float(steps.where(weights.square().sum(1) <= 2 / len(residuals), steps[0]).max())


def run_sweeps(
    task: Task, members: Tensor, sweep_count: int, generator: torch.Generator, time_limit: float = math.inf
) -> Tensor | None:
    """Kalman steps, each followed by `sweep_count` t-pCN sweeps, with four times as many after the last.

    The t-preconditioned Crank–Nicolson proposal is that of Grumitt, Karamanis and Seljak (arXiv:2407.07781), about the
    members' mean and covariance. Returns None if `time_limit` seconds pass first.
    """
    deadline, (member_count, dim) = read_clock(members.device) + time_limit, members.shape
    beta, rho, residuals = 0.0, members.new_tensor(0.5), compute_residuals(task, members)

    def compute_log_ratio(points: Tensor, residuals: Tensor, whitened: Tensor) -> Tensor:
        """The log of the tempered posterior over the t density."""
        log_t = -(dim + DEGREES_OF_FREEDOM) / 2 * (whitened.square().sum(1) / DEGREES_OF_FREEDOM).log1p()
        return -(points.square().sum(1) + beta * residuals.square().sum(1)) / 2 - log_t

    while beta < 1:
        step = choose_step(residuals, 1 - beta)
        members, beta = apply_kalman_step(members, residuals, step, generator), 1.0 if step >= 1 - beta else beta + step
        residuals = compute_residuals(task, members)
        for index in range(sweep_count * (4 if beta == 1 else 1)):
            if index % REFIT_INTERVAL == 0:
                if read_clock(members.device) > deadline:
                    return None
                mean, root = members.mean(0), torch.linalg.cholesky_ex(members.T.cov()).L
                whitened = torch.linalg.solve_triangular(root.T, members - mean, upper=True, left=False)
                log_ratio = compute_log_ratio(members, residuals, whitened)
            gammas = torch._standard_gamma(torch.full_like(log_ratio, (dim + DEGREES_OF_FREEDOM) / 2), generator)
            scales = rho * ((DEGREES_OF_FREEDOM + whitened.square().sum(1)) / (2 * gammas)).sqrt()
            new_whitened = (1 - rho**2).sqrt() * whitened + scales[:, None] * task.sample_prior(member_count, generator)
            proposals = torch.addmm(mean, new_whitened, root.T)
            new_residuals = compute_residuals(task, proposals)
            new_log_ratio = compute_log_ratio(proposals, new_residuals, new_whitened)
            accepted = torch.empty_like(log_ratio).exponential_(generator=generator) > log_ratio - new_log_ratio
            log_ratio, mask = new_log_ratio.where(accepted, log_ratio), accepted[:, None]
            members, whitened = proposals.where(mask, members), new_whitened.where(mask, whitened)
            residuals = new_residuals.where(mask, residuals)
            rho = (rho * (accepted.double().mean() - TARGET_ACCEPTANCE).exp()).clamp(max=1)
    return members
