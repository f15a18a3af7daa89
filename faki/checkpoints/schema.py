"""The stored name of every type and field in format 5. Renaming a class or an attribute changes only this table.

A field is written `name`, or `name=attribute` where the two differ. Stored names never change. A field that is added
needs a default, which earlier files get. A cache is declared with `field(init=False)`, and is not stored.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from faki.checks.protocol import Finding
from faki.emulators.response_surface import ResponseSurface
from faki.emulators.store import Store
from faki.likelihoods.scatter import ModelNoiseCovariance
from faki.loop.state import State
from faki.neural_likelihood.audit import Audit
from faki.phases.correction import CorrectionState
from faki.phases.emulation import state as emulation
from faki.phases.forecasts import ForecastState
from faki.phases.importance import ImportanceState
from faki.phases.kalman import state as kalman
from faki.phases.mcmc import state as mcmc
from faki.phases.protocol import Request
from faki.phases.search import state as search
from faki.phases.simulation import DensityInfo, SimulationState
from faki.priors.samples import MarginalDraws
from faki.report.collect import OutputTests
from faki.sampling.modes import ModePartition
from faki.sampling.shear import OutputShear
from faki.state.ensemble import Draws, Ensemble, Forecasts, Outputs, Revision
from faki.state.history import Record


class StoredType(NamedTuple):
    cls: type
    attributes: dict[str, str]  # by stored field name


def _parse_fields(text: str) -> dict[str, str]:
    return {field.partition("=")[0]: field.rpartition("=")[2] for field in text.split()}


def _define(cls: type, fields: str) -> StoredType:
    return StoredType(cls, _parse_fields(fields))


TYPES = {
    # The loop
    "run_state": _define(
        State,
        "repeat_count "
        "ensemble phase request round is_fallback history evaluations output_names remarks prior_output_std "
        "kalman mcmc importance emulation simulation search forecast correction",
    ),
    "request": _define(Request, "kind points repeated_rows padding_count"),
    "ensemble": _define(
        Ensemble,
        "members observed beta is_final unknowns outputs is_resampled flow_warm_start model_noise=scatter draws "
        "revision",
    ),
    "revision": _define(Revision, "points seeds has_plateau_edge"),
    "model_noise": _define(ModelNoiseCovariance, "diagonal factor sample_count=samples mean"),
    "evaluation_store": _define(
        Store, "point_blocks parameter_blocks output_blocks=blocks reused_count=reused partial_points"
    ),
    "record": _define(
        Record,
        "round kind beta misfit spread evaluations failed absurd failure flow step shifter ess nonlinearity "
        "excess_kurtosis surprise redrawn guarded shrinkage constant_outputs log_evidence unbiased_log_evidence "
        "mean_log_likelihood acceptance rho replaced emulator_error notes",
    ),
    # Results
    "draws": _define(
        Draws,
        "members outputs noise_std unknowns mode_labels=modes reduced_members=reduced forecasts error particles",
    ),
    "outputs": _define(Outputs, "source rows basis known_moments extra_columns extra_values"),
    "forecasts": _define(Forecasts, "errors is_from_runs=from_runs rows evaluated_count fitted_count usable_count"),
    "finding": _define(Finding, "code weight message=seen advice values remedies"),
    "marginal_draws": _define(MarginalDraws, "rows"),
    "output_tests": _define(OutputTests, "has_passed=passed validation_rows"),
    # Kalman steps
    "kalman_state": _define(kalman.KalmanState, "likelihood_memory pooled_rounds"),
    "pooled_rounds": _define(kalman.PooledRounds, "observed points outputs residuals"),
    "correction_start": _define(CorrectionState, "ensemble record_count run_count max_evaluations learnt_prior"),
    # Sweeps and importance sampling
    "mcmc_state": _define(
        mcmc.MCMCState,
        "start is_resampled sweep_count moved_fraction has_moved is_settled is_stalled adaptation proposal_data "
        "pending drift_test pooled log_prior log_likelihood",
    ),
    "adaptation": _define(
        mcmc.Adaptation,
        "rho independent_fraction has_modes sweeps_until_search search_interval recent_runs=recent "
        "warm_members min_moved_fraction partition nonlinearity",
    ),
    "recent_runs": _define(mcmc.RecentRuns, "points outputs is_first_half"),
    "proposal_data": _define(
        mcmc.ProposalData,
        "ensembles sweep_counts stream_number uses_mixture flow_warm_start surfaces log_target shear partition",
    ),
    "output_shear": _define(OutputShear, "mean projection coefficients degree"),
    "mode_partition": _define(ModePartition, "slopes offsets"),
    "response_surface": _define(ResponseSurface, "bounded_columns mean whitening degree root max_log_likelihood power"),
    "pending_sweep": _define(mcmc.PendingSweep, "log_ratio description independent_rows log_density log_prior"),
    "drift_test": _define(mcmc.DriftTest, "values sweep_count importance_draws"),
    "pooled_draws": _define(mcmc.PooledDraws, "members outputs unknowns sweep_count effective_size has_modes"),
    "importance_state": _define(ImportanceState, "log_ratio estimate"),
    # Emulation and forecasts
    "emulation_state": _define(
        emulation.EmulationState,
        "status error emulator_name warm_starts discarded_count exploration validation sampling log_search "
        "model_noise=scatter correction",
    ),
    "exploration_state": _define(
        emulation.ExplorationState,
        "particles unknowns log_likelihoods log_evidence uncertain_mass=open_mass training_run_count "
        "tempers_poor_fit has_searched_modes",
    ),
    "validation_state": _define(
        emulation.ValidationState, "results design rows are_failures_repeatable is_outlier_repeated has_plateau_edge"
    ),
    "validation": _define(
        emulation.Validation,
        "error robust_error surprise log_mean_weight max_log_likelihood "
        "random_failure_fraction has_new_mass output_rms output_error worst_row",
    ),
    "design": _define(
        emulation.Design,
        "draw_count unknowns predicted_log_likelihoods log_prior repeated_rows "
        "failure_probe_count predicted_outputs overdispersed_count",
    ),
    "sampling_state": _define(emulation.SamplingState, "log_evidence disagreement has_mixed"),
    "log_search_state": _define(emulation.LogSearchState, "is_active best_misfits"),
    "correction_state": _define(emulation.CorrectionState, "rows anchors misfits trial_rows targets"),
    "model_noise_state": _define(
        emulation.ScatterState, "is_detected is_gaussian run_count std_ratio image_count errors"
    ),
    "forecast_state": _define(ForecastState, ""),
    # The search for modes
    "search_state": _define(
        search.SearchState,
        "sampled_modes other_modes pending_starts evaluated_images candidate_starts descents symmetries descent_cost "
        "competitor_count probe_count is_edge_found is_edge_reported revision_count missing_mass unseen_mass "
        "is_truncated has_ended needs_jacobian",
    ),
    "mode": _define(search.Mode, "point outputs jacobian log_mass"),
    "start_point": _define(search.StartPoint, "point symmetry log_density chord_step_count"),
    "descent": _define(search.Descent, "start trial best damping step_count"),
    # Simulators
    "simulation_state": _define(
        SimulationState,
        "proposal_points density training_run_count audit unreachable_columns has_mixed has_ended discarded_count",
    ),
    "conditional_density": _define(DensityInfo, "is_summarised=summarised"),
    "audit": _define(
        Audit,
        "held_out miscalibration typicality disagreement unvisited unexplained failures drift optimism",
    ),
}

# `faki.result.Result` imports this package, so it is stored as a dict without a type.
RESULT_ATTRIBUTES = _parse_fields(
    "samples names method verdict findings converged warnings diagnostics history evidence noise_samples noise_names "
    "prior_samples y noise_std seed domains mode_labels error outputs=_outputs output_labels=_labels "
    "data_shape=_shape noise_groups=_groups evaluations=_store field_layout=_layout prior_marginals=_marginals "
    "prior_output_std=_prior_std forecasts=_forecasts standardised_samples=_standard likelihood=_gamma "
    "median_unknowns=_unknowns output_tests=_tests prior_groups=_prior_groups hyperparameters=_hyperparameters"
)

_TYPE_NAMES = {stored_type.cls: name for name, stored_type in TYPES.items()}


def encode_object(value: Any) -> dict[str, Any]:
    """The type name and the fields of `value`, by their stored names. The fields themselves are not encoded."""
    name = _TYPE_NAMES.get(type(value))
    if name is None:
        raise TypeError(f"A {type(value).__name__} cannot be saved.")
    value = value.materialise() if hasattr(value, "materialise") else value  # computes its lazy fields
    return {"$type": name} | {field: getattr(value, attribute) for field, attribute in TYPES[name].attributes.items()}


def decode(node: Any) -> Any:
    """The objects of a tree from `archive.read`. It builds only the classes in `TYPES`."""
    if isinstance(node, list | tuple):
        return type(node)(decode(item) for item in node)
    if not isinstance(node, dict):
        return node
    if "$type" not in node:
        return {key: decode(item) for key, item in node.items()}
    _check_known({node["$type"]}, TYPES)
    cls, attributes = TYPES[node["$type"]]
    return cls(**decode_fields(node, attributes))


def decode_fields(node: dict[str, Any], attributes: dict[str, str]) -> dict[str, Any]:
    """The decoded fields of `node`, by attribute name."""
    names = node.keys() - {"$type"}
    _check_known(names, attributes)
    return {attributes[name]: decode(node[name]) for name in names}


def _check_known(names: set[str], known: Mapping[str, object]) -> None:
    if unknown := sorted(names - known.keys()):
        raise ValueError(f"The file holds the types or fields {unknown}, from a newer faki. Upgrade faki to read it.")
