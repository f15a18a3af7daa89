"""The few coordinates on which an emulator of Gaussian fields' values depends, with the rest integrated out.

Given its hyperparameters, k linear combinations of a field's cells are Gaussian. So a sampler needs only the
hyperparameters and k coordinates, however many cells there are, and the cells are drawn afterwards by kriging.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import fields as list_attributes
from typing import cast

import torch
from torch import Tensor

from faki.emulators.gaussian_process import FittedProcess
from faki.emulators.inputs import InputSpace
from faki.numerics.randomness import draw_standard_normal
from faki.priors.fields.latent import LatentField, ProjectedRoot
from faki.priors.quantiles import FieldEntry
from faki.sampling.metropolis import Proposal


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedSpace(InputSpace):
    """A point has the coordinates of each projected field, and then some directions among those of the other entries.

    `basis` is the linear map that equals this one at the median lengths. Without it, this is the plain space.
    """

    entries: Sequence[tuple[LatentField, slice, slice]]  # with their columns in a member and in a point
    output_count: int  # of principal components, whose slopes are each field's leading directions

    @property
    def has_hyperparameters(self) -> bool:
        return self.basis is not None and any(latent.hyperpriors for latent, _, _ in self.entries)

    def compute_values(self, points: Tensor) -> Tensor:
        """The projected values of the fields, and then the other coordinates."""
        values = [latent.compute_values(points[:, columns]) for latent, _, columns in self.entries]
        return torch.cat([*values, points[:, self.entries[-1][2].stop : self.size]], 1)

    def to_points(self, members: Tensor, unknowns: Tensor | None) -> Tensor:
        points = super().to_points(members, unknowns)
        for latent, member_columns, columns in self.entries if self.basis is not None else ():
            if "length" in latent.hyperpriors:
                points[:, columns] = latent.reduce_coordinates(members[:, member_columns])
        return points

    def complete(self, points: Tensor, generator: torch.Generator) -> Tensor:
        members = super().sample_members(points, generator)
        for latent, member_columns, columns in self.entries if self.basis is not None else ():
            if "length" in latent.hyperpriors:
                normal = members[:, member_columns][:, len(latent.hyperpriors) :]
                normal.copy_(draw_standard_normal(tuple(normal.shape), normal, generator))
                latent.complete_coordinates(points[:, columns], normal)
        return members

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        """As a kernel: new hyperparameters, with a random number of each field's leading values fixed.

        The data determine those values best, so this lies between a centred and a non-centred update.
        """
        points, log_ratio = points.clone(), torch.zeros_like(points[:, 0])
        for latent, _, columns in (entry for entry in self.entries if entry[0].hyperpriors):
            counts = self.output_count * torch.empty_like(points[:, :1]).uniform_(-1, 2, generator=generator).exp2()
            is_fixed = torch.arange(latent.size, device=points.device) < counts
            points[:, columns], log_jacobian = latent.propose_centred(points[:, columns], is_fixed, generator)
            log_ratio += log_jacobian
        return Proposal(points, log_ratio)


def project_space(
    space: InputSpace, fields: Sequence[FieldEntry], process: FittedProcess
) -> tuple[ProjectedSpace, Tensor]:
    """The space for a `process` of x, where x has the fields' values and then the other coordinates.

    Also returns the orthonormal (n, k) matrix that maps x to the result of `compute_values`.
    """
    directions = torch.cat([process.trend[1:], process.feature_map.metric], 1)
    directions = directions[:, directions.any(0) | (directions == 0).all()]
    other_columns = find_other_columns([entry.coordinates for entry in fields], space.centre[None])
    blocks = directions.split([*(entry.field.latent.size for entry in fields), len(other_columns)])
    ranks = [entry.field.latent.get_root().dim for entry in fields] + [len(other_columns)]
    bases = [torch.linalg.qr(block[:, :rank]).Q for block, rank in zip(blocks, ranks, strict=True)]
    latents = [entry.field.latent.project(basis) for entry, basis in zip(fields, bases, strict=False)]
    identities = [torch.eye(len(latent.hyperpriors)).to(directions) for latent in latents]
    roots = [cast(ProjectedRoot, latent.get_root()) for latent in latents]
    lifts = [torch.block_diag(identity, root.basis) for identity, root in zip(identities, roots, strict=True)]
    member_columns = [entry.coordinates for entry in fields]
    rows = torch.cat(
        [torch.arange(each.start, each.stop).to(other_columns) for each in member_columns] + [other_columns]
    )
    attributes = {each.name: getattr(space, each.name) for each in list_attributes(InputSpace)}
    attributes["basis"] = torch.block_diag(*lifts, bases[-1])[rows.argsort()]
    entries = list(zip(latents, member_columns, list_slices([lift.shape[1] for lift in lifts]), strict=True))
    return ProjectedSpace(**attributes, entries=entries, output_count=process.trend.shape[1]), torch.block_diag(*bases)


def list_slices(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these `sizes`."""
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))


def find_other_columns(slices: Sequence[slice], rows: Tensor) -> Tensor:
    """The indices of the columns of `rows` that are in none of the `slices`."""
    is_other = torch.ones_like(rows[0], dtype=torch.bool)
    for columns in slices:
        is_other[columns] = False
    return is_other.nonzero()[:, 0]
