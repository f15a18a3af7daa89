"""The record that each round leaves, and the path from the prior that those records show."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

RESAMPLED = "resampled"  # the `Record.shifter` of a step of sequential Monte Carlo
_MAX_SAFE_NONLINEARITY = 0.6  # of one step; a larger one may carry members out of a mode
_ANNEALING_KINDS = ("kalman", "evaluation", "sweep", "search", "importance", "correction")


@dataclass(frozen=True, kw_only=True)
class Record:
    """One entry of a run's history. A field is None where it does not apply.

    Attributes:
        round: the round of model runs, from 0. A Kalman step that follows sweeps shares their last round.
        kind: "kalman", "evaluation", "sweep", "emulation", "simulation", "search", "importance" or "forecast";
            "correction" for the runs of a correction that was not used; or "earlier" for the runs spent before the
            settings changed.
        beta, step: the inverse temperature afterwards, and its increase in a Kalman step.
        misfit: the median over members of the mean squared residual, in sds of the noise.
        spread: the median over coordinates of the sd afterwards, relative to the prior's.
        evaluations: the number of model runs.
        failed, failure: the members that raised or gave NaN or infinity, and why the first did, if that is known.
        absurd: the members whose outputs were finite but far beyond all others.
        flow, shifter: the flow and the form of the Kalman update that were used.
        ess: the effective sample size of the step, as a share of the members.
        nonlinearity: the sd of the outputs about a linear model, over the sd of this step's noise.
        excess_kurtosis: that of the latent members, beyond sampling error, as a share.
        surprise: the mean residual's chi-square under the ensemble's own spread and the noise.
        redrawn: how many members the step put outside the prior's support, or where the model fails.
        guarded: how many members the flow mapped too far away, so that they were pulled in.
        shrinkage: how far a simulator's noise covariance was shrunk towards its diagonal.
        constant_outputs: a simulator's outputs that did not vary, and were left out of this step.
        log_evidence, unbiased_log_evidence: this step's terms of the direct and the unbiased estimates.
        mean_log_likelihood: the mean over the members that were evaluated.
        acceptance, rho: the share of a sweep's proposals that were accepted, and their size; 1 is an independent draw.
        replaced: how many members were left so far behind that copies of others replaced them.
        emulator_error: the sd of the log-likelihood about its prediction, made before the round was run.
        notes: further figures, which the checks read.

    >>> members = faki.Prior({"a": stats.norm()}).sample(50, seed=0)
    >>> record = faki.EKI(lambda x: x, 1.0, schedule=2, seed=0).fit(members, [1.0]).history[0]
    >>> record.kind, record.beta, record.evaluations
    ('kalman', 0.5, 50)
    """

    round: int
    kind: str
    beta: float
    misfit: float
    spread: float
    evaluations: int
    failed: tuple[int, ...] = ()
    absurd: tuple[int, ...] = ()
    failure: str | None = None
    flow: str | None = None

    step: float | None = None
    shifter: str | None = None
    ess: float | None = None
    nonlinearity: float | None = None
    excess_kurtosis: float | None = None
    surprise: float | None = None
    redrawn: int | None = None
    guarded: int | None = None
    shrinkage: float | None = None
    constant_outputs: tuple[int, ...] = ()
    log_evidence: float | None = None
    unbiased_log_evidence: float | None = None
    mean_log_likelihood: float | None = None

    acceptance: float | None = None
    rho: float | None = None
    replaced: int | None = None

    emulator_error: float | None = None
    notes: dict[str, Any] = field(default_factory=dict)


def select_steps(history: Sequence[Record]) -> list[Record]:
    """The steps in temperature that led to the samples: none from before an emulator or a learnt density."""
    last = max((index for index, record in enumerate(history) if record.kind not in _ANNEALING_KINDS), default=-1)
    return [record for record in history[last + 1 :] if record.kind == "kalman"]


def select_shifts(history: Sequence[Record]) -> list[Record]:
    """Those steps that shifted the members, and so assumed a linear model."""
    return [step for step in select_steps(history) if step.shifter != RESAMPLED]


def has_nonlinear_shift(history: Sequence[Record]) -> bool:
    """Whether a shift was so far from linear that it may have lost a mode or a tail."""
    return any(
        (step.nonlinearity or 0) > _MAX_SAFE_NONLINEARITY or step.notes.get("folded") for step in select_shifts(history)
    )


def has_nonlinear_step(history: Sequence[Record]) -> bool:
    """Whether a shift was that far from linear, or a step resampled because a shift did not suit."""
    return has_nonlinear_shift(history) or len(select_shifts(history)) < len(select_steps(history))


def has_untested_forecasts(history: Sequence[Record]) -> bool:
    """Whether the last Kalman step inferred a forecast that it had not shown to be linear."""
    return any(step.notes.get("untested_forecasts") for step in select_steps(history)[-1:])
