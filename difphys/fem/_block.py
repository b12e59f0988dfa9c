"""Quadrature on the cells of one kind, or on facets of such cells.

Arrays have the cell axis last. Sums over a few nodes, points or axes are written out, because that
is what XLA fuses into vectorized loops; longer ones are products with a table.
"""

import dataclasses
from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import AnyArray, is_concrete, namespace
from difphys.fem._elements import Element
from difphys.fem._fields import Field
from difphys.fem._forms import Reads
from difphys.fem._geometry import dual_basis, folds, measure, oriented_measure, probing_points
from difphys.fem._mesh import Mesh
from difphys.fem._numbering import Numbering
from difphys.fem._rules import Rule, tabulate
from difphys.linalg import index_array, take

_UNROLLED = 4


def float_array(values: AnyArray) -> Array:
    """Move host values to the device, as a concrete array even while a trace is running."""
    if isinstance(values, Array):
        return values
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(values))


def total(terms: Iterable[Array]) -> Array:
    return reduce(add, terms)


def spread(array: AnyArray, rank: int) -> AnyArray:
    """Insert axes for a field's components after the leading axis."""
    return array.reshape(len(array), *(1,) * rank, *array.shape[1:])


def _linear(factors: list[float], terms: Array | list[Array]) -> Array:
    """Most of those in the tables of linear elements are 0 or 1."""
    parts = [terms[k] if a == 1 else a * terms[k] for k, a in enumerate(factors) if a]
    return total(parts) if parts else jnp.zeros_like(terms[0])


def combine(table: AnyArray, terms: Array | list[Array]) -> Array:
    """From (a, b, cells or 1) and (b, ..., cells) to (a, ..., cells)."""
    table = table.astype(jnp.finfo(tree.dtype(terms)).dtype)
    if isinstance(table, np.ndarray) and table.shape[2] == 1 and max(table.shape) <= _UNROLLED:
        return jnp.stack([_linear(row, terms) for row in table[..., 0].tolist()])
    if len(terms) <= _UNROLLED:
        return total(spread(table[:, b], term.ndim - 1) * term for b, term in enumerate(terms))
    if table.shape[2] == 1:
        return jnp.tensordot(table[..., 0], jnp.asarray(terms), 1, precision="highest")
    return jnp.einsum("abc,b...c->a...c", table, terms, precision="highest")


class Block(eqx.Module):
    """An axis of one point holds what is constant."""

    rule: Rule = eqx.field(static=True)
    number: int = eqx.field(static=True)  # of the kind, among the mesh's
    start: int = eqx.field(static=True)  # the number in the mesh of that kind's first cell
    cell: Array | None  # which of the kind's these are, or which these facets bound; None for all
    placement: Array | None  # (facets,)
    region: Array  # (cells,): the position of the cell's label in `mesh.labels`
    mesh_nodes: Array  # (nodes of one, cells)
    # Relative coordinates keep the digits of a small cell that lies far from the origin.
    origin: Array  # (dim, cells)
    offsets: Array  # (nodes of one, dim, cells)
    inverse: Array  # (points or 1, reference axes, dim, cells): of the Jacobian
    weights: Array  # (points, cells)
    normals: Array | None  # (points or 1, dim, cells)
    live: Array | None = None  # (cells,): 0 for one that only pads a device's part

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        number: int,
        degree: int,
        cell: np.ndarray | None = None,
        facets: np.ndarray | None = None,
    ) -> Self:
        """All cells of a kind; or these `facets`, given by their corners, of a `cell` each."""
        kind, nodes = list(mesh.cells.items())[number]
        start = sum(map(len, list(mesh.cells.values())[:number]))
        rule, placement, chosen = Rule(kind, degree), None, np.arange(len(nodes))
        if cell is not None and facets is not None:
            nodes, chosen = nodes[cell], cell
            local = (facets[:, :, None] == nodes[:, None]).argmax(axis=2)
            placements, placement = np.unique(local, axis=0, return_inverse=True)
            rule = Rule(kind, degree, tuple(map(tuple, placements.tolist())))
        x = mesh.points[nodes].transpose(1, 2, 0)
        region = np.searchsorted(mesh.labels, mesh.regions[start + chosen])
        indices = jax.tree.map(index_array, (cell, placement, region, nodes.T))
        geometry = x[0], x - x[0], *_geometry(rule, placement, x - x[0])
        return cls(rule, number, start, *indices, *jax.tree.map(float_array, geometry))

    @property
    def size(self) -> int:
        return len(self.region)

    def placed(self, origin: Array, offsets: Array) -> tuple[Self, Array]:
        """With its nodes elsewhere; and whether no cell has folded or turned inside out."""
        inverse, weights, normals = _geometry(self.rule, self.placement, offsets)
        slopes = self.rule.shape.basis.gradients(probing_points(self.rule.shape))
        now = oriented_measure(_tangents(slopes, offsets))
        sound = ~folds(now)
        if slopes.shape[2] == len(origin):
            before = oriented_measure(_tangents(slopes[:1], self.offsets))
            sound &= (now[:, 0, 0] > 0) == (before[:, 0, 0] > 0)
        weights = weights if self.live is None else weights * self.live.astype(weights.dtype)
        changes = {"inverse": inverse, "weights": weights, "normals": normals}
        return dataclasses.replace(self, origin=origin, offsets=offsets, **changes), sound.all()

    def void_unless(self, sound: Array | bool) -> Self:
        """All that is computed on it turns NaN, and so do its derivatives."""
        parts = tree.nan_unless(sound, (self.offsets, self.inverse, self.weights))
        return dataclasses.replace(self, offsets=parts[0], inverse=parts[1], weights=parts[2])

    def of_cells(self, array: Array) -> Array:
        """From all cells of the kind on a last axis, to these."""
        return array if self.cell is None else array[..., self.cell]

    def per_cell(self, values: Array) -> Array:
        """From a leading axis for all cells of the mesh, to a last one for these."""
        if self.cell is None:
            return jnp.moveaxis(values[self.start : self.start + self.size], 0, -1)
        return jnp.moveaxis(take(values, self.start + self.cell), 0, -1)

    def _each(self, table: np.ndarray) -> AnyArray:
        """From a last axis of placements to one of cells, unless they all share one."""
        return table if table.shape[-1] == 1 else jnp.asarray(table)[..., self.placement]

    def nodes(self, numbering: Numbering, whole: bool = True) -> AnyArray:
        """(nodes of one, cells). Unless `whole`, only those that matter on a facet."""
        nodes = numbering.nodes[self.number]
        if self.placement is None:
            return self.of_cells(nodes)
        tables = tabulate(numbering.element, self.rule)
        order, cell, placement = (
            tables.order[: None if whole else tables.own],
            self.cell,
            self.placement,
        )
        if is_concrete((nodes, cell)):
            return np.asarray(nodes)[order[:, np.asarray(placement)], np.asarray(cell)]
        return jnp.asarray(nodes)[jnp.asarray(order)[:, placement], cell]

    def positions(self) -> Array:
        """Of the quadrature points, (points, dim, cells)."""
        values = self.rule.shape.basis.values(self.rule.points()[0]).transpose(1, 2, 0)
        return self.origin + combine(self._each(values), self.offsets)

    def field(self, element: Element, local: Array, x: Array) -> Field:
        """From values at the nodes, (nodes of one, *components, cells), to the quadrature points.
        The values may be those of a facet's own nodes alone, if the whole gradient is not read."""
        tables, inverse = tabulate(element, self.rule), self.inverse
        value = combine(self._each(tables.values[:, : tables.own]), local[: tables.own])
        squares = jnp.mean(jnp.sum(inverse**2, axis=2), axis=1)
        grad, tangential = self._gradient(tables.gradients, local), None
        if self.normals is not None:
            tangential = self._along(self._gradient(tables.gradients, local[: tables.own]))
        return Field(value, grad, x, self.normals, tangential, jax.lax.rsqrt(squares))

    def _gradient(self, slopes: np.ndarray, local: Array) -> Array:
        return total(
            combine(self._each(slopes[:, t, : len(local)]), local)[..., None, :]
            * spread(self.inverse[:, t], local.ndim - 2)
            for t in range(slopes.shape[1])
        )

    def _along(self, vectors: Array) -> Array:
        normals = spread(self.normals, vectors.ndim - 3)
        return vectors - normals * jnp.sum(vectors * normals, axis=-2, keepdims=True)

    def integrals(self, integrand: Array) -> Array:
        """The integral over each cell, from (points, ..., cells)."""
        return self._weighted(np.ones((1, len(integrand), 1)), integrand)[0]

    def _weighted(self, table: AnyArray, terms: Array) -> Array:
        """`combine` over the points, with their weights. Few are weighted one by one, or XLA would
        store the products of all."""
        if len(terms) <= _UNROLLED:
            return combine(table, [w * term for w, term in zip(self.weights, terms, strict=True)])
        return combine(table, terms * spread(self.weights, terms.ndim - 2))

    def test(self, element: Element, factors: tuple, reads: Reads, whole: bool) -> Array:
        """The integrals with each shape function, as (nodes of one, *components, cells). The
        `factors` are those of its value, its gradient and its tangential gradient."""
        tables, (source, flux, tangential) = tabulate(element, self.rule), factors
        count, parts = len(tables.order) if whole else tables.own, []
        if reads.value:
            values = tables.values.swapaxes(0, 1)[: tables.own]
            parts.append(self._weighted(self._each(values), source))
        if reads.tangential:
            along = tangential if self.normals is None else self._along(tangential)
            parts.append(self._against_gradients(tables.gradients[:, :, : tables.own], along))
        if reads.grad:
            parts.append(self._against_gradients(tables.gradients, flux))
        if not parts:
            return jnp.zeros((count, *source.shape[1:]), source.dtype)
        rest = [(0, 0)] * (source.ndim - 1)
        return total(
            p if len(p) == count else jnp.pad(p, [(0, count - len(p)), *rest]) for p in parts
        )

    def _against_gradients(self, slopes: np.ndarray, flux: Array) -> Array:
        if len(slopes) == len(self.inverse) == 1:
            flux, axes = self.integrals(flux), range(flux.shape[-2])
            along = [total(flux[..., d, :] * row[d] for d in axes) for row in self.inverse[0]]
            return combine(self._each(slopes[0].swapaxes(0, 1)), along)
        rank = flux.ndim - 3
        flux = flux * spread(self.weights, rank + 1)
        slopes = np.broadcast_to(slopes, (len(flux), *slopes.shape[1:]))
        return total(
            combine(
                self._each(slopes[:, t].swapaxes(0, 1)),
                total(jnp.moveaxis(flux * spread(self.inverse[:, t], rank), -2, 0)),
            )
            for t in range(slopes.shape[1])
        )


def _tangents(slopes: AnyArray, offsets: AnyArray) -> AnyArray:
    """(cells, points, reference axes, dim), from slopes ([cells,] points, nodes, those axes)."""
    formula = "c" * (slopes.ndim - 3) + "qnt,ndc->cqtd"
    if isinstance(offsets, np.ndarray):
        return np.einsum(formula, slopes, offsets, optimize=True)
    return jnp.einsum(formula, slopes.astype(offsets.dtype), offsets, precision="highest")


def _geometry(rule: Rule, placement: AnyArray, offsets: AnyArray) -> tuple[AnyArray, ...]:
    """The inverse Jacobian, the weights and the normals, the last two by Nanson's formula."""
    xp, basis, (xi, weights) = namespace(offsets), rule.shape.basis, rule.points()
    slopes = basis.gradients(xi[:, :1] if basis.is_affine else xi)
    rows = _tangents(slopes[0] if placement is None else xp.asarray(slopes)[placement], offsets)
    inverse, sizes, normals = dual_basis(rows), measure(rows), None
    if placement is not None:
        reference = xp.asarray(rule.normals().astype(offsets.dtype))[placement]
        normals = (reference[:, None, :, None] * inverse).sum(axis=2)
        lengths = xp.linalg.norm(normals, axis=2)
        sizes, normals = sizes * lengths, (normals / lengths[..., None]).transpose(1, 2, 0)
    return inverse.transpose(1, 2, 3, 0), (weights.astype(offsets.dtype) * sizes).T, normals
