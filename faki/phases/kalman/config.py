"""The settings and hyperparameters of Kalman steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from faki.flows import Flow
from faki.kalman.assumptions import AssumptionConfig
from faki.state.target import Localisation


@dataclass(frozen=True, kw_only=True)
class PoolingConfig:
    """For a random model, whose mean outputs are regressed on the runs of several rounds."""

    max_rounds: int = 6  # that a regression may use
    max_runs: int = 2000  # in the rounds before the last
    max_values: int = 10_000_000  # likewise
    max_residual_blocks: int = 10  # rounds whose residuals are pooled
    max_variance_ratio: float = 2.0  # within which two sets of residuals have the same variance and largest sd
    max_variance_growth: float = 4.0  # from one round to the next, beyond which it is taken for curvature
    variance_floor: float = 1e-12  # the fraction of an output's variance that counts as its scatter if it has none


@dataclass(frozen=True, kw_only=True)
class DiagnosticConfig:
    """For the figures that a step records, which are computed on the host from a sample."""

    sample_size: int = 500  # of the members, and of the outputs
    max_misfit_count: int = 10_000  # from which the effective sample size is computed
    negligible_nonlinearity: float = 0.05  # whose cause is not worth seeking
    faint_noise: float = 1e-4  # a simulator's, over the sd of its outputs, below which it may have none
    vanished_noise: float = 1e-9  # the same over their sd under the prior, below which no real noise is expected
    rounding: float = 1e-13  # of the outputs' size

    # The test that linear steps have contracted the outputs
    max_linear_error: float = 0.01  # the nonlinearity up to which a step counts as linear
    max_linear_steps: int = 10  # over more, a slope may drift without any step showing it
    min_overlap: float = 0.25  # the ESS fraction of a step whose new members lie among the old ones
    min_members: int = 20
    max_variance_ratio: float = 3.0  # to the largest variance that those steps allow


@dataclass(frozen=True, kw_only=True, eq=False)
class KalmanConfig:
    """The first fields have the meaning of the keyword arguments of `faki.FAKI`."""

    flow: Flow
    shifter: str = "auto"
    ess: float = 0.5
    schedule: int | Sequence[float] | Literal["budget"] | None = None
    get_scheduled_beta: Callable[[int], float | None] = lambda step_count: None  # after so many steps of `schedule`
    stop: str = "posterior"
    threshold: float | None = None
    inflation: float = 1.0
    localisation: Localisation | None = None
    moves: int = 0  # sweeps follow the steps, which affects their plan and their kind
    refine: int | Literal["auto"] = 0
    max_steps: int = 300
    is_corrected_at_max_steps: bool = False  # whether an emulator takes over from steps that have not reached β = 1
    estimates_unbiased_evidence: bool = False
    pilot_run_count: float | None = None  # stored runs at which steps that only locate the posterior end
    find_unsupported: Callable[[Tensor], Tensor] | None = None  # the mask of (n, d) points outside the prior's support

    max_beta_growth: float = 100.0  # past β = 1, the largest factor by which one step may multiply β
    max_step: float = 1e30  # keeps β finite, and its reciprocal keeps β rising
    max_nonlinearity: float = 0.3  # in sds of a step's noise; above it a deterministic shift does not suit
    min_resampling_members: int = 40  # with fewer, resampling leaves too few distinct members
    min_resampling_ess: float = 0.25  # longer steps leave too few members to copy
    max_redraws: int = 30  # attempts to draw a valid member, after which it stays where it was
    pooling: PoolingConfig = PoolingConfig()
    assumptions: AssumptionConfig = field(default_factory=AssumptionConfig)
    diagnostics: DiagnosticConfig = DiagnosticConfig()
