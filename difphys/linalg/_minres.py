"""Preconditioned MINRES (Paige and Saunders, 1975)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import ITERATIVE, PyTree, Scalar
from difphys.linalg._solver import LinearSolution, ratio


class _State(NamedTuple):
    x: PyTree
    lanczos: tuple[PyTree, PyTree]  # the previous vector and the current one, normalized
    z: PyTree  # the current one, preconditioned
    beta: Array
    directions: tuple[PyTree, PyTree]
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]
    residual: Array  # signed
    iterations: Array


@jax.named_scope(ITERATIVE)
def minres(
    matvec: Callable[[PyTree], PyTree],
    rhs: PyTree,
    *,
    preconditioner: Callable[[PyTree], PyTree],
    tolerance: Scalar,
    max_iterations: Scalar,
) -> LinearSolution:
    """Solve a symmetric system from zero. The preconditioner must be positive definite, and
    the residual is measured in its norm."""

    def normalize(v: PyTree) -> tuple[PyTree, PyTree, Array]:
        z = preconditioner(v)
        length = jnp.sqrt(tree.dot(v, z))
        inverse = ratio(jnp.ones_like(length), length)
        return tree.scale(inverse, v), tree.scale(inverse, z), length

    def iterate(s: _State) -> _State:
        previous, current = s.lanczos
        product = matvec(s.z)
        alpha = tree.dot(product, s.z)
        following, z, beta = normalize(
            tree.add_scaled(tree.add_scaled(product, -alpha, current), -s.beta, previous)
        )
        # The new column of the tridiagonal matrix, taken through the last two rotations.
        (cos_old, sin_old), (cos, sin) = s.rotations
        far = sin_old * s.beta
        near = cos * cos_old * s.beta + sin * alpha
        diagonal = cos * alpha - sin * cos_old * s.beta
        pivot = jnp.hypot(diagonal, beta)
        cos_new, sin_new = diagonal / pivot, beta / pivot
        older, old = s.directions
        direction = tree.add_scaled(tree.add_scaled(s.z, -near, old), -far, older)
        direction = tree.scale(1 / pivot, direction)
        return _State(
            x=tree.add_scaled(s.x, cos_new * s.residual, direction),
            lanczos=(current, following),
            z=z,
            beta=beta,
            directions=(old, direction),
            rotations=((cos, sin), (cos_new, sin_new)),
            residual=-sin_new * s.residual,
            iterations=s.iterations + 1,
        )

    v, z, initial = normalize(rhs)
    zeros, zero = tree.zeros_like(rhs), jnp.zeros_like(initial)
    identity = (jnp.ones_like(initial), zero)
    end = jax.lax.while_loop(
        lambda s: (jnp.abs(s.residual) > tolerance * initial) & (s.iterations < max_iterations),
        iterate,
        _State(
            zeros, (zeros, v), z, zero, (zeros, zeros), (identity, identity), initial, jnp.int32(0)
        ),
    )
    residual = ratio(jnp.abs(end.residual), initial)
    return LinearSolution(end.x, end.iterations, residual, residual <= tolerance)
