import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

from faki.models.journal import Journal, clear_journal, count_finished, remove_failures
from faki.models.tasks import Outcome

MEMBERS = np.arange(6.0).reshape(3, 2)


def open_test_journal(directory):
    return Journal(directory, 4, 7, MEMBERS)


def test_records_round_trip_exactly(tmp_path):
    outputs = np.array([0.1, -0.0, 5e-324, np.nan, -np.inf])
    open_test_journal(tmp_path).add({2: Outcome(outputs), 0: Outcome(None, "naïve\ttwo\nlines \udc80")})
    records = open_test_journal(tmp_path).read()
    assert records[2].outputs.tobytes() == outputs.tobytes()
    assert records[0] == Outcome(None, "naïve\ttwo\nlines \udc80")


@pytest.mark.parametrize(
    "other",
    [(5, 7, MEMBERS), (4, 8, MEMBERS), (4, 7, MEMBERS + np.eye(3, 2, -2) * 1e-5), (4, 7, MEMBERS.reshape(2, 3))],
)
def test_other_round_seed_or_ensemble_has_no_records(tmp_path, other):
    open_test_journal(tmp_path).add({0: Outcome(np.ones(2))})
    assert Journal(tmp_path, *other).read() == {}


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_members_that_another_processor_rounds_differently_find_their_records(tmp_path, dtype):
    members = np.column_stack([MEMBERS, np.full(3, 0.1)]).astype(dtype)
    Journal(tmp_path, 4, 7, members).add({0: Outcome(np.ones(2))})
    Journal(tmp_path, 4, 7, np.nextafter(members, 9)).add({1: Outcome(np.ones(2))})
    assert set(Journal(tmp_path, 4, 7, np.nextafter(members, -9)).read()) == {0, 1}
    assert Journal(tmp_path, 4, 8, np.nextafter(members, 9)).read() == {}


@pytest.mark.parametrize("members", [MEMBERS * 1e-12, 1e9 + MEMBERS * 1e-3, 10.0 ** (3 * MEMBERS)])
def test_other_members_are_not_mistaken_for_rounding_in_any_units(tmp_path, members):
    Journal(tmp_path, 4, 7, members).add({0: Outcome(np.ones(2))})
    assert Journal(tmp_path, 4, 7, members[[1, 0, 2]]).read() == {}


def test_truncated_copy_of_members_is_ignored(tmp_path):
    open_test_journal(tmp_path).add({0: Outcome(np.ones(2))})
    (copy,) = tmp_path.glob("*.npy")
    data = copy.read_bytes()
    for cut in (0, 9, len(data) - 1):
        copy.write_bytes(data[:cut])
        assert Journal(tmp_path, 4, 7, np.nextafter(MEMBERS, 9)).read() == {}
        assert set(open_test_journal(tmp_path).read()) == {0}


def test_write_truncated_at_any_byte_loses_one_record(tmp_path):
    log = open_test_journal(tmp_path)
    log.add({0: Outcome(np.zeros(1))})
    first = log.path.read_bytes()
    log.add({1: Outcome(np.ones(1))})
    second = log.path.read_bytes()[len(first) :]
    for cut in range(len(second) - 1):
        log.path.write_bytes(first + second[:cut])
        log.add({2: Outcome(None, "failed")})
        assert set(log.read()) == {0, 2}


def test_corrupt_record_is_skipped(tmp_path):
    log = open_test_journal(tmp_path)
    log.add({member: Outcome(np.full(4, 1.5)) for member in range(3)})
    data = bytearray(log.path.read_bytes())
    data[len(data) // 3 - 12] ^= 1
    log.path.write_bytes(data)
    assert set(log.read()) == {1, 2}


def test_version_1_is_still_read(tmp_path):
    shutil.copytree(Path(__file__).parent / "journal-v1", tmp_path, dirs_exist_ok=True)
    records = open_test_journal(tmp_path).read()
    assert records[0].outputs.tolist() == [0.1, 2.0]
    assert records[2].failure == "timed out after 60 s"


def test_version_2_is_read_with_its_names_and_found_by_its_members(tmp_path):
    shutil.copytree(Path(__file__).parent / "journal-v2", tmp_path, dirs_exist_ok=True)
    records = Journal(tmp_path, 4, 7, np.nextafter(MEMBERS, 9)).read()
    assert (records[0].outputs.tolist(), records[0].names) == ([0.1, 2.0], ["head", "flow[0]"])
    assert records[2].failure == "timed out after 60 s"


def test_newer_version_is_rejected_and_unchanged(tmp_path):
    body = json.dumps({"version": 3}).encode() + b"\t"
    data = b"%08x\t%b\n" % (zlib.crc32(body), body)
    open_test_journal(tmp_path).path.write_bytes(data)
    for action in (open_test_journal(tmp_path).read, lambda: remove_failures(tmp_path)):
        with pytest.raises(ValueError, match=r"version 3 .* upgrade faki"):
            action()
    assert open_test_journal(tmp_path).path.read_bytes() == data


@pytest.mark.parametrize(
    ("records", "kept"),
    [
        ({0: Outcome(np.ones(2)), 1: Outcome(None, "raised"), 2: Outcome(np.array([1, np.inf]))}, {0}),
        ({0: Outcome(np.array([1, np.nan])), 1: Outcome(np.array([2, np.nan]))}, {0, 1}),
        ({0: Outcome(np.ones(2), names=["a", "b"]), 1: Outcome(np.ones(1), names=["b"])}, {0}),
        ({0: Outcome(np.array([1, np.nan]), names=["a", "b"]), 1: Outcome(np.ones(1), names=["a"])}, {0, 1}),
        ({None: Outcome(np.ones((3, 2)))}, {None}),
        ({None: Outcome(np.array([[1.0], [np.nan], [1.0]]))}, set()),
        ({None: Outcome(np.full((3, 2), np.nan))}, set()),
    ],
)
def test_remove_failures_keeps_only_complete_records(tmp_path, records, kept):
    open_test_journal(tmp_path).add(records)
    remove_failures(tmp_path)
    assert set(open_test_journal(tmp_path).read()) == kept


def test_remove_failures_drops_listed_members(tmp_path):
    open_test_journal(tmp_path).add(
        {0: Outcome(np.ones(2)), 1: Outcome(np.full(2, 1e200)), None: Outcome(np.ones((3, 2)))}
    )
    remove_failures(tmp_path, [1])
    assert set(open_test_journal(tmp_path).read()) == {0}


def test_finished_counts_members_of_one_round(tmp_path):
    open_test_journal(tmp_path).add({0: Outcome(np.ones(2)), 2: Outcome(None, "raised")})
    Journal(tmp_path, 5, 7, MEMBERS).add({None: Outcome(np.ones((3, 2)))})
    assert [count_finished(tmp_path, number) for number in (3, 4, 5)] == [0, 2, 3]
    assert count_finished(tmp_path / "absent", 4) == 0


def test_clear_removes_only_journal(tmp_path):
    directory = tmp_path / "run.journal"
    remove_failures(directory)
    clear_journal(directory)
    open_test_journal(directory).add({0: Outcome(np.ones(2))})
    (directory / "notes.txt").touch()
    clear_journal(directory)
    assert [path.name for path in directory.iterdir()] == ["notes.txt"]
    (directory / "notes.txt").unlink()
    clear_journal(directory)
    assert not directory.exists()
