"""Plots of the parameters: the corner plot, and the prior against the posterior by parameter or by group."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faki.report.collect import group_indices
from faki.report.parameters import MAX_LISTED_PARAMETERS, Ensembles, Selection, group_parameters, is_log_scaled
from faki.report.style import DATA, MODES, POSTERIOR, PRIOR, add_panels, finish_figure, format_label
from faki.report.table import format_percent


def draw_corner(
    figure: Figure, ensembles: Ensembles, parameters: Selection = None, default_count: int = 6, max_count: int = 20
) -> None:
    """Draw histograms on the diagonal, and below it up to 4,000 samples in one colour per mode.

    By default it shows the most narrowed parameters and the first three unknowns.
    """
    result, size, note = ensembles.result, len(ensembles.names), ""
    if parameters is None:
        best, note = ensembles.select_most_narrowed(default_count, np.flatnonzero(np.isfinite(ensembles.ratio)))
        columns = ensembles.build_columns(best or range(min(default_count, size))) + ensembles.unknowns[:3]
        note = note if best else "No parameter is narrowed beyond chance."
    elif len(indices := ensembles.resolve_selection(parameters)) <= max_count:
        columns = ensembles.build_columns(indices)
    else:
        raise ValueError(f'a corner plot takes at most {max_count} parameters, not {len(indices)}; "prior" takes any')
    count, shown = len(columns), np.arange(len(result.samples))[:: 1 + (len(result.samples) - 1) // 4000]
    modes = np.zeros(len(shown)) if result.mode_labels is None else result.mode_labels[shown]
    figure.set_size_inches(max(4.6, 1.2 + 1.5 * count), max(3.6, 1.2 + 1.5 * count))
    grid = figure.add_gridspec(count, count)
    diagonal: list[Axes] = []
    for left, below in combinations_with_replacement(range(count), 2):
        x, y = columns[left], columns[below]
        axes = figure.add_subplot(grid[below, left], sharex=None if left == below else diagonal[left])
        axes.locator_params(nbins=3, axis="y" if left < below else "x")
        if left == below:
            diagonal.append(axes)
            _draw_histogram(axes, x.values, x.scale, color=POSTERIOR)
        else:
            for mode, weight in enumerate(result.modes):
                label = f"mode {mode}: {format_percent(weight)}" if len(result.modes) > 1 else None
                rows, colour, area = shown[modes == mode], MODES[mode % len(MODES)], np.clip(1000 / len(shown), 1.5, 10)
                axes.scatter(
                    x.values[rows], y.values[rows], area, colour, lw=0, alpha=0.5, rasterized=True, label=label
                )
            axes.set(ylabel=format_label(y.name, 18), **({"yscale": "log"} if y.scale == "log" else {}))
        axes.set_xlabel(format_label(x.name, 18))
        axes.tick_params(axis="x", labelrotation=45)
        axes.label_outer()
    finish_figure(figure, note)


def draw_prior(figure: Figure, ensembles: Ensembles, parameters: Selection = None, max_panels: int = 24) -> None:
    """Draw a histogram per parameter, or else box plots of the groups of many parameters."""
    size = len(ensembles.names)
    indices = list(range(size)) if parameters is None else ensembles.resolve_selection(parameters)
    if max(indices) >= size:
        raise ValueError('the "prior" plot shows only the parameters of the model: pass other unknowns to "corner"')
    if len(indices) > max_panels:
        names = [ensembles.names[index] for index in indices]
        groups = group_parameters(names) if len(names) > MAX_LISTED_PARAMETERS else group_indices(names)
        draw_groups(figure, ensembles, {name: np.take(indices, each) for name, each in groups.items()})
        return
    panels, columns = add_panels(figure, len(indices), 4, (2.6, 1.9)), ensembles.build_columns(indices)
    for axes, (name, posterior, scale), prior in zip(panels, columns, ensembles.read_prior(indices).T, strict=True):
        low, high = np.quantile(prior, [0.002, 0.998], method="nearest")  # heavy tails would stretch the axis
        if scale in ("linear", "log"):
            scale = "log" if min(low, posterior.min()) > 0 and (scale == "log" or is_log_scaled(prior)) else "linear"
        _draw_histogram(axes, prior[(prior >= low) & (prior <= high)], scale, color=PRIOR, label="prior")
        _draw_histogram(axes, posterior, scale, color=POSTERIOR, label="posterior")
        axes.set_xlabel(format_label(name))
    finish_figure(figure)


def _draw_histogram(axes: Axes, values: np.ndarray, scale: str, max_bins: int = 60, **style: Any) -> None:
    """Draw it with a peak of 1, so that a narrow histogram does not flatten a wide one."""
    levels, counts = np.unique(values, return_counts=True)
    if scale == "discrete" and len(levels) <= max_bins:
        axes.bar(levels, counts / counts.max(), 0.7 * min(np.diff(levels), default=1), alpha=0.8, **style)
    else:
        count = int(np.clip(2 * len(values) ** (1 / 3), 6, max_bins))
        edges = np.sort((np.geomspace if scale == "log" else np.linspace)(levels[0], levels[-1], count + 1))
        counts = np.histogram(values, edges)[0]
        axes.stairs(counts / counts.max(), edges, fill=True, alpha=0.8, lw=1, ec=style["color"], **style)
    axes.set(yticks=[], ylim=(0, 1.05), **({"xscale": "log"} if scale == "log" else {}))
    axes.spines["left"].set_visible(False)


def draw_groups(figure: Figure, ensembles: Ensembles, groups: dict[str, np.ndarray], max_groups: int = 40) -> None:
    """Draw box plots of each group's sd ratios and mean shifts, with the most narrowed group first."""
    varying = {name: columns[np.isfinite(ensembles.ratio[columns])] for name, columns in groups.items()}
    medians = {name: np.median(ensembles.ratio[columns]) for name, columns in varying.items() if len(columns)}
    names = sorted(medians, key=medians.__getitem__)[:max_groups]
    labels = [f"{format_label(name)} ({len(varying[name]):,})" for name in names]
    sides = ((ensembles.ratio, 1, "sd / prior sd"), (ensembles.shift, 0, "shift of the mean / prior sd"))
    for axes, (values, unchanged, title) in zip(
        add_panels(figure, 2, 2, (5, 0.7 + len(names) / 4)), sides, strict=True
    ):
        data = [values[varying[name]] for name in names]
        axes.boxplot(data, orientation="horizontal", whis=(0, 100), widths=0.6, tick_labels=labels or None)
        axes.axvline(unchanged, color=DATA, linestyle="--", linewidth=0.8)
        axes.set(xlabel=title, ylim=(len(names) + 0.5, 0.4))
        axes.label_outer()
    finish_figure(figure, f"Quartiles and ranges of {len(names)} of {len(medians):,} groups, the most narrowed first")
