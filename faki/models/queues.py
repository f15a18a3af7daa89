"""Job options and job ID formats for each batch queue, where dask-jobqueue's defaults are insufficient."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

Options = dict[str, Any]  # the arguments of a dask-jobqueue job

_MEMORY = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(?:i?b)?\s*", re.IGNORECASE)
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+):(\d+):(\d+)")


class Queue(NamedTuple):
    """A type of batch queue. `adapt` builds its job options from the user's options and the log directory."""

    cluster_class: str
    job_id: str  # a regular expression for the ID in the submit command's output
    adapt: Callable[[Options, Path], Options]


def parse_memory(text: str) -> int:
    """Parse a size such as "4GB" to bytes. Units are powers of 1,024, as in batch queues."""
    if not (match := _MEMORY.fullmatch(text)) or not float(match[1]):
        raise ValueError(f'memory needs a unit and a number above 0, like "4GB", not {text!r}')
    return math.ceil(float(match[1]) * 1024 ** ("kmgt".index(match[2].lower()) + 1))


def parse_job_id(kind: str, output: str) -> tuple[str, str | None] | None:
    """Parse the ID of a submitted job, and its Slurm cluster if the output names one."""
    bare_id_pattern = r"^(?P<id>\d+)(?:;(?P<cluster>\S+))?\s*$"  # as with --parsable or -terse
    for pattern in (QUEUES[kind].job_id, bare_id_pattern):
        if matches := list(re.finditer(pattern, output, re.MULTILINE)):
            return matches[-1]["id"], matches[-1].groupdict().get("cluster")
    return None


def _add_directives(options: Options, *directives: str) -> Options:
    """Prepend `directives`, so that the user's take precedence."""
    return options | {"job_extra_directives": [*directives, *options.get("job_extra_directives", ())]}


def _format_walltime(options: Options, pattern: str) -> Options:
    """Reformat a walltime like 1-12:00:00 or 01:30:00 with `pattern`, and leave any other format unchanged."""
    if not (match := _WALLTIME.fullmatch(options["walltime"])):
        return options
    days, hours, minutes, seconds = map(int, match.groups("0"))
    seconds += 60 * (minutes + 60 * (hours + 24 * days))
    minutes, seconds = divmod(seconds, 60) if "{s" in pattern else (math.ceil(seconds / 60), 0)
    return options | {"walltime": pattern.format(h=minutes // 60, m=minutes % 60, s=seconds)}


def _adapt_slurm(options: Options, logs: Path) -> Options:
    """Request a task for each core, all on one node, since MPI launchers count tasks as their slots.

    The user's own directives for memory or tasks replace these, as Slurm would reject or multiply them.
    """
    user_options, mebibytes = (
        " ".join(["", *options.get("job_extra_directives", ())]),
        math.ceil(options["memory"] / 2**20),
    )
    defaults = {"job_mem": f"{mebibytes}M" if mebibytes % 1024 else f"{mebibytes // 1024}G"}
    skipped = [*options.get("job_directives_skip", ()), *["--mem="] * ("--mem-per-" in user_options)]
    directives = [f'--output="{str(logs).replace("%", "%%")}/job-%j.log"', "--no-requeue", "--nodes=1"]
    if re.search(r" (-n|--ntasks)", user_options):
        skipped += ["-n 1", *["--cpus-per-task"] * ("job_cpu" not in options)]
    elif "job_cpu" not in options and not re.search(r" (-c|--cpus-per-task)", user_options):
        skipped += ["-n 1", "--cpus-per-task"]
        directives.append(f"--ntasks={options['cores']}")
    python = f"exec {options['python']}"  # or a worker can outlive its job's shell, and the job
    return _add_directives(defaults | options | {"job_directives_skip": skipped, "python": python}, *directives)


def _adapt_pbs(options: Options, logs: Path) -> Options:
    return _add_directives(_format_walltime(options, "{h:02}:{m:02}:{s:02}"), f'-o "{logs}/"', f'-e "{logs}/"')


def _adapt_sge(options: Options, logs: Path) -> Options:
    """The names of the parallel environment and the memory resource vary by site, so the user's replace these."""
    user_options = " ".join([options.get("resource_spec") or "", *options.get("job_extra_directives", ())])
    cores = [f"-pe smp {options['cores']}"] if options["cores"] > 1 and "-pe " not in user_options else []
    per_core = math.ceil(options["memory"] / options["cores"] / 2**20)
    memory = [] if re.search(r"(mem|rss|h_data)\w*=", user_options) else [f"-l mem_free={per_core}M"]
    return _add_directives(_adapt_pbs(options, logs), *cores, *memory)


def _adapt_lsf(options: Options, logs: Path) -> Options:
    return _add_directives(_format_walltime(options, "{h:02}:{m:02}"), f'-o "{logs}/job-%J.log"')


def _adapt_oar(options: Options, logs: Path) -> Options:
    streams = (f'-O "{logs}/job-%jobid%.out"', f'-E "{logs}/job-%jobid%.err"')
    return _add_directives(_format_walltime(options, "{h:02}:{m:02}:{s:02}"), *streams)


def _adapt_htcondor(options: Options, logs: Path) -> Options:
    """Directives are unquoted `key = value` pairs. Members run in the shared directory, and need little `disk`."""
    lines = [line.partition("=") for line in options.get("job_extra_directives", ())]
    if not all(sign for _, sign, _ in lines):
        raise ValueError('for HTCondor, each of job_extra_directives must be like "key = value"')
    directives = {key.strip(): value.strip() for key, _, value in lines}
    return {"disk": "1GB"} | options | {"log_directory": str(logs), "job_extra_directives": directives}


QUEUES = {
    "slurm": Queue("SLURMCluster", r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>\S+))?", _adapt_slurm),
    "pbs": Queue("PBSCluster", r"^(?P<id>\d+)\.[A-Za-z][\w.-]*\s*$", _adapt_pbs),
    "sge": Queue("SGECluster", r"Your job (?P<id>\d+)", _adapt_sge),
    "lsf": Queue("LSFCluster", r"Job <(?P<id>\d+)>", _adapt_lsf),
    "htcondor": Queue("HTCondorCluster", r"submitted to cluster (?P<id>\d+)", _adapt_htcondor),
    "oar": Queue("OARCluster", r"OAR_JOB_ID=(?P<id>\d+)", _adapt_oar),
    "moab": Queue("MoabCluster", r"^(?:[A-Za-z]\w*\.)?(?P<id>\d+)(?:\.[A-Za-z][\w.-]*)?\s*$", _adapt_pbs),
}
