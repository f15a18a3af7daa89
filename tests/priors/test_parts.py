import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import faki
from faki.checkpoints import archive
from faki.numerics.arrays import Format
from faki.priors.marginals import convert_to_marginal
from faki.priors.prior import describe_prior, get_coordinates, rebuild_prior
from faki.priors.samples import build_working_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
HOST, NUMPY = torch.device("cpu"), Format.of(0.0)
COVARIANCE = np.array([[4.0, -1.0], [-1.0, 0.5]])
LOG_UNIFORM = td.TransformedDistribution(td.Uniform(math.log(0.01), math.log(10.0)), td.ExpTransform())
ONES = torch.ones(2)


def build_gamma():
    return stats.make_distribution(stats.gamma)(a=2.0)


# An entry, the exact distribution of its last column, and whether a file can hold it.
ENTRIES = {
    "vector": (lambda: stats.gamma([1, 3], scale=2), stats.gamma(3, scale=2), True),
    "matrix": (lambda: td.LogNormal(torch.zeros(2, 3), 0.5), stats.lognorm(0.5), True),
    "independent": (lambda: td.Independent(td.Uniform(ONES, 3 * ONES), 1), stats.uniform(1, 2), True),
    "torch icdf": (lambda: td.Laplace(torch.arange(2.0), 2.0), stats.laplace(1, 2), False),
    "list": (lambda: [2.0, stats.norm(), stats.expon()], stats.expon(), True),
    "poisson": (lambda: stats.poisson([1, 30]), stats.poisson(30), True),
    "randint": (lambda: stats.randint(1, 11), stats.randint(1, 11), True),
    "geometric": (lambda: td.Geometric(0.25), stats.geom(0.25, loc=-1), True),
    "negative binomial": (lambda: td.NegativeBinomial(3.0, 0.75), stats.nbinom(3, 0.25), True),
    "categorical": (lambda: td.Categorical(torch.tensor([[1.0, 0, 1], [1, 2, 1]])), stats.binom(2, 0.5), True),
    "listed": (lambda: stats.rv_discrete(values=([2, 3], [0.7, 0.3])), stats.bernoulli(0.3, loc=2), True),
    "normal": (lambda: stats.multivariate_normal([1, 2], COVARIANCE), stats.norm(2, 0.5**0.5), True),
    "singular": (lambda: stats.multivariate_normal([1, 2], np.ones((2, 2)), True), stats.norm(2, 1), True),
    "batched normal": (lambda: td.MultivariateNormal(torch.ones(3, 2), 4 * torch.eye(2)), stats.norm(1, 2), True),
    "low rank": (lambda: td.LowRankMultivariateNormal(ONES, ONES[:, None], 3 * ONES), stats.norm(1, 2), True),
    "t": (lambda: stats.multivariate_t([1, 2], COVARIANCE, 2.5), stats.t(2.5, 2, 0.5**0.5), True),
    "dirichlet": (lambda: stats.dirichlet([1, 2, 0.3]), stats.beta(0.3, 3), True),
    "batched dirichlet": (lambda: td.Dirichlet(torch.ones(2, 3)), stats.beta(1, 2), True),
    "log normal vector": (
        lambda: td.TransformedDistribution(td.MultivariateNormal(0 * ONES, torch.eye(2)), td.ExpTransform()),
        stats.lognorm(1),
        False,
    ),
    "log-uniform": (lambda: LOG_UNIFORM, stats.loguniform(0.01, 10), False),
}
ENTRIES |= {
    "made lognormal": (lambda: stats.make_distribution(stats.lognorm)(s=0.5), stats.lognorm(0.5), True),
    "made Weibull": (lambda: stats.make_distribution(stats.weibull_min)(c=2.0), stats.weibull_min(2), True),
    "made exponential": (lambda: stats.make_distribution(stats.expon)() * 2, stats.expon(scale=2), True),
    "made t": (lambda: stats.make_distribution(stats.t)(df=4.0), stats.t(4), True),
    "Normal": (lambda: stats.Normal(mu=[0.0, 1.0], sigma=2.0), stats.norm(1, 2), True),
    "Uniform": (lambda: stats.Uniform(a=1, b=3), stats.uniform(1, 2), True),
    "Binomial": (lambda: stats.Binomial(n=5, p=0.2), stats.binom(5, 0.2), True),
    "made": (lambda: 3 * build_gamma() + 1, stats.gamma(2, 1, 3), True),
    "made discrete": (lambda: stats.make_distribution(stats.poisson)(mu=3.0), stats.poisson(3), True),
    "exp": (lambda: stats.exp(stats.Normal()), stats.lognorm(1), True),
    "truncated": (lambda: stats.truncate(stats.Normal(), lb=1), stats.truncnorm(1, np.inf), True),
    "Mixture": (lambda: stats.Mixture([stats.Uniform(a=a, b=a + 1) for a in (0, 1)]), stats.uniform(0, 2), True),
}


@pytest.mark.parametrize("case", ENTRIES)
def test_every_kind_of_entry_has_its_distribution_inverse_and_recipe(case, tmp_path):
    make, exact, storable = ENTRIES[case]
    samples = faki.Prior({"g": 9.81, "k": make()}).sample(600, seed=0)
    levels = exact.ppf([0.025, 0.3, 0.6, 0.975])
    fraction = exact.cdf(levels)
    gap = (samples.values[:, -1:] <= levels).mean(0) - fraction
    assert (np.abs(gap) <= 4 * np.sqrt(fraction * (1 - fraction) / 600)).all() and (samples.values[:, 0] == 9.81).all()

    coordinates, members = build_working_coordinates(samples, HOST)
    members = members[:10]
    values = coordinates.to_parameters(members)
    torch.testing.assert_close(
        coordinates.to_parameters(coordinates.invert_parameters(values)), values, rtol=1e-6, atol=1e-7
    )
    if case != "singular":
        torch.testing.assert_close(
            coordinates.invert_parameters(values), coordinates.snap_discrete(members), rtol=0, atol=1e-5
        )
    assert len(coordinates.columns) == members.shape[1] and len(coordinates.domains) == values.shape[1]
    assert coordinates.to_parameters(torch.cat([members[:1] + 50, members[:1] - 50])).isfinite().all()

    archive.write(tmp_path / "prior", {"prior": describe_prior(coordinates), "prior_samples": members})
    stored = archive.read(tmp_path / "prior", HOST)
    if storable:
        torch.testing.assert_close(rebuild_prior(stored, NUMPY, None).to_parameters(members), values)
    else:
        with pytest.raises(ValueError, match="prior="):
            rebuild_prior(stored, NUMPY, None)


def test_columns_are_named_and_only_free_ones_take_coordinates():
    entries = {"g": [1, 2], "w": stats.dirichlet([1, 1, 1]), "n": stats.poisson(2), "a": stats.uniform([[0, 1]], 4)}
    prior = faki.Prior(entries, periodic=["a[0,1]"])
    assert prior.names == ["g[0]", "g[1]", "w[0]", "w[1]", "w[2]", "n", "a[0,0]", "a[0,1]"] and prior.dim == 5
    coordinates = get_coordinates(prior, NUMPY)
    assert (coordinates.columns, coordinates.discrete, coordinates.periodic) == ([2, 3, 5, 6, 7], (2,), (4,))
    assert coordinates.domains[5] == {"low": 0, "high": None, "periodic": False, "discrete": True}
    assert coordinates.domains[1] == {"low": 2, "high": 2, "periodic": False, "discrete": True}
    assert coordinates.domains[7] == {"low": 1, "high": 5, "periodic": True, "discrete": False}
    np.testing.assert_allclose(prior.sample(20, seed=0).values[:, 2:5].sum(1), 1, rtol=1e-14)

    rows = torch.tensor([[1, 2, 0.2, 0.3, 0.5, 3, 1, 2]], dtype=torch.float64).repeat(6, 1)
    rows[1, 0], rows[2, 2], rows[3, 5], rows[4, 5], rows[5, 7] = 1.1, 0.3, 2.5, -1, 0.5
    assert coordinates.invert_parameters(rows).isnan().sum(1).tolist() == [0, 5, 5, 5, 5, 5]


def test_members_of_multivariate_t_share_their_scale():
    values = faki.Prior({"k": stats.multivariate_t([1, 2], COVARIANCE, 3)}).sample(2000, seed=0).values - [1, 2]
    squares = np.einsum("ni,ij,nj->n", values, np.linalg.inv(COVARIANCE), values)
    assert stats.kstest(squares / 2, stats.f(2, 3).cdf).pvalue > 1e-3


def test_discrete_posterior_is_exact():
    t = np.linspace(0.2, 1, 5)
    prior = faki.Prior({"n": stats.randint(1, 11), "scale": 2.0})
    inversion = faki.FAKI(lambda x: x[:, :1] * x[:, 1:] * t, 1.96, refine="auto", seed=0)
    result = inversion.fit(prior.sample(1000, seed=0), 8.6 * t)
    exact = stats.norm(4.3, 0.7 / np.linalg.norm(t)).pdf(np.arange(1, 11))
    actual = (result.samples[:, :1] == np.arange(1, 11)).mean(0)
    assert actual.sum() == pytest.approx(1) and np.abs(actual - exact / exact.sum()).max() < 4 * 0.5 / 1000**0.5


def test_torch_density_is_zero_outside_its_support():
    values = torch.tensor([-1, 0.001, 0.5, 9, 11], dtype=torch.float64)
    density = convert_to_marginal(LOG_UNIFORM, "It").log_density(values)
    np.testing.assert_allclose(density, stats.loguniform(0.01, 10).logpdf(values), rtol=1e-6)

    box = td.Independent(td.Uniform(0 * ONES, 2 * ONES), 1)
    points = torch.tensor([[1, 1], [3, 1], [0.5, 1], [1, -1], [1, 1.5]], dtype=torch.float64)
    for values, function in ((np.eye(2), box.log_prob), (torch.eye(2), lambda x: box.log_prob(x))):
        coordinates = build_working_coordinates(faki.PriorSamples(values, log_density=function), HOST)[0]
        np.testing.assert_allclose(coordinates.log_density(points).exp(), [0.25, 0, 0.25, 0, 0.25], rtol=1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_density_may_use_autograd(mode):
    def log_density(x):
        z = x.requires_grad_().sinh()
        return (torch.autograd.grad(z.sum(), x)[0].log() - z**2 / 2).sum(1)

    samples = faki.PriorSamples(torch.eye(2, dtype=torch.float64), log_density=log_density)
    with mode():
        coordinates, members = build_working_coordinates(samples, HOST)
        assert coordinates.log_density(members)[0] == pytest.approx(math.log(math.cosh(1)) - math.sinh(1) ** 2 / 2)
