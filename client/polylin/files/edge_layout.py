"""Tell from an edge list's first rows where its edges begin, and which columns hold them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from polylin.files.blocks import head
from polylin.files.delimiter import find_delimiter
from polylin.files.layout import (
    account_for_rows,
    are_numbered,
    commented_names,
    commonest,
    find_doubt,
    has_row_labels,
    is_counting_past_labels,
    is_rule,
    use_comment_as_header,
)
from polylin.files.lookalikes import doubt_a_verb, doubt_an_id, refuse_lookalikes
from polylin.files.names import find_column, first_few, numbered_columns, quoted
from polylin.files.numerals import is_missing, is_numeral
from polylin.files.pandas_index import place_index_for_edges
from polylin.files.printed import with_printed_header
from polylin.files.rows import Row, body, first_lines, leading_blanks
from polylin.files.source import Source
from polylin.files.units import is_units

_NODE = r"(?:node|vertex)?(?:id|name)?"
_SOURCE = re.compile(rf"{_NODE}(?:source|src|from|origin|start){_NODE}")
_TARGET = re.compile(rf"{_NODE}(?:target|tgt|dst|dest|destination|to|end){_NODE}")
_NUMBERED = re.compile(r"(node|vertex|id|nodeid)([1a]) \1([2b])")
_ATTRIBUTES = re.compile(r"([ \t,;|:~^!@&/=*])\{(?:'.*)?\}[ \t]*$", re.MULTILINE)
_ARROW = re.compile("-+>|=+>|\u2192")
_LINK = re.compile("[-=<>\u2190-\u2194]+")
_SPACED_NUMBERS = re.compile(r"\d+(?:\t\d+)? [-+.\deE \t]+")
_RAGGED = "; if each row is a node and its neighbours, pass --adjacency-list"

# The columns that the user named for the sources and the targets.
Ends = tuple[str | None, str | None]


@dataclass(frozen=True)
class EdgeLayout:
    delimiter: str | None
    first_line: int
    width: int
    header: list[str]
    end_columns: list[int]
    weight_column: int | None
    names: Sequence[str]
    above: Sequence[Row]
    advice: str  # for rows of another width


def find_edge_layout(source: Source, weight: str | None, picked: Ends) -> EdgeLayout:
    weight = _flatten_attributes(source, weight, picked)
    doubt = place_index_for_edges(source, weight)
    delimiter = find_delimiter(source)
    if delimiter == "\t" and source.delimiter is None and _spaces_among_tabs(first_lines(source)):
        delimiter = None
    keep_marked_names(source, delimiter)
    rows = head(source, delimiter)
    width = max(2, commonest(len(row.cells) for row in body(rows)))
    printed = with_printed_header(source, rows, delimiter)
    if source.own_header:
        start, header = 0, source.own_header
    elif printed:
        # An index with a name is a column like the others, as it is in a CSV file.
        rows, start = printed.rows, printed.header + 1
        header = [printed.index_name, *rows[printed.header].cells[1:]]
    elif _heads_row_labels(source, rows):
        start, header = 1, ["", *rows[0].cells]
    else:
        start, header = _find_start(source, rows, width, [weight, *picked])
    start += start < len(rows) and bool(header) and is_rule(rows[start])
    above = [
        row for row in rows[:start] if not header or row.cells[1 - len(header) :] != header[1:]
    ]
    rows = rows[start:]
    if not rows:
        raise source.nothing("holds no edges")
    first = rows[0]
    # A last column may be empty in most rows.
    width = len(header) or max(len(row.cells) for row in rows if row.width == first.width)
    width = max(width, 2)
    if picked == (None, None) and source.header is not False:
        refuse_lookalikes(source, header, rows, delimiter, bool(_named_ends(header)))

    names = header or commented_names(source, first, width, delimiter) or numbered_columns(width)
    end_columns = _pick_ends(source, names, _end_columns(source, header, rows, picked), picked)
    weight_column = None if weight is None else find_column(names, weight, source.name)
    if weight_column in end_columns:
        raise source.error(f"column {quoted(str(weight))} holds nodes, not weights")
    indented = source.line(first.line).startswith(" ")
    if None in picked and not _named_ends(header):
        source.account.warnings += filter(None, [doubt])
        if header and picked == (None, None) and not source.index_columns:
            doubt_an_id(source, rows, end_columns, weight_column)
        if picked[1] is None:
            doubt_a_verb(source, rows, end_columns, weight_column)
    if not header and any(name in names for name in (weight, *picked)):
        use_comment_as_header(source, first)
    # Many a graph begins with the edge 0 1, but pandas would have written a comma or indented it.
    elif not header and source.header is None and (above or delimiter == "," or indented):
        source.account.warnings += filter(None, [find_doubt(rows, above)])
    advice = _RAGGED if any(len(row.cells) > 1 for row in rows) else "; no separator was found"
    return EdgeLayout(
        delimiter, first.line, width, header, end_columns, weight_column, names, above, advice
    )


def account_for_columns(source: Source, layout: EdgeLayout) -> None:
    def column(j: int) -> str:
        return f"{j + 1} ({quoted(layout.names[j])})" if header and layout.names[j] else str(j + 1)

    header = layout.names if source.header_comment else layout.header
    account_for_rows(source, layout.delimiter, layout.width, header, layout.above)
    start, end = map(column, layout.end_columns)
    weights = "unweighted"
    if layout.weight_column is not None:
        weights = f"weights in column {column(layout.weight_column)}"
    source.account.facts += [f"edges from column {start} to column {end}", weights]
    used = {*layout.end_columns, layout.weight_column}
    if unused := [column(j) for j in range(layout.width) if j not in used]:
        source.account.skipped.append(
            f"column{'s' * (len(unused) > 1)} {first_few(unused[:3], len(unused))} "
            "(see --from, --to and --weight)"
        )


def keep_marked_names(source: Source, delimiter: str | None, *, lists: bool = False) -> None:
    """If a target begins with # or %, as a hashtag does, then so may a source."""
    if source.frame:
        return
    gap = re.escape(delimiter or " \t")
    cell, between = rf"[^{gap}\n]", rf"[{gap}]" if delimiter else r"[ \t]++"
    kept = []
    for mark in "#%":
        name = rf" *+{mark}[^\s#%{gap}]"
        if not (re.match(name, source.text) or re.search(rf"\n{name}", source.text)):
            continue
        before = rf"(?:{cell}++{between})" + "+" * lists
        rows = re.finditer(
            rf'(?m)^(?! *+[#%][\s#%]) *+{before} *+"?(?={name})([^{gap}\n"]*).*', source.text
        )
        found = list(islice(rows, 100))
        if not found or _is_lone_comment(source, found):
            continue
        row = min(found, key=lambda row: row[0].lstrip()[0] in "#%")
        if lists:
            kept.append(name)
        else:
            others = len(re.sub('"[^"]*"', '"', row[0]).split(delimiter)) - 1
            kept.append(rf'{name}{cell}*(?:{between}(?:"[^"\n]*"|{cell}*+)){{{others}}} *$')
    if kept:
        source.not_comment = "|".join(kept)
        source.comments.clear()


def _is_lone_comment(source: Source, rows: list[re.Match[str]]) -> bool:
    """Whether they are all one line such as `#source #target`, whose name no other row has."""
    line, name = rows[0].group(0, 1)
    marked = line.lstrip()[0] in "#%" and all(row[0] == line for row in rows)
    return marked and source.text.count(name) == source.text.count(line)


def _spaces_among_tabs(lines: list[str]) -> bool:
    """KONECT puts a space between the nodes and a tab before the weight."""
    if not all(map(_SPACED_NUMBERS.fullmatch, body(lines))):
        return False
    # A name such as `555 1234` would be found on both sides of the tab.
    sides = [line.partition("\t") for line in lines]
    return {left for left, _, _ in sides if " " in left}.isdisjoint(right for _, _, right in sides)


def _heads_row_labels(source: Source, rows: list[Row]) -> bool:
    top = rows[0].cells
    if source.header is False or len(top) < 2 or not has_row_labels(source, rows[0], rows[1:]):
        return False
    if _recurs(rows[0], rows):
        return False
    # The sources of a weighted edge list may be distinct too, or count from 1.
    declared = bool(source.header) or source.text.lstrip().startswith('"')
    nodes = {cell for row in rows[1:] for cell in row.cells[1:3]}
    apart = nodes.isdisjoint(row.cells[0] for row in rows[1:])
    linked = not {row.cells[1] for row in rows[1:] if len(row.cells) > 2}.isdisjoint(
        row.cells[2] for row in rows[1:] if len(row.cells) > 2
    )
    numbered = are_numbered(rows[1:])
    if (linked and apart) or (declared and (numbered or linked or apart)):
        return True
    # A few rows that count up are no more than a path.
    if numbered and len(rows) > 8 and (linked or _named_ends(top)):
        raise source.error(
            "may be a title, or a header above row labels; pass --header or --no-header",
            rows[0].line,
        )
    return False


def _pick_ends(source: Source, names: Sequence[str], usual: list[int], picked: Ends) -> list[int]:
    ends = [
        j if name is None else find_column(names, name, source.name)
        for j, name in zip(usual, picked, strict=True)
    ]
    if ends[0] == ends[1]:
        raise source.error(f"column {ends[0] + 1} cannot hold both ends; pass both --from and --to")
    return ends


def _flatten_attributes(source: Source, weight: str | None, picked: Ends) -> str | None:
    """Rewrite NetworkX's `a b {'weight': 2}` as `a b 2`, and return the column of weights."""
    top = "".join(first_lines(source)[:1])
    if not (top.rstrip().endswith("}") and (attributes := _ATTRIBUTES.search(top))):
        return weight
    ends = re.sub('"[^"]*"', "name", top[: attributes.start()])
    if attributes[1] == " " and len(ends.split()) > 2 and None in picked:
        raise source.error(
            f"the names in {quoted(ends)} hold spaces, which also separate them; "
            "save it with another delimiter"
        )
    if weight is None:
        source.text = _ATTRIBUTES.sub("", source.text)
        return None
    key = re.escape("weight" if weight == "3" else weight)
    value = re.compile(rf"([ \t,;|:~^!@&/=*])\{{(?:.*, )?'{key}': (?:np\.\w+\()?([^,)}}\n]*).*")
    text, found = value.subn(r"\1\2", source.text)
    if not found:
        raise source.error(f"no edge has the attribute {quoted(weight)}")
    source.text = _ATTRIBUTES.sub(r"\g<1>1", text)
    source.decimal = "."
    return "3"


def _find_start(
    source: Source, rows: list[Row], width: int, wanted: list[str | None]
) -> tuple[int, list[str]]:
    """The position of the first edge among the rows, and the header if there is one."""
    sample = [row.cells for row in body(rows) if len(row.cells) == width]
    numeric = [j for j in range(width) if sample and all(is_numeral(cells[j]) for cells in sample)]

    def is_header(row: Row) -> bool:
        cells = row.cells
        if is_counting_past_labels(row, width):
            return True
        if not width <= len(cells) <= max(width, rows[-1].width) or any(map(is_numeral, cells)):
            return False
        if _named_ends(cells) or any(name in cells for name in wanted):
            return not (cells[0].lower() == "start" and _recurs(row, rows))
        over_numbers = bool(numeric) and not any(is_missing(cells[j]) for j in numeric if j)
        return over_numbers and not _recurs(row, rows)

    # A row is skipped only on evidence, or an adjacency list could lose its first rows as titles.
    start, header = 0, None
    for k, row in enumerate(rows[:20]):
        settled = header is not None and _named_ends(header.cells) is not None
        if header and is_units(row, header) and not _may_be_an_edge(row, header, sample):
            start = k + 1
        elif source.header is not False and not settled and is_header(row):
            start, header = k + 1, row
        elif header or is_numeral(row.cells[0]) or _recurs(row, rows):
            break
        elif k == start and len(row.cells) != width:
            padded = len(row.cells) == 1 < row.width
            start += padded or numeric[:2] == [0, 1]
    if source.header and header is None:
        start = next((k for k, row in enumerate(rows) if len(row.cells) >= width), 0) + 1
        header = rows[start - 1]
    return start, header.cells if header else []


def _may_be_an_edge(row: Row, header: Row, sample: list[list[str]]) -> bool:
    """Return True if what looks like a row of units may join two nodes, such as `s` and `m`."""
    margin = leading_blanks(header.cells)
    if row.width <= margin + 2:
        return True
    given = {j: cell for j, cell in enumerate(row.cells) if not is_missing(cell)}
    ends = _named_ends(header.cells) or [margin, margin + 1]
    if not all(j in given for j in ends):
        return False
    others = [cells for cells in sample if cells != row.cells]
    nodes = {cells[j] for cells in others for j in ends if j < len(cells)}
    in_brackets = all(cell[0] in "([" for cell in given.values())
    columns = ([c[j] for c in others if j < len(c) and not is_missing(c[j])] for j in given)
    over_numbers = any(column and all(map(is_numeral, column)) for column in columns)
    return any(given[j] in nodes for j in ends) or not (in_brackets or over_numbers)


def _recurs(row: Row, rows: list[Row]) -> bool:
    """Whether a row begins with names that other rows use as nodes."""
    names = {*row.cells[:2]} - {""}
    return any(names & {*other.cells[:2]} for other in rows if other.cells != row.cells)


def _named_ends(header: list[str]) -> list[int] | None:
    words = [re.sub(r"[\W_]", "", name.lower()) for name in header]
    sources = [j for j, word in enumerate(words) if _SOURCE.fullmatch(word)]
    targets = [j for j, word in enumerate(words) if _TARGET.fullmatch(word)]
    # `start` and `end` further right are usually times, so they never outrank the first two.
    late = sources and sources[0] >= 2 and words[sources[0]] == "start"
    if sources and targets and not late:
        return [sources[0], targets[0]]
    return [0, 1] if _NUMBERED.fullmatch(" ".join(words[:2])) else None


def _end_columns(source: Source, header: list[str], rows: list[Row], picked: Ends) -> list[int]:
    """The columns named as source and target, else the first two past any row labels."""
    margin = min(map(leading_blanks, [header] if header else [row.cells for row in rows]))
    margin = min(margin, max(len(header or rows[0].cells) - 2, 0))
    between = {cell for row in rows for cell in row.cells[margin + 1 : margin + 2]}
    if len(rows[0].cells) > margin + 2 and all(map(_LINK.fullmatch, between)):
        if all(map(_ARROW.fullmatch, between)):
            return [margin, margin + 2]
        if None in picked:
            raise source.error(
                f"has {quoted(min(between))} between its nodes; name their columns with "
                "--from and --to",
                rows[0].line,
            )
    return _named_ends(header) or [margin, margin + 1]
