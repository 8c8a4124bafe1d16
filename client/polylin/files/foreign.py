"""Formats that have no reader. Each is refused by name, so that none passes for a table."""

import re

_AS_EDGES = "save it as an edge list, as NetworkX's write_edgelist does"
_BINARY = {
    rb"PK\x03\x04": "is a zip archive, or a workbook that is not .xlsx; unpack it, or save as CSV",
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook; save it as .xlsx or CSV",
    rb"(?s).{257}ustar[\x00 ]": "is a tar archive; unpack it and name the file inside",
    rb"\x80[\x02-\x05]": "is a pickle, which could run code; save it with numpy.save",
    rb"\x89HDF": "is an HDF5 file; save the array as .npy",
    rb"ARROW1": "is an Arrow or Feather file; save it as Parquet",
    rb"(\0{4})?\0\x12\x7b[\x4e\x50]": "is a PETSc binary file; save it as Matrix Market",
    rb"\x28\xb5\x2f\xfd": "is compressed with zstd; unpack it, or use gzip, bzip2 or xz",
}
_PREAMBLE = r"(?:\s|[#%].*\n|//.*\n)*+"
_TEXT = {
    r"version https://git-lfs": "is a Git LFS pointer; fetch the data with git lfs pull",
    r"(?s)\s*(?=<).*<graphml": f"is a GraphML file; {_AS_EDGES}",
    r"(?s)\s*(?=<).*<gexf": f"is a GEXF file; {_AS_EDGES}",
    r"(?i)\s*<(!doctype|html|\?xml)": "is a web page or XML, not the data itself",
    rf"(?i){_PREAMBLE}\*(vertices|network)\s": f"is a Pajek file; {_AS_EDGES}",
    rf"{_PREAMBLE}(?:(?:Creator|Version) .*+\s++)*+graph\s*\[\s": f"is a GML file; {_AS_EDGES}",
    rf'{_PREAMBLE}(strict )?(di)?graph\s*(\w+|".*")?\s*\{{(?![\'}}])': (
        f"is a Graphviz file; {_AS_EDGES}"
    ),
    r"(c( .*)?\n)*p (sp|edge|col|max) \d+ \d+\s": f"is a DIMACS file; {_AS_EDGES}",
}
_OCTAVE_VARIABLE = re.compile(
    r"^# name: .*\n# type: (.*(?:matrix|scalar|range|bool|string|struct|cell))\n(# ndims)?",
    re.MULTILINE,
)


def foreign_bytes(start: bytes) -> str | None:
    """Why contents that begin like this are refused, if they are."""
    return next((cause for magic, cause in _BINARY.items() if re.match(magic, start)), None)


def foreign_text(text: str) -> str | None:
    start = text[:4096]
    # One full matrix from Octave is a table below comments. Anything else only looks like one.
    if (first := _OCTAVE_VARIABLE.search(start)) and (
        not re.fullmatch("(global )?(float |bool )?(matrix|scalar)", first[1])
        or first[2]
        or _OCTAVE_VARIABLE.search(text, first.end())
    ):
        return "is in Octave's text format, and is not one full matrix; save it with -v7"
    return next((cause for magic, cause in _TEXT.items() if re.match(magic, start)), None)
