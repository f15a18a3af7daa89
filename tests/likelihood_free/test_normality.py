import numpy as np
import pytest
import torch

from faki.likelihood_free.ienki import compute_henze_zirkler


def sample(seed, n, p, power=1):
    """The stream of the legacy generator is frozen, so these points never change."""
    return torch.tensor(np.random.RandomState(seed).standard_normal((n, p)) ** power)


@pytest.mark.parametrize(
    ("points", "statistic", "p_value"),
    [  # from pingouin 0.7.0, multivariate_normality
        ((0, 50, 2, 1), 0.2455511633123894, 0.9621240799361012),
        ((1, 200, 3, 1), 0.6023211963343489, 0.9008932816059825),
        ((2, 100, 5, 3), 14.383705215965806, 2.4904130815890206e-262),
        ((3, 100, 30, 1), 0.9999427588070063, 0.6219754289677097),
        ((4, 30, 2, 2), 2.7953488325810154, 6.289888168090958e-07),
    ],
)
def test_matches_independent_implementation(points, statistic, p_value):
    assert compute_henze_zirkler(sample(*points)) == pytest.approx((statistic, p_value), rel=1e-9, abs=0)


@pytest.mark.parametrize("p", [1, 2, 10])
def test_false_positive_rate_matches_level(p):
    repeats = 1000
    p_values = np.array([compute_henze_zirkler(points)[1] for points in sample(p, 100 * repeats, p).split(100)])
    for level in (0.01, 0.1):
        assert abs((p_values < level).mean() - level) < 3.5 * np.sqrt(level * (1 - level) / repeats)


def test_ignores_units_constants_and_repeats():
    points = sample(0, 80, 3, 2)
    mixed = (points @ sample(1, 3, 3) + 5) * torch.tensor([1e-12, 1.0, 1e12])
    padded = torch.cat([mixed, mixed[:, :1], torch.full((80, 1), 0.1)], 1)
    assert compute_henze_zirkler(padded) == pytest.approx(compute_henze_zirkler(points), rel=1e-7, abs=0)


def test_blocks_of_rows_give_same_statistic():
    whole = compute_henze_zirkler(sample(0, 50, 2))
    assert compute_henze_zirkler(sample(0, 50, 2), block_size=7) == pytest.approx(whole)


@pytest.mark.parametrize("points", [torch.ones(10, 2), sample(0, 5, 9)])
def test_points_without_shape_are_not_rejected(points):
    assert compute_henze_zirkler(points)[1] == 1
