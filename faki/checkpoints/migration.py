"""Formats 1 to 4 as format 5. This module works on trees of JSON values and tensors, and knows no class of faki.

Formats 1 and 2 are first converted to format 4, which format 3 differs from only in lacking fields. Those formats tag
an object with "$class" and its Python name at the time. A field that a file lacks gets its default when it is decoded.
"""

from collections.abc import Callable
from typing import Any

import torch

type Node = dict[str, Any]


def migrate_content(content: Node, version: int) -> Node:
    """The tree of format 5 for the `content` of a file of format `version`."""
    if version >= 5:
        return content
    if version == 1:
        content = _upgrade_version_1(content)
    if version == 2:
        content = map_nodes(content, _upgrade_version_2)
    content = map_nodes(content, _convert_node)
    if "result" in content:
        return content | {"result": _rename_keys(content["result"], _RESULT_FIELDS)}
    if "state" not in content:
        return content
    problem = _rename_keys(content["problem"], "kept:metadata")
    problem["settings"] = {"tolerance": 0.3, "correction": None} | problem["settings"]
    problem["metadata"]["defaults"].append("correction")  # so the run ends as it would have
    return {"problem": problem, "state": _convert_state(content["state"], problem["settings"]["emulator"] is not None)}


def map_nodes(node: Any, convert: Callable[[Node], Any]) -> Any:
    """Apply `convert` to every dict, from the leaves up."""
    if isinstance(node, list | tuple):
        return type(node)(map_nodes(item, convert) for item in node)
    if isinstance(node, dict):
        return convert({key: map_nodes(item, convert) for key, item in node.items()})
    return node


def _parse_names(names: str) -> dict[str, str]:
    """New names by old ones, from words of the form `old:new`, or `name` for one that stays."""
    return {word.partition(":")[0]: word.rpartition(":")[2] for word in names.split()}


def _rename_keys(node: Node, names: str) -> Node:
    renamed = _parse_names(names)
    return {renamed.get(key, key): value for key, value in node.items() if key != "$class"}


def _select_fields(type_name: str, node: Node, names: str, /, **fields: Any) -> Node:
    """An object of format 5 with `fields`, and with those of `names` that `node` has."""
    return {"$type": type_name} | {new: node[old] for old, new in _parse_names(names).items() if old in node} | fields


# Format 4 to format 5

# For each class that keeps its structure: its type name, and the fields whose names change.
_TYPES = {
    "Audit": ("audit", ""),
    "Descent": ("descent", "lead:start steps:step_count"),
    "Design": (
        "design",
        "fair:draw_count predicted:predicted_log_likelihoods repeated:repeated_rows barred:failure_probe_count "
        "outputs:predicted_outputs wide:overdispersed_count",
    ),
    "Draws": ("draws", "modes:mode_labels reduced:reduced_members"),
    "Finding": ("finding", "seen:message"),
    "Forecasts": (
        "forecasts",
        "from_runs:is_from_runs fair:rows run:evaluated_count learnt_from:fitted_count tested:usable_count",
    ),
    "ImportanceState": ("importance_state", ""),
    "Lead": ("start_point", ""),
    "MarginalDraws": ("marginal_draws", ""),
    "Mode": ("mode", "slopes:jacobian"),
    "Outputs": ("outputs", "places:extra_columns placed:extra_values"),
    "OutputTests": ("output_tests", "passed:has_passed fair:validation_rows"),
    "PooledDraws": ("pooled_draws", "count:sweep_count worth:effective_size divided:has_modes"),
    "PooledRounds": ("pooled_rounds", ""),
    "RecentRuns": ("recent_runs", "sides:is_first_half"),
    "Record": ("record", ""),
    "Scatter": ("model_noise", "samples:sample_count"),
    "SearchState": (
        "search_state",
        "sampled:sampled_modes found:other_modes untried:pending_starts tried:evaluated_images leads:candidate_starts "
        "spent:descent_cost rivals:competitor_count probes:probe_count edge_seen:is_edge_found "
        "revisions:revision_count missing:missing_mass unseen:unseen_mass cut_short:is_truncated ended:has_ended",
    ),
    "SimulationState": (
        "simulation_state",
        "cloud:proposal_points learnt_from:training_run_count unreached:unreachable_columns mixed:has_mixed "
        "finished:has_ended discarded:discarded_count",
    ),
    "Validation": (
        "validation",
        "typical:robust_error offset:log_mean_weight best:max_log_likelihood excused:random_failure_fraction "
        "discovery:has_new_mass",
    ),
}
_RESULT_FIELDS = (
    "_outputs:outputs _labels:output_labels _shape:data_shape _groups:noise_groups _store:evaluations "
    "_layout:field_layout _marginals:prior_marginals _prior_std:prior_output_std _forecasts:forecasts "
    "_standard:standardised_samples _gamma:likelihood _unknowns:median_unknowns _tests:output_tests "
    "_prior_groups:prior_groups"
)


def _convert_node(node: Node) -> Any:
    """Classes that were restructured pass through, and are left to `_convert_state`."""
    if "$rows" in node:  # a large array in parts
        return torch.cat(node["$rows"])
    if node.get("kind") == "blocks" and len(node["parts"]) == 1:  # a covariance
        return node | {"kind": "dense"}
    if node.get("$class") == "ConditionalDensity":
        return _select_fields("conditional_density", node, "summarised:is_summarised")
    if node.get("$class") == "Store":
        lengths = [len(block) for block in node["blocks"]]
        blocks = {f"{name}_blocks": node[f"{name}s"].split(lengths) for name in ("point", "parameter")}
        return _select_fields("evaluation_store", node, "blocks:output_blocks reused:reused_count", **blocks)
    if node.get("$class") in _TYPES:
        type_name, names = _TYPES[node["$class"]]
        return {"$type": type_name} | _rename_keys(node, names)
    return node


def _convert_state(old: Node, has_emulator: bool) -> Node:
    kind, emulation, search = old["waiting_for"], old.get("emulation") or {}, old.get("search")
    phase = _select_phase(old, has_emulator)
    design = emulation.get("design") if kind == "emulation" else None
    request = {"kind": kind, "points": old["proposals"], "repeated_rows": design and design["repeated_rows"]}
    return _select_fields(
        "run_state",
        old,
        "round history output_names remarks importance simulation fallback:is_fallback runs:evaluations "
        "prior_std:prior_output_std",
        ensemble=_convert_ensemble(old, is_revising=(kind, phase) == ("search", "emulation")),
        phase=phase,
        request=kind and {"$type": "request"} | request,
        kalman=_select_fields("kalman_state", old["kalman"], "memory:likelihood_memory recent:pooled_rounds"),
        mcmc=_convert_mcmc(old),
        emulation=_convert_emulation(emulation) if emulation or phase == "emulation" else None,
        search=search and search | {"is_edge_reported": emulation.get("kinked", False)},
        forecast={"$type": "forecast_state"} if phase == "forecast" else None,
    )


def _select_phase(old: Node, has_emulator: bool) -> str | None:
    kind: str | None = old["waiting_for"]
    if kind == "kalman" and has_emulator and not old.get("fallback"):
        return "pilot"
    if kind in ("evaluation", "sweep"):
        return "collection" if old["mcmc"] and old["mcmc"].get("pooled") else "sweeps"
    if kind == "search" and not old["search"]["sampled_modes"]:  # runs that teach an emulator the missing modes
        return "emulation"
    if kind == "search":
        return "sweep_search" if old["mcmc"] else "emulator_search"
    return kind


def _convert_ensemble(old: Node, is_revising: bool) -> Node:
    mcmc, emulation, draws, order = old["mcmc"], old.get("emulation"), old["draws"], old["kalman"]["order"]
    if draws and emulation and not mcmc:
        draws = draws | {"error": emulation.get("error"), "particles": emulation["members"]}
    ensemble = _select_fields(
        "ensemble",
        old,
        "members observed beta unknowns arrived:is_final scatter:model_noise",
        outputs=mcmc and mcmc["outputs"],
        is_resampled=bool(mcmc and mcmc.get("resampled") and mcmc["count"] == 0),
        flow_warm_start=None if order is None else {"order": list(order)},
        draws=draws,
    )
    if is_revising:  # the seeds are already among the particles
        revision = {
            "points": old["proposals"],
            "seeds": None,
            "has_plateau_edge": old["emulation"].get("kinked", False),
        }
        ensemble["revision"] = {"$type": "revision"} | revision
    return ensemble


def _convert_mcmc(old: Node) -> Node | None:
    """The proposal's data are dropped. Sweeps that have settled fit it once more, and then keep it fixed."""
    if old["mcmc"] is None and old["waiting_for"] != "evaluation":
        return None
    mcmc = old["mcmc"] or {"start": old["members"], "tuning": old["kalman"].get("tuning", {})}
    adaptation = _select_fields(
        "adaptation",
        mcmc.get("tuning", {}),
        "rho independent:independent_fraction",
        has_modes=bool(old["draws"]) and old["draws"].get("mode_labels") is not None,
        recent_runs=mcmc.get("recent"),
    )
    names = "start pooled count:sweep_count resampled:is_resampled settled:is_settled hopeless:is_stalled"
    state = _select_fields("mcmc_state", mcmc, names, adaptation=adaptation)
    if mcmc.get("log_ratio") is not None:
        state["pending"] = _select_fields("pending_sweep", mcmc, "log_ratio flow:description")
        if mcmc.get("kinds") is not None:
            rows = (mcmc["kinds"] == 0).nonzero()[:, 0]
            state["pending"] |= {"independent_rows": rows, "log_density": mcmc["log_density"][rows]}
    if old["arrived"] and "anchor" in mcmc and mcmc["anchor"].shape[1]:
        draws = () if mcmc.get("importance_draws") is None else (mcmc["importance_draws"],)
        names = "anchor:values anchor_count:sweep_count"
        state["drift_test"] = _select_fields("drift_test", mcmc, names, importance_draws=draws)
    return state


def _convert_emulation(old: Node) -> Node:
    status = "passed" if old.get("passed") else "approximate" if old.get("finished") else "training"
    groups = {
        "exploration": "members:particles unknowns values:log_likelihoods log_evidence open_mass:uncertain_mass "
        "distinct:training_run_count searching:tempers_poor_fit searched:has_searched_modes",
        "validation": "validations:results design fair:rows failures_repeat:are_failures_repeatable "
        "outlier_repeated:is_outlier_repeated kinked:has_plateau_edge",
        "sampling": "evidence:log_evidence disagreement mixed:has_mixed",
        "log_search": "log_search:is_active best_misfits",
        "model_noise": "scattered:is_detected gaussian_scatter:is_gaussian scatter_runs:run_count "
        "scatter_ratio:std_ratio images_run:image_count errors",
    }
    if old.get("member_rows") is not None:
        groups["correction"] = "member_rows:rows anchors member_misfits:misfits"
    return _select_fields(
        "emulation_state",
        old,
        "error chosen:emulator_name memories:warm_starts discarded:discarded_count",
        status=old.get("given_up") or status,
        **{group: _select_fields(f"{group}_state", old, names) for group, names in groups.items()},
    )


# Format 2 to format 4

_VERSION_2_CLASSES = {
    "Collected": ("PooledDraws", ""),
    "Density": ("ConditionalDensity", ""),
    "Drawn": ("Draws", ""),
    "Emulation": ("EmulationState", "startled:outlier_repeated trials:validations renewal:mixed"),
    "Importance": ("ImportanceState", ""),
    "Learning": ("SimulationState", ""),
    "Recent": ("RecentRuns", ""),
    "State": ("State", "drawn:draws steps:kalman sweeps:mcmc"),
    "Sweeps": ("MCMCState", "collected:pooled scouts:importance_draws"),
    "Trial": ("Validation", ""),
}
_VERSION_2_MIN_RENEWAL = 1.5  # the number of independent draws from which an emulator's sampler counted as mixed


def _upgrade_version_2(node: Node) -> Node:
    if node.get("$class") not in _VERSION_2_CLASSES:
        return node
    if node["$class"] == "Emulation":
        node = node | {"renewal": node["renewal"] >= _VERSION_2_MIN_RENEWAL}
    class_name, names = _VERSION_2_CLASSES[node["$class"]]
    return {"$class": class_name} | _rename_keys(node, names)


# Format 1 to format 4

_VERSION_1_DEFAULTS = {
    "flow": {"degree": 3, "marginals": True, "order": None, "transform": None, "epochs": 500, "learning_rate": 5e-3},
    "shifter": "auto",
    "ess": 0.5,
    "schedule": None,
    "stop": "posterior",
    "threshold": None,
    "moves": 0,
    "refine": 0,
    "evidence": [],
    "localisation": None,
    "inflation": 1.0,
    "max_failures": 0.5,
    "emulator": None,
    "draws": None,
}


def _upgrade_version_1(content: Node) -> Node:
    if "result" in content:
        return content | {"result": _upgrade_version_1_result(content["result"])}
    settings = {"emulator": None, "draws": None} | content["problem"]["settings"]
    defaults = [
        name
        for name, value in _VERSION_1_DEFAULTS.items()
        if type(settings[name]) is type(value) and settings[name] == value
    ]
    problem = content["problem"] | {"settings": settings, "kept": {"salt": 0, "raw names": None, "defaults": defaults}}
    return {"problem": problem, "state": _upgrade_version_1_state(content["state"])}


def _upgrade_version_1_result(old: Node) -> Node:
    """It had no verdict, and its checks are too weak for "reliable"."""
    result, diagnostics = dict(old), old["diagnostics"]
    moments = torch.stack([result.pop("prediction_mean"), result.pop("prediction_std")])
    is_unsettled = diagnostics["refinement"] is not None and not diagnostics["refinement"]["settled"]
    is_unreliable = not old["converged"] or diagnostics["collapsed"] or diagnostics["poor_fit"] or is_unsettled
    return result | {
        "history": [_upgrade_version_1_record(record) for record in old["history"]],
        "verdict": "unreliable" if is_unreliable else "approximate",
        "findings": [
            {"$class": "Finding", "code": "stored", "weight": "doubt", "seen": text} for text in old["warnings"]
        ],
        "_outputs": {"$class": "Outputs", "source": "earlier", "rows": None, "known_moments": moments},
    }


def _upgrade_version_1_record(old: Node) -> Node:
    return {"$class": "Record"} | {key: tuple(item) if isinstance(item, list) else item for key, item in old.items()}


def _upgrade_version_1_state(old: Node) -> Node:
    kind, prediction, unknowns = old["waiting_for"], old["prediction"], old["noise_samples"]
    mcmc = importance = draws = None
    if old["sweeps"]:
        log_ratio = old["log_ratio"] if kind == "sweep" else None
        mcmc = old["sweeps"] | {"log_ratio": log_ratio, "flow": old["proposal_flow"]}
    if kind == "importance":
        importance = {"$class": "ImportanceState", "log_ratio": old["log_ratio"]}
    elif old["importance"]:
        importance = {"$class": "ImportanceState", "estimate": tuple(old["importance"])}
    if prediction is not None:
        outputs = {"$class": "Outputs", "source": "earlier", "rows": None, "known_moments": prediction[:2]}
        if mcmc:
            outputs = {"$class": "Outputs", "source": "model", "rows": mcmc["outputs"]}
        draws = {
            "$class": "Draws",
            "members": None,
            "outputs": outputs,
            "noise_std": prediction[2],
            "unknowns": unknowns,
        }
    return old | {
        "history": tuple(_upgrade_version_1_record(record) for record in old["history"]),
        "unknowns": unknowns,
        "draws": draws,
        "kalman": {"order": old["order"], "memory": old["precision"]},
        "mcmc": mcmc,
        "importance": importance,
    }
