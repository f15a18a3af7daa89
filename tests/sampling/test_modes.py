import numpy as np
import pytest
import torch

from faki.sampling.modes import find_modes


def rotate_points(points, rng):
    """With every direction at the same scale, so that no axis gives the modes away."""
    return torch.from_numpy(points / points.std(0) @ np.linalg.qr(rng.normal(size=(points.shape[1],) * 2))[0])


@pytest.mark.parametrize(("count", "size"), [(50, 2), (200, 10), (4000, 3)])
@pytest.mark.parametrize("shape", ["ridge", "funnel", "skewed", "flat", "copies"])
def test_one_mode_is_not_cut_in_two(shape, count, size):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(count, size))
    points = {
        "ridge": np.c_[u[:, 0] ** 3 - 2 * u[:, 0] + 0.01 * u[:, 1], u[:, :1], u[:, 2:]],
        "funnel": np.c_[u[:, 0], u[:, 1:] * np.exp(1.5 * u[:, :1])],
        "skewed": np.exp(1.5 * u),
        "flat": rng.random((count, size)),
        "copies": u[rng.integers(count // 4, size=count)],
    }[shape]
    assert find_modes(rotate_points(points, rng)) is None


@pytest.mark.parametrize(("count", "size"), [(200, 2), (800, 10)])
def test_four_unequal_modes_are_numbered_from_heaviest(count, size):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(range(4), (np.array([0.45, 0.27, 0.18, 0.1]) * count).round().astype(int)))
    points = rng.normal(size=(count, size))
    points[:, :2] += 25 * np.c_[labels % 2, labels // 2]
    assert np.array_equal(find_modes(rotate_points(points, rng)), labels)


def test_grid_cells_are_not_detected_as_modes():
    points = np.random.default_rng(0).normal(size=(4000, 3))
    points[:, 0] = (4 * points[:, 0]).round()
    assert find_modes(torch.from_numpy(points)) is None
    points[:1000, 0] += 80
    assert find_modes(torch.from_numpy(points)).bincount().tolist() == [3000, 1000]


def test_valley_is_confirmed_on_held_out_points():
    points = np.random.default_rng(0).normal(size=(1000, 2))
    searched = points[::2]
    searched[np.abs(searched[:, 0] - 0.5) < 0.4, 0] -= 0.8
    assert find_modes(torch.from_numpy(searched)) is not None and find_modes(torch.from_numpy(points)) is None


def test_degenerate_points_have_one_mode():
    line = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
    assert all(find_modes(x) is None for x in (line, line.repeat(1, 3), 0 * line, line[:3], line.repeat(1, 500)))
