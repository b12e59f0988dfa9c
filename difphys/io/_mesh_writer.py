"""Meshes with fields, as files that ParaView opens."""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem import Mesh
from difphys.io._files import PathLike, blaming, staged

# For each format the characters that meshio would write into a name unescaped.
_FORBIDDEN = {"vtu": r'["<&\n]', "vtk": r"\s"}


def write_mesh(
    path: PathLike,
    mesh: Mesh,
    point_data: Mapping[str, ArrayLike] | None = None,
    cell_data: Mapping[str, ArrayLike] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a `.vtu` or `.vtk` file, whole or not at all. The regions become the array `region`.

    The data have one entry for each node, or for each cell with the blocks concatenated. Tensors
    are flattened row by row. Names of regions, groups and boundaries are not written.
    """
    target = Path(path)
    with blaming(path, "written"):
        file_format = target.suffix.lower().lstrip(".")
        if file_format not in _FORBIDDEN:
            raise InputError(f"Meshes are written as .vtu or .vtk, not as '{target.suffix}'.")
        with_regions = {"region": mesh.regions, **(cell_data or {})}
        on_cells = _arrays(with_regions, mesh.num_cells, "cell", file_format)
        starts = np.cumsum([len(block) for block in mesh.cells.values()])[:-1]
        content = meshio.Mesh(
            np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim))),
            mesh.cells,
            _arrays(point_data or {}, mesh.num_nodes, "node", file_format),
            {name: np.split(values, starts) for name, values in on_cells.items()},
        )
        with staged(target, overwrite) as partial, contextlib.redirect_stderr(io.StringIO()):
            meshio.write(partial, content, file_format)


def _arrays(
    data: Mapping[str, ArrayLike], count: int, per: str, file_format: str
) -> dict[str, np.ndarray]:
    arrays = {}
    for name, values in data.items():
        array = np.asarray(values)
        if not name or re.search(_FORBIDDEN[file_format], name):
            raise InputError(f"An array in a .{file_format} file cannot be named {name!r}.")
        if array.shape[:1] != (count,) or array.dtype.kind not in "biuf":
            raise InputError(
                f"'{name}' needs real numbers for each of {count} {per}s, "
                f"but has shape {array.shape} and type {array.dtype}."
            )
        # VTK has neither booleans nor half precision.
        smallest = np.float32 if array.dtype.kind == "f" else np.uint8
        array = array.astype(np.promote_types(array.dtype, smallest))
        arrays[name] = array.reshape(count, -1) if array.ndim > 2 else array
    return arrays
