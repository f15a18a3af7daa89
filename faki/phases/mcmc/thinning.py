"""More draws than members: ensembles from further sweeps, each taken once it is decorrelated from the last."""

from dataclasses import replace

import torch
from torch import Tensor

from faki.numerics.devices import read_arrays
from faki.phases.mcmc.config import MCMCConfig, ThinningConfig
from faki.phases.mcmc.state import MCMCState, PooledDraws
from faki.sampling import convergence
from faki.state.ensemble import Ensemble, Outputs
from faki.state.target import Target


def is_complete(config: MCMCConfig, state: MCMCState, ensemble: Ensemble) -> bool:
    if not config.refine or (state.is_stalled and config.refine == "auto"):
        return True
    row_count = len(ensemble.members if state.pooled is None else state.pooled.members)
    return row_count >= _count_required_rows(config, state, ensemble) and len(ensemble.samples) == config.draw_count


def pool_members(
    target: Target, config: MCMCConfig, state: MCMCState, ensemble: Ensemble
) -> tuple[MCMCState, Ensemble] | None:
    """With the members pooled or the draws chosen again, or None if it takes another sweep to get further."""
    if ensemble.draws is None or ensemble.outputs is None:
        raise RuntimeError("The members have no outputs, so they cannot be pooled.")
    current = PooledDraws(
        ensemble.members, ensemble.outputs, ensemble.unknowns, state.sweep_count, len(ensemble.members), False
    )
    pooled: PooledDraws | None = state.pooled or current
    if state.pooled is not None and len(state.pooled.members) < _count_required_rows(config, state, ensemble):
        pooled = _extend_pool(state.pooled, current, config.thinning)
    if pooled is None:
        return None
    labels = target.label_modes(pooled.members)
    rows = _choose_rows(labels, len(pooled.members), config.draw_count, pooled.members.device)
    draws = replace(
        ensemble.draws,
        members=pooled.members[rows],
        outputs=Outputs("model", pooled.outputs[rows]),
        unknowns=None if pooled.unknowns is None else pooled.unknowns[rows],
        modes=None if labels is None or not labels[rows].any() else labels[rows],
    )
    return replace(state, pooled=replace(pooled, has_modes=labels is not None)), replace(ensemble, draws=draws)


def _count_required_rows(config: MCMCConfig, state: MCMCState, ensemble: Ensemble) -> int:
    """The fraction of one ensemble that lies in a mode is too rough a measure of its weight."""
    has_modes = state.pooled.has_modes if state.pooled else ensemble.draws and ensemble.draws.modes is not None
    if not (has_modes and config.refine == "auto"):
        return config.draw_count
    affordable = config.thinning.max_mode_weight_ensembles * len(ensemble.members)
    return max(config.draw_count, min(config.thinning.mode_weight_draws, affordable))


def _extend_pool(pooled: PooledDraws, current: PooledDraws, config: ThinningConfig) -> PooledDraws | None:
    """With the `current` members added, or None if they are still correlated with the last ones."""
    last, interval = pooled.members[-len(current.members) :], current.sweep_count - pooled.sweep_count
    if not interval:
        return None
    rows = slice(config.max_test_rows)
    dependence = convergence.Dependence(*read_arrays(last[rows], current.members[rows]))
    if interval < config.max_interval and not dependence.is_negligible(config.max_correlation):
        return None
    correlation = max(0.0, float(dependence.correlations.mean()))
    padding = (0, current.outputs.shape[1] - pooled.outputs.shape[1])  # for a forecast that appeared late
    return replace(
        pooled,
        members=torch.cat([pooled.members, current.members]),
        outputs=torch.cat([torch.nn.functional.pad(pooled.outputs, padding, value=torch.nan), current.outputs]),
        unknowns=None
        if pooled.unknowns is None or current.unknowns is None
        else torch.cat([pooled.unknowns, current.unknowns]),
        sweep_count=current.sweep_count,
        effective_size=pooled.effective_size + len(last) * (1 - correlation) / (1 + correlation),
    )


def _choose_rows(labels: Tensor | None, row_count: int, draw_count: int, device: torch.device) -> Tensor:
    """The latest `draw_count` rows, in which each mode has the fraction that it has in all `row_count`."""
    if labels is None or draw_count >= row_count:
        return torch.arange(max(0, row_count - draw_count), row_count, device=device)
    ends = (torch.bincount(labels).cumsum(0) * draw_count / row_count).round().long()
    counts = ends.diff(prepend=ends.new_zeros(1)).sort(descending=True).values.tolist()
    rows = [(labels == label).nonzero()[:, 0].flip(0)[:count] for label, count in enumerate(counts)]
    return torch.cat(rows).sort().values
