"""Sparse matrices whose entries are small dense blocks, held as `(entries, rows, columns)`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.linalg._product import Pairs
from difphys.linalg._sparse import Pattern, add_at, index_array, take, take_or_zero

_MAX_UNROLLED = 100  # terms in a row
_CHUNK = 4096  # products of blocks that are formed at once, so that they stay in the cache


class BlockRows(eqx.Module):
    """The block rows of a pattern, or of its transpose, padded to one length."""

    entries: Array  # (rows, width)
    columns: Array
    transpose: bool = eqx.field(static=True)

    def __init__(self, pattern: Pattern, transpose: bool):
        layout, last = pattern.layout(transpose), pattern.shape[not transpose] - 1
        self.entries, self.transpose = index_array(np.asarray(layout.entries).T), transpose
        self.columns = index_array(np.minimum(np.asarray(layout.columns), last).T)

    def arrange(self, blocks: Array) -> Array:
        return take_or_zero(blocks.swapaxes(1, 2) if self.transpose else blocks, self.entries)

    def times(self, arranged: Array, x: Array) -> Array:
        """The product with a raveled vector, from what `arrange` gave."""
        _, width, _, size = arranged.shape
        near = take(x.reshape(-1, size), self.columns)
        if width * size > _MAX_UNROLLED:
            return jnp.einsum("nwrc,nwc->nr", arranged, near, precision="highest").ravel()
        terms = [arranged[:, w, :, c] * near[:, w, c, None] for w, c in np.ndindex(width, size)]
        return sum(terms[1:], terms[0]).ravel()


def multiply_blocks(pairs: Pairs, left: Array, right: Array, size: int) -> Array:
    """The blocks of a product of two matrices."""
    chunk = min(_CHUNK, len(pairs.target))
    missing = -len(pairs.target) % chunk
    chunks = [
        jnp.pad(indices, (0, missing), constant_values=fill).reshape(-1, chunk)
        for indices, fill in zip(pairs, (0, 0, size), strict=True)
    ]

    def accumulate(total: Array, indices: list[Array]) -> tuple[Array, None]:
        a, b = take(left, indices[0]), take(right, indices[1])
        terms = [a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2])]
        return add_at(total, indices[2], sum(terms[1:], terms[0])), None

    zeros = jnp.zeros((size + 1, left.shape[1], right.shape[2]), left.dtype)
    return jax.lax.scan(accumulate, zeros, chunks)[0][:-1]


def block_pattern(pattern: Pattern, size: int) -> tuple[Pattern, Array]:
    """The blocks that hold an entry, and for each place in them its entry, or else `nnz`."""
    (i, within_row), (j, within_column) = (
        np.divmod(np.asarray(indices), size) for indices in (pattern.rows, pattern.columns)
    )
    blocks = Pattern(i, j, (pattern.shape[0] // size, pattern.shape[1] // size))
    entries = np.full((blocks.nnz, size, size), pattern.nnz, np.int32)
    entries[blocks.locate(i, j), within_row, within_column] = np.arange(pattern.nnz)
    return blocks, index_array(entries)
