"""Products of sparse matrices whose patterns are known ahead of their values."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from difphys.linalg._sparse import Pattern, index_array, take


class Pairs(NamedTuple):
    """Which entries of two matrices multiply, and the entry of the result that they add to."""

    left: Array
    right: Array
    target: Array

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, target: np.ndarray) -> "Pairs":
        order = np.argsort(target, kind="stable")
        return cls(*(index_array(indices[order]) for indices in (left, right, target)))

    def multiply(self, left: Array, right: Array, size: int) -> Array:
        terms = take(left, self.left) * take(right, self.right)
        return jax.ops.segment_sum(terms, self.target, size, indices_are_sorted=True)


def meet(inner: np.ndarray, right: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a position in `inner` and an entry of `right` in the row that it names."""
    starts = np.searchsorted(np.asarray(right.rows), np.arange(right.shape[0] + 1))
    counts = np.diff(starts)[inner]
    first = np.repeat(np.arange(len(inner)), counts)
    return first, np.arange(len(first)) + (starts[inner] - np.cumsum(counts) + counts)[first]


def plan_product(left: Pattern, right: Pattern, transpose: bool = False) -> tuple[Pattern, Pairs]:
    """The pattern of `left @ right`, or of `left.T @ right`, and how to fill it."""
    outer, inner = np.asarray(left.rows), np.asarray(left.columns)
    if transpose:
        outer, inner = inner, outer
    first, second = meet(inner, right)
    rows, columns = outer[first], np.asarray(right.columns)[second]
    pattern = Pattern(rows, columns, (left.shape[transpose], right.shape[1]))
    return pattern, Pairs.of(first, second, pattern.locate(rows, columns))
