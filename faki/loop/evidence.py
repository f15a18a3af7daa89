"""The estimates of the log evidence that a run's history adds up to."""

import math

from faki.kalman.evidence import bound_path_error, integrate_path
from faki.loop.state import State
from faki.state.problem import Problem


def estimate_evidence(problem: Problem, state: State) -> dict[str, float]:
    if problem.settings.stop != "posterior":
        return {}
    steps = [record for record in state.history if record.kind == "kalman"]
    # The steps must lead all the way from the prior to the posterior.
    is_complete = bool(steps) and steps[0].step == steps[0].beta and state.ensemble.is_final
    terms = {
        "direct": [step.log_evidence for step in steps],
        "unbiased": [step.unbiased_log_evidence for step in steps],
    }
    estimates = {
        name: math.fsum(term or 0.0 for term in values)
        for name, values in terms.items()
        if is_complete and None not in values
    }
    if is_complete and state.ensemble.outputs is not None and "path" in problem.settings.estimators:
        last = [record for record in state.history if record.kind in ("evaluation", "sweep")][-1]
        levels = [record.mean_log_likelihood or 0.0 for record in (*steps, last)]
        betas = [0.0, *(step.beta for step in steps)]
        estimates["path"], estimates["path_error"] = integrate_path(betas, levels), bound_path_error(betas, levels)
    if state.emulation is not None and state.emulation.sampling.log_evidence is not None:
        estimates["emulator"], estimates["emulator_error"] = state.emulation.sampling.log_evidence
    if state.importance is not None and state.importance.estimate is not None:
        estimates["importance"], estimates["importance_error"], _ = state.importance.estimate
    if state.search is not None:
        for name in {"emulator_error", "importance_error"} & estimates.keys():
            estimates[name] = math.hypot(estimates[name], state.search.evidence_error)
    return estimates
