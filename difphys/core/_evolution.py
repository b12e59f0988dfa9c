"""Models that advance a state step by step."""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys import tree
from difphys.base import AnyArray, Layout, PyTree, Scalar, budget
from difphys.core import _recompute as recompute
from difphys.core._equation import Equation, Shift
from difphys.core._floating import Floating
from difphys.core._inputs import ModelFunction, UserFunction, shape_of_call
from difphys.core._model import Model, Point, Solution
from difphys.core._parts import as_parts
from difphys.core._status import Status, first_that_holds
from difphys.core._steady import Steady
from difphys.core._steppers import Explicit, Implicit
from difphys.core._weight import Weight, required_arguments
from difphys.errors import InputError
from difphys.linalg import LinearSolution, LinearSolver, Pattern, SparseMatrix

Save = Literal["all", "last"] | Sequence[int]

# Factors of all steps are kept up to this many numbers; past it, each sweep factors anew.
MAX_STORED_FACTORS = 100_000_000
_FACTORS_PER_UNKNOWN = 100  # or up to this many for each unknown, which multigrid stays below
_FEW_STEPS = 16  # recomputing so short a run would save next to nothing


class Evolution(Model):
    """States 0 to `num_steps` of `u = step(u, m, k)`, stacked on a leading axis.

    Args:
        step: gives state `k + 1` from state `k`.
        initial: `initial(m)` gives state 0. It may also be the state itself, or a `Steady`.
        num_steps: how many steps to take.
        save: "all", "last" for the last state alone, or a list of the steps to return.
        args: passed to `step` as its last argument, and to `initial` if that takes two.
        mass: the state's mass matrix, for methods that need one.
        memory: in bytes, what a derivative may store of the run; by default 1 GB, or a 24th of an
            accelerator's. A longer run keeps checkpoints, and computes the steps between again.
    """

    evolves: ClassVar[bool] = True
    num_steps: int = eqx.field(static=True)
    save: str | tuple[int, ...] = eqx.field(static=True)
    memory: float = eqx.field(static=True)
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
        mass: PyTree = None,
        memory: float | None = None,
    ):
        self.memory = recompute.memory_budget(memory)
        self.num_steps = operator.index(num_steps)
        if self.num_steps < 0:
            raise InputError(f"num_steps must not be negative, but is {num_steps}.")
        self.save = _check_save(save, self.num_steps)
        self._stepper = Explicit(ModelFunction(step, args, "step"), Weight(mass, "mass"))
        if not callable(initial):
            self._initial = UserFunction(_given, as_parts(initial, "The initial state"), "initial")
        elif required_arguments(initial) == 1:
            self._initial = UserFunction(initial, None, "initial")
        else:
            self._initial = ModelFunction(initial, args, "initial")

    @classmethod
    def implicit(
        cls,
        residual: Callable[..., PyTree],
        initial: Callable[..., PyTree] | PyTree,
        num_steps: int,
        *,
        save: Save = "all",
        args: PyTree = None,
        mass: PyTree = None,
        memory: float | None = None,
        solver: LinearSolver | None = None,
        sparsity: Pattern | None = None,
        tolerance: float | None = None,
        max_steps: int = 100,
        zero_mean: PyTree = None,
    ) -> Self:
        """Each step solves `residual(u_next, u, m, k) = 0`, with the options of `Steady`.

        A Jacobian that is the same in every step is recognized, and factored once.
        """
        model = cls(residual, initial, num_steps, save=save, args=args, mass=mass, memory=memory)
        given = model._stepper
        options = solver, sparsity, tolerance, max_steps, Floating.of(zero_mean), model.num_steps
        equation = Equation(given.step, given.mass, *options)
        return eqx.tree_at(lambda e: e._stepper, model, Implicit(equation.remembering()))

    @classmethod
    def from_diffrax(
        cls,
        field: AnyArray,
        initial: Callable[..., PyTree] | PyTree,
        times: ArrayLike,
        *,
        solver: PyTree = None,
        controller: PyTree = None,
        dt: float | None = None,
        jumps: PyTree = None,
        max_steps: int = 1_000_000,
        **options: PyTree,
    ) -> Self:
        """The states of `du/dt = field(t, u, m)` at the given times, by a solver of Diffrax.

        Where the field switches, in time or with the state, a step ends at the switch, and
        derivatives include the change of its time.

        Args:
            field: that function; or a Diffrax term, whose `args` are then the parameters.
            initial: the state at `times[0]`, as for the constructor.
            times: increasing. State `k` is that at `times[k]`.
            solver: by default `diffrax.Tsit5()`. A stiff equation needs `diffrax.Kvaerno5()`.
            controller: of the step size, from Diffrax. By default the steps are constant if `dt`
                is given. Otherwise each keeps the error of every entry of the state to 2e-9 of
                that entry, or to 2e-6 in single precision.
            dt: the longest constant step; with a controller, the first after each of the times.
            jumps: times at which the field switches in a way that cannot be found from its code,
                or a function `jumps(m)` that gives them.
            max_steps: adaptive ones, between two of the times or switches. A model that needs
                more gives NaN.
            **options: `save`, `args`, `mass` and `memory`, as for the constructor.
        """
        from difphys.core._ode._interval import Interval  # Diffrax is slow to import

        step = Interval(field, times, solver, controller, dt, jumps, max_steps)
        return cls(step, initial, len(step.times) - 1, **options)

    def _unlimited(self) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "memory", math.inf)  # `tree_at` cannot reach a static field
        return twin

    def _capacity(self, state: PyTree) -> float:
        """How many such states the memory holds."""
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        return math.inf if self.num_steps <= _FEW_STEPS else self.memory / max(size, 1)

    def _is_long(self, m: PyTree) -> bool:
        state = shape_of_call(Evolution._start, self, m)
        return recompute.PER_CHECKPOINT * self.num_steps > self._capacity(state)

    @property
    def _saves_few(self) -> bool:
        return self.save == "last" or (self.save != "all" and 2 * len(self.save) <= self.num_steps)

    def _depth(self, state: PyTree) -> int:
        """How many loops nest in reverse mode; 0 if autodiff may keep all that it wants."""
        capacity = self._capacity(state)
        if capacity == math.inf:
            return 0
        explicit = isinstance(self._stepper, Explicit)
        innermost = recompute.PER_CHECKPOINT if explicit else recompute.PER_STEP
        return recompute.depth_for(self.num_steps, capacity, innermost)

    def _describe(self, m: PyTree) -> list[str]:
        inputs = self._first_inputs(m)
        depth, kept = self._depth(inputs[0]), "keep every state"
        if depth > 1:
            kept = (
                f"keep about {depth * self.num_steps ** (1 / depth):.0f} states, {depth} loops deep"
            )
        return [*self._stepper.describe(inputs), f"{self.num_steps:,} steps; derivatives {kept}"]

    def _prepare(self, m: PyTree) -> Self:
        initial = self._initial
        if isinstance(initial.function, Model):
            initial = UserFunction(initial.function.prepare(m), None, "initial")
        inputs = shape_of_call(Evolution._first_inputs, self, m)
        parts = self._stepper.prepare(inputs, Layout.of((self, m)).mesh), initial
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
        u = as_parts(self._initial(m), "The initial state")
        return self._stepper.widen((u, m, k)), m, k

    def _first_system(self, m: PyTree) -> tuple[PyTree, tuple]:
        inputs = self._first_inputs(m)
        return inputs[0], self._stepper.all_inputs(inputs)

    def _start(self, m: PyTree) -> PyTree:
        return self._first_inputs(m)[0]

    def _run(
        self, m: PyTree, visit: Callable[[PyTree, PyTree, Array], tuple], begin: Callable
    ) -> tuple[PyTree, PyTree, PyTree, Array]:
        """Step through time. `begin(u_0)` starts an accumulator, and `visit(accumulator, u_k, k)`
        returns the next one and an output. Gives the last accumulator, the outputs of steps 1 on,
        the factors if one set serves all steps, and the status."""
        inputs, stepper = self._first_inputs(m), self._stepper
        first, factors = inputs[0], self._known_factors
        if stepper.constant and factors is None:
            factors = self._factors_from(first, m)

        def advance(carry: tuple, k: Array) -> tuple[tuple, PyTree]:
            u, accumulator, outcome = carry
            u, new = stepper.advance((u, m, k), self._share(factors, k))
            accumulator, output = visit(accumulator, u, k + 1)
            return (u, accumulator, jnp.where(outcome == Status.OK, new, outcome)), output

        outcome = first_that_holds((~tree.all_finite(first), Status.NOT_FINITE))
        depth = self._depth(first)
        # An implicit step is not taken again for its own sake: that would be one more solve.
        again = depth > 0 and isinstance(stepper, Explicit)
        (_, accumulator, outcome), outputs = recompute.nested_scan(
            recompute.recomputed(advance) if again else advance,
            (first, begin(first), outcome),
            jnp.arange(self.num_steps),
            depth,
        )
        return accumulator, outputs, factors, outcome

    def _factors_from(self, first: PyTree, m: PyTree) -> PyTree:
        return self._shared(lambda k: self._stepper.factor(first, (first, m, k), None))

    @property
    def _repeats(self) -> bool:
        plan = None if self.equation is None else self.equation.plan
        return plan is not None and self._stepper.constant and not plan.varies

    def _common_factors(self, m: PyTree) -> PyTree:
        return self._factors_from(self._start(m), m)

    def _shared(self, factor: Callable[[Array], PyTree]) -> PyTree:
        """The factors of a Jacobian that does not change, or only after the first step."""
        if self._stepper.starts_apart:
            return jax.lax.map(factor, jnp.arange(2))
        return factor(jnp.zeros((), int))

    def _share(self, factors: PyTree, k: Scalar) -> PyTree:
        return tree.index(factors, jnp.minimum(k, 1)) if self._stepper.starts_apart else factors

    def _all_shown(self, states: PyTree) -> PyTree:
        return states if self._shows_all(states) else jax.vmap(self._stepper.shown)(states)

    def _trajectory(self, m: PyTree) -> tuple[PyTree, PyTree, Array]:
        first, later, factors, outcome = self._run(m, lambda first, u, k: (first, u), lambda u: u)
        return _prepend(first, later), factors, outcome

    def _solve(self, m: PyTree) -> Solution:
        if self.save == "last":
            state, _, _, outcome = self._run(m, lambda _, u, k: (u, None), lambda u: u)
            return Solution(self._stepper.shown(state), outcome)
        states, *_, outcome = self._trajectory(m) if self.save == "all" else self._listed(m)
        return Solution(self._all_shown(states), outcome)

    def _listed(self, m: PyTree) -> tuple[PyTree, Array]:
        steps, order = np.unique(self.save, return_inverse=True)
        slots = np.full(self.num_steps + 1, len(steps))  # the other steps share a spare slot
        slots[steps] = np.arange(len(steps))

        def store(kept: PyTree, u: PyTree, k: Scalar) -> tuple:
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
        shown = self._stepper.shown
        total, _, _, outcome = self._run(
            m,
            lambda total, u, k: (total + jnp.sum(term(shown(u), m, k)), None),
            lambda u: jnp.sum(term(shown(u), m, jnp.zeros((), int))),
        )
        return total, outcome

    def forward(self, m: PyTree) -> tuple[Point, Array]:
        states, factors, outcome = self._trajectory(m)
        if self._stepper.constant:
            return Point(states, m, factors), outcome
        return self.factor(states, m, None), outcome

    def resting_state(self, m: PyTree) -> PyTree:
        """The initial state at all times."""
        length = self.num_steps + 1
        return jax.tree.map(lambda u: jnp.broadcast_to(u, (length, *u.shape)), self._start(m))

    @property
    def equation(self) -> Equation | None:
        return self._stepper.equation if isinstance(self._stepper, Implicit) else None

    def _whole_shapes(self, m: PyTree) -> PyTree:
        return jax.tree.map(
            lambda u: jax.ShapeDtypeStruct((self.num_steps + 1, *u.shape), u.dtype),
            shape_of_call(Evolution._start, self, m),
        )

    @property
    def _shares_forward(self) -> bool:
        return self.save == "all" and self._stepper.constant

    def visible(self, state: PyTree) -> PyTree:
        if self.save == "last":
            return self._stepper.shown(tree.index(state, -1))
        return self._all_shown(
            state if self.save == "all" else tree.index(state, np.array(self.save))
        )

    def _check_whole(self, state: PyTree) -> None:
        if any(leaf.shape[:1] != (self.num_steps + 1,) for leaf in jax.tree.leaves(state)):
            raise InputError(
                f"The state must hold steps 0 to {self.num_steps} on its leading axis, whatever "
                f"the model saves, but has shape {jax.tree.map(jnp.shape, state)}."
            )

    def residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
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

    def _at(self, point: Point, k: Scalar) -> tuple[PyTree, tuple, Shift | None]:
        """The state after step `k`, the step's inputs, and its shift."""
        k, shift = jnp.asarray(k, int), point.shift
        if shift is not None:
            shift = Shift(tree.index(shift.diagonal, k + 1), shift.mass)
        return tree.index(point.state, k + 1), (tree.index(point.state, k), point.params, k), shift

    def _shares_factors(self, point: Point) -> bool:
        return self._stepper.constant and point.shift is None

    def factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point:
        self._check_whole(state)
        point = Point(state, m, None, shift)

        def factor(k: Scalar) -> PyTree:
            return self._stepper.factor(*self._at(point, k))

        if self._shares_factors(point):
            return point._replace(factors=self._shared(factor))
        limit = max(budget(MAX_STORED_FACTORS), _FACTORS_PER_UNKNOWN * tree.size(state))
        if self.num_steps * tree.size(jax.eval_shape(factor, 0)) > limit:
            return point
        return point._replace(factors=jax.lax.map(factor, jnp.arange(self.num_steps)))

    def _block(self, point: Point, step: PyTree) -> SparseMatrix:
        return self._stepper.jacobian(*self._at(point, step))

    def solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        factors = (self._share if self._shares_factors(point) else tree.index)(point.factors, step)
        return self._stepper.linear_solve(*self._at(point, step), factors, rhs, transpose, guess)

    def _step_residual(self, point: Point, k: Array) -> tuple[Callable, PyTree]:
        """Step `k`'s residual as a function of the state before it and the parameters."""
        following, (u, _, k), _ = self._at(point, k)
        return lambda u, m: self._stepper.residual(following, (u, m, k)), u

    def tangent(self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree) -> tuple[PyTree, Array]:
        m = point.params

        def source(k: Scalar) -> PyTree:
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
            solution = self.solve_block(point, k, remainder, False, tree.index(guess, k + 1))
            du = solution.value_or_nan()
            return du, (du, solution.iterations)

        first = source(0)
        if dm is not None:
            first = tree.add(first, jax.jvp(self._start, (m,), (dm,))[1])
        later, iterations = jax.lax.scan(advance, first, jnp.arange(self.num_steps))[1]
        return _prepend(first, later), iterations.sum(dtype=jnp.int32)

    def adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        m = point.params

        def retreat(carry: tuple, k: Array) -> tuple[tuple, PyTree]:
            pulled, total = carry
            remainder = tree.subtract(tree.index(rhs, k + 1), pulled)
            adjoint = self.solve_block(point, k, remainder, True, None).value_or_nan()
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
