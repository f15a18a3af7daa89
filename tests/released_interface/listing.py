"""The public interface as plain data. `python listing.py COMMIT`, with that faki installed, writes COMMIT.json.

A listing maps each name to its parameters, as [name, kind] or [name, kind, default]; or to "attribute" if it is not
called, or to "type" if only faki makes one. A name such as `result.runs` stands for an object that a user gets back.
"""

import inspect
import json
import sys
import warnings
from importlib import import_module
from pathlib import Path
from types import FunctionType

import numpy as np
from scipy import stats

import faki

# Documented import paths, beside the `__all__` of each of PACKAGES.
PACKAGES = ["faki", "faki.flows", "faki.likelihoods"]
PATHS = {
    "faki.checks.protocol": ["Finding"],
    "faki.likelihood_free.chains": ["Chains"],
    "faki.models": ["Cluster", "command", "per_member", "umbridge"],
    "faki.report.table": ["Table"],
    "faki.runs": ["Runs"],
    "faki.state.history": ["Record"],
    "faki.storage.tables": ["read_numbers"],
    "faki.emulators.emulator": ["Emulator", "FittedEmulator", "Training"],
}
PROTOCOLS = (
    "faki.flows.Flow",
    "faki.flows.FittedFlow",
    "faki.emulators.emulator.Emulator",
    "faki.emulators.emulator.FittedEmulator",
)
MADE_BY_FAKI = (
    *("faki.Result", "faki.Run", "faki.InversionWarning", "faki.runs.Runs", "faki.report.table.Table"),
    *("faki.checks.protocol.Finding", "faki.likelihood_free.chains.Chains", "faki.state.history.Record"),
    *PROTOCOLS,
)
# They have no underscore, but are undocumented, and only faki's own loop uses them.
INTERNAL = (
    *("faki.Likelihood.bind", "Likelihood().bind", "per_member().evaluate", "command().evaluate"),
    "faki.InternalVariability.bind",
    *(f"faki.Field.{name}" for name in ("discrete", "from_normal", "link", "marginals", "metric", "places")),
    *("faki.Field.recipe", "faki.Field.to_normal"),
)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name] + [repr(p.default)] * (p.default is not p.empty) for p in found if p.name != "self"]


def members(name, thing, inherited=object):
    """The public parts of a class or an object, with no property evaluated."""
    parts = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - set(dir(inherited))
    listing = {}
    for part in parts:
        if not part.startswith("_") or part in ("__call__", "__len__"):
            own = inspect.getattr_static(thing if inspect.isclass(thing) else type(thing), part, None)
            method = isinstance(own, FunctionType | classmethod | staticmethod)
            listing[f"{name}.{part}"] = parameters(getattr(thing, part)) if method else "attribute"
    return listing


def imported():
    paths = {package: import_module(package).__all__ for package in PACKAGES} | PATHS
    return {f"{path}.{name}": getattr(import_module(path), name) for path, names in paths.items() for name in names}


def returned():
    """An object of each kind that users get back, or whose attributes its class does not show."""
    prior = faki.Prior({"a": stats.norm()})
    samples = prior.sample(20, seed=0)
    result = faki.load(Path(__file__).parents[1] / "checkpoints" / "fd2c5f2" / "result-emulation.faki")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        chains = faki.pseudo_marginal(lambda theta, rng: 0.0, prior, chains=2, draws=20, warmup=20, seed=0)
    return {
        "prior": prior,
        "prior.sample()": samples,
        "run": faki.FAKI(None, 1.0).start(samples, [0.0]),
        "result": result,
        "result.runs": result.runs,
        "result.history[0]": result.history[0],
        "result.findings[0]": result.findings[0],
        "pseudo_marginal()": chains,
        "per_member()": faki.per_member(np.sum),
        "command()": faki.command([sys.executable]),
        "Likelihood()": faki.Likelihood(lambda outputs, y: -abs(outputs - y)),
        "ModelError()": faki.ModelError("failed"),
    }


def listing():
    found = {}
    for name, thing in imported().items():
        found[name] = "type" if name in MADE_BY_FAKI else parameters(thing) if callable(thing) else "attribute"
        if inspect.isclass(thing) and name not in ("faki.Result", "faki.Run"):
            found |= members(name, thing, Exception if issubclass(thing, Exception) else object)
    for name, thing in returned().items():
        found = members(name, thing, Exception if isinstance(thing, Exception) else object) | found
    return {name: found[name] for name in sorted(found) if name not in INTERNAL}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in listing().items())
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
