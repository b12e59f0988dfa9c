"""The further nodes of curved cells."""

from collections.abc import Mapping

import numpy as np

from difphys.fem._cells import CELLS
from difphys.fem._elements import SHAPES
from difphys.fem._refinement import children_corners
from difphys.fem._topology import number_places

_Cells = Mapping[str, np.ndarray]
# Without nodes amid faces and cubes, which would have to follow a curved edge in turn.
_CURVED = {
    "line": "line3",
    "triangle": "triangle6",
    "quad": "quad8",
    "tetra": "tetra10",
    "hexahedron": "hexahedron20",
}


def positions(points: np.ndarray, kind: str, cells: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Of reference points in each cell, as (cells, points, dim).

    They are counted from the nearest node, so that a coordinate which a side's nodes share stays
    exactly the same all over that side.
    """
    nodes, result = points[cells], np.empty((len(cells), len(xi), points.shape[1]))
    for k, weights in enumerate(SHAPES[kind].basis.values(xi)):
        nearest, (used,) = nodes[:, weights.argmax()], weights.nonzero()
        result[:, k] = nearest + weights[used] @ (nodes[:, used] - nearest[:, None])
    return result


def elevated(points: np.ndarray, cells: _Cells) -> tuple[np.ndarray, _Cells]:
    """The same cells with a node amid each edge. The new nodes come last."""
    if any(SHAPES[kind].degree > 1 for kind in cells):
        return points, cells
    places = {kind: SHAPES[_CURVED[kind]].basis.nodes for kind in cells}
    tables = number_places([(kind, block, places[kind]) for kind, block in cells.items()])
    result = np.empty((max(table.max() for table in tables) + 1, points.shape[1]))
    for (kind, block), table in zip(cells.items(), tables, strict=True):
        result[table] = positions(points, kind, block, places[kind])
    return result, {_CURVED[kind]: table for kind, table in zip(cells, tables, strict=True)}


def curved_children(
    points: np.ndarray, parents: _Cells, children: _Cells
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """Points and cells that lie in their parents, and the new number of each child's corner."""
    shapes = [SHAPES[kind] for kind in parents]
    tables = number_places([(s.cell, children[s.cell], s.basis.nodes) for s in shapes])
    result = np.empty((max(table.max() for table in tables) + 1, points.shape[1]))
    renumbered = np.zeros(max(block.max() for block in children.values()) + 1, int)
    for (kind, block), shape, table in zip(parents.items(), shapes, tables, strict=True):
        cell = CELLS[shape.cell]
        xi = np.vstack(list(cell.values(shape.basis.nodes) @ children_corners(shape.cell)))
        result[table] = positions(points, kind, block, xi).reshape(*table.shape, -1)
        renumbered[children[shape.cell]] = table[:, : cell.num_nodes]
    return result, dict(zip(parents, tables, strict=True)), renumbered
