"""A checkpoint appends what each round changes, and is read up to its last whole commit."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import faki
from faki.checkpoints import archive, commits, schema

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

VERSION_4_FILE = Path(__file__).parent / "formats" / "grown-4.faki"
MEMBERS = np.linspace(-1, 1, 40).reshape(20, 2) ** [1, 2]
BLOCKS = tuple(torch.arange(40.0, dtype=torch.float64).reshape(4, 10))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def read_content(path):
    return archive.read(path, torch.device("cpu"))


def commit_blocks(path, block_counts):
    """Commit each number of blocks with one writer, and return the file's size after each."""
    writer, sizes = archive.Writer(path), []
    for count in block_counts:
        writer.commit({"blocks": BLOCKS[:count]})
        sizes.append(path.stat().st_size)
    return sizes


def assert_holds_blocks(path, count):
    torch.testing.assert_close(read_content(path)["blocks"], BLOCKS[:count], rtol=0, atol=0)


def fit_linear(checkpoint, schedule=3, model=lambda x: x, **settings):
    inversion = faki.EKI(model, 0.25, schedule=schedule, shifter="square_root", seed=0, **settings)
    return inversion.fit(MEMBERS, [1.0, 0.0], checkpoint=checkpoint)


def test_work_per_round_does_not_grow_with_round_count(path, monkeypatch):
    calls, sizes, call_counts = [], [], []
    for module, name in ((commits, "hash_array"), (schema, "encode_object")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda value, original=original: calls.append(1) or original(value))

    def run_model(x):
        sizes.append(path.stat().st_size)
        call_counts.append(len(calls))
        return x

    result = fit_linear(path, 40, run_model)
    for costs in (np.diff(sizes), np.diff(call_counts)):
        assert 0 < costs[-1] <= 1.05 * costs[3]
    loaded = faki.load(path).result()
    assert loaded.history == result.history
    np.testing.assert_array_equal(loaded.runs.outputs, result.runs.outputs)


def test_checkpoint_cut_at_any_byte_resumes_from_its_last_whole_commit(path):
    ends = []
    expected = fit_linear(path, 2, lambda x: ends.append(path.stat().st_size) or x)
    data = path.read_bytes()
    ends.append(len(data))
    with path.open("r+b", buffering=0) as file:
        for size in range(len(data), ends[0] - 1, -1):
            file.truncate(size)
            assert commits.find_commit_ends(file) == [end for end in ends if end <= size]
    for size in [end + offset for end in ends[:-1] for offset in (0, 1, 40, 56, 1000)]:
        path.write_bytes(data[:size])
        assert faki.load(path).round == sum(end <= size for end in ends) - 1
        np.testing.assert_array_equal(fit_linear(path, 2).samples, expected.samples)
        np.testing.assert_array_equal(faki.load(path).result().samples, expected.samples)


def test_file_cut_within_its_first_commit_is_rejected(path):
    first_end = commit_blocks(path, [1, 2])[0]
    for size in range(first_end - 1, -1, -1):
        os.truncate(path, size)
        with pytest.raises(ValueError, match="damaged"):
            read_content(path)


def test_truncated_checkpoint_resumes_at_cost_of_one_round(path, caplog):
    fit_linear(path, 6, max_iterations=4)
    path.write_bytes(path.read_bytes()[:-1])
    calls = []
    result = fit_linear(path, 6, lambda x: calls.append(len(x)) or x)
    assert calls == [1, 20, 20, 20] and "is truncated" in caplog.text
    np.testing.assert_array_equal(result.samples, fit_linear(None, 6).samples)
    np.testing.assert_array_equal(faki.load(path).result().samples, result.samples)


@pytest.mark.parametrize("failing_sync", [0, 1])
def test_interrupted_commit_is_ignored_and_overwritten(path, monkeypatch, caplog, failing_sync):
    writer, syncs = archive.Writer(path), iter(range(2))
    writer.commit({"blocks": BLOCKS[:1]})

    def sync_or_interrupt(descriptor):
        if next(syncs) == failing_sync:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", sync_or_interrupt)
        writer.commit({"blocks": BLOCKS})
    assert_holds_blocks(path, [1, 4][failing_sync])
    writer.commit({"blocks": BLOCKS[:2]})
    assert_holds_blocks(path, 2)
    assert not caplog.text


@pytest.mark.parametrize("target", ["header name", "header length", "array"])
def test_damage_before_intact_commits_is_refused(path, target):
    start = commit_blocks(path, [1, 2, 3])[0]
    data = bytearray(path.read_bytes())
    offsets = {"header name": start + 31, "header length": start + 48, "array": data.index(BLOCKS[1].numpy().tobytes())}
    data[offsets[target]] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        read_content(path)


def test_new_writer_appends_only_missing_arrays(path):
    commit_blocks(path, [3])
    before = path.read_bytes()
    commit_blocks(path, [4])
    assert path.read_bytes().startswith(before) and len(np.load(path).files) == 2
    assert_holds_blocks(path, 4)


def test_shared_tensor_is_stored_once_in_ordinary_archive(path):
    archive.write(path, {"first": BLOCKS[0], "nested": {"again": [BLOCKS[0]]}})
    with np.load(path, allow_pickle=False) as arrays:
        content = json.loads(arrays["faki.json"].tobytes())["content"]
        assert len(arrays.files) == 2
        np.testing.assert_array_equal(arrays[content["first"]["$array"]], BLOCKS[0])
    content = read_content(path)
    assert content["first"] is content["nested"]["again"][0]


def test_warm_start_that_is_modified_in_place_is_stored_again(path):
    writer, weights = archive.Writer(path), (torch.zeros(3),)
    for _ in range(2):
        weights[0].add_(1)
        writer.commit({"warm_start": {"weights": weights}})
    assert read_content(path)["warm_start"]["weights"][0].tolist() == [2, 2, 2]


def test_compaction_bounds_file_size_and_keeps_previous_commit(path, tmp_path):
    writer, member_bytes = archive.Writer(path), 2**19
    for index in range(1, 14):
        writer.commit({"blocks": BLOCKS, "members": torch.full((member_bytes // 8,), index)})
        assert path.stat().st_size < 6 * member_bytes and read_content(path)["members"][0] == index
        assert_holds_blocks(path, 4)
        (tmp_path / "cut").write_bytes(path.read_bytes()[:-1])
        assert index == 1 or read_content(tmp_path / "cut")["members"][0] == index - 1


@pytest.mark.parametrize(("lost_byte_count", "expected_round"), [(0, 2), (1, 1)])
def test_file_of_version_4_resumes(tmp_path, lost_byte_count, expected_round):
    source = Path(__file__).parent / "32989f8" / "grown-kalman.faki"
    (tmp_path / "cut").write_bytes(source.read_bytes()[: source.stat().st_size - lost_byte_count])
    assert faki.load(tmp_path / "cut").round == expected_round


def test_arrays_in_parts_of_version_4_are_joined(tmp_path):
    assert faki.load(VERSION_4_FILE).round == 2
    covariance = np.linalg.inv(np.linalg.inv(np.cov(MEMBERS.T)) + 4 * np.eye(2))
    samples = fit_linear(shutil.copy(VERSION_4_FILE, tmp_path)).samples
    np.testing.assert_allclose(np.cov(samples.T), covariance, atol=1e-10)
