"""The quick check of Matrix Market lines, against a regular expression."""

import io
import random
import re

import pytest

from polylin.files.formats import market_spelling

PATTERNS = {
    "index": r"\d+",
    "integer": r"-?\d+",
    "real": r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?",
}
REALS = ["1", "-1.", ".5", "-.5e3", "0.123456789012345678E-105", "2e+1"]


def count_entries(data, cells):
    return market_spelling.count_entries(io.BytesIO(data), cells, lambda share: None)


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
def test_a_block_passes_only_if_every_line_is_an_entry(cells, monkeypatch):
    monkeypatch.setattr(market_spelling, "_BLOCK", 150)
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
    for _ in range(500):
        text = "\n".join(line() for _ in range(rng.randrange(1, 12)))
        for _ in range(rng.randrange(3)):
            k = rng.randrange(len(text) + 1)
            text = (
                text[:k]
                + rng.choice([*"0-+.eE, \t\r\nD\0\xe9/:", ""])
                + text[k + rng.randrange(2) :]
            )
        text = text.rstrip(" \t\r\n") or "?"
        lines = text.split("\n")
        verdicts.append(all(map(entry.fullmatch, lines)))
        found = count_entries((text + rng.choice(["", "\n"])).encode("latin-1"), cells)
        assert found == (len(lines) if verdicts[-1] else None), text
    assert 0.2 < sum(verdicts) / len(verdicts) < 0.8


@pytest.mark.parametrize("length", [*range(60, 200, 7), 1 << 22])
def test_a_long_run_hides_no_fault(length):
    assert count_entries(b"1\n" + b"7" * length + b",5\n", ["real"]) is None
