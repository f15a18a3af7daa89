"""The progress bar of `fit`."""

import sys
from typing import Any, Self

_ACTIVITIES = {"kalman": "Kalman step", "sweep": "sweep", "search": "search for modes"}


def should_show_progress(progress: bool | None) -> bool:
    """Return whether to show a progress bar. With None, it is shown on a terminal or in a notebook."""
    if progress is None:
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return progress


class Progress:
    """Shows the round, the inverse temperature and the members finished. The number of rounds is not known ahead."""

    def __init__(self, progress: bool | None, method: str) -> None:
        self._method = method
        self._error = ""
        self._bar: Any = None
        if should_show_progress(progress):
            from tqdm.auto import tqdm

            self._bar = tqdm(total=1, bar_format="{desc} |{bar}| {n}/{total} members [{elapsed}]", dynamic_ncols=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def start_round(self, number: int, beta: float, kind: str | None) -> None:
        self._title = f"{self._method} round {number} ({_ACTIVITIES.get(str(kind), kind)})"
        self.update_status(beta)

    def update_count(self, finished: int, total: int) -> None:
        if self._bar is not None:
            if total != self._bar.total or finished < self._bar.n:
                started = self._bar.start_t
                self._bar.reset(total)  # a notebook's widget takes its length from nothing else
                self._bar.start_t = started
            self._bar.update(finished - self._bar.n)

    def update_status(self, beta: float, emulator_error: float | None = None) -> None:
        """The emulator's error is shown until there is a newer one."""
        if emulator_error is not None:
            self._error = f", emulator error {emulator_error:.2g}"
        if self._bar is not None:
            self._bar.set_description_str(f"{self._title}, beta {beta:.3g}{self._error}")
