"""Which array to read from a file that holds several, as .mat and .npz files may."""

import math

from polylin.files.names import listing, quoted
from polylin.files.source import Source, split_name

Shapes = dict[str, tuple[int, ...]]

_MATRIX_NAMES, _VECTOR_NAMES = ("A", "M", "X"), ("b", "y", "rhs", "B", "Y")
# SuiteSparse keeps its arrays in a struct of this name.
PROBLEM = "Problem."


def pick_variable(source: Source, shapes: Shapes, *, vectors: bool) -> str:
    """Return the array that FILE:NAME names, or else the one that is most likely meant."""
    names, kind = list(shapes), "vector" if vectors else "matrix"
    found = [source.wanted_name] if source.wanted_name else _likeliest(shapes, vectors=vectors)
    how = f"{source.path.name}:NAME picks"
    if len(found) != 1:
        raise source.error(
            f"expected one {kind}, or just one array named any of "
            f"{listing(_VECTOR_NAMES if vectors else _MATRIX_NAMES)}; "
            f"found {listing(names) or 'none'}" + (f"; {how} one" if names else "")
        )
    (picked,) = found
    if picked not in shapes:
        what = "right-hand side" if vectors else "matrix"
        raise source.error(f"holds no {what} {quoted(picked)}; it has {listing(names) or 'none'}")
    if source.matrix_file:
        matrix = split_name(source.matrix_file)[1]
        if [picked] == ([matrix] if matrix else _likeliest(shapes, vectors=False)):
            raise source.error(
                f"the variable {quoted(picked)} cannot be both the matrix and the right-hand side"
            )
    source.variable_read = picked
    source.account.facts.append(f"variable {quoted(picked)}")
    if others := [name for name in names if name != picked]:
        source.account.skipped.append(listing(others, 5))
    # These are named for another part of the system, or for its solution.
    customary = (picked, *_MATRIX_NAMES, *_VECTOR_NAMES, "x", "x0")
    rivals = [name for name in _of_kind(shapes, vectors) if name not in customary]
    if rivals and not source.wanted_name and not picked.startswith(PROBLEM):
        source.account.warnings.append(
            f"the {kind} could be any of {listing([picked, *rivals], 8)}, and {quoted(picked)} "
            f"is taken for its name; {how} another"
        )
    return picked


def refuse_a_name(source: Source) -> None:
    """Refuse FILE:NAME for a file that has nothing to pick from."""
    if source.wanted_name:
        raise source.error(
            f"has no named arrays or sheets, so none is {quoted(source.wanted_name)}"
        )


def _likeliest(shapes: Shapes, *, vectors: bool) -> list[str]:
    """Return the only array, or those with a customary name, or else all of the right kind."""
    if any(name.startswith(PROBLEM) for name in shapes):
        return [PROBLEM + ("b" if vectors else "A")]
    customary = [name for name in shapes if name in (_VECTOR_NAMES if vectors else _MATRIX_NAMES)]
    return list(shapes) if len(shapes) == 1 else customary or _of_kind(shapes, vectors)


def _of_kind(shapes: Shapes, vectors: bool) -> list[str]:
    sizes = ((name, math.prod(shape), shape) for name, shape in shapes.items())
    return [name for name, size, shape in sizes if size > 1 and (max(shape) == size) == vectors]
