import errno
import os
import socket
import subprocess
import sys

import pytest

from faki.checkpoints import locks
from faki.storage import atomic_files

fcntl = pytest.importorskip("fcntl")

CONFIG = locks.LockConfig(timeout_seconds=0.03, lease_seconds=1.0)
HOLDER = """
import errno, fcntl, os, pathlib, sys
from faki.checkpoints import locks

def raise_unsupported(*_):
    raise OSError(errno.ENOSYS, "no locks")

if sys.argv[2] == "lease":
    fcntl.flock = raise_unsupported
with locks.hold_lock(pathlib.Path(sys.argv[1]), "it", locks.LockConfig(lease_seconds=1.0)):
    if not os.fork():
        print("forked", flush=True)
    os.read(0, 1)
    os._exit(0)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "directory" / "run [1].lock"


def disable_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("code", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_lock_has_one_holder_on_any_file_system(path, monkeypatch, code):
    if code:
        disable_flock(monkeypatch, code)
    assert not locks.is_held(path) and not path.exists()
    with locks.hold_lock(path, "the run", CONFIG):
        with (
            pytest.raises(locks.LockHeldError, match=r"running the run: .*run \[1\].lock"),
            locks.hold_lock(path, "the run", CONFIG),
        ):
            pass
        assert locks.is_held(path)
    assert not locks.is_held(path)
    with locks.hold_lock(path, "the run", CONFIG):
        assert locks.is_held(path)


@pytest.mark.parametrize("kind", ["flock", "lease", "lease of another host"])
def test_lock_ends_with_its_process_though_forked_worker_lives(path, kind, monkeypatch):
    argv = [sys.executable, "-c", HOLDER, path, kind.split()[0]]
    if kind != "flock":
        disable_flock(monkeypatch, errno.ENOSYS)
    if kind == "lease of another host":
        argv[2] = f"import socket; socket.gethostname = lambda: 'not.{socket.gethostname()}'{HOLDER}"
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"forked\n"
        assert locks.is_held(path)
        holder.kill()
        holder.wait()
        with locks.hold_lock(path, "it", locks.LockConfig(lease_seconds=1.0)):
            assert locks.is_held(path)


def test_replace_retries_after_windows_sharing_violation(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").write_text("new")
    codes, real = [13, 5, 32], type(temporary).replace

    def replace(self, target):
        if codes:
            error = PermissionError()
            error.winerror = codes.pop(0)
            raise error
        return real(self, target)

    monkeypatch.setattr(type(temporary), "replace", replace)
    with pytest.raises(PermissionError):
        atomic_files.replace_file(temporary, tmp_path / "target")
    atomic_files.replace_file(temporary, tmp_path / "target")
    assert (tmp_path / "target").read_text() == "new"
