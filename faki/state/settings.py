"""The options of an inversion, checked before any model run."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import torch

from faki.emulators.emulator import Emulator
from faki.flows import Flow, Identity, resolve_flow
from faki.kalman.localisation import MatrixTaper
from faki.kalman.shifters import SHIFTERS
from faki.numerics.arrays import Array, to_tensor
from faki.numerics.limits import check_choice, validate_count
from faki.numerics.randomness import resolve_seed

_ESTIMATORS = ("direct", "unbiased", "path", "importance")
_DEFAULT_MAX_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class DistanceLocalisation:
    """Let an observation move only the parameters near it, with the weights of Gaspari and Cohn (1999).

    Args:
        parameter_positions: (d, k) coordinates, or (d,) on a line. NaN marks a parameter that is not localised.
        observation_positions: (m, k) coordinates, or (m,) on a line, with NaN likewise.
        radius: the distance at which the weights reach zero.

    >>> near = faki.DistanceLocalisation([0.0, 10.0], [0.0], radius=5.0)
    >>> x = np.random.default_rng(0).normal(size=(50, 2))
    >>> result = faki.EKI(lambda x: x[:, :1], 1.0, localisation=near, seed=0).fit(x, [1.0])
    >>> np.allclose(result.samples[:, 1], x[:, 1])  # the far parameter has not moved
    True
    """

    parameter_positions: Array
    observation_positions: Array
    radius: float

    def __post_init__(self) -> None:
        _check_number("radius", self.radius, 0, math.inf)


@dataclass(kw_only=True, eq=False)
class Settings:
    """The keyword arguments of `FAKI`, `EKI` and `GEKI`; see `FAKI`."""

    flow: str | Flow = "maf"
    shifter: str = "auto"
    ess: float = 0.5
    schedule: int | Sequence[float] | Literal["budget"] | None = None
    stop: str = "posterior"
    threshold: float | None = None
    moves: int = 0
    refine: int | Literal["auto"] = 0
    emulator: Literal["auto"] | Emulator | None = None
    correction: Literal["auto", "default"] | None = "default"
    tolerance: float = 0.3
    draws: int | None = None
    evidence: str | Sequence[str] = "direct"
    localisation: Literal["adaptive"] | DistanceLocalisation | Array | None = None
    inflation: float = 1.0
    max_iterations: int | None = None
    max_evaluations: int | None = None
    max_failures: float = 0.5
    seed: int | None = None
    device: str | torch.device | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        resolve_flow(self.flow)
        check_choice("shifter", self.shifter, ("auto", *SHIFTERS))
        check_choice("stop", self.stop, ("posterior", "consensus", "discrepancy"))
        self._check_numbers()
        self.schedule = _validate_schedule(self.schedule, self.stop)
        if self.correction == "default":
            self.correction = None if self._names_algorithm() else "auto"
        self._check_combinations()
        if self.seed is not None:
            resolve_seed(self.seed)
        if self.device is not None:
            try:
                torch.zeros(1, dtype=torch.float64, device=self.device)
            except (RuntimeError, AssertionError, TypeError) as error:
                raise ValueError(f"device={self.device!r} cannot hold float64 tensors here: {error}") from None

    @property
    def estimators(self) -> tuple[str, ...]:
        """The evidence estimators asked for besides the direct one."""
        asked = [self.evidence] if isinstance(self.evidence, str) else self.evidence
        return tuple(name for name in _ESTIMATORS[1:] if name in asked)

    @property
    def sweeps_wanted(self) -> bool:
        return bool(self.moves or self.refine)

    @property
    def iteration_cap(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        if isinstance(self.schedule, str | None):
            return _DEFAULT_MAX_ITERATIONS
        return max(
            _DEFAULT_MAX_ITERATIONS, len(self.schedule) if isinstance(self.schedule, Sequence) else self.schedule
        )

    def scheduled_beta(self, steps: int) -> float | None:
        """The inverse temperature after `steps` steps; a schedule that has run out repeats its last step."""
        if isinstance(self.schedule, str | None):
            return None
        if not isinstance(self.schedule, Sequence):
            return steps / self.schedule
        betas = [0.0, *self.schedule]
        beyond = max(0, steps - len(self.schedule))
        return betas[steps - beyond] + beyond * (betas[-1] - betas[-2])

    def _names_algorithm(self) -> bool:
        """Whether the settings select a published algorithm, whose result the caller then expects."""
        is_named_flow = self.flow == "nflows" or isinstance(resolve_flow(self.flow), Identity)
        return is_named_flow or self.schedule is not None or self.stop != "posterior"

    def _check_numbers(self) -> None:
        _check_number("ess", self.ess, 0, 1)
        _check_number("tolerance", self.tolerance, 0, math.inf)
        _check_number("inflation", self.inflation, 0, math.inf)
        validate_count("moves", self.moves, 0)
        if self.refine != "auto":
            validate_count('refine (if not "auto")', self.refine, 0)
        if self.max_failures not in (0, 1):
            _check_number("max_failures, a share of the members,", self.max_failures, 0, 1)
        if self.threshold is not None:
            _check_number("threshold", self.threshold, 0, math.inf)
        for name in ("max_iterations", "max_evaluations", "draws"):
            if getattr(self, name) is not None:
                validate_count(name, getattr(self, name), 0 if name == "max_evaluations" and self.emulator else 1)

    def _check_combinations(self) -> None:
        for name in self.evidence if isinstance(self.evidence, list | tuple) else [self.evidence]:
            check_choice("evidence", name, _ESTIMATORS)
        if (
            not isinstance(self.localisation, DistanceLocalisation | MatrixTaper | None)
            and np.ndim(self.localisation) != 2
        ):
            check_choice(
                "localisation, if not a faki.DistanceLocalisation or a (d, m) matrix,", self.localisation, ("adaptive",)
            )
        if self.localisation is not None and self.shifter == "adjustment":
            raise ValueError('The adjustment shifter has no gain to localise. Use "stochastic" or "square_root".')
        if not isinstance(self.emulator, Emulator | None) or isinstance(self.emulator, type):
            check_choice("emulator, if not an object with a method fit,", self.emulator, ("auto",))
        if self.correction is not None:
            check_choice("correction, if not None,", self.correction, ("auto",))
        if self.stop != "posterior" and (self.sweeps_wanted or self.estimators or self.emulator or self.correction):
            raise ValueError(
                f'moves, refine, emulator, correction and evidence concern the posterior; stop="{self.stop}" does '
                "not end there."
            )
        if self.schedule == "budget" and (self.max_evaluations is None or self.stop != "posterior"):
            raise ValueError(
                'schedule="budget" plans the steps to reach the posterior within max_evaluations. Give '
                "max_evaluations, and leave out stop."
            )
        if self.stop == "posterior" and self.threshold is not None:
            raise ValueError('threshold belongs to stop="consensus" or stop="discrepancy".')
        if self.emulator is not None and {"unbiased", "path"} & set(self.estimators):
            raise ValueError('The "unbiased" and "path" evidence come from Kalman steps. An emulator gives its own.')
        if "importance" in self.estimators and not self.sweeps_wanted:
            raise ValueError('evidence="importance" draws from the refined ensemble. Add refine="auto".')


def _validate_schedule(schedule: object, stop: str) -> int | list[float] | Literal["budget"] | None:
    if schedule is None:
        return None
    if isinstance(schedule, str):
        check_choice("schedule, if not a number of steps or their inverse temperatures,", schedule, ("budget",))
        return "budget"
    if isinstance(schedule, numbers.Number):
        return validate_count("schedule, as a number of steps,", schedule, 1)
    betas = to_tensor(schedule, "schedule").flatten().tolist()
    betas = betas[1:] if betas and betas[0] == 0 else betas
    if not betas or not all(low < high < math.inf for low, high in pairwise([0.0, *betas])):
        raise ValueError(f"schedule must be inverse temperatures that rise from 0, such as [0.1, 0.4, 1], not {betas}.")
    if stop == "posterior":
        if abs(betas[-1] - 1) > 1e-6 or max(betas[:-1], default=0) >= 1:
            raise ValueError(f'schedule must end at 1 for stop="posterior", and ends at {betas[-1]:g}.')
        betas[-1] = 1.0
    return betas


def _check_number(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low} and {high}, and is {value!r}.")
