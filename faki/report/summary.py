"""The text and the tables that `Result.summary`, `faki status` and the HTML page share."""

import math
from collections.abc import Sequence

import numpy as np

from faki.report.collect import ReportData
from faki.report.forecasts import build_forecast_table, select_forecasts
from faki.report.parameters import MAX_LISTED_PARAMETERS, Column, Ensembles
from faki.report.table import Rows, Table, align_rows, format_number, format_percent, format_rows, wrap_text
from faki.state.history import Record

VERDICTS = {
    "reliable": "Checked against the true model, and passed.",
    "approximate": "Not confirmed against the true model, but nothing points to a gross error.",
    "unreliable": "Something points to a gross error: see the warnings.",
}
HEADINGS = {"fault": "Warning", "doubt": "Warning", "note": "Note", "passed": "Passed", "noise": "Noise model"}
NOISE_NOTE = "The verdict is about the sampling, and takes the noise model as given."
_SOURCES = {
    "kalman": "inferred by the last Kalman step, not run",
    "emulator": "inferred by the emulator, not run",
    "earlier": "those of the members before the last step",
}
_SCALE_NOTES = {
    "log": "Where the sd is a factor (×), the values span decades and their mean is geometric.",
    "angle": "Angles are unwrapped, so an interval may extend beyond their range.",
}
_HISTORY = ("round", "kind", "beta", "misfit", "spread", "failed", "absurd", "flow", "acceptance", "emulator_error")


def summarise(result: ReportData) -> str:
    """Format the verdict, the run's statistics, tables of the parameters, modes and forecasts, and the findings."""
    ensembles = Ensembles(result)
    verdict = format_verdict(result) + (" " if result.error is None else "\n") + VERDICTS[result.verdict]
    tables = [*list_parameter_tables(ensembles, MAX_LISTED_PARAMETERS), (format_mode_rows(ensembles), "")]
    sections = [
        "\n".join([verdict, *(f"{label}: {value}" for label, value in list_run_statistics(result))]),
        *(f"{align_rows(rows)}\n{wrap_text(note)}".strip("\n") for rows, note in tables),
        _format_forecasts(result),
        *(
            wrap_text(f"{heading}: {finding}")
            for weight, heading in HEADINGS.items()
            for finding in result.findings
            if finding.weight == weight
        ),
        NOISE_NOTE if any(finding.weight == "noise" for finding in result.findings) else "",
    ]
    return "\n\n".join(filter(None, sections))


def format_verdict(result: ReportData) -> str:
    error = "" if result.error is None else f" Error: about {result.error:.2g} posterior sds, in the worst parameter."
    return f"Verdict: {result.verdict}.{error}"


def list_run_statistics(result: ReportData) -> list[tuple[str, str]]:
    """List the run's method, status and cost as (label, value) pairs."""
    history, (draw_count, dimension) = result.history, result.samples.shape
    round_count = len({record.round for record in history})
    is_stepped = not history or (result.n_iterations and history[-1].kind != "simulation")
    progress = format_count(result.n_iterations, "step") if is_stepped else format_count(round_count, "round")
    status = f"{'finished' if result.converged else 'NOT finished'} after {progress}"
    counts = {kind: sum(len(getattr(record, kind)) for record in history) for kind in ("failed", "absurd")}
    failures = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    sizes = [format_count(result.members, "member"), format_count(dimension, "parameter"), f"seed {result.seed}"]
    if draw_count != result.members:
        sizes.insert(1, format_count(draw_count, "sample"))
    refinement = result.diagnostics.get("refinement")
    facts = {
        result.method: f"{status}, at beta = {history[-1].beta if history else 0:.3g}",
        "Ensemble": ", ".join(sizes),
        "Model runs": f"{result.n_evaluations:,}" + (f" ({failures})" if failures else ""),
        "Samples": any(finding.code == "best_fit" for finding in result.findings)
        and "a best fit, whose spread is not that of the posterior",
        "Misfit in the last round": history and f"{history[-1].misfit:.3g} (about 1 is a fit within the noise)",
        "Outputs": history and _SOURCES.get(result.output_source),
        "Refinement": refinement
        and f"{format_count(refinement['sweeps'], 'sweep')}, "
        f"which moved a mean by up to {refinement['mean_shift']:.2g} sd",
        "Log evidence": _format_evidence(result),
    }
    return [(label, value) for label, value in facts.items() if value]


def _format_evidence(result: ReportData) -> str | None:
    """Format the best available estimate. The direct one is omitted where it is known to be unreliable."""
    for name, description in (("importance", "importance sampling"), ("emulator", "emulator")):
        if name in result.evidence:
            error = result.evidence.get(f"{name}_error")
            return f"{result.evidence[name]:.2f}{'' if error is None else f' ± {error:.2f}'} ({description})"
    if result.log_evidence is None:
        return None
    if not result.diagnostics.get("linear_gaussian"):
        return 'not reliable for this nonlinear problem without evidence="importance"'
    return f"{result.log_evidence:.2f}"


def _format_forecasts(result: ReportData, max_rows: int = 12) -> str:
    if not (total := len(result.forecast_indices)) or result.output_source == "earlier":
        return ""
    table = build_forecast_table(result, np.sort(select_forecasts(result, max_rows)))
    names = ["name", "mean", "sd", "5%", "50%", "95%", *([] if np.isnan(table["error"]).all() else ["error", "source"])]
    _, *rows = format_rows(Table({name: table[name] for name in names}))
    selection = f"{len(table)} of {total:,} forecasts, with only the last of a series. " if len(table) < total else ""
    header = ["forecast", "mean", "sd", "5%", "median", *names[5:]]
    return f"{align_rows([header, *rows])}\n{wrap_text(selection + table._note)}"


def list_parameter_tables(ensembles: Ensembles, max_rows: int) -> list[tuple[Rows, str]]:
    """The tables of single parameters, of large entries and of the unknowns, each with a note. Some may be empty."""
    listed, groups, note = ensembles.select_rows(max_rows)
    columns, unknowns = ensembles.build_columns(listed), ensembles.unknowns[:max_rows]
    ratios = ["1" if ensembles.is_unchanged[index] else _format_ratio(ensembles.ratio[index]) for index in listed]
    rows = zip(_format_columns("parameter", columns), ["sd / prior sd", *ratios], strict=False)
    entry_note = (
        "An entry's row has the average of its values, the root mean square shift of their means, the median ratio of "
        "their sds, and the number of them that are narrowed beyond chance."
    )
    if ensembles.min_ratio < 1:
        entry_note += (
            f" Without localisation, chance correlations among {ensembles.result.members:,} members also shift "
            f"untouched values, and can bring their ratio down to {ensembles.min_ratio:.2g}."
        )
    omitted_count = len(ensembles.unknowns) - len(unknowns)
    scales = {column.scale for column in columns + unknowns}
    return [
        ([[*row, ratio] for row, ratio in rows], note),
        (_format_entry_rows(ensembles, groups), entry_note) if groups else ([], ""),
        (
            _format_columns("unknown" if ensembles.result.hyperparameters else "noise", unknowns),
            f"There are {omitted_count:,} more." if omitted_count else "",
        ),
        ([], " ".join(text for scale, text in _SCALE_NOTES.items() if scale in scales)),
    ]


def _format_entry_rows(ensembles: Ensembles, entries: dict[str, np.ndarray]) -> Rows:
    rows, means = (
        [["entry", "size", "mean", "shift / prior sd", "sd / prior sd", "narrowed"]],
        ensembles.posterior.mean(0),
    )
    for name, columns in entries.items():
        shift, ratio = 0.0, math.nan
        if len(varying := columns[np.isfinite(ensembles.ratio[columns])]):
            ratio = float(np.median(ensembles.ratio[varying]))
            sampling_variance = 1 / len(ensembles.prior) + ratio**2 / len(ensembles.posterior)
            shift = math.sqrt(max(0, np.square(ensembles.shift[varying]).mean() - sampling_variance))
        mean, narrowed = means[columns].mean(), ensembles.is_narrowed[columns].sum()
        rows.append([name, f"{len(columns):,}", f"{mean:.3g}", f"{shift:.2f}", _format_ratio(ratio), f"{narrowed:,}"])
    return rows


def _format_columns(title: str, columns: Sequence[Column]) -> Rows:
    rows = [[column.name, *_format_statistics(column.values, column.scale)] for column in columns]
    return [[title, "mean", "sd", "5%", "median", "95%"], *rows] if rows else []


def format_mode_rows(ensembles: Ensembles, max_columns: int = 4) -> Rows:
    """Format each mode's weight and its medians of the most discriminating parameters; no rows for one mode."""
    if len(ensembles.result.modes) < 2:
        return []
    samples, labels = ensembles.posterior, ensembles.result.mode_labels
    masks = {mode: labels == mode for mode in np.unique(labels)}
    varying = np.flatnonzero(np.ptp(samples, axis=0) > 0)
    within = sum(mask.mean() * samples[mask].var(0)[varying] for mask in masks.values()) / samples.var(0)[varying]
    columns = ensembles.build_columns(sorted(varying[np.argsort(within)[:max_columns]]))
    rows = [["mode", "weight", *(column.name for column in columns)]]
    for mode, mask in masks.items():
        medians = (_format_statistics(column.values[mask], column.scale)[3] for column in columns)
        rows.append([str(mode), format_percent(mask.mean()), *medians])
    return rows


def format_history_rows(history: Sequence[Record]) -> Rows:
    """Format one row per round, omitting the columns that are empty in all of them."""
    fields = [field for field in _HISTORY if any(getattr(record, field) not in (None, ()) for record in history)]
    rows = [[_format_history_cell(getattr(record, field)) for field in fields] for record in history]
    return [[field.replace("_", " ") for field in fields], *rows]


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _format_history_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return "" if value is None else str(len(value) if isinstance(value, tuple) else value)


def _format_ratio(ratio: float) -> str:
    return "constant" if math.isnan(ratio) else f"{ratio:#.2g}".rstrip(".")


def _format_statistics(values: np.ndarray, scale: str) -> list[str]:
    """The mean, the sd, and the 5%, 50% and 95% quantiles."""
    scaled = np.log(values) if scale == "log" else values
    sd = float(scaled.std(ddof=1)) if np.ptp(scaled) > 0 else 0.0
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf" if scale == "discrete" else "linear")
    if scale == "log":
        mean, *texts = (format_number(number, number) for number in (np.exp(scaled.mean()), *quantiles))
        return [mean, f"×{math.exp(sd):.3g}", *texts]
    texts = [format_number(number, 0 if scale == "discrete" else sd) for number in quantiles]
    return [format_number(values.mean(), sd), format_number(sd, sd), *texts]
