"""Harwell-Boeing and Rutherford-Boeing: compressed columns on Fortran's fixed-width cards.

`scipy.io.hb_read` takes only real unsymmetric matrices with no right-hand side.
"""

import re
from dataclasses import dataclass

import numpy as np

from polylin.files.arrays import Array, Matrix, check_shape, from_entries
from polylin.files.names import quoted
from polylin.files.numerals import Numerals, read_indices
from polylin.files.source import Source

NAME = "Harwell-Boeing"
FIRST_INDEX = 1

_START = re.compile(
    r"""(?: [ \t]*\n )*?
    (?P<title> .* ) \n
    [ \t]* (?P<cards> \d{1,18} (?: [ \t]+ \d{1,18} ){3,4} ) [ \t]* \n
    [ \t]* (?P<type> [RCIPQ][SUHZR][AE] ) (?P<sizes> (?: [ \t]+ \d{1,30} ){3,4} ) [ \t]* \n
    (?P<formats> [ \t]* \( .* ) \n""",
    re.IGNORECASE | re.VERBOSE,
)
# As in (16I5), (1P,4D20.12) and (4(1X,E19.12)).
_FORMAT = re.compile(
    r"\((?:(-?\d{1,2})P,?)?(\d{0,4})\(?(?:(\d{1,2})X,)?(?:-?\dP,?)?(?:ES|[IEDFG])([1-9]\d{0,2})"
)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d)")


@dataclass(frozen=True)
class _Section:
    first_line: int
    cards: list[str]
    per_card: int
    width: int
    scale: int


@dataclass(frozen=True)
class _Deck:
    type: str
    shape: tuple[int, int]
    entries: int
    sections: dict[str, _Section]
    rhs_card: str


def recognises(source: Source) -> bool:
    return _START.match(source.text, 0, 4096) is not None


def read(source: Source) -> Matrix:
    deck = _read_deck(source)
    cells, lines = _cells(source, deck, "pointers", deck.shape[1] + 1)
    pointers = read_indices(source, cells, lines)
    wrong = np.r_[pointers[0] != 1, pointers[1:] < pointers[:-1]]
    wrong[-1] |= pointers[-1] != deck.entries + 1
    if wrong.any():
        cause = f"the column pointers must rise from 1 to {deck.entries + 1}"
        raise source.error(cause, lines[wrong.argmax()])

    cells, lines = _cells(source, deck, "indices", deck.entries)
    rows = read_indices(source, cells, lines)
    columns = np.arange(1, deck.shape[1] + 1).repeat(np.diff(pointers))
    is_pattern = deck.type[0] in "PQ"
    values = np.ones(len(rows)) if is_pattern else _values(source, deck, "values", len(rows))
    symmetry = _SYMMETRIES.get(deck.type[1], "general")
    return from_entries(source, deck.shape, rows, columns, values, symmetry=symmetry, lines=lines)


def read_vectors(source: Source) -> Matrix:
    deck = _read_deck(source)
    if not deck.rhs_card:
        raise source.error("holds no right-hand side")
    full = re.match(r"\s*F[A-Z ]{0,2}\s*([1-9]\d{0,17})", deck.rhs_card, re.IGNORECASE)
    if full is None:
        raise source.error("only right-hand sides in full storage (type F) can be read", 5)
    count = int(full[1])
    return _values(source, deck, "right-hand sides", count * deck.shape[0]).reshape(count, -1).T


def _read_deck(source: Source) -> _Deck:
    start = _START.match(source.text, 0, 4096)
    assert start is not None
    title_line = source.text.count("\n", 0, start.start("title")) + 1
    type = start["type"].upper()
    rows, columns, entries, *_ = map(int, start["sizes"].split())
    if type[2] == "E":
        raise source.error("holds finite elements; assemble the matrix first", title_line + 2)
    check_shape(
        source, (rows, columns), title_line + 2, symmetry=_SYMMETRIES.get(type[1], "general")
    )

    counts = [*map(int, start["cards"].split()[1:]), 0][:4]
    formats = iter(_FORMAT.findall(start["formats"].upper().replace(" ", "")))
    cards = source.text.split("\n")
    at = title_line + 3
    rhs_card = "".join(cards[at : at + 1]) if counts[3] else ""
    at += bool(counts[3])
    sections = {}
    for name, count in zip(
        ("pointers", "indices", "values", "right-hand sides"), counts, strict=True
    ):
        if not count and name not in ("pointers", "indices"):
            continue
        if (format := next(formats, None)) is None:
            found = quoted(" ".join(start["formats"].split()))
            raise source.error(f"{found} has no Fortran format for the {name}", title_line + 3)
        scale, per_card, gap, width = (int(number or 0) for number in format)
        sections[name] = _Section(at + 1, cards[at : at + count], per_card or 1, gap + width, scale)
        at += count
    return _Deck(type, (rows, columns), entries, sections, rhs_card)


def _cells(source: Source, deck: _Deck, name: str, count: int) -> tuple[Array, Array]:
    """The `count` cells of a section, and the line of each."""
    section = deck.sections.get(name)
    if section is None:
        raise source.error(f"the header gives no lines to the {name}")
    cards, width = section.cards, section.width
    if name == "right-hand sides":
        cards = cards[: -(-count // section.per_card)]  # guesses and solutions may follow
    # Many writers ignore the widths that they declare, and others fill them so that cells touch.
    rows = [card.split() for card in cards]
    if sum(map(len, rows)) != count:
        cut = (card[: section.per_card * width].rstrip() for card in cards)
        rows = [[c[k : k + width].replace(" ", "") for k in range(0, len(c), width)] for c in cut]
    cells = [cell for row in rows for cell in row]
    if len(cells) < count or (len(cells) > count and name != "right-hand sides"):
        cause = f"expected {count:,} {name} from here on, found {len(cells):,}"
        raise source.error(cause, section.first_line)
    lines = (section.first_line + np.arange(len(rows))).repeat([len(row) for row in rows])
    return np.array(cells[:count], object), lines[:count]


def _values(source: Source, deck: _Deck, name: str, count: int) -> Array:
    is_complex = deck.type[0] == "C"
    if not count:
        return np.empty(0, complex if is_complex else float)
    cells, lines = _cells(source, deck, name, 2 * count if is_complex else count)
    spelled = _BARE_EXPONENT.sub("E", "\0".join(cells).upper().replace("D", "E")).split("\0")
    values = Numerals(source, mark=".").read(np.array(spelled, object)[:, None], lines).ravel()
    if scale := deck.sections[name].scale:
        # On input, a scale factor applies only to numbers with no exponent.
        values[["E" not in cell for cell in spelled]] /= 10.0**scale
    return values[0::2] + 1j * values[1::2] if is_complex else values
