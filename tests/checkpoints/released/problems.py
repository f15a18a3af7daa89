"""The runs that commit 8631898 stored in this folder. `python problems.py`, with that faki installed, stores them."""

import contextlib
import inspect
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import faki

TIMES = np.linspace(0, 3, 6)
Y = np.array([2.05, 1.28, 0.9, 0.52, 0.41, 0.2])
PRIOR = {"size": stats.lognorm(1), "rate": stats.uniform(0, 3)}
NOISE = faki.UnknownNoise(stats.lognorm(1, scale=0.1), ["early"] * 3 + ["late"] * 3)

# name: Gamma, settings, whether the samples are bare, and the model runs after which the job was killed
CASES = {
    "mid-round": (0.05**2, {"shifter": "stochastic"}, True, 2 * 24 + 10),
    "mid-sweep": (0.05**2, {"moves": 1, "refine": 3, "flow": "identity"}, False, 2 * 24 + 10),
    "unknown-noise": (NOISE, {}, False, 2 * 24 + 10),
}


def fit(name, path, calls, limit=None):
    gamma, settings, bare, _ = CASES[name]

    def decay(x):
        if len(calls) == limit:
            raise KeyboardInterrupt
        calls.append(x)
        return x[0] * np.exp(-x[1] * TIMES)

    samples = faki.Prior(PRIOR).sample(24, seed=0)
    if bare:
        samples = faki.PriorSamples(samples.values, bounds=[(0, np.inf), (0, 3)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        return faki.FAKI(faki.per_member(decay), gamma, seed=1, **settings).fit(samples, Y, checkpoint=path)


def surface():
    """Each public name with its parameters, as [name, kind, default], and the public attributes of classes."""
    from faki.storage.tables import read_numbers

    things = {name: getattr(faki, name) for name in faki.__all__ if name != "flows"}
    things |= {f"flows.{name}": getattr(faki.flows, name) for name in faki.flows.__all__}
    things["storage.tables.read_numbers"] = read_numbers
    for name, thing in list(things.items()):
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            parts = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
            things |= {f"{name}.{part}": getattr(thing, part, None) for part in parts if not part.startswith("_")}
    made_by_faki = ("Result", "Run", "InversionWarning", "flows.Flow", "flows.FittedFlow")
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(thing).parameters.values()]
        if callable(thing) and name not in made_by_faki
        else []
        for name, thing in sorted(things.items())
    }


if __name__ == "__main__":
    here = Path(__file__).parent
    for case, (*_, killed) in CASES.items():
        shutil.rmtree(here / case, ignore_errors=True)
        with contextlib.suppress(KeyboardInterrupt):
            fit(case, here / case / "run.faki", [], killed)
        (here / case / "run.faki.lock").unlink(missing_ok=True)
        result = fit(case, None, [])
        result.save(here / case / "result.faki")
    (here / "surface.json").write_text(
        "{\n" + ",\n".join(json.dumps({k: v})[1:-1] for k, v in surface().items()) + "\n}\n"
    )
