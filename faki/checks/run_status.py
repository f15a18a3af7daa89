"""How a run read its inputs, which of its model runs failed, and how it ended."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from faki.checks.protocol import CheckContext, Finding, Weight, select_names
from faki.checks.rendering import create_finding
from faki.labels.names import format_names
from faki.loop.caps import find_reached_cap
from faki.loop.reading import merge_remarks


@dataclass(frozen=True)
class TerminationCheck:
    budget_beta: float = 0.5  # below this inverse temperature, a few more adaptive steps would not reach 1

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        state, settings, beta = context.state, context.problem.settings, context.ensemble.beta
        if settings.stop != "posterior" and state.history:
            yield create_finding("best_fit", stop=settings.stop)
        # For β < 1 the members are no posterior. At β = 1, the last phase's check grades their error.
        weight: Weight = "doubt" if beta == 1 else "fault"
        if state.pending_kind and (cap := find_reached_cap(context.problem, state)):
            is_adaptive = state.pending_kind in ("kalman", "sweep", "evaluation") and settings.schedule is None
            is_early = settings.stop == "posterior" and beta < self.budget_beta
            action = "budget" if is_adaptive and is_early and context.is_budget_exhausted else None
            stage = state.pending_kind if beta == 1 else "annealing"
            yield create_finding("cap", weight, cap=cap, stage=stage, beta=beta, action=action)
        elif state.pending_kind:
            yield create_finding("unfinished", weight, beta=beta)


def check_inputs(context: CheckContext) -> Iterator[Finding]:
    for remark, weight in merge_remarks(context.state.remarks, context.problem.data.remarks).items():
        yield create_finding("labels", "doubt" if weight == "doubt" else "note", remark=remark)
    labels, is_missing, history = context.observation_labels, np.isnan(context.y), context.state.history
    shrinkage = max((record.shrinkage or 0.0 for record in history), default=0.0)
    context.diagnostics |= {"left_out": select_names(labels, ~context.observed), "shrinkage": shrinkage}
    if missing := select_names(labels, is_missing):
        yield create_finding("missing", names=format_names(missing))
    if dropped := select_names(labels, ~context.observed & ~is_missing):
        yield create_finding("left_out", names=format_names(dropped))
    if constant := sorted({index for record in history for index in record.constant_outputs}):
        yield create_finding("constant", names=format_names(constant))
    if shrinkage:
        yield create_finding("shrinkage", shrinkage=shrinkage)


@dataclass(frozen=True)
class FailureCheck:
    max_redrawn_fraction: float = 0.01  # redrawing more of the members can bias the posterior

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        state, draws = context.state, context.ensemble.draws
        failed_count = sum(len(record.failed) for record in state.history)
        absurd_count = sum(len(record.absurd) for record in state.history if record.kind in ("kalman", "evaluation"))
        context.diagnostics |= {"failed": failed_count, "absurd": absurd_count}
        if failed_count or absurd_count:
            example = next((record.failure for record in state.history if record.failure), None)
            yield create_finding(
                "failed",
                run_count=state.evaluation_count,
                failed_count=failed_count,
                absurd_count=absurd_count,
                has_absurd=absurd_count > 0,
                are_unevaluated=state.simulation is None and (draws is None or draws.outputs.source != "model"),
                has_example=example is not None,
                example=example,
            )
        recent = state.history[-2:]
        count = sum(record.redrawn or 0 for record in recent)
        if count > self.max_redrawn_fraction * context.problem.size and recent[-1].kind == "kalman":
            yield create_finding("redrawn", member_count=count, needs_prior=context.needs_prior)
