"""Fields as maps: the prior above the posterior, each with its mean, its sd and a few draws."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from faki.labels.names import find_array_columns, find_entry_columns, suggest_match
from faki.report.collect import ReportData
from faki.report.style import POSTERIOR, PRIOR, finish_figure, format_label

MAX_FIELDS = 4  # in one figure or page, unless they are asked for by name


class _Section(NamedTuple):
    """The cells of a field that are drawn: all of them, or a middle slice of three dimensions."""

    title: str
    columns: np.ndarray  # (n,) of the parameters
    coordinates: np.ndarray  # (n, 1) or (n, 2): the cells' indices on a grid, or else their positions
    grid: tuple[int, ...] | None
    aspect: float  # height over width


def draw_fields(figure: Figure, result: ReportData, parameters: Any = None) -> None:
    """Draw the named entries, or the first few fields. An array that is not a `Field` is drawn as a grid."""
    arrays = {} if parameters is None and result.layout else find_array_columns(result.names)
    layouts = {name: {"shape": columns.shape, "columns": columns.ravel()} for name, columns in arrays.items()}
    layouts |= result.layout
    names = list(layouts)[:MAX_FIELDS] if parameters is None else np.ravel(parameters).tolist()
    if not layouts:
        raise ValueError('this result has no field or array of parameters to map; "prior" shows any parameters')
    for name in names or [""]:
        if name not in layouts:
            hint = suggest_match(str(name), layouts) or f"; there is {next(iter(layouts))!r}"
            raise ValueError(f"there is no field or array named {name!r}{hint}")
    sections = [_build_section(result, name, layouts[name]) for name in names]
    heights = [1.8 + 3.4 * section.aspect for section in sections]
    figure.set_size_inches(10, sum(heights))
    panels = figure.subfigures(len(sections), 1, squeeze=False, height_ratios=heights)[:, 0]
    for panel, name, section in zip(panels, names, sections, strict=True):
        panel.suptitle(section.title, fontsize=11)
        if "values" in layouts[name]:
            _draw_facies(panel, section, result, name)
        else:
            _draw_continuous(panel, section, result, bool(layouts[name].get("log")))


def _build_section(result: ReportData, name: str, layout: dict[str, Any], slice_fraction: float = 0.2) -> _Section:
    """A slice of scattered points in space has `slice_fraction` of them."""
    columns = layout["columns"] if "columns" in layout else np.array(find_entry_columns(name, result.names))
    grid = tuple(layout["shape"]) if layout.get("positions") is None else None
    mask = np.ones(layout["shape"], bool) if layout.get("mask") is None else layout["mask"].cpu().numpy()
    coordinates = layout["positions"].cpu().numpy() if grid is None else np.argwhere(mask)
    title = f"ln {format_label(name, 40)}" if layout.get("log") else format_label(name, 40)
    kept = np.flatnonzero(np.ptp(coordinates, axis=0) > 0).tolist() or [0]
    while len(kept) > 2:  # a grid is cut across its shortest axis, such as its layers, and points across their last
        axis = kept[-1] if grid is None else min(reversed(kept), key=grid.__getitem__)
        middle = np.quantile(coordinates[:, axis], 0.5, method="higher")
        gaps = np.abs(coordinates[:, axis] - middle)
        near = gaps <= (np.quantile(gaps, slice_fraction) if grid is None else 0)
        title += f", {'near' if grid is None else 'at'} {middle:g} on axis {axis}"
        coordinates, columns, kept = coordinates[near], columns[near], [other for other in kept if other != axis]
    coordinates, grid = coordinates[:, kept], grid and tuple(grid[axis] for axis in kept)
    extents = grid or np.ptp(coordinates, axis=0)[::-1]
    aspect = np.clip(extents[0] / (extents[1] or 1), 0.25, 2.0) if len(kept) == 2 else 0.35  # or it is stretched
    return _Section(title, columns, coordinates, grid, aspect)


def _draw_continuous(panel: SubFigure, section: _Section, result: ReportData, is_log: bool) -> None:
    """Means and draws share one colour scale, and the two sds another."""
    sides = {}
    for name, samples, draws in (
        ("prior", result.prior_draws, result.prior_samples),
        ("posterior", result.samples, result.samples),
    ):
        rows = np.linspace(0, len(draws) - 1, 3).astype(int)
        values, examples = (
            np.log(p) if is_log else p for p in (samples[:, section.columns], draws[rows][:, section.columns])
        )
        sides[name] = np.vstack([values.std(0, ddof=1), values.mean(0), examples])
    if section.coordinates.shape[1] == 1:
        _draw_profiles(panel, section.coordinates[:, 0], sides)
        return
    maps = np.array(list(sides.values()))
    colours = ScalarMappable(Normalize(*np.quantile(maps[:, 1:], [0.005, 0.995])), "viridis")
    sd_colours = ScalarMappable(Normalize(0, maps[:, 0].max()), "magma")
    grid = panel.subplots(2, maps.shape[1], sharex=True, sharey=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        _draw_map(axes, section, maps[row, column], colours if column else sd_colours)
        axes.set_title(f"{list(sides)[row]} {['sd', 'mean', 'draw'][min(column, 2)]}", fontsize=9)
    panel.colorbar(sd_colours, ax=grid[:, :1], location="bottom", aspect=12)
    panel.colorbar(colours, ax=grid[:, 1:], location="bottom", aspect=50)


def _draw_facies(panel: SubFigure, section: _Section, result: ReportData, name: str) -> None:
    """Draw each facies' posterior probability. A cell belongs to the facies whose value in that draw is nearest."""
    values, levels = result.samples[:, section.columns], result.layout[name]["values"]
    drawn = [result.unknowns.get(f"{name}.values[{index}]", level) for index, level in enumerate(levels)]
    facies = np.argmin([abs(values.T - level) for level in drawn], axis=0)
    colours, row = ScalarMappable(Normalize(0, 1), "viridis"), panel.subplots(1, len(levels), sharex=True, sharey=True)
    for index, (axes, level) in enumerate(zip(row, levels, strict=True)):
        _draw_map(axes, section, (facies == index).mean(1), colours)
        axes.set_title(f"probability of facies {index}" + ("" if level is None else f" ({level:g})"), fontsize=9)
    panel.colorbar(colours, ax=row, location="bottom", aspect=50)


def _draw_map(axes: Axes, section: _Section, values: np.ndarray, colours: ScalarMappable) -> None:
    """Draw an image with blank inactive cells, or else dots. On a line, their height is the value."""
    style: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    if section.grid is not None and len(section.grid) == 2:
        cells = np.full(section.grid, np.nan)
        cells[tuple(section.coordinates.T)] = values
        axes.imshow(cells, aspect="auto", interpolation="nearest", **style)
    else:
        x, y = np.column_stack([section.coordinates, values]).T[:2]
        axes.scatter(x, y, np.clip(9000 / len(values), 0.3, 40), values, linewidths=0, rasterized=True, **style)
    axes.set_box_aspect(section.aspect)
    axes.locator_params(nbins=3, integer=section.grid is not None)
    axes.tick_params(labelsize=7)


def _draw_profiles(panel: SubFigure, positions: np.ndarray, sides: dict[str, np.ndarray]) -> None:
    x, row = np.sort(positions), panel.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, side), colour in zip(row, sides.items(), (PRIOR, POSTERIOR), strict=True):
        sd, mean, *draws = side[:, np.argsort(positions)]
        axes.fill_between(x, mean - 2 * sd, mean + 2 * sd, color=colour, alpha=0.3, lw=0, rasterized=True)
        axes.plot(x, np.transpose(draws), color=colour, lw=0.7, rasterized=True)
        axes.plot(x, mean, color="black", lw=1.4, rasterized=True)
        axes.set(title=f"{name}: mean ± 2 sd, and draws", xlabel="position")
    finish_figure(panel)
