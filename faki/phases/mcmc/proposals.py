"""The proposals of a sweep. Each half of the ensemble moves with a density that is fitted to the other half."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faki.emulators.inputs import InputSpace
from faki.emulators.response_surface import ResponseSurface
from faki.flows import MAF, FittedFlow, Flow, Identity
from faki.flows.identity import Unchanged
from faki.phases.mcmc.config import MCMCConfig, ProposalConfig
from faki.phases.mcmc.state import ProposalData
from faki.sampling.distributions import LogDensity
from faki.sampling.kernels import CrankNicolson, EllipticalKernel, Independence, MultipleTry
from faki.sampling.metropolis import Kernel, Particles, Proposal
from faki.sampling.mixture import Mixture, fit_mixture, fit_student
from faki.sampling.modes import ModePartition, compute_centres
from faki.sampling.projections import find_distinct_rows
from faki.sampling.resampling import HALVES, can_resolve_shape, merge_halves, stack_halves
from faki.sampling.shear import OutputShear
from faki.sampling.smc import compute_log_weights
from faki.sampling.transport import TransportedMixture, TransportMap, count_training_points, fit_polynomial_map
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class MixtureDensity:
    distribution: TransportedMixture
    has_modes: bool
    description: str  # for the history


def fit_mixture_density(
    target: Target,
    config: MCMCConfig,
    points: Tensor,
    warm_start: dict[str, Any] | None,
    generator: torch.Generator,
    members: Particles | None = None,
) -> MixtureDensity:
    """Fit (n, d) `points`, of which copies count once. With too few members for their d it has one Student-t.

    Those of `members` that the fit hardly reaches get components of their own.
    """
    rows, size = find_distinct_rows(points), points.shape[1]
    points = points[rows] if len(rows) > 2 * size + 2 else points
    is_detailed = can_resolve_shape(target.member_count, size)
    labels = target.label_modes(points) if is_detailed else None
    flow: Flow = config.flow
    if labels is not None:
        flow = Identity()  # any other would join the modes by a thin bridge
    elif is_detailed and isinstance(flow, Identity | MAF) and getattr(flow, "transform", None) is None:
        space = InputSpace.build(target.coordinates, target.prior_members, 0, None)
        flow = _PolynomialFlow(space.centre, space.scale)  # in few dimensions it is quicker and more exact
    fitted: FittedFlow = Unchanged("identity: too few members")
    if can_fit_flow(points):
        fitted = target.prepare_flow(flow, warm_start).fit(points, generator)
    latent = fitted.forward(points)[0]
    mixture = student = fit_student(latent, target.prior_moments[1])
    if is_detailed and student.roots.ndim == 3:
        components = fit_mixture(latent, count_training_points(latent), labels)
        if len(components.means) > 1:
            log_weights = (config.proposals.weight_power * components.log_weights).log_softmax(0)
            mixture = replace(components, log_weights=log_weights)
    description = fitted.description + (f"; {len(mixture.means)} components" if len(mixture.means) > 1 else "")
    if members is not None:
        mixture = _add_anchors(config.proposals, TransportedMixture(fitted, mixture), members)
    heavy = replace(student, freedoms=(config.proposals.heavy_freedom,))
    distribution = TransportedMixture(fitted, mixture.join(heavy, config.proposals.heavy_weight))
    return MixtureDensity(distribution, labels is not None, description)


def _add_anchors(config: ProposalConfig, density: TransportedMixture, members: Particles) -> Mixture:
    """The mixture with a copy of the nearest component at each member that has an extreme importance weight.

    A mode or a branch with a few members is too small to be fitted. Without these, no member could enter or leave it.
    """
    members, mixture = members[find_distinct_rows(members.points)], density.mixture
    log_weights = compute_log_weights(members, density)
    values, rows = log_weights.topk(min(config.anchor_count, len(members)))
    rows = rows[values > log_weights.median() + math.log(config.min_anchor_weight_ratio)]
    if not len(rows):
        return mixture
    centres = density.map.forward(members.points[rows])[0]
    roots = mixture.roots[mixture.compute_log_joint(centres).argmax(1)]
    return mixture.join(Mixture.from_components(centres, roots), config.anchor_weight * len(rows) / config.anchor_count)


@dataclass(frozen=True, eq=False)
class _PolynomialFlow:
    """The sampler's polynomial map as a flow, on members that are standardised by `centre` and `scale`."""

    centre: Tensor
    scale: Tensor
    map: TransportMap = Unchanged("unfitted")
    description: str = "polynomial map"

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> FittedFlow:
        points = (members - self.centre) / self.scale
        return replace(self, map=fit_polynomial_map(points, count_training_points(points)))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        latent, log_det = self.map.forward((x - self.centre) / self.scale)
        return latent, log_det - self.scale.log().sum()

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        points, log_det = self.map.inverse(z)
        return self.centre + self.scale * points, log_det + self.scale.log().sum()


def can_fit_flow(points: Tensor) -> bool:
    return len(points) > points.shape[1] and not (points == points[0]).all(0).any()


class Assignment(NamedTuple):
    """For each half, the rows of the ensemble that get each kind of proposal."""

    independent: tuple[Tensor, ...]
    local: tuple[Tensor, ...]


def assign_kinds(members: Tensor, independent_fraction: float, generator: torch.Generator) -> Assignment:
    """A random choice of rows. Their numbers are known on the host, so indexing with them does not synchronise."""
    rows, parts = torch.arange(len(members), device=members.device), []
    for half in HALVES:
        count = len(rows[half])
        shuffled = rows[half][torch.randperm(count, generator=generator, device=members.device)]
        parts.append(shuffled.tensor_split([round(independent_fraction * count)]))
    return Assignment(*zip(*parts, strict=True))


@dataclass(frozen=True, eq=False)
class Frame:
    """The volume-preserving maps before the flows: a shear, and then a translation of each mode to the origin."""

    shear: OutputShear | None
    partition: ModePartition | None = None
    centres: Tensor | None = None  # (K, d) of the modes, after the shear
    jump_probability: float = 0.0

    @classmethod
    def fit(cls, data: ProposalData, config: ProposalConfig) -> "Frame":
        if data.partition is None:
            return cls(data.shear)
        points = torch.cat(data.ensembles)
        labels, count = data.partition.classify(points), len(data.partition.offsets)
        centres = compute_centres(cls(data.shear).transform(points), labels, count)
        return cls(data.shear, data.partition, centres, config.jump_probability)

    def transform(self, points: Tensor) -> Tensor:
        """For (..., d) points."""
        sheared = points if self.shear is None else points + self.shear.compute_shift(points)
        if self.partition is None or self.centres is None:
            return sheared
        return sheared - self.centres[self.partition.classify(points)]

    def restore_proposals(self, proposals: Tensor, members: Tensor, generator: torch.Generator) -> Tensor:
        """Each proposal in its member's mode or a random one. For reversibility, one outside that mode is NaN."""
        if self.partition is None or self.centres is None:
            return proposals if self.shear is None else proposals - self.shear.compute_shift(proposals)
        is_jump = torch.empty_like(members[:, 0]).uniform_(generator=generator) < self.jump_probability
        labels = self.partition.classify(members)
        labels = torch.empty_like(labels).random_(len(self.centres), generator=generator).where(is_jump, labels)
        points = Frame(self.shear).restore_proposals(proposals + self.centres[labels], members, generator)
        return points.where((self.partition.classify(points) == labels)[:, None], torch.nan)


@dataclass(frozen=True, eq=False)
class FlowKernel:
    """One Student-t for each half, in the latent space of that half's flow."""

    flows: tuple[FittedFlow, ...]
    kernel: EllipticalKernel
    frame: Frame
    has_modes = False

    @property
    def description(self) -> str:
        return self.flows[0].description

    def propose(
        self, members: Tensor, rho: float, assignment: Assignment | None, generator: torch.Generator
    ) -> Proposal:
        """A proposal for each of the (J, d) members: a step of size `rho`, unless `assignment` says otherwise."""
        is_independent = None
        if assignment is not None:
            mask = members.new_zeros(len(members), dtype=torch.bool)
            is_independent = stack_halves(mask.index_fill_(0, torch.cat(assignment.independent), True))
        latent, log_det = transform_halves(self.flows, stack_halves(self.frame.transform(members)))
        latent, log_ratio, log_density = self.kernel.propose(latent, rho, is_independent, generator)
        points, inverse_log_det = transform_halves(self.flows, latent, inverse=True)
        if log_det is not None and inverse_log_det is not None and log_density is not None:
            log_ratio, log_density = log_ratio + log_det + inverse_log_det, log_density - inverse_log_det
        log_density = None if assignment is None or log_density is None else merge_halves(log_density, len(members))
        points = self.frame.restore_proposals(merge_halves(points, len(members)), members, generator)
        return Proposal(points, merge_halves(log_ratio, len(members)), log_density)


def transform_halves(
    flows: tuple[FittedFlow, ...], halves: Tensor, inverse: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Each of (2, n, d) `halves` through its flow, and the (2, n) log determinants; None if no flow does anything."""
    if all(isinstance(flow, Unchanged) for flow in flows):
        return halves, None
    parts = [
        flow.inverse(half.nan_to_num()) if inverse else flow.forward(half)
        for flow, half in zip(flows, halves, strict=True)
    ]
    values, log_dets = zip(*parts, strict=True)
    return torch.stack(values), torch.stack(log_dets)


@dataclass(frozen=True, eq=False)
class MixtureKernel:
    """A mixture for each half, whose independent draws a response surface may choose among."""

    densities: tuple[MixtureDensity, ...]
    surfaces: tuple[ResponseSurface | None, ...]
    log_prior: LogDensity

    @property
    def description(self) -> str:
        return self.densities[0].description

    @property
    def has_modes(self) -> bool:
        return any(density.has_modes for density in self.densities)

    def propose(
        self, members: Tensor, rho: float, assignment: Assignment | None, generator: torch.Generator
    ) -> Proposal:
        assignment = assignment or assign_kinds(members, 0.0, generator)
        points = torch.empty_like(members)
        log_ratio, log_density = members.new_full((2, len(members)), torch.nan)
        for density, surface, *groups in zip(self.densities, self.surfaces, *assignment, strict=True):
            kernels = self._build_independence_kernel(density, surface), CrankNicolson(density.distribution, rho)
            for kernel, rows in zip(kernels, groups, strict=True):
                if len(rows):
                    points[rows], log_ratio[rows], proposal_density = kernel.propose(members[rows], generator)
                    if proposal_density is not None:
                        log_density[rows] = proposal_density
        return Proposal(points, log_ratio, log_density)

    def _build_independence_kernel(self, density: MixtureDensity, surface: ResponseSurface | None) -> Kernel:
        if surface is None:
            return Independence(density.distribution)
        return MultipleTry(
            density.distribution,
            lambda points: self.log_prior(points) + surface.predict_log_likelihood(points),
            surface.power,
        )


type SweepKernel = FlowKernel | MixtureKernel
