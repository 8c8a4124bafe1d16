import csv
import json
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from polylin.files import check_output, printable, read_vectors, write_array, write_ranks

X = np.array([[1 / 3, -1e-300], [1e22, 0.1 + 0.2], [5e-324, -7.0]])


@pytest.mark.parametrize("ending", [".npy", ".mtx", ".csv", ".tsv", ".txt", ".CSV"])
@pytest.mark.parametrize("x", [X, X[:, 0], X[:, 0] + 1j * X[:, 1], X * 1j], ids=range(4))
def test_what_is_written_reads_back_exactly(tmp_path, ending, x):
    write_array(tmp_path / f"x{ending}", x)
    assert_array_equal(read_vectors(tmp_path / f"x{ending}"), x)


def test_json(tmp_path):
    path = tmp_path / "x.json"
    write_array(path, [1 / 3, np.nan])
    assert json.loads(path.read_text()) == [1 / 3, None]
    write_array(path, [1 + 2j], names=["a"])
    assert json.loads(path.read_text()) == [{"name": "a", "coefficient": {"real": 1, "imag": 2}}]


def test_coefficients_and_ranks(tmp_path):
    path = tmp_path / "out.csv"
    write_array(path, [0.5, -2.0], names=["a", "b, c"])
    assert path.read_text() == 'name,coefficient\na,0.5\n"b, c",-2.0\n'
    write_ranks(path, ["007", 7, "c"], [0.25, 0.5, 0.25])
    assert path.read_text() == "node,rank\n7,0.5\n007,0.25\nc,0.25\n"
    write_ranks(path, "ab", [[0.25, 1], [0.75, 0]])
    assert path.read_text() == "node,rank1,rank2\nb,0.75,0.0\na,0.25,1.0\n"
    write_ranks(tmp_path / "out.npy", "ab", [0.25, 0.75])
    assert_array_equal(np.load(tmp_path / "out.npy"), [0.25, 0.75])


def test_names_stay_text(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "a\n=b", "-12"]
    write_array(tmp_path / "x.csv", np.ones(len(names)), names)
    written = [row[0] for row in csv.reader((tmp_path / "x.csv").read_text().splitlines())]
    assert written[1:] == ["'=1+1", "'+a", "'-a", "'@a", "' =a", r"\t=a", r"a\n=b", "-12"]
    assert printable("Zoë \x1b[2J\x9b\u202e") == r"Zoë \x1b[2J\x9b\u202e"


def test_bad_paths_are_refused_early(tmp_path, refusal):
    (tmp_path / "folder.csv").mkdir()
    assert ".npy, .mtx" in refusal(check_output, tmp_path / "x.xlsx")
    assert "does not exist" in refusal(check_output, tmp_path / "absent/x.csv")
    assert "is a folder" in refusal(check_output, tmp_path / "folder.csv")
    check_output(tmp_path / "x.csv")
    assert os.listdir(tmp_path) == ["folder.csv"]


def test_a_failed_write_leaves_the_old_file(saved, refusal, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = saved("old", "x.csv")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in refusal(write_array, path, X)
    assert path.read_text() == "old"
    assert os.listdir(path.parent) == ["x.csv"]


def test_a_link_and_its_permissions_survive(saved):
    path = saved("old", "x.csv")
    path.chmod(0o600)
    link = path.with_name("link.csv")
    link.symlink_to(path)
    write_array(link, [1.0])
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("1.0\n", 0o600)
