"""Fitting a Gaussian copula to samples, with a flow for any group of columns that is not normal under it.

Each marginal is chosen by penalised likelihood. A candidate maps its support to the real line (by the identity, a
logarithm or a probit), where the values are normal, either directly or after a Yeo–Johnson transform. That includes
the normal, lognormal and uniform distributions, and approximates the gamma and beta. The log-uniform is one more.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from scipy import stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from faki.flows.frames import LayerStack
from faki.priors.bounds import compute_log_slopes, remove_bounds
from faki.priors.layers import (
    LayerConfig,
    MarginalLayer,
    RosenblattMap,
    apply_yeo_johnson,
    fit_layers,
)

Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class CopulaConfig:
    """Penalties are in nats, and are relative to a normal distribution on the declared support."""

    natural_bound_penalty: float = 1.5  # for a bound at 0, or at 1 for fractions
    estimated_bound_penalty: float = 7.0
    uniform_bound_discount: float = 0.5  # of both, since a uniform cannot use a bound to imitate a skewed shape
    skew_penalty: float = 3.0
    unbounded_skew_penalty: float = 2.0  # in addition, since a skewed prior usually has a bound
    uniform_penalty: float = -2.0  # a uniform has no location and scale to fit
    min_fraction_maximum: float = 0.5  # samples in [0, 1] must exceed this value to count as fractions
    spacing_count: int = 10  # spacings between the outermost samples, which estimate the density at an edge
    max_edge_spacings: float = 6.0  # an estimated bound is within so many mean spacings of the outermost sample
    min_edge_density: float = 0.1  # per sd; a tail with less is not an edge. A uniform has 0.29.
    max_skew: float = 0.9  # the largest difference of a Yeo–Johnson exponent from 1
    significance: float = 0.01  # of each family of tests for dependence
    layers: LayerConfig = field(default_factory=LayerConfig)


@dataclass(frozen=True, eq=False)
class MarginalFit:
    """The scores are a `MarginalLayer` of (u − centre) / scale, for the values u mapped from `bounds` to the line."""

    support: Interval
    bounds: Interval
    moments: Tensor  # the centre and the scale
    layer: Tensor  # (4,) column of the layer's table
    scores: Tensor  # (n,)
    log_det: float  # of the map from values to scores, summed over the samples, less the penalties


def fit_marginal(
    values: Tensor, population: Tensor | None, bounds: Interval, repeats: float, config: CopulaConfig
) -> tuple[MarginalFit, MarginalFit]:
    """Return the best marginal, and the normal distribution on the declared support.

    Args:
        values: (n,) samples, each of which occurs `repeats` times on average, which multiplies the penalties.
        population: all the samples, of which `values` is a subset. With None, no bound is inferred.
        bounds: the declared support.
    """
    ordered, fits = None if population is None else population.unique(), []
    for support, transform, families in _list_families(ordered, bounds, config):
        limits = values.new_tensor([transform])
        unbounded = remove_bounds(values[:, None], limits)
        slopes = compute_log_slopes(unbounded, limits).sum()
        for family, penalty in families.items():
            moments, layer = _fit_family(family, unbounded, support, config)
            scores, log_det = (unbounded - moments[0]) / moments[1], values.new_zeros(())
            if family in ("skewed", "log-uniform"):  # the layer of the others is the identity
                scores, log_det = MarginalLayer(layer[:, None]).forward(scores)
            total = float(log_det.sum() - slopes - len(values) * moments[1].log()) - repeats * penalty
            fits.append(MarginalFit(support, transform, moments, layer, scores[:, 0], total))
    log_likelihoods = torch.stack([fit.log_det - fit.scores.square().sum() / 2 for fit in fits])
    return fits[int(log_likelihoods.nan_to_num(-math.inf).argmax())], fits[0]


def _list_families(
    ordered: Tensor | None, bounds: Interval, config: CopulaConfig
) -> Iterator[tuple[Interval, Interval, dict[str, float]]]:
    """Yield each support, the bounds of its map to the real line, and the penalty of each family on it."""
    discount = 1 - config.uniform_bound_discount
    for support, penalty in ({bounds: 0.0} if ordered is None else _list_supports(ordered, bounds, config)).items():
        finite_count = sum(map(math.isfinite, support))
        skew_penalty = config.skew_penalty + (0 if finite_count else config.unbounded_skew_penalty)
        uniform = {"uniform": discount * penalty + config.uniform_penalty} if finite_count == 2 else {}
        yield support, support, {"normal": penalty, "skewed": penalty + skew_penalty, **uniform}
    edges = bounds if ordered is None or ordered[0] <= 0 else _estimate_edges(ordered, config, is_logarithmic=True)
    low, high = max(bounds[0], edges[0]), min(bounds[1], edges[1])
    penalty = ((low != bounds[0]) + (high != bounds[1])) * config.estimated_bound_penalty
    if 0 < low < high < math.inf:
        yield (low, high), (0.0, math.inf), {"log-uniform": discount * penalty + config.uniform_penalty}


def _fit_family(family: str, unbounded: Tensor, support: Interval, config: CopulaConfig) -> tuple[Tensor, Tensor]:
    """Return the `moments` and the `layer` of a `MarginalFit` to (n, 1) `unbounded` values."""
    moments, layer = torch.stack([unbounded.mean(), unbounded.std()]), [1.0, 0.0, 1.0, float(family == "log-uniform")]
    if family == "uniform":
        moments = moments.new_tensor([0.0, 1.0])
    elif family == "log-uniform":
        moments = moments.new_tensor([support[0], support[1] / support[0]]).log()
    elif family == "skewed":
        standard = (unbounded - moments[0]) / moments[1]
        exponent = _fit_exponent(standard, config.max_skew)
        powered = apply_yeo_johnson(standard, exponent)[0]
        layer[:3] = float(exponent), float(powered.mean()), float(powered.std())
    return moments, moments.new_tensor(layer)


def _fit_exponent(standard: Tensor, max_skew: float) -> Tensor:
    """Maximise the profile likelihood of (n, 1) values by two steps of parabolic interpolation."""
    exponent = standard.new_ones(())
    for step in (0.5, 0.05):
        values, log_slopes = apply_yeo_johnson(standard, exponent + standard.new_tensor([-step, 0.0, step]))
        left, middle, right = log_slopes.mean(0) - values.std(0).log()
        shift = step * (right - left) / (2 * (2 * middle - left - right))
        exponent = (exponent + shift.nan_to_num(0.0)).clamp(1 - max_skew, 1 + max_skew)
    return exponent


def _list_supports(ordered: Tensor, bounds: Interval, config: CopulaConfig) -> dict[Interval, float]:
    """Return the candidate supports with their penalties. The first is `bounds`."""
    lows, highs = {bounds[0]: 0.0}, {bounds[1]: 0.0}
    minimum, maximum = float(ordered[0]), float(ordered[-1])
    natural = 0.0, float(minimum >= 0 and maximum > config.min_fraction_maximum), config.natural_bound_penalty
    for low, high, penalty in (natural, (*_estimate_edges(ordered, config), config.estimated_bound_penalty)):
        if bounds[0] < low <= minimum:
            lows.setdefault(low, penalty)
        if maximum <= high < bounds[1]:
            highs.setdefault(high, penalty)
    pairs = itertools.product(lows, highs)
    return {(low, high): lows[low] + highs[high] for low, high in pairs if not (high == 1 and low < 0 <= minimum)}


def _estimate_edges(ordered: Tensor, config: CopulaConfig, is_logarithmic: bool = False) -> Interval:
    """Return the roundest numbers just beyond the `ordered` samples, since the bounds that people choose are round.

    A side on which the samples thin out gets an infinite bound.
    """
    scaled = ordered.log() if is_logarithmic else ordered
    spacings = scaled.diff()
    spacings = torch.stack([spacings[: config.spacing_count].mean(), spacings[-config.spacing_count :].mean()])
    outer = scaled[[0, -1]] + config.max_edge_spacings * spacings * spacings.new_tensor([-1, 1])
    lowest, highest = (outer.exp() if is_logarithmic else outer).tolist()
    has_low, has_high = (config.min_edge_density * len(scaled) * spacings < scaled.std()).tolist()
    low = _find_roundest(lowest, float(ordered[0])) if has_low else -math.inf
    return low, 0.0 - _find_roundest(-highest, -float(ordered[-1])) if has_high else math.inf


def _find_roundest(low: float, high: float) -> float:
    """Return the number in [low, high] with the fewest significant digits, and the highest of several."""
    if low <= 0 <= high:
        return 0.0
    leading = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent, digit in itertools.product(range(leading, leading - 15, -1), (10, 5)):
        multiple = digit * math.floor(high / 10.0 ** (exponent - 1) / digit)
        if low <= (number := float(f"{multiple}e{exponent - 1}")) <= high:
            return number
    return low


def fit_dependence(
    alternatives: list[tuple[MarginalFit, MarginalFit]], last: list[int], repeats: float, config: CopulaConfig
) -> tuple[list[MarginalFit], LayerStack]:
    """Choose between each column's two marginal fits, and return them with the flow of the standardised values.

    Groups of columns that pass the tests of normality share one Gaussian layer. Each other group gets its own flow,
    after its fitted marginals or after plain standardisation, in which a curved ridge may be simpler. No other column
    depends on those in `last`.
    """
    marginals = {column: fits[0] for column, fits in enumerate(alternatives)}
    scores = torch.stack([fit.scores for fit in marginals.values()], dim=1)
    correlation = _estimate_correlation(scores, len(scores) / repeats, config.significance)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), scores.T, upper=False).T
    is_nonlinear = _detect_nonlinearity(white, len(scores) / repeats, config.significance)
    labels = label_components(is_nonlinear | (correlation != 0)).tolist()
    nonlinear_labels = sorted({labels[column] for column in is_nonlinear.any(1).nonzero()[:, 0]})
    order, layers = sorted(marginals, key=lambda column: column in last), list[tuple[list[int], object]]()
    for group in ([column for column in order if labels[column] == label] for label in nonlinear_labels):
        trials = []
        for fits in dict.fromkeys(zip(*(alternatives[column] for column in group), strict=True)):
            x = torch.stack([fit.scores for fit in fits], dim=1)
            flow, score = fit_layers(x, len(set(group) - set(last)), repeats, config.layers)
            trials.append((score + sum(fit.log_det for fit in fits), fits, flow))
        _, fits, flow = max(trials, key=lambda trial: trial[0])
        layers += [(torch.tensor(group, device="cpu")[indices].tolist(), layer) for indices, layer in flow.layers]
        marginals.update(zip(group, fits, strict=True))
    gaussian = [column for column in order if labels[column] not in nonlinear_labels]
    if (root := torch.linalg.cholesky(correlation[gaussian][:, gaussian])).tril(-1).any():
        layers.append((gaussian, RosenblattMap(root.new_zeros(1), root.new_zeros(1, len(root)), root[None])))
    first = MarginalLayer(torch.stack([fit.layer for fit in marginals.values()], dim=1))
    return list(marginals.values()), LayerStack([(list(marginals), first), *layers])


def _estimate_correlation(scores: Tensor, sample_count: float, significance: float) -> Tensor:
    """Return the correlation matrix of (n, d) normal scores, with zeros between blocks that test as independent.

    A significant marginal or partial correlation joins two columns. If a likelihood-ratio test then rejects the
    blocks' independence, no entry is set to zero. `sample_count` is the effective number of samples.
    """
    dimension, correlation = scores.shape[1], _normalise(scores.T @ scores)
    threshold = stats.norm.isf(significance / dimension**2)
    is_linked = correlation.abs() > math.tanh(threshold / math.sqrt(max(sample_count - 3, 1)))
    partial = _normalise(torch.linalg.inv(correlation))
    is_linked |= partial.abs() > math.tanh(threshold / math.sqrt(max(sample_count - dimension - 1, 1)))
    labels = label_components(is_linked)
    is_in_block = labels[:, None] == labels
    blocks = correlation * is_in_block
    bartlett_factor = sample_count - 1 - (2 * dimension + 5) / 6
    statistic = bartlett_factor * float(blocks.logdet() - correlation.logdet())
    zero_count = int((~is_in_block).sum()) // 2
    return correlation if zero_count and statistic > stats.chi2.isf(significance, zero_count) else blocks


def _detect_nonlinearity(white: Tensor, sample_count: float, significance: float) -> Tensor:
    """Return a (d, d) mask of the tests that reject independent normal columns, for (n, d) whitened samples.

    The diagonal is the Anderson–Darling test of each column. The other entries test the correlation of one column's
    magnitude with another column and with its magnitude, which detects curvature and funnels.
    """
    count, dimension = white.shape
    values, magnitudes = ((part - part.mean(0)) / part.std(0) for part in (white, white.abs()))
    correlations = torch.maximum((magnitudes.T @ values).abs(), (magnitudes.T @ magnitudes).abs()) / count
    threshold = stats.norm.isf(significance / (3 * dimension**2))
    is_rejected: Tensor = correlations > threshold / math.sqrt(sample_count)
    ordered, weights = values.sort(0).values, 2 * torch.arange(count, dtype=white.dtype, device=white.device) + 1
    log_tails = torch.special.log_ndtr(ordered) + torch.special.log_ndtr(-ordered).flip(0)
    statistics = -(count + weights @ log_tails / count) * sample_count / count
    log_p_values = 1.2937 - 5.709 * statistics  # D'Agostino and Stephens (1986), for an estimated mean and variance
    is_rejected.diagonal().copy_(log_p_values < math.log(significance / dimension))
    return is_rejected


def label_components(adjacency: Tensor) -> Tensor:
    """Return the connected component of each node of an undirected graph."""
    return torch.from_numpy(connected_components(adjacency.numpy(), directed=False)[1]).long()


def _normalise(matrix: Tensor) -> Tensor:
    scales = matrix.diagonal().rsqrt()
    return matrix * scales * scales[:, None]
