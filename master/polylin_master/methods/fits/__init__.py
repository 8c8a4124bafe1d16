"""The methods for least squares that factor. `gradient.py` has the one that iterates."""

from polylin_common.errors import LimitExceeded
from polylin_common.units import format_seconds

# Only factors are accurate, so `auto` takes them over iterating unless they cost more than this.
LONGEST_SECONDS = 120.0


def refuse_if_slow(seconds: float) -> None:
    if seconds > LONGEST_SECONDS:
        raise LimitExceeded(f"factoring would take {format_seconds(seconds)}")
