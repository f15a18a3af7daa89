"""A neural network as the emulator, for tens to hundreds of parameters and thousands of runs.

Each input first passes through two learnt curves. One feeds a residual network, and the other goes straight to the
outputs. Much of what a model does to one parameter, such as an exponential or a plateau, is learnt there from all runs.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu, softplus

from faki.emulators.emulator import Training
from faki.networks.dense import DenseLayers, LayerShape, clip_softly
from faki.networks.descent import TrainingConfig, enable_autograd, iterate_minibatches, train_network
from faki.numerics.regression import fit_least_squares


@dataclass(frozen=True, kw_only=True)
class Network:
    """Continues from its last fit, for as long as the best runs stay about where they were."""

    width: int = 128
    knot_count: int = 8  # of each curve
    input_limit: float = 3.0  # in sds of the best runs, beyond which an input is compressed
    max_input_shift: float = 1.0  # the rms change of the inputs' means in sds, and log variances, for a warm start
    holdout_interval: int = 10  # one run in this many is held out
    max_holdout_count: int = 600
    batch_size: int = 256
    step_factor: float = 6.0  # steps per square root of the number of runs; twice that for a cold start
    learning_rate: float = 1e-2
    weight_decay: float = 0.05

    @enable_autograd()
    def fit(self, training: Training, previous: Any, generator: torch.Generator) -> "FittedNetwork":
        inputs, targets = _embed_angles(training.inputs, training.periodic), training.targets
        best = slice(max(len(inputs) // 4, 50))
        centre, scale = inputs[best].mean(0), inputs[best].std(0)
        scale = scale.where(scale > 0, 1.0)
        is_warm = previous is not None and _measure_shift(previous, centre, scale) < self.max_input_shift
        if is_warm:
            centre, scale = previous["centre"].clone(), previous["scale"].clone()
        # A remote run counts by its relative error.
        weights = (training.remoteness / training.remoteness[best][-1].clamp_min(1.0)).clamp_min(1.0).reciprocal()
        holdout, rows = self._split_rows(training.inputs)
        features = _Features(self, inputs.shape[1], *(previous["weights"] if is_warm else [generator, None]))
        scaled = clip_softly((inputs - centre) / scale, self.input_limit).float()

        # The targets change from fit to fit, so the last layer starts from a regression.
        sizes = (targets * weights[:, None]).square().mean(0).sqrt().clamp_min(1e-30)
        units = (sizes * sizes.max()).sqrt()  # a small component needs small steps, and has to be learnt all the same
        start = _regress(features(scaled[rows]).detach(), targets[rows] / units, weights[rows], 1e-3)
        layer = torch.nn.Parameter(start.float().contiguous())
        loss_targets, loss_weights, loss_units = (
            part.float() for part in (targets / sizes.max(), weights, units / sizes.max())
        )

        def compute_loss(batch: Tensor | None = None) -> Tensor:
            """The mean norm of the errors, which one badly learnt run cannot dominate as it would their squares."""
            batch = holdout if batch is None else batch.flatten()
            errors = features(scaled[batch]) @ (layer * loss_units) - loss_targets[batch]
            return (errors * loss_weights[batch, None]).norm(dim=1).mean()

        step_count = int(self.step_factor * math.sqrt(len(rows))) * (1 if is_warm else 2)
        plan = TrainingConfig(steps=step_count, rate=self.learning_rate, decay=self.weight_decay, check_every=100)
        batches = iterate_minibatches(rows[None], self.batch_size, generator)
        train_network([*features.parameters(), layer], compute_loss, compute_loss, plan, batches)

        hidden = features.requires_grad_(False)(scaled)
        readout = _regress(hidden[rows], targets[rows], weights[rows])
        squares = (hidden.to(targets.dtype) @ readout - targets).square().sum(1, keepdim=True)
        logs = (squares + 1e-3 * squares[best].mean() + 1e-30).log()
        log_variance = _regress(hidden[rows], logs[rows] - logs[best].mean(), weights[rows].sqrt())
        readout, limits = (
            torch.cat([readout, log_variance], dim=1).float(),
            torch.stack([scaled.amin(0), scaled.amax(0)]),
        )
        return FittedNetwork(self, training, holdout, centre, scale, limits, features, readout)

    def _split_rows(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Held-out and training rows. A hash of the inputs decides, so a run stays held out when its rank changes."""
        is_held_out = (inputs.sum(1) * 2**20).floor() % self.holdout_interval == 0
        if not 2 <= int(is_held_out.sum()) <= len(inputs) - 2:
            is_held_out = torch.arange(len(inputs), device=inputs.device) % 4 == 1
        rows = is_held_out.nonzero()[:, 0]
        return rows[: self.max_holdout_count], (~is_held_out).nonzero()[:, 0]


@dataclass(frozen=True, eq=False)
class FittedNetwork:
    config: Network
    training: Training
    holdout: Tensor
    centre: Tensor
    scale: Tensor
    limits: Tensor  # (2, d) the range of the scaled inputs
    features: "_Features"
    readout: Tensor  # from the features to the targets, and to the log variance of their error

    @property
    def memory(self) -> dict[str, Any]:
        weights = [self.features.layers.weights.detach(), self.features.curves.detach()]
        return {"centre": self.centre, "scale": self.scale, "weights": weights}

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The variance is a regression of the errors on the features, and grows fast outside the runs' range."""
        scaled = (_embed_angles(inputs, self.training.periodic) - self.centre) / self.scale
        scaled = clip_softly(scaled.float(), self.config.input_limit)
        values = (self.features(scaled) @ self.readout).to(inputs.dtype)
        excess = (scaled - scaled.clamp(*self.limits)).square().sum(1)
        log_variance = softplus(values[:, -1] + 1).clamp_max(30.0) - 1  # never far below that of the best runs
        return values[:, :-1], log_variance.exp() * (1 + excess).square()

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        mean, variance = self.predict(self.training.inputs[self.holdout])
        return self.holdout, self.training.targets[self.holdout] - mean, variance


class _Features(torch.nn.Module):
    """From (n, d) scaled inputs to (n, ·) features, on which the targets are linear."""

    def __init__(self, config: Network, size: int, layers: Tensor | torch.Generator, curves: Tensor | None) -> None:
        super().__init__()
        width, count = max(config.width, size), config.knot_count
        hidden = LayerShape(width, width)
        self.layers = DenseLayers({"first": LayerShape(size, width, 0.5), "second": hidden, "third": hidden}, 1, layers)
        like = self.layers.weights
        self.curves = torch.nn.Parameter(like.new_zeros((size, 2, count + 1)) if curves is None else curves.clone())
        self._knots = torch.linspace(-2.5, 2.5, count, dtype=like.dtype, device=like.device)[:, None]

    def forward(self, inputs: Tensor) -> Tensor:
        layers, columns = self.layers(), inputs.T.contiguous()[:, None]
        # Each hinge opens away from the centre, so that few overlap and the curves are quick to learn.
        hinges = silu((columns - self._knots) * (3 * self._knots.sign()))
        curves = torch.baddbmm(columns * (1 + self.curves[..., :1]), self.curves[..., 1:], hinges, alpha=0.5)
        inner, direct = curves.transpose(0, 1).contiguous()
        hidden = silu(layers["first"](inner[None]))
        hidden = hidden + silu(layers["second"](hidden))
        hidden = hidden + silu(layers["third"](hidden))
        return torch.cat([hidden[0], direct, torch.ones_like(direct[:1])]).T


def _regress(features: Tensor, targets: Tensor, weights: Tensor, relative_ridge: float = 1e-6) -> Tensor:
    """Weighted ridge regression. The ridge grows when there are under thirty rows for each feature."""
    design = features.to(targets.dtype) * weights[:, None]
    ridge = design.square().sum(0).mean() * relative_ridge * (1 + (30 * design.shape[1] / len(design)) ** 2)
    return fit_least_squares(design, targets * weights[:, None], ridge).coefficients


def _measure_shift(previous: dict[str, Any], centre: Tensor, scale: Tensor) -> float:
    shift, growth = (centre - previous["centre"]) / previous["scale"], (scale / previous["scale"]).log()
    return float((shift.square() + (2 * growth).square()).mean().sqrt())


def _embed_angles(inputs: Tensor, periodic: tuple[int, ...]) -> Tensor:
    """With the sine and cosine of each angle instead of the angle."""
    if not periodic:
        return inputs
    angles = 2 * math.pi * torch.special.ndtr(inputs[:, list(periodic)])
    plain = [column for column in range(inputs.shape[1]) if column not in periodic]
    return torch.cat([inputs[:, plain], angles.sin(), angles.cos()], dim=1)
