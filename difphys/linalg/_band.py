"""LAPACK's banded Cholesky factorization, for a definite matrix on the host.

On a slender or moderate mesh it is faster than a sparse one, and it compiles nothing.
"""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.linalg import lapack
from scipy.sparse import csgraph

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar, Vector, one_blas_thread
from difphys.linalg._direct import DirectSolver, small_pivot
from difphys.linalg._graph import search
from difphys.linalg._scaling import Entries
from difphys.linalg._sparse import Pattern, index_array

_MAX_NUMBERS, _MAX_WORK = 2.5e7, 5e9  # past these, the compiled sparse factorization is faster


class _Decomposition(NamedTuple):
    lower: np.ndarray  # in LAPACK's storage
    order: np.ndarray


class BandedCholesky(DirectSolver):
    """For a `HostMatrix`. `factor` gives None where that is not symmetric and definite."""

    order: Array  # of the unknowns
    entries: Array  # those of the lower triangle
    mirrors: Array  # and of the upper one
    targets: Array  # their places in the band
    width: int = eqx.field(static=True)

    # Equinox would make each method that is called a PyTree.
    __getattribute__ = object.__getattribute__

    @classmethod
    def of(cls, pattern: Pattern) -> Self | None:
        """None if the pattern is not symmetric, or its band too wide."""
        numbers = pattern.numbers()
        turned = sp.csr_array(numbers.T)
        if not np.array_equal(numbers.indices, turned.indices):
            return None
        rows, columns = np.asarray(pattern.rows), np.asarray(pattern.columns)
        order, width = narrowest_band(numbers)
        place = np.argsort(order)
        if len(place) * width > _MAX_NUMBERS or len(place) * width**2 > _MAX_WORK:
            return None
        entries = np.flatnonzero(place[rows] >= place[columns])
        targets = place[columns[entries]] * width + place[rows[entries]]
        tables = order, entries, turned.data[entries] - 1, targets
        return cls(*map(index_array, tables), width)  # type: ignore[call-arg, arg-type]

    def _scales(self, entries: Entries) -> tuple[Array, Array]:
        diagonal: PyTree = entries.diagonal()
        roots = np.sqrt(abs(diagonal))
        return np.sign(diagonal) * roots, roots

    def _decompose(self, scaled: Entries) -> tuple[PyTree, Scalar]:
        values = np.asarray(scaled.values)
        lower, upper = values[np.asarray(self.entries)], values[np.asarray(self.mirrors)]
        if not abs(lower - upper).max() <= tree.epsilon(values) ** tol.NEGLIGIBLE:
            return None, True
        band = np.zeros((len(self.order), self.width + 1))
        band.ravel()[np.asarray(self.targets)] = lower
        # The blocks are so small that threads nearly double the time.
        with one_blas_thread():
            factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            return None, True
        doubtful = factor[0].min() ** 2 < small_pivot(values)  # type: ignore[arg-type]
        return _Decomposition(factor, np.asarray(self.order)), doubtful

    def factor(self, matrix: PyTree) -> PyTree:
        factors, doubtful = self._factor(matrix)
        if factors.decomposition is None:
            return None
        return factors._replace(regular=self._is_regular(matrix, factors)) if doubtful else factors

    def _substitute(self, factors: PyTree, rhs: Vector, transpose: bool) -> Vector:
        solution = np.empty_like(rhs)
        solution[factors.order] = lapack.dpbtrs(factors.lower, rhs[factors.order], lower=True)[0]
        return solution


def narrowest_band(graph: sp.csr_array) -> tuple[np.ndarray, int]:
    """An order of the unknowns of a symmetric matrix, and the diagonals below the main one that its
    entries then take."""
    entries = graph.tocoo()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(abs(place[entries.row] - place[entries.col]).max(initial=0))

    return min(((order, width(order)) for order in _orders(graph)), key=lambda pair: pair[1])


def _orders(graph: sp.csr_array) -> list[np.ndarray]:
    """Cuthill and McKee's starts from one vertex, around which the levels bend. Starting from the
    whole far end can halve the band."""
    size, usual = graph.shape[0], csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    parts = csgraph.connected_components(graph, directed=False)[1]
    start = usual[parts[usual] == np.bincount(parts).argmax()][0]
    distances = search(graph, np.array([start]))[1]
    end = np.flatnonzero(distances == distances.max())
    end = end[csgraph.reverse_cuthill_mckee(graph[end][:, end], symmetric_mode=True)]
    reached = search(graph, end)[0]  # the levels inherit the order of that end
    return [np.arange(size), usual, np.r_[reached, usual[distances[usual] < 0]]]
