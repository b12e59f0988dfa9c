"""Which cells share which facets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from difphys.fem._cells import CELLS


class Facets(NamedTuple):
    """Facets of one type, each with a cell that it bounds."""

    nodes: np.ndarray
    cell: np.ndarray

    def select(self, which: np.ndarray) -> "Facets":
        return Facets(self.nodes[which], self.cell[which])


def number_node_sets(rows: np.ndarray) -> np.ndarray:
    """Number rows from 0 so that those with the same nodes, in any order, get the same number."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def find_node_sets(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row the first row of `table` with the same nodes, or -1."""
    numbers = number_node_sets(np.concatenate([table, rows]))
    first = np.unique(numbers, return_index=True)[1][numbers[len(table) :]]
    return np.where(first < len(table), first, -1)


def number_places(parts: Sequence[tuple[str, np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Number points from 0, so that cells agree on those that they share, however they are turned.

    Each part has a kind of cell, the cells' nodes, and reference points. It gets (cells, points).
    A point is known by the corners that it lies between, and by its weight on each.
    """
    weights = [CELLS[kind].values(xi).round(9) for kind, _, xi in parts]
    levels = np.unique(np.concatenate(weights, axis=None))
    tables = [np.empty((len(cells), len(xi)), np.int64) for _, cells, xi in parts]
    by_width: dict[int, list] = {}
    for (_, cells, _), table, shares in zip(parts, tables, weights, strict=True):
        for column, share in zip(table.T, shares, strict=True):
            (support,) = share.nonzero()
            keys = cells[:, support] * len(levels) + np.searchsorted(levels, share[support])
            by_width.setdefault(len(support), []).append((column, keys))
    count = 0
    for width in sorted(by_width):
        columns, rows = zip(*by_width[width], strict=True)
        numbers = count + number_node_sets(np.concatenate(rows))
        pieces = np.split(numbers, np.cumsum([len(column) for column in columns[:-1]]))
        for column, piece in zip(columns, pieces, strict=True):
            column[:] = piece
        count = numbers.max() + 1
    return tables


def all_facets(cells: Mapping[str, np.ndarray]) -> dict[str, Facets]:
    """Every facet of every cell, by type; an inner facet appears once for each of its cells."""
    parts: dict[str, list[Facets]] = {}
    start = 0
    for kind, block in cells.items():
        element = CELLS[kind]
        count, width = element.facets.shape
        owner = np.repeat(start + np.arange(len(block)), count)
        facets = Facets(block[:, element.facets].reshape(-1, width), owner)
        parts.setdefault(element.facet_type, []).append(facets)
        start += len(block)
    return {kind: Facets(*map(np.concatenate, zip(*p, strict=True))) for kind, p in parts.items()}


def outer_facets(cells: Mapping[str, np.ndarray]) -> dict[str, Facets]:
    """The facets that bound one cell only."""
    outer = {}
    for kind, facets in all_facets(cells).items():
        numbers = number_node_sets(facets.nodes)
        outer[kind] = facets.select(np.bincount(numbers)[numbers] == 1)
    return outer
