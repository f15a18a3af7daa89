"""A run that has ended is kept, wherever the interrupt finds it."""

import os
import signal
import threading

import numpy as np
import pytest

from faki.models import child_processes, command, journal, per_member
from faki.models.evaluate import evaluate
from faki.models.tasks import Round

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

MEMBERS = np.arange(4.0)[:, None]


@pytest.mark.parametrize("workers", [None, 1])
def test_interrupt_while_reading_output_does_not_repeat_run(tmp_path, monkeypatch, workers):
    stopped, set_timeout = threading.Event(), child_processes.set_round_timeout
    monkeypatch.setattr(child_processes, "set_round_timeout", lambda *limit: (set_timeout(*limit), stopped.set()))

    def read(path):
        if path.parent.name == "member-0001":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            assert stopped.wait(60)
        return float(path.read_text())

    script = "echo {{a}} > output.txt; echo $FAKI_MEMBER >> $FAKI_BASE/calls"
    model = command(["sh", "-c", script], base=tmp_path, read=read, workers=workers)
    round = Round(0, 0, ["a"], tmp_path / "journal")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            evaluate(model, MEMBERS, round)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert np.array_equal(evaluate(model, MEMBERS, round).outputs, MEMBERS)
    assert (tmp_path / "calls").read_text().split() == ["0", "1", "2", "3"]


def test_interrupt_while_journalling_does_not_repeat_run(tmp_path, monkeypatch):
    calls, add = [], journal.Journal.add

    def raise_interrupt(*arguments):
        monkeypatch.setattr(journal.Journal, "add", add)
        raise KeyboardInterrupt

    monkeypatch.setattr(journal.Journal, "add", raise_interrupt)
    model, round = per_member(lambda x: calls.append(x[0]) or x), Round(0, 0, ["a"], tmp_path)
    with pytest.raises(KeyboardInterrupt):
        evaluate(model, MEMBERS, round)
    evaluate(model, MEMBERS, round)
    assert calls == [0, 1, 2, 3]
