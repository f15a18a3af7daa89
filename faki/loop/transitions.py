"""Which phase follows which. Every method of faki is a path through this table.

A phase that the settings do not ask for is skipped, as if it had finished. Before the stopping rule is met, its status
is TEMPERING instead, if it has a transition for that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from faki.loop import builders
from faki.loop.state import State
from faki.phases.protocol import Phase, Status
from faki.state.problem import Problem


class PhaseEntry(NamedTuple):
    state_field: str  # of `State`
    build: Callable[[Problem, State], Phase[Any]]


PHASES = {
    "kalman": PhaseEntry("kalman", builders.build_kalman),
    "sweeps": PhaseEntry("mcmc", builders.build_sweeps),
    "sweep_search": PhaseEntry("search", builders.build_sweep_search),
    "collection": PhaseEntry("mcmc", builders.build_collection),
    "importance": PhaseEntry("importance", builders.build_importance),
    "emulation": PhaseEntry("emulation", builders.build_emulation),
    "emulator_search": PhaseEntry("search", builders.build_emulator_search),
    "forecast": PhaseEntry("forecast", builders.build_forecast),
    "correction": PhaseEntry("correction", builders.build_correction),
    "correction_emulation": PhaseEntry("emulation", builders.build_emulation),
    "correction_search": PhaseEntry("search", builders.build_correction_search),
    "correction_forecast": PhaseEntry("forecast", builders.build_forecast),
    "pilot": PhaseEntry("kalman", builders.build_pilot),
    "simulation": PhaseEntry("simulation", builders.build_simulation),
}

TRANSITIONS: dict[tuple[str, Status], str | None] = {
    # FAKI, EKI and GEKI, with any sweeps at each temperature and at the end
    ("kalman", Status.TEMPERING): "sweeps",
    ("kalman", Status.FINISHED): "sweeps",
    ("sweeps", Status.TEMPERING): "kalman",
    ("sweeps", Status.FINISHED): "sweep_search",
    ("sweep_search", Status.MODES_MISSING): "sweeps",
    ("sweep_search", Status.FINISHED): "collection",
    ("collection", Status.FINISHED): "importance",
    ("importance", Status.FINISHED): "correction",
    # The correction of Kalman steps by an emulator. Where it fails, the result is the Kalman members.
    ("kalman", Status.BIASED): "correction",
    ("correction", Status.FINISHED): None,
    ("correction", Status.BIASED): "correction_emulation",
    ("correction_emulation", Status.FINISHED): "correction_search",
    ("correction_emulation", Status.FAILED): None,
    ("correction_emulation", Status.STOCHASTIC): None,
    ("correction_search", Status.MODES_MISSING): "correction_emulation",
    ("correction_search", Status.FINISHED): "correction_forecast",
    ("correction_forecast", Status.FINISHED): None,
    # An emulator of the outputs
    ("emulation", Status.FINISHED): "emulator_search",
    ("emulation", Status.FAILED): "kalman",
    ("emulation", Status.STOCHASTIC): "simulation",
    ("emulator_search", Status.MODES_MISSING): "emulation",
    ("emulator_search", Status.FINISHED): "forecast",
    ("forecast", Status.FINISHED): "sweeps",
    # A learnt density of a simulator's data, after a few Kalman steps that locate the posterior
    ("pilot", Status.TEMPERING): "pilot",
    ("pilot", Status.FINISHED): "simulation",
    ("simulation", Status.FINISHED): None,
}


def select_first_phase(problem: Problem, state: State) -> str:
    if problem.settings.emulator is None or state.is_fallback:
        return "kalman"
    if problem.likelihood.has_density:
        return "emulation"
    return "pilot" if builders.can_learn_density(problem, state) else "kalman"
