"""The blocks of a prior's coordinates, and its metric against a dense matrix."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch import distributions as td

import faki
from faki.priors.samples import build_working_coordinates

COVARIANCE = np.array([[4.0, 1.0, 0.5], [1.0, 1.0, 0.2], [0.5, 0.2, 9.0]])


def get_coordinates(samples):
    return build_working_coordinates(samples, torch.device("cpu"))[0]


def test_metric_is_that_of_each_entrys_root():
    normal = td.MultivariateNormal(torch.zeros(3).double(), torch.tensor(COVARIANCE))
    entries = {
        "a": stats.gamma([1, 5]),
        "g": 9.81,
        "normal": normal,
        "t": stats.multivariate_t(np.ones(3), COVARIANCE, df=4),
        "log": td.TransformedDistribution(normal, td.ExpTransform()),
        "shares": stats.dirichlet([1, 2, 3]),
    }
    actual = get_coordinates(faki.Prior(entries).sample(2))
    assert actual.blocks == [slice(0, 2), slice(2, 5), slice(5, 8), slice(8, 11), slice(11, 13)]
    root = np.linalg.cholesky(COVARIANCE / COVARIANCE.diagonal().mean())
    dense = linalg.block_diag(np.eye(2), root, root, root, np.eye(2))
    rows = np.random.default_rng().normal(size=(4, 13))
    np.testing.assert_allclose(actual.apply_metric(torch.tensor(rows)), rows @ dense.T @ dense, atol=1e-12)


@pytest.mark.parametrize("kind", ["transform", "bare", "learnt"])
def test_other_priors_are_one_block_with_identity(kind):
    values = np.column_stack([np.random.default_rng(0).normal(size=(30, 2)), np.ones(30)])
    samples = {
        "transform": lambda: faki.Prior.from_transform(lambda z: z[:, [0, 1, 1]], 2).sample(2),
        "bare": lambda: faki.PriorSamples(values),
        "learnt": lambda: faki.Prior.from_samples(values).sample(2),
    }[kind]()
    actual, rows = get_coordinates(samples), torch.tensor(values[:, :2])
    assert (actual.blocks, actual.layout) == ([slice(0, 2)], {})
    assert torch.equal(actual.apply_metric(rows), rows)
