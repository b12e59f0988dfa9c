"""Quadrature on the cells of one type.

Arrays have the cell axis last and sums over the few nodes, points or axes of a cell are written
out, because that is what XLA fuses into vectorized loops.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree
from difphys.fem._coefficients import Coefficient, Field
from difphys.fem._elements import ELEMENTS
from difphys.fem._geometry import dual_basis, measure, tangents
from difphys.fem._mesh import Mesh
from difphys.fem._sides import cell_sides
from difphys.linalg import index_array, take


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
    shapes: Array  # (nodes of one, points, cells or 1)
    gradients: Array  # (nodes of one, points or 1, dim, cells)
    weights: Array  # (points, cells)
    normals: Array | None = None  # (points or 1, dim, cells)
    # The same facets with all nodes of their cells, which the part of a gradient along the normal
    # needs. The facets' own `gradients` are tangential.
    whole: "Block | None" = None

    @classmethod
    def of(cls, mesh: Mesh, kind: str, nodes: np.ndarray, cell: np.ndarray, degree: int) -> "Block":
        element = ELEMENTS[kind]
        xi, weights = element.quadrature(degree)
        rows = tangents(element, mesh.points[nodes], xi)
        block = cls(
            index_array(nodes.T),
            index_array(cell),
            index_array(np.searchsorted(mesh.labels, mesh.regions[cell])),
            float_array(element.values(xi).T[..., None]),
            float_array((element.gradients(xi) @ dual_basis(rows)).transpose(2, 1, 3, 0)),
            float_array((weights * measure(rows)).T),
        )
        if element.dim == mesh.cell_dim:
            return block
        sides = cell_sides(mesh, nodes, cell, element.values(xi), rows)
        block = dataclasses.replace(block, normals=float_array(sides.normals.transpose(1, 2, 0)))
        whole = dataclasses.replace(
            block,
            nodes=index_array(sides.nodes.T),
            shapes=float_array(sides.shapes.T),
            gradients=float_array(sides.gradients.transpose(2, 1, 3, 0)),
        )
        return dataclasses.replace(block, whole=whole)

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
            field = self.field(self.gather(coefficient.values), points)
            if self.whole is None:
                return field
            grad = self.whole.field(self.whole.gather(coefficient.values), points).grad
            return Field(field.value, grad, field.x, field.normal, field.grad)
        index = self.cell if coefficient.per == "cell" else self.region
        return jnp.moveaxis(take(coefficient.values, index), 0, -1)[None]

    def evaluate(self, function: Callable[..., PyTree], *samples: Field | Array) -> Array:
        """Apply a pointwise function everywhere, giving (points, *its shape, cells)."""
        num_points, num_cells = self.weights.shape
        # What is constant on a cell is not mapped over the points, so it is computed only once.
        axes = jax.tree.map(lambda a: 0 if len(a) > 1 else None, samples)
        samples = jax.tree.map(lambda a: a if len(a) > 1 else a[0], samples)
        in_cells = jax.vmap(function, -1, -1, axis_size=num_cells)
        # A product of a few numbers gains nothing from an accelerator's rounding.
        with jax.default_matmul_precision("highest"):
            return jax.vmap(in_cells, axes, axis_size=num_points)(*samples)

    def integrals(self, integrand: Array) -> Array:
        """The integral over each cell."""
        return _total(w * f for w, f in zip(self.weights, integrand, strict=True))

    def test(self, form: Callable[..., PyTree], *samples: Field | Array) -> list[Array]:
        """The integrals of `form` with each corner's shape function, as (*components, cells).

        The first sample is the field `u`.
        """

        def factors(u: Field, *rest: object) -> tuple[Array, Array]:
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
        self, form: Callable[..., PyTree], shape: tuple[int, ...], points: Array, *samples: PyTree
    ) -> Array:
        """The matrix of each cell for a field of this shape, with the trial function first."""
        zero = jnp.zeros((len(self.nodes), *shape, len(self.cell)), self.weights.dtype)

        def local(u: Array) -> Array:
            return jnp.stack(self.test(form, self.field(list(u), points), *samples))

        def column(unit: Array) -> Array:
            # Differentiating leaves out the terms of the form that do not depend on u.
            return jax.jvp(local, (zero,), (zero + unit.reshape(*zero.shape[:-1], 1),))[1]

        return jax.vmap(column)(jnp.eye(zero.size // len(self.cell), dtype=zero.dtype))
