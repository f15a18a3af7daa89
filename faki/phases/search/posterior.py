"""The true posterior as the search sees it: log densities of runs, and modes with their Laplace approximations."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from faki.emulators.inputs import InputSpace
from faki.emulators.outputs import MAX_CHUNK_VALUES
from faki.likelihoods.covariances import Noise
from faki.likelihoods.likelihood import BoundLikelihood
from faki.numerics.randomness import draw_standard_normal
from faki.phases.protocol import Context
from faki.phases.search.config import SearchConfig
from faki.phases.search.state import Mode, StartPoint
from faki.sampling.optimisation import compute_gauss_newton_hessian
from faki.sampling.projections import compute_whitening
from faki.state.ensemble import Draws, Ensemble
from faki.state.target import Target


@dataclass(frozen=True, eq=False)
class TruePosterior:
    config: SearchConfig
    space: InputSpace
    likelihood: BoundLikelihood
    data: Tensor  # with `noise`, the Gaussian approximation of the likelihood, for Hessians and steps
    noise: Noise
    draws: Draws
    samples: Tensor  # (n, d) in standard coordinates
    columns: Tensor  # the indices of the observations in use

    @classmethod
    def build(cls, target: Target, config: SearchConfig, ensemble: Ensemble, context: Context) -> Self:
        likelihood, columns = target.select_likelihood(ensemble.observed), ensemble.observed.nonzero()[:, 0]
        space, draws = InputSpace.build(target.coordinates, target.prior_members, 0, None), ensemble.draws
        if draws is None:
            raise RuntimeError("The search needs Ensemble.draws, which is None.")
        outputs = _get_outputs(draws, slice(3), columns)
        data, noise = likelihood.approximate_gaussian(outputs, context.create_generator("search", 0))
        return cls(config, space, likelihood, data, noise, draws, space.standardise(ensemble.samples), columns)

    @cached_property
    def _mean_unknowns(self) -> Tensor | None:
        return None if self.draws.unknowns is None else self.draws.unknowns.mean(0, keepdim=True)

    def whiten(self, changes: Tensor) -> Tensor:
        return self.noise.whiten(changes.clone())

    def compute_log_density(self, points: Tensor, outputs: Tensor) -> Tensor:
        """The (n,) log posterior, which is −inf where the model failed."""
        is_finite = outputs.isfinite().all(1)
        unknowns = None if self._mean_unknowns is None else self._mean_unknowns.expand(len(points), -1)
        values = self.likelihood.log_prob(outputs.where(is_finite[:, None], self.likelihood.y), unknowns, 1.0)
        values = (values + self.space.log_prior(points)).where(is_finite, -math.inf)
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def compute_peak_density(self, mode: Mode) -> float:
        return float(self.compute_log_density(mode.point[None], mode.outputs[None])[0])

    def compute_min_density(self, mode: Mode) -> float:
        """The log density that all but `tail_mass` of a Gaussian `mode` exceeds."""
        return self.compute_peak_density(mode) - float(chdtri(self.space.size, self.config.tail_mass)) / 2

    def compute_hessian(self, jacobian: Tensor) -> Tensor:
        return compute_gauss_newton_hessian(
            self.whiten(jacobian).clamp(-self.config.max_slope, self.config.max_slope), 1.0
        )

    def build_mode(self, point: Tensor, outputs: Tensor, jacobian: Tensor) -> Mode:
        log_determinant = torch.linalg.eigvalsh(self.compute_hessian(jacobian)).clamp(min=1).log().sum()
        log_mass = self.compute_log_density(point[None], outputs[None])[0] - log_determinant / 2
        return Mode(point, outputs, jacobian, float(log_mass))

    def compute_newton_steps(self, jacobian: Tensor, points: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, d) Gauss–Newton steps to subtract from `points`, and their (n,) predicted gains in nats."""
        gradients = self.whiten(outputs - self.data) @ self.whiten(jacobian).T + points
        steps = torch.linalg.solve_ex(self.compute_hessian(jacobian), gradients.T).result.T
        return steps, (steps * gradients).sum(1) / 2

    def is_beyond_samples(self, points: Tensor) -> Tensor:
        """The mask of the `points` that are farther from the samples' mean than they are, in Mahalanobis distance."""
        return ((points - self.samples.mean(0)) @ self._whitening).square().sum(1) > self.space.size

    @cached_property
    def _whitening(self) -> Tensor:
        return compute_whitening(self.samples)

    def fit_sampled_modes(self) -> tuple[tuple[Mode, ...], tuple[StartPoint, ...]]:
        """Each mode at its best sample, with a Jacobian regressed on the samples near that, which costs no run.

        A sample with a far higher density than the others of its mode is an outlier, and becomes a start point.
        """
        labels, size, modes, outliers = self.draws.modes, self.space.size, [], []
        all_rows = torch.arange(len(self.samples), device=self.samples.device)
        count = min(self.config.regression_sample_count, max(3 * size, 2 * MAX_CHUNK_VALUES // len(self.columns)))
        for rows in [all_rows] if labels is None else [all_rows[labels == label] for label in labels.unique()]:
            points, outputs = self.samples[rows[:count]], _get_outputs(self.draws, rows[:count], self.columns)
            densities = self.compute_log_density(points, outputs)
            is_inlier = densities <= densities.median() + size / 2 + self.config.outlier_margin
            if not is_inlier.all():
                outliers.append(StartPoint(points[densities.argmax()], log_density=float(densities.max())))
            points, outputs, best = points[is_inlier], outputs[is_inlier], densities[is_inlier].argmax()
            near = (points - points[best]).norm(dim=1).argsort()[: max(4 * size + 8, len(points) // 4)]
            jacobian = torch.linalg.pinv(points[near] - points[near].mean(0)) @ (outputs[near] - outputs[near].mean(0))
            modes.append(self.build_mode(points[best], outputs[best], jacobian))
        return tuple(modes), tuple(outliers)

    def is_inside(self, mode: Mode, points: Tensor) -> Tensor:
        """The mask of the `points` that lie in the Laplace approximation of `mode`."""
        offsets, threshold = points - mode.point, chdtri(self.space.size, self.config.tail_mass)
        return (offsets @ self.compute_hessian(mode.jacobian) * offsets).sum(1) < threshold

    def compute_sampled_fraction(self, mode: Mode) -> float:
        """The fraction of the samples that lie in `mode`, and have the outputs that its linearisation predicts.

        On a thin curved ridge, a sample lies in a mode if it is as near to it as samples are to each other.
        """
        max_count = self.config.regression_sample_count
        subset, distances = self.samples[:max_count], (self.samples - mode.point).norm(dim=1)
        rows = ((distances < _measure_spacing(subset)) | self.is_inside(mode, self.samples)).nonzero()[:, 0]
        if not len(rows):
            return 0.0
        tested_rows = rows[: max(3, min(max_count, 2 * MAX_CHUNK_VALUES // len(self.columns)))]
        actual = self.whiten(_get_outputs(self.draws, tested_rows, self.columns) - mode.outputs)
        expected = (self.samples[tested_rows] - mode.point) @ self.whiten(mode.jacobian)
        is_match = (actual - expected).norm(dim=1) < 1 + expected.norm(dim=1)
        return float(is_match.double().mean()) * len(rows) / len(self.samples)

    def is_among_samples(self, points: Tensor) -> Tensor:
        """The mask of the `points` that are as near to a sample as samples are to each other, after whitening."""
        samples = self.samples if self.draws.particles is None else self.space.standardise(self.draws.particles)
        samples = samples[: self.config.regression_sample_count]
        whitening = compute_whitening(samples)
        if whitening.shape[1] < self.space.size:
            return points.new_zeros(len(points), dtype=torch.bool)
        white = (samples - samples[0]) @ whitening
        return torch.cdist((points - samples[0]) @ whitening, white).amin(1) < _measure_spacing(white)

    def is_in_basin(self, mode: Mode, points: Tensor, outputs: Tensor) -> Tensor:
        """The mask of the runs whose outputs differ from those of `mode` about as its Jacobian predicts."""
        actual, expected = self.whiten(outputs - mode.outputs), (points - mode.point) @ self.whiten(mode.jacobian)
        factors = ((actual * expected).sum(1) / expected.square().sum(1)).nan_to_num(1.0)
        errors = (actual - factors.clamp(*self.config.curvature_factors)[:, None] * expected).norm(dim=1)
        return errors < (self.config.max_unexplained_fraction * actual.norm(dim=1)).clamp(min=1)

    def fits_better_than_predicted(self, mode: Mode, points: Tensor, outputs: Tensor) -> Tensor:
        """The mask of the runs whose outputs are far nearer to those of `mode` than its Jacobian predicts."""
        actual, expected = self.whiten(outputs - mode.outputs), (points - mode.point) @ self.whiten(mode.jacobian)
        return expected.square().sum(1) > self.config.min_prediction_ratio * (actual.square().sum(1) + self.space.size)

    def is_same_basin(self, first: Mode, second: Mode) -> bool:
        """Whether either lies in the basin of the other."""
        pairs = ((first, second), (second, first))
        return any(self.is_in_basin(mode, other.point[None], other.outputs[None]) for mode, other in pairs)

    def compute_excess_chi_square(self, mode: Mode) -> float:
        """The chi-square of `mode` beyond what noise alone may leave."""
        chi_square = self.likelihood.measure_fit(mode.outputs[None], self._mean_unknowns)[0]
        return max(0.0, float(chi_square[0]) - float(chdtri(len(self.data), self.config.significance)))

    def is_fit_suspect(self, mode: Mode) -> bool:
        """Whether the fit is poor or its residuals are autocorrelated, which is all that shows with unknown noise."""
        residuals = self.whiten(mode.outputs[None] - self.data)[0]
        threshold = -ndtri(self.config.significance) * residuals.square().sum() / math.sqrt(len(residuals))
        return bool(residuals[1:] @ residuals[:-1] > threshold) or self.compute_excess_chi_square(mode) > 0

    def sample_modes(self, modes: list[Mode], count: int, generator: torch.Generator) -> Tensor:
        """`count` members from the Laplace approximation of each of `modes`."""
        points = []
        for mode in modes:
            values, axes = torch.linalg.eigh(self.compute_hessian(mode.jacobian))
            normal = draw_standard_normal((count, len(values)), values, generator)
            points.append(mode.point + normal * values.clamp(min=1).rsqrt() @ axes.T)
        return self.space.from_inputs(torch.cat(points))


def _measure_spacing(points: Tensor) -> Tensor:
    """The distance within which nine in ten of the points have their nearest neighbour."""
    return torch.cdist(points, points).fill_diagonal_(math.inf).amin(1).quantile(0.9)


def _get_outputs(draws: Draws, rows: slice | Tensor, columns: Tensor) -> Tensor:
    if (outputs := draws.outputs.values(rows, columns)) is None:
        raise RuntimeError("The search needs the outputs of each sample, and Draws.outputs has only their moments.")
    return outputs
