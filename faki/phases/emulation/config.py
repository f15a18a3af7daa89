"""The settings and hyperparameters of the emulation phase."""

from dataclasses import dataclass, field
from typing import Literal

from faki.emulators.emulated_model import EmulatorConfig
from faki.emulators.emulator import Emulator
from faki.emulators.posterior import SamplerConfig
from faki.emulators.symmetries import SymmetryConfig
from faki.emulators.training import TrainingConfig


@dataclass(frozen=True, kw_only=True)
class AcquisitionConfig:
    """Fractions of a round. The rest are posterior draws, on which the emulator is validated."""

    uncertain_fraction: float = 0.22  # for regions that may hold more mass, if there are any
    tail_fraction: float = 0.3
    distant_fraction: float = 0.1  # for any region that the emulator cannot rule out
    failure_fraction: float = 0.15  # if the model fails in a region that cuts the posterior
    negligible_error: float = 0.05  # in nats, which is not worth a run
    repeat_count: int = 2  # of reused runs, or of failed ones
    stochastic_draw_fraction: float = 0.12  # for a stochastic model, whose other runs are overdispersed
    replicate_fraction: float = 0.12  # likewise; replicates train the emulator like any other run
    overdispersion: float = 3.0  # times the posterior sd of one run; with more, curvature costs what the slope gains
    trajectory_count: int = 6  # that take chains to the overdispersed posterior


@dataclass(frozen=True, kw_only=True)
class ValidationConfig:
    """The test of a round's predictions."""

    margin: float = 1.2  # on the sd of the log weights, which bounds a mean's shift in sds, for the shifts of the tails
    max_surprise: float = 1.0  # nats by which a relevant probe may fit better than predicted
    max_shortfall: float = 1.5  # a log weight further below the median says only that the draw should not be there
    max_failure_fraction: float = 0.02  # of the draws, with no known cause; more could be a whole tail
    tail_probability: float = 1e-3  # of a Gaussian posterior, beyond which a probe is irrelevant
    min_output_std: float = 0.1  # in noise sds; an output that varies less is judged as if it varied this much
    min_direction_ratio: float = 0.1  # to the outputs' widest direction, below which the parameters hardly move them
    max_log_scatter_ratio: float = 0.2  # by which a stochastic model may scatter more away from the posterior's centre
    max_probe_gain: float = 3.0  # noise sds, beyond its scatter, by which such a model's probe may beat its prediction


@dataclass(frozen=True, kw_only=True)
class StoppingConfig:
    """When the emulator has passed validation, and when training has stalled."""

    min_validation_runs: int = 30  # in the consecutive validations that must pass
    negligible_error: float = 0.05  # below which one validation suffices, as a few runs do not show it by chance
    plateau_validation_runs: int = 200  # beside a plateau's edge, where an emulator is exact for all but a few draws
    boundary_pass_count: int = 3  # if the model fails in part of the posterior: a run shows only its side of that
    max_pass_count: int = 5  # after which uncertain regions that have shown no mass are ignored
    discovery_gain: float = 0.25  # nats of log evidence that indicate new mass
    stall_rounds: int = 4  # without progress, at least
    accurate_round_weight: float = (
        0.5  # of such a round, if most draws were predicted and only a tail or a mode was not
    )
    stochastic_stall_rounds: int = 12  # for a stochastic model, whose error estimate is itself noisy
    stall_runs_per_parameter: int = 8
    error_reduction: float = 0.6  # the factor on the validation error that counts as progress
    likelihood_gain: float = 3.0  # or the nats by which the best run must improve
    output_error_reduction: float = 0.85  # with chains, the factor on the outputs' error while the runs double
    exact_score: float = 4.3  # the median score of n exact draws, times √n
    min_fallback_rounds: int = 10  # of the budget, without which sweeps cannot mix


@dataclass(frozen=True, kw_only=True)
class ErrorConfig:
    """The estimate of the draws' error."""

    negligible_error: float = 0.1  # the sd of the log-likelihood's error below which that sd is the estimate
    draw_count: int = 1000  # of each linearised posterior
    max_values: int = 5_000_000  # draws × parameters, which bounds the memory
    halving_ratio: float = 3.25  # the least factor on the error's variance from training on half of the runs
    bootstrap_count: int = 200  # for a stochastic model
    confidence: float = 0.95  # of the bound that must be within the tolerance
    max_parameter_count: int = 2000  # evenly spaced ones represent more
    min_replicate_count: int = 4  # of near runs, for a test of lack of fit
    significance: float = 1e-3  # of that test
    variance_ratio: float = 1.3  # that heavy tails and the runs' different locations may explain
    stale_score: float = 3.5  # standard errors between reused and new runs, beyond which the model has changed
    drift_margin: float = 1.5  # standard errors of a drift that are attributed to chance


@dataclass(frozen=True, kw_only=True)
class ScatterConfig:
    """The estimate of a stochastic model's scatter, and the tests of its shape."""

    refit_growth: float = 1.6  # of the runs since the last estimate, beyond which the emulator is fitted again
    max_residual_values: int = 20_000_000  # residuals × outputs, which bounds the memory
    rounding_fraction: float = 1e-6  # of an output's sd among the runs; a smaller residual is rounding error
    identical_difference: float = 1e-6  # noise sds within which replicates are identical
    image_fraction: float = 0.2  # of a round, for the images of the best particle under symmetries
    max_image_count: int = 20
    symmetry: SymmetryConfig = field(default_factory=SymmetryConfig)
    significance: float = 1e-3  # the probability of rejecting Gaussian scatter that is Gaussian
    max_skewness: float = 0.8  # these three cumulants of the total noise would change a posterior visibly
    max_kurtosis: float = 2.5
    min_kurtosis: float = -0.7
    max_heteroscedastic_shift: float = 0.3  # in posterior sds, from scatter that depends on the parameters
    declared_leniency: float = 3.0  # the factor on the upper limits if the user has declared the scatter Gaussian
    jump_factor: float = 6.0  # times the typical residual plus the noise; two Gaussian runs never differ by so much
    jump_range: float = 3.0  # times such a difference, within which the data must lie for it to matter


@dataclass(frozen=True, kw_only=True)
class PartialRunConfig:
    """Reused runs that lack some outputs."""

    short_round_count: int = 2  # one for the new outputs, and one to validate them
    runs_per_parameter: int = 10  # in such a round, within the limits of a validation and of J
    max_error_ratio: float = 0.03  # of a run's imputed outputs, to its distance from the best run plus one noise sd
    ridge_fractions: tuple[float, ...] = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # of the errors' sum of squares


@dataclass(frozen=True, kw_only=True)
class LogSearchConfig:
    """The search on the logarithms of outputs that span decades."""

    min_decile_ratio: float = 1e3  # between an output's outer deciles, from which its logarithm is taken
    floor_fraction: float = 1e-3  # of the noise sd; below it a logarithm would only magnify rounding error
    misfit_reduction: float = 0.5  # the factor on the best misfit that counts as progress
    start_rounds: int = 2  # without progress, before the search starts
    stall_rounds: int = 8  # and before it ends


@dataclass(frozen=True, kw_only=True)
class CorrectionConfig:
    """Gauss–Newton steps of members that keep their prior draws."""

    min_output_error: float = 0.7  # in noise sds, at which fresh draws have twice the misfit that they should
    spanning_runs: float = 1.5  # for each coordinate, from which the Jacobian is learnt in every direction
    reserved_rounds: int = 3  # of the budget, which the members need to fit the data
    step_penalty: float = 3.0  # Levenberg–Marquardt weight of a squared step, for the error of weak singular directions
    unlearnt_fraction: float = 0.5  # of the emulator's error variance, that the members' own runs do not remove
    emulator_step_sizes: tuple[float, ...] = (1.0, 0.7, 0.7, 0.7, 0.7)  # of the iterations that find each step
    min_separation: float = 0.25  # times the squared distance of independent draws, for a run to count as independent
    max_log_std_ratio: float = 0.7  # between a coordinate's sds in the earliest runs and in the prior, to keep it
    trajectory_count: int = 40  # of the Hamiltonian chains that sample each member from the emulated posterior
    mass_update_count: int = 10  # of the first trajectories, after which the mass matrix is fixed
    initial_leapfrog_step: float = 0.4  # in posterior sds
    jacobian_count: int = 12  # of the members whose Jacobians give the subspace and the mass matrix of those chains
    min_slope: float = 0.1  # along an axis of that subspace, in sds of the noise and the error per prior sd
    error_ridge: float = 0.15  # a slope, in noise sds per prior sd, which limits the prior variance added along one
    prior_draw_count: int = 500  # that give the emulated outputs' prior variance
    held_out_error_ratio: float = 3.0  # of a cross-validated variance's relative error to that of J runs' variance
    min_rounds: int = 4
    converged_ratio: float = 0.9  # a round that leaves more than this fraction of the misfit is the last


@dataclass(frozen=True, kw_only=True, eq=False)
class EmulationConfig:
    emulator: Literal["auto"] | Emulator | None = "auto"
    tolerance: float = 0.3  # on the error of the draws, in posterior sds
    draw_count: int | None = None
    can_learn_density: bool = False  # whether the phase may return STOCHASTIC

    max_useful_error: float = 1.0  # in posterior sds, up to which draws that miss the tolerance are of use
    min_run_count: int = 8  # of usable runs, to train on
    min_seed_count: int = 15  # of the best runs, about which an exploration starts
    retained_draw_count: int = 600  # of final draws that found new mass, which seed the next exploration
    default_draw_count: int = 4000
    max_draw_values: int = 50_000_000  # by default: draws × parameters or forecasts, which is 400 MB
    training: TrainingConfig = field(default_factory=TrainingConfig)
    candidates: EmulatorConfig = field(default_factory=EmulatorConfig)
    sampler: SamplerConfig = field(default_factory=SamplerConfig)
    acquisition: AcquisitionConfig = field(default_factory=AcquisitionConfig)
    validation: ValidationConfig = field(default_factory=ValidationConfig)
    stopping: StoppingConfig = field(default_factory=StoppingConfig)
    error: ErrorConfig = field(default_factory=ErrorConfig)
    scatter: ScatterConfig = field(default_factory=ScatterConfig)
    partial_runs: PartialRunConfig = field(default_factory=PartialRunConfig)
    log_search: LogSearchConfig = field(default_factory=LogSearchConfig)
    correction: CorrectionConfig = field(default_factory=CorrectionConfig)
