import codecs
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faki.pest.model_io import read_instructions, read_output
from faki.storage.text import FileError


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    directory = tmp_path_factory.mktemp("instructions")

    def call(instructions, output, header="pif ~\n", separators=b""):
        for name, text in (("model.ins", header + instructions), ("model.out", output)):
            (directory / name).write_bytes(text if isinstance(text, bytes) else text.encode("cp1252"))
        return read_output(read_instructions(directory / "model.ins"), directory / "model.out", separators)

    return call


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("l1 !a!\nL2 !B!", "1\n2\n3", [1, 3]),
        ("~Head~ !a!", "HEAD 10.0\nHead 12.5", [12.5]),
        ("~x~ !a!\n~x~ !b!", "x 1 x 2\nx 3", [1, 3]),
        ("~a  b~ !a!", "a b 1\na  b 2", [2]),
        ("~day~ ~flow~ !a!", "flow day 1\nday 2\nday flow 3", [3]),
        ("l1 ~=~ ~=~ !a!", "x = 1 y = 2", [2]),
        ("~=~ !a! ~%~", "saturation = 45.5%", [45.5]),
        ("l1 !a! ~;~ !b!", "1.5;2.5", [1.5, 2.5]),
        ("l1 !a! ~-~ !b!", "-1.5-2.5", [-1.5, 2.5]),
        ("l1 !a!\n& ~;~\n  & !b!", "1;2", [1, 2]),
        ("~x~\n&~y~ !a!", "x 1\nx y 2", [2]),
        ("l1 w !a!", "1 2", [2]),
        ("l1 w !a!", "  1 2", [1]),
        ("l1 w W !a!", "1,2\t \t3 4", [4]),
        ("l1 !a! !b! !c!", ",1,,2\t12.5", [1, 2, 12.5]),
        ("l1 t3 !a!", "1234 5", [4]),
        ("l1 [a]2:5", "\t12.5\t7", [12.5]),
        ("l1 [a]1:3 [b]4:7 !c!", "1.52.25 3", [1.5, 2.25, 3]),
        ("l1 [a]1:20", "  12.5", [12.5]),
        ("l1 [a]5:7 [b]1:3", "1.5 2.5", [2.5, 1.5]),
        ("l1 (a)4:6 (b)12:15", " -18.5D+01   7.25", [-185, 7.25]),
        ("l1 (a)13:17 !b!", "1.5  2.5    1.5  3.5", [1.5, 3.5]),
        ("l1 (a)4:7 (b)10:16", "     1.024     2.112", [1.024, 2.112]),
        ("l1 (a)3:4", "x=12.5,3", [12.5]),
        ("l1 !dum! [DUM]6:8 (dum)10:11 !a!", "text *** more 4", [4]),
        ("l1 !a! !b! !c! !d!", "0.1234-100 1.0d-01 +.5E1 7.", [0.1234e-100, 0.1, 5, 7]),
        ("~°C~ [a]10:12", "Höhe °C  2.5", [2.5]),
        ("l1 !a!\r\n\r\nl1 !b!\r\n", "1\r\n2\r\n", [1, 2]),
        ("l2 !a!", codecs.BOM_UTF16_LE + "1\r\n2".encode("utf-16-le"), [2]),
        ("l1 [a]1:1", codecs.BOM_UTF8 + b"12", [1]),
    ],
)
def test_instruction_reads_expected_values(read, instructions, output, values):
    assert list(read(instructions, output).items()) == list(zip("abcd", values, strict=False))


def test_other_headers_and_separators(read):
    assert read("$;$ !a! !b!", "x;1;2|3", "JIF $\n", b";|") == {"a": 1, "b": 2}
    assert read("l1 w !o!", "1;2; 3;4", separators=b";") == {"o": 2}
    for header in ("", "ptf ~\n", "pif\n", "pif !\n", "pif a\n"):
        with pytest.raises(FileError, match=r"model\.ins, line 1: the file must begin with pif"):
            read("l1 !a!", "1", header)


@pytest.mark.parametrize(
    ("instructions", "output", "expected_message"),
    [
        (
            "l1\nl1 !a!",
            "1\n ****** 2",
            r"line 3: '!a!' found '\*{6}' where a number .* line 2 of model.out: ' \*{6} 2'",
        ),
        ("l1 !a!\n& !b!", "1 ", "line 3: '!b!' found no match after column 1 on line 1 of model.out"),
        ("l3 !a!", "1\n2\n", "line 2: 'l3' reached the end of model.out, searching from line 1"),
        ("l1\n~x~ !a!", "x 1\nX 2", "line 3: 'x' reached the end of model.out, searching from line 2"),
        ("~x~ ~y~ !a!", "\nx 1\ny 2", "line 2: 'x ... y' reached the end of model.out"),
        ("l1 ~x~ !a!", "1\nx 2", "'x' found no match after column 0 on line 1"),
        ("~x~ !a! ~y~", "x 1\nx 2 y", "'y' found no match after column 3 on line 1"),
        ("l1 w !a!", "1,2", "'w' found no match after column 0"),
        ("l1 !a! t2", "123 4", "'t2' found no match after column 3"),
        ("l1 [a]1:5", "1 2.5", "found '1 2.5'"),
        ("l1 [a]4:5", "1", "found '' where"),
        ("l1 (a)2:3", "1    2", "2:3' found no match"),
        ("l1 (a)6:7", "12.5-13.5", "found '12.5-13.5'"),
        *(("l1 !a!", text, f"found '{text}'") for text in ("NaN", "inf", "1e999", "1.5m", "1_0", "2020-100")),
        ("!a!", "", "line 2: a line must begin with"),
        ("& !a!", "", "line 2: a line must begin with"),
        ("l0", "", "count upwards"),
        ("l1 [a]5:4", "", "count upwards"),
        ("l1 !a", "", "'!a' is not an instruction"),
        ("l1 ~a", "", "'~' is not an instruction"),
        ("l1 ~~", "", "'~' is not an instruction"),
        ("l1 !a!\nl1 [A]1:2", "", "line 3: a is read twice"),
    ],
)
def test_failure_reports_both_files_and_lines(read, instructions, output, expected_message):
    with pytest.raises(FileError, match=expected_message) as failure:
        read(instructions, output)
    assert "model.ins, line" in str(failure.value)


FIELD = st.tuples(
    st.floats(allow_nan=False, allow_infinity=False),
    st.text(" \t", min_size=1, max_size=3),
    st.sampled_from(["free", "w", "tab", "fixed", "semi", "marker"]),
    st.integers(0, 30),
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 3), st.lists(FIELD, max_size=5)), max_size=4))
def test_equivalent_instructions_read_same_number(read, rows):
    instructions, lines, values = [], [], {}
    for skip, fields in rows:
        line, steps = "", [f"l{skip}"]
        for value, gap, way, offset in fields:
            name, text = f"o{len(values)}", f"{value:.16E}".replace("E", "ED"[offset % 2])
            line += gap + f"<{name}>" * (way == "marker")
            first, inside, last = len(line) + 1, len(line) + 1 + offset % len(text), len(line) + len(text)
            before = {"w": "w ", "tab": f"t{first - 1} ", "marker": f"~<{name}>~ "}.get(way, "")
            taken = {"fixed": f"[{name}]{first}:{last}", "semi": f"({name}){inside}:{inside}"}.get(way, f"!{name}!")
            steps.append("\n& " * (offset > 25) + before + taken)
            line, values[name] = line + text, value
        instructions.append(" ".join(steps))
        lines += ["1.5 2.5"] * (skip - 1) + [line]
    assert read("\n".join(instructions), "\n".join(lines) + "\n") == values


def test_random_instructions_give_numbers_of_output_or_clear_error(read):
    source, worked = random.Random(0), 0
    pieces = ["l1", "l1", "\nl1", "w", "t4", "!a!", "(b)3:8", "!dum!", "~x~", "~,~", "\n&", "~", "[", "l-1", "ö", "\0"]
    for _ in range(400):
        output = "".join(source.choices([" 1.5 ", " -2 ", "x", ",", "\t", "\n", "\r\n", "ö"], k=30))
        try:
            values = read("l1 " + " ".join(source.choices(pieces, k=3)), output)
        except FileError as error:
            assert "model.ins, line" in str(error)
        else:
            assert set(values.values()) <= {1.5, -2, 0.5, 5, 2}  # t4 may stop inside a number
            worked += bool(values)
    assert worked > 5
