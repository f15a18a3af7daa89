"""A self-contained HTML page, with embedded figures and no external resources."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from faki.errors import InversionWarning
from faki.labels.names import group_entry_columns
from faki.report import field_plots, forecasts, outputs, parameter_plots, plots, summary
from faki.report.collect import ReportData, read_columns
from faki.report.parameters import Ensembles, group_parameters
from faki.report.table import Table, format_rows, render_template
from faki.storage.text import write_text
from faki.storage.workbooks import is_zip_archive


def write_page(result: ReportData, path: str | os.PathLike[str], title: str | None, **options: Any) -> None:
    """Write the page atomically. `options` are those of `render_page`."""
    if is_zip_archive(path := Path(path)):
        raise ValueError(f"{path} is an archive, such as a saved run or result; choose another path for the report")
    write_text(path, render_page(result, title or f"faki report: {path.stem}", **options))


def render_page(
    result: ReportData,
    title: str,
    *,
    axis: Any = None,
    groups: Sequence[object] | None = None,
    explained: Sequence[str] | None = None,
    max_rows: int = 200,
) -> str:
    """Render the page for a result, or for the current members of an unfinished run.

    `axis` and `groups` lay out the plot of the fit. `explained` names the forecasts whose sensitivities and data worth
    are drawn; by default a few are.
    """
    explained = [explained] if isinstance(explained, str) else explained
    table = _build_forecast_table(result, forecasts.select_forecasts(result, max_rows // 2, explained or ()))
    return render_template(
        "page.html",
        result=result,
        title=title,
        axis=axis,
        groups=groups,
        max_rows=max_rows,
        ensembles=Ensembles(result),
        forecasts=None if np.isnan(table["mean"]).all() else table,
        explanations=_explain_forecasts(result, _select_explained(result, table) if explained is None else explained),
        summary=summary,
        outputs=outputs,
        plots=plots,
        field_plots=field_plots,
        parameter_plots=parameter_plots,
        encode_figure=encode_figure,
        format_rows=format_rows,
    )


def encode_figure(draw: Callable[..., None], *arguments: Any, dpi: int = 200) -> str:
    """Return `draw(figure, *arguments)` as a base64 SVG. Text stays text, so the browser's fonts render any name."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "faki"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(layout="constrained")
        draw(figure, *arguments)
        figure.savefig(buffer, format="svg", dpi=dpi, metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _build_forecast_table(result: ReportData, indices: np.ndarray) -> Table:
    """The table of these forecasts, with the prior's interval if its runs were stored."""
    table = forecasts.build_forecast_table(result, indices)
    if result.prior_runs is None or not len(indices):
        return table
    low, _, high = forecasts.compute_quantiles(read_columns(result.prior_runs, indices))
    return Table(table._columns | {"prior 5%": low, "prior 95%": high}, table._note)


def _select_explained(result: ReportData, table: Table, max_count: int = 3, max_size: int = 2_000_000) -> list[str]:
    """Forecasts that vary, scalars before series; none if the samples are too few for a regression, or very large."""
    is_usable = (table["sd"] > 0) & np.isfinite(table["sd"]) & (table["defined"] * len(result.samples) >= 10)
    names = table["name"][is_usable & (table["source"] != "earlier")].tolist()
    is_feasible = len(result.samples) >= min(len(result.names), 200) and result.samples.size <= max_size
    if not (is_feasible and forecasts.has_outputs(result)):
        return []
    return [names[row] for row in outputs.find_series_ends(names)[:max_count]]


def _explain_forecasts(
    result: ReportData, names: Sequence[str], max_entries: int = 100
) -> Iterator[tuple[str, float, Table, Table]]:
    """Yield each forecast's name, sd, sensitivities and data worth. More than `max_entries` entries are grouped."""
    needs_groups = names and len(group_entry_columns(result.names)) > max_entries
    groups = group_parameters(result.names, result._prior_groups) if needs_groups else {}
    for name in names:
        with warnings.catch_warnings(action="ignore", category=InversionWarning):  # the caption has the same figure
            sensitivity = forecasts.build_sensitivity_table(result, name, groups if len(groups) > 1 else None)
        yield name, forecasts.compute_sd(result, name), sensitivity, forecasts.build_data_worth_table(result, name)
