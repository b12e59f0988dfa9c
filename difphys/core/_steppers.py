"""One time step, explicit or implicit, behind one interface.

`inputs` is always `(u, m, k)`: the state before the step, the parameters, and the step's number.
"""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from difphys import tree
from difphys.base import PyTree
from difphys.core._equation import Equation, Multistep, Shift
from difphys.core._inputs import Transformable, UserFunction, shape_of_call, traced_once
from difphys.core._parts import joined, promoted, refuse_parts, split_like
from difphys.core._root import Factors
from difphys.core._status import Status, first_that_holds
from difphys.core._weight import Weight
from difphys.errors import InputError
from difphys.linalg import MINRES, LinearSolution, MatrixFree, SparseMatrix, sparse_jacobian


class Reporting(Transformable):
    """A step that can say why it failed: it gives the next state, typed as `u`, and a status."""

    @abc.abstractmethod
    def __call__(self, u: PyTree, m: PyTree, k: Array, *args: PyTree) -> tuple[PyTree, Array]: ...


class Explicit(eqx.Module):
    """The residual is `u_next - step(u, m, k)`."""

    step: UserFunction
    mass: Weight
    constant = True  # whether the Jacobian in u_next is the same in every step
    starts_apart = False  # or rather in every step but the first

    def shown(self, state: PyTree) -> PyTree:
        return joined(state)

    def widen(self, inputs: tuple) -> PyTree:
        """The state in the dtype that stepping gives it."""
        if isinstance(self.step.function, Reporting):
            refuse_parts(inputs[0], "`from_diffrax`")
            return inputs[0]
        return promoted(inputs[0], lambda u: self._shapes(u, *inputs[1:]))

    def _shapes(self, u: PyTree, *rest: PyTree) -> PyTree:
        following = shape_of_call(self.step, u, *rest)
        if jax.tree.map(jnp.shape, u) != jax.tree.map(jnp.shape, following):
            raise InputError(
                f"The step turns a state of shape {jax.tree.map(jnp.shape, u)} into one of shape "
                f"{jax.tree.map(jnp.shape, following)}. The two must be the same."
            )
        return following

    def prepare(self, inputs: tuple, split: Mesh | None) -> Self:
        return self

    def describe(self, inputs: tuple) -> list[str]:
        return [f"{tree.size(inputs[0]):,} unknowns; explicit, so there is nothing to solve"]

    def advance(self, inputs: tuple, factors: None) -> tuple[PyTree, Array]:
        if isinstance(self.step.function, Reporting):
            return self.step(*inputs)
        following = split_like(self.step(joined(inputs[0]), *inputs[1:]), inputs[0])
        following = jax.tree.map(lambda u, new: jnp.asarray(new, u.dtype), inputs[0], following)
        return following, first_that_holds((~tree.all_finite(following), Status.NOT_FINITE))

    def residual(self, following: PyTree, inputs: tuple) -> PyTree:
        return tree.subtract(following, self.advance(inputs, None)[0])

    def factor(self, following: PyTree, inputs: tuple, shift: Shift | None) -> None:
        return None

    def jacobian(self, following: PyTree, inputs: tuple, shift: Shift | None) -> SparseMatrix:
        flat, unravel = ravel_pytree(following)
        return sparse_jacobian(lambda x: ravel_pytree(self._shifted(unravel(x), shift))[0], flat)

    def _shifted(self, x: PyTree, shift: Shift | None) -> PyTree:
        return x if shift is None else tree.add(x, shift.apply(x, self.mass))

    def linear_solve(
        self,
        following: PyTree,
        inputs: tuple,
        shift: Shift | None,
        factors: None,
        rhs: PyTree,
        transpose: bool,
        guess: PyTree,
    ) -> LinearSolution:
        if shift is None:
            return LinearSolution(rhs, jnp.int32(0), jnp.zeros(()), jnp.array(True))
        # A shift may be negative, and its entries may span many orders of magnitude.
        lumped = tree.scale(shift.mass, self.mass(jax.tree.map(jnp.ones_like, rhs)))
        scale = jax.tree.map(lambda d, w: (1 + abs(d) + abs(w)) ** -0.5, shift.diagonal, lumped)

        def scaled(x: PyTree) -> PyTree:
            return tree.multiply(scale, self._shifted(tree.multiply(scale, x), shift))

        solution = MINRES().setup(MatrixFree(scaled, rhs)).solve(tree.multiply(scale, rhs))
        return solution._replace(value=tree.multiply(scale, solution.value))


class Implicit(eqx.Module):
    """The residual is the user's own."""

    equation: Equation

    @property
    def constant(self) -> bool:
        assert self.equation.plan is not None
        on_state, _, on_step, *_ = self.equation.plan.depends_on
        return self.equation.plan.affine and not (on_state or on_step)

    @property
    def starts_apart(self) -> bool:
        assert self.equation.plan is not None
        return any(self.equation.plan.depends_on[3:])

    @property
    def _scheme(self) -> Multistep | None:
        function = self.equation.function.function
        return function if isinstance(function, Multistep) else None

    def all_inputs(self, inputs: tuple) -> tuple:
        return inputs if self._scheme is None else (*inputs, inputs[2] == 0)

    def shown(self, state: PyTree) -> PyTree:
        if self._scheme is None:
            return self.equation.shown(state)
        return self.equation.shown((self._scheme.without_history(state), state[1]))[0]

    def widen(self, inputs: tuple) -> PyTree:
        function, rest = self.equation.function, self.all_inputs(inputs)[1:]
        return promoted(inputs[0], lambda u: shape_of_call(traced_once, function, u, u, *rest))

    def prepare(self, inputs: tuple, split: Mesh | None) -> Self:
        shapes = inputs if self._scheme is None else (*inputs, jax.ShapeDtypeStruct((), bool))
        return dataclasses.replace(self, equation=self.equation.prepare(inputs[0], shapes, split))

    def describe(self, inputs: tuple) -> list[str]:
        steps = "every later step" if self.starts_apart else "every step"
        once = [f"The Jacobian is the same in {steps}, and is set up once"] * self.constant
        return self.equation.describe(inputs[0], self.all_inputs(inputs)) + once

    def advance(self, inputs: tuple, factors: Factors | None) -> tuple[PyTree, Array]:
        # Keeping every step's factors for the reverse pass would dwarf the trajectory.
        root = self.equation.root(
            inputs[0], self.all_inputs(inputs), factors, keep=factors is not None
        )
        return root.value, root.status

    def residual(self, following: PyTree, inputs: tuple) -> PyTree:
        return self.equation.residual(following, self.all_inputs(inputs))

    def factor(self, following: PyTree, inputs: tuple, shift: Shift | None) -> Factors:
        return self.equation.factor(following, self.all_inputs(inputs), shift)

    def jacobian(self, following: PyTree, inputs: tuple, shift: Shift | None) -> SparseMatrix:
        return self.equation.jacobian(following, self.all_inputs(inputs), shift)

    def linear_solve(self, following: PyTree, inputs: tuple, *rest: PyTree) -> LinearSolution:
        return self.equation.linear_solve(following, self.all_inputs(inputs), *rest)
