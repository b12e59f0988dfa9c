"""The flow's direction `g = -P^-1 gradient`: its metric P, and descent within bounds."""

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import Scalar
from difphys.optimize._coordinates import held_at_bounds
from difphys.optimize.flow._expansion import times


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, so that the parameters' units cost no digits."""
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    return matrix / scale[:, None] / scale, scale


def semidefinite(matrix: Array) -> Array:
    """The matrix with its negative eigenvalues reflected."""
    scaled, scale = _equilibrated(matrix)
    eigenvalues, vectors = jnp.linalg.eigh(scaled)
    vectors = scale[:, None] * vectors
    return times(vectors * jnp.abs(eigenvalues), vectors.T)


def damped(matrix: Array, weight: Array, sizes: Array, damping: Scalar) -> Array:
    """Adds the inner product of relative changes, at `damping` times the largest curvature."""
    relative = weight / sizes[:, None] / sizes
    largest = jnp.max(jnp.diag(matrix) / jnp.diag(relative))
    return matrix + jnp.where(largest > 0, damping * largest, 1) * relative


def updated(metric: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a step and the change of the gradient, with Powell's damping."""
    image = times(metric, step)
    expected, found = times(step, image), times(step, change)
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    change = share * change + (1 - share) * image
    new = (
        metric
        - jnp.outer(image / expected, image)
        + jnp.outer(change / times(step, change), change)
    )
    return jnp.where(tree.all_finite(new), new, metric)


def solve_among(free: Array, matrix: Array, rhs: Array) -> Array:
    """Solve for the free entries with a semidefinite matrix; the others are zero."""
    scaled, scale = _equilibrated(matrix)
    diagonal = jnp.where(free, 8 * tree.epsilon(matrix), 1).astype(matrix.dtype)
    scaled = jnp.where(free[:, None] & free, scaled, 0) + jnp.diag(diagonal)
    return jnp.linalg.solve(scaled, jnp.where(free, rhs / scale, 0)) / scale


def descend(matrix: Array, gradient: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """`-matrix^-1 gradient`, with each entry that would pass a limit held there and the others
    solved for again. Also gives which entries stayed free."""

    def hold(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, _ = carry
        held = jnp.where(free, 0, step)
        step = held + solve_among(free, matrix, -gradient - times(matrix, held))
        outside = free & ((step < lower) | (step > upper))
        return jnp.clip(step, lower, upper), free & ~outside, outside.any()

    pinned = (lower == upper) | held_at_bounds(0, gradient, lower, upper)
    start = jnp.zeros_like(gradient), ~pinned, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2], hold, start)[:2]
