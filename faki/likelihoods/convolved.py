"""The likelihood of a random model's mean outputs, when the data are one run's outputs with their noise added."""

import math
from dataclasses import replace
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from faki.kalman.evidence import compute_log_normaliser
from faki.kalman.innovations import misfits
from faki.likelihoods.covariances import Noise
from faki.likelihoods.gaussian import KnownGaussian
from faki.likelihoods.internal_variability import AveragedGaussian
from faki.likelihoods.likelihood import BoundLikelihood
from faki.likelihoods.scatter import ModelNoiseCovariance
from faki.numerics.randomness import draw_standard_normal

MAX_CONVOLVED_OUTPUTS = 2000  # for a likelihood that is not Gaussian, which needs m × m arrays


def add_model_noise(likelihood: BoundLikelihood, scatter: ModelNoiseCovariance) -> BoundLikelihood:
    """Add a stochastic model's scatter to the noise, unless the noise is declared or measured to be that scatter."""
    if isinstance(likelihood, AveragedGaussian):
        return likelihood.set_scatter(scatter)
    centre = likelihood.y if scatter.mean is None else scatter.mean
    if not likelihood.names:
        observed, generator = ~centre.isnan(), torch.Generator(centre.device)
        selected = likelihood if observed.all() else likelihood.select(observed)
        if scatter.select(observed).matches(selected.approximate_gaussian(centre[None, observed], generator)[1]):
            return likelihood
    if isinstance(likelihood, KnownGaussian):
        noise = scatter.add_noise(*likelihood.noise.blocks, factor=likelihood.noise.factor)
        return KnownGaussian(likelihood.y, noise)
    return ConvolvedLikelihood(likelihood, replace(scatter, mean=centre))


class ConvolvedLikelihood(BoundLikelihood):
    """Any likelihood, averaged over Gaussian scatter by importance sampling.

    The proposal is the scatter's conditional given the data under the likelihood's Gaussian approximation, for which
    the average is exact. Its few draws are fixed, so that the result is smooth.

    Args:
        inner: the likelihood of one run's outputs.
        scatter: with a `mean`, which is NaN for the observations that are not in use.
        pair_count: of antithetic draws.
        pass_count: in which an unknown noise level converges.
    """

    def __init__(
        self, inner: BoundLikelihood, scatter: ModelNoiseCovariance, pair_count: int = 4, pass_count: int = 6
    ) -> None:
        self.inner, self.scatter, self._mean = inner, scatter, cast(Tensor, scatter.mean)
        self.y, self.names, self.sampled_count = inner.y, inner.names, inner.sampled_count
        self.has_exact_scores, self.groups = inner.has_exact_scores, inner.groups
        used, generator = ~self._mean.isnan(), torch.Generator(inner.y.device).manual_seed(0)
        selected, covariance = inner.select(used), scatter.select(used)
        outputs = mean = self._mean[None, used]
        identity = torch.eye(mean.shape[1]).to(mean)
        root_rows = torch.cat([covariance.diagonal.sqrt().diag(), covariance.factor.T])
        for _ in range(pass_count):
            data, noise = selected.approximate_gaussian(outputs, generator)
            whitening, whitened = noise.whiten(identity.clone()), noise.whiten(root_rows.clone())
            values, axes = torch.linalg.eigh(whitened.T @ whitened)
            fractions, inverse = values.clamp(min=0) / (1 + values.clamp(min=0)), axes.T @ torch.linalg.inv(whitening)
            self._gain = whitening @ axes * fractions @ inverse  # from residuals to the scatter's conditional mean
            self._root = fractions.sqrt()[:, None] * inverse  # of the covariance about that
            half = draw_standard_normal((pair_count, len(identity)), identity, generator) @ self._root
            self._deviations = torch.cat([half, -half])
            outputs = mean + (data - mean) @ self._gain + self._deviations
        self._noise = noise
        self._total = KnownGaussian(data, covariance.add_noise(torch.linalg.inv(whitening @ whitening.T)))

    def select(self, keep: Tensor) -> "ConvolvedLikelihood":
        mean = self._mean.where(~self._mean.isnan(), self.y)  # an observation that is used again has no mean yet
        return ConvolvedLikelihood(self.inner.select(keep), replace(self.scatter, mean=mean).select(keep))

    def log_prob(self, outputs: Tensor, unknowns: Tensor | None, beta: float) -> Tensor:
        runs = (self._compute_conditional_mean(outputs)[:, None] + self._deviations).flatten(0, 1)
        given = None if unknowns is None else unknowns.repeat_interleave(len(self._deviations), dim=0)
        normaliser = compute_log_normaliser(runs.shape[1], self._noise.log_det)
        ratios = self.inner.log_prob(runs, given, 1.0) + misfits(self._noise.whiten(runs - self._total.y)) + normaliser
        mean_ratio = ratios.view(len(outputs), -1).logsumexp(1) - math.log(len(self._deviations))
        return beta * (self._total.log_prob(outputs, None, 1.0) + mean_ratio)

    def sample_unknowns(
        self, outputs: Tensor, unknowns: Tensor | None, beta: float, generator: torch.Generator
    ) -> Tensor | None:
        return self.inner.sample_unknowns(self._sample_runs(outputs, generator), unknowns, beta, generator)

    def compute_normal_scores(
        self, outputs: Tensor, unknowns: Tensor | None, generator: torch.Generator
    ) -> Tensor | None:
        return self.inner.compute_normal_scores(self._sample_runs(outputs, generator), unknowns, generator)

    def measure_fit(self, outputs: Tensor, unknowns: Tensor | None) -> tuple[Tensor, Tensor]:
        rows = torch.arange(len(outputs), device=outputs.device) % len(self._deviations)
        chi_squares, noise_std = self.inner.measure_fit(
            self._compute_conditional_mean(outputs) + self._deviations[rows], unknowns
        )
        return chi_squares, (noise_std.square() + self.scatter.variances).sqrt()

    def approximate_gaussian(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Noise]:
        return self._total.y, self._total.noise

    def compute_prior_scores(self, unknowns: Tensor) -> Tensor:
        return self.inner.compute_prior_scores(unknowns)

    def transform_unknowns(self, unknowns: Tensor) -> Tensor:
        return self.inner.transform_unknowns(unknowns)

    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        """Only a result stores it, as its Gaussian approximation, which must have every observation."""
        return self._total.describe() if len(self._total.y) == len(self.y) else None

    def build_surrogate(self, *arguments: object, **options: object) -> NoReturn:
        raise RuntimeError("Kalman steps take the runs themselves, and not their means.")

    def _compute_conditional_mean(self, outputs: Tensor) -> Tensor:
        return torch.addmm(outputs, self._total.y - outputs, self._gain)

    def _sample_runs(self, outputs: Tensor, generator: torch.Generator) -> Tensor:
        """Draws of the run that gave the data."""
        return torch.addmm(
            self._compute_conditional_mean(outputs), draw_standard_normal(outputs.shape, outputs, generator), self._root
        )
