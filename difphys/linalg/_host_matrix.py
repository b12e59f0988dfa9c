"""A sparse matrix in NumPy, with the operations that direct solvers use, none of which compiles."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from difphys.base import Matrix, Vector

_FEW_ENTRIES = 20_000  # up to which SciPy takes longer to build its matrix than it saves


class HostMatrix(NamedTuple):
    """A square one. The entries are in row-major order."""

    values: Vector
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_dense(cls, matrix: Matrix) -> Self:
        """With room for the whole diagonal."""
        rows, columns = np.nonzero((matrix != 0) | np.eye(len(matrix), dtype=bool))
        return cls(matrix[rows, columns], rows, columns, matrix.shape)

    def _sums(self, terms: Vector, transpose: bool) -> Vector:
        targets = self.columns if transpose else self.rows
        return np.bincount(targets, terms, self.shape[0]).astype(terms.dtype, copy=False)

    def _terms(self, x: Vector, transpose: bool) -> Vector:
        return self.values * x.take(self.rows if transpose else self.columns)

    def _product(self, transpose: bool) -> Callable[[Vector], Vector]:
        if len(self.values) <= _FEW_ENTRIES:
            return lambda x: self._sums(self._terms(x, transpose), transpose)
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        matrix = sp.csr_array((self.values, self.columns, starts), self.shape)
        return (matrix.T if transpose else matrix).dot

    def matvec(self, x: Vector, transpose: bool = False) -> Vector:
        return self._product(transpose)(x)

    def with_terms(self, transpose: bool) -> Callable[[Vector], tuple[Vector, Vector]]:
        product, absolute = self._product(transpose), self.magnitudes()._product(transpose)
        return lambda x: (product(x), absolute(abs(x)))

    def diagonal(self) -> Vector:
        on = self.rows == self.columns
        return np.bincount(self.rows[on], self.values[on], self.shape[0]).astype(self.values.dtype)

    def shifted(self, diagonal: Vector) -> Self:
        added = np.where(self.rows == self.columns, diagonal.take(self.rows), 0)
        return self._replace(values=self.values + added.astype(self.values.dtype))

    def magnitudes(self) -> Self:
        return self._replace(values=abs(self.values))

    def divided(self, rows: Vector, columns: Vector) -> Self:
        return self._replace(values=self.values / rows.take(self.rows) / columns.take(self.columns))
