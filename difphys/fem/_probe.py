"""Values of a field at arbitrary points."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.base import AnyArray, is_concrete
from difphys.errors import InputError
from difphys.fem._block import float_array
from difphys.fem._domain import Domain, numbering_of
from difphys.fem._fields import user_array
from difphys.fem._location import locate_on_host, locate_traced
from difphys.fem._mesh import Mesh
from difphys.fem._space import Space
from difphys.linalg import index_array, take


class Probe(eqx.Module):
    """Points located in a mesh once. `probe(u)` is `u` there, and differentiable.

    It can also be built under a transformation, and is then differentiable in its points and in a
    moved space. A point outside the mesh gives NaN there.

    Args:
        space: A `Space`; a mesh stands for its first-order one.
        points: Coordinates, (..., dim).
        tolerance: How far a point may lie outside a cell, as a share of that cell's extent. Points
            on a curved boundary or surface need more than the default.

    Raises:
        InputError: If a point lies outside the mesh.
    """

    _nodes: Array  # (nodes of a cell, ...)
    _weights: Array
    num_nodes: int = eqx.field(static=True)

    def __init__(self, space: Mesh | Domain, points: ArrayLike, tolerance: float = 1e-6):
        if not isinstance(space, Mesh | Space):
            raise InputError("A `Probe` takes a mesh or one `Space`.")
        numbering, dim = numbering_of(space), space.dim
        x = np.asarray(points, np.float64) if is_concrete(points) else jnp.asarray(points)
        if x.shape[-1:] != (dim,) or (is_concrete(x) and not np.isfinite(x).all()):
            raise InputError(
                f"The points must be finite and have shape (..., {dim}); theirs is {x.shape}."
            )
        flat, moved = x.reshape(-1, dim), isinstance(space, Space) and space._is_moved
        nodes: AnyArray
        weights: AnyArray
        if isinstance(flat, np.ndarray) and numbering.has_layout and not moved:
            nodes, weights = locate_on_host(numbering, flat, tolerance)
        else:
            cells = space if isinstance(space, Space) else Space(space)
            nodes, weights = locate_traced(cells._patches, numbering, flat, tolerance)
        if is_concrete(weights):
            nodes, weights = np.asarray(nodes), np.asarray(weights)
            for point in np.flatnonzero(np.isnan(weights[:, 0]))[:1]:
                position = ", ".join(f"{coordinate:.8g}" for coordinate in flat[point])
                raise InputError(f"Point {point}, at ({position}), lies outside the mesh.")
        nodes, weights = (a.T.reshape(a.shape[1], *x.shape[:-1]) for a in (nodes, weights))
        self._nodes = index_array(nodes) if isinstance(nodes, np.ndarray) else nodes
        self._weights, self.num_nodes = float_array(weights), numbering.size

    def __call__(self, u: ArrayLike) -> Array:
        """Interpolate nodal values (nodes, *components), giving (..., *components)."""
        u = user_array(u)
        if u.shape[:1] != (self.num_nodes,):
            raise InputError(f"The space has {self.num_nodes} nodes, but the field is {u.shape}.")
        weights = self._weights.astype(jnp.finfo(jnp.result_type(u, float)).dtype)
        weights = weights.reshape(weights.shape + (1,) * (u.ndim - 1))
        return (weights * take(u, self._nodes)).sum(axis=0)
