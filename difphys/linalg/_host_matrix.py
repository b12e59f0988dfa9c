"""A sparse matrix in NumPy, with the operations that direct solvers use, none of which compiles."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np


class HostMatrix(NamedTuple):
    """A square one. The entries are in row-major order."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_dense(cls, matrix: np.ndarray) -> Self:
        """With room for the whole diagonal."""
        rows, columns = np.nonzero((matrix != 0) | np.eye(len(matrix), dtype=bool))
        return cls(matrix[rows, columns], rows, columns, matrix.shape)

    def _sums(self, terms: np.ndarray, transpose: bool) -> np.ndarray:
        targets = self.columns if transpose else self.rows
        return np.bincount(targets, terms, self.shape[0]).astype(terms.dtype, copy=False)

    def _terms(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return self.values * x.take(self.rows if transpose else self.columns)

    def matvec(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._sums(self._terms(x, transpose), transpose)

    def with_terms(self, transpose: bool) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        def product(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            terms = self._terms(x, transpose)
            return self._sums(terms, transpose), self._sums(abs(terms), transpose)

        return product

    def diagonal(self) -> np.ndarray:
        return self._sums(np.where(self.rows == self.columns, self.values, 0), False)

    def shifted(self, diagonal: np.ndarray) -> Self:
        added = np.where(self.rows == self.columns, diagonal.take(self.rows), 0)
        return self._replace(values=self.values + added.astype(self.values.dtype))

    def magnitudes(self) -> Self:
        return self._replace(values=abs(self.values))

    def divided(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        return self._replace(values=self.values / rows.take(self.rows) / columns.take(self.columns))
