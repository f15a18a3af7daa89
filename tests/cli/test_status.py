"""The status is cached beside the checkpoint, and is never stale."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

STATUS_FILE = Path("faki-run/status.json")


def run_round(faki, line):
    faki("ask")
    Path("out.csv").write_text("\n".join(line.compute_output_lines()))
    assert faki("tell", "out.csv").status == 0


def test_cached_status_avoids_loading_run(faki, line, monkeypatch):
    faki("run")
    with monkeypatch.context() as patch:
        patch.delattr("faki.cli.report_commands.load_run")
        cached = faki("status"), faki("status", "--json")
    STATUS_FILE.unlink()
    assert (faki("status"), faki("status", "--json")) == cached and STATUS_FILE.exists()
    residuals = (line.read_posterior() @ [[0, 1, 2], [1, 1, 1]] - [0.9, 2.6, 3.9]) / 0.5
    phi = float(re.search(r"Phi of the samples: mean (\S+)", cached[0].out)[1])
    assert phi == pytest.approx(np.square(residuals).sum(1).mean(), rel=0.005)


def test_stale_or_corrupt_status_is_recomputed(faki, line):
    faki("ask")
    shutil.copy("faki-run/checkpoint.npz", "first.npz")
    first = faki("status", "--json")
    run_round(faki, line)
    second, text = faki("status", "--json"), STATUS_FILE.read_text()
    assert json.loads(second.out)["round"] == 1
    for damaged in (text[:50], "[]", "\xff"):
        STATUS_FILE.write_text(damaged, encoding="latin-1")
        assert faki("status", "--json") == second
    shutil.copy("first.npz", "faki-run/checkpoint.npz")
    assert faki("status", "--json") == first
    Path("faki-run/checkpoint.npz").write_text("damaged")
    assert "damaged" in faki("status").err
