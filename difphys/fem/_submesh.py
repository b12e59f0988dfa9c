"""A part of a mesh."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._mesh import Mesh
from difphys.fem._selection import satisfies


def submesh(mesh: Mesh, keep: Callable[[np.ndarray], ArrayLike] | ArrayLike) -> Mesh:
    """Some of the cells, in their order and with their regions, such as an L out of a square.

    `keep` has a boolean for each cell, or is a predicate on their centers (dim, cells). Boundaries
    and groups lose their names; give new ones by `with_boundaries`.
    """
    kept = satisfies(mesh.centers, keep) if callable(keep) else np.asarray(keep)
    if kept.dtype != bool or kept.shape != (mesh.num_cells,):
        raise InputError(f"`keep` needs True or False for each of the {mesh.num_cells} cells.")
    if not kept.any():
        raise InputError("No cell of the mesh is kept.")
    parts = np.split(kept, np.cumsum(list(map(len, mesh.cells.values())))[:-1])
    blocks = zip(mesh.cells.items(), parts, strict=True)
    cells = {kind: block[part] for (kind, block), part in blocks if part.any()}
    used = np.unique(np.concatenate([block.ravel() for block in cells.values()]))
    cells = {kind: np.searchsorted(used, block) for kind, block in cells.items()}
    return Mesh(mesh.points[used], cells, mesh.regions[kept], region_names=mesh.region_names)
