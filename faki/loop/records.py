"""Building the history from the phases' `Info`.

Scalars that no decision needs stay on the device, as 0-d tensors in the newest records. The loop reads them back with
the next round's outputs, and `read_history` does so for anyone else.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from faki.loop.state import State
from faki.numerics.devices import read_back
from faki.phases.protocol import Info, Outcome
from faki.state.batch import Batch
from faki.state.history import Record
from faki.state.problem import Problem

type History = tuple[Record, ...]


def update_history(problem: Problem, state: State, outcome: Outcome[Any], batch: Batch | None) -> History:
    """The history after `outcome`. The record that a `batch` gave rise to accounts for its model runs."""
    history, ensemble = state.history, outcome.ensemble
    if outcome.revised_info and history and history[-1].kind == outcome.revised_info["kind"]:
        revised: Info = outcome.revised_info | {"spread": problem.compute_spread(ensemble.members)}
        history = (*history[:-1], replace(history[-1], **revised))
    if outcome.info is None:
        return history
    info: Info = outcome.info | {"spread": problem.compute_spread(ensemble.members), "evaluations": 0}
    if batch is not None:
        info |= {name: getattr(batch, name) for name in ("failed", "absurd", "failure")}
        info["evaluations"] = len(batch.outputs)
    return (*history, Record(round=state.round, beta=ensemble.beta, **info))


def read_history(state: State) -> State:
    """`state`, with Python scalars throughout its history."""
    values = read_back(collect_tensors(state.history))
    return replace(state, history=fill_values(state.history, values)) if values else state


def collect_tensors(history: History) -> dict[tuple[int, str], Tensor]:
    """The tensors in the records of the last round, by record index and field name."""
    tensors: dict[tuple[int, str], Tensor] = {}
    for index in reversed(range(len(history))):
        if history[index].round != history[-1].round:
            break
        tensors |= {(index, name): value for name, value in vars(history[index]).items() if isinstance(value, Tensor)}
    return tensors


def fill_values(history: History, values: Mapping[Any, Any]) -> History:
    """`history`, with `values` in place of the tensors that `collect_tensors` finds."""
    filled = list(history)
    for index, name in collect_tensors(history):
        filled[index] = replace(filled[index], **{name: values[index, name]})
    return tuple(filled)
