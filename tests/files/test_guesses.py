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
        ("Temperatures\n1,20.5\n2,21.5\n", ("x1", "x2")),
        ("Stiffness matrix\n1 2 3\n2 5 6\n3 8 10\n", ("x1", "x2", "x3")),
        ("Results of May\n1 2 3 4\n2 5 6 7\n", ("x1", "x2", "x3", "x4")),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n| 3 | 4 |\n", ("a", "b")),
        ("[1],[2]\n1,2\n3,4\n", ("[1]", "[2]")),
        ("# name: survey\n# type: csv\na,b\n1,2\n", ("a", "b")),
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
        ("from to\n" + "".join(f"{k} {k % 3} {k % 4}\n" for k in range(1, 12)), "--header or"),
        ("# name: y\n# type: double_range\n# base, limit, increment\n1 5 1\n", "Octave"),
        ("a - b\nb - c\n", "--from and --to"),
        ("a->b\nb->c\n", "no separator"),
        ("(1, 2)\n(2, 3)\n", "piece of a name"),
        ("(0, 0) (1, 0) {}\n(1, 0) (1, 1) {}\n", "hold spaces"),
        ("555 1\t555 2\n555 2\t555 1\n", "mixes spaces"),
        ('"from","to"\n"a","b",1\n"b","c",2\n', "has 3 values"),
        ("Version 1 \n" * 60 + "graph [\n", "GML"),
        (",a,b,c\na,0,2,0\nb,0,0,3\nc,1,0,0\n", "adjacency matrix"),
        ("0,1,2\n0.0,2.5,0.0\n0.0,0.0,3.0\n1.0,0.0,0.0\n", "adjacency matrix"),
    ],
)
def test_what_is_no_edge_list_is_named(saved, refusal, contents, cause):
    assert cause in refusal(read_edges, saved(contents))


@pytest.mark.parametrize("top", ["y", '"y"', "0"])
@pytest.mark.parametrize("options", [{}, {"length": 3}, {"header": True}], ids=str)
def test_whole_parts_are_not_taken_for_row_labels(saved, refusal, top, options):
    path = saved(f"{top}\n1,5\n2,25\n3,75\n")
    refusal(read_vectors, path, **options)
    assert read_vectors(path, decimal=",", length=3).tolist() == [1.5, 2.25, 3.75]


@pytest.mark.parametrize(
    "text",
    [
        "Results, May\nRoom A;1,5;2\nRoom B;3,5;4\n",
        "Lab results\nRoom 0,1.5,2\nRoom 1,3.5,4\n",
        "Sample data\nJan 1.5 2\nFeb 3.5 4\n",
    ],
)
def test_a_title_decides_neither_the_separator_nor_the_columns(saved, text):
    assert read_table(saved(text), ignore=["1"]).values.tolist() == [[1.5, 2], [3.5, 4]]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ('y\n1.5\n""\n3\n', {}, "skipped line 3 as a row with no values"),
        ("a,b\n1,2\n,\n\n,\n3,4\n,\n", {}, "skipped line 3 and 2 more as a row with no values"),
        ("a,b\n1,2\n#3,b\n4,5\n", {}, "line 3 ('#3,b') as a comment"),
        (",,a\nx,0,1.5\nx,1,2\n", {}, "first 2 columns as row labels"),
        ("area,price\nm2,EUR\n1,2\n3,4\n", {}, "warning: line 1 is as wide as the header"),
        ("2020\n1.5\n", {"header": True, "length": 2}, "warning: --header is not applied"),
    ],
)
def test_nothing_is_left_out_unsaid(saved, text, options, said):
    assert said in account(read_vectors, saved(text), **options)


def test_what_is_used_or_empty_is_not_said_to_be_skipped(saved):
    assert "skipped" not in account(read_matrix, saved("# a,b\n1,2\n3,4\n"))
    assert "skipped" not in account(read_matrix, saved(",a,b\n,1,2\n,3,4\n"))
    assert "skipped" not in account(read_edges, saved("# u v w\na b 1\nb c 2\n"), weight="w")


def test_a_refusal_names_the_way_out(saved, refusal):
    assert "--header" in refusal(read_table, saved(",2019,2020\n0,1.5,2\n1,3,4\n"))
    assert "quoted" in refusal(read_table, saved("id,a\n#1,2\n#2,3\n"), ignore=["id"])
    assert "pass --decimal ." in refusal(read_table, saved('a,b\n1.5,"120,000"\n'))


def test_all_is_a_total_only_as_a_label(saved):
    assert len(read_table(saved("x,ages\n1,old\n2,All\n"), ignore=["ages"]).values) == 2


@pytest.mark.parametrize(
    ("text", "options", "nodes"),
    [
        ("source,target\n1,2,5\n2,3,1\n3,1,2\n", {}, "1 2 3"),
        ("from to\n1 7 8\n2 8 9\n3 9 7\n", {}, "7 8 9"),
        ("from to\n1 3 4\n2 4 5\n3 5 3\n", {"header": True}, "3 4 5"),
        ('"V1" "V2"\n"1" 1 4\n"2" 1 5\n"3" 2 4\n', {}, "1 2 4 5"),
        ("|from|to|\n|---|---|\n|a|b|\n|b|c|\n", {}, "a b c"),
        (",0,1\n0,5,6\n1,6,7\n2,7,5\n", {}, "5 6 7"),
        ("#source\t#target\n1\t2\n#3\t4\n2\t1\n", {}, "1 2"),
        ("#u #v\n1 2\n#u #v\n2 1\n", {}, "1 2"),
        ("from,to\n#a,#b\n#c,#d\n", {}, "#a #b #c #d"),
        ("from,to\n#a,#b\n#b,#c\n", {}, "#a #b #c"),
        ("u,v,w\n1.1,1.2,5\n1.2,1.3,3\n1.3,1.1,1\n", {}, "1.1 1.2 1.3"),
        ("#see #12\n1 2 3\n", {"adjacency_list": True}, "1 2 3"),
        ("a b #c\n#c d\n", {"adjacency_list": True}, "a b #c d"),
        ("node others\na b c\n", {"adjacency_list": True, "header": True}, "a b c"),
    ],
)
def test_labels_and_comments_are_no_nodes(saved, text, options, nodes):
    assert read_edges(saved(text), **options).nodes == nodes.split()


def test_rows_of_an_adjacency_list_need_not_have_one_width(saved):
    graph = read_edges(saved("node 1,2,3\nnode 2,3\nnode 3,1\n"), adjacency_list=True)
    assert graph.nodes[:2] == ["node 1", "2"]


def test_one_name_with_a_space_is_no_edge(saved, refusal):
    rows = "".join(f"n{k}\tn{k + 1}\n" for k in range(600))
    assert "line 601" in refusal(read_edges, saved(rows + "New York\n"))


def test_one_name_above_row_labels_takes_the_flag(saved):
    path = saved("x\n1 1.5\n2 2.5\n3 4\n")
    assert "warning: pass --header" in account(read_vectors, path, length=3)
    assert read_vectors(path, length=3, header=True).tolist() == [1.5, 2.5, 4]
