"""Preparing parameters and simulated data for a flow: repeated values, redundant outputs, scales and summaries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from faki.networks.dense import clip_softly
from faki.numerics.regression import fit_least_squares


@dataclass(frozen=True, kw_only=True)
class StandardisationConfig:
    clip_threshold: float = 4.0  # in sds of the region, beyond which values are compressed
    min_tied_fraction: float = 0.05  # of repeated values, from which an output is discrete, as it is if y repeats
    dependence_tolerance: float = 1e-5  # an output whose relative residual on the earlier ones is less adds nothing
    cell_half_widths: tuple[float, float] = (1e-4, 1e3)  # their limits, in sds
    significant_bits: int = 40  # sums of the same terms in another order differ in the rest
    rounding_tolerance: float = 0.02  # of the gap between two repeated values, within which y is one of them
    min_atom_count: int = 5  # runs that must give exactly y for it to count as a point mass
    constant_tolerance: float = 1e-5  # the relative difference within which y equals a constant
    relation_tolerance: float = 0.02  # sds by which a rounded y may miss a linear relation that all runs obey

    # Summaries
    lag_count: int = 3  # autocorrelations among the features
    quantile_count: int = 15  # quantiles among the features
    log_penalties: tuple[float, float, int] = (-6.0, 2.0, 17)  # arguments of `logspace`: ridge penalties per run
    max_run_count: int = 5000  # in a regression
    relative_noise: float = 0.03  # the sd of the noise that is added to a summary, as a fraction of its error


_CONFIG = StandardisationConfig()


@dataclass(frozen=True, eq=False)
class InputScale:
    """Whitens the points of a region. The `uniform` columns are first turned into the prior's quantiles."""

    uniform: Tensor
    centre: Tensor
    whitening: Tensor

    @classmethod
    def fit(cls, region: Tensor, uniform: Tensor) -> "InputScale":
        values = torch.special.ndtr(region).where(uniform, region)
        centre, sd = values.mean(0), values.std(0)
        sd = sd.where(sd > 0, 1.0)
        standard = (values - centre) / sd
        correlation = standard.T @ standard / len(region)
        correlation.diagonal().add_((region.shape[1] / len(region)) ** 2)  # few points underestimate the width
        return cls(uniform, centre, torch.linalg.inv(torch.linalg.cholesky(correlation)).T / sd[:, None])

    def __call__(self, points: Tensor) -> Tensor:
        return clip_softly(
            (torch.special.ndtr(points).where(self.uniform, points) - self.centre) @ self.whitening,
            _CONFIG.clip_threshold,
        )

    def select_nearby(self, points: Tensor, region: Tensor) -> Tensor:
        """The indices of the points within the region, or of the nearest that are enough for a regression."""
        distances = self(points).norm(dim=1)
        inside_count = int((distances < self(region).norm(dim=1).quantile(0.95)).sum())
        return distances.argsort(stable=True)[: max(inside_count, 50 + 5 * points.shape[1])]


def select_outputs(rows: Tensor, independent: bool = True) -> tuple[Tensor, int]:
    """The columns that are worth learning, after a power that evens out their noise, and how many are discrete.

    `rows` holds the outputs of the runs, and then y. Constant columns are dropped. If `independent`, so are those that
    are linear in the ones before them, and the discrete ones come last.
    """
    outputs, y = rows[:-1], rows[-1]
    repeats = (outputs.sort(dim=0).values.diff(dim=0) == 0).sum(0)
    is_discrete = (repeats > _CONFIG.min_tied_fraction * len(outputs)) | ((outputs == y).sum(0) > 1)
    kept = (repeats < len(outputs) - 1).nonzero()[:, 0]
    if independent:
        kept = kept[_find_independent_columns(outputs[:, kept])]
        kept = torch.cat([kept[~is_discrete[kept]], kept[is_discrete[kept]]])
    lowest, is_integer = rows.amin(0), (outputs == outputs.round()).all(0)
    powered = rows.where(lowest < 0, rows.sqrt().where(is_integer | (lowest == 0), rows.log()))
    return powered[:, kept], int(is_discrete[kept].sum())


def scale_outputs(outputs: Tensor, rows: Tensor, cell_count: int) -> Tensor:
    """(n, m + 2 · cell_count): the values on the scale of `rows`, and how far down and up the last ones' cells reach.

    A cell ends halfway to the next value that was seen, so the least and the greatest take in a whole tail.
    """
    values = _standardise(outputs, rows)
    tied = values[:, values.shape[1] - cell_count :].T.contiguous()
    ordered, ends = tied.sort(dim=1).values, tied.new_full((cell_count, 1), torch.inf)
    padded = torch.cat([-ends, ordered, ends], dim=1)
    below = padded.gather(1, torch.searchsorted(ordered, tied))
    above = padded.gather(1, torch.searchsorted(ordered, tied, right=True) + 1)
    down, up = ((gap.T / 2).clamp(*_CONFIG.cell_half_widths) for gap in (tied - below, above - tied))
    return torch.cat([values, -down, up], dim=1)


def _compute_robust_moments(values: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The median of the `rows`, and the distance from it within which 68% lie; else the least to another value."""
    centre = values[rows].sort(dim=0).values[len(rows) // 2]
    distances = (values - centre).abs()
    spread = distances[rows].sort(dim=0).values[int(0.68 * len(rows))]
    return centre, spread.where(spread > 0, distances.where(distances > 0, torch.inf).amin(0))


def find_uniform_columns(points: Tensor, parameters: Tensor) -> Tensor:
    """Which columns have a parameter that is linear in Φ(column). A model is smoother in that than in the column."""
    quantiles, values = torch.special.ndtr(points), parameters - parameters.mean(0)
    quantiles = quantiles - quantiles.mean(0)
    correlations = (quantiles / quantiles.norm(dim=0)).T @ (values / values.norm(dim=0))
    return (correlations.abs() > 0.9999).any(1)


def _find_independent_columns(outputs: Tensor) -> Tensor:
    """Which of the outputs, none of them constant, are not linear in those before them."""
    rows = _build_balanced_design(outputs)
    if len(rows) <= 2 * rows.shape[1]:
        return torch.ones_like(outputs[0], dtype=torch.bool)
    return (torch.linalg.qr(rows, mode="r").R.diagonal().abs() > _CONFIG.dependence_tolerance * rows.norm(dim=0))[1:]


def _build_balanced_design(outputs: Tensor) -> Tensor:
    """A column of ones and the standardised outputs, with each row scaled: a far one would make all columns alike."""
    centre, spread = _compute_robust_moments(outputs, torch.arange(len(outputs), device=outputs.device))
    rows = torch.nn.functional.pad((outputs - centre) / spread, (1, 0), value=1.0)
    return (rows / rows.abs().amax(1, keepdim=True)).nan_to_num(0.0)


def resolve_ties(outputs: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, m) outputs and y, equal wherever they differ only by rounding.

    No smooth density can represent a repeated value amid continuous ones. If y is such a value, all that counts
    is whether a run gave it, so that takes the output's place.
    """
    mantissas, exponents = torch.frexp(torch.cat([outputs, y[None]]))
    both = torch.ldexp(
        (mantissas * 2.0**_CONFIG.significant_bits).round() / 2.0**_CONFIG.significant_bits,
        exponents.to(mantissas.dtype),
    )
    outputs, y = both[:-1], both[-1]
    closest = outputs.gather(0, (outputs - y).abs().argmin(0, keepdim=True))[0]
    is_closest = outputs == closest
    gap = (outputs - closest).abs().masked_fill(is_closest, torch.inf).amin(0)
    y = torch.where(
        (is_closest.sum(0) > 1) & gap.isfinite() & ((y - closest).abs() < _CONFIG.rounding_tolerance * gap), closest, y
    )
    is_atom = (
        ((outputs == y).sum(0) >= _CONFIG.min_atom_count)
        & _is_continuous_above_zero(outputs - y)
        & _is_continuous_above_zero(y - outputs)
    )
    return torch.where(is_atom, outputs == y, outputs), y.masked_fill(is_atom, 1.0)


def find_unreachable_outputs(outputs: Tensor, y: Tensor, relations: bool) -> Tensor:
    """Which outputs are, unlike y's, constant, integers or, with `relations`, linear in the others."""
    is_constant = (outputs == outputs[0]).all(0)
    is_unreachable = is_constant & ~torch.isclose(outputs[0], y, _CONFIG.constant_tolerance, 0.0)
    counts = (outputs == outputs.round()).all(0) & (
        (y - y.round()).abs() > _CONFIG.rounding_tolerance + _CONFIG.constant_tolerance * y.abs()
    )
    varying = (~is_constant).nonzero()[:, 0]
    if relations and not (is_independent := _find_independent_columns(outputs[:, varying])).all():
        rows = _build_balanced_design(torch.cat([outputs, y[None]])[:, varying])
        design, targets = (
            torch.cat([rows[:, :1], rows[:, 1:][:, is_independent]], dim=1),
            rows[:, 1:][:, ~is_independent],
        )
        expected = design[-1] @ fit_least_squares(design[:-1], targets[:-1]).coefficients
        is_unreachable[varying[~is_independent]] = (targets[-1] - expected).abs() > _CONFIG.relation_tolerance
    return is_unreachable | counts


def _is_continuous_above_zero(differences: Tensor) -> Tensor:
    """Whether the least few positive values of each column exist, and all differ."""
    smallest = differences.where(differences > 0, torch.inf).topk(_CONFIG.min_atom_count, dim=0, largest=False).values
    return smallest[-1].isfinite() & (smallest.diff(dim=0) > 0).all(0)


def learn_summaries(inputs: Tensor, outputs: Tensor, rows: Tensor, generator: torch.Generator) -> Tensor:
    """(n, d) summaries of (n, m) outputs. The regressions use the rows `rows`, for which there are (·, d) inputs.

    They read the outputs, the sizes of their residuals, and statistics pooled over them: the level and the
    autocorrelation of the residuals, and the quantiles. Where a parameter's sign cannot be told, its size is estimated.

    Each summary is a ridge estimate of a parameter (Fearnhead and Prangle, 2012), from regressions that left its run
    out. Otherwise the runs would seem to say more than the data do. That leaves a faint trace of the run's parameters
    too, which a little noise on every estimate masks.
    """
    rows = rows[: _CONFIG.max_run_count]
    targets = torch.cat([inputs[rows], inputs[rows].abs()], dim=1)
    standard = _standardise(outputs, rows)
    linear = _estimate_leave_one_out(standard, targets, rows, generator)
    design = torch.nn.functional.pad(linear[:, : inputs.shape[1]], (0, 1), value=1.0)
    residuals = standard - design @ fit_least_squares(design[rows], standard[rows]).coefficients
    residuals = residuals / residuals[rows].std(0).clamp_min(1e-6)
    sizes = _estimate_leave_one_out(_standardise(residuals.abs(), rows), targets, rows, generator)
    features = torch.cat([linear, sizes, _compute_pooled_features(outputs, residuals)], dim=1)
    estimates = _estimate_leave_one_out(_standardise(features, rows), targets, rows, generator)
    signed, unsigned = ((estimates[rows] - targets).var(0) / targets.var(0)).chunk(2)
    of_value, of_size = estimates.chunk(2, dim=1)
    return torch.where(1 - unsigned > 2 * (1 - signed).clamp_min(0.05), of_size, of_value)


def _compute_pooled_features(outputs: Tensor, residuals: Tensor) -> Tensor:
    power = residuals.square().mean(1).clamp_min(1e-12)
    lagged = [(residuals[:, lag:] * residuals[:, :-lag]).mean(1) / power for lag in range(1, _CONFIG.lag_count + 1)]
    levels = torch.linspace(-4, 4, _CONFIG.quantile_count, device=outputs.device).sigmoid()
    quantiles = outputs.sort(dim=1).values[:, (levels * outputs.shape[1]).long()]
    spreads = (quantiles.flip(1) - quantiles)[:, : _CONFIG.quantile_count // 2]
    logs = (spreads + 1e-3 * spreads[:, :1]).log().nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([torch.stack([power.log(), outputs.mean(1), *lagged], dim=1), quantiles, logs], dim=1)


def _standardise(features: Tensor, rows: Tensor) -> Tensor:
    centre, spread = _compute_robust_moments(features, rows)
    return clip_softly((features - centre) / spread, _CONFIG.clip_threshold).nan_to_num(0.0, 0.0, 0.0)


def _estimate_leave_one_out(features: Tensor, targets: Tensor, rows: Tensor, generator: torch.Generator) -> Tensor:
    """Each row's estimate of the targets, which are known at `rows`, with the best penalty for each target."""
    count = len(rows)
    features, targets = features - features[rows].mean(0), targets - targets.mean(0)
    left, singular_values, right = torch.linalg.svd(features[rows], full_matrices=False)
    penalties = count * torch.logspace(*_CONFIG.log_penalties, dtype=features.dtype, device=features.device)
    gains = singular_values / (singular_values.square() + penalties[:, None])  # (penalties, rank)
    projected = left.T @ targets
    leverages = (gains * singular_values) @ left.square().T + 1 / count
    errors = (targets - left @ ((gains * singular_values)[..., None] * projected)) / (1 - leverages[..., None])
    best = errors.square().sum(1).nan_to_num(torch.inf).argmin(0)
    estimates = features @ (right.T @ (gains[best].T * projected))
    # Leaving a run out also moves the mean away from it, which would pass for knowledge of a parameter that has none.
    estimates[rows] = targets * count / (count - 1) - errors.gather(0, best.expand(1, count, -1))[0]
    noise = torch.empty_like(estimates).normal_(generator=generator)
    return estimates + _CONFIG.relative_noise * (estimates[rows] - targets).std(0) * noise
