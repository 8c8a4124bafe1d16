"""Parquet, .xlsx, .mat 7.3 and JSON."""

import re
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from polylin.files import read_edges, read_matrix, read_table, read_vectors, write_array

M = np.array([[4.0, 1.0, 0.0], [0.0, 3.0, -2.0], [0.5, 0.0, 1 / 3]])


def save_mat(path, variables):
    """Lay out variables as MATLAB does in version 7.3."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for item in value.items():
                put(node, *item)
        elif sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = value.data
            node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
        else:
            stored = np.ascontiguousarray(value.T)
            if np.iscomplexobj(stored):
                stored = stored.view([("real", "f8"), ("imag", "f8")])
            node = group.create_dataset(name, data=stored)
        node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            put(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("matrix", [M, M * (1 + 2j), sparse.csc_array(M)], ids=range(3))
def test_mat_7_3(tmp_path, matrix):
    plain, collected = {"K": matrix, "f": M[:, :1]}, {"Problem": {"A": matrix, "b": M[:, :1]}}
    for variables in (plain, collected):
        path = save_mat(tmp_path / "m.mat", variables)
        assert abs(read_matrix(path) - matrix).max() == 0
        assert_array_equal(read_vectors(path), M[:, 0])


def test_mat_7_3_indices_are_checked(tmp_path, refusal):
    matrix = sparse.csc_array(M)
    matrix.indices[0] = 9
    refusal(read_matrix, save_mat(tmp_path / "m.mat", {"A": matrix}))


def test_mat_7_3_reads_no_other_file(tmp_path, refusal):
    path, other = save_mat(tmp_path / "m.mat", {}), tmp_path / "values"
    M.tofile(other)
    with h5py.File(path, "r+") as file:
        node = file.create_dataset("A", M.shape, "f8", external=[(other, 0, M.nbytes)])
        node.attrs["MATLAB_class"] = np.bytes_("double")
    assert "other files" in refusal(read_matrix, path)


@pytest.mark.parametrize("name", ["y", "", "---"])
def test_a_parquet_index_is_no_right_hand_side(tmp_path, name):
    pd.DataFrame({name: [1.5, 2]}, pd.Index([7, 3], name="id")).to_parquet(tmp_path / "y.parquet")
    assert read_vectors(tmp_path / "y.parquet").tolist() == [1.5, 2]


def test_parquet_keeps_every_bit(tmp_path):
    frame = pd.DataFrame(
        {"0": np.float32([0.1, 2, 3]), "1": M[2], "on": [True, False, True]}, index=[7, 3, 4]
    )
    others = {"who": pd.Categorical(["a", None, "#b\n#c"]), "tags": [[1], [], [2]]}
    frame.assign(**others).to_parquet(tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet", ignore=list(others))
    assert table.names == ("0", "1", "on")
    assert_array_equal(table.values, frame.to_numpy(float))


def test_parquet_loses_no_row(tmp_path, refusal):
    pd.DataFrame({"y": [1, None, 2]}).to_parquet(tmp_path / "y.parquet")
    assert "row 2 has no values" in refusal(read_vectors, tmp_path / "y.parquet")
    pd.DataFrame({"a": [None, 1, 2], "b": [1, 2, 3]}).to_parquet(tmp_path / "t.parquet")
    assert "in column 'a', a value is missing" in refusal(read_table, tmp_path / "t.parquet")


def test_edges_from_parquet_and_a_workbook(tmp_path):
    frame = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "w": [1.5, 2]})
    frame.to_parquet(tmp_path / "e.parquet")
    frame.to_excel(tmp_path / "e.xlsx")
    for path in tmp_path.iterdir():
        graph = read_edges(path, weight="w")
        assert (graph.nodes, graph.adjacency.data.tolist()) == (["a", "b", "c"], [1.5, 2])


def test_a_workbook_is_read_from_its_first_sheet_with_data(tmp_path, refusal):
    rows, said = [["Survey"], [], ["a", "b"], [1.234, True], [3, False]], []
    table = read_table(save_book(tmp_path / "t.xlsx", Data=rows, Old=[[1]]), report=said.append)
    assert (table.names, table.values.tolist()) == (("a", "b"), [[1.234, 1], [3, 0]])
    assert "sheet 'Data'" in said[0] and "'Old'" in said[0]
    for cell in (None, "1,234", "2.345", "1,5", "#DIV/0!"):
        path = save_book(tmp_path / "t.xlsx", Data=[*rows, [cell, True]])
        assert "line 6" in refusal(read_table, path)


def test_a_cover_sheet_and_numbers_stored_as_text(tmp_path, refusal):
    path = save_book(tmp_path / "t.xlsx", Cover=[["Notes"]], Data=[["y"], [1.234], ["2,5"]])
    assert "sheet 'Data', line 3" in refusal(read_vectors, path)
    assert read_vectors(path, decimal=",").tolist() == [1.234, 2.5]


def test_a_sheet_can_be_named(tmp_path, refusal):
    path = save_book(tmp_path / "t.xlsx", Cover=[["By", "Ann"]], Data=[["y"], [1.5]])
    assert "--sheet picks another of 'Sheet', 'Data'" in refusal(read_vectors, path)
    assert read_vectors(path, sheet="data").tolist() == [1.5]
    assert "no sheet 'X'; the sheets are" in refusal(read_vectors, path, sheet="X")


def test_no_cell_is_a_comment(tmp_path):
    rows = [["% id", "y"], ["#1", 2], ["1.100", 3]]
    table = read_table(save_book(tmp_path / "t.xlsx", Data=rows), ignore=["% id"])
    assert table.values.tolist() == [[2], [3]]


def test_formulas_are_neither_lost_nor_summed_in(tmp_path, refusal):
    def book(*rows):
        return save_book(tmp_path / "t.xlsx", Data=[["a", "b"], [1, 2], *rows])

    assert "line 3: in column 'a'" in refusal(read_table, book(["=A2", "=B2"], [5, 6]))
    totals = book([3, 4], [5, 6], [None, "=ROUND(SUM(B2:B4),1)"], [None, "=STDEV($B$2:$B$4)"])
    assert "line 5: holds totals" in refusal(read_table, totals)
    assert "line 3: a node is missing" in refusal(read_edges, book(["=B2", 3]))
    sums = book([3, "=SUM(A3)"], [5, "=SUM(A4)"])
    assert "#UNCALCULATED!" in refusal(read_table, sums)
    assert read_table(sums, ignore=["b"]).values.tolist() == [[1], [3], [5]]


@pytest.mark.parametrize(
    ("values", "calculated", "read"),
    [("30", False, True), ("00", True, True), ("00", False, False)],
)
def test_a_formula_gives_its_saved_value_unless_that_only_stands_in(
    tmp_path, refusal, values, calculated, read
):
    draft = save_book(tmp_path / "draft.xlsx", Data=[[1, "=A1*3"], [2, "=SUM(A2:A2)-2"]])
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace('fullCalcOnLoad="1"' * calculated, "")
            for value in values:
                text = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", text, count=1)
            new.writestr(name, text)
    if read:
        assert read_matrix(tmp_path / "t.xlsx")[:, 1].tolist() == list(map(int, values))
    else:
        assert "#UNCALCULATED!" in refusal(read_matrix, tmp_path / "t.xlsx")


def test_a_pandas_index_in_parquet_may_name_totals_or_nodes(tmp_path, refusal):
    frame, path = pd.DataFrame({"u": list("ab"), "v": list("bc"), "w": [1, 2]}), tmp_path / "t"
    frame.pivot_table("w", "u", margins=True).to_parquet(path)
    assert "row of totals" in refusal(read_table, path)
    frame.groupby(["u", "v"]).sum().to_parquet(path)
    assert read_edges(path).nodes == ["a", "b", "c"]


def test_a_missing_library_is_named(tmp_path, refusal, monkeypatch):
    pd.DataFrame({"y": [1]}).to_parquet(tmp_path / "t.parquet")
    save_book(tmp_path / "t.xlsx", Data=[[1]])
    save_mat(tmp_path / "m.mat", {"A": M})
    for module in ("pyarrow", "openpyxl", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    for path in tmp_path.iterdir():
        assert "pip install 'polylin[files]'" in refusal(read_matrix, path)


@pytest.mark.parametrize("x", [M, M[0], M[0, :1], M * 1j, M[0] * 1j], ids=range(5))
def test_json_reads_back(tmp_path, x):
    write_array(tmp_path / "x.json", x)
    assert_array_equal(read_vectors(tmp_path / "x.json"), x)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[1, null]", "in row 2, 'null' is not a number"),
        ("[NaN, 1]", "row 1 is not finite"),
        ('["1", "2"]', "in row 1"),
        ("[1, NaN]", "row 2 is not finite"),
        ("[[1, 2], [3]]", "row 2 has 1 value"),
        ('{"x": [1, 2]}', "JSON object"),
        ("[1, 2", "not a valid JSON"),
    ],
)
def test_broken_json(saved, refusal, text, cause):
    assert cause in refusal(read_vectors, saved(text))
