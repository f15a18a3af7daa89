"""The command line on a machine that lacks memory or space, and what it loads before it is needed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from faki import FAKI


def test_help_and_list_of_failures_load_neither_torch_nor_numpy():
    code = "import sys, faki.cli, faki.models.failed_runs; faki.cli.main(['--help']); "
    code += "print({'torch', 'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=Path(__file__).parents[2])
    assert printed.startswith("usage: faki") and printed.endswith("set()\n")


def test_only_command_line_imports_pydantic():
    package = Path(__file__).parents[2] / "faki"
    importers = [
        path for path in package.rglob("*.py") if re.search(r"(from|import) pydantic", path.read_text("utf-8"))
    ]
    assert {path.parent.name for path in importers} == {"cli"}


def test_failed_runs_of_first_round_are_listed(faki, line):
    line.edit("END {", 'END { print "no licence"; exit 7;', "line.awk")
    assert "other 2 were not run" in faki("run").err
    lines, records = faki("status").out.splitlines()[4:], json.loads(faki("status", "--json").out)["failed_runs"]
    assert lines[0].endswith(": 10") and "exit code 7" in lines[1] and lines[3].strip() == "no licence"
    assert len(records) == 10 and records[0]["folder"] == str(Path("faki-run/round-000/member-0000"))


@pytest.mark.parametrize("allocate", [lambda: bytearray(2**60), lambda: torch.empty(2**57)], ids=["Python", "torch"])
def test_out_of_memory_prints_one_line(faki, line, monkeypatch, allocate):
    """These sizes are beyond any address space, so no memory is taken."""
    monkeypatch.setattr(FAKI, "start", lambda *_, **__: allocate())
    status, _, err = faki("run")
    assert status == 2 and err.startswith("faki: out of memory") and err.count("\n") == 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(
    "name", ["checkpoint.npz", ".npy", ".journal", "parameters.txt", "stderr.log", "posterior.csv"]
)
def test_full_disk_reports_file_and_run_resumes(faki, line, monkeypatch, name):
    line.edit("END {", 'END { print "working" > "/dev/stderr";', "line.awk")
    line.edit("schedule = 2", "schedule = 1")
    opened = Path.open

    def open_on_full_disk(path, mode="r", *arguments, **options):
        if mode[0] in "wa" and (path.suffix == name or (name[0] != "." and name in path.name)):
            file = opened(path, mode, *arguments, **options)
            with open("/dev/full", "wb") as full:
                os.dup2(full.fileno(), file.fileno())
            return file
        return opened(path, mode, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", open_on_full_disk)
        status, _, err = faki("run")
    assert status == 2 and f"{name}: No space left" in err and "resumes" in err and err.count("\n") == 1
    assert not list(Path("faki-run").rglob("*.partial")) and faki("run").status == 0
