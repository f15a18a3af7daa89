"""Findings from their codes and values, rendered in the terms of one interface."""

import json
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from faki.checks.protocol import Finding, Weight
from faki.checks.registry import ACTIONS, FINDINGS, SHARED_CASES, Action

# The phrases that depend on the interface. The command line has a table with the same keys.
PYTHON_TERMS = {
    "setting": "{name}={value}",
    "settings": "{}",
    "gamma": "Gamma",
    "prior": "a faki.Prior",
    "forecasts": "result.forecasts",
    "predict": "the model on the samples, with result.predict(model)",
    "data_and_outputs": "y with result.runs.outputs",
    "raise_cap": "Raise the cap; a checkpoint resumes",
    "allow_runs": "Allow it more model runs",
    "continue_run": "Go on with ask and tell",
    "resume": "resume its checkpoint",
    "reuse": "pass this result as reuse=",
    "discard_run": "Start again without the checkpoint",
    "set_bounds": (
        "Pass PriorSamples(values, bounds=...), or for an earlier posterior Prior.from_samples(result).sample(J)"
    ),
    "or_transform": ", or use Prior.from_transform",
    "use_discrete": "Use a faki.Prior with a discrete distribution, or Prior.from_samples(samples).sample(J)",
    "use_simulator": "use GEKI",
    "use_likelihood": "use FAKI, with the variance of the measurements as Gamma",
    "use_variability": "give faki.InternalVariability as Gamma",
    "use_summary": "pass them as summary=",
    "check_units": "Check the units; plain numbers in Gamma are variances",
    "check_noise_size": "Check that Gamma is a variance and not far too small",
    "known_noise": "a known Gamma",
    "unknown_noise": "UnknownNoise",
    "infer_noise": "UnknownNoise infers the noise level, and its known= adds to a Gamma",
    "student_t": "faki.likelihoods.student_t",
    "autocorrelated": "faki.likelihoods.autocorrelated",
    "negative_binomial": "faki.likelihoods.negative_binomial",
    "custom_likelihood": "a faki.Likelihood",
}


def create_finding(code: str, weight: Weight | None = None, **values: Any) -> Finding:
    """The finding `code` with its declared remedies, rendered for Python. `values` are JSON scalars."""
    weights = FINDINGS[code].weights
    if weight is not None and weight not in weights:
        raise ValueError(f"The finding {code!r} has the weights {weights}, got weight={weight!r}.")
    declared = _get_action(code, values).remedies
    remedies = tuple((name, values[name] if value is None else value) for name, value in declared.items())
    return render_finding(Finding(code, weight or weights[0], "", "", values, remedies))


def render_finding(finding: Finding, terms: Mapping[str, str] = PYTHON_TERMS) -> Finding:
    """The finding with `seen` and `advice` in `terms`. One that has no values keeps its stored text."""
    if finding.values is None:
        return finding
    settings = (terms["setting"].format(name=name, value=json.dumps(value)) for name, value in finding.remedies)
    values = finding.values | {
        "terms": SimpleNamespace(**terms),
        "remedies": terms["settings"].format(" and ".join(settings)),
    }
    cases = {**SHARED_CASES, **FINDINGS[finding.code].cases}

    class Fields:
        def __getitem__(self, name: str) -> Any:
            return cases[name].get(values.get(name), "").format_map(self) if name in cases else values[name]

    seen, advice = FINDINGS[finding.code].seen, _get_action(finding.code, values).template
    return replace(finding, seen=seen.format_map(Fields()), advice=advice.format_map(Fields()).strip())


def list_warnings(findings: list[Finding]) -> list[str]:
    """The text of every finding but those of passed tests."""
    return [str(finding) for finding in findings if finding.weight != "passed"]


def _get_action(code: str, values: dict[str, Any]) -> Action:
    return ACTIONS[values["action"]] if values.get("action") else FINDINGS[code].action
