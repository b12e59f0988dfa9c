"""Restarted flexible GMRES (Saad, 1993)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import ITERATIVE, PyTree, Scalar
from difphys.linalg._solver import LinearSolution, ratio


class _Arnoldi(NamedTuple):
    basis: PyTree
    directions: PyTree  # the preconditioned basis, kept since the preconditioner may vary
    triangle: Array  # the Hessenberg matrix after the rotations
    rotation: Array  # the product of the rotations
    size: Array
    residual: Array


@jax.named_scope(ITERATIVE)
def gmres(
    matvec: Callable[[PyTree], PyTree],
    rhs: PyTree,
    *,
    preconditioner: Callable[[PyTree], PyTree],
    tolerance: Scalar,
    max_iterations: Scalar,
    restart: int,
) -> LinearSolution:
    """Solve any square system from zero. The preconditioner need not be linear or fixed."""
    restart = min(restart, tree.size(rhs) * (1 + any(map(jnp.iscomplexobj, jax.tree.leaves(rhs)))))
    initial = tree.norm(rhs)

    def cycle(s: LinearSolution) -> LinearSolution:
        r = tree.subtract(rhs, matvec(s.value))
        budget = jnp.minimum(restart, max_iterations - s.iterations)
        step, used, left = _cycle(matvec, preconditioner, r, tolerance * initial, restart, budget)
        residual = left / initial
        return LinearSolution(
            tree.add(s.value, step), s.iterations + used, residual, residual <= tolerance
        )

    first = ratio(initial, initial)
    return jax.lax.while_loop(
        lambda s: (s.residual > tolerance) & (s.iterations < max_iterations),
        cycle,
        LinearSolution(tree.zeros_like(rhs), jnp.int32(0), first, first <= tolerance),
    )


def _cycle(
    matvec: Callable[[PyTree], PyTree],
    preconditioner: Callable[[PyTree], PyTree],
    r: PyTree,
    target: Array,
    restart: int,
    budget: Array,
) -> tuple[PyTree, Array, Array]:
    """The best correction in one Krylov space, the space's size, and the residual norm left."""
    length = tree.norm(r)

    def extend(s: _Arnoldi) -> _Arnoldi:
        j = s.size
        z = preconditioner(tree.index(s.basis, j))

        def orthogonalize(i: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            w, column = carry
            v = tree.index(s.basis, i)
            overlap = tree.dot(v, w)
            return tree.add_scaled(w, -overlap, v), column.at[i].set(overlap)

        column = jnp.zeros(restart + 1, length.dtype)
        w, column = jax.lax.fori_loop(0, j + 1, orthogonalize, (matvec(z), column))
        below = tree.norm(w)
        column = jnp.matmul(s.rotation, column, precision="highest")
        pivot = jnp.hypot(column[j], below)
        cos, sin = column[j] / pivot, below / pivot
        upper, lower = s.rotation[j], s.rotation[j + 1]
        rotation = s.rotation.at[j].set(cos * upper + sin * lower)
        return _Arnoldi(
            basis=_put(s.basis, j + 1, tree.scale(ratio(jnp.ones_like(below), below), w)),
            directions=_put(s.directions, j, z),
            triangle=s.triangle.at[:, j].set(column.at[j].set(pivot)[:-1]),
            rotation=rotation.at[j + 1].set(cos * lower - sin * upper),
            size=j + 1,
            residual=jnp.abs(sin) * s.residual,
        )

    def empty(rows: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), r)

    start = _Arnoldi(
        basis=_put(empty(restart + 1), 0, tree.scale(1 / length, r)),
        directions=empty(restart),
        triangle=jnp.eye(restart, dtype=length.dtype),
        rotation=jnp.eye(restart + 1, dtype=length.dtype),
        size=jnp.int32(0),
        residual=length,
    )
    end = jax.lax.while_loop(lambda s: (s.residual > target) & (s.size < budget), extend, start)
    projected = jnp.where(jnp.arange(restart) < end.size, length * end.rotation[:-1, 0], 0)
    weights = jax.scipy.linalg.solve_triangular(end.triangle, projected)
    step = tree.combine(weights, end.directions)
    return step, end.size, end.residual


def _put(stack: PyTree, position: Scalar, x: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, row: rows.at[position].set(row), stack, x)
