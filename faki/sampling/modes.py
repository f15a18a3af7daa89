"""Labelling the modes of a sample: groups of points with a nearly empty slab between them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faki.numerics.devices import compute_cumulative_sum, run_on_host_if_small
from faki.numerics.statistics import compute_nanmedian
from faki.sampling.projections import compute_whitening, find_distinct_rows


@dataclass(frozen=True, kw_only=True)
class ModeConfig:
    max_modes: int = 16
    max_points: int = 500  # evenly spaced, that are searched for a valley
    flank_counts: tuple[int, ...] = (3, 6, 12, 24, 48, 96)  # of points that measure the density beside a valley
    max_valley_fraction: float = 0.015  # of the points, that may lie in a valley
    max_density_ratio: float = 0.15  # of a valley to either side
    min_evidence: float = 10.0  # nats for a valley against a uniform density; chance gives up to about 8
    pursuit_penalty: float = 0.8  # further nats for each dimension in which the valley's direction was optimised

    principal_axis_count: int = 6  # that are searched
    max_coordinate_count: int = 32  # up to which the coordinates are searched too
    pursuit_start_count: int = 12  # points towards which a pursuit starts, beside the principal axes
    pursuit_iterations: int = 10
    two_means_iterations: int = 4
    min_points_per_dimension: int = 4  # with fewer, a pursuit finds a gap in any sample


@dataclass(frozen=True, eq=False)
class ModePartition:
    """Fisher's linear discriminant between K modes."""

    slopes: Tensor  # (d, K)
    offsets: Tensor  # (K,)

    @classmethod
    def fit(cls, points: Tensor, labels: Tensor) -> "ModePartition":
        """From (n, d) points and the (n,) indices of their modes."""
        labels = labels.unique(return_inverse=True)[1]
        centres = compute_centres(points, labels, int(labels.max()) + 1)
        whitening = compute_whitening(points - centres[labels])
        slopes = whitening @ ((centres - centres[0]) @ whitening).T
        return cls(slopes, -((centres + centres[0]).T * slopes).sum(0) / 2)

    def classify(self, points: Tensor) -> Tensor:
        return (points @ self.slopes + self.offsets).argmax(-1)


def compute_centres(points: Tensor, labels: Tensor, count: int) -> Tensor:
    """The (count, d) means of the (n, d) points with each label; NaN for a label that none has."""
    indicators = (labels == torch.arange(count, device=labels.device)[:, None]).to(points)
    return indicators @ points / indicators.sum(1, keepdim=True)


@run_on_host_if_small
def find_modes(points: Tensor, config: ModeConfig = ModeConfig()) -> Tensor | None:
    """The index of the mode of each of the (n, d) points, heaviest first, or None if there is only one.

    Groups are split only where a hyperplane passes through a deep valley, so a curved ridge, a funnel or a skewed
    distribution is one mode. Duplicates count once in the search. The columns should be in units of the prior's sds.
    """
    pending = [torch.arange(len(points), device=points.device)]
    groups: list[Tensor] = []
    while pending:
        rows = pending.pop()
        is_above = _split_at_valley(config, points[rows]) if len(pending) + len(groups) + 1 < config.max_modes else None
        if is_above is None:
            groups.append(rows)
        else:
            pending += [rows[is_above], rows[~is_above]]
    if len(groups) == 1:
        return None
    labels = torch.empty(len(points), dtype=torch.long, device=points.device)
    for label, rows in enumerate(sorted(groups, key=len, reverse=True)):
        labels[rows] = label
    return labels


def _split_at_valley(config: ModeConfig, points: Tensor) -> Tensor | None:
    """The mask of the points on one side of the valley with the most evidence, if there is one."""
    min_count = 2 * config.flank_counts[0] + 2
    if len(points) < min_count or len(rows := find_distinct_rows(points)) < min_count:
        return None
    distinct, stride = _dither(points[rows]), -(-len(rows) // config.max_points)
    sample = distinct[::stride]
    centre, whitening = sample.mean(0), compute_whitening(sample)
    fixed = whitening[:, : config.principal_axis_count]
    if points.shape[1] <= config.max_coordinate_count:
        fixed = torch.cat([fixed, torch.ones_like(centre).diag()], dim=1)
    directions = torch.cat([fixed, whitening @ _pursue_directions(config, (sample - centre) @ whitening)], dim=1)
    evidence, bounds = _score_valleys(config, ((sample - centre) @ directions).cpu().numpy())
    evidence[:, fixed.shape[1] :] -= config.pursuit_penalty * whitening.shape[1]
    row, column = divmod(int(evidence.argmax()), directions.shape[1])
    if not evidence[row, column] > config.min_evidence:
        return None
    direction, cut = directions[:, column], float(bounds[:, row, column].mean())
    if stride > 1:  # points that took no part in the search must confirm the valley
        evidence, (low, high) = _score_valleys(
            config, ((distinct[1::stride] - centre) @ direction).cpu().numpy()[:, None]
        )
        if not ((low < cut) & (cut <= high) & (evidence > config.min_evidence / 2)).any():
            return None
    return (points - centre) @ direction > cut


def _pursue_directions(config: ModeConfig, white: Tensor) -> Tensor:
    """(d, k) directions in which whitened points are far from Gaussian; none if the points are too few.

    Whitened, two modes are only two sds apart, which distances in many dimensions do not show. So the fixed-point
    iteration of independent component analysis (Hyvärinen, 1999) seeks skewness and low kurtosis. Two-means follows.
    """
    count, rank = white.shape
    axes = torch.eye(rank, dtype=white.dtype, device=white.device)[:, : config.principal_axis_count]
    if rank < 2 or count < config.min_points_per_dimension * rank:
        return axes[:, :0]
    starts = white[:: max(1, count // config.pursuit_start_count)][: config.pursuit_start_count]
    skewed = flat = _normalise(torch.cat([axes, starts.T], dim=1))
    for _ in range(config.pursuit_iterations):
        skewed = _normalise(white.T @ (white @ skewed).square())
        squashed = (white @ flat).tanh()
        flat = _normalise(white.T @ squashed - flat * (1 - squashed.square()).sum(0))
    directions = torch.cat([skewed, flat], dim=1)
    for _ in range(config.two_means_iterations):
        directions = _normalise(white.T @ _split_two_means(white @ directions).to(white.dtype))
    return directions


def _normalise(columns: Tensor) -> Tensor:
    return torch.nn.functional.normalize(columns, dim=0)


def _split_two_means(values: Tensor) -> Tensor:
    """For each column, the mask of the upper group in the split that leaves the least variance within both."""
    count, ordered = len(values), values.sort(0).values
    sums = compute_cumulative_sum(ordered - ordered.mean(0), 0)[:-1]
    below = torch.arange(1, count, dtype=values.dtype, device=values.device)[:, None]
    return values > ordered.gather(0, (sums.square() / (below * (count - below))).argmax(0, keepdim=True))


def _dither(points: Tensor) -> Tensor:
    """With each column that lies on a grid spread over its cells, so that their borders are not valleys."""
    gaps = points.sort(0).values.diff(dim=0)
    is_gridded = (gaps == 0).sum(0) > len(points) // 2
    if not is_gridded.any():
        return points
    cells = compute_nanmedian(gaps.where(gaps > 0, torch.nan)).nan_to_num() * is_gridded
    generator = torch.Generator(points.device).manual_seed(0)  # the labels depend on the points alone
    return points + cells * torch.empty_like(points).uniform_(-0.5, 0.5, generator=generator)


def _score_valleys(config: ModeConfig, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (i, k) evidence for a valley in each interval between values of a column, and their (2, i, k) bounds.

    The evidence is the log-likelihood ratio of two Poisson rates against one, on the side where that is smaller.
    """
    ordered, evidences, bounds = np.sort(values, axis=0), [], []
    for spacing_count in sorted({1, 1 + int(config.max_valley_fraction * len(values))}):
        low, high = ordered[:-spacing_count], ordered[spacing_count:]
        widths, (left, right) = high - low, np.zeros((2, *low.shape))
        for count in (count for count in config.flank_counts if count < len(widths)):
            spans = ordered[count:] - ordered[:-count]
            for side, rows, span in (
                (left, slice(count, None), spans[:-spacing_count]),
                (right, slice(-count), spans[spacing_count:]),
            ):
                is_deep = spacing_count / count * span < config.max_density_ratio * widths[rows]
                ratio = (spacing_count / count * span[is_deep] / widths[rows][is_deep]).clip(min=1e-12)
                total = count + spacing_count
                evidence = total * np.log((count + spacing_count / ratio) / total) + spacing_count * np.log(ratio)
                side[rows][is_deep] = np.maximum(side[rows][is_deep], evidence)
        evidences.append(np.minimum(left, right))
        bounds.append(np.stack([low, high]))
    return np.concatenate(evidences), np.concatenate(bounds, axis=1)
