"""A step, and the dense minimizer of the quadratic model within bounds and a trust radius."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates

# A squared slope errs by about the square of the rounding unit, so in single precision a direction
# whose curvature is lost may still have a slope worth following.
_SILENT_SLOPE = 1e-11


class Step(NamedTuple):
    """A descent direction in the method's coordinates."""

    value: PyTree
    size: Array  # in the norm of the trust region
    promise: Array  # the decrease that the model predicts
    undamped: PyTree  # the same step with no limit on its size, by which convergence is judged
    iterations: Array

    @classmethod
    def zero(cls, params: PyTree) -> "Step":
        zeros, zero = tree.zeros_like(params), jnp.zeros((), tree.dtype(params))
        return cls(zeros, zero, zero, zeros, jnp.int32(0))


def in_coordinates(at: Coordinates, matrix: Array, gradient: PyTree, full: Any) -> Array:
    """A dense Hessian in the parameters, taken to the method's coordinates."""
    scale, bend = ravel_pytree(at.scale)[0], ravel_pytree(at.bend(gradient))[0]
    return scale[:, None] * matrix * scale + jnp.diag(jnp.where(full, bend, 0))


def dense_step(
    at: Coordinates, matrix: Array, gradient: PyTree, objective: Array, last: PyTree, radius: Any
) -> Step:
    """A Levenberg-Marquardt step from an eigendecomposition, with as little damping as allowed."""
    g, unravel = ravel_pytree(gradient)
    free, to_bounds = (ravel_pytree(part)[0] for part in at.pinned(gradient, last))
    positive, params = ravel_pytree(at.positive)[0], ravel_pytree(at.params)[0]
    lower, upper = ravel_pytree(at.lower)[0], ravel_pytree(at.upper)[0]

    # Logarithms share one scale, so that the damping falls on those that the data barely see.
    diagonal = jnp.abs(jnp.diag(matrix))
    diagonal = jnp.where(positive, jnp.max(diagonal * positive), diagonal)
    scale = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = scale[:, None] * matrix * scale
    limit = jnp.where(positive, MAX_LOG_STEP / scale, jnp.inf)

    def solve(carry: tuple) -> tuple:
        free = carry[0]
        mask = free[:, None] & free
        step, undamped = _damp(
            jnp.where(mask, scaled, 0), free * scale * g, objective, limit, radius
        )
        blocked = free & (((params <= lower) & (step < 0)) | ((params >= upper) & (step > 0)))
        return free & ~blocked, free * step, free * undamped, blocked.any()

    _, step, undamped, _ = jax.lax.while_loop(
        lambda carry: carry[3], solve, (free, g, g, jnp.array(True))
    )
    value = scale * step + to_bounds
    promise = -g @ value - value @ matrix @ value / 2
    undamped = unravel(scale * undamped + to_bounds)
    return Step(unravel(value), tree.norm(step), promise, undamped, jnp.int32(0))


def _damp(matrix: Array, g: Array, objective: Array, limit: Array, radius: Any) -> tuple:
    """The least damped step within the limits, and the undamped one."""
    eigenvalues, vectors = jnp.linalg.eigh(matrix)
    eigenvalues, g = jnp.abs(eigenvalues), vectors.T @ g
    floor = tree.epsilon(g) ** 0.85 * jnp.maximum(eigenvalues.max(), 1)
    # Where the data say nothing, both slope and curvature are rounding error: stay put.
    noise = floor * min(1, _SILENT_SLOPE / tree.epsilon(g) ** 0.85)
    silent = (eigenvalues < floor) & (g**2 <= 2 * noise * jnp.abs(objective))
    g, eigenvalues = jnp.where(silent, 0, g), jnp.maximum(eigenvalues, floor)
    enough = tree.norm(g) / jnp.minimum(limit.min(), radius)
    damping = enough * jnp.append(
        jnp.zeros(1, g.dtype), 2 ** jnp.linspace(-50, 0, 201, dtype=g.dtype)
    )
    steps = -(g / (eigenvalues + damping[:, None])) @ vectors.T
    within = (jnp.abs(steps) <= limit).all(axis=1) & (jnp.linalg.norm(steps, axis=1) <= radius)
    return steps[jnp.argmax(within.at[-1].set(True))], steps[0]
