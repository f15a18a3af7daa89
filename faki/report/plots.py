"""`Result.plot`, and the plots of the outputs: their fit, its history, and the tables of forecasts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation

from faki.labels.names import suggest_match
from faki.numerics.arrays import to_float64_array
from faki.report.collect import ReportData, read_columns
from faki.report.field_plots import draw_fields
from faki.report.forecasts import build_data_worth_table, build_sensitivity_table, compute_quantiles, compute_sd
from faki.report.outputs import (
    FittedOutputs,
    Panel,
    PhiHistory,
    build_panels,
    find_satisfied_limits,
    select_fitted_outputs,
)
from faki.report.parameter_plots import draw_corner, draw_prior
from faki.report.parameters import Ensembles
from faki.report.style import ALERT, DATA, FORECAST, POSTERIOR, PRIOR, add_panels, finish_figure, format_label
from faki.report.table import Table

# The arguments that each kind of plot takes
_ARGUMENTS = {
    "corner": ["parameters"],
    "prior": ["parameters"],
    "field": ["parameters"],
    "fit": ["axis", "groups"],
    "history": [],
    "sensitivity": ["parameters"],
    "data_worth": ["parameters", "sd"],
}


def plot(result: ReportData, kind: str, parameters: Any, **options: Any) -> Figure:
    """Draw on a new pyplot figure, so that `plt.show()` and notebooks display it. See `Result.plot`."""
    import matplotlib.pyplot as plt

    if kind not in _ARGUMENTS:
        hint = suggest_match(str(kind), _ARGUMENTS)
        raise ValueError(f"kind must be one of {', '.join(_ARGUMENTS)}, not {kind!r}{hint}")
    for name, value in (options | {"parameters": parameters}).items():
        if value is not None and name not in _ARGUMENTS[kind]:
            kinds = " or ".join(repr(other) for other, names in _ARGUMENTS.items() if name in names)
            raise ValueError(f"the {kind!r} plot takes no {name}: pass {name} to {kinds}")
    if kind in ("fit", "history") and not result.history:
        raise ValueError("no round of model runs has finished yet, so there is nothing to plot")
    figure = _NotebookFigure(layout="constrained")
    if kind in ("corner", "prior"):
        (draw_corner if kind == "corner" else draw_prior)(figure, Ensembles(result), parameters)
    elif kind == "field":
        draw_fields(figure, result, parameters)
    elif kind == "fit":
        draw_fit(figure, result, options["axis"], options["groups"])
    elif kind == "history":
        draw_history(figure, result)
    elif kind == "sensitivity":
        name = _resolve_forecast(result, kind, parameters)
        draw_sensitivity(figure, build_sensitivity_table(result, name), name)
    else:
        name = _resolve_forecast(result, kind, parameters)
        draw_data_worth(figure, build_data_worth_table(result, name, options["sd"]), name, compute_sd(result, name))
    return plt.figure(figure)


def _resolve_forecast(result: ReportData, kind: str, given: Any) -> str:
    forecasts = [result.output_names[index] for index in result.forecast_indices]
    if len(names := forecasts if given is None else np.ravel(given).tolist()) != 1:
        example = (forecasts or result.output_names)[-1]
        raise ValueError(f"the {kind!r} plot is of one forecast: name it, as in plot({kind!r}, {example!r})")
    return names[0]


class _NotebookFigure(Figure):
    """A notebook shows a cell's value and then every open figure, which would show `result.plot()` twice."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        import matplotlib.pyplot as plt

        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return {}


@dataclass(frozen=True)
class FitPlotConfig:
    max_bars: int = 60  # more outputs are drawn as a band
    min_curve_points: int = 8  # on a given axis
    max_panels: int = 12
    outlier_sds: float = 3.0


def draw_fit(figure: Figure, result: ReportData, axis: Any = None, groups: Sequence[object] | None = None) -> None:
    """For each group with data, plot the data, outputs and forecasts, and below them the residuals in noise sds."""
    fitted, panels = select_fitted_outputs(result), build_panels(result, axis, groups)
    mean, observed = to_float64_array(fitted.outputs.moments[0]), result.observed_indices
    residuals = np.full(len(mean), np.nan)
    residuals[observed] = (result.y[observed] - mean[observed]) / result.noise_std[observed]
    residuals[find_satisfied_limits(result, np.flatnonzero(abs(residuals) > FitPlotConfig.outlier_sds), mean)] = 0
    misfits = [-np.nansum(residuals[panel.indices] ** 2) for panel in panels]
    shown = [panels[index] for index in np.sort(np.argsort(misfits, kind="stable")[: FitPlotConfig.max_panels])]
    row_count = math.ceil(len(shown) / 3)
    column_count = math.ceil(len(shown) / row_count)
    figure.set_size_inches((8, 5) if len(shown) == 1 else (10, 0.6 + 3.2 * row_count))
    grid = figure.add_gridspec(2 * row_count, column_count, height_ratios=[2, 1] * row_count)
    for index, panel in enumerate(shown):
        row, column = divmod(index, column_count)
        top = figure.add_subplot(grid[2 * row, column], title=format_label(panel.title, 40))
        bottom = figure.add_subplot(
            grid[2 * row + 1, column], sharex=top, ylabel="" if column else "(data − model)\n/ noise sd"
        )
        x = np.arange(len(panel.indices)) if panel.axis is None else panel.axis
        _draw_outputs(top, x, result, fitted, panel)
        _draw_residuals(bottom, x, residuals[panel.indices])
        if panel.axis is None:
            ticks = x[:: math.ceil(len(x) * column_count / 30)]
            labels = [format_label(result.output_names[output]) for output in panel.indices[ticks]]
            bottom.set_xticks(ticks, labels, rotation=45, ha="right")
        elif x.dtype.kind == "M":
            locator = AutoDateLocator(minticks=3, maxticks=10 // column_count + 4)
            bottom.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    notes = [f"The {len(shown)} of {len(panels)} groups that fit worst."] if len(shown) < len(panels) else []
    if result.diagnostics.get("inferred_fit"):
        notes.append("The samples may fit far worse than their inferred outputs do.")
    finish_figure(figure, " ".join(notes))


def _draw_outputs(axes: Axes, x: np.ndarray, result: ReportData, fitted: FittedOutputs, panel: Panel) -> None:
    """Draw the data, and the outputs as a curve with a band or as error bars."""
    indices, is_dense = panel.indices, len(x) > FitPlotConfig.max_bars
    y, noise = (np.append(each, np.nan).take(indices, mode="clip") for each in (result.y, result.noise_std))
    mean, std = to_float64_array(fitted.outputs.moments)[:, indices]
    samples = fitted.read_values(indices, len(result.samples))
    low, high = compute_quantiles(samples)[::2] if len(samples) else mean + std * [[-1.645], [1.645]]
    is_curve = is_dense if panel.axis is None else len(x) >= FitPlotConfig.min_curve_points
    style: dict[str, Any] = {"fmt": "o", "lw": 1, "color": DATA, "rasterized": is_dense}
    if is_dense:
        axes.errorbar(x, y, ms=1.5, label="data", zorder=1.5, **style)
    else:
        axes.errorbar(x if panel.axis is not None else x - 0.2, y, 2 * noise, ms=4, label="data ± 2 noise sd", **style)
    for mask, colour, name in ((~np.isnan(y), POSTERIOR, fitted.label), (np.isnan(y), FORECAST, "forecast")):
        style = {"color": colour, "label": f"{name}, mean and 90%", "rasterized": is_dense}
        if is_curve and mask.any():
            drawn = binary_dilation(mask) if colour == FORECAST else mask  # which leaves no gap beside a forecast
            axes.fill_between(x, low, high, where=drawn, color=colour, alpha=0.35, lw=0, rasterized=is_dense)
            axes.plot(x, np.where(drawn, mean, np.nan), lw=1.2, **style)
        elif mask.any():
            axes.vlines(x[mask], low[mask], high[mask], color=colour, lw=1.2)
            axes.plot(x[mask], mean[mask], "s", ms=4, **style)
    if is_curve and result.prior_runs is not None:
        axes.set_ylim(*axes.get_ylim())  # a wide prior would flatten the fit
        low, _, high = compute_quantiles(read_columns(result.prior_runs, indices))
        label = "true runs of the prior, 90%"
        axes.fill_between(x, low, high, color=PRIOR, alpha=0.3, lw=0, zorder=0, label=label, rasterized=is_dense)
    axes.tick_params(labelbottom=False)


def _draw_residuals(axes: Axes, x: np.ndarray, residuals: np.ndarray) -> None:
    is_outlier, is_dense = abs(residuals) > FitPlotConfig.outlier_sds, len(x) > FitPlotConfig.max_bars
    axes.axhspan(-2, 2, color=PRIOR, alpha=0.3, lw=0)
    for mask, colour in ((~is_outlier, DATA), (is_outlier, ALERT)):
        axes.plot(x[mask], residuals[mask], "o", ms=2 if is_dense else 4, mew=0, color=colour, rasterized=is_dense)


def draw_phi(figure: Figure, histories: dict[str, PhiHistory]) -> None:
    for axes, (title, history) in zip(
        add_panels(figure, len(histories), 3, (3.3, 2.4)), histories.items(), strict=True
    ):
        low, median, high = history.quantiles.T
        axes.vlines(history.rounds, low, high, color=POSTERIOR, alpha=0.35, lw=5, label="5% to 95% of the true runs")
        axes.axhline(history.size, color=DATA, linestyle="--", linewidth=0.8, label="number of observations")
        _draw_series(axes, history.rounds, median, format_label(title, 30), "their median")
    finish_figure(figure)


def draw_history(figure: Figure, result: ReportData) -> None:
    """Plot β, misfit and spread by round, and any acceptance rate, emulator error and failure count."""
    titles = {
        "beta": "inverse temperature β",
        "misfit": "misfit",
        "spread": "spread / prior spread",
        "acceptance": "acceptance rate",
        "emulator_error": "emulator's error in log L",
    }
    series = {title: [getattr(record, field) for record in result.history] for field, title in titles.items()}
    if any(failure_counts := [len(record.failed) + len(record.absurd) for record in result.history]):
        series["failed or absurd members"] = failure_counts
    series = {title: values for title, values in series.items() if set(values) != {None}}
    for axes, (title, values) in zip(add_panels(figure, len(series), 4, (3, 2.1)), series.items(), strict=True):
        _draw_series(axes, [record.round for record in result.history], np.array(values, dtype=float), title)
    finish_figure(figure)


def _draw_series(axes: Axes, rounds: list[int], values: np.ndarray, title: str, label: str | None = None) -> None:
    is_known = np.isfinite(values)
    axes.plot(np.array(rounds)[is_known], values[is_known], "o-", ms=3, lw=1.2, color=POSTERIOR, label=label)
    positive = values[is_known & (values > 0)]
    if positive.max(initial=1.0) > 20 * positive.min(initial=np.inf):
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.update_datalim([(rounds[0], 0)])
    axes.set(title=title, xlabel="round")
    axes.locator_params(axis="x", nbins=5, integer=True, min_n_ticks=1)


def draw_forecasts(figure: Figure, table: Table, max_rows: int = 45) -> None:
    """Draw the intervals of the forecasts whose prior varies, scaled so that the prior's spans −1 to 1."""
    quantiles = np.array([table[level] for level in ("5%", "50%", "95%", "prior 5%", "prior 95%")])
    rows = np.flatnonzero(np.isfinite(quantiles).all(0) & (quantiles[4] > quantiles[3]))[:max_rows]
    (axes,), (low, high) = add_panels(figure, 1, 1, (10, 0.6 + 0.2 * len(rows))), quantiles[3:, rows]
    first, median, last = (2 * quantiles[:3, rows] - low - high) / (high - low)
    positions = _label_rows(axes, table["name"][rows], "")
    axes.hlines(positions, -1, 1, color=PRIOR, alpha=0.6, lw=9, label="prior, 5% to 95%")
    axes.hlines(positions, first, last, color=FORECAST, lw=3, label="forecast, 5% to 95%")
    axes.plot(median, positions, "o", ms=3.5, color=DATA, label="its median")
    axes.set_xticks([-1, 1], ["the prior's 5%", "the prior's 95%"])
    finish_figure(figure, f"{len(rows)} of the table's {len(table)} forecasts." if len(rows) < len(table) else "")


def draw_sensitivity(figure: Figure, table: Table, output: str, max_bars: int = 12) -> None:
    """Draw the entries with the largest sensitivity indices."""
    rows = np.argsort(-np.maximum(table["first"], table["total"]), kind="stable")[:max_bars]
    (axes,) = add_panels(figure, 1, 1, (7, 0.8 + 0.34 * len(rows)))
    positions = _label_rows(axes, table["name"][rows], f"share of the variance of {format_label(output, 40)}")
    axes.barh(positions - 0.19, table["first"][rows], 0.36, color=POSTERIOR, label="first: by this entry alone")
    axes.barh(positions + 0.19, table["total"][rows], 0.36, color=PRIOR, label="total: beyond all the others")
    axes.set_xlim(0, 1)
    finish_figure(figure, f"The {len(rows)} largest of {len(table):,} entries" if len(rows) < len(table) else "")


def draw_data_worth(figure: Figure, table: Table, forecast: str, current_sd: float, max_bars: int = 12) -> None:
    """Draw the observations whose removal, and the outputs whose measurement, change the forecast's sd most."""
    order = np.argsort(-np.abs(table["sd"] - current_sd), kind="stable")
    sides = {
        "Without this observation": order[table["observed"][order]],
        "If this were measured": order[~table["observed"][order]],
    }
    panels = add_panels(figure, 1 + (not table["observed"].all()), 2, (4, 1 + 0.26 * min(max_bars, len(table))))
    for axes, (title, rows), colour in zip(panels, sides.items(), (POSTERIOR, FORECAST), strict=False):
        positions = _label_rows(axes, table["name"][rows[:max_bars]], f"sd of {format_label(forecast, 40)}")
        axes.barh(positions, table["sd"][rows[:max_bars]], 0.7, color=colour)
        axes.axvline(current_sd, color=DATA, linewidth=1, linestyle="--", label="with the present data")
        axes.set_title(f"{title} ({max_bars} of {len(rows):,})" if len(rows) > max_bars else title)
    finish_figure(figure)


def _label_rows(axes: Axes, names: np.ndarray, quantity: str) -> np.ndarray:
    """Label a row for each name, from the top down, and return their positions."""
    positions, labels = np.arange(len(names)), [format_label(name, 32) for name in names]
    axes.set(yticks=positions, yticklabels=labels, ylim=(max(len(names), 1) - 0.5, -0.5), xlabel=quantity)
    return positions
