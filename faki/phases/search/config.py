"""The settings and hyperparameters of the search for modes. Distances are in prior sds."""

from dataclasses import dataclass, field

from faki.emulators.symmetries import SymmetryConfig


@dataclass(frozen=True, kw_only=True)
class DescentConfig:
    """Levenberg–Marquardt steps on the true model."""

    path_fractions: tuple[float, ...] = (0.25, 0.5, 0.75)  # of the line from a start point to a mode
    min_valley_depth: float = 1.0  # in nats, along that line
    max_steps: int = 12
    min_gain: float = 1.0  # the predicted fall in chi-square that a step needs
    min_gain_fraction: float = 0.3  # and that as a fraction of the nats by which the descent is below the samples
    max_difference_step: float = 0.03
    max_step_length: float = 1.0


@dataclass(frozen=True, kw_only=True)
class PlateauConfig:
    """Probes along parameters on which the outputs do not depend near the samples."""

    max_unseen_mass: float = 0.1  # the bound on the posterior mass beyond a plateau at which probing ends
    flat_sensitivity: float = 0.1  # noise sds per prior sd, below which a parameter is flat
    probe_count: int = 30  # at a time
    max_probe_count: int = 240
    max_probe_std: float = 3.0  # the probes' sd rises from 1 to this, which crosses a threshold far sooner


@dataclass(frozen=True, kw_only=True)
class SearchConfig:
    is_requested: bool = True
    is_emulated: bool = False  # whether the samples come from an emulator, and not from sweeps
    uses_stored_runs: bool = False  # as start points; Kalman steps store their runs only while they are few

    # The decision
    max_missing_mass: float = 0.02  # the fraction of the posterior that the samples may lack in the end
    negligible_mass: float = 0.005  # below which a mode is left out
    undersampled_fraction: float = 0.5  # of the samples, which a dominant mode must exceed
    dominance_margin: float = 3.0  # nats, beyond the error of Laplace's method, by which such a mode is heavier
    max_revisions: int = 3  # after which a mode that is still missing is a finding
    seed_fraction: float = 0.5  # of an emulator's particles, which are moved to the missing modes

    # The number of descents
    min_descents: int = 1
    min_descents_if_suspect: int = 4  # if the fit is poor or its residuals are autocorrelated
    max_descents: int = 30
    competitor_margin: float = 25.0  # nats below the heaviest mode within which another suggests that there are more
    descents_per_competitor: int = 2
    dismissed_cost: float = 0.5  # of a descent, for a start point that no valley separates from a known mode
    budget_fraction: float = 0.1  # of the runs so far, which descents may take in any case
    typical_step_count: int = 6  # of a descent

    # Start points
    prior_run_count: int = 50  # that are repeated if no runs are stored
    max_stored_run_count: int = 2000  # evenly spaced, that are compared with the samples
    warm_start_count: int = 4  # members of each earlier temperature, or with many parameters half their number
    warm_temperature_count: int = 10  # evenly spaced, from which those are taken
    chord_step_count: int = 2  # from each of them, with many parameters
    max_chord_distance: float = 6.0  # from the prior's centre in any coordinate, beyond which such a step is dropped
    min_prediction_ratio: float = 2.0  # of the squared change in outputs to the true one, for a candidate among those
    max_image_count: int = 80  # of the samples' mode
    duplicate_distance: float = 0.01  # within which an image has been tried before
    linkage_distance: float = 0.5  # within which a better run or a sample leads to the same mode

    # Modes and their basins
    regression_sample_count: int = 400  # that give a mode's Jacobian
    tail_mass: float = 1e-3  # of a mode's Laplace approximation, which counts as outside it
    outlier_margin: float = 3.0  # nats above the peak that a Gaussian mode with the same median would have
    max_slope: float = 1e100  # whose square can be summed; a neighbour may give absurd outputs
    significance: float = 0.02  # the probability that noise alone makes a fit look poor or autocorrelated
    curvature_factors: tuple[float, float] = (0.25, 4.0)  # by which curvature may scale what the Jacobian predicts
    max_unexplained_fraction: float = 0.7  # of the change in the outputs, within a mode's basin

    descent: DescentConfig = field(default_factory=DescentConfig)
    plateau: PlateauConfig = field(default_factory=PlateauConfig)
    symmetry: SymmetryConfig = field(default_factory=SymmetryConfig)
