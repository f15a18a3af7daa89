import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import faki
from faki.priors.marginals import build_marginal

td = torch.distributions
SCORES = np.array([5.5, 7, 9, 15, 30])


@pytest.mark.parametrize(
    ("distribution", "side", "log_tail"),
    [
        (stats.truncnorm(0, np.inf), 1, lambda x: np.log(2) + special.log_ndtr(-x)),
        (stats.truncnorm(-np.inf, 0), -1, lambda x: np.log(2) + special.log_ndtr(x)),
        (stats.truncnorm([0, 1], 100), 1, lambda x: special.log_ndtr(-x) - special.log_ndtr([0, -1])),
        (stats.halfnorm(), -1, lambda x: np.log(special.erf(x / 2**0.5))),
        (stats.invgauss(0.3), -1, stats.invgauss(0.3).logcdf),
        (td.Laplace(torch.zeros(2), 1.0), 1, lambda x: -x - np.log(2)),
        (td.Weibull(1.0, 2.0), 1, lambda x: -(x**2)),
    ],
)
def test_far_quantiles_have_right_tail(distribution, side, log_tail):
    marginal = build_marginal(distribution)
    scores = np.column_stack([SCORES] * 2) if marginal.shape else SCORES
    values = marginal.from_normal(torch.tensor(side * scores))
    assert_allclose(-special.ndtri_exp(log_tail(values.numpy())), scores, atol=2e-3)
    assert_allclose(marginal.to_normal(values), side * scores, atol=2e-3)


def test_discrete_tail_extends_beyond_scipy_limit():
    marginal = build_marginal(stats.geom(0.5))
    values = marginal.from_normal(torch.tensor(SCORES))
    assert_allclose(values, np.ceil(special.log_ndtr(-SCORES) / np.log(0.5)))
    assert_allclose(marginal.from_normal(marginal.to_normal(values)), values)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_posterior_for_datum_in_tail_of_truncated_prior():
    members = faki.Prior({"a": stats.truncnorm(0, np.inf)}).sample(200, seed=0)
    result = faki.EKI(lambda x: x, 0.01, seed=0).fit(members, [10.0])
    assert abs(result.mean[0] - 10 / 1.01) < 0.05 and 0.08 < result.std[0] < 0.12


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize(
    ("prior", "values"),
    [
        (stats.rv_discrete(values=([0.5, 1, 2.5], [0.3, 0.3, 0.4])), {0.5, 1, 2.5}),
        (stats.randint(0, 3, loc=0.5), {0.5, 1.5, 2.5}),
    ],
)
def test_discrete_values_reach_model_unrounded(prior, values, tmp_path):
    members, seen = faki.Prior({"v": prior}).sample(20, seed=0), []
    model = faki.per_member(lambda p: seen.append(p["v"]) or p["v"], named=True)
    faki.EKI(model, 1.0, schedule=1, seed=0).fit(members, [1.0])
    assert sorted(seen) == sorted(members.values[:, 0]) and set(seen) <= values and set(map(type, seen)) == {float}
    program = faki.command(["echo", "{{v}}"], output="stdout.log", folder=tmp_path)
    result = faki.EKI(program, 1.0, schedule=1, seed=0).fit(members, [1.0])
    assert_allclose(result.predict(program), result.samples)
