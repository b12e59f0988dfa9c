"""Smoothed-aggregation algebraic multigrid with a traceable set-up.

The aggregates come from the pattern alone. Smoothing the prolongation and the Galerkin products
use the values, so they follow the matrix under `jit` and `vmap`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from difphys.linalg._graph import adjacency
from difphys.linalg._product import Pairs, plan_product
from difphys.linalg._relaxation import chebyshev, inverse_diagonal, spectral_bound
from difphys.linalg._solver import SparseSolver
from difphys.linalg._sparse import Pattern, SparseMatrix, take
from difphys.linalg._tree import PyTree

_COARSEST = 100
_SMOOTHED_RANGE = 6  # the smoother damps eigenvalues down to the largest over this


class _Level(NamedTuple):
    members: Array  # the unknowns that belong to an aggregate
    prolongation: tuple[Pattern, Pairs]
    half_product: tuple[Pattern, Pairs]
    coarse: tuple[Pattern, Pairs]


class AMG(SparseSolver):
    """One V-cycle with Chebyshev smoothing, for scalar elliptic and parabolic equations."""

    smoothing_steps: int = eqx.field(default=2, static=True)

    def _plan(self, pattern: Pattern) -> tuple[_Level, ...]:
        from pyamg.aggregation import standard_aggregation  # slow to import

        levels = []
        while pattern.shape[0] > _COARSEST:
            aggregates = standard_aggregation(adjacency(pattern))[0]
            tentative = Pattern.from_scipy(aggregates)
            prolongation = plan_product(pattern, tentative)
            half_product = plan_product(pattern, prolongation[0])
            coarse = plan_product(prolongation[0], half_product[0], transpose=True)
            levels.append(_Level(tentative.rows, prolongation, half_product, coarse))
            pattern = coarse[0]
        return tuple(levels)

    def factor(self, matrix: Any) -> PyTree:
        levels = []
        for level in self.plan:
            inverse = inverse_diagonal(matrix)
            bound = spectral_bound(matrix, inverse)
            prolongation = _smoothed_prolongation(level, matrix, inverse, bound)
            half_product = _fill(level.half_product, matrix.values, prolongation.values)
            matrix = _fill(level.coarse, prolongation.values, half_product.values)
            levels.append((inverse, bound, prolongation.values, matrix.values))
        # Unscaled, the pseudo-inverse would take regions of small coefficient for a null space.
        scale = jnp.sqrt(jnp.abs(inverse_diagonal(matrix)))
        scale = scale[:, None] * scale
        return tuple(levels), scale * jnp.linalg.pinv(scale * matrix.to_dense())

    def apply(self, matrix: Any, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        levels, coarsest = factors

        def cycle(depth: int, fine: SparseMatrix, b: Array) -> Array:
            if depth == len(levels):
                return jnp.matmul(coarsest.T if transpose else coarsest, b, precision="highest")
            inverse, bound, weights, coarse_values = levels[depth]
            prolongation = SparseMatrix(self.plan[depth].prolongation[0], weights)
            coarse = SparseMatrix(self.plan[depth].coarse[0], coarse_values)

            def smooth(r: Array) -> Array:
                bounds = (bound / _SMOOTHED_RANGE, bound)
                return chebyshev(fine, inverse, r, bounds, self.smoothing_steps, transpose)

            x = smooth(b)
            restricted = prolongation.matvec(b - fine.matvec(x, transpose), transpose=True)
            x = x + prolongation @ cycle(depth + 1, coarse, restricted)
            return x + smooth(b - fine.matvec(x, transpose))

        return cycle(0, matrix, rhs)


def _fill(product: tuple[Pattern, Pairs], left: Array, right: Array) -> SparseMatrix:
    pattern, pairs = product
    return SparseMatrix(pattern, pairs.multiply(left, right, pattern.nnz))


def _smoothed_prolongation(
    level: _Level, matrix: SparseMatrix, inverse: Array, bound: Array
) -> SparseMatrix:
    rows, columns = matrix.pattern.rows, matrix.pattern.columns
    damping = 4 / 3 / bound
    smoother = (rows == columns) - damping * take(inverse, rows) * matrix.values
    # Dirichlet rows hold a diagonal alone. The smoother solves them, so they stay off coarse grids.
    coupled = matrix.absolute_sums() > jnp.abs(matrix.diagonal())
    return _fill(level.prolongation, smoother, take(coupled, level.members).astype(smoother.dtype))
