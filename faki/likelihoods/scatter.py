"""The covariance Σ with which one run of a random model scatters about its mean, estimated from few samples.

A sample covariance has too small an eigenvalue in about half of all directions, and a posterior relies on just those.
So its eigenvectors are kept, and each eigenvalue is replaced by the variance of held-out samples in that direction
(Bartz, 2016). Unlike shrinkage towards the diagonal, that keeps a direction that truly has almost no scatter.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faki.likelihoods.covariances import Covariance, Noise
from faki.numerics.covariance import estimate_spectrum
from faki.numerics.randomness import draw_standard_normal


@dataclass(frozen=True, kw_only=True)
class ScatterConfig:
    unregularised_samples_per_output: int = 30  # from which the sample eigenvalues are used as they are
    min_eigenvalue: float = 1e-12  # relative to the largest, of the correlation matrix
    min_relative_std: float = 1e-13  # of an output; less is rounding error
    min_control_windows: int = 10  # fewer do not give even the variances within a factor of two
    # Beyond the larger of these two, further samples hardly improve the estimate.
    sufficient_samples: int = 1000
    sufficient_samples_per_output: int = 50
    # `matches` allows this log ratio of variances, plus this many standard errors.
    match_tolerance: float = 0.1
    match_z: float = 3.0
    max_match_error: float = 0.35  # of the mean ratio, however few the samples


@dataclass(frozen=True, eq=False)
class ModelNoiseCovariance:
    """Σ = diag(diagonal) + factor factorᵀ, so that long outputs need no m × m array."""

    diagonal: Tensor  # (m,)
    factor: Tensor  # (m, k)
    samples: int  # from which it was estimated
    mean: Tensor | None = None  # (m,) mean outputs, if an emulator has estimated them; NaN where not in use

    @property
    def variances(self) -> Tensor:
        return self.diagonal + self.factor.square().sum(1)

    @property
    def sampling_variance(self) -> float:
        """Of the entries of the whitened estimate."""
        return 1 / self.samples

    def select(self, keep: Tensor) -> "ModelNoiseCovariance":
        mean = None if self.mean is None else self.mean[keep]
        return ModelNoiseCovariance(self.diagonal[keep], self.factor[keep], self.samples, mean)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Return (count, m) draws."""
        draws = draw_standard_normal((count, len(self.diagonal)), self.diagonal, generator).mul_(self.diagonal.sqrt())
        return draws.addmm_(draw_standard_normal((count, self.factor.shape[1]), draws, generator), self.factor.T)

    def matches(self, noise: Noise, config: ScatterConfig = ScatterConfig()) -> bool:
        """Whether Σ equals Γ within its sampling error, in each variance, their mean and the largest eigenvalue."""
        ratios, size, error = self.variances / noise.variances, len(self.diagonal), math.sqrt(2 / self.samples)
        is_diagonal = isinstance(noise, Covariance) and noise.kind == "diagonal"
        mean_error = error / math.sqrt(size) if is_diagonal else error
        limits = [
            error * (config.match_z + math.sqrt(2 * math.log(size))),
            min(config.match_z * mean_error, config.max_match_error),
        ]
        deviations = torch.stack([ratios.log().abs().max(), ratios.mean().log().abs()])
        if not (deviations < config.match_tolerance + ratios.new_tensor(limits)).all():
            return False
        largest = float(torch.linalg.matrix_norm(noise.whiten(self.factor.T.clone()), 2))
        return largest < 1 + math.sqrt(size / self.samples) + config.match_tolerance + error

    def add_noise(self, *blocks: Tensor, factor: Tensor | None = None) -> Covariance:
        """Return Σ + Γ. The arguments are those of Γ's `Covariance`, but it need not be positive definite."""
        pairs = zip(blocks, self.diagonal.split(list(map(len, blocks))), strict=True)
        sums = [block + (diagonal if block.ndim == 1 else diagonal.diag()) for block, diagonal in pairs]
        return Covariance(*sums, factor=self.factor if factor is None else torch.cat([self.factor, factor], dim=1))


def compute_contrasts(repeats: Tensor) -> Tensor:
    """Return the n − 1 Helmert contrasts of n replicates: independent rows with their covariance and mean zero."""
    centred, counts = repeats - repeats[:1], torch.arange(1, len(repeats), device=repeats.device)[:, None].to(repeats)
    return (centred[1:] - centred[:-1].cumsum(0) / counts) * (counts / (counts + 1)).sqrt()


def estimate_scatter(residuals: Tensor, config: ScatterConfig = ScatterConfig()) -> ModelNoiseCovariance:
    """Estimate Σ from (n, m) independent rows of mean zero. An unused column of NaN gets unit variance."""
    unused, residuals, (count, size) = residuals[0].isnan(), residuals.nan_to_num(0.0), residuals.shape
    scale = residuals.square().mean(0).sqrt()
    varying = max(1, int((scale > 0).sum()))
    if count < 3:
        return ModelNoiseCovariance(scale.square() + unused, residuals.new_zeros((size, 1)), count)
    left, values, axes = torch.linalg.svd(residuals / scale.where(scale > 0, 1.0), full_matrices=False)
    rank = min(count, varying)
    if count >= config.unregularised_samples_per_output * varying:
        variances = values[:rank].square() / count
    else:
        variances = estimate_spectrum((left * values)[:, :rank], varying)
    variances = variances.clamp(min=config.min_eigenvalue * float(variances[0]))
    factor = scale[:, None] * axes[:rank].T * (variances[:rank] - variances[-1]).sqrt()
    return ModelNoiseCovariance(scale.square() * variances[-1] + unused, factor, count)
