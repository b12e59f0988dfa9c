"""Simple meshes. The structured ones start at the origin, and are numbered with x fastest."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, QhullError

from difphys.errors import InputError
from difphys.fem._cells import CELLS
from difphys.fem._mesh import Mesh
from difphys.fem._selection import satisfies
from difphys.fem._validation import checked_points

_SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]


def interval(n: int, size: float = 1.0) -> Mesh:
    """`n` line cells, with the ends "left" and "right"."""
    return _grid([n], [size], "line")


def rectangle(nx: int, ny: int, size: Sequence[float] = (1, 1), element: str = "triangle") -> Mesh:
    """`nx` by `ny` cells, each one "quad" or two of type "triangle".

    The sides are "left" and "right" (x), and "bottom" and "top" (y).
    """
    return _grid([nx, ny], size, element)


def box(
    nx: int, ny: int, nz: int, size: Sequence[float] = (1, 1, 1), element: str = "tetra"
) -> Mesh:
    """`nx` by `ny` by `nz` cells, each one "hexahedron" or six of type "tetra".

    The sides are "left" and "right" (x), "bottom" and "top" (y), and "back" and "front" (z).
    """
    return _grid([nx, ny, nz], size, element)


def triangulate(points: ArrayLike, keep: Callable[[np.ndarray], ArrayLike] | None = None) -> Mesh:
    """Delaunay's triangles or tetrahedra between points (nodes, dim), of which those in no cell
    are dropped. `keep` is a predicate on the cells' centers (dim, cells), for holes and bays."""
    points = checked_points(points)
    try:
        cells = Delaunay(points).simplices
    except (QhullError, ValueError):
        raise InputError(f"These points of shape {points.shape} span no area or volume.") from None
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    # Points in a row on the hull leave flat cells there.
    solid = np.abs(np.linalg.det(edges)) > 1e-10 * np.abs(edges).max(axis=(1, 2)) ** points.shape[1]
    cells = cells[solid & satisfies(points[cells].mean(axis=1), keep)]
    used, renumbered = np.unique(cells, return_inverse=True)
    return Mesh(points[used], renumbered.reshape(cells.shape))


def _grid(counts: Sequence[int], size: Sequence[float], kind: str) -> Mesh:
    dim = len(counts)
    kinds = [name for name, element in CELLS.items() if element.dim == dim]
    if kind not in kinds:
        raise InputError(f"The element must be {' or '.join(map(repr, kinds))}, not {kind!r}.")
    if not all(isinstance(n, int | np.integer) and n > 0 for n in counts):
        raise InputError(f"The cell counts must be positive integers, not {tuple(counts)}.")
    if np.shape(size) != (dim,) or not all(0 < length < np.inf for length in size):
        raise InputError(f"The size must be {dim} positive lengths, not {size}.")
    shape = np.array(counts) + 1
    index = np.indices(tuple(shape[::-1])).reshape(dim, -1)[::-1].T
    origins = np.flatnonzero((index < counts).all(axis=1))
    offsets = _subdivision(kind) @ np.cumprod([1, *shape[:-1]])
    cells = (origins[:, None, None] + offsets).reshape(-1, offsets.shape[1])

    local = CELLS[kind].facets
    boundaries = {}
    for axis in range(dim):
        for name, position in zip(_SIDES[axis], (0, counts[axis]), strict=True):
            on_side = (index[:, axis] == position)[cells]
            cell, facet = np.nonzero(on_side[:, local].all(axis=2))
            boundaries[name] = cells[cell[:, None], local[facet]]
    return Mesh(index / counts * size, {kind: cells}, boundaries=boundaries)


def _subdivision(kind: str) -> np.ndarray:
    """The corners of the cells that fill the unit cube, as (cells, nodes, dim)."""
    element = CELLS[kind]
    if not element.is_simplex:
        return element.corners.astype(int)[None]
    # One simplex for each path along the edges to the opposite corner, so that neighbors match.
    simplices = []
    for steps in itertools.permutations(np.eye(element.dim, dtype=int)):
        path = np.cumsum([0 * steps[0], *steps], axis=0)
        if np.linalg.det(np.array(steps)) < 0:
            path[[-2, -1]] = path[[-1, -2]]
        simplices.append(path)
    return np.array(simplices)
