"""What follows each sweep: outliers are replaced, and the ensemble is tested for having settled.

`collect_statistics` selects a few values for the sweep's one read. `review_round` makes the full tests only if
those values leave their outcome open.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faki.numerics.devices import read_arrays
from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.state import DriftTest, LogDensities, MCMCState
from faki.phases.protocol import Context
from faki.sampling import convergence
from faki.sampling.convergence import compute_outlier_gap, find_outliers, measure_lowest_gap
from faki.sampling.resampling import can_resolve_shape, choose_replacements
from faki.state.ensemble import Ensemble
from faki.state.history import has_nonlinear_shift


class Review(NamedTuple):
    state: MCMCState
    source_rows: Tensor | None  # for each member, the row that it copies; None if no member is replaced
    replaced_count: int


@dataclass(frozen=True, eq=False)
class BurnIn:
    """The review of one round. `state` already counts that round."""

    config: MCMCConfig
    state: MCMCState
    ensemble: Ensemble
    densities: LogDensities
    context: Context

    def collect_statistics(self) -> dict[str, Tensor]:
        members, log_target = self.ensemble.members, self.densities.prior + self.densities.likelihood
        measures = {"lowest_gap": measure_lowest_gap(log_target, members.shape[1])}
        if (test := self._get_due_test()) is not None:
            rows = self._select_rows(self._screening_row_count)
            measures |= {"earlier_values": test.values[rows], "members": members[rows], "log_target": log_target[rows]}
        return measures

    def review_round(self, measures: dict[str, Any], log_likelihood_std: float) -> Review:
        """`log_likelihood_std` is that of repeated runs at the same parameters."""
        state, config, members = self.state, self.config.burn_in, self.ensemble.members
        test, dependence = self._get_due_test(), None
        if test is not None:
            sample = np.c_[measures["members"], measures["log_target"]]
            dependence = convergence.Dependence(measures["earlier_values"], sample)
        correlation = 1.0 if dependence is None else float(dependence.correlations.mean())
        earlier = test.values[:, -1] if test is not None and correlation < config.mixed_correlation else None
        source_rows, replaced_count = None, 0
        if not measures["lowest_gap"] <= compute_outlier_gap(len(members), members.shape[1], earlier is not None):
            is_outlier = find_outliers(members, *self.densities, earlier)
            if replaced_count := int(is_outlier.sum()):
                source_rows = choose_replacements(is_outlier, self.context.generator)
        is_disturbed = replaced_count > config.max_replaced_fraction * len(members) and not state.is_settled
        if self.ensemble.is_final and (state.drift_test is None or is_disturbed):
            state = replace(state, drift_test=DriftTest(self._collect_values(source_rows), state.sweep_count))
        elif test is not None and dependence is not None and not state.is_settled:
            # Among many tests some fail by chance, so an ensemble that has settled is not tested again.
            has_stuck_members = state.has_moved is not None and 1 - state.moved_fraction > config.max_stuck_fraction
            is_waiting = has_stuck_members and state.sweep_count < config.stuck_timeout and self.config.refine == "auto"
            if not is_waiting and dependence.is_negligible(standard_errors=config.screening_standard_errors):
                state = self._test_settling(test, self._collect_values(source_rows))
            elif correlation < config.mixed_correlation and self._has_drifted_early(test, source_rows):
                state = replace(state, drift_test=DriftTest(self._collect_values(source_rows), state.sweep_count))
            elif state.sweep_count - test.sweep_count >= config.stall_sweeps:
                state = replace(state, is_stalled=correlation > config.stall_correlation)
        if not state.is_settled and (self._should_restart() or log_likelihood_std > config.max_log_likelihood_std):
            state = replace(state, is_stalled=True)
        return Review(state, source_rows, replaced_count)

    @property
    def _screening_row_count(self) -> int:
        config = self.config.burn_in
        return max(config.min_screening_rows, config.screening_values // (self.ensemble.members.shape[1] + 1))

    def _get_due_test(self) -> DriftTest | None:
        """The longer the way here or the drift since, the slower a drift may be, and the longer a test must last."""
        test, count, config = self.state.drift_test, self.state.sweep_count, self.config.burn_in
        if test is None or not self.ensemble.is_final:
            return None
        tempering_count = sum(record.kind == "sweep" for record in self.context.history) - count
        length = max(config.min_test_length, tempering_count / config.tempering_sweeps_per_test_sweep)
        return test if count - test.sweep_count >= max(length, test.sweep_count / 2) else None

    def _collect_values(self, source_rows: Tensor | None) -> Tensor:
        values = torch.cat([self.ensemble.members, (self.densities.prior + self.densities.likelihood)[:, None]], 1)
        return values if source_rows is None else values[source_rows]

    def _select_rows(self, max_count: int) -> slice:
        """Evenly spaced rows of both halves."""
        return slice(None, None, -(-len(self.ensemble.members) // max_count) | 1)

    def _test_settling(self, test: DriftTest, values: Tensor) -> MCMCState:
        """The state after the full test, which starts again once the members are decorrelated."""
        config = self.config.burn_in
        rows = self._select_rows(config.max_test_rows)
        before, after, *draws = read_arrays(
            *map(self._add_slow_columns, (test.values[rows], values[rows])), *test.importance_draws
        )
        if not convergence.Dependence(before, after).is_negligible():
            return self.state
        size = self.ensemble.members.shape[1]
        weighted = np.concatenate([after[:0, : size + 1], *draws])
        is_tail_missing = convergence.is_tail_missing(after[:, :size], weighted[:, :-1], weighted[:, -1])
        # Members mix within a ridge's sampled part long before that part stops growing. Among all the columns,
        # that slow drift would pass for chance, so after any drift the slow columns are also tested alone.
        has_slow_drift = (
            test.sweep_count > 0
            and before.shape[1] > size + 1
            and convergence.has_drifted(
                before[:, size + 1 :], after[:, size + 1 :], config.slow_drift_level, config.max_slow_drift_rows
            )
        )
        is_settled = not (is_tail_missing or has_slow_drift or convergence.has_drifted(before, after))
        return replace(self.state, drift_test=DriftTest(values, self.state.sweep_count), is_settled=is_settled)

    def _add_slow_columns(self, values: Tensor) -> Tensor:
        """With each member's position along a ridge and its mode, which no single coordinate need show."""
        data, members, columns = self.state.proposal_data, values[:, :-1], [values]
        if data is not None and data.shear is not None:
            columns.append(members @ data.shear.projection)
        if data is not None and data.partition is not None:
            columns.append(members @ data.partition.slopes[:, 1:])
        return torch.cat(columns, 1)

    def _has_drifted_early(self, test: DriftTest, source_rows: Tensor | None) -> bool:
        """A test that is sure to fail need not wait for the slowest members. This looks whenever its length doubles."""
        if (self.state.sweep_count - test.sweep_count).bit_count() > 1:
            return False
        rows = self._select_rows(self.config.burn_in.max_test_rows)
        before, after = read_arrays(test.values[rows], self._collect_values(source_rows)[rows])
        return convergence.has_drifted(before, after, self.config.burn_in.early_drift_level)

    def _should_restart(self) -> bool:
        """After unchecked shifts that were far from linear, starting again with `moves` costs less than going on."""
        is_slow = self.state.sweep_count >= 2 * self.config.burn_in.stall_sweeps and not self.config.moves
        return is_slow and can_resolve_shape(*self.ensemble.members.shape) and has_nonlinear_shift(self.context.history)
