"""A prior that is learnt from samples: a copula of the parameters, less their angles, steps and linear constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from faki.flows.frames import LayerStack
from faki.flows.periodic import find_branch_cut
from faki.numerics.arrays import Array, Format, to_tensor
from faki.numerics.randomness import generator
from faki.priors.bounds import clamp_inside, open_bounds
from faki.priors.coordinates import (
    HOST,
    Domain,
    GaussianScale,
    NormalCoordinates,
    Unbounded,
    build_domain,
    mask_invalid_rows,
)
from faki.priors.copula import CopulaConfig, fit_dependence, fit_marginal
from faki.priors.layers import describe_layers, rebuild_layers
from faki.priors.parts import Choice, Recipe, copy_to_host
from faki.priors.samples import PriorSamples, infer_domains

_FLOAT32_TOLERANCE = 1e-6  # relative error of values that were rounded to float32 and summed


@dataclass(frozen=True, kw_only=True)
class LearningConfig:
    max_sample_count: int = 4000  # that are fitted, unless `samples_per_parameter` needs more
    samples_per_parameter: int = 10
    max_constrained_dimension: int = 50  # above it, linear dependence is that of a smooth field: use a low rank
    ring_gap: float = 0.02  # an angle with a sample within this fraction of a period from the cut fills its circle
    ring_spacings: float = 3.0  # mean spacings that are added to `ring_gap`, since the cut is in the widest one
    copula: CopulaConfig = field(default_factory=CopulaConfig)


class TooWideError(ValueError):
    """The samples do not spread in every direction, so they support a Gaussian of low rank but no flow."""


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`values[:, column] = offset + values[:, parents] @ weights`.

    In a simplex these columns are positive and sum to `offset`. Its parents are replaced by stick-breaking fractions,
    which lie in (0, 1) and are independent under a Dirichlet distribution.
    """

    column: int
    parents: list[int]
    weights: Tensor
    offset: float
    is_simplex: bool

    def eliminate(self, values: Tensor) -> Tensor | float:
        """In place, set `column` to 0, or to 1 where the constraint fails. Return the (n,) log determinants."""
        terms = values[:, self.parents] * self.weights
        remainders = values[:, [self.column, *self.parents[::-1]]].cumsum(1).flip(1)[:, :-1]
        residuals = values[:, self.column] - self.offset - terms.sum(1)
        is_satisfied = residuals.abs() <= 10 * _FLOAT32_TOLERANCE * (abs(self.offset) + terms.abs().sum(1))
        values[:, self.column] = 1 - is_satisfied.to(values.dtype)
        if not self.is_simplex:
            return 0.0
        values[:, self.parents] /= remainders.clamp_min(torch.finfo(values.dtype).tiny)
        return -remainders.log().sum(1)

    def restore(self, values: Tensor) -> None:
        """The inverse of `eliminate`, in place."""
        parents = values[:, self.parents]
        if self.is_simplex:
            remainders = self.offset * torch.cat([torch.ones_like(parents[:, :1]), 1 - parents], dim=1).cumprod(1)
            values[:, self.parents], values[:, self.column] = parents * remainders[:, :-1], remainders[:, -1]
        else:
            values[:, self.column] = self.offset + parents @ self.weights


@dataclass(frozen=True)
class FittedCoordinates(NormalCoordinates):
    """A prior whose standardised values x give the parameters as `support_map(centre + scale * x)`.

    For a discrete parameter that is a normal variable, which its `Choice` cuts into steps.
    """

    domains: list[Domain] = field()
    choices: list[Choice]
    support_map: Unbounded
    centre: Tensor
    scale: Tensor
    fitted_to: Tensor | None = field(default=None, kw_only=True)
    # If the samples are a result's: its "error", and the "weight" and "codes" of its doubts and faults.
    source: dict[str, Any] | None = field(default=None, kw_only=True)

    def to_recipe(self) -> Recipe:
        """Every field but the format, as tensors and JSON values."""
        names = [item.name for item in fields(self) if item.name not in ("format", "support_map")]
        support = [self.support_map.constants, self.support_map.limits, self.support_map.bounds]
        choices = [choice.to_recipe() for choice in self.choices]
        return {name: getattr(self, name) for name in names} | {"choices": choices, "opened": support}

    @classmethod
    def from_recipe(cls, array_format: Format, recipe: Recipe) -> Self:
        recipe = tree_map_only(Tensor, Tensor.cpu, recipe)
        recipe["choices"] = list(map(Choice.from_recipe, recipe["choices"]))
        return cls(array_format, support_map=Unbounded(HOST, *recipe.pop("opened")), **recipe)

    def _from_standard(self, standard: Tensor, batch_values: int = 2**17) -> Tensor:
        """`batch_values` are mapped at a time, so that they stay in the cache."""
        moved = tree_map_only(Tensor, lambda part: part.to(standard.device), vars(self.support_map))
        support_map = Unbounded(self.format, moved["constants"], moved["limits"], moved["bounds"])
        gaussian = standard.mul_(self.scale.to(standard)).add_(self.centre.to(standard))
        batches = gaussian.split(max(1, batch_values // gaussian.shape[1]))
        values = torch.cat([support_map.to_parameters(rows) for rows in batches])
        for column, choice in zip(self._columns["discrete"], self.choices, strict=True):
            values[:, column] = choice.from_normal(values[:, column])
        return values

    def _encode_steps(self, parameters: Tensor) -> Tensor:
        """A copy on the host, with each discrete parameter as a normal variable."""
        values = copy_to_host(parameters)
        for column, choice in zip(self._columns["discrete"], self.choices, strict=True):
            values[:, column] = choice.to_normal(values[:, column])
        return values

    @cached_property
    def _columns(self) -> dict[str, list[int]]:
        return {trait: list_columns(self.domains, trait) for trait in ("discrete", "periodic")}


@dataclass(frozen=True)
class Learnt(FittedCoordinates):
    """The standardised values come from a flow, which is evaluated on the host.

    Before `support_map`, an angle runs for one period from its cut, and the `constraints` are eliminated.
    """

    cuts: list[float]  # for each angle, where its circle is cut
    flow: LayerStack
    rings: list[int]  # the working columns of angles that fill their circle
    constraints: Sequence[LinearConstraint] = ()

    @cached_property
    def blocks(self) -> Sequence[slice]:
        return self.support_map.blocks

    @cached_property
    def periodic(self) -> tuple[int, ...]:
        return tuple(self.rings)

    @cached_property
    def discrete(self) -> tuple[int, ...]:
        return tuple(index for index, column in enumerate(self.support_map.columns) if self.domains[column]["discrete"])

    def to_parameters(self, members: Tensor) -> Tensor:
        values = self._from_standard(self.flow.inverse(members.cpu())[0])
        for column in self._columns["periodic"]:
            values[:, column] = _wrap_angles(values[:, column], self.domains[column]["low"], self.domains[column])
        for constraint in reversed(self.constraints):
            constraint.restore(values)
        return clamp_inside(values, self._limits, self.format.dtype).to(members.device)

    @cached_property
    def _limits(self) -> Tensor:
        """The (d, 2) bounds to stay strictly inside. Constant and discrete parameters may lie on theirs."""
        is_exact = ~self.support_map.constants.isnan()
        is_exact[[constraint.column for constraint in self.constraints]] = False
        is_exact[self._columns["discrete"]] = True
        return open_bounds(get_domain_bounds(self.domains), is_exact[:, None])

    def build_gaussian_scale(self) -> GaussianScale:
        size = len(self.centre)
        return GaussianScale(self.support_map.columns, [(size, _FlowLink(self.flow, size))], marginal=False)

    def invert_parameters(self, parameters: Tensor) -> Tensor:
        normal, _, is_supported = self._encode(parameters)
        return mask_invalid_rows(normal, is_supported).to(parameters.device)

    def encode_samples(self, samples: Tensor) -> Tensor:
        """`invert_parameters` for the samples that were fitted, with those on a bound moved just inside it."""
        return self._encode(samples)[0].to(samples.device)

    def snap_discrete(self, members: Tensor) -> Tensor:
        """The other columns move too, so that the parameters stay as they are."""
        if not self.discrete:
            return members
        return members + (self.invert_parameters(self.to_parameters(members)) - members).detach().nan_to_num(0.0)

    def compute_log_density(self, values: Array) -> Tensor:
        """The (n,) log density of the continuous parameters themselves, less any that a constraint determines."""
        parameters = to_tensor(values, "values")
        normal, log_det, is_supported = self._encode(parameters)
        density = self.log_density(normal) + log_det
        return density.where(is_supported & density.isfinite(), -math.inf).to(parameters.device)

    def _encode(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the coordinates on the host, the log determinants of the map, and the mask of the supported rows."""
        values = self._encode_steps(parameters)
        log_det = sum(constraint.eliminate(values) for constraint in self.constraints) - self.scale.log().sum()
        for column, cut in zip(self._columns["periodic"], self.cuts, strict=True):
            angles, domain = values[:, column], self.domains[column]
            is_valid = (angles >= domain["low"]) & (angles <= domain["high"])
            values[:, column] = _wrap_angles(angles, cut, domain).where(is_valid, math.nan)
        unbounded = self.support_map.from_parameters(values)
        normal, flow_log_det = self.flow.forward((unbounded - self.centre) / self.scale)
        log_det = log_det + flow_log_det - self.support_map.compute_log_det(unbounded)
        return normal, log_det, self.support_map.find_supported(values)

    def to_recipe(self) -> Recipe:
        return super().to_recipe() | {
            "flow": describe_layers(self.flow),
            "constraints": list(map(vars, self.constraints)),
        }

    @classmethod
    def from_recipe(cls, array_format: Format, recipe: Recipe) -> Self:
        recipe = tree_map_only(Tensor, Tensor.cpu, recipe)
        recipe["constraints"] = [LinearConstraint(**stored) for stored in recipe.get("constraints", ())]
        return super().from_recipe(array_format, recipe | {"flow": rebuild_layers(recipe["flow"])})


@dataclass(frozen=True, eq=False)
class _FlowLink:
    """Values that are what a flow gives, on the host: the parameters without their bounds, standardised."""

    flow: LayerStack
    size: int

    def values(self, normal: Tensor) -> Tensor:
        return self.flow.inverse(normal.cpu())[0].to(normal.device)

    def update_coordinates(self, normal: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return self.flow.forward(after.cpu())[0].to(normal.device)


def fit_learnt(
    samples: Tensor, domains: list[Domain], infer_bounds: bool = True, config: LearningConfig = LearningConfig()
) -> Learnt:
    """Fit (n, d) samples, as a pure function of them. With `infer_bounds`, the `domains` may be narrowed."""
    order = torch.randperm(len(samples), generator=generator(0, "prior", 1, HOST.device), device=HOST.device)
    population, domains = copy_to_host(samples)[order], list(domains)
    values = population[: max(config.max_sample_count, config.samples_per_parameter * samples.shape[1])]  # a view
    constraints, repeats = _find_constraints(values, domains, config), count_repeats(values, domains)
    ends, cuts, choices, rings = get_domain_bounds(domains), [], [], []
    inferred = {column for column, domain in enumerate(domains) if infer_bounds and _is_plain(domain)}
    for constraint in constraints:
        constraint.eliminate(population)
        population[:, constraint.column] = 0.0
        for column in (*constraint.parents, constraint.column) if constraint.is_simplex else ():
            ends[column], domains[column] = ends.new_tensor([0.0, 1.0]), domains[column] | {"low": 0.0}
            inferred.discard(column)
    for column in list_columns(domains, "periodic"):
        low, high = ends[column].tolist()
        cuts.append(cut := low + (high - low) * find_branch_cut((values[:, column] - low) / (high - low)))
        population[:, column] = _wrap_angles(population[:, column], cut, domains[column])
        ends[column] += cut - low
        gap = (values[:, column, None] - ends[column]).abs().min() / (high - low)
        if gap < config.ring_gap + config.ring_spacings / len(values):
            rings.append(column)
    for column in list_columns(domains, "discrete"):
        choices.append(Choice.from_samples(population[:, column]))
        ranks = values[:, column].argsort(stable=True).argsort().to(values.dtype)  # the rows are shuffled
        values[:, column] = torch.special.ndtri((ranks + 0.5) / len(ranks)) * (values[:, column].std() > 0)
        ends[column] = ends.new_tensor([-math.inf, math.inf])
    support_map = Unbounded.from_samples(values, ends)
    assert support_map.bounds is not None
    alternatives = [
        fit_marginal(
            values[:, column],
            population[:, column] if column in inferred else None,
            (low, high),
            repeats,
            config.copula,
        )
        for column, (low, high) in zip(support_map.columns, support_map.bounds.tolist(), strict=True)
    ]
    if _find_dependent_columns(torch.stack([fit.scores for fit, _ in alternatives], dim=1)).any():
        raise TooWideError("A parameter is a function of the others, such as their product, so there is no density.")
    last = [index for index, column in enumerate(support_map.columns) if column in rings]
    marginals, flow = fit_dependence(alternatives, last, repeats, config.copula)
    limits = values.new_tensor([fit.support for fit in marginals]).clamp(*ends[support_map.columns].split(1, dim=1))
    for column, (low, high) in zip(support_map.columns, limits.tolist(), strict=True):
        domains[column] = build_domain(low, high) if column in inferred else domains[column]
    support_map = replace(support_map, limits=limits, bounds=values.new_tensor([fit.bounds for fit in marginals]))
    centre, scale = torch.stack([fit.moments for fit in marginals], dim=1)
    return Learnt(HOST, domains, choices, support_map, centre, scale, cuts, flow, last, constraints)


def fit_log_density(samples: PriorSamples) -> Callable[[Array], Tensor]:
    """A `log_density` for these samples, or for some of them, which a file can hold."""
    domains = [domain | {"discrete": False} for domain in infer_domains(samples)]
    learnt = fit_learnt(to_tensor(samples.values, "samples"), domains)
    if learnt.constraints:
        raise TooWideError("A parameter is a linear function of the others, so the samples have no density.")
    return learnt.compute_log_density


def _find_constraints(values: Tensor, domains: list[Domain], config: LearningConfig) -> list[LinearConstraint]:
    """Return the exact linear constraints, or raise `TooWideError` if the samples need a prior of low rank."""
    varying = (values.amin(0) < values.amax(0)).nonzero()[:, 0]
    if not len(varying):
        raise ValueError("Prior.from_samples needs samples that differ, and all of these are the same.")
    if len(values) < len(varying) + 2:
        raise TooWideError(f"A density of {len(varying)} parameters needs at least {len(varying) + 2} samples.")
    is_dependent = _find_dependent_columns(values[:, varying])
    dependent, independent = varying[is_dependent].tolist(), varying[~is_dependent]
    if dependent and (
        len(varying) > config.max_constrained_dimension
        or len(values.unique(dim=0)) <= len(varying)
        or not all(_is_plain(domains[column]) for column in dependent)
    ):
        raise TooWideError(f"The samples of {len(varying)} parameters span only {len(independent)} directions.")
    constraints, (low, high) = [], get_domain_bounds(domains).T
    is_free = (values.amin(0) >= 0) & (low <= 0) & low.new_tensor(list(map(_is_plain, domains))).bool()
    means, sds = values.mean(0), values.std(0)
    standard = (values - means) / sds
    for column in dependent:
        slopes = torch.linalg.lstsq(standard[:, independent], standard[:, column], driver="gels").solution
        is_parent = slopes.abs() > 10 * _FLOAT32_TOLERANCE
        parents = independent[is_parent].tolist()
        weights = slopes[is_parent] * sds[column] / sds[parents]
        is_sum = bool((weights + 1).abs().max() < 100 * _FLOAT32_TOLERANCE)
        weights = weights.round() if is_sum else weights
        offset = float(means[column] - means[parents] @ weights)
        is_simplex = is_sum and bool((is_free & (high.float() >= offset))[[*parents, column]].all())
        is_free[parents] &= not is_simplex
        constraints.append(LinearConstraint(column, parents, weights, offset, is_simplex))
    # Stick-breaking changes the parents, so a simplex comes after the other constraints and overlaps no other simplex.
    return sorted(constraints, key=lambda constraint: constraint.is_simplex)


def _find_dependent_columns(values: Tensor) -> Tensor:
    """Return the (d,) mask of the varying columns that are linear functions of the earlier ones, up to rounding."""
    centred = values - values.mean(0)
    unexplained = torch.linalg.qr(centred / centred.norm(dim=0), mode="r").R.diagonal().abs()
    # Rounding to float32 is relative to the values' magnitude, which may far exceed their spread.
    amplification = (values.norm(dim=0) / centred.norm(dim=0)).clamp(max=1e3)
    is_dependent: Tensor = unexplained < _FLOAT32_TOLERANCE * amplification.where((values.float() == values).all(0), 1)
    return is_dependent


def count_repeats(values: Tensor, domains: list[Domain]) -> float:
    """Return the mean multiplicity of a sample, as in a Markov chain. It is 1 if all parameters are discrete."""
    is_varying = (values.amin(0) < values.amax(0)).tolist()
    columns = [column for column, domain in enumerate(domains) if is_varying[column] and not domain["discrete"]]
    counts = [values[:, column].unique(return_counts=True)[1] for column in columns]
    return min((float(count.square().sum()) / len(values) for count in counts), default=1.0)


def _is_plain(domain: Domain) -> bool:
    return not (domain["discrete"] or domain["periodic"])


def list_columns(domains: list[Domain], trait: str) -> list[int]:
    return [column for column, domain in enumerate(domains) if domain[trait]]


def _wrap_angles(angles: Tensor, start: float, domain: Domain) -> Tensor:
    """The same angles, within one period after `start`."""
    return start + (angles - start) % (domain["high"] - domain["low"])


def get_domain_bounds(domains: list[Domain]) -> Tensor:
    pairs = [(domain["low"], domain["high"]) for domain in domains]
    return copy_to_host(
        [(-math.inf if low is None else low, math.inf if high is None else high) for low, high in pairs]
    )
