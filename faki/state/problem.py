"""Everything about a run that never changes: the user's inputs, checked and turned into tensors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from faki.flows import Flow, Identity, resolve_flow
from faki.kalman.ensemble import compute_moments
from faki.kalman.localisation import DistanceTaper, MatrixTaper, compute_correlation_taper
from faki.likelihoods.likelihood import BoundLikelihood, Data
from faki.numerics.arrays import Array, Format, to_tensor
from faki.numerics.randomness import derive_seed, generator
from faki.priors.coordinates import Coordinates, GaussianScale
from faki.priors.learnt import Learnt, TooWideError, fit_learnt
from faki.priors.samples import PriorSamples, infer_domains
from faki.state.settings import DistanceLocalisation, Settings
from faki.state.target import Localisation, Target

Summary = Callable[[Array], Array]

_MAX_SAMPLED_COLUMNS = 2000  # evenly spaced coordinates that suffice to describe an ensemble
MIN_SAMPLER_MEMBERS = 8  # each half of the members guides the other, and needs a spread to do so
_MAX_LEARNT_DIMENSION = 500  # of bare prior samples, since learning their density takes d³ operations
_MAX_SPREAD_ROWS = 1024  # and members likewise


def sample_columns(members: Tensor) -> Tensor:
    """All columns of (J, d) `members`, or evenly spaced ones if d is very large."""
    return members[:, :: 1 + members.shape[1] // _MAX_SAMPLED_COLUMNS].contiguous()


@dataclass(frozen=True, eq=False)
class Problem:
    settings: Settings
    seed: int
    coordinates: Coordinates
    initial: Tensor  # the prior members in the run's coordinates
    names: list[str]
    data: Data  # summarised, if there is a summary
    raw: Data  # what one member's outputs are shaped and named like, before any summary
    likelihood: BoundLikelihood  # of all m observations
    summary: Summary | None
    salt: int = 0  # keys the random streams, beside the seed
    corrections: dict[object, "Problem"] = field(default_factory=dict, init=False)  # a cache of `get_active_problem`

    @property
    def format(self) -> Format:
        return self.coordinates.format

    @property
    def size(self) -> int:
        """J, the number of members."""
        return len(self.initial)

    @cached_property
    def flow(self) -> Flow:
        return resolve_flow(self.settings.flow)

    @cached_property
    def target(self) -> Target:
        return Target(self.coordinates, self.initial, len(self.names), self.likelihood, self.data)

    @property
    def method(self) -> str:
        if not self.likelihood.has_density:
            return "GEKI"
        return "EKI" if isinstance(self.flow, Identity) else "FAKI"

    @property
    def is_corrected(self) -> bool:
        """Whether `correction` applies. Sweeps and an emulator leave no bias, and a simulator has no likelihood."""
        settings = self.settings
        is_exact = settings.sweeps_wanted or settings.emulator is not None
        return settings.correction == "auto" and not is_exact and self.likelihood.has_density

    @property
    def can_correct(self) -> bool:
        """Whether a correction applies and has the members and the prior density that it needs."""
        is_possible = self.is_corrected and self.size >= MIN_SAMPLER_MEMBERS
        return is_possible and (self.coordinates.has_density or self.learnt_prior is not None)

    @cached_property
    def learnt_prior(self) -> Learnt | None:
        """The prior that a correction learns from bare samples. None if they are too few for their dimension."""
        if not self.is_corrected or self.coordinates.has_density or self.initial.shape[1] > _MAX_LEARNT_DIMENSION:
            return None
        samples = PriorSamples(self.coordinates.to_parameters(self.initial))
        try:
            learnt = fit_learnt(samples.values, self.coordinates.domains or infer_domains(samples))
        except TooWideError:
            return None
        return replace(learnt, format=self.format)

    @cached_property
    def gaussian_scale(self) -> GaussianScale:
        return self.coordinates.build_gaussian_scale()

    @cached_property
    def localisation(self) -> Localisation | None:
        choice = self.settings.localisation
        if isinstance(choice, MatrixTaper):
            return _localise_by_matrix(choice, self)
        if not isinstance(choice, DistanceLocalisation):
            return (
                None
                if choice is None
                else Localisation(self.gaussian_scale, lambda observed: compute_correlation_taper)
            )
        parameters, observations = _read_positions(choice, self)
        return Localisation(
            self.gaussian_scale, lambda observed: DistanceTaper(parameters, observations[observed], choice.radius)
        )

    def compute_spread(self, members: Tensor) -> Tensor:
        """The median over the parameters of the members' sd, as a fraction of the prior's."""
        return (self._compute_std(members) / self._prior_std).nanmedian()

    @cached_property
    def _prior_std(self) -> Tensor:
        if len(self.initial) <= _MAX_SPREAD_ROWS and not self.gaussian_scale.entries:
            return sample_columns(self.target.prior_moments[1][None])[0]
        return self._compute_std(self.initial)

    def _compute_std(self, members: Tensor) -> Tensor:
        rows = members[:: -(-len(members) // _MAX_SPREAD_ROWS)]
        return compute_moments(sample_columns(self.gaussian_scale.values(rows)))[1]

    def output_labels(self, of_model: list[str] | None) -> list[str] | None:
        """Of y and then of the forecasts, if either has any."""
        of_data = self.data.labels
        return None if self.summary else of_model if of_data is None else of_data + (of_model or [])[len(of_data) :]

    def generator(self, stream: str, number: int) -> torch.Generator:
        return generator(self.seed, stream, number, self.initial.device, self.salt)

    def derive_model_seed(self, number: int) -> int:
        return derive_seed(self.seed, "model", number, self.salt)


def _find_localised_rows(row_count: int, problem: Problem) -> tuple[int, list[int] | slice]:
    """The number of rows that a localisation must have, given that it has `row_count`, and those that it acts on."""
    columns = problem.gaussian_scale.columns
    # A transform has no inverse, so the rows are its coordinates'. A learnt prior's may leave out the constants.
    if columns is None:
        return problem.initial.shape[1], slice(None)
    if isinstance(problem.coordinates, Learnt) and row_count == len(columns):
        return row_count, slice(None)
    return len(problem.names), list(columns)


def _localise_by_matrix(taper: MatrixTaper, problem: Problem) -> Localisation:
    count, rows = _find_localised_rows(len(taper.rows), problem)
    if (shape := (len(taper.rows), len(taper.columns))) != (expected := (count, len(problem.data.y))):
        raise ValueError(f"localisation must have the shape (parameters, observations) = {expected}, not {shape}.")
    return Localisation(
        problem.gaussian_scale,
        lambda observed: replace(taper, rows=taper.rows[rows], columns=taper.columns[observed.cpu()]),
    )


def _read_positions(choice: DistanceLocalisation, problem: Problem) -> tuple[Tensor, Tensor]:
    given = torch.atleast_1d(to_tensor(choice.parameter_positions, "parameter_positions"))
    count, rows = _find_localised_rows(len(given), problem)
    parameters = _read_points(choice.parameter_positions, "parameter_positions", count, problem.data.y.device)
    observations = _read_points(
        choice.observation_positions, "observation_positions", len(problem.data.y), problem.data.y.device
    )
    if parameters.shape[1] != observations.shape[1]:
        raise ValueError(f"Parameters have {parameters.shape[1]} coordinates and observations {observations.shape[1]}.")
    return parameters[rows], observations


def _read_points(positions: Array, name: str, count: int, device: torch.device) -> Tensor:
    points = to_tensor(positions, name, device)
    if points.ndim not in (1, 2) or len(points) != count:
        raise ValueError(f"{name} must have the shape ({count},) or ({count}, k), not {tuple(points.shape)}.")
    return points.reshape(count, -1)
