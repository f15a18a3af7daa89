"""Run all checks, resolve their findings against each other and the settings, and compute the verdict."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from faki.checks.emulation import EmulationCheck, ForecastCheck, SimulationCheck, check_correction, check_prior_source
from faki.checks.kalman import BiasCheck, ScatterCheck
from faki.checks.mcmc import MCMCCheck, SearchCheck
from faki.checks.noise import check_noise
from faki.checks.protocol import Check, CheckContext, Finding, Weight
from faki.checks.registry import FINDINGS
from faki.checks.rendering import render_finding
from faki.checks.run_status import FailureCheck, TerminationCheck, check_inputs
from faki.checks.spread import SpreadCheck
from faki.checks.support import SupportCheck
from faki.loop.state import State
from faki.state.problem import Problem
from faki.state.settings import Settings

CHECKS: tuple[Check, ...] = (
    TerminationCheck(),
    check_inputs,
    EmulationCheck(),
    check_correction,
    check_prior_source,
    ForecastCheck(),
    SimulationCheck(),
    ScatterCheck(),
    MCMCCheck(),
    SearchCheck(),
    FailureCheck(),
    SpreadCheck(),
    SupportCheck(),
    BiasCheck(),
    check_noise,
)


def run_checks(
    problem: Problem, state: State, correction: dict[str, Any] | None = None
) -> tuple[list[Finding], dict[str, Any]]:
    """The findings, most severe first, and the diagnostics behind them."""
    context = CheckContext(problem, state)
    context.diagnostics["correction"] = correction
    with np.errstate(all="ignore"):  # constant columns and failed runs give NaN, which the checks allow for
        findings = [finding for check in CHECKS for finding in check(context)]
    settings = copy(problem.settings)
    settings.refine = context.refine or settings.refine
    findings = [drop_applied_remedies(finding, settings, context.can_localise) for finding in findings]
    findings = sorted(drop_superseded(findings), key=lambda finding: get_args(Weight).index(finding.weight))
    return findings, context.diagnostics


def compute_verdict(findings: Sequence[Finding]) -> str:
    weights = {finding.weight for finding in findings}
    if "fault" in weights:
        return "unreliable"
    return "reliable" if "passed" in weights and "doubt" not in weights else "approximate"


def drop_superseded(findings: Sequence[Finding]) -> list[Finding]:
    """Remove the findings, and then the advice, that the registry declares to be superseded by others."""
    dropped = {code for finding in findings for code in FINDINGS[finding.code].supersedes.get(finding.weight, ())}
    kept = [finding for finding in findings if finding.code not in dropped]
    silenced = {code for finding in kept for code in FINDINGS[finding.code].supersedes_advice}
    return [_replace_action(finding, (), action="none") if finding.code in silenced else finding for finding in kept]


def drop_applied_remedies(finding: Finding, settings: Settings, can_localise: bool) -> Finding:
    """Remove the remedies that `settings` already have. If none remains, advise more members."""
    remaining = tuple(remedy for remedy in finding.remedies if not _is_applied(*remedy, settings))
    if remaining == finding.remedies:
        return finding
    if remaining:
        return _replace_action(finding, remaining, action="remaining_remedies")
    return _replace_action(finding, (), action="more_members", can_localise=can_localise)


def _is_applied(name: str, value: str | int, settings: Settings) -> bool:
    """A count that exceeds the recommended `value` satisfies the remedy too."""
    current = getattr(settings, name)
    return current is not None and bool(current >= value if isinstance(value, int) else current == value)


def _replace_action(finding: Finding, remedies: tuple[Any, ...], **values: Any) -> Finding:
    return render_finding(replace(finding, values=(finding.values or {}) | values, remedies=remedies))
