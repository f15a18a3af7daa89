import pytest
import torch

from experiments.speed.imitation import imitate
from faki.sampling.shear import fit_output_shear, measure_nonlinearity, widen_along_ridge


def draw_runs(seed, count=1600, size=40):
    """Points, and the residuals of a model that is quadratic in one rotated direction and otherwise linear."""
    generator = torch.Generator().manual_seed(seed)
    rotation = torch.linalg.qr(torch.randn(size, size, generator=generator, dtype=torch.float64)).Q
    points = torch.randn(count, size, generator=generator, dtype=torch.float64)
    along, across, other = (points @ rotation[:, :3]).T
    return points, torch.stack([10 * (across - 0.3 * along**2), other], 1)


@pytest.mark.parametrize("invalid", [torch.nan, torch.inf, 1e200])
def test_shear_makes_outputs_linear_despite_failed_runs(invalid):
    points, residuals = draw_runs(0)
    damaged = residuals.clone()
    damaged[::9, 0] = invalid
    shear = fit_output_shear(points[:400], points, damaged, torch.ones_like(points[0]), None)
    latent = points + shear.compute_shift(points)
    assert measure_nonlinearity(latent, residuals) < 0.05 * measure_nonlinearity(points, residuals)
    torch.testing.assert_close(latent - shear.compute_shift(latent), points)


def test_widening_stretches_only_direction_of_ridge():
    normal = torch.randn(2, 200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    latent = torch.linalg.qr(normal - normal.mean(1, keepdim=True)).Q  # uncorrelated columns
    widened = widen_along_ridge(latent + 5, 7 * latent[:, :, :1] - 2, 0.5)
    torch.testing.assert_close(widened, latent * latent.new_tensor([1.5, 1, 1]) + 5)


def test_failed_runs_alone_give_no_shear():
    points, residuals = draw_runs(0)
    assert fit_output_shear(points[:400], points, residuals * torch.nan, torch.ones_like(points[0]), None) is None


def test_large_shear_fit_makes_three_syncs():
    runs = draw_runs(1)
    with imitate() as gpu:
        points, residuals = (part.cuda() for part in runs)
        shear = fit_output_shear(points[:400], points, residuals, torch.ones_like(points[0]), None)
    assert shear is not None and not gpu.faults and gpu.waits.total() <= 3
