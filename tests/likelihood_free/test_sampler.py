import numpy as np
import pytest
from scipy import stats

from faki import InversionWarning, ModelError, Prior, abc_log_likelihood, pseudo_marginal
from faki.likelihood_free.sampler import build_space

MEAN, SD = np.array([1.0, -2.0]), np.array([0.01, 1.0])
PRECISION = np.linalg.inv([[1, 0.9], [0.9, 1]])
SHORT = {"draws": 20, "warmup": 20, "chains": 2}
short_chains = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def compute_flat_density(theta):
    return 0.0


def build_noisy_likelihood(noise):
    def log_likelihood(theta, rng):
        white = (theta - MEAN) / SD
        return -0.5 * white @ PRECISION @ white + noise(white) * rng.normal() - noise(white) ** 2 / 2

    return log_likelihood


def assert_moments(chains, mean, sd):
    error = 4 / np.sqrt(chains.ess)
    assert chains.converged
    assert (chains.mean - mean) / sd == pytest.approx(0, abs=error)
    assert chains.std == pytest.approx(sd, rel=error)


@pytest.mark.parametrize("noise", [0.0, 1.3])
def test_adaptation_on_narrow_correlated_target(noise):
    chains = pseudo_marginal(
        build_noisy_likelihood(lambda white: noise), compute_flat_density, initial=[1.1, 3.0], draws=2500, seed=0
    )
    assert_moments(chains, MEAN, SD)
    assert chains.ess > (200 if noise else 800)
    assert chains.noise == pytest.approx(noise, rel=0.5)


def test_finds_widths_thousand_times_apart_from_prior():
    sd, prior = np.array([1e-3, 0.03, 1.0]), Prior.from_transform(lambda z: z, 3)
    chains = pseudo_marginal(lambda x: -0.5 * np.sum(((x - 0.5) / sd) ** 2), prior, seed=0)
    assert_moments(chains, 0.5 / (1 + sd**2), sd / np.hypot(1, sd))


def test_noise_that_depends_on_point_leaves_no_bias():
    chains = pseudo_marginal(
        build_noisy_likelihood(lambda white: 1.5 * (white[1] > 0)),
        compute_flat_density,
        initial=MEAN,
        draws=4000,
        seed=0,
    )
    assert_moments(chains, MEAN, SD)


def test_sampler_handles_mostly_zero_estimate():
    def log_likelihood(theta, rng):
        return -0.5 * theta[0] ** 2 if rng.random() < 0.15 else -np.inf

    assert_moments(pseudo_marginal(log_likelihood, compute_flat_density, initial=[0.0], draws=2500, seed=0), 0, 1)


def test_bounded_prior_gives_conjugate_posterior():
    prior = Prior({"p": stats.beta(2, 2)})
    chains = pseudo_marginal(lambda p: 8 * np.log(p[0]), prior, draws=500, warmup=100, seed=0)
    assert_moments(chains, stats.beta(10, 2).mean(), stats.beta(10, 2).std())
    assert chains.summary().splitlines()[2].startswith("p ")


def test_chains_on_abc_likelihood():
    def log_likelihood(theta, rng):
        return abc_log_likelihood(rng.normal(theta, 1, (40, 1)), [1.0], 0.01, steps=2, seed=rng)

    prior = Prior.from_transform(lambda z: z, 1)
    assert_moments(pseudo_marginal(log_likelihood, prior, draws=500, warmup=80, chains=2, seed=0), 0.5, 0.5**0.5)


@short_chains
def test_initial_is_in_users_units():
    seen, prior = [], Prior({"a": stats.lognorm(3, scale=1e-9), "b": stats.uniform(0, 10)})
    initial = np.array([[1e-11, 9.9], [1e-6, 0.5]])
    pseudo_marginal(lambda theta: seen.append(theta) or 0.0, prior, initial=initial, seed=0, **SHORT)
    np.testing.assert_allclose(seen[:2], initial, rtol=1e-5)


@short_chains
def test_no_estimate_outside_prior_and_every_one_counted():
    seen = []

    def log_likelihood(theta):
        seen.append(theta[0])
        theta[:] = -1
        return -seen[-1]

    chains = pseudo_marginal(log_likelihood, stats.expon().logpdf, initial=[0.1], seed=0, **SHORT)
    assert min(seen) > 0
    assert chains.n_evaluations == len(seen)
    assert chains.log_likelihood == pytest.approx(-chains.draws[..., 0])


@short_chains
def test_unseeded_run_repeats_from_its_recorded_seed():
    first, second = (
        pseudo_marginal(build_noisy_likelihood(np.linalg.norm), compute_flat_density, initial=MEAN, **SHORT)
        for _ in range(2)
    )
    again = pseudo_marginal(
        build_noisy_likelihood(np.linalg.norm), compute_flat_density, initial=MEAN, seed=first.seed, **SHORT
    )
    assert np.array_equal(first.draws, again.draws)
    assert not np.array_equal(first.draws, second.draws)


def test_unmixed_chains_warn_of_estimator_noise():
    with pytest.warns(InversionWarning, match="more simulations"):
        chains = pseudo_marginal(
            build_noisy_likelihood(lambda white: 30), compute_flat_density, initial=MEAN, draws=200, warmup=50, seed=0
        )
    assert not chains.converged


@short_chains
def test_nan_counts_as_zero_and_is_reported():
    with pytest.warns(InversionWarning, match="were NaN"):
        chains = pseudo_marginal(
            lambda x: 0.0 if abs(x[0]) < 1 else np.nan, compute_flat_density, initial=[0.9], seed=0, **SHORT
        )
    assert np.abs(chains.samples).max() < 1
    with pytest.raises(ModelError, match="could not start"):
        pseudo_marginal(lambda x: np.nan, compute_flat_density, initial=[0.0])


@short_chains
def test_interrupt_keeps_draws_so_far():
    calls = iter(range(100))

    def log_likelihood(theta):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return 0.0

    with pytest.warns(InversionWarning, match="Interrupted after 75 of 1000"):
        assert pseudo_marginal(log_likelihood, compute_flat_density, initial=[0.0], warmup=0, chains=1).draws.shape == (
            1,
            75,
            1,
        )


@short_chains
def test_progress_and_arviz(capsys):
    pytest.importorskip("arviz")
    chains = pseudo_marginal(
        compute_flat_density, compute_flat_density, initial=MEAN, names=["a", "chain"], progress=True, seed=0, **SHORT
    )
    assert "40/40" in capsys.readouterr().err
    posterior = chains.to_arviz().posterior
    assert np.array_equal(np.stack([posterior["a"], posterior["chain_"]], -1), chains.draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": None}, "initial="),
        ({"initial": np.zeros((3, 2))}, r"\(4, d\)"),
        ({"prior": lambda theta: -np.inf}, "density is zero"),
        ({"prior": stats.norm()}, "faki.Prior"),
        ({"prior": Prior({"a": stats.norm()})}, "prior has 1"),
        ({"prior": Prior({"a": stats.norm(), "b": stats.expon()})}, "outside the prior"),
        ({"log_likelihood": lambda theta: theta}, "one number"),
        ({"log_likelihood": lambda theta: None}, "one number"),
        ({"log_likelihood": lambda theta: np.inf}, "below infinity"),
        ({"names": ["a", "a"]}, "used twice"),
        ({"draws": 1}, "draws"),
        ({"chains": 1.5}, "chains"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pseudo_marginal(
            **{"log_likelihood": compute_flat_density, "prior": compute_flat_density, "initial": MEAN} | change
        )


def test_chains_can_start_at_discrete_or_fixed_value():
    prior = Prior({"n": stats.poisson(3), "g": 9.8, "x": stats.norm()})
    space = build_space(prior, [7, 9.8, 0.5], 2, None)
    np.testing.assert_allclose(space.to_parameters(space.start), [[7, 9.8, 0.5]] * 2)
    with pytest.raises(ValueError, match="outside the prior"):
        build_space(prior, [2.5, 9.8, 0.5], 2, None)
