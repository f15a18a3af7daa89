"""HMC, the search for modes and the final sampler, on an emulator that has no error. Each has a broken twin."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.emulators.chains import run_hamiltonian_chains
from faki.emulators.emulated_model import EmulatedModel, fit_model
from faki.emulators.exploration import explore, fit_laplace_mixture
from faki.emulators.inputs import InputSpace
from faki.emulators.posterior import EmulatedPosterior, SamplerConfig
from faki.emulators.sampler import fit_tail_proposal, sample_posterior
from faki.emulators.store import Store
from faki.emulators.training import build_training_runs
from faki.sampling.distributions import StandardNormal, Stratified
from faki.sampling.kernels import Independence
from faki.sampling.metropolis import Particles, step_chains
from faki.sampling.transport import fit_proposal
from tests.sampling.harness import assert_exact, draw_normal, is_uniform


@dataclass
class Exact:
    """An emulator that knows the model, and has only to learn how its outputs were turned into components."""

    model: object
    weights: object = None
    memory = None

    def fit(self, training, previous, generator):
        design = torch.nn.functional.pad(self.model(training.inputs), (1, 0), value=1.0)
        return Exact(self.model, torch.linalg.lstsq(design, training.targets).solution)

    def predict(self, inputs):
        return self.weights[0] + self.model(inputs) @ self.weights[1:], inputs.new_ones(len(inputs))

    def held_out(self):
        return torch.arange(40), self.weights.new_zeros((40, self.weights.shape[1])), self.weights.new_ones(40)


def build_posterior(model, size, y):
    """For a standard normal prior and unit noise."""
    members = faki.Prior.from_transform(lambda u: u, size).sample(100, seed=0)
    problem = faki.FAKI(None, 1.0, emulator="auto").start(members, y)._problem
    points, generator = problem.initial, torch.Generator().manual_seed(0)
    store = Store((points,), (points,), (model(points),))
    space = InputSpace.build(problem.coordinates, points, 0, points)
    runs = build_training_runs(store, space, torch.arange(len(y)), problem.likelihood, None, generator)
    return EmulatedPosterior(fit_model(Exact(model), None, runs, generator), problem.likelihood, None)


def evaluate_cdf(values, log_density):
    """The distribution function of an unnormalised density on the line, at the values."""
    grid = np.linspace(-6, 6, 24_001)
    masses = np.exp(log_density(grid) - log_density(grid).max()).cumsum()
    return np.interp(values, grid, masses / masses[-1])


def test_hamiltonian_chains_are_exact_only_with_rejection(monkeypatch):
    def bent(x):
        return 4 * (x[:, 1::2] - 0.4 * x[:, ::2] ** 2)

    posterior = build_posterior(bent, 6, np.zeros(3))

    def draw_samples(broken):
        if broken:
            monkeypatch.setattr(
                EmulatedPosterior, "build_widened_density", lambda self: lambda points: 0 * points[:, 0]
            )
        x = run_hamiltonian_chains(posterior, draw_normal(1000, 6), 0.2, 25, torch.Generator().manual_seed(1))[
            0
        ].points.numpy()
        first = evaluate_cdf(x[:, ::2], lambda t: -(t**2) / 2 - (0.4 * t**2) ** 2 * 16 / 17 / 2)
        return np.c_[first, stats.norm(0.4 * x[:, ::2] ** 2 * 16 / 17, 17**-0.5).cdf(x[:, 1::2])]

    assert_exact(draw_samples)


def predict_folded(x):
    """Two modes in each of the first two parameters, and a thin ridge that ties the third to the first."""
    return torch.stack([10 * (x[:, 0] - 0.3) ** 2, 10 * (x[:, 1] + 0.2) ** 2, 100 * (x[:, 2] - x[:, 0] / 2)], dim=1)


FOLDED_DATA = np.array([20.0, 20.0, 0.0])


def test_laplace_mixture_has_every_mode_and_its_width(monkeypatch):
    posterior = build_posterior(predict_folded, 3, FOLDED_DATA)
    exact = np.array([[a, b, a / 2] for a in 0.3 + np.sqrt([2, 2]) * [-1, 1] for b in -0.2 + np.sqrt([2, 2]) * [-1, 1]])

    def search(broken):
        if broken:  # slopes of the wrong sign
            slopes = EmulatedModel.linearise
            monkeypatch.setattr(EmulatedModel, "linearise", lambda self, x: (slopes(self, x)[0], -slopes(self, x)[1]))
        return fit_laplace_mixture(posterior, 1.0, 0.0, draw_normal(100, 3), torch.Generator().manual_seed(1))

    def is_correct(actual):
        distances = np.abs(actual.means.numpy()[:, None] - exact).max(2)
        sds = actual.roots.norm(dim=2)[:, :2].numpy()
        return len(actual.means) == 4 and distances.min(0).max() < 0.01 and np.allclose(sds, 800**-0.5, rtol=0.02)

    assert_exact(search, is_correct)


def test_final_draws_give_mode_weights_and_evidence(monkeypatch):
    posterior = build_posterior(predict_folded, 3, FOLDED_DATA)
    marginals = (
        lambda t: -(t**2) / 2 - (10 * (t - 0.3) ** 2 - 20) ** 2 / 2 - (t / 2) ** 2 / 2 / 1.0001,
        lambda t: -(t**2) / 2 - (10 * (t + 0.2) ** 2 - 20) ** 2 / 2,
    )
    grid = np.linspace(-6, 6, 24_001)
    areas = [np.exp(marginal(grid)).sum() * (grid[1] - grid[0]) / (2 * np.pi) for marginal in marginals]
    log_evidence = np.log(areas).sum() - np.log(2 * np.pi * 10_001) / 2

    def draw_samples(broken):
        if broken:
            monkeypatch.setattr(InputSpace, "log_prior", lambda self, points: -points.square().sum(1) / 4)
        generator = torch.Generator().manual_seed(1)
        actual = explore(posterior, [draw_normal(50, 3)], 50, True, generator)
        return sample_posterior(posterior, actual, 2000, generator)

    def is_correct(final):
        x, (estimate, error) = final.points.numpy(), final.log_evidence
        uniforms = np.column_stack([evaluate_cdf(x[:, column], marginal) for column, marginal in enumerate(marginals)])
        return is_uniform(uniforms) and abs(estimate - log_evidence) < 4 * error < 0.2

    assert_exact(draw_samples, is_correct)


@pytest.mark.parametrize(("error_variance", "is_believed"), [(1e-4, True), (100.0, False)])
def test_uncertain_peak_does_not_displace_validated_fit(error_variance, is_believed):
    posterior = build_posterior(lambda x: 3 * x, 2, np.array([15.0, 0.0]))  # the data lie beyond every run
    model = replace(posterior.model, amplitudes=torch.full((2,), error_variance**0.5).double())
    best_run, peak = model.runs.store.points[model.runs.rows[:1]], torch.tensor([[5.0, 0.0]]).double()
    before, after = (
        replace(posterior, model=model, has_validated_fit=has_validated_fit).build_pessimistic_density(1.0)
        for has_validated_fit in (False, True)
    )
    gain = float(posterior.log_likelihood(peak)[0] - posterior.log_likelihood(best_run)[0])
    assert gain > 10 and float(before(peak) - after(peak)) == pytest.approx(0.0 if is_believed else min(gain, 36.0))
    assert float(after(best_run)) == pytest.approx(float(before(best_run)))


def test_tail_proposal_restores_mass_of_thin_tail():
    def target(points):
        needle = prior.log_density((points - points.new_tensor([5.0, 0.0])) / sds) - sds.log().sum()
        return torch.logaddexp(prior.log_density(points) + np.log(0.97), needle + np.log(0.03))

    prior, sds = StandardNormal(torch.zeros(2).double()), torch.tensor([0.5, 1e-4]).double()
    particles, generator = Particles.evaluate(target, draw_normal(3000, 2)), torch.Generator().manual_seed(0)
    bulk, in_tail = fit_proposal(particles.points), 1.5 * sds * draw_normal(100, 2, seed=2) + torch.tensor([5.0, 0.0])
    ridge = Particles.evaluate(target, torch.cat([draw_normal(900, 2, seed=1), in_tail]))
    assert fit_tail_proposal(SamplerConfig(), ridge[:900], particles, bulk) is None
    kernel = Independence(Stratified([bulk, fit_tail_proposal(SamplerConfig(), ridge, particles, bulk)]))
    for _ in range(10):
        particles, _ = step_chains(target, particles, kernel, generator)
    points = particles.points
    assert (points[:, 0] > 3.5).double().mean() == pytest.approx(0.03, abs=4 * (0.03 / 3000) ** 0.5)
    assert stats.kstest(points[points[:, 0] < 3.5, 1], "norm").pvalue > 1e-3
