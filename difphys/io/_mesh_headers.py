"""What can be told about a mesh file without parsing it: its size, and whether it is whole."""

import math
import re

from difphys.errors import InputError

MAX_BYTES = 10**9
MAX_COUNT = 5_000_000  # of nodes, and of cells

_ENDINGS = {"permas": rb"\$FIN", "stl": rb"(?i)endsolid", "vtu": rb"</VTKFile\s*>"}
# For each format, where its nodes and its cells are counted. Three numbers are a grid's sides.
_COUNTS = {
    "vtu": (rb"OfPoints\s*=\s*[\"']", rb"Of(?:Cells|Verts|Lines|Polys|Strips)\s*=\s*[\"']"),
    "vtk": (rb"\n(?:POINTS|DIMENSIONS(?![\d\s]*POINTS)) ", rb"\nCELL_TYPES "),
    "ply": (rb"\nelement vertex ", rb"\nelement face "),
}


def check_counts(nodes: int, cells: int) -> None:
    for count, name in ((nodes, "nodes"), (cells, "cells")):
        if count > MAX_COUNT:
            raise InputError(f"It is too large: {count:,} {name}, with a limit of {MAX_COUNT:,}.")


def inspect(content: bytes, file_format: str) -> tuple[int, int]:
    """Refuse a file that is too large or cut short; return its declared nodes and cells, or 0."""
    counts = [0, 0]
    for k, mark in enumerate(_COUNTS.get(file_format, ())):
        for sizes in re.findall(mark + rb" *(\d{1,30}(?: +\d{1,30}){0,2})", content):
            counts[k] += math.prod(map(int, sizes.split()))
    check_counts(*counts)
    is_binary_stl = len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    if file_format == "netgen" and not content.startswith(b"\x1f\x8b"):
        whole = b"endmesh" in content  # a description of the geometry, of any length, may follow
    else:
        whole = is_binary_stl or bool(re.search(_ENDINGS.get(file_format, b""), content[-4096:]))
    if not whole:
        raise InputError(f"The file is truncated, or is not in the {file_format} format.")
    return counts[0], counts[1]
