"""Flexible CG and generalized conjugate residuals in one loop, which holds its preconditioner once.

Both make each new direction conjugate to earlier ones. They differ in what is tested: CG tests the
directions, and keeps one; GCR tests their images, as GMRES does, and keeps several.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import ITERATIVE, PyTree, Scalar
from difphys.linalg._solver import LinearSolution, ratio

_STALLED = 0.999  # the share of the residual that a step leaves


class _State(NamedTuple):
    x: PyTree
    r: PyTree
    directions: PyTree  # the last few, on a leading axis
    images: PyTree
    curvatures: Array  # each image's product with what it is tested by
    kept: Array  # how many have been stored, since the method has last changed
    definite: Array
    stalled: Array
    residual: Array
    iterations: Array


@jax.named_scope(ITERATIVE)
def gcr(
    matvec: Callable[[PyTree], PyTree],
    rhs: PyTree,
    *,
    preconditioner: Callable[[PyTree], PyTree],
    tolerance: Scalar,
    max_iterations: Scalar,
    depth: int,
    symmetric: Scalar,
) -> LinearSolution:
    """From zero. A `symmetric` system gets CG, for as long as its curvature keeps one sign."""
    initial = tree.norm(rhs)

    def iterate(s: _State) -> _State:
        def conjugate(k: Array, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            earlier = tree.index((s.directions, s.images), k)
            overlap = tree.dot(pair[1], tree.select(s.definite, *earlier))
            return tree.add_scaled(pair, -overlap / s.curvatures[k], earlier)

        # An unchanged residual would give the same direction again (Jiranek and Rozloznik, 2010).
        source = tree.select(s.stalled, tree.index(s.images, (s.kept - 1) % depth), s.r)
        z, count = preconditioner(source), jnp.where(s.definite, 1, depth)
        p, q = jax.lax.fori_loop(0, jnp.minimum(s.kept, count), conjugate, (z, matvec(z)))
        energy = tree.dot(p, q)
        definite = s.definite & (energy * jnp.where(s.kept > 0, s.curvatures[0], energy) > 0)
        tested = tree.select(definite, p, q)
        curvature, kept = tree.dot(tested, q), jnp.where(definite == s.definite, s.kept, 0)
        length, slot = tree.dot(tested, s.r) / curvature, jnp.where(definite, 0, kept % depth)
        r = tree.add_scaled(s.r, -length, q)
        directions, images, curvatures = jax.tree.map(
            lambda rows, row: rows.at[slot].set(row),
            (s.directions, s.images, s.curvatures),
            (p, q, curvature),
        )
        residual = tree.norm(r) / initial
        stalled = ~definite & (residual > _STALLED * s.residual)
        rest = kept + 1, definite, stalled, residual, s.iterations + 1
        return _State(tree.add_scaled(s.x, length, p), r, directions, images, curvatures, *rest)

    empty = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), rhs)
    none, first = jnp.int32(0), ratio(initial, initial)
    stored = empty, empty, jnp.ones(depth, initial.dtype)
    flags = jnp.asarray(symmetric), jnp.array(False)
    start = _State(tree.zeros_like(rhs), rhs, *stored, none, *flags, first, none)
    end = jax.lax.while_loop(
        lambda s: (s.residual > tolerance) & (s.iterations < max_iterations), iterate, start
    )
    return LinearSolution(end.x, end.iterations, end.residual, end.residual <= tolerance)
