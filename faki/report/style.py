"""The colours, the labels and the layout that the plots share."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend_handler import HandlerPathCollection
from matplotlib.ticker import LogLocator, NullLocator

from faki.report.table import escape_unprintable

POSTERIOR = "#1769aa"
PRIOR = "#b0b0b0"
DATA = "#222222"
ALERT = "#d55e00"
FORECAST = "#00876c"
MODES = (POSTERIOR, "#e69f00", FORECAST, "#cc79a7", "#56b4e9", DATA)  # then they repeat


def format_label(name: str, limit: int = 24) -> str:
    """Shorten `name` in the middle, since long names tend to differ at their ends. A "$" starts no formula."""
    name = escape_unprintable(name)
    return (name if len(name) <= limit else f"{name[: limit // 2]}…{name[1 - limit // 2 :]}").replace("$", r"\$")


def add_panels(figure: Figure, count: int, column_count: int, size: tuple[float, float]) -> list[Axes]:
    """Resize the figure, and add `count` axes of `size` inches in at most `column_count` columns."""
    row_count = math.ceil(count / column_count)
    column_count = math.ceil(count / row_count)
    figure.set_size_inches(max(5.5, size[0] * column_count), 0.6 + size[1] * row_count)
    return [figure.add_subplot(row_count, column_count, index + 1) for index in range(count)]


def format_axes(axes: Axes) -> None:
    """A logarithmic axis gets plain numbers, which render much faster than powers."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.title.set_fontsize(10)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            decades = np.ptp(np.log10(axis.get_view_interval()))
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 1.7 else (1,), numticks=6))
            axis.set_major_formatter("{x:,g}")
            axis.set_minor_locator(NullLocator())


def finish_figure(figure: Figure | SubFigure, note: str = "") -> None:
    """Format all axes, and add a legend with one entry per distinct label and with `note` as its title."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        format_axes(axes)
        entries |= {text: handle for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries or note:
        style: dict[str, Any] = {"ncols": 3, "frameon": False, "fontsize": 9, "title_fontsize": 9}
        style["handler_map"] = {PathCollection: HandlerPathCollection(sizes=[30])}  # a sample's dot is too small
        figure.legend(entries.values(), entries, loc="outside upper center", title=note or None, **style)
