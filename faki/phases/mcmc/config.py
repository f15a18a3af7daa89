"""The settings and hyperparameters of Metropolis sweeps."""

from dataclasses import dataclass
from typing import Literal

from faki.flows import Flow
from faki.sampling.mixture import StudentConfig


@dataclass(frozen=True, kw_only=True)
class ProposalConfig:
    max_mixture_size: int = 16  # parameters up to which a mixture and a response surface repay their cost
    heavy_weight: float = 0.2  # of a heavy-tailed component, by which members can leave a region that the fit misses
    heavy_freedom: int = 2
    weight_power: float = 0.7  # flattens a mixture's weights, so that a mode with too few members can regain them
    anchor_count: int = 5  # members of each half with the largest importance weights, which get a component each
    anchor_weight: float = 0.2  # of those components together
    min_anchor_weight_ratio: float = 10.0  # of such a member's importance weight to the median
    ridge_widening: float = 0.5  # the relative increase of the proposals' sd along a ridge, over √k for k directions
    jump_probability: float = 0.3  # with which a member's proposal is translated to a random mode
    independent_fractions: tuple[float, float] = (0.15, 0.85)  # the limits on the members that get an independent draw
    max_squared_jump: float = 4.0  # in variances; a longer move counts for no more
    max_tuning_rows: int = 1024  # from which the step size and the kinds' fractions adapt
    refit_intervals: tuple[int, int] = (2, 10)  # sweeps that a fit serves: a third of those so far, within these limits
    first_search_interval: int = 3  # sweeps before the flow's structure and the modes are sought again
    search_interval_growth: float = 1.5
    max_ensembles: int = 4  # that a fit takes together
    max_points: int = 3000  # for both halves, beyond which earlier ensembles and further rows add only time
    min_points_per_dimension: int = 80  # unless the dimension needs more
    max_recent_runs: int = 800  # that are kept for the response surface
    min_recent_runs_per_dimension: int = 40  # unless the dimension needs more, for the shear
    max_recent_outputs: int = 2000  # beyond which those would cost more memory and time than they repay
    student: StudentConfig = StudentConfig(iteration_count=2)


@dataclass(frozen=True, kw_only=True)
class BurnInConfig:
    min_test_length: int = 3  # sweeps between two tests for drift
    tempering_sweeps_per_test_sweep: int = 5  # the longer the way from the prior, the longer a test lasts
    max_replaced_fraction: float = 0.02  # of the members, beyond which the test for drift starts again
    mixed_correlation: float = 0.4  # the mean rank correlation below which a member that is still far out is an outlier
    early_drift_level: float = 0.02  # the significance level at which a test for drift starts again before its end
    slow_drift_level: float = 0.1  # that of the test along ridges and between modes, once there has been a drift
    max_slow_drift_rows: int = 1000  # in which such a drift must be significant, so that it is about 0.1 sds or more
    min_squared_displacement: float = 0.25  # per coordinate, in variances, by which a member has left its start
    max_stuck_fraction: float = 0.01  # of the members, that may not have left it when the ensemble settles
    stuck_timeout: int = 40  # sweeps, after which those members are reported instead
    stall_sweeps: int = 25  # after which sweeps are given up if that correlation is above `stall_correlation`
    stall_correlation: float = 0.85  # at which rate the members would need some 200 sweeps to decorrelate
    max_log_likelihood_std: float = 2.0  # of a random model, beyond which an overestimate makes a chain stick
    screening_values: int = 16_384  # rows × columns on which the correlation is first measured
    min_screening_rows: int = 400
    screening_standard_errors: float = 5.0  # so many that this sample rarely fails where the full test would pass
    max_test_rows: int = 5000  # on which the full tests are made; they then see a drift of 0.07 sds


@dataclass(frozen=True, kw_only=True)
class ThinningConfig:
    max_correlation: float = 0.1  # between two ensembles that are taken; they are then worth 0.82 of their rows
    max_test_rows: int = 1500  # on which that is measured
    max_interval: int = 30  # sweeps, after which an ensemble is taken at any correlation
    mode_weight_draws: int = 800  # that give the weights of several modes a standard error below 0.02
    max_mode_weight_ensembles: int = 5  # that are taken for that alone


@dataclass(frozen=True, kw_only=True, eq=False)
class MCMCConfig:
    """`flow`, `moves` and `refine` have the meaning of the keyword arguments of `faki.FAKI`."""

    flow: Flow
    moves: int
    refine: int | Literal["auto"]
    draw_count: int
    needs_final_outputs: bool = False  # whether the final members are run even if no sweep follows

    max_sweeps: int = 200  # for refine="auto" without max_evaluations
    min_moved_fractions: tuple[float, float] = (0.6, 0.8)  # before the step after resampling; without and with `moves`
    max_extra_sweeps: int = 11  # that this may take, beyond those that were asked for
    repeat_stride: int = 100  # in a temperature's first sweep, one member in so many is run again to detect randomness
    warm_member_count: int = 200  # of each temperature, that are kept for the search
    proposals: ProposalConfig = ProposalConfig()
    burn_in: BurnInConfig = BurnInConfig()
    thinning: ThinningConfig = ThinningConfig()
