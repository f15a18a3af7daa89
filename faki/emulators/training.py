"""The stored runs as an emulator learns from them: ranked by their fit, with their outputs reduced."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from faki.emulators.emulator import Training
from faki.emulators.failure_region import FailureRegion, fit_failure_region
from faki.emulators.inputs import InputSpace
from faki.emulators.outputs import ComponentConfig, Components, compute_components, iterate_outputs
from faki.emulators.store import Store
from faki.emulators.warped_process import select_spaced_ranks
from faki.errors import ModelError
from faki.likelihoods.likelihood import BoundLikelihood
from faki.likelihoods.scatter import ModelNoiseCovariance
from faki.sampling.projections import find_distinct_rows


@dataclass(frozen=True, kw_only=True)
class TrainingConfig:
    max_run_count: int = 20_000  # of a larger store, the best runs and a thinning selection of the others are used
    reference_run_count: int = 3  # of the best runs, about which the likelihood is taken to be Gaussian
    recent_run_count: int = 150  # on which an error's covariance can be measured
    scatter_draw_count: int = 200  # which show the size of a stochastic model's scatter in the components
    max_residual: float = 1e50  # in noise sds; a larger one would overflow in a sum of squares
    components: ComponentConfig = field(default_factory=ComponentConfig)


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    store: Store
    space: InputSpace
    rows: Tensor  # of distinct runs in the store that gave outputs, best fitting first
    is_recent: Tensor  # mask of the rows from the latest rounds, which lie about where the next ones will
    distinct_count: int  # of all such runs, of which `rows` may be a subsample
    failed_rows: Tensor
    components: Components
    region: FailureRegion | None
    scatter: Tensor | None  # (r,) the variances of a stochastic model's runs about their mean, as last estimated

    def build_training(self) -> Training:
        inputs, components = self.space.to_training_inputs(self.store.points[self.rows]), self.components
        periodic = self.space.coordinates.periodic
        return Training(inputs, components.coefficients, components.remoteness, periodic, self.is_recent)

    def select_half(self) -> "TrainingRuns":
        """Every second run, with the same components and no subspace.

        With many parameters, runs alternate within their round, since the successive runs of a corrected member
        predict each other. Otherwise they alternate by rank.
        """
        rounds = self.store.rounds
        parities = (self.rows - torch.searchsorted(rounds, rounds[self.rows])) % 2
        kept = slice(None, None, 2) if self.space.is_searchable else parities == parities[0]
        parts, space = self.components, replace(self.space, basis=None)
        parts = replace(parts, coefficients=parts.coefficients[kept], remoteness=parts.remoteness[kept])
        is_recent = self.is_recent[kept] | (self.is_recent[kept].sum() < 2)
        return replace(self, space=space, rows=self.rows[kept], is_recent=is_recent, components=parts)


def build_training_runs(
    store: Store,
    space: InputSpace,
    columns: Tensor,
    likelihood: BoundLikelihood,
    unknowns: Tensor | None,
    generator: torch.Generator,
    scatter: ModelNoiseCovariance | None = None,
    config: TrainingConfig = TrainingConfig(),
) -> TrainingRuns:
    """`columns` are the observed outputs, and `unknowns` one typical row of those that the likelihood carries.

    With `scatter` the model is stochastic, and a repeated run is as informative as any other.
    """
    rows, failed_rows = rank_runs(store, columns, likelihood, unknowns)
    region = fit_failure_region(store.points[torch.cat([rows, failed_rows])], torch.cat([rows < 0, failed_rows >= 0]))
    rows = rows if scatter else rows[find_distinct_rows(space.to_training_inputs(store.points[rows]))]
    distinct_count, rows = len(rows), rows[select_spaced_ranks(rows, config.max_run_count)]
    data, noise = likelihood.approximate_gaussian(
        store.gather_outputs(rows[: config.reference_run_count], columns), generator
    )
    sizes = torch.cat([noise.whiten(chunk - data).abs().amax(1) for chunk in iterate_outputs(store, rows, columns)])
    rows = rows[(sizes < config.max_residual) | (sizes == sizes.min())]
    components, variances = compute_components(config.components, store, rows, columns, data, noise), None
    if (limits := likelihood.limits) is not None:
        components = components.add_limits(data, *limits)
    if scatter is not None:
        draws = scatter.sample(config.scatter_draw_count, generator).add_(components.offset)
        variances = components.project(draws).square().mean(0)
    count, last_count = len(rows), len(store.blocks[-1]) * len(rows) // len(store)
    recent_count = max(last_count, min(count // 2, max(config.recent_run_count, count // 5)), min(count, 3))
    is_recent = rows >= rows.sort().values[-recent_count]
    return TrainingRuns(store, space, rows, is_recent, distinct_count, failed_rows, components, region, variances)


def rank_runs(
    store: Store, columns: Tensor, likelihood: BoundLikelihood, unknowns: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The rows of the successful runs by falling likelihood, and those of the failed runs."""
    rows = store.points.isfinite().all(1).nonzero()[:, 0]
    scores, masks = [], []
    for chunk in iterate_outputs(store, rows, columns):
        masks.append(chunk.isfinite().all(1))
        given = None if unknowns is None else unknowns.expand(len(chunk), -1)
        scores.append(likelihood.log_prob(chunk.where(masks[-1][:, None], likelihood.y), given, 1.0))
    is_finite = torch.cat(masks)
    if not is_finite.any():
        raise ModelError("No run so far has given all the observed outputs, so there is nothing to learn from.")
    order = torch.cat(scores)[is_finite].nan_to_num(-math.inf, neginf=-math.inf).argsort(descending=True, stable=True)
    return rows[is_finite][order], rows[~is_finite]
