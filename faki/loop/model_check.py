"""The check that the model of a resumed fit still gives the outputs that its checkpoint stores.

One stored run is repeated with its original seed, which is enough for a deterministic or a seeded model. If its outputs
differ, further repeats tell a changed model from a random one. They have other seeds and slightly perturbed parameters,
so that they also scatter for a chaotic model or a loose solver, whose rounding depends on the machine.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from faki.errors import InversionWarning, ModelError
from faki.labels.interop import attach_names
from faki.loop.reading import read_outputs
from faki.loop.state import State
from faki.models.evaluate import PreparedModel, evaluate_or_fail, read_finished_runs
from faki.models.interop import derive_seed
from faki.models.members import MemberModel
from faki.models.tasks import Evaluation, Repeat, Round
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.replicates import estimate_replicate_scatter
from faki.phases.protocol import Request
from faki.state.batch import Batch
from faki.state.problem import Problem


@dataclass(frozen=True)
class ModelCheckConfig:
    deterministic_repeat_count: int = 3  # equal repeats that show a model with a likelihood to be deterministic
    max_repeat_count: int = 6  # of one stored run of a random model
    outlier_distance: float = 4.0  # from the repeats' mean, in multiples of their scatter
    outlier_count: int = 3  # stored runs of a random model that must all be outliers, since its tails may be heavy
    perturbation: float = 1e-5  # of the way to another member
    relative_scale: float = 0.02  # of its value, added to the sd of an output that has no noise


class ChangedModelError(ModelError):
    """The model no longer gives a checkpoint's outputs."""


class _InconclusiveError(Exception):
    """A repeat has failed."""


@dataclass(eq=False)
class ModelCheck:
    """`parameters` (n, d) and `outputs` (n, m + forecasts) are the stored runs of `round`, NaN if lacking."""

    problem: Problem
    state: State
    model: PreparedModel
    round: Round
    parameters: Tensor
    outputs: Tensor
    config: ModelCheckConfig = ModelCheckConfig()
    run_count: int = 0

    def __post_init__(self) -> None:
        """Order the successful runs by their distance from the data, since the nearest matter most."""
        residuals = self._standardise(self.outputs)[:, : int(self.state.ensemble.observed.sum())]
        is_finite = residuals.isfinite()
        is_complete = is_finite.any(1) & (is_finite == is_finite.any(0)).all(1)
        rows = residuals.nan_to_num().norm(dim=1).argsort()
        self._rows: list[int] = rows[is_complete[rows]].tolist()

    def create_repeat(self) -> Repeat | None:
        return Repeat(*self._build_request(self._rows[0], 0), self._verify_repeat) if self._rows else None

    def verify(self) -> None:
        """Check the model now, for a run that has no further round."""
        if repeat := self.create_repeat():
            self._verify_repeat(evaluate_or_fail(self.model, repeat.members, repeat.round))

    def _verify_repeat(self, first: Evaluation) -> None:
        """Raise `ChangedModelError` unless `first`, or the further repeats that it calls for, match the stored runs."""
        try:
            for row in self._rows[: self.config.outlier_count]:
                repeats = self._read_repeat(first) if row == self._rows[0] else self._run_repeat(row, 0)
                if (verdict := self._compare_repeats(row, repeats)) != "outlier":
                    break
        except _InconclusiveError as error:
            if not self._is_batch_reproduced():
                message = f"The checkpoint's runs could not be checked against the model, as a repeat failed: {error}"
                warnings.warn(message, InversionWarning, stacklevel=2)
            return
        if verdict != "consistent" and not self._is_batch_reproduced():
            raise ChangedModelError(
                f"The model has changed since the checkpoint was written: it no longer gives the outputs of member "
                f"{self._rows[0]} of round {self.round.number}. Restore the model to resume this run, or use another "
                "checkpoint to start again."
            )

    def _is_batch_reproduced(self) -> bool:
        """Repeat the whole round of a batched function, whose step sizes or random draws may depend on the batch."""
        if isinstance(self.model, MemberModel):
            return False
        evaluation = evaluate_or_fail(self.model, self.problem.format.export(self.parameters), self.round)
        try:
            outputs = self._read_repeat(evaluation, len(self.parameters))
        except _InconclusiveError:
            return False
        stored, repeated = (self._standardise(each[self._rows]) for each in (self.outputs, outputs))
        return not estimate_replicate_scatter(
            stored.nan_to_num(0, 0, 0), repeated.nan_to_num(0, 0, 0).where(stored.isfinite(), 0.0)
        )

    def _compare_repeats(self, row: int, repeats: Tensor) -> str:
        """Add to the (1, m + forecasts) `repeats` until the stored run is "consistent", "changed" or an "outlier"."""
        config, likelihood = self.config, self.problem.likelihood
        is_random = not likelihood.has_density or likelihood.model_noise.is_declared
        while True:
            values = self._standardise(torch.cat([self.outputs[row, None], repeats]))
            values = values[:, values.isfinite().all(0)]
            stored, repeated, count = values[:1], values[1:], len(repeats)
            if not estimate_replicate_scatter(stored, repeated[-1:]):
                return "consistent"
            if count > 1 and (stored - repeated.mean(0)).norm() < config.outlier_distance * repeated.std(0).norm():
                return "consistent"
            is_random = is_random or bool(estimate_replicate_scatter(repeated[:1], repeated[-1:]))
            if count == (config.max_repeat_count if is_random else config.deterministic_repeat_count):
                return "outlier" if is_random else "changed"
            repeats = torch.cat([repeats, self._run_repeat(row, count)])

    @isolate_arithmetic()
    def _standardise(self, outputs: Tensor) -> Tensor:
        """The observed outputs as residuals in sds of the noise, and then the forecasts in sds of the stored runs."""
        observed, mean = self.state.ensemble.observed, self.outputs.nanmean(0)
        std = (self.outputs - mean).square().nanmean(0).sqrt()
        scaled = (outputs - mean) / (std + self.config.relative_scale * mean.abs()).clamp(
            min=torch.finfo(std.dtype).tiny
        )
        batch = Batch(outputs, outputs, observed, self.problem.target.select_likelihood(observed))
        fitted = batch.residuals if self.problem.likelihood.has_density else batch.select_observed(scaled)
        return torch.cat([fitted, scaled[:, len(observed) :], scaled[:, : len(observed)][:, ~observed]], dim=1)

    def _build_request(self, row: int, index: int) -> tuple[object, Round]:
        """The members and the round of a run's repeat number `index`. Discrete parameters are not perturbed."""
        parameters, seed = self.parameters[row, None], self.round.seed
        if index:
            has_distinct_values = (self.parameters.sort(0).values.diff(dim=0) != 0).double().mean(0) > 0.5
            is_continuous = has_distinct_values & (self.parameters != self.parameters.round()).any(0)
            step = self.config.perturbation * (self.parameters[(row + index) % len(self.parameters)] - parameters)
            parameters, seed = parameters + is_continuous * step, derive_seed(seed, index)
        return self.problem.format.export(parameters), replace(self.round, seed=seed, first_member=row)

    def _run_repeat(self, row: int, index: int) -> Tensor:
        return self._read_repeat(evaluate_or_fail(self.model, *self._build_request(row, index)))

    def _read_repeat(self, evaluation: Evaluation, row_count: int = 1) -> Tensor:
        self.run_count += row_count
        if len(evaluation.failures) == row_count or evaluation.outputs is None:
            raise _InconclusiveError(evaluation.failures[0])
        try:
            outputs = _read_evaluation(self.problem, self.state, self.parameters[:row_count], evaluation)
        except (TypeError, ValueError) as error:
            raise _InconclusiveError(error) from error
        return torch.nn.functional.pad(outputs, (0, self.outputs.shape[1] - outputs.shape[1]), value=torch.nan)


def create_model_check(
    problem: Problem, state: State, model: PreparedModel, pending: Round, get_parameters: Callable[[], Tensor]
) -> ModelCheck | None:
    """A check of the last stored round or, if there is none, of the `pending` round's journal."""
    store, round = state.evaluations, replace(pending, journal=None, copy_members=None, max_failures=1.0)
    round = replace(round, progress=Round.progress, remarks={}, width=problem.size)
    if store is not None and len(store) > store.reused:
        outputs, number = store.blocks[-1], state.round - 1
        round = replace(round, number=number, seed=problem.derive_model_seed(number))
        return ModelCheck(problem, state, model, round, store.parameter_blocks[-1][-len(outputs) :], outputs)
    if state.request is None or pending.journal is None or not pending.journal.exists():
        return None
    parameters = get_parameters()
    try:
        outputs = _read_evaluation(
            problem, state, parameters, read_finished_runs(problem.format.export(parameters), pending)
        )
    except (TypeError, ValueError):  # too few runs have finished to be read, or the round will fail on them
        return None
    return ModelCheck(problem, state, model, round, parameters, outputs)


@isolate_arithmetic()
def _read_evaluation(problem: Problem, state: State, parameters: Tensor, evaluation: Evaluation) -> Tensor:
    state = replace(state, request=Request("evaluation", parameters))
    return read_outputs(problem, state, attach_names(evaluation.outputs, evaluation.names))[0].clone()
