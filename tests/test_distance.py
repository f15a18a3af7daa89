import numpy as np
import ot
import pytest
import torch
from scipy.stats import wasserstein_distance

from faki.distance import wasserstein


def test_one_dimension_matches_scipy():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=70), rng.exponential(size=45)
    assert wasserstein(a, b) == pytest.approx(wasserstein_distance(a, b), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_distance_of_translation_equals_its_length_in_any_unit(unit):
    a = np.random.default_rng(0).normal(size=(50, 2))
    assert wasserstein(a * unit, (a[::-1] + np.array([3, 4])) * unit) / unit == pytest.approx(5.0)


def test_tensors_and_lists_are_read():
    assert wasserstein(torch.zeros(3, 2, requires_grad=True), [[0, 2]]) == pytest.approx(2.0)
    assert wasserstein([1.0], [1.0, 1.0]) == 0


@pytest.mark.parametrize(
    ("a", "message"),
    [([[0, np.nan], [1, 1]], "1 of its 2 rows"), ([[np.inf, 0]], "infinity"), ([], "non-empty"), ([[1]], "columns")],
)
def test_bad_samples_are_refused(a, message):
    with pytest.raises(ValueError, match=message):
        wasserstein(a, [[0.0, 0.0]])


def test_unconverged_solve_is_refused(monkeypatch):
    solve = ot.emd2
    monkeypatch.setattr(ot, "emd2", lambda *args, **options: solve(*args, **options | {"numItermax": 3}))
    with pytest.raises(RuntimeError, match="not solved"):
        wasserstein(*np.random.default_rng(0).normal(size=(2, 50, 2)))
