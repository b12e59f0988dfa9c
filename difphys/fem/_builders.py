"""Structured meshes with a corner at the origin. Nodes and cells are numbered with x fastest."""

import itertools
from collections.abc import Sequence

import numpy as np

from difphys.errors import InputError
from difphys.fem._elements import ELEMENTS
from difphys.fem._mesh import Mesh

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


def _grid(counts: Sequence[int], size: Sequence[float], kind: str) -> Mesh:
    dim = len(counts)
    kinds = [name for name, element in ELEMENTS.items() if element.dim == dim]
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

    local = ELEMENTS[kind].facets
    boundaries = {}
    for axis in range(dim):
        for name, position in zip(_SIDES[axis], (0, counts[axis]), strict=True):
            on_side = (index[:, axis] == position)[cells]
            cell, facet = np.nonzero(on_side[:, local].all(axis=2))
            boundaries[name] = cells[cell[:, None], local[facet]]
    return Mesh(index / counts * size, {kind: cells}, boundaries=boundaries)


def _subdivision(kind: str) -> np.ndarray:
    """The corners of the cells that fill the unit cube, as (cells, nodes, dim)."""
    element = ELEMENTS[kind]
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
