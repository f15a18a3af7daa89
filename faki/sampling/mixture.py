"""Student-t distributions and their mixtures, fitted by expectation–maximisation (EM)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Protocol, Self

import torch
from torch import Tensor

from faki.numerics.devices import run_on_host_if_small
from faki.numerics.linalg import factor_cholesky
from faki.numerics.randomness import draw_standard_normal
from faki.sampling.resampling import draw_categorical

FREEDOM = 8  # degrees of freedom of a proposal, whose tails should be heavier than its target's


@dataclass(frozen=True, kw_only=True)
class MixtureConfig:
    min_points_per_dimension: int = 3  # that a component needs, beyond 4, to estimate its covariance
    max_components: int = 64
    min_gain: float = 0.07  # nats per held-out point, below which a split has failed
    max_failed_splits: int = 2  # in a row
    em_iterations: int = 2  # after each split
    variance_floor: float = 1e-14  # relative to the largest variance of any component in the same coordinate


@dataclass(frozen=True, eq=False)
class Mixture:
    """K Student-t components."""

    log_weights: Tensor  # (K,)
    means: Tensor  # (K, d)
    roots: Tensor  # (K, d, d) lower Cholesky factors of the scale matrices, or (K, d) if those are diagonal
    freedoms: tuple[int, ...]

    @classmethod
    def from_components(cls, means: Tensor, roots: Tensor) -> Self:
        """With equal weights, and `FREEDOM` degrees of freedom."""
        return cls(means.new_zeros(len(means)).log_softmax(0), means, roots, (FREEDOM,) * len(means))

    def widen(self, factor: float) -> Self:
        return replace(self, roots=self.roots * factor)

    def join(self, other: "Mixture", weight: float) -> "Mixture":
        """With the components of `other` too, which get `weight` in total."""
        log_weights = torch.cat([self.log_weights + math.log1p(-weight), other.log_weights + math.log(weight)])
        means, roots = torch.cat([self.means, other.means]), torch.cat([self.roots, other.roots])
        return Mixture(log_weights, means, roots, self.freedoms + other.freedoms)

    def log_density(self, points: Tensor) -> Tensor:
        log_joint = self.compute_log_joint(points)
        return log_joint[:, 0] if len(self.freedoms) == 1 else log_joint.logsumexp(1)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        labels = draw_categorical(self.log_weights.expand(count, -1), generator)
        return self.means[labels] + self.freedom[labels, None].sqrt() * self.draw_noise(labels, 0, generator)

    def compute_distances(self, points: Tensor) -> Tensor:
        """The (n, K) squared Mahalanobis distances from the components."""
        if self.roots.ndim == 2:
            return ((points[:, None] - self.means) / self.roots).square_().sum(2)
        matrix, offset = self._whitening
        white = torch.addmm(offset, matrix, (points - self.means[0]).T)
        return white.view(*self.means.shape, len(points)).square_().sum(1).T

    def compute_log_joint(self, points: Tensor, distances: Tensor | None = None) -> Tensor:
        """The (n, K) log densities of a point and its component. Pass the points' `distances` if they are known."""
        distances = self.compute_distances(points) if distances is None else distances
        constants, powers = self._coefficients
        return torch.addcmul(constants, powers, (distances / self.freedom).log1p_(), value=-0.5)

    def draw_noise(self, labels: Tensor, extra_freedom: int, generator: torch.Generator) -> Tensor:
        """Gaussian draws with the scales of the components `labels`, each divided by the root of a chi-square.

        That has the component's degrees of freedom plus `extra_freedom`.
        """
        normal = draw_standard_normal((len(labels), self.means.shape[1]), self.means, generator)
        chi_square = 2 * torch._standard_gamma((self.freedom[labels, None] + extra_freedom) / 2, generator=generator)
        noise = normal * chi_square.rsqrt_()
        if self.roots.ndim == 2:
            return noise * self.roots[labels]
        return noise @ self.roots[0].T if len(self.roots) == 1 else (self.roots[labels] * noise[:, None]).sum(2)

    @cached_property
    def freedom(self) -> Tensor:
        return self.means.new_tensor(self.freedoms)

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor]:
        identity = torch.eye(self.means.shape[1], dtype=self.means.dtype, device=self.means.device)
        inverses = torch.linalg.solve_triangular(self.roots, identity, upper=False)
        return inverses.flatten(0, 1), (inverses @ (self.means[0] - self.means)[:, :, None]).flatten(0, 1)

    @cached_property
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        diagonals = self.roots if self.roots.ndim == 2 else self.roots.diagonal(dim1=1, dim2=2)
        _, constants, powers = _tabulate_freedoms(self.freedoms, self.means.shape[1], self.means.device)
        return self.log_weights + constants - diagonals.log().sum(1), 2 * powers


def compute_student_log_constant(size: int, freedom: Tensor) -> Tensor:
    """The log density at the centre of a Student-t with unit scale in `size` dimensions."""
    return ((freedom + size) / 2).lgamma() - (freedom / 2).lgamma() - size / 2 * (math.pi * freedom).log()


def compute_lower_root(factors: Tensor) -> Tensor:
    """The Cholesky factor of F Fᵀ. The product is never formed, as that would lose the width of a thin ridge."""
    triangles = torch.linalg.qr(factors.mT, mode="r").R.mT
    return triangles * triangles.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def compute_weighted_moments(
    points: Tensor, responsibilities: Tensor, prior_counts: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The (K,) counts, (K, d) means and (K, d, d) covariances under (n, K) `responsibilities`.

    Each covariance is shrunk to the pooled one by `prior_counts` pseudo-observations, so that none collapses.
    """
    counts = responsibilities.sum(0).clamp(min=torch.finfo(points.dtype).eps)
    means = responsibilities.T @ points / counts[:, None]
    anomalies = points.T.contiguous() - means[:, :, None]
    scatters = (anomalies * responsibilities.T[:, None]) @ anomalies.mT
    totals = (counts + prior_counts)[:, None, None]
    return counts, means, (scatters + (totals - counts[:, None, None]) * scatters.sum(0) / len(points)) / totals


def compute_responsibilities(log_joint: Tensor) -> Tensor:
    """The (n, K) probabilities of each point's component, without the components that have less than one point."""
    responsibilities = log_joint.nan_to_num(-1e300, -1e300, -1e300).T.softmax(0)
    counts = responsibilities.sum(1)
    return responsibilities[counts >= counts.max().clamp(max=1)].T


class MixtureModel(Protocol):
    def compute_log_joint(self, points: Tensor, /) -> Tensor:
        """The (n, K) log densities of a point and its component."""


def run_em[Model: MixtureModel](
    points: Tensor,
    responsibilities: Tensor,
    maximise: Callable[[Tensor, Tensor], Model],
    iteration_count: int,
    tolerance: float | None = None,
) -> tuple[Model, Tensor]:
    """Fit a mixture by expectation–maximisation.

    Args:
        points: (n, d).
        responsibilities: (n, K) initial probabilities of each point's component.
        maximise: the model for `points` and their responsibilities.
        iteration_count: the largest number of iterations after the first maximisation.
        tolerance: if given, the change in the total log-likelihood below which the iterations end.

    Returns:
        The model, and the responsibilities that it was fitted to.
    """
    model, log_likelihood = maximise(points, responsibilities), -math.inf
    for _ in range(iteration_count):
        log_joint = model.compute_log_joint(points)
        responsibilities = compute_responsibilities(log_joint)
        model = maximise(points, responsibilities)
        if tolerance is not None:
            previous, log_likelihood = log_likelihood, float(log_joint.logsumexp(1).sum())
            if abs(log_likelihood - previous) < tolerance:
                break
    return model, responsibilities


@run_on_host_if_small
def fit_mixture(
    points: Tensor, training_count: int, labels: Tensor | None = None, config: MixtureConfig = MixtureConfig()
) -> Mixture:
    """A proposal whose components cover each mode, and each segment of a curved ridge.

    It starts from one component for each of the (n,) `labels`, or from one in all. Every component is split across its
    longest axis for as long as a fit to the first `training_count` of the (n, d) points raises the density of the
    others. The coordinates should share a scale, such as the prior's.
    """
    training, held_out = points.tensor_split([training_count])
    maximise = partial(_fit_components, config)
    initial = points.new_ones((len(points), 1)) if labels is None else torch.nn.functional.one_hot(labels).to(points)
    responsibilities = initial[:training_count, initial[:training_count].any(0)]
    mixture, best = maximise(training, responsibilities), None
    best_score, failure_count = float(mixture.log_density(held_out).mean()), 0
    while failure_count < config.max_failed_splits and 2 * len(mixture.means) <= config.max_components:
        is_split = responsibilities.sum(0) >= 2 * (config.min_points_per_dimension * points.shape[1] + 4)
        if not is_split.any():
            break
        axes, parents = torch.linalg.svd(mixture.roots[is_split]).U[:, :, 0], responsibilities[:, is_split]
        is_above = training @ axes.T > (mixture.means[is_split] * axes).sum(1)
        responsibilities = torch.cat([responsibilities[:, ~is_split], parents * is_above, parents * ~is_above], dim=1)
        mixture, responsibilities = run_em(training, responsibilities, maximise, config.em_iterations)
        score = float(mixture.log_density(held_out).mean())
        if score > best_score + config.min_gain:
            best, best_score, failure_count = mixture, score, 0
        else:
            failure_count += 1 + (score < best_score - 3 * config.min_gain)
    return maximise(points, initial if best is None else compute_responsibilities(best.compute_log_joint(points)))


def _fit_components(config: MixtureConfig, points: Tensor, responsibilities: Tensor) -> Mixture:
    count, size = points.shape
    prior_counts = (2 * size + 4 - responsibilities.sum(0)).clamp(min=0)
    counts, means, covariances = compute_weighted_moments(points, responsibilities, prior_counts)
    variances = covariances.diagonal(dim1=1, dim2=2)
    largest = variances.amax(0)
    variances *= 1.2 if count < 1.5 * size + 2 else 1.0  # so few points hardly span the space
    variances += config.variance_floor * largest.masked_fill_(largest == 0, 1.0)
    # The sample covariance is too small for new points, and a Student-t's scale is less than its sd.
    factor = (1 + (size + 1) / (counts + prior_counts)) * (1 - 1 / FREEDOM)
    roots, is_valid = factor_cholesky(covariances * factor[:, None, None])
    roots = roots * variances.sqrt().masked_fill_(is_valid[:, None], 1.0)[:, :, None]
    return Mixture((counts / counts.sum()).log(), means, roots, (FREEDOM,) * len(means))


@dataclass(frozen=True)
class StudentConfig:
    """For Student-t's that are fitted to few points for their dimension (Liu and Rubin, 1995)."""

    iteration_count: int = 6  # of expectation–maximisation
    freedoms: tuple[int, ...] = (2, 3, 4, 6, 9, 14, 22, 35, 60, 100, 200)  # from which the likeliest is chosen
    fold_count: int = 5
    min_points_per_dimension: float = 1.25  # with fewer, the coordinates are independent
    min_width: float = 1e-14  # relative to the widest direction's sd; below it there is only rounding error
    ridge: float = 1e-13  # on standardised points


@dataclass(frozen=True, eq=False)
class StudentBatch:
    """B distributions. A point is `mean + white @ root`, where `white` follows a Student-t with unit scale."""

    mean: Tensor  # (B, 1, d)
    root: Tensor  # (B, d, d), or (B, 1, d) if the coordinates are independent
    whitening: Tensor  # its inverse
    log_volume: Tensor  # (B, 1) log |det root|
    freedom: Tensor  # (B, 1)

    def whiten(self, points: Tensor) -> Tensor:
        """For (B, n, d) points."""
        anomalies = points - self.mean
        return anomalies.mul_(self.whitening) if self.root.shape[1] == 1 else anomalies @ self.whitening

    def unwhiten(self, white: Tensor) -> Tensor:
        return (torch.addcmul if self.root.shape[1] == 1 else torch.baddbmm)(self.mean, white, self.root)


def fit_students(points: Tensor, fallback_scale: Tensor, config: StudentConfig) -> StudentBatch:
    """Fit each of B sets of (B, n, d) points, with one synchronisation. Near copies should be adjacent rows.

    A coordinate in which the points do not differ gets its (d,) `fallback_scale`.
    """
    _, count, size = points.shape
    centre = points.mean(1, keepdim=True)
    anomalies = points - centre
    scale = anomalies.square().mean(1, keepdim=True).sqrt_()
    scale = torch.where(scale > 0, scale, fallback_scale)
    if count <= config.min_points_per_dimension * size + 2:
        freedom = points.new_full((len(points), 1), FREEDOM)
        return StudentBatch(centre, scale, scale.reciprocal(), scale.log().sum(2), freedom)
    options, constants, powers = _tabulate_freedoms(config.freedoms, size, points.device)
    standardised = anomalies.div_(scale)
    weighted = anomalies * count**-0.5
    for _ in range(config.iteration_count):
        covariance = weighted.mT @ weighted
        covariance.diagonal(dim1=1, dim2=2).add_(config.ridge * size)
        white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, anomalies.mT, upper=False)
        distances = white.square_().sum(1)[:, :, None]
        scores = torch.addcmul(constants, powers, (distances / options).log1p_().mean(1), value=-1)
        freedom = options[scores.argmax(1, keepdim=True)]
        weights = (distances + freedom[:, :, None]).reciprocal_()
        weights = weights / weights.sum(1, keepdim=True)
        mean = weights.mT @ standardised
        anomalies = standardised - mean
        weighted = anomalies * weights.sqrt_()
    axes, widths = _measure_held_out_widths(weighted, config)
    root, whitening = (axes * widths).mT * scale, axes / widths / scale.mT
    return StudentBatch(torch.addcmul(centre, mean, scale), root, whitening, (widths * scale).log_().sum(2), freedom)


@run_on_host_if_small
def fit_student(points: Tensor, fallback_scale: Tensor) -> Mixture:
    """`fit_students` for one set of (n, d) points, as a mixture of one component."""
    fitted = fit_students(points[None], fallback_scale, StudentConfig())
    is_diagonal = fitted.root.shape[1] < points.shape[1]
    roots = fitted.root[:, 0] if is_diagonal else compute_lower_root(fitted.root.mT)
    return Mixture(points.new_zeros(1), fitted.mean[:, 0], roots, (int(fitted.freedom),))


def _measure_held_out_widths(weighted: Tensor, config: StudentConfig) -> tuple[Tensor, Tensor]:
    """The (B, d, d) principal axes, and the (B, 1, d) sd along each, on points that did not choose it (Lam, 2016).

    A sample's own spectrum is too spread out, and in many dimensions that alone would have most proposals rejected.
    """
    padding = -weighted.shape[1] % config.fold_count
    folds = torch.nn.functional.pad(weighted, (0, 0, 0, padding)).unflatten(1, (config.fold_count, -1))
    products = folds.mT @ folds
    total = products.sum(1, keepdim=True)
    axes = torch.linalg.eigh(torch.cat([total, total - products], 1)).eigenvectors
    widths = torch.linalg.vector_norm(folds @ axes[:, 1:], dim=(1, 2))[:, None]
    largest = widths.amax(2, keepdim=True)
    return axes[:, 0], widths.clamp(min=config.min_width * largest).masked_fill_(largest == 0, 1.0)


@cache
def _tabulate_freedoms(freedoms: tuple[int, ...], size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    with torch.inference_mode(False):  # the cache outlives its first caller's mode
        options = torch.tensor(freedoms, dtype=torch.float64, device=device)
        return options, compute_student_log_constant(size, options), (options + size) / 2
