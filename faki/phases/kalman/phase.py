"""Rounds that run the members and move them to the next temperature. The step itself is in `step.py`."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from scipy.special import chdtri
from torch import Tensor

from faki.forecasts.shifting import predict_linear_forecasts, shift_within_range
from faki.kalman.ensemble import compute_moments, inflate_anomalies, normalise_columns
from faki.kalman.shifters import apply_move, apply_move_to_rows, compute_move
from faki.likelihoods.likelihood import GaussianSurrogate
from faki.numerics.arrays import LARGE_ARRAY_SIZE, LazyRows
from faki.phases.kalman.config import KalmanConfig
from faki.phases.kalman.diagnostics import check_contraction, describe_shift, describe_step
from faki.phases.kalman.mean_outputs import take_step_on_means
from faki.phases.kalman.resampling import try_resampling
from faki.phases.kalman.state import KalmanState, StepInputs
from faki.phases.kalman.step import Step, take_faki_step
from faki.phases.protocol import Context, Info, Outcome, Request, Status
from faki.state.batch import Batch
from faki.state.ensemble import Draws, Ensemble, Outputs
from faki.state.target import Target


@dataclass(frozen=True)
class KalmanPhase:
    """Takes one step in temperature, and then hands control back."""

    target: Target
    config: KalmanConfig

    def init_state(self, previous: KalmanState | None, ensemble: Ensemble, context: Context) -> KalmanState:
        return previous or KalmanState()

    def propose_points(self, state: KalmanState, ensemble: Ensemble, context: Context) -> Outcome[KalmanState]:
        if ensemble.is_final or self._has_located_posterior(context):
            return Outcome(state, ensemble, Status.FINISHED)
        if (
            self.config.is_corrected_at_max_steps
            and context.evaluations
            and context.step_count >= self.config.max_steps
        ):
            return Outcome(state, ensemble, Status.BIASED)
        if ensemble.outputs is None:
            return Outcome(state, ensemble, Request("kalman"))
        # Sweeps have left the outputs at the members, so this step costs no round.
        likelihood = self.target.select_likelihood(ensemble.observed)
        batch = Batch(ensemble.members, ensemble.outputs, ensemble.observed, likelihood)
        return self.update_state(state, ensemble, batch, context)

    def update_state(
        self, state: KalmanState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[KalmanState]:
        inputs = StepInputs(self.target.add_scatter(ensemble.scatter), self.config, state, ensemble, batch, context)
        likelihood = inputs.target.likelihood
        is_stochastic = likelihood.is_gaussian and (likelihood.model_noise.is_declared or ensemble.scatter is not None)
        outcome = take_step_on_means(inputs, _take_step) if is_stochastic else _take_step(inputs)
        return replace(outcome, next=Status.FINISHED if outcome.ensemble.is_final else Status.TEMPERING)

    def _has_located_posterior(self, context: Context) -> bool:
        run_count = self.config.pilot_run_count
        return run_count is not None and (
            len(context.evaluations or ()) >= run_count or context.step_count >= self.config.max_steps
        )


def _take_step(inputs: StepInputs) -> Outcome[KalmanState]:
    if resampled := try_resampling(inputs):
        return resampled
    step, config = take_faki_step(inputs), inputs.config
    check_contraction(inputs, step.analysis.nonlinearity)
    if config.stop == "discrepancy" and _fits_data(step.analysis.surrogate.innovations.mean, config.threshold):
        return _keep_members(inputs, step.analysis.surrogate)
    return _apply_step(inputs, step)


def _fits_data(mean_residual: Tensor, threshold: float | None) -> bool:
    """The discrepancy principle (Iglesias, 2016). The default `threshold` is the 95% quantile for pure noise."""
    return float(mean_residual.square().sum()) < (chdtri(len(mean_residual), 0.05) if threshold is None else threshold)


def _keep_members(inputs: StepInputs, surrogate: GaussianSurrogate) -> Outcome[KalmanState]:
    """The members fit the data well enough, and stay as they are."""
    batch = inputs.batch
    outputs = Outputs("model", torch.where(batch.usable[:, None], batch.outputs, torch.nan))
    ensemble = replace(
        inputs.ensemble,
        members=batch.fill_unusable(inputs.members, inputs.members, inputs.context.generator),
        observed=batch.observed,
        is_final=True,
        draws=Draws(None, outputs, batch.expand_observed(surrogate.noise_std)),
    )
    return Outcome(inputs.state, ensemble, info={"kind": "evaluation", "misfit": surrogate.misfit})


def _apply_step(inputs: StepInputs, step: Step) -> Outcome[KalmanState]:
    batch, (evaluated, surrogate, nonlinearity, excess_kurtosis) = inputs.batch, step.analysis
    is_final = _meets_stopping_rule(inputs, step.members, surrogate.beta)
    unknowns = batch.likelihood.predict_unknowns(evaluated, surrogate, inputs.context.generator)
    if is_final:
        outputs, has_untested_forecasts = _shift_outputs(inputs, step)
    else:
        moments = torch.stack(compute_moments(batch.select_usable(batch.outputs)))
        outputs, has_untested_forecasts = Outputs("earlier", None, known_moments=moments), False
    ensemble = replace(
        inputs.ensemble,
        members=step.members,
        observed=batch.observed,
        beta=surrogate.beta,
        is_final=is_final,
        unknowns=unknowns,
        outputs=None,
        flow_warm_start=getattr(step.flow, "warm_start", None) or None,
        draws=Draws(None, outputs, batch.expand_observed(surrogate.noise_std), unknowns),
    )
    surprise = surrogate.innovations.get_solver(surrogate.step).surprise
    info: Info = describe_step(inputs, surrogate, nonlinearity) | step.info
    info |= {"excess_kurtosis": excess_kurtosis, "surprise": surprise}
    notes = describe_shift(inputs, step.flow, nonlinearity) | {"untested_forecasts": has_untested_forecasts}
    info["notes"] |= {name: value for name, value in notes.items() if value}
    if surrogate.used is not None:
        is_constant = batch.observed & ~inputs.get_used_outputs(surrogate)
        info["constant_outputs"] = tuple(is_constant.nonzero().flatten().tolist())
    return Outcome(replace(inputs.state, likelihood_memory=surrogate.memory), ensemble, info=info)


def _shift_outputs(inputs: StepInputs, step: Step) -> tuple[Outputs, bool]:
    """The outputs after the same move as the members, and whether any forecast among them is untested.

    A member drawn afresh gets its outputs by regression on the others.
    """
    batch, inflation, (evaluated, surrogate, *_) = inputs.batch, inputs.config.inflation, step.analysis
    move = step.move or compute_move(
        "square_root", evaluated.latent, surrogate.innovations, surrogate.step, inputs.context.generator
    )
    before, usable, is_drawn = batch.select_usable(batch.copied_outputs), batch.usable, step.is_redrawn
    if batch.failed or batch.absurd:
        is_drawn = ~usable if is_drawn is None else is_drawn | ~usable
    latent = None if is_drawn is None else step.latent.clone()  # with no flow these are the members themselves

    def shift(before: Tensor) -> Tensor:
        gaps = None if before.sum().isfinite() else ~before.isfinite()
        filled = before if gaps is None else torch.where(gaps, before.masked_fill(gaps, torch.nan).nanmean(0), before)
        moved = inflate_anomalies(apply_move(move, filled), inflation)
        if is_drawn is None or latent is None:
            return moved if gaps is None else moved.masked_fill_(gaps, torch.nan)
        outputs = moved.new_empty((len(usable), moved.shape[1]))
        outputs[usable] = moved
        is_shifted = ~is_drawn if int((~is_drawn).sum()) > 1 else usable
        anomalies, mean = normalise_columns(latent - latent[is_shifted].mean(0)), outputs[is_shifted].mean(0)
        factors = [anomalies[is_drawn], torch.linalg.pinv(anomalies[is_shifted]), outputs[is_shifted] - mean]
        outputs[is_drawn] = mean + torch.linalg.multi_dot(factors)
        return outputs

    def compute_subset(rows: slice | Tensor) -> Tensor | None:
        moved = apply_move_to_rows(move, before, rows)
        return moved if moved.sum().isfinite() else None  # a gap in any member's outputs shows here

    if batch.outputs.shape[1] == len(batch.likelihood.y):
        is_lazy = is_drawn is None and inflation == 1 and before.numel() >= LARGE_ARRAY_SIZE
        compute_rows = partial(shift, before)
        return Outputs("kalman", LazyRows(compute_rows, compute_subset) if is_lazy else compute_rows), False
    is_forecast = torch.nn.functional.pad(~batch.observed, (0, before.shape[1] - len(batch.observed)), value=True)
    outputs, forecasts = shift(before), before[:, is_forecast]
    linear = predict_linear_forecasts(inputs.members, forecasts, step.members)
    outputs[:, is_forecast] = shift_within_range(forecasts, shift).where(linear.isnan(), linear)
    return Outputs("kalman", outputs), bool(linear.isnan().any())


def _meets_stopping_rule(inputs: StepInputs, members: Tensor, beta: float) -> bool:
    """Consensus (Duffield and Singh, 2022) needs every variance below `threshold` times its prior value."""
    if inputs.config.stop == "consensus":
        threshold = 0.01 if inputs.config.threshold is None else inputs.config.threshold
        return bool(((compute_moments(members)[1] / inputs.target.prior_moments[1]).square() < threshold).all())
    return inputs.config.stop == "posterior" and beta == 1
