import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from faki.errors import InversionWarning
from faki.labels.containers import flatten
from faki.models import per_member
from faki.models.evaluate import evaluate
from faki.models.tasks import Round

NAN = np.nan
MEMBERS = np.arange(8.0).reshape(4, 2)
RECORDS = np.array([(1, [2, 3]), (4, [5, 6])], dtype=[("a", "i4"), ("k", "f4", 2)])


def run(model, members=MEMBERS, names=("a", "b"), **options):
    return evaluate(model, members, Round(0, 1, names, **options))


def fail_if_called(members):
    pytest.fail("the model was run again")


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ({"b": 1, "a": [2, 3]}, {"b": 1, "a[0]": 2, "a[1]": 3}),
        ({"m": np.array([[1, 2], [3, 4]]).T}, {"m[0,0]": 1, "m[0,1]": 3, "m[1,0]": 2, "m[1,1]": 4}),
        ({"well": {"north": 1}, "flow": pd.Series([2], ["may"])}, {"well[north]": 1, "flow[may]": 2}),
        ({"a": None, "b": np.ma.masked, "c": [np.ma.masked, 1]}, {"a": NAN, "b": NAN, "c[0]": NAN, "c[1]": 1}),
        ({"a": torch.ones(()).requires_grad_(), "b": 0.1}, {"a": 1, "b": 0.1}),
        (pd.Series([1, None], ["b", "a"], dtype="Int64"), {"b": 1, "a": NAN}),
        (pd.Series([1, pd.NA], ["b", "a"], dtype=object), {"b": 1, "a": NAN}),
        (pd.DataFrame({"u": [1, 2], "v": [3.5, 4]}, [7, 5]), {"u[7]": 1, "v[7]": 3.5, "u[5]": 2, "v[5]": 4}),
        (RECORDS[0], {"a": 1, "k[0]": 2, "k[1]": 3}),
    ],
)
def test_one_member_is_flattened_with_its_names(value, expected):
    values, names = flatten(value, batched=False)
    assert names == list(expected)
    assert_array_equal(values, list(expected.values()))


@pytest.mark.parametrize(
    "value",
    [
        {"a": [1, 4], "k": [[2, 3], [5, 6]]},
        {"a": pd.Series([1, 4], [9, 8]), "k": torch.tensor([[2, 3], [5, 6]])},
        pd.DataFrame([[1, 2, 3], [4, 5, 6]], columns=["a", "k[0]", "k[1]"]),
        [{"a": 1, "k": [2, 3]}, pd.Series([6, 4, 5], ["k[1]", "a", "k[0]"])],
        RECORDS,
    ],
)
def test_every_batched_container_gives_same_table(value):
    values, names = flatten(value, batched=True)
    assert (values.tolist(), names) == ([[1, 2, 3], [4, 5, 6]], ["a", "k[0]", "k[1]"])


@pytest.mark.parametrize(
    ("value", "batched", "message"),
    [
        ({"a": 1j}, False, "'a' must hold real.*complex"),
        ({"a": torch.tensor(1j)}, False, "complex"),
        ({"a": "1.5"}, False, "real numbers"),
        (pd.Series(["1.5"]), False, "real numbers"),
        (pd.Series([1j]), False, "complex"),
        (pd.DataFrame({"day": pd.to_datetime(["2020-01-01"]), "flow": [1]}), True, "'day' must hold real"),
        ({"k": [1], "k[0]": 2}, False, r"'k\[0\]' is used more than once"),
        ({"a": [1, 2], "b": [1, 2, 3]}, True, "'b' .* a row for each member"),
        ({"a": 1}, True, "a row for each member"),
        ([{"a": 1}, [2]], True, "member 1 have no names"),
        ({}, False, "empty"),
    ],
)
def test_lossy_conversion_is_rejected(value, batched, message):
    with pytest.raises((TypeError, ValueError), match=message):
        flatten(value, batched)


def test_unlabelled_values_pass_through():
    for value in (MEMBERS, [[1, 2]], None, torch.ones(2)):
        values, names = flatten(value, batched=True)
        assert values is value and names is None


@pytest.mark.parametrize("members", [MEMBERS, torch.tensor(MEMBERS)])
def test_members_are_aligned_by_name_also_from_journal(tmp_path, members):
    def model(x):
        return {0: {"v": x[1]}, 2: {"v": x[1], "u": x[0]}, 4: {"u": x[0], "v": x[1]}, 6: x}[int(x[0])]

    for f in (model, fail_if_called):
        outputs, failures, names = run(per_member(f), members, journal=tmp_path, shape=(2,))
        assert type(outputs) is type(members) and names == ["v", "u"]
        assert_array_equal(outputs, [[1, NAN], [3, 2], [5, 4], [NAN, NAN]])
        assert list(failures) == [3] and "most members' have names" in failures[3]


def test_unnamed_outputs_follow_data_order():
    model = per_member(lambda x: x if x[0] else {"later": 9, "v": x[1], "u": x[0]})
    outputs, failures, names = run(model, shape=(2,), observed=["u", "v"])
    assert not failures
    assert_array_equal(outputs[:, [names.index("u"), names.index("v")]], MEMBERS)


def test_repeated_labels_of_series_keep_all_their_values():
    outputs, _, names = run(
        per_member(lambda x: pd.Series([*x, 9], list("aab")).iloc[[0, 1, 2] if x[0] else [2, 0, 1]])
    )
    assert names == list("aab")
    assert_array_equal(outputs, np.column_stack([MEMBERS, [9] * 4]))


def test_named_batch_of_any_width_is_journalled(tmp_path):
    for model in (lambda x: {"sum": x.sum(1), "k": x}, fail_if_called):
        outputs, _, names = run(model, journal=tmp_path, shape=(1,))
        assert (outputs[1].tolist(), names) == ([5, 2, 3], ["sum", "k[0]", "k[1]"])


def test_sorted_index_is_ignored_unless_data_have_it():
    model, members = per_member(lambda x: pd.Series(x).sort_values()), np.array([[1.0, 2.0], [4.0, 3.0]])
    with pytest.warns(InversionWarning, match="by position"):
        assert run(model, members, observed=()).outputs.tolist() == [[1, 2], [3, 4]]
    assert_array_equal(run(model, members, observed=["1", "0"]).outputs, members)


def test_named_array_drops_names_when_columns_may_move():
    outputs = per_member(lambda x: pd.Series(x, ["v", "u"]))(MEMBERS)
    assert isinstance(outputs, np.ndarray) and np.array_equal(outputs, MEMBERS)
    for same in (outputs, outputs[1:], outputs[[0, 2]], outputs.copy(), np.exp(outputs + 1)):
        assert flatten(pickle.loads(pickle.dumps(same)), batched=True)[1] == ["v", "u"]
    assert flatten(outputs[0], batched=False)[1] == ["v", "u"]
    for other in (outputs[:, ::-1], outputs[:2].T, outputs @ np.eye(2), np.sort(outputs), outputs.cumsum(1)):
        assert flatten(other, batched=True)[1] is None
    assert flatten(outputs[0][::-1], batched=False)[1] is None
    tensor = per_member(lambda x: {"v": x[0]})(torch.tensor(MEMBERS))
    assert isinstance(tensor, torch.Tensor) and flatten(tensor, batched=True)[1] == ["v"]


def test_matrices_keep_their_shape():
    assert run(per_member(lambda x: np.outer(x, [1, 2, 3])), shape=(2, 3)).outputs.shape == (4, 2, 3)
    frames = per_member(lambda x: pd.DataFrame({"u": x, "v": -x}))(MEMBERS)
    assert_array_equal(frames, np.stack([MEMBERS, -MEMBERS], axis=2))
    assert flatten(frames, batched=True)[1] == ["u[0]", "v[0]", "u[1]", "v[1]"]


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_named_parameters_are_gathered_and_discrete_ones_are_integers(kind):
    seen = []
    names = ["k[1]", "n", "k[0]", "rate", "m[0,0]", "m[1,0]", "gap[1]"]
    model = per_member(lambda p: seen.append(p) or sum(range(p["n"] + 1)), named=True)
    members = kind([[1.5, 3, 0.5, 2, 7, 8, 9]])
    assert run(model, members, names, integers=["n", "m[0,0]", "m[1,0]"]).outputs.tolist() == [[6]]
    (p,) = seen
    assert set(p) == {*names, "k", "m"} and not isinstance(p["rate"], int)
    assert (p["k"].tolist(), p["k[1]"], type(p["k"])) == ([0.5, 1.5], 1.5, type(members))
    assert str(p["m"].tolist()) == "[[7], [8]]"
