"""One step of flow annealed Kalman inversion: Algorithm 2 of Grumitt, Karamanis and Seljak (2023)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.flows import FittedFlow, Identity
from faki.flows.frames import FittedTransform, SampleConfig
from faki.flows.identity import TOO_FEW_MEMBERS, Unchanged
from faki.flows.protocol import invert_with_guard
from faki.kalman.ensemble import draw_like, inflate_anomalies
from faki.kalman.innovations import Move
from faki.kalman.localisation import apply_localised_shift
from faki.kalman.shifters import apply_move, compute_move, match_weighted_moments
from faki.likelihoods.likelihood import GaussianSurrogate
from faki.phases.kalman.diagnostics import Analysis, analyse_round
from faki.phases.kalman.state import StepInputs
from faki.priors.coordinates import Unbounded


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did. Its members are inside the prior's support, and outside any region where the model fails."""

    flow: FittedFlow
    analysis: Analysis
    move: Move | None  # the shift as a linear map, unless it was localised
    members: Tensor  # (J, d) at the new temperature
    latent: Tensor  # of those members
    is_redrawn: Tensor | None  # (J,) mask of those that the shift had moved to invalid points; None if there are none
    info: dict[str, str | int | None]  # fields of the step's record


def take_faki_step(inputs: StepInputs) -> Step:
    """Move the members to the next temperature, given their outputs. The identity flow gives EKI."""
    config, batch = inputs.config, inputs.batch
    flow = _fit_flow(inputs)
    latent, log_det = flow.forward(inputs.members)
    sample_size = SampleConfig.size_before_sweeps if config.moves else SampleConfig.max_size
    if isinstance(flow, FittedTransform) and len(latent) > sample_size:
        # The flow was fitted to a subsample, and extrapolates at the most extreme of the other members.
        latent = latent.nan_to_num().clamp(-flow.guard.max_latent, flow.guard.max_latent)

    # Choose the step h in inverse temperature, and update the latent members with the noise Γ / h.
    analysis = analyse_round(inputs, inputs.describe_members(latent), log_det)
    surrogate, shifter = analysis.surrogate, _choose_shifter(inputs, analysis.nonlinearity)
    shifted, move = _shift_members(inputs, shifter, latent, surrogate)
    if batch.likelihood.is_gaussian and not isinstance(flow, Unchanged) and getattr(config.flow, "match_moments", True):
        shifted = match_weighted_moments(latent, shifted, -surrogate.step * surrogate.misfits, config.moves > 0)
    latent = batch.fill_unusable(inflate_anomalies(shifted, config.inflation), shifted, inputs.context.generator)

    members, guarded_count = invert_with_guard(flow, latent)
    if not isinstance(flow, Unchanged) and not members.sum().isfinite():
        raise ModelError(
            f"The step through the flow ({flow.description}) gave members that are not finite. The run is unchanged; "
            'try flow="identity" or a larger ess.'
        )
    members, latent, is_redrawn = _redraw_invalid(inputs, flow, members, latent, shifted)
    redrawn_count = None if is_redrawn is None else int(is_redrawn.sum())
    info = {"flow": flow.description, "shifter": shifter, "guarded": guarded_count, "redrawn": redrawn_count}
    return Step(flow, analysis, move, members, latent, is_redrawn, info)


def _fit_flow(inputs: StepInputs) -> FittedFlow:
    flow, members, batch = inputs.config.flow, inputs.members, inputs.batch
    if not isinstance(flow, Identity):
        if inputs.config.localisation is not None:
            return Unchanged("identity: localisation acts on the parameters themselves")
        if len(members) <= members.shape[1]:
            return Unchanged(TOO_FEW_MEMBERS)
        if (members == members[0]).all(0).any():
            return Unchanged("identity: a parameter has collapsed")
    flow = inputs.target.prepare_flow(flow, inputs.ensemble.flow_warm_start, precedes_sweeps=inputs.config.moves > 0)
    return flow.fit(members, inputs.context.generator, batch.residuals if batch.likelihood.is_gaussian else None)


def _choose_shifter(inputs: StepInputs, nonlinearity: float | None) -> str:
    """Perturbed data add sampling error at every step; without them, a nonlinear model produces outliers."""
    if inputs.config.shifter != "auto":
        return inputs.config.shifter
    if nonlinearity is None:
        return "centred" if inputs.config.schedule == "budget" else "deterministic"  # a budget's steps may be too long
    return "centred" if nonlinearity > inputs.config.max_nonlinearity else "deterministic"


def _shift_members(
    inputs: StepInputs, shifter: str, latent: Tensor, surrogate: GaussianSurrogate
) -> tuple[Tensor, Move | None]:
    localisation, generator = inputs.config.localisation, inputs.context.generator
    if localisation is None:
        move = compute_move(shifter, latent, surrogate.innovations, surrogate.step, generator)
        return apply_move(move, latent), move
    taper, values = localisation.build_taper(inputs.get_used_outputs(surrogate)), localisation.scale.values(latent)
    shifted = apply_localised_shift(values, surrogate.innovations, surrogate.step, generator, taper, shifter)
    return localisation.scale.update_coordinates(latent, values, shifted), None


def _redraw_invalid(
    inputs: StepInputs, flow: FittedFlow, members: Tensor, latent: Tensor, shifted: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Draw the members that lie at invalid points again, from the Gaussian of the `shifted` latent members.

    Returns:
        The members, their latent values, and the mask of those that were invalid, or None if none was.
    """
    coordinates, region = inputs.target.coordinates, inputs.batch.fit_failure_region()
    tests = [test for test in (region and region.predict_failures, inputs.config.find_unsupported) if test]
    if isinstance(coordinates, Unbounded) and coordinates.has_density:  # only a density of the user's can have holes
        tests.append(lambda points: coordinates.log_density(points).isinf())

    def find_invalid(points: Tensor) -> Tensor:
        return torch.stack([test(points) for test in tests]).any(0)

    if not tests or not (is_invalid := find_invalid(members)).any():
        return members, latent, None
    members, latent, rows = members.clone(), latent.clone(), is_invalid.nonzero()[:, 0]
    for _ in range(inputs.config.max_redraws):
        latent[rows] = draw_like(shifted, len(rows), inputs.context.generator)
        members[rows] = flow.inverse(latent[rows])[0].nan_to_num()
        if not len(rows := rows[find_invalid(members[rows])]):
            return members, latent, is_invalid
    members[rows] = inputs.members[rows % len(shifted)]
    latent[rows] = flow.forward(members[rows])[0]
    return members, latent, is_invalid
