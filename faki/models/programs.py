"""`command`: a batched model from an external program, which runs in a directory of its own for each member."""

import contextlib
import errno
import functools
import itertools
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from faki.labels.alignment import find_column_order
from faki.labels.arrays import Expected
from faki.models import child_processes
from faki.models.dispatch import Dispatcher
from faki.models.failed_runs import NOTE_FILENAME, FailedRun, format_log_excerpts, prune_failures, write_failure_note
from faki.models.interop import cast_if_integral, is_machine_error
from faki.models.members import MemberModel
from faki.models.program_files import Template, Writer, format_parameter_file, join_outputs, select_reader
from faki.models.tasks import MachineFailure, Outcome, Round, Task, build_exit_outcome, validate_outputs
from faki.numerics.limits import OUT_OF_MEMORY_PATTERN
from faki.storage.atomic_files import add_path_to_errors

PathLike = str | os.PathLike[str]

_DEFAULT_PARAMETER_FILE = "parameters.txt"
LOG_FILENAMES = ("stdout.log", "stderr.log")


def command(
    argv: Sequence[PathLike],
    *,
    folder: PathLike = "runs",
    parameters: str = _DEFAULT_PARAMETER_FILE,
    templates: Mapping[str, PathLike | Writer] | None = None,
    files: Sequence[PathLike] = (),
    output: str | Sequence[str] = "output.txt",
    read: Callable[[Path], Any] | None = None,
    base: PathLike | None = None,
    names: Sequence[str] | None = None,
    env: Mapping[str, str] | None = None,
    keep: str = "all",
    executor: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    timeout: float | None = None,
    retries: int = 0,
    stragglers: float | None = None,
) -> MemberModel:
    """Make a batched model from a program, which runs without a shell in `folder/round-000/member-0000` and so on.

    In `argv` and in templates, `{{name}}` or `{{name:12.5e}}` stands for a parameter's value. `FAKI_ROUND`,
    `FAKI_MEMBER`, `FAKI_SEED` and `FAKI_BASE` are both placeholders and environment variables.

    Args:
        argv: The program and its arguments. The program, and a script that follows it, are looked for among `files`,
            and then in `base`.
        folder: Holds the members' directories. None of them is overwritten.
        parameters: The file written for each member: lines of `name value`, or JSON or CSV by its suffix.
        templates: Maps each further file to write to the path of its template, or to a function from a dict of the
            placeholders' values to the file's bytes.
        files: Files and directories to copy into each member's directory.
        output: The file, or files, of numbers that the program writes; "stdout.log" for what it prints.
        read: Maps the path of an output file to its numbers, which may have names, for a format other than plain text.
        base: Where relative paths start; by default the working directory.
        names: The parameters' names, if not those of the prior. The prior's own, in any order, keep their values.
        env: Environment variables to add.
        keep: Which members' directories stay: "all", or "failed" for up to ten of the latest failures.
        executor, workers, threads, timeout, retries, stragglers: As for `per_member`.

    Returns:
        A model to pass as `forward`, or to call on (J, d) members for their (J, m) outputs.

    >>> import sys
    >>> model = faki.command([sys.executable, "-c", "print(2 * {{rate}})"], output="stdout.log")
    >>> model([[1.0], [3.0]], names=["rate"]).tolist()
    [[2.0], [6.0]]
    """
    dispatcher = Dispatcher(executor, workers, threads, timeout, retries, stragglers, is_external=True)
    root = Path(base or ".").expanduser().absolute()
    if templates is not None and not isinstance(templates, Mapping):
        raise TypeError("templates must map each file to write to its template, like {'model.in': 'model.tpl'}")
    if read is not None and not callable(read):
        raise TypeError(f"read must be a function from a path to numbers, not {read!r}")
    if keep not in ("all", "failed"):
        raise ValueError(f"keep must be 'all' or 'failed', not {keep!r}")
    parameters = _check_relative_path(parameters, "parameters")
    writers = [
        (
            _check_relative_path(name, "a key of templates"),
            each if callable(each) else Template.from_file(_resolve(root, each)),
        )
        for name, each in (templates or {}).items()
    ]
    inputs = [parameters, *(name for name, _ in writers)]
    outputs = [_check_relative_path(name, "output") for name in _ensure_list(output)]
    copies, runs_directory = [_resolve(root, path) for path in _ensure_list(files)], root / Path(folder).expanduser()
    _check_files(inputs, outputs, copies, runs_directory)
    program = Program(
        argv=_parse_argv(argv, root, [*inputs, *outputs], copies),
        directory=runs_directory,
        parameters=parameters,
        templates=dict(writers),
        files=copies,
        outputs=outputs,
        read=read,
        base=root,
        env=child_processes.get_thread_limits(dispatcher.threads)
        | {str(key): str(each) for key, each in (env or {}).items()},
        keep=keep,
        timeout=dispatcher.timeout,
    )
    names = None if names is None else list(map(str, _ensure_list(names)))
    if names:
        program.bind(None, Round(0, 0, names, integers=names))  # which validates the placeholders, of any type
    return MemberModel(functools.partial(program.bind, names), dispatcher)


def _parse_argv(
    argv: Sequence[PathLike], root: Path, written: Collection[str], copies: list[Path]
) -> list[Template | Path]:
    """Resolve the program and its script against `root`, unless each member has them: `written`, or within `copies`."""

    def is_member_file(argument: str) -> bool:
        path = Path(os.path.normpath(argument))
        is_copied = any(path.is_relative_to(copy.name) and os.path.exists(copy.parent / path) for copy in copies)
        return is_copied or str(path) in written

    if isinstance(argv, str | bytes | os.PathLike) or not isinstance(argv, Sequence):
        raise TypeError(f"argv must be a list like ['./model', '--fast'], since no shell splits it; got {argv!r}")
    if not argv:
        raise ValueError("argv is empty; it must start with the program to run")
    arguments = [str(argument) for argument in argv]
    parts: list[Template | Path] = [Template(argument, f"argv[{index}]") for index, argument in enumerate(arguments)]
    if not is_member_file(arguments[0]):
        parts[0] = _find_program(arguments[0], root)
    script = next((index for index, argument in enumerate(arguments) if index and not argument.startswith("-")), None)
    if script and not is_member_file(arguments[script]) and os.path.isfile(root / arguments[script]):
        parts[script] = root / arguments[script]
    return parts


def _find_program(name: str, root: Path) -> Path:
    local = root / os.path.expanduser(name)
    executable = (None if os.path.dirname(name) else shutil.which(name)) or shutil.which(str(local))
    executable = executable or shutil.which(local.name, path=str(local.parent))  # which adds .exe on Windows
    if executable:
        return Path(executable).absolute()
    raise ValueError(
        f"the program {name!r} is not executable, or is neither on the PATH nor in {root}; use chmod +x or put its "
        "interpreter first, and give each argument as an item of its own"
    )


def _check_files(inputs: list[str], outputs: list[str], copies: list[Path], runs_directory: Path) -> None:
    """Reject files that would replace each other in a member's directory. The first input is the parameter file."""
    if not outputs:
        raise ValueError("output must name at least one file")
    for name in inputs:
        if inputs.count(name) > 1 or name in outputs or name in LOG_FILENAMES:
            raise ValueError(f"{name} is used twice among the parameter file, the templates, the outputs and the logs")
    for index, path in enumerate(copies):
        if runs_directory.resolve().is_relative_to(path.resolve()):
            raise ValueError(f"{path} cannot be copied for each member, since it contains their directories")
        if path.name in (other.name for other in copies[:index]):
            raise ValueError(f"two of the files to copy are named {path.name}")
        default_path = path.with_name(_DEFAULT_PARAMETER_FILE)  # samefile allows for case-insensitive file systems
        if inputs[0] == _DEFAULT_PARAMETER_FILE and default_path.exists() and default_path.samefile(path):
            raise ValueError(
                f"faki's {inputs[0]} would overwrite each member's copy of {path}. If that file is the model's own, "
                f'set parameters to another name, such as "faki-{inputs[0]}". Otherwise leave it out of files.'
            )


def _resolve(root: Path, path: PathLike) -> Path:
    absolute = Path(os.path.abspath(root / Path(path).expanduser()))
    if not absolute.exists():
        raise ValueError(f"the template or file to copy {absolute} was not found")
    return absolute


def _check_relative_path(name: PathLike, role: str) -> str:
    path = Path(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{role} must be a path inside the member's directory, like 'data.txt', not {str(name)!r}")
    return str(path)


def _ensure_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | os.PathLike) else list(value)


@dataclass(frozen=True)
class Program:
    """Runs a program on one member. The fields are the validated arguments of `command`, and those of `bind`."""

    argv: Sequence[Template | Path]
    directory: Path
    parameters: str
    templates: Mapping[str, Writer]
    files: Sequence[Path]
    outputs: Sequence[str]
    read: Callable[[Path], Any] | None
    base: Path
    env: Mapping[str, str]
    keep: str
    timeout: float | None
    columns: Sequence[tuple[str, int, bool]] = ()  # each parameter's name, its column, and whether it is discrete
    observed: Sequence[str] = ()
    expected: Expected | None = None
    start_time: float = 0.0  # the time at which the round was dispatched

    def bind(self, names: Sequence[str] | None, round: Round) -> "Program":
        """Return the program of a round. `names` replace those of its parameters."""
        names, integers = names or round.names, set(round.integers)
        if not len(round.names) == len(names) == len(set(names)):
            raise ValueError(f"there are {len(names)} names for {len(round.names)} parameters, and they must differ")
        order = find_column_order(round.names, names, "the prior") or range(len(names))
        columns = [(name, column, round.names[column] in integers) for name, column in zip(names, order, strict=True)]
        program = replace(
            self, columns=columns, observed=round.observed or (), expected=round.expected, start_time=time.time()
        )
        # This validates every placeholder. A function that writes a file need not accept these zeros.
        texts = {name: template for name, template in self.templates.items() if isinstance(template, Template)}
        replace(program, templates=texts).render(Task(0, 0, np.zeros(len(names)), 0))
        return program

    def __call__(self, task: Task) -> Outcome:
        argv, inputs = self.render(task)
        directory = _create_run_directory(self.directory / f"round-{task.round:03d}", f"member-{task.member:04d}")
        try:
            self._write_input_files(directory, inputs)
            logs = [directory / (f"faki-{name}" if (directory / name).exists() else name) for name in LOG_FILENAMES]
            outcome = self._execute(argv, directory, logs, task) or self._read_outputs(directory, task.shape)
            if outcome.failure is not None and _is_disk_full(self.directory):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(directory))
        except (CancelledError, OSError):  # an interrupt or a full disk is no failure of the member
            if self.keep == "failed":
                shutil.rmtree(directory, ignore_errors=True)
            raise
        if outcome.failure is not None:
            excerpts = format_log_excerpts(logs[::-1])
            self._keep_failure(task, directory, outcome.failure + excerpts, partial=False)
            log_paths = f"\nLogs: {logs[0]} and {logs[1]}" if directory.exists() else ""
            failure_type = MachineFailure if OUT_OF_MEMORY_PATTERN.search(excerpts) else type(outcome.failure)
            return Outcome(failure=failure_type(outcome.failure + log_paths + excerpts))
        if self.keep == "failed" and (count := int((~np.isfinite(outcome.outputs)).sum())):
            cause = f"the program gave NaN or infinity for {count:,} of its {outcome.outputs.size:,} outputs"
            self._keep_failure(task, directory, cause, partial=True)
        elif self.keep == "failed":
            shutil.rmtree(directory, ignore_errors=True)
        return outcome

    def _keep_failure(self, task: Task, directory: Path, cause: str, partial: bool) -> None:
        write_failure_note(FailedRun(task.round, task.member, directory, cause), self.start_time, partial)
        if self.keep == "failed":
            prune_failures(self.directory)

    def render(self, task: Task) -> tuple[list[str], dict[str, bytes]]:
        """Return a member's command line and the contents of its input files."""
        numbers = list(map(float, task.values.tolist()))
        parameters = {
            name: cast_if_integral(numbers[column]) if is_discrete else numbers[column]
            for name, column, is_discrete in self.columns
        }
        values: dict[str, float | int | str] = {**parameters, **self._build_context(task)}
        inputs = {name: template(values) for name, template in self.templates.items()}
        inputs[self.parameters] = format_parameter_file(self.parameters, parameters).encode()
        return [str(part) if isinstance(part, Path) else part.fill(values) for part in self.argv], inputs

    def _build_context(self, task: Task) -> dict[str, int | str]:
        seed = task.seed % (2**31 - 1) + 1  # a positive default integer in Fortran and C
        return {"FAKI_ROUND": task.round, "FAKI_MEMBER": task.member, "FAKI_SEED": seed, "FAKI_BASE": str(self.base)}

    def _write_input_files(self, directory: Path, inputs: Mapping[str, bytes]) -> None:
        for source in self.files:
            _copy_path(source, directory / source.name)
        for name in [*self.outputs, *inputs, NOTE_FILENAME]:  # a copied output must not be read as this member's
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).unlink(missing_ok=True)
        for name, data in inputs.items():
            with add_path_to_errors(directory / name):
                (directory / name).write_bytes(data)

    def _execute(self, argv: list[str], directory: Path, logs: list[Path], task: Task) -> Outcome | None:
        """Run the program, and return a failed outcome, or None if its exit code is 0."""
        argv = [str(directory / argv[0]), *argv[1:]]  # Windows does not look for a program in `cwd`
        context = {name: str(value) for name, value in self._build_context(task).items()}
        env = {**os.environ, "PWD": str(directory), **self.env, **context}
        with self._open_log(logs[0]) as stdout, self._open_log(logs[1]) as stderr:
            try:
                process = child_processes.start_process(
                    argv, cwd=directory, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                )
            except OSError as error:
                failure = f"the program could not be started ({error}); a script needs a valid #! line"
                return Outcome(failure=MachineFailure(failure) if is_machine_error(error) else failure)
            try:
                code = child_processes.call_with_timeout(process.wait, task.round_id, self.timeout)
            except TimeoutError as error:
                return Outcome(failure=MachineFailure(f"the program {error}"))
            finally:
                child_processes.release_process(process)
        # Even exit code 0 may come from a signal handler that left a partial output.
        child_processes.raise_if_cancelled(task.round_id)
        return build_exit_outcome("the program ended", code) if code else None

    def _open_log(self, path: Path) -> contextlib.AbstractContextManager[Any]:
        """Open a log, without a size limit if it is one of the outputs."""
        return path.open("wb") if path.name in self.outputs else open_capped_log(path)

    def _read_outputs(self, directory: Path, shape: tuple[int, ...] | None) -> Outcome:
        for name in self.outputs:
            if not ((directory / name).is_file() or (directory / name).is_dir()):  # reading a named pipe would block
                problem = (
                    f"{name} is a named pipe or a device"
                    if (directory / name).exists()
                    else f"the program wrote no {name}"
                )
                return Outcome(
                    failure=f"{problem}; its directory contains {', '.join(sorted(os.listdir(directory))[:20])}"
                )
        try:
            read = select_reader(self.read, self.observed)
            parts = {name: read(directory / name) for name in self.outputs}
            values, remarks = join_outputs(parts, shape, self.observed, self.expected)
        except Exception as error:
            return Outcome(failure=f"{', '.join(self.outputs)} could not be read: {type(error).__name__}: {error}")
        outcome = validate_outputs(values, shape, None)
        failure = outcome.failure and f"the program {outcome.failure}, in {', '.join(self.outputs)}"
        return replace(outcome, failure=failure, remarks=remarks)


@contextlib.contextmanager
def open_capped_log(
    path: Path, head_bytes: int = 9 * 10**6, tail_bytes: int = 10**6, drain_timeout_seconds: float = 2.0
) -> Iterator[int]:
    """Yield a file descriptor whose head is written to `path` as it arrives, and whose tail is written on exit.

    The wait for the pipe to close is limited, since a daemon that the program started may keep it open.
    """
    file = path.open("wb")  # before the program starts, since it may write or replace a file of this name
    source, sink = os.pipe()

    def copy_pipe() -> None:
        with open(source, "rb", buffering=0) as pipe, add_path_to_errors(path), file:
            total_bytes, tail = 0, bytearray()
            while chunk := pipe.read(2**16):
                head_capacity, total_bytes = max(0, head_bytes - total_bytes), total_bytes + len(chunk)
                file.write(chunk[:head_capacity])
                file.flush()
                tail += chunk[head_capacity:]
                del tail[:-tail_bytes]
                time.sleep(0.002 if len(chunk) < 2**10 else 0)  # to batch the lines of a program that flushes each one
            if (omitted_bytes := total_bytes - head_bytes - tail_bytes) > 0:
                file.write(f"\n[faki left out {omitted_bytes:,} bytes of this log here]\n".encode())
            file.write(tail)

    copying = child_processes.start_thread(copy_pipe)
    try:
        yield sink
    finally:
        os.close(sink)
        wait([copying], drain_timeout_seconds)
    if copying.done():
        copying.result()


def _is_disk_full(directory: Path, min_free_bytes: int = 2**16) -> bool:
    usage = shutil.disk_usage(directory)
    return usage.free < min(min_free_bytes, usage.total)  # some network file systems report 0 for both


def _copy_path(source: Path, target: Path, copy_file: Callable[[Path, Path], object] = shutil.copy) -> None:
    """Copy a file or a directory. `shutil.copytree` would hide the errno of a full disk."""
    if source.is_dir():
        target.mkdir()
        for entry in source.iterdir():
            _copy_path(entry, target / entry.name, shutil.copy2)
    else:
        copy_file(source, target)


def _create_run_directory(parent: Path, name: str) -> Path:
    """Create a directory with an unused name, so that no log is overwritten and no stale output is read."""
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        directory = parent / (name if attempt == 1 else f"{name}.{attempt}")
        with contextlib.suppress(FileExistsError):
            directory.mkdir()
            break
    return directory
