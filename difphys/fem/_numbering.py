"""Which degree of freedom each node of each cell is."""

import hashlib
from collections.abc import Sequence

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from difphys.errors import InputError
from difphys.fem._curving import positions
from difphys.fem._elements import SHAPES, Element, basis_of
from difphys.fem._mesh import Mesh
from difphys.fem._selection import Sides, Where, satisfies
from difphys.fem._topology import number_places
from difphys.linalg import index_array

Pairs = Sequence[tuple[str, str]]


class Layout:
    """The nodes of a space on the host, where periodic twins are still apart.

    All layouts are equal, so that another mesh of the same cells needs no new trace. So a trace may
    hold that of another space, and must not read it.

    Attributes:
        merged: the degree of freedom of each node.
        first: the first node of each degree of freedom.
    """

    def __init__(self, mesh: Mesh, element: Element, periodic: Pairs):
        self.mesh, self.periodic = mesh, periodic
        joined = [name for pair in periodic for name in pair]
        self.sides = Sides(mesh.points, mesh.corners, mesh.boundaries, joined)
        self.places = [basis_of(element, kind).nodes for kind in mesh.corners]
        self.tables = _tables(mesh, self.places, element.continuous)
        self.points = np.empty((max(table.max() for table in self.tables) + 1, mesh.dim))
        for (kind, cells), table, xi in zip(
            mesh.cells.items(), self.tables, self.places, strict=True
        ):
            self.points[table] = positions(mesh.points, kind, cells, xi)
        self.merged = self.first = np.arange(len(self.points))
        if periodic and element.continuous:
            twins = [
                self.twins(self.points, self.select(p[0]), self.select(p[1]), p) for p in periodic
            ]
            rows, columns = np.hstack(twins)
            links = sp.coo_array((np.ones(len(rows)), (rows, columns)), (len(self.points),) * 2)
            self.merged = connected_components(links, directed=False)[1]
            self.first = np.unique(self.merged, return_index=True)[1]
        self.nodes = tuple(index_array(self.merged[table].T) for table in self.tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout)

    def __hash__(self) -> int:
        return 0

    def select(self, where: Where) -> np.ndarray:
        """The nodes on a boundary. A predicate picks those that meet it too, wherever they lie."""
        nodes = self.sides.nodes_on(self.sides.blocks(where), self.tables, self.places)
        if callable(where):
            return np.union1d(nodes, np.flatnonzero(satisfies(self.points, where)))
        return nodes

    def twins(
        self, points: np.ndarray, one: np.ndarray, other: np.ndarray, names: tuple[str, str]
    ) -> np.ndarray:
        """(2, pairs): each point of the other side, after that which a shift brings it to."""
        shift = points[other].mean(axis=0) - points[one].mean(axis=0)
        gaps, nearest = KDTree(points[one]).query(points[other] - shift)
        least = self.mesh.volumes.min() ** (1 / self.mesh.cell_dim)
        if len(one) != len(other) or gaps.max() > 1e-4 * least or not shift.any():
            raise InputError(
                "The boundaries {!r} and {!r} cannot be periodic: no shift takes the nodes of one "
                "to those of the other.".format(*names)
            )
        return np.stack([one[nearest], other])


def _tables(mesh: Mesh, places: list[np.ndarray], continuous: bool) -> list[np.ndarray]:
    """Nodes that are the mesh's own come first, and in its order."""
    blocks = list(mesh.cells.values())
    if not continuous:
        sizes = [len(block) * len(xi) for block, xi in zip(blocks, places, strict=True)]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [part.reshape(len(block), -1) for part, block in zip(parts, blocks, strict=True)]
    own = [SHAPES[kind].basis.nodes for kind in mesh.cells]
    same = [np.isclose(a[:, None], b).all(axis=2) for a, b in zip(places, own, strict=True)]
    if all(matches.any(axis=1).all() for matches in same):
        ranks = [block[:, m.argmax(axis=1)] for block, m in zip(blocks, same, strict=True)]
    else:
        ranks = number_places(list(zip(mesh.corners, blocks, places, strict=True)))
        for rank, block, matches in zip(ranks, blocks, same, strict=True):
            rank += mesh.num_nodes
            rank[:, matches.any(axis=1)] = block[:, matches.nonzero()[1]]
    used = np.bincount(np.concatenate(ranks, axis=None)) > 0
    return [(np.cumsum(used) - 1)[rank] for rank in ranks]


class Numbering(eqx.Module):
    """An element on a mesh, without the mesh's geometry."""

    nodes: tuple[Array, ...]  # for each kind of cell, (nodes of one, cells)
    owners: Array  # for each node, a place that it has in those, laid end to end
    element: Element = eqx.field(static=True)
    topology: bytes = eqx.field(static=True)  # a digest of the mesh's cells
    _layout: Layout = eqx.field(static=True, repr=False)

    def __init__(self, mesh: Mesh, element: Element, periodic: Pairs = ()):
        if not isinstance(mesh, Mesh):
            raise TypeError(f"A space needs a `fem.Mesh`, not {type(mesh).__name__}.")
        self.element, self._layout = element, Layout(mesh, element, periodic)
        self.nodes, layout = self._layout.nodes, self._layout
        listed = np.concatenate([table.T for table in layout.tables], axis=None)
        owners = np.empty(len(layout.points), int)
        owners[listed] = np.arange(len(listed))
        self.owners = index_array(owners[layout.first])
        digest = hashlib.blake2b(repr(list(mesh.cells)).encode(), digest_size=8)
        for block in mesh.cells.values():
            digest.update(block.data)
        self.topology = digest.digest()

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def has_layout(self) -> bool:
        return self.nodes[0] is self._layout.nodes[0]

    def layout(self, what: str) -> Layout:
        """`what` needs it, and starts a sentence."""
        if not self.has_layout:
            raise TypeError(
                f"{what} needs the mesh, which a space does not have as an argument or a result of "
                "a traced function. Build it outside and pass it in; a `Boundary` has `moved` too."
            )
        return self._layout

    def check_same_mesh(self, other: "Numbering") -> None:
        same = self.topology == other.topology
        if same and self.has_layout and other.has_layout:
            mine, theirs = self._layout.mesh.points, other._layout.mesh.points
            same = mine is theirs or np.array_equal(mine, theirs)
        if not same:
            raise InputError(
                "The spaces lie on different meshes. Build them from one, or carry a field over "
                "with `fem.Probe(its_space, other_space.points)`."
            )
