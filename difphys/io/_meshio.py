"""Everything in a mesh file, as meshio holds it. meshio also reads most of the formats."""

import re
import tempfile
from pathlib import Path

import meshio

from difphys.errors import InputError
from difphys.io import _vtk
from difphys.io._abaqus import read_abaqus
from difphys.io._files import check_input_file, damaged, decoding
from difphys.io._gmsh import read_gmsh
from difphys.io._isolation import isolated
from difphys.io._mesh_headers import MAX_BYTES, check_counts, inspect

# meshio knows these extensions in lower case only; and takes those formats for strict UTF-8.
_CASE_SENSITIVE = {"medit", "netgen", "tetgen", "ugrid"}
_TEXT = {"avsucd", "nastran", "obj", "off", "tecplot"}
_VTK_CELLS = {"2": "poly-vertex", "4": "poly-line", "6": "triangle strip", "11": "voxel"}


def load(path: Path) -> meshio.Mesh:
    check_input_file(path, MAX_BYTES)
    content = path.read_bytes()
    file_format = _format_of(path, content)
    nodes, cells = inspect(content, file_format)
    with decoding():
        if file_format == "abaqus":
            mesh = read_abaqus(path)
        elif file_format == "gmsh" and not re.search(rb"Format\s+4\.0", content[:999]):
            mesh = read_gmsh(content)
        elif file_format in ("vtk", "vtu"):
            mesh = _read(path, _vtk.mended(content), file_format, nodes)
            mesh = _vtk.with_cells(mesh) if _vtk.is_polydata(content) else mesh
        else:
            content = content.decode(errors="replace").encode() if file_format in _TEXT else b""
            mesh = _read(path, content, file_format, nodes)
    if mesh.points.ndim != 2:
        raise damaged("it has no nodes")
    check_counts(len(mesh.points), num_cells := sum(map(len, mesh.cells)))
    if num_cells < cells:
        cause = "it is truncated, or in pieces that must be merged first"
        raise InputError(f"Only {num_cells} of its {cells} cells can be read; {cause}.")
    return mesh


def _format_of(path: Path, content: bytes) -> str:
    known = {ext: names[0] for ext, names in meshio.extension_to_filetypes.items() if ext != ".svg"}
    known |= {".vtp": "vtu", ".msh": "ansys" if content[:256].lstrip()[:1] == b"(" else "gmsh"}
    for extension, name in known.items():
        if path.name.lower().endswith(extension):
            return name
    raise InputError(f"'{path.suffix}' is no known mesh format: {' '.join(sorted(known))}.")


def _read(path: Path, content: bytes, file_format: str, implied: int) -> meshio.Mesh:
    """`content`, if any, stands in for the file's. `implied` counts what the file need not list."""
    beside = (p for p in path.parent.iterdir() if p.stem == path.stem and p.is_file())
    parts = {p.name.lower(): p for p in beside}
    size = sum(part.stat().st_size for part in parts.values()) + 20 * implied
    names = [path.name.lower()]
    if file_format == "tetgen":
        names = [f"{path.stem.lower()}.{suffix}" for suffix in ("node", "ele")]
        if not set(names) <= set(parts):
            raise InputError("A TetGen mesh needs both its .node and its .ele file.")
    with tempfile.TemporaryDirectory() as folder:
        if content or file_format in _CASE_SENSITIVE:
            for name in names:
                Path(folder, name).write_bytes(content or parts.get(name, path).read_bytes())
            path = Path(folder, names[0])
        found, printed = isolated("meshio", path, file_format, size)
    # meshio only warns of what it leaves out.
    if skipped := re.search(r"cannot handle \(type (\d+)\)", printed):
        name = _VTK_CELLS.get(skipped[1], "VTK cell")
        raise InputError(f"The element '{name}' (VTK type {skipped[1]}) is not supported.")
    if found is None or re.search(r"\$\w* not closed|VTU file corrupt", printed):
        raise InputError(
            f"meshio cannot read it as {file_format} ({printed.splitlines()[0][:160].rstrip('.')})."
            " It uses a part of the format that meshio lacks, or is truncated."
        )
    if name := found.get("missing"):
        raise InputError(f"The {file_format} format needs another package: pip install {name}.")
    return meshio.Mesh(cells=list(map(tuple, found.pop("cells"))), **found)
