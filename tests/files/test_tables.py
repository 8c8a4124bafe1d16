import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from polylin.files import read_matrix, read_table, read_vectors
from polylin_common.errors import FileError

CLEAN = "a,b\n1.5,-2\n3,4000.25\n"
VALUES = [[1.5, -2], [3, 4000.25]]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": "a\tb\n1.5\t\t-2\n3\t4000.25\n",
    "spaces": "  a    b\n ---  ---\n 1.5  -2  # low\n 3   4000.25",
    "padded": " a , b \n 1.5 ,\t-2\n3, 4000.25 \n",
    "decimal commas": "sep=;\na;b\n1,5;-2\n3;4000,25\n",
    "decimal commas and spaces": "a b\n1,5 -2\n3 4000,25\n",
    "thousands": "a;b\n1,5;\u22122\n3;4.000,25\n",
    "quotes": '"a","b"\n"1.5" ,"-2"\n"3","4,000.25"\n',
    "blank rows": "\na,b\n,\n1.5,-2\n\n3,4000.25\n,\n",
    "trailing delimiters": "a,b\n1.5,-2,\n3,4000.25,\n",
    "margin": ",a,b\n,1.5,-2\n,3,4000.25\n",
    "title": "Survey, 2024\nSecond wave,\n\n" + CLEAN,
    "title in a code page": "Größe\n".encode("cp1252") + CLEAN.encode(),
    "units": "a,b\n(kg),\n1.5,-2\n3,4000.25\n",
    "exponents": "a b\n0.15D+01 -2E0\n+3. 4.00025e3\n",
    "NumPy": "# a b\n1.5 -2\n3 4000.25\n",
    "pandas": ",a,b\n0,1.5,-2\n1,3,4000.25\n",
    "pandas with units": ",a,b\n,(kg),(m)\n0,1.5,-2\n1,3,4000.25\n",
    "pandas with units of one letter": ",a,b\n,m,s\n0,1.5,-2\n1,3,4000.25\n",
    "pandas with an unknown unit": ",a,b\n-,m,EUR\n0,1.5,-2\n1,3,4000.25\n",
    "pandas with a dash for no unit": ",a,b\n-,-,$\n0,1.5,-2\n1,3,4000.25\n",
    "R": '"a" "b"\n"1" 1.5 -2\n"2" 3 4000.25\n',
    "NIST": "Model: 2 terms\nB0  0.5  0.1\n\nData:  a  b\n1.5 -2\n3 4000.25\n",
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_was_saved(saved, form):
    table = read_table(saved(SAME[form]))
    assert table.names == ("a", "b")
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1,2\n3\n4,5\n", "line 3: has 1 value instead of 2"),
        ("1\n2,3\n4,5\n", "line 1: has 1 value"),
        ("a,b\n1,\n3,4\n5,6\n", "line 2"),
        ("a,b\nNA,NA\n3,4\n5,6\n", "line 2: in column 'a', a value is missing"),
        ("a,b\n1,2\n#N/A,4\n5,6\n", "line 3: in column 'a', a value is missing"),
        ("1,oops\n3,4\n5,6\n", "line 1: in column 'x2', 'oops' is not a number"),
        ("y\nabout 1.5\n2\n3\n", "line 2: 'about 1.5' is not a row of numbers"),
        ("1\nNaN\n", "line 2: in column 'x1', 'NaN' is not a finite number"),
        ("1\n2\n1_0\n3\n", "line 3"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: has 2 names above rows of 4"),
        ("a;b\n1,5;2\n3;1.234\n", "line 3: in column 'b', '1.234' is not a number with"),
        ('a,b\n1,2\n"3,4\n5,6\n', "line 3: a quoted value"),
        ("a,b\n", "line 1"),
    ],
)
def test_a_broken_table_is_refused_at_its_line(saved, refusal, text, expected):
    assert expected in refusal(read_table, saved(text))


@pytest.mark.parametrize(
    ("contents", "flag", "option", "expected"),
    [
        ("1,234;2\n3;4\n", "--decimal", {"decimal": ","}, [[1.234, 2], [3, 4]]),
        ("1.234;2\n3;4\n", "--decimal", {"decimal": ","}, [[1234, 2], [3, 4]]),
        ("1,5\n2,5\n", "--decimal", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5\n", "--decimal", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("t,2020\n1.5,2\n3,4\n", "--header", {"header": True}, [[1.5, 2], [3, 4]]),
        ("0,1,2\n1.5,2.0,3.0\n", "--header", {"header": True}, [1.5, 2, 3]),
        ("höhe\n1\n2\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, [1, 2]),
    ],
)
def test_an_ambiguity_names_its_option(saved, refusal, contents, flag, option, expected):
    assert flag in refusal(read_vectors, saved(contents))
    assert_array_equal(read_vectors(saved(contents), **option), expected)


def test_complex_numbers(saved):
    matrix = read_matrix(saved("(1+2j),3-4i\n-1e-3j,5\n"))
    assert_array_equal(matrix, [[1 + 2j, 3 - 4j], [-1e-3j, 5]])


def test_ignored_columns_may_hold_anything(saved, refusal):
    path = saved('who,a,b,note\n"Lee, Ann",1.5,-2,"two\nlines"\nBob,3,4000.25,\n')
    assert "line 2: in column 'who'" in refusal(read_table, path)
    assert_array_equal(read_table(path, ignore=["who", "4"]).values, VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("who,a,b\nAnn,NA,NA\nBob,1,2\nCy,3,4\n", "line 2"),
        ("who,a,b\nAnn,,\nBob,1,2\nCy,3,4\n", "line 2"),
        ("who,a,b\nBob,1,2\nCy,3,4\nTotal,4,6\n", "line 4: is a row of totals"),
    ],
)
def test_an_ignored_label_hides_no_fault(saved, refusal, text, expected):
    assert expected in refusal(read_table, saved(text), ignore=["1"])


def test_lines_are_counted_across_blocks(saved, refusal):
    rows = '1,"a\nb"\n' * 40_000
    assert read_table(saved("x,note\n" + rows), ignore=["note"]).values.shape == (40_000, 1)
    assert "line 80002:" in refusal(read_table, saved(f"x,note\n{rows}?,c\n"), ignore=["note"])


def test_split_by_name_then_by_number(saved):
    table = read_table(saved("a,B,1\n1,2,3\n4,5,6\n"), header=True)
    assert [table.split(column)[1][0] for column in ("a", "b", "1", "2")] == [1, 2, 3, 2]
    assert table.split("B")[0].names == table.without(["B"]).names == ("a", "1")
    with pytest.raises(FileError, match="the columns are 'a', 'B', '1'"):
        table.split("4")
    with pytest.raises(FileError, match="no other column"):
        table.without(table.names)


def test_a_pipe_is_read_once():
    read_end, write_end = os.pipe()
    with os.fdopen(read_end), os.fdopen(write_end, "w") as writer:
        writer.write(CLEAN)
        writer.close()
        assert_array_equal(read_matrix(f"/dev/fd/{read_end}"), np.array(VALUES))
