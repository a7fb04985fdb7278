"""`fns-solve`, and the files it reads and writes."""

import gzip
import io
import json
import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from systems import diffusion, laplacian, noise, residual

from fns.commands.solve import main
from fns.formats.files import read_array, read_system

A, B = diffusion(np.exp(noise(5, 6))), noise(30)
A = sp.csr_array((A + A.T) / 2)


def read_matrix(path):
    return read_system(path, with_b=False)[0]


def market(matrix, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **options)
    return buffer.getvalue().decode()


def saved(tmp_path, contents, name="file"):
    (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return tmp_path / name


ANY_TEXT = {
    "plain": str,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "upper case": str.upper,
    "fortran": lambda text: re.sub(r"(?<=\d)[eE]", "D", text),
    "title": lambda text: ("2D café run\n" + text).encode("latin-1"),
    "unicode minus": lambda text: text.replace("-", "−"),
}
COLUMN = "".join(f"{value:.17e}\n" for value in B)
VECTORS = {
    "header": "b\n" + COLUMN,
    "one row": COLUMN.replace("\n", ","),
    "semicolons": "Wert;\n" + COLUMN.replace(".", ",").replace("\n", ";\n"),
    "quoted commas": "".join(f'"{line}"\n' for line in COLUMN.replace(".", ",").split()),
    "market": market(B[:, None]),
    "sparse market": market(sp.coo_array(B[:, None])),
}


@pytest.mark.parametrize("style", ANY_TEXT)
def test_text_as_people_save_it(style, tmp_path):
    assert (read_matrix(saved(tmp_path, ANY_TEXT[style](market(A, precision=17)))) != A).nnz == 0
    assert np.array_equal(read_array(saved(tmp_path, ANY_TEXT[style](COLUMN))).ravel(), B)


@pytest.mark.parametrize("style", VECTORS)
def test_vector_layouts(style, tmp_path):
    assert np.array_equal(read_array(saved(tmp_path, VECTORS[style])).ravel(), B)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
def test_market_symmetries_match_scipy(symmetry, dense, tmp_path):
    M = noise(4, 4) + 1j * noise(4, 4, seed=1)
    M = {"general": M, "symmetric": M + M.T, "hermitian": M + M.conj().T, "skew-symmetric": M - M.T}[symmetry]
    read = read_matrix(saved(tmp_path, market(M if dense else sp.coo_array(M), symmetry=symmetry)))
    np.testing.assert_allclose(sp.coo_array(read).toarray(), M)


def test_ambiguous_comma_needs_the_option(tmp_path):
    path = saved(tmp_path, "1,5\n2,25\n")
    with pytest.raises(ValueError, match="--decimal"):
        read_array(path)
    assert read_array(path, "comma").tolist() == [[1.5], [2.25]]
    assert read_array(path, "point").tolist() == [[1, 5], [2, 25]]


@pytest.mark.parametrize("cell", ["#DIV/0!", "n/a", '""', "1.5,checked"])
def test_a_bad_first_cell_is_not_taken_for_a_header(cell, tmp_path):
    with pytest.raises(ValueError, match="line 2"):
        read_array(saved(tmp_path, f"b\n{cell}\n2.5\n"))


@pytest.mark.parametrize("column", [None, 2])
def test_an_empty_first_cell_is_told_from_a_line_of_units(column, tmp_path):
    path = saved(tmp_path, "name;load\nfirst;\nsecond;2.5\nthird;3.5\n")
    assert read_array(path, column=column, rows=2).tolist() == [[2.5], [3.5]]
    with pytest.raises(ValueError, match="line 2"):
        read_array(path, column=column, rows=3)


def binary(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


BANNER = "%%MatrixMarket matrix coordinate real general\n"
HUGE_NPY = binary(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (BANNER + "1000000 1000000 9000000000000\n1 1 1\n", "over the limit"),
        (BANNER + "9000000000000 9000000000000 1\n1 1 1\n", "over the limit"),
        (BANNER + "10000000 10000000 1\n1 1 1\n", "row is empty"),
        (HUGE_NPY, "over the limit"),
        (market(A)[:-200], "truncated"),
        (gzip.compress(market(A).encode())[:-20], "truncated"),
        (binary(sp.save_npz, A)[:-40], "truncated"),
        (binary(scipy.io.savemat, {"A": A})[:-40], "truncated"),
        (binary(np.save, B)[:-8], "truncated"),
        (binary(np.save, np.array([{}]), allow_pickle=True), "pickled"),
        (binary(scipy.io.savemat, {"K": A, "M": A}), "name it A"),
        (BANNER + "1 1 1\n1 2 1\n", "line 3 has an index"),
        (BANNER + "1 1 1\n1 1 1.0x\n", "line 3"),
        (BANNER.replace("real", "pattern") + "1 1 1\n1 1\n", "no values"),
        (market(A, symmetry="general").replace("general", "symmetric"), "both triangles"),
        ("", "empty"),
    ],
    ids=lambda value: value if len(value) < 22 and isinstance(value, str) else "",
)
def test_bad_files_are_refused(contents, cause, tmp_path, capsys):
    assert main([str(saved(tmp_path, contents)), "-o", str(tmp_path / "x.npy")]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "x.npy").exists()


@pytest.mark.parametrize("suffix", [".npy", ".txt", ".csv", ".mtx", ".mat"])
@pytest.mark.parametrize(
    ("matrix", "unit"),
    [(market(A), 1), (binary(sp.save_npz, A), 1j), (binary(scipy.io.savemat, {"Problem": {"A": A}}), 1)],
    ids=["mtx", "npz", "mat"],
)
def test_solves_and_writes(matrix, unit, suffix, tmp_path, capsys):
    out = tmp_path / f"x{suffix}"
    assert (
        main(
            [
                str(saved(tmp_path, matrix)),
                str(saved(tmp_path, binary(np.save, unit * B), "b")),
                "-o",
                str(out),
                "--json",
            ]
        )
        == 0
    )
    summary = json.loads(capsys.readouterr().out)
    assert summary["grid"] == [5, 6]
    assert residual(A, read_array(out), unit * B) == pytest.approx(summary["residual"], rel=0.01, abs=1e-14)
    assert summary["residual"] <= 1e-8


def test_failure_keeps_the_old_output_and_still_plots(tmp_path, capsys):
    matrix, out = saved(tmp_path, market(laplacian((5, 6), "neumann"))), saved(tmp_path, "old", "x.txt")
    assert main([str(matrix), "-o", str(out), "--plot"]) == 1
    assert "singular" in capsys.readouterr().err and out.read_text() == "old"
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_row_numbers_are_not_taken_for_a_right_hand_side(tmp_path, capsys):
    arguments = [
        str(saved(tmp_path, market(A))),
        str(saved(tmp_path, ",0\n" + "".join(f"{i},{v}\n" for i, v in enumerate(B)), "b")),
    ]
    assert main(arguments) == 2 and "--column" in capsys.readouterr().err
    assert main([*arguments, "--column", "2", "-o", str(tmp_path / "x.npy")]) == 0
    assert residual(A, np.load(tmp_path / "x.npy"), B) <= 1e-8


def fortran(values, per_line, pattern):
    fields = [pattern % value for value in values]
    return "".join("".join(fields[k : k + per_line]) + "\n" for k in range(0, len(fields), per_line))


def harwell_boeing(matrix, kind, b=None):
    """Negative values fill their field, so no space separates them from the one before."""
    matrix = sp.csc_array(matrix)
    head = f"{'A test matrix':72}TEST\n{'1':>14}{'1':>14}{'1':>14}{'1':>14}\n"
    head += f"{kind:14}{matrix.shape[0]:14}{matrix.shape[1]:14}{matrix.nnz:14}{0:14}\n"
    head += f"{'(20I4)':16}{'(40I2)':16}{'(1P,3D23.16)':20}{'(3E23.16)' * (b is not None)}\n"
    head += "" if b is None else f"{'F':14}{1:14}{0:14}\n"
    body = fortran(matrix.indptr + 1, 20, "%4d") + fortran(matrix.indices + 1, 40, "%2d")
    body += fortran(matrix.data.view(float), 3, "%23.16E").replace("E", "D")
    return head + body + ("" if b is None else fortran(b, 3, "%23.16E"))


def triplets(matrix, base, sizes="", separator=" "):
    entries = sp.coo_array(matrix)
    parts = entries.data.view(float).reshape(entries.nnz, -1).tolist()
    rows = zip((entries.row + base).tolist(), (entries.col + base).tolist(), parts, strict=True)
    return sizes + "".join(separator.join(map(repr, [i, j, *value])) + "\n" for i, j, value in rows)


def petsc(matrix, b=None, integer=">i4"):
    number = ">c16" if matrix.dtype.kind == "c" else ">f8"
    head = np.r_[1211216, *matrix.shape, matrix.nnz, np.diff(matrix.indptr), matrix.indices].astype(integer)
    vector = b"" if b is None else np.array([1211214, len(b)], integer).tobytes() + b.astype(number).tobytes()
    return head.tobytes() + matrix.data.astype(number).tobytes() + vector


def matlab_hdf5(**variables):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, h5py.ExternalLink):
                file[name] = value
                continue
            if sp.issparse(value):
                item, value = file.create_group(name), sp.csc_array(value)
                item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
                item.attrs["MATLAB_sparse"] = value.shape[0]
            else:
                item = file.create_dataset(name, data=value.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


WIND = sp.csr_array(A + sp.eye_array(30, k=1))
COMPLEX = sp.csr_array(A + 1j * (sp.eye_array(30, k=1) - sp.eye_array(30, k=-1)))
TEXT_MATRICES = {
    "unsymmetric": (harwell_boeing(WIND, "RUA"), WIND),
    "with b": (harwell_boeing(WIND, "RUA", B), WIND),
    "symmetric half": (harwell_boeing(sp.tril(A), "rsa"), A),
    "hermitian half": (harwell_boeing(sp.tril(COMPLEX), "CHA"), COMPLEX),
    "from 0": (triplets(WIND, 0), WIND),
    "from 1": (triplets(WIND, 1, "i,j,value\n", ","), WIND),
    "last entry first": ("\n".join(triplets(WIND.rint(), 1).replace(".0\n", "\n").splitlines()[::-1]), WIND.rint()),
    "three sizes": (triplets(WIND, 1, f"30 30 {WIND.nnz}\n"), WIND),
    "two sizes": (triplets(WIND, 0, f"30 {WIND.nnz}\n"), WIND),
    "complex": (triplets(COMPLEX, 0), COMPLEX),
}


@pytest.mark.parametrize("style", ["plain", "gzip", "bom", "utf-16", "crlf", "blank lines", "title"])
@pytest.mark.parametrize("name", TEXT_MATRICES)
def test_text_matrices(name, style, tmp_path):
    text, expected = TEXT_MATRICES[name]
    matrix, b = read_system(saved(tmp_path, ANY_TEXT[style](text)))
    assert abs(matrix - expected).max() == 0
    assert np.array_equal(b.ravel(), B) if name == "with b" else b is None


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    scipy.io.hb_write(tmp_path / "A.rua", sp.csc_array(WIND))
    assert abs(read_matrix(tmp_path / "A.rua") - WIND).max() < 1e-15


BINARY_SYSTEMS = {
    "petsc": (petsc(WIND, B), WIND),
    "petsc, 64 bits": (petsc(WIND, B, ">i8"), WIND),
    "petsc, complex": (petsc(COMPLEX, B), COMPLEX),
    "matlab 4": (binary(scipy.io.savemat, {"A": WIND, "B": B}, format="4"), WIND),
    "matlab 7.3": (matlab_hdf5(A=WIND, b=B[:, None], other=h5py.ExternalLink("missing.h5", "/x")), WIND),
    "unneeded variables": (
        binary(scipy.io.savemat, {"K": WIND, "b": B, "note": "text", "cells": np.array([1, "a"], object)}),
        WIND,
    ),
    "unneeded pickle": (binary(np.savez, A=WIND.toarray(), b=B, settings=np.array([{}])), WIND),
}


@pytest.mark.parametrize("name", BINARY_SYSTEMS)
def test_a_stored_b_is_used(name, tmp_path):
    contents, matrix = BINARY_SYSTEMS[name]
    assert main([str(saved(tmp_path, contents, "s.mat")), "-o", str(tmp_path / "x.npy")]) == 0
    assert residual(matrix, np.load(tmp_path / "x.npy"), B) <= 1e-8


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        *((harwell_boeing(WIND, "RUA", B)[:-cut], "truncated") for cut in (3, 9, 200, 3000)),
        (harwell_boeing(WIND, "PUA"), "no values"),
        (harwell_boeing(WIND, "RSA"), "both triangles"),
        (harwell_boeing(WIND, "RUA").replace(f"{WIND.nnz:14}", "90000000000000"), "over the limit"),
        (triplets(WIND, 1, f"30 30 {WIND.nnz}\n")[:-300].rsplit("\n", 1)[0], "truncated"),
        (triplets(WIND, 1)[:-300].rsplit("\n", 1)[0], "truncated"),
        (triplets(sp.tril(A), 1), "one triangle"),
        ("1 1 1\n90000000000000 90000000000000 1\n", "over the limit"),
        ("1.5 2.5 1\n2 1 1\n", "line 1"),
        (petsc(WIND)[:-8], "truncated"),
        (np.array([1211216, 10**13, 10**13, 5], ">i8").tobytes(), "over the limit"),
        (matlab_hdf5(A=WIND)[:-400], "truncated"),
    ],
    ids=lambda value: value if len(value) < 22 and isinstance(value, str) else "",
)
def test_cut_or_oversized_files_of_each_format_are_refused(contents, cause, tmp_path, capsys):
    assert main([str(saved(tmp_path, contents))]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(6, 5), (5, 6), (30, 1)])
@pytest.mark.parametrize("save", [lambda **variables: binary(scipy.io.savemat, variables), matlab_hdf5])
def test_a_field_from_matlab_is_in_column_order(shape, save, tmp_path):
    field = B.reshape(shape, order="F")
    assert main([str(saved(tmp_path, save(A=WIND, b=field))), "-o", str(tmp_path / "x.mat")]) == 0
    x = scipy.io.loadmat(tmp_path / "x.mat")["x"]
    assert x.shape == shape and residual(WIND, x.ravel("F"), B) <= 1e-8


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("node,b,note\nfirst,1.5,n/a\nsecond,2.5,\n", 2),
        ('b;note\n1,5;"ok; checked"\n2,5;ok\n', 1),
        ('b,note\n1.5,"two\nlines"\n2.5,a\ttab\n', 1),
        (",0\n0,1.5\n1,2.5\n", 2),
        ('Loads\n""\nb\n1.5\n2.5\n', None),
    ],
)
def test_other_columns_may_hold_text(text, column, tmp_path):
    assert read_array(saved(tmp_path, text), column=column).ravel().tolist() == [1.5, 2.5]


def test_a_variable_by_name(tmp_path):
    path = saved(tmp_path, matlab_hdf5(K=WIND, M=A))
    assert main([str(path)]) == 2 and main([str(path), "--variable", "K", "-o", str(tmp_path / "x.npy")]) == 0
    assert residual(WIND, np.load(tmp_path / "x.npy"), np.ones(30)) <= 1e-8


def test_no_fallback_flag(tmp_path, capsys):
    path = str(saved(tmp_path, market(laplacian((20, 23))[np.random.default_rng(0).permutation(460)])))
    assert main([path, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert "SuperLU" in summary["method"] and summary["grid"] is None
    assert main([path, "--no-fallback"]) == 2


def octave(**variables):
    text = "# Created by Octave\n"
    for name, value in variables.items():
        kind = "sparse " * sp.issparse(value) + "complex " * (value.dtype.kind == "c") + "matrix"
        sizes = f"# rows: {value.shape[0]}\n# columns: {value.shape[1]}\n"
        if sp.issparse(value):
            body = triplets(value, 1)
            body = re.sub(r"(\S+) (\S+)\n", r"(\1,\2)\n", body) if value.dtype.kind == "c" else body
            text += f"# name: {name}\n# type: {kind}\n# nnz: {value.nnz}\n{sizes}{body}\n\n"
        else:
            rows = "".join(" " + " ".join(map(repr, row)) + "\n" for row in value.tolist())
            text += f"# name: {name}\n# type: {kind}\n{sizes}{rows}\n\n"
    return text


@pytest.mark.parametrize("style", ["plain", "utf-16", "crlf", "title"])
@pytest.mark.parametrize("matrix", [WIND, COMPLEX])
def test_octave_variables_stay_apart(matrix, style, tmp_path):
    path = saved(tmp_path, ANY_TEXT[style](octave(M=A, A=matrix, b=B[:, None])))
    found, b = read_system(path)
    assert abs(found - matrix).max() == 0 and np.array_equal(b.ravel(), B)
    assert abs(read_system(path, name="M")[0] - A).max() == 0


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (octave(K=WIND, M=A), "--variable"),
        (octave(A=WIND)[:-60], "truncated"),
        ("col,row,value\n1,1,n/a\n" + triplets(WIND, 1, separator=","), "line 2"),
        ("% K\n" + triplets(WIND, 1) + "% M\n" + triplets(sp.eye_array(30), 1), "second matrix"),
        ("row,col,stiffness,mass\n" + triplets(WIND, 1, separator=",").replace("\n", ",1\n"), "which column"),
    ],
    ids=range(5),
)
def test_files_with_two_matrices_or_half_of_one_are_refused(contents, cause, tmp_path, capsys):
    assert main([str(saved(tmp_path, contents))]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("col,row,value", "{j},{i},{v}"),
        ("# j i a", "{j} {i} {v}"),
        ("Value;Row;Column", "{v};{i};{j}"),
        (",row,col,data", "{k},{i},{j},{v}"),
        ('"i","j","x"', '"{k}",{i},{j},{v}'),
        ("id,row,col,value", "{k},{i},{j},{v}"),
        ("kind,row,col,value,note", 'flux,{i},{j},{v},"checked, twice"'),
        ("", "{i}\t{j}\t{v}\tflux"),
        ("imag,real,col,row", "0,{v},{j},{i}"),
    ],
)
def test_headers_name_the_columns_and_text_is_skipped(header, form, tmp_path):
    entries = sp.coo_array(WIND)
    rows = enumerate(zip(entries.row, entries.col, entries.data, strict=True))
    text = header + "\n" + "".join(form.format(k=k, i=i, j=j, v=v) + "\n" for k, (i, j, v) in rows)
    assert abs(read_matrix(saved(tmp_path, text)) - WIND).max() == 0


@pytest.mark.parametrize("text", ["node,b\nfirst,1.5\nsecond,2.5\n", "b;note\n1,5;ok\n2,5;checked\n"])
def test_text_columns_beside_a_right_hand_side_are_skipped(text, tmp_path):
    assert read_array(saved(tmp_path, text)).ravel().tolist() == [1.5, 2.5]


def test_a_ramp_in_a_binary_file_is_no_list_of_row_numbers(tmp_path):
    b = np.c_[np.arange(30.0), B]
    assert np.array_equal(read_array(saved(tmp_path, binary(np.save, b)), rows=30), b)


@pytest.mark.parametrize(
    ("form", "line", "expected"),
    [
        ("(3F8.2)", "     125    -300    7.00", [1.25, -3, 7]),
        ("(3E8.2)", "  125E+1 -300E+0   7.0+0", [12.5, -3, 7]),
        ("(1P3F8.2)", "    12.5   -30.0    70.0", [1.25, -3, 7]),
        ("(3G12.4)", "  0.1250E-01  -3.000       7.000    ", [0.0125, -3, 7]),
        ("(3(2X,F5.2))", "   1.25  -3.00   7.00", [1.25, -3, 7]),
        ("(3E16.8)", "1 -3 7", [1, -3, 7]),
    ],
)
def test_fortran_formats(form, line, expected, tmp_path):
    head = f"title\n3 1 1 1\nRUA 2 2 3 0\n(3I2) (3I2) {form}\n 1 3 4\n 1 2 2\n"
    assert read_matrix(saved(tmp_path, head + line + "\n")).data.tolist() == expected


def test_matlabs_version_bytes_count_and_not_its_title(tmp_path):
    contents = b"Written by another program".ljust(124) + b"\x00\x02IM" + matlab_hdf5(A=WIND)[128:]
    assert abs(read_matrix(saved(tmp_path, contents)) - WIND).max() == 0
    assert read_array(saved(tmp_path, "MATLAB export\n1\n2\n")).ravel().tolist() == [1, 2]
