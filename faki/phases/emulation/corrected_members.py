"""Members that keep their prior draws, for when the emulator cannot predict fresh draws.

With a rough prior and few runs, every fresh draw has components that no run has sampled. So the earliest runs serve as
prior draws. Each is the anchor of a member, whose true outputs are fitted to perturbed data by Levenberg–Marquardt
steps, which is randomised maximum likelihood (Oliver, He and Reynolds, 1996). That misplaces members beside a limit or
a bound, so there the anchors and their targets are samples of the emulated posterior. A step that raises a member's
objective is rejected, so an error in the Jacobian only slows convergence. There are only J draws, and they are biased.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faki.emulators.bounded_inputs import ExtendedProcess
from faki.emulators.emulated_model import EmulatedModel
from faki.emulators.linearisation import linearise
from faki.emulators.outputs import Limits
from faki.emulators.physical import FittedPhysical
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.store import Store
from faki.emulators.training import TrainingRuns
from faki.numerics.randomness import draw_standard_normal
from faki.phases.emulation.acquisition import select_repeats
from faki.phases.emulation.config import CorrectionConfig
from faki.phases.emulation.error import compute_score, estimate_refit_error
from faki.phases.emulation.member_sampling import estimate_error_variances, sample_members
from faki.phases.emulation.state import CorrectionState, Design, EmulationState, EmulationStatus, Inputs
from faki.phases.emulation.stopping import is_stalled
from faki.phases.protocol import Request, Status
from faki.state.batch import Batch, expand_observed
from faki.state.ensemble import Draws, Ensemble, Outputs


def is_needed(inputs: Inputs, state: EmulationState, model: EmulatedModel) -> bool:
    """Whether correction has begun, or must begin because fresh draws will still fit poorly when the runs are spent."""
    if state.correction is not None:
        return True
    can_start_from_reuse = model.runs.store.reused and inputs.target.member_count >= inputs.config.min_run_count
    if model.runs.space.is_searchable or not (state.validation.results or can_start_from_reuse):
        return False
    config, budget, run_count = inputs.config.correction, inputs.context.max_evaluations, len(model.runs.rows)
    remaining_count = 0 if budget is None else budget - inputs.context.evaluation_count
    remaining_rounds = remaining_count // inputs.target.member_count
    is_due = is_stalled(inputs, state) if budget is None else 2 <= remaining_rounds <= config.reserved_rounds
    if not is_due or model.is_linear:
        return False
    # The error's variance is about inversely proportional to the independent runs, until they span the prior.
    neighbour_counts = _count_neighbours(config, model)
    is_independent, run_count = neighbour_counts == 1, int(run_count * neighbour_counts.double().reciprocal().mean())
    if run_count + remaining_count > config.spanning_runs * inputs.target.prior_members.shape[1]:
        return False
    if int(is_independent.sum()) < inputs.config.min_run_count:
        return True
    variance = float(model.held_out.errors[is_independent].square().mean())
    return variance * run_count / (run_count + remaining_count) > config.min_output_error**2


def propose_points(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior
) -> tuple[EmulationState, Ensemble, Request | Status]:
    """The draws are the members at their last accepted runs, at first the latest runs. Request their next runs."""
    config, context, columns, previous = inputs.config.correction, inputs.context, inputs.columns, state.correction
    model = posterior.model
    space, store, components = model.runs.space, model.runs.store, model.runs.components
    repeated_rows = model.runs.rows[:0]
    if previous is None and not state.validation.results:  # no reused run has been verified yet
        repeated_rows = select_repeats(inputs, state.validation, model)
    correction = previous or _init_state(inputs, model.runs, inputs.target.member_count - len(repeated_rows))
    rows, anchors, targets = correction.rows, correction.anchors, correction.targets
    trial_rows = rows if correction.trial_rows is None else correction.trial_rows
    if targets is None or targets.shape[1] != len(columns):
        anchors, targets = _draw_targets(inputs, posterior, anchors, space.standardise(store.points[rows]))

    centres = components.project(targets)  # from which each member's residuals are taken
    limits = components.limits and _centre_limits(components.limits, centres - components.data)
    linear = replace(linearise(model, store.points[trial_rows].nan_to_num()), limits=limits)

    def predict_residuals(points: Tensor) -> Tensor:
        return model.predict_mean(space.to_points(space.from_inputs(points), None)) @ model.rotation.T - centres

    def compute_residuals(rows: Tensor) -> Tensor:
        return components.project(store.gather_outputs(rows, columns)) - centres

    def compute_objectives(rows: Tensor) -> Tensor:
        """The misfit to the targets plus the squared distance from the anchor. It is infinite for a failed run."""
        misfits = replace(components, limits=limits).compute_chi_squares(compute_residuals(rows))
        distances = (space.standardise(store.points[rows]) - anchors).square().sum(1)
        return (misfits + distances).nan_to_num(math.inf, math.inf)

    rows = trial_rows.where(compute_objectives(trial_rows) < compute_objectives(rows), rows)
    members, residuals = store.points[rows], compute_residuals(rows)
    points, has_outputs = space.standardise(members), residuals.isfinite().all(1)
    offsets = (residuals - predict_residuals(points)).nan_to_num()
    chi_squares = components.compute_chi_squares(residuals + centres - components.data)
    misfits = (*correction.misfits, float(chi_squares.nanmedian()) / len(columns))
    has_converged = len(misfits) > config.min_rounds and misfits[-1] > config.converged_ratio * misfits[-2]

    def find_optima(penalty: float) -> Tensor:
        """Chord iterations on the emulator plus each member's last error. `penalty` weights the squared step."""
        covariance = (1 + penalty) * torch.eye(len(components.data)).to(points)
        optima = origins = points.lerp(anchors, 1 / (1 + penalty))
        for step_size in config.emulator_step_sizes:
            prior_residuals = predict_residuals(optima) + offsets + (origins - optima) @ linear.slope
            optima = optima.lerp(linear.condition(origins, prior_residuals, covariance), step_size)
        return optima

    error = None
    if has_converged or inputs.is_budget_exhausted:
        optima, to_parameters = space.from_inputs(find_optima(0.0)), inputs.target.coordinates.to_parameters
        error = estimate_refit_error(
            inputs.config.error, model, members, context.create_generator("error", context.round), adds_noise=False
        )
        error = max(error, compute_score(to_parameters(members), to_parameters(optima)))
    draws = replace(_build_draws(inputs, rows[has_outputs]), error=error)
    padded = torch.cat([members, inputs.ensemble.members[len(members) :]])
    ensemble = replace(inputs.ensemble, members=padded, outputs=None, beta=1.0, draws=draws, is_final=has_converged)
    correction = CorrectionState(rows=rows, anchors=anchors, misfits=misfits, targets=targets)
    state = replace(state, correction=correction, error=error).replace_exploration(particles=None)
    if has_converged:
        return replace(state, status=EmulationStatus.APPROXIMATE), ensemble, Status.FINISHED
    optima = find_optima(config.step_penalty if previous else 0.0)
    trials = space.from_inputs(points.lerp(optima, 1 / (1 + (rows != trial_rows)[:, None].to(points))))
    if len(repeated_rows):
        state = state.replace_validation(design=_build_design(inputs, posterior, trials, repeated_rows))
    return state, ensemble, Request("emulation", torch.cat([trials, store.points[repeated_rows]]), repeated_rows)


def record_trials(state: EmulationState, store: Store, batch: Batch) -> EmulationState:
    """Note the runs of any corrected members in `batch`, which `propose_points` accepts or rejects."""
    if state.correction is None:
        return state
    rows = len(store) - len(batch.outputs) + torch.arange(len(state.correction.rows), device=store.points.device)
    return replace(state, correction=replace(state.correction, trial_rows=rows))


def _draw_targets(inputs: Inputs, posterior: EmulatedPosterior, draws: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The anchors and their (J, m) targets: the prior `draws` and perturbed data, unless limits or bounds matter.

    Samples of the emulated posterior keep the bias of this round's emulator, which later runs would otherwise reduce.
    """
    model, components = posterior.model, posterior.model.runs.components
    if components.limits is not None or isinstance(model.fitted, ExtendedProcess | FittedPhysical):
        return sample_members(inputs.config.correction, posterior, draws, starts, inputs.context.generator)
    generator = inputs.context.create_generator("perturbations", 0)
    noise = draw_standard_normal((len(draws), len(inputs.columns)), draws, generator)
    coefficients = components.data - (noise - noise.mean(0)) @ components.whiten_basis().T
    coefficients += _compute_target_shift(inputs.config.correction, model, draws, starts, generator)
    return draws, torch.addmm(components.offset, coefficients, components.basis)


def _compute_target_shift(
    config: CorrectionConfig, model: EmulatedModel, draws: Tensor, starts: Tensor, generator: torch.Generator
) -> Tensor:
    """The (r,) shift of all targets that lets weak data move the members' outputs as far as they should.

    Runs that span part of the prior give a Jacobian whose output covariance G is too small by a factor 1 + λ. With
    the innovation v, the shift λ ((1 + λ) G + I)⁻¹ v restores the Kalman gain. λ is estimated from the strongest
    outputs, since the error of a weak one may be nonlinearity. n runs span n of the d coordinates, so it is at most
    d / n; reused runs from a wider prior would overstate it.
    """
    linear = linearise(model, model.runs.space.from_inputs(starts))
    covariance = linear.slope.T @ linear.slope
    error_variance = estimate_error_variances(config, model, len(draws), generator).clamp(min=0).sum()
    max_ratio = draws.shape[1] / len(model.runs.rows)
    ratio = config.unlearnt_fraction * (error_variance / covariance.trace()).nan_to_num().clamp(max=max_ratio)
    innovation = -linear.compute_residuals(draws).mean(0)
    return ratio * torch.linalg.solve((1 + ratio) * covariance + torch.eye(len(covariance)).to(draws), innovation)


def _centre_limits(limits: Limits, residuals: Tensor) -> Limits:
    """The limits less each member's targets, which have these (J, r) residuals.

    If any target is within one sd of its limit, all are fitted like data, or errors would collect members on it.
    """
    values = limits.compute_slack(residuals)[1]
    low, high = limits.low - values, limits.high - values
    is_inactive = high.minimum(-low).amin(0) > values.std(0)
    return Limits(limits.basis, 0 * limits.unexplained, low.where(is_inactive, 0.0), high.where(is_inactive, 0.0))


def _count_neighbours(config: CorrectionConfig, model: EmulatedModel) -> Tensor:
    """For each held-out run, the runs that are much nearer to it than a fresh draw would be, itself included.

    The successive iterates of an ensemble method predict each other, so their errors understate that of a fresh draw.
    """
    runs = model.runs
    points = runs.space.standardise(runs.store.points[runs.rows])
    threshold = config.min_separation * 2 * (points.shape[1] - len(model.data))
    return (torch.cdist(points[model.held_out.rows], points).square() < threshold).sum(1).clamp(min=1)


def _init_state(inputs: Inputs, runs: TrainingRuns, count: int) -> CorrectionState:
    """The members start at the latest runs. Their prior draws are the earliest, whose variation the emulator knows.

    Reused runs need not follow this prior. So each coordinate is standardised, or replaced if its sd is far from 1.
    """
    rows, fresh = runs.rows.sort().values, runs.space.standardise(inputs.target.prior_members[:count])
    draws = torch.cat([runs.space.standardise(runs.store.points[rows[:count]]), fresh])[:count]
    draws = draws.where(draws.std(0).log().abs() < inputs.config.correction.max_log_std_ratio, fresh)
    std, mean = torch.std_mean(draws, 0)
    rows = rows[inputs.context.store.points[rows, 0].isfinite()]  # a run with imputed outputs cannot be a sample
    latest_rows = rows[torch.arange(-count, 0, device=rows.device) % len(rows)]
    return CorrectionState(rows=latest_rows, anchors=(draws - mean) / std, misfits=())


def _build_design(inputs: Inputs, posterior: EmulatedPosterior, members: Tensor, repeated_rows: Tensor) -> Design:
    space = posterior.space
    unknowns = space.get_unknowns(space.normal.sample(len(members), inputs.context.generator))
    points = space.to_points(members, unknowns)
    return Design(
        draw_count=len(members),
        unknowns=unknowns,
        predicted_log_likelihoods=posterior.log_likelihood(points)[0],
        log_prior=space.log_prior(points),
        repeated_rows=repeated_rows,
    )


def _build_draws(inputs: Inputs, rows: Tensor) -> Draws:
    store, likelihood, observed = inputs.context.store, inputs.likelihood, inputs.ensemble.observed
    outputs = store.gather_outputs(rows, inputs.columns)
    unknowns = likelihood.sample_unknowns(outputs, None, 1.0, inputs.context.generator)
    noise_std = expand_observed(likelihood.measure_fit(outputs, unknowns)[1], observed)
    return Draws(store.points[rows], Outputs("model", store.gather_outputs(rows)), noise_std, unknowns)
