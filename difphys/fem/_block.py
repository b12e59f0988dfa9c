"""Quadrature on the cells of one type.

Arrays have the cell axis last and sums over the few nodes, points or axes of a cell are written
out, because that is what XLA fuses into vectorized loops.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.fem._coefficients import Coefficient, Field
from difphys.fem._elements import ELEMENTS
from difphys.fem._geometry import dual_basis, measure, tangents
from difphys.fem._mesh import Mesh
from difphys.linalg._sparse import index_array, take


def float_array(values: np.ndarray) -> Array:
    """Move host values to the device, as a concrete array even while a trace is running."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(values))


def _total(terms: Iterable[Array]) -> Array:
    return reduce(add, terms)


def _spread(array: Array, rank: int) -> Array:
    """Insert axes for a field's components after the leading axis of quadrature points."""
    return jnp.expand_dims(array, tuple(range(1, 1 + rank)))


class Block(eqx.Module):
    """Cells, or boundary facets, of one type. An axis of one point holds what is constant."""

    nodes: Array  # (nodes of one, cells)
    cell: Array  # (cells,): the number in the mesh of the cell, or of the one that a facet bounds
    region: Array  # (cells,): the position of that cell's label in `mesh.labels`
    shapes: Array  # (nodes of one, points, 1)
    gradients: Array  # (nodes of one, points or 1, dim, cells)
    weights: Array  # (points, cells)
    normals: Array | None  # (points or 1, dim, cells)

    def __init__(self, mesh: Mesh, kind: str, nodes: np.ndarray, cell: np.ndarray, degree: int):
        element, corners = ELEMENTS[kind], mesh.points[nodes]
        xi, weights = element.quadrature(degree)
        rows = tangents(element, corners, xi)
        dual = dual_basis(rows)
        self.nodes, self.cell = index_array(nodes.T), index_array(cell)
        self.region = index_array(np.searchsorted(mesh.labels, mesh.regions[cell]))
        self.shapes = float_array(element.values(xi).T[..., None])
        self.gradients = float_array((element.gradients(xi) @ dual).transpose(2, 1, 3, 0))
        self.weights = float_array((weights * measure(rows)).T)
        self.normals = None
        if element.dim < mesh.cell_dim:
            outward = (corners.mean(axis=1) - mesh.centers[cell])[:, None, :, None]
            normals = (outward - rows.swapaxes(2, 3) @ dual @ outward)[..., 0]
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            self.normals = float_array(normals.transpose(1, 2, 0))

    def gather(self, values: Array) -> list[Array]:
        """Nodal values at each corner, as (*components, cells)."""
        return [jnp.moveaxis(take(values, nodes), 0, -1) for nodes in self.nodes]

    def field(self, local: Sequence[Array], points: Array) -> Field:
        """Interpolate corner values to the quadrature points, which become the leading axis."""
        rank = local[0].ndim - 1
        pairs = zip(self.gradients, local, strict=True)
        grad = _total(_spread(gradient, rank) * u[..., None, :] for gradient, u in pairs)
        x = self._interpolate(self.gather(points))
        return Field(self._interpolate(local), grad, x, self.normals)

    def _interpolate(self, local: Sequence[Array]) -> Array:
        pairs = zip(self.shapes, local, strict=True)
        return _total(_spread(shape, u.ndim - 1) * u for shape, u in pairs)

    def sample(self, coefficient: Coefficient, points: Array) -> Field | Array:
        """A coefficient at the quadrature points."""
        if coefficient.per == "node":
            return self.field(self.gather(coefficient.values), points)
        index = self.cell if coefficient.per == "cell" else self.region
        return jnp.moveaxis(take(coefficient.values, index), 0, -1)[None]

    def evaluate(self, function: Callable[..., Any], *samples: Field | Array) -> Array:
        """Apply a pointwise function everywhere, giving (points, *its shape, cells)."""
        num_points, num_cells = self.weights.shape
        # What is constant on a cell is not mapped over the points, so it is computed only once.
        axes = jax.tree.map(lambda a: 0 if len(a) > 1 else None, samples)
        samples = jax.tree.map(lambda a: a if len(a) > 1 else a[0], samples)
        in_cells = jax.vmap(function, -1, -1, axis_size=num_cells)
        return jax.vmap(in_cells, axes, axis_size=num_points)(*samples)

    def integrals(self, integrand: Array) -> Array:
        """The integral over each cell."""
        return _total(w * f for w, f in zip(self.weights, integrand, strict=True))

    def test(self, form: Callable[..., Any], *samples: Field | Array) -> list[Array]:
        """The integrals of `form` with each corner's shape function, as (*components, cells).

        The first sample is the field `u`.
        """

        def factors(u: Field, *rest: Any) -> tuple[Array, Array]:
            # The form is linear in v, so its derivatives are the factors of v.value and v.grad.
            def integrand(value: Array, grad: Array) -> Array:
                return form(u, Field(value, grad, u.x, u.normal), *rest)

            return jax.grad(integrand, (0, 1))(jnp.zeros_like(u.value), jnp.zeros_like(u.grad))

        source, flux = self.evaluate(factors, *samples)
        rank = source.ndim - 2
        source = source * _spread(self.weights, rank)
        if self.gradients.shape[1] == 1:
            flux = self.integrals(flux)[None]
        else:
            flux = flux * _spread(self.weights, rank + 1)
        return [
            _total(_spread(shape, rank) * source)
            + _total(jnp.moveaxis(_total(_spread(gradient, rank) * flux), -2, 0))
            for shape, gradient in zip(self.shapes, self.gradients, strict=True)
        ]

    def matrices(
        self, form: Callable[..., Any], shape: tuple[int, ...], points: Array, *samples: Any
    ) -> Array:
        """The matrix of each cell for a field of this shape, with the trial function first."""
        zero = jnp.zeros((len(self.nodes), *shape, len(self.cell)), self.weights.dtype)

        def local(u: Array) -> Array:
            return jnp.stack(self.test(form, self.field(list(u), points), *samples))

        def column(unit: Array) -> Array:
            # Differentiating leaves out the terms of the form that do not depend on u.
            return jax.jvp(local, (zero,), (zero + unit.reshape(*zero.shape[:-1], 1),))[1]

        return jax.vmap(column)(jnp.eye(zero.size // len(self.cell), dtype=zero.dtype))
