"""Reused runs that lack some outputs, as they do when a series of data has grown.

The first round runs some of them again, which verifies the model and gives complete runs about the last posterior. An
emulator of the complete runs then imputes what the others lack. Its errors in different outputs are correlated, so its
errors in a run's known outputs correct its prediction of the missing ones (cokriging). A run is used only if that is
accurate. Elsewhere the emulator stays uncertain, and so explores.
"""

from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.store import Store
from faki.emulators.training import rank_runs
from faki.emulators.warped_process import select_spaced_ranks
from faki.numerics.regression import fit_least_squares
from faki.phases.emulation.state import Inputs


def select_reruns(inputs: Inputs) -> Tensor | None:
    """The rows of the partial runs that the first round repeats; None unless the data have grown."""
    store, observed = inputs.context.evaluations, inputs.target.has_data
    if store is None or store.partial_points is None or not inputs.has_new_outputs:
        return None
    partial = Store((store.partial_points,), store.parameter_blocks[:1], store.blocks[:1])
    is_known = partial.blocks[0][:, : len(observed)].isfinite() & observed & partial.points.isfinite().all(1, True)
    mask = is_known[is_known.sum(1).argmax()]  # of the outputs of the latest data
    likelihood = inputs.target.select_likelihood(mask)
    unknowns = partial.points.new_zeros((1, likelihood.sampled_count)) if likelihood.sampled_count else None
    rows = rank_runs(partial, mask.nonzero()[:, 0], likelihood, unknowns)[0]
    return rows[select_spaced_ranks(rows, inputs.round_size)]


def impute_outputs(inputs: Inputs, model: EmulatedModel) -> Store | None:
    """A store with the partial runs that `model`, of the complete runs, can complete. None if there are none."""
    config, store, columns = inputs.config.partial_runs, inputs.context.store, inputs.columns
    if store.partial_points is None:
        return None
    components, held_out = model.runs.components, model.held_out
    rows, noise_std = store.partial_points.isfinite().all(1).nonzero()[:, 0], components.noise.variances.sqrt()
    points, outputs = model.runs.space.to_points(store.partial_points[rows], None), store.gather_outputs(rows, columns)
    predicted = torch.cat(list(model.iterate_outputs(points)))
    residuals, shifts = (outputs - predicted) / noise_std, torch.zeros_like(outputs)
    # The errors are those where the emulator's variance is 1, and `variances` are the partial runs' multiples of it.
    errors = held_out.errors / held_out.stds[:, None] @ components.basis / noise_std
    variances = (model.predict(points)[1].sum(1) / model.amplitudes.sum()).nan_to_num(1.0)
    ridges = errors.square().sum() * errors.new_tensor(config.ridge_fractions)[:, None]
    masks, groups = outputs.isfinite().unique(dim=0, return_inverse=True)
    for group, is_known in enumerate(masks):
        is_member, fit = groups == group, fit_least_squares(errors[:, is_known], errors[:, ~is_known], ridges)
        known = residuals[is_member][:, is_known]
        variance, best = fit.leave_one_out_errors.square().sum(2).mean(1).min(0)
        ratios = known.square().sum(1) / errors[:, is_known].square().sum(1).mean()
        variances[is_member] = variance * variances[is_member].fmax(ratios)
        shifts[is_member[:, None] & ~is_known] = (known @ fit.coefficients[best]).flatten()
    distances = ((outputs - components.offset) / noise_std).nan_to_num().norm(dim=1)
    is_accurate = variances.sqrt() < config.max_error_ratio * (1 + distances)
    if not is_accurate.any():
        return None
    rows, block, reused_points = rows[is_accurate], store.blocks[0].clone(), store.point_blocks[0].clone()
    block[rows[:, None], columns] = outputs.where(outputs.isfinite(), predicted + shifts * noise_std)[is_accurate]
    reused_points[rows] = store.partial_points[rows]
    return replace(store, point_blocks=(reused_points, *store.point_blocks[1:]), blocks=(block, *store.blocks[1:]))
