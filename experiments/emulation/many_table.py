"""The table of `many_parameters`. A figure is the median over the data numbers, with the single values in brackets."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from experiments.harness.outcomes import Outcome
from experiments.harness.tables import print_table

_FIGURES = {"Runs": "runs", "Draws": "draws", "CPU s": "seconds", "Wall s": "wall", "Peak MB": "peak"}
_HEADER = ["Problem", "Budget", "faki", "`result.error`", "Verdicts", *_FIGURES, "Peer"]
_SMALL_ERROR, _NOMINAL_COVER = 0.3, 0.9


def print_outcomes(outcomes: list[Outcome], problems: list[str]) -> None:
    """A row for each of the `problems` and each budget, and then the measures that span rows."""
    rows = defaultdict(list)
    for outcome in sorted(outcomes, key=lambda fit: (problems.index(fit["problem"]), fit["budget"], fit["number"])):
        rows[outcome["problem"], outcome["budget"]].append(outcome)
    print_table(_HEADER, ([*key, *_format_faki_cells(fits), _format_peer_cell(fits)] for key, fits in rows.items()))
    ours = [fit for fits in rows.values() for fit in fits if fit["steps"] is None]
    if overall := [*_list_calibration_rows(ours), *_list_scaling_rows(ours)]:
        print_table(["Measure", "faki"], overall)


def is_honest(estimate: float | None, score: float) -> bool:
    if estimate is None:
        return False
    return max(estimate, score) < _SMALL_ERROR or score / 2 <= estimate <= 2 * score


def _format_faki_cells(outcomes: list[Outcome]) -> list[str]:
    fits = [fit for fit in outcomes if fit["steps"] is None]
    if not fits:
        return [""] * (len(_HEADER) - 3)
    verdicts = ", ".join(f"{count} {name}" for name, count in Counter(fit["verdict"] for fit in fits).items())
    error, *figures = (_format_range(fit[key] for fit in fits) for key in ("error", *_FIGURES.values()))
    return [_format_scores(fits), error, verdicts, *figures]


def _format_peer_cell(outcomes: list[Outcome]) -> str:
    """The best split of the budget by its first figure, among those that were run for the most numbers."""
    splits = defaultdict(list)
    for fit in outcomes:
        if fit["steps"] is not None:
            splits[fit["members"], fit["steps"]].append(fit)
    if not splits:
        return ""
    (members, steps), fits = min(splits.items(), key=lambda split: (-len(split[1]), _compute_shortfall(split[1])))
    seconds, peak = (_format_number(np.median([fit[key] for fit in fits])) for key in ("seconds", "peak"))
    return f"{_format_scores(fits)}; members × steps {members} × {steps}, {seconds} s, {peak} MB"


def _compute_shortfall(fits: list[Outcome]) -> float:
    name = next(iter(fits[0]["score"]))
    median = float(np.median([fit["score"][name] for fit in fits]))
    return abs(median - _NOMINAL_COVER) if name == "cover" else median


def _format_scores(fits: list[Outcome]) -> str:
    parts = [f"{name} {_format_range(fit['score'][name] for fit in fits)}" for name in fits[0]["score"]]
    if "cover" in fits[0]["score"]:
        parts.append(f"over all twins {_format_number(np.mean([fit['score']['cover'] for fit in fits]))}")
    return "; ".join(parts)


def _list_calibration_rows(fits: list[Outcome]) -> list[list[str]]:
    honest = [is_honest(fit["error"], fit["score"]["parameters"]) for fit in fits if "parameters" in fit["score"]]
    measure = f"`result.error` within a factor of two of the parameters' score, or both below {_SMALL_ERROR}"
    return [[measure, f"{np.mean(honest):.0%} ({sum(honest)} of {len(honest)} fits)"]] if honest else []


def _list_scaling_rows(fits: list[Outcome]) -> list[list[str]]:
    small = {(fit["number"], fit["budget"]): fit for fit in fits if fit["problem"] == "rough_small"}
    large = {(fit["number"], fit["budget"]): fit for fit in fits if fit["problem"] == "rough_large"}
    pairs = [(small[key], large[key]) for key in small if key in large]
    return [
        [f"Ten times the parameters: ratio of {name}", _format_range(more[key] / fewer[key] for fewer, more in pairs)]
        for key, name in (("seconds", "CPU seconds"), ("growth", "memory above the imports"))
        if pairs
    ]


def _format_range(figures: Iterable[float | None]) -> str:
    values = list(figures)
    known = [value for value in values if value is not None]
    median = _format_number(np.median(known) if known else None)
    return median if len(set(values)) == 1 else f"{median} ({' / '.join(map(_format_number, values))})"


def _format_number(value: float | np.floating | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if 100 <= float(value) < 1e9 else f"{value:.3g}"
