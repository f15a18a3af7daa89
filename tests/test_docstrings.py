"""The docstrings' examples run, and every public name describes its parameters and has an example."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.checks.protocol import Finding
from faki.emulators.emulator import Emulator, FittedEmulator, Training
from faki.likelihood_free.chains import Chains
from faki.models import Cluster
from faki.models.members import MemberModel
from faki.report.table import Table
from faki.runs import Runs
from faki.state.history import Record
from faki.storage.tables import read_numbers

SOURCE = Path(faki.__file__).parent
EXPORTED = [getattr(package, name) for package in (faki, faki.flows, faki.likelihoods) for name in package.__all__]
RETURNED = [Runs, Table, Record, Finding, Chains, MemberModel]
PUBLIC = [*filter(callable, EXPORTED), *RETURNED, Cluster, read_numbers, Emulator, FittedEmulator, Training]

SHOWN_BY = {
    faki.flows.FittedFlow: faki.flows.Flow,
    FittedEmulator: Emulator,
    Training: Emulator,
    Chains: faki.pseudo_marginal,
    MemberModel: faki.per_member,
}
NOT_BUILT_BY_USERS = (faki.Run, MemberModel)
INTERNAL = ("Likelihood.bind", "MemberModel.evaluate")


def iterate_examples():
    for path in sorted(SOURCE.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
            yield from (test for test in doctest.DocTestFinder().find(import_module(name)) if test.examples)


def list_methods():
    collected = {}
    for owner in filter(inspect.isclass, PUBLIC):
        for name, method in inspect.getmembers(owner, lambda part: inspect.isfunction(part) or inspect.ismethod(part)):
            if (not name.startswith("_") or name == "__call__") and method.__qualname__ not in INTERNAL:
                collected[method.__qualname__] = method
    return [pytest.param(method, id=name) for name, method in collected.items()]


def list_undocumented(thing):
    """The parameters that are neither in backticks nor the head of an entry. A class may leave them to its parent."""
    if not (thing.__doc__ or "").strip() or thing.__doc__.startswith(f"{thing.__name__}("):  # a dataclass's own
        return ["the docstring"]
    function = thing.__init__ if inspect.isclass(thing) else thing
    if (
        thing in NOT_BUILT_BY_USERS
        or getattr(thing, "_is_protocol", False)
        or not inspect.isfunction(getattr(function, "__func__", function))
    ):
        return []
    text = "\n".join(part.__doc__ or "" for part in getattr(thing, "__mro__", [thing]))
    named = re.findall(r"`(\w+)[`(]", text) + ", ".join(re.findall(r"^ +(\w+(?:, \w+)*): ", text, re.M)).split(", ")
    return [name for name in inspect.signature(function).parameters if name not in (*named, "self") and name[0] != "_"]


def has_example(thing):
    return any(example.want for example in doctest.DocTestParser().get_examples(thing.__doc__ or ""))


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize("example", list(iterate_examples()), ids=lambda example: example.name)
def test_docstring_example_output_matches(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example sees what the package's docstring says it assumes, and the name that it documents.
    defined_names = {name: value for name, value in example.globs.items() if name == example.name.rpartition(".")[2]}
    example.globs = {"__name__": "example", "faki": faki, "np": np, "stats": stats, "torch": torch, **defined_names}
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not failed, "".join(report)


@pytest.mark.parametrize("thing", [*PUBLIC, *list_methods()], ids=lambda thing: thing.__qualname__)
def test_docstring_names_every_parameter(thing):
    assert list_undocumented(thing) == []


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__qualname__)
def test_there_is_example_with_its_output(thing):
    assert has_example(SHOWN_BY.get(thing, thing))


def test_incomplete_docstring_is_detected():
    def poor(members, step, seed):
        """Move the `members` by one step.

        >>> poor([], 1, seed=0)
        """

    assert list_undocumented(poor) == ["step", "seed"]
    assert not has_example(poor)
    assert list_undocumented(lambda: None) == ["the docstring"]
