import io
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from flexhost.controller.errors import InputError
from flexhost.controller.table import read_table

T, X = [0.0, 0.5, 1.25], [0.0, -2.5, 1234.5]

DIALECTS = {
    "plain": "t_s,x_um\n0,0\n0.5,-2.5\n1.25,1234.5",
    "excel, German": "sep=;\nScan 3;;\n;;\nT (s);X (µm);\n0;0;\n0,5;-2,5;\n;;\n1,25;1.234,5;\n",
    "excel, quoted": '"x [µm]","t [s]"\n"0","0"\n"−2,5","0,5"\n"1 234,5","1,25"\n',
    "excel, wrapped header": '"t\n(s)","x\n(um)"\n0,0\n0.5,-2.5\n1.25,"1,234.5"\n',
    "numpy": "# made today\n# t_s x_um\n0.0e+00 0.0e+00\n5.0e-01 -2.5e+00\n1.25e+00 1.2345e+03\n",
    "matlab": "% t_s, x_um\n0, 0\n0.5, -2.5 # turn\n% pause\n1.25, 1234.5\n",
    "aligned": "  t (s)    x (um)\n  0        0\n  0,5     -2,5\n  1,25  1234,5\n",
    "pandas": ",t_s,x_um\n0,0,0\n1,0.5,-2.5\n2,1.25,1234.5\n",
    "row of units": 't,x,note\ns,um,\n0,0,start\n0.5,-2.5\n1.25,1234.5,"far, 5"" out"\n',
    "units twice": "t_s,x (um),n\n[s],-,-\n0,0,1\n0.5,-2.5,2\n1.25,1234.5,3\n",
    "labview": (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/05/06\n***End_of_Header***\t\n\nSamples\t3\t3\n"
        "***End_of_Header***\t\t\nt/s\tx in um\tComment\n0,000\t0,000\n0,500\t-2,500\n1,250\t1234,500\n"
    ),
}


def table(tmp_path, text, columns=None):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_table(tmp_path / "a.csv", columns)


def assert_sample(found):
    assert found.column("t").values.tolist() == T
    assert found.column("x").values.tolist() == X
    assert (found.column("t").scale("time"), found.column("x_um").scale("length")) == (1.0, 1e-6)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_columns(tmp_path, dialect):
    assert_sample(table(tmp_path, DIALECTS[dialect]))


@pytest.mark.parametrize("header", ["", "Scan 3\n", "a,b,c\n"])
def test_the_columns_option_supplies_names_and_units(tmp_path, header):
    found = table(tmp_path, header + "0,7,0\n0.5,7,-2.5\n1.25,7,1234.5\n", "t_s, -, x_um")
    assert_sample(found)
    assert len(found.columns) == 2


def test_rows_keep_their_line_numbers_across_blocks(tmp_path):
    found = table(tmp_path, "title\n\nu,y\n" + "1,2\n\n" * 5000 + "3,oops\n")
    assert found.lines[[0, -1]].tolist() == [4, 10_004]
    assert found.column("u").unit is None
    with pytest.raises(InputError, match="line 10004: column 'y' holds 'oops'"):
        _ = found.column("y").values


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("", None, "no rows of numbers"),
        ("t_s,x_um\n", None, "no rows of numbers"),
        ("\n0,1\n1,2\n", None, "line 2: the numbers have no header.*--columns"),
        ("t_s,x_um\n0,\n1,2\n2,3\n", None, "line 2: column 'x_um' is empty"),
        ("t_s,x_um\n0,1\n1,2\n2", None, "line 4: column 'x_um' is empty"),
        ("t_s,x_um\n0,1\n1,NaN\n", None, "line 3: .* not a finite number"),
        ("x_um,t_s\n0,0\n#DIV/0!,1\n2,2\n", None, "line 3: .*#DIV/0!"),
        ("x_um,t_s\n0,0\n#N/A,1\n2,2\n", None, "line 3: .*#N/A"),
        ("t_s,x_um\n0,0\n0,5,1,5\n", None, "line 3: 4 cells for 2 named.*semicolons"),
        ('t_s,x_um\n0.5,0\n1.5,"1,500"\n', None, "line 3: '1,500' .* decimals or thousands"),
        ("t_s;x_um\n0,5;0\n1,5;1.500\n", None, "line 3: '1.500' .* decimals or thousands"),
        ("t_s;x_um\n0;0\n1;1.500\n", None, "line 3: '1.500' .* decimals or thousands"),
        ('t_s,x_um,note\n0,0,"a\n1,1,b\n2,2,c"\n3,3,d\n', None, "line 2: a quote"),
        ("t_s,x\n0,0\n1,1\n", None, "line 1: column 'x' has no unit of length"),
        ("t_s,x_in\n0,0\n1,1\n", None, "has no column 'x'"),
        ("# t_s,x_mm\nt_s,x\n0,0\n1,1\n", None, "has no unit"),
        ("0,1,2\n1,2,3\n", "t_s,x_um", "names 2 columns, but .* has 3"),
        ("t_s,x_um\n0,0\n1,1\n", "t_s,x_mm", "says 'x_mm' where"),
        pytest.param("t_s,x_um\n" + "0,0\n" * 2_100_000, None, "limit of 2,000,000 rows", id="long"),
        pytest.param("0," * 300 + "0\n", None, "more than 256 columns", id="wide"),
    ],
)
def test_bad_tables_are_refused_with_the_line_and_cause(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        column = table(tmp_path, text, columns).column("x")
        _ = column.values * column.scale("length")


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"t_s": T, "x_um": X, "rate_hz": 5, "note": "hello", "gains": [1, 2]}, None),
        ({"t_s": np.c_[T], "X_um": np.c_[X]}, None),
        ({"run": np.rec.fromarrays([T, X], names="t_s,x_um")}, None),
        ({"data": np.c_[T, X]}, "t_s,x_um"),
        ({"data": np.array([T, X])}, "t_s,x_um"),
        ({"t": T, "poses": np.c_[T, X], "rate_hz": 5}, "t_s,-,x_um"),
    ],
)
def test_npz_and_mat_files_give_the_same_columns(tmp_path, variables, columns):
    np.savez_compressed(tmp_path / "a.npz", **variables)
    assert_sample(read_table(tmp_path / "a.npz", columns))
    as_structs = {"run": {"t_s": T, "x_um": X}} if "run" in variables else variables
    savemat(tmp_path / "a.mat", as_structs, do_compression=True)
    assert_sample(read_table(tmp_path / "a.mat", columns))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"t_s": T, "x_um": np.array(X, object)}, "Python objects"),
        ({"t_s": T, "x_um": X[:2]}, "2 values where others have 3"),
        ({"t_s": T, "x_um": 5.0}, "1 values where others have 3"),
        ({"t_s": T, "x_um": [0, np.nan, 1]}, "nan at sample 2"),
        ({"t_s": T, "x_um": [0, 1j, 1]}, "real numbers"),
        ({"data": np.c_[T, X]}, "have no names.*--columns"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, variables, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(InputError, match=message):
        _ = read_table(tmp_path / "a.npz").column("x").values


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(512), "v7.3.*'-v7'"),
        ("a.mat", b"t_s,x_um\n0,0\n", "damaged"),
        ("a.npz", b"PK\x03\x04", "damaged"),
    ],
)
def test_unreadable_array_files_are_refused_with_the_fix(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / name)


def test_small_files_that_unpack_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("flexhost.controller.tables.arrays.LIMIT_BYTES", 100_000)
    np.savez_compressed(tmp_path / "a.npz", t_s=np.zeros(20_000))
    savemat(tmp_path / "a.mat", {"t_s": np.zeros(20_000)}, do_compression=True)
    for name in ("a.npz", "a.mat"):
        with pytest.raises(InputError, match="unpacks to more than"):
            read_table(tmp_path / name)


def test_an_array_that_is_shorter_than_its_header_says_is_refused(tmp_path):
    saved = io.BytesIO()
    np.save(saved, np.zeros(100))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("t_s.npy", saved.getvalue()[:-80])
    with pytest.raises(InputError, match="damaged"):
        read_table(tmp_path / "a.npz")
