"""The emulator for many parameters, and the estimate of the posterior's error."""

import pytest
import torch
from scipy import stats

import faki
from faki.emulators.emulator import Training
from faki.emulators.linearisation import Linearisation
from faki.emulators.subspace_process import LinearEmulator, SubspaceConfig, SubspaceProcess, reduce_process
from faki.numerics.arrays import Format
from faki.phases.emulation.error import compute_score
from faki.priors.prior import get_coordinates
from tests.sampling.harness import draw_normal

PRIOR = faki.Prior({"k": faki.Field((300,), length=40), "idle": stats.norm(torch.zeros(300).numpy())})
COORDINATES = get_coordinates(PRIOR, Format.of(0.0))


def run_model(normals):
    cells = COORDINATES.to_parameters(normals)[:, 30:300:60]
    return 10 * (cells + 0.2 * cells.square())


@pytest.fixture(scope="module")
def process():
    inputs = draw_normal(160, PRIOR.dim)
    training = Training(inputs, run_model(inputs), torch.zeros(160).double())
    return SubspaceProcess(COORDINATES, SubspaceConfig()).fit(training, None, torch.Generator().manual_seed(0))


def test_process_beats_plane_with_fewer_runs_than_inputs_and_estimates_error(process):
    fresh = draw_normal(500, PRIOR.dim, seed=1)
    error = (process.mean(fresh) - run_model(fresh)).square().mean().sqrt()
    assert error < 0.8 * 2 * 2**0.5  # which is what the best plane leaves
    assert 0.6 < process.held_out()[1].square().mean().sqrt() / error < 1.6


def test_slopes_match_autograd_and_reduction_is_exact(process):
    point = draw_normal(1, PRIOR.dim, seed=2)
    torch.testing.assert_close(
        process.slopes(point)[1][0], torch.autograd.functional.jacobian(process.mean, point)[0, :, 0].T
    )
    basis, reduced = reduce_process(process)
    assert basis.shape[1] < PRIOR.dim / 2
    torch.testing.assert_close(reduced.mean(point @ basis), process.mean(point))


def test_linear_emulator_requires_full_rank_and_exact_fit():
    def is_linear(inputs, curvature=0.0):
        return LinearEmulator().is_exact(
            Training(inputs, inputs @ draw_normal(3, 2) + curvature * inputs[:, :2] ** 2, 0 * inputs[:, 0])
        )

    inputs = draw_normal(30, 3, seed=1)
    assert is_linear(inputs) and not (
        is_linear(inputs, 0.02) or is_linear(inputs[:5]) or is_linear(inputs[:, [0, 1, 1]])
    )


def test_matheron_update_gives_exact_posterior():
    line, draws = Linearisation(draw_normal(2), draw_normal(3, 2, seed=1)), draw_normal(20_000, 3, seed=2)
    draws = line.condition(draws, line.compute_residuals(draws) + draw_normal(20_000, 2, seed=3), torch.eye(2).double())
    covariance = torch.linalg.inv(torch.eye(3) + line.slope @ line.slope.T)
    torch.testing.assert_close(draws.T.cov(), covariance, atol=0.04, rtol=0)
    torch.testing.assert_close(draws.mean(0), -covariance @ line.slope @ line.intercept, atol=0.03, rtol=0)


@pytest.mark.parametrize(("shift", "width", "exact"), [(0, 1, 0), (0.4, 1, 0.4), (0, 1.2, 0.36)])
def test_score_of_coupled_draws_is_noise_free_and_scale_invariant(shift, width, exact):
    first = torch.cat([draw_normal(400, 50), torch.ones(400, 1)], dim=1)
    second = first.clone()
    second[:, 3] = shift + width * first[:, 3]
    assert compute_score(first.exp(), second.exp()) == pytest.approx(exact, abs=0.06)
