"""Priors from fewer samples than parameters."""

import numpy as np
import pytest
import torch

import faki
from faki.priors.dependence import join_dependent_groups
from faki.priors.prior import build_clipped_normal
from faki.priors.samples import build_working_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
NAMES = [f"{stem}[{index}]" for index in range(150) for stem in "kr"]  # interleaved


def draw_samples(count, seed=0):
    """Two correlated groups: log-normal and clipped at ±1.5 sds, and normal."""
    normal = np.random.default_rng(seed).normal(size=(count, 151, 2))
    normal = (normal[:, 1:] + normal[:, :1]) / np.sqrt(2)
    return np.stack([np.exp(normal[..., 0].clip(-1.5, 1.5)), 3 * normal[..., 1]], axis=-1).reshape(count, -1)


def get_coordinates(prior):
    return build_working_coordinates(prior.sample(2, seed=0), torch.device("cpu"))[0]


@pytest.mark.parametrize("declared", [False, True])
def test_bounds_logs_and_groups_are_kept(declared):
    bounds = [np.exp([-1.5, 1.5]), (-np.inf, np.inf)] * 150 if declared else None
    given = draw_samples(120)
    with pytest.warns(faki.InversionWarning, match="2 independent groups.*outside the samples' span"):
        prior = faki.Prior.from_samples(faki.PriorSamples(given, NAMES, bounds))
    actual, values = get_coordinates(prior), prior.sample(4000).values
    assert actual.blocks == [slice(0, 119), slice(119, 238)]
    logs, known = np.log(values[:, ::2]), np.log(given[:, ::2])
    assert (np.abs(logs).max(0) <= 1.5 + 1e-12).mean() > 0.97  # a bound that one sample at most is on is not seen
    assert (np.abs(logs) > 1.4999).mean() == pytest.approx((np.abs(known) > 1.4999).mean(), abs=0.025)
    np.testing.assert_allclose(np.cov(logs.T), np.cov(known.T), atol=0.15)
    np.testing.assert_allclose(np.corrcoef(values[:, 1::2].T), np.corrcoef(given[:, 1::2].T), atol=0.09)
    assert abs(np.corrcoef(logs.mean(1), values[:, 1::2].mean(1))[0, 1]) < 0.08


def test_dependent_stems_make_one_block_unless_groups_are_given():
    given = draw_samples(100)
    given[:, 1::2] += 3 * np.log(given[:, ::2])
    samples = faki.PriorSamples(given, NAMES)
    assert get_coordinates(faki.Prior.from_samples(samples)).blocks == [slice(0, 99)]
    assert faki.Prior.from_samples(samples, groups=np.arange(300) % 2).dim == 198
    with pytest.raises(ValueError, match="each of the 300 columns"):
        faki.Prior.from_samples(samples, groups=["k", "r"])


def test_metric_is_that_of_dense_map():
    given = np.random.default_rng(0).normal(size=(12, 30)) * np.arange(1, 31)
    actual = get_coordinates(faki.Prior.from_samples(given, groups=[0] * 25 + [1] * 5))
    eye = torch.eye(16).double()
    dense = actual.to_parameters(eye) - actual.to_parameters(0 * eye)
    for columns in (slice(0, 25), slice(25, 30)):
        dense[:, columns] /= np.sqrt(given[:, columns].var(0, ddof=1).mean())
    torch.testing.assert_close(actual.apply_metric(eye), dense @ dense.T)


def test_only_draws_within_span_are_inverted():
    prior = faki.Prior.from_samples(faki.PriorSamples(draw_samples(40), NAMES))
    actual, draws_from_prior = get_coordinates(prior), torch.tensor(prior.sample(5, seed=0).values)
    torch.testing.assert_close(
        actual.to_parameters(actual.invert_parameters(draws_from_prior)), draws_from_prior, atol=0.01, rtol=0.01
    )
    assert actual.invert_parameters(torch.tensor(draw_samples(2, seed=1))).isnan().all()


def test_constants_steps_uniforms_and_dependent_columns():
    rng = np.random.default_rng(0)
    smooth = rng.normal(size=(400, 5)) @ rng.normal(size=(5, 60))
    given = np.column_stack([smooth, np.full(400, 7.0), rng.random(400) < 0.2, rng.random(400)])
    prior = faki.Prior.from_samples(faki.PriorSamples(given, bounds=[(None, None)] * 62 + [(0, 1)]))
    constant, step, uniform = prior.sample(4000).values[:, 60:].T
    assert prior.dim == 7 and set(constant) == {7} and set(step) == {0, 1}
    assert step.mean() == pytest.approx(given[:, 61].mean(), abs=0.03)
    assert uniform.min() > 1e-9 and uniform.max() < 1 - 1e-9 and uniform.std() == pytest.approx(12**-0.5, abs=0.03)


def test_low_rank_prior_is_stable_under_rounding_and_stored(tmp_path):
    given, again = (faki.Prior.from_samples(draw_samples(20) * factor).sample(12, seed=0) for factor in (1, 1 + 1e-15))
    np.testing.assert_allclose(given.values, again.values, rtol=1e-7)
    result = faki.EKI(lambda x: x[:, :2], 1.0, seed=0, schedule=1).fit(given, [1, 2], checkpoint=tmp_path / "run.faki")
    np.testing.assert_allclose(faki.load(tmp_path / "run.faki").result().samples, result.samples)


def test_groups_that_samples_show_to_be_correlated_are_joined():
    values = torch.randn(300, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values[:, 30:] += values[:, :10]
    assert join_dependent_groups(values, torch.arange(40) // 10).tolist() == [0] * 10 + [1] * 10 + [2] * 10 + [0] * 10


def test_clipped_normal_is_inverted_and_stored(tmp_path):
    blocks, bounds = [([0, 2], [[1, 0.8], [0.8, 1]])], [(0.5, 9), (-9, 9), (-9, 9), (-9, 1)]
    prior = build_clipped_normal(
        list("abcd"), [0, 1, 2, 0], [1, 0.1, 1, 1], [True, False, False, False], bounds, blocks, "kkkk"
    )
    members, actual = prior.sample(50, seed=0), get_coordinates(prior)
    assert actual.blocks == [slice(0, 2), slice(2, 4)] and members.values[:, 0].min() == pytest.approx(0.5)
    np.testing.assert_allclose(
        actual.to_parameters(actual.invert_parameters(torch.tensor(members.values))), members.values, atol=0.01
    )
    faki.EKI(None, 1.0).start(members, [0.0]).save(tmp_path / "run")
    np.testing.assert_array_equal(faki.load(tmp_path / "run").ask(), members.values)
