"""Sparse Jacobians from the matrices of cells, for a function that has `CellMarks` inside.

Cut at the marks, the function is `r(x, z)` with `z = f(y)` in each cell and `y = g(x)`. Its
Jacobian is `r_x + r_z f_y g_x`. Where each `y` is a multiple of one unknown, and each `z` goes into
one equation, `f_y` costs a derivative for each unknown of a cell, and its pattern is known.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.base import PyTree
from difphys.linalg._cell_marks import Group, cut
from difphys.linalg._jacobian import Coloring, agrees, probe
from difphys.linalg._sparse import Pattern, SparseMatrix, add_at, index_array
from difphys.linalg._sparsity import find_structure
from difphys.linalg._trace import Trace


class _Cells(NamedTuple):
    """-1 stands for no equation, or no unknown."""

    equations: np.ndarray  # (outputs of one, cells)
    unknowns: np.ndarray  # (inputs of one, cells)
    coupling: np.ndarray  # (outputs, inputs)


class CellStructure(NamedTuple):
    """Of the whole Jacobian, of its part `r_x`, and of the cells."""

    whole: sp.csr_array
    outer: sp.csr_array
    cells: list[_Cells]


def _stacked(arrays: Sequence[Array]) -> Array:
    """As rows, with the cells along each."""
    return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


def _unstacked(rows: Array, like: Sequence[PyTree]) -> list[Array]:
    parts = zip(jax.lax.split(rows, list(map(_height, like))), like, strict=True)
    return [part.reshape(kind.shape).astype(kind.dtype) for part, kind in parts]


def _height(kind: PyTree) -> int:
    return math.prod(kind.shape[:-1])


def find_cells(function: Callable[..., Array], x: PyTree, *others: PyTree) -> CellStructure | None:
    """The arguments are those of a `Trace`. None if the function cannot be cut so."""
    parts, n = cut(function, x, *others), x.size
    if not parts.groups:
        return None
    inputs, outputs = (
        [list(getattr(g, s).values()) for g in parts.groups] for s in ("inputs", "outputs")
    )
    kinds = [[parts.types[v] for v in own] for own in outputs]
    shapes = [(sum(map(_height, own)), own[0].shape[-1]) for own in kinds]
    ends = np.cumsum([n, *map(math.prod, shapes)])

    def outer(w: Array, *others: PyTree) -> Array:
        x, *free = jnp.split(w, ends[:-1])
        given = dict(enumerate([x, *jax.tree.leaves(others)]))
        values = parts.run(given, [v for own in inputs for v in own])
        gathered = [_stacked([values[v] for v in own]).ravel().astype(w.dtype) for own in inputs]
        for own, like, z, shape in zip(outputs, kinds, free, shapes, strict=True):
            given.update(zip(own, _unstacked(z.reshape(shape), like), strict=True))
        return jnp.concatenate([parts.run(given, [parts.result])[parts.result], *gathered])

    found = find_structure(Trace(outer, jax.ShapeDtypeStruct((int(ends[-1]),), x.dtype), *others))
    if found is None:
        return None
    equations, unknowns = _only(sp.csr_array(found[:n, n:].T)), _only(found[n:, :n])
    if equations is None or unknowns is None:
        return None
    cells, whole = [], found[:n, :n]
    for group, (height, count) in zip(parts.groups, shapes, strict=True):
        coupling = _coupling(group, parts.types)
        rows, equations = np.split(equations, [height * count])
        columns, unknowns = np.split(unknowns, [coupling.shape[1] * count])
        cells.append(_Cells(rows.reshape(-1, count), columns.reshape(-1, count), coupling))
        whole = whole + _structure(cells[-1], n)
    return CellStructure(sp.csr_array(whole), found[:n, :n], cells)


def _only(matrix: sp.csr_array) -> np.ndarray | None:
    """The column of each row's one entry."""
    counts = np.diff(matrix.indptr)
    if counts.max() > 1:
        return None
    return np.where(counts > 0, np.pad(matrix.indices, (0, 1))[matrix.indptr[:-1]], -1)


def _coupling(group: Group, types: Sequence[PyTree]) -> np.ndarray:
    def components(variables: dict[int, int], shapes: list[tuple]) -> np.ndarray:
        starts = np.cumsum([0, *(math.prod(shape[1:-1]) for shape in shapes)])
        return np.concatenate(
            [
                np.resize(np.arange(*starts[k : k + 2]), _height(types[v]))
                for k, v in variables.items()
            ]
        )

    columns, rows = map(components, (group.inputs, group.outputs), group.marks.shapes)
    return group.marks.coupling()[np.ix_(rows, columns)]


def _structure(cells: _Cells, n: int) -> sp.csr_array:
    def incidence(table: np.ndarray) -> sp.csr_array:
        cell = np.nonzero(table >= 0)[1]
        return sp.csr_array(
            (np.ones(len(cell), bool), (cell, table[table >= 0])), (table.shape[1], n)
        )

    kinds, kind = np.unique(cells.coupling, axis=1, return_inverse=True)
    products = (
        incidence(cells.equations[coupled]).T.tocsr() @ incidence(cells.unknowns[kind == k])
        for k, coupled in enumerate(kinds.T)
    )
    return sum(products, sp.csr_array((n, n), dtype=bool))


class Cellwise(eqx.Module):
    """Takes the place of a `Coloring`.

    Args:
        structure: from `find_cells`.
        outer: for its part `r_x`, with all that may be added to the function later.
    """

    pattern: Pattern
    outer: Coloring
    places: Array  # of the outer part's entries
    targets: tuple[Array, ...]  # of each group, (inputs, outputs, cells); past the end if none

    def __init__(self, structure: CellStructure, outer: Coloring):
        self.pattern, self.outer = (
            Pattern.from_scipy(structure.whole + outer.pattern.to_scipy()),
            outer,
        )
        numbers, nnz = self.pattern.to_scipy(), self.pattern.nnz
        numbers.data = np.arange(nnz, dtype=np.int32)
        self.places = index_array(
            numbers[np.asarray(outer.pattern.rows), np.asarray(outer.pattern.columns)]
        )
        targets = []
        for equations, unknowns, coupling in structure.cells:
            table = np.full((len(unknowns), *equations.shape), nnz, np.int32)
            for own, columns, coupled in zip(table, unknowns, coupling.T, strict=True):
                if (used := (equations >= 0) & (columns >= 0) & coupled[:, None]).any():
                    own[used] = numbers[equations[used], np.broadcast_to(columns, used.shape)[used]]
            targets.append(index_array(table))
        self.targets = tuple(targets)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple[SparseMatrix, Array]:
        """The Jacobian at `x`, and whether it matches a derivative in a random direction."""
        parts = cut(function, x)
        groups, at = parts.groups[: len(self.targets)], parts.run({0: x}, [parts.result])
        fixed = {v: value for v, value in at.items() if v not in parts.varying}

        def between(starts: Sequence[dict[int, int]], ends: dict[int, int]) -> Callable:
            def part(*stacks: Array) -> Array:
                given = dict(fixed)
                for own, rows in zip(starts, stacks, strict=True):
                    like = [parts.types[v] for v in own.values()]
                    given.update(zip(own.values(), _unstacked(rows, like), strict=True))
                values = parts.run(given, list(ends.values()))
                return _stacked([values[v] for v in ends.values()])

            return part

        def outer(x: Array, z: list[Array]) -> Array:
            rest = between([{0: 0}, *(group.outputs for group in groups)], {0: parts.result})
            return rest(x[None], *z)[0]

        z = [_stacked([at[v] for v in group.outputs.values()]) for group in groups]
        weights = jax.vjp(lambda z: outer(x, z), z)[1](jnp.ones_like(x))[0]
        direct = self.outer.assemble(lambda x: outer(x, z), x)[0].values
        values = add_at(jnp.zeros(self.pattern.nnz + 1, x.dtype), self.places, direct)
        direction, changes = probe(x), []
        for group, targets, weight in zip(groups, self.targets, weights, strict=True):
            y, gather = jax.linearize(between([{0: 0}], group.inputs), x[None])
            product = jax.linearize(between([group.inputs], group.outputs), y)[1]
            scales = gather(jnp.ones_like(x)[None]), weight
            values, change = _add_cells(values, targets, product, *scales, gather(direction[None]))
            changes.append(change)
        matrix = SparseMatrix(self.pattern, values[:-1])
        return matrix, agrees(matrix, direction, jax.jvp(outer, (x, z), (direction, changes))[1])


def _add_cells(
    values: Array, targets: Array, product: Callable, inner: Array, outer: Array, extra: Array
) -> tuple[Array, Array]:
    """Adds the cells' matrices, scaled on both sides. The loop's last turn multiplies `extra`."""
    count = len(targets)

    def add_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        column = product(jnp.where(k == count, extra, inner * (jnp.arange(count) == k)[:, None]))
        places = jnp.where(k == count, len(values) - 1, targets[jnp.minimum(k, count - 1)])
        return add_at(
            carry[0], places.ravel(), (outer * column).ravel().astype(values.dtype)
        ), column

    return jax.lax.fori_loop(0, count + 1, add_column, (values, jnp.zeros_like(outer)))
