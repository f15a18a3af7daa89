"""What the inversion loop asks of a flow, and the warm starts of the built-in ones."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

WarmStart = dict[str, Any]  # tensors and JSON values that one fit of a built-in flow leaves for the next


@runtime_checkable
class FittedFlow(Protocol):
    """An exact bijection of R^d under which the members look more Gaussian. `Flow` has an example.

    The latent members need not have zero mean or unit covariance: a Kalman step is unchanged by affine maps.
    A flow may also offer `guarded_inverse(z) -> (x, number of members pulled in)`. The Kalman step then uses it
    in place of `inverse`. It may have a `warm_start` too, which is passed to `with_warm_start` of its `Flow`.
    """

    @property
    def description(self) -> str:
        """One line for the run's history. It is for people: no code reads it."""

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map (n, d) parameters `x` to (n, d) latent values and the (n,) values of log |det dz/dx|."""

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map (n, d) latent values `z` to (n, d) parameters and the (n,) values of log |det dx/dz|."""


@runtime_checkable
class Flow(Protocol):
    """A way to fit a bijection to an ensemble. Pass any object with this `fit` as `flow=`.

    >>> x = torch.randn(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> fitted = faki.flows.MAF().fit(x, torch.Generator())
    >>> z, log_det = fitted.forward(x)
    >>> torch.allclose(fitted.inverse(z)[0], x), log_det.shape
    (True, torch.Size([50]))
    """

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> FittedFlow:
        """Fit a bijection, as a pure function of the arguments.

        Args:
            members: the (J, d) float64 ensemble, with no constant column.
            generator: the source of any random numbers.
            residuals: if given, the members' (J, m) outputs minus the data, in units of the noise.
        """


def invert_with_guard(flow: FittedFlow, latent: Tensor) -> tuple[Tensor, int | None]:
    """The flow's `guarded_inverse` of `latent` or, if it has none, its `inverse` and no count."""
    return flow.guarded_inverse(latent) if hasattr(flow, "guarded_inverse") else (flow.inverse(latent)[0], None)


class WarmStartable(ABC):
    """The base of the built-in flows, which implement `_fit` and `_refit`."""

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> FittedFlow:
        """Fit a flow with no warm start, on the members' device.

        Args:
            members: (J, d) float64 parameters, with no constant column.
            generator: the source of all randomness, on the members' device.
            residuals: (J, m) whitened outputs minus the data. Only `flow="neural"` uses them.

        Returns:
            A bijection of (n, d) points, with a `warm_start`. It is the identity if the members are too few, or look
            Gaussian.
        """
        return self.with_warm_start(None).fit(members, generator, residuals)

    def with_warm_start(self, warm_start: WarmStart | None, *, search: bool = True) -> Flow:
        """This flow, starting from an earlier fit to the same parameters, with any number of members.

        Args:
            warm_start: the `warm_start` of a fitted flow, or `{"order": [...]}`, or None.
            search: if False, a fit keeps the structure of `warm_start` and only refits its coefficients, with no host
                synchronisation and no random numbers. It is the identity if `warm_start` has no structure.
        """
        return WarmStarted(self, warm_start or {}, search)

    @abstractmethod
    def _fit(
        self, members: Tensor, generator: torch.Generator, residuals: Tensor | None, warm_start: WarmStart
    ) -> FittedFlow:
        """A full fit, which may change the structure."""

    @abstractmethod
    def _refit(self, members: Tensor, warm_start: WarmStart) -> FittedFlow:
        """A fit that keeps the structure."""


@dataclass(frozen=True, eq=False)
class WarmStarted:
    """What `WarmStartable.with_warm_start` returns."""

    flow: WarmStartable
    warm_start: WarmStart
    search: bool

    def fit(self, members: Tensor, generator: torch.Generator, residuals: Tensor | None = None) -> FittedFlow:
        members, dimension = members.detach(), members.shape[1]
        warm_start = self.warm_start if self.warm_start.get("dimension", dimension) == dimension else {}
        if not self.search:
            return self.flow._refit(members, warm_start)
        fitted: Any = self.flow._fit(members, generator, residuals, warm_start)
        return replace(fitted, warm_start=fitted.warm_start | {"dimension": dimension})
