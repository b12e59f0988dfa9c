"""One step of any other solver of Diffrax, for any of its terms."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tolerances as tol
from difphys.base import PyTree, Scalar
from difphys.core._ode._field import Parameters
from difphys.core._ode._runge_kutta import KUTTA, Allowed, Attempt, Step, finite_part

_ROOT_TOLERANCE = 0.1  # of the error that a step may make


def is_single(term: diffrax.AbstractTerm) -> bool:
    return isinstance(term, diffrax.AbstractTerm) and not isinstance(term, diffrax.MultiTerm)


def single_terms(terms: PyTree) -> list:
    return jax.tree.leaves(terms, is_leaf=is_single)


def is_ordinary(term: diffrax.AbstractTerm) -> bool:
    return type(term) is diffrax.ODETerm


class DiffraxSolver:
    """Works like `RungeKutta`. The ordinary terms get their values from the step's `parts`.

    `unravel` and `unflatten` turn a vector into a state, and a list into the parameters.
    """

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        terms: PyTree,
        unravel: Callable[[Array], PyTree],
        unflatten: Callable[[Parameters], PyTree],
        example: tuple[Array, Array, Parameters],
    ):
        self._solver, self._terms = _with_both_modes(solver), terms
        self._unravel, self._unflatten = unravel, unflatten
        self._ordinary = all(map(is_ordinary, single_terms(terms)))
        self.implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
        self.has_estimate = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        t, u, m = example
        state = jax.eval_shape(lambda: solver.init(terms, t, t + 1, unravel(u), unflatten(m)))
        leaves = jax.tree.leaves(state)
        # A state with flags or counts is a cache. One of floats alone is what a method of several
        # steps remembers.
        floats = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        self.memory_size = sum(leaf.size for leaf in leaves) if floats and not self.implicit else 0

    def _step(self, step: Step, u: Array, memory: Array, m: Parameters, unit: Scalar) -> tuple:
        """The new state, its error and the new memory; and whether the step was solved."""
        solver, unravel, h = self._solver, self._unravel, step.h
        # A root finder has one tolerance for all entries and for their rates, so it is given the
        # state in the `unit` of the allowed error, and time in that of the step.
        scaled = self.implicit and self._ordinary
        start = step.elapsed if self._ordinary else step.origin + step.elapsed
        ends = (jnp.zeros_like(h), jnp.ones_like(h)) if scaled else (start, start + h)
        origin, unit, pace = (u, unit, h.astype(u.dtype)) if scaled else (0, 1, 1)

        def part(number: int) -> diffrax.ODETerm:
            def rate(t: Scalar, y: PyTree, _: Scalar) -> PyTree:
                s = t * h if scaled else t - start
                value = step.parts(s, origin + unit * ravel_pytree(y)[0], m)[number]
                return unravel(pace * value / unit)

            return diffrax.ODETerm(rate)

        numbers = iter(range(len(single_terms(self._terms))))
        terms = jax.tree.map(
            lambda term: part(next(numbers)) if is_ordinary(term) else term,
            self._terms,
            is_leaf=is_single,
        )
        if self.implicit:
            eps = float(jnp.finfo(u.dtype).eps)
            solver = _with_tolerances(
                solver, eps**tol.SOLVED, _ROOT_TOLERANCE if scaled else eps**tol.SOLVED
            )
        arguments = terms, *ends, unravel(jnp.zeros_like(u) if scaled else u), self._unflatten(m)
        state = solver.init(*arguments)
        if self.memory_size:
            initial, restore = ravel_pytree(state)
            state = restore(jnp.where(step.fresh, initial, memory).astype(initial.dtype))
        y, error, _, state, result = solver.step(*arguments, state, False)
        error = jnp.zeros_like(u) if error is None else unit * ravel_pytree(error)[0]
        new = (
            origin + unit * ravel_pytree(y)[0],
            error,
            ravel_pytree(state)[0] if self.memory_size else memory,
        )
        return [x.astype(u.dtype) for x in new], diffrax.is_okay(result)

    def attempt(
        self,
        step: Step,
        y: Array,
        direction: Parameters,
        memory: Array,
        jitter: Array,
        allowed: Allowed,
    ) -> Attempt:
        noise = step.h.astype(y.dtype) * abs(jitter).max(0)
        # Powers of two scale without rounding.
        unit = jnp.exp2(jnp.round(jnp.log2(allowed(y, noise)[0]))) if self.implicit else None

        def take(u: Array, memory: Array, m: Parameters) -> tuple:
            return self._step(step, u, memory, m, unit)

        if len(y) == 1:
            results, solved = take(y[0], memory[0], step.m)
            rows = [x[None] for x in results]
        else:
            point, tangent = (y[0], memory[0], step.m), (y[1], memory[1], direction)
            results, changes, solved = jax.jvp(take, point, tangent, has_aux=True)
            rows = [jnp.stack([a, finite_part(b)]) for a, b in zip(results, changes, strict=True)]
        return Attempt(rows[0], rows[1], noise, jnp.asarray(solved), rows[2], unit)

    def repeat(
        self, step: Step, delays: tuple[Array, Array], u: Array, memory: Array, unit: Scalar
    ) -> tuple[Array, Array]:
        """A control such as a Brownian path has no derivative in time. So the step keeps its ends,
        and the ordinary terms alone carry the state there from the moved ones."""
        u = KUTTA.advance(lambda s, u: step.rate(delays[0] + s, u), -delays[0], u)[0]
        (u, _, memory), _ = self._step(step, u, memory, step.m, unit)
        return KUTTA.advance(lambda s, u: step.rate(step.h + s, u), delays[1], u)[0], memory


def _with_both_modes(solver: diffrax.AbstractSolver) -> PyTree:
    """By default, the loop over the stages has no forward mode."""
    if type(solver) is diffrax.HalfSolver:
        return diffrax.HalfSolver(_with_both_modes(solver.solver))
    if getattr(solver, "scan_kind", "") is not None:
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)


def _with_tolerances(solver: diffrax.AbstractSolver, rtol: float, atol: float) -> PyTree:
    """Fills in those that the root finder would take from Diffrax's controller."""
    blank = diffrax.Kvaerno3().root_finder.rtol
    values = {"rtol": rtol, "atol": atol, "norm": optx.max_norm}
    return jax.tree.map_with_path(
        lambda path, x: values[path[-1].name] if x is blank else x, solver
    )
