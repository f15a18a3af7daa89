"""A failed Cholesky factorisation is reported alike on every device."""

import pytest
import torch

from faki.numerics.linalg import factor_cholesky
from tests.devices import DEVICES

POSITIVE_DEFINITE = [[4.0, 2.0], [2.0, 10.0]]
INVALID = [
    [[1.0, 2.0], [2.0, 1.0]],
    [[1.0, 1.0], [1.0, 1.0]],
    [[1.0, torch.nan], [torch.nan, 1.0]],
    [[1.0, 0.0], [0.0, torch.nan]],
    [[torch.inf, 0.0], [0.0, 1.0]],
]


@pytest.mark.parametrize("device", DEVICES)
def test_invalid_matrices_of_batch_get_identity(device):
    factor, is_valid = factor_cholesky(torch.tensor([POSITIVE_DEFINITE, *INVALID], dtype=torch.float64, device=device))
    assert is_valid.tolist() == [True] + [False] * len(INVALID)
    assert factor.tolist() == [[[2, 0], [1, 3]]] + [[[1, 0], [0, 1]]] * len(INVALID)


def test_nan_factor_is_invalid_when_status_reports_success(monkeypatch):
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: (matrix.tril(), torch.tensor(0)))  # as on CUDA
    factor, is_valid = factor_cholesky(torch.full((2, 2), torch.nan))
    assert not is_valid and torch.equal(factor, torch.eye(2))


def test_no_value_is_read_on_host():
    factor, is_valid = factor_cholesky(torch.empty(5, 3, 3, device="meta"))
    assert (factor.shape, is_valid.shape) == ((5, 3, 3), (5,))


def test_factor_has_gradients():
    matrix = torch.tensor(POSITIVE_DEFINITE, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values: factor_cholesky(values + values.T)[0], matrix)
