import sys

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from polylin.files import read_edges
from polylin_common.errors import FileError


def edges(graph):
    entries = graph.adjacency.todok().items()
    return {(graph.nodes[i], graph.nodes[j]): weight for (i, j), weight in entries}


@pytest.mark.parametrize(
    "text",
    [
        "a b\nb c\n",
        "# links\n% more\na\tb # first\n\nb  c",
        "Source,Target\r\na,b\r\nb,c\r\n",
        "Links of 2024\nfrom;to\na;b\nb;c\n",
        "My links,\na,b\nb,c\n",
        '"a","b"\n"b","c"\n',
        "id,target,source\n1,b,a\n2,c,b\n",
        ",u,v\n0,a,b\n1,b,c\n",
        "from,to,length\n,,km\na,b,5\nb,c,\n",
        "from,to,length,time\nname,name,km,s\na,b,5,1\nb,c,6,2\n",
        "from,to,kind\n(id),(id),(text)\na,b,road\nb,c,rail\n",
        ",from,to,length\n,(id),(id),km\n0,a,b,5\n1,b,c,6\n",
        ",payer,payee,amount,time\n,,,$,days\n0,a,b,5,1\n1,b,c,6,2\n",
        "from,to,length\n(city),(city),km\na,b,5\nb,c,NA\n",
        "payer payee amount\na b 5\nb c 6\n",
        "a b {}\nb c {'weight': 2, 'kind': 'x y'}\n",
    ],
)
def test_an_edge_list_reads_the_same_however_it_was_saved(saved, text):
    assert edges(read_edges(saved(text))) == {("a", "b"): 1, ("b", "c"): 1}


@pytest.mark.parametrize("margin", ["", ","])
@pytest.mark.parametrize("kind", ["", ",road"])
@pytest.mark.parametrize("first", [("s", "a"), ("s", "m"), ("(direct)", "a"), ("m", "g")])
def test_a_first_edge_is_not_taken_for_units(saved, margin, kind, first):
    pairs = [first, ("a", "b"), ("b", "t")]
    text = "".join(f"{margin}{start},{end}{kind}\n" for start, end in [("from", "to"), *pairs])
    assert set(edges(read_edges(saved(text)))) == set(pairs)


def test_a_first_edge_with_a_bad_weight_is_not_taken_for_units(saved, refusal):
    path = saved("from,to,length\ns,m,about 2\nm,g,2\ng,s,4\n")
    assert "line 2: 'about 2' is not a number" in refusal(read_edges, path, weight="length")


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
@pytest.mark.parametrize("weight", [None, "3"])
def test_repeats_and_self_loops_follow_networkx(saved, kind, weight):
    rows = np.random.default_rng(0).integers(0, 12, (200, 3))
    path = saved("".join(f"n{i} n{j} {w}\n" for i, j, w in rows))
    graph = read_edges(path, weight=weight, undirected=kind is nx.Graph)
    data = [("weight", float)] if weight else False
    expected = nx.read_edgelist(path, create_using=kind, data=data)
    assert graph.nodes == list(expected)
    assert (graph.adjacency.toarray() == nx.to_numpy_array(expected)).all()


@pytest.mark.parametrize(
    "text",
    [
        "from;to;w\na;b;2,5\nb;c;1\n",
        "# from to w\na b 2.5\nb c 1\n",
        "a b {'kind': 'x', 'w': 2.5}\nb c {}\n",
    ],
)
def test_weights_by_name(saved, text):
    assert edges(read_edges(saved(text), weight="w")) == {("a", "b"): 2.5, ("b", "c"): 1}


def test_names_are_text_and_numbers_are_sorted(saved):
    graph = read_edges(saved("10 7\n007 2\n"))
    assert graph.nodes == ["2", "7", "007", "10"]
    assert graph.index("007") == 2
    with pytest.raises(FileError, match="no node '07'"):
        graph.index("07")


def test_both_spellings_of_an_accent_are_one_node(saved):
    graph = read_edges(saved("Zo\u00eb,New York\nNew York,Zoe\u0308\n"))
    assert graph.nodes == ["Zo\u00eb", "New York"]
    assert graph.index("Zoe\u0308") == 0


def test_words_that_also_head_columns_can_be_nodes(saved):
    assert len(edges(read_edges(saved("start end\nend a\n")))) == 2
    assert len(edges(read_edges(saved("a b\nb from\nfrom to\n")))) == 3


def test_many_names_that_share_long_beginnings(saved):
    names = [f"{'x' * (k // 20)}{k % 20}_" for k in range(3000)]
    pairs = [(names[k // 4], names[(k * 7) % (k // 4 + 1)]) for k in range(12_000)]
    graph = read_edges(saved("".join(f"{u} {v}\n" for u, v in pairs)))
    assert set(edges(graph)) == set(pairs)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a b c\nb c\nc a\n", {}, "--adjacency-list"),
        ("1\n2 3\n3 1\n", {}, "line 1: has 1 value instead of 2"),
        ("1 2\n2 3 1\n3 1\n", {}, "line 2: has 3 values instead of 2"),
        ("1,2\n,3\n2,3\n", {}, "line 2: a node has no name"),
        ("1,2\n2,3\nNA,3\n3,4\n", {}, "line 3: a node is missing"),
        ("1,2\n2,3\nNaN,3\n3,4\n", {}, "line 3: a node is missing"),
        ("1 2 1\n\n2 3 -1\n", {"weight": "3"}, "line 3: the weight '-1' is negative"),
        ("1 2 1\n2 3 inf\n", {"weight": "3"}, "line 2: 'inf' is not a finite"),
        ("x,y,NA\na,b,1\nb,c,2\nc,a,1\n", {"weight": "3"}, "line 1: a value is missing"),
        ("1 2\n2 3\n", {"weight": "3"}, "no column '3'"),
        ("1 2\n2 3\n", {"weight": "2"}, "holds nodes"),
        ("from,to\n1,2\nfrom,to\n2,3\n", {}, "line 3: repeats the header"),
        ("source,target\n", {}, "no edges"),
        ("0,1,0\n0,0,1\n1,0,0\n", {}, "adjacency matrix"),
        ("a b\nb Zoë\n".encode("cp1252"), {}, "line 2: 'Zo?' is not UTF-8"),
    ],
)
def test_a_broken_edge_list_is_refused(saved, refusal, text, options, expected):
    assert expected in refusal(read_edges, saved(text), **options)


def test_an_unknown_header_is_not_guessed(saved, refusal):
    path = saved("parent,child\na,b\nb,c\n")
    assert "--header or --no-header" in refusal(read_edges, path)
    assert read_edges(path, header=True).nodes == ["a", "b", "c"]
    assert len(read_edges(path, header=False).nodes) == 5


def test_adjacency_list_keeps_nodes_with_no_edges(saved):
    graph = read_edges(saved("a b c\nd\nb a\n"), adjacency_list=True)
    assert graph.nodes == ["a", "b", "c", "d"]
    assert set(edges(graph)) == {("a", "b"), ("a", "c"), ("b", "a")}


def test_matrix_files_number_nodes_as_their_format_does(saved, refusal, tmp_path):
    text = "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3\n"
    sparse.save_npz(tmp_path / "g.npz", sparse.csr_array([[0, 3], [0, 0]]))
    assert edges(read_edges(saved(text))) == {("1", "2"): 3}
    assert edges(read_edges(tmp_path / "g.npz", undirected=True)) == {("0", "1"): 3, ("1", "0"): 3}
    assert "1 -> 2 is negative" in refusal(read_edges, saved(text.replace(" 3", " -3")))


@pytest.mark.parametrize("row", ["{} {} 1\n", "n{},n{},1.5\n", '"n {}","n {}",2\n'])
def test_no_python_runs_for_each_edge(saved, row):
    count = 200_000
    path = saved("".join(row.format(k % 1009, k % 997) for k in range(count)))
    steps = 0

    def trace(*_):
        nonlocal steps
        steps += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        graph = read_edges(path, weight="3")
    finally:
        sys.settrace(previous)
    assert graph.adjacency.nnz == count
    assert steps < count
