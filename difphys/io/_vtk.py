"""What meshio lacks of VTK's formats, above all polydata. It does know their arrays: so it is
given polydata as a grid of stand-in cells, with the real ones among the field data."""

import base64
import re
from itertools import pairwise

import meshio
import numpy as np

from difphys.errors import InputError
from difphys.io._mesh_headers import check_counts

# In the order of their cell data.
_KINDS = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys", "TRIANGLE_STRIPS": "Strips"}
_SECTION = re.compile(
    rf"(?ms)^({'|'.join(_KINDS)}) +(\d+) +(\d+)\s*?\n(?:OFFSETS (\w+)\s*?\n(.*?)^CONNECTIVITY )?"
)
_ATTRIBUTES = {
    "NORMALS ": "VECTORS ",
    r"TEXTURE_COORDINATES (\S+) (\d) (\w+)": r"SCALARS \1 \3 \2\nLOOKUP_TABLE default",
    r"(?:GLOBAL|PEDIGREE)_IDS (\S+) (\w+)": r"SCALARS \1 \2\nLOOKUP_TABLE default",
    r"COLOR_SCALARS (\S+) (\d)": r"SCALARS \1 {} \2\nLOOKUP_TABLE default",
}


def is_polydata(content: bytes) -> bool:
    return bool(re.search(rb"\nDATASET +POLYDATA|<VTKFile[^>]*.PolyData", content[:2000]))


def mended(content: bytes) -> bytes:
    """A VTK file as meshio can read it. Latin-1 keeps every byte."""
    text, polydata = content.decode("latin-1"), is_polydata(content)
    if text.startswith("#"):
        colors = "float" if "\nASCII" in text[:999] else "unsigned_char"
        for pattern, replacement in _ATTRIBUTES.items():
            text = re.sub(f"\n{pattern}", "\n" + replacement.format(colors), text)
        # meshio wants a line break after the last binary array, and Gmsh writes none.
        return (_legacy(text) if polydata else text).encode("latin-1") + b"\n"
    return (_xml(_inlined(text)) if polydata else _inlined(text)).encode("latin-1")


def _inlined(text: str) -> str:
    """meshio may swap arrays that are appended, or fail on them, so each moves into its element."""
    if not (mark := re.search(r'<AppendedData encoding="(\w+)">\s*_', text)):
        return text
    head = text[: mark.start()]
    data, order = text[mark.end() :].encode("latin-1"), ">" if "BigEndian" in head else "<"
    starts = sorted(map(int, re.findall(r'offset="\s*(\d+)', head)))
    ends = dict(pairwise([*starts, data.rfind(b"</AppendedData")]))
    dtype = np.dtype(order + ("u8" if 'header_type="UInt64"' in head else "u4"))

    def inline(match: re.Match[str]) -> str:
        own = data[int(match[2]) : ends[int(match[2])]]
        if mark[1] == "base64":
            own = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", own.strip())))
        # An array starts with its size; or with a count of blocks, two numbers and their sizes.
        first, zipped = np.frombuffer(own, dtype, 1).item(), "compressor=" in head
        cut = dtype.itemsize * (3 + first if zipped else 1)
        parts = [own[:cut], own[cut:]] if zipped else [own[: cut + first]]
        encoded = b"".join(map(base64.b64encode, parts)).decode()
        return f'format="binary"{match[1]}{match[3]}>{encoded}' + "</DataArray>" * bool(match[4])

    element = r'format="appended"([^>]*)offset="\s*(\d+)\s*"([^>]*?)(/?)>'
    return re.sub(element, inline, head) + "</VTKFile>"


def _legacy(text: str) -> str:
    def as_field(match: re.Match[str]) -> str:
        name, count, size, dtype, offsets = _KINDS[match[1]], *match.groups()[1:]
        if not dtype:
            return f"FIELD f 1\n{name} 1 {size} int\n"
        return f"FIELD f 2\n{name}offsets 1 {count} {dtype}\n{offsets}{name}connectivity 1 {size} "

    check_counts(0, total := sum(int(m[2]) - bool(m[4]) for m in _SECTION.finditer(text)))
    text = _SECTION.sub(as_field, text)
    for pattern, replacement in {
        r"\A.*": "# vtk DataFile Version 4.2",
        r"^DATASET +POLYDATA": f"DATASET STRUCTURED_GRID\nDIMENSIONS {total + 1} 1 1",
        r" vtktypeint64\b": " long",
        r" (vtktypeint32|vtkIdType)\b": " int",
    }.items():
        text = re.sub(f"(?m){pattern}", replacement, text)
    return text


def _xml(text: str) -> str:
    if text.count("<Piece") > 1:
        raise InputError("It is polydata in several pieces, which must be merged first.")
    counts = dict(re.findall(r'NumberOf(Verts|Lines|Polys|Strips)="(\d+)"', text))
    total, fields = sum(map(int, counts.values())), ""
    parts = re.compile(r"(?s)<(Verts|Lines|Polys|Strips|FieldData)>(.*?)</\1>")
    for kind, arrays in parts.findall(text):
        if int(counts.get(kind, 0)):
            fields += re.sub('Name="(?=offsets|connectivity)', f'Name="{kind}', arrays)
    counting = " ".join(map(str, range(1, total + 1)))
    stand_ins = {"connectivity": "0 " * total, "types": "1 " * total, "offsets": counting}
    array = '<DataArray type="Int64" Name="{}" format="ascii">{}</DataArray>'
    cells = "".join(array.format(*item) for item in stand_ins.items())
    text = re.sub(r'(?<=[<"/])PolyData(?=[>"])', "UnstructuredGrid", parts.sub("", text))
    text = text.replace("<Piece", f'<FieldData>{fields}</FieldData><Piece NumberOfCells="{total}"')
    return text.replace("</Piece>", f"<Cells>{cells}</Cells></Piece>")


def with_cells(grid: meshio.Mesh) -> meshio.Mesh:
    """Strips become triangles, and lines of many points segments."""
    blocks, owners, first = [], [], 0
    for kind in _KINDS.values():
        nodes, starts, sizes = _cells(grid.field_data, kind)
        for size in np.unique(sizes).tolist():
            width = {"Verts": 1, "Lines": 2, "Polys": size, "Strips": 3}[kind]
            chosen, pieces = np.flatnonzero(sizes == size), np.arange(size - width + 1)
            places = starts[chosen, None, None] + pieces[:, None] + np.arange(width)
            name = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}.get(width, "polygon")
            blocks.append((name, nodes[places.reshape(-1, width)]))
            owners.append(first + np.repeat(chosen, len(pieces)))
        first += len(sizes)
    on_cells = {name: [arrays[0][k] for k in owners] for name, arrays in grid.cell_data.items()}
    return meshio.Mesh(grid.points, blocks, grid.point_data, on_cells)


def _cells(fields: dict[str, np.ndarray], kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of all cells in a row; where each cell starts among them, and its size."""
    if f"{kind}offsets" in fields:
        nodes, ends = (fields[kind + name].astype(int) for name in ("connectivity", "offsets"))
        edges = np.union1d(0, ends.clip(0, len(nodes)))
        return nodes, edges[:-1], np.diff(edges)
    nodes, heads = np.array(fields.get(kind, []), int), [0]
    while heads[-1] < len(nodes):  # each cell starts with its size
        heads.append(heads[-1] + 1 + min(abs(nodes.item(heads[-1])), len(nodes)))
    return nodes, np.array(heads[:-1], int) + 1, np.diff(heads) - 1
