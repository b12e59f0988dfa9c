"""A weak form on one patch: a block of cells or of facets, or the two sides of inner facets."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import AnyArray, PyTree
from difphys.errors import InputError
from difphys.fem._block import Block, combine
from difphys.fem._coupling import with_coupling
from difphys.fem._elements import Element, Lagrange, basis_of
from difphys.fem._fields import Coefficient, Field, TwoSided
from difphys.fem._forms import Reads, is_field, with_parts
from difphys.fem._numbering import Numbering
from difphys.fem._rules import Rule
from difphys.linalg import CellMarks, Nodes, take

Patch = tuple[Block, ...]


def gather(values: Array, nodes: AnyArray) -> Array:
    """Nodal values in each cell, as (nodes of one, *components, cells)."""
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(float)
    return jnp.moveaxis(take(values, nodes), 1, -1)


def in_a_row(local: Array) -> Array:
    """From (nodes of one, ..., cells) to one leading axis."""
    return jnp.moveaxis(local, -1, 1).reshape(-1, *local.shape[1:-1])


def at_places(block: Block, field: Coefficient, xi: np.ndarray) -> Array:
    """A field at these reference points of each cell, as (points, *components, cells)."""
    if field.numbering is None:
        raise InputError("This needs a field, as from `fem.per_node`.")
    table = basis_of(field.numbering.element, block.rule.shape.cell).values(xi)
    nodes = block.of_cells(field.numbering.nodes[block.number])
    return combine(table[..., None], gather(field.values, nodes))


def _joined(fields: Sequence[Field]) -> Field | TwoSided:
    return fields[0] if len(fields) == 1 else TwoSided(*fields)


def sample(patch: Patch, coefficient: Coefficient, skipped: int, marks: CellMarks | None) -> PyTree:
    """At the quadrature points, of which earlier patches have `skipped` so many."""
    values, numbering, first = coefficient.values, coefficient.numbering, patch[0]
    if numbering is not None:
        local = [gather(values, block.nodes(numbering)) for block in patch]
        if marks is not None:
            local = [
                marks.input(local[0], _nodes(numbering.element, first.rule, len(first.origin)))
            ]
        pairs = zip(patch, local, strict=True)
        return _joined([b.field(numbering.element, own, b.positions()) for b, own in pairs])
    if coefficient.per == "quadrature point":
        own = values[skipped : skipped + first.weights.size]
        return jnp.moveaxis(own.reshape(first.size, -1, *values.shape[1:]), 0, -1)
    sides = [
        b.per_cell(values)
        if coefficient.per == "cell"
        else jnp.moveaxis(take(values, b.region), 0, -1)
        for b in patch
    ]
    return (sides[0] if len(sides) == 1 else jnp.stack(sides))[None]


def at_one_point(samples: PyTree) -> PyTree:
    """The shapes that a form sees."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:-1], a.dtype), samples)


def evaluate(patch: Patch, function: Callable[..., PyTree], *samples: PyTree) -> PyTree:
    """Apply a pointwise function everywhere, giving (points, *its shape, cells)."""
    num_points, num_cells = patch[0].weights.shape
    # What is constant on a cell is not mapped over the points, so it is computed only once.
    axes = jax.tree.map(lambda a: 0 if len(a) > 1 else None, samples)
    samples = jax.tree.map(lambda a: a if len(a) > 1 else a[0], samples)
    in_cells = jax.vmap(function, -1, -1, axis_size=num_cells)
    # A product of a few numbers gains nothing from an accelerator's rounding.
    with jax.default_matmul_precision("highest"):
        return jax.vmap(in_cells, axes, axis_size=num_points)(*samples)


def local_residuals(
    patch: Patch,
    numberings: Sequence[Numbering],
    form: Callable[..., Array],
    reads: Sequence[Reads],
    whole: Sequence[bool],
    u: PyTree,
    samples: Sequence[PyTree],
    marks: CellMarks | None = None,
) -> list[Array]:
    """For each field of `u` and each side, the integrals with the cells' shape functions."""

    def factors(u: PyTree, *rest: PyTree) -> list[tuple]:
        # The form is linear in v, so its derivatives are the factors of v's value and gradient.
        zeros = [
            tuple(jnp.zeros(part.shape, f.x.dtype) for part in (f.value, f.grad, f.grad))
            for f in jax.tree.leaves(u, is_field)
        ]
        value, pull_back = jax.vjp(lambda parts: form(u, with_parts(u, parts), *rest), zeros)
        one = jnp.ones_like(value)
        if not jnp.iscomplexobj(value):
            return pull_back(one)[0]
        return jax.tree.map(jax.lax.complex, pull_back(one)[0], pull_back(-1j * one)[0])

    tests = [numbering.element for numbering in numberings], reads, whole
    if marks is None:
        return _tested(patch, evaluate(patch, factors, u, *samples), *tests)
    # Then the coupling needs no second run of the form.
    run, constants, marks.coupling = with_coupling(factors, at_one_point((u, *samples)))
    others = [None if is_field(own) else own for own in samples]
    marks.keep(functools.partial(_again, run, marks.nodes, tests), (patch[0], others), constants)
    found = evaluate(patch, functools.partial(run, constants), u, *samples)
    return list(map(marks.output, _tested(patch, found, *tests)))


def _tested(
    patch: Patch,
    found: list,
    elements: list[Element],
    reads: Sequence[Reads],
    whole: Sequence[bool],
) -> list[Array]:
    parts = zip(itertools.product(elements, patch), found, reads, whole, strict=True)
    return [block.test(element, own, read, wide) for (element, block), own, read, wide in parts]


def _again(
    run: Callable,
    nodes: list[Nodes],
    tests: tuple,
    nodal: list[Array],
    data: tuple,
    constants: list,
) -> list[Array]:
    """The work on the cells, from what the marks have kept of any number of them."""
    (block, others), count = data, len(tests[0])
    pairs = zip(nodes, nodal, strict=True)
    fields = iter([block.field(kind.element, own, block.positions()) for kind, own in pairs])
    u = tuple(itertools.islice(fields, count))
    samples = [next(fields) if own is None else own for own in others]
    found = evaluate(
        (block,), functools.partial(run, constants), u if count > 1 else u[0], *samples
    )
    return _tested((block,), found, *tests)


@functools.lru_cache(maxsize=64)
def _nodes(element: Element, rule: Rule, dim: int) -> Nodes:
    xi = basis_of(element, rule.shape.cell).nodes
    weights = basis_of(Lagrange(1), rule.shape.cell).values(xi)
    has_corners = np.isclose(weights.max(axis=0), 1).all()
    is_higher = element.continuous and has_corners and len(weights) > weights.shape[1]

    def points(data: tuple[Block, list]) -> Array:
        return data[0].origin + combine(rule.shape.basis.values(xi)[..., None], data[0].offsets)

    return Nodes(element, dim, points, weights if is_higher else None)


def unknowns(
    patch: Patch, numberings: Sequence[Numbering], shapes: Sequence[tuple[int, ...]], whole: bool
) -> list[np.ndarray]:
    """For each field and each side, where its values lie in the raveled state."""
    found, start = [], 0
    for numbering, shape in zip(numberings, shapes, strict=True):
        places = start + np.arange(numbering.size * np.prod(shape, dtype=int)).reshape(-1, *shape)
        start += places.size
        found += [np.moveaxis(places[np.asarray(b.nodes(numbering, whole))], 1, -1) for b in patch]
    return found


def fields_from(patch: Patch, numberings: Sequence[Numbering], local: Sequence[Array]) -> PyTree:
    """What a form takes for `u`, from values that are laid out as `unknowns` says."""
    parts = iter(local)
    fields = tuple(
        _joined([b.field(numbering.element, next(parts), b.positions()) for b in patch])
        for numbering in numberings
    )
    return fields if len(fields) > 1 else fields[0]


def local_matrices(residuals: Callable[[list[Array]], list[Array]], zeros: list[Array]) -> Array:
    """The matrix of each cell, as (trial, test, cells)."""
    cells = zeros[0].shape[-1]
    ends = np.cumsum([zero.size // cells for zero in zeros])

    def column(unit: Array) -> Array:
        pieces = zip(zeros, jnp.split(unit, ends[:-1]), strict=True)
        change = [zero + piece.reshape(*zero.shape[:-1], 1) for zero, piece in pieces]
        # Differentiating leaves out the terms of the form that do not depend on u.
        images = jax.jvp(residuals, (zeros,), (change,))[1]
        return jnp.concatenate([image.reshape(-1, cells) for image in images])

    return jax.vmap(column)(jnp.eye(ends[-1], dtype=zeros[0].dtype))
