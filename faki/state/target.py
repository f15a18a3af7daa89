"""The posterior that a phase samples: a prior and a likelihood, without any setting of the method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faki.flows import MAF, Flow, Identity
from faki.flows.frames import SampleConfig
from faki.flows.periodic import PeriodicFlow
from faki.kalman.ensemble import compute_moments
from faki.kalman.localisation import Taper
from faki.likelihoods.convolved import add_model_noise
from faki.likelihoods.likelihood import BoundLikelihood, Data
from faki.likelihoods.scatter import ModelNoiseCovariance
from faki.priors.coordinates import Coordinates, GaussianScale
from faki.sampling.modes import find_modes


class Localisation(NamedTuple):
    scale: GaussianScale  # on which the parameters are updated
    build_taper: Callable[[Tensor], Taper]  # from the (m,) mask of the observations in use


@dataclass(frozen=True, eq=False)
class Target:
    """A prior, given by its coordinates and J draws, and the likelihood of all m observations."""

    coordinates: Coordinates
    prior_members: Tensor  # (J, d) in those coordinates
    parameter_count: int  # of the model, which may differ from d
    likelihood: BoundLikelihood
    data: Data
    _last_selection: dict[Tensor, BoundLikelihood] = field(default_factory=dict, init=False)
    _last_convolution: dict[ModelNoiseCovariance, "Target"] = field(default_factory=dict, init=False)

    @property
    def member_count(self) -> int:
        return len(self.prior_members)

    @cached_property
    def prior_moments(self) -> tuple[Tensor, Tensor]:
        """The (d,) mean and sd of the prior members."""
        return compute_moments(self.prior_members)

    @cached_property
    def bounded_columns(self) -> tuple[int, ...]:
        """The columns of the parameters that have two bounds and are not periodic."""
        domains = self.coordinates.domains or []
        varying = [domains[column] for column in self.coordinates.columns or ()] if domains else []
        return tuple(
            index
            for index, domain in enumerate(varying)
            if None not in (domain["low"], domain["high"]) and not domain["periodic"]
        )

    @cached_property
    def has_data(self) -> Tensor:
        """The (m,) mask of the observations that are not missing from the data."""
        return ~self.data.y.isnan()

    @property
    def data_count(self) -> int:
        return len(self.data.y) - self.data.missing_count

    def prepare_flow(
        self, flow: Flow, warm_start: dict[str, Any] | None = None, search: bool = True, precedes_sweeps: bool = False
    ) -> Flow:
        """`flow`, after a rotation that moves the discontinuity of each periodic parameter away from the members.

        A built-in flow starts from `warm_start`, and without `search` it keeps the structure that it finds there.
        If it `precedes_sweeps`, which correct its errors, it is fitted to a smaller sample.
        """
        if precedes_sweeps and isinstance(flow, MAF):
            warm_start = (warm_start or {}) | {"sample_size": SampleConfig.size_before_sweeps}
        if hasattr(flow, "with_warm_start"):
            flow = flow.with_warm_start(warm_start, search=search)
        return PeriodicFlow(flow, self.coordinates.periodic) if self.coordinates.periodic else flow

    def label_modes(self, points: Tensor) -> Tensor | None:
        """`find_modes` of (n, d) points, in units of the prior and with periodic parameters unwrapped."""
        rotation = self.prepare_flow(Identity()).fit(points, torch.Generator(points.device))
        return find_modes(rotation.forward(points)[0] / self.prior_moments[1])

    def find_rounded_parameters(self, points: Tensor, sample_size: int = 50) -> Tensor:
        """The mask of the parameters whose sd over (n, d) `points` is below the spacing of the user's dtype."""
        values = self.coordinates.to_parameters(points[:: -(-len(points) // sample_size)])
        std = (values - values[0]).std(0)  # exactly 0 for a constant
        spacing = torch.finfo(self.coordinates.format.dtype).eps * values.mean(0).abs().log2().floor().exp2()
        return (std > 0) & (std < spacing)

    def select_likelihood(self, observed: Tensor) -> BoundLikelihood:
        """The likelihood of the observations in the (m,) mask. The same mask again costs no synchronisation."""
        if observed not in self._last_selection:
            self._last_selection.clear()
            is_complete = not self.data.missing_count if observed is self.has_data else observed.all()
            self._last_selection[observed] = self.likelihood if is_complete else self.likelihood.select(observed)
        return self._last_selection[observed]

    def estimate_scatter(self, residuals: Tensor) -> ModelNoiseCovariance:
        """From any control run and the (n, m) residuals of runs, with NaN for the observations that are not in use."""
        return self.likelihood.estimate_scatter(residuals, self.data)

    def add_scatter(self, scatter: ModelNoiseCovariance | None) -> "Target":
        """The target for the mean outputs of a random model with this `scatter`; for None, this target."""
        if scatter is None:
            return self
        if scatter not in self._last_convolution:
            self._last_convolution.clear()
            self._last_convolution[scatter] = replace(self, likelihood=add_model_noise(self.likelihood, scatter))
        return self._last_convolution[scatter]
