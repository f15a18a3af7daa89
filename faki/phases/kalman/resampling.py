"""The step of sequential Monte Carlo, for when a Kalman step does not suit and sweeps will follow.

It assumes nothing: members are copied by their tempering weights, and the sweeps then separate the copies.
"""

import math
from dataclasses import replace

import torch

from faki.likelihoods.likelihood import GaussianSurrogate
from faki.phases.kalman.diagnostics import analyse_round, describe_step
from faki.phases.kalman.state import KalmanState, StepInputs
from faki.phases.protocol import Outcome
from faki.sampling.resampling import can_resolve_shape, resample_halves
from faki.state.ensemble import Draws, Outputs
from faki.state.history import RESAMPLED


def try_resampling(inputs: StepInputs) -> Outcome[KalmanState] | None:
    """The outcome of the step, or None if the members have one mode and outputs that are linear enough."""
    if not _can_resample(inputs):
        return None
    batch, members = inputs.batch, inputs.members
    evaluated = replace(inputs.describe_members(members), residuals=batch.residuals.clone())
    _, surrogate, nonlinearity, _ = analyse_round(inputs, evaluated, None)
    if (nonlinearity or 0.0) <= inputs.config.max_nonlinearity and inputs.target.label_modes(members) is None:
        return None
    return _resample_members(inputs, surrogate, nonlinearity or 0.0)


def _can_resample(inputs: StepInputs) -> bool:
    """Whether sweeps could separate the copies, and the user has left the choice of step open."""
    config, batch, count = inputs.config, inputs.batch, len(inputs.members)
    has_default_step = config.shifter == "auto" and config.schedule is None and config.localisation is None
    if not (has_default_step and config.inflation == 1 and (config.moves or config.refine == "auto")):
        return False
    # Sweeps cannot take back an observation that was left out.
    is_complete = batch.observed is inputs.ensemble.observed and len(batch.likelihood.y) == inputs.target.data_count
    is_large = count >= config.min_resampling_members and can_resolve_shape(*inputs.members.shape)
    return is_complete and is_large and config.ess >= config.min_resampling_ess


def _resample_members(
    inputs: StepInputs, surrogate: GaussianSurrogate, nonlinearity: float
) -> Outcome[KalmanState] | None:
    """None if no member has any weight."""
    ensemble, batch, generator = inputs.ensemble, inputs.batch, inputs.context.generator
    members, unknowns, likelihood = ensemble.members, ensemble.unknowns, batch.likelihood
    if unknowns is None and likelihood.sampled_count:
        shape = (len(members), likelihood.sampled_count)
        unknowns = torch.randn(shape, generator=generator, dtype=members.dtype, device=members.device)
    log_weights = batch.compute_log_likelihoods(unknowns, surrogate.beta)
    if ensemble.beta > 0:
        log_weights = (log_weights - batch.compute_log_likelihoods(unknowns, ensemble.beta)).nan_to_num(
            *[-math.inf] * 3
        )
    if (rows := resample_halves(log_weights, generator)) is None:
        return None
    outputs = batch.outputs[rows]
    unknowns = None if unknowns is None else unknowns[rows]
    unknowns = likelihood.sample_unknowns(batch.select_observed(outputs), unknowns, surrogate.beta, generator)
    ensemble = replace(
        ensemble,
        members=members[rows],
        outputs=outputs,
        unknowns=unknowns,
        beta=surrogate.beta,
        is_final=surrogate.beta == 1,
        is_resampled=True,
        draws=Draws(None, Outputs("model", outputs), batch.expand_observed(surrogate.noise_std), unknowns),
    )
    # A failed member is taken to be like the others, as in a Kalman step.
    log_evidence = log_weights.logsumexp(0) - math.log(len(rows) - len(batch.failed))
    info = describe_step(inputs, surrogate, nonlinearity) | {"shifter": RESAMPLED}
    info |= {name: log_evidence for name in surrogate.notes if name.endswith("log_evidence")}
    return Outcome(replace(inputs.state, likelihood_memory=surrogate.memory), ensemble, info=info)
