import json
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal


def save_lines(lines, name="out.csv", encoding="utf-8"):
    Path(name).write_text("\n".join(lines) + "\n", encoding=encoding)
    return name


def test_ask_and_tell_match_run_whatever_order_of_rows(faki, line):
    Path("direct.toml").write_text(Path("faki.toml").read_text())
    faki("run", "direct.toml")
    earlier = []
    while (asked := faki("ask")).status == 0:
        header, *rows = line.compute_output_lines()
        spreadsheet = [row.replace(",", ";").replace(".", ",").upper() for row in ["Results", header, *rows[:4:-1]]]
        files = save_lines(spreadsheet, "a.csv", "utf-16"), save_lines([header, *earlier, *rows[:5]], "b.csv")
        assert faki("tell", *files).status == 0
        earlier += rows
    assert asked.status == 3
    assert_array_equal(line.read_posterior(), line.read_posterior("direct-run"))
    assert "has ended" in faki("tell", "b.csv").err


def test_status_and_report_before_first_round(faki, line):
    faki("ask")
    progress = json.loads(faki("status", "--json").out)
    assert (progress["verdict"], progress["members"], progress["model_runs"]) == ("unreliable", 12, 0)
    assert "so far is unreliable" in faki("status").out


def test_unseeded_run_asks_for_same_members_again(faki, line):
    line.edit("seed = 3", "")
    faki("ask", "-o", "first.csv")
    faki("ask", ".", "-o", "second.csv")
    assert Path("first.csv").read_text() == Path("second.csv").read_text()


def test_round_cannot_be_told_twice(faki, line):
    faki("ask")
    assert faki("tell", ".", save_lines(line.compute_output_lines())).status == 0
    status, _, err = faki("tell", "faki.toml", "out.csv")
    assert status == 2 and "told already" in err


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (lambda lines: lines[:-1], 2, "no row for 1 member, starting at r0m11"),
        (lambda lines: [*lines, lines[3]], 2, "line 14: 'r0m2' is repeated"),
        (lambda lines: [*lines, "r0m12,1,2,3"], 2, "line 14: 'r0m12' is repeated, or is not among this round's ids"),
        (lambda lines: [*lines, "r1m0,1,2,3"], 2, "line 14: 'r1m0' is repeated, or is not among this round's ids"),
        (lambda lines: [lines[0].replace("at_2", "ta_2"), *lines[1:]], 2, "is 'ta_2' meant to be 'at_2'?"),
        (lambda lines: [lines[0], *(row.split(",")[0] + ",,," for row in lines[1:])], 1, "12 of 12 members failed"),
    ],
)
def test_invalid_outputs_leave_run_unchanged(faki, line, change, status, message):
    faki("ask")
    before = Path("faki-run/checkpoint.npz").read_bytes()
    outcome = faki("tell", save_lines(change(line.compute_output_lines())))
    assert outcome.status == status and message in outcome.err
    assert Path("faki-run/checkpoint.npz").read_bytes() == before


def test_failed_members(faki, line):
    faki("ask")
    assert (
        "used 10 of 12"
        in faki("tell", "--absent-failed", save_lines([*line.compute_output_lines()[:-2], "r0m11,NA,NA,NA"])).out
    )
    assert json.loads(faki("status", "--json").out)["failed"] == 2


def test_ambiguous_decimal_mark_requires_option(faki, line):
    faki("ask")
    save_lines(["member;at_0;at_1;at_2", *(f"r0m{member};1,{member:03d};2;3" for member in range(12))])
    assert "line 2: '1,000' could be 1000 or 1" in faki("tell", "out.csv").err
    assert faki("tell", "--decimal", ",", "out.csv").status == 0


def test_missing_observation_is_reported(faki, line):
    line.edit("2.6", "n/a", "data.csv")
    assert "at_1" in faki("run").out


def test_commands_before_run(faki, line):
    assert faki("status").out == "faki.toml: not started\n"
    assert "`faki ask` starts one" in faki("tell", "data.csv").err
    assert "no run" in faki("report").err
    assert "`faki init`" in faki("run", "elsewhere").err
    assert "is a file of the project" in faki("ask", "-o", "faki.toml").err
    assert "is a directory" in faki("ask", "-o", ".").err
    assert not Path("faki-run").exists()
