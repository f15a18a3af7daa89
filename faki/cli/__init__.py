"""The `faki` command: parse the arguments, run one command, and convert an exception to a message and a status."""

import io
import logging
import os
import pkgutil
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from faki.checkpoints.locks import LockHeldError
from faki.cli.arguments import ExitCode, parse_arguments
from faki.errors import InversionWarning, ModelError
from faki.numerics.limits import is_out_of_memory
from faki.storage.atomic_files import DISK_FULL_ERRNOS


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the terminal's code page
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    resume_hint = "; the same command resumes the run" if arguments.command == "run" else ""
    try:
        with _handle_warnings_and_sigterm():
            return _run_command(arguments)
    except BrokenPipeError:  # as in `faki status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.INTERRUPTED
    except KeyboardInterrupt:
        status, message = ExitCode.INTERRUPTED, f"interrupted{resume_hint}"
    except LockHeldError as error:
        status, message = ExitCode.BUSY, f"{error} `faki status` shows its progress."
    except ModelError as error:
        status, message = ExitCode.MODEL_FAILED, str(error)
    except OSError as error:
        advice = f". Free some space, or raise the quota or the limit{resume_hint}" * (error.errno in DISK_FULL_ERRNOS)
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        status, message = ExitCode.BAD_INPUT, cause + advice
    except (ValueError, ImportError) as error:  # the latter names the extra to install
        status, message = ExitCode.BAD_INPUT, str(error)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        status, message = ExitCode.BAD_INPUT, f"out of memory. Use fewer members, draws or outputs{resume_hint}"
    print(f"faki: {message}", file=sys.stderr)  # the memory that the traceback referenced has been released
    return status


def _run_command(arguments: Namespace) -> int:
    """Import only the command's module. An invalid project is reported before that loads torch."""
    if arguments.command in ("run", "ask", "tell"):
        from faki.cli.project import Project

        arguments.project = Project(arguments.project)
    status = pkgutil.resolve_name(f"faki.cli.{arguments.handler}")(arguments)
    sys.stdout.flush()
    return status or ExitCode.SUCCESS


@contextmanager
def _handle_warnings_and_sigterm() -> Iterator[None]:
    """Print each warning as one line. A batch queue's SIGTERM acts like Ctrl-C, which keeps what has finished."""
    from faki.models.child_processes import Terminated

    def raise_terminated(*_: object) -> None:
        raise Terminated

    logger, handler = logging.getLogger("faki"), logging.StreamHandler(sys.stderr)
    handler.setLevel(logging.WARNING)
    handler.setFormatter(logging.Formatter("faki: warning: %(message)s"))
    with warnings.catch_warnings(action="default", category=InversionWarning), ExitStack() as stack:
        warnings.showwarning = lambda message, *_, **__: print(f"faki: warning: {message}", file=sys.stderr)
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, raise_terminated))
        yield
