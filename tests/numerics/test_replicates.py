import pytest
import torch

from faki.numerics.replicates import estimate_replicate_scatter

MEANS, FIRST_NOISE, SECOND_NOISE = torch.randn(
    3, 400, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
)


def test_scatter_is_sd_of_one_run_and_ignores_failed_pairs():
    first, second = MEANS + 0.7 * FIRST_NOISE, MEANS + 0.7 * SECOND_NOISE
    first[:100, 0], second[100:200, 1] = torch.nan, torch.inf
    assert float(estimate_replicate_scatter(first, second)) == pytest.approx(0.7, rel=4 / 2000**0.5)


@pytest.mark.parametrize("distance", [1.0, 1e9])
def test_float32_rounding_is_not_scatter(distance):
    assert estimate_replicate_scatter(distance * MEANS, (distance * MEANS).float().double()) == 0


def test_one_different_pair_is_detected():
    second = MEANS.clone()
    second[7, 2] += 0.5
    assert estimate_replicate_scatter(MEANS, second) > 0


@pytest.mark.parametrize("first", [MEANS[:0], MEANS * torch.nan])
def test_no_finite_pair_gives_zero(first):
    assert estimate_replicate_scatter(first, first + 1) == 0
