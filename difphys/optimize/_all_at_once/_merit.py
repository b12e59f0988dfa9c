"""A line search on an augmented Lagrangian, along the step in state, controls and adjoint.

The residual is weighed by the change of state that would remove it, in the objective's own norm.
That depends on no unit, and unlike a nonsmooth penalty it lets full steps pass near the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem
from difphys.linalg import ratio
from difphys.optimize._all_at_once._system import Primal, Vector, residual
from difphys.optimize._coordinates import MAX_LOG_STEP, Coordinates
from difphys.optimize._steps import shorter

_SUFFICIENT = 0.1
_MIN_LENGTH = 1e-3


class Promise(NamedTuple):
    """What the step's quadratic model knows."""

    slope: Array  # of the Lagrangian with the bounds' penalty
    energy: Array  # dx . H dx
    penalty: tuple[Array, Array]  # the first and second derivative of that penalty alone
    noise: Array  # the rounding error in the Lagrangian


class _Trial(NamedTuple):
    length: Array
    accepted: Array
    before: Array
    slope: Array
    weight: Array


def move(problem: Problem, x: Primal, dx: Primal) -> Primal:
    """Positive parameters move by a factor. Bounds play no part."""
    at = Coordinates(problem, x[1])
    parts = at.positive, x[1], dx[1]
    m = jax.tree.map(lambda p, m, d: jnp.where(p, m * jnp.exp(ratio(d, m)), m + d), *parts)
    return tree.add(x[0], dx[0]), m


def search(
    problem: Problem,
    point: Vector,
    step: Vector,
    predicted: Promise,
    violation: Callable[[PyTree], Array],
) -> tuple[Array, Array]:
    """The fraction of the step to take, which is zero if none will do, and the merit's slope.

    `violation(residual)` is the squared norm. The first trial is of length zero, so that the
    sweep in that norm is compiled once.
    """
    at = Coordinates(problem, point[0][1])
    logs = at.largest_log(tree.divide(step[0][1], at.scale))
    longest = jnp.minimum(1, MAX_LOG_STEP / logs).astype(predicted.slope.dtype)

    def attempt(s: _Trial) -> _Trial:
        (dx, dp), first = tree.scale(s.length, step), s.length == 0
        x = move(problem, point[0], dx)
        left = residual(problem, x)
        size = violation(left)
        # Large enough for the merit to fall by half of what the objective's model promises.
        needed = 2 * ratio(predicted.slope + predicted.energy / 2, size)
        weight = jnp.where(first, jnp.maximum(1, jnp.where(size > 0, needed, 0)), s.weight)
        penalty = s.length * (predicted.penalty[0] + s.length / 2 * predicted.penalty[1])
        merit = problem._value(*x) + tree.dot(tree.add(point[1], dp), left) + penalty
        merit += weight / 2 * size
        before = jnp.where(first, merit, s.before)
        slope = jnp.where(first, predicted.slope - weight * size, s.slope)
        accepted = ~first & (merit <= before + _SUFFICIENT * s.length * slope + predicted.noise)
        following = jnp.where(first, longest, shorter(s.length, merit, before, s.length * slope))
        return _Trial(jnp.where(accepted, s.length, following), accepted, before, slope, weight)

    def unfinished(s: _Trial) -> Array:
        hopeful = (s.length >= _MIN_LENGTH * longest) & (s.slope <= predicted.noise)
        return ~s.accepted & jnp.where(s.weight == 0, True, hopeful & (s.length > 0))

    zero = jnp.zeros_like(longest)
    end = jax.lax.while_loop(unfinished, attempt, _Trial(zero, jnp.array(False), zero, zero, zero))
    return jnp.where(end.accepted, end.length, 0), end.slope
