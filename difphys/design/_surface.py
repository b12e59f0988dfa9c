"""The closed surface of the region in which a density exceeds a level."""

import numpy as np
from numpy.typing import ArrayLike

from difphys import fem
from difphys.errors import InputError
from difphys.grid import Grid

_HEXAHEDRON = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
_MARGIN = 1e-2  # of an edge; a cut nearer to its end would leave slivers that a file rounds away

# Below, a vertex is its coordinates followed by the density less the level, and a cell or facet is
# an array of vertices.


def surface(
    domain: fem.Mesh | Grid, density: ArrayLike, level: float = 0.5, thickness: float | None = None
) -> np.ndarray:
    """Triangles (count, 3 corners, 3) that enclose the material, counterclockwise from outside.

    Args:
        domain: a mesh that fills a plane region or a volume, or a grid.
        density: for each cell or else for each node; on a grid, of its shape. A node gets the mean
            of its cells, so a bar should be at least two cells wide.
        level: of the density, at which the material begins.
        thickness: to which a plane design is extruded; it is needed for that, and only for that.
    """
    mesh, values = _on_mesh(domain, np.asarray(density, float))
    if mesh.cell_dim != mesh.dim or mesh.dim == 1:
        raise InputError("A surface needs a mesh that fills a plane region or a volume.")
    if (mesh.dim == 2) != (thickness is not None and 0 < thickness < np.inf):
        raise InputError("A plane design needs a positive `thickness`, and one in 3D takes none.")
    vertices = np.c_[mesh.points, _at_nodes(mesh, values) - level]
    if not (vertices[:, -1] > 0).any():
        raise InputError(f"The density is nowhere above {level:g}.")
    if thickness is None:
        return np.concatenate([*_cuts(mesh, vertices), *_caps(mesh, vertices)])
    flat = np.concatenate([_clipped(_triangles(vertices, b)) for b in mesh.corners.values()])
    return _extruded(flat[..., :2], thickness)


def _on_mesh(domain: fem.Mesh | Grid, values: np.ndarray) -> tuple[fem.Mesh, np.ndarray]:
    if isinstance(domain, fem.Mesh):
        return domain, values
    if not isinstance(domain, Grid) or values.shape != domain.shape:
        raise InputError("A density lies on a mesh, or on a grid whose shape it has.")
    nx, ny, *nz = domain.shape
    if nz:
        mesh = fem.box(nx, ny, nz[0], domain.lengths, "hexahedron")
    else:
        mesh = fem.rectangle(nx, ny, domain.lengths, "quad")
    return fem.Mesh(mesh.points - np.array(domain.spacing) / 2, mesh.cells), values.T.ravel()


def _at_nodes(mesh: fem.Mesh, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError("The density holds NaN or infinity.")
    if values.shape != (mesh.num_cells,):
        if values.shape == (mesh.num_nodes,):
            return values
        raise InputError(
            f"The density needs a value for each of {mesh.num_cells} cells or {mesh.num_nodes} "
            f"nodes, but has shape {values.shape}."
        )
    nodes = np.concatenate([block.ravel() for block in mesh.cells.values()])
    counts = np.concatenate([[block.shape[1]] * len(block) for block in mesh.cells.values()])
    weights = np.repeat(mesh.volumes, counts)
    return np.bincount(nodes, weights * np.repeat(values, counts)) / np.bincount(nodes, weights)


def _triangles(vertices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A quadrilateral gives four, around a center that is the same from either side."""
    if nodes.shape[1] == 3:
        return vertices[nodes]
    center = vertices[np.sort(nodes)].mean(axis=1)
    sides = (vertices[nodes[:, [k, (k + 1) % 4]]] for k in range(4))
    return np.concatenate([np.concatenate([side, center[:, None]], axis=1) for side in sides])


def _by_case(simplices: np.ndarray, inside: int) -> np.ndarray:
    """Those with so many vertices in the material, which come first; by vertex."""
    chosen = simplices[(simplices[..., -1] > 0).sum(axis=1) == inside]
    order = np.argsort(chosen[..., -1] <= 0, axis=1, kind="stable")
    return np.take_along_axis(chosen, order[..., None], axis=1).swapaxes(0, 1)


def _cut(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    share = np.clip(inner[:, -1:] / (inner - outer)[:, -1:], _MARGIN, 1 - _MARGIN)
    return inner + share * (outer - inner)


def _stacked(*triangles: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.concatenate([np.stack(corners, axis=1) for corners in triangles])


def _clipped(triangles: np.ndarray) -> np.ndarray:
    """Their parts in the material."""
    (a, b, c), (d, e, f) = _by_case(triangles, 1), _by_case(triangles, 2)
    parts = (a, _cut(a, b), _cut(a, c)), (d, e, _cut(e, f)), (d, _cut(e, f), _cut(d, f))
    return _stacked(tuple(_by_case(triangles, 3)), *parts)


def _facing_away(triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    a, b, c = triangles[..., :3].swapaxes(0, 1)
    away = np.sum(np.cross(b - a, c - a) * (a - points[:, :3]), axis=1) > 0
    return np.where(away[:, None, None], triangles, triangles[:, ::-1])[..., :3]


def _cuts(mesh: fem.Mesh, vertices: np.ndarray) -> list[np.ndarray]:
    """By marching tetrahedra. A hexahedron gives 24."""
    found = []
    for nodes in mesh.corners.values():
        nodes = nodes[np.ptp(1 * (vertices[nodes, -1] > 0), axis=1) > 0]
        cells = vertices[nodes]
        if nodes.shape[1] == 8:
            tips = np.tile(cells.mean(axis=1, keepdims=True), (4, 1, 1))
            faces = (_triangles(vertices, nodes[:, face]) for face in _HEXAHEDRON)
            cells = np.concatenate([np.concatenate([face, tips], axis=1) for face in faces])
        a, b, c, d = _by_case(cells, 1)
        found.append(_facing_away(_stacked((_cut(a, b), _cut(a, c), _cut(a, d))), a))
        a, b, c, d = _by_case(cells, 3)
        found.append(_facing_away(_stacked((_cut(a, d), _cut(b, d), _cut(c, d))), a))
        a, b, c, d = _by_case(cells, 2)
        halves = (_cut(a, c), _cut(a, d), _cut(b, d)), (_cut(a, c), _cut(b, d), _cut(b, c))
        found.append(_facing_away(_stacked(*halves), np.concatenate([a, b])))
    return found


def _caps(mesh: fem.Mesh, vertices: np.ndarray) -> list[np.ndarray]:
    """Where the material meets the mesh's boundary. Each vertex carries its cell's center along."""
    found = []
    for facets in fem.outer_facets(mesh.corners).values():
        triangles = _triangles(vertices, facets.nodes)
        centers = np.tile(
            mesh.centers[facets.cell, None], (len(triangles) // len(facets.cell), 3, 1)
        )
        parts = _clipped(np.concatenate([triangles[..., :3], centers, triangles[..., 3:]], axis=2))
        found.append(_facing_away(parts, parts[:, 0, 3:]))
    return found


def _extruded(flat: np.ndarray, thickness: float) -> np.ndarray:
    def at(height: float, points: np.ndarray) -> np.ndarray:
        return np.insert(points, 2, height, axis=-1)

    top = _facing_away(at(thickness, flat), at(0, flat[:, 0]))
    points, numbers = np.unique(top[..., :2].reshape(-1, 2), axis=0, return_inverse=True)
    numbers = numbers.reshape(-1, 3)
    edges = np.stack([numbers, np.roll(numbers, -1, axis=1)], axis=-1).reshape(-1, 2)
    names = fem.number_node_sets(edges)
    a, b = points[edges[np.bincount(names)[names] == 1].T]
    walls = (at(0, a), at(0, b), at(thickness, b)), (at(0, a), at(thickness, b), at(thickness, a))
    return np.concatenate([top, at(0, top[:, ::-1, :2]), _stacked(*walls)])
