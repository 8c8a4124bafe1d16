"""Excel's .xlsx, through openpyxl. A sheet becomes text rows, and is then read as its CSV is."""

import csv
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from polylin.files.memory import memory_bytes
from polylin.files.names import listing, quoted
from polylin.files.numerals import is_doubtful, is_numeral
from polylin.files.source import Source, extra, parsing


def recognises(source: Source) -> bool:
    if not source.magic.startswith(b"PK\x03\x04"):
        return False
    with parsing(source, "workbook or zip"), source.open() as file, zipfile.ZipFile(file) as zipped:
        if sum(member.file_size for member in zipped.infolist()) > memory_bytes() // 4:
            raise source.error("unpacks to more than the memory can take")
        return "xl/workbook.xml" in zipped.namelist()


def convert(source: Source) -> None:
    openpyxl = extra(source, "an Excel workbook", "openpyxl")
    # openpyxl warns of styles and extensions, which hold no values.
    with (
        parsing(source, ".xlsx"),
        source.open() as file,
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheets = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
        for sheet in sheets:
            source.part = f"sheet {quoted(sheet.title)}"
            rows = _rows(source, sheet)
            # A single column of words is a cover or a page of notes.
            if any(len(row) > 1 or any(map(is_numeral, row)) for row in rows):
                break
        else:
            source.part = ""
            raise source.error("has no sheet with a table")
        others = [name for name in book.sheetnames if name != sheet.title]
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    source.text, source.delimiter = text.getvalue(), ","
    source.decimal = source.decimal or "."
    source.account.facts.append(source.part)
    if others:
        source.account.skipped.append(f"the other sheets ({listing(others, 5)})")


def _rows(source: Source, sheet: Any) -> list[list[str]]:
    """One list for each row, so that a line in a message is the row that Excel shows."""
    claimed = sheet.max_row
    rows: list[list[str]] = []
    # Some programs record a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    for values in sheet.iter_rows(values_only=True):
        cells = [_cell(source, value, len(rows) + 1) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        if claimed and len(rows) % 1000 == 0:
            source.progress(len(rows) / claimed)
    return rows


def _cell(source: Source, value: Any, row: int) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", source.decimal or ".")
    text = "" if value is None else " ".join(str(value).splitlines())
    if isinstance(value, str) and not source.decimal and is_doubtful(text):
        raise source.error(
            f"{quoted(text)} is text with two readings; pass --decimal . or --decimal ,", row
        )
    return text
