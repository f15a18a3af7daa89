import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from faki.labels.alignment import LabelError
from faki.storage.table_layout import read_table
from faki.storage.table_writer import write_table
from faki.storage.tables import read_named, read_numbers
from faki.storage.text import FileError, read_text

NAN = np.nan
VALUES = [1500.0, -0.25, 3.0, 0.004]


@pytest.fixture
def save_file(tmp_path):
    def save(content):
        path = tmp_path / "out.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1500\n-0.25\n3\n4e-3",
        "  1.5D+03 -2.5d-1\n 3.  .4Q-2\n",
        "1500 -0.25 3\n0.004\n",
        "1500,-0.25\r\n3,0.004\r\n",
        "1500\t-0.25\r3\t0.004\r",
        "1500;-0,25;3;0,004",
        "1.500,0;-0,25\n3;4,0E-3",
        '"1,500.0","-0.25"\n"3","0.004"',
        "1\u00a0500,0\t−0,25\n3\t0,004",
        "1500,0 -0,25\n3 0,004",
        "1500|-0.25\n3|0.004",
        "1500.0,\t-0.25\n3,\t0.004",
        "1500.0 -0.25\t3\n0.004",
        "sep=;\n1500;-0,25\n3;0,004",
        "Results; run 12, final\n\nleft right\n-----\n1500 -0.25\n\n3 0.004\n\n",
        "2024 survey of the wells\n1500\n-0.25\n3\n0.004",
        "# made by a model\n1500 -0.25\n! half way\n3 0.004\n\x1a",
        ",,,\n,a,b,\n,1500,-0.25,\n,,,\n,3,0.004,\n",
        "a = 1500\nb=-0.25\nc: 3\nd 0.004",
        "value,note,name\n1500,ok,a\n-0.25,ok,b\n3,,c\n0.004,ok,d",
        "name,value\na,1500\nb,-0.25\nc,3\nd,0.004",
    ],
)
def test_each_form_gives_clean_numbers(save_file, text):
    assert_array_equal(read_numbers(save_file(text)), VALUES)


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
def test_encodings_give_same_values(save_file, codec):
    assert_array_equal(read_numbers(save_file("Höhe in µm\n1500\n-0.25\n3\n0.004\n".encode(codec))), VALUES)


@pytest.mark.parametrize(
    "word", ["", "NA", "n/a", "#N/A", "NaN", "-nan(ind)", "-1.#IND00", "null", "None", "-", "?", "."]
)
def test_missing_values_keep_their_index(save_file, word):
    assert_array_equal(read_numbers(save_file(f"1.5,{word},2\n{word},3,4\n")), [1.5, NAN, 2, NAN, 3, 4])


def test_special_values(save_file):
    assert_array_equal(read_numbers(save_file("site,head\na,\nb,2\nc,\nd,4")), [NAN, 2, NAN, 4])
    assert_array_equal(read_numbers(save_file("0.5-101 Infinity -1.#INF")), [0.5e-101, np.inf, -np.inf])
    assert_array_equal(read_numbers(save_file('1.5\n""\n2')), [1.5, NAN, 2])
    assert_array_equal(read_numbers(save_file("1 -9999.0"), missing=[-9999]), [1, NAN])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2,5\n3", "line 2: '2,5' could be one number or several"),
        ("5;1,234", "line 1: '1,234' could be 1234 or 1.234"),
        ("5;1.234", "line 1: '1.234' could be 1.234 or 1234"),
        ("0,5\t1.234", "line 1: '1.234' could be"),
        ("0,5;1\n0.25;2", "line 2: '0.25' has another decimal mark"),
        ("1.0\n*******\n2.0", "line 2: .* too wide for its Fortran format"),
        ("*******\n2.0", "line 1: .* too wide"),
        ("1.0 oops\n2.0 3.0", "line 1: 'oops' is not a number"),
        ("1.0x\n2.0", "line 1: '1.0x' is not a number"),
        ("1.0\n2.0\nSTOP diverged", "line 3: 'STOP' is not a number"),
        ("1.0\n2.0\ntotal 3.0", "line 3: 'total' is not a number"),
        ("name,value\na,1\nb,2\nTotal,3", "'Total': this row sums up the others"),
        ("a 1 5\nb 2 6\nmean 1.5 5.5", "this row sums up the others"),
        ("site,head\na,about 1.5\nb,2", "line 2: 'about 1.5' is not a number"),
        ("name,value\na,1.5-\nb,2", "line 2: '1.5-' is not a number"),
        ("1.0-2.0", "line 1: '1.0-2.0' is not a number"),
        ("a,b\n-,-\n1.5,2.5", "line 2: this row could be units"),
        ("site,head\n[m],\na,1\nb,2", "line 2: this row could be units"),
        ("1_000", "not a number"),
        ("a,b\n1.5,2.5\n3.5,4.5\n5.5\n6.5,7.5", "line 4: line 2 has 2 cells, but this row has 1"),
        ("1.5,2.5\n3.5", "line 2: line 1 has 2 cells, but this row has 1"),
        ('1.5,2.5\n"3.5,4\n5.5,6', "line 2: .* never closed"),
        ("\n \n", "the file is empty"),
        (b"PK\x03\x04....", "save it as CSV"),
        (np.arange(4.0).tobytes(), "binary"),
        (b"1 \x81", "cannot be decoded"),
    ],
)
def test_invalid_input_reports_file_line_and_cause(save_file, text, message):
    with pytest.raises(FileError, match=f"out.txt.*{message}"):
        read_numbers(save_file(text))


def test_decimal_option_resolves_ambiguity(save_file):
    assert_array_equal(read_numbers(save_file("1,5\n2,5"), decimal=","), [1.5, 2.5])
    assert_array_equal(read_numbers(save_file("1,5\n2,5"), decimal="."), [1, 5, 2, 5])
    assert_array_equal(read_numbers(save_file("1.234\n2"), decimal=","), [1234, 2])
    assert_array_equal(read_numbers(save_file("5;1,234"), decimal=","), [5, 1.234])


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3",
        "value,note,name\n3,ok,K\n2,,k\n1,ok,flow rate",
        "K,k,flow rate\n-,-,m3/s\n3,2,1",
        "K 3\nflow rate 1\nunused 9\nk 2\ndone",
        "name,value,\nk,2,a note without a heading\nK,3,\nflow rate,1",
        "name;value\nk;2\nK;3\n FLOW_RATE ;1",
        "Title\nK,Flow Rate,k,extra\n3,1,2,9",
        "# K k flow_rate\n3 2 1\n",
        "run,K,status,k,flow rate\nfirst,3,converged,2,1",
        "day K k flow_rate\n2024-01-31 3 2 1\nfinished",
        "k,K,flow_rate\nk,2\nK,3\nflow_rate,1",
        "name,value,note\nk,2,\nK,3,\nflow rate,1,checked; see the log",
        '"","K","k","flow rate"\n"1",3,2,1',
    ],
)
def test_names_decide_order(save_file, text):
    assert_array_equal(read_numbers(save_file(text), names=["flow rate", "k", "K"]), [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("head 1\nflwo 2", "no row for 'flow'; is 'flwo' meant"),
        ("head 1\nflow 2\nhead 3", "line 3: the label 'head' occurs 2 times"),
        ("x 1\ny 2", "They are 'x', 'y', and those of the observations are 'head', 'flow'"),
        ("x,y\n1.0,2.0", "They are 'x', 'y', and those of the observations are 'head', 'flow'"),
        (",x\n0,2.0", "They are '', 'x'"),
        ("flow,depth\n1.0,2.0", "line 1: the header lacks 'head'"),
        ("flow head\n1.0 2.0\n3.0 4.0", "line 3: .* more than one row"),
        ("flow,head,note\n1.0,2.0,ok\n3.0,4.0,ok", "line 3: .* more than one row"),
    ],
)
def test_other_names_are_not_read_by_position(save_file, text, message):
    with pytest.raises((FileError, LabelError), match=message):
        read_numbers(save_file(text), names=["head", "flow"])


def test_title_that_ends_with_name_is_not_header(save_file):
    assert_array_equal(read_numbers(save_file("computed head\nflow 2\nhead 1"), names=["head", "flow"]), [1, 2])
    assert read_named(save_file("computed head\nflow 2"), None, ["head", "flow"]).labels == ["flow"]


def test_padded_title_is_not_further_output(save_file):
    assert read_named(save_file("Results,\nhead,1\nflow,NA\nlevel,3"), ["head"]).labels == ["head", "flow", "level"]


def test_table_under_title_with_columns_in_any_order_and_case(save_file):
    text = "Member;results\n\nB ;Member;note;a\n[m];;;[s]\n2,5;m0;fine, really;1\nB ;Member;note;a\n;m1;;3\n"
    table = read_table(save_file(text), "member")
    assert table.read_labels("member") == ["m0", "m1"] and table.rows.lines.tolist() == [5, 7]
    assert_array_equal(table.read_numbers(["a", "b"]), [[1, 2.5], [3, NAN]])


@pytest.mark.parametrize(
    ("name", "codec", "encoding"),
    [
        ("Höhe", "cp1252", None),
        ("x ± 1 €", "cp1252", None),
        ("x ± 1 €", "utf-8", None),
        ("−1\u00a0m", "utf-8", None),
        ("水位", "utf-16-le", None),
        ("уровень", "cp1251", "cp1251"),
        ("уровень", "utf-8", "cp1251"),
        ("Größe", "latin-1", "latin-1"),
        ("Flüsse", "cp850", "cp850"),
        ("水位", "cp932", "cp932"),
    ],
)
@pytest.mark.parametrize("ending", ["", "\n"])
def test_names_are_decoded(save_file, name, codec, encoding, ending):
    path = save_file(f"name,value\n{name},1.5{ending}".encode(codec))
    assert read_table(path, "value", encoding=encoding).read_labels("name") == [name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("member,a\nm0,1,5\nm1,2", "line 2: .* this row has 3"),
        ("member,a\nm0\nm1,1.5\nm2,2.5", "line 2: .* this row has 1"),
        ("member,a,b\nm0,1.5\n", "line 2: .* this row has 2"),
        ("member,a,a\nm0,1,2", "line 1: the label 'a' occurs 2 times"),
        ("membre,a\nm0,1", "is 'membre' meant to be 'member'"),
        ("member,a\n", "no rows"),
    ],
)
def test_invalid_table_reports_line(save_file, text, message):
    with pytest.raises(FileError, match=message):
        read_table(save_file(text), "member").read_numbers(["a"])


def test_written_tables_return_exactly_and_hold_no_formula(tmp_path):
    names = ["=1+1", "a,b", 'say "x"', "c;d", "θ", "-x", "e\tf"]
    values = np.random.default_rng(0).standard_normal((3, len(names))) * 10.0 ** np.arange(-150, 200, 50)
    path = tmp_path / "table.csv"
    write_table(path, ["member", *names], ([index, *row] for index, row in enumerate(values.tolist())))
    assert path.read_text(encoding="utf-8").startswith("member,'=1+1,")
    assert_array_equal(read_table(path, "member").read_numbers(names), values)


def test_size_limit(save_file):
    with pytest.raises(FileError, match="larger than the limit"):
        read_text(save_file("1 " * 100), max_bytes=100)


@settings(max_examples=300, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from([*'1.,; \t\n\n"#-=|*', "25", "a", "b", "NA", "e3", "member"]), max_size=25))
def test_any_text_gives_numbers_or_file_error(save_file, pieces):
    path = save_file("".join(pieces))
    for read in (
        lambda: read_numbers(path),
        lambda: read_numbers(path, names=["a", "b"]),
        lambda: read_table(path, "member").read_numbers(["a"]),
    ):
        try:
            assert read().dtype == np.float64
        except (FileError, LabelError) as error:
            assert path.name in str(error)
