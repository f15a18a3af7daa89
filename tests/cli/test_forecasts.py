from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from faki.cli.project import Project
from faki.storage.table_layout import read_table


def assert_forecasts(line, positions):
    """On a straight line, the outputs that a Kalman step infers are the model's own."""
    table = read_table(Path("faki-run/forecasts.csv"), "name")
    assert table.read_labels("name") == [f"at_{x}" for x in positions]
    values = line.read_posterior() @ [positions, np.ones(len(positions))]
    expected = [values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.05, 0.5, 0.95], 0)]
    assert_allclose(table.read_numbers(["mean", "sd", "5%", "median", "95%"]).T, expected)


@pytest.mark.parametrize("table", [False, True])
def test_missing_values_and_other_names_are_forecasts(faki, line, table):
    line.edit("x = 2", "x = 4", "line.awk")
    line.edit("at_2,3.9", "at_2,3.9\nat_3,", "data.csv")
    if table:
        line.edit("END {", 'END { print "place height";', "line.awk")
        line.edit("output =", 'column = "height"\noutput =')
    status, out, _ = faki("run")
    assert status == 0 and "at_4" in out and "forecasts.csv" in out
    assert_forecasts(line, [3, 4])


def test_tell_takes_other_columns_of_numbers_but_not_parameters_or_notes(faki, line):
    while faki("ask").status == 0:
        header, *rows = line.compute_output_lines()
        further = [2 * float(row.split(",")[3]) - float(row.split(",")[1]) for row in rows]
        rows = [f"{row},7,fine,{value!r}" for row, value in zip(rows, further, strict=True)]
        Path("out.csv").write_text("\n".join([f"{header},slope,note,at_4", *rows]))
        assert faki("tell", "out.csv").status == 0
    assert_forecasts(line, [4])


def test_report_takes_axis_and_groups_that_were_added_after_run(faki, line, monkeypatch):
    line.edit("x = 2", "x = 3", "line.awk")
    faki("run")
    rows = ["name,value,day,site", "at_0,0.9,2031-01-01,Upper", "at_1,2.6,2033-06-01,Upper", "at_2,3.9,2036-01-01,Weir"]
    Path("data.csv").write_text("\n".join(rows))
    line.edit('"data.csv"', '"data.csv"\naxis = "day"\ngroup = "site"')
    monkeypatch.setattr("faki.report.page.render_page", lambda *_, axis, groups, explained: f"{axis[1]} {groups}")
    assert faki("report")[::2] == (0, "")
    assert Path("faki-run/report.html").read_text() == "2033-06-01T00:00:00 ['Upper', 'Upper', 'Weir']"
    line.edit("2033-06-01", "01/06/2033", "data.csv")
    with pytest.raises(ValueError, match="line 3: '01/06/2033' could have the day or the month first"):
        Project(Path("faki.toml"))


def test_tables_of_forecasts_sensitivities_and_data_worth(faki, line):
    assert "no run" in faki("forecasts").err
    line.edit("x = 2", "x = 3", "line.awk")
    faki("run")
    assert faki("forecasts").out.splitlines()[1].startswith("at_3 ")
    assert faki("sensitivity", "at_3").out.splitlines()[1].startswith("slope ")
    assert faki("data-worth", ".", "at_3", "--sd", "0", "-o", "worth.csv").status == 0
    table = read_table(Path("worth.csv"), "name")
    sds, now = table.read_numbers(["sd"])[:, 0], (line.read_posterior() @ [3, 1]).std(ddof=1)
    assert sds.argmax() == 2 and (sds[:3] >= now).all() and sds[3] < 1e-6
    status, _, err = faki("sensitivity", "at_9")
    assert status == 2 and "no output named 'at_9'" in err


@pytest.mark.parametrize("settings", ["schedule = 2\nmax_iterations = 1", 'emulator = "auto"\nmax_evaluations = 12'])
def test_run_that_stops_at_cap_writes_forecasts_of_its_last_runs(faki, line, settings):
    line.edit("x = 2", "x = 3", "line.awk")
    line.edit("schedule = 2", settings)
    faki("ask")
    values = np.loadtxt("faki-run/members.csv", delimiter=",", skiprows=1, usecols=(1, 2)) @ [3, 1]
    assert "forecasts.csv" in faki("run").out
    table = read_table(Path("faki-run/forecasts.csv"), "name")
    assert_allclose(table.read_numbers(["mean", "sd"])[0], [values.mean(), values.std(ddof=1)])
    assert table.read_labels("source") == ["earlier"]
