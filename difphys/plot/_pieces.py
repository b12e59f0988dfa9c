"""Cells of any kind and order, as straight simplices on which a field is nearly linear."""

from typing import NamedTuple, Self

import numpy as np
from jax.typing import ArrayLike
from scipy.spatial import Delaunay

from difphys import fem
from difphys.errors import InputError

_WANTED, _MOST_PARTS = 40_000, 6  # small cells in all, and along the edge of one


class Pieces(NamedTuple):
    points: np.ndarray
    nodes: np.ndarray  # (simplices, corners)
    cells: np.ndarray  # the cell that each is part of

    @classmethod
    def of(cls, mesh: fem.Mesh) -> Self:
        places = {kind: fem.SHAPES[kind].nodes(kind) for kind in mesh.corners}
        return cls._split(mesh.points, mesh.corners, places)

    @classmethod
    def of_space(cls, space: fem.Space) -> Self:
        """Between the nodes of its cells."""
        places = {kind: space.element.nodes(kind) for kind in space.cell_nodes}
        return cls._split(np.asarray(space.points, float), space.cell_nodes, places)

    @classmethod
    def _split(cls, points: np.ndarray, blocks: dict, places: dict) -> Self:
        parts = [block[:, _simplices(places[kind])] for kind, block in blocks.items()]
        counts = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
        simplices = np.concatenate([part.reshape(-1, part.shape[2]) for part in parts])
        return cls(points, simplices, np.repeat(np.arange(len(counts)), counts))

    @property
    def dim(self) -> int:
        return self.nodes.shape[1] - 1

    def skin(self, mesh: fem.Mesh) -> "Pieces":
        """Triangles that cover the outside of a volume, and some that lie just within."""
        outer = np.concatenate([facets.cell for facets in fem.outer_facets(mesh.corners).values()])
        near = np.isin(self.cells, outer)
        faces = self.nodes[near][:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3)
        numbers = fem.number_node_sets(faces)
        single = np.bincount(numbers)[numbers] == 1
        return Pieces(self.points, faces[single], self.cells[near].repeat(4)[single])


def _simplices(xi: np.ndarray) -> np.ndarray:
    if xi.shape[1] == 1:
        return np.lib.stride_tricks.sliding_window_view(np.argsort(xi[:, 0]), 2)
    # The shear settles how each small square or cube is split.
    simplices = Delaunay(xi - 0.01 * xi.sum(axis=1, keepdims=True)).simplices
    return simplices[abs(np.linalg.det(xi[simplices[:, 1:]] - xi[simplices[:, :1]])) > 1e-9]


def lattice(space: fem.Space) -> fem.Space:
    """A space with so many nodes in each cell that straight lines between them look smooth."""
    mesh, parts = space.mesh, max(space.element.degree, space.mesh.order)
    if parts > 1 or any(kind in ("quad", "hexahedron") for kind in mesh.cells):
        finest = _MOST_PARTS if mesh.cell_dim < 3 else _MOST_PARTS // 2
        parts = max(parts, min(int((_WANTED / mesh.num_cells) ** (1 / mesh.cell_dim)), finest))
    return space.with_element(fem.Lagrange(parts, continuous=False))


def at_nodes(fine: fem.Space, space: fem.Space, values: ArrayLike | fem.Coefficient) -> np.ndarray:
    """At those of a `lattice`. A plain array is for the nodes of `space`, or else for its cells."""
    mesh = space.mesh
    if not isinstance(values, fem.Coefficient):
        length = np.shape(values)[:1]
        if length == (space.num_nodes,) or length == (mesh.num_nodes,):
            values = fem.per_node(values, space if length == (space.num_nodes,) else mesh)
        elif length == (mesh.num_cells,):
            values = fem.per_cell(values)
        else:
            raise InputError(
                f"Values of shape {np.shape(values)} are neither for {space.num_nodes} nodes nor "
                f"for {mesh.num_cells} cells. Give the space that they belong to, and one time."
            )
    if values.per != "node":
        constants = space.with_element(fem.Lagrange(0))
        means = values.values if values.per == "cell" else constants.project(values)
        values = fem.per_node(means, constants)
    own = fem.per_node(values.values, space) if values.numbering is None else values
    return np.asarray(fine.interpolate(own))
