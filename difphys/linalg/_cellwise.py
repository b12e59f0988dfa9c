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
from difphys.linalg._blocks import locate
from difphys.linalg._cell_marks import CellMarks, Group, cut
from difphys.linalg._cell_matrices import cut_at, height, stacked, unstacked
from difphys.linalg._jacobian import Coloring, agrees, probe
from difphys.linalg._sparse import Pattern, SparseMatrix, add_at, index_array
from difphys.linalg._sparsity import find_structure
from difphys.linalg._trace import Trace


class Cells(NamedTuple):
    """Of one group. -1 stands for no equation, or no unknown."""

    equations: np.ndarray  # (outputs of one, cells)
    unknowns: np.ndarray  # (inputs of one, cells)
    coupling: np.ndarray  # (outputs, inputs)
    marks: CellMarks
    varying: tuple[list[int], list[int]]  # the places of its inputs and outputs among the marks


class CellStructure(NamedTuple):
    """Of the Jacobian's part `r_x`, and of the cells."""

    outer: sp.csr_array
    cells: list[Cells]

    def whole(self) -> sp.csr_array:
        parts = (_structure(cells, self.outer.shape[0]) for cells in self.cells)
        return sp.csr_array(sum(parts, self.outer))


def find_cells(function: Callable[..., Array], x: PyTree, *others: PyTree) -> CellStructure | None:
    """The arguments are those of a `Trace`. None if the function cannot be cut so."""
    parts, n = cut(function, x, *others), x.size
    if not parts.groups:
        return None
    inputs, outputs = (
        [list(getattr(g, s).values()) for g in parts.groups] for s in ("inputs", "outputs")
    )
    kinds = [[parts.types[v] for v in own] for own in outputs]
    shapes = [(sum(map(height, own)), own[0].shape[-1]) for own in kinds]
    ends = np.cumsum([n, *map(math.prod, shapes)])

    def outer(w: Array, *others: PyTree) -> Array:
        x, *free = jnp.split(w, ends[:-1])
        given = dict(enumerate([x, *jax.tree.leaves(others)]))
        values = parts.run(given, [v for own in inputs for v in own])
        gathered = [stacked([values[v] for v in own]).ravel().astype(w.dtype) for own in inputs]
        for own, like, z, shape in zip(outputs, kinds, free, shapes, strict=True):
            given.update(zip(own, unstacked(z.reshape(shape), like), strict=True))
        return jnp.concatenate([parts.run(given, [parts.result])[parts.result], *gathered])

    found = find_structure(Trace(outer, jax.ShapeDtypeStruct((int(ends[-1]),), x.dtype), *others))
    if found is None:
        return None
    equations, unknowns = _only(sp.csr_array(found[:n, n:].T)), _only(found[n:, :n])
    if equations is None or unknowns is None:
        return None
    cells = []
    for group, (outputs_of_one, count) in zip(parts.groups, shapes, strict=True):
        coupling = _coupling(group, parts.types)
        rows, equations = np.split(equations, [outputs_of_one * count])
        columns, unknowns = np.split(unknowns, [coupling.shape[1] * count])
        rows, columns = rows.reshape(-1, count), columns.reshape(-1, count)
        varying = list(group.inputs), list(group.outputs)
        cells.append(Cells(rows, columns, coupling, group.marks, varying))
    return CellStructure(found[:n, :n], cells)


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
                np.resize(np.arange(*starts[k : k + 2]), height(types[v]))
                for k, v in variables.items()
            ]
        )

    columns, rows = map(components, (group.inputs, group.outputs), group.marks.shapes)
    return group.marks.coupling()[np.ix_(rows, columns)]


def incidence(table: np.ndarray, size: int) -> sp.csr_array:
    """(cells, `size`), from a table with the cells last."""
    used = table.T >= 0
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(np.int32)
    return sp.csr_array((np.ones(starts[-1], bool), table.T[used], starts), (len(used), size))


def _structure(cells: Cells, n: int) -> sp.csr_array:
    kinds, kind = np.unique(cells.coupling, axis=1, return_inverse=True)
    products = (
        incidence(cells.equations[coupled], n).T.tocsr() @ incidence(cells.unknowns[kind == k], n)
        for k, coupled in enumerate(kinds.T)
    )
    return sum(products, sp.csr_array((n, n), dtype=bool))


class Cellwise(eqx.Module):
    """Takes the place of a `Coloring`.

    Args:
        structure: from `find_cells`, and its `whole()`.
        outer: for its part `r_x`, with all that may be added to the function later.
    """

    pattern: Pattern
    outer: Coloring
    places: Array  # of the outer part's entries
    targets: tuple[Array, ...]  # of each group, (inputs, outputs, cells); past the end if none
    equations: tuple[Array, ...]  # likewise, (outputs, cells)

    def __init__(self, structure: CellStructure, whole: sp.csr_array, outer: Coloring):
        self.pattern, self.outer = Pattern.from_scipy(whole + outer.pattern.to_scipy()), outer
        numbers, direct = self.pattern.numbers(), outer.pattern
        self.places = index_array(
            locate(numbers, np.asarray(direct.rows), np.asarray(direct.columns))
        )
        targets = []
        for equations, unknowns, coupling, *_ in structure.cells:
            table = np.full((len(unknowns), *equations.shape), numbers.nnz, np.int32)
            for own, columns, coupled in zip(table, unknowns, coupling.T, strict=True):
                own[coupled] = locate(numbers, equations[coupled], columns)
            targets.append(index_array(table))
        self.targets = tuple(targets)
        self.equations = tuple(
            index_array(cells.equations % (len(outer.colors) + 1)) for cells in structure.cells
        )

    def matrix(self, values: Array) -> SparseMatrix:
        return SparseMatrix(self.pattern, values)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple[SparseMatrix, Array]:
        """The Jacobian at `x`, and whether it matches a derivative in a random direction."""
        direction = probe(x)
        outer, groups = cut_at(function, x, len(self.targets), direction)
        direct, verified = self.outer.assemble(outer, x)
        values = add_at(jnp.zeros(self.pattern.nnz + 1, x.dtype), self.places, direct.values)
        sums = values, jnp.append(direct.matvec(direction), 0)
        for group, *tables in zip(groups, self.targets, self.equations, strict=True):
            sums = group.fold(_add_cells, sums, tables)
        matrix = self.matrix(sums[0][:-1])
        return matrix, verified & agrees(matrix, direction, sums[1][:-1])


def _add_cells(
    sums: tuple[Array, Array], columns: Array, tables: list[Array]
) -> tuple[Array, Array]:
    """To the entries, and to their product with the direction."""
    columns = columns.astype(sums[0].dtype)
    return (
        add_at(sums[0], tables[0].ravel(), columns[:-1].ravel()),
        add_at(sums[1], tables[1].ravel(), columns[-1].ravel()),
    )
