import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from experiments.inputs.learnt_priors import SHAPES, map_to_ridge, measure_update_error
from faki.checkpoints import archive
from faki.checks.protocol import Finding
from faki.numerics.arrays import Format
from faki.priors.learnt import Learnt, fit_learnt, fit_log_density
from faki.priors.prior import get_coordinates, rebuild_prior
from faki.priors.samples import infer_domains
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


@pytest.mark.parametrize("name", ["piled on a bound", "two modes"])
def test_learnt_prior_gives_exact_priors_next_posterior(name):
    assert measure_update_error(*SHAPES[name], samples=1000, seed=0, draws=3000) < 0.33


def test_thin_ridge_stays_thin_and_has_its_density():
    given = faki.PriorSamples(map_to_ridge(np.random.default_rng(0).normal(size=(500, 2))))
    prior = faki.Prior.from_samples(given)
    x = prior.sample(500, seed=0).values
    assert (x[:, 1] - x[:, 0] ** 2).std() == pytest.approx(0.01, rel=0.2)
    exact = stats.norm(1, 0.5).logpdf(x[:, 0]) + stats.norm(x[:, 0] ** 2, 0.01).logpdf(x[:, 1])
    assert np.median(np.abs(get_coordinates(prior, Format.of(0.0)).compute_log_density(x).numpy() - exact)) < 0.1


def test_repeats_of_markov_chain_are_not_learnt_as_spikes():
    chain = np.random.default_rng(0).normal(size=(40, 1)).repeat(15, axis=0)
    values = faki.Prior.from_samples(chain).sample(4000, seed=0).values[:, 0]
    assert stats.kstest(values, stats.norm(chain.mean(), chain.std()).cdf).statistic < 2 / 4000**0.5


@pytest.fixture(scope="module")
def mixed():
    entries = {"g": 9.81, "k": stats.expon(), "n": stats.rv_discrete(values=([1, 4], [0.8, 0.2]))}
    angles = {"ring": stats.uniform(0, 360), "peak": stats.uniform(0, 360)}
    samples = faki.Prior(entries | angles, periodic=angles).sample(400, seed=0)
    samples.values[:, 4] = np.random.default_rng(0).normal(0, 10, 400) % 360
    return samples, faki.Prior.from_samples(samples)


def test_names_bounds_constants_angles_and_discrete_values_are_kept(mixed):
    given, prior = mixed
    g, k, n, ring, peak = prior.sample(2000, seed=1).values.T
    assert prior.names == given.names and prior.dim == 4 and (g == 9.81).all() and (k > 0).all()
    assert set(n) == {1, 4} and (n == 4).mean() == pytest.approx((given.values[:, 2] == 4).mean(), abs=0.04)
    assert ((peak > 0) & (peak < 360) & (np.abs(peak - 180) > 130)).all() and 0.4 < (peak < 180).mean() < 0.6
    assert np.histogram(ring, 4, (0, 360))[0].min() > 350

    coordinates = get_coordinates(prior, Format.of(0.0))
    assert (coordinates.discrete, coordinates.periodic) == ((1,), (2,))
    ends = coordinates.to_parameters(torch.tensor([[1, 1, -9, 1], [1, 1, 9, 1]], dtype=torch.float64))
    torch.testing.assert_close(ends[0], ends[1])
    members = torch.randn(20, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(*(coordinates.to_parameters(u) for u in (members, coordinates.snap_discrete(members))))


def test_run_with_learnt_prior_opens_with_no_arguments_and_resumes(tmp_path):
    given = map_to_ridge(np.random.default_rng(0).normal(size=(100, 2)))
    dense = faki.PriorSamples(given[:30], log_density=fit_log_density(faki.PriorSamples(given)))
    for name, members in {"learnt": faki.Prior.from_samples(given).sample(30, seed=0), "dense": dense}.items():
        inversion = faki.EKI(lambda x: x[:, :1], 0.1, refine=1, seed=0)
        result = inversion.fit(members, [1.2], checkpoint=tmp_path / name)
        np.testing.assert_allclose(faki.load(tmp_path / name).result().samples, result.samples, rtol=1e-10)
        np.testing.assert_array_equal(inversion.fit(members, [1.2], checkpoint=tmp_path / name).samples, result.samples)


def test_stored_flow_still_gives_its_values():
    """The file has a bend, mixtures, an angle and a discrete parameter."""
    stored = archive.read(Path(__file__).with_name("learnt-prior.faki"), torch.device("cpu"))
    coordinates = rebuild_prior(stored, Format.of(0.0), None)
    torch.testing.assert_close(coordinates.to_parameters(stored["prior_samples"]), stored["prior values"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((9, 2)), "the same"),
        (np.eye(2), "at least 3 samples"),
    ],
)
def test_degenerate_samples_raise(values, message):
    with pytest.raises(ValueError, match=message):
        faki.Prior.from_samples(values)


def test_batches_of_data_keep_bound_and_reach_joint_posterior():
    batches = 0.05 + 0.3 * np.random.default_rng(0).normal(size=(3, 5))
    prior = faki.Prior({"k": stats.expon()})
    for y in batches:
        result = faki.EKI(lambda x: x * np.ones(5), 0.09, refine="auto", seed=0).fit(prior.sample(1000, seed=0), y)
        prior = faki.Prior.from_samples(result)
    mean, sd = batches.mean() - 0.09 / 15, 0.3 / 15**0.5
    exact = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    assert result.samples.min() > 0 and stats.kstest(result.samples[:, 0], exact.cdf).statistic < 2 * (3 / 1000) ** 0.5


def fit_and_encode(values):
    coordinates = fit_learnt(values, infer_domains(faki.PriorSamples(values)))
    return coordinates, coordinates.encode_samples(values)


ORDINARY = {
    "normal": stats.norm(3, 2),
    "lognormal": stats.lognorm(0.7),
    "uniform": stats.uniform(2, 3),
    "log-uniform": stats.loguniform(1e-3, 10),
    "beta": stats.beta(2, 2),
    "gamma": stats.gamma(2),
    "negative": -stats.make_distribution(stats.gamma)(a=1.0),
}


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_ordinary_priors_are_learnt_with_their_support(correlation):
    dimension, count = len(ORDINARY), 400
    exact = get_coordinates(faki.Prior(ORDINARY), Format.of(0.0))
    root = torch.tensor(np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dimension)))
    given = exact.to_parameters(torch.tensor(np.random.default_rng(0).normal(size=(count, dimension))) @ root.T)
    coordinates, members = fit_and_encode(given)
    torch.testing.assert_close(coordinates.to_parameters(members), given)
    assert coordinates.domains == exact.domains
    normal = torch.tensor(np.random.default_rng(1).normal(size=(20_000, dimension)))
    scores = exact.invert_parameters(coordinates.to_parameters(normal))
    assert scores.mean(0).abs().max() < 3.5 / count**0.5
    assert (scores.T.cov() - root @ root.T).abs().max() < 3.5 * (2 / count) ** 0.5
    if not correlation:
        assert (scores.T.corrcoef() - root).abs().max() < 3.5 / len(normal) ** 0.5


def test_inferred_support_covers_samples_that_were_not_fitted():
    values = torch.tensor(np.random.default_rng(0).uniform(np.e, np.pi, size=(50_000, 2)))
    coordinates, _ = fit_and_encode(values)
    assert coordinates.invert_parameters(values).isfinite().all()
    assert all(np.e - 1e-4 < domain["low"] and domain["high"] < np.pi + 1e-4 for domain in coordinates.domains)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_fractions_stay_on_their_simplex_and_other_linear_constraints_hold(dtype):
    rng = np.random.default_rng(0)
    fractions, free = rng.dirichlet([2, 2, 2, 2], 300), rng.normal(size=300)
    given = torch.tensor(np.c_[fractions, free, 2 * free - fractions[:, 0] + 1], dtype=dtype)
    fitted, members = fit_and_encode(given)
    coordinates = Learnt.from_recipe(fitted.format, fitted.to_recipe())
    torch.testing.assert_close(coordinates.invert_parameters(given.double()), members)
    values = coordinates.to_parameters(torch.tensor(rng.normal(size=(4000, 4))))
    assert values[:, :4].min() > 0 and (values[:, :4].sum(1) - 1).abs().max() < 1e-6
    assert (2 * values[:, 4] - values[:, 0] + 1 - values[:, 5]).abs().max() < 1e-5
    assert stats.kstest(values[:, 3], stats.beta(2, 6).cdf).statistic < 2 / 300**0.5
    exact = stats.dirichlet([2, 2, 2, 2]).logpdf(fractions.T) + stats.norm.logpdf(free)
    assert abs(np.mean(coordinates.compute_log_density(given).numpy() - exact)) < 0.1
    assert coordinates.invert_parameters(given.double() * 1.01).isnan().all()


def test_derived_column_stays_function_of_others():
    factors = np.random.default_rng(0).lognormal(size=(200, 2))
    given = np.c_[factors, factors.prod(1)]
    values = faki.Prior.from_samples(given).sample(50, seed=0).values
    np.testing.assert_allclose(values[:, 2], values[:, 0] * values[:, 1])
    assert np.isfinite(faki.FAKI(lambda x: x[:, :1], 1.0, seed=0).fit(given, [1.0]).samples).all()


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_prior_from_result_carries_error_and_doubts_through_updates(tmp_path):
    inversion = faki.FAKI(lambda x: x, 1.0, emulator="auto", draws=400, seed=0)
    first = inversion.fit(faki.Prior({"a": stats.norm()}).sample(30, seed=0), [1.0])
    second = inversion.fit(faki.Prior.from_samples(first).sample(30, seed=0), [1.0])
    # The mean and the sd of 400 samples are off by about 0.05 and 0.035 sds.
    assert first.error < 0.02 and 0.03 < second.error < 0.2 and second.verdict == "reliable"

    doubtful = dataclasses.replace(first, error=0.5, findings=[Finding("unmixed", "doubt", "")])
    faki.EKI(lambda x: x, 1.0, seed=0).fit(
        faki.Prior.from_samples(doubtful).sample(400, 0), [1.0], checkpoint=tmp_path / "run"
    )
    third = inversion.fit(faki.Prior.from_samples(faki.load(tmp_path / "run").result()).sample(30, seed=0), [1.0])
    assert third.verdict == "approximate" and 0.5 < third.error < 0.6
    assert "unmixed" in get_findings_by_code(third)[
        "inherited_doubts"
    ].seen and "inherited_error" in get_findings_by_code(third)
