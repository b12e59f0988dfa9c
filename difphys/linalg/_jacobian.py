"""Sparse Jacobians from a few directional derivatives, by coloring the columns."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import AnyArray, PyTree, Scalar, namespace
from difphys.linalg._graph import color
from difphys.linalg._sparse import Pattern, SparseMatrix, index_array, take
from difphys.linalg._sparsity import find_pattern
from difphys.linalg._trace import Trace

_BATCH_ELEMENTS = 200_000  # unknowns times colors differentiated at once


class Coloring(eqx.Module):
    """Groups of columns that share no row, so that one derivative gives all their entries."""

    pattern: Pattern
    colors: Array
    num_colors: int = eqx.field(static=True)

    def __init__(self, pattern: Pattern):
        structure = pattern.to_scipy()
        colors = color(structure.T @ structure)
        self.pattern, self.colors = pattern, index_array(colors)
        self.num_colors = int(colors.max()) + 1

    def matrix(self, values: Array) -> SparseMatrix:
        return SparseMatrix(self.pattern, values)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple[SparseMatrix, Array]:
        """The Jacobian at `x`, and whether it matches one more derivative, in a random direction.
        It does not if the pattern lacks an entry."""
        direction = probe(x)

        def derivative(number: Array) -> Array:
            seed = jnp.where(number == self.num_colors, direction, self.colors == number)
            return jax.jvp(function, (x,), (seed,))[1]

        count = self.num_colors + 1
        batch = None if count * x.size > _BATCH_ELEMENTS else count
        columns = jax.lax.map(derivative, jnp.arange(count), batch_size=batch)
        rows = self.pattern.rows
        positions = take(self.colors, self.pattern.columns) * self.pattern.shape[0] + rows
        matrix = SparseMatrix(self.pattern, take(columns.ravel(), positions))
        return matrix, agrees(matrix, direction, columns[-1])


def agrees(matrix: SparseMatrix, direction: Array, image: Array) -> Array:
    product, sums = matrix.with_terms(False)(direction)
    eps = tree.epsilon(direction)
    # Cancellation leaves rounding in a row in proportion to its terms, not to its sum.
    return ~jnp.any(abs(product - image) > eps**tol.HALF_DIGITS * sums + 100 * eps * jnp.max(sums))


class Assembled(eqx.Module):
    """A function that brings the entries of its own Jacobian, as finite elements can."""

    function: Callable[..., PyTree]
    entries: Callable[..., Array]
    points: Hashable = eqx.field(static=True, default=None)  # `Points`, if it is a displacement

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


class OwnEntries(eqx.Module):
    """Takes the place of a `Coloring` for an `Assembled` function."""

    pattern: Pattern

    def matrix(self, values: Array) -> SparseMatrix:
        return SparseMatrix(self.pattern, values)

    def assemble(self, function: PyTree, x: Array) -> tuple[SparseMatrix, Array]:
        return SparseMatrix(self.pattern, function.entries(x)), jnp.array(True)


def probe(x: AnyArray) -> Array:
    """Values in [1, 2) from a hash of the index, which compiles faster than a generator."""
    bits = namespace(x).arange(x.size, dtype=np.uint32) * np.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    return 1 + (bits >> 16).astype(x.dtype) / 2**16


def signs(x: Array, salt: Scalar = 1) -> Array:
    """Plus and minus one in no order, shaped like `x`. Each `salt` gives other ones."""
    bits = jnp.arange(x.size, dtype=jnp.uint32) + jnp.uint32(salt) * np.uint32(0x3C6EF372)
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return (1 - 2 * (bits >> 31).astype(x.dtype)).reshape(x.shape)


def sparse_jacobian(
    function: Callable[[Array], Array], x: Array, pattern: Pattern | None = None
) -> SparseMatrix:
    """The Jacobian of a function from vectors to vectors, at `x`.

    The pattern is found from the function unless it is given. Either way it is verified at `x`,
    and one that lacks an entry makes all values NaN.
    """
    x = jnp.asarray(x)
    if pattern is None:
        pattern = find_pattern(Trace(function, jax.ShapeDtypeStruct(x.shape, x.dtype)))
    if pattern is None:
        raise ValueError("The Jacobian is zero or not sparse; use `jax.jacfwd` or `jax.jvp`.")
    matrix, verified = Coloring(pattern).assemble(function, x)
    return SparseMatrix(pattern, tree.nan_unless(verified, matrix.values))
