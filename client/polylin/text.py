"""Text from files and masters, made safe to show."""


def printable(text: str) -> str:
    """Spell out control codes, line breaks and direction overrides, as in `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
