"""Excel's .xlsx, through openpyxl. A sheet's titles and header are found as in a text file."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from polylin.files.arrays import Array
from polylin.files.formats.summaries import Place, column_of, first_summary
from polylin.files.frame import Frame, name_of, text_cell
from polylin.files.memory import memory_bytes
from polylin.files.names import listing, quoted
from polylin.files.numerals import is_numeral
from polylin.files.source import Source, extra, parsing

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")
# A text, a quoted sheet, a table's column or a word, each whole, so that no name is found inside.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|\[[^]]*]|[\w.$:!]+\(?""")
_FIXED_RANGE = re.compile(r".*!\$[A-Z]+\$\d+:\$[A-Z]+\$\d+")
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')


def recognises(source: Source) -> bool:
    if not source.magic.startswith(b"PK\x03\x04"):
        return False
    with parsing(source, "workbook or zip"), source.open() as file, zipfile.ZipFile(file) as zipped:
        if sum(member.file_size for member in zipped.infolist()) > memory_bytes() // 4:
            raise source.error("unpacks to more than the memory can take")
        return "xl/workbook.xml" in zipped.namelist()


def load(source: Source) -> Frame:
    source.sheet = source.wanted_name or source.sheet
    with _book(source, values=True) as book:
        sheet, rows = _find_table(source, book)
        others = [name for name in book.sheetnames if name != sheet.title]
    source.part = f"sheet {quoted(sheet.title)}"
    source.account.facts.append(source.part)
    if others:
        source.account.skipped.append(f"the other sheets ({listing(others, 5)})")
    if others and source.sheet is None:
        source.advice = f"; --sheet picks another of {listing(others, 5)}"
    # In its quick mode, openpyxl tells neither of merged cells nor whether there are formulas.
    with parsing(source, ".xlsx"), source.open() as file, zipfile.ZipFile(file) as zipped:
        sheet_xml, book_xml = zipped.read(sheet._worksheet_path), zipped.read("xl/workbook.xml")
    if _FORMULA_TAG.search(sheet_xml):
        # Libraries cannot calculate. They save 0 or nothing, and leave this for the spreadsheet.
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', book_xml)
        _heed_formulas(source, sheet.title, rows, bool(pending))
    width = max(map(len, rows), default=0)
    if len(rows) * width * 8 > memory_bytes() // 4:
        raise MemoryError
    grid = np.full((len(rows), width), "", object)
    for i, row in enumerate(rows):
        grid[i, : len(row)] = row
    _repeat_merged_cells(grid, sheet_xml)
    return Frame(list(grid.T))


def _repeat_merged_cells(grid: Array, sheet_xml: bytes) -> None:
    """Give a cell that is merged down a column to each of its rows, unless that row is blank."""
    filled = grid != ""
    for letters, top, bottom in _MERGED_DOWN.findall(sheet_xml):
        first, j = int(top) - 1, column_of(letters.decode())
        for i in range(first + 1, min(int(bottom), len(grid))) if j < grid.shape[1] else ():
            # A number is the key of a group if values follow it. At the right it may be a total.
            beside = filled[i, j + 1 :] if is_numeral(name_of(grid[first, j])) else filled[i]
            if beside.any():
                grid[i, j] = grid[first, j]


@contextmanager
def _book(source: Source, *, values: bool) -> Iterator[Any]:
    openpyxl = extra(source, "an Excel workbook", "openpyxl")
    # openpyxl warns of styles and extensions, which hold no values.
    with (
        parsing(source, ".xlsx"),
        source.open() as file,
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=values)) as book,
    ):
        yield book


def _find_table(source: Source, book: Any) -> tuple[Any, list[list[Any]]]:
    """Return the sheet and all its rows, so that a line in a message is the row in Excel."""
    for sheet in book.worksheets:
        named = source.sheet is not None and sheet.title.casefold() == source.sheet.casefold()
        if not (named or (source.sheet is None and sheet.sheet_state == "visible")):
            continue
        rows = [[_cell(value) for value in row] for row in _rows(source, sheet)]
        # A single column of words is a cover or a page of notes.
        if named or any(len(row) > 1 or any(is_numeral(str(x)) for x in row) for row in rows):
            return sheet, rows
    wanted = "with a table" if source.sheet is None else quoted(source.sheet)
    raise source.error(f"has no sheet {wanted}; the sheets are {listing(book.sheetnames)}")


def _rows(source: Source, sheet: Any) -> Iterator[list[Any]]:
    claimed = sheet.max_row
    # Some programs record a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    for count, row in enumerate(map(list, sheet.iter_rows(values_only=True))):
        while row and row[-1] in (None, ""):
            row.pop()
        if claimed and count % 1000 == 0:
            source.progress(count / claimed)
        yield row


def _cell(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    return "" if value is None else text_cell(" ".join(str(value).splitlines()))


def _formulas(source: Source, title: str) -> dict[Place, str]:
    """Return the sheet's formulas. In one such as SUM(Prices), the name is given as its range."""
    with _book(source, values=False) as book:
        # In openpyxl 3.1.0, a sheet that is only read has no names of its own.
        defined = {**book.defined_names, **getattr(book[title], "defined_names", {})}
        ranges = {
            name.casefold(): each.value
            for name, each in defined.items()
            if _FIXED_RANGE.fullmatch(each.value or "")
        }
        return {
            (i, j): _TOKEN.sub(lambda token: ranges.get(token[0].casefold(), token[0]), text)
            for i, row in enumerate(_rows(source, book[title]))
            for j, value in enumerate(row)
            if (text := str(getattr(value, "text", value))).startswith("=")
        }


def _heed_formulas(source: Source, title: str, rows: list[list[Any]], pending: bool) -> None:
    """Refuse a row of totals. If the calculation is `pending`, mark the results that are none."""
    formulas = _formulas(source, title)
    for i, j in formulas:
        rows[i] += [""] * (j + 1 - len(rows[i]))
    if pending:
        no_results = all(name_of(rows[i][j]) in ("", "0") for i, j in formulas)
        for i, j in formulas:
            if no_results or rows[i][j] == "":
                rows[i][j] = "#UNCALCULATED!"
    if (summary := first_summary(rows, formulas, title)) is not None:
        cause = "holds totals, as its formulas draw on other rows of their own columns"
        raise source.error(f"{cause}; delete such rows", summary + 1)
