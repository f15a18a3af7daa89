"""The posterior that a prior, a likelihood and an emulated model imply.

It comes in three forms, which agree wherever the emulator's error is small. Where that error is known point by point,
the pessimistic form is the one to believe and the optimistic form the one to explore; the latter is the marginal
approximation of Stuart and Teckentrup (2018). In many dimensions the error is the same everywhere, and the widened
form adds it to the noise (Kaipio and Somersalo, 2007).
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from scipy.special import chdtri
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.failure_region import FailureRegion
from faki.emulators.inputs import InputSpace
from faki.likelihoods.likelihood import BoundLikelihood, SpanLogProb
from faki.sampling.distributions import LogDensity
from faki.sampling.mixture import MixtureConfig
from faki.sampling.optimisation import LeastSquaresConfig
from faki.sampling.smc import SMCConfig
from faki.sampling.transport import TransportConfig

_QUICK_TRANSPORT = TransportConfig(mixture=MixtureConfig(max_failed_splits=1))


@dataclass(frozen=True, kw_only=True)
class SamplerConfig:
    """How an emulated posterior is defined, explored and sampled."""

    # The density
    max_error: float = 1.0  # the sd of the tempered log-likelihood's error, above which a point is uncertain
    extrapolation_onset: float = 12.0  # nats of error plus shortfall, beyond which a peak is penalised
    extrapolation_slope: float = 0.4  # nats of penalty for each further one
    record_margin: float = 4.0  # sds of an uncertain prediction that do not count towards beating a validated fit
    prior_tail_mass: float = 1e-4  # beyond which the best run counts as outside the prior

    # Optima
    start_count: int = 96  # of the search for modes
    max_modes: int = 12
    max_mode_gap: float = 20.0  # nats of mass below the heaviest mode
    min_mode_distance: float = 9.0  # squared, in a mode's sds, within which an optimum is the same mode
    max_mode_error: float = 0.5  # nats, above which the height of a mode is uncertain
    perturbation_scale: float = 1.2  # times the noise and the prior, so that perturbed optima reach the tails
    axis_perturbation_scale: float = 4.0  # times that, along one axis, so that they reach a bound
    max_optimum_gap: float = 7.0  # nats below the typical density, plus one for each dimension
    mode_search: LeastSquaresConfig = LeastSquaresConfig(max_steps=15, min_gain=0.2)
    ridge_search: LeastSquaresConfig = LeastSquaresConfig(max_steps=40, min_gain=0.05)

    # Exploration
    particle_count: int = 500
    optimum_count: int = 250  # of perturbed optima
    anchor_count: int = 20  # particles that are added to those, so that there always are some
    max_tempered_error: float = 3.0  # β times the held-out error of the log-likelihood
    warm_factor: float = 0.4  # times β, for the particles that probe the tails
    tail_mass_factor: float = 4.0  # a tail may hold this many times the fraction of the perturbed optima that reach it
    smc: SMCConfig = SMCConfig(max_iterations=3, transport=_QUICK_TRANSPORT)
    distant_smc: SMCConfig = SMCConfig(
        ess_fraction=0.15, max_iterations=2, transport=replace(_QUICK_TRANSPORT, shears=())
    )

    # The final draws, from two populations
    population_size: int = 2000  # a fitted proposal needs many particles to reach the tails
    min_population_size: int = 750  # if few draws are requested
    cycle_counts: tuple[int, int] = (2, 7)  # of fitting and moving; a tail fills more slowly than the bulk mixes
    cycle: SMCConfig = SMCConfig(max_iterations=5, max_correlation=0.15)
    neglected_fraction: float = 0.06  # of the points, with the largest importance weights
    max_ridge_weight: float = (
        30.0  # relative importance weight at which the moves hardly ever reach a perturbed optimum
    )
    thin_tail_fraction: float = 0.005  # of the perturbed optima, from which such a tail gets a proposal of its own
    min_ridge_count: int = 200  # of the perturbed optima, for that proposal
    min_evidence_ess: float = 30.0  # below which the evidence's standard error is not valid

    # Hamiltonian chains, in many dimensions
    chain_count: int = 128  # of an exploration, and of the search for other modes
    population_chain_count: int = 500
    burn_in_trajectories: int = 12
    cycle_trajectories: int = 3
    restart_trajectories: int = 8  # in each of two runs from the prior
    centred_step_count: int = 4  # of a field's hyperparameters, before each trajectory
    min_chain_cycles: int = 3
    curvature_point_count: int = 12  # at which the Hessian for the mass matrix is averaged
    max_rejections: int = 4  # in a row, beyond the median, after which a chain is replaced during the burn-in
    max_chain_gap: float = 4.0  # likewise in log density, over the root of the dimension
    other_mode_distance: float = 1.2  # times the largest squared distance among the draws

    # Sweeps over blocks of coordinates, in many dimensions without a gradient
    block_count: int = 10
    max_evidence_error: float = 0.3  # of the held-out outputs together, in noise sds
    block_acceptance: float = 0.2
    block_ess_fraction: float = 0.75  # after each step in temperature
    sweep_counts: tuple[int, int] = (2, 8)  # at each temperature, of an exploration and of the final draws


@dataclass(frozen=True, eq=False)
class EmulatedPosterior:
    model: EmulatedModel
    likelihood: BoundLikelihood
    region: FailureRegion | None  # where the true model fails, and so the posterior has no mass
    config: SamplerConfig = SamplerConfig()
    has_validated_fit: bool = False  # whether true runs have confirmed some peak, so that another needs evidence

    @property
    def space(self) -> InputSpace:
        return self.model.runs.space

    def log_likelihood(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The (n,) log-likelihoods, and the sds of their errors."""
        mean, variances = self.model.predict(points)
        return self._score(mean, self.space.get_unknowns(points)), self._compute_error(mean, variances)

    def is_uncertain(self, beta: float, points: Tensor) -> Tensor:
        """The mask of the points at which the emulator does not know the tempered density."""
        return beta * self.log_likelihood(points)[1] > self.config.max_error

    def estimate_uncertain_mass(self, beta: float, draws: Tensor) -> float:
        """The fraction of `draws` that are uncertain, or if more, half of the mass that the error penalty moved."""
        error = beta * self.log_likelihood(draws)[1]
        moved = (self._compute_error_penalty(error).softmax(0) - 1 / len(draws)).clamp(min=0).sum()
        return max(float((error > self.config.max_error).double().mean()), float(moved) / 2)

    def predict_failures(self, points: Tensor) -> Tensor:
        """The mask of the points at which the true model is expected to fail."""
        if self.region is None:
            return torch.zeros(len(points), dtype=torch.bool, device=points.device)
        return self.region.predict_failures(self.space.to_members(points))

    def compute_penalty(self, points: Tensor, shortfall: Tensor, error: Tensor) -> Tensor:
        """The nats that an optimistic density loses, given its tempered `shortfall` from the best fit and `error`."""
        excess = (shortfall.clamp(min=0) + error - self.config.extrapolation_onset).clamp(min=0)
        return self.config.extrapolation_slope * excess + self._compute_prior_penalty(points, error)

    def draw_unknowns(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """A fresh draw of the likelihood's unknowns for each point."""
        drawn = (
            self.likelihood.sample_unknowns(outputs, None, 1.0, generator)
            for outputs in self.model.iterate_outputs(points)
        )
        return torch.cat([part for part in drawn if part is not None])

    def build_widened_density(self) -> LogDensity:
        """The posterior with the error added to Gaussian noise. The true likelihood takes over as the error falls."""
        return partial(self._add_prior, partial(self._compute_widened_likelihood, self._score))

    def compute_widened_gradient(self, points: Tensor) -> Tensor:
        """The gradient of the widened log density at (n, d) points, for a standard normal prior.

        A likelihood without autograd is replaced by Gaussian noise. An emulator without it contributes 0.
        """
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            total = self._compute_widened_likelihood(self._differentiable_score, points).sum()
            gradient = torch.autograd.grad(total, points)[0] if total.requires_grad else 0
        return gradient - points.detach()

    def build_pessimistic_density(self, beta: float) -> LogDensity:
        """The tempered posterior, less the error where that is large. It has no mass far from the runs."""

        def log_likelihood(points: Tensor) -> Tensor:
            value, error = self.log_likelihood(points)
            return (
                beta * (value - self._compute_unsupported_gain(points, value, error))
                - self._compute_error_penalty(beta * error)
                - self._compute_prior_penalty(points, beta * error)
            )

        return partial(self._add_prior, log_likelihood)

    def build_optimistic_density(self, beta: float, top: float | None = None) -> LogDensity:
        """The tempered posterior with the error counted as noise.

        That is the likelihood averaged over the error: exactly for Gaussian noise, and else about the likeliest error.
        Far from the runs it has spurious peaks. Given `top`, the highest known log-likelihood, no value exceeds that,
        and extrapolated peaks are penalised.
        """

        def log_likelihood(points: Tensor) -> Tensor:
            mean, variances = self.model.predict(points)
            growth = variances + 1
            pull = self.model.subtract_data(mean).div_(-growth)
            shift = pull * variances
            value = self._score(mean + shift, self.space.get_unknowns(points)) - (pull * shift).sum(1) / 2
            volume = growth.log_().sum(1) / 2
            if top is None:
                return beta * (value - volume)
            error = beta * self._compute_error(mean, variances)
            return beta * (value - volume).clamp(max=top) - self.compute_penalty(points, beta * (top - value), error)

        return partial(self._add_prior, log_likelihood)

    @cached_property
    def _score(self) -> SpanLogProb:
        return self.likelihood.restrict_to_span(self.model.runs.components.offset, self.model.basis)

    @cached_property
    def _differentiable_score(self) -> SpanLogProb:
        coefficients = self.model.data[None].clone().requires_grad_()
        unknowns = coefficients.new_zeros((1, self.space.unknown_count)) if self.space.unknown_count else None
        with suppress(RuntimeError, TypeError):  # a likelihood of the user's may leave torch
            torch.autograd.grad(self._score(coefficients, unknowns).sum(), coefficients)
            return self._score
        return lambda mean, _: -(mean - self.model.data).square().sum(1) / 2

    def _compute_widened_likelihood(self, score: SpanLogProb, points: Tensor) -> Tensor:
        mean, precisions = self.model.predict_mean(points), 1 / (1 + self.model.amplitudes)
        gaussian = self.model.subtract_data(mean).square() @ (precisions - precisions.min()) / 2
        return precisions.min() * score(mean, self.space.get_unknowns(points)) - gaussian

    def _compute_error_penalty(self, error: Tensor) -> Tensor:
        """Scatter leaves a small error all over the posterior, and a penalty for that would only narrow it."""
        error = error if self.model.runs.scatter is None else (error - self.config.max_error).clamp(min=0)
        return error.square() / (1 + error)

    def _compute_unsupported_gain(self, points: Tensor, value: Tensor, error: Tensor) -> Tensor | float:
        """The part of the log-likelihood above the best run's that its `error` can explain.

        The highest of many uncertain predictions is several sds too high, and would displace the true posterior.
        """
        if not self.has_validated_fit:
            return 0.0
        unknowns = self.space.get_unknowns(points)
        best = self._score(value.new_zeros((1 if unknowns is None else len(points), len(self.model.data))), unknowns)
        return (value - best).minimum(self.config.record_margin * (error - self.config.max_error)).clamp(min=0)

    def _compute_error(self, mean: Tensor, variances: Tensor) -> Tensor:
        return self.model.subtract_data(mean).square_().add_(variances, alpha=0.5).mul_(variances).sum(1).sqrt_()

    @cached_property
    def _prior_ceiling(self) -> Tensor:
        runs, size = self.model.runs, self.space.size + self.space.unknown_count
        unknowns = runs.store.points.new_zeros((1, self.space.unknown_count)) if self.space.unknown_count else None
        best = self.space.to_points(runs.store.points[runs.rows[:1]], unknowns)
        return self.space.log_prior(best) + float(chdtri(size, self.config.prior_tail_mass)) / 2

    def _add_prior(self, log_likelihood: LogDensity, points: Tensor) -> Tensor:
        density = self.space.log_prior(points) + log_likelihood(points)
        if self.region is not None:
            density.masked_fill_(self.predict_failures(points), -math.inf)
        return density.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def _compute_prior_penalty(self, points: Tensor, error: Tensor) -> Tensor:
        """Cancels the higher prior density of uncertain points, if the best run is far outside the prior.

        Away from its runs an emulator predicts the best run's outputs, and that density would outweigh any error.
        """
        excess = (self.space.log_prior(points) - self._prior_ceiling).clamp(min=0)
        return excess * (error / self.config.max_error - 1).clamp(0, 1)
