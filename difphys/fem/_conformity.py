"""Finds cells that touch without sharing a whole side, between which no flux would pass.

Such sides count as outer boundary, which then doubles back on itself. That of a slit does so too,
but its two faces match.
"""

from collections.abc import Mapping

import numpy as np

from difphys.fem._topology import Facets, find_node_sets, number_node_sets, outer_facets

_ANGLE, _OFFSET = 1e-5, 1e-3  # up to which directions, and places beside a cell's size, are equal
_GENERIC = np.sqrt([2.0, 3.0, 7.0])


def nonconforming(points: np.ndarray, cells: Mapping[str, np.ndarray]) -> np.ndarray:
    """The numbers of such cells."""
    outer = outer_facets(cells)
    if "vertex" in outer:
        return np.zeros(0, int)
    parts = [_edges(points, facets) for facets in outer.values()]
    ends, cell, centers = map(np.concatenate, zip(*parts, strict=True))
    a, b = points[ends[:, 0]], points[ends[:, 1]]
    along = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True)
    # A hanging node: two edges leave a node the same way, and end in different places.
    found = [
        _doubled(ends.T.ravel(), np.vstack([along, -along]), np.vstack([b - a, a - b]), [cell] * 2)
    ]
    if "line" not in outer:  # or two faces leave an edge the same way, as with crossed diagonals
        arms = centers - (a + b) / 2
        across = arms - along * np.sum(arms * along, axis=1, keepdims=True)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        found.append(_doubled(number_node_sets(ends), across, arms, [cell]))
    if {"triangle", "quad"} <= outer.keys():  # the quadrilateral need not be flat
        halves = np.vstack([np.delete(outer["quad"].nodes, k, axis=1) for k in range(4)])
        found.append(outer["triangle"].cell[find_node_sets(outer["triangle"].nodes, halves) >= 0])
    return np.concatenate(found)


def _edges(points: np.ndarray, facets: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each facet's edges, with that facet's cell and center."""
    nodes, width = facets.nodes, facets.nodes.shape[1]
    count = width if width > 2 else 1
    ends = np.stack([nodes, np.roll(nodes, -1, axis=1)], axis=2)[:, :count].reshape(-1, 2)
    return ends, facets.cell.repeat(count), points[nodes].mean(axis=1).repeat(count, axis=0)


def _doubled(
    keys: np.ndarray, directions: np.ndarray, arms: np.ndarray, cells: list[np.ndarray]
) -> np.ndarray:
    """The cells of rows with the same key and direction as another cell's, but another arm."""
    order, cell = np.lexsort((directions @ _GENERIC[: arms.shape[1]], keys)), np.concatenate(cells)
    i, j = order[:-1], order[1:]
    alike = (keys[i] == keys[j]) & (np.linalg.norm(directions[i] - directions[j], axis=1) < _ANGLE)
    apart = np.linalg.norm(arms[i] - arms[j], axis=1) > _OFFSET * np.linalg.norm(arms[i], axis=1)
    bad = alike & apart & (cell[i] != cell[j])
    return np.concatenate([cell[i[bad]], cell[j[bad]]])
