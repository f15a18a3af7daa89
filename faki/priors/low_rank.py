"""A prior for samples that are too few for a flow: the principal components of each group, on Gaussian scales.

Mass on a bound is treated as a Gaussian tail that was clipped there. The moments of such a censored column come from
the EM algorithm (Dempster, Laird and Rubin, 1977).
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from faki.numerics.arrays import Array, allocate_like
from faki.priors.bounds import clamp_inside, compute_log_slopes, open_bounds, remove_bounds
from faki.priors.coordinates import HOST, Domain, GaussianScale, MatrixLink, Unbounded, build_domain, mask_invalid_rows
from faki.priors.dependence import encode_groups, join_dependent_groups, split_columns_by_group
from faki.priors.learnt import FittedCoordinates, get_domain_bounds, list_columns
from faki.priors.parts import Choice, copy_to_host


@dataclass(frozen=True, kw_only=True)
class LowRankConfig:
    min_relative_variance: float = 1e-10  # of a component: smaller ones are rounding error, as from float32
    batch_values: int = 2**19  # of the samples, whose columns are fitted at a time so that they stay in the cache
    em_iterations: int = 100  # enough for a column of which most is clipped
    group_preference: float = 4.0  # nats by which a column must differ from its group to take another scale
    bound_tolerance: float = 1e-6  # relative distance from a bound that rounding to float32 may leave
    inversion_tolerance: float = 1e-3  # in sds: values that are reproduced this well count as inverted
    max_projections: int = 1000  # iterations that estimate the values beyond the bounds
    progress_interval: int = 40  # they end early if so many reduce no residual to `progress_ratio` of its size
    progress_ratio: float = 0.9


_CONFIG = LowRankConfig()


@dataclass(frozen=True)
class LowRank(FittedCoordinates):
    """Each group's varying columns are `centre + scale * (normal @ factor)` on their Gaussian scales."""

    groups: Tensor  # a number for each varying column
    factors: list[Tensor]  # for each group: (rank, columns) with orthogonal rows, or (columns,) ones if uncorrelated

    @cached_property
    def blocks(self) -> Sequence[slice]:
        ends = itertools.accumulate(map(len, self.factors), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def to_parameters(self, members: Tensor) -> Tensor:
        standard = members.new_empty(len(members), len(self.centre))
        for block, columns, factor in self._list_groups(members):
            standard[:, columns] = members[:, block] @ factor if factor.ndim == 2 else members[:, block]
        return self._from_standard(standard)

    def compute_marginals(self, normal: Tensor) -> Tensor:
        return self._from_standard(normal[:, :1].repeat(1, len(self.centre)))

    def build_gaussian_scale(self) -> GaussianScale:
        links = [MatrixLink(factor.T[None], factor.shape[1]) if factor.ndim == 2 else None for factor in self.factors]
        columns = [self.support_map.columns[index] for index in self.groups.argsort(stable=True).tolist()]
        return GaussianScale(columns, list(zip(map(len, self.factors), links, strict=True)))

    def apply_metric(self, rows: Tensor) -> Tensor:
        pairs = zip(rows.split([len(factor) for factor in self.factors], dim=1), self._metrics, strict=True)
        return torch.cat([block if metric is None else block @ metric.to(rows) for block, metric in pairs], dim=1)

    @cached_property
    def _metrics(self) -> list[Tensor | None]:
        """BᵀB of each group, or None if its columns are uncorrelated."""
        pairs = ((factor, self.scale[columns].square()) for _, columns, factor in self._list_groups(self.scale))
        return [
            factor * (weights / weights.mean()) @ factor.T if factor.ndim == 2 else None for factor, weights in pairs
        ]

    def invert_parameters(self, parameters: Tensor) -> Tensor:
        """A value on a bound may have been anywhere beyond it."""
        values, varying, limits = self._encode_steps(parameters), self.support_map.columns, self.support_map.limits
        assert limits is not None
        # A tolerance that is relative to a bound alone would cover all the values of a parameter with a large offset.
        spreads = self.support_map.to_parameters(torch.stack([self.centre, self.centre + self.scale])).diff(dim=0)
        precision, magnitudes = torch.finfo(self.format.dtype), limits.T.abs().nan_to_num(posinf=0.0)
        tolerances = (_CONFIG.bound_tolerance * magnitudes).minimum(_CONFIG.inversion_tolerance * spreads[:, varying])
        tolerances += 2 * precision.eps * magnitudes + precision.tiny
        free = values[:, varying]
        low, high = (free - limits.T[:, None]).abs() <= tolerances[:, None]
        values[:, varying] = torch.where(low | high, clamp_inside(free.clone(), limits, torch.float64), free)
        standard = (self.support_map.invert_parameters(values) - self.centre) / self.scale
        floor, ceiling = standard.masked_fill(low, -math.inf), standard.masked_fill(high, math.inf)
        members = [
            _solve_box_constraints(standard[:, columns], floor[:, columns], ceiling[:, columns], factor)
            for _, columns, factor in self._list_groups(standard)
        ]
        return mask_invalid_rows(torch.cat(members, dim=1)).to(parameters.device)

    def _list_groups(self, like: Tensor) -> list[tuple[slice, Tensor, Tensor]]:
        parts = zip(self.blocks, split_columns_by_group(self.groups), self.factors, strict=True)
        return [(block, columns.to(like.device), factor.to(like)) for block, columns, factor in parts]


def _solve_box_constraints(start: Tensor, floor: Tensor, ceiling: Tensor, factor: Tensor) -> Tensor:
    """Rows z with `z @ factor` between the two, or NaN: alternating projections with Nesterov's momentum."""
    if factor.ndim == 1:
        return start
    inverse = factor.T / factor.square().sum(1)
    normal = previous = start @ inverse
    result, best_residuals = torch.full_like(normal, math.nan), torch.full_like(normal[:, 0], math.inf)
    for step in range(_CONFIG.max_projections if (floor < ceiling).any() else 1):
        fitted = normal @ factor
        errors = fitted.clamp(floor, ceiling) - fitted
        result = normal.where(errors.abs().amax(1, keepdim=True) <= _CONFIG.inversion_tolerance, result)
        if step % _CONFIG.progress_interval == 0:
            if not (result[:, 0].isnan() & (errors.norm(dim=1) < _CONFIG.progress_ratio * best_residuals)).any():
                break
            best_residuals = errors.norm(dim=1).minimum(best_residuals)
        projected = normal + errors @ inverse
        normal, previous = projected + step / (step + 3) * (projected - previous), projected
    return result


def fit_low_rank(samples: Tensor, domains: list[Domain], names: list[str], groups: Tensor | None) -> LowRank:
    """Fit (n, d) samples, as a pure function of them. Without `groups`, the stems of the names are tried."""
    values, ends, steps = copy_to_host(samples), get_domain_bounds(domains), list_columns(domains, "discrete")
    # Resampling and Markov chains repeat their rows.
    distinct = list({row.tobytes(): index for index, row in enumerate(values.numpy())}.values())
    if len(distinct) < 3:
        raise ValueError(f"Prior.from_samples needs at least 3 samples that differ, and has {len(distinct)}.")
    choices = [Choice.from_samples(values[:, column]) for column in steps]
    for column, choice in zip(steps, choices, strict=True):
        values[:, column], ends[column] = choice.to_normal(values[:, column]), ends.new_tensor([-math.inf, math.inf])
    support_map = Unbounded.from_samples(values, ends)
    columns = support_map.columns
    stems = (name.partition("[")[0] if name.endswith("]") else None for name in names)
    labels = (encode_groups(stems) if groups is None else groups)[columns]
    is_step = values.new_tensor([domains[column]["discrete"] for column in columns]).bool()
    support_map, gaussian = _fit_gaussian_scales(values[:, columns], distinct, support_map, labels, is_step)
    if groups is None and len(labels.unique()) > 1:
        labels = join_dependent_groups(gaussian[distinct], labels)
    centre, scale = gaussian.mean(0), gaussian.std(0)
    standard = gaussian.sub_(centre).div_(scale * math.sqrt(len(values) - 1))
    centre[is_step], scale[is_step] = 0.0, 1.0  # a step's middle has less spread than the normal variable behind it
    factors = [_compute_principal_components(standard[:, indices]) for indices in split_columns_by_group(labels)]
    assert support_map.limits is not None
    ends[columns] = support_map.limits
    pairs = zip(domains, ends.tolist(), strict=True)
    domains = [
        entry if entry["discrete"] else build_domain(low, high, entry["periodic"]) for entry, (low, high) in pairs
    ]
    return LowRank(HOST, domains, choices, support_map, centre, scale, labels, factors)


def _fit_gaussian_scales(
    values: Tensor, distinct: list[int], declared: Unbounded, groups: Tensor, is_step: Tensor
) -> tuple[Unbounded, Tensor]:
    """The map from the Gaussian scales, and the samples on them with each clipped value at its expectation.

    The choices are a column's own units, its logarithm, and the `declared` map of its bounds. A highest or lowest
    value that `distinct` rows share counts as a bound. The columns `is_step` are on their Gaussian scale already.
    """
    ends, extremes = declared.limits, torch.stack([values.amin(0), values.amax(0)], dim=1)
    assert ends is not None and declared.bounds is not None
    is_extreme = values == extremes.T[:, None]
    is_shared = (is_extreme[:, distinct].sum(1).T > 1) & ~is_step[:, None]
    is_on_bound = (ends - extremes).abs() <= _CONFIG.bound_tolerance * torch.minimum(extremes.diff(), extremes.abs())
    is_censored = is_shared | is_on_bound
    clipped = is_extreme & is_censored.T[:, None]
    clipped &= (~clipped.any(0)).sum(0) > 1  # with hardly a value in between, there is no spread to estimate
    free = open_bounds(ends, torch.ones_like(is_censored))
    choices = torch.stack([free, free.clamp_min(0), declared.bounds])
    allowed = free[:, 0] < 0, ~is_step & (extremes[:, 0] > 0), declared.bounds.isfinite().any(1) & ~is_censored.any(1)
    scores = values.new_full((3, len(ends)), -math.inf)
    batch_size = max(1, _CONFIG.batch_values // len(values))
    batches = [slice(start, start + batch_size) for start in range(0, len(ends), batch_size)]
    for score, bounds, columns in zip(scores, choices, allowed, strict=True):
        for batch in (each for each in batches if columns[each].any()):
            gaussian, is_clipped = remove_bounds(values[:, batch], bounds[batch]), clipped[:, :, batch]
            slopes = compute_log_slopes(gaussian, bounds[batch]).masked_fill(is_clipped.any(0), 0.0).sum(0)
            fits = (_fit_censored_normal(gaussian, is_clipped)[0] - slopes).nan_to_num(-math.inf)
            score[batch] = fits.where(columns[batch], -math.inf)
    regrets = (scores - scores.amax(0)).clamp_min(-_CONFIG.group_preference)
    preferred = regrets.new_zeros(3, int(groups.max()) + 1).index_add_(1, groups, regrets).argmax(0)[groups]
    scores += _CONFIG.group_preference * torch.nn.functional.one_hot(preferred, 3).T
    bounds = choices.take_along_dim(scores.argmax(0)[None, :, None], dim=0)[0]
    result = allocate_like(values)
    for batch in batches:
        gaussian, is_clipped = remove_bounds(values[:, batch], bounds[batch]), clipped[:, :, batch]
        below, above = _fit_censored_normal(gaussian, is_clipped)[1]
        result[:, batch] = below.where(is_clipped[0], above.where(is_clipped[1], gaussian))
    support_map = replace(declared, limits=extremes.where(is_shared & ~is_on_bound, ends), bounds=bounds)
    return support_map, result


def _fit_censored_normal(values: Tensor, clipped: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's (d,) greatest log likelihood, and the (2, d) means of what was clipped below and above."""
    centre, spread = values.mean(0), values.std(0)
    standard = (values - centre) / spread
    edges, counts = torch.stack([standard.amin(0), standard.amax(0)]), clipped.sum(1)
    uncensored, signs = standard.masked_fill_(clipped.any(0), 0.0), values.new_tensor([[-1.0], [1.0]])
    count, total, squares = len(values) - counts.sum(0), uncensored.sum(0), uncensored.square().sum(0)
    mean, sd = torch.zeros_like(centre), torch.ones_like(centre)
    for _ in range(_CONFIG.em_iterations):
        depth = signs * (edges - mean) / sd
        shift = signs * sd * math.sqrt(2 / math.pi) / torch.special.erfcx(depth / math.sqrt(2))
        tails, tail_squares = mean + shift, mean.square() + sd.square() + shift * (edges + mean)
        mean = (total + (counts * tails).sum(0)) / len(values)
        sd = ((squares + (counts * tail_squares).sum(0)) / len(values) - mean.square()).sqrt()
    misfit = (squares - 2 * mean * total + count * mean.square()) / sd.square()
    log_likelihood = (counts * torch.special.log_ndtr(-depth)).sum(0) - count * (sd * spread).log() - misfit / 2
    return log_likelihood, centre + spread * tails


def _compute_principal_components(standard: Tensor) -> Tensor:
    """Orthogonal rows F with FᵀF = XᵀX, from the smaller Gram matrix."""
    is_wide = len(standard) <= standard.shape[1]
    variances, axes = torch.linalg.eigh(standard @ standard.T if is_wide else standard.T @ standard)
    return _select_leading_components(
        axes.T @ standard if is_wide else (axes * variances.clamp_min(0).sqrt()).T, variances
    )


def _select_leading_components(components: Tensor, variances: Tensor) -> Tensor:
    """Those whose ascending `variances` are not rounding, largest first, with the same signs on every processor."""
    factor = components[variances > _CONFIG.min_relative_variance * variances[-1]]
    probe = torch.arange(1, factor.shape[1] + 1, dtype=factor.dtype, device=factor.device).square().sin()
    result: Tensor = (factor * (factor @ probe).sign()[:, None]).flip(0)
    return result


def build_clipped_coordinates(
    centre: Array,
    sd: Array,
    logs: Array,
    bounds: Array,
    blocks: Sequence[tuple[Array, Array]],
    groups: Sequence[Hashable],
) -> LowRank:
    """The coordinates with these (d,) means and sds, which are of the natural logarithm where the mask `logs` is true.

    Args:
        bounds: (d, 2), in the parameters' own units.
        blocks: the ascending column numbers and the correlation matrix of each set of correlated parameters.
        groups: a label for each parameter. Uncorrelated ones with the same label are one entry to an emulator.
    """
    roots = {int(columns[0]): _factor_correlation(copy_to_host(correlation)) for columns, correlation in blocks}
    firsts = {int(column): int(columns[0]) for columns, _ in blocks for column in columns}
    numbers = encode_groups(firsts.get(column, ("uncorrelated", group)) for column, group in enumerate(groups))
    limits = copy_to_host(bounds)
    factors = [roots.get(int(each[0]), limits.new_ones(len(each))) for each in split_columns_by_group(numbers)]
    scales = copy_to_host([(0.0 if is_log else -math.inf, math.inf) for is_log in logs])
    support_map = Unbounded(HOST, limits.new_full((len(limits),), math.nan), limits, scales)
    domains = [build_domain(low, high) for low, high in limits.tolist()]
    return LowRank(HOST, domains, [], support_map, copy_to_host(centre), copy_to_host(sd), numbers, factors)


def _factor_correlation(correlation: Tensor, nugget: float = 1e-6) -> Tensor:
    """A regular grid has equal eigenvalues. An uneven nugget splits them, so every processor finds the same axes."""
    indices = torch.arange(len(correlation), dtype=correlation.dtype, device=correlation.device)
    variances, axes = torch.linalg.eigh(correlation + torch.diag(nugget * indices.square().sin().square()))
    return _select_leading_components(axes.T * variances.clamp_min(0).sqrt()[:, None], variances)
