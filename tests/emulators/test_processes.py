"""The Gaussian processes for few parameters, the output components and the failure region, against exact answers."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from faki.emulators.emulator import Training
from faki.emulators.failure_region import fit_failure_region
from faki.emulators.gaussian_process import KernelTerms, factor_kernel
from faki.emulators.outputs import ComponentConfig, compute_components
from faki.emulators.store import Store
from faki.emulators.warped_process import NuggetProcess, WarpedProcess
from faki.likelihoods.covariances import Covariance
from tests.sampling.harness import draw_normal


def compute_targets(inputs):
    return torch.stack([inputs[:, 0].exp() * inputs[:, 1], (inputs[:, 0] + inputs[:, 1]).sin()], dim=1)


def build_training(inputs, periodic=()):
    return Training(inputs, compute_targets(inputs), torch.zeros_like(inputs[:, 0]), periodic)


@pytest.fixture(scope="module")
def process():
    return WarpedProcess().fit(build_training(draw_normal(60, 2)), None, None)


def test_process_interpolates_and_variance_grows_away_from_runs(process):
    near, far = process.predict(0.5 * draw_normal(50, 2, seed=1)), process.predict(6 + draw_normal(50, 2, seed=1))
    assert (near[0] - compute_targets(0.5 * draw_normal(50, 2, seed=1))).abs().max() < 0.01
    assert far[1].min() > 100 * near[1].max()


@pytest.mark.parametrize("periodic", [(), (1,)])
def test_slopes_match_autograd(periodic):
    process = WarpedProcess(max_evaluations=5).fit(build_training(draw_normal(30, 2), periodic), None, None)
    point = draw_normal(1, 2, seed=2)
    expected = torch.autograd.functional.jacobian(process.mean, point)[0, :, 0].T
    torch.testing.assert_close(process.slopes(point)[1][0], expected, rtol=1e-4, atol=1e-4)


def test_marginal_likelihood_gradient_matches_finite_differences():
    inputs = draw_normal(30, 2)
    training = Training(inputs, compute_targets(inputs), inputs.norm(dim=1), (1,))
    likelihood = WarpedProcess().build_likelihood(training, torch.arange(30))
    values = np.r_[-4.0, -5.0, 1.5, 0.3, 0.6, 0.3 * draw_normal(12, seed=1).numpy()]
    expected = approx_fprime(values, lambda values: likelihood.compute_loss(values)[0], 1e-7)
    np.testing.assert_allclose(likelihood.compute_loss(values)[1], expected, rtol=1e-3, atol=1e-4)


def test_leave_one_out_errors_match_refits():
    covariance, targets = (
        KernelTerms(draw_normal(8, 2), draw_normal(8, seed=1).exp()).build_covariance(),
        draw_normal(8, 3, seed=2),
    )
    expected = targets[0] - covariance[0, 1:] @ torch.linalg.solve(covariance[1:, 1:], targets[1:])
    torch.testing.assert_close(factor_kernel(covariance).compute_leave_one_out_errors(targets)[0], expected)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_jitter_of_singular_kernel_is_relative(scale):
    assert (
        0 < factor_kernel(torch.full((50, 50), 1.0).double().fill_diagonal_(1 - 1e-15) * scale).jitter < 1e-12 * scale
    )


@pytest.mark.parametrize("is_warm", [True, False])
def test_run_selection_keeps_low_ranked_tail_runs(process, is_warm):
    inputs = torch.cat([0.1 * draw_normal(500, 2), 1.5 + 0.3 * draw_normal(10, 2, seed=1)])
    fitted = WarpedProcess(max_run_count=60).fit(build_training(inputs), process.memory if is_warm else None, None)
    rows = fitted.held_out()[0].tolist()
    assert len(set(rows)) == len(rows) <= 64 and {*range(20), *range(500, 510)} <= set(rows)


def test_run_selection_shares_near_runs_between_modes(process):
    inputs = torch.cat(
        [0.3 * draw_normal(300, 2) - 1, 0.3 * draw_normal(300, 2, seed=1) + 1, 3 * draw_normal(300, 2, seed=2)]
    )
    remoteness = torch.tensor([1.0, 3.0, 30.0]).double().repeat_interleave(300)
    fitted = WarpedProcess(max_run_count=100).fit(
        Training(inputs, compute_targets(inputs), remoteness), process.memory, None
    )
    assert (fitted.held_out()[0] // 300 == 1).sum() >= 25
    assert (fitted.mean(inputs[:600]) - compute_targets(inputs[:600])).abs().max() < 0.1


def test_run_selection_keeps_remote_runs_that_refute_prediction(process):
    inputs = torch.cat([0.5 * draw_normal(3000, 2), 3 + 0.01 * draw_normal(5, 2, seed=1)])
    targets = compute_targets(inputs) * (inputs.amin(1, keepdim=True) < 2.9)
    remoteness = torch.cat([torch.zeros(3000), torch.full((5,), 1e6)]).double()
    fitted = WarpedProcess(max_run_count=100).fit(Training(inputs, targets, remoteness), process.memory, None)
    assert {*range(3000, 3005)} <= set(fitted.held_out()[0].tolist())


def test_subsample_of_many_runs_covers_their_range():
    inputs = draw_normal(100_000, 2)
    training = build_training(inputs[inputs.norm(dim=1).argsort()])
    fitted, points = WarpedProcess(max_run_count=200).fit(training, None, None), 0.7 * draw_normal(200, 2, seed=1)
    assert len(fitted.nodes) <= 216 and (fitted.mean(points) - compute_targets(points)).abs().max() < 0.002


@pytest.mark.parametrize("size", [1e8, 1e49])
def test_remote_outliers_cost_no_accuracy_near_data(size):
    inputs = draw_normal(90, 2)
    inputs = inputs[inputs.norm(dim=1).argsort()]
    targets = compute_targets(inputs) + (inputs[:, :1] > 1.3) * (size * draw_normal(90, 2, seed=3))
    fitted = WarpedProcess().fit(Training(inputs, targets, targets.norm(dim=1)), None, None)
    assert (fitted.mean(0.3 * inputs) - compute_targets(0.3 * inputs)).abs().max() < 0.05


@pytest.mark.parametrize(("size", "min_variance"), [(40, 1.0), (40, 1e-18), (60_000, 1.0)])
def test_components_reproduce_runs_and_chi_squares(size, min_variance):
    outputs, data, variances = (
        30 * draw_normal(20, 3) @ draw_normal(3, size, seed=1),
        draw_normal(size, seed=2),
        draw_normal(size).exp(),
    )
    variances[0] = min_variance
    store, noise = Store((draw_normal(20, 1),), (draw_normal(20, 1),), outputs.split(8)), Covariance(variances)
    components = compute_components(ComponentConfig(), store, torch.arange(20), torch.arange(size), data, noise)
    assert len(components.basis) == 3 and not components.is_truncated
    torch.testing.assert_close(
        components.offset + components.coefficients @ components.basis, outputs, atol=1e-4, rtol=0
    )
    expected = ((outputs - data).square() / variances).sum(1)
    torch.testing.assert_close(components.compute_chi_squares(components.coefficients - components.data), expected)


def test_failure_region_is_found_unless_failures_are_random():
    points, fresh = draw_normal(300, 3), draw_normal(2000, 3, seed=1)
    for has_failed in (lambda p: p.sum(1) > 1, lambda p: p.square().sum(1) > 4):
        assert (
            fit_failure_region(points, has_failed(points)).predict_failures(fresh) != has_failed(fresh)
        ).double().mean() < 0.04
    mixed = fit_failure_region(points, (points.sum(1) > 1) | (draw_normal(300, seed=2) > 1))
    assert (mixed.predict_failures(fresh) != (fresh.sum(1) > 1)).double().mean() < 0.04
    assert all(fit_failure_region(points, draw_normal(300, seed=seed) > 0.8) is None for seed in range(1, 11))


def test_uniform_scatter_keeps_unit_variances_when_kernel_attributes_it_to_remoteness():
    inputs, noise = draw_normal(60, 12).split([2, 10], dim=1)
    targets = noise + torch.nn.functional.pad(inputs, (0, 8))
    training = Training(inputs, targets, 5 + targets.norm(dim=1))
    process = NuggetProcess(targets.new_zeros(10), WarpedProcess(max_evaluations=1))
    previous = process.fit(training, None, None).memory.clone()
    previous[:2] = torch.tensor([-25.0, -1.0])  # no nugget, and a large variance for remote runs
    _, errors, variances = process.fit(training, previous, None).held_out()
    assert float((errors.square() / variances[:, None]).mean()) == pytest.approx(1, abs=0.3)
