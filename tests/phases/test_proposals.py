"""The proposals of a sweep."""

import pytest
import torch

import faki
from faki.emulators.response_surface import fit_response_surface
from faki.loop.builders import build_sweeps
from faki.loop.step import build_context
from faki.phases.mcmc.adaptation import Adapter
from faki.phases.mcmc.proposals import fit_mixture_density
from faki.phases.mcmc.state import ProposalData
from faki.sampling.metropolis import Particles
from tests.sampling.harness import draw_normal


def build_adapter(member_count):
    members = faki.Prior.from_transform(lambda u: u, 2).sample(member_count, seed=0)
    run = faki.FAKI(None, 1.0, refine=1).start(members, [0.0])
    phase = build_sweeps(run._problem, run._state)
    return Adapter(phase.target, phase.config), build_context(run._problem, run._state, torch.Generator())


@pytest.mark.parametrize("uses_mixture", [False, True])
@pytest.mark.parametrize("member_count", [60, 61])
def test_each_half_is_excluded_from_its_own_fit(uses_mixture, member_count):
    (adapter, context), members = build_adapter(member_count), draw_normal(member_count, 2)
    shifted = members.clone()
    shifted[::2] += 5
    kernels = [adapter.get_kernel(ProposalData((rows,), (0,), 0, uses_mixture), context) for rows in (members, shifted)]
    first, second = (kernel.propose(members, 0.5, None, torch.Generator().manual_seed(0)).points for kernel in kernels)
    assert torch.equal(first[::2], second[::2]) and not torch.equal(first[1::2], second[1::2])


def test_multimodal_density_matches_its_draws():
    members = torch.cat([draw_normal(300, 2), draw_normal(100, 2, seed=1) / 5 - 12])[draw_normal(400, seed=2).argsort()]
    adapter, generator = build_adapter(400)[0], torch.Generator().manual_seed(0)
    density = fit_mixture_density(adapter.target, adapter.config, members, None, generator)
    points = density.distribution.sample(20_000, generator)
    weights = (-points.square().sum(1) / 2 - density.distribution.log_density(points)).exp() / (2 * torch.pi)
    assert density.has_modes and abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.05


def test_members_in_unfitted_mode_get_components():
    def target(points):
        return torch.logaddexp(-points.square().sum(1) / 2, -(points - 12).square().sum(1) / 2 - 2)

    members, adapter = draw_normal(100, 2), build_adapter(200)[0]
    members[:2] += 12
    fractions = []
    for particles in (None, Particles.evaluate(target, members)):
        generator = torch.Generator().manual_seed(0)
        density = fit_mixture_density(adapter.target, adapter.config, members[2:], None, generator, particles)
        fractions.append(((density.distribution.sample(4000, generator) - 12).norm(dim=1) < 3).double().mean())
    assert fractions[0] < 0.002 and fractions[1] > 0.02


def test_response_surface_is_exact_for_polynomial_and_none_for_noise():
    def residuals(x):
        return x**2 - x.flip(1) / 2

    points, fresh = draw_normal(100, 2), draw_normal(10, 2, seed=1)
    surface = fit_response_surface(points, residuals(points), -residuals(points).square().sum(1) / 2, ())
    torch.testing.assert_close(surface.predict_log_likelihood(fresh), -residuals(fresh).square().sum(1) / 2)
    assert surface.power > 0.999 and fit_response_surface(points, points, 10 * draw_normal(100, seed=1), ()) is None
