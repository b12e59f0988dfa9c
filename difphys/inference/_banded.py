"""A sparse precision matrix, factored in dense blocks along its band, on the host.

Unlike a general sparse factorization, this form also gives the inverse's diagonal cheaply.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

_MIN_BLOCK = 64
_MAX_ENTRIES, _MAX_WORK = 1.5e8, 2e11  # size * width, and size * width^2


class Banded:
    """`matrix = L L'` after reordering, with L block bidiagonal. Vectors are rows.

    Raises:
        MemoryError: if the band is too wide.
        numpy.linalg.LinAlgError: if the matrix is not positive definite.
    """

    def __init__(self, matrix: sp.sparray):
        matrix = sp.csr_array(matrix, dtype=float)
        size = matrix.shape[0]
        orders = np.arange(size), reverse_cuthill_mckee(matrix, symmetric_mode=True)
        widths = [_bandwidth(matrix, order) for order in orders]
        self._order, width = orders[np.argmin(widths)], max(min(widths), _MIN_BLOCK)
        if size * width > _MAX_ENTRIES or size * width**2 > _MAX_WORK:
            raise MemoryError(f"a band of {width} entries in {size} rows is too wide to factor")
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


def _bandwidth(matrix: sp.csr_array, order: np.ndarray) -> int:
    position, entries = np.argsort(order), matrix.tocoo()
    return int(np.abs(position[entries.row] - position[entries.col]).max(initial=0))
