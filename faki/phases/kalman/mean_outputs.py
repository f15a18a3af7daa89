"""Kalman steps on a model that is known to be random: they are given its mean outputs, and learn its scatter.

Without a control run, the prior members are run twice. Their residuals about a regression would hold the model's
curvature too, and steps that took it for noise would spend the likelihood before the members had contracted.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.kalman.regression import smooth_outputs
from faki.likelihoods.covariances import Noise
from faki.likelihoods.scatter import ModelNoiseCovariance, estimate_scatter
from faki.numerics.devices import ReadQueue
from faki.phases.kalman.config import PoolingConfig
from faki.phases.kalman.state import KalmanState, PooledRounds, StepInputs
from faki.phases.protocol import Outcome
from faki.state.target import Target


def take_step_on_means(
    inputs: StepInputs, take_step: Callable[[StepInputs], Outcome[KalmanState]]
) -> Outcome[KalmanState]:
    """`take_step` on the estimated mean outputs, or no step if the members must be run again first."""
    rounds = _add_round(inputs)
    if inputs.target.likelihood.model_noise.needs_replicates and len(rounds.points) == 1 and not rounds.residuals:
        residuals = inputs.batch.observed_outputs - inputs.batch.likelihood.y
        misfit = (residuals.square() / residuals.var(0)).nan_to_num(0.0, 0.0).mean(1).median()
        state = replace(inputs.state, pooled_rounds=rounds)
        return Outcome(state, inputs.ensemble, info={"kind": "evaluation", "misfit": misfit})
    inputs, slope_error = _substitute_means(inputs, rounds)
    outcome = take_step(inputs)
    if outcome.info is None or outcome.info["kind"] != "kalman":
        return outcome
    # Errors in the scatter's covariance and in the slopes would put the evidence off by several nats.
    notes = outcome.info["notes"] | {"slope_error": slope_error}
    return replace(outcome, info=outcome.info | {"notes": notes, "log_evidence": None})


def _substitute_means(inputs: StepInputs, rounds: PooledRounds) -> tuple[StepInputs, float]:
    """The inputs as if the model had given its mean outputs, and the error of the slopes.

    That error is the squared length, in noise sds, of the slope's error along one sd of the members.
    """
    target, batch, config = inputs.target, inputs.batch, inputs.config.pooling
    model_noise = target.likelihood.model_noise
    scatter = inputs.ensemble.scatter or model_noise.estimate
    if is_repeat := model_noise.needs_replicates and not rounds.residuals:
        rounds = replace(rounds, residuals=(_compute_differences(rounds),))
        scatter = _estimate_scatter(target, rounds)
    assert scatter is not None  # from the ensemble, a control run or the repeat

    points = [rows[outputs.isfinite().all(1)] for rows, outputs in zip(rounds.points, rounds.outputs, strict=True)]
    outputs = torch.cat([outputs[outputs.isfinite().all(1)] for outputs in rounds.outputs])
    selected = scatter.select(batch.observed)
    noise = _build_noise(selected, batch.observed_outputs, config)
    smoothed = smooth_outputs(points, outputs, noise.whiten(outputs - outputs[0]))

    if model_noise.needs_residuals and not is_repeat and len(smoothed.residuals) > 2:
        residuals = _pool_residuals(rounds, smoothed.residuals, noise, model_noise.needs_replicates, config)
        rounds = replace(rounds, residuals=residuals)
        scatter = _estimate_scatter(target, rounds)
    target = target.add_scatter(scatter) if model_noise.is_declared else target  # any other has had it added already
    means = batch.outputs.clone()  # forecasts keep their scatter, since the quantities that they forecast have it too
    means[batch.usable.nonzero(), batch.observed.nonzero()[:, 0]] = smoothed.means
    batch = replace(batch, outputs=means, likelihood=target.select_likelihood(batch.observed), queue=ReadQueue())
    noise_std = batch.likelihood.measure_fit(smoothed.means[:1], None)[1]
    state, ensemble = replace(inputs.state, pooled_rounds=rounds), replace(inputs.ensemble, scatter=scatter)
    slope_error = smoothed.slope_variance * float((selected.variances / noise_std**2).sum())
    return replace(inputs, target=target, state=state, ensemble=ensemble, batch=batch), slope_error


def _add_round(inputs: StepInputs) -> PooledRounds:
    """The pooled rounds with this one first. Those of other observations are dropped."""
    batch, rounds, config = inputs.batch, inputs.state.pooled_rounds, inputs.config.pooling
    if rounds is None or not torch.equal(rounds.observed, batch.observed):
        rounds = PooledRounds(batch.observed)
    outputs = batch.select_observed(batch.outputs).masked_fill(~batch.usable[:, None], math.nan)
    max_count = min(config.max_runs // len(outputs), config.max_values // (outputs.numel() + batch.points.numel()))
    kept = max(min(max_count, config.max_rounds - 1), int(not rounds.residuals))  # a repeat needs the round before
    return replace(rounds, points=(batch.points, *rounds.points[:kept]), outputs=(outputs, *rounds.outputs[:kept]))


def _compute_differences(rounds: PooledRounds) -> Tensor:
    """Between two runs of the same members, scaled to the scatter of one."""
    rows = (rounds.outputs[0] - rounds.outputs[1]) / math.sqrt(2)
    if not (is_finite := rows.isfinite().all(1)).any():
        raise ModelError(
            "No member succeeded in both replicate runs, so the model's scatter is unknown. Give a control run."
        )
    return rows[is_finite]


def _pool_residuals(
    rounds: PooledRounds, latest: Tensor, noise: Noise, lacks_control: bool, config: PoolingConfig
) -> tuple[Tensor, ...]:
    """The residuals that show the scatter: those that are like the control run or, without one, like the `latest`."""
    earlier = rounds.residuals[: config.max_residual_blocks - 1]
    if not lacks_control:
        return (latest, *earlier) if _matches_noise(latest, noise, config) else rounds.residuals
    if not 0 < float(noise.whiten(latest.clone()).square().mean()) < config.max_variance_growth:
        return rounds.residuals
    noise = _build_noise(estimate_scatter(latest), latest, config)
    return (latest, *(block for block in earlier if _matches_noise(block, noise, config)))


def _matches_noise(residuals: Tensor, noise: Noise, config: PoolingConfig) -> bool:
    white, ratio = noise.whiten(residuals.clone()), config.max_variance_ratio
    expected_norm = math.sqrt(white.shape[0]) + math.sqrt(white.shape[1])
    variance, norm = float(white.square().mean()), float(torch.linalg.matrix_norm(white, ord=2))
    return 1 / ratio < variance < ratio and norm < ratio * expected_norm


def _build_noise(scatter: ModelNoiseCovariance, outputs: Tensor, config: PoolingConfig) -> Noise:
    variances = outputs.var(0)
    return scatter.add_noise(config.variance_floor * variances.where(variances > 0, 1.0))


def _estimate_scatter(target: Target, rounds: PooledRounds) -> ModelNoiseCovariance:
    """Of all m observations, from the control run and the residuals."""
    y = target.likelihood.y
    residuals = y.new_full((sum(map(len, rounds.residuals)), len(y)), math.nan)
    if rounds.residuals:
        residuals[:, rounds.observed] = torch.cat(rounds.residuals)
    return target.estimate_scatter(residuals)
