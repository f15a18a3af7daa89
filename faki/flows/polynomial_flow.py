"""Fitting the polynomial flow from a warm start: refit its structure, test the result, and search only if needed.

The flow is a frame, a polynomial layer, and a linear spline for each coordinate that is still far from Gaussian.
A warm start is a dict with these keys, any of which may be missing:

- "order": the order of the last layer in the parameters, from which a search starts.
- "sample_size": a smaller limit on the members that the next fit uses. Only a caller sets it.
- "threshold": the normality statistic above which the next fit searches.
- "frame" and "structure": the fields of the `Frame` and of the layer's `Structure`.
- "scale_coefficients" and "gain": those of the layer, the gain being per member.
- "spline_columns": the latent coordinates that have a spline.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from faki.flows.frames import (
    ALL,
    Columns,
    FittedTransform,
    Frame,
    LayerStack,
    Prepared,
    SampleConfig,
    compute_frames,
    prepare_members,
)
from faki.flows.identity import NO_GAIN, TOO_FEW_MEMBERS, Unchanged
from faki.flows.order_search import Candidate, build_selector, fit_candidate, search_layer, update_layer
from faki.flows.polynomial_layer import Conditionals, PolynomialLayer, Structure, compute_pair_moments, fit_coefficients
from faki.flows.protocol import WarmStart
from faki.flows.term_selection import PolynomialConfig
from faki.numerics.devices import run_on_host_if_small


@dataclass(frozen=True, kw_only=True)
class SplineConfig:
    """The hyperparameters of the marginal splines."""

    bin_factor: float = 1.2  # bins per cube root of the number of members
    min_width: float = 1e-3  # of a bin, as a fraction of the mean width
    min_gain: float = 0.2  # nats per member: a spline also bends what the outputs depend on, so a slight gain is a loss


@dataclass(frozen=True, eq=False)
class Splines:
    """Monotone linear splines of k columns, from (k, bins + 1) `knots` to `scores`. The outer bins have no end."""

    knots: Tensor
    scores: Tensor

    @classmethod
    def fit(cls, members: Tensor, config: SplineConfig) -> "Splines":
        """Splines from the quantiles of (n, k) `members` to evenly spaced normal scores."""
        count, bound = len(members), NormalDist().inv_cdf(1 - 2 / len(members))
        knot_count = 1 + round(config.bin_factor * count ** (1 / 3))
        scores = torch.linspace(-bound, bound, knot_count, dtype=members.dtype, device=members.device)
        ranks = (count * torch.special.ndtr(scores) - 0.5 + 1e-6).round().long()
        knots = members.T.sort().values[:, ranks] + 1e-9 * scores  # tied values must not give an empty bin
        return cls(knots, scores.expand_as(knots))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, log_slopes = self.interpolate(x)
        return z, log_slopes.sum(1)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return Splines(self.scores, self.knots).forward(z)

    def interpolate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, k) images of `x`, and their log-derivatives."""
        bins = torch.searchsorted(self.knots[:, 1:-1].contiguous(), x.T.contiguous())
        slopes = (self.scores.diff() / self.knots.diff()).gather(1, bins)
        return (self.scores.gather(1, bins) + slopes * (x.T - self.knots.gather(1, bins))).T, slopes.log().T


def _select_spline_columns(members: Tensor, config: SplineConfig) -> Tensor:
    """The columns of (n, d) `members` that are likelier under a spline than under a Gaussian, by its penalty."""
    (count, dimension), sd, splines = members.shape, members.std(0), Splines.fit(members, config)
    (scores, log_slopes), widths = splines.interpolate(members), splines.knots.diff()
    gains = log_slopes.mean(0) - (scores.std(0) / sd).log()
    penalty = ((widths.shape[1] - 1) * math.log(count) / 2 + math.log(dimension)) / count + config.min_gain
    is_continuous = (widths.amin(1) > config.min_width * widths.mean(1)) & (widths.sum(1) > config.min_width * sd)
    return (is_continuous & (gains > penalty)).nonzero()[:, 0]


@run_on_host_if_small
def fit_polynomial_flow(
    shuffled: Tensor, direction: Tensor, warm_start: WarmStart, config: PolynomialConfig, splines: SplineConfig | None
) -> FittedTransform | Unchanged:
    """Fit the flow to the result of `shuffle_members`. Without `splines` it has the polynomial layer alone."""
    sample_config = SampleConfig(max_size=warm_start.get("sample_size", SampleConfig.max_size))
    if (prepared := prepare_members(shuffled, direction, sample_config)) is None:
        return Unchanged(TOO_FEW_MEMBERS, warm_start)
    best, threshold, looks_gaussian = _choose_layer(prepared, warm_start, config)
    frame = prepared.axes if best is None else best.frame
    result: WarmStart = {"threshold": threshold, "frame": frame.to_dict()}
    layers: list[tuple[Columns, object]] = [(ALL, frame)]
    descriptions = []
    if best is not None:
        layers.append(_build_layer(frame, best.structure, best.conditionals, shuffled))
        where = f"{len(best.structure.order)} leading directions" if frame.is_rotated else "the parameters"
        descriptions.append(f"{best.nonlinear_count} nonlinear terms in {where}, gain {best.gain:.3g} nats")
        result |= {
            "order": None if frame.is_rotated else best.structure.order,
            "structure": dict(vars(best.structure)),
            "scale_coefficients": best.conditionals.scale.coefficients,
            "gain": best.gain,
        }
    if splines is not None and not looks_gaussian:
        latent = LayerStack(layers).forward(prepared.sample)[0]
        if len(columns := _select_spline_columns(latent[:, : frame.rank], splines)):
            layers.append((columns, Splines.fit(latent[:, columns], splines)))
            descriptions.append(f"splines on {len(columns)} of {frame.rank} marginals")
            result["spline_columns"] = columns
    if not descriptions:
        return Unchanged(NO_GAIN, {"threshold": threshold})
    return FittedTransform(layers, shuffled, prepared.principal, ", ".join(descriptions), result)


def refit_polynomial_flow(members: Tensor, warm_start: WarmStart, splines: SplineConfig) -> FittedTransform | Unchanged:
    """Fit only the coefficients of the structure in `warm_start` to (J, d) `members`, with no host synchronisation."""
    config = SampleConfig()
    if "frame" not in warm_start or not config.is_enough(*members.shape):
        return Unchanged(TOO_FEW_MEMBERS if "frame" in warm_start else NO_GAIN, warm_start)
    sample = members[:: -(-len(members) // config.get_sample_size(members.shape[1]))]
    frame = Frame(**warm_start["frame"]).refit(sample)
    layers: list[tuple[Columns, object]] = [(ALL, frame)]
    if "structure" in warm_start:
        structure = Structure(**warm_start["structure"])
        leading = frame.project(sample)[:, : len(structure.order)]
        fit = fit_coefficients(leading, structure, warm_start["scale_coefficients"])[0]
        layers.append(_build_layer(frame, structure, fit, members))
    if (columns := warm_start.get("spline_columns")) is not None:
        layers.append((columns, Splines.fit(LayerStack(layers).forward(sample)[0][:, columns], splines)))
    return FittedTransform(layers, members, frame, "the last flow, with new coefficients", warm_start)


def _build_layer(frame: Frame, structure: Structure, fit: Conditionals, members: Tensor) -> tuple[slice, object]:
    """The layer and its columns. Its polynomials are followed over the range of all the `members`."""
    columns = slice(len(structure.order))
    samples = frame.project(members)[:, columns]
    return columns, PolynomialLayer(structure, fit.shift.coefficients, fit.scale.coefficients, samples)


def _choose_layer(
    prepared: Prepared, warm_start: WarmStart, config: PolynomialConfig
) -> tuple[Candidate | None, float, bool]:
    """The layer to use, the threshold for the next fit, and whether the members pass the test without any layer."""
    min_threshold = max(config.min_gain_per_member, config.min_gain / len(prepared.sample))
    threshold, previous_gain = warm_start.get("threshold", min_threshold), warm_start.get("gain", 0.0)
    best, statistic = _refit_layer(prepared, warm_start, config), 0.0
    if (kept_gain := _get_gain(best)) >= (1 - config.gain_tolerance) * previous_gain:
        latent = prepared.sample if best is None else best.conditionals.compute_latent().T
        principal = prepared.principal if best is None else compute_frames(latent)[1]
        if (statistic := _compute_normality_statistic(latent, principal, config)) <= threshold:
            threshold = max(min_threshold, min(threshold, config.backoff_factor * statistic))
            return best, threshold, best is None and statistic <= min_threshold
    needs_search = True
    if best is not None:
        best = max(update_layer(prepared.sample, best, config), best, key=_get_gain)
        unexplained_gain = statistic - (best.gain - kept_gain)
        needs_search = (
            len(best.structure.order) <= config.small_dimension
            or best.gain < min(config.min_retained_gain * previous_gain, previous_gain - config.min_lost_gain)
            or unexplained_gain > max(config.min_unexplained_gain, config.gain_tolerance * kept_gain)
        )
    if needs_search:
        best = max(best, search_layer(prepared, config, warm_start.get("order")), key=_get_gain)
    has_improved = _get_gain(best) > kept_gain + min_threshold
    threshold = max(min_threshold, 0.0 if has_improved else config.backoff_factor * statistic)
    # Earlier terms that the selection confirms are kept at any gain: sweeps need them to reach the tails.
    is_kept = best is not None and (best.gain or (best.nonlinear_count and not needs_search))
    return best if is_kept else None, threshold, False


def _get_gain(candidate: Candidate | None) -> float:
    return 0.0 if candidate is None else candidate.gain


def _refit_layer(prepared: Prepared, warm_start: WarmStart, config: PolynomialConfig) -> Candidate | None:
    """The stored layer with new coefficients, or None if there is none for the rank of the members."""
    if "structure" not in warm_start or warm_start["frame"]["rank"] != prepared.axes.rank:
        return None
    frame, structure = Frame(**warm_start["frame"]).refit(prepared.sample), Structure(**warm_start["structure"])
    selector = build_selector(prepared.sample, frame, config)
    return fit_candidate(selector, frame, structure, warm_start["scale_coefficients"])


def _compute_normality_statistic(members: Tensor, principal: Frame, config: PolynomialConfig) -> float:
    """The nats per member, beyond their penalties, that the best term for each whitened coordinate would gain.

    The (n, d) `members` are whitened along their `principal` directions, and also symmetrically, which
    stays closest to the parameters' own axes. The statistic is the larger of the two, and 0 for most Gaussian samples.
    """
    components = principal.project(members)
    statistic = _sum_gains(components[:, : config.max_dimension], config.max_principal_parents, config)
    if members.shape[1] <= config.max_dimension:
        directions = torch.nn.functional.normalize(principal.matrix[:, : principal.rank], dim=0)
        statistic = statistic.maximum(_sum_gains(components @ directions.T, members.shape[1], config))
    return float(statistic) / len(members)


def _sum_gains(whitened: Tensor, parent_count: int, config: PolynomialConfig) -> Tensor:
    """Products of two parents reveal quadratic shifts, varying scales and skewness; their cubes reveal the rest."""
    (member_count, dimension), rows = whitened.shape, whitened.T.float().contiguous()
    # A few outliers would dominate the moments, though no term that fits them gains on held-out members.
    max_square = 1 + config.max_radius_score * (2 / dimension) ** 0.5
    rows *= (max_square / rows.square().mean(0)).clamp_max_(1).sqrt_()
    rows = rows.clamp_(-config.max_coordinate, config.max_coordinate).sub_(rows.mean(1, keepdim=True))
    rows /= rows.std(1, keepdim=True).clamp_min(0.5)
    parents = rows[:parent_count]
    pairs = torch.tril_indices(len(parents), len(parents), device=rows.device)
    identity = torch.eye(len(parents), dimension, dtype=rows.dtype, device=rows.device)
    variances = (1 + identity[pairs].sum(0)) * (1 + (pairs[0] == pairs[1]))[:, None]  # of the moments of a Gaussian
    quadratic = compute_pair_moments(rows, parents, pairs).square_().div_(variances)
    cubic = ((parents.square() - 3).mul_(parents) @ rows.T).square_().div_(6 + 18 * identity)
    best = quadratic.amax(0).maximum(cubic.amax(0)) / (2 * member_count)
    total = (best - config.compute_penalty(2, len(parents))).clamp_min(0).sum()
    if not config.can_fit_rotation(member_count, dimension):
        return total
    # Curvature along no axis is spread over all the moments, each of which is counted up to three times.
    count = quadratic.numel()
    return total.maximum((quadratic.sum() / member_count - count - 4 * (6 * count) ** 0.5) / 6)
