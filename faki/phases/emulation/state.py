"""The inputs and the state of the emulation phase."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from faki.likelihoods.likelihood import BoundLikelihood
from faki.phases.emulation.config import EmulationConfig
from faki.phases.protocol import Context
from faki.state.ensemble import Ensemble
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class Inputs:
    """The read-only inputs of one call of the phase."""

    target: Target  # with the ensemble's scatter added
    config: EmulationConfig
    ensemble: Ensemble
    context: Context

    @property
    def likelihood(self) -> BoundLikelihood:
        """The likelihood of the observations in use."""
        return self.target.select_likelihood(self.ensemble.observed)

    @cached_property
    def columns(self) -> Tensor:
        """The indices of the observations in use."""
        return self.ensemble.observed.nonzero()[:, 0]

    @property
    def has_new_outputs(self) -> bool:
        """Whether there are partial reused runs, and none that has all the observed outputs."""
        store, has_data = self.context.store, self.target.has_data
        if store.partial_points is None:
            return False
        return not (store.blocks[0][:, : len(has_data)].isfinite() | ~has_data).all(1).any()

    @property
    def round_size(self) -> int:
        """The number of runs in the next round. It is J, except in the first rounds for new outputs."""
        config, (member_count, size) = self.config.partial_runs, self.target.prior_members.shape
        is_short = len(self.context.history) < config.short_round_count and self.has_new_outputs
        if not is_short or self.target.likelihood.model_noise.is_declared:
            return member_count
        return min(member_count, max(config.runs_per_parameter * size, self.config.stopping.min_validation_runs))

    @property
    def is_budget_exhausted(self) -> bool:
        """Whether one more round of J runs would exceed `max_evaluations`."""
        return self.context.exceeds_budget(self.target.member_count)


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """A round's points are posterior draws, then probes, then repeats of earlier runs."""

    draw_count: int
    unknowns: Tensor | None  # of the draws and the probes
    predicted_log_likelihoods: Tensor  # likewise
    log_prior: Tensor
    repeated_rows: Tensor  # in the evaluation store
    failure_probe_count: int = 0  # the last probes, which are expected to fail
    predicted_outputs: Tensor | None = None  # if those are tested: of the draws, or of a stochastic model's points
    overdispersed_count: int | None = None  # for a stochastic model, of the points that follow the draws


@dataclass(frozen=True, kw_only=True)
class Validation:
    """The test of an emulator on one round. The defaults are those of a round in which too few draws succeeded."""

    error: float = math.inf  # the sd of true less predicted log-likelihood over the draws: the log importance weights
    robust_error: float = math.inf  # the same from their quartiles, which follows the progress better
    surprise: float = math.inf  # the nats by which a relevant run fitted better than predicted
    log_mean_weight: float = 0.0
    max_log_likelihood: float = -math.inf
    random_failure_fraction: float = 0.0  # of the draws, that failed and were taken to have done so at random
    has_new_mass: bool = False  # whether training on the round then showed new mass
    output_rms: float | None = None  # of the draws' outputs about their predictions, in noise sds, if tested
    output_error: float | None = None  # how far that puts the true outputs from their posterior, in its sds
    worst_row: int | None = None  # in the evaluation store, of the relevant run that was predicted worst

    def has_passed(self, config: EmulationConfig) -> bool:
        if self.output_error is not None:
            return self.output_error <= config.tolerance
        is_accurate = config.validation.margin * self.error <= config.tolerance
        return is_accurate and self.surprise < config.validation.max_surprise


class EmulationStatus(StrEnum):
    """The value of a failure is the reason that a result's diagnostics report."""

    TRAINING = "training"
    PASSED = "passed"
    APPROXIMATE = "approximate"  # ended without passing: the draws are the best that can be had
    FAILED_SIZE = "size"  # too many parameters for a prior that is given by its log density
    FAILED_STALLED = "stalled"  # the validation error stopped falling
    FAILED_RANDOM = "random"  # a repeated run differed, and the model's mean cannot be learnt
    FAILED_REPEATING = "repeating"  # a round added no distinct run, and its validation failed
    FAILED_EMPTY = "empty"  # the emulated posterior is zero everywhere


@dataclass(frozen=True, kw_only=True, eq=False)
class ExplorationState:
    """The last exploration of the emulated posterior."""

    particles: Tensor | None = None  # (n, d) in the run's coordinates
    unknowns: Tensor | None = None  # (n, k)
    log_likelihoods: Tensor | None = None  # (n,) as emulated then, if β was 1
    log_evidence: tuple[float, float] = (0.0, math.inf)  # with its standard error
    open_mass: float = 1.0  # the fraction of the posterior where the emulator is uncertain
    training_run_count: int = 0  # of distinct runs
    tempers_poor_fit: bool = True  # whether a poor best fit lowers β, so that the particles may find a better one
    has_searched_modes: bool = True


@dataclass(frozen=True, kw_only=True, eq=False)
class ValidationState:
    """The tests of the emulator on runs that it predicted, and what repeated runs have shown."""

    results: tuple[Validation, ...] = ()
    design: Design | None = None  # of the pending round
    rows: Tensor | None = None  # in the evaluation store, of the last posterior draws that were run
    are_failures_repeatable: bool | None = None  # None until a failed run has been repeated
    is_outlier_repeated: bool = False  # whether a run that the emulator could not explain has been repeated
    has_plateau_edge: bool = False  # whether the posterior lies on a plateau whose edge has been found


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplingState:
    """Diagnostics of the final draws."""

    log_evidence: tuple[float, float] | None = None  # with a standard error that includes the emulator's
    disagreement: float = 0.0  # between the two populations
    has_mixed: bool = True


@dataclass(frozen=True, kw_only=True, eq=False)
class LogSearchState:
    """The search on the logarithms of the outputs, which runs at most once."""

    is_active: bool | None = None  # None until it starts
    best_misfits: tuple[float, ...] = ()  # the best run's chi-square per observation, by round


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrectionState:
    """Members that keep their prior draws."""

    rows: Tensor  # (J,) in the evaluation store, of each member's last accepted run
    anchors: Tensor  # (J, d) in standard coordinates: prior draws, or their samples of the emulated posterior
    misfits: tuple[float, ...]  # the members' median chi-square per observation, by round
    trial_rows: Tensor | None = None  # (J,) of their last runs, which may yet be rejected
    targets: Tensor | None = None  # (J, m) to which the true outputs are fitted: perturbed data, or emulated outputs


@dataclass(frozen=True, kw_only=True, eq=False)
class ScatterState:
    """What is known of a stochastic model, beside `Ensemble.scatter`."""

    is_detected: bool = False  # whether a repeated run has shown the model to be stochastic
    is_gaussian: bool = True  # unless the residuals have shown otherwise
    run_count: int = 0  # at the last estimate
    std_ratio: float | None = None  # the sd of the runs about their mean, over that of the estimate before
    image_count: int = 0  # of runs at symmetric images of the best particle, which replace the search for modes
    errors: tuple[float, ...] = ()  # of the posterior, by round


@dataclass(frozen=True, kw_only=True, eq=False)
class EmulationState:
    status: EmulationStatus = EmulationStatus.TRAINING
    error: float | None = None  # of the last draws, in posterior sds, if it has been estimated
    emulator_name: str | None = None  # of the candidate in use
    warm_starts: dict[str, Any] = field(default_factory=dict)  # by candidate
    discarded_count: int = 0  # of reused runs that the model no longer reproduces
    exploration: ExplorationState = field(default_factory=ExplorationState)
    validation: ValidationState = field(default_factory=ValidationState)
    sampling: SamplingState = field(default_factory=SamplingState)
    log_search: LogSearchState = field(default_factory=LogSearchState)
    scatter: ScatterState = field(default_factory=ScatterState)
    correction: CorrectionState | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", EmulationStatus(self.status))  # a file holds the value

    @property
    def has_passed(self) -> bool:
        return self.status is EmulationStatus.PASSED

    @property
    def has_ended(self) -> bool:
        """Whether the emulator's draws are final, with or without having passed."""
        return self.has_passed or self.status is EmulationStatus.APPROXIMATE

    @property
    def has_failed(self) -> bool:
        return not self.has_ended and self.status is not EmulationStatus.TRAINING

    def replace_exploration(self, **changes: Any) -> Self:
        return replace(self, exploration=replace(self.exploration, **changes))

    def replace_validation(self, **changes: Any) -> Self:
        return replace(self, validation=replace(self.validation, **changes))

    def replace_sampling(self, **changes: Any) -> Self:
        return replace(self, sampling=replace(self.sampling, **changes))

    def replace_scatter(self, **changes: Any) -> Self:
        return replace(self, scatter=replace(self.scatter, **changes))
