"""Prescribed values at some of the nodes."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.errors import InputError
from difphys.fem._coefficients import user_array
from difphys.fem._mesh import Mesh
from difphys.fem._selection import Where, select_nodes
from difphys.linalg import index_array


class Dirichlet(eqx.Module):
    """The unknowns that a Dirichlet condition fixes. Their values are given when it is applied.

    `a | b` fixes the unknowns of both.

    Args:
        mesh: The mesh.
        where: One or several names of `mesh.boundaries`; or a predicate on coordinates of shape
            (dim, nodes), which picks every node that meets it, also inside the mesh; by default
            the outer boundary.
        components: For a vector field, a boolean for each component: whether it is fixed. By
            default all are.
    """

    _fixed: Array  # (nodes,) or (nodes, components), 1 where fixed

    def __init__(self, mesh: Mesh, where: Where = None, components: Sequence[bool] | None = None):
        chosen = np.asarray(True if components is None else components)
        if chosen.dtype != bool or chosen.ndim > 1:
            raise InputError(f"`components` needs one boolean per component, not {components}.")
        fixed = np.zeros((mesh.num_nodes, *chosen.shape), dtype=bool)
        fixed[select_nodes(mesh, where)] = chosen
        self._fixed = index_array(fixed)

    @property
    def fixed(self) -> Array:
        """Whether each unknown is fixed: (nodes,), or (nodes, components) if those were chosen."""
        return self._fixed > 0

    def __or__(self, other: "Dirichlet") -> "Dirichlet":
        return eqx.tree_at(lambda d: d._fixed, self, (self._fixed.T | other._fixed.T).T)

    def impose(self, u: ArrayLike, values: ArrayLike = 0.0) -> Array:
        """`u` with the fixed unknowns set to `values`.

        The values broadcast against `u`: a scalar, one for each component, or a whole field.
        """
        u = user_array(u)
        u = u.astype(jnp.result_type(u, float))
        if u.shape[: self._fixed.ndim] != self._fixed.shape:
            raise InputError(
                f"The condition is for a field of shape {self._fixed.shape}, not {u.shape}."
            )
        fixed = jnp.expand_dims(self.fixed, tuple(range(self._fixed.ndim, u.ndim)))
        return jnp.where(fixed, jnp.broadcast_to(user_array(values).astype(u.dtype), u.shape), u)

    def residual(
        self, function: Callable[[Array], Array], u: ArrayLike, values: ArrayLike = 0.0
    ) -> Array:
        """The residual `function(u)` under the condition, with `u - values` in the fixed rows.

        `function` sees the prescribed values in place of the fixed unknowns. That clears their
        columns of the Jacobian as well as their rows, so that a symmetric one stays symmetric.
        """
        imposed = self.impose(u, values)
        return self.impose(function(imposed), user_array(u) - imposed)
