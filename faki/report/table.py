"""A result's tables, for a terminal, a notebook or pandas."""

import functools
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from tabulate import tabulate

from faki.labels.names import format_names

type Rows = list[list[str]]  # the first row is the header

_MAX_ROWS = 40  # that are printed


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of one length. `table["sd"]` is a NumPy array, `len` counts the rows, and each row iterates as a dict.

    >>> members = faki.Prior({"a": stats.norm()}).sample(50, seed=0)
    >>> table = faki.EKI(lambda x: x * [1, 2], 1.0, seed=0).fit(members, [1.0, np.nan]).forecasts
    >>> len(table), table["name"].tolist(), table.to_pandas().shape
    (1, ['y[1]'], (1, 10))
    """

    _columns: dict[str, np.ndarray]
    _note: str = ""  # the caption

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return list(self._columns)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self._columns:
            raise KeyError(f"This table has no column {column!r}; it has {format_names(self.columns, 12)}.")
        return self._columns[column].copy()

    def __contains__(self, column: object) -> bool:
        return column in self._columns

    def __len__(self) -> int:
        return len(self._columns["name"])

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for row in zip(*(values.tolist() for values in self._columns.values()), strict=True):
            yield dict(zip(self._columns, row, strict=True))

    def to_pandas(self) -> Any:
        """A DataFrame with the same columns."""
        import pandas as pd

        return pd.DataFrame(self._columns, copy=True)

    def __repr__(self) -> str:
        return f"{align_rows(format_rows(self))}\n{wrap_text(self._caption)}".rstrip()

    def _repr_html_(self) -> str:
        return render_template("table.html", rows=format_rows(self), caption=self._caption)

    @property
    def _caption(self) -> str:
        return f"The first {_MAX_ROWS} of {len(self):,} rows. {self._note}" if len(self) > _MAX_ROWS else self._note


def select_rows(table: Table, rows: np.ndarray | slice) -> Table:
    return Table({name: values[rows] for name, values in table._columns.items()}, table._note)


def format_rows(table: Table, max_rows: int | None = _MAX_ROWS) -> Rows:
    """Format the header and the first `max_rows` rows."""
    return [table.columns, *([_format_cell(name, row) for name in row] for row in select_rows(table, slice(max_rows)))]


def _format_cell(name: str, row: dict[str, Any]) -> str:
    if not isinstance(value := row[name], float):
        return str(value)
    if math.isnan(value):
        return "-"
    if name in ("mean", "median") or name.endswith("%"):
        return format_number(value, row["sd"]) if math.isfinite(row["sd"]) else f"{value:.6g}"
    if name.endswith("sd"):
        return format_number(value, value) if value >= 1000 else f"{value:.3g}"
    return f"{value:.2f}"


def format_number(value: float, sd: float) -> str:
    """Format `value` with enough digits to resolve a tenth of `sd`."""
    if not (value and sd and math.isfinite(value / sd)):
        return f"{value:.10g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(3, magnitude - math.floor(math.log10(sd)) + 2), 16)
    return (
        f"{value:.{max(digits - magnitude - 1, 0)}f}" if -4 <= magnitude < max(7, digits) else f"{value:.{digits - 1}e}"
    )


def format_percent(fraction: float) -> str:
    return f"{fraction:.0%}" if 0.095 <= fraction <= 0.905 else f"{fraction:.1%}"


def align_rows(rows: Rows) -> str:
    """Format a plain table, with the first column left-aligned and the others right-aligned."""
    cells = [[escape_unprintable(cell) for cell in row] for row in rows]
    return tabulate(cells, tablefmt="plain", disable_numparse=True, colglobalalign="right", colalign=["left"])


def wrap_text(text: str, width: int = 100) -> str:
    return textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)


def escape_unprintable(name: str) -> str:
    """Escape control characters, so that a name cannot control a terminal or corrupt an SVG."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in name)


def render_template(name: str, /, **context: Any) -> str:
    """Render a file of `templates/`. Every value in `context` is escaped."""
    return _load_environment().get_template(name).render(context)


@functools.cache
def _load_environment() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("faki.report")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
