"""The shape functions of cells on the facets that bound them, on the host."""

from typing import NamedTuple

import numpy as np

from difphys.fem._elements import ELEMENTS, Element
from difphys.fem._geometry import dual_basis
from difphys.fem._mesh import Mesh


class Sides(NamedTuple):
    """An axis of one point holds what is constant. In a mixed mesh, a cell of fewer nodes repeats
    its last, with a shape function of zero."""

    nodes: np.ndarray  # (facets, nodes of a cell)
    shapes: np.ndarray  # (facets, points, nodes of a cell)
    gradients: np.ndarray  # (facets, points or 1, nodes of a cell, dim)
    normals: np.ndarray  # (facets, points or 1, dim)


def cell_sides(
    mesh: Mesh, facets: np.ndarray, cell: np.ndarray, values: np.ndarray, tangents: np.ndarray
) -> Sides:
    """For facets of one type, given their nodes, their cells, their own shape functions at the
    quadrature points, and their tangents there."""
    ends = np.cumsum([len(block) for block in mesh.cells.values()])
    owner = np.searchsorted(ends, cell, side="right")
    present = [
        (i, ELEMENTS[kind], b) for i, (kind, b) in enumerate(mesh.cells.items()) if i in owner
    ]
    width = max(element.num_nodes for _, element, _ in present)
    points = 1 if all(element.is_simplex for _, element, _ in present) else len(values)
    nodes = np.zeros((len(cell), width), int)
    shapes = np.zeros((len(cell), len(values), width))
    gradients = np.zeros((len(cell), points, width, mesh.dim))
    outward = np.zeros((len(cell), points, mesh.dim))
    for number, element, block in present:
        here, count = owner == number, element.num_nodes
        own = block[cell[here] - (ends[number] - len(block))]
        nodes[here] = np.pad(own, ((0, 0), (0, width - count)), mode="edge")
        shapes[here, :, :count] = on_facet = values @ (facets[here, :, None] == own[:, None])
        gradients[here, :, :count], outward[here] = _derivatives(
            element, mesh.points[own], on_facet
        )
    along = tangents.swapaxes(2, 3) @ dual_basis(tangents) @ outward[..., None]
    normals = outward - along[..., 0]
    return Sides(nodes, shapes, gradients, normals / np.linalg.norm(normals, axis=2, keepdims=True))


def _derivatives(
    element: Element, corners: np.ndarray, shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients where the shape functions have these values, and a direction out of the cell
    that lies in it if it is part of a surface."""
    xi = (shapes[:, :1] if element.is_simplex else shapes) @ element.corners
    slopes = element.gradients(xi.reshape(-1, element.dim))
    slopes = slopes.reshape(-1, xi.shape[1], *slopes.shape[1:])
    rows = slopes.swapaxes(2, 3) @ (corners - corners[:, :1])[:, None]
    outward = (xi - element.center)[:, :, None] @ rows
    return slopes @ dual_basis(rows), outward[:, :, 0]
