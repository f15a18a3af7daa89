"""Trees of JSON values, tensors and the types of `schema.py`, as files without a pickle.

Each commit of a file has a JSON document, `{"version": 5, "content": tree}`, in which these nodes are special:

    {"$array": name}                the array of that name, in this commit or an earlier one
    {"$type": name, ...}            an object with the fields that `schema.py` gives that type
    {"$tuple": items}               a tuple
    {"$tuple": items, "$keep": n}   the first n items of the previous commit's tuple at this path, and then `items`
    {"$same": true}                 the previous commit's node at this path
"""

import json
import operator
import os
import re
import zipfile
from functools import cache, reduce
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from faki.checkpoints import commits, schema
from faki.checkpoints.migration import map_nodes, migrate_content
from faki.storage import atomic_files

VERSION = 5
_DOCUMENT = "faki.json"
_MIN_COMPACTION_BYTES = 2**20

type Content = dict[str, Any]


def write(path: str | os.PathLike[str], content: Content) -> None:
    """Replace the file atomically by an ordinary `.npz` archive of `content`."""
    Writer(path).replace_file(content)


def read(path: str | os.PathLike[str], device: torch.device) -> Content:
    """The last whole commit as a tree of the current format, for `schema.decode`. "version" is that of the file."""
    with Path(path).open("rb") as file:
        try:
            archives = list(commits.open_commits(file).values())
            version = _read_document(archives[0])["version"]
            content = _read_content(archives, device) if version <= VERSION else None
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # damage shows as any of a dozen errors of zipfile, zlib, NumPy and json
            raise ValueError(
                f"{path} is damaged, or is not a faki file. It was left as it is: restore it from a copy, or use "
                "another path to start afresh."
            ) from error
    if content is None:
        raise ValueError(
            f"{path} has format version {version}, from a newer faki; this one reads up to {VERSION}. "
            "It was left as it is: upgrade faki."
        )
    return migrate_content(content, version) | {"version": version}


def check_replaceable(path: str | os.PathLike[str]) -> None:
    """Refuse to overwrite anything but an empty file or a faki file that this version can read."""
    if Path(path).exists() and Path(path).stat().st_size:
        read(path, torch.device("cpu"))


class Writer:
    """Commits successive contents to a file that no other process writes, at a cost in proportion to what changed.

    A change is detected by identity, so a committed value must not be modified in place. Only the values in a plain
    dict or list of a new object may be, such as the warm start of a user's emulator: they are hashed again.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        self._size_limit = _MIN_COMPACTION_BYTES  # of the file, from which its obsolete part is measured
        self._reset()

    def commit(self, content: Content) -> None:
        """Append `content`. A kill at any moment leaves the previous commit or this one."""
        if not self._end:
            self._index_file()
        if not self._end:
            self.replace_file(content)
        elif self._content and self._needs_compaction():
            self.replace_file(self._content, content)  # with two commits, the file survives the loss of its end
        else:
            with atomic_files.add_path_to_errors(self._path), self._path.open("r+b") as file:
                file.truncate(file.seek(self._end))
                self._append(file, content)

    def replace_file(self, *contents: Content) -> None:
        """Replace the file atomically by one with a commit for each of `contents`."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._reset()
        try:
            with atomic_files.open_atomically(self._path, self._path.with_name(self._path.name + ".partial")) as file:
                for content in contents:
                    self._append(file, content)
        except BaseException:
            self._reset()
            raise

    def _reset(self) -> None:
        self._end = 0  # the offset after the last commit
        self._sizes: dict[str, int] = {}  # in bytes, of the file's arrays by name
        self._content: Content = {}
        self._tree: Any = None  # the JSON of `_content`

    def _index_file(self) -> None:
        """Continue the file's commits, if it exists and has the current format."""
        if self._path.exists():
            with self._path.open("rb") as file:
                archives = commits.open_commits(file)
                if _read_document(archives[min(archives)])["version"] == VERSION:
                    entries = (entry for archive in archives.values() for entry in archive.infolist())
                    self._sizes = {entry.filename.removesuffix(".npy"): entry.file_size for entry in entries}
                    self._end = max(archives)

    def _append(self, file: BinaryIO, content: Content) -> None:
        encoder, delta = _Encoder(), {}
        for key, value in content.items():
            previous = self._content.get(key)
            is_same = isinstance(value, dict) and value is previous
            delta[key] = {"$same": True} if is_same else encoder.encode(value, previous)
        arrays = {name: array for name, array in encoder.arrays.items() if name not in self._sizes}
        document = json.dumps({"version": VERSION, "content": delta}).encode()
        self._end = commits.append_commit(file, arrays | {_DOCUMENT: np.frombuffer(document, np.uint8)})
        self._sizes |= {name: array.nbytes for name, array in arrays.items()}
        self._content, self._tree = content, _apply_delta(self._tree, delta)

    def _needs_compaction(self) -> bool:
        """Whether most of the file is obsolete. It grows by a quarter between measurements, which amortises them."""
        if self._end <= self._size_limit:
            return False
        text = json.dumps(self._tree)
        live_size = len(text) + sum(self._sizes[name] for name in set(re.findall(r'"\$array": "(\w+)"', text)))
        self._size_limit = 5 * live_size // 2 + _MIN_COMPACTION_BYTES
        return self._end > 0.8 * self._size_limit


class _Encoder:
    """Converts the values of one commit to JSON, and collects their arrays by name."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[Tensor, str] = {}  # tensors hash by identity

    def encode(self, value: Any, previous: Any = None) -> Any:
        """`previous` is the value that the last commit had at the same path."""
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if value is previous:
            return {"$same": True}
        if isinstance(value, Tensor):
            return {"$array": self._names.get(value) or self._add_tensor(value)}
        if isinstance(value, tuple):
            kept_count = _count_common_items(value, previous) if isinstance(previous, tuple) else 0
            return {"$tuple": self.encode(list(value[kept_count:]))} | ({"$keep": kept_count} if kept_count else {})
        earlier = schema.encode_object(previous) if type(previous) is type(value) else {}
        return {name: self.encode(item, earlier.get(name)) for name, item in schema.encode_object(value).items()}

    def _add_tensor(self, tensor: Tensor) -> str:
        array = tensor.cpu().numpy()
        name = self._names[tensor] = commits.hash_array(array)
        self.arrays[name] = array
        return name


def _count_common_items(first: tuple[Any, ...], second: tuple[Any, ...]) -> int:
    """The length of the longest prefix whose items are identical."""
    return [*map(operator.is_, first, second), False].index(False)


def _apply_delta(previous: Any, delta: Any) -> Any:
    if not isinstance(delta, dict) or not isinstance(previous, dict):
        return delta
    if "$same" in delta:
        return previous
    if "$keep" in delta:
        return {"$tuple": previous["$tuple"][: delta["$keep"]] + delta["$tuple"]}
    return {key: _apply_delta(previous.get(key), node) for key, node in delta.items()}


def _read_document(archive: zipfile.ZipFile) -> Any:
    return json.loads(commits.read_array(archive, _DOCUMENT).tobytes())


def _read_content(archives: list[zipfile.ZipFile], device: torch.device) -> Content:
    sources = {name.removesuffix(".npy"): archive for archive in archives for name in archive.namelist()}

    @cache
    def read_tensor(name: str) -> Tensor:
        # A copy has torch's own alignment, on which the last bits of a resumed run depend.
        return torch.from_numpy(commits.read_array(sources[name], name)).to(device, copy=True)

    def resolve_node(node: dict[str, Any]) -> Any:
        return read_tensor(node["$array"]) if "$array" in node else tuple(node["$tuple"]) if "$tuple" in node else node

    tree = reduce(_apply_delta, (_read_document(archive)["content"] for archive in archives), None)
    return dict(map_nodes(tree, resolve_node))
