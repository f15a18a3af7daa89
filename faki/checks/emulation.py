"""Whether an emulator, its forecasts, or a density that was learnt from simulations passed validation."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.checks.protocol import CheckContext, Finding, Weight, select_names
from faki.checks.rendering import create_finding
from faki.emulators.exploration import MAX_UNCERTAIN_MASS, POOR_FIT_CHI_SQUARE
from faki.labels.names import format_by_entry, format_names, make_indexed_names
from faki.loop.builders import can_learn_density
from faki.loop.correction import estimate_learning_error
from faki.loop.evidence import estimate_evidence
from faki.numerics.devices import read_arrays
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.state import EmulationState
from faki.phases.simulation import SimulationConfig
from faki.priors.learnt import FittedCoordinates, Learnt
from faki.state.ensemble import Draws, Forecasts
from faki.state.history import has_untested_forecasts


@dataclass(frozen=True)
class EmulationCheck:
    max_disagreement: float = 1.3  # between two sets of draws, relative to its 99% quantile under chance
    min_draw_count: int = 100
    max_open_mass: float = 0.1  # the probability that may remain unresolved after probes found no mode
    max_scatter_ratio: float = 1.4  # between two sds of the scatter

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        state, emulation = context.state, context.state.emulation
        if emulation is None:
            return
        context.diagnostics["emulator"] = {
            "kind": emulation.emulator_name,
            "passed": emulation.has_passed,
            "error": emulation.validation.results[-1].error if emulation.validation.results else None,
            "open_mass": emulation.exploration.open_mass,
            "reused": 0 if state.evaluations is None else state.evaluations.reused,
            "given_up": emulation.status.value if emulation.has_failed else None,
        }
        if emulation.discarded_count:
            yield create_finding("stale_runs", run_count=emulation.discarded_count)
        is_done = state.request is None or context.is_budget_exhausted
        if is_done and not estimate_evidence(context.problem, state):
            reason = "sampling" if emulation.has_passed else "validation"
            yield create_finding("no_evidence", reason=reason if context.ensemble.scatter is None else "scatter")
        if emulation.has_failed:
            yield from self._check_fallback(context, emulation.status.value)
            return
        if context.ensemble.scatter is not None:
            yield from self._check_scatter(context, emulation)
        yield from self._check_validation(context, emulation)

    def _check_fallback(self, context: CheckContext, reason: str) -> Iterator[Finding]:
        state, settings, count = context.state, context.problem.settings, len(context.ensemble.samples)
        yield create_finding("fallback", reason=reason, action="if_chaotic" if reason == "stalled" else None)
        if context.ensemble.is_final and not state.step_count:
            yield create_finding("handed_over", moves=settings.moves + 1)
        if state.pending_kind is None and settings.draws is None and count < self.min_draw_count:
            yield create_finding("few_draws", draw_count=count, effective_count=count, draws=4 * self.min_draw_count)

    def _check_scatter(self, context: CheckContext, emulation: EmulationState) -> Iterator[Finding]:
        """Whether a random model scatters as the emulator and the likelihood assume."""
        if not emulation.scatter.is_gaussian:
            yield create_finding("scatter_shape")
        ratio, limit = emulation.scatter.std_ratio, self.max_scatter_ratio
        is_measured = context.ensemble.beta == 1 and emulation.exploration.has_searched_modes
        if not context.problem.likelihood.model_noise.is_declared:
            yield create_finding("random_model", method="emulator")
        elif is_measured and ratio is not None and not 1 / limit < ratio < limit:
            yield create_finding("scatter_size", ratio=ratio)

    def _check_validation(self, context: CheckContext, emulation: EmulationState) -> Iterator[Finding]:
        history, ensemble, error = context.state.history, context.ensemble, emulation.error
        values: dict[str, Any] = {
            "has_error": error is not None,
            "error": error,
            "tolerance": context.problem.settings.tolerance,
        }
        is_useful = ensemble.beta == 1 and error is not None and error <= EmulationConfig.max_useful_error
        weight: Weight = "doubt" if is_useful else "fault"
        has_run = any(record.kind == "emulation" for record in history)
        if emulation.has_passed:
            yield create_finding("emulator", **values)
            yield from self._check_sampling(context, emulation)
        elif not has_run and ensemble.draws is not None and context.is_budget_exhausted:
            yield create_finding("untested", weight, **values)
        elif not history or context.is_settled:
            return
        elif emulation.correction is not None:
            weight = "fault" if emulation.correction.misfits[-1] > POOR_FIT_CHI_SQUARE else weight
            yield create_finding("corrected_members", weight, member_count=len(ensemble.samples), **values)
        else:
            stalled_action = "refine_emulator" if ensemble.scatter is None else "average_longer"
            output_error = emulation.validation.results[-1].output_error if emulation.validation.results else None
            values |= {"output_error": output_error, "has_output_error": (output_error or 0) > values["tolerance"]}
            yield create_finding("not_passed", weight, action=stalled_action if emulation.has_ended else None, **values)

    def _check_sampling(self, context: CheckContext, emulation: EmulationState) -> Iterator[Finding]:
        sampling, draws = emulation.sampling, context.ensemble.draws
        has_searched, open_mass = emulation.exploration.has_searched_modes, emulation.exploration.open_mass
        if (sampling.disagreement > self.max_disagreement or not sampling.has_mixed) and not context.is_settled:
            is_gross = sampling.disagreement > 2 * self.max_disagreement or not (sampling.has_mixed or has_searched)
            yield create_finding("unmixed", "fault" if is_gross else "doubt")
        if open_mass > (self.max_open_mass if has_searched else MAX_UNCERTAIN_MASS):
            yield create_finding("open", open_mass=open_mass, action=None if has_searched else "separate_modes")
        if not has_searched and draws is not None and draws.modes is not None:
            yield create_finding("unweighed")


def check_correction(context: CheckContext) -> Iterator[Finding]:
    correction, draws = context.diagnostics["correction"], context.ensemble.draws
    if correction is None or draws is None:
        return
    if not correction["accepted"]:
        yield create_finding("uncorrected", run_count=correction["runs"])
    elif not correction["searched"]:
        yield create_finding("search_budget")
    if correction["prior_error"] and (draws.error or 0) > context.problem.settings.tolerance:
        yield create_finding("prior_error", error=correction["prior_error"])


def check_prior_source(context: CheckContext) -> Iterator[Finding]:
    """Carry on the error and the doubts of a result from which the prior was learnt."""
    problem, prior, draws = context.problem, context.problem.coordinates, context.ensemble.draws
    if not isinstance(prior, FittedCoordinates) or prior.source is None:
        return
    error = prior.source["error"]
    if isinstance(prior, Learnt):
        error = math.hypot(error, estimate_learning_error(problem, prior, context.ensemble.samples))
    context.diagnostics["inherited_error"] = error
    if prior.source["weight"]:
        yield create_finding("inherited_doubts", prior.source["weight"], codes=prior.source["codes"])
    if math.hypot(error, (draws and draws.error) or 0.0) > problem.settings.tolerance:
        yield create_finding("inherited_error", error=error)


@dataclass(frozen=True)
class ForecastCheck:
    repeat_tolerance: float = 1e-3  # the rounding error of a repeated run, relative to a forecast's size plus its sd

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, state, draws = context.problem, context.state, context.ensemble.draws
        labels = problem.output_labels(state.output_names)
        indices = np.r_[np.flatnonzero(np.isnan(context.y)), len(context.y) : len(labels or ())]
        if draws is None or not len(indices):
            return
        names = labels or make_indexed_names("y", problem.data.shape)
        if draws.forecasts is None and draws.outputs.source == "emulator":
            if state.emulation is not None and state.emulation.has_ended:
                yield create_finding("forecast_error", status="untested")
            return
        if draws.forecasts is not None and (columns := draws.outputs.extra_columns) is not None:
            if draws.forecasts.usable_count < 2:
                yield create_finding("forecast_error", status="unlearnt", action="more_runs")
                return
            learnt_names = [names[index] for index in columns.tolist()]
            yield from _check_forecast_errors(context, draws, draws.forecasts, learnt_names)
            yield from self._check_reused_runs(context, draws, columns, learnt_names)
        elif draws.outputs.source == "kalman" and has_untested_forecasts(state.history):
            yield create_finding("forecast_error", status="inferred")
        yield from _check_undefined_forecasts(context, draws, indices[indices < draws.outputs.width], names)

    def _check_reused_runs(
        self, context: CheckContext, draws: Draws, columns: Tensor, names: list[str]
    ) -> Iterator[Finding]:
        """Compare a reused run with its repetition, which is the last run of the first round."""
        store = context.state.evaluations
        if store is None or not store.reused or len(store.blocks) < 2:
            return
        repetition = store.points[store.reused + len(store.blocks[1]) - 1]
        outputs = store.gather_outputs((store.points == repetition).all(1).nonzero()[:, 0], columns)
        limit = self.repeat_tolerance * (outputs[0].abs() + draws.outputs.moments[1][columns])
        if changed := select_names(names, *read_arrays((outputs[-1] - outputs[0]).abs() > limit)):
            yield create_finding("stale_forecasts", names=format_by_entry(changed, names))


def _check_forecast_errors(
    context: CheckContext, draws: Draws, forecasts: Forecasts, names: list[str]
) -> Iterator[Finding]:
    errors, from_runs = read_arrays(forecasts.errors, forecasts.from_runs)
    error, tolerance = float(errors.max()), context.problem.settings.tolerance
    if from_runs.any() and forecasts.evaluated_count < len(context.ensemble.samples):
        listed = format_by_entry(select_names(names, from_runs), names)
        yield create_finding("forecast_from_runs", names=listed, run_count=forecasts.usable_count)
    if inaccurate := select_names(names, errors > draws.widen_tolerance(tolerance)):
        yield create_finding(
            "forecast_error",
            "fault" if error > EmulationConfig.max_useful_error else "doubt",
            status="inaccurate",
            names=format_by_entry(inaccurate, names),
            error=error,
            is_finite=math.isfinite(error),
            tolerance=tolerance,
            action="more_runs" if context.state.pending_kind else None,
        )


def _check_undefined_forecasts(
    context: CheckContext, draws: Draws, indices: np.ndarray, names: list[str]
) -> Iterator[Finding]:
    """A sample that lacks the first observation is a failed run, and does not count."""
    columns = torch.as_tensor(np.r_[context.observed.argmax(), indices], device=context.ensemble.observed.device)
    if (values := draws.outputs.values(columns=columns)) is not None:
        (is_undefined,) = read_arrays((values[:, 1:].isnan() & ~values[:, :1].isnan()).any(0))
        if undefined := [names[index] for index in indices[is_undefined]]:
            yield create_finding("forecast_undefined", names=format_by_entry(undefined, names))


@dataclass(frozen=True)
class SimulationCheck:
    gross_excess: float = 4.0  # an audit statistic over its limit, above which it is a fault

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, simulation = context.problem, context.state.simulation
        if simulation is None:
            is_requested = problem.settings.emulator and not problem.likelihood.has_density
            if is_requested and not can_learn_density(problem, context.state):
                yield create_finding("not_learnt", run_count=SimulationConfig.min_run_count)
            return
        if problem.likelihood.has_density:
            yield create_finding("random_model", method="density")
        if simulation.discarded_count:
            yield create_finding("stale_runs", run_count=simulation.discarded_count)
        if (audit := simulation.audit) is None or simulation.density is None:
            yield create_finding("no_draws")
            return
        context.diagnostics["simulation"] = asdict(audit) | {"summarised": simulation.density.summarised}
        if unreachable := [context.observation_labels[index] for index in simulation.unreachable_columns]:
            yield create_finding("unreached", names=format_names(unreachable))
        if simulation.density.summarised:
            yield create_finding("summarised", has_summary=bool(problem.summary))
        if not simulation.has_mixed:
            yield create_finding("unmixed", action="other_seed")
        if audit.passed:
            yield create_finding("calibrated", held_out=audit.held_out)
        if audit.atypical:
            yield create_finding("atypical", fraction=1 - audit.typicality)
        for code, excess in audit.excess.items():
            if excess > 1:
                is_gross = excess > self.gross_excess and code != "held_out"
                yield create_finding(code, "fault" if is_gross else "doubt", statistic=getattr(audit, code))
