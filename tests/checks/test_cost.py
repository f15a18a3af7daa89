"""The checks make few tensor operations and host synchronisations, and agree between devices."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import faki
from experiments.speed.imitation import imitate
from experiments.speed.small_fits import run_kalman_fit
from faki.checks.verdict import run_checks

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


class OperationCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def test_operation_count_within_limit(monkeypatch):
    counter, generator = OperationCounter(), torch.Generator().manual_seed(0)
    members, matrix, noise = (torch.randn(shape, generator=generator) for shape in [(1000, 40), (40, 60), (60,)])

    def run_counted_checks(*arguments):
        with counter:
            return run_checks(*arguments)

    monkeypatch.setattr("faki.run.run_checks", run_counted_checks)
    faki.EKI(lambda x: x @ matrix, 1.0, seed=0).fit(members, 0.5 * members[0] @ matrix + noise)
    assert 0 < counter.count < 80


def test_sync_count_within_limit(monkeypatch):
    sync_counts = []

    def run_counted_checks(*arguments):
        initial_count = gpu.waits.total()
        outcome = run_checks(*arguments)
        sync_counts.append(gpu.waits.total() - initial_count)
        return outcome

    host_result = run_kalman_fit("cpu")
    monkeypatch.setattr("faki.run.run_checks", run_counted_checks)
    with imitate() as gpu:
        result = run_kalman_fit("cuda")
    assert 0 < sum(sync_counts) <= 4 and not gpu.faults
    assert result.warnings == host_result.warnings
