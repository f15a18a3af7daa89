import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from faki import InversionWarning, load
from faki.cli.distributions import build_distribution, read_distribution
from faki.cli.prior import Parameters
from faki.cli.project import Project, load_record
from faki.cli.project_file import Section


def load_project():
    return Project(Path("faki.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("members", "memebrs", "line 16: settings.memebrs is not a known key; did you mean 'members'?"),
        ("[noise]", "[Noise]", "line 8: Noise is not a known key; did you mean 'noise'?"),
        ("mean = 1", "maen = 1", "line 3: parameters.offset.maen is not a known key; did you mean 'mean'?"),
        ('"normal", mean = 1', '"nromal", mean = 1', "did you mean 'normal'?"),
        (", sd = 1 }", " }", "line 3: parameters.offset needs sd"),
        ("sd = 2", "sd = -2", "line 2: parameters.slope.sd must be greater than 0, not -2"),
        ("sd = 2", "sd = nan", "must be a finite number"),
        ("sd = 2", "sd = 2, low = 1, high = 0", "needs low below high"),
        ("sd = 2", "sd = [1, 2], size = 3", "one length"),
        ("sd = 2", "sd = [1, -2]", "parameters.slope.sd must be greater than 0, not -2"),
        ("sd = 2", "sd = 2, periodic = true", "slope.periodic must be False"),
        ('"normal", mean = 0, sd = 2', '"integer", low = 0.5, high = 2', "slope.low must be a multiple of 1"),
        (
            '"normal", mean = 0, sd = 2',
            '"multivariate_normal", mean = [0, 0], covariance = [[1, 2], [2, 1]]',
            "definite",
        ),
        ("[parameters]", '[parameters]\ng = "9.81"', "line 2: parameters.g must be a valid number"),
        ("sd = 2 }", 'sd = 2, size = 2 }\n"slope[0]" = 1', "'slope[0]'"),
        ("offset =", "Member =", "reserved for the column of member ids"),
        ("sd = 0.5", "sd = 0,5", "line 9, column 7"),
        ("sd = 0.5", "sd = 5D-1", "write numbers as"),
        ("sd = 0.5", 'sd = "0.5"', "A number takes no quotes"),
        ("sd = 0.5", "", "the noise is not given"),
        ("sd = 0.5", "sd = 0.5\nsimulated = true", "noise.sd is not a known key here; use simulated"),
        ("sd = 0.5", 'sd = { distribution = "normal", mean = 1, sd = 1 }', "lies between 0 and inf"),
        ('"data.csv"', "“data.csv”", "straight quotation marks"),
        ('"data.csv"', r'"C:\data.csv"', "write paths with /"),
        ('"data.csv"', r'"in\new.csv"', "write paths with /"),
        ('"data.csv"', '"Data.csv"', "does not exist; did you mean 'data.csv'?"),
        ('["awk", "-f", "line.awk", "parameters.txt"]', '"awk -f x"', 'must be a list, such as ["awk", "-f", "x"]'),
        ('"awk", "-f"', '"no-such-program", "-f"', "line 11: model cannot be used"),
        ("[settings]", "stragglers = 0.5\n[settings]", "line 11: model cannot be used: stragglers"),
        ("[settings]", "[cluster]\njobs = 2\n[settings]", "line 15: cluster cannot be used: a cluster needs memory"),
        ("members = 12", "members = true", "settings.members must be a valid integer, not True"),
        ("members = 12", "members = 10_000_000_000", "must be less than or equal to 1000000"),
        ("schedule = 2", "schedule = [0.5, 0.7]", "faki.toml: schedule must end at 1"),
        (
            "schedule = 2",
            'schedule = "bugdet"',
            "must be 'budget' or a valid integer or a valid list, not 'bugdet'; did",
        ),
        ("schedule = 2", 'schedule = [0.5, "1"]', "settings.schedule must be a valid number, not '1'"),
        ("{ distribution", "{ distrbution", "parameters.slope needs the key distribution"),
        ("[settings]", "env = { A = 1 }\n[settings]", "line 15: model.env must be a valid string, not 1"),
        ("[parameters]", "format = 2\nfuture = 1\n[parameters]", "upgrade faki"),
        ("[parameters]", '[files]\nencoding = "ansi?"\n[parameters]', "encoding='ansi?' is unknown"),
        ("[parameters]", "a = " + "[" * 5000 + "\n[parameters]", "not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_invalid_project_file_reports_key(faki, line, old, new, message):
    line.edit(old, new)
    status, _, err = faki("run")
    assert status == 2 and message in err


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
def test_project_file_from_windows(line, codec):
    clean = load_project()
    Path("faki.toml").write_bytes(("# Höhe\n" + Path("faki.toml").read_text()).replace("\n", "\r\n").encode(codec))
    assert (load_project().prior, load_project().settings) == (clean.prior, clean.settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\na,1\na,2", "line 3: the name 'a' is used twice"),
        ("name,value\na,1\nb,-9999", "line 3: -9999 often marks a missing value"),
        ("name,value\na,1\nb,inf", "line 3: the value is infinite"),
        ("name,value\na,1\nb,2\nTotal,3", "line 4: this row sums up"),
        ("name,value\na,NA", "every value is missing"),
        ("name,value,sd\na,1,1", "both give the noise"),
    ],
)
def test_invalid_observations_report_line(line, text, message):
    Path("data.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match=message):
        load_project()


def test_observations_with_their_own_noise_and_dialect(line):
    line.edit("[noise]\nsd = 0.5", '[files]\nencoding = "cp1252"\nmissing = [-9999]')
    line.edit('"data.csv"', '"data.csv"\ndecimal = ","')
    Path("data.csv").write_bytes("SD;Name;Value\n2;Höhe;1,250\n;gap;-9999\n".encode("cp1252"))
    observations = load_project().observations
    assert observations.names == ["Höhe", "gap"] and load_project().noise[0] == 4
    assert_allclose(observations.values, [1.25, np.nan])


def test_relative_noise_adds_in_quadrature(line):
    line.edit("sd = 0.5", "sd = 0.5\nrelative = 0.1")
    assert_allclose(load_project().noise, 0.25 + np.array([0.09, 0.26, 0.39]) ** 2)


@pytest.mark.parametrize(
    "text",
    [
        "1 .1 .2\n.1 2 .3\n.2 .3 3",
        "at_2,at_0,at_1\n3,.2,.3\n.2,1,.1\n.3,.1,2",
        ",at_2,at_0,at_1\nat_1,.3,.1,2\nat_0,.2,1,.1\nat_2,3,.2,.3",
        "at_2,at_0,at_1,row\n.3,.1,2,at_1\n.2,1,.1,at_0\n3,.2,.3,at_2",
    ],
)
def test_covariance_in_any_order(line, text):
    line.edit("sd = 0.5", 'covariance = "noise.txt"')
    Path("noise.txt").write_text(text)
    assert_allclose(load_project().noise, [[1, 0.1, 0.2], [0.1, 2, 0.3], [0.2, 0.3, 3]])


@pytest.mark.parametrize(
    ("table", "mean", "support"),
    [
        ({"distribution": "normal", "mean": 3, "sd": 2, "low": 3}, 3 + 2 * np.sqrt(2 / np.pi), (3, np.inf)),
        ({"distribution": "lognormal", "median": 3, "log_sd": 2}, 3 * np.exp(2), (0, np.inf)),
        ({"distribution": "uniform", "low": 2, "high": 5}, 3.5, (2, 5)),
        ({"distribution": "loguniform", "low": 2, "high": 5}, 3 / np.log(2.5), (2, 5)),
        ({"distribution": "triangular", "low": 2, "mode": 3, "high": 7}, 4, (2, 7)),
        ({"distribution": "beta", "a": 1, "b": 3, "low": 2, "high": 6}, 3, (2, 6)),
        ({"distribution": "gamma", "shape": 2, "scale": 3}, 6, (0, np.inf)),
        ({"distribution": "integer", "low": 2, "high": 5}, 3.5, (2, 5)),
        ({"distribution": "poisson", "mean": 2.5}, 2.5, (0, np.inf)),
        ({"distribution": "binomial", "n": 8, "p": 0.25}, 2, (0, 8)),
    ],
)
def test_distributions(table, mean, support):
    distribution = build_distribution(read_distribution(Section(Path(), [], ("k",), table)))
    assert_allclose([distribution.mean(), *distribution.support()], [mean, *support])


def test_fixed_discrete_vector_and_periodic_parameters(faki, line):
    lines = [
        "cells = 40",
        "g = [9.0, 1.5]",
        'n = { distribution = "integer", low = 1, high = 3 }',
        'k = { distribution = "uniform", low = [0, 10], high = [1, 11] }',
        'z = { distribution = "uniform", low = 0, high = 360, periodic = true, size = 1 }',
        'w = { distribution = "multivariate_normal", mean = [0, 0], covariance = [[1e-8, 0.99], [0.99, 1e8]] }',
    ]
    line.edit("[parameters]", "\n".join(["[parameters]", *lines]))
    assert faki("run").status == 0
    written = dict(map(str.split, Path("faki-run/round-001/member-0000/parameters.txt").read_text().splitlines()))
    assert list(written) == ["cells", "g[0]", "g[1]", "n", "k[0]", "k[1]", "z[0]", "w[0]", "w[1]", "slope", "offset"]
    assert (written["cells"], written["g[0]"]) == ("40", "9.0") and written["n"] in "123"
    assert 0 < float(written["k[0]"]) < 1 and 10 < float(written["k[1]"]) < 11
    with pytest.warns(InversionWarning):
        result = load("faki-run/checkpoint.npz").result()
    assert [domain["periodic"] for domain in result.domains].index(True) == 6
    assert np.corrcoef(result.prior_samples[:, 7:9].T)[0, 1] > 0.9


@pytest.mark.parametrize(
    "arguments",
    [
        '"normal", mean = [1, 2], sd = 2, low = 0',
        '"triangular", low = 0, mode = [1, 2], high = 3',
        '"beta", a = [1, 2], b = 2',
        '"integer", low = 0, high = [3, 9]',
        '"binomial", n = [3, 9], p = 0.5',
        '"uniform", low = 0, high = 1, periodic = true, size = 2',
    ],
)
def test_vector_is_one_distribution_with_draws_of_its_elements(line, arguments):
    line.edit('"normal", mean = 0, sd = 2', arguments)
    vector, elements = load_project().prior.entries, load_project().prior.expand_vectors().entries
    assert list(vector) == ["slope", "offset"] and list(elements) == ["slope[0]", "slope[1]", "offset"]
    assert_allclose(*(Parameters(entries).draw_samples(20, 0).values for entries in (vector, elements)))


def test_vector_run_of_format_1_resumes(faki, line):
    line.edit("sd = 2", "sd = 2, size = 2")
    vector_project = Path("faki.toml").read_text()
    assert faki("ask").status == 0
    record = Path("faki-run/run.json").read_text().replace('"format":2', '"format":1')
    line.edit("slope = {", '"slope[0]" = { distribution = "normal", mean = 0, sd = 2 }\nslope = {')
    line.edit("\nslope = {", '\n"slope[1]" = {')
    line.edit(", size = 2", "")
    Path("faki-run").rename("unused")
    assert faki("ask").status == 0  # the checkpoint that format 1 has for a vector
    Path("faki-run/run.json").write_text(record)
    Path("faki.toml").write_text(vector_project)
    assert faki("ask").status == 0


def test_observations_in_workbook(line):
    book = openpyxl.Workbook()
    book.active.append([2024])
    sheet = book.create_sheet("Readings")
    for row in (["name", "value"], ["at_0", 0.9], ["at_1", 2.6], ["at_2", 3.9]):
        sheet.append(row)
    book.save("data.xlsx")
    line.edit('"data.csv"', '"data.xlsx"\nsheet = "Readings"')
    observations = load_project().observations
    assert (observations.names, observations.values.tolist()) == (["at_0", "at_1", "at_2"], [0.9, 2.6, 3.9])


def test_record_of_format_1_is_read(line):
    Path("faki-run").mkdir()
    Path("faki-run/checkpoint.npz").touch()
    shutil.copy(Path(__file__).with_name("run-format-1.json"), "faki-run/run.json")
    record = load_record(load_project())
    assert (record.format, record.seed) == (1, 3)


def test_help_and_config_errors_import_no_heavy_library(line):
    line.edit("members", "memebrs")
    script = (
        "import sys; from faki.cli import main; assert (main(['--help']), main(['run'])) == (0, 2); "
        "sys.exit(' '.join({'torch', 'scipy', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
