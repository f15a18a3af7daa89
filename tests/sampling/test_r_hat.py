import numpy as np
import pytest
from scipy.signal import lfilter

from faki.sampling.convergence import compute_multivariate_ess, compute_r_hat


def draw_autoregressive(correlations, n, chains=4):
    noise = np.random.default_rng(0).standard_normal((len(correlations), chains, n))
    return np.stack([lfilter([1], [1, -rho], e) for rho, e in zip(correlations, noise, strict=True)], -1)


def test_r_hat_matches_arviz():
    arviz = pytest.importorskip("arviz")
    draws = draw_autoregressive([0.0, 0.9, 0.99], 300).round(1)
    draws[0, :, 0] *= 3
    assert compute_r_hat(draws) == pytest.approx([float(arviz.rhat(draws[..., k])) for k in range(3)])


@pytest.mark.parametrize("correlations", [[0.0], [0.5, 0.9], [0.99, 0.98, 0.9]])
def test_ess_of_mixed_autoregressions(correlations):
    rho, d = np.array(correlations), len(correlations)
    mixing = np.random.default_rng(1).standard_normal((d, d)) * np.logspace(-9, 9, d)
    exact = 80_000 * np.prod((1 - rho) / (1 + rho)) ** (1 / d)
    assert compute_multivariate_ess(draw_autoregressive(rho, 20_000) @ mixing) == pytest.approx(exact, rel=0.2)


def test_chains_in_different_places_are_flagged():
    draws = draw_autoregressive([0.0], 500) + 10 * np.arange(4)[:, None, None]
    assert compute_r_hat(draws) > 2
    assert compute_multivariate_ess(draws) < 10


def test_chains_that_never_moved():
    draws = np.full((2, 50, 3), 0.1)
    assert np.isinf(compute_r_hat(draws)).all()
    assert compute_multivariate_ess(draws) == 1


def test_ess_is_at_most_number_of_points_visited():
    draws = np.zeros((1, 1000, 1))
    draws[0, 500] = 1
    assert compute_multivariate_ess(draws) == 3
