import io

import tqdm.auto
import tqdm.std

from faki.report.progress import Progress


class Widget(tqdm.std.tqdm):
    """Like tqdm's bar for notebooks, whose length follows `reset` and not `total`."""

    def __init__(self, total, **options):
        self.length = total
        super().__init__(total=total, file=io.StringIO(), **options)

    def reset(self, total=None):
        self.length = total
        super().reset(total)


def test_notebook_bar_resets_length_and_keeps_start_time(monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", Widget)
    with Progress(True, "EKI") as progress:
        bar, started = progress._bar, progress._bar.start_t
        for finished, total in ((0, 50), (1, 50), (50, 50), (0, 50), (3, 20)):
            progress.update_count(finished, total)
            assert (bar.n, bar.length, bar.start_t) == (finished, total, started)
        progress.start_round(0, 0.0, "emulation")
        progress.update_status(0.5, emulator_error=0.123)
        progress.start_round(1, 0.5, "emulation")
        assert bar.desc == "EKI round 1 (emulation), beta 0.5, emulator error 0.12"
