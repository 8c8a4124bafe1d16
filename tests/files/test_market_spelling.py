"""The quick check of Matrix Market lines, against a regular expression."""

import random
import re

import pytest

from polylin.files.formats.market_spelling import count_entries

PATTERNS = {
    "index": r"\d+",
    "integer": r"-?\d+",
    "real": r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?",
}
REALS = ["1", "-1.", ".5", "-.5e3", "0.123456789012345678E-105", "2e+1"]


@pytest.mark.parametrize(
    "cells",
    [
        ["real"],
        ["integer"],
        ["index"] * 2,
        ["index", "index", "real"],
        ["index", "index", "real", "real"],
    ],
    ids="-".join,
)
def test_a_block_passes_only_if_every_line_is_an_entry(cells):
    rng = random.Random(0)
    entry = re.compile("[ \t]*" + "[ \t]+".join(map(PATTERNS.get, cells)) + "[ \t]*\r?", re.ASCII)

    def line():
        words = [
            rng.choice(REALS) if cell == "real" else str(rng.randrange(10**6)) for cell in cells
        ]
        return (
            rng.choice(["", " "])
            + rng.choice([" ", "\t", "   "]).join(words)
            + rng.choice(["", " ", "\r"])
        )

    verdicts = []
    for _ in range(2000):
        text = "\n".join(line() for _ in range(rng.randrange(1, 12)))
        for _ in range(rng.randrange(3)):
            k = rng.randrange(len(text) + 1)
            text = (
                text[:k]
                + rng.choice([*"0-+.eE, \t\r\nD\0\xe9/:", ""])
                + text[k + rng.randrange(2) :]
            )
        lines = text.split("\n")
        verdicts.append(all(map(entry.fullmatch, lines)))
        found = count_entries(f"{text}\n".encode("latin-1"), cells)
        assert found == (len(lines) if verdicts[-1] else None), text
    assert 0.2 < sum(verdicts) / len(verdicts) < 0.8


@pytest.mark.parametrize("length", range(60, 200, 7))
def test_a_long_run_hides_no_fault(length):
    assert count_entries(b"1\n" + b"7" * length + b",5\n", ["real"]) is None
    assert count_entries(b"1\n" + b"7" * length, ["real"]) is None
