"""Models that advance a state step by step."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys._errors import InputError
from difphys.core import _status as status
from difphys.core._equation import Equation, Shift
from difphys.core._inputs import UserFunction, as_floats, shape_of_call
from difphys.core._model import Model, Point, Solution
from difphys.core._steady import Steady
from difphys.core._steppers import Explicit, Implicit
from difphys.core._weight import Weight, required_arguments
from difphys.linalg import LinearSolver, Pattern, SparseMatrix
from difphys.linalg import _tree as tree
from difphys.linalg._solver import LinearSolution
from difphys.linalg._tree import PyTree

Save = Literal["all", "last"] | Sequence[int]

# Factors of all steps are kept up to this many numbers; past it, each sweep factors anew.
_MAX_STORED_FACTORS = 100_000_000
_FACTORS_PER_UNKNOWN = 100  # or up to this many for each unknown, which multigrid stays below


class Evolution(Model):
    """States 0 to `num_steps` of `u = step(u, m, k)`, stacked on a leading axis.

    Args:
        step: gives state `k + 1` from state `k`.
        initial: `initial(m)` gives state 0. It may also be the state itself, or a `Steady`.
        num_steps: how many steps to take.
        save: "all", "last" for the last state alone, or a list of the steps to return.
        args: passed to `step` as its last argument, and to `initial` if that takes two.
        mass: the state's mass matrix, for methods that need one.
    """

    num_steps: int = eqx.field(static=True)
    save: str | tuple[int, ...] = eqx.field(static=True)
    _stepper: Any
    _initial: UserFunction

    def __init__(
        self,
        step: Callable[..., PyTree],
        initial: Callable[..., PyTree] | PyTree,
        num_steps: int,
        *,
        save: Save = "all",
        args: PyTree = None,
        mass: Any = None,
    ):
        self.num_steps = operator.index(num_steps)
        if self.num_steps < 0:
            raise InputError(f"num_steps must not be negative, but is {num_steps}.")
        self.save = _check_save(save, self.num_steps)
        self._stepper = Explicit(UserFunction(step, args, "step"), Weight(mass, "mass"))
        if not callable(initial):
            initial, args = _given, as_floats(initial, "The initial state")
        takes_args = required_arguments(initial) != 1
        self._initial = UserFunction(initial, args if takes_args else None, "initial")

    @classmethod
    def implicit(
        cls,
        residual: Callable[..., PyTree],
        initial: Callable[..., PyTree] | PyTree,
        num_steps: int,
        *,
        save: Save = "all",
        args: PyTree = None,
        mass: Any = None,
        solver: LinearSolver | None = None,
        sparsity: Pattern | None = None,
        tolerance: float | None = None,
        max_steps: int = 100,
    ) -> Self:
        """Each step solves `residual(u_next, u, m, k) = 0`, with the options of `Steady`.

        A Jacobian that is the same in every step is recognized, and factored once.
        """
        model = cls(residual, initial, num_steps, save=save, args=args, mass=mass)
        given = model._stepper
        equation = Equation(given.step, given.mass, solver, sparsity, tolerance, max_steps)
        return eqx.tree_at(lambda e: e._stepper, model, Implicit(equation.remembering()))

    def _prepare(self, m: PyTree) -> Self:
        initial = self._initial
        if isinstance(initial.function, Model):
            initial = UserFunction(initial.function.prepare(m), None, "initial")
        inputs = shape_of_call(Evolution._first_inputs, self, m)
        parts = self._stepper.prepare(inputs), initial
        return eqx.tree_at(lambda e: (e._stepper, e._initial), self, parts)

    @property
    def _steady(self) -> Steady | None:
        """The model whose solution is state 0, if there is one."""
        initial = self._initial.function
        return initial if isinstance(initial, Steady) else None

    def _starting_at(self, state: PyTree) -> Self:
        """A copy with another state 0 of the same shape, which needs no new analysis."""
        return eqx.tree_at(lambda e: e._initial, self, UserFunction(_given, state, "initial"))

    def _first_inputs(self, m: PyTree) -> tuple:
        k = jnp.zeros((), int)
        u = as_floats(self._initial(m), "The initial state")
        return self._stepper.widen((u, m, k)), m, k

    def _start(self, m: PyTree) -> PyTree:
        return self._first_inputs(m)[0]

    def _run(
        self, m: PyTree, visit: Callable[[PyTree, PyTree, Array], tuple], begin: Callable
    ) -> tuple[PyTree, PyTree, PyTree, Array]:
        """Step through time. `begin(u_0)` starts an accumulator, and `visit(accumulator, u_k, k)`
        returns the next one and an output. Gives the last accumulator, the outputs of steps 1 on,
        the factors if one set serves all steps, and the status."""
        inputs, stepper = self._first_inputs(m), self._stepper
        first = inputs[0]
        factors = stepper.factor(first, inputs, None) if stepper.constant else None

        def advance(carry: tuple, k: Array) -> tuple[tuple, PyTree]:
            u, accumulator, outcome = carry
            u, new = stepper.advance((u, m, k), factors)
            accumulator, output = visit(accumulator, u, k + 1)
            return (u, accumulator, jnp.where(outcome == status.OK, new, outcome)), output

        outcome = status.first_that_holds((~tree.all_finite(first), status.NOT_FINITE))
        (_, accumulator, outcome), outputs = jax.lax.scan(
            advance, (first, begin(first), outcome), jnp.arange(self.num_steps)
        )
        return accumulator, outputs, factors, outcome

    def _trajectory(self, m: PyTree) -> tuple[PyTree, PyTree, Array]:
        first, later, factors, outcome = self._run(m, lambda first, u, k: (first, u), lambda u: u)
        return _prepend(first, later), factors, outcome

    def _solve(self, m: PyTree) -> Solution:
        if self.save == "all":
            states, _, outcome = self._trajectory(m)
        elif self.save == "last":
            states, _, _, outcome = self._run(m, lambda _, u, k: (u, None), lambda u: u)
        else:
            states, outcome = self._listed(m)
        return Solution(states, outcome)

    def _listed(self, m: PyTree) -> tuple[PyTree, Array]:
        steps, order = np.unique(self.save, return_inverse=True)
        slots = np.full(self.num_steps + 1, len(steps))  # the other steps share a spare slot
        slots[steps] = np.arange(len(steps))

        def store(kept: PyTree, u: PyTree, k: Any) -> tuple:
            return jax.tree.map(lambda a, b: a.at[jnp.asarray(slots)[k]].set(b), kept, u), None

        def begin(u: PyTree) -> PyTree:
            empty = jax.tree.map(lambda x: jnp.zeros((len(steps) + 1, *x.shape), x.dtype), u)
            return store(empty, u, 0)[0]

        kept, _, _, outcome = self._run(m, store, begin)
        return tree.index(kept, order), outcome

    def _sum(
        self, term: Callable[[PyTree, PyTree, Array], Array], m: PyTree
    ) -> tuple[Array, Array]:
        """The sum of `term(u_k, m, k)` over all states, none of which is stored; and the status."""
        total, _, _, outcome = self._run(
            m,
            lambda total, u, k: (total + term(u, m, k), None),
            lambda u: term(u, m, jnp.zeros((), int)),
        )
        return total, outcome

    def _forward(self, m: PyTree) -> tuple[Point, Array]:
        states, factors, outcome = self._trajectory(m)
        if self._stepper.constant:
            return Point(states, m, factors), outcome
        return self._factor(states, m, None), outcome

    def _visible(self, state: PyTree) -> PyTree:
        if self.save == "all":
            return state
        return tree.index(state, -1 if self.save == "last" else np.array(self.save))

    def _check_whole(self, state: PyTree) -> None:
        if any(leaf.shape[:1] != (self.num_steps + 1,) for leaf in jax.tree.leaves(state)):
            raise InputError(
                f"The state must hold steps 0 to {self.num_steps} on its leading axis, whatever "
                f"the model saves, but has shape {jax.tree.map(jnp.shape, state)}."
            )

    def _residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
        def one(step: tuple) -> PyTree:
            following, u, k = step
            return self._stepper.residual(following, (u, m, k))

        steps = (
            tree.index(state, np.s_[1:]),
            tree.index(state, np.s_[:-1]),
            jnp.arange(self.num_steps),
        )
        first = tree.subtract(tree.index(state, 0), self._start(m))
        later = jax.vmap(one)(steps) if batched else jax.lax.map(jax.checkpoint(one), steps)
        return _prepend(first, later)

    def _at(self, point: Point, k: Any) -> tuple[PyTree, tuple, Shift | None]:
        """The state after step `k`, the step's inputs, and its shift."""
        k, shift = jnp.asarray(k, int), point.shift
        if shift is not None:
            shift = Shift(tree.index(shift.diagonal, k + 1), shift.mass)
        return tree.index(point.state, k + 1), (tree.index(point.state, k), point.params, k), shift

    def _shares_factors(self, point: Point) -> bool:
        return self._stepper.constant and point.shift is None

    def _factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point:
        self._check_whole(state)
        point = Point(state, m, None, shift)

        def factor(k: Any) -> PyTree:
            return self._stepper.factor(*self._at(point, k))

        if self._shares_factors(point):
            return point._replace(factors=factor(0))
        limit = max(_MAX_STORED_FACTORS, _FACTORS_PER_UNKNOWN * tree.size(state))
        if self.num_steps * tree.size(jax.eval_shape(factor, 0)) > limit:
            return point
        return point._replace(factors=jax.lax.map(factor, jnp.arange(self.num_steps)))

    def _block(self, point: Point, step: PyTree) -> SparseMatrix:
        return self._stepper.jacobian(*self._at(point, step))

    def _solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        factors = point.factors if self._shares_factors(point) else tree.index(point.factors, step)
        return self._stepper.linear_solve(*self._at(point, step), factors, rhs, transpose, guess)

    def _step_residual(self, point: Point, k: Array) -> tuple[Callable, PyTree]:
        """Step `k`'s residual as a function of the state before it and the parameters."""
        following, (u, _, k), _ = self._at(point, k)
        return lambda u, m: self._stepper.residual(following, (u, m, k)), u

    def _tangent(
        self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree
    ) -> tuple[PyTree, Array]:
        m = point.params

        def source(k: Any) -> PyTree:
            return (
                tree.zeros_like(tree.index(point.state, 0)) if rhs is None else tree.index(rhs, k)
            )

        def advance(du: PyTree, k: Array) -> tuple[PyTree, PyTree]:
            residual, u = self._step_residual(point, k)
            if dm is None:
                _, change = jax.jvp(lambda v: residual(v, m), (u,), (du,))
            else:
                _, change = jax.jvp(residual, (u, m), (du, dm))
            remainder = tree.subtract(source(k + 1), change)
            solution = self._solve_block(point, k, remainder, False, tree.index(guess, k + 1))
            du = solution.value_or_nan()
            return du, (du, solution.iterations)

        first = source(0)
        if dm is not None:
            first = tree.add(first, jax.jvp(self._start, (m,), (dm,))[1])
        later, iterations = jax.lax.scan(advance, first, jnp.arange(self.num_steps))[1]
        return _prepend(first, later), iterations.sum(dtype=jnp.int32)

    def _adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        m = point.params

        def retreat(carry: tuple, k: Array) -> tuple[tuple, PyTree]:
            pulled, total = carry
            remainder = tree.subtract(tree.index(rhs, k + 1), pulled)
            adjoint = self._solve_block(point, k, remainder, True, None).value_or_nan()
            residual, u = self._step_residual(point, k)
            pulled, part = jax.vjp(residual, u, m)[1](adjoint)
            return (pulled, tree.add(total, part)), adjoint

        start = tree.zeros_like((tree.index(rhs, 0), m))
        (pulled, total), later = jax.lax.scan(
            retreat, start, jnp.arange(self.num_steps), reverse=True
        )
        first = tree.subtract(tree.index(rhs, 0), pulled)
        return _prepend(first, later), tree.subtract(total, jax.vjp(self._start, m)[1](first)[0])


def _given(m: PyTree, state: PyTree) -> PyTree:
    return state


def _prepend(first: PyTree, later: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def _check_save(save: Save | None, num_steps: int) -> str | tuple[int, ...]:
    if save is None or np.ndim(save) == 0:
        if save not in (None, "all", "last"):
            raise InputError(f'save must be "all", "last" or a list of steps, not {save!r}.')
        return str(save or "all")
    steps = [operator.index(step) for step in np.asarray(save)]
    if not steps or not all(-num_steps - 1 <= step <= num_steps for step in steps):
        raise InputError(f"save must list steps from 0 to {num_steps}, but is {steps}.")
    return tuple(step % (num_steps + 1) for step in steps)
