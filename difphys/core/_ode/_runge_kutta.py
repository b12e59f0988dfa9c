"""One step of an explicit or diagonally implicit Runge-Kutta method, from Diffrax's tableau.

Diffrax's own step takes several times as long to compile, and stops its implicit stages by a test
that depends on the units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from difphys.base import AnyArray, PyTree, Scalar
from difphys.core._ode._field import Parameters, total

_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = 0.03  # of the error that a step may make


class Step(NamedTuple):
    """The field as a step sees it. Times count from the start of the step."""

    parts: Callable[[Array, Array, Parameters], list[Array]]
    m: Parameters
    h: Array
    elapsed: Array  # since the last output time or switch
    origin: Array  # the time of that
    fresh: Array  # whether this is the first step since

    def rate(self, s: Scalar, u: Array, m: Parameters | None = None) -> Array:
        return total(self.parts(jnp.asarray(s, self.h.dtype), u, self.m if m is None else m), u)

    def rates(self, s: Scalar, y: Array, direction: Parameters) -> Array:
        """For `y` with the state in its first row and perhaps a derivative of it in the second."""
        if len(y) == 1:
            return self.rate(s, y[0])[None]
        rate, change = jax.jvp(lambda *x: self.rate(s, *x), (y[0], self.m), (y[1], direction))
        return jnp.stack([rate, finite_part(change)])


class Attempt(NamedTuple):
    y: Array
    error: Array
    noise: Array  # the part of the error that may be rounding
    solved: Array
    memory: Array  # what the method hands to its next step, row by row like `y`
    notes: PyTree = None  # what `repeat` would otherwise have to find again


Allowed = Callable[[Array, Array], Array]  # the error to allow, from the new `y` and the noise


def finite_part(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _combined(weights: AnyArray, increments: Array) -> Array:
    weights = jnp.asarray(weights, increments.dtype)
    return (weights.reshape(-1, *[1] * (increments.ndim - 1)) * increments).sum(0)


class RungeKutta:
    """The first stage is explicit, and the others share the diagonal entry `gamma`."""

    memory_size = 0

    def __init__(self, a: AnyArray, b: AnyArray, error: AnyArray, gamma: float = 0.0):
        self.a, self.b, self.error, self.gamma = np.array(a), np.array(b), error, float(gamma)
        self.c = self.a.sum(1) + gamma * (np.arange(len(b)) > 0)
        self.implicit, self.has_estimate = gamma != 0, error is not None

    @classmethod
    def of(cls, solver: PyTree) -> "RungeKutta | None":
        """The method of a Diffrax solver, unless it has another form or settings of its own."""
        kind = type(solver)
        if kind is diffrax.Euler:
            return cls([[0.0]], [1.0], None)
        implicit = diffrax.ImplicitEuler, diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5
        usual = kind in implicit and eqx.tree_equal(solver, kind()) is True
        if usual and kind is diffrax.ImplicitEuler:
            return cls(np.zeros((2, 2)), [0.0, 1.0], [-0.5, 0.5], 1.0)
        explicit = issubclass(kind, diffrax.AbstractERK) and kind.step is diffrax.AbstractERK.step
        if not (usual or explicit):
            return None
        tableau = solver.tableau
        rows = [np.zeros(0), *tableau.a_lower]
        a = [np.pad(row, (0, len(rows) - len(row))) for row in rows]
        return cls(a, tableau.b_sol, tableau.b_error, 0.0 if explicit else tableau.a_diagonal[-1])

    def advance(self, rate: Callable[[Array, Array], Array], h: Array, y: Array) -> tuple:
        """The new value and the increments of the stages, for an explicit method."""

        def stage(increments: Array, row: tuple) -> tuple:
            number, a, c = row
            increment = h.astype(y.dtype) * rate(c * h, y + _combined(a, increments))
            return increments.at[number].set(increment), None

        rows = np.arange(len(self.b)), self.a.astype(y.dtype), self.c.astype(h.dtype)
        increments = jax.lax.scan(stage, jnp.zeros((len(self.b), *y.shape), y.dtype), rows)[0]
        return y + _combined(self.b, increments), increments

    def _implicit(self, first: Array, h: Array, y: Array, solve: Callable, given: PyTree) -> tuple:
        """Like `advance`, and what each stage reports. `solve(s, known, guess, given)` gives the
        stage's value less its `known` part, and that report."""

        def stage(increments: Array, row: tuple) -> tuple:
            number, a, c, given = row
            known = y + _combined(a, increments)
            change, report = solve(c * h, known, self.gamma * increments[number - 1], given)
            return increments.at[number].set(change / self.gamma), report

        count = len(self.b)
        rows = np.arange(1, count), self.a[1:].astype(y.dtype), self.c[1:].astype(h.dtype), given
        start = jnp.zeros((count, *y.shape), y.dtype).at[0].set(h.astype(y.dtype) * first)
        reports: Any
        increments, reports = jax.lax.scan(stage, start, rows)
        return y + _combined(self.b, increments), increments, reports

    def attempt(
        self,
        step: Step,
        y: Array,
        direction: Parameters,
        memory: Array,
        jitter: Array,
        allowed: Allowed,
    ) -> Attempt:
        """`jitter` holds samples of what rounding does to the rates."""
        h = step.h.astype(y.dtype)

        def rates(s: Scalar, y: Array) -> Array:
            return step.rates(s, y, direction)

        if not self.implicit:
            new, increments = self.advance(rates, step.h, y)
            error = _combined(self.error, increments) if self.has_estimate else jnp.zeros_like(y)
            return Attempt(new, error, h * abs(jitter).max(0), jnp.array(True), memory)

        jacobian = finite_part(jax.jacfwd(lambda u: step.rate(0, u))(y[0]))
        first = rates(0, y)
        matrix = jnp.eye(y.shape[1], dtype=y.dtype) - self.gamma * h * jacobian
        scale = _balancing(matrix)
        divide = _solver(matrix, scale)
        noise = abs(divide(h * jitter)).max(0)

        def solve(s: Array, known: Array, guess: Array, _: Scalar) -> tuple:
            def improve(state: tuple) -> tuple:
                change, _, size, count = state
                correction = divide(self.gamma * h * rates(s, known + change) - change)
                change = change + correction
                return (
                    change,
                    size,
                    jnp.max(abs(correction) / allowed(known + change, noise)),
                    count + 1,
                )

            def goes_on(state: tuple) -> Array:
                _, earlier, size, count = state
                return (size > _NEWTON_TOLERANCE) & (size <= 2 * earlier) & (count < _NEWTON_STEPS)

            infinity = jnp.full((), jnp.inf, y.dtype)
            # Far into the stiff range the last stage's slope is a worse guess than its value.
            start = y - known + divide(known + guess - y), infinity, infinity, 0
            change, _, size, _ = jax.lax.while_loop(goes_on, improve, start)
            return change, (change[0], size < 1)

        new, increments, (stages, solved) = self._implicit(first, step.h, y, solve, None)
        error = _combined(self.error, increments)
        return Attempt(new, error, noise, solved.all(), memory, (stages, scale))

    def repeat(
        self, step: Step, delays: tuple[Array, Array], u: Array, memory: Array, notes: PyTree
    ) -> tuple[Array, Array]:
        """The same step for the state alone, with its two ends moved by the `delays`."""
        h = step.h + (delays[1] - delays[0])

        def rate(s: Scalar, u: Array) -> Array:
            return step.rate(delays[0] + s, u)

        if not self.implicit:
            return self.advance(rate, h, u)[0], memory
        stages, scale = notes

        def solve(s: Array, known: Array, _: Array, solution: Array) -> tuple:
            def residual(change: Array) -> Array:
                return change - self.gamma * h.astype(u.dtype) * rate(s, known + change)

            def divide(product: Callable, rhs: Array) -> Array:
                return _solver(jax.jacfwd(product)(rhs), scale)(rhs)

            return jax.lax.custom_root(residual, solution, lambda _, x: x, divide), None

        return self._implicit(rate(0, u), h, u, solve, stages)[0], memory


def _balancing(matrix: Array) -> Array:
    """Units for the unknowns in which pivots mean the same, whichever the user chose."""

    def improve(_: Scalar, scale: Array) -> Array:
        sizes = abs(matrix) * scale / scale[:, None]
        excess = finite_part(jnp.log2(sizes.max(1) / sizes.max(0)))
        return scale * jnp.exp2(jnp.round(excess / 3))

    return jax.lax.fori_loop(0, 8, improve, jnp.ones_like(matrix[0]))


def _solver(matrix: Array, scale: Array) -> Callable[[Array], Array]:
    """It solves along the last axis."""
    factors = lu_factor(matrix * scale / scale[:, None])

    def solve(rhs: Array) -> Array:
        columns = (rhs / scale).reshape(-1, len(scale)).T
        return lu_solve(factors, columns).T.reshape(rhs.shape) * scale

    return solve


# Its steps have no length, and carry derivatives across a switch. Those are right to third order.
KUTTA = RungeKutta([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6], None)
