"""Nodes and boundary facets of a mesh, chosen by name or by a predicate on the coordinates."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._mesh import Mesh
from difphys.fem._topology import Facets, all_facets, find_node_sets, outer_facets

Predicate = Callable[[np.ndarray], ArrayLike]
Where = str | Sequence[str] | Predicate | None


def select_nodes(mesh: Mesh, where: Where) -> np.ndarray:
    """The sorted nodes of the named boundaries, or all that meet the predicate."""
    chosen = np.zeros(mesh.num_nodes, dtype=bool)
    if callable(where):
        chosen = _satisfies(mesh, where)
    elif where is None:
        for facets in outer_facets(mesh.cells).values():
            chosen[facets.nodes] = True
    else:
        for _, block in _named_blocks(mesh, where):
            chosen[block] = True
    if not chosen.any():
        raise InputError("The chosen boundary holds no node of the mesh.")
    return np.flatnonzero(chosen)


def select_facets(mesh: Mesh, where: Where) -> dict[str, Facets]:
    """The facets of the named boundaries, or the outer ones whose nodes all meet the predicate."""
    chosen = {}
    if where is None or callable(where):
        inside = _satisfies(mesh, where)
        for kind, facets in outer_facets(mesh.cells).items():
            chosen[kind] = facets.select(inside[facets.nodes].all(axis=1))
    else:
        named = _named_blocks(mesh, where)
        for kind, facets in all_facets(mesh.cells).items():
            if blocks := [block for block_kind, block in named if block_kind == kind]:
                found = find_node_sets(np.concatenate(blocks), facets.nodes)
                if (found < 0).any():
                    raise InputError(f"The boundary {where!r} has a {kind} that bounds no cell.")
                chosen[kind] = facets.select(np.unique(found))
    chosen = {kind: facets for kind, facets in chosen.items() if len(facets.cell)}
    if not chosen:
        raise InputError("The chosen boundary holds no whole side of any cell.")
    return chosen


def _satisfies(mesh: Mesh, predicate: Predicate | None) -> np.ndarray:
    if predicate is None:
        return np.ones(mesh.num_nodes, dtype=bool)
    result = np.asarray(predicate(mesh.points.T))
    if result.shape != (mesh.num_nodes,) or result.dtype != bool:
        raise InputError(
            "A boundary predicate gets coordinates of shape (dim, nodes) and returns one boolean "
            f"per node, as `lambda x: x[0] < 0.5` does; this one gave {result.dtype}{result.shape}."
        )
    return result


def _named_blocks(mesh: Mesh, where: str | Sequence[str]) -> list[tuple[str, np.ndarray]]:
    names = [where] if isinstance(where, str) else list(where)
    for name in names:
        if name not in mesh.boundaries:
            known = ", ".join(map(repr, mesh.boundaries)) or "none"
            raise InputError(f"The mesh has no boundary {name!r}; it has {known}.")
    return [item for name in names for item in mesh.boundaries[name].items()]
