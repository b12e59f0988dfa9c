"""A mesh that follows its boundary."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from difphys import fem
from difphys.base import PyTree, kernel, on_device
from difphys.core import Constraint
from difphys.design._boundary import MovingBoundary, Where
from difphys.design._extension import FORMS, Energy, Extension, energy_matrix
from difphys.errors import InputError
from difphys.linalg import SparseMatrix, index_array

# Each corner with its neighbors. The edges of a simplex are the same from all its corners.
_FRAMES = {
    "triangle": [[0, 1, 2]],
    "tetra": [[0, 1, 2, 3]],
    "quad": [[k, (k + 1) % 4, (k - 1) % 4] for k in range(4)],
    "hexahedron": [
        [k + up, (k + 1) % 4 + up, (k - 1) % 4 + up, k + 4 - up] for up in (0, 4) for k in range(4)
    ],
}


class Shape(eqx.Module):
    """Turns a vector of parameters into a displacement of the mesh: `space.moved(shape(m))`.

    Each parameter is the distance by which a point of the boundary moves outward. The nodes inside
    follow with the least energy, small cells being stiffer, and the rest of the boundary stays. It
    is a PyTree of arrays, which can be passed as `args`.

    Args:
        mesh: the start, which fills a plane region or a volume.
        where: the part of the boundary that moves, as for `fem.Boundary`; by default all.
        controls: a few points (count, dim) on that part, between which it follows a spline. By
            default each of its nodes has a parameter.
        metric: "h1" or "elasticity", the energy of the extension and of the `inner_product`.
        sliding: a part of the boundary along which nodes may slide, such as a plane of symmetry.
            It must lie across a coordinate axis.
        direction: a function of coordinates (dim, nodes) that gives those in which they move. By
            default it is the normal, smoothed so that nodes beside a corner do not collide.

    Attributes:
        points: where each parameter acts, (parameters, dim).
        inner_product: for `Problem`. It keeps steps smooth, and their number level on finer meshes.
    """

    points: Array
    inner_product: Array | Energy
    _extension: Extension
    _space: fem.Space
    _frames: Array
    _edges: Array  # from the first corner of each frame to the others
    _num_nodes: int = eqx.field(static=True)

    def __init__(
        self,
        mesh: fem.Mesh,
        where: Where = None,
        *,
        controls: ArrayLike | None = None,
        metric: Literal["h1", "elasticity"] = "h1",
        sliding: Where = None,
        direction: Callable[[np.ndarray], ArrayLike] | None = None,
    ):
        if not isinstance(mesh, fem.Mesh) or mesh.cell_dim != mesh.dim or mesh.dim == 1:
            raise InputError("A shape needs a mesh that fills a plane region or a volume.")
        if metric not in FORMS:
            raise InputError(f'The metric is "h1" or "elasticity", not {metric!r}.')
        self._space = space = fem.Space(mesh, order=mesh.order)
        moving = MovingBoundary(space, where, sliding)
        amplitudes, points = moving.amplitudes(controls)
        rows = (mesh.dim * moving.nodes[:, None] + np.arange(mesh.dim)).ravel()
        entries = moving.directions(direction).ravel(), (rows, np.arange(len(rows)) // mesh.dim)
        boundary = sp.csr_array(entries, shape=(moving.held.size, len(moving.nodes))) @ amplitudes
        stiffness, length = mesh.volumes.mean() / mesh.volumes, np.ptp(mesh.points, axis=0).max()
        energy = energy_matrix(space, metric, stiffness, 0.0)
        self._extension = extension = Extension(energy, moving.held.ravel(), boundary)
        # With a little mass, so that a rigid motion has a length too.
        energy = energy_matrix(space, metric, np.ones_like(stiffness), 10 / length**2)
        if extension.table is None:
            self.inner_product = Energy(extension, SparseMatrix.from_scipy(energy))
        else:
            table = np.asarray(extension.table, float)
            self.inner_product = on_device(table.T @ (energy @ table))
        blocks = (cells[:, _FRAMES[kind]] for kind, cells in mesh.corners.items())
        frames = np.concatenate([block.reshape(-1, mesh.dim + 1) for block in blocks])
        self._frames, self._num_nodes = index_array(frames), mesh.num_nodes
        self._edges = on_device(mesh.points[frames[:, 1:]] - mesh.points[frames[:, :1]])
        self.points = on_device(points)

    def zeros(self) -> Array:
        """The parameters of the mesh as it is."""
        return on_device(np.zeros(len(self.points)))

    def __call__(self, m: ArrayLike) -> Array:
        """The displacement, shaped like the mesh's points."""
        if jnp.shape(m) != (len(self.points),):
            raise InputError(f"This shape has {len(self.points)} parameters, not {jnp.shape(m)}.")
        return _displacement(self, jnp.asarray(m, jnp.result_type(m, 0.0)))

    @kernel
    def volume(self, m: ArrayLike) -> Array:
        """Of the moved mesh; in the plane its area."""
        return self._space.moved(self(m)).integrate(lambda: 1.0)

    @kernel
    def centroid(self, m: ArrayLike) -> Array:
        space = self._space.moved(self(m))
        return space.integrate(lambda u: u.x, fem.per_node(space.zeros())) / self.volume(m)

    @kernel
    def jacobians(self, m: ArrayLike) -> Array:
        """The factor by which volume changes, in each simplex and at each corner of other cells. A
        cell is inverted where it is negative."""
        shifts = self(m)[self._frames]
        return _determinant(self._edges + shifts[:, 1:] - shifts[:, :1]) / _determinant(self._edges)

    def keep_volume(self) -> Constraint:
        """At that of the start. Like the next two it is for a problem whose parameters are this
        shape's alone; else write `Constraint(lambda u, m: shape.volume(m["rim"]), ...)`."""
        start = self.volume(self.zeros())
        return Constraint(_volume, start, start, name="volume", args=self)

    def keep_centroid(self) -> Constraint:
        """With the volume kept too, that also holds the centroid of a hole in place."""
        start = self.centroid(self.zeros())
        return Constraint(_centroid, start, start, name="centroid", args=self)

    def keep_cells(self, least: float = 0.1) -> Constraint:
        """No cell shrinks below this share of its volume. No step ever inverts a cell, but without
        this a fit whose optimum would do so stalls short of it."""
        if not 0 < least < 1:
            raise InputError(f"`least` is a share of a volume, from 0 to 1; not {least}.")
        return Constraint(_jacobians, lower=least, name="cells", args=self)


@kernel
def _displacement(shape: Shape, m: Array) -> Array:
    return shape._extension(m).reshape(-1, shape.points.shape[1])[: shape._num_nodes]


def _determinant(edges: Array) -> Array:
    """Written out, since a factorization has no second derivatives where it is singular."""
    if edges.shape[1] == 2:
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return jnp.sum(edges[:, 0] * jnp.cross(edges[:, 1], edges[:, 2]), axis=1)


def _volume(u: PyTree, m: Array, shape: Shape) -> Array:
    return shape.volume(m)


def _centroid(u: PyTree, m: Array, shape: Shape) -> Array:
    return shape.centroid(m)


def _jacobians(u: PyTree, m: Array, shape: Shape) -> Array:
    return shape.jacobians(m)
