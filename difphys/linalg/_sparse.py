"""Sparse matrices whose pattern is fixed and whose values may be traced."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from difphys.base import AnyArray, PyTree, Scalar, on_device

# Up to this row length an unrolled product is the faster one; beyond, it only compiles slowly.
_MAX_UNROLLED = 32
# Up to this many entries a scatter is as fast as padded rows, and its derivatives are faster.
_MAX_SCATTERED = 100_000
# Up to this many rows, a gather per slot would cost more time to compile than it saves.
_FEW_ROWS = 5000


def index_array(indices: np.ndarray) -> Array:
    """Move host indices to the device, as a concrete array even while a trace is running."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(indices, np.int32, order="C"))


def take(array: Array, indices: Array) -> Array:
    """Gather along the first axis with indices that are known to be valid."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, indices: Array, values: Array) -> Array:
    """Scatter and add along the first axis, with indices that are known to be valid."""
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(array: Array, indices: Array) -> Array:
    """Like `take`, where the index one past the end stands for a zero."""
    return take(jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]), array.dtype)]), indices)


def pad_groups(group: np.ndarray, num_groups: int, items: np.ndarray, fill: int) -> np.ndarray:
    """Lay `items` out as a table of shape (longest group, num_groups), keeping their order."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group, minlength=num_groups)
    rank = np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)
    table = np.full((max(counts.max(initial=0), 1), num_groups), fill, dtype=np.int64)
    table[rank, group[order]] = items[order]
    return table


class PaddedRows(eqx.Module):
    """Rows padded to one length, so that a product needs gathers only."""

    entries: Array  # (width, rows): the entry in each slot, or nnz in an empty one
    columns: Array  # (width, rows): its column, or the number of columns in an empty one

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        entries = pad_groups(rows, shape[0], np.arange(len(rows)), len(rows))
        self.entries = index_array(entries)
        self.columns = index_array(np.pad(columns, (0, 1), constant_values=shape[1])[entries])

    def arrange(self, values: Array) -> Array:
        """The values in their slots. Doing this once makes products two to four times faster."""
        return take_or_zero(values, self.entries)

    def times(self, arranged: Array, x: Array) -> Array:
        """The product with a vector, from what `arrange` gave."""
        return _add_rows(self.terms(arranged, x))

    def terms(self, arranged: Array, x: Array) -> AnyArray:
        def term(values: Array, columns: Array) -> Array:
            return values * x.at[columns].get(mode="clip", wrap_negative_indices=False)

        if arranged.shape[1] <= _FEW_ROWS or len(arranged) > _MAX_UNROLLED:
            return term(arranged, self.columns)
        return list(map(term, arranged, self.columns))

    def product(self, values: Array, x: Array) -> Array:
        padded = self.arrange(values)
        padded = padded.reshape(padded.shape + (1,) * (x.ndim - 1))
        return _add_rows(padded * take_or_zero(x, self.columns))


def _add_rows(terms: AnyArray) -> Array:
    return sum(terms[1:], terms[0]) if len(terms) <= _MAX_UNROLLED else _contract_rows(terms)


def _contract_rows(terms: Array) -> Array:
    """On a CPU this is ten times faster than a sum over the leading axis."""
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1, precision="highest")


class Pattern(eqx.Module):
    """Where a sparse matrix may be nonzero. Built on the host; entries are in row-major order."""

    rows: Array
    columns: Array
    shape: tuple[int, int] = eqx.field(static=True)
    _by_row: PaddedRows
    _by_column: PaddedRows

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]):
        """Take the positions in any order; repeated ones count once."""
        self.shape = (int(shape[0]), int(shape[1]))
        keys = np.ravel_multi_index((np.ravel(rows), np.ravel(columns)), self.shape)
        keys.sort()
        i, j = np.divmod(keys[np.diff(keys, prepend=-1) > 0], self.shape[1])
        self.rows, self.columns = index_array(i), index_array(j)
        self._by_row = PaddedRows(i, j, self.shape)
        self._by_column = PaddedRows(j, i, (self.shape[1], self.shape[0]))

    @classmethod
    def from_scipy(cls, matrix: PyTree) -> "Pattern":
        """The stored entries of a SciPy sparse matrix, or the nonzeros of a dense one."""
        coo = sp.coo_array(matrix)
        return cls(coo.row, coo.col, coo.shape)

    @property
    def nnz(self) -> int:
        return len(self.rows)

    def layout(self, transpose: bool) -> PaddedRows:
        return self._by_column if transpose else self._by_row

    def locate(self, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
        """On the host, the entry number of each position, or `nnz` where there is none."""
        keys = np.asarray(self.rows, np.int64) * self.shape[1] + np.asarray(self.columns)
        wanted = np.asarray(rows, np.int64) * self.shape[1] + np.asarray(columns)
        found = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[found] == wanted, found, self.nnz)

    def to_scipy(self) -> sp.csr_array:
        """The pattern as a matrix of ones."""
        positions = (np.asarray(self.rows), np.asarray(self.columns))
        return sp.csr_array((np.ones(self.nnz), positions), shape=self.shape)

    def numbers(self) -> sp.csr_array:
        """With its entries counted from 1."""
        numbers = self.to_scipy()
        numbers.data = np.arange(1, self.nnz + 1, dtype=np.int32)
        return numbers


def as_values(values: AnyArray) -> Array:
    return (
        on_device(values, floating=True) if isinstance(values, np.ndarray) else jnp.asarray(values)
    )


class SparseMatrix(eqx.Module):
    """A `Pattern` and one value per entry. `matrix @ x` acts on the first axis of `x`."""

    pattern: Pattern
    values: Array = eqx.field(converter=as_values)

    def __check_init__(self) -> None:
        if self.values.shape != (self.pattern.nnz,):
            raise ValueError(
                f"The pattern has {self.pattern.nnz} entries, "
                f"but the values have shape {self.values.shape}."
            )

    @classmethod
    def from_scipy(cls, matrix: PyTree) -> "SparseMatrix":
        """Convert a SciPy sparse matrix or a dense array; repeated entries are summed."""
        csr = sp.csr_array(matrix, copy=True)
        csr.sum_duplicates()
        return cls(Pattern.from_scipy(csr), csr.data)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __matmul__(self, x: ArrayLike) -> Array:
        return self.matvec(x)

    def matvec(self, x: ArrayLike, transpose: bool = False) -> Array:
        """The product of the matrix, or of its transpose, with `x`."""
        x = jnp.asarray(x)
        if x.shape[:1] != (self.shape[0 if transpose else 1],):
            raise ValueError(f"A matrix of shape {self.shape} cannot act on shape {x.shape}.")
        pattern = self.pattern
        if pattern.nnz * (x.size // max(len(x), 1)) > _MAX_SCATTERED:
            return pattern.layout(transpose).product(self.values, x)
        rows, columns = (pattern.rows, pattern.columns)[:: -1 if transpose else 1]
        terms = self.values.reshape(-1, *(1,) * (x.ndim - 1)) * take(x, columns)
        return add_at(jnp.zeros((self.shape[transpose], *x.shape[1:]), terms.dtype), rows, terms)

    def product(self, transpose: bool) -> Callable[[Array], Array]:
        """For many products with vectors."""
        layout = self.pattern.layout(transpose)
        return functools.partial(layout.times, layout.arrange(self.values))

    def with_terms(self, transpose: bool) -> Callable[[Array], tuple[Array, Array]]:
        """The function that gives the product with a vector, and the magnitudes that it sums."""
        layout = self.pattern.layout(transpose)
        arranged = layout.arrange(self.values)

        def product(x: Array) -> tuple[Array, Array]:
            terms = layout.terms(arranged, x)
            return _add_rows(terms), _add_rows(jax.tree.map(jnp.abs, terms))

        return product

    def absolute_sums(self, transpose: bool = False) -> Array:
        """The sum of magnitudes in each row, or in each column."""
        return _contract_rows(self.pattern.layout(transpose).arrange(jnp.abs(self.values)))

    def diagonal(self) -> Array:
        layout = self.pattern._by_row
        on_diagonal = layout.columns == jnp.arange(self.shape[0])
        return _contract_rows(jnp.where(on_diagonal, layout.arrange(self.values), 0))

    def plus(self, factor: Scalar, other: "SparseMatrix") -> "SparseMatrix":
        """The sum with a multiple of a matrix of the same pattern."""
        return SparseMatrix(self.pattern, self.values + factor * other.values)

    def magnitudes(self) -> "SparseMatrix":
        return SparseMatrix(self.pattern, jnp.abs(self.values))

    def divided(self, rows: Array, columns: Array) -> "SparseMatrix":
        """With each row and each column over its own number."""
        pattern = self.pattern
        values = self.values / take(rows, pattern.rows) / take(columns, pattern.columns)
        return SparseMatrix(pattern, values)

    def to_dense(self) -> Array:
        dense = jnp.zeros(self.shape, self.values.dtype)
        return dense.at[self.pattern.rows, self.pattern.columns].set(self.values)

    def to_scipy(self) -> sp.csr_array:
        positions = (np.asarray(self.pattern.rows), np.asarray(self.pattern.columns))
        return sp.csr_array((np.asarray(self.values), positions), shape=self.shape)
