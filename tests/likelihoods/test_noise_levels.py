import numpy as np
import pytest
import torch
from scipy import special, stats

from faki.likelihoods.unknown_noise import UnknownLevels, tabulate_prior
from faki.priors.marginals import convert_to_marginal

PRIORS = {
    "lognormal": stats.lognorm(1.5),
    "narrow": stats.lognorm(0.02),
    "uniform": stats.uniform(0, 2),
    "half-Cauchy": stats.halfcauchy(),
    "log-uniform": stats.loguniform(0.1, 10),
}


def make_likelihood(prior, sizes):
    span, table = tabulate_prior(convert_to_marginal(prior, "prior").log_density, torch.device("cpu"))
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return UnknownLevels(
        groups.double(), groups, span.repeat(len(sizes), 1), table.repeat(len(sizes), 1), ("sd",) * len(sizes)
    )


@pytest.mark.parametrize("name", PRIORS)
def test_table_matches_fine_grid(name):
    log_sd = np.linspace(-14, 14, 100_001)
    log_prior = PRIORS[name].logpdf(np.exp(log_sd)) + log_sd
    for count, beta in [(1, 1.0), (30, 1.0), (30, 0.01), (2000, 1.0)]:
        likelihood = make_likelihood(PRIORS[name], [count])
        for sd in (0.83, 1.1) if name == "narrow" else (0.13, 1.1, 1.9):
            squares = torch.full((20_000, 1), count * sd**2, dtype=torch.float64)
            misfit = count * (sd**2 * np.exp(-2 * log_sd) / 2 + log_sd + np.log(2 * np.pi) / 2)
            exact, weights = special.logsumexp(log_prior - beta * misfit), special.softmax(log_prior - beta * misfit)
            assert float(likelihood._get_table(beta).integrate(squares[:1])) == pytest.approx(
                exact + np.log(28e-5), abs=0.02
            )
            assert float(likelihood._get_table(beta).compute_precisions(squares[:1])) == pytest.approx(
                weights @ np.exp(-2 * log_sd), rel=0.05
            )
            draws = likelihood._get_table(beta).sample_sds(squares, torch.Generator().manual_seed(0)).log().numpy()
            for level in (0.025, 0.5, 0.975):
                below = (draws < np.interp(level, weights.cumsum(), log_sd + 14e-5)).mean()
                assert abs(special.ndtri(below) - special.ndtri(level)) < 0.08


def test_results_do_not_depend_on_earlier_queries():
    squares = torch.randn((300, 4), generator=torch.Generator().manual_seed(0), dtype=torch.float64).mul(3).exp()
    fresh, used = (make_likelihood(PRIORS["uniform"], [3, 40, 40, 700]) for _ in range(2))
    for rows in squares.flip(0).split(7):
        used._get_table(0.7).integrate(rows * 1.3)
    assert torch.equal(fresh._get_table(0.7).integrate(squares), used._get_table(0.7).integrate(squares))
    assert torch.equal(
        *(
            likelihood._get_table(0.7).sample_sds(squares, torch.Generator().manual_seed(0))
            for likelihood in (fresh, used)
        )
    )


def test_extreme_sums_keep_their_order():
    squares = torch.tensor([0, 1e-30, 1, 1e3, 1e9, 1e30, 1e200, torch.inf, torch.nan], dtype=torch.float64)[:, None]
    likelihood = make_likelihood(PRIORS["uniform"], [10])
    values = likelihood._get_table(1.0).integrate(squares)
    assert (values[:-1].diff() < 0).all()
    assert values[-1] == -torch.inf
    assert likelihood._get_table(1.0).sample_sds(squares, torch.Generator().manual_seed(0)).max() < 2.002
    assert likelihood._get_table(0.0).integrate(squares[:7]).abs().max() < 0.01
