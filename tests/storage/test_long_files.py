"""Long tables are parsed by pandas and short ones cell by cell, with the same results and errors."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from faki.storage.table_layout import read_table
from faki.storage.tables import read_named, read_numbers
from faki.storage.text import FileError

NAMES = ["NA", "007", "1e5", "True", '"a,b;c d"', '"two\nlines"', '"say ""x"""', "Höhe", '5"']
NUMBERS = [
    "1",
    "0.5",
    "0,5",
    "1.234",
    "1,234",
    "1.000",
    "1,500.0",
    "2D1",
    "-inf",
    "NA",
    "n.d.",
    "True",
    "1_0",
    "x",
    '""',
]


def read_outcome(path):
    try:
        table = read_table(path, "value")
        labels, values = table.read_labels("name"), table.read_numbers(["sd", "value"])
    except FileError as error:
        return str(error).partition(": ")[2]
    return labels[-3:], repr(values[-3:].tolist())


@settings(max_examples=100, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([";", "\t", ",", ", ", "  ", "|"]),
    st.sampled_from(["1", "0.5", '"0,5"']),
    st.lists(st.tuples(*map(st.sampled_from, (NAMES, NUMBERS, NUMBERS))), min_size=2, max_size=2),
    st.booleans(),
)
def test_long_and_short_tables_agree(tmp_path, delimiter, filler, rows, has_margins):
    rows = [[f'"{cell}"' if cell[0] == "1" or cell == "0,5" else cell for cell in row] for row in rows]
    margin, outcomes = [""] * has_margins, []
    for filler_count in (3, 120):
        lines = [["name", "value", "sd"], *[["a", filler, "2"]] * filler_count, [], ["## note"], *rows, ["z", "1", "2"]]
        text = "\n".join(delimiter.join(margin + cells + margin if cells[1:] else cells) for cells in lines)
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        outcomes.append(read_outcome(tmp_path / "table.csv"))
    assert outcomes[0] == outcomes[1]


def test_long_table_preserves_labels_and_digits(tmp_path):
    values = np.random.default_rng(0).normal(size=99) * 10.0 ** np.linspace(-300, 300, 99)
    names = ["NA", "007", "1.50"] * 33
    lines = (f"{name};{value!r}".replace(".", ",") for name, value in zip(names, values.tolist(), strict=True))
    (path := tmp_path / "long.csv").write_text("Title\n\nname;value\n" + "\n".join(lines))
    assert read_table(path, "value").read_labels("name") == ["NA", "007", "1,50"] * 33
    assert_array_equal(read_values(path), values)


def test_other_columns_exclude_late_text(tmp_path):
    (path := tmp_path / "long.csv").write_text("a,b,note,empty\n" + "1,2,,\n" * 50 + "1,2,late,\n")
    others = read_table(path, "a").read_other_numbers(["a"], [])
    assert list(others) == ["b"] and (others["b"] == 2).all()


def measure_peak_memory(read, path):
    tracemalloc.start()
    try:
        read(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def read_values(path):
    return read_table(path, "value").read_numbers(["value"])[:, 0]


@pytest.mark.parametrize(
    ("header", "line", "read"),
    [
        ("", "{0}\n", read_numbers),
        ("Heads\r\n", "{0}D0\r\n", read_numbers),
        ("name,value\n", "obs_{0},{0}\n", read_values),
        ("", "obs_{0} = {0}\n", lambda path: read_named(path, ["obs_0"]).values),
    ],
)
def test_peak_memory_is_proportional_to_file_size(tmp_path, header, line, read):
    path, peaks, sizes = tmp_path / "long.txt", [], []
    for count in (100, 2000, 30_000):
        sizes.append(path.write_text(header + "".join(line.format(n) for n in range(count)), newline=""))
        # tracemalloc also counts other threads and the interpreter's own tables, so the last file must dwarf those.
        peaks.append(min(measure_peak_memory(read, path) for _ in range(2)))
        assert np.array_equal(read(path), np.arange(count))
    assert peaks[2] - peaks[1] < 8 * (sizes[2] - sizes[1])


def test_error_in_long_table_reports_line(tmp_path):
    (path := tmp_path / "long.csv").write_text("name,value\n" + "a,1\n" * 5000 + "\n## note\nb,oops\n")
    with pytest.raises(FileError, match="line 5004: 'oops'"):
        read_values(path)
