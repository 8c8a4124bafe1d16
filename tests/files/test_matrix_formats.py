import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from polylin.files import read_matrix, read_table, read_vectors

M = np.array([[4.0, 1.0, 0.0], [0.0, 3.0, -2.0], [0.5, 0.0, 1 / 3]])
SYMMETRIES = {
    "general": M,
    "symmetric": M + M.T,
    "skew-symmetric": M - M.T,
    "hermitian": M + M.T + 1j * (M - M.T),
}
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("store", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", SYMMETRIES)
def test_matrix_market_forms(tmp_path, store, symmetry):
    scipy.io.mmwrite(tmp_path / "m.mtx", store(SYMMETRIES[symmetry]), symmetry=symmetry)
    assert_array_equal(dense(read_matrix(tmp_path / "m.mtx")), SYMMETRIES[symmetry])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_told_by_contents(saved, refusal, pack):
    packed = pack((BANNER + "1 1 1\n1 1 2.5D+01\n").encode())
    assert dense(read_matrix(saved(packed, "no-ending"))) == 25
    assert "cut short" in refusal(read_matrix, saved(packed[:-9]))


def test_repeats_add_up_and_no_entries_is_zero(saved):
    assert dense(read_matrix(saved(BANNER + "1 1 2\n1 1 2\n1 1 3"))) == 5
    assert read_matrix(saved(BANNER + "2 2 0\n")).nnz == 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 2 1\n1 1 1\n", "line 1: expected a Matrix Market banner"),
        (BANNER.replace("real", "float") + "1 1 0", "line 1: the banner has 'float'"),
        (BANNER, "ends before"),
        (BANNER + "2 2\n", "line 2: expected 'rows columns entries'"),
        (BANNER + f"{10**15} {10**15} 1\n1 1 1\n", "line 2: a matrix of"),
        (BANNER + f"2 2 {10**20}\n1 1 1\n", "ends after 1"),
        (BANNER.replace("coordinate", "array") + "1000000 1000000\n1\n", "ends after 1"),
        (BANNER + "2 2 1\n1 1 1\n\n2 2 1\n", "line 5: has more than the 1 entries"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: entry (0, 1) is outside"),
        (BANNER + "2 2 1\n1 3 1\n", "line 3: entry (1, 3) is outside"),
        (BANNER + "2 2 1\n1.5 1 1\n", "line 3: '1.5' is not a row or column"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        (BANNER + "2 2 1\n1 1 1 2\n", "line 3: has 4 values instead of 3"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3: 'nan' is not a finite number"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "other triangle"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "is square"),
        (BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 1\n", "diagonal"),
    ],
)
def test_broken_matrix_market(saved, refusal, text, expected):
    assert expected in refusal(read_matrix, saved(text, "m.mtx"))


def deck(type, values, value_format="(4E8.1)", indices="122", rhs=""):
    """A 2 x 2 lower triangle whose cells touch. Without `rhs` it is Rutherford-Boeing."""
    counts = f"3 1 1 {int(bool(values))}" + (f" {len(rhs.splitlines())}" if rhs else "")
    formats = f"(3I1) (3I1) {value_format if values else ''} {'(2F4.1)' if rhs else ''}"
    cards = ["title", counts, f"{type} 2 2 3 0", formats, rhs and "FG 1 0", "134", indices, values]
    return "\n".join(filter(None, [*cards, rhs])) + "\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (deck("RUA", " 1.0D+00-2.0d+00 3.0-100"), [[1, 0], [-2, 3e-100]]),
        (deck("rsa", " 1.0E+00-2.0E+00 3.0E+00"), [[1, -2], [-2, 3]]),
        (deck("RZA", " 0.0E+00-2.0E+00 0.0E+00"), [[0, 2], [-2, 0]]),
        (deck("RUA", "    10.0 2.0E+00    30.0", "(1P,4E8.1)"), [[1, 0], [2, 3]]),
        (deck("CHA", " 1. 0. 2.-1. 3. 0.", "(6F3.0)"), [[1, 2 + 1j], [2 - 1j, 3]]),
        (deck("ISA", " 1-2 3", "(3I2)"), [[1, -2], [-2, 3]]),
        (deck("PSA", ""), [[1, 1], [1, 1]]),
    ],
)
def test_harwell_boeing_forms(saved, text, expected):
    assert_array_equal(dense(read_matrix(saved(text))), expected)


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    scipy.io.hb_write(tmp_path / "m.rua", sparse.csc_array(M))
    assert_array_equal(dense(read_matrix(tmp_path / "m.rua")), M)


def test_harwell_boeing_right_hand_side_stops_before_the_guess(saved, refusal):
    text = deck("RUA", "1. 2. 3.", rhs=" 5.0-6.0\n 9.0 9.0")
    assert_array_equal(read_vectors(saved(text)), [5, -6])
    assert "no right-hand side" in refusal(read_vectors, saved(deck("PSA", "")))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (deck("PUA", "", indices="123"), "line 6: entry (3, 2) is outside"),
        (deck("PUA", "").replace("134", "154"), "line 5: the column pointers"),
        (deck("RUA", " 1.0E+00"), "line 7: expected 3 values"),
        (deck("PSE", ""), "finite elements"),
        (deck("PUA", "").replace("2 2 3", f"{10**14} 2 3"), "cannot fit"),
    ],
)
def test_broken_harwell_boeing(saved, refusal, text, expected):
    assert expected in refusal(read_matrix, saved(text))


def test_npy_is_mapped_as_it_is(tmp_path):
    stored = np.asfortranarray(M, np.float32)
    np.save(tmp_path / "m.npy", stored)
    matrix = read_matrix(tmp_path / "m.npy")
    assert isinstance(matrix, np.memmap)
    assert matrix.dtype == np.float32 and matrix.flags.f_contiguous
    assert_array_equal(matrix, stored)
    (tmp_path / "m.gz").write_bytes(gzip.compress((tmp_path / "m.npy").read_bytes()))
    assert_array_equal(read_matrix(tmp_path / "m.gz"), stored)


@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3)])
def test_one_row_or_column_is_a_vector(tmp_path, shape):
    np.save(tmp_path / "y.npy", np.arange(3).reshape(shape))
    assert read_vectors(tmp_path / "y.npy").tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (np.array([{}]), "pickled"),
        (np.array(["a"]), "not numbers"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (np.zeros((0, 2)), "no entries"),
    ],
)
def test_arrays_that_are_not_matrices(tmp_path, refusal, array, expected):
    np.save(tmp_path / "m.npy", array)
    np.savez(tmp_path / "m.npz", array)
    assert expected in refusal(read_matrix, tmp_path / "m.npy")
    assert expected in refusal(read_matrix, tmp_path / "m.npz")


def test_npy_header_that_claims_too_much(saved, refusal, tmp_path):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.writestr("A.npy", file.getvalue())
    assert "cut short" in refusal(read_matrix, saved(file.getvalue()))
    assert "cut short" in refusal(read_matrix, tmp_path / "m.npz")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, layout):
    sparse.save_npz(tmp_path / "m.npz", sparse.csr_matrix(M).asformat(layout))
    assert isinstance(read_matrix(tmp_path / "m.npz"), sparse.csr_array)
    rest, target = read_table(tmp_path / "m.npz", ignore=["x1"]).split("x3")
    assert_array_equal(dense(rest.values), M[:, [1]])
    assert_array_equal(target, M[:, 2])


@pytest.mark.parametrize(
    "damage",
    [
        {"indices": [0, 2]},
        {"indices": [0, -1]},
        {"indices": [0.5, 1]},
        {"indptr": [0, 9, 2]},
        {"indptr": [0, 9, 0]},
        {"shape": [2, 10**15]},
    ],
)
def test_sparse_npz_indices_are_checked(tmp_path, refusal, damage):
    parts = {"shape": [2, 2], "data": [1.0, 1.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "m.npz", format="csr", **parts | damage)
    refusal(read_matrix, tmp_path / "m.npz")


def test_files_that_hold_a_whole_system(tmp_path, refusal):
    system = {"A": sparse.csc_array(M), "b": M[:, :1]}
    scipy.io.savemat(tmp_path / "problem.mat", {"Problem": system})
    scipy.io.savemat(tmp_path / "plain.mat", system)
    scipy.io.savemat(tmp_path / "old.mat", system, format="4")
    np.savez(tmp_path / "system.npz", A=M, b=M[:, 0])
    for path in tmp_path.iterdir():
        assert_array_equal(dense(read_matrix(path)), M)
        assert_array_equal(read_vectors(path), M[:, 0])
    np.savez(tmp_path / "two.npz", p=M, q=M)
    assert "found 'p', 'q'" in refusal(read_matrix, tmp_path / "two.npz")


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        (b"", "is empty"),
        (b"# nothing\n\n", "no data"),
        (pickle.dumps(M), "is a pickle"),
        (b"PK\x03\x04" + bytes(60), "workbook"),
        (b"<!DOCTYPE html>", "web page"),
        (bytes(range(256)), "neither text nor"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
    ],
    ids=range(7),
)
def test_files_of_other_kinds(saved, refusal, contents, expected):
    assert expected in refusal(read_matrix, saved(contents))


def test_paths_that_are_not_files(tmp_path, refusal):
    assert "No such file" in refusal(read_matrix, tmp_path / "absent.mtx")
    assert "directory" in refusal(read_matrix, tmp_path)


@pytest.mark.parametrize(
    "entry",
    ["1 1 1,5", "1 1 1.5.2", "1 1 1e", "1 1 1e+", "1 1 1-2", "1 1 1e5.5", "1 1 1e400", "1 1.5"],
)
@pytest.mark.parametrize("gap", [" ", "     "])
def test_what_scipy_would_misread_is_refused(saved, refusal, entry, gap):
    text = BANNER + "2 2 3\n2 1 7\n" + entry.replace(" ", gap) + "\n2 2 7\n"
    assert "line 4" in refusal(read_matrix, saved(text, "m.mtx"))


@pytest.mark.parametrize("store", [np.array, sparse.coo_array])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "  \n"])
def test_plain_matrix_market_is_not_cut_into_cells(saved, monkeypatch, store, ending):
    file = io.BytesIO()
    scipy.io.mmwrite(file, store(M + M.T), symmetry="symmetric")
    monkeypatch.delattr("polylin.files.formats.matrix_market.split_rows")
    text = file.getvalue().decode().replace("\n", ending)
    for contents in (text, text.rstrip(), text + "\n", gzip.compress(text.encode())):
        assert_array_equal(dense(read_matrix(saved(contents, "m.mtx"))), M + M.T)


def test_whole_numbers_in_both_triangles_are_refused(saved, refusal):
    text = BANNER.replace("real general", "integer symmetric") + "2 2 2\n1 2 1\n2 1 1\n"
    assert "other triangle" in refusal(read_matrix, saved(text, "m.mtx"))


@pytest.mark.parametrize(("field", "value"), [("complex", "1 1"), ("real", "1")])
def test_a_skew_array_with_a_diagonal_never_reaches_scipy(saved, refusal, field, value):
    text = f"%%MatrixMarket matrix array {field} skew-symmetric\n1 1\n{value}\n"
    assert "more than the 0 entries" in refusal(read_matrix, saved(text))
