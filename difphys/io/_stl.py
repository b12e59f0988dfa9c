"""A design as a closed surface, for CAD and for printing."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from difphys import design, fem
from difphys.errors import InputError
from difphys.grid import Grid
from difphys.io._files import PathLike, atomic, blaming

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def write_stl(
    path: PathLike,
    domain: fem.Mesh | Grid,
    density: ArrayLike | None = None,
    *,
    level: float = 0.5,
    thickness: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a binary `.stl` file, whole or not at all, in the unit of the coordinates.

    It holds the watertight `design.surface` of the density, with that function's options; or with
    no density, that of the whole mesh.
    """
    with blaming(path, "written"):
        if Path(path).suffix.lower() != ".stl":
            raise InputError(f"A surface is written as .stl, not as '{Path(path).suffix}'.")
        if density is None:
            density = np.full(
                domain.shape if isinstance(domain, Grid) else domain.num_cells, level + 1
            )
        corners = design.surface(domain, density, level, thickness)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facets = np.zeros(len(corners), _FACET)
        facets["corners"] = corners
        facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        with atomic(Path(path), overwrite) as file:
            file.write(b"difphys".ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes())
