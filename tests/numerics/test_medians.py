import pytest
import torch

from faki.numerics.statistics import _compute_median_by_sorting, compute_median, compute_nanmedian


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_sorting_gives_values_of_torch(dim):
    values = torch.randn(6, 7, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    values[values > 1] = torch.nan
    values[0, 0] = values[1, :, 1] = values[:, 2, 2] = torch.nan
    values[values < -1.5] = -torch.inf
    for skip_nan, expected in ((False, compute_median(values, dim)), (True, compute_nanmedian(values, dim))):
        torch.testing.assert_close(
            _compute_median_by_sorting(values, dim, skip_nan), expected, rtol=0, atol=0, equal_nan=True
        )
    assert compute_median(values.to("meta"), dim).shape == expected.shape
