"""The view of a `Result` from which its summary, tables, plots and page are built."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.likelihoods.gamma_forms import restore_likelihood
from faki.likelihoods.likelihood import Data
from faki.loop.state import State
from faki.numerics.arrays import to_float64_array, to_tensor
from faki.state.ensemble import Outputs
from faki.state.history import Record
from faki.state.problem import Problem

ARRAYS = ("samples", "noise_samples", "prior_samples", "y", "noise_std")  # attributes in the user's array type
AUXILIARY_KINDS = ("search", "importance", "earlier", "correction")  # rounds that do not lead to the samples


@dataclass(frozen=True, eq=False)
class OutputTests:
    """The outcome of validating the samples' inferred outputs against true runs."""

    passed: bool  # the emulator passed its test, or the last Kalman step saw a linear model
    validation_rows: Tensor | None = None  # the store's rows of the last draws from an emulator's posterior

    @classmethod
    def from_state(cls, problem: Problem, state: State, max_nonlinearity: float = 0.3) -> "OutputTests":
        """`max_nonlinearity` is in noise sds. The default changes phi by about a tenth."""
        draws, emulation = state.ensemble.draws, state.emulation
        if draws is not None and draws.outputs.source == "emulator" and emulation is not None:
            return cls(emulation.has_passed, (draws.forecasts or emulation.validation).rows)
        last = state.history[-1] if state.history else None
        if last is None or last.nonlinearity is None or not last.step or problem.localisation is not None:
            return cls(False)
        return cls(last.nonlinearity <= max_nonlinearity * last.step**0.5)


class ReportData:
    """A `Result` whose arrays are NumPy float64. Any attribute that is not defined here is the result's own."""

    def __init__(self, result: Any) -> None:
        self._result = result
        self.samples, self.prior_samples, self.y, self.noise_std = map(
            to_float64_array, (result.samples, result.prior_samples, result.y, result.noise_std)
        )
        self.observed_indices = np.flatnonzero(np.isfinite(self.y) & (self.noise_std > 0))
        self.forecast_indices = np.r_[np.flatnonzero(np.isnan(self.y)), len(self.y) : len(result.output_names)]
        self.sample_outputs: Outputs = result._outputs  # an unfinished run may lack the forecasts
        self.layout: dict[str, dict[str, Any]] = result._layout or {}  # each field's shape, mask, positions and log
        self.has_phi = result.method != "GEKI" and "simulation" not in result.diagnostics

    def __getattr__(self, name: str) -> Any:
        return getattr(self._result, name)

    @cached_property
    def unknowns(self) -> dict[str, np.ndarray]:
        """The (draws,) samples of the prior's hyperparameters and of the likelihood's unknowns, by name."""
        noise = () if self.noise_samples is None else zip(self.noise_names, self.noise_samples.T, strict=True)
        return {name: to_float64_array(values) for name, values in (*self.hyperparameters.items(), *noise)}

    @property
    def prior_draws(self) -> np.ndarray:
        """Stratified draws of each marginal prior if it is known, and otherwise the prior members."""
        return self.prior_samples if self._marginals is None else to_float64_array(self._marginals.values)

    @cached_property
    def stored_rounds(self) -> list[tuple[Record, np.ndarray]]:
        """The rounds that lead to the samples, with the store's rows of their successful runs; none if it lacks any."""
        store, counts = self._store, [record.evaluations for record in self.history]
        if store is None or len(store) - store.reused != sum(counts):
            return []
        rounds = [
            (record, np.delete(np.arange(end - record.evaluations, end), [*record.failed, *record.absurd]))
            for record, end in zip(self.history, store.reused + np.cumsum(counts), strict=True)
            if record.evaluations and record.kind not in AUXILIARY_KINDS
        ]
        return [(record, rows) for record, rows in rounds if len(rows)]

    def read_runs(self, rows: np.ndarray) -> Outputs:
        """The outputs in these `rows` of the evaluation store."""
        return Outputs("model", self._store.gather_outputs(torch.as_tensor(rows, device=self._store.points.device)))

    @cached_property
    def prior_runs(self) -> Outputs | None:
        """The outputs of the prior members, if those were run and stored."""
        is_stored = self.stored_rounds and self._prior_std is not None and self.history[0].kind != "earlier"
        return self.read_runs(self.stored_rounds[0][1]) if is_stored else None

    def compute_phi(self, outputs: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The chi-square of (n, k) `outputs` at the sorted `indices`: the likelihood's, or else by `noise_std`."""
        if self._likelihood is None:
            return np.square((outputs - self.y[indices]) / self.noise_std[indices]).sum(1)
        likelihood, *arguments = self._bind_likelihood(outputs, indices)
        return to_float64_array(likelihood.measure_fit(*arguments)[0])

    def compute_scores(self, outputs: np.ndarray) -> np.ndarray | None:
        """The normal scores of the data for (n, m) observed `outputs`, with the same random numbers in every call."""
        if self._likelihood is None:
            return None
        likelihood, *arguments = self._bind_likelihood(outputs, self.observed_indices)
        scores = likelihood.compute_normal_scores(*arguments, torch.Generator(likelihood.y.device).manual_seed(0))
        return None if scores is None else to_float64_array(scores)

    @cached_property
    def _likelihood(self) -> Any:
        y = to_tensor(self.y, "y", self.sample_outputs.moments.device)
        return self._gamma and restore_likelihood(self._gamma, self.noise_names, Data(y, None, (len(y),), self._format))

    def _bind_likelihood(self, outputs: np.ndarray, indices: np.ndarray) -> tuple[Any, Tensor, Tensor | None]:
        """The likelihood at `indices`, with `outputs` on its device and its unknowns at their posterior medians."""
        device = self._likelihood.y.device
        mask = torch.as_tensor(np.isin(np.arange(len(self.y)), indices), device=device)
        unknowns = None if self._unknowns is None else self._unknowns.expand(len(outputs), -1)
        return self._likelihood.select(mask), to_tensor(outputs, "outputs", device), unknowns


def read_columns(outputs: Outputs, indices: np.ndarray, stride: int = 1) -> np.ndarray:
    """Every `stride`-th row of the outputs at `indices`. There is no row if only their moments are stored."""
    values = outputs.values(slice(None, None, stride), torch.from_numpy(indices))
    return np.empty((0, len(indices))) if values is None else to_float64_array(values)


def group_indices[Label](labels: Iterable[Label]) -> dict[Label, np.ndarray]:
    """The positions of each distinct label, in the order of their first appearance."""
    groups = defaultdict(list)
    for index, label in enumerate(labels):
        groups[label].append(index)
    return {label: np.array(indices) for label, indices in groups.items()}
