"""What a step in temperature records for the checks. The step chooses its kind from the same tests.

A bounded sample of the members is read back with the step's one transfer, and the rest is computed on the host.
"""

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.flows import FittedFlow
from faki.flows.identity import TOO_FEW_MEMBERS, Unchanged
from faki.kalman.assumptions import (
    describe_residuals,
    find_leading_direction,
    is_folded,
    measure_departures,
    measure_imbalance,
)
from faki.kalman.ensemble import compute_moments, compute_span_basis
from faki.likelihoods.likelihood import EvaluatedMembers, GaussianSurrogate
from faki.numerics.linalg import factor_cholesky
from faki.phases.kalman.config import DiagnosticConfig
from faki.phases.kalman.state import StepInputs
from faki.phases.protocol import Info
from faki.sampling.tempering import compute_ess_fraction
from faki.state.history import RESAMPLED, Record


class Analysis(NamedTuple):
    """The Gaussian problem of a step, and the `Departures` of the round from it."""

    evaluated: EvaluatedMembers
    surrogate: GaussianSurrogate  # with the step in temperature
    nonlinearity: float | None
    excess_kurtosis: float | None


def analyse_round(inputs: StepInputs, evaluated: EvaluatedMembers, log_det: Tensor | None) -> Analysis:
    """Choose the step, test its assumptions, and read back what the functions below need.

    `log_det` is the flow's at the members, or None if there is no shift.
    """
    surrogate = inputs.build_surrogate(evaluated)
    config, queue, likelihood = inputs.config, inputs.batch.queue, inputs.batch.likelihood
    limit, rows = config.diagnostics.sample_size, slice(config.assumptions.max_imbalance_rows)
    queue.enqueue("misfits", surrogate.misfits[:: 1 + len(surrogate.misfits) // config.diagnostics.max_misfit_count])
    if inputs.members.shape[1] < min(limit, len(inputs.members)):
        anomalies = surrogate.innovations.anomalies
        queue.enqueue("members", inputs.members[:limit])
        queue.enqueue("latent", evaluated.latent[rows])
        queue.enqueue("outputs", anomalies[:limit, :: -(-anomalies.shape[1] // limit)])
    beta = inputs.ensemble.beta
    is_last = surrogate.beta == 1 and beta > 0 and likelihood.has_density and not (config.moves or config.refine)
    if is_last and log_det is not None and (log_prior := _compute_log_prior(inputs, rows)) is not None:
        unknowns = None if evaluated.unknowns is None else evaluated.unknowns[rows]
        log_likelihood = likelihood.log_prob(evaluated.outputs[rows], unknowns, beta)
        queue.enqueue("log_target", log_prior + log_likelihood - log_det[rows])
    departures = measure_departures(
        evaluated.latent, surrogate.innovations, surrogate.step, inputs.context.generator, queue, config.assumptions
    )
    return Analysis(evaluated, surrogate, *departures)


def describe_step(inputs: StepInputs, surrogate: GaussianSurrogate, nonlinearity: float | None) -> Info:
    """The record of a step of either kind. Its notes tell a random model from a nonlinear one."""
    sample, likelihood, config = inputs.batch.queue.read(), inputs.batch.likelihood, inputs.config
    notes: dict[str, Any] = {}
    if not likelihood.has_density:
        notes = _describe_simulator_noise(inputs, surrogate)
    elif (
        likelihood.is_gaussian
        and (nonlinearity or 0) > config.diagnostics.negligible_nonlinearity
        and "outputs" in sample
    ):
        notes = describe_residuals(sample["members"], sample["outputs"], config.assumptions)
    return surrogate.notes | {
        "kind": "kalman",
        "misfit": surrogate.misfit,
        "step": surrogate.step,
        "ess": compute_ess_fraction(sample["misfits"], surrogate.step),
        "nonlinearity": nonlinearity,
        "notes": notes,
    }


def describe_shift(inputs: StepInputs, flow: FittedFlow, nonlinearity: float | None) -> dict[str, Any]:
    """Further notes of a step that shifted the members."""
    sample, config, history = inputs.batch.queue.read(), inputs.config, inputs.context.history
    notes: dict[str, Any] = {
        "curved_prior": not isinstance(flow, Unchanged) and all(record.kind == "evaluation" for record in history),
        "too_few": flow == Unchanged(TOO_FEW_MEMBERS),
    }
    is_first = inputs.ensemble.beta == 0 and inputs.batch.likelihood.has_density
    if is_first and (nonlinearity or 0) > config.max_nonlinearity and "outputs" in sample:
        notes["folded"] = is_folded(sample["latent"][: len(sample["outputs"])], sample["outputs"])
    if "log_target" in sample:
        notes["imbalance"] = measure_imbalance(sample["latent"], sample["log_target"], config.assumptions)
    return notes


def check_contraction(inputs: StepInputs, nonlinearity: float | None) -> None:
    """Raise a `ModelError` if the outputs are linear in every round, but not by the same function of the members.

    After steps of total length h, the whitened outputs of a linear model have a variance below 1 / h in every
    direction. A model that normalises its batch keeps their variance, and the steps then collapse the ensemble.
    """
    config, batch, limits = inputs.config, inputs.batch, inputs.config.diagnostics
    is_plain = config.stop == "posterior" and config.inflation == 1 and config.localisation is None
    is_fixed = (
        batch.likelihood.is_gaussian and inputs.ensemble.scatter is None and batch.observed is inputs.ensemble.observed
    )
    outputs = batch.queue.read().get("outputs", ())
    if not (is_plain and is_fixed and len(outputs) >= limits.min_members and _is_linear_step(nonlinearity, limits)):
        return

    def is_linear_shift(record: Record) -> bool:
        is_shift = record.kind == "kalman" and record.shifter != RESAMPLED and (record.ess or 0) >= limits.min_overlap
        return is_shift and _is_linear_step(record.nonlinearity, limits)

    steps = takewhile(is_linear_shift, reversed(inputs.context.history[-limits.max_linear_steps :]))
    if not (length := sum(record.step or 0 for record in steps)):
        return
    ratio = length * find_leading_direction(outputs)[0] ** 2 / len(outputs)
    sampling_factor = (1 + math.sqrt(min(inputs.members.shape[1], outputs.shape[1]) / len(outputs))) ** 2
    if ratio > limits.max_variance_ratio * sampling_factor:
        raise ModelError(
            "A member's outputs depend on the other members of its batch, or the model changes between calls. The "
            f"outputs are linear in the parameters in each round, yet their variance is {ratio:.2g} times what the "
            "same linear model could give now. A torch module with BatchNorm in training mode does this: call .eval() "
            "on it. The model must not normalise by statistics of its batch."
        )


def lacks_scatter(history: Sequence[Record]) -> bool:
    """Whether a simulator is sure to have none. Curvature passes for noise until the members have contracted."""
    config, notes = DiagnosticConfig(), [record.notes for record in history if "noise" in record.notes]
    if not notes:
        return False
    (_, prior_spread), (noise, spread) = notes[0]["noise"], notes[-1]["noise"]
    is_faint = noise - spread < math.log(config.faint_noise)
    return "no_scatter" in notes[-1] or (is_faint and noise - prior_spread < math.log(config.vanished_noise))


def _is_linear_step(nonlinearity: float | None, config: DiagnosticConfig) -> bool:
    return nonlinearity is not None and nonlinearity < config.max_linear_error


def _compute_log_prior(inputs: StepInputs, rows: slice) -> Tensor | None:
    """None if the members cannot be compared with it. For bare samples it is their Gaussian, if they were near one."""
    target, config, members = inputs.target, inputs.config, inputs.members[rows]
    if not config.assumptions.can_fit_quadratic(*members.shape) or target.coordinates.discrete or config.inflation != 1:
        return None
    if target.coordinates.has_density:
        return target.coordinates.log_density(members)
    first = next(record for record in inputs.context.history if record.kind != "evaluation")
    if first.notes.get("curved_prior") or first.excess_kurtosis != 0:
        return None
    mean, std = target.prior_moments
    standardised = (target.prior_members - mean) / std
    correlation = standardised.T @ standardised / len(standardised)
    correlation.diagonal().add_(config.assumptions.ridge * len(correlation))
    root, is_valid = factor_cholesky(correlation)
    whitened = torch.linalg.solve_triangular(root, ((members - mean) / std).T, upper=False)
    return (-whitened.square().sum(0) / 2).where(is_valid, torch.nan)


def _describe_simulator_noise(inputs: StepInputs, surrogate: GaussianSurrogate) -> dict[str, Any]:
    """The mean logs of the sd of a simulator's noise and of its outputs, and whether it has no noise at all."""
    outputs, config = inputs.batch.observed_outputs, inputs.config
    stds = torch.stack([surrogate.noise_std, compute_moments(outputs)[1]])
    noise, spread = stds.log().where(stds[0] > 0, torch.nan).nanmean(1).tolist()
    if noise - spread < math.log(config.diagnostics.faint_noise):
        basis, anomalies = compute_span_basis(inputs.members), outputs - outputs.mean(0)
        errors = (anomalies - basis @ (basis.T @ anomalies)).norm(dim=0)
        has_spare_rows = len(basis) > basis.shape[1] + config.assumptions.min_spare_rows
        if has_spare_rows and (errors <= config.diagnostics.rounding * outputs.norm(dim=0)).all():
            return {"noise": (noise, spread), "no_scatter": True}
    return {"noise": (noise, spread)}
