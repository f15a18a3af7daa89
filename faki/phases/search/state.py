"""The state of the search for modes. Points are in standard coordinates."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum of the posterior, and the model's linearisation there."""

    point: Tensor  # (d,)
    outputs: Tensor  # (m,) for the observations in use
    jacobian: Tensor  # (d, m)
    log_mass: float  # by Laplace's method, up to a constant


@dataclass(frozen=True, eq=False)
class StartPoint:
    """A point from which a descent might reach another mode."""

    point: Tensor
    symmetry: Tensor | None = None  # under which it is the image of a mode
    log_density: float = 0.0  # once it has been run
    chord_step_count: int = 0  # that are still to be taken from it


@dataclass(frozen=True, eq=False)
class Descent:
    """Levenberg–Marquardt steps from a start point."""

    start: StartPoint
    trial: Tensor | None = None  # the point to run next, once a valley is known to separate `start` from the modes
    best: Mode | None = None  # the best point so far, as if it were a mode
    damping: float = 0.0
    step_count: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchState:
    sampled_modes: tuple[Mode, ...] = ()  # heaviest first; empty until the samples have been analysed
    needs_jacobian: bool = False  # whether that of the first of those is still to be computed by differences
    other_modes: tuple[Mode, ...] = ()
    pending_starts: tuple[StartPoint, ...] = ()  # to be run
    evaluated_images: tuple[StartPoint, ...] = ()
    candidate_starts: tuple[StartPoint, ...] = ()  # that have been run, and may be worth a descent; best first
    descents: tuple[Descent, ...] = ()  # in progress
    symmetries: tuple[Tensor, ...] = ()  # that have led to another mode
    descent_cost: float = 0.0  # the number of descents begun; one that was dismissed at once counts for less
    competitor_count: int = 0  # of the other modes that came near the heaviest
    probe_count: int = 0  # of runs that looked for the edge of a plateau
    is_edge_found: bool = False
    is_edge_reported: bool = False  # to an emulator
    revision_count: int = 0  # the times that the phase has returned MODES_MISSING
    missing_mass: float = 0.0  # the fraction of the posterior in modes that the samples lack
    unseen_mass: float = 0.0  # and the fraction that might lie beyond a plateau
    is_truncated: bool = False  # whether the descents reached their limit while they were still finding competitors
    has_ended: bool = False

    @property
    def modes(self) -> tuple[Mode, ...]:
        return self.sampled_modes + self.other_modes

    @property
    def evidence_error(self) -> float:
        """The nats that the evidence may lack. Unexplored start points are taken to hold as much as the samples."""
        is_incomplete = self.is_truncated or not self.has_ended
        return -math.log1p(-min(self.missing_mass + self.unseen_mass, 1 - 1e-12)) + is_incomplete * math.log(2)
