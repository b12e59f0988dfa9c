"""When a Newton-type method has converged. No rule depends on the objective's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import Coordinates


def judge_step(
    at: Coordinates, start: PyTree, objective: Array, gradient: PyTree, step: PyTree
) -> tuple[Array, Array]:
    """Judge an undamped Newton step: whether it is not worth taking, and whether it is so small
    that a failure to lower the objective along it can be put down to rounding."""
    eps = tree.epsilon(at.params)
    promise = jnp.abs(tree.dot(gradient, step)) / 2
    typical = jax.tree.map(lambda a, b: tree.max_abs((a, b)), at.params, start)
    negligible = (promise <= eps**0.75 * jnp.abs(objective)) | at.is_small(step, eps**0.6)
    slight = (promise <= eps**0.4 * jnp.abs(objective)) | at.is_small(step, eps**0.4, typical)
    return negligible, slight


def gradient_is_small(norm: Array, initial: Array, tolerance: Any) -> Array:
    return norm <= (0 if tolerance is None else tolerance * initial)
