"""A problem as arrays and JSON, with no function and no device, and the way back."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

from faki.flows import MAF, Identity
from faki.kalman.localisation import MatrixTaper
from faki.likelihoods.gamma_forms import bind_likelihood, restore_likelihood
from faki.likelihoods.likelihood import Data
from faki.numerics.arrays import Format, to_tensor
from faki.priors import Prior, PriorSamples
from faki.priors.prior import describe_prior, rebuild_prior
from faki.state.problem import Problem, Summary
from faki.state.settings import DistanceLocalisation, Settings

_CUSTOM_PREFIX = "own "  # precedes the class name of a user's object, which a file cannot hold
_PROBE_COUNT = 16  # members at which a prior's functions are recorded, to recognise them again


def describe_problem(problem: Problem) -> dict[str, Any]:
    """The keys are the names that a user knows these things by."""
    probes, settings = problem.initial[:_PROBE_COUNT], problem.settings
    uses_density = settings.sweeps_wanted or settings.emulator is not None
    description = {
        "settings": _describe_settings(problem),
        "prior_samples": problem.initial,
        "prior": describe_prior(problem.coordinates),
        "prior values": problem.coordinates.to_parameters(probes),
        "log_density": problem.coordinates.log_density(probes) if uses_density else None,
        "array type": problem.format.describe(),
        "names": problem.names,
        "y": problem.data.y,
        "observation names": problem.data.labels,
        "shape of y": list(problem.raw.shape),
        "Gamma": problem.likelihood.describe(),
        "noise groups": list(problem.likelihood.names),
        "summary": problem.summary is not None,
        "metadata": {  # not compared: a resumed run takes the stored values
            "salt": problem.salt,
            "raw names": problem.raw.labels,
            "units": list(problem.raw.units),
            "positional labels": dict(problem.raw.positional_labels),
            "defaults": [field.name for field in fields(Settings) if is_default(settings, field.name)],
        },
    }
    return dict(_convert_tuples(description))


def is_default(settings: Settings, name: str) -> bool:
    value, default = getattr(settings, name), getattr(Settings(), name)
    return type(value) is type(default) and value == default


def rebuild_problem(
    stored: dict[str, Any],
    array_format: Format,
    prior: Prior | PriorSamples | None,
    summary: Summary | None,
    Gamma: object,
    objects: dict[str, object],
) -> Problem:
    """The inverse of `describe_problem`, given again whatever was a function. `objects` are settings of that sort."""
    if stored["summary"] and summary is None:
        raise ValueError("This run has a summary function, which a file cannot hold. Pass it as summary=.")
    settings = {name: objects.get(name) or restore_setting(name, value) for name, value in stored["settings"].items()}
    y, shape = stored["y"], tuple(stored["shape of y"])
    units = stored["metadata"].get("units", ())
    data = Data(y, stored["observation names"], shape, array_format, units)
    data.positional_labels.update(stored["metadata"].get("positional labels", {}))
    data = replace(data, shape=tuple(y.shape), units=()) if stored["summary"] else data
    raw = Data(y.new_zeros(math.prod(shape)), stored["metadata"].get("raw names"), shape, array_format, units)
    return Problem(
        settings=Settings(**settings),  # type: ignore[arg-type]
        seed=stored["settings"]["seed"],
        coordinates=rebuild_prior(stored, array_format, prior),
        initial=stored["prior_samples"],
        names=stored["names"],
        data=data,
        raw=raw if stored["summary"] else data,
        likelihood=restore_likelihood(stored["Gamma"], stored["noise groups"], data)
        if Gamma is None
        else bind_likelihood(Gamma, data),
        summary=summary,
    )


def restore_setting(name: str, value: Any) -> Any:
    """A setting from its description."""
    if isinstance(value, str) and value.startswith(_CUSTOM_PREFIX):
        raise ValueError(f"This run has its {value} as its {name}, which a file cannot hold. Pass it as {name}=.")
    if name == "flow" and isinstance(value, dict):
        return MAF(**value)
    if name == "localisation" and isinstance(value, dict):
        return MatrixTaper(**{key: part.cpu() for key, part in value.items()})
    if name == "localisation" and isinstance(value, list):
        return DistanceLocalisation(value[0], value[1], float(value[2]))
    return value


def _convert_tuples(node: Any) -> Any:
    """`node` with lists for tuples, as the descriptions of every format have."""
    if isinstance(node, dict):
        return {key: _convert_tuples(item) for key, item in node.items()}
    return [_convert_tuples(item) for item in node] if isinstance(node, list | tuple) else node


def _describe_settings(problem: Problem) -> dict[str, Any]:
    settings, flow = problem.settings, problem.flow
    values = {field.name: getattr(settings, field.name) for field in fields(Settings)}
    del values["device"], values["progress"]
    values |= {"seed": problem.seed, "evidence": list(settings.estimators)}
    if type(flow) is MAF and flow.transform is None:
        values["flow"] = asdict(flow)
    elif isinstance(flow, Identity):
        values["flow"] = "identity"
    elif not isinstance(settings.flow, str):
        values["flow"] = _CUSTOM_PREFIX + type(flow).__name__
    if not isinstance(settings.emulator, str | None):
        values["emulator"] = _CUSTOM_PREFIX + type(settings.emulator).__name__
    if isinstance(settings.localisation, DistanceLocalisation):
        values["localisation"] = [to_tensor(part, "localisation") for part in vars(settings.localisation).values()]
    if isinstance(taper := settings.localisation, MatrixTaper):
        values["localisation"] = {part.name: getattr(taper, part.name).double() for part in fields(taper)}
    return values
