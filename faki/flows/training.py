"""Maximum-likelihood training of an nflows transform."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from nflows.transforms import ActNorm, BatchNorm, MaskedAffineAutoregressiveTransform, Transform
from nflows.transforms.base import InputOutsideDomain
from torch import Tensor

from faki.networks.descent import TrainingConfig, enable_autograd, train_network

_UNIT_SCALE_INPUT = math.log(math.expm1(1 - 1e-3))  # nflows' scale is softplus(·) + 0.001


@dataclass(frozen=True, kw_only=True)
class ValidationConfig:
    """How held-out members judge a trained transform."""

    fold_count: int = 5  # one member in this many is held out
    max_stalled_steps: int = 50  # early stopping: the number of epochs without a new best
    min_z_score: float = 2.0  # of a significant gain: the best of several fits always gains a little by chance

    def split_members(self, shuffled: Tensor) -> tuple[Tensor, Tensor]:
        """The members to hold out, and those to train on."""
        count = len(shuffled) // self.fold_count
        return shuffled[:count], shuffled[count:]

    def is_significant(self, gains: Tensor) -> bool:
        """Whether the mean of the (n,) gains is too far above zero to be chance."""
        return bool(gains.mean() > self.min_z_score * gains.std() / math.sqrt(len(gains)))


@dataclass(frozen=True, eq=False)
class NflowsLayer:
    """An nflows `transform`, called on its inputs' device and with errors that name their cause."""

    transform: Transform

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._call(self.transform, x)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._call(self.transform.inverse, z)

    def _call(self, function: Callable[[Tensor], tuple[Tensor, Tensor]], inputs: Tensor) -> tuple[Tensor, Tensor]:
        try:
            with torch.device(inputs.device):
                return function(inputs)
        except (InputOutsideDomain, RuntimeError, ValueError) as error:
            raise ValueError(
                f"The flow's transform failed on inputs of shape {tuple(inputs.shape)}: {error!r}. Give "
                "MAF(transform=f), where f(d) builds it for the d parameters that vary. It must map all real numbers "
                'to all real numbers, so nflows\' splines need tails="linear" and a tail_bound such as 4.'
            ) from error


@torch.no_grad()
def start_as_identity(layer: MaskedAffineAutoregressiveTransform) -> None:
    """Give the layer a unit scale and no shift. As nflows builds it, it is far from the identity."""
    last = layer.autoregressive_net.final_layer
    last.weight.zero_()
    last.bias.zero_()[::2] = _UNIT_SCALE_INPUT


@enable_autograd()
def train_new_transform(
    factory: Callable[[int], Transform], members: Tensor, generator: torch.Generator, epochs: int, rate: float
) -> tuple[NflowsLayer, Tensor]:
    """Full-batch Adam on (n, d) whitened, shuffled members, keeping the parameters that did best on those held out.

    Returns a private copy of the factory's transform, and each held-out member's gain over the standard normal in
    nats. It stays in evaluation mode, since dropout or batch statistics would make it something other than a bijection.
    """
    validation = ValidationConfig()
    held_out, training = validation.split_members(members.clone())
    layer = NflowsLayer(_build_transform(factory, members, generator))
    _set_statistics(layer, training)
    train_network(
        [parameter for parameter in layer.transform.parameters() if parameter.requires_grad],
        lambda _: compute_losses(layer, training).mean(),
        lambda: compute_losses(layer, held_out).mean(),
        TrainingConfig(
            steps=epochs, rate=rate, anneal=False, check_every=1, max_stalled_steps=validation.max_stalled_steps
        ),
    )
    return layer, compute_gains(layer, held_out)


@torch.no_grad()
def compute_gains(transform: Transform | NflowsLayer, members: Tensor) -> Tensor:
    """The (n,) nats by which whitened members are likelier under the transform than under the standard normal."""
    return members.square().sum(1) / 2 - compute_losses(transform, members)


def compute_losses(transform: Transform | NflowsLayer, members: Tensor) -> Tensor:
    """The (n,) negative log-likelihoods of (n, d) members, up to a constant."""
    latent, log_det = transform.forward(members)
    return latent.square().sum(1) / 2 - log_det


def _build_transform(factory: Callable[[int], Transform], members: Tensor, generator: torch.Generator) -> Transform:
    """The transform's random initialisation comes from `generator`, not from the global state."""
    seed, dimension = int(torch.randint(2**62, (), generator=generator, device=generator.device)), members.shape[1]
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        transform = factory(dimension)
    if not isinstance(transform, Transform):
        raise TypeError(f"transform({dimension}) must return an nflows Transform, not {type(transform).__name__}.")
    return copy.deepcopy(transform).to(members.device, members.dtype).eval()


@torch.no_grad()
def _set_statistics(layer: NflowsLayer, members: Tensor) -> None:
    """Let nflows' normalising layers see the members once. They learn their statistics only in training mode."""
    for part in layer.transform.modules():
        if isinstance(part, BatchNorm) and not part.running_var.any():
            part.train().momentum = 1.0
        elif isinstance(part, ActNorm):
            part.train()
    layer.forward(members)
    layer.transform.eval()
