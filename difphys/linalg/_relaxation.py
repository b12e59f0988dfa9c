"""Jacobi and Chebyshev preconditioners."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import AnyArray, PyTree, Scalar, namespace
from difphys.linalg._solver import Operator, SparseSolver
from difphys.linalg._sparse import Pattern, SparseMatrix


def inverse_diagonal(matrix: SparseMatrix) -> Array:
    """A zero on the diagonal is replaced by its row's absolute sum, or else by one."""
    diagonal, sums = matrix.diagonal(), matrix.absolute_sums()
    return 1 / jnp.where(diagonal != 0, diagonal, jnp.where(sums > 0, sums, 1))


def spectral_bound(matrix: SparseMatrix, inverse: Array) -> Array:
    """Gershgorin's bound for `inverse * matrix`. Unlike a power iteration, it is never too low."""
    return jnp.max(matrix.absolute_sums() * jnp.abs(inverse))


def chebyshev(
    matvec: Callable[[PyTree], PyTree],
    inverse: PyTree,
    rhs: PyTree,
    bounds: tuple,
    degree: int,
    start: PyTree = None,
) -> PyTree:
    """`degree` steps from `start` or zero, for a spectrum of `inverse * matrix` within `bounds`."""
    table = jnp.asarray(chebyshev_table(bounds, degree), tree.dtype(rhs))

    def iterate(number: Scalar, state: tuple) -> tuple:
        (x, step), (kept, factor) = state, table[number]
        scaled_residual = tree.multiply(inverse, tree.subtract(rhs, matvec(x)))
        step = tree.add_scaled(tree.scale(kept, step), factor, scaled_residual)
        return tree.add(x, step), step

    if start is not None:
        return jax.lax.fori_loop(0, degree, iterate, (start, tree.zeros_like(start)))[0]
    first = tree.scale(table[0, 1], tree.multiply(inverse, rhs))
    return jax.lax.fori_loop(1, degree, iterate, (first, first))[0]


def chebyshev_table(bounds: tuple, degree: int) -> AnyArray:
    """For steps 0 to `degree`, the share of the step before, and that of the scaled residual."""
    center, half_width = (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2
    rows = [(0 * center, 1 / center)]
    for number in range(degree):
        share = half_width**2 * rows[-1][1] / (4 if number else 2)
        rows.append((share / (center - share), 1 / (center - share)))
    return namespace(center).asarray(rows)


class Jacobi(SparseSolver):
    """Division by the diagonal."""

    def _plan(self, pattern: Pattern) -> PyTree:
        return ()

    def factor(self, matrix: Any) -> PyTree:
        return inverse_diagonal(matrix)

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        return factors * rhs


class Chebyshev(SparseSolver):
    """A fixed polynomial in the diagonally scaled matrix, for definite matrices.

    `bounds` encloses the spectrum of the scaled matrix where that is known, such as (0.5, 2) for
    the mass matrix of linear triangles. By default the upper end is Gershgorin's bound and the
    lower end is that divided by `degree**2`, which keeps the preconditioner definite.
    """

    degree: int = eqx.field(default=4, static=True)
    bounds: tuple[float, float] | None = eqx.field(default=None, static=True)

    def _plan(self, pattern: Pattern) -> PyTree:
        return ()

    def factor(self, matrix: Any) -> PyTree:
        inverse = inverse_diagonal(matrix)
        upper = spectral_bound(matrix, inverse)
        bounds = self.bounds or (upper / max(self.degree**2, 2), upper)
        return inverse, jnp.asarray(bounds, inverse.dtype)

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        inverse, bounds = factors
        return chebyshev(lambda x: matrix.matvec(x, transpose), inverse, rhs, bounds, self.degree)
