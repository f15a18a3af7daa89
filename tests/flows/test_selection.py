import torch

from faki.flows.term_selection import select_regressors


def test_both_directions_reach_least_squares_fit_on_true_regressors():
    generator = torch.Generator().manual_seed(0)
    design = torch.randn(3, 7, 200, dtype=torch.float64, generator=generator)
    design[:, 0] = design[:, 6] = 1  # the constant, and padding
    truth = [[0, 2, 5], [0, 1], [0]]
    response = torch.randn(3, 200, dtype=torch.float64, generator=generator)
    response += 2 * torch.stack([design[index, rows].sum(0) for index, rows in enumerate(truth)])
    table = torch.cat([response[:, None], design], dim=1)
    penalties = design.new_tensor([0, 8, 8, 8, 8, 8, 1e30]).expand(3, -1)
    for start in (penalties == 0, penalties < 1e30):
        is_selected, coefficients = select_regressors(table @ table.mT, penalties, start, 200, 5)
        for index, rows in enumerate(truth):
            assert is_selected[index].nonzero().flatten().tolist() == rows
            expected = torch.linalg.lstsq(design[index, rows].T, response[index]).solution
            torch.testing.assert_close(coefficients[index, rows], expected)
