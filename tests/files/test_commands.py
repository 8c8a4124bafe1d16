"""What the commands make of files that are easy to misread. No cluster is started."""

import contextlib
import gzip
import io
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from polylin import cli
from polylin.cli import sources
from polylin.cli.run import Run

SAMPLES = Path(__file__).parent / "samples"
PRICES = [1250.75, 830.5, 2410.25, 505, 1622.5, 1010.4]
B = [1200.5, 2.25, -3.75, 4.5]


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command among the samples, and returns what it would have solved, and its output."""
    monkeypatch.chdir(SAMPLES)

    def run(line, code=0):
        done = SimpleNamespace()

        def solve(self, problem, y, write, remark="", columns=()):
            done.problem, done.y, done.columns = problem, y, list(columns)
            size = problem.M.shape[1] + problem.intercept if columns else len(y)
            x = np.ones((size, *y.shape[1:]))
            if self.reporting.output:
                write(self.reporting.output, x)
            return SimpleNamespace(x=x), {}

        monkeypatch.setattr(Run, "solve", solve)
        monkeypatch.setattr(sys, "argv", ["polylin", *shlex.split(line)])
        with pytest.raises(SystemExit) as exit:
            cli.main()
        done.out, done.err = capsys.readouterr()
        assert exit.value.code == code, done.err
        return done

    return run


@pytest.mark.parametrize(
    ("line", "columns", "y"),
    [
        (
            "target_number_after_ignore.csv --ignore 1 --target 3",
            ["area", "tax"],
            [1250, 830, 2410, 505, 1622],
        ),
        ("R_write_table_unquoted.txt --target price", ["area", "rooms"], PRICES),
        ("header_first_column_is_hash.csv --target price", ["#", "area", "rooms"], PRICES),
        (
            "quoted_cell_line_starts_with_hash.csv --target price --ignore note",
            ["area"],
            [1250, 830, 2410, 505],
        ),
        ("semicolons_in_text_column.csv --target price --ignore z", ["area", "rooms"], PRICES),
        ("pandas_0_1_target.csv --target target", ["0", "1"], PRICES),
        ("boolean_column.csv --target price", ["z", "area", "rooms"], PRICES),
        ("table.parquet --target price", ["age"], PRICES[:2]),
    ],
)
def test_a_fit_gets_the_right_columns(command, line, columns, y):
    done = command(f"lstsq {line}")
    assert (done.columns, done.y.tolist()) == (columns, y)
    (account,) = done.err.splitlines()
    assert account.startswith(f"read {line.split()[0]}: {len(y)} rows, ")


def test_booleans_are_ones_and_zeros(command):
    assert command("lstsq boolean_column.csv --target 4").problem.M[:, 0].tolist() == [1, 0] * 3


def test_numbered_headers_are_no_observation(command):
    done = command("lstsq pandas_noindex_X.csv --rhs pandas_noindex_y.csv --intercept --header")
    assert_allclose(np.linalg.lstsq(np.c_[np.ones(5), done.problem.M], done.y)[0], [5, 2, 3])


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("hashtag_nodes_dropped.csv", "4 nodes and 4 edges"),
        ("R_write_table_edges.txt", "6 nodes and 8 edges"),
        ("edge_ids_int_and_float.csv", "warning: '1' and '1.0' are two nodes"),
        ("edge_id_column_first.csv", "from column 1 ('id') to column 2 ('u')"),
        ("edge_id_column_first.csv --from u --to v", "6 nodes and 8 edges"),
        ("edge_id_column_first.csv --from 3 --to 2", "from column 3 ('v') to column 2 ('u')"),
        ("edges_with_arrow.txt", "6 nodes and 8 edges"),
        ("urls_with_commas.txt", "3 nodes and 3 edges"),
        ("urls_with_commas.txt --delimiter space", "3 nodes and 3 edges"),
        ("networkx_dict_comma.csv --weight weight", "6 nodes and 8 edges"),
        ("out.konect_space_and_tab --weight 3", "6 nodes and 8 edges"),
    ],
)
def test_a_graph_is_read_and_accounted_for(command, line, said):
    (account,) = command(f"pagerank {line}").err.splitlines()
    assert said in account


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("lstsq pandas_noindex_X.csv --rhs pandas_noindex_y.csv", "--header or --no-header"),
        ("lstsq pandas_margins_All_row.csv --target price", "line 8: is a row of totals"),
        ("lstsq target_number_after_ignore.csv --ignore 1 --target 1", "'id' is ignored"),
        ("pagerank pandas_adjacency_noindex.csv", "adjacency matrix"),
        ("solve octave_sparse_3_entries.txt --rhs good_b3.csv", "Octave"),
        ("lstsq octave_two_variables.txt --target 4", "Octave"),
        ("solve triplets_ijv.txt", "'i j v' triplets"),
        ("pagerank pajek.net", "Pajek"),
        ("solve good_A.csv --rhs rhs_first_value_dirty.csv", "line 1 ('about 1200.5') as a title"),
        ("solve good_A.csv --rhs good_b3.csv", "[read good_A.csv: 4 rows, 4 columns"),
        ("solve good_A.csv --delimiter ab", "the delimiter is"),
    ],
)
def test_a_refusal_is_one_line_with_the_cause(command, line, cause):
    (message,) = command(line, code=2).err.splitlines()
    assert cause in message


@pytest.mark.parametrize(
    ("line", "y"),
    [
        ("- --rhs good_b.csv", B),
        ("pandas_matrix_noindex.csv --rhs good_b.csv --header", B),
        ("good_A.csv --rhs rhs_list.json", [1.5, *B[1:]]),
    ],
)
def test_a_system_gets_its_whole_right_hand_side(command, monkeypatch, line, y):
    piped = io.BytesIO((SAMPLES / "good_A.csv").read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    done = command(f"solve {line}")
    assert (done.problem.M.shape, done.y.tolist()) == ((4, 4), y)
    assert len(done.err.splitlines()) == 2


def test_the_one_matrix_and_the_one_vector(command):
    assert "variable 'K'; skipped 'f'" in command("solve matlab_K_and_f.mat").err
    assert "variable 'f'" in command("solve matlab_K_and_f.mat --rhs matlab_K_and_f.mat").err


def test_hashtags_are_not_said_to_be_skipped(command):
    assert "skipped" not in command("pagerank hashtag_nodes_dropped.csv").err


def test_two_right_hand_sides_are_named_and_shown(command):
    done = command("solve good_A.csv --rhs pandas_series_index_noheader.csv")
    assert "2 right-hand sides" in done.err
    assert "x 2 of 2" in done.out


def test_names_come_out_as_they_went_in(command, tmp_path):
    command(f"pagerank names_with_joiner.csv -o {tmp_path / 'ranks.csv'}")

    def first_column(path):
        return {line.split(",")[0] for line in path.read_text().splitlines()[1:]}

    assert first_column(tmp_path / "ranks.csv") == first_column(SAMPLES / "names_with_joiner.csv")


def test_reading_moves_a_bar(command, monkeypatch, saved):
    shown = []
    show = contextlib.nullcontext(lambda text, share=None: shown.append((text, share)))
    monkeypatch.setattr(sources, "bar", lambda: show)
    path = saved("1.5,2\n" * 50_000)
    command(f"lstsq {path} --target 2")
    assert {text for text, _ in shown} == {f"reading {path}"}
    assert 0.5 < shown[-1][1] <= 1


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_the_limit_of_the_process_is_heeded(saved):
    bomb = saved(gzip.compress(b"0" * (1 << 24)) * 40, "bomb.gz")
    script = """
import resource, sys, psutil, scipy.io
from polylin import FileError, files
limit = psutil.Process().memory_info().vms + (1 << 28)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for path in sys.argv[1:]:
    try:
        files.read_matrix(path)
    except FileError as error:
        print(error)
"""
    arguments = [sys.executable, "-c", script, SAMPLES / "header_1e8_rows_one_entry.mtx", bomb]
    claim, unpacked = subprocess.check_output(arguments, text=True).splitlines()
    assert "line 2: a matrix of 100,000,000 x 100,000,000 cannot fit" in claim
    assert "unpacks to more" in unpacked


def test_a_name_that_the_terminal_cannot_show_is_spelled_out(command, monkeypatch, saved):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    command(f"pagerank {saved('a Zoë')}")
    assert rb"Zo\xeb" in terminal.buffer.getvalue()


def test_a_file_with_two_matrices_or_with_no_right_hand_side(command):
    both = "stiffness_and_mass.mat"
    assert "could be any of 'M', 'K'" in command(f"solve {both} --rhs {both}").err
    done = command(f"solve {both}:K --rhs {both}")
    assert_allclose(done.problem.M @ np.ones(3), done.y)
    assert "cannot be both" in command("solve matrix_alone.mat --rhs matrix_alone.mat", 2).err
