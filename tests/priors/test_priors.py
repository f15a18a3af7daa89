import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import faki

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (stats.cauchy(1, 2), stats.cauchy(1, 2)),
        (stats.uniform(2, 3), stats.uniform(2, 3)),
        (td.Normal(1.0, 2.0), stats.norm(1, 2)),
        (td.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (td.Beta(2.0, 5.0), stats.beta(2, 5)),
        (td.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (td.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    ],
)
def test_draws_are_quantiles_of_seeds_normal_draws(given, exact):
    normal = faki.Prior({"x": stats.norm()}).sample(200, seed=0).values
    np.testing.assert_allclose(faki.Prior({"x": given}).sample(200, seed=0).values, exact.ppf(stats.norm.cdf(normal)))


def test_run_works_in_normal_coordinates_and_returns_named_values():
    prior = faki.Prior({"rate": stats.lognorm(2), "share": td.Uniform(0.0, 1.0)})
    inversion = faki.FAKI(lambda x: np.c_[np.log(x[:, 0]) / 2, stats.norm.ppf(x[:, 1])], 1.0, seed=0)
    result = inversion.fit(prior.sample(2000, seed=0), [2.0, -2.0])
    assert result.names == ["rate", "share"]
    standard = (inversion.forward(result.samples) - [1, -1]) * 2**0.5
    assert np.abs(standard.mean(0)).max() < 5 / 2000**0.5 and np.abs(standard.std(0) - 1).max() < 4 / 2000**0.5


def test_transform_may_change_dimension_and_take_tensors():
    prior = faki.Prior.from_transform(lambda u: torch.cat([u, u.exp()], dim=1), 1, ["log", "value"])
    result = faki.FAKI(lambda x: x[:, 0], 1.0, seed=0).fit(prior.sample(50, 0, like=torch.zeros(1)), [1.0])
    assert result.samples.dtype == torch.float32
    torch.testing.assert_close(result.samples[:, 0].exp(), result.samples[:, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("target", [-1e6, 1e6])
def test_parameters_stay_within_bounds_for_extreme_data(dtype, target):
    values = np.random.default_rng(0).uniform(0.1, 0.7, (40, 3)).astype(dtype)
    values[:2] = [[0.1, 0.1, 0.7], [0.7, 0.1, 0.7]]
    bounded = faki.PriorSamples(values, bounds=[(0.1, 0.7), (0.1, np.inf), (None, 0.7)])
    prior = faki.Prior({"a": stats.uniform(0.1, 0.6), "b": stats.pareto(0.5, scale=0.1), "c": stats.levy_l(0.7)})

    def forward(x):
        x = np.asarray(x, dtype=float)
        assert np.isfinite(x).all() and (x[:, :2] > 0.1).all() and (x[:, ::2] < 0.7).all()
        return np.arctan(x)

    for members in (bounded, prior.sample(40, 0, like=torch.from_numpy(values))):
        result = faki.FAKI(forward, 1e-4, schedule=3, seed=0).fit(members, np.full(3, target))
        forward(result.samples)
        assert result.warnings


def test_bounded_samples_come_back_as_they_were_given():
    values = np.c_[np.random.default_rng(0).uniform(1, 2, (20, 3)), np.ones(20)]
    members = faki.PriorSamples(values, bounds=[(1, 2), (1, np.inf), (-np.inf, 2), (1, 2)])
    np.testing.assert_allclose(faki.EKI(None, 1.0).start(members, [0.0]).ask(), values, rtol=1e-14)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: faki.Prior({"k": stats.norm}), TypeError, "'k'.*frozen"),
        (lambda: faki.Prior({"k": 3}), ValueError, "Every parameter .* is fixed"),
        (lambda: faki.Prior({"k": (1, 3)}), TypeError, r"uniform\(1, 2\)"),
        (lambda: faki.Prior({"k": np.nan}), ValueError, "finite"),
        (lambda: faki.Prior({"k": "3"}), TypeError, "'k'.*not str"),
        (lambda: faki.Prior({"k": stats.wishart(3, np.eye(2))}), TypeError, "from_transform"),
        (lambda: faki.Prior({"k": td.LKJCholesky(3)}), TypeError, "from_transform"),
        (lambda: faki.Prior({"k": stats.norm([0, 0]), "k[1]": 2}), ValueError, "twice"),
        (lambda: faki.Prior({"k": stats.norm()}, periodic="k"), ValueError, "'k'.*uniform"),
        (lambda: faki.Prior({"k": stats.uniform()}, periodic=["w"]), ValueError, "'w'.*not a parameter"),
        (lambda: faki.Prior({"k": stats.norm([0, 0], [1, -1])}), ValueError, "valid"),
        (lambda: faki.Prior({"k": stats.norm(0, -1)}), ValueError, "valid"),
        (lambda: faki.Prior({"k": td.VonMises(0.0, 1.0)}), TypeError, "icdf"),
        (lambda: faki.Prior.from_transform(lambda u: u[0], 2).sample(5), ValueError, r"\(5, d\)"),
        (lambda: faki.PriorSamples(np.eye(2), names=["a", "a"]), ValueError, "twice"),
        (lambda: faki.PriorSamples(np.eye(2), ["a", "b"], [(0, 1), (0.5, 1)]), ValueError, "'b'.*outside"),
        (lambda: faki.EKI(None, 1.0).start(faki.Prior({"k": stats.norm()}), [0.0]), TypeError, r"sample\(J\)"),
    ],
)
def test_invalid_priors_raise_with_remedy(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_edited_draws_are_not_silently_ignored():
    members = faki.Prior({"k": stats.norm()}).sample(10, seed=0)
    members.values[0] = 3
    with pytest.raises(ValueError, match="changed after"):
        faki.EKI(None, 1.0).start(members, [0.0])


def test_remote_bounds_do_not_round_values_away():
    values = np.random.default_rng(0).normal(size=(20, 2))
    members = faki.PriorSamples(values, bounds=[(-1e20, 1e20), (-1e30, np.inf)])
    np.testing.assert_array_equal(faki.EKI(None, 1.0).start(members, [0.0]).ask(), values)
