"""Damped Newton's method for a model's equations.

Steps are judged by the size of the next Newton correction (Deuflhard's natural monotonicity
test), not by the residual, so the units of the equations do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.core import _status as status
from difphys.linalg import _tree as tree
from difphys.linalg._solver import LinearSolution
from difphys.linalg._tree import PyTree

_MIN_DAMPING = 2.0**-30
_MAX_STALLS = 3
_RUNNING = -1


class Factors(NamedTuple):
    """A Jacobian that is set up for solves. `values` is None where it is not assembled."""

    values: Array | None
    data: PyTree
    verified: Array


class Root(NamedTuple):
    value: PyTree
    factors: Factors
    status: Array


Solve = Callable[[Array, Factors, Array], LinearSolution]


def newton_step(
    residual: Callable[[Array], Array], solve: Solve, x: Array, factors: Factors
) -> tuple[Array, Array]:
    """The Newton correction at `x`, and the status of its solve."""
    r = residual(x)
    step = solve(x, factors, -r)
    return step.value, status.first_that_holds(
        (~tree.all_finite(r), status.NOT_FINITE),
        (~factors.verified, status.WRONG_PATTERN),
        (~step.success, status.SINGULAR),
    )


class _State(NamedTuple):
    x: Array
    factors: Factors
    status: Array
    steps: Array
    stalls: Array


def damped_newton(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Factors],
    solve: Solve,
    guess: Array,
    tolerance: float | None,
    max_steps: int,
) -> Root:
    """The root, with factors from a point within the tolerance of it."""
    eps = tree.epsilon(guess)
    tolerance = eps ** (2 / 3) if tolerance is None else tolerance

    def iterate(s: _State) -> _State:
        factors = factor(s.x)
        step, failure = newton_step(residual, solve, s.x, factors)
        length, size = tree.norm(step), tree.norm(s.x) + eps * tree.norm(guess)
        converged = length <= tolerance * size
        # A step this small that does not contract is rounding error; no damping would help.
        tiny = length <= eps**0.4 * size

        def shorten(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            damping = trial[0] / 2
            following = solve(s.x, factors, -residual(s.x + damping * step)).value
            return damping, tree.norm(following) <= (1 - damping / 4) * length

        damping, contracts = jax.lax.while_loop(
            lambda trial: ~trial[1] & (trial[0] > jnp.where(tiny, 1, _MIN_DAMPING)),
            shorten,
            (jnp.asarray(2, guess.dtype), converged | (failure != status.OK)),
        )
        # A stalled step is taken all the same: it moves off a kink in the residual.
        stalls = s.stalls + ~contracts
        outcome = status.first_that_holds(
            ((failure == status.SINGULAR) & (s.steps > 0), status.NEWTON_FAILED),
            (failure != status.OK, failure),
            (converged | (tiny & ~contracts), status.OK),
            ((stalls >= _MAX_STALLS) | (s.steps + 1 >= max_steps), status.NEWTON_FAILED),
            otherwise=_RUNNING,
        )
        return _State(s.x + jnp.minimum(damping, 1) * step, factors, outcome, s.steps + 1, stalls)

    blank, zero = tree.zeros_like(jax.eval_shape(factor, guess)), jnp.int32(0)
    start = _State(guess, blank, jnp.int32(_RUNNING), zero, zero)
    end = jax.lax.while_loop(lambda s: s.status == _RUNNING, iterate, start)
    return Root(end.x, end.factors, end.status)
