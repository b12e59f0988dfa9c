"""An implicit equation `residual(x, *inputs) = 0`: its Jacobian, its root, the root's derivatives.

A `Steady` model is one such equation, and an implicit `Evolution` solves one per step.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from difphys import tree
from difphys.base import PyTree, is_concrete, kernel
from difphys.core._analysis import make_plan
from difphys.core._floating import Floating
from difphys.core._graft import graft
from difphys.core._inputs import Transformable, UserFunction, traced_once
from difphys.core._loads import loaded
from difphys.core._parts import has_parts, in_parts, joined, num_values
from difphys.core._plan import Plan, Skeleton, shapes_of
from difphys.core._root import Economy, Factors, Linearized, Root, damped_newton, step_status
from difphys.core._status import Status, first_that_holds
from difphys.core._terms import with_terms
from difphys.core._weight import Weight
from difphys.errors import InputError
from difphys.linalg import (
    Assembled,
    Factorization,
    Guarded,
    LinearSolution,
    LinearSolver,
    MatrixFree,
    Pattern,
    SparseMatrix,
    Stored,
    Structured,
    hoist,
    implicit_solve,
    is_symmetric,
    take,
)
from difphys.settings import host_callbacks_allowed

SOLVES = 2  # with one Jacobian, unless more are announced: for the state, and for its adjoint
_Flat = Callable[[Array], Array]


class Shift(NamedTuple):
    """Adds `diag(diagonal) + mass * M` to a Jacobian."""

    diagonal: PyTree
    mass: Array

    def apply(self, x: PyTree, mass: Weight) -> PyTree:
        return tree.add_scaled(tree.multiply(self.diagonal, x), self.mass, mass(x))


class Multistep(Transformable):
    """A residual whose state is `(unknown, history)`, and whose first step may differ.

    For `Evolution.implicit`. A Jacobian that is the same in all later steps is factored twice.
    """

    @abc.abstractmethod
    def __call__(self, following: PyTree, u: PyTree, m: PyTree, k: Array, first: Array) -> PyTree:
        """Like that of any implicit step. `first` is `k == 0`."""

    @abc.abstractmethod
    def without_history(self, state: PyTree) -> PyTree:
        """What callers see, shaped like the unknown. It must be linear."""


class Equation(eqx.Module):
    function: UserFunction
    mass: Weight
    solver: LinearSolver | None
    sparsity: Pattern | None
    tolerance: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    floating: Floating | None = None
    steps: int = eqx.field(static=True, default=1)  # in time, which may share one Jacobian
    skeleton: Skeleton | None = eqx.field(static=True, default=None, repr=False)
    plan: Plan | None = eqx.field(default=None, repr=False)
    continues: bool = eqx.field(static=True, default=True, repr=False)

    def remembering(self) -> Self:
        """A copy that can be prepared even when its arrays have become tracers."""
        return dataclasses.replace(self, skeleton=Skeleton(self))

    def prepare(self, x: PyTree, inputs: tuple, split: Mesh | None) -> Self:
        """`split` has the devices over which the equation's arrays lie in parts, if any do."""
        shapes = shapes_of((x, inputs))
        if self.plan is not None and self.plan.shapes == shapes:
            return self
        bare = dataclasses.replace(self, skeleton=None, plan=None)
        skeleton = self.skeleton
        if skeleton is None or is_concrete(bare):
            skeleton = Skeleton(bare)
        plan = make_plan(skeleton, shapes, split, host_callbacks_allowed(), SOLVES)
        return dataclasses.replace(bare, plan=plan)

    def describe(self, x: PyTree, inputs: tuple) -> list[str]:
        assert self.plan is not None
        plan, flat = self.plan, ravel_pytree(x)[0]
        symmetric = _is_symmetric(_hoist(self.flat_residual(x, inputs), flat), flat)
        stored = "not assembled"
        if plan.coloring is not None:
            stored = f"sparse, with {plan.coloring.pattern.nnz:,} entries"
        return [
            f"{flat.size:,} unknowns; {'affine' if plan.affine else 'nonlinear'} in the state",
            f"Jacobian: {stored}; {'' if symmetric else 'not '}symmetric at the start",
            f"Solver: {plan.solver.name}, since {plan.reason}",
            *([] if plan.costs is None else plan.costs.describe()),
        ]

    def residual(self, x: PyTree, inputs: tuple) -> PyTree:
        """The residual, laid out like `x`."""
        flat, unravel = ravel_pytree(x)
        return unravel(self.flat_residual(x, inputs)(flat))

    def _evaluate(self, inputs: tuple, x: PyTree) -> Array:
        """The user's residual, as a real vector."""
        r = ravel_pytree(traced_once(self.function, joined(x), *joined(inputs)))[0]
        if r.size != num_values(x):
            raise InputError(
                f"The residual has {r.size} entries, but the state has {num_values(x)}. "
                "There must be one equation for each unknown."
            )
        return (in_parts(r, x) if has_parts(x) else r).astype(tree.dtype(x))

    def _balance(self, inputs: tuple) -> Callable[[PyTree], PyTree]:
        return lambda x: _unravel(x)(self._evaluate(inputs, x))

    @property
    def is_plain(self) -> bool:
        """Whether callers see all of a real unknown, as it is."""
        return self.floating is None and not isinstance(self.function.function, Multistep)

    def shown(self, x: PyTree) -> PyTree:
        """What callers see of the unknown."""
        return joined(x if self.floating is None else self.floating.fitted(x).centered(x))

    def verdict(self, root: PyTree, inputs: tuple, status: Array) -> Array:
        """The status of a solve, with the equations that it has left out."""
        if self.floating is None:
            return status
        holds = self.floating.fitted(root).holds(self._balance(inputs), root)
        failed = status != Status.OK, status
        return jax.lax.stop_gradient(first_that_holds(failed, (~holds, Status.UNBALANCED)))

    def flat_residual(self, like: PyTree, inputs: tuple, shift: Shift | None = None) -> _Flat:
        unravel = _unravel(like)

        def flat(y: Array) -> Array:
            if self.floating is None:
                r = self._evaluate(inputs, unravel(y))
            else:
                means, balance = self.floating.fitted(like), self._balance(inputs)
                reference = self.floating.reference(balance, like, inputs)
                r = ravel_pytree(means.residual(balance, reference, unravel(y)))[0]
            if shift is not None:
                r = r + ravel_pytree(shift.apply(unravel(y), self.mass))[0]
            return r.astype(y.dtype)

        return flat

    @property
    def assembles(self) -> bool:
        """Whether the residual gives the entries of `sparsity`. Its mass is then the identity."""
        return isinstance(self.function.function, Assembled)

    def _for_factoring(self, like: PyTree, inputs: tuple, shift: Shift | None = None) -> _Flat:
        """The flat residual, with its Jacobian's entries if it has them."""
        function, own, pattern = (
            self.flat_residual(like, inputs, shift),
            self.function,
            self.sparsity,
        )
        if not isinstance(own.function, Assembled) or pattern is None:
            return function
        assemble, unravel = UserFunction(own.function.entries, own.args, "entries"), _unravel(like)

        def entries(y: Array) -> Array:
            values = assemble(unravel(y), *inputs).astype(y.dtype)
            if shift is None:
                return values
            return _plus_diagonal(pattern, values, ravel_pytree(shift.diagonal)[0] + shift.mass)

        return Assembled(function, entries)

    def flat_mass(self, like: PyTree, inputs: tuple) -> _Flat:
        return lambda y: ravel_pytree(self.mass(_unravel(like)(y)))[0]

    def factor(self, x: PyTree, inputs: tuple, shift: Shift | None = None) -> Factors:
        flat = ravel_pytree(x)[0]
        function = _hoist(self._for_factoring(x, inputs, shift), flat)
        return _factor(self.plan, *jax.lax.stop_gradient((function, flat)))

    def linear_solve(
        self,
        x: PyTree,
        inputs: tuple,
        shift: Shift | None,
        factors: Factors | None,
        rhs: PyTree,
        transpose: bool,
        guess: PyTree = None,
    ) -> LinearSolution:
        """Solve with the Jacobian at `x`, which is factored now unless `factors` are given."""
        function, flat = self._for_factoring(x, inputs, shift), ravel_pytree(x)[0]
        factorization = _factorization(self.plan, function, flat, factors)
        start = None if guess is None else ravel_pytree(guess)[0]
        solution = factorization.solve(ravel_pytree(rhs)[0], transpose=transpose, guess=start)
        return solution._replace(value=_unravel(x)(solution.value), remainder=None)

    def jacobian(self, x: PyTree, inputs: tuple, shift: Shift | None) -> SparseMatrix:
        assert self.plan is not None
        if self.plan.coloring is None:
            function, flat = self.flat_residual(x, inputs, shift), ravel_pytree(x)[0]
            full = Pattern.from_scipy(np.ones((flat.size, flat.size)))
            return SparseMatrix(full, jax.jacfwd(function)(flat).ravel())
        matrix, verified = self.assembled(x, inputs, shift)
        matrix = matrix.to_sparse() if isinstance(matrix, Structured) else matrix
        return SparseMatrix(matrix.pattern, tree.nan_unless(verified, matrix.values))

    def assembled(self, x: PyTree, inputs: tuple, shift: Shift | None) -> tuple[Stored, Array]:
        """The Jacobian as the plan stores it, and whether its pattern holds."""
        assert self.plan is not None
        assert self.plan.coloring is not None
        return self.plan.coloring.assemble(
            self._for_factoring(x, inputs, shift), ravel_pytree(x)[0]
        )

    def system(self, guess: PyTree, inputs: tuple) -> "_System":
        start = ravel_pytree(guess)[0]
        function = _hoist(self._for_factoring(guess, inputs), start)
        return _System(self.plan, function, start, self.continues)

    def root(
        self, guess: PyTree, inputs: tuple, factors: Factors | None = None, keep: bool = True
    ) -> Root:
        """The root, differentiable in the inputs and in all that the residual closes over.

        `factors` are those of a Jacobian that is known not to change. With `keep` off, derivatives
        factor the Jacobian again rather than hold on to its factors.
        """
        assert self.plan is not None
        plan, function, start, _ = self.system(guess, inputs)
        frozen, start = jax.lax.stop_gradient((function, start))
        first = _impatient(plan)
        if plan.affine:
            factors = _factor(plan, frozen, start) if factors is None else factors
            # From zero rather than from the guess, which might dwarf the root and drown it.
            origin = jnp.zeros_like(start)
            r = frozen(origin)
            step = _factorization(first, frozen, origin, factors).solve(-r)
            root = Root(step.value, factors, step_status(r, factors, step.success))
        else:
            system = _System(first, frozen, start, self.continues)
            root = damped_newton(system, start, self.tolerance, self.max_steps)
        root = root._replace(status=self.verdict(_unravel(guess)(root.value), inputs, root.status))
        operands = function, plan, root.factors if keep else None
        value = graft(root.value, operands, _implicit_derivative)
        value = tree.nan_unless(root.status == Status.OK, value)
        return root._replace(value=_unravel(guess)(value))


class _System(NamedTuple):
    """The equation as Newton's method and its continuations see it."""

    plan: Any
    function: PyTree
    guess: Array
    continues: bool

    def residual(self, x: Array, load: Array) -> Array:
        # The entries of an `Assembled` function are those under the full load.
        if isinstance(self.function, Assembled) or not self.continues:
            return self.function(x)
        return loaded(self.function, self.guess, load, x)

    def with_terms(self, x: Array, load: Array, size: Array) -> tuple[Array, Array]:
        r, terms = with_terms(lambda y: self.residual(y, load), x, size)
        # Without the barrier each reader may compute the residual anew, with other rounding.
        return jax.lax.optimization_barrier(r), terms

    def entries(self, x: Array, load: Array) -> tuple[Array, Array]:
        """The Jacobian's, or the whole of it if it has no pattern; and whether that holds."""
        own = isinstance(self.function, Assembled)
        function = self.function if own else functools.partial(self.residual, load=load)
        if self.plan.coloring is None:
            return jax.jacfwd(function)(x), jnp.array(True)
        matrix, verified = self.plan.coloring.assemble(function, x)
        return matrix.values, verified

    @property
    def iterates(self) -> bool:
        return self.plan.solver.iterative

    def linearize(
        self, x: Array, load: Array, shift: Array, economy: Economy | None = None
    ) -> Linearized:
        def function(y: Array) -> Array:
            return self.residual(y, load) + shift * y

        def entries(y: Array) -> Array:
            return _plus_diagonal(self.plan.coloring.pattern, self.function.entries(y), shift)

        own = isinstance(self.function, Assembled)
        factors = _factor(self.plan, Assembled(function, entries) if own else function, x, economy)
        made = _factorization(self.plan, function, x, factors)
        if economy is not None:
            made = dataclasses.replace(made, solver=made.solver.loosened(economy.tolerance))
        return Linearized(
            factors, made.solve, lambda: made.solver.diagonal(made.matrix, made.factors)
        )


def _impatient(plan: Plan) -> Plan:
    """Only the state's own solve can make use of a fallback, so only that gives up early."""
    if not (isinstance(plan.solver, Guarded) and plan.solver.has_fallback):
        return plan
    return dataclasses.replace(
        plan, solver=dataclasses.replace(plan.solver, impatient=True, rescues=False)
    )


def _plus_diagonal(pattern: Pattern, values: Array, diagonal: Array) -> Array:
    added = jnp.where(pattern.rows == pattern.columns, take(diagonal, pattern.rows), 0)
    return values + added.astype(values.dtype)


def _unravel(like: PyTree) -> Callable[[Array], PyTree]:
    return ravel_pytree(tree.zeros_like(like))[1]


def _hoist(function: _Flat, x: Array) -> _Flat:
    if isinstance(function, Assembled):
        return Assembled(hoist(function.function, x), hoist(function.entries, x))
    return hoist(function, x)


def _factor(plan: Any, function: _Flat, x: Array, economy: Economy | None = None) -> Factors:
    if plan.coloring is None:
        return Factors(None, plan.solver.factor(_matrix_free(function, x)), jnp.array(True))
    matrix, verified = plan.coloring.assemble(function, x)
    if economy is None:
        return Factors(matrix.values, plan.solver.factor(matrix), verified)
    data = plan.solver.refactor(matrix, economy.earlier.data, economy.works)
    return Factors(matrix.values, data, verified)


def _matrix_free(function: _Flat, x: Array) -> MatrixFree:
    return MatrixFree(lambda v: jax.jvp(function, (x,), (v,))[1], x)


@kernel
def _is_symmetric(function: _Flat, x: Array) -> Array:
    return is_symmetric(_matrix_free(function, x))


def _factorization(plan: Any, function: _Flat, x: Array, factors: Factors | None) -> Factorization:
    factors = _factor(plan, function, x) if factors is None else factors
    if factors.values is None:
        return Factorization(plan.solver, _matrix_free(function, x), factors.data)
    if plan.solver.iterative:  # a tolerance that cannot be met spares a pass over the entries
        solver = plan.solver.loosened(jnp.where(factors.verified, 0, jnp.nan).astype(x.dtype))
        return Factorization(solver, plan.coloring.matrix(factors.values), factors.data)
    values = tree.nan_unless(factors.verified, factors.values)
    return Factorization(plan.solver, plan.coloring.matrix(values), factors.data)


def _implicit_derivative(root: Array, operands: tuple, tangents: tuple) -> Array:
    """The implicit function theorem. The operator is the Jacobian as a function of the root and
    the inputs, so it can be differentiated again; the factors only solve."""
    function, plan, factors = operands
    change = None
    if jax.tree.leaves(tangents[0]):
        # Or reverse mode would keep, for each step in time, all that the residual computes.
        at_root = eqx.filter_checkpoint(lambda f: f(root), prevent_cse=False)
        _, change = eqx.filter_jvp(at_root, (function,), (tangents[0],))
    if change is None:
        return jnp.zeros_like(root)
    set_up = functools.partial(_factorization, plan, function, root, factors)
    # JAX cannot differentiate a solve that holds the root while its operator does not use it.
    ones, jacobian = 1 + 0 * root, _matrix_free(function, root)
    return implicit_solve(lambda v: ones * jacobian.matvec(v), -change, set_up)
