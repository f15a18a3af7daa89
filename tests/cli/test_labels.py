"""A project's files are matched by label, and no row is skipped silently."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faki.cli.project import Project
from faki.labels.containers import flatten
from faki.models.program_files import join_outputs

YEARS = "year,value\n2000,1\n2001,2\n2002,3\n"


def load_project():
    return Project(Path("faki.toml"))


def read_outputs(*texts, column=None):
    """The values by name if they have names, and the doubts."""
    config = load_project()
    reader, parts = replace(config.model.options["read"], column=column, is_only_file=len(texts) == 1), {}
    for index, text in enumerate(texts):
        Path(f"out{index}").write_text(text)
        parts[f"out{index}"] = reader(Path(f"out{index}"))
    outputs, remarks = join_outputs(parts, None, config.observations.names, None)
    values, names = flatten(outputs, batched=False)
    ordered = [values[names.index(name)] for name in config.observations.names] if names else values.tolist()
    return ordered, " ".join(remarks)


@pytest.mark.parametrize(
    ("text", "values", "remark"),
    [
        ("name,value\na,1\n% cover,3\n# of nests,3\nb,2", [1, 2], "Lines 3, 4 of data.csv ('% cover', '# of nests')"),
        ('name,value\na,1\n"% cover",3\n## b,3\n# a remark, in words\nb,2', [1, 3, 2], ""),
        ("value,site\n,north\n1,south\n2,east", [np.nan, 1, 2], ""),
        ("name,value\n[NO3],\nb,2", [np.nan, 2], ""),
        ("name,value\n,m\na,1\nb,2", [1, 2], "taken for units"),
        ("name value note\n- m\na 1 x\nb 2 y", [1, 2], "taken for units"),
        ("value,depth\n-,-\n1,5\n2,6", [1, 2], "write NA"),
        ("site,value\na,1\nb,2\nTotal,4", [1, 2, 4], ""),
    ],
)
def test_rows_of_observations(line, text, values, remark):
    Path("data.csv").write_text(text)
    assert_array_equal(load_project().observations.values, values)
    messages = " ".join(load_project().root.remarks)
    assert remark in messages and bool(messages) == bool(remark)


def test_ambiguous_comment_is_logged_and_in_verdict(faki, line):
    line.edit("at_1", "# at_1", "data.csv")
    status, out, err = faki("run")
    assert status == 0 and "'# at_1'" in err and "'# at_1'" in out


@pytest.mark.parametrize("units", ["m/d,m", "[m/d],-", "-,kg m-3"])
def test_units_are_not_names_of_prior_draws(line, units):
    Path("faki.toml").write_text('prior.file = "p.csv"\nobservations.file = "data.csv"\nnoise.sd = 1')
    Path("p.csv").write_text(f"conductivity,depth\n{units}\n1.5,2.5\n1.6,2.7\n")
    assert load_project().names == ["conductivity", "depth"] and "units" in " ".join(load_project().root.remarks)
    Path("p.csv").write_text("k,note\n1.5,checked\n1.6,\n")
    assert load_project().names == ["k"]
    Path("p.csv").write_text("member,k\n0,1.5\n1,1.6\nMean,1.55\n")
    with pytest.raises(ValueError, match="line 4: this row sums up"):
        load_project()


@pytest.mark.parametrize("text", ["site,value\na,1\nb,2\nTotal,3", "name,value\na,1\nb,2\nMean,1.5"])
def test_summary_row_of_observations_is_rejected(line, text):
    Path("data.csv").write_text(text)
    with pytest.raises(ValueError, match="line 4: this row sums up the others"):
        load_project()


@pytest.mark.parametrize("text", ["at.2,at.0,at.1\n3,0,0\n0,1,0\n0,0,2", "at.2 3 0 0\nat.0 0 1 0\nat.1 0 0 2"])
def test_covariance_is_aligned_by_label(line, text):
    line.edit("sd = 0.5", 'covariance = "noise.txt"')
    Path("noise.txt").write_text(text)
    assert_array_equal(load_project().noise, np.diag([1, 2, 3]))
    Path("noise.txt").write_text(text.replace("at.", "u"))
    with pytest.raises(ValueError, match=r"'u2', 'u0', 'u1'.*'at_0', 'at_1', 'at_2'"):
        load_project()


@pytest.mark.parametrize(
    ("texts", "column"),
    [
        (["at.2 at.0 at.1\n3 1 2"], None),
        (["at_2 3", "at_1 2\nat_0 1"], None),
        (["at_2 3", "2", "at_0 1"], None),
        (["site,h\nat_2,3", "site,h\nat_0,1\nat_1,2"], "h"),
        (["site,h\nat_2,3\nat_0,1\nat_1,2\ntotal,6"], "h"),
        (["time,h\n0.5,1\n1,2\n2,3"], "h"),
    ],
)
def test_outputs_are_aligned_by_label(line, texts, column):
    assert read_outputs(*texts, column=column) == ([1, 2, 3], "")


@pytest.mark.parametrize(("text", "column"), [("u v w\n1 2 3", None), ("site,h\nu,1\nv,2\nw,3", "h")])
def test_conflicting_output_labels_are_rejected(line, text, column):
    with pytest.raises(ValueError, match="'at_0'"):
        read_outputs(text, column=column)


def test_observation_named_like_comment_is_found_among_outputs(line):
    Path("data.csv").write_text('name,value\n"% cover",1\n"# of nests",2')
    assert read_outputs("# of nests,2\n% cover,1") == read_outputs("# of nests 2\n% cover 1") == ([1, 2], "")


def test_years(line):
    Path("data.csv").write_text(YEARS)
    assert read_outputs("year h\n2002 3\n2001 2\n2000 1", column="h") == ([1, 2, 3], "")
    with pytest.raises(ValueError, match="lack '2000'"):
        read_outputs("year h\n2001 1\n2002 2\n2003 3", column="h")
    line.edit('"data.csv"', '"data.csv"\nname = "year"')
    for text, column in (
        ("t h\n2011 1\n2012 2\n2013 3", "h"),
        ("year h\n2001 1\n2002 2\n2003 3", "h"),
        ("2001 1\n2002 2\n2003 3", None),
    ):
        with pytest.raises(ValueError, match="no row for '2000'"):
            read_outputs(text, column=column)
