"""Convergence of the MCMC sweeps, and the outcome of the search for other modes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from faki.checks.protocol import CheckContext, Finding, Weight
from faki.checks.rendering import create_finding
from faki.flows.periodic import AngleRotation
from faki.kalman.ensemble import compute_moments
from faki.numerics.devices import read_arrays
from faki.phases.mcmc.state import MCMCState
from faki.phases.search.config import PlateauConfig, SearchConfig
from faki.sampling.resampling import can_resolve_shape
from faki.state.history import has_nonlinear_step, select_steps


@dataclass(frozen=True)
class MCMCCheck:
    gross_shift: float = 1.0  # in sds: unconverged sweeps that moved a mean further are a fault
    max_replaced_fraction: float = 0.02
    max_stuck_fraction: float = 0.02  # of the members, that refine="auto" did not move at the last temperature
    max_stuck_tempering_fraction: float = 0.5  # and that the sweeps did not move at an earlier one
    max_latent_nonlinearity: float = 0.5  # in noise sds, of the outputs in the proposals' latent space
    constant_tolerance: float = 1e-14  # an sd below this fraction of the mean is rounding error

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, state, mcmc = context.problem, context.state, context.state.mcmc
        context.diagnostics["refinement"] = None
        if mcmc is not None and mcmc.sweep_count and context.ensemble.is_final:
            context.diagnostics["refinement"] = refinement = self._summarise_refinement(context, mcmc)
            if mcmc.is_settled:
                yield from self._check_settled(context, mcmc)
            elif context.refine and not context.diagnostics["random"]:
                yield self._report_unsettled(context, mcmc, refinement["mean_shift"])
            if refinement["replaced"] > self.max_replaced_fraction * problem.size:
                yield create_finding("replaced", member_count=refinement["replaced"])
        estimate = state.importance and state.importance.estimate
        if estimate and not estimate[2] > max(10, problem.size / 20):
            yield create_finding("evidence", effective_count=estimate[2])

    def _check_settled(self, context: CheckContext, mcmc: MCMCState) -> Iterator[Finding]:
        yield create_finding("settled", sweep_count=mcmc.sweep_count)
        if context.may_lack_mass or self._may_lack_tail(context, mcmc):
            yield create_finding("unexplored")
        count = len(context.ensemble.samples)
        if mcmc.pooled is not None and (effective_count := mcmc.pooled.effective_size) < count / 2:
            draws = count * round(count / effective_count)
            yield create_finding("few_draws", draw_count=count, effective_count=effective_count, draws=draws)
        # Resampling gives a region its weight only if its members move, and may lose it if they do not.
        is_tracked = mcmc.has_moved is not None and context.refine == "auto"
        if (fraction := 1 - mcmc.adaptation.min_moved_fraction) > self.max_stuck_tempering_fraction:
            yield create_finding("stuck", stuck_fraction=fraction, is_final=False)
        elif is_tracked and (fraction := 1 - mcmc.moved_fraction) > self.max_stuck_fraction:
            yield create_finding("stuck", stuck_fraction=fraction, is_final=True)

    def _may_lack_tail(self, context: CheckContext, mcmc: MCMCState) -> bool:
        """Without independent draws, a tail fills too slowly for a drift to show unless its ridge is straightened."""
        if can_resolve_shape(*context.ensemble.members.shape):
            return False
        if mcmc.adaptation.nonlinearity is not None:
            return mcmc.adaptation.nonlinearity > self.max_latent_nonlinearity
        history = context.state.history
        return has_nonlinear_step(history) or any(step.nonlinearity is None for step in select_steps(history))

    def _report_unsettled(self, context: CheckContext, mcmc: MCMCState, shift: float) -> Finding:
        may_lack_mass = context.may_lack_mass and (
            mcmc.is_stalled or can_resolve_shape(*context.ensemble.members.shape)
        )
        values: dict[str, Any] = {"sweep_count": mcmc.sweep_count, "is_stalled": mcmc.is_stalled}
        if may_lack_mass:
            values["action"] = "restart"
        elif mcmc.is_stalled:
            values["action"] = "more_members" if context.problem.settings.emulator else "emulate"
        elif context.refine == "auto":
            values |= {"action": "more_sweeps", "max_evaluations": 2 * context.state.evaluation_count}
        # Sweeps that were only too few for the convergence test do not indicate an error.
        has_drifted = shift > self.gross_shift or bool(mcmc.drift_test and mcmc.drift_test.sweep_count)
        is_gross = mcmc.is_stalled or may_lack_mass or has_drifted
        return create_finding("unsettled", "fault" if is_gross else "doubt", is_gross=is_gross, **values)

    def _summarise_refinement(self, context: CheckContext, mcmc: MCMCState) -> dict[str, Any]:
        coordinates, ensembles = context.problem.coordinates, [mcmc.start, context.ensemble.members]
        if coordinates.periodic:  # move each branch cut away from the members
            rotation = AngleRotation.fit(context.ensemble.members, coordinates.periodic)
            ensembles = [rotation.forward(points)[0] for points in ensembles]
        before, after = (compute_moments(coordinates.to_parameters(points)) for points in ensembles)
        start_mean, start_std, mean, std = read_arrays(*before, *after)
        is_varying = std > self.constant_tolerance * abs(mean)
        ratios = np.where(is_varying, std / start_std, 1.0)
        effective_count = mcmc.pooled.effective_size if mcmc.pooled else context.problem.size
        return {
            "sweeps": mcmc.sweep_count,
            "settled": mcmc.is_settled,
            "mean_shift": float(abs(np.where(is_varying, (mean - start_mean) / std, 0.0)).max()),
            "sd_ratio": float(ratios[abs(np.log(ratios)).argmax()]),
            "replaced": sum(record.replaced or 0 for record in context.state.history),
            "effective_draws": min(len(context.ensemble.samples), round(effective_count)),
        }


@dataclass(frozen=True)
class SearchCheck:
    gross_missing_mass: float = 0.5

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        history, search = context.state.history, context.state.search
        if search is None:
            has_fixed_sweeps = context.is_settled and context.refine != "auto"
            if has_fixed_sweeps and has_nonlinear_step(history) and not context.may_lack_mass:  # that is "unexplored"
                yield create_finding("unsearched")
            return
        context.diagnostics["search"] = {
            "runs": sum(record.evaluations for record in history if record.kind == "search"),
            "other_modes": len(search.other_modes),
            "missing": search.missing_mass,
        }
        if not search.has_ended:
            return
        if search.missing_mass > SearchConfig.max_missing_mass:
            weight: Weight = "fault" if search.missing_mass > self.gross_missing_mass else "doubt"
            yield create_finding("missing_mode", weight, missing_mass=search.missing_mass)
        elif search.is_truncated:
            yield create_finding("many_modes")
        if search.unseen_mass >= PlateauConfig.max_unseen_mass:
            yield create_finding("plateau", run_count=search.probe_count)
