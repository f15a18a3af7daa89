"""Whole fits with other hyperparameters than the defaults, which no setting of `FAKI` reaches."""

from dataclasses import replace
from typing import Any

import pytest

from faki.loop.state import State
from faki.loop.transitions import PHASES
from faki.state.problem import Problem


def override_config(monkeypatch: pytest.MonkeyPatch, phase_name: str, **changes: Any) -> None:
    """Let the loop build the phase `phase_name` with `changes` to its configuration."""
    entry = PHASES[phase_name]

    def build_phase(problem: Problem, state: State) -> Any:
        phase: Any = entry.build(problem, state)
        return replace(phase, config=replace(phase.config, **changes))

    monkeypatch.setitem(PHASES, phase_name, entry._replace(build=build_phase))
