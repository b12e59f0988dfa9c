"""Facets of a mesh, and the nodes on them, chosen by name or by a predicate on the coordinates."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._cells import CELLS
from difphys.fem._topology import Facets, all_facets, find_node_sets, outer_facets

Predicate = Callable[[np.ndarray], ArrayLike]
Where = str | Sequence[str] | Predicate | None
Blocks = list[tuple[str, np.ndarray]]


class Sides(NamedTuple):
    """What choosing needs of a mesh. The `joined` boundaries are periodic, and so not outer."""

    points: np.ndarray
    corners: Mapping[str, np.ndarray]
    boundaries: Mapping[str, Mapping[str, np.ndarray]]
    joined: Sequence[str] = ()

    def outer(self, predicate: Predicate | None) -> dict[str, Facets]:
        """Those whose corners all meet the predicate."""
        inside, found = satisfies(self.points, predicate), {}
        for kind, facets in outer_facets(self.corners).items():
            chosen = inside[facets.nodes].all(axis=1)
            for block in (block for other, block in self.named(self.joined) if other == kind):
                chosen &= find_node_sets(facets.nodes, block) < 0
            found[kind] = facets.select(chosen)
        return found

    def named(self, where: str | Sequence[str]) -> Blocks:
        names = [where] if isinstance(where, str) else list(where)
        for name in names:
            if name not in self.boundaries:
                known = ", ".join(map(repr, self.boundaries)) or "none"
                raise InputError(f"The mesh has no boundary {name!r}; it has {known}.")
        return [item for name in names for item in self.boundaries[name].items()]

    def blocks(self, where: Where) -> Blocks:
        """The corners of the named cells, of any dimension; or of the outer facets."""
        if where is None or callable(where):
            return [(kind, facets.nodes) for kind, facets in self.outer(where).items()]
        return self.named(where)

    def facets(self, where: Where) -> dict[str, Facets]:
        """Those of the named boundaries, or the outer ones that a predicate picks."""
        if where is None or callable(where):
            chosen = self.outer(where)
        else:
            chosen, named = {}, self.named(where)
            for kind, facets in all_facets(self.corners).items():
                if blocks := [block for other, block in named if other == kind]:
                    found = find_node_sets(np.concatenate(blocks), facets.nodes)
                    if (found < 0).any():
                        raise InputError(
                            f"The boundary {where!r} has a {kind} that bounds no cell."
                        )
                    chosen[kind] = facets.select(np.unique(found))
        chosen = {kind: facets for kind, facets in chosen.items() if len(facets.cell)}
        if not chosen:
            raise InputError("The chosen boundary holds no whole side of any cell.")
        return chosen

    def nodes_on(
        self, blocks: Blocks, tables: Sequence[np.ndarray], places: Sequence[np.ndarray]
    ) -> np.ndarray:
        """The sorted nodes that lie on these. For each kind of cell, a table has the cells' nodes,
        and `places` their reference coordinates."""
        if not blocks:
            return np.zeros(0, int)
        members = sp.vstack([self._incidence(block) for _, block in blocks], "csr")
        touched, found = members.sum(axis=0) > 0, []
        for (kind, cells), table, xi in zip(self.corners.items(), tables, places, strict=True):
            near = np.flatnonzero(touched[cells].any(axis=1))
            for column, weights in zip(table[near].T, CELLS[kind].values(xi), strict=True):
                between = cells[near][:, weights > 1e-9]
                shared = (self._incidence(between) @ members.T).tocoo()
                found.append(column[shared.row[shared.data == between.shape[1]]])
        return np.unique(np.concatenate(found))

    def _incidence(self, rows: np.ndarray) -> sp.csr_array:
        starts = np.arange(len(rows) + 1) * rows.shape[1]
        return sp.csr_array(
            (np.ones(rows.size), rows.ravel(), starts), (len(rows), len(self.points))
        )


def satisfies(points: np.ndarray, predicate: Predicate | None) -> np.ndarray:
    if predicate is None:
        return np.ones(len(points), dtype=bool)
    result = np.asarray(predicate(points.T))
    if result.shape != (len(points),) or result.dtype != bool:
        raise InputError(
            "A boundary predicate gets coordinates of shape (dim, nodes) and returns one boolean "
            f"per node, as `lambda x: x[0] < 0.5` does; this one gave {result.dtype}{result.shape}."
        )
    return result
