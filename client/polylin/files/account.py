"""The one line that says how a file was read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from polylin.files.names import first_few, quoted

_DELIMITERS = {None: "white space", "\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}


@dataclass
class Account:
    facts: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def separated_by(self, delimiter: str | None) -> None:
        self.facts.append(f"separated by {_DELIMITERS.get(delimiter) or quoted(str(delimiter))}")

    def skip_lines(self, lines: Sequence[tuple[int, str]], kind: str) -> None:
        """Name the first of some numbered lines, and count the others."""
        if lines:
            first = f"line {lines[0][0]} ({quoted(lines[0][1])})"
            self.skipped.append(f"{first_few([first], len(lines))} as {kind}")

    def line(self, size: str) -> str:
        skipped = [f"skipped {', '.join(self.skipped)}"] if self.skipped else []
        warnings = [f"warning: {warning}" for warning in self.warnings]
        return "; ".join([", ".join([size, *self.facts]), *skipped, *warnings])


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
