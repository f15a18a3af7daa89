"""What is asked of Windows, with a mock of kernel32."""

import ctypes
from pathlib import Path
from unittest import mock

import psutil
import pytest

from faki.models import windows
from faki.storage.text import write_text


@pytest.mark.parametrize(
    ("argv", "line"),
    [
        (["cmd", "/c", '"my model.exe" > "a b.txt"'], 'cmd /s /c ""my model.exe" > "a b.txt""'),
        ([r"C:\A B\CMD.EXE", "/d", "/C", "run.bat", "a b"], r'"C:\A B\CMD.EXE" /d /s /c "run.bat "a b""'),
        (["model.exe", "/c", 'a "b"'], r'model.exe /c "a \"b\""'),
    ],
)
def test_cmd_command_line_is_passed_verbatim(argv, line):
    assert windows.format_command_line(argv) == line


def test_script_path_is_quoted_for_cmd(tmp_path):
    (script := tmp_path / "my model.bat").touch()
    assert windows.format_command_line(["cmd", "/c", str(script)]) == f'cmd /s /c ""{script}""'


def test_program_joins_job_before_resuming(monkeypatch):
    system = mock.Mock(**{"CreateJobObjectW.return_value": 11, "OpenProcess.return_value": 22})
    monkeypatch.setattr(windows, "_load_kernel32", lambda: system)
    monkeypatch.setattr(windows.subprocess, "Popen", system.Popen)
    monkeypatch.setattr(psutil, "Process", system.Process)
    process = windows.start_in_job(["model.exe"])
    calls = [name for name, _, _ in system.mock_calls]
    assert system.Popen.call_args.kwargs["creationflags"] & 0x4  # CREATE_SUSPENDED
    assert calls.index("AssignProcessToJobObject") < calls.index("Process().resume")
    _, kind, limits, size = system.SetInformationJobObject.call_args.args
    assert (kind, size) == (9, 144) and ctypes.string_at(limits, size)[16:20] == (0x2000).to_bytes(4, "little")
    windows.end_job(process.pid)
    assert [call.args[0].value for call in system.CloseHandle.call_args_list] == [22, 11]


def test_locked_table_is_written_once_released(tmp_path, monkeypatch):
    in_use, replace = PermissionError(13, "in use"), Path.replace
    in_use.winerror = 32

    def refuse_once(*_):
        monkeypatch.setattr(Path, "replace", replace)
        raise in_use

    monkeypatch.setattr(Path, "replace", refuse_once)
    write_text(tmp_path / "posterior.csv", "new")
    assert Path.replace is replace and [path.read_text() for path in tmp_path.iterdir()] == ["new"]
