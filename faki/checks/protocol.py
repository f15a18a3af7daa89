"""What a check receives, and the findings that it yields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch

from faki.flows.periodic import AngleRotation
from faki.kalman.ensemble import compute_moments
from faki.loop.builders import get_sweep_counts
from faki.loop.state import State
from faki.numerics.devices import read_arrays
from faki.state.history import has_nonlinear_shift
from faki.state.problem import Problem

Weight = Literal["fault", "doubt", "noise", "note", "passed"]  # in order of decreasing severity

FALSE_ALARM_RATE = 1e-4  # the significance level of every statistical test


@dataclass(frozen=True)
class Finding:
    """One result of a check. As a string, it is `seen` followed by `advice`.

    Attributes:
        code: a short name, such as "poor_fit", for programs to test.
        weight: how it counts in the verdict.
            "passed": the samples were tested against the true model, and passed. This is no warning.
            "note": worth knowing, and no reason to doubt the samples.
            "noise": the noise model does not suit the data, which says nothing of the sampling.
            "doubt": the samples cannot be called reliable.
            "fault": something points to a gross error.
        seen: what was observed, and how much it matters.
        advice: what to do next.
        values: the numbers, names and cases from which `seen` and `advice` were rendered. None if the finding was
            loaded from a file that holds only its text.
        remedies: the (keyword, value) pairs that `advice` recommends, less those that the run already has.

    >>> members = faki.Prior({"a": stats.norm()}).sample(50, seed=0)
    >>> result = faki.EKI(lambda x: x, 1e-4, max_iterations=1, seed=0).fit(members, [1.0])
    >>> [finding.values["cap"] for finding in result.findings if finding.code == "cap"]
    ['max_iterations=1']
    """

    code: str
    weight: Weight
    seen: str
    advice: str = ""
    values: dict[str, Any] | None = field(default=None, hash=False)
    remedies: tuple[tuple[str, str | int], ...] = ()

    def __str__(self) -> str:
        return f"{self.seen} {self.advice}".strip()


class CheckContext:
    """A run, with host copies of the summaries that several checks read.

    Attributes:
        given_likelihood: that of all m observations, before a random model's scatter is added.
        moves, refine: the sweeps in force, which a fallback or a random model changes.
        diagnostics: the figures that the checks have measured so far. It becomes `result.diagnostics`.
        unwrapped_samples: the (draws, dim) samples on the device, with each angle rotated away from its branch cut.
        is_rounded: the mask of the parameters whose sd the user's dtype cannot resolve; empty for float64.
        observed, y: the (m,) mask of the observations in use, and the (m,) data.
        prior_mean, prior_std, mean, std: the (dim,) moments of the initial members and of `unwrapped_samples`.
        may_lack_mass: whether nonlinear shifts went unchecked, so that starting again with `moves` would be a cure.
        is_budget_exhausted: whether one more round of J runs would exceed `max_evaluations`.
        can_localise: whether localisation would help. It needs J <= d, and cannot act on a transform's parameters.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.given_likelihood = problem.likelihood
        if state.ensemble.scatter is not None:  # the samples follow the likelihood of the mean outputs
            problem = replace(problem, likelihood=problem.target.add_scatter(state.ensemble.scatter).likelihood)
        self.problem, self.state, self.ensemble = problem, state, state.ensemble
        self.moves, self.refine = get_sweep_counts(problem, state)
        self.diagnostics: dict[str, Any] = {}
        angles, samples = problem.coordinates.periodic, state.ensemble.samples
        self.unwrapped_samples = AngleRotation.fit(samples, angles).forward(samples)[0] if angles else samples
        is_float64 = problem.format.dtype == torch.float64
        self.is_rounded, self.observed, self.y, self.prior_mean, self.prior_std, self.mean, self.std = read_arrays(
            samples[0, :0] if is_float64 else problem.target.find_rounded_parameters(samples),
            state.ensemble.observed,
            problem.data.y,
            *problem.target.prior_moments,
            *compute_moments(self.unwrapped_samples),
        )
        self.observed_count = int(self.observed.sum())
        self.observation_labels = problem.data.labels or range(len(self.y))
        self.is_settled = state.mcmc is not None and state.mcmc.is_settled
        self.has_swept = state.mcmc is not None and state.mcmc.sweep_count > 0
        self.needs_prior = not problem.coordinates.has_density
        self.may_lack_mass = has_nonlinear_shift(state.history) and not self.moves
        budget = problem.settings.max_evaluations
        self.is_budget_exhausted = budget is not None and state.evaluation_count + problem.size > budget
        self.can_localise = problem.localisation is None and problem.size <= len(problem.gaussian_scale.columns or ())


# A check yields findings and adds to `context.diagnostics`, which later checks may read. It never runs the model.
Check = Callable[[CheckContext], Iterator[Finding]]


def select_names(names: Sequence[Any], mask: np.ndarray) -> list[Any]:
    return [names[index] for index in np.flatnonzero(mask).tolist()]
