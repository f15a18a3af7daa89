"""The parts of every built-in flow: the sample that it is fitted to, affine frames, a stack of layers and a guard."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from scipy.linalg import qr
from torch import Tensor
from torch.nn.functional import pad

from faki.flows.protocol import WarmStart
from faki.numerics.devices import run_on_host_if_small
from faki.numerics.statistics import compute_median, compute_nanmedian

Columns = slice | list[int] | Tensor

ALL = slice(None)
RANK_TOLERANCE = 1e-12  # an eigenvalue of the correlation matrix below this fraction of the largest is rounding error


@dataclass(frozen=True, eq=False)
class Frame:
    """x ↦ ((x − mean) / sd) · matrix. The members have unit variance in the first `rank` coordinates, and else none."""

    mean: Tensor
    sd: Tensor
    matrix: Tensor
    rank: int
    is_rotated: bool = False  # whether the axes are others than the parameters'
    is_diagonal: bool = False  # whether `matrix` is known to be diagonal, which spares the matrix products

    @classmethod
    def fit(cls, members: Tensor) -> "Frame":
        """The map that gives each column of (n, d) `members` zero mean and unit variance."""
        centred = members - (mean := members.mean(0))
        scale = centred.abs().amax(0)  # squares of extreme units would overflow
        sd = (scale * (centred / scale).square_().mean(0).sqrt()).where(scale > 0, 1.0)
        return cls(mean, sd, torch.ones_like(sd).diag(), len(sd), is_diagonal=True)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply_matrix(x - self.mean, self._forward_matrix), self._log_det.expand(len(x))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply_matrix(z, self._inverse_matrix).add_(self.mean), -self._log_det.expand(len(z))

    def project(self, members: Tensor) -> Tensor:
        """The members' first `rank` coordinates."""
        return self._apply_matrix(members - self.mean, self._forward_matrix[:, : self.rank])

    def multiply(self, matrix: Tensor) -> "Frame":
        """This frame, with its first k coordinates multiplied by the (k, k) `matrix`."""
        matrix = torch.cat([self.matrix[:, : len(matrix)] @ matrix, self.matrix[:, len(matrix) :]], dim=1)
        return replace(self, matrix=matrix, is_diagonal=False)

    def whiten(self, members: Tensor) -> "Frame":
        """This frame, with each of the first `rank` coordinates made uncorrelated with those before it."""
        root = torch.linalg.qr(self.project(members), mode="r").R / len(members) ** 0.5
        return self.multiply(torch.linalg.inv_ex(root * root.diagonal().sign()[:, None]).inverse)

    def refit(self, members: Tensor) -> "Frame":
        """The same axes, centred on other `members` and scaled to their variances, with no host synchronisation."""
        centred = replace(self, mean=members.mean(0))
        sd = centred.project(members).square_().mean(0).sqrt_().clamp_min(1e-7)
        return replace(centred, matrix=self.matrix / pad(sd, (0, len(self.matrix) - self.rank), value=1.0))

    def to_dict(self) -> dict[str, Any]:
        """The fields, for a warm start."""
        return vars(replace(self, matrix=self.matrix.contiguous()))

    def _apply_matrix(self, rows: Tensor, matrix: Tensor) -> Tensor:
        return rows * matrix.diagonal() if self.is_diagonal else rows @ matrix

    @cached_property
    def _forward_matrix(self) -> Tensor:
        return self.matrix / self.sd[:, None]

    @cached_property
    def _inverse_matrix(self) -> Tensor:
        return torch.linalg.inv_ex(self.matrix).inverse * self.sd

    @cached_property
    def _log_det(self) -> Tensor:
        return torch.linalg.slogdet(self.matrix).logabsdet - self.sd.log().sum()


@dataclass(frozen=True, eq=False)
class LayerStack:
    """Bijections in turn, each of the columns that are listed with it. Each has the methods of a `FittedFlow`."""

    layers: Sequence[tuple[Columns, Any]]

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _apply_maps(x, ((columns, layer.forward) for columns, layer in self.layers))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return _apply_maps(z, ((columns, layer.inverse) for columns, layer in reversed(self.layers)))


@torch.no_grad()
def _apply_maps(x: Tensor, maps: Iterable[tuple[Columns, Callable[..., Any]]]) -> tuple[Tensor, Tensor]:
    total = x.new_zeros(len(x))
    for columns, function in maps:
        values, log_det = function(x[:, columns])
        total += log_det
        if isinstance(columns, slice) and values.shape == x.shape:
            x = values
        else:
            x = x.clone()
            x[:, columns] = values
    return x, total


@dataclass(frozen=True, kw_only=True)
class GuardConfig:
    """The hyperparameters of `FittedTransform.guarded_inverse`."""

    max_latent: float = 10.0  # in sds of N(0, I); one member far beyond it would dominate the ensemble's moments
    radius_factor: float = 1.2  # how much farther out than any old member a new one may lie
    shrinkage_steps: int = 5  # equal steps from a latent outlier to the latent mean


@dataclass(frozen=True, eq=False)
class FittedTransform(LayerStack):
    """A flow that was fitted to `members`, whose inverse has a guard against outliers."""

    members: Tensor
    metric: Frame  # in which the guard measures distances
    description: str
    warm_start: WarmStart = field(default_factory=dict)
    guard: GuardConfig = GuardConfig()

    def guarded_inverse(self, z: Tensor) -> tuple[Tensor, int]:
        """The inverse of a whole ensemble, and how many outliers were shrunk towards its latent mean.

        A member is an outlier if its Mahalanobis distance from the others is beyond any that the old members had.
        The distance is taken from the new centre, so the ensemble as a whole may move as far as the data ask. If most
        members are outliers, the limit grows by as much as the latent ensemble was widened, as by inflation, and no
        more. The host waits for the device once, and a second time only in that case.
        """
        x = self.inverse(z)[0]
        old, new = self.metric.project(self.members), self.metric.project(x)
        radius = self.guard.radius_factor * (old - compute_median(old, 0)).norm(dim=1).max()
        centre = compute_nanmedian(new, 0)
        distances = (new - centre).norm(dim=1).nan_to_num(torch.inf, torch.inf)
        outliers = (distances > radius).nonzero()[:, 0]
        if 2 * len(outliers) > len(x):
            radius = radius * self._measure_widening(z)
            outliers = (distances > radius).nonzero()[:, 0]
        if len(outliers):
            steps, mean = self.guard.shrinkage_steps, z.mean(0)
            factors = torch.arange(steps - 1, -1, -1, dtype=z.dtype, device=z.device)[:, None, None] / steps
            trials = self.inverse((mean + factors * (z[outliers] - mean)).flatten(0, 1))[0].unflatten(0, (steps, -1))
            is_inside = (self.metric.project(trials) - centre).norm(dim=2) <= radius
            is_inside[-1] = True
            x[outliers] = trials.take_along_dim(is_inside.byte().argmax(0)[None, :, None], dim=0)[0]
        return x, len(outliers)

    def _measure_widening(self, z: Tensor) -> Tensor:
        """The median distance of the new latent members from their centre over that of the old ones; at least 1."""
        before, after = (
            compute_nanmedian((points - compute_nanmedian(points, 0)).norm(dim=1), 0)
            for points in (self.forward(self.members)[0], z)
        )
        return (after / before).nan_to_num(1.0, 1.0).clamp_min(1.0)


@run_on_host_if_small
def compute_frames(members: Tensor) -> tuple[Frame, Frame]:
    """The frames of the standardised parameters, and of their whitened principal directions, largest first.

    If some parameters are linear in others, the first frame keeps an independent set of them.
    """
    axes = Frame.fit(members)
    standard = (members - axes.mean) / axes.sd
    variances, directions = (part.flip(-1) for part in torch.linalg.eigh(standard.T @ standard / len(members)))
    is_spanned = variances > RANK_TOLERANCE * variances[0]
    if (rank := int(is_spanned.sum())) < axes.rank:
        kept = sorted(qr(directions[:, :rank].T.tolist(), mode="r", pivoting=True)[1][:rank].tolist())
        matrix = torch.cat([axes.matrix[:, torch.tensor(kept, device=members.device)], directions[:, rank:]], dim=1)
        axes = replace(axes, matrix=matrix, rank=rank, is_diagonal=False)
    matrix = directions * variances.rsqrt().where(is_spanned, 1.0)
    return axes, replace(axes, matrix=matrix, is_rotated=True, is_diagonal=False)


@dataclass(frozen=True)
class SampleConfig:
    """How many members a flow is fitted to."""

    min_size: int = 20  # with fewer, held-out members cannot tell a flow from chance
    max_size: int = 2000  # more add time and little accuracy
    size_before_sweeps: int = 1000  # the limit if sweeps correct the flow's errors

    def is_enough(self, member_count: int, dimension: int) -> bool:
        return member_count >= self.min_size and member_count > dimension

    def get_sample_size(self, dimension: int) -> int:
        return max(self.max_size, 2 * dimension)


@dataclass(frozen=True, eq=False)
class Prepared:
    """The members as a flow learns from them."""

    sample: Tensor  # (n, d) distinct members, shuffled
    axes: Frame  # of the standardised parameters themselves
    principal: Frame  # of their whitened principal directions


def shuffle_members(members: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """All the randomness that `prepare_members` needs: the (J, d) members in random order, and a (d,) direction."""
    permutation = torch.randperm(len(members), generator=generator, device=members.device)
    return members[permutation], members.new_empty(members.shape[1]).normal_(generator=generator)


def prepare_members(shuffled: Tensor, direction: Tensor, config: SampleConfig = SampleConfig()) -> Prepared | None:
    """None if too few members are distinct. A copy is dropped, since it would leak into a held-out score."""
    sample = shuffled[: config.get_sample_size(len(direction))]
    differences = sample - sample[0]
    keys, indices = (differences / differences.abs().amax(0) * direction).nansum(1).sort(stable=True)
    sample = sample[indices[keys.diff(prepend=keys[:1] - 1) > 0].sort().values]
    return Prepared(sample, *compute_frames(sample)) if config.is_enough(*sample.shape) else None
