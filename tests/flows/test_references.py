"""The reference samplers against exact answers, and FAKI against the references."""

import numpy as np
import pytest
import torch

import faki
from experiments.harness.trials import run_trials
from experiments.problems import funnel, lorenz63, rosenbrock
from experiments.references.adjoint import compute_lorenz_log_posterior
from experiments.references.draws import load_reference_draws, run_hmc
from experiments.references.hmc import compute_value_and_gradient
from experiments.references.mixing import measure_mixing


def test_hmc_matches_exact_funnel_posterior():
    chains = run_hmc(funnel.PROBLEM, draws=60, max_leapfrog=15)
    r_hat, ess = measure_mixing(chains)
    assert r_hat < 1.1
    exact = funnel.sample_posterior(100_000, np.random.default_rng(0))
    assert (abs(chains.mean((0, 1)) - exact.mean(0)) < 4 * exact.std(0) / ess**0.5).all()
    assert chains.std((0, 1)) == pytest.approx(exact.std(0), rel=4 / ess**0.5)


def test_lorenz_adjoint_matches_autograd():
    u = torch.randn(3, lorenz63.DIM, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        compute_lorenz_log_posterior(u, lorenz63.Y), compute_value_and_gradient(lorenz63.PROBLEM.log_posterior, u)
    )


@pytest.mark.parametrize(("problem", "view"), [(rosenbrock.PROBLEM, "reversed"), (funnel.PROBLEM, "shuffled")])
def test_faki_beats_eki(problem, view, tmp_path):
    reference = load_reference_draws(problem, tmp_path)[0][:1000]
    eki, faki = (run_trials(problem, reference, 3, view=view, flow=flow).distances for flow in ("identity", "maf"))
    assert np.median(faki) < 0.8 * np.median(eki)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_extreme_members_of_large_ensemble_do_not_derail_flow():
    members = lorenz63.sample_prior(20_000, np.random.default_rng(2))
    result = faki.FAKI(lorenz63.forward, 1.0, correction=None, seed=2).fit(members, lorenz63.Y)
    # The attractor lies within 60 of the origin, and the posterior's mean chi-square is near 1.
    assert np.quantile(abs(result.samples), 0.999) < 100
    assert np.mean((lorenz63.forward(result.samples) - lorenz63.Y) ** 2) < 2
