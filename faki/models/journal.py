"""A durable record of the model runs that have finished since the last checkpoint.

A round has one append-only file, named after its number and a digest of its seed and members. A record is one line
of three fields between tabs: the CRC-32 of the rest, a JSON header with the format version, and the outputs as a
base64 `.npy` array. Each record also starts with a line break, so a truncated one cannot corrupt the next.

Version 2 adds the outputs' names to the header, and a copy of the members in a `.npy` file named after the journal and
the seed. With it, a resumed run finds its records even if its processor rounds the parameters differently.
"""

import base64
import contextlib
import hashlib
import io
import itertools
import json
import os
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from faki.labels.interop import to_numpy
from faki.models.tasks import Outcome, Round
from faki.storage import atomic_files

VERSION = 2

Records = dict[int | None, Outcome]  # by member; None is the key of a batched call's outputs


class Journal:
    """The records of one round."""

    def __init__(self, directory: Path, number: int, seed: int, members: np.ndarray) -> None:
        stored = np.ascontiguousarray(members, dtype="<f8")
        digest = hashlib.sha256(f"{seed} {stored.shape}".encode() + stored.tobytes()).hexdigest()
        self.path = directory / f"round-{number:03d}-{digest[:32]}.journal"
        if self.path.exists():
            return
        for copy_path in sorted(directory.glob(f"round-{number:03d}-*.{seed}.npy")):
            if _has_same_members(copy_path, members):
                self.path = copy_path.with_suffix("").with_suffix(".journal")
                break
        else:  # written now, so that an unwritable directory is detected before any model run
            directory.mkdir(parents=True, exist_ok=True)
            _copy_members(self.path, seed, stored)
        self.path.touch()
        atomic_files.sync_directory(directory)
        atomic_files.sync_directory(directory.parent)

    def read(self) -> Records:
        """Return the latest intact record of each member."""
        return _read_records(self.path)

    def add(self, records: Mapping[Any, Outcome]) -> None:
        """Append records, and return after fsync."""
        with atomic_files.add_path_to_errors(self.path), self.path.open("ab") as file:
            file.writelines(itertools.starmap(_encode_record, records.items()))
            file.flush()
            os.fsync(file.fileno())


def open_journal(members: Any, round: Round) -> Journal | None:
    return None if round.journal is None else Journal(Path(round.journal), round.number, round.seed, to_numpy(members))


def get_journal_directory(checkpoint: str | os.PathLike[str]) -> Path:
    """Return the journal directory of `checkpoint`."""
    return Path(checkpoint).with_name(Path(checkpoint).name + ".members")


def migrate_journal(directory: Path, number: int, seed: int, members: np.ndarray) -> None:
    """Add the copy of the checkpoint's pending `members` that a version 1 journal lacks."""
    for path in directory.glob(f"round-{number:03d}-*.journal"):
        if not any(directory.glob(f"{path.stem}.*.npy")):
            _copy_members(path, seed, members)


def count_finished(directory: Path, number: int) -> int:
    """Count the recorded members of round `number`. This is read-only, and safe while the run is in progress."""
    try:
        rounds = [_read_records(path) for path in directory.glob(f"round-{number:03d}-*.journal")]
    except FileNotFoundError:
        return 0
    return max((len(records[None].outputs) if None in records else len(records) for records in rounds), default=0)


def remove_failures(directory: Path, members: Collection[int] = ()) -> None:
    """Remove failed and incomplete records, so that a fixed model runs those members again.

    `members` lists further members to remove, such as those with finite but absurd outputs.
    """
    rejected = {None, *members} if members else set()
    for path in list(directory.glob("round-*.journal")):
        records = _read_records(path)
        kept = [member for member in _select_complete_records(records) if member not in rejected]
        with atomic_files.open_atomically(path) as file:
            file.writelines(_encode_record(member, records[member]) for member in kept)


def clear_journal(directory: Path) -> None:
    """Remove every record, and the directory if it is then empty."""
    for path in [*directory.glob("round-*.journal"), *directory.glob("round-*.npy")]:
        atomic_files.remove_file(path)
    with contextlib.suppress(OSError):
        directory.rmdir()


def _copy_members(journal: Path, seed: int, members: np.ndarray) -> None:
    path = journal.with_suffix(f".{seed}.npy")
    with atomic_files.open_atomically(path, journal.with_suffix(".partial.npy")) as file:
        file.write(_serialise_array(np.ascontiguousarray(members, dtype="<f8")))


def _serialise_array(values: Any) -> memoryview:
    """`np.save` straight to a file would hide the errno of a failed write."""
    buffer = io.BytesIO()
    np.save(buffer, to_numpy(values), allow_pickle=False)
    return buffer.getbuffer()


def _has_same_members(
    copy_path: Path, members: np.ndarray, relative_tolerance: float = 1e-13, spread_tolerance: float = 1e-6
) -> bool:
    """Return whether `members` equal the stored copy, up to rounding differences between processors.

    `relative_tolerance` covers special functions, and `spread_tolerance` values that result from cancellation.
    """
    try:
        stored = np.load(copy_path, allow_pickle=False)
    except (OSError, ValueError, EOFError):  # truncated, in which case no member had been run
        return False
    epsilon = float(np.finfo(members.dtype).eps) if members.dtype.kind == "f" else 0.0
    spread = np.median(abs(stored - np.median(stored, axis=0)), axis=0)
    tolerance = max(relative_tolerance, epsilon) * abs(stored) + spread_tolerance * spread
    return stored.shape == members.shape and bool((abs(members - stored) <= tolerance).all())


def _select_complete_records(records: Records) -> list[int | None]:
    """Select the members that are finite in every output that is finite for any member of the same shape."""
    usable: dict[object, set[object]] = {}
    candidates = []
    for member, record in records.items():
        if record.outputs is not None and record.outputs.size:
            finite = np.isfinite(record.outputs if member is None else record.outputs[None])
            shape = None if record.names else finite.shape[1:]
            finite = finite.reshape(len(finite), -1)
            columns = record.names or range(finite.shape[1])
            usable.setdefault(shape, set()).update(itertools.compress(columns, finite.any(axis=0)))
            candidates.append((member, shape, set(itertools.compress(columns, finite.all(axis=0)))))
    return [member for member, shape, columns in candidates if columns and columns == usable[shape]]


def _encode_record(member: int | None, record: Outcome) -> bytes:
    fields = {"failure": record.failure, "names": record.names, "remarks": record.remarks}
    header = json.dumps({"version": VERSION, "member": member} | fields).encode()
    body = header + b"\t" + (b"" if record.outputs is None else base64.b64encode(_serialise_array(record.outputs)))
    return b"\n%08x\t%b\n" % (zlib.crc32(body), body)


def _read_records(path: Path) -> Records:
    records: Records = {}
    with path.open("rb") as file:
        for line in file:
            checksum, _, body = line.rstrip(b"\r\n").partition(b"\t")
            if body and checksum == b"%08x" % zlib.crc32(body):
                text, _, array = body.partition(b"\t")
                header = json.loads(text)
                if header["version"] > VERSION:
                    message = f"{path} has format version {header['version']} and this faki reads up to {VERSION}"
                    raise ValueError(f"{message}; upgrade faki to resume")
                outputs = np.load(io.BytesIO(base64.b64decode(array)), allow_pickle=False) if array else None
                records[header["member"]] = Outcome(
                    outputs, header["failure"], header.get("names"), header.get("remarks", {})
                )
    return records
