"""Preconditioned biconjugate gradients (Fletcher, 1976)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import ITERATIVE, PyTree, Scalar
from difphys.linalg._solver import LinearSolution, ratio

_Map = Callable[[PyTree], PyTree]


class _State(NamedTuple):
    """Each pair holds a vector of the system, and its shadow in the transposed system."""

    x: PyTree
    residuals: tuple[PyTree, PyTree]
    directions: tuple[PyTree, PyTree]
    overlap: Array
    best: LinearSolution
    iterations: Array


@jax.named_scope(ITERATIVE)
def bicg(
    matvecs: tuple[_Map, _Map],
    rhs: PyTree,
    *,
    preconditioners: tuple[_Map, _Map],
    tolerance: Scalar,
    max_iterations: Scalar,
) -> LinearSolution:
    """Solve any square system from zero, given the products with the matrix and with its
    transpose, and a fixed preconditioner with its transpose.

    The residual does not fall steadily and the recurrence may break down, so the best iterate is
    what is returned.
    """
    initial = tree.norm(rhs)

    def iterate(s: _State) -> _State:
        z = tuple(apply(r) for apply, r in zip(preconditioners, s.residuals, strict=True))
        overlap = tree.dot(z[0], s.residuals[1])
        directions = tree.add_scaled(z, overlap / s.overlap, s.directions)
        products = tuple(apply(p) for apply, p in zip(matvecs, directions, strict=True))
        length = overlap / tree.dot(directions[1], products[0])
        x = tree.add_scaled(s.x, length, directions[0])
        residuals = tree.add_scaled(s.residuals, -length, products)
        left = tree.norm(residuals[0]) / initial
        reached = LinearSolution(x, s.iterations, left, left <= tolerance)
        best = tree.select(left < s.best.residual, reached, s.best)
        return _State(x, residuals, directions, overlap, best, s.iterations + 1)

    def unfinished(s: _State) -> Array:
        sound = jnp.isfinite(s.overlap) & (s.overlap != 0)
        return sound & ~s.best.success & (s.iterations < max_iterations)

    zeros, first, none = tree.zeros_like(rhs), ratio(initial, initial), jnp.int32(0)
    start = LinearSolution(zeros, none, first, first <= tolerance)
    end = jax.lax.while_loop(
        unfinished,
        iterate,
        _State(zeros, (rhs, rhs), (zeros, zeros), jnp.ones_like(initial), start, none),
    )
    return end.best._replace(iterations=end.iterations)
