import pytest
import torch

from faki.kalman.shifters import match_weighted_moments

LATENT = torch.randn(4000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_moments_match_weighted_target():
    """Weights exp(0.5 z₀ − z₁²/2) turn the standard normal into N(0.5, 1) × N(0, 1/2) × N(0, 1)."""
    corrected = match_weighted_moments(LATENT, LATENT, 0.5 * LATENT[:, 0] - LATENT[:, 1] ** 2 / 2)
    assert corrected.mean(0).tolist() == pytest.approx([0.5, 0, 0], abs=0.06)
    assert corrected.var(0).tolist() == pytest.approx([1, 0.5, 1], abs=0.06)


def test_exact_step_is_unchanged():
    shifted = LATENT + torch.tensor([0.5, 0, 0])
    torch.testing.assert_close(match_weighted_moments(LATENT, shifted, 0.5 * LATENT[:, 0]), shifted)


def test_low_ess_or_singular_covariance_skips_matching():
    assert match_weighted_moments(LATENT, LATENT, 5 * LATENT[:, 0]) is LATENT
    flat = LATENT[:, [0, 1, 1]]
    assert match_weighted_moments(flat, flat, 0.5 * LATENT[:, 0]) is flat


def test_small_differences_are_corrected_only_without_sweeps():
    log_weights = 0.1 * LATENT[:, 0]
    assert match_weighted_moments(LATENT, LATENT, log_weights)[:, 0].mean() - LATENT[:, 0].mean() > 0.08
    torch.testing.assert_close(match_weighted_moments(LATENT, LATENT, log_weights, precedes_sweeps=True), LATENT)
