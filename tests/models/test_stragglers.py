import os
import time
from concurrent.futures import Executor

import numpy as np
import pytest

import faki
from faki.models.dispatch import compute_straggler_timeout
from faki.models.evaluate import evaluate
from faki.models.tasks import MachineFailure, Outcome, Round


def compute_timeout(seconds, task_count, slot_count, crash_count=0):
    outcomes = [Outcome(seconds=value) for value in seconds] + [Outcome(failure="crashed", seconds=0.1)] * crash_count
    return compute_straggler_timeout(3, outcomes, task_count, slot_count)


def test_timeout_requires_majority_of_started_members():
    assert compute_timeout([10] * 10, 20, slot_count=20) is None
    assert compute_timeout([1] * 10 + [10], 20, slot_count=20) == 30
    assert compute_timeout([10] * 4, 20, slot_count=1) is None
    assert compute_timeout([10, 12, 11, 13, 90], 20, slot_count=1) == 39
    assert compute_timeout([10, 10], 3, slot_count=3) == 30
    assert compute_timeout([0.001] * 9, 10, slot_count=1) == 1


def test_crashes_do_not_affect_timeout():
    assert compute_timeout([10] * 5, 20, slot_count=4, crash_count=14) == 30


@pytest.mark.skipif(os.name != "posix", reason="the program is a shell script")
def test_straggling_program_is_terminated_and_retried(tmp_path):
    script = 'case "$PWD" in *0000* | *0001) exec sleep 1000;; esac; echo 1'
    model = faki.command(["sh", "-c", script], folder=tmp_path, output="stdout.log", workers=3, stragglers=9)
    failures = evaluate(model, np.zeros((12, 1)), Round(0, 1, ["a"])).failures
    assert list(failures) == [0] and "straggler" in failures[0] and isinstance(failures[0], MachineFailure)
    assert len(list(tmp_path.glob("round-000/*"))) == 14


def test_serial_straggler_is_terminated():
    model = faki.per_member(lambda x: time.sleep(1000 * (x[0] == 6)) or x, stragglers=5)
    assert list(evaluate(model, np.arange(7.0)[:, None], Round(0, 1, ["a"])).failures) == [6]


def test_stragglers_option_rejects_unsupported_executor():
    with pytest.raises(ValueError, match="use workers="):
        faki.per_member(np.sin, Executor(), stragglers=5)
