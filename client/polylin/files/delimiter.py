"""Tell from a file's first lines what separates its cells."""

import re

from polylin.files.numerals import is_numeral
from polylin.files.rows import body, first_lines
from polylin.files.source import DELIMITERS, Source

# The comma comes last because it also occurs in numbers and names.
_CANDIDATES = "\t;|,"
_WITH_COMMA = r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
_SPACED_NUMBERS = re.compile(rf"{_WITH_COMMA}(?:\s+{_WITH_COMMA})+")


def find_delimiter(source: Source, *, ragged: bool = False) -> str | None:
    """None stands for any run of spaces and tabs. `ragged` rows need not have one width."""
    if source.delimiter is not None:
        given = DELIMITERS.get(source.delimiter, source.delimiter)
        return None if given == " " else given
    lines = [re.sub('"[^"]*"', '"', line) for line in first_lines(source)]
    lines = [re.sub(r",[ \t]+", ",", line).strip(" ") for line in lines]
    likeliest = _likeliest(source, list(body(lines)))
    if ragged or likeliest is None or _gives_one_width(lines, likeliest):
        return likeliest
    others: list[str | None] = [other for other in _CANDIDATES if _gives_one_width(lines, other)]
    # A title may spoil the width of the right one, which then still cuts out the most numbers.
    numbers = _numbers(lines, likeliest)
    if not numbers and likeliest != "\t" and _spaces_separate(lines):
        others.append(None)
    return next((d for d in others if not numbers or _numbers(lines, d) > numbers), likeliest)


def _numbers(lines: list[str], delimiter: str | None) -> int:
    """How many characters fall into columns of numbers."""
    columns = zip(*(line.split(delimiter) for line in body(lines)), strict=False)
    return sum(len(" ".join(cells)) + 1 for cells in columns if all(map(is_numeral, cells)))


def _likeliest(source: Source, lines: list[str]) -> str | None:
    for delimiter in _CANDIDATES:
        if sum(delimiter in line.rstrip() for line in lines) * 2 < max(len(lines), 1):
            continue
        if delimiter == "\t" and _tabs_only_align(lines):
            return None
        if delimiter == "," and _commas_are_decimal(source, lines):
            return None
        return delimiter
    # A spreadsheet pads a single column too.
    return next((d for d in ";," if lines and lines[-1].endswith(d)), None)


def _gives_one_width(lines: list[str], delimiter: str | None) -> bool:
    widths = {len(line.split(delimiter)) for line in lines}
    return len(widths) == 1 and widths != {1}


def _spaces_separate(lines: list[str]) -> bool:
    """Names hold spaces too, so the cells must also make sense: as numbers, or as linked nodes."""
    if not _gives_one_width(lines, None):
        return False
    columns = list(zip(*map(str.split, lines), strict=True))
    linked = {*columns[0]} & {*columns[1]}
    return bool(linked) or any(all(map(is_numeral, column[1:])) for column in columns)


def _commas_are_decimal(source: Source, lines: list[str]) -> bool:
    if source.decimal == ",":
        return not any('"' in line for line in lines)
    return all(_SPACED_NUMBERS.fullmatch(line) for line in lines)


def _tabs_only_align(lines: list[str]) -> bool:
    by_tab = {line.rstrip().count("\t") for line in lines}
    return len(by_tab) > 1 and len({len(line.split()) for line in lines}) == 1
