"""The container of a faki file: a sequence of commits, each a NumPy `.npz` archive of the arrays that it adds.

A commit starts with a zip entry that no directory lists, which holds the file's length at the commit's end. That length
is zero until the rest is on disk, so a reader can tell a whole commit from one that was interrupted or cut off.
"""

import hashlib
import logging
import mmap
import os
import zipfile
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

_HEADER_NAME = b"length"
_NAME_OFFSET = 30  # in a zip entry's header
_LENGTH_OFFSET = _NAME_OFFSET + len(_HEADER_NAME)
_DIGIT_COUNT = 20
_END_SIGNATURE, _END_RECORD_SIZE = b"PK\x05\x06", 22  # of a zip archive

_log = logging.getLogger("faki.checkpoints")


def hash_array(array: np.ndarray) -> str:
    """A name that identifies the array's type, shape, memory order and values."""
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape} {np.isfortran(array)}".encode())
    digest.update(array.ravel("A").data)
    return digest.hexdigest()[:32]


def append_commit(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> int:
    """Write a commit at the file's position, and return the offset of its end, where the position is left."""
    start = file.tell()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER_NAME.decode()), b"0" * _DIGIT_COUNT)
        archive.filelist.clear()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)
    end = file.tell()
    _sync_file(file)
    file.seek(start + _LENGTH_OFFSET)
    file.write(b"%0*d" % (_DIGIT_COUNT, end))
    _sync_file(file)
    return file.seek(end)


def open_commits(file: BinaryIO) -> dict[int, zipfile.ZipFile]:
    """The whole commits in order, by the offset of their end. Raises ValueError or BadZipFile for other damage."""
    return {end: zipfile.ZipFile(_FilePrefix(file, end)) for end in find_commit_ends(file)}


def find_commit_ends(file: BinaryIO) -> list[int]:
    """The offset of the end of each whole commit."""
    size = os.fstat(file.fileno()).st_size
    end = _read_end_offset(file, 0)
    if end is None:  # an ordinary `.npz` archive
        return [size]
    start, ends = 0, []
    while end is not None and start < end <= size:
        ends.append(start := end)
        end = _read_end_offset(file, start) if start < size else None
    file.seek(start + _LENGTH_OFFSET)
    if _HEADER_NAME + b"0000" in file.read(max(0, size - file.tell())):
        raise ValueError(f"The commit at byte {start} has a damaged header, and further commits follow it.")
    if end and end > os.fstat(file.fileno()).st_size:
        ends = ends or [_find_last_directory_end(file)]
        _log.warning("%s is truncated. Reading its last whole commit, which ends at byte %d.", file.name, ends[-1])
    if not ends:
        raise ValueError("The file has no whole commit.")
    return ends


def read_array(commit: zipfile.ZipFile, name: str) -> np.ndarray:
    """One array of a commit, checked against its CRC-32."""
    with commit.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        entry.read()  # zipfile compares the checksum only at the entry's end
    return array


def _read_end_offset(file: BinaryIO, start: int) -> int | None:
    """From the header of the commit at `start`. None if there is no such header."""
    file.seek(start + _NAME_OFFSET)
    name, digits = file.read(len(_HEADER_NAME)), file.read(_DIGIT_COUNT)
    return int(digits) if name == _HEADER_NAME and len(digits) == _DIGIT_COUNT and digits.isdigit() else None


def _find_last_directory_end(file: BinaryIO) -> int:
    """Format 4 has one header for all its commits, each of which ends with a zip directory of the whole content."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        offset = len(data) - _END_RECORD_SIZE + len(_END_SIGNATURE)
        while (offset := data.rfind(_END_SIGNATURE, 0, offset)) > 0:
            if data[offset + 4 : offset + 8] == bytes(4):  # the disk numbers, which tell it from array data
                return offset + _END_RECORD_SIZE
    raise ValueError("The file has no whole commit.")


def _sync_file(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


class _FilePrefix:
    """The first `length` bytes of a file, as far as zipfile needs them. It seeks before it reads."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._length, self.tell, self.seekable = file, length, file.tell, file.seekable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(self._length + offset) if whence == os.SEEK_END else self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        return self._file.read(self._length - self.tell() if size < 0 else size)
