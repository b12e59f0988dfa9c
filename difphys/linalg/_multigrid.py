"""Multigrid with a traceable set-up.

The coarse levels come from the pattern alone. Smoothing the prolongation and the Galerkin products
use the values, so they follow the matrix under `jit` and `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys.base import PyTree
from difphys.linalg._coarsening import Level, Shapes, plan_levels
from difphys.linalg._cycle import Stage, pseudo_inverse, v_cycle
from difphys.linalg._product import Pairs
from difphys.linalg._relaxation import inverse_diagonal, spectral_bound
from difphys.linalg._solver import SparseSolver
from difphys.linalg._sparse import Pattern, SparseMatrix

_SMOOTHED_RANGE = 6  # the smoother damps eigenvalues down to the largest over this


class _Values(NamedTuple):
    """Of one level. Each matrix is arranged for products with itself and with its transpose."""

    inverse: Array
    bound: Array
    matrix: tuple[Array, Array]
    prolongation: tuple[Array, Array]


def _as_shapes(shapes: Shapes | None) -> Shapes | None:
    return None if shapes is None else tuple(map(tuple, shapes))


class AMG(SparseSolver):
    """V-cycles with Chebyshev smoothing, for elliptic and parabolic equations.

    Args:
        smoothing_steps: before the coarse correction, and again after it.
        cycles: how many are run.
        shapes: of the arrays that the unknowns were raveled from. Each array is then coarsened by
            itself, as is each component along an axis of up to 4 entries, while the coupling
            between them is kept on all levels. If they are grids of two or more dimensions under a
            short stencil, linear interpolation takes the place of smoothed aggregation.
    """

    smoothing_steps: int = eqx.field(default=2, static=True)
    cycles: int = eqx.field(default=1, static=True, kw_only=True)
    shapes: Shapes | None = eqx.field(default=None, static=True, kw_only=True, converter=_as_shapes)

    def _plan(self, pattern: Pattern) -> tuple[Level, ...]:
        return plan_levels(pattern, self.shapes)

    def factor(self, matrix: Any) -> PyTree:
        levels = []
        for level in self.plan:
            inverse = inverse_diagonal(matrix)
            bound = spectral_bound(matrix, inverse)
            # Dirichlet rows hold a diagonal alone. The smoother solves them, so they stay off
            # coarse grids.
            coupled = matrix.absolute_sums() > jnp.abs(matrix.diagonal())
            weights = level.prolongation.values(matrix, 4 / 3 / bound * inverse, coupled)
            prolongation = SparseMatrix(level.prolongation.pattern, weights)
            levels.append(_Values(inverse, bound, _arrange(matrix), _arrange(prolongation)))
            half_product = _fill(level.half_product, matrix.values, weights)
            matrix = _fill(level.coarse, weights, half_product.values)
        return tuple(levels), pseudo_inverse(matrix.to_dense(), inverse_diagonal(matrix))

    def apply(self, matrix: Any, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        (levels, coarsest), pattern, stages = factors, matrix.pattern, []
        for level, values in zip(self.plan, levels, strict=True):
            restrict, prolong = (
                _product(level.prolongation.pattern, values.prolongation, t) for t in (True, False)
            )
            # Where the diagonal dominates, Gershgorin's discs bound the spectrum from below too.
            bounds = jnp.maximum(values.bound / _SMOOTHED_RANGE, 2 - values.bound), values.bound
            product, pattern = _product(pattern, values.matrix, transpose), level.coarse[0]
            stages.append(Stage(product, values.inverse, bounds, restrict, prolong))
        last = coarsest.T if transpose else coarsest
        cycle = functools.partial(v_cycle, stages, last, self.smoothing_steps, rhs)
        if self.cycles == 1:
            return cycle()
        return jax.lax.fori_loop(0, self.cycles, lambda _, x: cycle(x), jnp.zeros_like(rhs))


def _arrange(matrix: SparseMatrix) -> tuple[Array, Array]:
    by_row, by_column = (matrix.pattern.layout(t).arrange(matrix.values) for t in (False, True))
    return by_row, by_column


def _product(pattern: Pattern, arranged: tuple, transpose: bool) -> Callable[[Array], Array]:
    return functools.partial(pattern.layout(transpose).times, arranged[transpose])


def _fill(product: tuple[Pattern, Pairs], left: Array, right: Array) -> SparseMatrix:
    pattern, pairs = product
    return SparseMatrix(pattern, pairs.multiply(left, right, pattern.nnz))
