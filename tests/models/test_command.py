import csv
import json
import os
import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

from faki.models import command
from faki.models.evaluate import evaluate
from faki.models.tasks import MachineFailure, Round

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the test programs are shell scripts")

MEMBERS = np.array([[0.1, 1 / 3], [-2.5e-300, 1e22], [4.0, 5.0]])
COPY = "awk '{print $NF}' parameters.txt > output.txt"


@pytest.fixture(autouse=True)
def use_directory_with_special_characters(tmp_path, monkeypatch):
    (tmp_path / "my {{model}} é").mkdir()
    monkeypatch.chdir(tmp_path / "my {{model}} é")


def run(model, names=("a", "b"), seed=1, **options):
    return evaluate(model, MEMBERS, Round(3, seed, names, **options))


def make_shell_model(script, **options):
    return command(["sh", "-c", script], **options)


def write(name, text):
    with open(name, "wb") as file:
        file.write(text if isinstance(text, bytes) else text.encode())


def read_member_file(name, member="0000"):
    with open(f"runs/round-003/member-{member}/{name}", "rb") as file:
        return file.read()


def test_values_round_trip_exactly_and_logs_are_kept():
    outputs, failures, _ = run(make_shell_model(f"echo out $FAKI_ROUND $FAKI_MEMBER; echo err >&2; {COPY}", workers=2))
    assert np.array_equal(outputs, MEMBERS)
    assert not failures
    assert read_member_file("parameters.txt") == b"a 0.1\nb 0.3333333333333333\n"
    assert (read_member_file("stdout.log", "0002"), read_member_file("stderr.log")) == (b"out 3 2\n", b"err\n")


def test_names_and_arguments_are_not_interpreted():
    names = ["$(touch hacked); x", 'k, "{{b}}"']
    model = command(["printf", "%s", "; touch hacked {{$(touch hacked); x}}"], parameters="p.csv")
    run(model, names)
    assert read_member_file("stdout.log") == b"; touch hacked 0.1"
    assert next(csv.reader(read_member_file("p.csv").decode().splitlines())) == names
    assert set(os.listdir("runs/round-003/member-0000")) == {"p.csv", "stderr.log", "stdout.log", "faki-failure.json"}


def test_json_parameters_with_custom_reader_and_several_outputs():
    model = make_shell_model(
        "cp in/p.json out/first; echo '{\"c\": 7}'",
        parameters="in/p.json",
        output=["out/first", "stdout.log"],
        read=lambda path: list(json.loads(path.read_text()).values()),
    )
    assert np.array_equal(run(model).outputs, np.column_stack([MEMBERS, [7, 7, 7]]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_template_preserves_bytes_outside_placeholders(encoding):
    write("model.tpl", '°C {x}\r\n{{ a }}|{{µ:10.3e}}|{{{FAKI_MEMBER}}} {{"{{"}}1}}\r\n'.encode(encoding))
    run(make_shell_model(COPY, templates={"model.in": "model.tpl"}), ["a", "µ"])
    assert read_member_file("model.in") == "°C {x}\r\n0.1| 3.333e-01|{0} {{1}}\r\n".encode(encoding)


def test_unknown_placeholder_is_rejected_before_any_run():
    write("model.tpl", "{{rate}}\n{{Decya}}")
    with pytest.raises(ValueError, match=r"model.tpl, line 2: \{\{Decya\}\} .* did you mean 'decay'\?"):
        run(make_shell_model(COPY, templates={"model.in": "model.tpl"}), ["rate", "decay"])
    assert not os.path.exists("runs")


def test_program_and_script_resolve_against_base(tmp_path, monkeypatch):
    base = os.getcwd()
    write("model.py", "print(2)")
    write("model", '#!/bin/sh\ncat "$FAKI_BASE/number"')
    write("number", "3")
    os.chmod("model", 0o755)
    monkeypatch.chdir(tmp_path)
    for argv, value in (([sys.executable, "-S", "model.py"], 2), (["./model"], 3), (["model"], 3)):
        assert run(command(argv, base=base, output="stdout.log")).outputs.tolist() == [[value]] * 3


def test_member_file_is_not_resolved_as_script():
    write("parameters.txt", "a 8\nb 9\n")
    assert np.array_equal(run(command(["cp", "parameters.txt", "output.txt"])).outputs, MEMBERS)


@pytest.mark.parametrize("argv", [["model/run.sh"], ["sh", "./model/run.sh"]])
def test_script_in_copied_directory_runs_from_member_copy(argv):
    os.mkdir("model")
    write("model/run.sh", '#!/bin/sh\ncd "$(dirname "$0")" && cp input.txt output.txt\n')
    os.chmod("model/run.sh", 0o755)
    write("model/input.txt", "-1")
    write("input.tpl", "{{a}}")
    model = command(argv, files=["model"], templates={"model/input.txt": "input.tpl"}, output="model/output.txt")
    assert model([[2.0], [3.0]], names=["a"]).tolist() == [[2.0], [3.0]]
    assert sorted(os.listdir("model")) == ["input.txt", "run.sh"]


def test_template_function_gets_only_values_of_members():
    templates = {"input.txt": lambda values: str(1 / values["a"]).encode()}
    model = command(["cat", "input.txt"], templates=templates, output="stdout.log", names=["a"])
    assert model([[2.0], [4.0]]).tolist() == [[0.5], [0.25]]


def test_integer_format_is_accepted_only_for_integer_parameter():
    model = command(["echo", "{{n:5d}}"], output="stdout.log", names=["n"])
    assert evaluate(model, np.array([[7.0]]), Round(0, 0, ["n"], integers=["n"])).outputs.tolist() == [[7.0]]
    with pytest.raises(ValueError, match="format that does not suit"):
        evaluate(model, np.array([[7.0]]), Round(0, 0, ["n"]))


def test_copied_files_are_private_and_stale_output_is_removed():
    os.mkdir("case")
    write("case/count", "1\n")
    write("case/output.txt", "99\n")
    script = "echo 2 >> case/count; [ $FAKI_MEMBER = 1 ] || cp case/count case/output.txt"
    outputs, failures, _ = run(make_shell_model(script, files=["case"], output="case/output.txt"))
    assert outputs[[0, 2]].tolist() == [[1, 2], [1, 2]]
    assert "wrote no case/output.txt" in failures[1]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (f"{COPY}; echo diverged >&2; exit 3", r"exit code 3\n.*stderr.log ends with:\n  diverged"),
        ("kill -KILL $$", r"exit code -9 \(SIGKILL\)"),
        ("touch result.txt", "wrote no output.txt; its directory contains .*result.txt"),
        ("mkfifo output.txt", "output.txt is a named pipe"),
        ("echo 1 > output.txt", r"shape \(1,\) where \(2,\) was expected"),
        ("printf '1\\n2x3\\n' > output.txt", "output.txt could not be read"),
    ],
)
def test_failure_reports_cause_and_logs(fault, reason):
    outputs, failures, _ = run(
        make_shell_model(f"if [ $FAKI_MEMBER = 1 ]; then {fault}; else {COPY}; fi", keep="failed"), shape=(2,)
    )
    assert list(failures) == [1]
    assert re.search(reason, failures[1], re.DOTALL)
    assert os.path.abspath("runs/round-003/member-0001") in failures[1]
    assert np.array_equal(outputs[[0, 2]], MEMBERS[[0, 2]])
    assert all(name.startswith("member-0001") for name in os.listdir("runs/round-003"))


def test_retry_uses_new_directory_and_same_seed():
    script = 'echo $FAKI_SEED; case "$PWD" in *.2) echo {{FAKI_SEED}} > output.txt;; esac'
    outputs, _, _ = run(make_shell_model(script, retries=1))
    assert outputs[0, 0] == int(read_member_file("stdout.log")) == int(read_member_file("stdout.log", "0000.2"))
    assert len(set(outputs.ravel())) == 3
    assert outputs.max() < 2**31


def test_timeout_kills_children_that_ignore_sigterm():
    child = """case "$PWD" in *0000) trap '' TERM;; esac; exec sleep 1000"""  # only in the first attempt
    script = f"if [ $FAKI_MEMBER = 0 ]; then ({child}) & echo $! $$; wait; fi; {COPY}"
    with ThreadPoolExecutor(2) as executor:
        _, failures, _ = run(make_shell_model(script, timeout=1, executor=executor))
    assert list(failures) == [0]
    assert "timed out after 1 s" in failures[0]
    for pid in map(int, read_member_file("stdout.log").split()):
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("options", "threads"),
    [({}, 64), ({"workers": 2}, 1), ({"workers": 2, "threads": 3}, 3), ({"env": {"OMP_NUM_THREADS": 5}}, 5)],
)
def test_threads_are_limited_in_parallel_programs(monkeypatch, options, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert run(make_shell_model("echo $OMP_NUM_THREADS > output.txt", **options)).outputs.tolist() == [[threads]] * 3


def test_direct_calls_count_rounds_and_read_data_frame_names():
    model = command(["echo", "{{FAKI_ROUND}}", "{{k}}"], output="stdout.log")
    members = pd.DataFrame({"k": [1.5]})
    assert [model(members).tolist() for _ in range(2)] == [[[0, 1.5]], [[1, 1.5]]]
    with pytest.raises(ValueError, match="1 names for 2 parameters"):
        make_shell_model(COPY, names=["k"])(MEMBERS)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"argv": "sh model.sh"}, TypeError, "must be a list"),
        ({"argv": []}, ValueError, "empty"),
        ({"argv": ["sh model.sh"]}, ValueError, "item of its own"),
        ({"argv": ["./plain"]}, ValueError, "not executable"),
        ({"argv": ["echo", "{{a:5s}}"], "names": ["a"]}, ValueError, "format"),
        ({"output": "../shared.txt"}, ValueError, "inside the member's directory"),
        ({"output": "parameters.txt"}, ValueError, "used twice"),
        ({"output": []}, ValueError, "at least one"),
        ({"templates": "plain"}, TypeError, "must map"),
        ({"templates": {"in": "plain"}}, ValueError, "no placeholder"),
        ({"templates": {"in": "absent"}}, ValueError, "not found"),
        ({"files": ["."]}, ValueError, "contains their directories"),
        ({"names": ["a", "a"]}, ValueError, "must differ"),
        ({"names": ["a\nb"]}, ValueError, "one line"),
        ({"keep": "none"}, ValueError, "'all' or 'failed'"),
    ],
)
def test_invalid_arguments_are_rejected(options, error, message):
    write("plain", "text")
    with pytest.raises(error, match=message):
        command(**{"argv": ["true"], **options})


def test_flat_outputs_take_shape_of_data():
    model = command(["echo", "1 2 3 4 5 6"], output="stdout.log")
    assert run(model, shape=(2, 3)).outputs.tolist() == [[[1, 2, 3], [4, 5, 6]]] * 3


@pytest.mark.parametrize(("code", "attempts"), [(137, 2), (143, 2), (139, 1), (1, 1)])
def test_kill_behind_wrapper_script_is_retried(code, attempts):
    failures = run(make_shell_model(f"exit {code}")).failures
    assert len(os.listdir("runs/round-003")) == attempts * len(MEMBERS)
    assert ("a shell's code for SIG" in failures[0]) == (code > 128)


@pytest.mark.parametrize("script", ["exit 124", "echo fork: Cannot allocate memory >&2; exit 1"])
def test_program_that_reports_timeout_or_lack_of_memory_is_machine_failure(script):
    assert isinstance(run(make_shell_model(script)).failures[0], MachineFailure)
    assert not isinstance(run(make_shell_model(f"({script}) 2>/dev/null || exit 1")).failures[0], MachineFailure)


def test_copied_program_starts_by_absolute_path():
    write("model", "#!/bin/sh\necho $0 >&2; echo 1 > output.txt")
    os.chmod("model", 0o755)
    run(command(["./model"], files=["model"]))
    assert read_member_file("stderr.log").decode().strip() == os.path.abspath("runs/round-003/member-0000/model")


def test_discrete_parameters_are_written_as_integers():
    model = command(["echo", "{{n}} {{n:3d}} {{n:.1f}} {{x}}"], output="stdout.log")
    evaluate(model, np.array([[3.0, 2.0]]), Round(3, 1, ["n", "x"], integers=["n"]))
    assert (read_member_file("stdout.log"), read_member_file("parameters.txt")) == (
        b"3   3 3.0 2.0\n",
        b"n 3\nx 2.0\n",
    )


@pytest.mark.parametrize(("key", "names"), [("c", ["a", "b", "c"]), ("b", ["p.json[a]", "p.json[b]", "q.json[b]"])])
def test_reader_names_outputs_and_callable_template_writes_file(key, names):
    model = make_shell_model(
        "cp in.json p.json; cp other.json q.json",
        parameters="in.json",
        templates={"other.json": lambda values: json.dumps({key: values["FAKI_MEMBER"]}).encode()},
        output=["p.json", "q.json"],
        read=lambda path: json.loads(path.read_text()),
    )
    evaluation = run(model, shape=(1,))
    assert evaluation.names == names
    assert np.array_equal(evaluation.outputs, np.column_stack([MEMBERS, range(3)]))


def test_text_columns_beside_observed_outputs_are_skipped():
    model = make_shell_model("printf 'run,flow,status,head,level\\nfirst,2.5,ok,1.5,7' > output.txt")
    evaluation = run(model, observed=["head", "flow"], shape=(2,))
    assert dict(zip(evaluation.names, evaluation.outputs[0], strict=True)) == {"head": 1.5, "flow": 2.5, "level": 7}


def test_program_model_can_be_pickled():
    assert np.array_equal(run(pickle.loads(pickle.dumps(make_shell_model(COPY, workers=2)))).outputs, MEMBERS)


def test_default_parameter_file_does_not_overwrite_copied_file():
    write("parameters.txt", "2")
    with pytest.raises(ValueError, match=r"would overwrite.*parameters\.txt.*another name"):
        command(["true"], files=["parameters.txt"])
    model = command(["cp", "parameters.txt", "output.txt"], files=["parameters.txt"], parameters="values.txt")
    assert run(model).outputs.tolist() == [[2]] * 3


@pytest.mark.parametrize("name", ["stdout.log", "stderr.log"])
def test_log_does_not_overwrite_copied_file(name):
    write(name, "2")
    assert (
        run(make_shell_model(f"echo 7; echo 7 >&2; cp {name} output.txt", files=[name])).outputs.tolist() == [[2]] * 3
    )
    assert read_member_file(f"faki-{name}") == b"7\n"
