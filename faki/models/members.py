"""A batched model that runs each member separately, journals it, and stops early if every run fails."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from faki.errors import InversionWarning, ModelError
from faki.labels.alignment import find_column_order
from faki.labels.containers import align_members, is_leftover_index
from faki.labels.interop import attach_names, is_tensor, to_numpy
from faki.models import interop
from faki.models.dispatch import Dispatcher, Listener, StallMonitor
from faki.models.journal import Journal, open_journal
from faki.models.tasks import Evaluation, MachineFailure, Outcome, Round, Task, Work

_REPEAT_KEY = -1  # among the member indices of a round's tasks
# The latest direct call's member count and failures, for a batched function that wraps a `MemberModel`.
wrapped_failures: ContextVar[tuple[int, dict[int, str]]] = ContextVar("wrapped_failures")

_log = logging.getLogger("faki.models")


class MemberModel:
    """What `per_member` and `command` return: a model to pass as `forward`, or to call on a batch of members."""

    def __init__(self, build_work: Callable[[Round], Work], dispatcher: Dispatcher) -> None:
        self._build_work, self._dispatcher = build_work, dispatcher
        self._call_count = 0
        self.stall_monitor = StallMonitor()

    def __call__(
        self, members: Any, rng: Any = None, *, names: Sequence[str] | None = None, integers: Sequence[str] = ()
    ) -> Any:
        """Outputs (J, m) of `members` (J, d). `rng`, a seed or a generator, seeds the members.

        `names` are the parameters', if `members` has none, and `integers` those among them that take whole values only.
        Named outputs come with their `output_names`.
        Failed members give NaN rows and an `InversionWarning`; if all fail, a `ModelError`.
        """
        members, names = _order_members(members, names, integers)
        round = Round(self._call_count, interop.draw_seed(rng), names, integers=integers)
        self._call_count += 1
        outcomes = self._run_members(members, round)
        outputs, failures, output_names = assemble_outputs(outcomes, members, round)
        wrapped_failures.set((len(members), failures))
        shapes = {tuple(outcome.outputs.shape) for outcome in outcomes.values() if outcome.names}
        if output_names and len(shapes) == 1 and math.prod(shape := shapes.pop()) == len(output_names):
            outputs = outputs.reshape(len(members), *shape)
        messages = list(round.remarks)
        if failures:
            first = min(failures)
            messages.append(
                f"{len(failures)} of {len(members)} members failed. "
                f"{describe_member(first, names, members[first])}\n{failures[first]}"
            )
        if len(failures) == len(members):
            raise ModelError(messages[-1])
        for message in messages:
            warnings.warn(message, InversionWarning, stacklevel=2)
        return attach_names(outputs, output_names)

    def evaluate(self, members: Any, round: Round) -> Evaluation:
        """Run the members that are not in the round's journal."""
        return assemble_outputs(self._run_members(members, round), members, round)

    def _run_members(self, members: Any, round: Round) -> dict[int, Outcome]:
        work, listener = self._build_work(round), _RoundListener(members, round, self.stall_monitor)
        tasks = self._build_tasks(members, round)
        repeat = {_REPEAT_KEY: self._build_tasks(round.repeat.members, round.repeat.round)[0]} if round.repeat else {}
        round.progress(len(listener.outcomes), len(members))
        with self.stall_monitor.watch_round(round.number):
            self._dispatcher.run_tasks(work, repeat | {key: tasks[key] for key in listener.sentinels} | tasks, listener)
        return listener.get_member_outcomes()

    def _build_tasks(self, members: Any, round: Round) -> dict[int, Task]:
        rows = to_numpy(members) if self._dispatcher.is_external else members
        return {
            index: Task(round.number, round.first_member + index, interop.copy_array(row), round.seed, round.shape)
            for index, row in enumerate(rows)
        }


def _order_members(members: Any, names: Sequence[str] | None, integers: Sequence[str]) -> tuple[Any, list[str]]:
    """Return the members of a direct call, with their columns in the order of `names`, and those names."""
    labels = None if is_tensor(members) else getattr(members, "columns", getattr(members, "names", None))
    members = interop.copy_array(interop.check_members(members))
    default_names = [f"x{index}" for index in range(members.shape[1])] if labels is None else list(map(str, labels))
    names = default_names if names is None else list(map(str, names))
    if len(names) != members.shape[1]:
        raise ValueError(f"there are {len(names)} names for {members.shape[1]} parameters")
    if labels is not None and (order := find_column_order(default_names, names, "the members")):
        members = members[:, order]
    if any(is_integer := [name in integers for name in names]):
        members[:, is_integer] = members[:, is_integer].round()
    return members, names


class _RoundListener(Listener):
    """Journals a round's outcomes, verifies its repeated run, and stops it if the model is broken."""

    def __init__(self, members: Any, round: Round, stall_monitor: StallMonitor) -> None:
        self._members, self._round, self._repeat, self._stall_monitor = members, round, round.repeat, stall_monitor
        self._journal = open_journal(members, round)
        self.outcomes = read_outcomes(self._journal, round)
        self.sentinels = choose_sentinels(len(members), round.max_failures)

    def get_member_outcomes(self) -> dict[int, Outcome]:
        return {key: outcome for key, outcome in self.outcomes.items() if key != _REPEAT_KEY}

    def record(self, outcomes: dict[int, Outcome]) -> None:
        new = {key: outcome for key, outcome in outcomes.items() if key != _REPEAT_KEY and key not in self.outcomes}
        if self._journal and new:
            self._journal.add({key: each for key, each in new.items() if not isinstance(each.failure, MachineFailure)})
        super().record(outcomes)
        for index, outcome in new.items():
            subject = f"Round {self._round.number}, member {self._round.first_member + index}"
            for failure in outcome.earlier_failures:
                _log.warning("%s was run again: %s", subject, failure)
            _log.info("%s: %s", subject, outcome.failure or "finished")
        if new:
            self._stall_monitor.record_progress()
            self._round.progress(len(self.outcomes) - (_REPEAT_KEY in self.outcomes), len(self._members))

    def check(self) -> None:
        outcomes, round = self.outcomes, self._round
        if _REPEAT_KEY in outcomes and (repeat := self._repeat):
            self._repeat = None
            repeat.verify(assemble_outputs({0: outcomes[_REPEAT_KEY]}, repeat.members, repeat.round))
        has_sentinels_finished = self.sentinels and all(key in outcomes for key in self.sentinels)
        if has_sentinels_finished and all(each.failure for key, each in outcomes.items() if key != _REPEAT_KEY):
            failed = sorted(self.get_member_outcomes())
            raise ModelError(
                f"All {len(failed)} members that were run failed in round {round.number}, so the other "
                f"{len(self._members) - len(failed)} were not run. The run is unchanged: fix the model and try "
                f"again. If it is meant to fail so often, raise max_failures from {round.max_failures:g}.\n"
                f"{describe_member(failed[0], round.names, self._members[failed[0]])}\n{outcomes[failed[0]].failure}",
                tuple(failed),
            )


def describe_member(index: int, names: Sequence[str], values: Any, max_count: int = 20) -> str:
    """The sentence that introduces the first failed member in an error message."""
    pairs = (f"{name}={value:.10g}" for name, value in zip(names, values[:max_count].tolist(), strict=False))
    return f"The first was member {index}, with {', '.join(pairs)}{', …' if len(names) > max_count else ''}."


def choose_sentinels(total: int, max_failures: float, false_positive_rate: float = 1e-3) -> list[int]:
    """Choose the members that run first. If they all fail, with no success among the others, the round stops.

    They are chosen in advance, since failures often finish first, and evenly spaced, in case the ensemble is sorted.
    `false_positive_rate` applies to a model that fails at random with probability `max_failures`.
    """
    if max_failures >= 1:
        return []
    count = max(3, math.ceil(math.log(false_positive_rate, max_failures)) if max_failures else 0)
    return [index * (total - 1) // (count - 1) for index in range(count)] if count < total else []


def read_outcomes(journal: Journal | None, round: Round) -> dict[int, Outcome]:
    """The journal's outcomes by member, except outputs that do not have the round's shape."""
    return {
        index: outcome
        for index, outcome in (journal.read() if journal else {}).items()
        if index is not None
        and (outcome.outputs is None or outcome.names or round.shape in (None, outcome.outputs.shape))
    }


def assemble_outputs(outcomes: dict[int, Outcome], members: Any, round: Round) -> Evaluation:
    """Stack the outputs in member order. Members whose shape or naming differs from the majority's fail."""
    ordered, observed = sorted(outcomes.items()), round.observed or ()
    round.remarks.update(remark for _, outcome in ordered for remark in outcome.remarks.items())
    failures = {index: outcome.failure for index, outcome in ordered if outcome.failure is not None}
    rows = {index: outcome.outputs for index, outcome in ordered if outcome.failure is None}
    named = {index: (outcome.outputs, outcome.names) for index, outcome in ordered if outcome.names}
    if is_leftover_index([names for _, names in named.values()], observed):
        message = "The outputs' index differs between members, so they are read by position. Return plain arrays."
        warnings.warn(message, InversionWarning, stacklevel=2)
        size = round.shape and math.prod(round.shape)
        rows |= {index: row.reshape(round.shape) for index, row in rows.items() if math.prod(row.shape) == size}
        named = {}
    if any(not set(observed).isdisjoint(names) for _, names in named.values()):
        # Unnamed arrays are in the data's order, as are the records of a version 1 journal.
        named = {
            key: (row, list(observed)) for key, row in rows.items() if math.prod(row.shape) == len(observed)
        } | named
    forms = {index: (True, ()) if index in named else (False, tuple(row.shape)) for index, row in rows.items()}
    counts = Counter(forms.values())
    is_named, shape = majority = max(
        counts, key=lambda form: (counts[form], form), default=(False, round.shape or (1,))
    )
    for index in [index for index in rows if forms[index] != majority]:
        actual, expected = ("names" if form[0] else f"shape {form[1]}" for form in (forms[index], majority))
        failures[index] = f"returned outputs with {actual}, where most members' have {expected}"
        del rows[index]
    rows, names = align_members(dict(sorted(named.items()))) if is_named else (rows, None)
    outputs = interop.convert_like(np.full((len(members), *((len(names),) if names else shape)), np.nan), members)
    for index, row in rows.items():
        outputs[index] = interop.convert_like(row, members)
    return Evaluation(outputs, dict(sorted(failures.items())), names)
