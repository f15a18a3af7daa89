"""A broken model is stopped early, and what failed runs leave behind has a cap."""

import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import faki
from faki.models.evaluate import evaluate
from faki.models.failed_runs import list_failed_runs, prune_failures
from faki.models.programs import open_capped_log
from faki.models.tasks import Round

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
requires_shell = pytest.mark.skipif(os.name != "posix", reason="the test programs are shell scripts")

SORTED = np.linspace(0, 1, 50)[:, None]


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_failing_model(fails, calls):
    def model(x):
        calls.append(x[0])
        if fails(x[0]):
            raise OSError("no licence")
        return x

    return model


def fit(model, checkpoint=None, **settings):
    return faki.EKI(model, 1.0, schedule=1, seed=0, **settings).fit(SORTED, [0.5], checkpoint=checkpoint)


def run(model, count, number=0):
    return evaluate(model, SORTED[:count], Round(number, 0, ["a"]))


@pytest.mark.parametrize(("max_failures", "runs"), [(0, 3), (0.5, 10), (0.8, 31), (1, 50)])
def test_broken_model_stops_early_and_resumes_once_fixed(max_failures, runs):
    calls = []
    with pytest.raises(faki.ModelError, match=f"(?s){runs} members.*member 0.*no licence"):
        fit(faki.per_member(make_failing_model(lambda x: True, calls)), "run", max_failures=max_failures)
    assert len(calls) == runs
    fixed_model = faki.per_member(lambda x: x)
    assert np.array_equal(fit(fixed_model, "run", max_failures=max_failures).samples, fit(fixed_model).samples)


@pytest.mark.parametrize("fails", [lambda x: x < 0.48, lambda x: abs(x - 0.5) > 0.26], ids=["one tail", "both"])
def test_sorted_members_with_half_failing_each_run_once(fails):
    calls = []
    result = fit(faki.per_member(make_failing_model(fails, calls)))
    assert sorted(calls) == pytest.approx(SORTED[:, 0]) and len(result.history[0].failed) == 24


def test_early_failures_do_not_stop_round():
    failures, gate = [], threading.Event()

    def model(x):
        if round(49 * x[0]) % 3:
            assert gate.wait(60)
            return x
        failures.append(x)
        if len(failures) == 17:
            gate.set()
        raise OSError("diverged")

    with ThreadPoolExecutor(50) as threads:
        assert len(fit(faki.per_member(model, threads)).history[0].failed) == 17


@requires_shell
def test_latest_failures_are_kept_with_both_logs():
    model = faki.command(["sh", "-c", "echo bad input; echo STOP 2 >&2; exit 2"], keep="failed", workers=2)
    run(model, 3)
    run(model, 8, number=1)
    kept = list_failed_runs("runs")
    assert [(each.round, each.member) for each in kept] == [*((1, member) for member in range(8)), (0, 0), (0, 1)]
    assert sorted(each.folder for each in kept) == sorted(Path("runs").glob("*/*"))
    assert all(part in kept[0].cause for part in ("exit code 2", "STOP 2", "bad input"))


@requires_shell
@pytest.mark.parametrize(("max_bytes", "count"), [(2500, 2), (10, 1)])
def test_kept_directories_have_size_limit(max_bytes, count):
    run(faki.command(["sh", "-c", "printf %1000s > heads; exit 1"]), 4)
    prune_failures(Path("runs"), max_bytes=max_bytes)
    assert [each.member for each in list_failed_runs("runs")] == list(range(count))


@requires_shell
@pytest.mark.parametrize(("keep", "count"), [("failed", 10), ("all", 12)])
def test_failure_names_its_logs_only_if_they_are_kept(keep, count):
    failures = run(faki.command(["false"], keep=keep), 12).failures
    assert len(list_failed_runs("runs")) == count
    assert ["Logs:" in cause for cause in failures.values()] == [member < count for member in range(12)]


@requires_shell
def test_always_nan_output_does_not_keep_every_directory():
    run(faki.command(["sh", "-c", "echo 1 nan > output.txt; [ $FAKI_MEMBER != 11 ]"], keep="failed"), 12)
    kept = list_failed_runs("runs")
    assert len(list(Path("runs").glob("*/*"))) == 10 and kept[0].member == 11 and "1 of its 2" in kept[1].cause


@requires_shell
def test_long_log_keeps_head_and_tail():
    text = subprocess.check_output(["seq", "30000"], text=True)
    with open_capped_log(Path("log"), head_bytes=10, tail_bytes=12) as descriptor:
        subprocess.run(["seq", "30000"], stdout=descriptor, check=True)
    marker = f"[faki left out {len(text) - 22:,} bytes of this log here]"
    assert Path("log").read_text() == f"{text[:10]}\n{marker}\n29999\n30000\n"


@requires_shell
def test_log_has_size_limit_unless_it_is_output():
    script = "head -c 11000000 /dev/zero | tee /dev/stderr"
    model = faki.command(["sh", "-c", script], output="stdout.log", read=lambda path: path.stat().st_size)
    assert run(model, 1).outputs.tolist() == [[11_000_000]]
    assert 10**7 < Path("runs/round-000/member-0000/stderr.log").stat().st_size < 10**7 + 100


def test_version_1_note_is_read_and_invalid_notes_are_skipped():
    note = '{"version": 1, "round": 2, "member": 7, "cause": "it broke", "began": 1.5, "partial": false, "size": 9}'
    for index, text in enumerate([note, note[:30], "[]", note.replace("1,", "2,", 1), note.replace("1.5", "null")]):
        (directory := Path(f"round-002/member-{index}")).mkdir(parents=True)
        (directory / "faki-failure.json").write_text(text)
    assert list_failed_runs(".") == [(2, 7, Path("round-002/member-0"), "it broke")]
