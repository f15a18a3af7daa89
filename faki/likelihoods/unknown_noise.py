"""Independent Gaussian noise with an unknown sd for each group of observations, which is integrated out.

For a group of n observations whose squared residuals add up to S, the tempered conditional of u = log σ is
p(u) exp(−βS e^(−2u) / 2 − βn u). Members differ only in s = log βS, so the integral over u is done at the nodes of a
fixed grid in s and interpolated. Each node is computed on first use, and does not depend on earlier queries.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import torch
from torch import Tensor

from faki.kalman.innovations import Innovations
from faki.kalman.shifters import apply_square_root_shift
from faki.likelihoods.arguments import interpolate_rows
from faki.likelihoods.covariances import Covariance, Grouping, Noise
from faki.likelihoods.likelihood import (
    MAX_NOISE_LAG,
    MIN_POSTPONED_STEP,
    Advice,
    BoundLikelihood,
    EvaluatedMembers,
    GaussianSurrogate,
    SpanLogProb,
)
from faki.numerics.statistics import compute_median, compute_normal_quantile

_MIN_LOG_DENSITY = -1e30  # replaces −inf, which cannot be interpolated


@dataclass(frozen=True, kw_only=True)
class UnknownLevelsConfig:
    min_step_weight: float = 1e-3  # the fraction of a step's precision that a group gets even if it is over-weighted
    subsample_size: int = 256  # members over which a precision is averaged
    log_square_range: tuple[float, float] = (-256.0, 480.0)  # of s; as |u| ≤ 100, e^(s − 2u) cannot overflow
    spacings: tuple[float, float] = (1 / 64, 1 / 2)  # between which the grid in s follows the conditional's width
    cell_count: int = 64  # of the grid in u
    pass_count: int = 5  # each narrows that grid by up to 32 times
    log_density_range: float = 18.0  # beyond which a conditional is negligible: six sds of a normal
    max_score: float = 5.0  # of the stored quantiles
    quantile_count: int = 32


@dataclass(eq=False)
class UnknownLevels(BoundLikelihood):
    """Its `unknowns` are the G sds themselves."""

    y: Tensor
    indices: Tensor  # (m,) each observation's group
    ranges: Tensor  # (G, 2) of log σ, from `tabulate_prior`
    log_priors: Tensor  # (G, points)
    names: tuple[str, ...] = ()
    config: UnknownLevelsConfig = UnknownLevelsConfig()
    advice = Advice("widen_noise_prior")

    def __post_init__(self) -> None:
        self._grouping, self.groups = Grouping(self.indices, len(self.names)), label_groups(self.names, self.indices)
        self._counts = self.y.new_tensor(self._grouping.sizes)

    def log_prob(self, outputs: Tensor, unknowns: Tensor | None, beta: float) -> Tensor:
        return self._get_table(beta).integrate(self._sum_squares(outputs))

    def select(self, keep: Tensor) -> Self:
        return replace(self, y=self.y[keep], indices=self.indices[keep])

    def build_surrogate(self, members: EvaluatedMembers, generator: torch.Generator) -> GaussianSurrogate:
        """Each group gets the precision still missing from β′ E[1/σ²], which corrects earlier estimates of σ."""
        config, squares, current = self.config, self._sum_squares(members.outputs), self._get_table(members.beta)
        std = current.sample_sds(squares, generator)
        misfits = (squares / std.square()).sum(1) / 2 + std.log() @ self._counts
        applied = 0.0 if members.memory is None else members.memory
        subsample = squares[:: 1 + len(squares) // config.subsample_size]

        def build_for_step(step: float, beta: float) -> GaussianSurrogate:
            weights = (self._get_table(beta).integrate(subsample) - current.integrate(subsample)).softmax(0)
            precision = weights @ self._get_table(beta).compute_precisions(subsample)
            added = torch.maximum(beta * precision - applied, config.min_step_weight * step * precision)
            innovations = Innovations(members.residuals * (added / step).sqrt()[self.indices])
            misfit = float((squares @ precision).median()) / len(self.y)
            noise_std = precision.rsqrt()[self.indices]
            return GaussianSurrogate(innovations, misfits, step, beta, noise_std, misfit, memory=applied + added)

        surrogate = build_for_step(*members.choose_step(misfits))
        if surrogate.beta == 1 and members.is_adaptive and surrogate.step > MIN_POSTPONED_STEP:
            unknowns = self.predict_unknowns(members, surrogate, generator)
            if self.compute_noise_lag(unknowns, surrogate.memory) > MAX_NOISE_LAG:
                return build_for_step(surrogate.step / 2, members.beta + surrogate.step / 2)
        return surrogate

    def predict_unknowns(
        self, members: EvaluatedMembers, surrogate: GaussianSurrogate, generator: torch.Generator
    ) -> Tensor:
        outputs = apply_square_root_shift(members.outputs, surrogate.innovations, surrogate.step, generator)
        return self.sample_unknowns(members.fill_unusable(outputs), None, surrogate.beta, generator)

    def compute_noise_lag(self, unknowns: Tensor | None, memory: Tensor | None) -> float:
        """The memory is the (G,) precisions that were applied. The largest ratio counts."""
        if unknowns is None or memory is None:
            return 1.0
        return float((memory.rsqrt() / compute_median(unknowns, 0)).max())

    def measure_fit(self, outputs: Tensor, unknowns: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return (self._sum_squares(outputs) / unknowns.square()).sum(1), unknowns.quantile(0.5, dim=0)[self.indices]

    def compute_normal_scores(self, outputs: Tensor, unknowns: Tensor | None, generator: torch.Generator) -> Tensor:
        std = self.sample_unknowns(outputs, None, 1.0, generator) if unknowns is None else unknowns
        return (self.y - outputs) / std[:, self.indices]

    def approximate_gaussian(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Noise]:
        std = self.sample_unknowns(outputs, None, 1.0, generator).quantile(0.5, dim=0)
        return self.y, Covariance(std.square()[self.indices])

    def restrict_to_span(self, offset: Tensor, basis: Tensor) -> SpanLogProb:
        root, groups = self._grouping.compress(torch.cat([basis, (offset - self.y)[None]]))
        sums, table = torch.eye(groups.count).to(root)[groups.indices], self._get_table(1.0)
        return lambda coefficients, _: table.integrate(torch.addmm(root[-1], coefficients, root[:-1]).square_() @ sums)

    def sample_unknowns(
        self, outputs: Tensor, unknowns: Tensor | None, beta: float, generator: torch.Generator
    ) -> Tensor:
        return self._get_table(beta).sample_sds(self._sum_squares(outputs), generator)

    def compute_prior_scores(self, unknowns: Tensor) -> Tensor:
        grid = torch.linspace(0, 1, self.log_priors.shape[1], dtype=self.y.dtype, device=self.y.device)
        is_below = torch.lerp(self.ranges[:, :1], self.ranges[:, 1:], grid) < compute_median(unknowns, 0).log()[:, None]
        weights = self.log_priors.softmax(1)
        return compute_normal_quantile((weights * is_below).sum(1), (weights * ~is_below).sum(1))

    def describe(self, fitted: bool = False) -> dict[str, Any]:
        return {"kind": "unknown", "parts": [self.indices, self.ranges, self.log_priors]}

    def _sum_squares(self, outputs: Tensor) -> Tensor:
        """Return the (n, G) sums of squared residuals."""
        return self._grouping.sum((outputs - self.y).square_())

    @cached_property
    def _get_table(self) -> Callable[[float], "SdTable"]:
        """The function from β to its table. A step needs the tables of two temperatures, and an emulator a third."""
        rows = torch.cat([self.ranges, self.log_priors, self._counts[:, None]], dim=1).cpu().numpy()
        first_groups: dict[bytes, int] = {}
        representatives = [first_groups.setdefault(row.tobytes(), group) for group, row in enumerate(rows)]
        distinct, kinds = self.indices.new_tensor(representatives).unique(return_inverse=True)
        ranges, tables = self.ranges[distinct], self.log_priors[distinct]
        # Where a prior has an edge, the table's end lies just beyond it, and the last cell would be lost.
        for end, inner in ((0, 1), (-1, -2)):
            tables[:, end] = torch.where(tables[:, end] < _MIN_LOG_DENSITY / 2, tables[:, inner], tables[:, end])
        mass = torch.trapezoid(tables.exp(), dim=1) * ranges.diff()[:, 0] / (tables.shape[1] - 1)
        return lru_cache(3)(
            partial(SdTable, ranges, tables - mass.log()[:, None], self._counts[distinct], kinds, self.config)
        )


class SdTable:
    """The conditionals of the sds at one β. Its methods take the (n, G) sums of squared residuals.

    Args:
        ranges, log_priors, counts: of the K distinct kinds of group.
        kinds: the (G,) kind of each group.
    """

    def __init__(
        self,
        ranges: Tensor,
        log_priors: Tensor,
        counts: Tensor,
        kinds: Tensor,
        config: UnknownLevelsConfig,
        beta: float,
    ) -> None:
        self._ranges, self._log_priors, self._kinds, self._config, self._beta = ranges, log_priors, kinds, config, beta
        self._powers = beta * counts
        self._spacings = self._powers.rsqrt().clamp(*config.spacings)
        sizes = ((config.log_square_range[1] - config.log_square_range[0]) / self._spacings).long() + 3
        self._starts = sizes.cumsum(0) - sizes
        self._is_filled = torch.zeros(int(sizes.sum()), dtype=torch.bool, device=kinds.device)
        self._moments = ranges.new_empty((len(self._is_filled), 3))  # the log integral, its slope, and log E[1/σ²]
        self._quantiles = ranges.new_empty((len(self._is_filled), config.quantile_count))

    def integrate(self, squares: Tensor) -> Tensor:
        """Return the (n,) log of the likelihood to the power β, averaged over the prior of the sds."""
        nodes, fraction = self._locate(squares)
        first, last = self._moments.index_select(0, nodes.flatten()).view(*nodes.shape, -1)
        rise = last[..., 0] - first[..., 0]
        bend = torch.lerp(first[..., 1] - rise, rise - last[..., 1], fraction)  # of the Hermite cubic
        total = (1 - fraction).mul_(bend).add_(rise).mul_(fraction).add_(first[..., 0]).sum(1)
        return total.where(squares.sum(1) < math.inf, -math.inf)

    def compute_precisions(self, squares: Tensor) -> Tensor:
        """Return the (n, G) means of 1/σ²."""
        nodes, fraction = self._locate(squares)
        return self._moments[nodes[0], 2].lerp(self._moments[nodes[1], 2], fraction).exp_()

    def sample_sds(self, squares: Tensor, generator: torch.Generator) -> Tensor:
        (nodes, fraction), max_score = self._locate(squares), self._config.max_score
        scores = torch.randn(squares.shape, generator=generator, dtype=torch.float32, device=squares.device)  # faster
        log_sds = interpolate_rows(self._quantiles, nodes, (scores.to(squares) + max_score) / (2 * max_score))
        return log_sds[0].lerp(log_sds[1], fraction).exp_()

    def _locate(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (2, n, G) nodes on either side of each sum, and its (n, G) fractional position between them."""
        low, high = self._config.log_square_range
        position = (self._beta * squares).log_().nan_to_num_(high).clamp_(low, high).sub_(low)
        below = position.div_(self._spacings[self._kinds]).long().add_(self._starts[self._kinds])
        nodes = torch.stack([below, below + 1])
        if not (is_filled := self._is_filled.index_select(0, nodes.flatten())).all():
            self._fill_nodes(nodes.flatten()[~is_filled].unique())
        return nodes, position.frac_()

    def _fill_nodes(self, nodes: Tensor) -> None:
        """Narrow a grid in u to each node's conditional, and integrate on it by the midpoint rule."""
        config, kinds = self._config, torch.searchsorted(self._starts, nodes, right=True)[:, None] - 1
        half_squares = (
            (nodes[:, None] - self._starts[kinds]) * self._spacings[kinds] + config.log_square_range[0]
        ).exp() / 2
        midpoints = torch.arange(config.cell_count, dtype=half_squares.dtype, device=nodes.device) + 0.5
        low, high = start, end = self._ranges[kinds].unbind(2)
        for _ in range(config.pass_count):
            cell_width = (high - low) / config.cell_count
            log_sds = low + cell_width * midpoints
            precisions = (-2 * log_sds).exp_()
            log_density = interpolate_rows(self._log_priors, kinds, (log_sds - start) / (end - start))
            log_density -= half_squares * precisions + self._powers[kinds] * (log_sds + math.log(2 * math.pi) / 2)
            peak = log_density.amax(1, keepdim=True)
            is_negligible = log_density < peak - config.log_density_range
            low = low.maximum(log_sds.masked_fill(is_negligible, math.inf).amin(1, keepdim=True) - cell_width)
            high = high.minimum(log_sds.masked_fill(is_negligible, -math.inf).amax(1, keepdim=True) + cell_width)
        weights = (log_density - peak).clamp_(min=-4 * config.log_density_range).exp_()
        cumulative = weights.cumsum(1)
        total = cumulative[:, -1:]
        precision = (weights * precisions).sum(1, keepdim=True) / total
        slope = -half_squares * precision * self._spacings[kinds]
        self._moments[nodes] = torch.cat([peak + (total * cell_width).log(), slope, precision.log()], dim=1)
        scores = torch.linspace(
            -config.max_score, config.max_score, config.quantile_count, dtype=total.dtype, device=total.device
        )
        levels = torch.special.ndtr(scores) * total
        cells = torch.searchsorted(cumulative, levels).clamp_(max=config.cell_count - 1)
        excess = (cumulative.gather(1, cells) - levels) / weights.gather(1, cells)
        self._quantiles[nodes] = log_sds.gather(1, cells) + (0.5 - excess) * cell_width
        self._is_filled[nodes] = True


def tabulate_prior(
    log_density: Callable[[Tensor], Tensor], device: torch.device, size: int = 8192
) -> tuple[Tensor, Tensor]:
    """Return the (2,) range of log σ that a prior on σ allows, and the log density of log σ across it."""
    low, high = -100.0, 100.0
    for points in (1 << 18, size, size):
        grid = torch.linspace(low, high, points, dtype=torch.float64, device=device)
        table = (
            (log_density(grid.exp()) + grid)
            .nan_to_num(_MIN_LOG_DENSITY, _MIN_LOG_DENSITY, _MIN_LOG_DENSITY)
            .clamp(min=_MIN_LOG_DENSITY)
        )
        inside = (table > max(float(table.max()) - 500, _MIN_LOG_DENSITY)).nonzero()
        if not len(inside):
            raise ValueError("The prior of UnknownNoise gives no density to positive values; it is a prior on an sd.")
        low, high = float(grid[max(int(inside[0]) - 1, 0)]), float(grid[min(int(inside[-1]) + 1, points - 1)])
    return grid[[0, -1]], table - (table.logsumexp(0) + (grid[1] - grid[0]).log())


def label_groups(names: tuple[str, ...], indices: Tensor) -> list[str] | None:
    """Return the label of each observation's group, if there are several."""
    labels = [name.removeprefix("noise_sd_") for name in names]
    return [labels[index] for index in indices.tolist()] if len(labels) > 1 else None
