"""Labelled inputs give the answer of plain ones in the right order and unit, or say why they cannot."""

import sys
from collections import namedtuple
from contextlib import nullcontext
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import faki
from faki.storage.tables import read_numbers

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = faki.Prior({"a": stats.norm(0, 3), "b": stats.norm(0, 3)}).sample(8, seed=0)
DESIGN = np.column_stack([np.ones(4), np.arange(4.0)])
Y, VARIANCES = np.array([1.1, 1.4, 2.1, 2.4]), np.array([0.01, 0.04, 0.09, 0.16])
DAYS, NAMES = pd.date_range("2020-01-11", periods=4), list("pqrs")
GRID = {"site": ["north", "south"], "year": [2000, 2001]}
Record = namedtuple("Record", "s r q p")


class Quantity:
    """As much of pint's as faki relies on. A unit is a length's name and a power."""

    __array_ufunc__ = None

    def __init__(self, magnitude, units):
        self.magnitude, self.units = magnitude, units

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.magnitude)

    def to(self, units):
        (ours, power), (theirs, other) = ((text.rstrip("2"), 1 + text.endswith("2")) for text in (self.units, units))
        if power != other:
            raise TypeError("other dimensions")
        metres = {"m": 1, "cm": 0.01, "ft": 0.3048}
        return Quantity(self.magnitude * (metres[ours] / metres[theirs]) ** power, units)

    def __sub__(self, other):
        return Quantity(self.magnitude - other.magnitude, self.units)

    def __pow__(self, power):
        return Quantity(self.magnitude**power, self.units + "2" * (power == 2))


def predict_line(x):
    return x @ DESIGN.T


def fit(model, y, gamma=VARIANCES, members=MEMBERS, **settings):
    return faki.EKI(model, gamma, schedule=1, shifter="square_root", seed=0, **settings).fit(members, y)


def join_doubts(result):
    return " ".join(
        str(finding) for finding in result.findings if (finding.code, finding.weight) == ("labels", "doubt")
    )


@cache
def compute_plain_mean():
    return fit(predict_line, Y).mean


def assert_plain_answer(result, doubt=""):
    assert_allclose(result.mean, compute_plain_mean(), rtol=1e-8)
    assert doubt in join_doubts(result) and bool(doubt) == bool(join_doubts(result))


def wrap_outputs(wrap):
    return faki.per_member(lambda x: wrap(predict_line(x)))


def label_by_grid(values):
    return xr.DataArray(values.reshape(2, 2), coords=GRID)


def label_by_day(values):
    return xr.DataArray(values, coords={"day": DAYS})


def to_feet(values):
    return Quantity(values / 0.3048, "ft")


@pytest.mark.parametrize(
    ("model", "y", "gamma"),
    [
        (wrap_outputs(lambda v: pd.Series(v, DAYS)[::-1]), pd.Series(Y, DAYS.strftime("%Y-%m-%d")), VARIANCES),
        (wrap_outputs(lambda v: pd.Series(v, DAYS)[::-1]), pd.Series(Y, DAYS.strftime("%d/%m/%Y")), VARIANCES),
        (wrap_outputs(lambda v: pd.Series(v, DAYS)[::-1]), pd.Series(Y, DAYS.tz_localize("Europe/Berlin")), VARIANCES),
        (wrap_outputs(lambda v: label_by_day(v)[::-1]), label_by_day(Y), label_by_day(VARIANCES)[::-1]),
        (
            lambda x: xr.DataArray(predict_line(x), {"day": DAYS}, ("member", "day"))[:, ::-1],
            pd.Series(Y, DAYS),
            VARIANCES,
        ),
        (wrap_outputs(lambda v: label_by_grid(v).T[::-1]), label_by_grid(Y), label_by_grid(VARIANCES).T),
        (lambda x: predict_line(x).reshape(-1, 2, 2), label_by_grid(Y), VARIANCES.reshape(2, 2)),
        (predict_line, label_by_day(Y), xr.DataArray(np.diag(VARIANCES), {"day": DAYS, "other": DAYS})[::-1]),
        (wrap_outputs(lambda v: xr.Dataset({"h": label_by_day(v)[::-1]})), pd.DataFrame({"h": Y}, DAYS), VARIANCES),
        (
            wrap_outputs(lambda v: {"v": v[2:], "u": v[:2]}),
            {"u": pd.Series(Y[:2], DAYS[:2]), "v": pd.Series(Y[2:], DAYS[2:])},
            {"v": VARIANCES[2:], "u": VARIANCES[:2]},
        ),
        (wrap_outputs(lambda v: Record(*v[::-1])), pd.Series(Y, NAMES), VARIANCES),
        (lambda x: to_feet(predict_line(x)), Quantity(Y, "m"), Quantity(1e4 * VARIANCES, "cm2")),
        (
            wrap_outputs(lambda v: [to_feet(one) for one in v]),
            Quantity(Y, "m"),
            Quantity(1e4 * np.diag(VARIANCES), "cm2"),
        ),
        (
            wrap_outputs(lambda v: {"later": to_feet(1.0), "v": to_feet(v[2:]), "u": v[:2]}),
            {"u": Quantity(Y[:2], "m"), "v": Quantity(100 * Y[2:], "cm")},
            faki.BlockDiagonal([np.diag(VARIANCES[:2]), Quantity(np.diag(VARIANCES[2:]), "m2")]),
        ),
    ],
)
def test_labels_and_units_are_matched(model, y, gamma):
    assert_plain_answer(fit(model, y, gamma))


def test_unit_without_counterpart_is_doubt():
    assert_plain_answer(fit(predict_line, Y, Quantity(VARIANCES, "m2")), "y has none")


def test_variances_may_inherit_units_attribute_of_y():
    for units in ("m", "m^2", "m²"):
        assert_plain_answer(
            fit(
                predict_line, label_by_day(Y).assign_attrs(units="m"), label_by_day(VARIANCES).assign_attrs(units=units)
            )
        )


@pytest.mark.parametrize(
    ("model", "y", "gamma", "message"),
    [
        (
            wrap_outputs(lambda v: pd.Series(v, DAYS.shift(2))),
            pd.Series(Y, DAYS.tz_localize("UTC")),
            1,
            "lack '2020-01-11",
        ),
        (lambda x: {"u": x[:, 0]}, pd.Series(Y, NAMES), 1, "are 'u', and those of y are 'p', 'q', 'r', 's'"),
        (wrap_outputs(lambda v: pd.Series(v, DAYS.shift(9))), pd.Series(Y, DAYS), 1, "outputs do not match those of y"),
        (predict_line, pd.Series(Y, NAMES), pd.Series(VARIANCES, DAYS), "labels of Gamma do not match"),
        (wrap_outputs(lambda v: pd.Series(v, NAMES)), Y, pd.Series(VARIANCES, NAMES[::-1]), "different orders"),
        (
            wrap_outputs(lambda v: pd.Series(v, NAMES)),
            pd.Series(Y),
            pd.Series(VARIANCES, NAMES[::-1]),
            "different orders",
        ),
        (wrap_outputs(lambda v: label_by_grid(v).T), Y.reshape(2, 2), label_by_grid(VARIANCES), "different orders"),
        (
            predict_line,
            Y,
            faki.likelihoods.student_t(pd.Series(Y, NAMES), pd.Series(Y, NAMES)[::-1]),
            "different orders",
        ),
        (
            predict_line,
            Y,
            faki.LowRankPlusDiagonal(pd.Series(Y, NAMES), pd.DataFrame(Y, NAMES)[::-1]),
            "different orders",
        ),
        (wrap_outputs(lambda v: pd.Series(v, v.round(3))), pd.Series(Y, DAYS), 1, "outputs do not match those of y"),
        (
            lambda x: {"p": pd.Series(x[:, 0], list("abcdefgh")), "q": pd.Series(x[:, 1], list("hgfedcba"))},
            {"p": 1, "q": 2},
            1,
            "no labels on the members",
        ),
        (lambda x: pd.DataFrame(predict_line(x)).sort_values(0), Y, 1, "sort_index"),
        (predict_line, [*Y[:3], -9999], 1, r"y\[3\] is -9999, a common marker"),
        (predict_line, np.float32([-999.9, -999.9, 1, 2]), 1, r"y\[0\] is -999.9, a common marker"),
        (predict_line, dict(zip(NAMES, [1, 1e20, 2, 3], strict=True)), 1, r"y\['q'\] is 1e\+20"),
        (
            lambda x: xr.DataArray(predict_line(x), attrs={"units": "cm"}),
            label_by_day(Y).assign_attrs(units="m"),
            1,
            "'cm'.*'m'",
        ),
        (predict_line, Quantity(Y, "m"), Quantity(0.1, "m"), "whose square a variance needs"),
        (lambda x: Quantity(predict_line(x), "m2"), Quantity(Y, "m"), 1, "does not fit 'm'"),
        (lambda x: xr.DataArray(np.ones((8, 3, 2)), dims=("j", "u", "v")), np.ones((2, 3)), 1, "shape"),
        (lambda x: {"p": x[:, 0]}, pd.Series(Y, ["p"] * 4), None, "draw each replicate"),
    ],
)
def test_conflicting_inputs_raise(model, y, gamma, message):
    members = MEMBERS if gamma is not None else faki.Prior({"a": stats.norm()}).sample(30, seed=0)
    with pytest.raises(ValueError, match=message):
        fit(model, y, gamma, members)


def test_doubt_lowers_verdict_and_survives_loading(tmp_path):
    members = faki.Prior({"a": stats.norm(0, 3), "b": stats.norm(0, 3)}).sample(30, seed=0)
    inversion = faki.FAKI(
        lambda x: pd.DataFrame(predict_line(x), columns=NAMES), VARIANCES, emulator="auto", draws=200, seed=0
    )
    assert inversion.fit(members, pd.Series(Y, NAMES)).verdict == "reliable"
    inversion = faki.FAKI(predict_line, Quantity(VARIANCES, "m2"), emulator="auto", draws=200, seed=0)
    assert inversion.fit(members, Y, checkpoint=tmp_path / "run").verdict == "approximate"
    assert "y has none" in join_doubts(faki.load(tmp_path / "run").result())


def test_stored_run_keeps_units_after_rejected_round(tmp_path):
    y = dict(zip(NAMES, (Quantity(value, "m") for value in Y), strict=True))
    faki.EKI(None, VARIANCES, schedule=1, shifter="square_root", seed=0).start(MEMBERS, y).save(tmp_path / "run")
    run = faki.load(tmp_path / "run")
    with pytest.raises(ValueError, match="shape"):
        run.tell(to_feet(predict_line(run.ask())[1:]))
    run.tell(to_feet(predict_line(run.ask())))
    assert_plain_answer(run.result())


@pytest.mark.parametrize("times", [[3, 1], [3, 1, 3, 1]])
def test_replicated_measurements_share_output(times):
    model = faki.per_member(lambda x: pd.Series(predict_line(x)[times], times))
    result = fit(model, pd.Series(Y, [1, 1, 3, 3]), {1: 0.01, 3: 0.04})
    assert_allclose(result.mean, fit(lambda x: predict_line(x)[:, [1, 1, 3, 3]], Y, [0.01, 0.01, 0.04, 0.04]).mean)
    assert not join_doubts(result)


def test_likelihood_takes_its_arguments_in_unit_of_y():
    plain = fit(predict_line, Y, faki.likelihoods.censored(0.5, lower=1.2))
    converted = fit(
        predict_line, Quantity(Y, "m"), faki.likelihoods.censored(Quantity(50, "cm"), lower=Quantity(120, "cm"))
    )
    assert_allclose(converted.mean, plain.mean)


@pytest.mark.skipif(sys.platform == "win32", reason="needs awk")
@pytest.mark.parametrize(
    ("labels", "order", "options", "error"),
    [
        ("srqp", [3, 2, 1, 0], {}, ""),
        ("srqp", [3, 2, 1, 0], {"read": partial(read_numbers, missing=[-9999]), "names": ["b", "a"]}, ""),
        ("pqrz", [0, 1, 2, 3], {}, "lack 's'"),
        ("zzzz", [0, 1, 2, 3], {}, "do not match those of y"),
    ],
)
def test_program_is_read_by_labels_that_it_writes(tmp_path, labels, order, options, error):
    rows = (f'printf "{label} %.17g\\n", {{{{a}}}} + {t} * ({{{{b}}}})' for label, t in zip(labels, order, strict=True))
    model = faki.command(["awk", f"BEGIN {{ {'; '.join(rows)} }}"], output="stdout.log", folder=tmp_path, **options)
    with pytest.raises(ValueError, match=error) if error else nullcontext():
        assert_plain_answer(fit(model, pd.Series(Y, NAMES)))


def test_names_and_bounds_of_samples_are_matched():
    frame = pd.DataFrame({"share": [0.2, 0.4], "depth": [0.5, 0.7]})
    table = pd.DataFrame({"low": [0.1, 0], "high": [9, 1]}, ["depth", "share"])
    for bounds in (table, table.T, {"depth": (0.1, 9), "share": (0, 1)}):
        assert faki.PriorSamples(frame, bounds=bounds).bounds == [(0, 1), (0.1, 9)]
    assert faki.PriorSamples(frame, names=["depth", "share"]).values[0].tolist() == [0.5, 0.2]
    assert faki.PriorSamples(Quantity(frame.values, "m"), bounds=[(0, Quantity(200, "cm"))] * 2).bounds[0] == (0, 2)
    with pytest.raises(ValueError, match="'dpeth'"):
        faki.PriorSamples(frame, bounds={"share": (0, 1), "dpeth": (0, 9)})


def test_positions_are_matched():
    def fit_localised(parameters, observations):
        choice = faki.DistanceLocalisation(parameters, observations, 4.0)
        return (
            faki.EKI(predict_line, 0.1, schedule=1, localisation=choice, seed=0).fit(MEMBERS, pd.Series(Y, NAMES)).mean
        )

    assert_allclose(fit_localised({"b": 3, "a": 0}, pd.Series(range(4), NAMES)[::-1]), fit_localised([0, 3], range(4)))


def test_statistics_are_matched_without_inversion():
    rows = np.random.default_rng(0).normal(Y, 1, (50, 4))
    named = faki.abc_log_likelihood(pd.DataFrame(rows, columns=NAMES).iloc[:, ::-1], pd.Series(Y, NAMES), 1.0, seed=0)
    assert named == pytest.approx(faki.abc_log_likelihood(rows, Y, 1.0, seed=0))


def test_marker_among_similar_values_is_measurement():
    assert_allclose(fit(lambda x: predict_line(x) - 1000.1, Y - 1000.1).mean, fit(predict_line, Y).mean)


def test_order_of_gamma_is_checked_after_loading(tmp_path):
    faki.EKI(None, pd.Series(VARIANCES, NAMES), seed=0).start(MEMBERS, Y).save(tmp_path / "run")
    run = faki.load(tmp_path / "run")
    with pytest.raises(ValueError, match="different orders"):
        run.tell(pd.DataFrame(predict_line(run.ask()), columns=NAMES[::-1]))


def test_rows_are_aligned_by_label():
    samples = pd.DataFrame(MEMBERS.values, list("abcdefgh"), ["a", "b"])
    outputs = pd.DataFrame(predict_line(samples.values), samples.index, NAMES)
    y, expected = pd.Series(Y, NAMES), faki.GaussianApproximation(samples.values, outputs.values, VARIANCES, Y).mean
    for shuffled in (outputs[::-1], {name: outputs[name].sample(frac=1, random_state=ord(name)) for name in NAMES}):
        assert_allclose(faki.GaussianApproximation(samples, shuffled, VARIANCES, y).mean, expected)
    with pytest.raises(ValueError, match="rows of outputs lack 'a'"):
        faki.GaussianApproximation(samples, outputs.rename({"a": "z"}), VARIANCES, y)
    inversion = faki.FAKI(predict_line, VARIANCES, emulator="auto", max_evaluations=0, seed=0)
    ordered, reversed_ = (inversion.fit(MEMBERS, y, reuse=(samples, rows)).mean for rows in (outputs, outputs[::-1]))
    assert_allclose(reversed_, ordered)


def test_columns_of_factor_are_aligned_between_entries():
    factor, y = pd.DataFrame(DESIGN, columns=["offset", "drift"]), {"u": Y[:2], "v": Y[2:]}
    parts = {"v": factor[2:].reset_index(drop=True).iloc[:, ::-1], "u": factor[:2]}
    expected = fit(predict_line, Y, np.diag(VARIANCES) + DESIGN @ DESIGN.T).mean
    assert_allclose(fit(predict_line, y, faki.LowRankPlusDiagonal(VARIANCES, parts)).mean, expected)


def test_statistics_need_one_order_when_observed_ones_have_no_labels():
    simulations = pd.DataFrame(np.random.default_rng(0).normal(Y, 1, (50, 4)), columns=NAMES)
    with pytest.raises(ValueError, match="different orders"):
        faki.abc_log_likelihood(simulations, Y, 1.0, scale=pd.Series(VARIANCES, NAMES)[::-1])


def test_wasserstein_aligns_columns():
    samples = pd.DataFrame(DESIGN, columns=["a", "b"])
    assert faki.wasserstein(samples, samples[["b", "a"]]) == 0


@pytest.mark.parametrize("initial", [{"b": 20.5, "a": 0.5}, pd.DataFrame({"b": [20.5, 20.6], "a": [0.5, 0.6]})])
def test_initial_points_are_aligned_with_prior(initial):
    prior, points = faki.Prior({"a": stats.uniform(0, 1), "b": stats.uniform(20, 1)}), []
    faki.pseudo_marginal(
        lambda x: points.append(x) or 0.0, prior, initial=initial, draws=20, warmup=0, chains=2, seed=0
    )
    assert_allclose(points[0], [0.5, 20.5])
