"""Gmsh's formats 2, 4.1 and 4.2. meshio ignores the tags of node data, keeps one group of each
cell, and fails on cells in none."""

import functools
import re
from collections import defaultdict

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from numpy.lib.recfunctions import structured_to_unstructured

from difphys.errors import InputError
from difphys.fem import number_node_sets
from difphys.io._files import as_text, damaged, positions
from difphys.io._mesh_headers import check_counts

_Blocks = list[tuple[str, np.ndarray]]  # a type; rows of group, element tag and node tags
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
# Where Gmsh lists the nodes in another order than meshio.
_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON,
    "hexahedron27": [*_HEXAHEDRON, 22, 23, 21, 24, 20, 25, 26],
}


class _Numbers:
    """Those of a section, in text or binary. A layout has an i, Q or d for each column."""

    def __init__(self, body: bytes, binary: bool):
        self.rest = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def table(self, layout: str, rows: float) -> np.ndarray:
        dtype, binary = np.dtype([("", f"<{code}") for code in layout]), self.rest.itemsize == 1
        size = int(rows) * (dtype.itemsize if binary else len(layout))
        if not 0 <= size <= len(self.rest):
            raise damaged("a section ends too early")
        part, self.rest = self.rest[:size], self.rest[size:]
        part = structured_to_unstructured(part.view(dtype), float) if binary else part
        return part.reshape(-1, len(layout))

    def row(self, layout: str) -> list[int]:
        return self.table(layout, 1)[0].astype(int).tolist()


def read_gmsh(content: bytes) -> meshio.Mesh:
    header = re.search(rb"\$MeshFormat\s+(2\S*|4\.[12])\s+(0|1(?=\s+8))", content[:9999])
    if not header:
        raise InputError("It is truncated, or not in Gmsh's format 2.2, 4.1 or 4.2; save it so.")
    if other := re.search(rb"\$(PartitionedEntities|ParametricNodes|Polytopes)", content):
        raise InputError(f"Gmsh's {other[0].decode()} are not read; save the mesh without them.")
    old, revised, binary = header[1].startswith(b"2"), header[1] == b"4.2", header[2] == b"1"
    check_counts(*(_count(content, name, old, binary) for name in (b"Nodes", b"Elements")))
    sections = _sections(content)
    if not (sections["Nodes"] and sections["Elements"]):
        raise damaged("it lacks $Nodes or $Elements")
    nodes, blocks = _version_2(sections, binary) if old else _version_4(sections, binary, revised)
    listed = re.findall(r'(\d) +(\d+) +"(.*)"', as_text(b"".join(sections["PhysicalNames"])))
    names = {name: np.array([int(tag), int(dim)]) for dim, tag, name in listed}
    cells, tags, groups = _grouped(nodes[:, 0], blocks)
    views = functools.partial(_data, binary=binary, revised=revised)
    on_nodes = dict(views(body, nodes[:, 0], np.nan) for body in sections["NodeData"])
    on_cells = dict(views(body, np.hstack(tags), 0) for body in sections["ElementData"])
    edges = np.cumsum(list(map(len, tags)))[:-1]
    split = {name: np.split(values, edges) for name, values in on_cells.items()}
    labels = split["gmsh:physical"] = [np.zeros(len(block), int) for block in cells]
    sets: dict[str, dict] = defaultdict(dict)
    titles = {(int(dim), int(tag)): name for dim, tag, name in listed}
    top = max(block.dim for block in cells)
    for (dim, tag), parts in sorted(groups.items(), key=lambda g: -sum(map(len, g[1].values()))):
        for k, members in parts.items():
            labels[k][members] = tag  # the smallest group comes last, since it says the most
            unnamed = str(tag) if dim >= top - 1 else f"{cells[k].type} {tag}"
            sets[titles.get((dim, tag), unnamed)][k] = members
    cell_sets = {name: list(map(parts.get, range(len(cells)))) for name, parts in sets.items()}
    return meshio.Mesh(nodes[:, 1:], cells, on_nodes, split, names, cell_sets=cell_sets)


def _grouped(nodes: np.ndarray, blocks: _Blocks) -> tuple[list, list[np.ndarray], dict]:
    """For each type its cells and their tags; and for each group its members of each type."""
    kinds = {kind: meshio.CellBlock(kind, []).dim for kind, _ in blocks}
    has_groups = any(rows[:, 0].any() for _, rows in blocks)
    cells, tags, groups = [], [], defaultdict[tuple, dict](dict)
    for k, (kind, dim) in enumerate(kinds.items()):
        rows = np.concatenate([rows for own, rows in blocks if own == kind]).astype(int)
        if has_groups and dim < max(kinds.values()):
            rows = rows[rows[:, 0] != 0]  # `SaveAll` adds those
        # A cell is listed once for each of its groups.
        ids = number_node_sets(corners := positions(nodes, rows[:, 2:]))
        kept = np.sort(np.unique(ids, return_index=True)[1])
        cells.append(meshio.CellBlock(kind, corners[kept][:, _ORDERS.get(kind, slice(None))]))
        tags.append(rows[kept, 1])
        members = positions(ids[kept], ids)
        for group in np.setdiff1d(rows[:, 0], 0):
            groups[dim, group][k] = members[rows[:, 0] == group]
    return cells, tags, groups


def _count(content: bytes, name: bytes, old: bool, binary: bool) -> int:
    start = re.search(rb"(?s)\$%b\r?\n(.{0,99})" % name, content)
    if start and binary and not old:
        return int.from_bytes(start[1][8:16], "little")
    return int(start[1].split()[not old]) if start else 0


def _sections(content: bytes) -> dict[str, list[bytes]]:
    sections, end = defaultdict(list), 0
    while found := re.compile(rb"\$(?!End)(\w*)\r?\n?").search(content, end):
        if not found[1] or (end := content.find(b"$End" + found[1], found.end())) < 0:
            raise damaged(f"${found[1].decode()} is not closed")
        sections[found[1].decode()].append(content[found.end() : end])
    return sections


def _type(code: int) -> tuple[str, int]:
    if (kind := meshio.gmsh.gmsh_to_meshio_type.get(code)) is None:
        raise InputError(f"Gmsh's element of type {code} is not supported.")
    return kind, num_nodes_per_cell[kind]


def _version_2(sections: dict[str, list[bytes]], binary: bool) -> tuple[np.ndarray, _Blocks]:
    count, body = sections["Nodes"][0].split(b"\n", 1)
    nodes, body = _Numbers(body, binary).table("iddd", int(count)), sections["Elements"][0]
    numbers = _Numbers(body.split(b"\n", 1)[1], binary)
    values = numbers.table("i", len(numbers.rest) // (4 if binary else 1)).ravel().astype(int)
    starts, at = defaultdict[tuple, list](list), 0
    while at < len(values):
        # Text has a tag, a type and a number of labels. Binary has the last two for a whole run.
        head = values[at : at + 3].tolist()
        code, run, labels = head if binary else (head[1], 1, head[2])
        at, width = at + 3 * binary, (1 if binary else 3) + labels + _type(code)[1]
        if min(run, labels) < 0 or at + run * width > len(values):
            raise damaged("a section ends too early")
        starts[code, labels, width] += range(at, at := at + run * width, width)
    blocks = []
    for (code, labels, width), places in starts.items():
        (kind, size), rows = _type(code), values[np.add.outer(places, range(width))]
        group = rows[:, -size - labels] * (labels > 0)
        blocks.append((kind, np.column_stack([group, rows[:, 0], rows[:, -size:]])))
    return nodes, blocks


def _version_4(
    sections: dict[str, list[bytes]], binary: bool, revised: bool
) -> tuple[np.ndarray, _Blocks]:
    groups, nodes, blocks = {}, [], []
    for numbers in (_Numbers(body, binary) for body in sections["Entities"]):
        for dim, count in enumerate(numbers.row("QQQQ")):
            for _ in range(count):
                tag, *_, size = numbers.row("i" + "ddd" * (1 + (dim > 0)) + "Q")
                groups[dim, tag] = np.abs(numbers.table("i", size).ravel()).tolist()
                numbers.table("i", numbers.row("Q")[0] if dim else 0)  # the entities around it
                numbers.table("ii", numbers.row("Q")[0] if dim and revised else 0)  # and in it
    numbers = _Numbers(sections["Nodes"][0], binary)
    for _ in range(numbers.row("QQQQ")[0]):
        dim, _, parametric, count = numbers.row("iiiQ")
        layout = "ddd" + "d" * min(dim, 3) * bool(parametric)
        nodes.append(np.hstack([numbers.table("Q", count), numbers.table(layout, count)[:, :3]]))
    numbers = _Numbers(sections["Elements"][0], binary)
    for _ in range(numbers.row("QQQQ")[0]):
        dim, tag, code, count = numbers.row("iiiQ")
        kind, size = _type(code)
        rows = numbers.table("Q" * (1 + size), count)
        blocks += [(kind, np.insert(rows, 0, g, axis=1)) for g in groups.get((dim, tag)) or [0]]
    return np.concatenate(nodes), blocks


def _data(
    body: bytes, tags: np.ndarray, absent: float, binary: bool, revised: bool
) -> tuple[str, np.ndarray]:
    """A view's name, and its values in the order of these tags."""
    lists = []
    for _ in ("strings", "reals", "integers"):
        length, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(length))
        lists.append(lines)
    width, count = map(int, lists[2][1:3])
    numbers, layout = _Numbers(body, binary), "d" * min(width, 9)
    rows = _in_blocks(numbers, layout) if revised else numbers.table("i" + layout, count)
    rows = rows[np.isin(rows[:, 0], tags)]
    values = np.full((len(tags), rows.shape[1] - 1), absent, float)
    values[positions(tags, rows[:, 0])] = rows[:, 1:]
    return lists[0][0].decode().strip().strip('"'), values


def _in_blocks(numbers: _Numbers, layout: str) -> np.ndarray:
    """Rows of a tag and its values, from blocks that list first all tags and then all values."""
    blocks = [np.empty((0, 1 + len(layout)))]
    for _ in range(numbers.row("QQQQ")[0]):
        (count,) = numbers.row("Q")
        blocks.append(np.hstack([numbers.table("Q", count), numbers.table(layout, count)]))
    return np.concatenate(blocks)
