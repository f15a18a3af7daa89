"""An emulated model's mean Jacobian over some points, the Kalman update with it, and a trust region for that update."""

from dataclasses import dataclass

import torch
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.outputs import Limits


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The residuals, in principal components and sds of the noise, as a linear function of the emulator's inputs."""

    intercept: Tensor  # (r,)
    slope: Tensor  # (d, r)
    limits: Limits | None = None

    def compute_residuals(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.intercept, inputs, self.slope)

    def condition(self, inputs: Tensor, residuals: Tensor, covariance: Tensor) -> Tensor:
        """Matheron's rule: (n, d) prior draws, moved to fit their (n, r) noisy residuals, of this covariance."""
        eigenvalues, axes = torch.linalg.eigh(self.slope.T @ self.slope + covariance)
        scaled_axes = axes / eigenvalues.clamp(min=1)  # the noise's unit variance, which rounding may have lost
        if self.limits is not None:
            slack = self.limits.optimise_slack(residuals, scaled_axes @ axes.T, 1 / covariance.diagonal().min())
            residuals = residuals - slack @ self.limits.basis.T
        return inputs - residuals @ scaled_axes @ (self.slope @ axes).T


def linearise(model: EmulatedModel, members: Tensor, point_count: int = 24) -> Linearisation:
    """About (n, d) members, with the Jacobian averaged over `point_count` of them."""
    space = model.runs.space
    points = space.to_points(members, None)
    slope = model.predict_jacobian(points[:: 1 + (len(points) - 1) // point_count])[1].mean(0) @ model.rotation.T
    intercept = (model.predict_mean(points) - model.data).mean(0) @ model.rotation.T - points.mean(0) @ slope
    return Linearisation(intercept, slope if space.basis is None else space.basis @ slope, model.runs.components.limits)


def compute_trust_region_damping(model: EmulatedModel, points: Tensor, min_radius: float = 4.0) -> float:
    """The least variance that, added to the noise's 1, keeps the mean of `points` within a trust region.

    An emulator's error was measured among its runs, which reach about `min_radius` prior sds in any direction. The
    radius is larger for a nearly linear model: up to where the held-out error, if quadratic, would be half the spread.
    """
    runs, space = model.runs, model.runs.space
    members = space.to_members(points) if space.basis is None else points[:, : space.size] @ space.basis.T
    linear, centre = linearise(model, members), space.standardise(members).mean(0, keepdim=True)
    spread = runs.components.coefficients[runs.is_recent].var(0).sum().sqrt()
    radius, identity = (
        (spread / (2 * model.held_out.error)).clamp(min=min_radius),
        torch.eye(len(model.data)).to(centre),
    )
    for damping in (0.0, *(0.3 * 1.5**step for step in range(72))):
        mean = linear.condition(0 * centre, linear.intercept[None], (1 + damping) * identity + model.added_noise)
        if not ((mean - centre).norm() > radius and mean.norm() > centre.norm()):
            break
    return damping
