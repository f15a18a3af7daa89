import numpy as np
import pytest
import torch
from scipy import signal, special, stats

from experiments.harness import score
from experiments.inputs import likelihoods as cases
from faki import likelihoods
from faki.likelihoods.gamma_forms import bind_likelihood
from faki.likelihoods.likelihood import Data
from faki.numerics.arrays import Format
from tests.widths import assert_width

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

VARIANTS = [(name, unknown) for name, case in cases.CASES.items() for unknown in (False, True)[: 1 + bool(case.prior)]]
OUTPUTS = cases.predict_decay(cases.TRUTH * np.random.default_rng(0).lognormal(0, 0.1, (7, 2)))


def bind_observed(gamma, y):
    values = torch.tensor(y).flatten()
    return bind_likelihood(gamma, Data(values, None, y.shape, Format.of(y))).select(~values.isnan())


def create_generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(("name", "unknown"), VARIANTS)
def test_densities_are_exact_ones_also_on_span_and_with_gaps(name, unknown):
    case = cases.CASES[name]
    y, scores = cases.simulate_data(case, 0), np.linspace(-2, 2, 7)[:, None]
    value = case.prior.ppf(special.ndtr(scores)) if unknown else case.value
    gamma, unknowns = case.make(case.prior if unknown else case.value), torch.tensor(scores) if unknown else None
    likelihood, outputs, exact = bind_observed(gamma, y), torch.tensor(OUTPUTS), case.exact(OUTPUTS, y, value)
    np.testing.assert_allclose(likelihood.log_prob(outputs, unknowns, 0.5), exact.sum(1) / 2, rtol=2e-4)
    span_log_prob = likelihood.restrict_to_span(outputs[0], outputs - outputs[0])(torch.eye(7).double(), unknowns)
    np.testing.assert_allclose(span_log_prob, exact.sum(1), rtol=2e-4)
    if case.exact is not cases.compute_ar1_terms:
        keep = np.arange(24) % 5 > 0
        gapped = bind_observed(gamma, np.where(keep, y, np.nan)).log_prob(outputs[:, keep], unknowns, 1.0)
        np.testing.assert_allclose(gapped, exact[:, keep].sum(1), rtol=2e-4)

    # The Gaussian approximation has a similar curvature. That of totals is diagonal, so it is left out.
    if not unknown and "totals" not in name:
        data, noise = likelihood.approximate_gaussian(outputs[:1], create_generator())
        near = -noise.whiten(outputs[0] * torch.tensor([[1.3], [1.0], [0.7]]) - data).square().sum(1) / 2
        true = likelihood.log_prob(outputs[0] * torch.tensor([[1.3], [1.0], [0.7]]), None, 1.0)
        assert 0.2 < near.diff(n=2) / true.diff(n=2) < 5


@pytest.mark.parametrize("correlation", [stats.uniform(-1, 2), -0.6, np.linspace(0, 0.9, 24)])
@pytest.mark.parametrize("sd", [stats.lognorm(1), np.linspace(1, 2, 24)])
@pytest.mark.parametrize("shape", [(24,), (12, 2), (2, 12)])
def test_ar1_noise_spans_gaps_and_keeps_series_apart(sd, correlation, shape):
    keep = ~np.isin(np.arange(24), [0, 4, 9, 10, 11, 13, 23])
    y = np.where(keep, cases.simulate_data(cases.CASES["autocorrelated"], 0), np.nan)
    likelihood = bind_observed(likelihoods.autocorrelated(sd, correlation), y.reshape(shape))
    unknowns = torch.full((7, likelihood.sampled_count), 0.75).double()
    sd, correlation = (
        np.broadcast_to(part.ppf(special.ndtr(0.75)) if hasattr(part, "ppf") else part, 24)
        for part in (sd, correlation)
    )
    matrix, indices = np.eye(24), np.arange(24).reshape(shape)
    for series in indices.T if shape == (12, 2) else np.atleast_2d(indices):
        for i, j in zip(*np.triu_indices(len(series), 1), strict=True):
            matrix[series[i], series[j]] = matrix[series[j], series[i]] = correlation[series[i + 1 : j + 1]].prod()
    exact = stats.multivariate_normal(y[keep], (matrix * np.outer(sd, sd))[keep][:, keep]).logpdf(OUTPUTS[:, keep])
    outputs = torch.tensor(OUTPUTS[:, keep])
    np.testing.assert_allclose(likelihood.log_prob(outputs, unknowns, 1.0), exact)
    np.testing.assert_allclose(
        likelihood.restrict_to_span(0 * outputs[0], outputs)(torch.eye(7).double(), unknowns), exact
    )
    squares = likelihood.compute_normal_scores(outputs, unknowns, create_generator()).square().sum(1)
    np.testing.assert_allclose(squares, likelihood.measure_fit(outputs, unknowns)[0])


@pytest.mark.parametrize("name", [name for name in cases.CASES if "own" not in name])
def test_scores_of_true_outputs_are_standard_normal_and_of_others_are_not(name):
    case, truth, generator = cases.CASES[name], cases.predict_decay(cases.TRUTH), create_generator()
    bound_likelihoods = [bind_observed(case.make(case.value), cases.simulate_data(case, seed)) for seed in range(40)]
    outputs = torch.tensor(truth * [[1.0], [1.2]])
    right, wrong = torch.cat(
        [part.compute_normal_scores(outputs, None, generator)[:, 4:] for part in bound_likelihoods], dim=1
    )
    assert stats.kstest(right, "norm").pvalue > 1e-3 > stats.kstest(wrong, "norm").pvalue


@pytest.mark.parametrize("seed", range(4))
def test_gaussian_approximation_from_three_runs_whitens_residuals(seed):
    y = signal.lfilter([4.0], [1.0, -0.85], np.random.default_rng(seed).normal(size=1000))
    likelihood = bind_observed(likelihoods.autocorrelated(stats.loguniform(0.1, 100), stats.uniform(0, 0.99)), y)
    data, noise = likelihood.approximate_gaussian(torch.zeros(3, 1000).double(), torch.Generator().manual_seed(seed))
    white = noise.whiten(data[None])[0]
    assert abs(white.var() - 1) < 0.2 and abs((white[1:] * white[:-1]).mean()) < 0.15  # both about 4 standard errors


def test_moves_of_two_unknowns_reach_and_keep_their_conditional():
    y, beta = cases.simulate_data(cases.CASES["autocorrelated"], 1), 0.8
    likelihood = bind_observed(likelihoods.autocorrelated(stats.lognorm(2), stats.uniform(-1, 2)), y)
    outputs, generator = torch.tensor(cases.predict_decay(cases.TRUTH)), create_generator()
    grid = torch.cartesian_prod(torch.linspace(-2, 2, 200), torch.linspace(-2, 4, 200)).double()
    density = likelihood.log_prob(outputs.expand(len(grid), -1), grid, beta) - grid.square().sum(1) / 2
    exact = grid[torch.multinomial(density.softmax(0), 20_000, True, generator=generator)].numpy()
    unknowns = None
    for _ in range(3):
        unknowns = likelihood.sample_unknowns(outputs.expand(4000, -1), unknowns, beta, generator)
    assert score.compute_error(unknowns.numpy(), exact) < 0.2
    again = likelihood.sample_unknowns(outputs.expand(4000, -1), unknowns, beta, generator)
    assert np.corrcoef(again[:, 0], unknowns[:, 0])[0, 1] < 0.3
    assert (
        score.compute_error(
            likelihood.sample_unknowns(outputs.expand(4000, -1), again, beta / 3, generator).numpy(), exact
        )
        > 0.3
    )


@pytest.mark.parametrize("name", ["negative_binomial", "censored", "jitter", "own totals (AR)"])
def test_posteriors_match_quadrature(name):
    case = cases.CASES[name]
    y, unknown = cases.simulate_data(case, 0), bool(case.prior)
    result = cases.fit(case, y, unknown, 200, 0, flow="identity", refine=6)
    reference = cases.sample_by_quadrature(case, y, unknown, cells=24)
    draws, spread = cases.collect_draws(result), reference.std(0)
    assert (np.abs(draws.mean(0) - reference.mean(0)) < 4 * spread / 200**0.5).all()
    assert score.compute_error(draws, reference) < score.limit(200)
    assert_width(draws.std(0), spread, 100)
    assert not [finding for finding in result.findings if finding.code == "poor_fit"]
