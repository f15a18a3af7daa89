"""Samples of the emulated posterior that keep their prior draws in the directions which the data do not inform.

Each member is a Hamiltonian chain in the likelihood-informed subspace (Cui and others, 2014). Unlike randomised maximum
likelihood, that truncates the posterior correctly at a limit of an output or at a bound of a parameter.

A Jacobian that is regressed on few runs is too short, so the emulated outputs vary less than the true ones. The
missing variance is added to the prior along that Jacobian.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from faki.emulators.bounded_inputs import ExtendedProcess
from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.linearisation import Linearisation
from faki.emulators.posterior import EmulatedPosterior
from faki.likelihoods.likelihood import SpanLogProb
from faki.numerics.randomness import draw_standard_normal
from faki.phases.emulation.config import CorrectionConfig
from faki.sampling.kernels import Hamiltonian
from faki.sampling.metropolis import Particles, step_chains
from faki.sampling.optimisation import compute_gauss_newton_hessian


@dataclass(frozen=True, eq=False)
class _SubspacePosterior:
    """Row j of the (J, k + r) states has member j's k coordinates in the subspace, and then r standardised errors."""

    posterior: EmulatedPosterior
    origins: Tensor  # (J, size) the emulator's points at the state 0
    axes: Tensor  # (k + r, size) from a state to a point
    rows: slice  # of the members whose Jacobians are averaged
    unknowns: Tensor | None = None  # (J, unknown_count) of the likelihood

    def compute_residuals(self, states: Tensor) -> Tensor:
        model = self.posterior.model
        return (model.predict_mean(self.origins + states @ self.axes) - model.data) @ model.rotation.T

    def compute_log_density(self, states: Tensor) -> Tensor:
        points, data = self.origins + states @ self.axes, self.posterior.model.runs.components.data
        errors, error_axes = states[:, -len(data) :], self.axes[-len(data) :]
        log_prior = self.posterior.space.log_prior(points - errors @ error_axes) - errors.square().sum(1) / 2
        density = self._score(self.compute_residuals(states) + data, self.unknowns) + log_prior
        return density.masked_fill(self.posterior.predict_failures(points), -math.inf)

    def compute_gradient(self, states: Tensor) -> Tensor:
        """Of the log density, as if the prior were standard normal and the noise Gaussian."""
        with torch.inference_mode(False), torch.enable_grad():
            states = states.clone().requires_grad_()
            misfits = self.posterior.model.runs.components.compute_chi_squares(self.compute_residuals(states))
            return -torch.autograd.grad(misfits.sum() + states.square().sum(), states)[0] / 2

    def compute_inverse_mass_root(self, states: Tensor) -> Tensor:
        jacobians = self.axes @ self.posterior.model.linearise((self.origins + states @ self.axes)[self.rows])[1]
        values, vectors = torch.linalg.eigh(compute_gauss_newton_hessian(jacobians, 1.0).mean(0))
        return vectors * values.clamp(min=1).rsqrt()

    def find_optima(self, states: Tensor, prior_draws: Tensor, step_sizes: tuple[float, ...]) -> Tensor:
        """Gauss–Newton steps from `states`, with the prior centred at `prior_draws`."""
        model, identity = self.posterior.model, torch.eye(len(self.posterior.model.data)).to(states)
        for step_size in step_sizes:
            jacobians = model.predict_jacobian((self.origins + states @ self.axes)[self.rows])[1]
            slope = self.axes @ jacobians.mean(0) @ model.rotation.T
            residuals = self.compute_residuals(states) + (prior_draws - states) @ slope
            linear = Linearisation(residuals[0], slope, model.runs.components.limits)
            states = states.lerp(linear.condition(prior_draws, residuals, identity), step_size)
        return states

    @cached_property
    def _score(self) -> SpanLogProb:
        components = self.posterior.model.runs.components
        return self.posterior.likelihood.restrict_to_span(components.offset, components.basis)


def sample_members(
    config: CorrectionConfig, posterior: EmulatedPosterior, draws: Tensor, starts: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The (J, d) samples for these prior `draws`, and their (J, m) emulated outputs. `starts` are recent runs.

    All members are in standard coordinates.
    """
    model, space, rows = posterior.model, posterior.space, slice(None, None, 1 + len(draws) // config.jacobian_count)
    axes = _find_informed_axes(config, model, torch.cat([draws[rows], starts[rows]]))
    directions = axes if space.basis is None else axes @ space.basis.T
    complements, centre = draws - draws @ directions.T @ directions, starts.mean(0) @ directions.T
    points = space.to_points(space.from_inputs(complements + centre @ directions), None)
    error_axes = _find_error_axes(config, model, points, estimate_error_variances(config, model, len(draws), generator))
    origins, axes = points - centre @ axes, torch.cat([axes, error_axes])
    target = _SubspacePosterior(posterior, origins, axes, rows)

    # A trajectory from far away would be rejected, so the chains start at optima.
    states = torch.cat([centre, torch.zeros_like(model.data)]).repeat(len(draws), 1)
    normals = draw_standard_normal(tuple(states.shape), states, generator)
    states = target.find_optima(states, normals, config.emulator_step_sizes)
    kernel = Hamiltonian(
        target.compute_gradient, target.compute_inverse_mass_root(states), config.initial_leapfrog_step
    )
    for index in range(config.trajectory_count):
        if 0 < index < config.mass_update_count:  # the curvature falls as the chains leave a limit
            kernel = replace(kernel, root=target.compute_inverse_mass_root(states))
        if space.unknown_count:
            target = replace(target, unknowns=posterior.draw_unknowns(origins + states @ axes, generator))
        particles = Particles.evaluate(target.compute_log_density, states)
        particles, acceptance = step_chains(target.compute_log_density, particles, kernel, generator)
        states, kernel = particles.points, kernel.adapt(float(acceptance))
    steps = states @ axes
    outputs = torch.cat(list(model.iterate_outputs(origins + steps)))
    return complements + (steps if space.basis is None else steps @ space.basis.T), outputs


def _find_informed_axes(config: CorrectionConfig, model: EmulatedModel, members: Tensor) -> Tensor:
    """(k, size) orthonormal rows along which the Jacobians at `members` exceed the noise and the emulator's error."""
    space = model.runs.space
    jacobians = model.linearise(space.to_points(space.from_inputs(members), None))[1] / (1 + model.amplitudes).sqrt()
    axes, slopes, _ = torch.linalg.svd(jacobians.transpose(0, 1).flatten(1) / len(members) ** 0.5, full_matrices=False)
    return axes.T[slopes > config.min_slope]


def _find_error_axes(config: CorrectionConfig, model: EmulatedModel, points: Tensor, variances: Tensor) -> Tensor:
    """(r, size) steps that each add one of the errors' `variances`, less the outputs' variance among the `points`.

    They leave any bounded inputs unchanged, since the runs determine the slopes of those few.
    """
    slope = model.predict_jacobian(points[:: 1 + len(points) // config.jacobian_count])[1].mean(0)
    if isinstance(model.fitted, ExtendedProcess):
        bounded_axes = torch.linalg.qr(model.fitted.bounded.directions).Q
        slope = slope - bounded_axes @ (bounded_axes.T @ slope)
    stds = (variances - model.predict_mean(points).var(0)).clamp(min=0).sqrt()
    ridge = config.error_ridge**2 * torch.eye(len(stds)).to(stds)
    return stds[:, None] * torch.linalg.solve(slope.T @ slope + ridge, slope.T)


def estimate_error_variances(
    config: CorrectionConfig, model: EmulatedModel, count: int, generator: torch.Generator
) -> Tensor:
    """The (r,) variances of the emulator's errors, from two estimates that are weighted by their precisions.

    One is cross-validation. The other is the variance of the earliest `count` runs, which are prior draws, less that
    of the emulator under the prior. It is the more precise where the emulator has learnt little.
    """
    runs = model.runs
    held_out = (model.rotation.T @ model.held_out.covariance @ model.rotation).diagonal()
    total = (runs.components.coefficients[runs.rows.argsort()[:count]] @ model.rotation).var(0)
    draws = draw_standard_normal((config.prior_draw_count, runs.space.size), total, generator)
    weights = (1 / (1 + (total / (config.held_out_error_ratio * held_out)).square())).nan_to_num()
    return held_out.lerp(total - model.predict_mean(draws).var(0), weights)
