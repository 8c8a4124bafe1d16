"""Excel's .xlsx, through openpyxl. A sheet becomes text rows, and is then read as its CSV is."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from polylin.files.memory import memory_bytes
from polylin.files.names import listing, quoted
from polylin.files.numerals import is_doubtful, is_numeral
from polylin.files.source import Source, extra, parsing

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")
_DOWN_A_COLUMN = re.compile(r"(?<![!\w$])\$?([A-Z]{1,3})\$?\d+:\$?\1\$?(\d+)")


def recognises(source: Source) -> bool:
    if not source.magic.startswith(b"PK\x03\x04"):
        return False
    with parsing(source, "workbook or zip"), source.open() as file, zipfile.ZipFile(file) as zipped:
        if sum(member.file_size for member in zipped.infolist()) > memory_bytes() // 4:
            raise source.error("unpacks to more than the memory can take")
        return "xl/workbook.xml" in zipped.namelist()


def convert(source: Source) -> None:
    with _book(source, values=True) as book:
        title, rows = _find_table(source, book)
        others = [name for name in book.sheetnames if name != title]
    source.part = f"sheet {quoted(title)}"
    source.account.facts.append(source.part)
    if others:
        source.account.skipped.append(f"the other sheets ({listing(others, 5)})")
    if others and source.sheet is None:
        source.advice = f"; --sheet picks another of {listing(others, 5)}"
    _heed_formulas(source, title, rows)
    width, text = max(map(len, rows), default=0), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    source.text, source.delimiter = text.getvalue(), ","
    source.decimal = source.decimal or "."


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


def _find_table(source: Source, book: Any) -> tuple[str, list[list[str]]]:
    """One list for each row, so that a line in a message is the row that Excel shows."""
    for sheet in book.worksheets:
        named = source.sheet is not None and sheet.title.casefold() == source.sheet.casefold()
        if not (named or (source.sheet is None and sheet.sheet_state == "visible")):
            continue
        rows = [[_cell(source, value) for value in row] for row in _rows(source, sheet)]
        # A single column of words is a cover or a page of notes.
        if named or any(len(row) > 1 or any(map(is_numeral, row)) for row in rows):
            return sheet.title, rows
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


def _cell(source: Source, value: Any) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", source.decimal or ".")
    if isinstance(value, str) and not source.decimal and is_doubtful(value.strip()):
        source.doubtful.add(value.strip())
    return "" if value is None else " ".join(str(value).splitlines())


def _heed_formulas(source: Source, title: str, rows: list[list[str]]) -> None:
    """Refuse a row of totals, and mark the results that only stand in for a calculation."""
    with parsing(source, ".xlsx"), source.open() as file, zipfile.ZipFile(file) as zipped:
        sheets = (name for name in zipped.namelist() if name.startswith("xl/worksheets/"))
        if not any(_FORMULA_TAG.search(zipped.read(name)) for name in sheets):
            return
        # Libraries cannot calculate. They save 0 or nothing, and leave this for the spreadsheet.
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', zipped.read("xl/workbook.xml"))
    with _book(source, values=False) as book:
        formulas = {
            (i, j): text
            for i, row in enumerate(_rows(source, book[title]))
            for j, value in enumerate(row)
            if (text := str(getattr(value, "text", value))).startswith("=")
        }
    for i, j in formulas:
        rows[i] += [""] * (j + 1 - len(rows[i]))
    if pending:
        no_results = all(rows[i][j] in ("", "0") for i, j in formulas)
        for i, j in formulas:
            if no_results or not rows[i][j]:
                rows[i][j] = "#UNCALCULATED!"
    filled = [i for i, row in enumerate(rows) if any(row)]
    letter = extra(source, "an Excel workbook", "openpyxl.utils").get_column_letter
    totals = {i for (i, j), formula in formulas.items() if _sums_up(formula, i, letter(j + 1))}
    # If most rows do so, it is a recurrence.
    if totals and max(totals) == max(filled, default=0) and 2 * len(totals) < len(filled):
        raise source.error("holds totals of the rows above; delete them", min(totals) + 1)


def _sums_up(formula: str, i: int, own: str) -> bool:
    """Whether it draws on a range above it in its `own` column, or totals an Excel table."""
    ranges = _DOWN_A_COLUMN.findall(formula)
    return "SUBTOTAL(" in formula or any(column == own and int(end) <= i for column, end in ranges)
