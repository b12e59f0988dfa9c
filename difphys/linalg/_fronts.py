"""The symbolic half of the multifrontal solver: index tables, from the pattern alone."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.linalg._graph import adjacency, dissect
from difphys.linalg._sparse import Pattern, index_array, pad_groups

LEAF_SIZE, _FILLED = 24, 0.4
# Two cuts per level halve the compiled program, and cost no run time at the sizes measured.
_CUTS_PER_LEVEL = 2


class Level(NamedTuple):
    """Index tables for the fronts of one level. An index past the end marks padding."""

    own: Array  # (fronts, own): the unknowns eliminated here
    entries: Array  # the matrix entries that are added to these fronts...
    targets: Array  # ...and their flat positions in them
    # A border's padding carries zeros, so it does no harm where it points to: position 0.
    border: Array  # (fronts, border): flat positions in the fronts of the level above
    slot: Array  # the same, each within its front


class Plan(NamedTuple):
    levels: tuple[Level, ...]  # leaves first
    order: Array  # where each unknown sits among all `own` tables, laid end to end
    # Entries, which are past the end if absent: each row's diagonal one, and each one's transpose.
    diagonal: Array
    mirror: Array


def panel_width(own: int) -> int:
    """Wide panels make fewer passes over a front; narrow ones invert faster."""
    return math.ceil(own / math.ceil(own / min(max(32, own // 8), 64)))


class _Fronts(NamedTuple):
    """One level's fronts on the host. Tables are padded with the number of unknowns."""

    own: np.ndarray
    border: np.ndarray

    @property
    def size(self) -> int:
        return self.own.shape[1] + self.border.shape[1]

    def link(self, parents: "_Fronts", n: int) -> np.ndarray:
        """Where these borders lie in the parents' fronts."""
        child, slot = np.nonzero(self.border < n)
        parent = child // (len(self.own) // len(parents.own))
        positions = np.zeros_like(self.border)
        positions[child, slot] = parents.locate(parent, self.border[child, slot], n)
        return positions

    def locate(self, front: np.ndarray, unknown: np.ndarray, n: int) -> np.ndarray:
        """The flat position of each unknown in the table of whole fronts."""
        members = np.hstack([self.own, self.border])
        keys = (np.arange(len(members))[:, None] * (n + 1) + members).ravel()
        order = np.argsort(keys, kind="stable")
        return order[np.searchsorted(keys[order], front * (n + 1) + unknown)]


def _find_fronts(pattern: Pattern) -> tuple[list[_Fronts], np.ndarray, np.ndarray]:
    """The fronts of each level from the leaves up, and each unknown's level and front."""
    n, graph = pattern.shape[0], adjacency(pattern)
    depth = max(math.ceil(math.log2(n / LEAF_SIZE)), 0)
    cut, part = dissect(graph, depth)
    # Thick separators leave the deepest parts nearly empty, and their fronts would be all padding.
    while depth and np.count_nonzero(cut == depth) < _FILLED * LEAF_SIZE * 2**depth:
        part, depth = part >> (cut == depth), depth - 1
        cut = np.minimum(cut, depth)
    starts = np.unique([0, *range(depth, 0, -_CUTS_PER_LEVEL)])  # each level's first cut
    group = np.searchsorted(starts, cut, side="right") - 1
    front, level = part >> (cut - starts[group]), len(starts) - 1 - group

    levels: list[_Fronts] = []
    touched = sp.coo_array((1, n))
    for number, start in enumerate(starts[::-1]):
        count, mine = 2 ** int(start), np.flatnonzero(level == number)
        edges = graph[mine].tocoo()
        parents = touched.row // max(touched.shape[0] // count, 1)
        rows, columns = (
            np.append(front[mine][edges.row], parents),
            np.append(edges.col, touched.col),
        )
        later = level[columns] > number
        touched = sp.coo_array((np.ones(later.sum()), (rows[later], columns[later])), (count, n))
        touched.sum_duplicates()
        border = pad_groups(touched.row, count, touched.col, n).T[:, : touched.nnz]
        own = pad_groups(front[mine], count, mine, n).T
        own = np.pad(
            own, ((0, 0), (0, -own.shape[1] % panel_width(own.shape[1]))), constant_values=n
        )
        levels.append(_Fronts(own, border))
    return levels, level, front


def plan_fronts(pattern: Pattern) -> Plan:
    n = pattern.shape[0]
    fronts, level, front = _find_fronts(pattern)
    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.columns)
    earlier = np.where(level[rows] <= level[columns], rows, columns)

    levels = []
    for number, here in enumerate(fronts):
        entries = np.flatnonzero(level[earlier] == number)
        owner = front[earlier[entries]]
        targets = here.locate(owner, rows[entries], n) * here.size
        targets += here.locate(owner, columns[entries], n) % here.size
        padded, slot = np.nonzero(here.own == n)
        entries = np.append(entries, np.full(len(slot), pattern.nnz))
        targets = np.append(targets, (padded * here.size + slot) * here.size + slot)
        above = fronts[min(number + 1, len(fronts) - 1)]  # the root has no border
        border = here.link(above, n)
        tables = here.own, entries, targets, border, border % above.size
        levels.append(Level(*map(index_array, tables)))
    own = np.concatenate([here.own.ravel() for here in fronts])
    whole = (
        np.argsort(own, kind="stable")[:n],
        pattern.locate(np.arange(n), np.arange(n)),
        pattern.locate(columns, rows),
    )
    return Plan(tuple(levels), *map(index_array, whole))
