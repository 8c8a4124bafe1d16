"""The arrays that may be uploaded beside a problem's matrix, with as many rows as that has."""

from typing import NamedTuple


class Companion(NamedTuple):
    """A companion is a dense array that only one kind of problem takes, and that updates keep."""

    kind: str
    # Its name as an argument, and as a field of a PreprocessRequest.
    field: str
    # What messages call it.
    words: str
    # True for a single real column with no negative entry.
    is_weights: bool = True


# By the name of the array.
COMPANIONS = {
    "modes": Companion("linear", "near_null_space", "a near null space", is_weights=False),
    "weights": Companion("least-squares", "weights", "weights"),
    "dangling": Companion("pagerank", "dangling", "a distribution for dangling nodes"),
}
