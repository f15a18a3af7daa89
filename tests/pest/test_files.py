"""Control files, matrices, uncertainty files and ensembles."""

import math
import random
import struct
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from faki.pest.control_file import Observation, read_case
from faki.pest.ensembles import read_ensemble
from faki.pest.matrices import read_covariance, read_matrix
from faki.storage.text import FileError

VERSION_1 = """\
pcf
* control data
# Höhe
restart estimation
3 2 1 1 2
1 1 single point
* parameter data
Hö  log   factor 1.0D-01 1d-2 10 k 2 3 1  # a comment
b#2 tied  factor 0.5     0    1  k 1 0 1
c   fixed factor 7       0    9  s 1 0
b#2 HÖ
* observation groups
less_flow
* observation data
H1\t1.5\t2\tHead
q 4 1 less_flow
* model command line
run.bat "a b"
* model input/output
"my model.tpl" in\\model.dat
model.ins model.out
* prior information
pi1 1.0 * log(hö)
& = -1 0.5 regul_k
++# not(this)
++ Parameter_Covariance( prior (1).unc ) predictions(a, b)
"""
VERSION_2 = {
    "case.pst": """\
pcf version=2
* control data keyword
PESTMODE estimation
parcov "prior (1).unc"
forecasts a, b
* parameter data external
PAR.csv
* observation data external
obs.txt sep=w missing_values=-
* prior information external
pi.csv sep=;
* model command line
run.bat "a b"
* model input
"my model.tpl" in/model.dat
* model output external
ins.csv
""",
    "par.csv": "PARNME,pargp,partrans,parval1,parlbnd,parubnd,scale,offset,partied,standard_deviation\n"
    'Hö,k,log,1.0D-01,0.01,10,2,3,,\n"b#2",k,tied,.5,0,1,1,0,hö,nan\n\nc,s,fixed,7,0,9,,,,\n',
    "obs.txt": "obsnme obsval weight obgnme greater_than\nh1 1.5 2 head -\nq 4 1 less_flow 0\n",
    "pi.csv": "pilbl;equation;weight;obgnme\npi1;1.0 * log(hö) = -1;0.5;regul_k\n",
    "ins.csv": "pest_file,model_file\nmodel.ins,model.out\n",
}
VALUES, ROWS, COLUMNS = np.array([[1.5, 0, -2], [0, 4, 5e-9]]), ["r1", "r2"], ["a", "bb", "c"]


def write_files(directory, files):
    for name, text in files.items():
        (directory / name).write_bytes(text if isinstance(text, bytes) else text.replace("\n", "\r\n").encode("cp1252"))
    return directory / next(iter(files))


def encode_binary_matrix(layout):
    positions = list(zip(*VALUES.nonzero(), strict=True))

    def pad_names(names, width):
        return "".join(name.upper().ljust(width) for name in names).encode()

    if layout == "old":
        body = b"".join(struct.pack("<Id", 1 + row + 2 * column, VALUES[row, column]) for row, column in positions)
        return struct.pack("<3i", -3, -2, 4) + body + pad_names(COLUMNS, 12) + pad_names(ROWS, 20)
    if layout == "new":
        body = b"".join(struct.pack("<iid", *position, VALUES[position]) for position in positions)
        return struct.pack("<3i", 3, 2, 4) + body + pad_names(COLUMNS + ROWS, 200)
    rows = (struct.pack("<i2s3d", 2, name.encode(), *row) for name, row in zip(ROWS, VALUES, strict=True))
    return struct.pack("<6i", 0, -3, -3, 1, 2, 1) + b"abbc" + b"".join(rows)


MATRICES = [
    *({"m.jcb": encode_binary_matrix(layout)} for layout in ("old", "new", "dense")),
    {"m.mat": "2 3 2\n1.5 0\n-2 0 4.0D0\n5e-9\n* row names\nR1\nr2\n* column names\na\nbb\nc\n"},
    {"m.csv": 'real_name,A,"bb",c\nr1,1.5,0,-2\nr2,0,4,5e-9\n\n'},
]
UNCERTAINTIES = {
    "prior.unc": """\
# sds of log10
Start Standard_Deviation
std_multiplier 2
E 0.25
other 9
END STANDARD_DEVIATION
START COVARIANCE_MATRIX
file "no names.mat"
variance_multiplier 4
first_parameter a
last_parameter b
END COVARIANCE_MATRIX
START COVARIANCE_MATRIX
file diagonal.cov
END COVARIANCE_MATRIX
""",
    "no names.mat": "2 2 1\n1 1.2 1.2 4\n",
    "diagonal.cov": "2 2 -1\n9\n16\n* row and column names\nd\nc\n",
}


@pytest.mark.parametrize("files", [{"case.pst": VERSION_1}, VERSION_2])
def test_both_versions_give_same_case(tmp_path, files):
    case = read_case(write_files(tmp_path, files))
    assert {name: parameter[:-1] for name, parameter in case.parameters.items()} == {
        "hö": ("log", 0.1, 0.01, 10, 2, 3, None, "k"),
        "b#2": ("tied", 0.5, 0, 1, 1, 0, "hö", "k"),
        "c": ("fixed", 7, 0, 9, 1, 0, None, "s"),
    }
    assert case.observations == {
        "h1": Observation(1.5, 2, "head", math.nan, None),
        "q": Observation(4, 1, "less_flow", math.nan, (-math.inf, 4)),
    }
    assert (case.mode, case.commands) == ("estimation", ['run.bat "a b"'])
    assert case.templates == [(tmp_path / "my model.tpl", "in/model.dat")]
    assert case.instructions == [(tmp_path / "model.ins", "model.out")]
    assert case.options == {"parcov": "prior (1).unc", "forecasts": "a, b"}


def test_external_tables_accept_aliases_and_settings_without_equals_sign(tmp_path):
    expected = read_case(write_files(tmp_path, VERSION_2))
    aliases = "name,group,transform,value,lower_bound,upper_bound"
    files = {
        "case.pst": VERSION_2["case.pst"].replace("sep=w missing_values=-", "sep w missing_value -"),
        "par.csv": VERSION_2["par.csv"].replace("PARNME,pargp,partrans,parval1,parlbnd,parubnd", aliases),
        "obs.txt": VERSION_2["obs.txt"].replace("obsnme obsval weight obgnme", "name value weight group"),
    }
    assert repr(replace(read_case(write_files(tmp_path, files)), sections=expected.sections)) == repr(expected)


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_delimiter_of_external_table_is_detected(tmp_path, delimiter):
    expected = read_case(write_files(tmp_path, VERSION_2))
    files = VERSION_2 | {name: "Title\n" + VERSION_2[name].replace(",", delimiter) for name in ("par.csv", "ins.csv")}
    assert repr(read_case(write_files(tmp_path, files))) == repr(expected)


def test_external_table_with_decimal_commas_equals_that_with_points(tmp_path):
    expected = read_case(write_files(tmp_path, VERSION_2))
    table = VERSION_2["par.csv"].replace(",", ";").replace(".", ",")
    assert repr(read_case(write_files(tmp_path, VERSION_2 | {"par.csv": table}))) == repr(expected)
    with pytest.raises(FileError, match=r"line 2: '1\.250' could be 1\.25 or 1250"):
        read_case(write_files(tmp_path, VERSION_2 | {"par.csv": table.replace(";10;", ";1.250;")}))


def test_empty_row_names_are_reported(tmp_path):
    (path := tmp_path / "prior.csv").write_text("real_name,a,b\n,1,2\n,3,4\n")
    with pytest.raises(FileError, match="2 names are empty"):
        read_matrix(path)


@pytest.mark.parametrize("keys", ["first_parameter a\nlast_parameter b", "parameter_list_file names.txt"])
@pytest.mark.parametrize("matrix_names", ["b\na", "x\ny"])
def test_names_in_uncertainty_file_replace_those_of_matrix(tmp_path, keys, matrix_names):
    files = {
        "prior.unc": f"START COVARIANCE_MATRIX\nfile named.cov\n{keys}\nEND COVARIANCE_MATRIX\n",
        "named.cov": f"2 2 1\n1 0\n0 4\n* row and column names\n{matrix_names}\n",
        "names.txt": "a\nb\n",
    }
    assert read_covariance(write_files(tmp_path, files), ["a", "b"]).sd.tolist() == [1, 2]


@pytest.mark.parametrize("files", MATRICES)
def test_matrix_formats_give_same_values(tmp_path, files):
    matrix = read_matrix(write_files(tmp_path, files))
    assert (matrix.rows, matrix.columns) == (ROWS, COLUMNS)
    assert_array_equal(matrix.to_dense(), VALUES)


@pytest.mark.parametrize("layout", ["old", "new", "dense"])
def test_truncated_binary_matrix_is_rejected(tmp_path, layout):
    with pytest.raises(FileError, match="truncated"):
        read_matrix(write_files(tmp_path, {"m.jco": encode_binary_matrix(layout)[:-1]}))


@pytest.mark.parametrize("listed", [False, True])
def test_uncertainty_file(tmp_path, listed):
    files = UNCERTAINTIES | {"names.txt": "A\nb\n"}
    if listed:
        files["prior.unc"] = files["prior.unc"].replace(
            "first_parameter a\nlast_parameter b", "parameter_list_file names.txt"
        )
    sd, [(positions, correlation)] = read_covariance(write_files(tmp_path, files), list("cabde"))
    assert_allclose(sd, [4, 2, 4, 3, 0.5])
    assert positions.tolist() == [1, 2] and correlation[0, 1] == pytest.approx(0.6)


def test_covariance_is_read_by_names_of_its_rows_and_of_its_columns(tmp_path):
    sd, [(_, correlation)] = read_covariance(write_files(tmp_path, {"c.csv": ",b,a\na,1,1\nb,4,1\n"}), ["b", "a"])
    assert sd.tolist() == [2, 1] and correlation[0, 1] == 0.5


@pytest.mark.parametrize(
    ("file", "old", "new", "expected_message"),
    [
        ("prior.unc", "E 0.25", "", "no variance above 0 for e"),
        ("prior.unc", "other", "a", "a is given twice"),
        ("prior.unc", "0.25", "0,25", "line 4: e must be a number"),
        ("prior.unc", "0.25", "0", "above 0 for e"),
        ("prior.unc", "END STANDARD_DEVIATION", "", "line 2: this block has no END"),
        ("prior.unc", "diagonal.cov", "gone.cov", "line 14.*gone.cov does not exist"),
        ("no names.mat", "1.2 1.2", "3 3", "a, b is not symmetric positive definite"),
        ("no names.mat", "1.2 1.2", "1.2 0", "not symmetric"),
        ("diagonal.cov", "9\n", "", "does not match its 1 numbers"),
    ],
)
def test_invalid_covariance_is_reported(tmp_path, file, old, new, expected_message):
    path = write_files(tmp_path, UNCERTAINTIES | {file: UNCERTAINTIES[file].replace(old, new)})
    with pytest.raises(FileError, match=expected_message):
        read_covariance(path, list("abcde"))


@pytest.mark.parametrize(
    "text", ["real_name,'=a,B\n0,1,4\n1,2,5\n2,3,6\nBASE,0,0\n", ",0,1,2,base\nb,4,5,6,0\n=a,1,2,3,0\n"]
)
def test_ensemble_in_either_orientation_excludes_base(tmp_path, text):
    path = write_files(tmp_path, {"e.csv": text})
    assert {name: list(values) for name, values in read_ensemble(path, ["=a", "b"]).items()} == {
        "=a": [1, 2, 3],
        "b": [4, 5, 6],
    }
    with pytest.raises(FileError, match="lacks c"):
        read_ensemble(path, ["b", "c"])
    with pytest.raises(FileError, match="'total' is a summary row"):
        read_ensemble(write_files(tmp_path, {"e.csv": text.lower().replace("base", "Total")}), ["b"])
    with pytest.raises(FileError, match="realisation 1 has no value for b"):
        read_ensemble(write_files(tmp_path, {"e.csv": text.replace("5", "")}), ["b"])


@pytest.mark.parametrize(
    ("files", "read"),
    [
        ({"case.pst": VERSION_1}, read_case),
        (VERSION_2, read_case),
        (UNCERTAINTIES, lambda path: read_covariance(path, list("abcde"))),
        *((files, lambda path: read_matrix(path).to_dense()) for files in MATRICES),
    ],
)
def test_corrupt_file_is_read_or_raises_file_error(tmp_path, files, read):
    source, path, refused = random.Random(0), write_files(tmp_path, files), 0
    for _ in range(80):
        target = tmp_path / source.choice(list(files))
        whole = target.read_bytes()
        start = source.randrange(len(whole))
        piece = source.choice(
            [b"", b"\n", b" ", b'"', b"-", b",", b"*", b"&", b"\0", b"\xff\xff", b"\r", b"99999999999"]
        )
        target.write_bytes(whole[:start] + piece + whole[start + source.choice([0, len(piece), 9, 999]) :])
        try:
            read(path)
        except FileError as error:
            assert str(error).startswith(str(tmp_path))
            refused += 1
        target.write_bytes(whole)
    assert refused > 10


def test_ensemble_csv_saved_by_spreadsheet(tmp_path):
    (path := tmp_path / "prior.csv").write_text(
        "Prior;;\n\nK;real_name;note\n1,5;0;ok\n;;\n2,5;1;ok\n3,5;2;ok\n1;base;ok"
    )
    assert read_ensemble(path, ["k"])["k"].tolist() == [1.5, 2.5, 3.5]
