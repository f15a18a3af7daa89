import pytest
import torch

from faki.numerics.regression import fit_least_squares


def draw_problem(row_count=12, feature_count=4):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(row_count, size, generator=generator, dtype=torch.float64) for size in (feature_count, 2)]


@pytest.mark.parametrize("ridge", [0.0, 0.7])
def test_leave_one_out_errors_equal_refitting(ridge):
    design, targets = draw_problem()
    errors = fit_least_squares(design, targets, ridge).leave_one_out_errors
    for row in range(len(design)):
        others = torch.arange(len(design)) != row
        gram = design[others].T @ design[others] + ridge * torch.eye(4, dtype=torch.float64)
        coefficients = torch.linalg.solve(gram, design[others].T @ targets[others])
        torch.testing.assert_close(errors[row], targets[row] - design[row] @ coefficients)


def test_duplicate_feature_does_not_change_residuals():
    design, targets = draw_problem()
    fit = fit_least_squares(torch.cat([design, design[:, :1]], 1), targets)
    assert fit.rank == 4
    torch.testing.assert_close(fit.residuals, fit_least_squares(design, targets).residuals)


def test_ridge_penalties_broadcast():
    design, targets = draw_problem()
    fit = fit_least_squares(design, targets, torch.tensor([[0.0], [0.5]], dtype=torch.float64))
    torch.testing.assert_close(fit.residuals[1], fit_least_squares(design, targets, 0.5).residuals)


def test_interpolating_fit_has_huge_leave_one_out_errors():
    assert fit_least_squares(*draw_problem(row_count=4)).leave_one_out_errors.abs().min() > 1e12
