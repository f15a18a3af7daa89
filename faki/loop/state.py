"""What a run carries from one round of model runs to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from faki.emulators.store import Store
from faki.phases.correction import CorrectionState
from faki.phases.emulation.state import EmulationState
from faki.phases.forecasts import ForecastState
from faki.phases.importance import ImportanceState
from faki.phases.kalman.state import KalmanState
from faki.phases.mcmc.state import MCMCState
from faki.phases.protocol import Request
from faki.phases.search.state import SearchState
from faki.phases.simulation import SimulationState
from faki.state.ensemble import Ensemble
from faki.state.history import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    """The loop's own fields, and then the last state of each algorithm, which only that algorithm changes."""

    ensemble: Ensemble
    phase: str | None = None  # the key in `faki.loop.transitions.PHASES` that is active; None at the end
    request: Request | None = None  # the round that the run waits for; None at the end
    round: int = 0
    is_fallback: bool = False  # whether Kalman steps and sweeps have replaced an emulator
    history: tuple[Record, ...] = ()
    evaluations: Store | None = None  # every model run, unless they are too many to keep without an emulator
    output_names: list[str] | None = None  # if the model gives any: those of y, and then of the forecasts
    remarks: dict[str, str] = field(default_factory=dict)  # what was assumed in reading inputs, and its weight
    repeat_count: int = 0  # model runs that checked a checkpoint; no budget counts them, so they change no sample
    prior_output_std: Tensor | None = None  # if the first round ran the prior members

    kalman: KalmanState | None = None
    mcmc: MCMCState | None = None
    importance: ImportanceState | None = None
    emulation: EmulationState | None = None
    simulation: SimulationState | None = None
    search: SearchState | None = None
    forecast: ForecastState | None = None
    correction: CorrectionState | None = None

    @property
    def points(self) -> Tensor:
        """The (n, d) points of the next round."""
        return self.ensemble.members if self.request is None or self.request.points is None else self.request.points

    @property
    def pending_kind(self) -> str | None:
        """The kind of the next round; None at the end."""
        return None if self.request is None else self.request.kind

    @property
    def step_count(self) -> int:
        return sum(record.kind == "kalman" for record in self.history)

    @property
    def evaluation_count(self) -> int:
        return sum(record.evaluations for record in self.history)
