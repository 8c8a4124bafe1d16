"""Text from files and masters, made safe to show."""

import re

# Control codes, line breaks, overrides of the writing direction, and bytes that were not text.
_ACTIVE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out control codes, line breaks and direction overrides, as in `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def inert(name: str) -> str:
    """As `printable`, but keeping the joiners and unusual spaces that belong to names."""
    return _ACTIVE.sub(lambda match: printable(match[0]), name)
