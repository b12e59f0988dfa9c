"""Incomplete LU factorization without fill, in a multicolor ordering.

Unknowns of one color do not touch, so each color is eliminated and substituted at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.base import PyTree, Scalar
from difphys.linalg._blocks import Pairs
from difphys.linalg._graph import adjacency, color
from difphys.linalg._solver import Operator, SparseSolver
from difphys.linalg._sparse import Pattern, index_array, pad_groups, take, take_or_zero


class _Plan(NamedTuple):
    """For the symmetrized pattern. An index past the end marks padding."""

    source: Array  # each entry's number in the matrix
    column: Array
    mirror: Array  # the entry across the diagonal
    diagonal: Array
    updates: Pairs  # entry (i, j) loses (i, k) (k, j) / (k, k) for each k earlier than both
    rows: Array  # (colors, rows of a color)
    earlier: Array  # (colors, width, rows of a color): the entries left of the diagonal
    later: Array


class ILU(SparseSolver):
    """ILU(0). On a symmetric matrix it is incomplete Cholesky, and may precondition `CG`."""

    def _plan(self, pattern: Pattern) -> _Plan:
        graph = adjacency(pattern)
        full, colors, n = Pattern.from_scipy(graph), color(graph), pattern.shape[0]
        i, j = np.asarray(full.rows), np.asarray(full.columns)
        met = full.numbers()[j]
        first, second = np.repeat(np.arange(len(j)), np.diff(met.indptr)), met.data - 1
        target = full.locate(i[first], j[second])
        keep = (colors[j[first]] < np.minimum(colors[i[first]], colors[j[second]])) & (
            target < full.nnz
        )
        rows = pad_groups(colors, colors.max() + 1, np.arange(n), n).T

        def by_color(entries: np.ndarray) -> Array:
            table = pad_groups(i[entries], n + 1, entries, full.nnz)
            return index_array(table[:, rows].swapaxes(0, 1))

        return _Plan(
            source=index_array(pattern.locate(i, j)),
            column=full.columns,
            mirror=index_array(full.locate(j, i)),
            diagonal=index_array(np.flatnonzero(i == j)),
            updates=Pairs.chunked(first[keep], second[keep], target[keep], full.nnz),
            rows=index_array(rows),
            earlier=by_color(np.flatnonzero(colors[j] < colors[i])),
            later=by_color(np.flatnonzero(colors[j] > colors[i])),
        )

    def factor(self, matrix: Any) -> PyTree:
        """The entries of (D + L) and (D + U), where the matrix is about (D + L) / D (D + U)."""
        plan, original = self.plan, take_or_zero(matrix.values, self.plan.source)

        # Each pass makes one more color final.
        def eliminate(_: Scalar, values: Array) -> Array:
            scaled = values / take(take(values, plan.diagonal), plan.column)
            lost = plan.updates.multiply(scaled[:, None, None], values[:, None, None], len(values))
            return original - lost[:-1, 0, 0]

        return jax.lax.fori_loop(1, len(plan.rows), eliminate, original)

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        plan = self.plan
        values = take(factors, plan.mirror) if transpose else factors
        diagonal = take(values, plan.diagonal)

        def substitute(triangle: Array, b: Array, reverse: bool) -> Array:
            def one_color(x: Array, tables: tuple) -> tuple:
                rows, coefficients, columns = tables
                known = (coefficients * take(x, columns)).sum(axis=0)
                solved = (b.at[rows].get(mode="clip") - known) / diagonal.at[rows].get(mode="clip")
                return x.at[rows].set(solved, mode="drop"), None

            tables = plan.rows, take_or_zero(values, triangle), take_or_zero(plan.column, triangle)
            return jax.lax.scan(one_color, jnp.zeros_like(b), tables, reverse=reverse)[0]

        return substitute(plan.later, diagonal * substitute(plan.earlier, rhs, False), True)
