"""Each rule that settles a doubt, beside the files that it must leave alone."""

import networkx as nx
import pytest

from polylin.files import read_edges, read_matrix, read_table, read_vectors


def account(read, path, **options):
    lines = []
    read(path, report=lines.append, **options)
    (line,) = lines
    return line


def test_the_account_names_what_was_skipped(saved):
    path = saved("Survey\n,a,b,c\n0,1.5,2,x\n#1,2.5,3,y\n# checked\n2,3.5,4,z\n")
    assert account(read_table, path, ignore=["c"]) == (
        f"read {path}: 2 rows, 2 columns, separated by commas, header 'a', 'b', 'c'; skipped "
        "line 1 ('Survey') as a title or units, "
        "line 4 ('#1,2.5,3,y') as a comment, though it has the width of a row, "
        "line 5 ('# checked') as a comment, the unnamed first column as row labels, the ignored 'c'"
    )


@pytest.mark.parametrize("mark", "#%")
@pytest.mark.parametrize("gap", ",\t ")
def test_a_mark_that_begins_a_target_may_begin_a_source(saved, mark, gap):
    text = "# links\n#note\n#a,b\nb,#a\n  #c,b\n".replace("#", mark).replace(",", gap)
    assert read_edges(saved(text)).nodes == [f"{mark}a", "b", f"{mark}c"]
    assert read_edges(saved(f"a{gap}b\n{mark}b{gap}c\nb{gap}a\n")).nodes == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a,b\nAnn,1.5,2\nBob,3,4\n", ("a", "b")),
        ("a\tb\n1\t1.5\t2\n2\t3\t4\n", ("a", "b")),
        ("My matrix\n1 2 3\n4 5 6\n", ("x1", "x2", "x3")),
        ("#\ta\n1\t1.5\n2\t3\n", ("#", "a")),
        ("#\ta\tb\n1\t1.5\n2\t3\n", ("a", "b")),
        ("Survey, 2024, May\n1,5;2,5\n3,5;4,5\n", ("x1", "x2")),
        ("0,1\n0.5,1.6\n1,2.7\n", ("x1", "x2")),
        ("# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4\n", ("x1", "x2")),
        ("on\nTRUE\nFALSE\n", ("on",)),
    ],
)
def test_headers_and_titles(saved, text, names):
    assert read_table(saved(text)).names == names


def test_a_doubtful_header_is_a_warning_that_a_flag_settles(saved):
    assert "warning: line 1 is taken as data" in account(read_matrix, saved("0,1\n3,4\n5,6\n"))
    path = saved("a b\n3 1.5 2\n7 2.5 4\n")
    assert "warning: pass --header" in account(read_table, path)
    assert read_table(path, header=True).values.tolist() == [[1.5, 2], [2.5, 4]]


@pytest.mark.parametrize("header", [None, True])
def test_the_length_settles_a_right_hand_sides_header(saved, header):
    path = saved("0\n1.5\n2.5\n")
    assert read_vectors(path, length=2, header=header).tolist() == [1.5, 2.5]
    assert read_vectors(path, length=3, header=header).tolist() == [0, 1.5, 2.5]


@pytest.mark.parametrize("gap", ",;\t| ")
def test_networkx_attributes_with_any_separator(tmp_path, gap):
    graph = nx.DiGraph([("a", "b", {"kind": "x", "weight": 1.234}), ("b", "c", {})])
    nx.write_edgelist(graph, tmp_path / "e.txt", delimiter=gap)
    assert read_edges(tmp_path / "e.txt", weight="weight").adjacency.data.tolist() == [1.234, 1]
    assert read_edges(tmp_path / "e.txt").nodes == ["a", "b", "c"]


@pytest.mark.parametrize("place", [0, 500, 30_000])
def test_one_line_with_a_space_among_tabs(saved, place):
    lines = [f"{k}\t{k + 1}\n" for k in range(30_001)]
    lines[place] = lines[place].replace("\t", " ")
    assert read_edges(saved("".join(lines))).adjacency.nnz == 30_001


def test_spaces_in_names_do_not_separate(saved, refusal):
    assert read_edges(saved("New York\tLima\nLima\tRome\n")).nodes[0] == "New York"
    assert "line 3" in refusal(read_edges, saved("Ann Lee,Bob\nBob Ray,Cy\nCy Fox,a,b\nA B,c\n"))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ('<?xml version="1.0"?>\n<graphml>', "GraphML"),
        ('Creator "x"\ngraph\n[\n node [ id 0 ]', "GML"),
        ("digraph G {\na -> b;\n}", "Graphviz"),
        ("c road\np sp 2 1\na 1 2 5\n", "DIMACS"),
        (b"\0\x12\x7b\x50" + bytes(12), "PETSc"),
        ("a <- b\nb <- c\n", "--from and --to"),
        (",a,b,c\na,0,2,0\nb,0,0,3\nc,1,0,0\n", "adjacency matrix"),
        ("0,1,2\n0.0,2.5,0.0\n0.0,0.0,3.0\n1.0,0.0,0.0\n", "adjacency matrix"),
    ],
)
def test_what_is_no_edge_list_is_named(saved, refusal, contents, cause):
    assert cause in refusal(read_edges, saved(contents))
