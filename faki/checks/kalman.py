"""Departures from the Kalman steps' assumptions: a deterministic linear model, and enough Gaussian members."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from faki.checks.protocol import CheckContext, Finding, Weight
from faki.checks.rendering import create_finding
from faki.numerics.devices import read_arrays
from faki.state.history import Record, has_nonlinear_shift, select_shifts, select_steps


@dataclass(frozen=True)
class BiasCheck:
    max_nonlinearity: float = 0.5  # total departure from a linear model, in noise sds
    gross_nonlinearity: float = 10.0  # the same for the last step, which no later step corrects
    # For each weight, the largest offset in sds and the largest ratio of sds.
    imbalance_limits: tuple[tuple[Weight, float, float], ...] = (("fault", 1.75, 3.0), ("doubt", 0.7, 1.6))
    max_excess_kurtosis: float = 0.1
    max_noise_lag: float = 1.3  # the factor by which the steps may have overstated the noise

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, diagnostics = context.problem, context.diagnostics
        steps, shifts = select_steps(context.state.history), select_shifts(context.state.history)
        is_linear = math.hypot(*(step.nonlinearity or 0 for step in shifts)) <= self.max_nonlinearity
        is_gaussian = all(abs(step.excess_kurtosis or 0) <= self.max_excess_kurtosis for step in shifts)
        diagnostics |= {
            "nonlinearity": [step.nonlinearity for step in steps],
            "excess_kurtosis": [step.excess_kurtosis for step in steps],
            "linear_gaussian": is_linear and is_gaussian and len(shifts) == len(steps),
        }
        refinement, correction = diagnostics["refinement"], diagnostics["correction"]
        if not shifts or (correction and correction["accepted"]) or (refinement and refinement["settled"]):
            return
        count, dimension = context.ensemble.members.shape
        parameter_count = len(problem.gaussian_scale.columns or problem.names)
        if count <= min(dimension, parameter_count) and problem.localisation is None:
            values = {"member_count": count, "parameter_count": parameter_count, "can_localise": context.can_localise}
            yield create_finding("span", "doubt", **values)
        elif any(step.notes.get("too_few") for step in shifts) and not diagnostics["whole_numbered"]:
            yield create_finding("no_flow", member_count=count, dimension=dimension)
        has_other_cause = any(diagnostics[cause] for cause in ("random", "noiseless", "whole_numbered"))
        if problem.settings.stop == "posterior" and not (has_other_cause or (refinement and context.refine)):
            yield from self._check_steps(context, shifts, is_linear)

    def _check_steps(self, context: CheckContext, shifts: list[Record], is_linear: bool) -> Iterator[Finding]:
        problem, ensemble, advice = context.problem, context.ensemble, _choose_advice(context)
        # Intermediate shapes do not matter once the last ensemble has been compared with the true model.
        relevant = [shifts[0], shifts[-1]] if shifts[-1].notes.get("imbalance") else shifts
        kurtosis = max((step.excess_kurtosis or 0.0 for step in relevant), key=abs)
        dimension = ensemble.members.shape[1]
        if not is_linear and (finding := self._grade_nonlinearity(shifts, advice)):
            yield finding
        elif abs(kurtosis) > self.max_excess_kurtosis:
            yield create_finding("non_gaussian", kurtosis=kurtosis, is_heavy_tailed=kurtosis > 0, **advice)
        elif problem.size > dimension and shifts[0].nonlinearity is None:
            yield create_finding("unchecked", member_count=problem.size)
        step_count = sum(step.shifter == "stochastic" for step in shifts)
        if problem.localisation is None and step_count * min(dimension, context.observed_count) > problem.size:
            yield create_finding("sampling_error", step_count=step_count)
        memory = None if context.state.kalman is None else context.state.kalman.likelihood_memory
        if ensemble.is_final and problem.likelihood.compute_noise_lag(ensemble.unknowns, memory) > self.max_noise_lag:
            yield create_finding("noise_lag", **advice)

    def _grade_nonlinearity(self, shifts: list[Record], advice: dict[str, Any]) -> Finding | None:
        """Later steps correct most of an early step's error, unless it lost a mode."""
        nonlinearity = last_nonlinearity = shifts[-1].nonlinearity or 0
        if imbalance := shifts[-1].notes.get("imbalance"):
            offset, min_ratio, max_ratio = imbalance
            for weight, max_offset, factor in self.imbalance_limits:
                if offset > max_offset:
                    return create_finding("nonlinear", weight, symptom="offset", offset=offset, **advice)
                if min_ratio < factor**-2 or max_ratio > factor**2:
                    return create_finding("nonlinear", weight, symptom="spread", factor=factor, **advice)
        else:  # an error of one sd at the inverse temperature β is √β posterior sds
            nonlinearity = math.hypot(*((step.nonlinearity or 0) * math.sqrt(step.beta) for step in shifts))
        if nonlinearity > self.max_nonlinearity:
            is_gross = last_nonlinearity > self.gross_nonlinearity
            values = {"symptom": "residual", "nonlinearity": nonlinearity, "is_gross": is_gross}
            return create_finding("nonlinear", "fault" if is_gross else "doubt", **values, **advice)
        return create_finding("folded", **advice) if shifts[0].notes.get("folded") else None


def _choose_advice(context: CheckContext) -> dict[str, Any]:
    likelihood = context.problem.likelihood
    if not likelihood.has_density:
        return {"action": "validate" if context.needs_prior else "emulate"}
    action = "restart" if has_nonlinear_shift(context.state.history) else "refine"
    if likelihood.model_noise.is_declared or context.ensemble.scatter is not None:
        action = "emulate"  # a noisy likelihood collapses the acceptance rate of MCMC
    return {"action": action, "needs_prior": context.needs_prior}


@dataclass(frozen=True)
class ScatterCheck:
    """Scatter is the sd of a random model's outputs at fixed parameters, in noise sds."""

    max_log_likelihood_sd: float = 0.5  # scatter that causes less is negligible
    # The factor of β over which scatter must be constant. The residual of curvature falls at least as √β.
    steady_beta_ratio: float = 10.0
    white_beta_ratio: float = 4.0  # the same, for scatter that is isotropic after whitening
    max_steady_ratio: float = 1.6  # of the largest to the smallest estimate of a constant scatter
    min_unexplained_fraction: float = 0.7  # of the scatter, after a nonlinear fit
    similar_ratio: float = 1.5  # the factor within which scatter equals the noise
    min_similar_fraction: float = 0.75  # of the outputs
    # Each of these halves the ensemble's sd: unmodelled scatter, and relative precision from spurious correlations.
    gross_scatter: float = 1.75
    gross_spurious_precision: float = 2.3
    max_slope_error: float = 0.5  # that relative precision, for steps that discard spurious correlations
    min_noise_ratio: float = 1e-4  # a simulator's noise over the spread of its outputs
    falling_noise_ratio: float = 0.5  # its noise over that of `falling_step_count` steps earlier
    falling_step_count: int = 5
    rounding_noise_ratio: float = 1e-12

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, likelihood, steps = context.problem, context.problem.likelihood, select_steps(context.state.history)
        context.diagnostics |= {"random": None, "noiseless": False}
        if not likelihood.has_density:
            if problem.settings.stop == "posterior" and self._is_noiseless(steps):
                context.diagnostics["noiseless"] = True
                yield create_finding("noiseless")
        elif likelihood.model_noise.is_declared or context.ensemble.scatter is not None:
            yield from self._check_modelled_scatter(context, steps)
        else:
            yield from self._check_unmodelled_scatter(context, steps)

    def _check_unmodelled_scatter(self, context: CheckContext, steps: list[Record]) -> Iterator[Finding]:
        problem = context.problem
        replicates = [record.notes["scatter"] for record in context.state.history if "scatter" in record.notes][-3:]
        scatter = math.hypot(*replicates) / math.sqrt(len(replicates) or 1)
        if not scatter and problem.likelihood.is_gaussian:
            scatter = self._estimate_steady_scatter(steps) or self._estimate_white_scatter(steps)
        if scatter * math.sqrt(context.observed_count) <= self.max_log_likelihood_sd:
            return
        context.diagnostics["random"] = scatter
        equals_noise = problem.likelihood.is_gaussian and 1 / self.similar_ratio < scatter < self.similar_ratio
        if context.is_settled:  # pseudo-marginal MCMC that mixes is exact for the noise plus the scatter
            if equals_noise:
                yield create_finding("own_scatter", "doubt", is_added=True, if_variability="gamma")
            return
        spurious_precision = scatter**2 * context.observed_count / problem.size
        is_gross = (
            context.has_swept or scatter > self.gross_scatter or spurious_precision > self.gross_spurious_precision
        )
        yield create_finding(
            "own_scatter" if equals_noise else "random",
            "fault" if is_gross else "doubt",
            scatter=scatter,
            is_gross=is_gross,
            is_added=False,
            if_variability="gamma" if equals_noise else "data",
            action="emulate_scatter" if problem.settings.emulator is None else "simulate_noise",
            needs_prior=context.needs_prior,
        )

    def _check_modelled_scatter(self, context: CheckContext, steps: list[Record]) -> Iterator[Finding]:
        """The run knew that the model is random, and its likelihood is that of the mean outputs."""
        given, scatter = context.given_likelihood, context.ensemble.scatter
        if scatter is not None and context.problem.likelihood is given:
            yield create_finding("own_scatter", "doubt", is_added="once", if_variability="gamma")
        elif scatter is not None and given.is_gaussian and not given.model_noise.is_declared:
            noise_std, variances = read_arrays(given.measure_fit(given.y[None], None)[1], scatter.variances)
            ratios = (np.sqrt(variances) / noise_std)[context.observed]
            if np.mean((ratios > 1 / self.similar_ratio) & (ratios < self.similar_ratio)) >= self.min_similar_fraction:
                yield create_finding("own_scatter", "doubt", is_added=True, if_variability="gamma")
        if sum(step.notes.get("slope_error", 0.0) * (step.step or 0.0) for step in steps) > self.max_slope_error:
            yield create_finding("noisy_slopes")

    def _estimate_steady_scatter(self, steps: list[Record]) -> float:
        """The outputs' sd about a linear fit, if no nonlinear fit explains it and it stayed constant."""
        earlier = [index for index, step in enumerate(steps) if step.beta * self.steady_beta_ratio <= steps[-1].beta]
        recent = steps[earlier[-1] :] if earlier else []
        estimates = [(step.nonlinearity or 0) / math.sqrt(step.step or 1) for step in recent]
        if len(estimates) < 3 or not max(estimates) < self.max_steady_ratio * min(estimates):
            return 0.0
        unexplained_fraction, scatter = steps[-1].notes.get("scatter_left", (0.0, 0.0))
        return scatter if unexplained_fraction > self.min_unexplained_fraction else 0.0

    def _estimate_white_scatter(self, steps: list[Record]) -> float:
        """That sd, if it was isotropic in most of the last steps. Heavy tails make single steps fail that test."""
        recent = [step for step in steps if step.beta * self.white_beta_ratio >= steps[-1].beta]
        white = [step for step in recent if "white_scatter" in step.notes]
        if 2 * len(white) <= len(recent):
            return 0.0
        estimates = [step.notes["white_scatter"] for step in white]
        fractions = [step.notes["scatter_left"][0] for step in white if "scatter_left" in step.notes]
        is_unexplained = statistics.median(fractions) > self.min_unexplained_fraction if fractions else len(white) >= 3
        is_steady = max(estimates) <= self.max_steady_ratio * min(estimates)
        return statistics.median(estimates) if is_unexplained and is_steady else 0.0

    def _is_noiseless(self, steps: list[Record]) -> bool:
        levels = [step.notes["noise"] for step in steps if "noise" in step.notes]  # logs of the noise and the spread
        if not levels:
            return False
        (_, prior_spread), (noise, spread) = levels[0], levels[-1]
        is_falling = noise - levels[-1 - self.falling_step_count :][0][0] < math.log(self.falling_noise_ratio)
        is_falling = is_falling or noise - prior_spread < math.log(self.rounding_noise_ratio)
        limit = math.log(self.min_noise_ratio)
        return noise - spread < limit or (is_falling and noise - prior_spread < limit)
