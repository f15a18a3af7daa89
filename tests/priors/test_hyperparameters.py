"""Facies, and fields whose length, mean or sd has a distribution."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.numerics.arrays import Format
from faki.priors.fields.correlation import compute_matern
from faki.priors.prior import get_coordinates
from faki.priors.quantiles import update_hyperparameters

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

LENGTH = stats.lognorm(0.6, scale=4)


def compute_correlations(first, second, length, smoothness=1.5):
    distances = np.linalg.norm(first[:, None] - second, axis=2)
    return compute_matern(torch.tensor(distances / length), smoothness).numpy()


@pytest.mark.parametrize("smoothness", [0.5, 1.5, math.inf])
def test_covariance_is_that_of_each_members_hyperparameters(smoothness):
    field = faki.Field((9, 8), LENGTH, mean=stats.norm(3, 2), sd=stats.lognorm(0.5), smoothness=smoothness)
    for score in (-2.4, 0.22, 1.1):
        normal = torch.cat([torch.tensor([score, 0.5, -2.0]).repeat(72, 1), torch.eye(72)], dim=1).double()
        root = (field.from_normal(normal).numpy() - 4) / math.exp(-1)
        exact = compute_correlations(field.indices, field.indices, 4 * math.exp(0.6 * score), smoothness)
        np.testing.assert_allclose(root.T @ root, exact, atol=0.01)


@pytest.mark.parametrize("kind", ["mask", "points"])
def test_unknown_length_on_irregular_cells_has_its_covariance(kind):
    rng = np.random.default_rng(0)
    where = rng.random((9, 8)) < 0.7 if kind == "mask" else rng.uniform(0, 9, (50, 2))
    positions = np.argwhere(where) if kind == "mask" else where
    field, count = faki.Field(where, LENGTH), len(positions)
    for score in (-2.4, 0.22, 1.1):
        root = field.from_normal(torch.cat([torch.full((count, 1), score), torch.eye(count)], dim=1).double()).numpy()
        exact = compute_correlations(positions, positions, 4 * math.exp(0.6 * score))
        np.testing.assert_allclose(root.T @ root, exact, atol=0.01)


def test_facies_are_truncated_gaussian_field():
    gaussian = faki.Prior({"k": faki.Field((5, 4), 2, mean=1)}).sample(50, seed=0).values
    rock = faki.Field((5, 4), 2, mean=1, thresholds=[0.5, 2], values=[7, 1e-6, 3])
    expected = np.select([gaussian <= 0.5, gaussian <= 2], [7, 1e-6], 3)
    np.testing.assert_array_equal(faki.Prior({"k": rock}).sample(50, seed=0).values, expected)


def test_posterior_of_unknown_mean_is_exact():
    field, y = faki.Field(4, 1e-3, mean=stats.norm(1, 2)), np.array([2.0, 5.5, 4.5, 4.0])  # independent cells
    result = faki.FAKI(lambda k: k, 1.0, seed=0).fit(faki.Prior({"k": field}).sample(1000, seed=0), y)
    variance = 1 / (1 / 4 + 4 / 2)
    assert abs(result["k.mean"].mean() - variance * (1 / 4 + y.sum() / 2)) < 4 * math.sqrt(variance / 1000)
    assert result["k.mean"].std() == pytest.approx(math.sqrt(variance), rel=4 / math.sqrt(2000))


def test_vecchia_root_with_unknown_length_has_its_covariance():
    field, probes = faki.Field((42, 50), LENGTH), [0, 1000, 2099]
    normal = torch.cat([torch.full((2100, 1), 0.22), torch.eye(2100)], dim=1).double()
    root = field.from_normal(normal).numpy()
    exact = compute_correlations(field.indices[probes], field.indices, 4 * math.exp(0.6 * 0.22))
    np.testing.assert_allclose(root[:, probes].T @ root, exact, atol=0.01)


def test_centred_update_keeps_parameters_and_prior():
    prior = faki.Prior({"a": stats.norm(), "k": faki.Field(5, LENGTH, mean=stats.norm(), sd=stats.lognorm(0.5))})
    coordinates, generator = get_coordinates(prior, Format.of(0.0)), torch.Generator().manual_seed(0)
    members = start = torch.randn((4000, prior.dim), generator=generator, dtype=torch.float64)
    for _ in range(15):
        members = update_hyperparameters(coordinates, members, generator)
    torch.testing.assert_close(coordinates.to_parameters(members), coordinates.to_parameters(start), atol=1e-5, rtol=0)
    assert (members - start)[:, 1:4].std(0).min() > 0.4
    assert members.mean(0).abs().max() < 4.5 / math.sqrt(4000) and (members.std(0) - 1).abs().max() < 4.5 / math.sqrt(
        8000
    )


def test_hyperparameters_are_reported_and_stored_but_not_passed_to_model(tmp_path):
    rock = faki.Field((3, 2), LENGTH, mean=stats.norm(), thresholds=[0.0], values=[1.0, stats.uniform(4, 2)])
    members = faki.Prior({"a": stats.norm(), "k": rock}).sample(30, seed=0)
    inversion = faki.EKI(lambda x: x @ np.ones((7, 1)), 4.0, schedule=1, seed=0)
    result = inversion.fit(members, [15.0], checkpoint=tmp_path / "run.faki")
    assert list(result.hyperparameters) == ["k.length", "k.mean", "k.values[1]"] and "k.mean" in result.summary()
    assert ((result["k"] == 1) | (result["k"] == result["k.values[1]"][:, None, None])).all()
    result.save(tmp_path / "result.faki")
    for restored in (faki.load(tmp_path / "run.faki").result(), faki.load(tmp_path / "result.faki")):
        np.testing.assert_allclose(restored["k.mean"], result["k.mean"])
        np.testing.assert_allclose(restored.samples, result.samples)
    maps = [axes.images[0].get_array() for axes in result.plot("field").axes if axes.images]
    np.testing.assert_allclose(maps, [(result["k"] == 1).mean(0), (result["k"] != 1).mean(0)])
    reusing = faki.FAKI(None, 4.0, emulator="auto", seed=0).start(members, [15.0], reuse=result)
    assert len(reusing.result().runs) == len(result.runs)
    with pytest.raises(ValueError, match=r"localisation cannot update k\.length"):
        faki.EKI(None, 4.0, localisation="adaptive").start(members, [15.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": stats.norm([1, 2])}, "mean cannot be used: it must be one-dimensional"),
        ({"length": stats.norm(5, 1)}, "length must be positive"),
        ({"sd": stats.uniform(-1, 2)}, "sd must be positive"),
        ({"thresholds": [0]}, "both thresholds and values"),
        ({"thresholds": [1, 0], "values": [1, 2, 3]}, "ascending"),
        ({"thresholds": [0], "values": [1, 2, 3]}, "a list of 2"),
        ({"thresholds": [0], "values": [1, math.nan]}, "finite"),
        ({"thresholds": [0], "values": [1, 2], "log": True}, "log must be False"),
    ],
)
def test_invalid_arguments_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        faki.Field(**{"where": (3, 4), "length": 2} | arguments)
