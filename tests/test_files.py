"""`fns-solve`, and the files it reads and writes."""

import gzip
import io
import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from systems import diffusion, laplacian, noise, residual

from fns.commands.solve import main
from fns.formats.files import read_array, read_matrix

A, B = diffusion(np.exp(noise(5, 6))), noise(30)
A = sp.csr_array((A + A.T) / 2)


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
