"""What commit fd2c5f2 stored opens whole and resumes. These tests use only the public interface and the raw files."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import faki

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

STORED = Path(__file__).parent / "fd2c5f2"
script = runpy.run_path(str(STORED / "problems.py"))
PROBLEMS, RUNS, RESULTS = script["PROBLEMS"], script["RUNS"], script["RESULTS"]

# The release also marked Region as storable, but nothing that it stored held one: it was refitted from the failed runs.
CLASSES = {
    *("State", "Record", "Finding", "Drawn", "Outputs", "Store", "Steps"),
    *("Sweeps", "Guides", "Sieve", "Recent", "Tuning", "Collected", "Importance"),
    *("Emulation", "Trial", "Design"),
    *("Learning", "Density", "InputScale", "OutputScale", "Columns", "Audit"),
}
# What each file is there for: paths from its state to parts that are not empty.
HELD = {
    "kalman": ["steps"],
    "sweeps-tempered": ["proposals", "sweeps.log_ratio", "sweeps.guides.sieves.0", "sweeps.recent", "sweeps.tuning"],
    "sweeps-scouting": ["proposals", "sweeps.log_ratio", "sweeps.guides.sieves.1", "sweeps.scouts"],
    "sweeps-collecting": ["proposals", "sweeps.collected", "drawn.members"],
    "importance-pending": ["proposals", "importance.log_ratio"],
    "importance-finished": ["importance.estimate"],
    "emulation": ["proposals", "emulation.trials.0", "emulation.design", "emulation.memories.Gaussian process"],
    "emulation-failures": ["emulation.trials.1", "emulation.design.barred", "history.0.failed"],
    "emulation-network": ["emulation.design", "emulation.memories.network.weights", "runs.reused"],
    "emulation-fallen-back": ["fallback", "emulation.given_up", "sweeps.log_ratio", "runs"],
    "simulation": ["waiting_for", "simulation.density", "simulation.audit"],
}
# The keys that the manual gave.
EVIDENCE = {
    "kalman": ["direct"],
    "sweeps": ["direct", "importance", "importance_error"],
    "emulation": ["emulator", "emulator_error"],
}
AUDIT = {
    *("held_out", "miscalibration", "disagreement", "unexplained", "failures"),
    *("optimism", "drift", "unvisited", "typicality"),
}


def decode_node(node):
    if isinstance(node, list):
        return [decode_node(item) for item in node]
    if not isinstance(node, dict):
        return node
    return (
        tuple(decode_node(node["$tuple"]))
        if "$tuple" in node
        else {key: decode_node(item) for key, item in node.items()}
    )


def read_raw_content(file):
    return decode_node(script["document"](STORED / f"{file}.faki")["content"])


def collect_classes(node):
    if isinstance(node, dict):
        return collect_classes(list(node.values())) | ({node["$class"]} if "$class" in node else set())
    return set().union(*map(collect_classes, node)) if isinstance(node, list | tuple) else set()


def assert_same_fields(objects, stored):
    assert len(objects) == len(stored)
    for thing, fields in zip(objects, stored, strict=True):
        for name in fields.keys() - {"$class"}:
            np.testing.assert_equal(getattr(thing, name), fields[name], err_msg=name)


def assert_begins_with(runs, store):
    count = len(store["parameters"])
    np.testing.assert_array_equal(runs.parameters[:count], store["parameters"])
    np.testing.assert_array_equal(runs.outputs[:count], np.concatenate(store["blocks"]))


def assert_same_outputs(result, stored):
    if stored["rows"] is not None:
        rows = stored["rows"] if stored["basis"] is None else stored["rows"] @ stored["basis"]
        np.testing.assert_allclose(result.outputs, rows, atol=1e-12)
    assert result.output_source == stored["source"]


def is_exact(logs, problem):
    """To five standard errors of 200 draws, which is the fewest that any of the problems has."""
    mean, sd, _ = problem.exact()
    return (abs(logs.mean(0) - mean) < 0.35 * sd).all() and (abs(np.log(logs.std(0) / sd)) < 0.25).all()


def test_files_hold_every_class_that_release_stored():
    assert {path.stem for path in STORED.glob("*.faki")} == {*RUNS, *(f"result-{name}" for name in RESULTS)}
    assert collect_classes([read_raw_content(path.stem) for path in STORED.glob("*.faki")]) == CLASSES


@pytest.mark.parametrize("file", RUNS)
def test_file_was_taken_in_its_stage(file):
    for path in HELD[file]:
        part = read_raw_content(file)["state"]
        for key in path.split("."):
            part = part[int(key) if key.isdigit() else key]
        assert part.size if isinstance(part, np.ndarray) else part, path


@pytest.mark.parametrize("way", ["load", "checkpoint", "saved again"])
@pytest.mark.parametrize("file", RUNS)
def test_run_opens_whole(file, way, tmp_path):
    name, waiting_for = RUNS[file]
    problem, state = PROBLEMS[name], read_raw_content(file)["state"]
    path = shutil.copy(STORED / f"{file}.faki", tmp_path)
    if way == "saved again":
        faki.load(path).save(path)
    run = problem.start(path) if way == "checkpoint" else faki.load(path)
    assert isinstance(run, faki.Run)
    assert (run.round, run.beta, run.done) == (waiting_for, state["beta"], state["waiting_for"] is None)
    assert_same_fields(run.history, state["history"])
    if not run.done:  # the user may have these running, so they cannot be proposed anew
        pending = state["members"] if state["proposals"] is None else state["proposals"]
        np.testing.assert_allclose(np.log(run.ask()), pending, atol=1e-9)

    result, drawn = run.result(), state["drawn"]
    samples = state["members"] if drawn is None or drawn["members"] is None else drawn["members"]
    np.testing.assert_allclose(np.log(result.samples), samples, atol=1e-9)
    assert (result.y.tolist(), result.seed, len(result.prior_samples)) == (problem.y, 1, problem.members)
    assert result.names == run.names == read_raw_content(file)["problem"]["names"]
    if drawn is not None:
        assert_same_outputs(result, drawn["outputs"])
    if state["runs"] is not None:
        assert len(result.runs) == len(state["runs"]["parameters"])
        assert_begins_with(result.runs, state["runs"])
    if run.done:
        assert (result.evidence["importance"], result.evidence["importance_error"]) == state["importance"]["estimate"][
            :2
        ]


@pytest.mark.parametrize("file", RUNS)
def test_run_resumes_to_exact_posterior(file, tmp_path):
    name, state = RUNS[file][0], read_raw_content(file)["state"]
    problem = PROBLEMS[name]
    result = problem.played(faki.load(shutil.copy(STORED / f"{file}.faki", tmp_path))).result()
    assert result.converged and result.verdict != "unreliable"
    assert len(result.samples) == problem.settings.get("draws", problem.members)
    assert is_exact(np.log(result.samples), problem)
    assert_same_fields(result.history[: len(state["history"])], state["history"])
    if state["runs"] is not None:
        assert len(result.runs) == problem.reused + result.n_evaluations
        assert_begins_with(result.runs, state["runs"])
    for key in EVIDENCE.get(name, ()):
        assert result.evidence[key] == pytest.approx(0 if key.endswith("_error") else problem.exact()[2], abs=0.4), key
    assert name != "sweeps" or result.diagnostics["refinement"]["settled"]
    assert name != "simulation" or result.diagnostics["simulation"].keys() >= AUDIT


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_result_opens_whole(name, saved_again, tmp_path):
    stored, path = read_raw_content(f"result-{name}")["result"], shutil.copy(STORED / f"result-{name}.faki", tmp_path)
    if saved_again:
        faki.load(path).save(path)
    result = faki.load(path)
    assert isinstance(result, faki.Result)
    public = {key: value for key, value in stored.items() if not key.startswith("_")}
    assert_same_fields(result.history, public.pop("history"))
    assert_same_fields(result.findings, public.pop("findings"))
    assert_same_fields([result], [public])
    assert_same_outputs(result, stored["_outputs"])
    if stored["_store"] is not None:
        assert len(result.runs) == result.n_evaluations
        assert_begins_with(result.runs, stored["_store"])
    assert is_exact(np.log(result.samples), PROBLEMS[name]) and result.verdict in result.summary()


@pytest.mark.parametrize(("shift", "width"), [(0, 2), (0, 1.5), (0, 0.6), (0.6, 1)])
def test_wrong_posterior_is_noticed(shift, width):
    logs = np.log(faki.load(STORED / "result-sweeps.faki").samples)
    wrong = logs.mean(0) + shift * logs.std(0) + width * (logs - logs.mean(0))
    assert not is_exact(wrong, PROBLEMS["sweeps"])
