"""The interface of a likelihood. No code outside this package depends on which likelihood a run has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faki.kalman.innovations import Innovations
from faki.labels.alignment import Remarks
from faki.labels.arrays import Units
from faki.likelihoods.covariances import Noise
from faki.likelihoods.scatter import ModelNoiseCovariance, estimate_scatter
from faki.numerics.arrays import Format
from faki.numerics.statistics import compute_median

MAX_NOISE_LAG = 1.1  # the last Kalman step is postponed while a better fit would lower the noise by this factor
MIN_POSTPONED_STEP = 1e-12  # down to which that step is halved
_CHUNK_SIZE = 1 << 17  # outputs in memory at a time when many members are evaluated

SpanLogProb = Callable[[Tensor, Tensor | None], Tensor]


@dataclass(frozen=True, eq=False)
class Data:
    """The flattened observations, with the labels and units that other inputs are aligned to."""

    y: Tensor  # (m,), NaN where missing
    labels: list[str] | None
    shape: tuple[int, ...]  # as the user gave them
    format: Format
    units: Units = ()
    remarks: Remarks = field(default_factory=dict)  # what was assumed in reading the inputs
    positional_labels: dict[str, list[str]] = field(default_factory=dict)  # of inputs paired with y by position

    @cached_property
    def missing_count(self) -> int:
        return int(self.y.isnan().sum())

    def name_observation(self, index: int | Tensor) -> str:
        """Return the user's expression for an observation, such as y['flow'] or y[3, 1]."""
        if self.labels is not None:
            return f"y[{self.labels[int(index)]!r}]"
        return f"y[{', '.join(map(str, np.unravel_index(int(index), self.shape)))}]"


@dataclass(frozen=True, eq=False)
class EvaluatedMembers:
    """The usable members of a Kalman step."""

    outputs: Tensor  # (n, m), read-only
    residuals: Tensor  # from `compute_residuals`; may be overwritten
    misfits: Tensor  # half their squared norms
    read_distances: Callable[[], np.ndarray]  # order statistics of `compute_distances`, in ascending order
    latent: Tensor  # (n, d)
    unknowns: Tensor | None  # (n, k); None before the first step
    memory: Tensor | None  # of the previous surrogate
    beta: float
    choose_step: Callable[[Tensor | np.ndarray], tuple[float, float]]  # from losses to the step and the next β
    fill_unusable: Callable[[Tensor], Tensor]  # adds drawn rows for the unusable members
    is_adaptive: bool  # whether the step may be shortened
    is_optimising: bool  # whether only the optimum is sought, and not the posterior's spread
    absurd_count: int  # the number of members that were excluded as having zero likelihood
    estimates_unbiased_evidence: bool


@dataclass(frozen=True, eq=False)
class GaussianSurrogate:
    """The Gaussian problem that one Kalman step solves in place of the true one."""

    innovations: Innovations
    misfits: Tensor  # minus the log-likelihoods, whose weights set the step
    step: float
    beta: float
    noise_std: Tensor  # (m,)
    misfit: float  # the median over members of the mean squared whitened residual
    used: Tensor | None = None  # (m,) mask of the columns of the innovations; None for all
    memory: Tensor | None = None  # passed to the next step
    notes: dict[str, Any] = field(default_factory=dict)  # fields of the step's record


class Advice(NamedTuple):
    """The remedies, as keys of `faki.checks`, for residuals that are too large, heavy-tailed or correlated."""

    scale: str = "infer_noise"
    tails: str = "student_t"
    correlation: str = "autocorrelated"


class ModelNoise(NamedTuple):
    """What `Gamma` declares about the scatter of a stochastic model's runs."""

    is_declared: bool = False  # if so, the likelihood is that of the model's mean outputs
    estimate: ModelNoiseCovariance | None = None
    needs_replicates: bool = False  # whether runs must be repeated to measure it
    needs_residuals: bool = False  # whether the residuals of runs would improve the estimate
    weight: float = 1.0  # the multiple of one run's scatter in the data's noise


class BoundLikelihood(ABC):
    """A likelihood with its (m,) data `y`. Outputs are (n, m) throughout.

    `log_prob`, `compute_residuals` and `select` define it. The other methods serve one purpose each: Kalman steps,
    diagnostics, emulators, unknowns or storage. Most have a default.

    `unknowns` are (n, k) values in the likelihood's own coordinates. If it integrates them out, `log_prob` ignores
    them. Otherwise `sampled_count` is k, and the coordinates are standard normal under their prior.
    """

    y: Tensor
    names: tuple[str, ...] = ()  # of the unknowns
    sampled_count = 0  # of the unknowns that a sampler must sample along with the parameters
    has_density = True
    is_gaussian = False  # whether `compute_residuals` is affine, and standard normal at the true outputs
    has_exact_scores = True  # whether `compute_normal_scores` is exactly standard normal at the true outputs
    min_members = 2  # of a Kalman step
    advice = Advice()
    model_noise = ModelNoise()
    groups: list[str] | None = None  # the label of each observation's noise level, if there are several
    limits: tuple[Tensor, Tensor] | None = None  # the (m,) ends of ranges, if any observation only bounds its output

    @abstractmethod
    def log_prob(self, outputs: Tensor, unknowns: Tensor | None, beta: float) -> Tensor:
        """Return the (n,) log of the normalised likelihood to the power β; −inf for impossible outputs."""

    def compute_residuals(self, outputs: Tensor) -> Tensor:
        """Return a new (n, m) tensor, which is not finite where an output is unusable."""
        return outputs - self.y

    @abstractmethod
    def select(self, keep: Tensor) -> "BoundLikelihood":
        """Return the likelihood of the observations where the (m,) mask is true."""

    # Kalman steps

    @abstractmethod
    def build_surrogate(self, members: EvaluatedMembers, generator: torch.Generator) -> GaussianSurrogate:
        """Choose the step size, and whiten the outputs for it."""

    def compute_distances(self, residuals: Tensor, misfits: Tensor) -> Tensor:
        """Return (n,) distances from the data. Without a known noise, each output is scaled by its upper quartile."""
        sizes = residuals.abs()
        scales = sizes.sort(0).values[(3 * len(sizes) + 3) // 4 - 1]
        distances = torch.linalg.vector_norm(torch.where(scales > 0, sizes / scales, 0.0), dim=1)
        return torch.where(sizes.amax(1) < 1e140, distances, torch.inf)  # larger squares overflow in sums

    def predict_unknowns(
        self, members: EvaluatedMembers, surrogate: GaussianSurrogate, generator: torch.Generator
    ) -> Tensor | None:
        """Sample unknowns for all members after the step, given their linearly predicted outputs."""
        return None

    def compute_noise_lag(self, unknowns: Tensor | None, memory: Tensor | None) -> float:
        """Return the ratio of the noise that the Kalman steps assumed to the noise that they ended with."""
        return 1.0

    # Diagnostics and emulators

    @abstractmethod
    def measure_fit(self, outputs: Tensor, unknowns: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return each member's (n,) chi-square, which is near m for a good fit, and the (m,) sd of the noise."""

    def compute_normal_scores(
        self, outputs: Tensor, unknowns: Tensor | None, generator: torch.Generator
    ) -> Tensor | None:
        """Return the (n, m) normal scores of the data: independent and standard normal at the true outputs."""
        return None

    @abstractmethod
    def approximate_gaussian(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Noise]:
        """Return the data and covariance of a Gaussian likelihood that resembles this one near well-fitting outputs."""

    def restrict_to_span(self, offset: Tensor, basis: Tensor) -> SpanLogProb:
        """Return `log_prob` at β = 1 as a function of the coefficients in `offset + coefficients @ basis`."""

        def log_prob(coefficients: Tensor, unknowns: Tensor | None) -> Tensor:
            row_count, parts = max(1, _CHUNK_SIZE // len(offset)), []
            for start in range(0, len(coefficients), row_count):
                rows = slice(start, start + row_count)
                outputs = torch.addmm(offset, coefficients[rows], basis)
                parts.append(self.log_prob(outputs, None if unknowns is None else unknowns[rows], 1.0))
            return torch.cat(parts)

        return log_prob

    def estimate_scatter(self, residuals: Tensor, data: Data) -> ModelNoiseCovariance:
        """Estimate a stochastic model's covariance from the (n, m) residuals of its runs about their means."""
        return estimate_scatter(residuals)

    # Unknowns

    def sample_unknowns(
        self, outputs: Tensor, unknowns: Tensor | None, beta: float, generator: torch.Generator
    ) -> Tensor | None:
        """Update `unknowns` with their tempered conditional as the invariant distribution; for None, draw from it."""
        return None

    def transform_unknowns(self, unknowns: Tensor) -> Tensor:
        """Return the unknowns in the user's units."""
        return unknowns

    def compute_prior_scores(self, unknowns: Tensor) -> Tensor:
        """Return the (k,) normal scores of the median unknowns under their priors."""
        return compute_median(unknowns, 0)

    # Storage

    @abstractmethod
    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        """Return tensors and JSON for `restore_likelihood`. If `fitted`, they include the estimated scatter."""
