"""Bounds on the controls and the state, by a shifted Moreau-Yosida penalty.

On the active set the objective gains `multiplier * (x - bound) + strength * w * (x - bound)^2 / 2`,
where w is the size of the Hessian there. Semismooth Newton holds that set fixed during a step.
The strength grows from step to step, and the shift by the multiplier removes what bias is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, broadcast, limits
from difphys.errors import InputError
from difphys.optimize._all_at_once._scales import after_start
from difphys.optimize._all_at_once._system import Primal
from difphys.optimize._kernels import raveled

_FIRST_STRENGTH, _GROWTH = 100.0, 10.0
# Powers of the rounding unit. A stiff penalty is harmless on controls, and slows Krylov on states.
_LAST_STRENGTHS = -tol.SLIGHT, -tol.SOLVED


def box(problem: Problem, x: Primal) -> tuple[Primal, Primal]:
    """The lower and the upper bounds. None stands for the part that has none."""
    (u, m), sides = x, []
    for side, far in enumerate((-jnp.inf, jnp.inf)):
        state = params = None
        if problem.state_bounds is not None:
            state = broadcast(problem.state_bounds[side], u, "A bound on the state", far)
            state = after_start(problem, state, far)
        if problem.bounds is not None:
            params = limits(problem.bounds, None, m)[side]
        sides.append((state, params))
    return sides[0], sides[1]


def check(problem: Problem, x: Primal) -> None:
    (lower, _), (upper, _) = box(problem, x)
    if lower is not None and not tree.all_true(jax.tree.map(jnp.less_equal, lower, upper)):
        raise InputError("A lower bound on the state lies above its upper bound.")


class Penalty(NamedTuple):
    """Its PyTrees are shaped like `(u, m)`, with None for a part without bounds."""

    side: Primal  # -1 where the lower bound is active, 1 where the upper one is, and else 0
    multiplier: Primal
    strength: Array

    @classmethod
    def start(cls, problem: Problem, x: Primal) -> "Penalty":
        zeros = tree.zeros_like(box(problem, x)[0])
        return cls(zeros, zeros, jnp.asarray(_FIRST_STRENGTH, tree.dtype(x)))

    def _bounded(self, x: Primal) -> Primal:
        return _pair(None if s is None else part for s, part in zip(self.side, x, strict=True))

    def _whole(self, x: Primal, like: Primal) -> Primal:
        parts = zip(x, like, strict=True)
        return _pair(tree.zeros_like(whole) if part is None else part for part, whole in parts)

    def _gap(self, problem: Problem, x: Primal) -> Primal:
        def gap(side: Array, value: Array, lower: Array, upper: Array) -> Array:
            return value - jnp.where(side < 0, lower, jnp.where(side > 0, upper, value))

        return jax.tree.map(gap, self.side, self._bounded(x), *box(problem, x))

    def _stiffness(self, weights: Primal) -> Primal:
        limit = (jnp.minimum(self.strength, tree.epsilon(weights) ** p) for p in _LAST_STRENGTHS)
        return _pair(map(tree.scale, limit, self._bounded(weights)))

    def diagonal(self, weights: Primal) -> Primal:
        """The penalty's Hessian."""
        active = jax.tree.map(jnp.abs, self.side)
        return self._whole(tree.multiply(active, self._stiffness(weights)), weights)

    def restraint(self, problem: Problem, x: Primal, gradient: Primal, weights: Primal) -> Primal:
        """Coleman and Li's diagonal, which keeps a free unknown from being driven past a bound by
        its own gradient. It vanishes at the answer. Without it, cheap controls that are released
        from one bound overshoot the other, and the active set never settles."""

        def hold(side: Array, x: Array, g: Array, most: Array, low: Array, high: Array) -> Array:
            room = jnp.where(g > 0, x - low, high - x)
            return jnp.where((side == 0) & (room > 0), jnp.minimum(abs(g) / room, most), 0)

        parts = self._bounded(x), self._bounded(gradient), self._stiffness(weights)
        return self._whole(jax.tree.map(hold, self.side, *parts, *box(problem, x)), x)

    def whole_multiplier(self, like: Primal) -> Primal:
        return self._whole(self.multiplier, like)

    def gradient(self, problem: Problem, x: Primal, weights: Primal) -> Primal:
        pull = tree.multiply(self._bounded(self.diagonal(weights)), self._gap(problem, x))
        return self._whole(tree.add(self.multiplier, pull), x)

    def moved(
        self, problem: Problem, x: Primal, length: Array, change: Primal, weights: Primal
    ) -> tuple["Penalty", Array]:
        """After this fraction of a step, which led to `x` and would `change` the multiplier.

        Also gives the squared size of the moves that the new active set calls for.
        """

        def choose(side: Array, pull: Array, value: Array, lower: Array, upper: Array) -> Array:
            crossed = (value > upper).astype(side.dtype) - (value < lower)
            return jnp.where(side * pull > 0, side, jnp.where(side == 0, crossed, 0))

        pull = tree.add_scaled(self.multiplier, length, self._bounded(change))
        weights = self._bounded(weights)
        side = jax.tree.map(choose, self.side, pull, self._bounded(x), *box(problem, x))
        kept = jax.tree.map(lambda old, new, p: p * (old == new), self.side, side, pull)
        strength = jnp.minimum(_GROWTH * self.strength, 1 / tree.epsilon(x))
        new = Penalty(side, kept, strength)
        gap, released = new._gap(problem, x), tree.subtract(pull, kept)
        parts = jax.tree.map(lambda g, r, w: jnp.sum(w * g**2 + r**2 / w), gap, released, weights)
        return new, sum(jax.tree.leaves(parts), jnp.zeros_like(strength))

    def share(self) -> Array:
        """Of the bounded unknowns, that are at a bound."""
        count = sum(jnp.sum(abs(leaf)) for leaf in jax.tree.leaves(self.side))
        return jnp.asarray(count / max(tree.size(self.side), 1), self.strength.dtype)


def _pair(parts: PyTree) -> Primal:
    first, second = parts
    return first, second


def clip_params(problem: Problem, x: Primal) -> Primal:
    """The state stays as it is, since cutting it off would break its equations."""
    (_, lower), (_, upper) = box(problem, x)
    return x if lower is None else (x[0], jax.tree.map(jnp.clip, x[1], lower, upper))


def worst(problem: Problem, u: PyTree, m: PyTree) -> str:
    """The entry of the state that is furthest from its bounds, beside the size of its field."""
    rows, values = problem._rows(m), raveled(u)
    sizes = raveled(jax.tree.map(lambda leaf: jnp.full_like(leaf, abs(leaf).max()), u))
    row = int((rows.violation(values) / (sizes + (sizes == 0))).argmax())
    return rows.describe(row, values[row])


def state_is_within(problem: Problem, x: Primal) -> Array:
    (lower, _), (upper, _) = box(problem, x)
    if lower is None:
        return jnp.array(True)

    def within(u: Array, lower: Array, upper: Array) -> Array:
        return abs(u - jnp.clip(u, lower, upper)) <= tree.epsilon(u) ** tol.FEASIBLE * tree.max_abs(
            u
        )

    return tree.all_true(jax.tree.map(within, x[0], lower, upper))
