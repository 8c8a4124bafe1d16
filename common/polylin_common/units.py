"""Sizes and durations as people write them."""

import re

from polylin_common.errors import InvalidInput

_PREFIXES = "kMGTP"
_DURATIONS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def format_bytes(count: float) -> str:
    """
    >>> format_bytes(26_330_000)
    '26.3 MB'
    """
    for prefix in ("", *_PREFIXES):
        if count < 999.5 or prefix == _PREFIXES[-1]:
            break
        count /= 1000
    return f"{count:.3g} {prefix}B"


def format_seconds(seconds: float) -> str:
    """
    >>> format_seconds(0.0123), format_seconds(1234.5)
    ('12.3 ms', '1,234 s')
    """
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def format_age(seconds: float) -> str:
    """
    >>> format_age(59), format_age(7300)
    ('59 s', '2 h')
    """
    unit = next((unit for unit in ("d", "h", "min") if seconds >= _DURATIONS[unit]), "s")
    return f"{seconds // _DURATIONS[unit]:.0f} {unit}"


def parse_duration(text: str) -> float:
    """
    >>> parse_duration("90"), parse_duration("1.5h")
    (90.0, 5400.0)
    """
    if not (match := re.fullmatch(r"(\d+\.?\d*) *(s|m|min|h|d)?", text.strip().lower())):
        raise InvalidInput(f"{text!r} is not a duration; write it like 90s, 30min, 12h or 7d")
    return float(match[1]) * _DURATIONS[match[2] or "s"]


def parse_bytes(text: str) -> int:
    """
    >>> parse_bytes("1.5GB"), parse_bytes("2Ki"), parse_bytes("4096"), parse_bytes("2e3")
    (1500000000, 2048, 4096, 2000)
    """
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) *(?:([kmgtp])(i?))?b?", text.strip().lower())
    if not match:
        raise InvalidInput(f"{text!r} is not a size; write it like 512MB or 2GiB")
    number, prefix, binary = match.groups()
    power = _PREFIXES.lower().index(prefix) + 1 if prefix else 0
    return int(float(number) * (1024 if binary else 1000) ** power)
