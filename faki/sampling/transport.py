"""Proposal densities: a mixture behind a triangular polynomial transport map (Parno and Marzouk, 2018).

Under the map a thin curved ridge is nearly straight. It is fitted by a few regressions of the narrow principal axes on
the wide ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from faki.numerics.devices import run_on_host_if_small
from faki.numerics.statistics import compute_normal_cdf
from faki.sampling.distributions import StandardNormal
from faki.sampling.mixture import FREEDOM, Mixture, MixtureConfig, fit_mixture
from faki.sampling.polynomials import compute_monomials


class Shear(NamedTuple):
    """The form of a polynomial in the leading axes, which is subtracted from all other axes."""

    axis_count: int
    degree: int
    cost: int = 1  # what a power of any axis but the first counts towards the degree
    limit: float = 5.0  # in sds, at which the arguments are clamped

    def compute_terms(self, values: Tensor, scales: Tensor) -> Tensor:
        arguments = values[:, : self.axis_count] / scales[: self.axis_count]
        return compute_monomials(arguments.clamp_(-self.limit, self.limit), self.degree, self.cost)


@dataclass(frozen=True, kw_only=True)
class TransportConfig:
    shears: tuple[Shear, ...] = (Shear(1, 4), Shear(2, 3), Shear(3, 2), Shear(2, 7, 3), Shear(3, 7, 3), Shear(5, 2))
    min_points_per_term: int = 4  # with fewer, a polynomial oscillates beyond its points
    min_gain: float = 0.1  # nats per held-out point that a shear, or the change to quantiles, must give
    max_linear_std: float = 0.3  # of points over which Φ is nearly linear
    max_points: int = 2400  # more cost time, and do not improve a proposal
    mixture: MixtureConfig = MixtureConfig()


@dataclass(frozen=True, eq=False)
class PolynomialMap:
    """Optionally Φ of each coordinate, then a rotation to the principal axes, and volume-preserving shears."""

    quantiles: bool  # a ridge that is straight under a uniform prior is curved in its normal coordinates
    mean: Tensor
    axes: Tensor
    scales: Tensor
    layers: tuple[tuple[Shear, Tensor], ...]  # each with its coefficients

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values = ((compute_normal_cdf(points) if self.quantiles else points) - self.mean) @ self.axes
        for shear, coefficients in self.layers:
            values[:, shear.axis_count :] -= shear.compute_terms(values, self.scales) @ coefficients
        return values, self.compute_log_det(points)

    def inverse(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """NaN for values outside the range of `forward`."""
        values = values.clone()
        for shear, coefficients in reversed(self.layers):
            values[:, shear.axis_count :] += shear.compute_terms(values, self.scales) @ coefficients
        points = torch.addmm(self.mean, values, self.axes.T)
        points = torch.special.ndtri(points) if self.quantiles else points
        return points, -self.compute_log_det(points)

    def compute_log_det(self, points: Tensor) -> Tensor:
        return StandardNormal(self.mean).log_density(points) if self.quantiles else points.new_zeros(len(points))


@run_on_host_if_small
def fit_polynomial_map(
    points: Tensor, training_count: int, config: TransportConfig = TransportConfig()
) -> PolynomialMap:
    """Fit the first `training_count` of the (n, d) points, and select the shears by the density of the others."""
    if not config.shears:
        mean, scales = points.mean(0), torch.ones_like(points[0])
        return PolynomialMap(False, mean, scales.diag(), scales, ())
    plain, plain_score = _fit_shears(config, points, training_count, False)
    is_linear = not plain.layers and plain.scales.max() < config.max_linear_std
    if is_linear or training_count < config.min_points_per_term * points.shape[1]:
        return plain
    other, score = _fit_shears(config, points, training_count, True)
    return other if score > plain_score + config.min_gain else plain


def _fit_shears(config: TransportConfig, points: Tensor, count: int, quantiles: bool) -> tuple[PolynomialMap, float]:
    values = compute_normal_cdf(points) if quantiles else points
    mean = values[:count].mean(0)
    values = values - mean
    axes = _choose_axes(config, values[:count])
    values = values @ axes
    scales = values[:count].square().mean(0).sqrt().clamp(min=torch.finfo(values.dtype).tiny)
    layers: list[tuple[Shear, Tensor]] = []
    best_score = _score_held_out(values, count)
    for shear in config.shears:
        # A higher degree than the first only refines a curvature that has been found.
        if shear.axis_count >= values.shape[1] or (shear.degree > config.shears[0].degree and not layers):
            continue
        terms = shear.compute_terms(values, scales)
        if config.min_points_per_term * terms.shape[1] > count:
            continue
        gram = terms[:count].T @ terms[:count]
        gram.diagonal().mul_(1 + 1e-13)
        coefficients = torch.linalg.solve_ex(gram, terms[:count].T @ values[:count, shear.axis_count :]).result
        sheared = values.clone()
        sheared[:, shear.axis_count :] -= terms @ coefficients
        if (score := _score_held_out(sheared, count)) > best_score + config.min_gain:
            values, best_score = sheared, score
            layers.append((shear, coefficients))
    fitted = PolynomialMap(quantiles, mean, axes, scales, tuple(layers))
    return fitted, best_score + float(fitted.compute_log_det(points[count:]).mean())


def _choose_axes(config: TransportConfig, values: Tensor) -> Tensor:
    """First the longest axis or a coordinate, whichever predicts the others best; then the residuals' principal axes.

    A parabola is a polynomial in its own coordinate only.
    """
    (count, size), degree = values.shape, config.shears[0].degree
    axes = torch.linalg.eigh(values.T @ values).eigenvectors.flip(1)
    if size == 1 or count < config.min_points_per_term * (degree + 1):
        return axes
    values = values[:: 1 + count // (20 * size + 100)]
    candidates = torch.cat([axes[:, :1].T, torch.eye(size, dtype=values.dtype, device=values.device)])
    projections = candidates @ values.T
    terms = compute_monomials((projections / projections.std(1, keepdim=True))[..., None], degree)
    basis = torch.linalg.qr(terms.nan_to_num(0.0, 0.0, 0.0)).Q
    residuals = values - basis @ (basis.mT @ values)
    scatters, projectors = residuals.mT @ residuals, candidates[:, :, None] * candidates[:, None]
    volumes = torch.linalg.slogdet(scatters + projections.square().sum(1)[:, None, None] * projectors).logabsdet
    best = int(volumes.nan_to_num(math.inf).argmin())
    # The large eigenvalue makes the chosen candidate sort first.
    return torch.linalg.eigh(scatters[best] + 2 * values.square().sum() * projectors[best]).eigenvectors.flip(1)


def _score_held_out(values: Tensor, count: int) -> float:
    """The mean log density of the values after the first `count` under a Student-t fit to those, up to a constant."""
    root, status = torch.linalg.cholesky_ex(values[:count].T @ values[:count] / count)
    distances = torch.linalg.solve_triangular(root, values[count:].T, upper=False).square().sum(0)
    score = float(-(FREEDOM + len(root)) / 2 * (distances / FREEDOM).log1p().mean() - root.diagonal().log().sum())
    return -math.inf if status or math.isnan(score) else score


class TransportMap(Protocol):
    """A bijection. Both ways give the (n, d) images and the (n,) logs of the Jacobian's determinant."""

    def forward(self, x: Tensor, /) -> tuple[Tensor, Tensor]: ...

    def inverse(self, z: Tensor, /) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True, eq=False)
class TransportedMixture:
    """The distribution of `map.inverse(z)`, where z follows `mixture`."""

    map: TransportMap
    mixture: Mixture

    def widen(self, factor: float) -> "TransportedMixture":
        return replace(self, mixture=self.mixture.widen(factor))

    def log_density(self, points: Tensor) -> Tensor:
        latent, log_det = self.map.forward(points)
        return self.mixture.log_density(latent) + log_det

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.map.inverse(self.mixture.sample(count, generator))[0]


def fit_proposal(*sets: Tensor, config: TransportConfig = TransportConfig()) -> TransportedMixture:
    """A polynomial map and a mixture for sets of (n, d) points, in coordinates where the prior is standard normal.

    The last points of each set are held out, so near copies should be adjacent rows, as they are after resampling.
    """
    positions = torch.cat([torch.arange(len(part), device=part.device) / len(part) for part in sets])
    points = torch.cat(sets)[positions.argsort(stable=True)]
    return _fit_map_and_mixture(points[:: 1 + (len(points) - 1) // config.max_points], config)


@run_on_host_if_small
@torch.inference_mode()
def _fit_map_and_mixture(points: Tensor, config: TransportConfig) -> TransportedMixture:
    count = count_training_points(points)
    transport = fit_polynomial_map(points, count, config)
    return TransportedMixture(transport, fit_mixture(transport.forward(points)[0], count, None, config.mixture))


def count_training_points(points: Tensor, held_out_fraction: float = 0.3) -> int:
    """The number of the points that are not held out."""
    return len(points) - max(1, int(held_out_fraction * len(points)))
