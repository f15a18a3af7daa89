"""Gaussian noise whose covariance is known, or is regressed from the outputs of a simulator."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from faki.kalman import evidence
from faki.kalman.innovations import Innovations, misfits
from faki.kalman.regression import regress_simulations
from faki.likelihoods.covariances import Covariance, Noise, compress_rows
from faki.likelihoods.likelihood import Advice, BoundLikelihood, EvaluatedMembers, GaussianSurrogate, SpanLogProb
from faki.numerics.arrays import allocate_like


@dataclass(eq=False)
class KnownGaussian(BoundLikelihood):
    y: Tensor
    noise: Covariance
    is_gaussian = True

    def __post_init__(self) -> None:
        self.advice = Advice("sampled_covariance") if self.noise.kind == "dense" else Advice()
        self._noise_std = self.noise.variances.sqrt()
        self._normaliser = evidence.compute_log_normaliser(len(self.y), self.noise.log_det)

    def log_prob(self, outputs: Tensor, unknowns: Tensor | None, beta: float) -> Tensor:
        return -beta * (misfits(self.compute_residuals(outputs)) + self._normaliser)

    def compute_residuals(self, outputs: Tensor) -> Tensor:
        return self.noise.whiten(torch.sub(outputs, self.y, out=allocate_like(outputs)))

    def select(self, keep: Tensor) -> "KnownGaussian":
        return KnownGaussian(self.y[keep], self.noise.select(keep))

    def build_surrogate(self, members: EvaluatedMembers, generator: torch.Generator) -> GaussianSurrogate:
        ordered = members.read_distances() ** 2 / 2
        step, beta = members.choose_step(ordered)
        innovations = Innovations(members.residuals, overwrite=True, max_misfit=float(ordered[-1]))
        count, size, log_det = len(members.misfits), len(self.y), self.noise.log_det
        # An absurd member has zero likelihood, whereas a failed one is assumed to be like the others.
        log_fraction = math.log(count / (count + members.absurd_count))
        direct = evidence.estimate_direct(innovations, step, log_det)
        notes: dict[str, Any] = {
            "log_evidence": direct + log_fraction if log_fraction else direct,
            "mean_log_likelihood": evidence.compute_mean_log_likelihood(members.misfits, size, log_det),
        }
        if members.estimates_unbiased_evidence:
            term = evidence.estimate_unbiased(innovations, step, log_det, generator) if count > size + 3 else math.nan
            notes["unbiased_log_evidence"] = term + log_fraction
        misfit = 2 * float(ordered[(len(ordered) - 1) // 2]) / size
        return GaussianSurrogate(innovations, members.misfits, step, beta, self._noise_std, misfit, notes=notes)

    def compute_distances(self, residuals: Tensor, misfits: Tensor) -> Tensor:
        return (2 * misfits).sqrt()

    def measure_fit(self, outputs: Tensor, unknowns: Tensor | None) -> tuple[Tensor, Tensor]:
        return 2 * misfits(self.compute_residuals(outputs)), self._noise_std

    def compute_normal_scores(self, outputs: Tensor, unknowns: Tensor | None, generator: torch.Generator) -> Tensor:
        return self.compute_residuals(outputs).neg_()

    def approximate_gaussian(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Noise]:
        return self.y, self.noise

    def restrict_to_span(self, offset: Tensor, basis: Tensor) -> SpanLogProb:
        root = compress_rows(self.noise.whiten(torch.cat([basis, (offset - self.y)[None]])))
        return lambda coefficients, _: -misfits(torch.addmm(root[-1], coefficients, root[:-1])) - self._normaliser

    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        parts = [*self.noise.blocks, self.noise.factor]
        return {"kind": self.noise.kind, "parts": [part for part in parts if part is not None]}


@dataclass(eq=False)
class SimulatedLikelihood(BoundLikelihood):
    """No density: the model draws its own noise, and a Kalman step regresses its outputs on the parameters."""

    y: Tensor
    has_density = False
    min_members = 4

    def select(self, keep: Tensor) -> Self:
        return type(self)(self.y[keep])

    def build_surrogate(self, members: EvaluatedMembers, generator: torch.Generator) -> GaussianSurrogate:
        regression = regress_simulations(members.latent, members.outputs, self.y, optimising=members.is_optimising)
        innovations, used = regression.innovations, ~regression.constant
        step, beta = members.choose_step(innovations.misfits)
        misfit = 2 * float(innovations.misfits.median()) / len(innovations.mean)
        notes = {"shrinkage": regression.shrinkage}
        return GaussianSurrogate(
            innovations, innovations.misfits, step, beta, regression.noise_std, misfit, used, notes=notes
        )

    def describe(self, fitted: bool = False) -> None:
        return None

    def log_prob(self, *arguments: object, **options: object) -> NoReturn:
        raise RuntimeError("A simulator has no likelihood.")

    measure_fit = approximate_gaussian = log_prob
