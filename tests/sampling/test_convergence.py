"""The tests for mixing and for outlier chains."""

import numpy as np
import pytest
import torch
from scipy import stats

from faki.sampling import convergence
from faki.sampling.convergence import find_outliers
from faki.sampling.metropolis import Particles
from tests.sampling.harness import draw_normal


def draw_array(*shape, seed=0):
    return draw_normal(*shape, seed=seed).numpy()


def test_drift_is_detected_and_false_alarms_are_rare():
    pairs = [(draw_array(300, 5, seed=seed), draw_array(300, 5, seed=seed + 100)) for seed in range(60)]
    assert sum(convergence.has_drifted(*pair) for pair in pairs) <= 8
    before, fresh = pairs[0]
    assert convergence.has_drifted(before, fresh + 0.4 * np.eye(5)[2]) and convergence.has_drifted(before, fresh * 1.4)


def test_correlation_in_any_column_is_detected():
    before, fresh = draw_array(300, 5), draw_array(300, 5, seed=1)
    assert convergence.Dependence(before, fresh).is_negligible()
    assert not convergence.Dependence(before, 0.6 * before + 0.8 * fresh).is_negligible()
    assert not convergence.Dependence(before, np.c_[fresh[:, 1:], before[:, 4:]]).is_negligible()


def test_autocorrelation_matches_spearman_and_is_one_for_constant():
    before = draw_array(300, 3) * [1, 1, 0]
    after = before + draw_array(300, 3, seed=1) * [1, 3, 0]
    expected = [stats.spearmanr(before[:, column], after[:, column]).statistic for column in range(2)]
    np.testing.assert_allclose(convergence.Dependence(before, after).correlations, [*expected, 1])


@pytest.mark.parametrize("jitter", [0, 0.01])
def test_frozen_fifth_of_members_is_detected(jitter):
    before, after = draw_array(200, 5), draw_array(200, 5, seed=1)
    after[:40] = before[:40] + jitter * after[:40]
    assert convergence.Dependence(before, after).correlations.mean() < 0.3
    assert not convergence.Dependence(before, after).is_negligible()


def test_importance_weights_detect_missing_tail():
    members, weighted = draw_array(200, 2), 2 * draw_array(600, 2, seed=1)
    log_weights = -3 / 8 * (weighted**2).sum(1)
    assert not convergence.is_tail_missing(members, weighted, log_weights)
    assert convergence.is_tail_missing(members[members[:, 0] < 1.2], weighted, log_weights)


@pytest.mark.parametrize("shape", ["funnel", "broad mode"])
def test_only_negligible_mode_is_outlier(shape):
    u = draw_normal(1000, 11)
    log_scale = 1.5 * u[:, 10] if shape == "funnel" else 2.3 * (u[:, 10] > 0)
    members = u[:, :10] * log_scale.exp()[:, None]
    log_likelihood = -u[:, :10].square().sum(1) / 2 - 10 * log_scale
    members[:30], log_likelihood[:30] = 50 + u[:30, :10], -80
    lost = find_outliers(members, torch.zeros(1000), log_likelihood, log_likelihood)
    assert lost[:30].all() and lost[30:].sum() <= 2


@pytest.mark.parametrize(
    ("kept", "width", "mixed", "agreed"), [(0.3, 1, True, True), (0.97, 1, False, True), (0, 1.3, True, False)]
)
def test_cycles_end_when_two_populations_have_mixed_and_agree(kept, width, mixed, agreed):
    seeds = iter(range(2, 100))

    def cycle(populations):
        noises = [(1 - kept**2) ** 0.5 * scale * draw_normal(2000, 3, seed=next(seeds)) for scale in (1, width)]
        return [
            Particles(kept * population.points + noise, None)
            for population, noise in zip(populations, noises, strict=True)
        ]

    _, mixing = convergence.run_until_mixed(
        [Particles(draw_normal(2000, 3, seed=seed), None) for seed in (0, 1)], cycle, 1
    )
    assert (mixing.decorrelated, mixing.disagreement < 1.3) == (mixed, agreed)
    assert (next(seeds) < 2 + 2 * 7) == (mixed and agreed)
