"""A sparse precision matrix, factored in dense blocks along its band, on the host.

Unlike a general sparse factorization, this form also gives the inverse's diagonal cheaply.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from difphys.linalg import narrowest_band

_MIN_BLOCK = 32
_MAX_ENTRIES, _MAX_WORK = 1.5e8, 2e11  # size * width, and size * width^2


class Banded:
    """`matrix = L L'` after reordering, with L block bidiagonal. Vectors are rows.

    Raises:
        MemoryError: if the band is too wide.
        numpy.linalg.LinAlgError: if the matrix is not positive definite.
    """

    def __init__(self, matrix: sp.sparray):
        matrix = sp.csr_array(matrix, dtype=float)
        size, (self._order, width) = matrix.shape[0], _band(matrix)
        matrix = matrix[self._order][:, self._order]
        self._rows = [slice(start, start + width) for start in range(0, size, width)]
        # The inverses of L's diagonal blocks, and the matrix's own, sparse blocks below them.
        self._inverses: list[np.ndarray] = []
        self._below = [matrix[b, a] for a, b in zip(self._rows, self._rows[1:], strict=False)]
        for i, rows in enumerate(self._rows):
            block = matrix[rows, rows].toarray()
            if i:
                coupling = self._below[i - 1] @ self._inverses[-1].T
                block -= coupling @ coupling.T
            self._inverses.append(la.lapack.dtrtri(la.cholesky(block, lower=True), lower=True)[0])

    def root(self, noise: np.ndarray) -> np.ndarray:
        """`L^-T`, which gives white noise the covariance `matrix^-1`."""
        x = np.array(noise.T, float, order="C")
        for i in reversed(range(len(self._rows))):
            rows, inverse = self._rows[i], self._inverses[i]
            if i < len(self._below):
                x[rows] -= inverse @ (self._below[i].T @ x[self._rows[i + 1]])
            x[rows] = inverse.T @ x[rows]
        return x[np.argsort(self._order)].T

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """The transpose of `root`."""
        x = np.asarray(vectors, float).T[self._order]
        for i, rows in enumerate(self._rows):
            if i:
                x[rows] -= self._below[i - 1] @ (self._inverses[i - 1].T @ x[self._rows[i - 1]])
            x[rows] = self._inverses[i] @ x[rows]
        return x.T

    def pivots(self) -> np.ndarray:
        """The squares of L's diagonal, in the matrix's order."""
        return np.concatenate([np.diag(a) for a in self._inverses])[np.argsort(self._order)] ** -2

    def variance(self) -> np.ndarray:
        """The diagonal of the inverse, by Takahashi's recurrence."""
        diagonal, later = np.empty(len(self._order)), np.empty((0, 0))
        for i in reversed(range(len(self._rows))):
            block = self._inverses[i].T @ self._inverses[i]
            if i < len(self._below):
                carried = self._below[i] @ block
                block += carried.T @ later @ carried
            diagonal[self._order[self._rows[i]]], later = np.diag(block), block
        return diagonal


class Band:
    """Factors `matrix + diag(shift)` as block tridiagonal `L D L'`, for any positive shift.

    Attributes:
        order: of the unknowns, followed by the index past the last to fill the last block.
    """

    def __init__(self, matrix: sp.csr_array):
        size, (order, width) = matrix.shape[0], _band(matrix)
        count = -(-size // width)
        self.order = np.append(order, np.full(count * width - size, size)).reshape(count, width)
        entries = sp.coo_array(matrix[order][:, order])
        self._entries = *np.divmod(entries.row, width), *np.divmod(entries.col, width), entries.data

    @property
    def size(self) -> int:
        """The numbers in one of the factors."""
        return self.order.size * self.order.shape[1]

    def factors(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks of the inverse of D, and those below L's diagonal, with a last of zeros."""
        (count, width), (block, row, other, column, values) = self.order.shape, self._entries
        inverses, below = np.zeros((2, count, width, width))
        for blocks, offset in (inverses, 0), (below, 1):
            own = block - other == offset
            blocks[other[own], row[own], column[own]] = values[own]
        inverses[:, np.arange(width), np.arange(width)] += np.append(shift, 1)[self.order]
        for i in range(count):
            inverses[i] = np.linalg.inv(inverses[i])
            if i + 1 < count:
                coupling = below[i] @ inverses[i]
                inverses[i + 1] -= coupling @ below[i].T
                below[i] = coupling
        return inverses, below

    def inverse_diagonal(self, shift: np.ndarray) -> np.ndarray:
        """By Takahashi's recurrence."""
        inverses, below = self.factors(shift)
        diagonal, later = np.empty(len(shift) + 1), inverses[-1]
        for i in reversed(range(len(inverses))):
            later = inverses[i] + below[i].T @ later @ below[i]
            diagonal[self.order[i]] = np.diag(later)
        return diagonal[:-1]


def _band(matrix: sp.csr_array) -> tuple[np.ndarray, int]:
    """An order of the unknowns, and the width of the blocks that it leaves."""
    size, (order, width) = matrix.shape[0], narrowest_band(matrix)
    width = max(width, _MIN_BLOCK)
    if size * width > _MAX_ENTRIES or size * width**2 > _MAX_WORK:
        raise MemoryError(f"a band of {width} entries in {size} rows is too wide to factor")
    return order, width
