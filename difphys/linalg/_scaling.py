"""Scales that take the units out of a matrix, for its pivoting and for the verdict on a solve."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csgraph

from difphys.base import namespace, while_loop
from difphys.linalg._dense import DenseMatrix
from difphys.linalg._host_matrix import HostMatrix
from difphys.linalg._sparse import Pattern, SparseMatrix

_UNBALANCED, _BALANCED = 10.0, 1.1  # the factor by which a column's sum may be off
_MAX_SWEEPS = 500


Entries = SparseMatrix | DenseMatrix | HostMatrix


def equilibrate(matrix: Entries) -> tuple[Array, Array]:
    """Divisors that give each row of magnitudes, and about each column, a sum of one (Sinkhorn).

    The rows alone will do unless the unknowns differ in their units.
    """
    absolute, xp = matrix.magnitudes(), namespace(matrix.values)

    def sweep(state: tuple) -> tuple:
        _, columns, sums, count = state
        columns = columns * sums
        rows = _or_one(absolute.matvec(1 / columns))
        return rows, columns, _or_one(absolute.matvec(1 / rows, True) / columns), count + 1

    def unbalanced(state: tuple) -> Array:
        *_, sums, count = state
        off = xp.maximum(sums, 1 / sums).max() > xp.where(count > 1, _BALANCED, _UNBALANCED)
        return (count == 0) | (off & (count < _MAX_SWEEPS))

    ones = xp.ones(absolute.shape[0], absolute.values.dtype)
    return while_loop(unbalanced, sweep, (ones, ones, ones, xp.int32(0)), xp is jnp)[:2]


def _or_one(sums: Array) -> Array:
    return namespace(sums).where(sums > 0, sums, 1)


def unlike_parts(pattern: Pattern | None, fields: np.ndarray) -> np.ndarray:
    """Numbers the parts of a system whose units no scaling can relate: the given fields, split
    where they do not act on each other both ways. Single unknowns, such as those of a Dirichlet
    condition, count to their field's largest part."""
    if pattern is None:
        return fields
    blocks = csgraph.connected_components(pattern.to_scipy(), connection="strong")[1]
    sizes = np.bincount(blocks)[blocks]
    order = np.lexsort((sizes, fields))
    largest = blocks[order[np.cumsum(np.bincount(fields)) - 1]]
    blocks = np.where(sizes > 1, blocks, largest[fields])
    return np.unique(fields.astype(np.int64) * len(blocks) + blocks, return_inverse=True)[1]
