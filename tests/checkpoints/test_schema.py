"""The schema is complete, its stored names stay as they are, and it holds all that a run depends on.

`python -m tests.checkpoints.test_schema` writes the files that `format-5` lacks. A released one is never written again.
"""

import runpy
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import faki
from faki.checkpoints import archive, checkpoint, schema
from faki.loop.transitions import PHASES
from tests.test_devices import reduce_iteration_counts  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

DIRECTORY = Path(__file__).parent / "format-5"
PROBLEMS = runpy.run_path(str(Path(__file__).parent / "32989f8" / "problems.py"))["PROBLEMS"]
PROBLEMS["simulation"] = replace(PROBLEMS["simulation"], settings={"emulator": "auto", "max_evaluations": 300})
PROBLEMS["modes"] = replace(
    PROBLEMS["emulation"],
    member_count=12,
    y=[2.2, 0.3],
    settings={"emulator": "auto", "draws": 100},
    response=lambda x: np.column_stack([abs(x[:, 0]), x[:, 1]]),
    noise_sd=0.02,
)

# File stem: its problem, its phase, and a type that it must hold. It is taken in the first such round.
FROZEN_RUNS = {
    "kalman": ("pooled", "kalman", "pooled_rounds"),
    "sweeps": ("sweeps", "sweeps", "response_surface"),
    "sweep_search": ("sweeps", "sweep_search", "mode"),
    "collection": ("sweeps", "collection", "pooled_draws"),
    "importance": ("sweeps", "importance", "importance_state"),
    "emulation": ("emulation", "emulation", "validation"),
    "emulation-correction": ("corrected", "emulation", "correction_state"),
    "emulator_search": ("modes", "emulator_search", "start_point"),
    "emulation-revision": ("modes", "emulation", "revision"),
    "emulation-model-noise": ("random", "emulation", "model_noise"),
    "forecast": ("forecasts", "forecast", "forecasts"),
    "correction_emulation": ("curved", "correction_emulation", "correction_start"),
    "pilot": ("simulation", "pilot", "kalman_state"),
    "simulation": ("simulation", "simulation", "conditional_density"),
    "simulation-finished": ("simulation", None, "audit"),
}
FROZEN_RESULTS = {"result-forecasts": "forecasts"}


def read_tree(path):
    return archive.read(path, torch.device("cpu"))


def list_nodes(node):
    """Every dict in a tree."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list | tuple) else ()
    return [node] * isinstance(node, dict) + [descendant for child in children for descendant in list_nodes(child)]


def list_types(path):
    return {node["$type"] for node in list_nodes(read_tree(path)) if "$type" in node}


def assert_contains(actual, expected, path=""):
    """`actual` has every value of the tree `expected`, to the last bit."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(actual[key], value, f"{path}.{key}")
    elif isinstance(expected, list | tuple):
        assert type(actual) is type(expected) and len(actual) == len(expected), path
        for index, pair in enumerate(zip(actual, expected, strict=True)):
            assert_contains(*pair, f"{path}[{index}]")
    elif type(actual) is not type(expected) or isinstance(expected, torch.Tensor) or actual != expected:
        np.testing.assert_array_equal(actual, expected, err_msg=path, strict=True)


@pytest.mark.parametrize("name", [*schema.TYPES, "result"])
def test_every_field_is_stored_or_declared_as_cache(name):
    cls, attributes = (faki.Result, schema.RESULT_ATTRIBUTES) if name == "result" else schema.TYPES[name]
    assert sorted(attributes.values()) == sorted(field.name for field in fields(cls) if field.init)


RARE_TYPES = {
    "descent": "start trial best damping step_count",
    "output_shear": "mean projection coefficients degree",
    "mode_partition": "slopes offsets",
}


def test_frozen_files_cover_every_phase_and_type():
    state_fields = {PHASES[phase].state_field for _, phase, _ in FROZEN_RUNS.values() if phase}
    assert state_fields | {"correction"} == {entry.state_field for entry in PHASES.values()}
    assert set().union(*map(list_types, DIRECTORY.glob("*.faki"))) | RARE_TYPES.keys() == schema.TYPES.keys()


@pytest.mark.parametrize("type_name", RARE_TYPES)
def test_rare_type_keeps_its_stored_names(type_name):
    """The frozen runs are too simple to hold one."""
    node = {"$type": type_name} | {name: index for index, name in enumerate(RARE_TYPES[type_name].split(), 1)}
    assert_contains(schema.encode_object(schema.decode(node)), node)


@pytest.mark.parametrize("stem", [*FROZEN_RUNS, *FROZEN_RESULTS])
def test_frozen_file_is_saved_again_under_same_names(stem, tmp_path):
    faki.load(DIRECTORY / f"{stem}.faki").save(tmp_path / "again")
    key = "state" if stem in FROZEN_RUNS else "result"
    assert_contains(read_tree(tmp_path / "again")[key], read_tree(DIRECTORY / f"{stem}.faki")[key])


@pytest.mark.usefixtures("reduce_iteration_counts")
@pytest.mark.parametrize("stem", [stem for stem, (_, phase, _) in FROZEN_RUNS.items() if phase])
def test_frozen_run_takes_its_pending_round(stem):
    name, phase, _ = FROZEN_RUNS[stem]
    run = PROBLEMS[name].start_run(DIRECTORY / f"{stem}.faki")
    assert run._state.phase == phase
    stored_count, parameters = run._state.evaluation_count, PROBLEMS[name].advance_run(run)
    np.testing.assert_array_equal(run.result().runs.parameters[stored_count:], parameters)


@pytest.mark.usefixtures("reduce_iteration_counts")
@pytest.mark.parametrize("name", PROBLEMS)
def test_run_resumed_in_any_round_repeats_next_state_bit_for_bit(name, tmp_path):
    problem, path = PROBLEMS[name], tmp_path / "run"
    run = problem.start_run()
    commit = checkpoint.create_committer(path, run._problem)
    commit(run._state)
    unvisited_phases = {phase for problem_name, phase, _ in FROZEN_RUNS.values() if problem_name == name} - {None}
    while not run.done:
        unvisited_phases.discard(run._state.phase)
        resumed = faki.load(path)
        np.testing.assert_array_equal(problem.advance_run(resumed), problem.advance_run(run))
        commit(run._state)
        resumed.save(tmp_path / "resumed")
        assert_contains(read_tree(tmp_path / "resumed")["state"], read_tree(path)["state"], f"round {run.round}")
    assert not unvisited_phases


@pytest.mark.parametrize("node", [{"$type": "later"}, {"$type": "request", "kind": "sweep", "later": 1}])
def test_unknown_type_or_field_is_refused(node):
    with pytest.raises(ValueError, match=r"\['later'\], from a newer faki"):
        schema.decode(node)


def test_object_outside_schema_is_refused_without_file(tmp_path):
    with pytest.raises(TypeError, match="A set cannot be saved"):
        archive.write(tmp_path / "run", {"state": {"value": {1}}})
    assert not list(tmp_path.iterdir())


def write_missing_files():
    for name, problem in PROBLEMS.items():
        cases = {stem: case[1:] for stem, case in FROZEN_RUNS.items() if case[0] == name}
        cases |= {stem: None for stem, source in FROZEN_RESULTS.items() if source == name}
        missing = {path: case for stem, case in cases.items() if not (path := DIRECTORY / f"{stem}.faki").exists()}
        run = problem.start_run()
        while missing:
            for path, case in list(missing.items()):
                if case is None and run.done:
                    run.result().save(path)
                elif case is not None and run._state.phase == case[0]:
                    run.save(path)
                    if case[1] not in list_types(path):
                        path.unlink()
            if missing := {path: case for path, case in missing.items() if not path.exists()}:
                problem.advance_run(run)


if __name__ == "__main__":
    write_missing_files()
