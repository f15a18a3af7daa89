import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faki.pest.model_io import format_field, read_template
from faki.storage.text import FileError

QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (1 / 3, 6, ".33333"),
        (-1234.5678, 6, "-1235."),
        (2e-12 / 3, 9, "6.667E-13"),
        (99999.7, 6, "1.00E5"),
        (0.0, 3, " .0"),
        (-0.0, 3, " .0"),
        (0.99999, 4, "1.00"),
        (0.00125, 6, ".00125"),
    ],
)
def test_value_fills_its_field(value, width, text):
    assert format_field(value, width) == text


@QUICK
@given(st.floats(-1e300, 1e300), st.integers(8, 30))
def test_field_has_maximum_precision(value, width):
    text = format_field(value, width)
    assert len(text) == width and "." in text
    assert abs(float(text) - value) <= (0 if width >= 24 else 0.51 * 10.0 ** (8 - width) * abs(value) + 5e-324)


@QUICK
@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(24, 30))
def test_wide_fields_are_lossless(tmp_path_factory, value, width):
    path = tmp_path_factory.getbasetemp() / "wide.tpl"
    path.write_text(f"ptf $\n5%d ${'a':^{width - 2}}$%")
    template = read_template(path)
    text = template.fill([value]).rstrip()
    assert (text[:4], len(text), text[-1:]) == (b"5%d ", width + 5, b"%")
    assert b"." in text and float(text[4:-1]) == value
    with pytest.raises(FileError, match="a = inf does not fit"):
        template.fill([float("inf")])


def test_only_fields_change(tmp_path):
    path = tmp_path / "model.tpl"
    path.write_bytes("JTF $\r\nHöhe 5%\t$ A  $$b$ ~\r\n\r\n$Ä     $".encode("cp1252"))
    template = read_template(path)
    assert template.names == ["a", "b", "ä"]
    expected = "Höhe 5%\t1.50002.0 ~\n\n-3.00000\n".replace("\n", os.linesep)
    assert template.fill([1.5, 2, -3]) == expected.encode("cp1252")
    with pytest.raises(FileError, match=r"model\.tpl: b = -1e-20 does not fit a field of width 3"):
        template.fill([1, -1e-20, 1])


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("pif ~\n", "line 1.*begin with ptf"),
        ("ptf ~\n\n~a~ ~b", "line 3.*between two ~"),
        ("ptf ~\n~ ~", "one parameter"),
    ],
)
def test_invalid_template_is_reported(tmp_path, text, expected_message):
    (tmp_path / "model.tpl").write_text(text)
    with pytest.raises(FileError, match=expected_message):
        read_template(tmp_path / "model.tpl")
