"""The density of simulated data given the parameters, learnt from all runs so far, as a likelihood of the data."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from faki.networks.dense import split_folds
from faki.networks.descent import TrainingConfig, enable_autograd, iterate_minibatches, train_network
from faki.neural_likelihood.flow import ConditionalFlow, FlowConfig
from faki.neural_likelihood.standardisation import InputScale, learn_summaries, scale_outputs, select_outputs

_CHUNK_SIZE = 1024  # points that are scored at a time


@dataclass(frozen=True, kw_only=True)
class DensityConfig:
    max_output_count: int = 32  # above it, and above three for each parameter, the data are always summarised
    fold_count: int = 10  # each flow holds out one run in this many
    max_held_out_count: int = 500  # for each flow; the audit scores every one at the parameters of every other
    max_loss: float = 5.0  # nats for each output, and for ten more, at which the loss of one held-out run is capped
    min_steps: int = 100  # of training, however few the runs
    quick_step_factor: float = 1.5  # steps per square root of the number of runs
    thorough_step_factor: float = 12.0
    max_step_runs: int = 40_000  # more runs bring no further steps
    batch_size: int = 64  # it doubles from `large_batch_runs` on
    large_batch_runs: int = 3000
    learning_rate: float = 1e-2
    max_gradient_norm: float = 2.0
    weight_decay: float = 250.0  # divided by the number of runs, as a prior on the weights would be
    lasso_penalty: float = 60.0  # likewise
    min_penalty_runs: int = 600  # fewer runs bring no stronger penalties
    min_summary_z_score: float = 2.0  # by which summaries must beat the whole data to replace them


@dataclass(frozen=True, eq=False)
class Simulations:
    """What a density is learnt from. Later runs come after earlier ones."""

    points: Tensor  # (N, d)
    outputs: Tensor  # (N, m), all finite
    y: Tensor  # (m,)
    region: Tensor  # (n, d) points that cover the region of interest
    uniform: Tensor  # (d,) mask; see `InputScale`
    reused: int = 0  # the first so many come from another inversion

    @cached_property
    def has_many_outputs(self) -> bool:
        """Whether there are too many outputs for a flow to learn them all."""
        return int((self.outputs != self.outputs[0]).any(0).sum()) > max(
            DensityConfig.max_output_count, 3 * self.points.shape[1]
        )


@dataclass(frozen=True, eq=False)
class ConditionalDensity:
    """K conditional flows, each of which held out other runs."""

    flow: ConditionalFlow
    inputs: InputScale
    observed: Tensor  # y, as the flows read it
    summarised: bool

    def compute_log_likelihood(self, points: Tensor) -> Tensor:
        """(n,): that of the flows' equally weighted mixture, which is wide where they disagree."""
        return self.compute_log_likelihoods(points).logsumexp(0)

    def compute_log_likelihoods(self, points: Tensor) -> Tensor:
        """(K, n): each flow's log density of the data at the (n, d) points, but for one constant."""
        chunks = self.inputs(points).split(_CHUNK_SIZE)
        return torch.cat(
            [self.compute_log_densities(chunk[None], self.observed[None, None]) for chunk in chunks], dim=1
        )

    @torch.no_grad()
    def compute_log_densities(self, inputs: Tensor, values: Tensor) -> Tensor:
        """(K, n) log densities of (K or 1, n or 1, ·) scaled values at (K or 1, n, d) scaled inputs."""
        log_densities = self.flow.log_prob(values.mT.float().contiguous(), inputs.mT.float())
        return log_densities.to(inputs.dtype).nan_to_num(-1e30, -1e30, -1e30)

    @torch.no_grad()
    def compute_normal_scores(self, inputs: Tensor, values: Tensor, generator: torch.Generator) -> Tensor:
        """(K, n, m) residuals of the same, which are independent and standard normal if the density is right."""
        uniform = inputs.new_empty((self.flow.cell_count, inputs.shape[1])).uniform_(generator=generator)
        return self.flow.compute_normal_scores(values.mT.float(), inputs.mT.float(), uniform).mT.nan_to_num(0.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """A density, with the runs as it reads them."""

    density: ConditionalDensity
    inputs: Tensor  # (N, d)
    values: Tensor  # (N, ·)
    held_out: Tensor  # (K, n) indices of the latest runs that each flow was not trained on
    reused: int

    @cached_property
    def log_posteriors(self) -> Tensor:
        """[k, i, j] is the log posterior of held-out run j's parameters, among them all, given run i's data."""
        inputs, values, count = self.inputs[self.held_out], self.values[self.held_out], self.held_out.shape[1]
        scores = [
            self.density.compute_log_densities(inputs.repeat(1, part.shape[1], 1), part.repeat_interleave(count, dim=1))
            for part in values.split(max(1, _CHUNK_SIZE // count), dim=1)
        ]
        return torch.cat(scores, dim=1).unflatten(1, (count, count)).log_softmax(2)

    @property
    def own_log_posteriors(self) -> Tensor:
        """The log posterior of each held-out run's own parameters. It compares densities of different statistics."""
        return (
            self.log_posteriors.diagonal(dim1=1, dim2=2)
            .flatten()
            .clamp_min(-DensityConfig.max_loss - math.log(self.held_out.shape[1]))
        )

    def compute_normal_scores(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """(n, m): those of some runs, averaged over the flows."""
        return self.density.compute_normal_scores(self.inputs[rows][None], self.values[rows][None], generator).mean(0)


@enable_autograd()
def fit_density(
    runs: Simulations, generator: torch.Generator, config: DensityConfig, thorough: bool, summarise: bool = False
) -> Fit:
    """Train new flows on the `runs`: on summaries of their outputs if `summarise` is set or if those are many."""
    scale, summarise = InputScale.fit(runs.region, runs.uniform), summarise or runs.has_many_outputs
    inputs, nearby_rows = scale(runs.points), scale.select_nearby(runs.points, runs.region)
    outputs, cell_count = select_outputs(torch.cat([runs.outputs, runs.y[None]]), independent=not summarise)
    if summarise:
        outputs, cell_count = select_outputs(learn_summaries(inputs, outputs, nearby_rows, generator))
    values, (observed,) = scale_outputs(outputs, nearby_rows, cell_count).split(len(inputs))
    flow = ConditionalFlow(inputs.shape[1], outputs.shape[1], cell_count, generator)
    table = torch.cat([values, inputs], dim=1).float()

    def compute_losses(rows: Tensor | None) -> Tensor:
        return -flow.log_prob(*table[rows].mT.contiguous().split([values.shape[1], inputs.shape[1]], dim=1))

    training, held_out = split_folds(len(inputs), FlowConfig.network_count, config.fold_count, inputs.device)
    held_out = held_out[:, -config.max_held_out_count :]
    root, run_count = math.sqrt(min(len(inputs), config.max_step_runs)), max(len(inputs), config.min_penalty_runs)
    quick_steps = config.min_steps + config.quick_step_factor * root
    # One held-out loss has an sd near 1. The lowest of many means is mostly chance, so later weights are preferred.
    plan = TrainingConfig(
        steps=int(quick_steps + (config.thorough_step_factor * root if thorough else quick_steps)),
        rate=config.learning_rate,
        decay=config.weight_decay / run_count,
        clip=config.max_gradient_norm,
        loss_tolerance=1 / math.sqrt(held_out.shape[1]),
    )
    train_network(
        [flow.layers.weights],
        lambda rows: compute_losses(rows).mean(1) + config.lasso_penalty / run_count * flow.layers.compute_penalty(),
        lambda: compute_losses(held_out).clamp_max(config.max_loss * (outputs.shape[1] + 10)).mean(1),
        plan,
        iterate_minibatches(training, config.batch_size * (1 + (len(inputs) >= config.large_batch_runs)), generator),
    )
    return Fit(ConditionalDensity(flow, scale, observed, summarise), inputs, values, held_out, runs.reused)


def try_summaries(fit: Fit, runs: Simulations, generator: torch.Generator, config: DensityConfig) -> Fit:
    """`fit`, or a density of summaries if that gives clearly better posteriors for the held-out runs.

    Summaries lose something. But a flow's errors add up over the outputs, most of all when some follow from the rest.
    """
    if fit.density.summarised or fit.values.shape[1] - 2 * fit.density.flow.cell_count <= runs.points.shape[1]:
        return fit
    alternative = fit_density(runs, generator, config, thorough=True, summarise=True)
    gains = alternative.own_log_posteriors - fit.own_log_posteriors
    return alternative if gains.mean() > config.min_summary_z_score * gains.std() / math.sqrt(len(gains)) else fit
