"""The solve between two output times, as the step of an `Evolution`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from difphys.base import AnyArray, PyTree, Scalar, is_concrete
from difphys.core._inputs import as_floats, as_leaves, as_pytree_function
from difphys.core._ode._accuracy import Accuracy, rough_direction
from difphys.core._ode._controller import Controller, without_stops
from difphys.core._ode._course import Course
from difphys.core._ode._enclosure import Range
from difphys.core._ode._field import Field, Parameters
from difphys.core._ode._graph import STATE, Graph
from difphys.core._ode._loop import MAX_LENGTH
from difphys.core._ode._march import march
from difphys.core._ode._runge_kutta import RungeKutta
from difphys.core._ode._solvers import DiffraxSolver, is_ordinary, is_single, single_terms
from difphys.core._steppers import Reporting
from difphys.errors import InputError


class Interval(Reporting):
    """Step `k` integrates from `times[k]` to `times[k + 1]`, and gives NaN if that fails."""

    field: AnyArray
    times: Array
    solver: PyTree
    controller: PyTree  # None for the default one, or for constant steps
    dt: Array | None
    jumps: PyTree
    stops: list[Array]
    constant: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        field: AnyArray,
        times: ArrayLike,
        solver: diffrax.AbstractSolver,
        controller: PyTree,
        dt: Scalar,
        jumps: PyTree,
        max_steps: int,
    ):
        self.times = _checked_times(times)
        if isinstance(field, diffrax.AbstractTerm):
            self.field = jax.tree.map(_as_term, field, is_leaf=is_single)
        else:
            self.field = as_pytree_function(field, "field")
        self.solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise InputError(f"solver must be one of Diffrax, such as Tsit5(), not {solver!r}.")
        if dt is not None and is_concrete(dt) and not 0 < dt < math.inf:
            raise InputError(f"dt must be a positive number, not {dt}.")
        self.controller, self.stops = without_stops(controller)
        self.constant = self.controller is None and not (controller is None and dt is None)
        if self.constant and dt is None and not self.stops:
            raise InputError("Constant steps need their length, as `dt`.")
        if not self.constant and not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            name = type(self.solver).__name__
            raise InputError(f"{name} has no estimate of its error, so it needs a constant `dt`.")
        if operator.index(max_steps) < 1:
            raise InputError(f"max_steps must be positive, not {max_steps}.")
        self.dt = as_leaves(dt)
        self.max_steps = MAX_LENGTH if self.constant else min(operator.index(max_steps), MAX_LENGTH)
        if callable(jumps):
            self.jumps = as_pytree_function(jumps, "jumps")
        else:
            self.jumps = None if jumps is None else _checked_jumps(jumps)

    def __call__(self, u: PyTree, m: PyTree, k: Array, *args: PyTree) -> tuple[PyTree, Array]:
        state, unravel = ravel_pytree(u)
        values, structure = jax.tree.flatten(m)
        unflatten = functools.partial(jax.tree.unflatten, structure)
        moving = self.times.astype(jnp.promote_types(self.times.dtype, state.dtype))
        times = jax.lax.stop_gradient(moving)
        start, span = times[k], times[k + 1] - times[k]
        terms = self.field
        if not isinstance(terms, diffrax.AbstractTerm):
            terms = diffrax.ODETerm(lambda t, u, m: self.field(t, u, m, *args))

        example = start, state, values
        field = self._traced(terms, unravel, unflatten, example)
        method: Any = RungeKutta.of(self.solver) if is_ordinary(terms) else None
        method = method or DiffraxSolver(self.solver, terms, unravel, unflatten, example)
        controller, h, spacing = None, span if self.dt is None else self.dt, None
        if self.controller is not None:
            fixed = jax.lax.stop_gradient(m)
            controller = Controller(self.controller, self.solver, terms, unravel, state, fixed)
        if self.constant:
            # Times that are a whole number of steps apart are so only up to their rounding.
            slack = 2 * jnp.finfo(span.dtype).eps * (abs(start) + span) + 1e-6 * span
            whole = jnp.ceil((span - jnp.minimum(slack, h / 2)) / h)
            h, spacing = span, span / jnp.maximum(whole, 1).astype(span.dtype)
        accuracy = Accuracy(state, 2 - self.constant, controller.tolerances if controller else None)
        order = self.solver.error_order(terms) or 1
        course = Course(
            *(field, method, order, accuracy, controller, values, rough_direction(values)),
            *(start, span, times[-1] - times[0], spacing, self.max_steps),
            walled=self.jumps is not None or bool(self.stops),
        )
        window = Range(*(_just_before(times)[j] for j in (k, k + 1)))
        delays = moving[k] - start, moving[k + 1] - times[k + 1]
        state, outcome = march(course, state, window, delays, jnp.asarray(h, span.dtype))
        return unravel(state), outcome

    def _traced(
        self, terms: PyTree, unravel: Callable, unflatten: Callable, example: tuple
    ) -> Field:
        def parts(t: Array, u: Array, *m: Array) -> list[Array]:
            state, ordinary = unravel(u), filter(is_ordinary, single_terms(terms))
            rates = (term.vector_field(t, state, unflatten(m)) for term in ordinary)
            return [ravel_pytree(_shaped_like(state, rate))[0] for rate in rates]

        def jumps(*m: Array) -> Array:
            given = self.jumps(unflatten(m)) if callable(self.jumps) else self.jumps
            return jnp.concatenate(
                [jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves((given, self.stops)))]
            )

        told = self.jumps is not None or bool(self.stops)
        for term in single_terms(terms):
            if not is_ordinary(term):
                _refuse_jumps(term, unravel, unflatten, example)
        return Field(parts, jumps if told else None, example, told, not self.constant)


def _as_term(term: PyTree) -> PyTree:
    if not is_ordinary(term):
        return term
    return diffrax.ODETerm(as_pytree_function(term.vector_field, "The term's vector field"))


def _refuse_jumps(
    term: diffrax.AbstractTerm, unravel: Callable, unflatten: Callable, example: tuple
) -> None:
    def values(t: Array, u: Array, *m: Parameters) -> list:
        return jax.tree.leaves(term.vf(t, unravel(u), unflatten(m)))

    nodes = Graph(values, *example[:2], *example[2]).nodes
    if any(node.switch and node.switch.jumps and not node.depends & STATE for node in nodes):
        raise InputError(
            f"A {type(term).__name__} switches in time, which only a function or an ODETerm may. "
            "Make a model of each stretch between its switches."
        )


def _shaped_like(u: PyTree, rate: PyTree) -> PyTree:
    try:
        return jax.tree.map(
            lambda x, r: jnp.broadcast_to(jnp.asarray(r, x.dtype), x.shape), u, rate
        )
    except ValueError:
        shapes = (jax.tree.map(jnp.shape, values) for values in (rate, u))
        raise InputError(
            "The field gives shape {} for a state of shape {}.".format(*shapes)
        ) from None


def _just_before(times: Array) -> Array:
    """A switch that falls on an output time, to within rounding, counts as after it."""
    gaps = jnp.diff(times)
    nearest = jnp.minimum(jnp.append(gaps, jnp.inf), jnp.append(jnp.inf, gaps))
    return times - 2 * jnp.finfo(times.dtype).eps * jnp.maximum(abs(times), nearest)


def _checked_times(times: ArrayLike) -> Array:
    given = np.asarray(times) if is_concrete(times) else jnp.asarray(times)
    converted = as_floats(given, "The times")
    if converted.ndim != 1 or not len(converted):
        raise InputError(f"times must be a list of numbers, not of shape {converted.shape}.")
    if is_concrete((given, converted)):
        gaps, kept = (np.diff(np.asarray(t, float)) for t in (given, converted))
        if not (np.isfinite(given).all() and np.all(gaps > 0)):
            raise InputError("times must increase, and be finite.")
        if np.any(abs(kept - gaps) > 0.01 * gaps):
            raise InputError(
                "Single precision cannot tell the times apart. Count them from the first, or call "
                '`difphys.configure(precision="double")`.'
            )
    return converted


def _checked_jumps(jumps: PyTree) -> Array:
    given = np.asarray(jumps, float) if is_concrete(jumps) else jnp.asarray(jumps)
    if is_concrete(given) and np.isnan(given).any():
        raise InputError("jumps must be times, or a function of the parameters that gives them.")
    return as_floats(given, "The jumps")
