"""Sequential Monte Carlo and importance sampling, against exact answers."""

from dataclasses import replace

import numpy as np
import torch

from faki.sampling.distributions import StandardNormal
from faki.sampling.smc import SMCConfig, anneal, estimate_log_evidence, move_particles, sample_importance
from faki.sampling.transport import PolynomialMap, fit_proposal
from tests.sampling.harness import assert_exact, draw_normal, is_uniform


def compute_ridge_density(points):
    """x₀ ~ N(0, 0.3²), and x₁ within 0.001 of x₀². Normalised."""
    scores = torch.stack([points[:, 0] / 0.3, (points[:, 1] - points[:, 0] ** 2) / 1e-3])
    return -scores.square().sum(0) / 2 - np.log(2 * np.pi * 0.3 * 1e-3)


def test_annealing_gives_thin_ridge_and_its_evidence():
    generator = torch.Generator().manual_seed(0)
    particles = anneal(compute_ridge_density, StandardNormal(torch.zeros(2).double()), 1500, generator)
    proposal = fit_proposal(particles.points)
    x = move_particles(compute_ridge_density, particles, proposal, generator, config=SMCConfig(max_correlation=0.0))[
        0
    ].points
    assert is_uniform(torch.special.ndtr(torch.stack([x[:, 0] / 0.3, (x[:, 1] - x[:, 0] ** 2) / 1e-3], dim=1)))
    estimate, error = estimate_log_evidence(
        sample_importance(compute_ridge_density, proposal, 2000, generator).log_weights
    )
    assert abs(estimate) < 4 * error < 0.1


def test_moves_keep_their_target_only_with_jacobian_of_map(monkeypatch):
    prior, generator = StandardNormal(torch.zeros(2).double()), torch.Generator().manual_seed(0)
    by_quantiles = PolynomialMap(
        True, torch.full((2,), 0.5).double(), torch.eye(2).double(), torch.ones(2).double(), ()
    )
    proposal = replace(fit_proposal(0.3 * draw_normal(100, 2)), map=by_quantiles)

    def sampler(broken):
        if broken:
            monkeypatch.setattr(PolynomialMap, "compute_log_det", lambda self, points: 0 * points[:, 0])
        start = sample_importance(prior.log_density, prior, 3000, generator).particles
        end, _ = move_particles(
            prior.log_density, start, proposal, generator, config=SMCConfig(max_correlation=-1.0, max_iterations=6)
        )
        assert (end.points != start.points).any(1).double().mean() > 0.9
        return torch.special.ndtr(end.points)

    assert_exact(sampler)
