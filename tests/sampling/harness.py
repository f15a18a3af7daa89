"""One judge for every sampler. A test hands it the sampler's draws and those of a broken twin, which must fail."""

import numpy as np
import torch
from scipy import stats

CHANCE = 1e-3  # how often exact draws may fail


def is_uniform(uniforms):
    """Whether each column is uniform, as exact draws are under their own distribution functions."""
    columns = np.asarray(uniforms).reshape(len(uniforms), -1).T
    return min(stats.kstest(column, "uniform").pvalue for column in columns) > CHANCE / len(columns)


def assert_exact(sampler, judge=is_uniform):
    """`sampler(broken)` gives what `judge` takes."""
    assert judge(sampler(False)), "the sampler is not exact"
    assert not judge(sampler(True)), "the test passes a broken sampler"


def draw_normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
