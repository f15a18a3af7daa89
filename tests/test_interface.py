"""A program written against a release still finds its names and arguments. The interface may grow, and no more."""

import json
import logging
import runpy
from pathlib import Path

import numpy as np
import pytest

import faki

RELEASED = Path(__file__).parent / "released_interface"  # never edit a listing
script = runpy.run_path(str(RELEASED / "listing.py"))
parameters = script["parameters"]

# As the manuals of commits 8631898 and fd2c5f2 gave them. Those of a learnt density are with the stored files' tests.
DIAGNOSTICS = {
    *("nonlinearity", "excess_kurtosis", "linear_gaussian", "collapsed", "poor_fit", "outside_prior"),
    *("uninformed", "failed", "absurd", "left_out", "shrinkage", "refinement"),
}
REFINEMENT = {"sweeps", "settled", "replaced", "mean_shift", "sd_ratio"}
EVIDENCE = {"direct", "unbiased", "path", "path_error", "importance", "importance_error"}


def is_compatible(was, now):
    """Whether every use of the one entry of a listing means the same with the other."""
    if isinstance(was, str) or isinstance(now, str):
        return was == now
    by_position = [parameter for parameter in was if "POSITIONAL" in parameter[1]]
    added = [parameter for parameter in now if parameter not in was]
    return (
        now[: len(by_position)] == by_position
        and all(parameter in now for parameter in was)
        and all(default or kind.startswith("VAR_") for _, kind, *default in added)
    )


def list_broken_names(released, today):
    """The names that no longer serve. Users implement the protocols, so those may not even grow."""
    broken = {name for name, was in released.items() if name not in today or not is_compatible(was, today[name])}
    implemented = (name for name in today if name.rpartition(".")[0] in script["PROTOCOLS"])
    return sorted(broken | {name for name in implemented if today[name] != released.get(name)})


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_released_names_and_signatures_are_kept(path):
    released, today = json.loads(path.read_text()), script["listing"]()
    assert {name: (released.get(name), today.get(name)) for name in list_broken_names(released, today)} == {}


SIGNATURES = {
    "the same": (lambda a, b=1, *, c=2, d=3: 0, True),
    "a new keyword": (lambda a, b=1, *, c=2, new=0, d=3: 0, True),
    "a new last argument": (lambda a, b=1, new=0, *, c=2, d=3: 0, True),
    "any keyword": (lambda a, b=1, *, c=2, d=3, **new: 0, True),
    "reordered keywords": (lambda a, b=1, *, d=3, c=2: 0, True),
    "a removed argument": (lambda a, *, c=2, d=3: 0, False),
    "a removed keyword": (lambda a, b=1, *, c=2: 0, False),
    "a renamed argument": (lambda x, b=1, *, c=2, d=3: 0, False),
    "a renamed keyword": (lambda a, b=1, *, c=2, x=3: 0, False),
    "an argument in between": (lambda a, new=0, b=1, *, c=2, d=3: 0, False),
    "a changed default": (lambda a, b=1, *, c=2, d=4: 0, False),
    "a lost default": (lambda a, b, *, c=2, d=3: 0, False),
    "only by keyword": (lambda a, *, b=1, c=2, d=3: 0, False),
    "only by position": (lambda a, /, b=1, *, c=2, d=3: 0, False),
    "a new required keyword": (lambda a, b=1, *, c=2, d=3, new: 0, False),
}


@pytest.mark.parametrize("change", SIGNATURES)
def test_only_growth_of_signature_passes(change):
    function, allowed = SIGNATURES[change]
    released = {"f": parameters(SIGNATURES["the same"][0])}
    assert list_broken_names(released, {"f": parameters(function)}) == ([] if allowed else ["f"])


def test_other_breaks_are_noticed():
    fit = "faki.flows.Flow.fit"
    released = {"f": parameters(lambda a, b: 0), "x": "attribute", fit: parameters(lambda a: 0)}
    assert list_broken_names(released, released | {"new": "attribute"}) == []
    assert list_broken_names(released, {name: released[name] for name in ("f", fit)}) == ["x"]
    for name, entry in {
        "f": parameters(lambda b, a: 0),
        "x": parameters(lambda: 0),
        fit: parameters(lambda a, new=0: 0),
        "faki.flows.Flow.new": "attribute",
    }.items():
        assert list_broken_names(released, released | {name: entry}) == [name]


def test_classes_keep_their_bases():
    assert issubclass(faki.ModelError, RuntimeError) and issubclass(faki.InversionWarning, UserWarning)
    assert issubclass(faki.EKI, faki.FAKI) and issubclass(faki.GEKI, faki.FAKI)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_documented_diagnostics_and_evidence_are_kept(linear):
    inversion = linear.inversion("FAKI", refine=2, evidence=["unbiased", "path", "importance"], schedule=2)
    result = inversion.fit(linear.prior.sample(40, seed=0), linear.y)
    assert result.diagnostics.keys() >= DIAGNOSTICS and result.diagnostics["refinement"].keys() >= REFINEMENT
    assert result.evidence.keys() >= EVIDENCE


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_diagnostics_documented_by_32989f8_are_kept(linear):
    result = linear.inversion("FAKI", refine="auto").fit(linear.prior.sample(40, seed=0), linear.y)
    search_run_count = sum(record.evaluations for record in result.history if record.kind == "search")
    assert result.diagnostics["search"]["runs"] == search_run_count and "random" in result.diagnostics


def test_logger_of_models_reports_repeated_attempts(caplog):
    outcomes = iter([np.nan, 1.0])
    with caplog.at_level(logging.WARNING, "faki.models"):
        outputs = faki.per_member(lambda x: {"level": next(outcomes)}, retries=1)(np.zeros((1, 1)), names=["a"])
    assert outputs.tolist() == [[1.0]] and list(outputs.output_names) == ["level"]
    assert [record.name.split(".")[:2] for record in caplog.records] == [["faki", "models"]]
