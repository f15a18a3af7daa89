"""Emulators in physical values, and the product process, against exact posteriors."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import faki
from experiments.problems.hierarchical import NOISE_SD, HierarchicalProblem
from faki.emulators.emulator import Training
from faki.emulators.product_process import ProductConfig, ProductProcess, find_modifiers

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

DRAW_COUNT = 1000


def fit_emulator(prior, forward, variance, y, member_count=60):
    settings = {"emulator": "auto", "max_evaluations": 2 * member_count, "draws": DRAW_COUNT, "seed": 0}
    return faki.FAKI(forward, variance, **settings).fit(prior.sample(member_count, seed=0), y)


@pytest.mark.parametrize("size", [2, 22])  # sampled by proposals, and by Hamiltonian chains
def test_model_that_is_linear_in_transformed_parameters_is_exact(size):
    y, grid = np.linspace(0.5, 2, size), np.linspace(-5, 5, 2001)[:, None]
    result = fit_emulator(faki.Prior.from_transform(np.exp, size), lambda x: x, 0.25, y)
    weights = special.softmax(-(grid**2 + (np.exp(grid) - y) ** 2 / 0.25) / 2, axis=0)
    mean = (weights * np.exp(grid)).sum(0)
    std = np.sqrt((weights * (np.exp(grid) - mean) ** 2).sum(0))
    assert result.diagnostics["emulator"]["kind"] == "linear in the parameters"
    assert np.abs((result.samples.mean(0) - mean) / std).max() < 4.5 / math.sqrt(DRAW_COUNT)
    np.testing.assert_allclose(result.samples.std(0), std, rtol=5 / math.sqrt(2 * DRAW_COUNT))


def test_facies_probabilities_are_exact():
    prior = faki.Prior({"k": faki.Field(22, 1e-3, thresholds=[0.5], values=[0, 1])})  # independent cells
    y = np.linspace(0, 1.2, 22)
    result = fit_emulator(prior, lambda k: k, 0.25, y)
    expected = special.expit(special.logit(stats.norm.sf(0.5)) + (y - 0.5) / 0.25)
    assert np.abs(result.samples.mean(0) - expected).max() < 4.5 * 0.5 / math.sqrt(DRAW_COUNT)
    densities = stats.norm.cdf(0.5) * stats.norm.pdf(y, 0, 0.5) + stats.norm.sf(0.5) * stats.norm.pdf(y, 1, 0.5)
    assert abs(result.log_evidence - np.log(densities).sum()) < 4 * result.evidence["emulator_error"] < 1


def test_unknown_length_and_sd_match_quadrature():
    problem = HierarchicalProblem(9, 3.0)  # with more cells than runs in a round
    result = fit_emulator(problem.prior, problem.forward, NOISE_SD**2, problem.y)
    assert result.diagnostics["emulator"]["kind"] == "linear in the field"
    assert max(problem.compute_errors(result)) < 4.5 * 2.7 / math.sqrt(DRAW_COUNT)  # 2.7 is for the outer quantiles


def test_product_process_finds_and_learns_scale():
    generator = torch.Generator().manual_seed(0)
    inputs, matrix = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((300, 24), (24, 5)))
    targets = inputs @ matrix * (inputs[:, 7:8] / 2).exp()
    training = Training(inputs[:250], targets[:250], torch.zeros(250).double())
    modifiers = find_modifiers(training, ProductConfig())
    fitted = ProductProcess(modifiers, ProductConfig()).fit(training, None, generator)
    assert modifiers[0] == 7 and (fitted.predict(inputs[250:])[0] - targets[250:]).std() < 0.05 * targets.std()
    additive = Training(inputs[:250], (inputs @ matrix).tanh()[:250], training.remoteness)
    assert find_modifiers(additive, ProductConfig()) is None
