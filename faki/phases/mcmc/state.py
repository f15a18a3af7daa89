"""The progress of the sweeps at one temperature."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from faki.emulators.response_surface import ResponseSurface
from faki.sampling.modes import ModePartition
from faki.sampling.shear import OutputShear


class LogDensities(NamedTuple):
    """Of n members, at the current inverse temperature."""

    prior: Tensor
    likelihood: Tensor


@dataclass(frozen=True, eq=False)
class RecentRuns:
    """The latest model runs, accepted or not, newest first."""

    points: Tensor
    outputs: Tensor  # of the observations in use
    is_first_half: Tensor  # whether the member for which each was run is in the first half


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What the proposals have learnt, which the sweeps at the next temperature start from."""

    rho: float = 0.6  # the size of the Crank–Nicolson steps
    independent_fraction: float = 0.6  # of the members, which get an independent draw instead
    has_modes: bool = False  # whether the last search or fit saw several modes
    sweeps_until_search: int = 0  # for the flow's structure and for modes
    search_interval: int = 0  # that was last set
    recent: RecentRuns | None = None
    partition: ModePartition | None = None  # between modes, if the members are too few to fit a mixture
    nonlinearity: float | None = None  # in noise sds, of the outputs in the latent space of the last shear and flow
    min_moved_fraction: float = 1.0  # the least with which the sweeps at an earlier temperature ended
    warm_members: tuple[Tensor, ...] = ()  # from earlier temperatures, which may lie in modes that were lost since


@dataclass(frozen=True, eq=False)
class ProposalData:
    """All that the two halves' densities are fitted to, so that a resumed run can fit the same ones."""

    ensembles: tuple[Tensor, ...]  # (J, d) each, oldest first
    sweep_counts: tuple[int, ...]  # that each had had
    stream_number: int  # of the fits' random numbers
    uses_mixture: bool
    flow_warm_start: dict[str, Any] | None = None
    surfaces: tuple[ResponseSurface | None, ...] = (None, None)
    log_target: Tensor | None = None  # at the last of `ensembles`, if a mixture is fitted
    shear: OutputShear | None = None  # that comes before the flow
    partition: ModePartition | None = None


@dataclass(frozen=True, eq=False)
class PendingSweep:
    """The proposals that the model is running."""

    log_ratio: Tensor  # (J,) the log acceptance ratio, but for the likelihoods
    description: str | None  # of the density that made them
    independent_rows: Tensor | None = None  # the proposals that are independent draws
    log_density: Tensor | None = None  # the log proposal density of those
    log_prior: Tensor | None = None  # (J,) a cache


@dataclass(frozen=True, eq=False)
class DriftTest:
    """The ensemble at the start of a test for having settled."""

    values: Tensor  # (J, d + 1) the members, and their log target density
    sweep_count: int
    importance_draws: tuple[Tensor, ...] = ()  # (n, d + 1) independent proposals since then, and their log weights


@dataclass(frozen=True, eq=False)
class PooledDraws:
    """The ensembles taken so far, one below the other."""

    members: Tensor
    outputs: Tensor
    unknowns: Tensor | None
    sweep_count: int  # before the last of them
    effective_size: float
    has_modes: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class MCMCState:
    start: Tensor  # the members before the first sweep
    is_resampled: bool = False  # whether those were copies, so that one more sweep replaces their evaluation
    sweep_count: int = 0
    moved_fraction: float = 0.0  # of the members, for which `has_moved` is true
    has_moved: Tensor | None = None  # (J,) whether a member has accepted an independent draw or gone far from `start`
    is_settled: bool = False
    is_stalled: bool = False  # whether more sweeps would fail to settle the members
    adaptation: Adaptation = Adaptation()
    proposal_data: ProposalData | None = None
    pending: PendingSweep | None = None
    drift_test: DriftTest | None = None
    pooled: PooledDraws | None = None
    log_prior: Tensor | None = None  # (J,) a cache, at the members
    log_likelihood: Tensor | None = None  # likewise, if the likelihood has no unknowns
