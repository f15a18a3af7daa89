"""Data that are averages of a chaotic or stochastic system, whose own scatter is the noise (Cleary et al., 2021)."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.likelihoods.alignment import read_block, read_samples
from faki.likelihoods.arguments import VARIANCE, check_domain
from faki.likelihoods.covariances import Covariance, fill_missing, get_variances, select_block
from faki.likelihoods.gaussian import KnownGaussian
from faki.likelihoods.likelihood import Advice, BoundLikelihood, Data, ModelNoise
from faki.likelihoods.scatter import ModelNoiseCovariance, ScatterConfig, compute_contrasts, estimate_scatter
from faki.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class InternalVariability:
    """The `Gamma` of a chaotic or stochastic model whose outputs are averages, such as a climate model.

    One run scatters about the model's mean outputs with a covariance Σ, and y ~ N(mean, Σ / windows + noise). faki
    estimates Σ from the control run and from the residuals of its own runs.

    Args:
        control: (n, m) outputs of repeated runs at one set of parameters, or of successive windows of one long run.
            They are read as the model's outputs are, and n may be below m. With None, Σ comes from the runs alone.
        windows: how many times as long as one model run the record is of which y is the average.
        noise: the error of the measurements, as one variance, (m,) variances or an (m, m) covariance.

    >>> def average(x, rng):
    ...     return 2 * x + rng.normal(0, 0.1, x.shape)
    >>> control = average(np.zeros((200, 1)), np.random.default_rng(0))
    >>> members = faki.Prior({"a": stats.norm()}).sample(50, seed=0)
    >>> faki.EKI(average, faki.InternalVariability(control), seed=0).fit(members, [1.0]).mean.round(1)
    array([0.5])
    """

    control: Array | None = None
    windows: float = 1
    noise: Array | float = 0

    def __init__(self, control: Array | None = None, *, windows: float = 1, noise: Array | float = 0) -> None:
        if isinstance(windows, bool) or not isinstance(windows, numbers.Real) or not 0 < float(windows) < math.inf:
            raise ValueError(f"windows is the data's length in model runs, a positive number, and not {windows!r}.")
        vars(self).update(control=control, windows=windows, noise=noise)

    def bind(self, data: Data) -> "AveragedGaussian":
        """Return the likelihood of these `data`. The loop calls this."""
        subject = "`noise` of InternalVariability"
        noise = fill_missing(read_block(self.noise, data, subject), ~data.y.isnan(), 0.0)
        check_domain(get_variances(noise), VARIANCE, subject, data)
        control = (
            data.y.new_empty((0, len(data.y))) if self.control is None else _read_control(self.control, noise, data)
        )
        return AveragedGaussian.create(data.y, control, float(self.windows), noise)


@dataclass(eq=False)
class AveragedGaussian(KnownGaussian):
    """`noise` is Σ / windows + `measurement`. Until Σ has an estimate, it is a placeholder."""

    control: Tensor  # (n, m) independent rows with mean zero and covariance Σ; NaN where y is missing
    windows: float
    measurement: Tensor  # (m,) variances or an (m, m) covariance
    scatter: ModelNoiseCovariance | None

    def __post_init__(self) -> None:
        super().__post_init__()
        count, config = len(self.control), ScatterConfig()
        needs_residuals = count < max(config.sufficient_samples, config.sufficient_samples_per_output * len(self.y))
        self.model_noise = ModelNoise(
            True, self.scatter, count + 1 < config.min_control_windows, needs_residuals, 1 / self.windows
        )
        self.advice = Advice("check_windows")

    @classmethod
    def create(cls, y: Tensor, control: Tensor, windows: float, measurement: Tensor) -> Self:
        placeholder = cls(y, Covariance(torch.ones_like(y)), control, windows, measurement, None)
        return placeholder.set_scatter(estimate_scatter(control)) if len(control) else placeholder

    def set_scatter(self, scatter: ModelNoiseCovariance) -> Self:
        """Return a copy with this estimate of Σ."""
        averaged = replace(scatter, diagonal=scatter.diagonal / self.windows, factor=scatter.factor / self.windows**0.5)
        return replace(self, noise=averaged.add_noise(self.measurement), scatter=scatter)

    def select(self, keep: Tensor) -> Self:
        measurement, scatter = select_block(self.measurement, keep), self.scatter and self.scatter.select(keep)
        return type(self)(
            self.y[keep], self.noise.select(keep), self.control[:, keep], self.windows, measurement, scatter
        )

    def compute_distances(self, residuals: Tensor, misfits: Tensor) -> Tensor:
        return (BoundLikelihood if self.scatter is None else KnownGaussian).compute_distances(self, residuals, misfits)

    def estimate_scatter(self, residuals: Tensor, data: Data) -> ModelNoiseCovariance:
        """A long control run is used alone, since the residuals of runs also contain the error of their means."""
        if self.scatter is not None and self.scatter.samples == len(self.control) >= 2 * len(residuals):
            return self.scatter
        scatter = estimate_scatter(torch.cat([self.control, residuals]))
        if (index := _find_exact_observation(scatter.variances.sqrt(), self.y, self.measurement)) is not None:
            raise ModelError(
                f"The model's runs do not scatter in {data.name_observation(index)}, so InternalVariability would "
                "make that datum exact. If the model is random, let it take `rng` and draw from that. If this output "
                "is not, give it a variance in `noise`, or leave it out with NaN in y."
            )
        return scatter

    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        if fitted:
            return None if self.scatter is None else super().describe()
        return {
            "kind": "internal variability",
            "control": self.control,
            "windows": self.windows,
            "noise": self.measurement,
        }


def _read_control(given: object, measurement: Tensor, data: Data) -> Tensor:
    """Return the contrasts of a control run, in the order and the units of y."""
    subject, observed = "The control run of InternalVariability", ~data.y.isnan()
    values = read_samples(given, data, subject)
    if values.ndim != 2 or len(values) < 2:
        raise ValueError(f"{subject} has the shape {tuple(values.shape)}. It needs at least two windows.")
    if (is_invalid := ~values.isfinite() & observed).any():
        row, column = is_invalid.nonzero()[0].tolist()
        raise ValueError(f"{subject} is not finite for {data.name_observation(column)} in row {row}. Remove that row.")
    if len(values) == len(data.y) > 2 and torch.allclose(values, values.T, atol=0):
        raise ValueError(f"{subject} is symmetric, like a covariance. Give the outputs themselves, a window a row.")
    values = values.where(observed, math.nan)
    if (index := _find_exact_observation(values.std(0), values[0], measurement)) is not None:
        raise ValueError(
            f"{subject} does not vary in {data.name_observation(index)}, which would make that datum exact. Give it "
            "a variance in `noise`, or leave it out with NaN in y."
        )
    return compute_contrasts(values)


def _find_exact_observation(std: Tensor, level: Tensor, measurement: Tensor) -> int | None:
    """Return the first observation without measurement noise whose scatter is only the rounding of its `level`."""
    indices = ((std <= ScatterConfig.min_relative_std * level.abs()) & (get_variances(measurement) == 0)).nonzero()
    return int(indices[0]) if len(indices) else None
