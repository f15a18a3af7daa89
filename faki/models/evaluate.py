"""The loop's single entry point for calling a model."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from faki.errors import InversionWarning, ModelError
from faki.labels.arrays import convert_outputs
from faki.labels.containers import Flat, check_member_order, flatten
from faki.labels.interop import attach_names, to_numpy
from faki.models.batches import BatchError, BatchModel, SlicedModel, map_batches
from faki.models.functions import per_member
from faki.models.interop import convert_like, draw_seed, is_machine_error
from faki.models.journal import Journal, open_journal
from faki.models.members import MemberModel, assemble_outputs, read_outcomes, wrapped_failures
from faki.models.tasks import Evaluation, Outcome, Round

PreparedModel = MemberModel | SlicedModel | BatchModel


def prepare_model(forward: Callable[..., Any] | PreparedModel) -> PreparedModel:
    """Wrap a plain function, so that all rounds of a run share the batch size that ran out of memory."""
    return forward if isinstance(forward, PreparedModel) else BatchModel(forward)


def evaluate(forward: Callable[..., Any] | PreparedModel, members: Any, round: Round) -> Evaluation:
    """Run the model on (J, d) `members`, skipping the runs that are already in the round's journal.

    The model may edit `members`. The outputs of a batched function come back unchecked.
    """
    model = prepare_model(forward)
    if isinstance(model, MemberModel):
        return model.evaluate(members, round)
    if round.repeat:
        round.repeat.verify(evaluate_or_fail(model, round.repeat.members, round.repeat.round))
    total, journal = len(members), open_journal(members, round)
    wrapped_failures.set((total, {}))
    if record := _read_batch(journal, total, round):
        outputs, names = convert_like(record.outputs, members), record.names
        round.remarks.update(record.remarks)
    else:
        round.progress(0, total)
        with model.stall_monitor.watch_round(round.number):
            try:
                outputs, names = _call_with_padding(model, members, round)
            except ModelError as error:
                if not round.has_probes or is_machine_error(error.__cause__ or error):
                    raise
                return _isolate_failures(model, members, round, error)
        with contextlib.suppress(TypeError, ValueError):  # the loop will reject such outputs
            record = Outcome(to_numpy(outputs), None, names, round.remarks) if journal else None
            if journal and record and _has_expected_shape(record, total, round):
                journal.add({None: record})
    round.progress(total, total)
    member_count, failures = wrapped_failures.get()
    return Evaluation(outputs, failures if member_count == total else {}, names)


def evaluate_or_fail(model: PreparedModel, members: Any, round: Round) -> Evaluation:
    """As `evaluate`, but an error of the model gives no outputs and a failure of member 0."""
    try:
        return evaluate(model, members, round)
    except (ModelError, TypeError, ValueError) as error:
        return Evaluation(None, {0: str(error.__cause__ or error)})


def read_finished_runs(members: Any, round: Round) -> Evaluation:
    """The outputs in the round's journal, with NaN for the members that it lacks."""
    journal = open_journal(members, round)
    if record := _read_batch(journal, len(members), round):
        return Evaluation(record.outputs, {}, record.names)
    return assemble_outputs(read_outcomes(journal, round), members, round)


def _read_batch(journal: Journal | None, total: int, round: Round) -> Outcome | None:
    record = journal.read().get(None) if journal else None
    return record if record and _has_expected_shape(record, total, round) else None


def _isolate_failures(model: SlicedModel | BatchModel, members: Any, round: Round, error: ModelError) -> Evaluation:
    """Run the members one at a time, since their batch raised `error`. It is raised again if none succeeds."""

    def run_member(member: Any, rng: Any) -> Any:
        try:
            outputs, names = _call_model(model, member[None], replace(round, seed=draw_seed(rng)))
        except ModelError as member_error:
            raise member_error.__cause__ or member_error from None
        return attach_names(outputs[0], names)

    members = round.copy_members() if round.copy_members else members
    with contextlib.suppress(ModelError):  # which stops a broken model after a few members
        evaluation = per_member(run_member).evaluate(members, replace(round, repeat=None, max_failures=0.5))
        if len(evaluation.failures) < len(members):
            return evaluation
    raise error


def _call_with_padding(model: SlicedModel | BatchModel, members: Any, round: Round) -> Flat:
    """Call the model. If it accepts only `round.width` rows, pad other batch sizes with repeated members."""
    total, width = len(members), round.width or len(members)
    padded = None if total == width else members[np.arange(-(-total // width) * width) % total]
    try:
        return _call_model(model, members, round, round.copy_members)
    except ModelError:
        if padded is None:
            raise
    outputs, names = _call_model(map_batches(lambda rows: model.run_batch(rows, round.seed), width), padded, round)
    message = f"The model takes only {width} rows at a time, so smaller batches are padded with duplicates."
    warnings.warn(f"{message} Accept any batch size to avoid those runs.", InversionWarning, stacklevel=2)
    return outputs[:total], names


def _call_model(
    model: SlicedModel | BatchModel, members: Any, round: Round, copy_members: Callable[[], Any] | None = None
) -> Flat:
    shape = tuple(members.shape)
    try:
        outputs = model.run_batch(members, round.seed, copy_members)
    except BatchError as error:
        raise ModelError(f"Round {round.number} failed. {error}") from error.__cause__
    except Exception as error:
        raise ModelError(
            f"The model raised {type(error).__name__} in round {round.number}: {error}\n"
            f"It was given all members at once, shape {shape}, and should return shape "
            f"{(shape[0], *round.shape) if round.shape else f'({shape[0]}, m)'}. If it takes one member of shape "
            f"({shape[1]},), or if the run should survive the failure of single members, write it for one member and "
            "pass faki.per_member(model)."
        ) from error
    try:
        check_member_order(outputs)
        unitless, remarks = convert_outputs(outputs, True, round.expected)
        round.remarks.update(remarks)
        return flatten(unitless, batched=True)
    except (TypeError, ValueError) as error:
        raise type(error)(f"The model's outputs cannot be used: {str(error).rstrip('.')}.") from error


def _has_expected_shape(record: Outcome, total: int, round: Round) -> bool:
    shape = np.shape(record.outputs)
    if round.shape is None or record.names:
        return shape[:1] == (total,)
    return shape == (total, *round.shape) or (round.shape == (1,) and shape == (total,))
