"""Every kernel leaves its target unchanged, and does not without its own part of the acceptance ratio."""

from dataclasses import dataclass, replace

import pytest
import torch

from faki.flows import MAF
from faki.sampling.distributions import Stratified
from faki.sampling.kernels import CrankNicolson, EllipticalKernel, Hamiltonian, Independence, MultipleTry
from faki.sampling.metropolis import Particles, Proposal, accept, run_chains
from faki.sampling.mixture import StudentConfig, fit_student, fit_students
from faki.sampling.resampling import merge_halves, stack_halves
from faki.sampling.transport import TransportedMixture, fit_proposal
from tests.sampling.harness import assert_exact, draw_normal


def map_to_normal(x):
    """The standard normal coordinates of a curved funnel."""
    return torch.stack([x[:, 0], (x[:, 1] - x[:, 0] ** 2) * (-x[:, 0] / 2).exp()], dim=1)


def compute_target_density(x):
    return -(map_to_normal(x).square().sum(1) + x[:, 0]) / 2


def draw_funnel(count, seed=0):
    first, second = draw_normal(count, 2, seed=seed).T
    return torch.stack([first, first**2 + second * (first / 2).exp()], dim=1)


@dataclass
class Uncorrected:
    kernel: object

    def propose(self, points, generator):
        proposal = self.kernel.propose(points, generator)
        return proposal._replace(log_ratio=0 * proposal.log_ratio)


@dataclass
class NoJacobian:
    map: object

    def forward(self, x):
        return self.map.forward(x)[0], x.new_zeros(len(x))

    def inverse(self, z):
        return self.map.inverse(z)[0], z.new_zeros(len(z))


def run_moves(kernel):
    """Exact draws after some moves, as uniform numbers."""
    generator = torch.Generator().manual_seed(1)
    start = Particles.evaluate(compute_target_density, draw_funnel(2000))
    particles = run_chains(compute_target_density, start, [kernel], 12, generator).particles
    assert (particles.points != start.points).any(1).double().mean() > 0.8
    return torch.special.ndtr(map_to_normal(particles.points))


def build_wide_proposal(flow=None):
    """A density that is too wide, whose components differ in their tails."""
    fit = fit_proposal(draw_funnel(600, seed=2))
    flow = flow or fit.map
    latent = flow.forward(draw_funnel(600, seed=2))[0]
    whole = fit_student(latent, latent.std(0))
    return TransportedMixture(flow, whole.widen(1.3).join(replace(whole, means=whole.means + 0.5, freedoms=(2,)), 0.3))


KERNELS = {
    "independence": lambda: Independence(build_wide_proposal()),
    "stratified": lambda: Independence(Stratified([build_wide_proposal(), build_wide_proposal().widen(0.5)])),
    "multiple try": lambda: MultipleTry(build_wide_proposal(), lambda x: -(x - 0.5).square().sum(1) / 8, 0.9),
    "Crank-Nicolson": lambda: CrankNicolson(build_wide_proposal(), 0.8),
    "Hamiltonian": lambda: Hamiltonian(lambda x: -x / 2, torch.eye(2).double(), 0.3),  # with a gradient that is wrong
}


class FunnelHalves:
    """`EllipticalKernel` on the two halves of the points, with Student-t's that are fitted to other draws."""

    def __init__(self, is_independent):
        students = fit_students(stack_halves(draw_funnel(600, seed=2)), torch.ones(2).double(), StudentConfig())
        self.kernel, self.is_independent = EllipticalKernel(students, 0.3, 2), is_independent

    def propose(self, points, generator):
        halves = stack_halves(points)
        mask = torch.rand(halves.shape[:2], generator=generator) < 0.7 if self.is_independent else None
        return Proposal(
            *(merge_halves(part, len(points)) for part in self.kernel.propose(halves, 0.8, mask, generator))
        )


KERNELS |= {"elliptical": lambda: FunnelHalves(False), "elliptical, independent": lambda: FunnelHalves(True)}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_is_exact_only_with_its_log_ratio(name):
    kernel = KERNELS[name]()
    assert_exact(lambda broken: run_moves(Uncorrected(kernel) if broken else kernel))


@pytest.mark.parametrize("kernel", [Independence, lambda density: CrankNicolson(density, 0.8)])
def test_moves_through_flow_need_its_jacobian(kernel):
    flow = MAF(order=[0, 1]).fit(draw_funnel(1000, seed=3), torch.Generator().manual_seed(0))
    assert_exact(lambda broken: run_moves(kernel(build_wide_proposal(NoJacobian(flow) if broken else flow))))


def test_adaptation_replaces_kernels_and_ends_chains():
    start, acceptances = Particles.evaluate(compute_target_density, draw_funnel(200)), []

    def adapt(chains):
        acceptances.append(float(chains.acceptance))
        return replace(chains, kernels=(CrankNicolson(build_wide_proposal(), 1e-5),), is_done=len(acceptances) == 2)

    chains = run_chains(
        compute_target_density,
        start,
        [Independence(build_wide_proposal())],
        10,
        torch.Generator().manual_seed(0),
        adapt,
    )
    assert len(acceptances) == 2 and acceptances[0] < 0.9 and acceptances[1] > 0.99
    torch.testing.assert_close(chains.particles.log_density, compute_target_density(chains.particles.points))


def test_ratio_is_acceptance_probability_and_nan_is_rejected():
    ratios = torch.tensor([0.3, 2.0, 0.0, torch.nan]).double().log().repeat(10_000, 1)
    fractions = accept(ratios, torch.Generator().manual_seed(0)).double().mean(0)
    assert fractions[0] == pytest.approx(0.3, abs=4 * (0.21 / 10_000) ** 0.5) and fractions[1:].tolist() == [1, 0, 0]
