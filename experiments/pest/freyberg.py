"""PEST++'s Freyberg example from the command line, with nothing edited after `faki init --pest`.

It needs mf6 and pyemu. The parts are `twins`, the fit and the forecasts for new truths;
`glm`, the case with a covariance and tied parameters; `reuse`, from imported runs; `times`; and `kill`.
Finished runs in --out are used again.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import faki
from experiments.harness.options import create_parser
from experiments.harness.tables import print_table
from experiments.problems.published import load_module
from faki.cli.arguments import ExitCode

_FAKI = [sys.executable, "-m", "faki"]
_DRAWS = 1000  # in the prior ensemble
_CONTROL_FILE = "freyberg6_run_ies.pst"
_CPU_SECONDS_FILE = "faki-cpu-seconds.txt"
_KALMAN_STEPS, _NEW_RUN_COUNT = 4, 100  # of the part `reuse`
_SCORED = 50  # samples that the true model is run on
_KILLED_AFTER = 175  # runs, which is the middle of the fourth round


def main() -> None:
    parts = ["twins", "glm", "reuse", "times", "kill"]
    options = create_parser(__doc__, seeds=5)
    options.add_argument("--parts", nargs="+", choices=parts, default=parts[:2])
    arguments = options.parse_args()
    if arguments.data is None or not shutil.which("mf6"):
        options.error("give --data, and put mf6 on the PATH")
    warnings.simplefilter("ignore", faki.InversionWarning)  # the tables give the verdicts
    problem, output_directory = load_module(arguments.data, "freyberg"), arguments.out.absolute()
    numbers = range(1, 2 if arguments.quick else arguments.seeds + 1)
    if "twins" in arguments.parts:
        print_table(
            ["Twin", "Model runs", "Verdict", "Mean phi", "Cover"], _score_twins(problem, output_directory, numbers)
        )
    if "glm" in arguments.parts:
        print_table(
            ["Case", "Model runs", "Verdict", "Outputs", "Phi shown", "True phi", "Ratio"],
            [_score_glm_case(problem, output_directory)],
        )
    if "reuse" in arguments.parts:
        print_table(["Samples", "Model runs", "Verdict", "Mean phi", "Cover"], _score_reuse(problem, output_directory))
    if "times" in arguments.parts:
        print_table(["Measure", "Value"], _measure_times(problem, output_directory, numbers[-1]))
    if "kill" in arguments.parts:
        print_table(
            ["Runs before the kill", "Runs in all", "Repeated", "Same posterior"],
            [_measure_kill(problem, output_directory)],
        )


def _score_twins(problem: Any, output_directory: Path, numbers: range) -> Iterator[list[object]]:
    scores = []
    for number in numbers:
        result = _fit_case(_write_twin(problem, output_directory / f"twin{number}", number))
        scores.append(_score_samples(problem, result, number))
        yield [number, result.n_evaluations, result.verdict, *scores[-1]]
    yield ["mean", "", "", *map(float, np.mean(scores, axis=0))]


def _score_glm_case(problem: Any, output_directory: Path) -> list[object]:
    """The published control file names an ensemble that is not distributed, so the copy names the covariance."""
    import pyemu

    directory = output_directory / "glm"
    control = directory / "freyberg6_run_glm.pst"
    if not directory.exists():
        _copy_case(problem.MODEL, directory)
        control.write_text(re.sub("ies_par_en.*", "parcov glm_prior.cov", control.read_text()))
    result, pst = _fit_case(control), pyemu.Pst(str(control))
    _run_faki("report", directory)
    table, data = pst.parameter_data.loc[problem.names], pst.observation_data
    parents = table.partied.where(table.partrans == "tied", table.parnme)
    ratios = table.parval1.to_numpy(float) / table.parval1[parents].to_numpy(float)
    samples = np.asarray(result.samples)[:_SCORED, [result.names.index(name) for name in parents]]
    true = problem.outputs(samples * ratios)[:, [problem.pst.obs_names.index(name) for name in result.output_names]]
    values, weights = (data[column][result.output_names].to_numpy(float) for column in ("obsval", "weight"))
    shown, exact = (
        float(np.mean((((outputs - values) * weights)[:, weights > 0] ** 2).sum(1)))
        for outputs in (np.asarray(result.outputs)[:_SCORED], true)
    )
    return [control.name, result.n_evaluations, result.verdict, result.output_source, shown, exact, shown / exact]


def _score_reuse(problem: Any, output_directory: Path) -> Iterator[list[object]]:
    """The runs of four plain Kalman steps from the first realisations, as the iterations of pestpp-ies."""
    directory, (truth, y) = output_directory / "reuse", problem.twin(1)
    control = directory / _CONTROL_FILE
    if not directory.exists():
        _copy_case(_write_twin(problem, output_directory / "twin1", 1).parent, directory)
    paths = [control.with_suffix(f".{number}.obs.csv") for number in range(_KALMAN_STEPS + 1)]
    if not paths[-1].exists():
        pending_paths = iter(paths)

        def run_iteration(logs: np.ndarray) -> np.ndarray:
            parameters, path = 10 ** logs.clip(problem.low, problem.high), next(pending_paths)
            outputs = pd.DataFrame(problem.outputs(parameters), columns=problem.pst.obs_names)
            pd.DataFrame(parameters, columns=problem.names).to_csv(
                path.with_name(path.name.replace(".obs.", ".par.")), index_label="real_name", float_format="%.6g"
            )
            outputs.to_csv(path, index_label="real_name")
            return outputs.to_numpy()[:, problem.observed]

        realisations = problem.parameters(np.random.default_rng(0).normal(size=(_SCORED, len(problem.names))))
        inversion = faki.EKI(run_iteration, problem.sd**2, schedule=_KALMAN_STEPS, seed=0)
        run_iteration(np.asarray(inversion.fit(np.log10(realisations), y).samples))
    imported = pd.read_csv(paths[-1], index_col=0).to_numpy()
    yield [
        "the last imported iteration",
        len(paths) * len(imported),
        "",
        *map(float, problem.score(imported, y, truth)),
    ]
    result = _fit_case(control, _NEW_RUN_COUNT)
    yield ["faki, with those as reuse", result.n_evaluations, result.verdict, *_score_samples(problem, result, 1)]


def _score_samples(problem: Any, result: faki.Result, number: int) -> list[float]:
    """The mean phi and the cover, from runs of the true model."""
    if result.output_source == "model":
        outputs = pd.DataFrame(result.outputs, columns=result.output_names)[problem.pst.obs_names].to_numpy()
    else:
        outputs = problem.outputs(np.asarray(result.samples)[:_SCORED])
    truth, y = problem.twin(number)
    return list(map(float, problem.score(outputs, y, truth)))


def _measure_times(problem: Any, output_directory: Path, number: int) -> Iterator[list[object]]:
    """The plain loop writes the input, runs MODFLOW and reads the output with pyemu, for members of that fit."""
    control = _write_twin(problem, output_directory / f"twin{number}", number)
    directory, result = control.parent, _fit_case(control)
    assert result.runs is not None
    members, start = np.asarray(result.runs.parameters)[::10], _get_cpu_seconds()
    problem.outputs(members)
    plain = (_get_cpu_seconds() - start) / len(members)
    total_seconds = float((directory / _CPU_SECONDS_FILE).read_text())
    yield ["A run in a plain loop, CPU s", plain]
    yield ["All of faki run for each model run, over that", total_seconds / result.n_evaluations / plain]
    torch = min(_time_command([sys.executable, "-c", "import torch"]) for _ in range(3))
    yield ["faki status, which does not import torch, CPU s", _time_command([*_FAKI, "status", str(directory)])]
    yield ["faki report less the import of torch, CPU s", _time_command([*_FAKI, "report", str(directory)]) - torch]
    yield ["The page, MB", (directory / "faki-run" / "report.html").stat().st_size / 1e6]


def _measure_kill(problem: Any, output_directory: Path) -> list[object]:
    control, directory = _write_twin(problem, output_directory / "twin1", 1), output_directory / "killed"
    uninterrupted = _fit_case(control)
    shutil.rmtree(directory, ignore_errors=True)
    _copy_case(control.parent, directory)
    _run_faki("init", directory, "--pest", directory / control.name)
    with subprocess.Popen([*_FAKI, "run", str(directory)], stdout=subprocess.DEVNULL) as process:
        while len(_list_finished_runs(directory)) < _KILLED_AFTER:
            if process.poll() is not None:
                raise RuntimeError("The run ended before it could be killed.")
            time.sleep(0.2)
        children = psutil.Process(process.pid).children(recursive=True)
        os.kill(process.pid, signal.SIGKILL)
    psutil.wait_procs(children, timeout=30)
    before = len(_list_finished_runs(directory))
    _run_faki("run", directory)
    counts = Counter(line[20:] for line in _list_finished_runs(directory))
    same = np.array_equal(np.asarray(_load_result(directory).samples), np.asarray(uninterrupted.samples))
    return [before, counts.total(), counts.total() - len(counts), same]


def _write_twin(problem: Any, directory: Path, number: int) -> Path:
    if not directory.exists():
        directory.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(
            [sys.executable, problem.__file__, directory, str(_DRAWS), str(number)], check=True, capture_output=True
        )
    return directory / _CONTROL_FILE


def _fit_case(control: Path, max_evaluations: int | None = None) -> faki.Result:
    directory, project = control.parent, control.with_name("faki.toml")
    if not project.exists():
        _run_faki("init", directory, "--pest", control)
        if max_evaluations is not None:
            project.write_text(re.sub(r"(?m)^(max_evaluations =).*", rf"\1 {max_evaluations}", project.read_text()))
    if not (directory / "faki-run" / "posterior.csv").exists():
        start = _get_cpu_seconds()
        _run_faki("run", directory)
        (directory / _CPU_SECONDS_FILE).write_text(str(_get_cpu_seconds() - start))
    return _load_result(directory)


def _load_result(directory: Path) -> faki.Result:
    run = faki.load(directory / "faki-run" / "checkpoint.npz")
    return run.result() if isinstance(run, faki.Run) else run


def _run_faki(*arguments: object) -> None:
    done = subprocess.run([*_FAKI, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode not in (ExitCode.SUCCESS, ExitCode.NOT_CONVERGED):
        raise RuntimeError(done.stderr)


def _list_finished_runs(directory: Path) -> list[str]:
    log = directory / "faki-run" / "members.log"
    return [line for line in log.read_text().splitlines() if line.endswith("finished")] if log.exists() else []


def _time_command(command: list[str]) -> float:
    start = _get_cpu_seconds()
    subprocess.run(command, check=True, capture_output=True)
    return _get_cpu_seconds() - start


def _get_cpu_seconds() -> float:
    """Of this process and of its finished descendants."""
    return sum(os.times()[:4])


def _copy_case(source: Path, directory: Path) -> None:
    """Without any project or run, and writable even if the source is not."""
    shutil.copytree(source, directory, ignore=shutil.ignore_patterns("faki*"), copy_function=shutil.copyfile)
    directory.chmod(0o755)


if __name__ == "__main__":
    main()
