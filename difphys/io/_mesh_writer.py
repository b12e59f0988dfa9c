"""Meshes with fields, and series of them in time, as files that ParaView opens."""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from numpy.typing import ArrayLike

from difphys import fem
from difphys.errors import InputError
from difphys.io._files import PathLike, blaming, check_output_file, staged
from difphys.io._vtk_cells import VtkElement

Data = Mapping[str, ArrayLike | fem.Coefficient]
# For each format the characters that meshio would write into a name unescaped.
_FORBIDDEN = {"vtu": r'["<&\n]', "vtk": r"\s"}


def write_mesh(
    path: PathLike,
    mesh: fem.Mesh | fem.Space,
    point_data: Data | None = None,
    cell_data: Data | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a `.vtu` or `.vtk` file, whole or not at all. The regions become the array `region`.

    The data have one entry for each node, or for each cell with the blocks concatenated. Tensors
    are flattened row by row, and a complex array `u` becomes `u_real` and `u_imag`. Names of
    regions, groups and boundaries are not written.

    A space is written with cells of its order, and where it has been moved to. Its `point_data` may
    hold fields of other spaces, from `fem.per_node`. Its plane vectors get a third component.
    """
    target = Path(path)
    with blaming(path, "written"):
        file_format = target.suffix.lower().lstrip(".")
        if file_format not in _FORBIDDEN:
            raise InputError(f"Meshes are written as .vtu or .vtk, not as '{target.suffix}'.")
        content = _Writer(mesh, file_format).content(point_data or {}, cell_data or {})
        with staged(target, overwrite) as partial:
            _write(partial, content, file_format)


def write_mesh_series(
    path: PathLike,
    mesh: fem.Mesh | fem.Space,
    times: ArrayLike,
    point_data: Data | None = None,
    cell_data: Data | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write `name.pvd`, and beside it a file `name_0000.vtu` and so on for each of the `times`.

    The data are those of `write_mesh` after a leading axis of time, as an `Evolution` gives them.
    No file appears unless all could be written.
    """
    target, times, data = Path(path), np.asarray(times, float), (point_data or {}, cell_data or {})
    with blaming(path, "written"), contextlib.ExitStack() as files:
        if target.suffix.lower() != ".pvd":
            raise InputError(f"A series is written as .pvd, not as '{target.suffix}'.")
        if times.ndim != 1 or not (
            times.size and np.isfinite(times).all() and all(np.diff(times) > 0)
        ):
            raise InputError("The times must be a list of finite numbers that increase.")
        for name, values in (item for part in data for item in part.items()):
            shape = np.shape(values.values if isinstance(values, fem.Coefficient) else values)
            if shape[:1] != times.shape:
                raise InputError(
                    f"'{name}' has the shape {shape}, but there are {len(times)} times."
                )
        frames = [target.with_name(f"{target.stem}_{k:04}.vtu") for k in range(len(times))]
        for file in (target, *frames):
            check_output_file(file, overwrite)
        index, writer = files.enter_context(staged(target, overwrite)), _Writer(mesh, "vtu")
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        series = [{name: _by_time(values) for name, values in part.items()} for part in data]
        for k, (time, frame) in enumerate(zip(times.tolist(), frames, strict=True)):
            now = ({name: values[k] for name, values in part.items()} for part in series)
            _write(files.enter_context(staged(frame, overwrite)), writer.content(*now), "vtu")
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=frame.name)
        ElementTree.ElementTree(root).write(index, "utf-8", xml_declaration=True)


def _by_time(values: ArrayLike | fem.Coefficient) -> np.ndarray | list[fem.Coefficient]:
    if isinstance(values, fem.Coefficient):
        return [fem.Coefficient(now, values.per, values.numbering) for now in values.values]
    return np.asarray(values)


def _write(path: Path, content: meshio.Mesh, file_format: str) -> None:
    with contextlib.redirect_stderr(io.StringIO()):
        meshio.write(path, content, file_format)


class _Writer:
    def __init__(self, domain: fem.Mesh | fem.Space, file_format: str):
        self.domain, self.file_format, self.written = domain, file_format, None
        if isinstance(domain, fem.Mesh):
            self.mesh, self.points, self.cells = domain, domain.points, domain.cells
            return
        if not isinstance(domain, fem.Space):
            raise InputError("A file holds a mesh or one space; give other fields by `per_node`.")
        own, self.mesh = domain.element, domain.mesh
        degree = min(max(own.degree, self.mesh.order), 3)
        element = VtkElement(degree, isinstance(own, fem.Lagrange) and own.continuous)
        self.written = domain.with_element(element)
        self.points = np.asarray(self.written.points)
        self.cells = {element.name(cell): nodes for cell, nodes in self.written.cell_nodes.items()}
        self.same = None  # the node of the space that each written one is
        if type(own) is fem.Lagrange and own.degree == degree:
            self.same = np.empty(len(self.points), int)
            for cell, nodes in domain.cell_nodes.items():
                gaps = np.linalg.norm(element.nodes(cell)[:, None] - own.nodes(cell), axis=2)
                self.same[self.cells[element.name(cell)]] = nodes[:, gaps.argmin(axis=1)]

    def content(self, point_data: Data, cell_data: Data) -> meshio.Mesh:
        nodal = {name: self._nodal(name, values) for name, values in point_data.items()}
        on_cells = self._arrays(
            {"region": self.mesh.regions, **cell_data}, self.mesh.num_cells, "cell"
        )
        starts = np.cumsum([len(block) for block in self.cells.values()])[:-1]
        return meshio.Mesh(
            np.pad(self.points, ((0, 0), (0, 3 - self.mesh.dim))),
            self.cells,
            self._arrays(nodal, len(self.points), "node"),
            {name: np.split(values, starts) for name, values in on_cells.items()},
        )

    def _nodal(self, name: str, values: ArrayLike | fem.Coefficient) -> ArrayLike | fem.Coefficient:
        if self.written is None:
            return values
        if not isinstance(values, fem.Coefficient):
            self._arrays({name: values}, self.domain.num_nodes, "node")
            if self.same is None:
                values = fem.per_node(np.asarray(values), self.domain)
        if isinstance(values, fem.Coefficient):
            found = np.asarray(self.written.interpolate(values))
        else:
            found = np.asarray(values)[self.same]
        # ParaView warps and draws arrows only by vectors of three.
        return np.pad(found, ((0, 0), (0, 1))) if found.shape[1:] == (2,) else found

    def _arrays(self, data: Data, count: int, per: str) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, values in data.items():
            array = np.asarray(values.values if isinstance(values, fem.Coefficient) else values)
            if not name or re.search(_FORBIDDEN[self.file_format], name):
                raise InputError(
                    f"An array in a .{self.file_format} file cannot be named {name!r}."
                )
            if array.shape[:1] != (count,) or array.dtype.kind not in "biufc":
                raise InputError(
                    f"'{name}' needs numbers for each of {count} {per}s, "
                    f"but has shape {array.shape} and type {array.dtype}."
                )
            # VTK has neither booleans nor half precision.
            smallest = np.float32 if array.dtype.kind == "f" else np.uint8
            array = array.astype(np.promote_types(array.dtype, smallest))
            array = array.reshape(count, -1) if array.ndim > 2 else array
            parts = {f"{name}_real": array.real, f"{name}_imag": array.imag}
            if array.dtype.kind == "c" and parts.keys() & data.keys():
                raise InputError(f"The parts of '{name}' would take the name of another array.")
            arrays |= parts if array.dtype.kind == "c" else {name: array}
        return arrays
