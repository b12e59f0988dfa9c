"""Sparse matrices whose entries are small dense blocks, held as `(entries, rows, columns)`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.linalg._sparse import PaddedRows, index_array

NONE = np.iinfo(np.int32).max  # an index past the end of any array
_TERMS = 9  # of a product, that are written out
_SHORT_ROW = 16  # up to which a scalar matrix is padded to its longest
_SEGMENT_COST = 2  # in entries
_CHUNK = 4096  # products of blocks that are formed at once, so that they stay in the cache


def numbered(structure: sp.sparray) -> sp.csr_array:
    """With its entries counted from 1 in row-major order, so that indexing finds them."""
    csr = sp.csr_array(structure)
    csr.sum_duplicates()
    numbers = np.arange(1, csr.nnz + 1, dtype=np.int32)
    indices = (x.astype(np.int32, copy=False) for x in (csr.indices, csr.indptr))
    return sp.csr_array((numbers, *indices), csr.shape)


def values_at(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrix[rows, columns] if len(rows) and matrix.nnz else np.zeros(len(rows), matrix.dtype)


def locate(numbers: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entry at each position; one past the last where there is none, or an index is -1."""
    rows, columns = np.broadcast_arrays(rows, columns)
    found = values_at(numbers, rows.ravel(), columns.ravel()).reshape(rows.shape)
    return np.where((found > 0) & (rows >= 0) & (columns >= 0), found - 1, numbers.nnz)


def rows_of(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def blocks_at(blocks: Array, entries: Array) -> Array:
    """An entry past the end is zero."""
    return blocks.at[entries].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def diagonal_of(blocks: Array, at: Array) -> Array:
    """(nodes, unknowns of one), from the entry of each node's own block."""
    return jnp.diagonal(blocks_at(blocks, at), axis1=1, axis2=2)


def clipped(array: Array, indices: Array) -> Array:
    """A gather whose result is of no use where an index is past the end."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def add_or_drop(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)


class _Segments(eqx.Module):
    """Rows cut into pieces of one length, so that a few long ones do not pad all the others.

    A product loops over a few entries of all pieces at a time. That is one small kernel, which
    XLA runs several times faster than a sum along an axis."""

    entries: Array  # (turns, segments, entries in a turn)
    columns: Array
    owners: Array
    height: int = eqx.field(static=True)

    def __init__(self, numbers: sp.csr_array, size: int):
        counts, together = np.diff(numbers.indptr), max(_TERMS // size, 1)
        lengths, often = np.unique(counts, return_counts=True)
        widths = range(together, lengths[-1] + together + 1, together)
        width = min(widths, key=lambda w: -(-lengths // w) @ often * (w + _SEGMENT_COST))
        pieces = -(-counts // width)
        slots = np.repeat((np.cumsum(pieces) - pieces) * width - numbers.indptr[:-1], counts)
        slots += np.arange(numbers.nnz)
        shape = max(pieces.sum(), 1), width // together, together
        entries, columns = np.full(shape, NONE, np.int32), np.zeros(shape, np.int32)
        entries.ravel()[slots], columns.ravel()[slots] = numbers.data - 1, numbers.indices
        self.entries, self.columns = (index_array(x.swapaxes(0, 1)) for x in (entries, columns))
        owners = np.repeat(np.arange(len(counts)), pieces) if numbers.nnz else np.zeros(1)
        self.owners, self.height = index_array(owners), len(counts)

    def times(self, arranged: Array, x: Array, transpose: bool) -> Array:
        """`arranged` has a block for each of the `entries`."""
        size, height = arranged.shape[3:][:: 1 if transpose else -1]
        x = x.reshape(-1, size)

        def add(turn: Array, sums: Array) -> Array:
            blocks, columns = (
                jax.lax.dynamic_index_in_dim(a, turn, 0, False) for a in (arranged, self.columns)
            )
            blocks, near = blocks if transpose else blocks.swapaxes(2, 3), clipped(x, columns)
            places = np.ndindex(near.shape[1:])
            return sum((blocks[:, k, c] * near[:, k, c, None] for k, c in places), sums)

        sums = jax.lax.fori_loop(
            0, len(arranged), add, jnp.zeros((len(self.owners), height), x.dtype)
        )
        return add_or_drop(jnp.zeros((self.height, height), x.dtype), self.owners, sums).ravel()


class Graph(eqx.Module):
    """Where such a matrix has blocks, in row-major order.

    Args:
        numbers: from `numbered`.
        block: the shape of one.
        is_piece: whether its tables are going to be padded with `NONE`.
    """

    rows: Array
    columns: Array
    shape: tuple[int, int] = eqx.field(static=True)
    _layouts: tuple[_Segments | PaddedRows, ...]

    def __init__(self, numbers: sp.csr_array, block: tuple[int, int], is_piece: bool = False):
        rows, columns, self.shape = rows_of(numbers), numbers.indices, numbers.shape
        self.rows, self.columns = index_array(rows), index_array(columns)
        longest = max(np.bincount(rows).max(initial=0), np.bincount(columns).max(initial=0))
        if block == (1, 1) and longest <= _SHORT_ROW and not is_piece:
            ends = (rows, columns, self.shape), (columns, rows, self.shape[::-1])
            self._layouts = tuple(PaddedRows(*own) for own in ends)
        else:
            self._layouts = _Segments(numbers, block[1]), _Segments(numbers.T.tocsr(), block[0])

    @property
    def nnz(self) -> int:
        return self.rows.shape[-1]

    def numbers(self) -> sp.csr_array:
        starts = np.searchsorted(np.asarray(self.rows), np.arange(self.shape[0] + 1))
        entries = np.ones(self.nnz, bool), np.array(self.columns), starts
        return numbered(sp.csr_array(entries, self.shape))

    def arrange(self, blocks: Array, transpose: bool) -> Array:
        """The values as products want them."""
        layout = self._layouts[transpose]
        if isinstance(layout, PaddedRows):
            return layout.arrange(blocks.ravel())
        return blocks_at(blocks, layout.entries)

    def product(self, arranged: Array, transpose: bool) -> Callable[[Array], Array]:
        """With a raveled vector, in the precision of the values."""
        layout = self._layouts[transpose]
        options = {} if isinstance(layout, PaddedRows) else {"transpose": transpose}
        return lambda x: layout.times(arranged, x.astype(arranged.dtype), **options).astype(x.dtype)


def product_of(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """Its entry numbers."""
    return numbered(left.astype(bool) @ right.astype(bool))


class Pairs(NamedTuple):
    """Which blocks of two matrices multiply, and the block of the result that they add to. Each is
    (chunks, pairs in one)."""

    left: Array
    right: Array
    target: Array

    @classmethod
    def of(cls, left: sp.csr_array, right: sp.csr_array, result: sp.csr_array) -> "Pairs":
        """From the entry numbers of the three matrices."""
        counts = np.diff(right.indptr)[left.indices]
        met = right[left.indices]  # for each entry on the left, the row that it multiplies
        targets = locate(result, np.repeat(rows_of(left), counts), met.indices)
        return cls.chunked(np.repeat(left.data - 1, counts), met.data - 1, targets, result.nnz)

    @classmethod
    def chunked(cls, left: np.ndarray, right: np.ndarray, target: np.ndarray, size: int) -> "Pairs":
        chunk, tables = min(_CHUNK, max(len(left), 1)), ((left, 0), (right, 0), (target, size))
        padded = (np.pad(x, (0, -len(x) % chunk), constant_values=fill) for x, fill in tables)
        return cls(*(index_array(x.reshape(-1, chunk)) for x in padded))

    def multiply(self, left: Array, right: Array, size: int) -> Array:
        """The product's blocks, and one more that is of no use."""

        def add(total: Array, chunk: "Pairs") -> tuple[Array, None]:
            terms = block_products(clipped(left, chunk.left), clipped(right, chunk.right))
            return add_or_drop(total, chunk.target, terms), None

        zeros = jnp.zeros((size + 1, left.shape[1], right.shape[2]), jnp.result_type(left, right))
        return jax.lax.scan(add, zeros, self)[0]


def block_products(left: Array, right: Array) -> Array:
    """Written out, since XLA's batched product is slow on such small matrices."""
    terms = [left[:, :, k, None] * right[:, None, k] for k in range(left.shape[2])]
    return sum(terms[1:], terms[0])
