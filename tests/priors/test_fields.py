"""Fields against the Matérn compute_reference_correlation."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import special, stats

import faki
from faki.priors.fields import roots
from faki.priors.fields.correlation import compute_matern
from faki.priors.samples import build_working_coordinates

RANDOM = np.random.default_rng(0).random
MASK = RANDOM((50, 60)) < 0.8


def compute_reference_correlation(distance, nu):
    if nu == math.inf:
        return np.exp(-(distance**2) / 2)
    x = np.maximum(math.sqrt(2 * nu) * distance, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def get_coordinates(prior):
    return build_working_coordinates(prior.sample(2, seed=0), torch.device("cpu"))[0]


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.5, 2.5, 3.3, 31.0, math.inf])
def test_correlation_matches_matern_formula(nu):
    distances = np.geomspace(1e-4, 50, 200)
    np.testing.assert_allclose(
        compute_matern(torch.tensor(distances), nu), compute_reference_correlation(distances, nu), atol=1e-7
    )
    assert compute_matern(torch.zeros(1).double(), nu) == pytest.approx(1)


@pytest.mark.parametrize(
    ("where", "length", "nu", "angle", "method"),
    [
        ((7, 9), (4, 1), 0.5, 30, "Dense"),
        (np.repeat(RANDOM((20, 2)), 2, axis=0), 1e6, math.inf, 0, "Dense"),
        ((2500,), 40, 2.5, 0, "Circulant"),
        ((50, 60), 1e-3, 0.5, 0, "Circulant"),
        ((50, 1, 60), 3, math.inf, 0, "Circulant"),
        (MASK, (9, 4), 2.5, 30, "Circulant"),
        (MASK, 30, 0.5, 0, "Vecchia"),
        ((3, 30, 30), 1e4, 1.5, 0, "Vecchia"),
        (1e6 + RANDOM((2200, 2)), (0.2, 0.05), 1.5, -60, "Vecchia"),
        (np.repeat(RANDOM((1100, 1)), 2, axis=0), 0.01, math.inf, 0, "Vecchia"),
    ],
)
def test_covariances_inverse_and_metric(where, length, nu, angle, method):
    field = faki.Field(where, length, smoothness=nu, angle=angle)
    root, points = field._root, field.indices if field.layout["positions"] is None else where
    assert type(root).__name__ == method and root.dim <= 1.5 * len(points)
    probes = [0, len(points) - 1, len(points) // 2, 17]
    lags = (points - points[probes, None]).astype(float)
    if angle:
        turned = (lags[..., 0] + 1j * lags[..., 1]) * np.exp(-1j * math.radians(angle))
        lags = np.stack([turned.real, turned.imag], axis=-1)
    rows = root.multiply_transposed(torch.tensor(np.arange(len(points)) == np.array(probes)[:, None]).double())
    exact = compute_reference_correlation(np.linalg.norm(lags / length, axis=-1), nu)
    np.testing.assert_allclose(root.multiply(rows), exact, atol=1e-5 if method == "Dense" else 0.01)
    normal = torch.tensor(np.random.default_rng().normal(size=(2, root.dim)))
    values = field.from_normal(normal)
    torch.testing.assert_close(values[:, probes], normal @ rows.T)
    torch.testing.assert_close(field.apply_metric(normal) @ normal.T, values @ values.T)
    actual = field.to_normal(values)
    if method == "Circulant":
        assert (field.from_normal(actual) - values).abs().max() <= 0.01 and actual.square().mean() < 3
    else:
        torch.testing.assert_close(actual, normal)


def test_values_outside_range_have_no_coordinates():
    assert faki.Field((2500,), 40).to_normal(torch.tensor(RANDOM((1, 2500)))).isnan().all()
    assert (
        get_coordinates(faki.Prior({"k": faki.Field(3, 1, log=True)}))
        .invert_parameters(-torch.ones(1, 3).double())
        .isnan()
        .all()
    )


def test_rounding_does_not_change_field():
    points, normal = np.argwhere(MASK).astype(float), torch.tensor(RANDOM((1, MASK.sum())))
    moved = points + 1e-14 * RANDOM(points.shape)
    torch.testing.assert_close(faki.Field(points, 9).from_normal(normal), faki.Field(moved, 9).from_normal(normal))


def test_inaccurate_approximation_warns():
    with pytest.warns(faki.InversionWarning, match="off by up to"):
        roots.select_root(RANDOM((2500, 3)), 10 * np.eye(3), math.inf, False, config=roots.RootConfig(max_cost=0))


def test_circulant_root_inverts_exact_draws():
    cells = np.indices((50, 50)).reshape(2, -1).T
    draws = faki.Prior({"k": faki.Field(cells, 8)}).sample(2, seed=0, like=torch.zeros(1).double()).values
    field = faki.Field((50, 50), 8)
    normal = field.to_normal(draws)
    assert type(field._root).__name__ == "Circulant" and normal.square().mean() < 3
    assert (field.from_normal(normal) - draws).square().mean(1).max() <= 1e-3


def test_masked_entries_of_mask_are_inactive():
    porosity = np.ma.array(np.full((3, 4), 0.2), mask=np.eye(3, 4))
    field = faki.Field(porosity > 0, length=3, mean=porosity)
    np.testing.assert_array_equal(field.layout["mask"], ~porosity.mask)


def test_labelled_arguments_are_aligned_with_where():
    def compute_median(field):
        return field.from_normal(torch.zeros(1, *field.normal_shape).double())[0].tolist()

    wells = pd.DataFrame({"x": [0.0, 1, 5], "y": [2.0, 0, 1]}, index=list("abc"))
    means = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    field = faki.Field(wells, {"y": 9, "x": 4}, mean=means)
    assert compute_median(field) == [1, 2, 3] and field.to_recipe()["length"].tolist() == [4, 9]
    grid = xr.DataArray(np.arange(4.0).reshape(2, 2), {"y": [10, 20], "x": [1, 2]}, ["y", "x"])
    assert compute_median(faki.Field(grid > 0, 1, mean=grid.T[::-1, ::-1])) == [1, 2, 3]
    with pytest.raises(ValueError, match="labels of a Field's sd"):
        faki.Field(wells, 1, sd=means.rename({"a": "d"}))
    with pytest.raises(ValueError, match="different orders"):
        faki.Field(3, 1, mean=means, sd=means.sort_index())


def test_masked_log_field_among_other_entries():
    mask, sd = np.array([[True, False], [True, True]]), np.array([[1, np.nan], [2, 3]])
    field = faki.Field(mask, 2, mean=[1, 2, 3], sd=sd, log=True)
    prior = faki.Prior({"k": field, "n": stats.poisson(3), "s": [field], "a": stats.uniform()}, periodic=["a"])
    assert prior.names[:5] == ["k[0,0]", "k[1,0]", "k[1,1]", "n", "s[0,0,0]"]
    actual, eye = get_coordinates(prior), torch.eye(8).double()
    assert (list(actual.layout), actual.discrete, actual.periodic, actual.columns) == (["k", "s[0]"], (3,), (7,), None)
    assert actual.layout["k"] | {"mask": None} == {"shape": [2, 2], "mask": None, "positions": None, "log": True}
    dense = (actual.to_parameters(eye)[:3, :3].log() - torch.tensor([1, 2, 3])).T
    torch.testing.assert_close(dense.norm(dim=1), torch.tensor([1.0, 2, 3]).double(), atol=1e-5, rtol=0)
    torch.testing.assert_close(actual.apply_metric(eye)[:3, :3], dense.T @ dense / (14 / 3))
    assert prior.sample(3, like=torch.zeros(1)).values.dtype == torch.float32


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize("where", [(4, 5), MASK, RANDOM((6, 2))])
def test_checkpoint_holds_field(where, tmp_path):
    samples = faki.Prior({"k": faki.Field(where, 5, smoothness=math.inf, log=True)}).sample(12, seed=0)
    inversion = faki.EKI(lambda x: x[:, :2], 1.0, seed=0, schedule=1)
    first, again = (inversion.fit(samples, [1.0, 2.0], checkpoint=tmp_path / "run.faki") for _ in range(2))
    np.testing.assert_array_equal(again.samples, first.samples)
    np.testing.assert_allclose(faki.load(tmp_path / "run.faki").result().samples, first.samples)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": (3, 0)}, "at least one cell"),
        ({"where": np.arange(5.0)}, r"x\[:, None\]"),
        ({"where": np.ones((5, 5))}, "mask > 0"),
        ({"where": np.kron([[0, 1, 2], [3, 4, 5]], np.ones((40, 2), int))}, "mask > 0"),
        ({"where": np.repeat([[0, 0, 1], [2, 2, 2], [3, 3, 4]], 9, axis=0)}, "mask > 0"),
        ({"where": RANDOM((30, 20))}, "mask > 0"),
        ({"where": RANDOM((2, 9))}, "a row for each point"),
        ({"where": np.zeros((2, 2), bool)}, "no active cell"),
        ({"where": [[0, 1], [2, np.nan]]}, "row 1"),
        ({"length": [1, 2, 3]}, "one for each axis"),
        ({"length": 0}, "above 0"),
        ({"sd": 0}, "above 0"),
        ({"mean": np.ones((4, 3))}, r"\(3, 4\) or \(12,\)"),
        ({"mean": 1e4, "log": True}, "logarithm"),
        ({"smoothness": math.nan}, "above 0"),
        ({"where": (5,), "angle": 10}, "one axis"),
    ],
)
def test_invalid_input_reports_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        faki.Field(**{"where": (3, 4), "length": 2} | arguments)
