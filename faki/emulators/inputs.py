"""The coordinates in which an emulator's posterior is sampled, and the emulator's inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from faki.flows.periodic import AngleRotation
from faki.numerics.randomness import draw_standard_normal
from faki.priors.coordinates import Coordinates, Unbounded
from faki.sampling.distributions import StandardNormal

MAX_SEARCHABLE_DIMENSION = 20  # dimensions up to which a fitted proposal can follow a posterior, and so weigh its modes
MAX_DENSE_DIMENSION = 500  # dimensions up to which a sampler can afford d × d matrices


@dataclass(frozen=True, eq=False)
class InputSpace:
    """A point is a member, standardised and with its angles turned, and then any unknowns that must be carried.

    With a `basis`, a point has only the member's coordinates in that subspace. The emulator depends on no others, so
    in those the posterior is the prior, and `sample_members` draws them from it.
    """

    coordinates: Coordinates
    centre: Tensor
    scale: Tensor
    unknown_count: int
    angle_rotation: AngleRotation | None
    basis: Tensor | None = None  # (d, k) orthonormal

    @classmethod
    def build(cls, coordinates: Coordinates, initial: Tensor, unknown_count: int, near: Tensor | None) -> "InputSpace":
        """`initial` are members from the prior. Seams are turned away from those in `near`, if given."""
        centre, scale = torch.zeros_like(initial[0]), torch.ones_like(initial[0])
        if isinstance(coordinates, Unbounded):
            centre, scale = initial.mean(0), initial.std(0)
        if near is None or not coordinates.periodic or len(centre) > MAX_DENSE_DIMENSION:
            return cls(coordinates, centre, scale, unknown_count, None)
        return cls(coordinates, centre, scale, unknown_count, AngleRotation.fit(near, coordinates.periodic))

    @property
    def size(self) -> int:
        """The number of a point's coordinates before the unknowns."""
        return len(self.centre) if self.basis is None else self.basis.shape[1]

    @property
    def is_searchable(self) -> bool:
        """Whether particles can search it for modes. Otherwise Hamiltonian chains follow the mode that they find."""
        return len(self.centre) + self.unknown_count <= MAX_SEARCHABLE_DIMENSION

    @property
    def is_reducible(self) -> bool:
        """Whether a subspace can stand for it: the prior is standard normal, and the inputs are the members."""
        return not (isinstance(self.coordinates, Unbounded) or self.angle_rotation or self._snaps_discrete)

    @property
    def normal(self) -> StandardNormal:
        """The prior, or for given samples something like it."""
        return StandardNormal(self.centre.new_zeros(self.size + self.unknown_count))

    def to_members(self, points: Tensor) -> Tensor:
        """Without a basis; see `sample_members`."""
        members = self.from_inputs(points[:, : self.size])
        return members if self.angle_rotation is None else self.angle_rotation.inverse(members)[0]

    def sample_members(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """Members, with draws from the prior in the directions that the points leave out."""
        if self.basis is None:
            return self.to_members(points)
        members = draw_standard_normal((len(points), len(self.basis)), points, generator)
        return members.addmm_(points[:, : self.size] - members @ self.basis, self.basis.T)

    def get_unknowns(self, points: Tensor) -> Tensor | None:
        return points[:, self.size :] if self.unknown_count else None

    def to_points(self, members: Tensor, unknowns: Tensor | None) -> Tensor:
        if self.basis is None:
            points = self.standardise(
                members if self.angle_rotation is None else self.angle_rotation.forward(members)[0]
            )
        else:
            points = members @ self.basis
        return points if unknowns is None else torch.cat([points, unknowns.expand(len(points), -1)], dim=1)

    def to_training_inputs(self, members: Tensor) -> Tensor:
        """What an emulator is trained on."""
        return self.standardise(self.coordinates.snap_discrete(members) if self._snaps_discrete else members)

    def to_emulator_inputs(self, points: Tensor) -> Tensor:
        """What the fitted emulator takes."""
        return self.to_training_inputs(self.to_members(points)) if self.basis is None else points[:, : self.size]

    def standardise(self, members: Tensor) -> Tensor:
        return (members - self.centre) / self.scale if isinstance(self.coordinates, Unbounded) else members

    def from_inputs(self, inputs: Tensor) -> Tensor:
        """The inverse of `standardise`."""
        return torch.addcmul(self.centre, inputs, self.scale) if isinstance(self.coordinates, Unbounded) else inputs

    def log_prior(self, points: Tensor) -> Tensor:
        if not isinstance(self.coordinates, Unbounded):
            return self.normal.log_density(points)
        density = self.coordinates.log_density(self.to_members(points)) + self.scale.log().sum()
        return density + self.normal.log_density(points[:, self.size :])

    @property
    def _snaps_discrete(self) -> bool:
        """Among very many parameters, the steps of a discrete one are left for the emulator to learn."""
        return bool(self.coordinates.discrete) and len(self.centre) <= MAX_DENSE_DIMENSION
