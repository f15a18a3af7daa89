"""The tables of `Result.forecasts`, `Result.sensitivity` and `Result.data_worth`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from faki.errors import InversionWarning
from faki.forecasts.sensitivity import SensitivityAnalysis
from faki.forecasts.worth import DataWorthAnalysis, compute_variance_reduction
from faki.labels.names import find_entry_columns, format_names, group_entry_columns, suggest_match
from faki.numerics.arrays import to_float64_array
from faki.report.collect import ReportData, group_indices, read_columns
from faki.report.outputs import find_series_ends, select_last_true_runs
from faki.report.parameters import is_log_scaled
from faki.report.table import Table
from faki.state.history import has_untested_forecasts

type NoiseSd = float | Mapping[str, float] | None


@dataclass(frozen=True)
class InfluenceConfig:
    """Thresholds for the regressions behind sensitivity and data worth."""

    min_draw_count: int = 8
    min_run_count: int = 200  # with this many true runs of a forecast, its emulated draws are excluded
    max_value_count: int = 40_000_000  # of the outputs; beyond it, data worth uses evenly spaced draws
    max_split_size: int = 100  # of a prior's only entry, whose values are then listed one by one
    min_explained_variance: float = 0.7  # below this, the indices may miss the main cause


def build_forecast_table(result: ReportData, indices: np.ndarray | None = None) -> Table:
    """Build the table of the forecasts at `indices`, or of all forecasts."""
    indices, outputs = result.forecast_indices if indices is None else indices, result.sample_outputs
    provenance = {name: values[indices] for name, values in _list_provenance(result).items()}
    note = "The intervals are of the model's outputs, without noise."
    available = np.flatnonzero(indices < outputs.width)  # an unfinished run may lack some
    is_unlearnt = outputs.source == "emulator" and outputs.moments[0, indices[available].tolist()].isnan().all()
    if result.history and (outputs.source == "earlier" or (is_unlearnt and not result.converged)):
        outputs = runs.outputs if (runs := select_last_true_runs(result)) else outputs
        if outputs.source != "emulator":
            provenance["source"][:] = "earlier"
            note += ' The samples have no forecasts yet, so rows with the source "earlier" are of the last true runs.'
    elif outputs.source == "kalman" and has_untested_forecasts(result.history):
        note += " They were inferred by the last Kalman step, and not tested on the model."
    figures = np.full((6, len(indices)), np.nan)
    figures[:2, available] = to_float64_array(outputs.moments)[:, indices[available]]
    is_successful = ~np.isnan(read_columns(outputs, result.observed_indices[:1])).any(1)
    for part in np.array_split(available, 1 + len(available) // 1000) if is_successful.any() else ():
        values = read_columns(outputs, indices[part])[is_successful]
        figures[2:, part] = *compute_quantiles(values), (~np.isnan(values)).mean(0)
    columns = (
        dict(zip(("mean", "sd", "5%", "50%", "95%"), figures, strict=False)) | provenance | {"defined": figures[5]}
    )
    return _build_table([result.output_names[index] for index in indices], columns, note if len(indices) else "")


def _list_provenance(result: ReportData) -> dict[str, np.ndarray]:
    """For every output, the "prior_sd", "error" and "source" of the table of forecasts."""
    prior_sd, errors = np.full((2, len(result.output_names)), np.nan)
    was_run = np.full(len(errors), result.output_source in ("model", "earlier"))
    if result._prior_std is not None:
        prior_sd[: len(result._prior_std)] = to_float64_array(result._prior_std)
    if result._forecasts is not None:
        indices = result._outputs.extra_columns.tolist()
        errors[indices] = np.maximum(to_float64_array(result._forecasts.errors), np.array(result.error, float))
        was_run[indices] = result._forecasts.from_runs.tolist()
    return {"prior_sd": prior_sd, "error": errors, "source": np.where(was_run, "run", "emulated").astype(object)}


def select_forecasts(result: ReportData, max_count: int, requested: Sequence[str] = ()) -> np.ndarray:
    """The indices of all forecasts or, if there are more than `max_count`, of the `requested` and each series' last."""
    if len(result.forecast_indices) <= max_count:
        return result.forecast_indices
    names = [result.output_names[index] for index in result.forecast_indices]
    rows = [names.index(name) for name in requested if name in names] + find_series_ends(names)
    return result.forecast_indices[list(dict.fromkeys(rows))[:max_count]]


def compute_quantiles(values: np.ndarray) -> np.ndarray:
    """The (3, k) 5%, 50% and 95% quantiles. Integers and infinities are not interpolated, so an event's are 0 or 1."""
    is_discrete = ((values == values.round()) | np.isnan(values)).all(0) | np.isinf(values).any(0)
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile  # which does not loop over the columns
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an undefined output stays NaN
        nearest, linear = (quantile(values, [0.05, 0.5, 0.95], 0, method=each) for each in ("nearest", "linear"))
    return np.where(is_discrete, nearest, linear).reshape(3, -1)


def build_sensitivity_table(result: ReportData, output: str, groups: Mapping[str, np.ndarray] | None = None) -> Table:
    """Build the table of sensitivity indices by prior entry, or by the given `groups` of columns."""
    target = _read_target(result, output)
    rows, entries = np.isfinite(target), groups or group_entry_columns(result.names)
    if len(entries) == 1 and len(result.names) <= InfluenceConfig.max_split_size and not result.layout:
        entries = group_indices(result.names)
    blocks = [result.samples[np.ix_(rows, columns)] for columns in entries.values()]
    for name, block in zip(entries, blocks, strict=True):
        is_log_field = result.layout.get(name, {}).get("log")
        if block.shape[1] > 1 and block.min() > 0 and (is_log_field or is_log_scaled(block[:, :50]).all()):
            np.log(block, out=block)
    indices = SensitivityAnalysis().compute_indices(target[rows], blocks)
    note = (
        f"Shares of the variance of {output!r}: first by each entry alone, and total beyond all the others. A "
        f"regression on {rows.sum():,} draws explains {indices.explained:.0%} of it."
    )
    if truncated := [name for name, has_part in zip(entries, indices.has_remainder, strict=True) if has_part]:
        note += f" The rest is attributed to {format_names(truncated)}, for detail that so few draws cannot resolve."
    elif indices.explained < InfluenceConfig.min_explained_variance:
        message = (
            f"A regression on the {rows.sum():,} draws explains only {indices.explained:.0%} of the variance of "
            f"{output!r}, so its sensitivities may be too low. It is rough, or depends on more values than there are "
            "draws. More draws would help."
        )
        warnings.warn(message, InversionWarning, stacklevel=3)
    return _build_table(list(entries), {"first": indices.first, "total": indices.total}, note)


def build_data_worth_table(result: ReportData, forecast: str, sd: NoiseSd = None) -> Table:
    """Build the table of the forecast's sd without each observation or group, and with each unobserved output."""
    stride = math.ceil(len(result.samples) * len(result.output_names) / InfluenceConfig.max_value_count)
    target, current_sd = _read_target(result, forecast)[::stride], compute_sd(result, forecast)
    noise_sd, observed = _resolve_noise_sd(result, sd), result.observed_indices
    outputs, others = (
        read_columns(result.sample_outputs, each, stride) for each in (observed, result.forecast_indices)
    )
    rows = np.isfinite(target) & np.isfinite(outputs).all(1)
    members = group_indices(result.output_groups[index] for index in observed) if result.output_groups else {}
    groups = {name: group for name, group in members.items() if len(group) > 1}
    inputs = None if result._standard is None else to_float64_array(result._standard)[::stride][rows]
    prior_sds = dict(zip(result.output_names, _list_provenance(result)["prior_sd"], strict=True))
    without, caveat = DataWorthAnalysis().compute_variance_growth(
        target[rows],
        outputs[rows],
        inputs,
        result.compute_scores,
        list(groups.values()),
        max_growth=np.square(prior_sds.get(forecast, np.nan) / current_sd),
    )
    factors = np.r_[without, compute_variance_reduction(target[rows], others[rows], noise_sd)]
    noise = f"with a noise sd of {sd:g}" if isinstance(sd, Real) else "with its given noise"
    note = (
        f"The sd of {forecast!r} is now {current_sd:.3g}. Each row gives it without that observation, or with that "
        f"output measured {'as precisely as its series, or else as the median datum' if sd is None else noise}."
    )
    every = np.array(result.output_names, dtype=object)
    columns = {"observed": np.arange(len(factors)) < len(without), "sd": current_sd * np.sqrt(factors)}
    return _build_table([*every[observed], *groups, *every[result.forecast_indices]], columns, note + caveat)


def compute_sd(result: ReportData, name: str) -> float:
    """The posterior sd of the output, or else the parameter, called `name`."""
    if name in result.output_names:
        return float(result.sample_outputs.moments[1, result.output_names.index(name)])
    return float(result.samples[:, result.names.index(name)].std(ddof=1))


def has_outputs(result: ReportData) -> bool:
    """Whether outputs are stored for every sample."""
    return len(read_columns(result.sample_outputs, np.arange(1))) == len(result.samples)


def _build_table(names: list[str], columns: dict[str, np.ndarray], note: str) -> Table:
    return Table({"name": np.array(names, dtype=object), **columns}, note)


def _read_target(result: ReportData, name: str) -> np.ndarray:
    """The (draws,) values of one output or parameter. They are not finite where a regression cannot use them."""
    known = [*result.output_names, *result.names]
    if not has_outputs(result):
        raise ValueError("This result holds no outputs for its samples: its run is unfinished, or its file is too old.")
    if name not in known:
        if parts := find_entry_columns(str(name), known):
            raise ValueError(f"{name!r} has {len(parts):,} values. Name one of them, such as {known[parts[-1]]!r}.")
        forecasts = [result.output_names[index] for index in result.forecast_indices]
        hint = suggest_match(str(name), known) or f"; it has {format_names(forecasts or known)}"
        raise ValueError(f"This result has no output named {name!r}{hint}")
    if (index := known.index(name)) < len(result.output_names):
        values = read_columns(result.sample_outputs, np.array([index]))[:, 0]
        run_count = 0 if result._forecasts is None else result._forecasts.evaluated_count  # the leading samples
        if run_count >= InfluenceConfig.min_run_count and _list_provenance(result)["source"][index] == "run":
            values = np.where(np.arange(len(values)) < run_count, values, np.nan)
    else:
        values = result.samples[:, result.names.index(name)]
    if len(finite := values[np.isfinite(values)]) < InfluenceConfig.min_draw_count:
        raise ValueError(f"{name!r} has a value in only {len(finite)} samples, which are too few for a regression.")
    if not np.ptp(finite) > 0:
        raise ValueError(f"{name!r} is {finite[0]:g} in every sample, so it has no variance to explain.")
    return values


def _resolve_noise_sd(result: ReportData, sd: NoiseSd) -> np.ndarray:
    """The noise sd of a new measurement of each forecast."""
    names, observed = [result.output_names[index] for index in result.forecast_indices], result.observed_indices
    for value in sd.values() if isinstance(sd, Mapping) else [sd] * (sd is not None):
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"sd must be a number of 0 or more, or a dict of them by name, and not {value!r}.")
    given = sd if isinstance(sd, Mapping) else {} if sd is None else dict.fromkeys(names, sd)
    stems = [name.partition("[")[0] for name in names]
    if unknown := sorted(given.keys() - {*names, *stems}):
        raise ValueError(f"sd names {format_names(unknown)}, and the outputs without data are {format_names(names)}.")
    series = group_indices(result.output_names[index].partition("[")[0] for index in observed)
    sds = {stem: np.median(result.noise_std[observed[positions]]) for stem, positions in series.items()} | dict(given)
    default = np.median(result.noise_std[observed])
    return np.array([given.get(name, sds.get(stem, default)) for name, stem in zip(names, stems, strict=True)])
