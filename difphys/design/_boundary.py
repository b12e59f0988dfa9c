"""On the host: which nodes of a boundary move, in which direction, and by which parameters."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from jax import Array
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from difphys import fem
from difphys.base import kernel
from difphys.errors import InputError

Where = str | Sequence[str] | Callable[[np.ndarray], ArrayLike] | None
_SMOOTHING = 0.25, 0.1, 0.04, 0.01  # of the boundary's extent
_OUTWARD = 0.5  # the least cosine between a smoothed normal and the true one


class MovingBoundary:
    """Its ends, where it meets a part that neither moves nor slides, stay.

    Attributes:
        nodes: those of the space that lie on it.
        free: which of those move.
        held: (all nodes, dim), the displacements that the extension is given.
    """

    def __init__(self, space: fem.Space, where: Where, sliding: Where):
        self._points, part = np.asarray(space.points, float), fem.Boundary(space, where)
        mass = _mass(part)
        self.nodes = np.flatnonzero(mass.diagonal() > 0)
        self._mass = mass[self.nodes][:, self.nodes]
        stiffness = part.matrix(_along).to_scipy().astype(float)
        self._stiffness = stiffness[self.nodes][:, self.nodes]
        self._normals = np.asarray(_normals(part, space.zeros(space.dim)), float)[self.nodes]
        self._extent = np.linalg.norm(np.ptp(self._points[self.nodes], axis=0))
        whole = _mass(fem.Boundary(space)).diagonal()
        rest, self._guided = whole - mass.diagonal(), np.zeros(self._points.shape, bool)
        if sliding is not None:
            wall = fem.Boundary(space, sliding)
            rest, self._guided = rest - _mass(wall).diagonal(), _across(wall, space)
        stays = rest > 1e-4 * whole
        self.free, self.held = ~stays[self.nodes], self._guided | stays[:, None]
        self.held[self.nodes] = True
        if not self.free.any():
            raise InputError("The chosen boundary has no node that can move.")

    def directions(self, given: Callable[[np.ndarray], ArrayLike] | None) -> np.ndarray:
        """Of length one. The normal is smoothed as far as it still points outward."""
        if given is not None:
            points = self._points[self.nodes].T
            found = np.asarray(given(points.copy()), float)
            found = found[:, None] if found.shape == points.shape[:1] else found
            if found.shape not in (points.shape, (len(points), 1)) or not np.isfinite(found).all():
                raise InputError("`direction` takes and returns coordinates of shape (dim, nodes).")
            return self._unit(np.broadcast_to(found, points.shape).T)
        true = self._smoothed(0)
        for length in _SMOOTHING:
            smooth = self._smoothed(length * self._extent)
            if np.sum(smooth * true, axis=1)[self.free].min() >= _OUTWARD:
                return smooth
        return true

    def _smoothed(self, length: float) -> np.ndarray:
        matrix = sp.csc_array(self._mass + length**2 * self._stiffness)
        return self._unit(splu(matrix).solve(self._normals))

    def _unit(self, vectors: np.ndarray) -> np.ndarray:
        vectors = np.where(self._guided[self.nodes], 0, vectors)
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not sizes[self.free].all():
            raise InputError("A node of the boundary has no direction in which to move.")
        return vectors / np.where(sizes > 0, sizes, 1)

    def amplitudes(self, controls: ArrayLike | None) -> tuple[sp.csr_array, np.ndarray]:
        """How far each node moves for each parameter, and where those lie. Between control points
        it is the spline of least bending along the boundary."""
        movable, points = np.flatnonzero(self.free), self._points[self.nodes]
        identity = sp.eye_array(len(points), format="csr")
        if controls is None:
            return identity[:, movable], points[movable]
        controls = np.asarray(controls, float)
        if controls.shape[1:] != points.shape[1:] or not (
            controls.size and np.isfinite(controls).all()
        ):
            raise InputError(f"The control points need the shape (points, {points.shape[1]}).")
        chosen = movable[KDTree(points[movable]).query(controls)[1]]
        if len(set(chosen)) < len(chosen):
            raise InputError("Two control points are nearest to one node. Give fewer, or refine.")
        others, weights = np.setdiff1d(movable, chosen), self._mass.diagonal()
        bending = self._stiffness @ sp.diags_array(1 / weights) @ self._stiffness
        # A piece of the boundary that has no control point stays.
        bending = sp.csr_array(bending + sp.diags_array(1e-3 * weights / self._extent**4))
        result = identity[:, chosen].toarray()
        if len(others):
            solver = splu(sp.csc_array(bending[others][:, others]))
            result[others] = -solver.solve(bending[others][:, chosen].toarray())
        return sp.csr_array(result), points[chosen]


def _mass(part: fem.Boundary) -> sp.csr_array:
    return part.mass_matrix().to_scipy().astype(float)


def _along(u: fem.Field, v: fem.Field) -> Array:
    return u.tangential_grad @ v.tangential_grad


@kernel
def _normals(part: fem.Boundary, zeros: Array) -> Array:
    return part.residual(lambda u, v: u.normal @ v.value, zeros)


@kernel
def _squared_normals(part: fem.Boundary, zeros: Array) -> tuple[Array, Array]:
    oblique = part.integrate(lambda u: abs(u.normal).sum() - 1, fem.per_node(zeros))
    weights = part.residual(lambda u, v: u.normal**2 @ v.value, zeros)
    return weights, oblique / part.integrate(lambda: 1.0)


def _across(wall: fem.Boundary, space: fem.Space) -> np.ndarray:
    """For each node, the components that would take it off the wall."""
    weights, oblique = map(np.asarray, _squared_normals(wall, space.zeros(space.dim)))
    if oblique > 1e-4:
        raise InputError("A sliding boundary must consist of planes across the coordinate axes.")
    mass = _mass(wall)
    # The corners of quadratic triangles have no weight, and take it from their neighbors.
    weights = (
        abs(weights) if space.element.degree == 1 else abs(mass) @ abs(weights) / abs(mass).max()
    )
    return weights > 1e-2 * weights.max(axis=1, keepdims=True)
