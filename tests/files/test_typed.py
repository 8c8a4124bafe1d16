"""Files whose cells have types, headers of two rows, and files with several arrays."""

import datetime
import decimal
import pickle
import uuid
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.workbook.defined_name import DefinedName

from polylin.files import read_edges, read_matrix, read_table, read_vectors
from tests.files.test_extra_formats import save_book, save_mat
from tests.files.test_guesses import account

SAMPLES = Path(__file__).parent / "samples"
EDGES = [("ash", "elm"), ("ash", "oak"), ("elm", "oak"), ("oak", "fir"), ("fir", "ash")]
HOUSES = pd.DataFrame(
    {
        "area": [50, 62, 71, 85, 93, 120],
        "rooms": [2, 2, 3, 4, 3, 5],
        "price": [112, 134, 156, 188, 198, 261],
    }
)


def edges(path, **options):
    graph = read_edges(path, **options)
    pairs = zip(*graph.adjacency.nonzero(), strict=True)
    return {(graph.nodes[i], graph.nodes[j]) for i, j in pairs}


@pytest.fixture
def parquet(tmp_path):
    def save(frame=None, **columns):
        path = tmp_path / "t.parquet"
        pq.write_table(pa.table(columns), path) if frame is None else frame.to_parquet(path)
        return path

    return save


@pytest.mark.parametrize(
    ("kind", "top"),
    [
        ("as_bytes", "oak"),
        ("indexed", "oak"),
        ("string_view", "oak"),
        ("int_and_float", "100000000003"),
        ("uuid", str(uuid.UUID(int=3))),
    ],
)
def test_the_sample_graphs(kind, top):
    found = nx.DiGraph(list(edges(SAMPLES / f"edges_{kind}.parquet")))
    assert nx.is_isomorphic(found, nx.DiGraph(EDGES))
    ranks = nx.pagerank(found)
    assert max(ranks, key=ranks.get) == top


@pytest.mark.parametrize(
    "name", ["pandas_printed.txt", "pandas_two_header_rows.csv", "merged_title.xlsx"]
)
def test_the_sample_tables(name):
    table, y = read_table(SAMPLES / name).split("price")
    assert table.names == ("area", "rooms")
    fit = np.linalg.lstsq(np.c_[np.ones(6), table.values], y)[0]
    assert_allclose(fit, [5.458082, 1.900680, 5.369713], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "values", "names"),
    [
        (pa.binary(), [b"\xff\x00", b"a"], ["0xff00", "a"]),
        (pa.binary(2), [b"a\0", b"a "], ["0x6100", "0x6120"]),
        (pa.large_binary(), ["é".encode(), b"e"], ["é", "e"]),
        (pa.binary_view(), [b"a", b"b"], ["a", "b"]),
        (pa.uint64(), [2**64 - 1, 2**64 - 2], [str(2**64 - 1), str(2**64 - 2)]),
        (pa.float32(), [-0.0, 1.5], ["0", "1.5"]),
        (pa.decimal128(9, 2), [*map(decimal.Decimal, ("70.00", "7.50"))], ["70", "7.5"]),
        (pa.date32(), [datetime.date(2020, 1, d) for d in (1, 2)], ["2020-01-01", "2020-01-02"]),
        (pa.dictionary(pa.int8(), pa.string()), [" a", "e\u0301"], ["a", "é"]),
    ],
    ids=lambda value: str(value) if isinstance(value, pa.DataType) else "",
)
def test_nodes_of_every_type(parquet, kind, values, names):
    path = parquet(u=pa.array(values, kind), v=pa.array(values[::-1], kind))
    assert edges(path) == {tuple(names), tuple(names[::-1])}


def test_what_cannot_be_a_node_is_refused(parquet, refusal):
    assert "type list" in refusal(read_edges, parquet(u=["a", "b"], v=[["b"], ["a", "b"]]))
    for gap in ([1, None], [1.0, np.nan], ["a", None], [b"a", None]):
        assert "line 3: a node has no name" in refusal(read_edges, parquet(u=[5, 6], v=gap))


def test_numbers_of_every_type(parquet, refusal):
    columns = {
        "a": pa.array([decimal.Decimal("0.10"), decimal.Decimal(2)]),
        "b": pa.array([1, 2], pa.duration("ms")),
        "c": ["1.234", "1+2j"],
        "d": pa.array([0.5, 2.5], pa.float32()),
    }
    assert read_matrix(parquet(**columns)).tolist() == [[0.1, 1, 1.234, 0.5], [2, 2, 1 + 2j, 2.5]]
    assert "'b' in milliseconds" in account(read_table, parquet(**columns))
    assert "'area' in microseconds" in account(read_table, SAMPLES / "durations.parquet")
    for bad in ([1, np.inf], [datetime.date(2020, 1, 1)] * 2, [[1], [2]], [True, None]):
        assert "in column 'y'" in refusal(read_table, parquet(x=[1, 2], y=bad))
    assert "row 2 has no values" in refusal(read_vectors, parquet(y=[1, np.nan, 3]))


def test_lines_are_counted_across_a_frames_blocks(parquet, refusal):
    y = np.arange(100_000.0)
    assert_array_equal(read_vectors(parquet(y=y)), y)
    assert "line 70002:" in refusal(read_table, parquet(x=y, y=np.where(y == 70_000, np.nan, y)))


@pytest.mark.parametrize(
    "saved_as",
    [
        lambda f: f.set_index("u"),
        lambda f: f.set_index("u")[["v"]],
        lambda f: f.set_index("u")[["v"]].rename_axis(None),
        lambda f: f.set_index(["u", "v"]),
        lambda f: f.set_index(["u", "v"]).rename_axis([None, None]),
        lambda f: f.set_index("u", drop=False),
        lambda f: f.set_axis([9, 4, 7, 1, 3]),
        lambda f: f.set_axis(pd.Index(list("pqrst"), name="id")),
        lambda f: f.rename_axis("id"),
        lambda f: f.set_axis(pd.Index([7, 7, 8, 8, 8], name="batch")),
        lambda f: f.set_axis(pd.DatetimeIndex(["2020-01-01"] * 5, name="day")),
    ],
)
def test_pandas_index_holds_nodes_or_labels(parquet, saved_as):
    frame = pd.DataFrame(EDGES, columns=["u", "v"]).assign(w=[1, 2, 3, 4, 5])
    assert edges(parquet(saved_as(frame))) == set(EDGES)


def test_an_index_with_no_repeats(parquet):
    tree = pd.DataFrame({"parent": [2, 0, 0], "w": [1, 2, 2]}, pd.RangeIndex(1, 4, name="child"))
    expected = {("1", "2"), ("2", "0"), ("3", "0")}
    assert edges(parquet(tree[["parent"]])) == edges(parquet(tree), weight="w") == expected
    assert "warning: the index 'child' is taken as row labels" in account(read_edges, parquet(tree))
    assert edges(parquet(tree), from_column="child", to_column="parent") == expected
    assert ("3", "0") in edges(parquet(tree), adjacency_list=True)


def test_an_index_beside_two_kinds_of_node_is_a_guess(parquet):
    frame = pd.DataFrame({"user": [1, 1, 2], "item": [101, 102, 101], "stars": [5, 4, 3]})
    for saved_as in (frame.rename_axis("id"), frame.set_index("user")):
        assert edges(parquet(saved_as)) == {("1", "101"), ("1", "102"), ("2", "101")}
        assert "warning: the index" in account(read_edges, parquet(saved_as))
    lists = pd.DataFrame(EDGES, columns=["u", "v"]).rename_axis("id")
    assert edges(parquet(lists), adjacency_list=True) == set(EDGES)


def test_an_adjacency_matrix_with_an_index_is_no_edge_list(parquet, saved, refusal):
    frame = nx.to_pandas_adjacency(nx.path_graph([5, 2, 9, 4])).rename(columns=str)
    some = pd.DataFrame(EDGES[:-1], columns=["u", "v"])
    for each in (frame, frame.rename_axis("node"), pd.crosstab(some.u, some.v)):
        for path in (parquet(each), saved(each.to_csv())):
            assert "adjacency matrix" in refusal(read_edges, path)


def test_keys_that_are_merged_down_belong_to_each_row(tmp_path):
    frame = pd.DataFrame({"u": [1, 1, 2], "v": [2, 3, 3], "w": [1, 2, 3]})
    frame.groupby(["u", "v"]).sum().to_excel(tmp_path / "t.xlsx")
    assert edges(tmp_path / "t.xlsx") == {("1", "2"), ("1", "3"), ("2", "3")}


def test_a_verb_is_no_node(saved, refusal):
    path = SAMPLES / "edges_with_verb.txt"
    assert "--to 3" in refusal(read_edges, path)
    assert edges(path, to_column="3") == set(EDGES)
    assert len(read_edges(path, to_column="2").nodes) == 5
    assert "--to 3" in refusal(read_edges, saved("1 cites 2\n2 cites 3\n3 cites 1\n"))
    assert "warning: column 2" in account(read_edges, saved("ann likes tea\nbob likes jam\n"))
    assert "--to 4" in refusal(read_edges, saved("a reports to b\nb reports to c\n"))
    assert "warning: column 2" in account(read_edges, saved("a sees b\nb asks c\nc sees a\n"))
    ratings = "".join(f"{user},book{user // 1500},{user % 5}\n" for user in range(3000))
    assert len(read_edges(saved(ratings)).nodes) == 3002
    for star in ("a hub 1\nb hub 2\n", "1 0 2\n2 0 1\n", "a hub near\nb hub near\n"):
        assert "warning" not in account(read_edges, saved(star))


@pytest.mark.parametrize(
    ("name", "line"), [("last_row_sum_and_mean.xlsx", 8), ("subtotals_between.xlsx", 5)]
)
def test_the_sample_summaries(refusal, name, line):
    assert f"line {line}: holds totals" in refusal(read_table, SAMPLES / name)


@pytest.mark.parametrize(
    ("formulas", "line"),
    [
        ({5: "=B2+B3+B4"}, 5),
        ({3: "=SUM(B2)"}, 3),
        ({2: "=SUM(B3:B9)"}, 2),
        ({9: "=SUBTOTAL(109,Table1[y])"}, 9),
        ({8: "=SUMIF(A2:A7,A8,B2:B7)", 9: "=SUMIF(A2:A7,A9,B2:B7)"}, 8),
        ({8: "=SUM(B5:B7)", 9: "=SUM(B2:B7)"}, 8),
        ({8: "=SUBTOTAL(9,B2:B7)", 9: "=SUBTOTAL(9,B2:B8)"}, 8),
        ({5 + k: f"={name}(B2:B4)" for k, name in enumerate(["MIN", "MAX", "SUM", "STDEV"])}, 5),
        ({9: "=SUM(Data!B2:B8)"}, 9),
        ({9: "=MEDIAN(T[y])"}, 9),
        ({9: "=SUMPRODUCT(B2:B8)*INDEX(A2:A8,1)"}, 9),
        ({9: "=MEDIAN(B2:INDEX(B2:B8,4))"}, 9),
        ({9: "=INDEX(LINEST(B2:B8,A2:A8),1)"}, 9),
        ({9: "=INDEX(B2:B8,MATCH(A9,A2:A8,0))"}, None),
        ({5: "=(B4+B6)/2"}, None),
        ({5: "=2*B4-B3"}, None),
        ({5: "=B4"}, None),
        ({5: "=VLOOKUP(2,A2:B4,2,FALSE)"}, None),
        ({9: "=_xlfn.FORECAST.LINEAR(A9,B2:B8,A2:A8)"}, None),
        ({5: "=SUM(Other!B2:B4)"}, None),
        ({5: "=SUM(A2:A4)"}, None),
        ({8: "=B6+B7", 9: "=B7+B8"}, None),
        ({k: f"=AVERAGE(B{k - 2}:B{k - 1})" for k in range(4, 10)}, None),
    ],
)
def test_a_summary_draws_on_other_rows_of_its_own_column(tmp_path, refusal, formulas, line):
    rows = [["x", "y"], *([k, formulas.get(k, k)] for k in range(2, 10))]
    path = save_book(tmp_path / "t.xlsx", Data=rows)
    if line:
        assert f"line {line}: holds totals" in refusal(read_table, path, ignore=["y"])
    else:
        assert read_table(path, ignore=["y"]).shape == (8, 1)


@pytest.mark.parametrize("scope", ["book", "sheet"])
@pytest.mark.parametrize(
    "formula", ["=SUM(prices)", "=SUM( Prices )", '=SUMIF(Prices,">0")', "=AGGREGATE(9,6,Prices)"]
)
def test_a_summary_of_a_named_range(tmp_path, refusal, scope, formula):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.title = "Bob's data"
    for row in (["x", "y"], [1, 2], [3, 4], [5, formula]):
        book.active.append(row)
    names = (book if scope == "book" else book.active).defined_names

    def save(cells):
        names["Prices"] = DefinedName("Prices", attr_text=f"'Bob''s data'!{cells}")
        book.save(path)
        return path

    assert "line 4: holds totals" in refusal(read_table, save("$B$2:$B$3"), ignore=["y"])
    assert read_table(save("$A$2:$A$3"), ignore=["y"]).shape == (3, 1)


@pytest.mark.parametrize(
    ("formula", "is_total"),
    [
        ("=SUM($B$2:$B$3)", True),
        ("=SUMPRODUCT(b*A2:A3)", True),
        ("=B$3+1", False),
        ("=Base+Fee", False),
        ("=INDEX(b,1)*1.1", False),
        ('=COUNTIF(A2:A3,"a, b, c")', False),
        ("=SUM('a b c'!B2:B3)", False),
    ],
)
def test_other_names_change_nothing(tmp_path, refusal, formula, is_total):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["x", "y"], [1, 2], [3, 4], [5, formula]):
        book.active.append(row)
    for name, cells in {"b": "$B$2:$B$3", "Base": "$B$2", "Fee": "$B$3"}.items():
        book.defined_names[name] = DefinedName(name, attr_text=f"Sheet!{cells}")
    book.save(path)
    if is_total:
        assert "line 4: holds totals" in refusal(read_table, path, ignore=["y"])
    else:
        assert read_table(path, ignore=["y"]).shape == (3, 1)


def test_a_filled_gap_and_a_total_above_the_header_are_no_summaries(tmp_path):
    rows = [["Total", "=SUM(B3:B6)"], ["a", "b", "c"], [1, 2, 3], [4, "=(B3+B5)/2", 6]]
    path = save_book(tmp_path / "t.xlsx", Data=[*rows, [7, 8, 9], [1, 2, 3], [1, 2, 3]])
    assert read_table(path, ignore=["b"]).shape == (5, 2)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("index", [range(6), list("abcdef")], ids=["numbers", "words"])
@pytest.mark.parametrize(
    ("index_name", "level_names"), [(None, None), ("lot", None), ("lot", ["what", None])]
)
def test_pandas_header_of_two_rows(tmp_path, ending, index, index_name, level_names):
    pairs = [("size", "mean"), ("size", "max"), ("price", "mean")]
    frame = HOUSES.set_axis(pd.MultiIndex.from_tuples(pairs, names=level_names), axis=1)
    frame, path = frame.set_axis(pd.Index(index, name=index_name)), tmp_path / f"t.{ending}"
    frame.to_csv(path) if ending == "csv" else frame.to_excel(path)
    table = pickle.loads(pickle.dumps(read_table(path)))
    assert table.names == ("size mean", "size max", "price mean")
    assert_array_equal(table.values, HOUSES)
    assert [table.split(name)[1][0] for name in ("price", "MAX", "size mean")] == [112, 2, 50]
    with pytest.raises(Exception, match="2 columns are named 'size'"):
        table.split("size")


@pytest.mark.parametrize("keys", [["rooms"], ["rooms", "area"]])
def test_the_keys_of_a_groupby_are_data_after_reset_index(tmp_path, saved, keys):
    frame = HOUSES.groupby(keys).agg({"price": ["mean", "max"]}).reset_index()
    frame.to_excel(tmp_path / "t.xlsx")
    for path in (tmp_path / "t.xlsx", saved(frame.to_csv())):
        assert read_table(path).names == (*keys, "mean", "max")
        assert_allclose(read_table(path).values, frame)


@pytest.mark.parametrize("keys", [list("aabbcc"), pd.date_range("2020-01-01", periods=6)])
def test_keys_that_are_no_numbers_stay_row_labels(saved, keys):
    frame = HOUSES.assign(key=keys).groupby("key").agg({"price": ["mean", "max"]})
    assert_allclose(read_table(saved(frame.reset_index().to_csv())).values, frame)
    assert read_table(saved(",Results,,\n,,x,y\n0,7,1.5,2\n1,8,2.5,3\n")).names == ("x", "y")


@pytest.mark.parametrize("statistics", [["mean"], ["mean", "max"]])
def test_one_aggregated_column(tmp_path, saved, statistics):
    frame = HOUSES.groupby("rooms").agg({"price": statistics})
    frame.to_excel(tmp_path / "t.xlsx")
    for path in (tmp_path / "t.xlsx", saved(frame.to_csv())):
        assert read_table(path).names == tuple(statistics)
        assert_allclose(read_table(path).values, frame)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("what,size,size\nstat,mean,max\n0,50,2\n1,62,3\n", "the first column counts the rows"),
        ("a,b,\nmean,mean,\n,,lot\n112.5,50,0\n134,62,1\n", "the first 2 columns are taken"),
        ("rooms,area,price\n,sqft,EUR\n2,50,112\n3,62,134\n", "the first column is taken as row"),
        ("size,,price\n,,$\narea,rooms,\n50,2,112\n62,2,134\n", "the first 2 columns are taken"),
        ("dose,Results,\n,a,b\n,(kg),(m)\n1.5,1,2\n7,2,3\n", "the first column is taken as row"),
        ("day,Result\n,mean\n1,1.5\n2,2.5\n3,3.5\n", "the first column is taken as row"),
        ("sales,,\n2019,2020,2021\n1,2,3\n4,5,7\n", "line 2 is taken as data"),
        ("sales,,cost\n2019,2020,2020\n1,2,3\n", "line 2 is taken as data"),
    ],
)
def test_a_doubtful_second_header_row_is_a_warning(saved, text, doubt):
    assert f"warning: {doubt}" in account(read_table, saved(text))


def test_a_name_that_is_merged_down_the_first_column(tmp_path):
    book = openpyxl.Workbook()
    for row in (["price", "size"], [None, "area", "rooms"], [112, 50, 2], [134, 62, 2]):
        book.active.append(row)
    for cells in ("A1:A2", "B1:C1"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx").names == ("price", "area", "rooms")


@pytest.mark.parametrize("upper", ["age,size,", "age,,size", "age,size,size", "Source:,Census"])
@pytest.mark.parametrize("labels", [(31, 12), (2, 1), (31, "NA"), ("2020-01-01", "2020-01-02")])
def test_row_labels_that_an_upper_row_may_name_are_a_warning(saved, upper, labels):
    path = saved(f"{upper}\n,area,rooms\n{labels[0]},50,2\n{labels[1]},62,3\n")
    assert read_table(path).names == ("area", "rooms")
    assert "warning: the first column is taken as row labels" in account(read_table, path)


def test_row_labels_below_a_plain_title_are_no_warning(saved):
    path = saved("Houses,,\n,area,rooms\n31,50,2\n12,62,3\n")
    assert "warning" not in account(read_table, path)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("about 1.5\n2\n3.5\n", "line 1 is taken as a title"),
        ("1.5 kg\n2\n3\n", "line 1 is taken as a title"),
        ('1.5\n""\n3\n', "an empty row may"),
    ],
)
def test_a_value_that_a_single_column_may_have_lost_is_a_warning(saved, text, doubt):
    assert f"warning: {doubt}" in account(read_table, saved(text))


def test_units_below_a_header_of_two_rows(saved):
    for lower in ("area,rooms,", "area,rooms,price"):
        table = read_table(saved(f"size,,price\n{lower}\n,,$\n50,2,112\n62,2,134\n"))
        assert (table.names, table.shape) == (("area", "rooms", "price"), (2, 3))


def test_what_is_no_row_of_units(saved):
    assert read_table(saved(",a,b\ndose,(kg),(m)\n4,1,2\n7,3,5\n")).shape == (2, 3)
    assert read_table(saved(",a,a\n,m,s\n4,1,2\n7,3,5\n")).names == ("m", "s")
    assert read_table(saved(",a,b\n,m,s\nlot,,\n4,1,2\n7,3,5\n")).names == ("m", "s")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",Survey of pupils,May\n\n,m,f\nA,12,14\nB,11,15\n", ("m", "f")),
        (",Survey of pupils,May\n,m,f\nA,12,14\nB,11,15\n", ("m", "f")),
        (",Price list\n\n,$\nA,12\nB,11\n", ("$",)),
    ],
)
def test_a_title_past_a_margin_is_no_header_with_units(saved, text, names):
    assert read_table(saved(text)).names == names


def test_what_is_no_second_header_row(saved, refusal):
    assert read_table(saved("Report,May\n,a,b\n4,1,2\n7,3,4\n")).names == ("a", "b")
    assert read_table(saved("Houses,,\nx,x,y\n1,2,3\n")).names == ("x", "x", "y")
    assert "line 2" in refusal(read_table, saved(",a,b\nAnn,,\nBob,1,2\nCy,3,4\n"))
    table = read_table(saved("area,price\nm2,EUR\n1,2\n3,4\n"))
    assert table.names == ("m2", "EUR") and table.split("price")[1].tolist() == [2, 4]


@pytest.mark.parametrize("rows", [slice(None), [4, 1, 3]], ids=["all", "some"])
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("index_name", [None, "lot"])
def test_a_frame_as_pandas_prints_it(saved, rows, width, index_name):
    frame = HOUSES.iloc[rows, :width].rename(columns={"area": "floor area"}).rename_axis(index_name)
    table = read_table(saved(frame.to_string()))
    assert table.names == tuple(frame.columns)
    assert_array_equal(table.values, frame)


def test_edges_as_pandas_prints_them(saved):
    frame = pd.DataFrame(EDGES, columns=["u", "v"]).assign(w=1)
    for each in (frame, pd.DataFrame(EDGES), frame.set_index("u")):
        assert edges(saved(each.to_string())) == set(EDGES)
    for text in (frame.rename_axis("id").to_string(), frame.rename_axis("id").to_csv()):
        assert "if so, pass --from 2 --to 3" in account(read_edges, saved(text))
        assert "title" not in account(read_edges, saved(text))


@pytest.mark.parametrize(
    "text",
    ["     Matrix\n  4.0   1.0\n  1.0   3.0\n", "Damped Oscillator Run\n0 1 2 3\n1 5 6 7\n"],
)
def test_a_title_is_no_printed_header(saved, text):
    assert_array_equal(read_matrix(saved(text)), np.loadtxt(text.splitlines()[1:]))


def test_a_scale_above_decimals_is_doubted(saved):
    path = SAMPLES / "header_of_wavelengths.csv"
    assert "pass --header if it names the columns" in account(read_table, path)
    assert read_table(path, header=True).names == ("400", "410", "420")
    for text in ("1,2,3\n4,5,6\n", "1,2,4\n0.5,0.5,0.5\n", "0,0,0\n0.5,0.5,0.5\n"):
        assert "warning" not in account(read_table, saved(text))


@pytest.fixture(params=["mat", "mat 7.3", "npz"])
def arrays(request, tmp_path):
    def save(**variables):
        path = tmp_path / f"model.{request.param[:3]}"
        if request.param == "npz":
            np.savez(path, **variables)
        else:
            (scipy.io.savemat if request.param == "mat" else save_mat)(path, variables)
        return path

    return save


def test_one_array_of_several_can_be_named(arrays, refusal):
    path = arrays(K=2 * np.eye(2), M=np.eye(2), f=np.ones((2, 1)))
    assert "warning: the matrix could be any of 'M', 'K'" in account(read_matrix, path)
    assert "warning" not in account(read_matrix, f"{path}:K")
    assert read_matrix(f"{path}:K")[0, 0] == 2 == read_vectors(f"{path}:K", matrix_file=path)[0, 0]
    assert read_vectors(path, matrix_file=f"{path}:K").tolist() == [1, 1]
    assert "no matrix 'k'; it has 'K'" in refusal(lambda path: read_matrix(f"{path}:k"), path)


def test_one_array_is_not_both_sides(arrays, refusal, saved):
    path = arrays(A=np.eye(2))
    for matrix_file in (path, f"{path}:A"):
        assert "cannot be both" in refusal(read_vectors, path, matrix_file=matrix_file)
    assert read_vectors(path, matrix_file="gallery:dense:2").shape == (2, 2)
    table = saved("4,2\n1,3\n")
    assert "warning: the matrix" in account(read_vectors, table, matrix_file=table, decimal=".")


def test_a_name_picks_a_sheet_and_nothing_in_other_files(tmp_path, saved, refusal):
    book = save_book(tmp_path / "t.xlsx", One=[[1]], Two=[[2]])
    assert read_vectors(f"{book}:Two").tolist() == [2]
    assert "no named arrays" in refusal(lambda path: read_matrix(f"{path}:K"), saved("1\n", "a"))
    assert read_vectors(saved("5\n", "a:K")).tolist() == [5]
