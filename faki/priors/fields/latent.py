"""The Gaussian values of a field, x = mean + sd A(length) z, whose length, mean and sd may be unknown.

The root A is interpolated in the log of the length, between Cholesky factors, exact or Vecchia's, of the cells in one
order. Its coordinates are those of the hyperparameters and then z, so the parametrisation is non-centred.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from faki.numerics.randomness import draw_standard_normal
from faki.priors.fields.correlation import Dense, Root
from faki.priors.marginals import Marginal


@dataclass(frozen=True, kw_only=True)
class LatentConfig:
    """Stored fields depend on the first two values."""

    node_ratio: float = 1.3  # of the lengths of successive roots
    max_length_factor: float = 1e3  # a length farther from the median has the correlation of this limit
    refinement_count: int = 3  # of a solve, as an interpolated inverse is accurate only to about 1e-3
    max_residual: float = 1e-3  # in sds, above which a solve has failed


class QuantileTable:
    """A `Marginal` by linear interpolation, which is fast, stays on the device and has a gradient."""

    def __init__(self, prior: "Marginal | QuantileTable", like: Tensor, node_count: int = 8193) -> None:
        self._values = prior.from_normal(torch.linspace(-4, 4, node_count, dtype=like.dtype, device=like.device).sinh())

    def from_normal(self, normal: Tensor) -> Tensor:
        positions = ((normal.nan_to_num().asinh() / 8 + 0.5) * (len(self._values) - 1)).clamp(0, len(self._values) - 2)
        below = positions.long()
        return self._values[below].lerp(self._values[below + 1], positions - below)


@dataclass(frozen=True, eq=False)
class LatentField:
    hyperpriors: Mapping[str, Marginal | QuantileTable]  # in the order of their coordinates; an unknown length is first
    size: int  # n
    mean: Tensor  # () or (n,); 0 if it is unknown
    sd: Tensor  # likewise; 1 if it is unknown
    build_root: Callable[[float], Root]  # for a multiple of the median length
    mean_direction: Tensor | None = None  # (n,) what an unknown mean multiplies, if not ones
    config: LatentConfig = LatentConfig()
    _roots: dict[int, Any] = field(default_factory=dict, init=False)

    def get_root(self, node: int = 0) -> Root:
        """The root for `node_ratio ** node` times the median length, which is built on first use."""
        if node not in self._roots:
            self._roots[node] = self.build_root(self.config.node_ratio**node)
        return self._roots[node]

    def compute_hyperparameters(self, normal: Tensor) -> dict[str, Tensor]:
        """The (J,) values of each hyperparameter at (J, dim) `normal` coordinates."""
        return {name: prior.from_normal(normal[:, i]) for i, (name, prior) in enumerate(self.hyperpriors.items())}

    def correlate(self, normal: Tensor, drawn: dict[str, Tensor] | None = None) -> Tensor:
        """The (J, n) cells with zero mean and unit variance. `drawn` are the hyperparameters, if already computed."""
        drawn = self.compute_hyperparameters(normal) if drawn is None else drawn
        return self._interpolate(lambda root, rows: root.multiply(rows), normal[:, len(drawn) :], drawn)

    def rescale(self, standard: Tensor, drawn: dict[str, Tensor]) -> Tensor:
        """The (J, n) values of `standard` cells, for the hyperparameters `drawn`. It overwrites `standard`."""
        return standard.mul_(self._get_sd(drawn).to(standard)).add_(self._get_mean(drawn).to(standard))

    def compute_values(self, normal: Tensor) -> Tensor:
        """The (J, n) Gaussian values of (J, dim) `normal` coordinates."""
        drawn = self.compute_hyperparameters(normal)
        return self.rescale(self.correlate(normal, drawn), drawn)

    def propose_centred(self, normal: Tensor, is_fixed: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A random-walk step of the length, mean and sd, and its (J,) log Jacobian (Yu and Meng, 2011).

        The values in the (J, n) mask `is_fixed`, which must be a row's first ones, stay as they are. The other cells
        keep their coordinates. It needs `Dense` roots.
        """
        count, before = len(self.hyperpriors), self.compute_hyperparameters(normal)
        # The difference of two other rows (ter Braak, 2006) follows the ridge along which the length and the sd vary.
        others = normal[torch.randint(len(normal), (2, len(normal)), generator=generator, device=normal.device), :count]
        steps = others[0] - others[1] + draw_standard_normal((len(normal), count), normal, generator) / self.size
        steps *= torch.empty_like(normal[:, :1]).uniform_(-1.5, 0.3, generator=generator).exp()
        steps[:, len(before.keys() & {"length", "mean", "sd"}) :] = 0  # the values of facies
        hyperparameters = normal[:, :count] + steps
        after = self.compute_hyperparameters(hyperparameters)
        values = self.rescale(self.correlate(normal, before), before)
        solved = self._solve((values - self._get_mean(after).to(values)) / self._get_sd(after).to(values), after)
        ratios = self._compute_diagonal(values, before) / self._compute_diagonal(values, after)
        proposed = torch.cat([hyperparameters, solved.where(is_fixed, normal[:, count:])], 1)
        return proposed, ratios.log().where(is_fixed, 0.0).sum(1)

    def project(self, directions: Tensor) -> "LatentField":
        """The field of the k values x U, for orthonormal (n, k) `directions` U, with k coordinates in place of z."""
        mean, sd = (self.mean.to(directions).expand(len(directions)), self.sd.to(directions).view(-1, 1))
        return replace(
            self,
            hyperpriors={name: QuantileTable(prior, directions) for name, prior in self.hyperpriors.items()},
            size=directions.shape[1],
            mean=mean @ directions,
            sd=directions.new_ones(()),
            build_root=partial(self._project_root, sd * directions),
            mean_direction=directions.sum(0),
            config=replace(self.config, refinement_count=2),
        )

    def reduce_coordinates(self, normal: Tensor) -> Tensor:
        """For a projected field: its coordinates, from the (J, dim) `normal` coordinates of the whole field."""
        drawn = self.compute_hyperparameters(normal)
        standard = self._interpolate(ProjectedRoot.project, normal[:, len(drawn) :], drawn)
        return torch.cat([normal[:, : len(drawn)], self._solve(standard, drawn).nan_to_num(0.0)], 1)

    def complete_coordinates(self, points: Tensor, noise: Tensor) -> Tensor:
        """For a projected field: the whole field's z given `points`, by Matheron's rule on prior draws `noise`."""
        drawn = self.compute_hyperparameters(points)
        standard = self.correlate(points, drawn)
        for _ in range(self.config.refinement_count if "length" in drawn else 1):
            residuals = standard - self._interpolate(ProjectedRoot.project, noise, drawn)
            noise += self._interpolate(ProjectedRoot.lift, residuals, drawn)
        return noise

    def _project_root(self, directions: Tensor, factor: float) -> "ProjectedRoot":
        root = self.get_root(round(math.log(factor, self.config.node_ratio)))
        return ProjectedRoot(root.multiply_transposed(directions.T.contiguous()).T)

    def _get_mean(self, drawn: dict[str, Tensor]) -> Tensor:
        direction = 1.0 if self.mean_direction is None else self.mean_direction
        return drawn["mean"][:, None] * direction if "mean" in drawn else self.mean

    def _get_sd(self, drawn: dict[str, Tensor]) -> Tensor:
        return drawn["sd"][:, None] if "sd" in drawn else self.sd

    def _compute_diagonal(self, like: Tensor, drawn: dict[str, Tensor]) -> Tensor:
        diagonal = self._interpolate(lambda root, rows: root.factor.diagonal().to(rows).expand_as(rows), like, drawn)
        return diagonal * self._get_sd(drawn).to(like)

    def _solve(self, standard: Tensor, drawn: dict[str, Tensor]) -> Tensor:
        """The z that give `standard` cells, by iterative refinement. A row for which that fails is NaN."""
        solved, residuals = torch.zeros_like(standard), standard
        for _ in range(self.config.refinement_count if "length" in drawn else 1):
            solved += self._interpolate(Dense.solve, residuals, drawn)
            residuals = standard - self._interpolate(Dense.multiply, solved, drawn)
        return solved.where(residuals.abs().amax(1, keepdim=True) < self.config.max_residual, math.nan)

    def _interpolate(self, function: Callable[[Any, Tensor], Tensor], rows: Tensor, drawn: dict[str, Tensor]) -> Tensor:
        """`function` of each row and the root for its length, by cubic Lagrange interpolation between four nodes."""
        if "length" not in drawn or not len(rows):
            return map_in_batches(partial(function, self.get_root()), rows, self.size)
        limit, result = self.config.max_length_factor, None
        factors = (drawn["length"] / self._median_length).nan_to_num(1.0).clamp(1 / limit, limit)
        abscissae = factors.log() / math.log(self.config.node_ratio)
        nodes = (abscissae.detach().floor().long()[:, None] + torch.arange(-1, 3, device=rows.device)).unique()
        gaps = (abscissae - nodes[:, None]).abs()
        weights = torch.where(gaps < 1, 1 + gaps, 1 - gaps / 3) * (1 - gaps) * (1 - gaps / 2)
        for node, node_weights, is_near in zip(nodes.tolist(), weights[:, :, None], gaps < 2, strict=True):
            indices = is_near.nonzero()[:, 0]
            values = node_weights[indices] * map_in_batches(
                partial(function, self.get_root(node)), rows[indices], self.size
            )
            result = values.new_zeros((len(rows), values.shape[1])) if result is None else result
            result.index_add_(0, indices, values)
        assert result is not None
        return result

    @cached_property
    def _median_length(self) -> float:
        return float(self.hyperpriors["length"].from_normal(self.mean.new_zeros(1)))


class ProjectedRoot(Dense):
    """The Cholesky factor of the covariance of z H, for standard normal z and (dim, k) `slopes` H."""

    def __init__(self, slopes: Tensor) -> None:
        basis, triangle = torch.linalg.qr(slopes)
        signs = torch.ones_like(triangle[0]).copysign(triangle.diagonal())
        self.dim, self.factor, self.basis = slopes.shape[1], triangle.T * signs, basis * signs

    def project(self, normal: Tensor) -> Tensor:
        """z H for each row z."""
        return self.multiply(normal @ self.basis)

    def lift(self, values: Tensor) -> Tensor:
        """The shortest z with z H equal to each row of `values`."""
        return self.solve(values) @ self.basis.T


def map_in_batches(
    function: Callable[[Tensor], Tensor], rows: Tensor, cell_count: int, batch_values: int = 2**18
) -> Tensor:
    """Apply `function` in float64 to a few rows at a time, which bounds the working memory and keeps it cached."""
    size = max(batch_values // cell_count, 1)
    first = function(rows[:size].double() if len(rows) else rows.new_zeros(1, rows.shape[1]).double())
    if len(rows) <= size:
        return first[: len(rows)].to(rows.dtype)
    result = rows.new_empty(len(rows), first.shape[1])
    for start in range(0, len(rows), size):
        result[start : start + size] = function(rows[start : start + size].double()) if start else first
    return result
