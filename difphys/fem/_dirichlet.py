"""Prescribed values at some of the nodes."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.errors import InputError
from difphys.fem._block import float_array, spread
from difphys.fem._domain import Domain, numbering_of
from difphys.fem._fields import Coefficient, at_points, user_array
from difphys.fem._mesh import Mesh
from difphys.fem._selection import Where
from difphys.fem._space import Space
from difphys.linalg import index_array


class Condition(eqx.Module):
    """What `Dirichlet` and the conditions of mixed spaces have in common."""

    @abc.abstractmethod
    def impose(self, u: PyTree, values: PyTree = 0.0) -> PyTree:
        """`u` with the fixed unknowns set to `values`."""

    def residual(
        self, function: Callable[[PyTree], PyTree], u: PyTree, values: PyTree = 0.0
    ) -> PyTree:
        """The residual `function(u)` under the condition, with `u - values` in the fixed rows.

        `function` sees the prescribed values in place of the fixed unknowns. That clears their
        columns of the Jacobian as well as their rows, so that a symmetric one stays symmetric.
        """
        imposed = self.impose(u, values)
        return self.impose(function(imposed), self._difference(u, imposed))

    def reaction(self, function: Callable[[PyTree], PyTree], u: PyTree) -> PyTree:
        """`function(u)` at the fixed unknowns, and zero elsewhere.

        At a solution these are the nodal forces with which the condition holds it, or the flows
        that enter there. Their sum is the whole force, and converges faster than `u.grad` does.
        """
        forces = function(u)
        return self._difference(forces, self.impose(forces))

    def _difference(self, given: PyTree, arrays: PyTree) -> PyTree:
        given = tuple(given) if isinstance(arrays, tuple) else given
        return jax.tree.map(lambda a, b: user_array(b) - a, arrays, given)


class Dirichlet(Condition):
    """The unknowns that a Dirichlet condition fixes. Their values are given when it is applied.

    `a | b` fixes the unknowns of both.

    Args:
        space: A `Space`; a mesh stands for its first-order one.
        where: One or several names of `mesh.boundaries`; or a predicate on coordinates of shape
            (dim, nodes), which picks every node that meets it, also inside the mesh, and all nodes
            of an outer facet whose corners do; by default the outer boundary.
        components: For a vector field, a boolean for each component: whether it is fixed. By
            default all are.
    """

    _fixed: Array  # (nodes,) or (nodes, components), 1 where fixed
    _points: Array  # of each node; a free one has those of a fixed one, where a function is defined

    def __init__(
        self, space: Mesh | Domain, where: Where = None, components: Sequence[bool] | None = None
    ):
        chosen = np.asarray(True if components is None else components)
        if chosen.dtype != bool or chosen.ndim > 1:
            raise InputError(f"`components` needs one boolean per component, not {components}.")
        numbering = numbering_of(space)
        layout = numbering.layout("A `Dirichlet`")
        if not len(nodes := layout.merged[layout.select(where)]):
            raise InputError("The chosen boundary holds no node of the mesh.")
        fixed, source = (
            np.zeros((numbering.size, *chosen.shape), bool),
            np.full(numbering.size, nodes[0]),
        )
        fixed[nodes], source[nodes] = chosen, nodes
        self._fixed = index_array(fixed)
        if isinstance(space, Space) and space._is_moved:
            self._points = space.points[source]
        else:
            self._points = float_array(layout.points[layout.first[source]])

    @property
    def fixed(self) -> Array:
        """Whether each unknown is fixed: (nodes,), or (nodes, components) if those were chosen."""
        return self._fixed > 0

    def __or__(self, other: "Dirichlet") -> "Dirichlet":
        if len(self._fixed) != len(other._fixed):
            raise InputError("The two conditions are for different spaces.")
        mine = self._fixed.reshape(len(self._fixed), -1).any(axis=1, keepdims=True)
        parts = (self._fixed.T | other._fixed.T).T, jnp.where(mine, self._points, other._points)
        return eqx.tree_at(lambda d: (d._fixed, d._points), self, parts)

    def impose(self, u: PyTree, values: PyTree = 0.0) -> Array:
        """`u` with the fixed unknowns set to `values`.

        The values are a scalar, one for each component, a whole field, or a function of one
        position (dim,).
        """
        if isinstance(u, tuple) and all(map(np.ndim, u)):
            raise InputError("This condition is for one field; for several, use `Mixed.dirichlet`.")
        if isinstance(values, Coefficient):
            raise InputError("The values are a plain array; get it by `space.interpolate(field)`.")
        u = user_array(u)
        if u.shape[: self._fixed.ndim] != self._fixed.shape:
            raise InputError(
                f"The condition is for a field of shape {self._fixed.shape}, not {u.shape}."
            )
        if callable(values):
            values = at_points(values, self._points)
            values = spread(values, max(u.ndim - values.ndim, 0))
        values = user_array(values)
        dtype = jnp.result_type(u, 1j if jnp.iscomplexobj(values) else 1.0)
        try:
            values = jnp.broadcast_to(values.astype(dtype), u.shape)
        except ValueError:
            raise InputError(
                f"Values of shape {values.shape} do not fit a field of shape {u.shape}."
            ) from None
        fixed = jnp.expand_dims(self.fixed, tuple(range(self._fixed.ndim, u.ndim)))
        return jnp.where(fixed, values, u.astype(dtype))


class Conditions(Condition):
    """From `Mixed.dirichlet`. It works like a `Dirichlet`, on tuples of fields and of values."""

    parts: tuple[Dirichlet | None, ...]

    def impose(self, u: PyTree, values: PyTree = 0.0) -> tuple[Array, ...]:
        count = len(self.parts)
        if not isinstance(values, tuple | list) and not callable(values) and not np.ndim(values):
            values = (values,) * count
        for name, given in {"state": u, "values": values}.items():
            if not (isinstance(given, tuple | list) and len(given) == count):
                raise InputError(f"The {name} must be a tuple of {count}, with one for each space.")
        return tuple(
            user_array(field) if part is None else part.impose(field, 0.0 if own is None else own)
            for part, field, own in zip(self.parts, u, values, strict=True)
        )
