"""Armijo backtracking along a projected step, and the trust radius that follows from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from difphys.core import _status as status
from difphys.core._model import Point, forward
from difphys.core._problem import Problem
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import Coordinates

_SUFFICIENT = 1e-4


class Trial(NamedTuple):
    point: Point
    objective: Array
    status: Array  # of the forward solve
    length: Array  # as a fraction of the step
    accepted: Array
    next_length: Array


def is_sufficient(objective: Array, before: Array, slope: Array) -> Array:
    """Armijo's condition, for a move whose first-order change is `slope`."""
    lower = (objective < before) & (objective <= before + _SUFFICIENT * slope)
    return lower & jnp.isfinite(objective)


def shorter(length: Array, objective: Array, before: Array, slope: Array) -> Array:
    """The next length: the minimum of the parabola through what is known, within safe limits."""
    fraction = -slope / (2 * (objective - before - slope))
    return length * jnp.clip(jnp.nan_to_num(fraction, nan=0.25), 0.1, 0.5).astype(length.dtype)


def attempt(
    problem: Problem,
    at: Coordinates,
    objective: Array,
    gradient: PyTree,
    step: PyTree,
    length: Array,
) -> Trial:
    """Try a fraction of the step. A point where the model fails is too far."""
    params = at.move(tree.scale(length, step))
    point, outcome = forward(problem.model, params)
    value = problem._value(point.state, params).astype(objective.dtype)
    slope = tree.dot(gradient, at.step_to(params))
    accepted = (outcome == status.OK) & is_sufficient(value, objective, slope)
    return Trial(point, value, outcome, length, accepted, shorter(length, value, objective, slope))


def next_radius(radius: Array, size: Array, length: Array, gain: Any) -> Array:
    """Update a trust radius after a step of this `size`, of which the fraction `length` was taken
    and delivered the fraction `gain` of the promised decrease.

    A rejected step is shortened rather than solved for again (Nocedal and Yuan, 1998).
    """
    grown = jnp.where(gain > 0.75, jnp.maximum(radius, 2 * size), radius)
    new = jnp.where(length < 1, length * size, jnp.where(gain < 0.25, size / 2, grown))
    return jnp.where(new > 0, new, radius).astype(radius.dtype)
