"""Rotating periodic parameters, so that the branch cut where their two ends meet lies away from the members."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.flows.frames import ALL, LayerStack
from faki.flows.protocol import Flow, WarmStart, invert_with_guard


@dataclass(frozen=True, kw_only=True)
class BranchCutConfig:
    """Angles are in turns."""

    candidate_count: int = 128  # positions of the cut, evenly spaced on the circle
    bandwidth: float = 0.02  # members nearer to a cut than this all count about equally against it
    max_std_ratio: float = 0.9  # of unwrapped angles; a smaller gain is chance, in angles that cover the circle


@dataclass(frozen=True, eq=False)
class AngleRotation:
    """u' = Φ⁻¹((Φ(u) + shift) mod 1) in `columns`, whose angles are Φ(u) turns. It preserves the standard normal."""

    columns: list[int]
    shifts: Tensor  # one for each column, in [0, 1)

    @classmethod
    def fit(cls, members: Tensor, columns: Sequence[int]) -> "AngleRotation":
        """The rotation that puts each branch cut where the density of the (J, d) members is lowest."""
        cuts = [find_branch_cut(torch.special.ndtr(members[:, column])) for column in columns]
        return cls(list(columns), members.new_tensor([-cut % 1 for cut in cuts]))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        old, rotated = x[:, self.columns], x.clone()
        # Angles are measured from the cut, in [−½, ½], so that both tails keep their precision.
        angle = -torch.copysign(torch.special.erfc(old.abs() / math.sqrt(2)) / 2, old) + self.shifts
        angle = angle - angle.round()
        new = torch.copysign(torch.special.ndtri(angle.abs().clamp_min(torch.finfo(x.dtype).tiny)), -angle)
        rotated[:, self.columns] = new = torch.where(self.shifts == 0, old, new)
        return rotated, (new.square() - old.square()).sum(1) / 2

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return AngleRotation(self.columns, -self.shifts).forward(z)


def find_branch_cut(turns: Tensor, config: BranchCutConfig = BranchCutConfig()) -> float:
    """The position in [0, 1) on a circle with the lowest density of the (n,) angles, which are measured in turns."""
    cuts = torch.arange(config.candidate_count, dtype=turns.dtype, device=turns.device) / config.candidate_count
    gaps = turns[:, None] - cuts
    return float(cuts[((gaps - gaps.round()).square() + config.bandwidth**2).reciprocal().sum(0).argmin()])


def unwrap_angles(angles: Tensor, low: float, high: float, config: BranchCutConfig = BranchCutConfig()) -> Tensor:
    """(n,) angles in (low, high), with whole turns added so that a peak on the branch cut is in one piece.

    Their mean stays within (low, high).
    """
    width = high - low
    unwrapped = torch.where(
        angles < low + width * find_branch_cut((angles - low) / width, config), angles + width, angles
    )
    if not unwrapped.std() < config.max_std_ratio * angles.std():
        return angles
    return unwrapped - width * (unwrapped.mean() >= high).to(unwrapped.dtype)


@dataclass(frozen=True, eq=False)
class FittedPeriodicFlow(LayerStack):
    """A rotation, and then a flow that was fitted to the rotated members."""

    description: str
    warm_start: WarmStart | None

    def guarded_inverse(self, z: Tensor) -> tuple[Tensor, int | None]:
        (_, rotation), (_, flow) = self.layers
        rotated, count = invert_with_guard(flow, z)
        return rotation.inverse(rotated)[0], count


@dataclass(frozen=True)
class PeriodicFlow:
    """`flow`, fitted after the angles in `columns` have been rotated away from their branch cuts."""

    flow: Flow
    columns: Sequence[int]

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> FittedPeriodicFlow:
        rotation = AngleRotation.fit(members, self.columns)
        fitted = self.flow.fit(rotation.forward(members)[0], generator, residuals)
        return FittedPeriodicFlow(
            [(ALL, rotation), (ALL, fitted)], fitted.description, getattr(fitted, "warm_start", None)
        )
