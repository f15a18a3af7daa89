"""The flow that does nothing, and so turns FAKI into EKI."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from faki.flows.protocol import WarmStart

TOO_FEW_MEMBERS = "identity: too few members"
NO_GAIN = "identity: no gain on held-out members"


@dataclass(frozen=True)
class Unchanged:
    """The identity map. It returns its argument itself, not a copy."""

    description: str = "identity"
    warm_start: WarmStart = field(default_factory=dict, compare=False)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x, x.new_zeros(len(x))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z, z.new_zeros(len(z))


@dataclass(frozen=True)
class Identity:
    """No flow: the Kalman step acts on the parameters themselves.

    >>> faki.flows.Identity().fit(torch.eye(2), torch.Generator()).forward(torch.ones(1, 2))
    (tensor([[1., 1.]]), tensor([0.]))
    """

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> Unchanged:
        """The identity map, whatever the `members`, `generator` and `residuals`."""
        return Unchanged()

    def with_warm_start(self, warm_start: WarmStart | None, *, search: bool = True) -> "Identity":
        """This flow, which needs no `warm_start` and makes no `search`."""
        return self
