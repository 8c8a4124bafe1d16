"""Names come from files that anyone may have written, so they are shown as inert text."""

import re
import unicodedata
from collections.abc import Sequence

from polylin.text import inert, printable
from polylin_common.errors import FileError

_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


class ColumnName(str):
    """The name of a column, with the others that it has under a header of two rows."""

    others: Sequence[str]

    def __new__(cls, name: str, others: Sequence[str] = ()) -> "ColumnName":
        self = super().__new__(cls, " ".join(name.split()))
        self.others = [" ".join(other.split()) for other in others if other]
        return self


def spreadsheet_text(name: str) -> str:
    """The name as a cell that no spreadsheet evaluates."""
    name = inert(name)
    if name.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(name):
        return "'" + name
    return name


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return "'" + printable(text if len(text) <= 40 else text[:37] + "...") + "'"


def listing(names: Sequence[str], most: int = 30) -> str:
    return first_few([quoted(name) for name in names[:most]], len(names))


def first_few(shown: Sequence[str], count: int) -> str:
    """The first of `count` things, and how many others there are."""
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def find_column(names: Sequence[str], wanted: str, file: str) -> int:
    """Return a column's position: by exact name, by any name in any case, or by number from 1."""
    wanted = unicodedata.normalize("NFC", wanted)
    folded = wanted.strip().casefold()
    found = (
        [j for j, name in enumerate(names) if name == wanted]
        or [j for j, name in enumerate(names) if name.casefold() == folded]
        or [j for j, name in enumerate(names) if folded in map(str.casefold, _others(name))]
    )
    if len(found) == 1:
        return found[0]
    if found:
        cause = f"{len(found)} columns are named {quoted(wanted)}; give its number instead"
    elif re.fullmatch("[0-9]{1,18}", wanted) and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    else:
        cause = f"there is no column {quoted(wanted)}; the columns are {listing(names)}"
    raise FileError(printable(f"{file}: {cause}"))


def _others(name: str) -> Sequence[str]:
    return name.others if isinstance(name, ColumnName) else ()


def numbered_columns(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(1, count + 1))
