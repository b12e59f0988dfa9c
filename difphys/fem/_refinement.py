"""Uniform refinement: every edge is halved."""

from collections.abc import Mapping

import numpy as np

from difphys.errors import InputError
from difphys.fem._cells import CELLS
from difphys.fem._topology import find_node_sets, number_node_sets

# The children that touch no corner, each node given by the edge that it halves. This order, due
# to Bey, keeps the tetrahedra from flattening under repeated refinement.
_INNER_CHILDREN = {
    "triangle": ["01 12 02"],
    "tetra": ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
}


def _template(kind: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The corners whose mean each fine node is, and the children in terms of those nodes."""
    element = CELLS[kind]
    corners = range(element.num_nodes)
    pairs = [[(a, b) for b in corners] for a in corners]
    for child in _INNER_CHILDREN.get(kind, []):
        pairs.append([(int(edge[0]), int(edge[1])) for edge in child.split()])
    midpoints = element.corners[np.concatenate(pairs)].mean(axis=1)
    supports, children = np.unique(element.values(midpoints) > 0, axis=0, return_inverse=True)
    return [np.flatnonzero(row) for row in supports], children.reshape(len(pairs), -1)


def children_corners(kind: str) -> np.ndarray:
    """In the parent's reference coordinates, as (children, corners, dim)."""
    supports, children = _template(kind)
    return np.array([CELLS[kind].corners[support].mean(axis=0) for support in supports])[children]


class Refinement:
    """The nodes of the finer mesh: the old ones, then the centers of edges, faces and cubes."""

    def __init__(self, points: np.ndarray, cells: Mapping[str, np.ndarray]):
        parents = [block[:, s] for kind, block in cells.items() for s in _template(kind)[0]]
        self._parents = {1: np.arange(len(points))[:, None]}
        for width in sorted({rows.shape[1] for rows in parents} - {1}):
            rows = np.concatenate([rows for rows in parents if rows.shape[1] == width])
            self._parents[width] = rows[np.unique(number_node_sets(rows), return_index=True)[1]]
        self.points = np.concatenate([points[rows].mean(axis=1) for rows in self._parents.values()])

    def split(self, cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The children of each cell, one family after the other."""
        fine = {}
        for kind, block in cells.items():
            supports, children = _template(kind)
            nodes = np.full((len(block), len(supports)), -1)
            start = 0
            for width, table in self._parents.items():
                if columns := [i for i, s in enumerate(supports) if len(s) == width]:
                    rows = block[:, [supports[i] for i in columns]].reshape(-1, width)
                    found = find_node_sets(rows, table).reshape(len(block), -1)
                    nodes[:, columns] = np.where(found < 0, -1, start + found)
                start += len(table)
            if (nodes < 0).any():
                raise InputError(
                    f"A boundary {kind} is no side of any cell, so it cannot be split."
                )
            fine[kind] = nodes[:, children].reshape(-1, block.shape[1])
        return fine
