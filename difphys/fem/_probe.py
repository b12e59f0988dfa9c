"""Values of a field at arbitrary points."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from difphys.errors import InputError
from difphys.fem._block import float_array
from difphys.fem._coefficients import user_array
from difphys.fem._elements import ELEMENTS, Element
from difphys.fem._geometry import dual_basis
from difphys.fem._mesh import Mesh
from difphys.linalg import index_array, take

_NEAREST_CELLS = 32
_NEWTON_STEPS = 20


class Probe(eqx.Module):
    """Points located in a mesh once, on the host. `probe(u)` is `u` there, and differentiable.

    Args:
        mesh: The mesh.
        points: Coordinates, (..., dim).
        tolerance: How far a point may lie outside a cell, as a share of that cell's extent. Points
            on a curved boundary or surface need more than the default.

    Raises:
        InputError: If a point lies outside the mesh.
    """

    _nodes: Array  # (nodes of a cell, ...)
    _weights: Array
    num_nodes: int = eqx.field(static=True)

    def __init__(self, mesh: Mesh, points: ArrayLike, tolerance: float = 1e-6):
        x = np.asarray(points, dtype=np.float64)
        if x.shape[-1:] != (mesh.dim,) or not np.isfinite(x).all():
            raise InputError(
                f"The points must be finite and have shape (..., {mesh.dim}); theirs is {x.shape}."
            )
        search = _Search(mesh, x.reshape(-1, mesh.dim), tolerance)
        search.run()
        shape = (search.nodes.shape[1], *x.shape[:-1])
        self._nodes = index_array(search.nodes.T.reshape(shape))
        self._weights = float_array(search.weights.T.reshape(shape))
        self.num_nodes = mesh.num_nodes

    def __call__(self, u: ArrayLike) -> Array:
        """Interpolate nodal values (nodes, *components), giving (..., *components)."""
        u = user_array(u)
        if u.shape[:1] != (self.num_nodes,):
            raise InputError(f"The mesh has {self.num_nodes} nodes, but the field is {u.shape}.")
        weights = self._weights.astype(jnp.result_type(u, float))
        weights = weights.reshape(weights.shape + (1,) * (u.ndim - 1))
        return (weights * take(u, self._nodes)).sum(axis=0)


class _Search:
    """The best cell so far for each point, as its nodes and their weights."""

    def __init__(self, mesh: Mesh, x: np.ndarray, tolerance: float):
        self.mesh, self.x, self.tolerance = mesh, x, tolerance
        width = max(block.shape[1] for block in mesh.cells.values())
        self.nodes = np.zeros((len(x), width), dtype=int)
        self.weights = np.zeros((len(x), width))
        self.gap = np.full(len(x), np.inf)

    def run(self) -> None:
        mesh = self.mesh
        tree = KDTree(mesh.centers)
        for rank in range(1, min(_NEAREST_CELLS, mesh.num_cells) + 1):
            # A loose tolerance must not settle for a neighbor of the cell that holds the point.
            pending = np.flatnonzero(self.gap > min(self.tolerance, 1e-12))
            self._try(pending, tree.query(self.x[pending], [rank])[1][:, 0])
        pending = np.flatnonzero(self.gap > self.tolerance)
        if len(pending):
            self._try_all_cells(pending)

    def _try_all_cells(self, pending: np.ndarray) -> None:
        """Among stretched cells, the center of the right one can be far down the list."""
        corners = [self.mesh.points[block] for block in self.mesh.cells.values()]
        lower = np.concatenate([c.min(axis=1) for c in corners])
        upper = np.concatenate([c.max(axis=1) for c in corners])
        margin = self.tolerance * (upper - lower).max(axis=1, keepdims=True)
        lower, upper = lower - margin, upper + margin
        for point in pending:
            x = self.x[point]
            cells = np.flatnonzero(((lower <= x) & (x <= upper)).all(axis=1))
            self._try(np.full(len(cells), point), cells)
            if self.gap[point] > self.tolerance:
                position = ", ".join(f"{coordinate:.8g}" for coordinate in x)
                raise InputError(f"Point {point}, at ({position}), lies outside the mesh.")

    def _try(self, points: np.ndarray, cells: np.ndarray) -> None:
        start = 0
        for kind, block in self.mesh.cells.items():
            here = (start <= cells) & (cells < start + len(block))
            which, nodes = points[here], block[cells[here] - start]
            start += len(block)
            weights, gap = _project(ELEMENTS[kind], self.mesh.points[nodes], self.x[which])
            np.fmin.at(self.gap, which, gap)
            best = gap == self.gap[which]
            padding = ((0, 0), (0, self.nodes.shape[1] - block.shape[1]))
            self.nodes[which[best]] = np.pad(nodes[best], padding, mode="edge")
            self.weights[which[best]] = np.pad(weights[best], padding)


def _project(element: Element, corners: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions at a point of each cell close to `x`, and the relative gap to it."""
    corners, x = corners - corners[:, :1], x - corners[:, 0]
    xi = np.repeat(element.center, len(x), axis=0)
    for _ in range(1 if element.is_simplex else _NEWTON_STEPS):
        miss = x - np.einsum("pn,pnd->pd", element.values(xi), corners)
        rows = element.gradients(xi).transpose(0, 2, 1) @ corners
        previous, xi = xi, xi + np.einsum("ptd,pd->pt", dual_basis(rows), miss)
        if not element.is_simplex:
            # The map may be singular outside the cell, and at a corner with a straight angle.
            xi = xi.clip(1e-14, 1 - 1e-14)
        if np.abs(xi - previous).max(initial=0) < 1e-13:
            break
    weights = element.values(xi).clip(0)
    weights /= weights.sum(axis=1, keepdims=True)
    miss = x - np.einsum("pn,pnd->pd", weights, corners)
    return weights, np.linalg.norm(miss, axis=1) / np.ptp(corners, axis=1).max(axis=1)
