"""The default flow, a masked autoregressive flow that is fitted by regression, and neural layers on top of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from nflows import transforms
from nflows.transforms import Transform
from torch import Tensor

from faki.flows.frames import ALL, FittedTransform, LayerStack, compute_frames, prepare_members, shuffle_members
from faki.flows.identity import NO_GAIN, TOO_FEW_MEMBERS, Unchanged
from faki.flows.polynomial_flow import SplineConfig, fit_polynomial_flow, refit_polynomial_flow
from faki.flows.polynomial_layer import MAX_DEGREE
from faki.flows.protocol import WarmStart, WarmStartable
from faki.flows.term_selection import PolynomialConfig
from faki.flows.training import ValidationConfig, start_as_identity, train_new_transform
from faki.kalman.ensemble import compute_span_basis


@dataclass(frozen=True)
class MAF(WarmStartable):
    """A masked autoregressive flow (Papamakarios, Pavlakou and Murray, 2017).

    Each coordinate's shift is a sparse polynomial in the coordinates before it, and its log-scale is linear in a few
    of them. A layer is kept only if it beats a Gaussian on held-out members. Later steps keep its terms, and
    search again only if its gain falls or the latent members fail a test of normality.

    Args:
        degree: the highest degree of those polynomials, from 1 to 3.
        marginals: whether monotone splines then transform coordinates that are still skewed or flat.
        order: the indices of the parameters that vary, causes first, from which the order is learnt.
        transform: a function of d that builds an nflows transform to use instead. It is retrained at each step.
        epochs: the maximum number of epochs for `transform`.
        learning_rate: Adam's, for `transform`.

    >>> MAF(degree=2).degree
    2
    """

    degree: int = 3
    marginals: bool = True
    order: Sequence[int] | None = None
    transform: Callable[[int], Transform] | None = None
    epochs: int = 500
    learning_rate: float = 5e-3

    def __post_init__(self) -> None:
        if type(self.degree) is not int or not 1 <= self.degree <= MAX_DEGREE:
            raise ValueError(f"degree must be 1, 2 or 3, not {self.degree!r}.")
        if type(self.marginals) is not bool:
            raise TypeError(f"marginals must be True or False, not {self.marginals!r}.")
        if self.order is not None:
            if sorted(self.order) != list(range(len(self.order))):
                raise ValueError("order must hold each index from 0 to the number of parameters less 1, once.")
            object.__setattr__(self, "order", tuple(map(int, self.order)))
        if type(self.epochs) is not int or self.epochs < 0:
            raise ValueError(f"epochs must be a whole number, 0 or more, not {self.epochs!r}.")
        if not isinstance(self.learning_rate, int | float) or not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate must be a positive number, not {self.learning_rate!r}.")
        if isinstance(self.transform, Transform) or not (self.transform is None or callable(self.transform)):
            raise TypeError(
                "transform must be a function from the number of parameters to an nflows Transform. "
                "A transform that is already built can be passed as flow= itself."
            )

    def _fit(
        self, members: Tensor, generator: torch.Generator, residuals: Tensor | None, warm_start: WarmStart
    ) -> FittedTransform | Unchanged:
        shuffled, direction = shuffle_members(members, generator)
        if self.transform is None:
            warm_start = warm_start | {"order": warm_start.get("order") or (self.order and list(self.order))}
            config, splines = PolynomialConfig(degree=self.degree), SplineConfig() if self.marginals else None
            return fit_polynomial_flow(shuffled, direction, warm_start, config, splines)
        if (prepared := prepare_members(shuffled, direction)) is None:
            return Unchanged(TOO_FEW_MEMBERS)
        frame = prepared.axes.whiten(prepared.sample)
        layer, gains = train_new_transform(
            self.transform, frame.project(prepared.sample), generator, self.epochs, self.learning_rate
        )
        if not (gain := float(gains.mean())) > 0:
            return Unchanged(NO_GAIN)
        description = f"{type(layer.transform).__name__}, gain {gain:.3g} nats"
        return FittedTransform([(ALL, frame), (slice(frame.rank), layer)], members, prepared.principal, description)

    def _refit(self, members: Tensor, warm_start: WarmStart) -> FittedTransform | Unchanged:
        return refit_polynomial_flow(members, warm_start, SplineConfig())


@dataclass(frozen=True)
class NeuralMAF(MAF):
    """The default flow, followed by nflows' neural layers if they clearly gain on held-out members.

    Networks alone need far more than J members to learn what a few polynomial terms say. They start as the identity,
    and the warm start holds only the polynomial flow.
    """

    learning_rate: float = 1e-2
    layer_count: int = 4
    hidden_size: int = 32
    initial_gain: float = 4.0  # of the first units over torch's initialisation, with which they are nearly linear
    max_dimension: int = 160  # nflows' inverse costs a pass per coordinate, so only leading directions get the layers
    max_linearity_loss: float = 0.1  # the fraction of the outputs' variance that the layers may make nonlinear

    def _fit(
        self, members: Tensor, generator: torch.Generator, residuals: Tensor | None, warm_start: WarmStart
    ) -> FittedTransform | Unchanged:
        base = super()._fit(members, generator, residuals, warm_start)
        if (prepared := prepare_members(*shuffle_members(members, generator))) is None:
            return base
        first = LayerStack(base.layers if isinstance(base, FittedTransform) else [(ALL, prepared.axes)])
        rank = prepared.axes.rank
        latent = first.forward(prepared.sample)[0][:, :rank]
        axes, principal = compute_frames(latent)
        frame = axes.whiten(latent) if axes.rank <= self.max_dimension else principal
        whitened = frame.project(latent)[:, : self.max_dimension]
        networks, gains = train_new_transform(
            self._build_networks, whitened, generator, self.epochs, self.learning_rate
        )
        if not ValidationConfig().is_significant(gains):
            return base
        both = LayerStack([*first.layers, (slice(rank), frame), (slice(whitened.shape[1]), networks)])
        if residuals is not None:
            before, after = (
                _measure_linearity(flow.forward(members)[0][:, :rank], residuals) for flow in (first, both)
            )
            if after <= before - self.max_linearity_loss:
                return base
        prefix = f"{base.description}, " if isinstance(base, FittedTransform) else ""
        description = f"{prefix}{self.layer_count} neural layers, gain {float(gains.mean()):.3g} nats"
        return FittedTransform(both.layers, members, prepared.principal, description, base.warm_start)

    def _build_networks(self, dimension: int) -> transforms.Transform:
        layers = []
        for _ in range(self.layer_count):
            layer = transforms.MaskedAffineAutoregressiveTransform(
                dimension,
                max(self.hidden_size, dimension),  # with fewer than dimension − 1 units nflows drops inputs
                num_blocks=int(dimension <= self.hidden_size),
                use_residual_blocks=False,
                activation=torch.tanh,  # bounded, so the map is affine far from the members
            )
            for parameter in layer.autoregressive_net.initial_layer.parameters():
                parameter.detach().mul_(self.initial_gain)
            start_as_identity(layer)
            layers += [layer, transforms.ReversePermutation(dimension)]
        return transforms.CompositeTransform(layers)


def _measure_linearity(latent: Tensor, residuals: Tensor) -> float:
    """The fraction of the outputs' variance that is linear in the latent members. A Kalman step sees only that."""
    outputs = residuals - residuals.mean(0)
    return float(((compute_span_basis(latent).T @ outputs).square().sum() / outputs.square().sum()).nan_to_num(1.0))
