"""`flow="nflows"`: the paper's algorithm, with a neural masked autoregressive flow and nothing else."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from nflows.transforms import MaskedAffineAutoregressiveTransform
from torch import Tensor

from faki.flows.frames import ALL, FittedTransform, Frame, Prepared, prepare_members, shuffle_members
from faki.flows.identity import NO_GAIN, TOO_FEW_MEMBERS, Unchanged
from faki.flows.protocol import WarmStart, WarmStartable
from faki.flows.training import ValidationConfig, compute_gains, compute_losses, start_as_identity
from faki.networks.descent import TrainingConfig, enable_autograd
from faki.networks.replay import copy_weights, get_weights, train_on_batches
from faki.numerics.devices import fetch_numbers


@dataclass(frozen=True)
class NflowsMAF(WarmStartable):
    """The flow of Grumitt, Karamanis and Seljak (2023): a neural MAF, fitted to the members by maximum likelihood.

    The members are whitened linearly, to u, and one wide nflows layer maps them to z_i = s_i u_i + t_i. The scale s_i
    and the shift t_i come from a masked network of the coordinates before i (Papamakarios et al., 2017), of which it
    sees the leading eight. Short trials with a fifth of the members held out choose the whitening, and decide whether
    a flow beats a Gaussian at all. The best trial's layer is then trained on all the members. That training is not
    stopped early, because a few outliers dominate the held-out likelihood and would stop it too soon.

    A warm start adds a trial that continues from the last fit's axes and weights. With `search=False` the last fit's
    map is used as it is.

    Args:
        steps: the number of Adam steps on all the members. A warm-started layer takes `warm_fraction` of them.
        trial_steps: the number of Adam steps in the trial of each whitening.
        use_cuda_graph: whether training on a CUDA device replays a captured graph. False launches every kernel.

    References:
        Grumitt, Karamanis and Seljak (2023), "Flow Annealed Kalman Inversion for Gradient-Free Inference in Bayesian
        Inverse Problems", Phys. Sci. Forum 9, 21.
        Papamakarios, Pavlakou and Murray (2017), "Masked Autoregressive Flow for Density Estimation", NeurIPS 30.
    """

    steps: int = 1000
    trial_steps: int = 150
    use_cuda_graph: bool = True
    warm_fraction: float = 0.5
    input_count: int = 8  # leading coordinates that the network sees; each costs the inverse a pass
    hidden_size: int = 128
    batch_size: int = 128
    learning_rate: float = 1e-2  # the peak of the schedule
    max_gradient_norm: float = 5.0  # so that one outlier cannot undo the training
    winsorised_fraction: float = 0.1  # of held-out gains at each end, since one outlier can outweigh all the rest
    match_moments: ClassVar[bool] = False  # as in the paper, nothing corrects the Kalman step

    @enable_autograd()
    def _fit(
        self, members: Tensor, generator: torch.Generator, residuals: Tensor | None, warm_start: WarmStart
    ) -> FittedTransform | Unchanged:
        if (prepared := prepare_members(*shuffle_members(members, generator))) is None:
            return Unchanged(TOO_FEW_MEMBERS)
        if (rank := prepared.principal.rank) == 1:
            return Unchanged("identity: a neural MAF is affine in one dimension")
        layer, sample = self._build_layer(rank, members.device), prepared.sample
        starts = [(*item, None) for item in _compute_whitenings(prepared, self.input_count).items()]
        if "weights" in warm_start and warm_start["frame"]["rank"] == rank:
            previous = Frame(**warm_start["frame"]).refit(sample).whiten(sample)
            starts.append((warm_start["whitening"], previous, warm_start["weights"]))
        trials = [self._run_trial(layer, frame.project(sample), weights, generator) for _, frame, weights in starts]
        means = fetch_numbers(*(gains.mean().nan_to_num(-torch.inf) for _, gains in trials))
        best = means.index(max(means))
        (name, frame, warm_weights), (weights, gains) = starts[best], trials[best]
        if not ValidationConfig().is_significant(gains):
            return Unchanged(NO_GAIN)
        copy_weights(layer, weights)
        fraction, suffix = (1.0, "") if warm_weights is None else (self.warm_fraction, ", warm-started")
        self._train(layer, frame.project(sample).float(), round(self.steps * fraction), generator)
        fitted = self._refit(members, {"whitening": name, "frame": frame.to_dict(), "weights": get_weights(layer)})
        return replace(fitted, description=f"{fitted.description}, gain {means[best]:.3g} nats{suffix}")

    def _refit(self, members: Tensor, warm_start: WarmStart) -> FittedTransform | Unchanged:
        if "weights" not in warm_start:
            return Unchanged(NO_GAIN, warm_start)
        frame, description = Frame(**warm_start["frame"]), f"neural MAF after {warm_start['whitening']} whitening"
        layer = self._build_layer(frame.rank, members.device).to(members.dtype)
        copy_weights(layer, warm_start["weights"])
        return FittedTransform([(ALL, frame), (slice(frame.rank), layer)], members, frame, description, warm_start)

    def _build_layer(self, dimension: int, device: torch.device) -> "_LeadingInputsLayer":
        """Single precision is quicker, and exact enough for training. nflows draws from the global generator."""
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            layer = _LeadingInputsLayer(dimension, self.input_count, self.hidden_size)
        return layer.to(device, torch.float32)

    def _run_trial(
        self, layer: "_LeadingInputsLayer", whitened: Tensor, weights: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Train the layer briefly, from `weights` if given. Return its weights and each held-out member's gain."""
        if weights is None:
            layer.reset_weights(generator)
        else:
            copy_weights(layer, weights)
        held_out, training = ValidationConfig().split_members(whitened.float())
        self._train(layer, training, self.trial_steps, generator)
        gains, fraction = compute_gains(layer, held_out), self.winsorised_fraction
        return get_weights(layer), gains.clamp(gains.quantile(fraction), gains.quantile(1 - fraction))

    def _train(self, layer: "_LeadingInputsLayer", members: Tensor, steps: int, generator: torch.Generator) -> None:
        plan = TrainingConfig(steps=steps, rate=self.learning_rate, clip=self.max_gradient_norm)
        graph_key = (self.input_count, self.hidden_size) if self.use_cuda_graph else None
        train_on_batches(layer, compute_losses, members, self.batch_size, plan, generator, graph_key)


class _LeadingInputsLayer(MaskedAffineAutoregressiveTransform):
    """nflows' layer for `dimension` ≥ 2 coordinates, masked so that its network sees only the leading ones."""

    def __init__(self, dimension: int, input_count: int, hidden_size: int) -> None:
        activation = torch.nn.functional.silu
        super().__init__(dimension, hidden_size, num_blocks=0, use_residual_blocks=False, activation=activation)
        self._input_count = min(input_count, dimension - 1)
        first, last = self.autoregressive_net.initial_layer, self.autoregressive_net.final_layer
        first.degrees.copy_(torch.arange(hidden_size) % self._input_count + 1)  # how many coordinates each unit sees
        first.mask.copy_(first.degrees[:, None] > torch.arange(dimension))
        last.mask.copy_(last.degrees[:, None] > first.degrees)

    @torch.no_grad()
    def reset_weights(self, generator: torch.Generator) -> None:
        """Start as the identity, with hidden units that are nonlinear within the members' range.

        Each unit's weighted sum gets a variance near 1, most of it from the earliest coordinates.
        """
        first = self.autoregressive_net.initial_layer
        positions = torch.arange(1, self.features + 1, dtype=first.mask.dtype, device=first.mask.device)
        first.weight.normal_(generator=generator).mul_(torch.nn.functional.normalize(first.mask * positions.rsqrt()))
        first.bias.normal_(generator=generator)
        start_as_identity(self)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        """nflows makes a pass for every coordinate. Here one pass solves all that follow the network's inputs."""
        outputs = torch.zeros_like(inputs)
        for _ in range(self._input_count + 1):
            outputs, log_det = self._elementwise_inverse(inputs, self.autoregressive_net(outputs))
        return outputs, log_det


def _compute_whitenings(prepared: Prepared, input_count: int) -> dict[str, Frame]:
    """Whitenings of the sample, which differ by a rotation of its `input_count` leading principal components.

    A curve may be the graph of a function along a parameter's axis, and not along a principal one. So two of them
    align the components with one parameter after another, from the first and from the last. If there are no other
    components, that is Cholesky whitening.
    """
    principal = prepared.principal
    loadings = principal.project(prepared.sample)[:, :input_count].T @ (
        (prepared.sample - principal.mean) / principal.sd
    )
    return {
        "PCA": principal,
        "Cholesky": principal.multiply(torch.linalg.qr(loadings).Q),
        "reversed Cholesky": principal.multiply(torch.linalg.qr(loadings.flip(1)).Q),
    }
