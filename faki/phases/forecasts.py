"""Rounds that run the model on an emulator's final draws, until every forecast is within the tolerance.

Those runs are exact posterior draws. They train and validate the forecasts, and replace any that cannot be learnt.
The draws themselves no longer change.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from faki.emulators.inputs import InputSpace
from faki.forecasts.learning import ForecastLearner, add_scatter, distribute_runs, estimate_sampling_error
from faki.forecasts.smoothers import SmootherConfig, build_training_set
from faki.phases.protocol import Context, Outcome, Request, Status
from faki.state.batch import Batch, select_observed
from faki.state.ensemble import Draws, Ensemble, Forecasts
from faki.state.target import Target


@dataclass(frozen=True, kw_only=True)
class ForecastConfig:
    tolerance: float = 0.3  # in posterior sds
    is_requested: bool = True

    max_run_count: int = 600  # a few more than a tolerance of 0.3 needs when nothing can be predicted
    refit_growth: float = 1.5  # of the posterior runs, after which the forecasts are learnt again
    chunk_size: int = 500  # forecasts that are learnt at a time
    smoothers: SmootherConfig = field(default_factory=SmootherConfig)
    learner: ForecastLearner = field(default_factory=ForecastLearner)


@dataclass(frozen=True)
class ForecastState:
    """Empty: the progress is in `Draws.forecasts`, since it holds only for those draws."""


@dataclass(frozen=True, eq=False)
class ForecastPhase:
    target: Target
    config: ForecastConfig

    def init_state(self, previous: ForecastState | None, ensemble: Ensemble, context: Context) -> ForecastState | None:
        has_forecasts = ensemble.draws is not None and ensemble.draws.forecasts is not None
        return ForecastState() if has_forecasts and self.config.is_requested else None

    def propose_points(self, state: ForecastState, ensemble: Ensemble, context: Context) -> Outcome[ForecastState]:
        """Learn the forecasts again if that is due, and request the next draws unless they are now accurate."""
        draws, forecasts = _get_forecasts(ensemble)
        rows, tolerance = forecasts.rows, draws.widen_tolerance(self.config.tolerance)
        max_count = min(self.config.max_run_count, len(ensemble.samples))
        if len(rows) > forecasts.fitted_count and (
            len(rows) >= self.config.refit_growth * forecasts.fitted_count
            or estimate_sampling_error(rows.new_tensor(len(rows))) <= tolerance
            or forecasts.evaluated_count >= max_count
            or context.exceeds_budget(self.target.member_count)
        ):
            ensemble = self.add_forecasts(ensemble, context, rows, forecasts.evaluated_count)
            _, forecasts = _get_forecasts(ensemble)
        if forecasts.evaluated_count >= max_count or (forecasts.errors <= tolerance).all():
            return Outcome(state, ensemble, Status.FINISHED)
        points = ensemble.samples[forecasts.evaluated_count :][: self.target.member_count]
        return Outcome(state, ensemble, Request("forecast", points.clone()))

    def update_state(
        self, state: ForecastState, ensemble: Ensemble, batch: Batch, context: Context
    ) -> Outcome[ForecastState]:
        (draws, forecasts), count, end = _get_forecasts(ensemble), len(batch.outputs), len(context.store)
        rows = torch.cat([forecasts.rows, torch.arange(end - count, end, device=forecasts.rows.device)])
        forecasts = replace(forecasts, rows=rows, evaluated_count=forecasts.evaluated_count + count)
        ensemble = replace(ensemble, draws=replace(draws, forecasts=forecasts))
        return Outcome(state, ensemble, info=context.describe_auxiliary_round("forecast"))

    def add_forecasts(
        self, ensemble: Ensemble, context: Context, rows: Tensor | None, evaluated_count: int = 0
    ) -> Ensemble:
        """`ensemble` with the forecasts of its draws. `rows` and `evaluated_count` are those of `Forecasts`."""
        store, draws, observed = context.store, ensemble.draws, ensemble.observed
        columns = torch.nn.functional.pad(~observed, (0, store.width - len(observed)), value=True).nonzero()[:, 0]
        if draws is None or not len(columns):
            return ensemble
        rows = columns[:0] if rows is None else rows
        is_usable = torch.cat([select_observed(block, observed).isfinite().all(1) for block in store.blocks])
        is_usable &= store.points.isfinite().all(1)
        if (usable_count := int(is_usable[rows].sum())) < 2:
            values = ensemble.samples.new_full((len(ensemble.samples), len(columns)), math.nan)
            errors, from_runs = torch.full_like(values[0], math.inf), columns < 0
        else:
            particles = ensemble.members if draws.particles is None else draws.particles
            values, errors, from_runs = self._learn_columns(ensemble, context, particles, columns, is_usable, rows)
        draw_rows = rows[len(rows) - evaluated_count :]
        known = is_usable[draw_rows].nonzero()[:, 0]
        values[known] = store.gather_outputs(draw_rows[known], columns)
        emulated_fraction = 1 - len(known) / len(values)
        errors = errors * emulated_fraction**0.5 if emulated_fraction else torch.zeros_like(errors)
        forecasts = Forecasts(
            errors, from_runs | (not emulated_fraction), rows, evaluated_count, len(rows), usable_count
        )
        draws = replace(draws, outputs=draws.outputs.replace_columns(columns, values), forecasts=forecasts)
        return replace(ensemble, draws=draws)

    def _learn_columns(
        self, ensemble: Ensemble, context: Context, particles: Tensor, columns: Tensor, is_usable: Tensor, rows: Tensor
    ) -> list[Tensor]:
        """The values, their errors, and the mask of the `columns` for which the runs in `rows` beat any emulator."""
        target, config, store = self.target.add_scatter(ensemble.scatter), self.config, context.store
        samples, generator = ensemble.samples, context.create_generator("error", context.round)
        space = InputSpace.build(target.coordinates, target.prior_members, target.likelihood.sampled_count, particles)
        is_posterior_run = torch.zeros_like(is_usable).index_fill_(0, rows, True)
        training = build_training_set(
            store, space, is_usable, is_posterior_run, particles, samples, columns, generator, config.smoothers
        )
        chunks = []
        for chunk in columns.split(config.chunk_size):
            outputs = store.gather_outputs(training.rows, chunk)
            prediction = config.learner.predict(outputs, training)
            if ensemble.scatter is not None:
                prediction = add_scatter(prediction, outputs, training.is_tested, generator)
            values, held_out, errors = prediction
            true, held_out = outputs[training.is_posterior], held_out[training.is_posterior]
            run_errors = estimate_sampling_error((~true.isnan()).sum(0)).to(outputs)
            if (mask := run_errors < errors).any():
                values[:, mask] = distribute_runs(true[:, mask], held_out[:, mask], values[:, mask], generator)
            chunks.append((values, run_errors.minimum(errors), mask))
        return [torch.cat(parts, dim=-1) for parts in zip(*chunks, strict=True)]


def _get_forecasts(ensemble: Ensemble) -> tuple[Draws, Forecasts]:
    if ensemble.draws is None or ensemble.draws.forecasts is None:
        raise RuntimeError("The forecast phase needs Draws.forecasts, which is None.")
    return ensemble.draws, ensemble.draws.forecasts
