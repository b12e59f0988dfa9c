"""Models given by one system of equations."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from difphys._control import is_tracing, on_host
from difphys._memory import default_device
from difphys._programs import kernel
from difphys._sharding import is_split
from difphys.core._equation import Equation, Shift, promote
from difphys.core._host import HostEquation
from difphys.core._inputs import UserFunction, as_floats, shape_of_call
from difphys.core._model import Forward, Model, Point, Solution
from difphys.core._weight import Weight
from difphys.linalg import LinearSolver, Pattern, SparseMatrix
from difphys.linalg import _tree as tree
from difphys.linalg._solver import LinearSolution
from difphys.linalg._tree import PyTree


class Steady(Model):
    """The state `u` for which `residual(u, m) = 0`, found by damped Newton from `guess`.

    A residual that is affine in `u` is recognized, and costs one linear solve. Where Newton's
    method fails, continuation in the load and in pseudo-time is tried.

    Args:
        residual: a pure JAX function with as many outputs as `u` has entries.
        guess: a state, from which Newton's method starts.
        args: passed to `residual` as its last argument. New values do not recompile.
        mass: the state's mass matrix, for methods that need one.
        solver: from `difphys.linalg`; by default chosen from the Jacobian's pattern.
        sparsity: that pattern; by default found from `residual`.
        tolerance: on Newton's step, relative to each unknown; by default it follows the dtype.
        max_steps: of Newton's method, and of each continuation.
    """

    guess: PyTree
    _equation: Equation

    def __init__(
        self,
        residual: Callable[..., PyTree],
        guess: PyTree,
        *,
        args: PyTree = None,
        mass: Any = None,
        solver: LinearSolver | None = None,
        sparsity: Pattern | None = None,
        tolerance: float | None = None,
        max_steps: int = 100,
    ):
        self.guess = as_floats(guess, "The guess")
        function, weight = UserFunction(residual, args, "residual"), Weight(mass, "mass")
        equation = Equation(function, weight, solver, sparsity, tolerance, max_steps)
        self._equation = equation.remembering()

    def _prepare(self, m: PyTree) -> Self:
        guess = promote(self.guess, shape_of_call(self._equation.function, self.guess, m))
        parts = guess, self._equation.prepare(guess, (m,), is_split((self, m)))
        return eqx.tree_at(lambda model: (model.guess, model._equation), self, parts)

    def _describe(self, m: PyTree) -> list[str]:
        return self._equation.describe(self.guess, (m,))

    def _solve(self, m: PyTree) -> Solution:
        point, outcome = self._forward(m)
        return Solution(point.state, outcome)

    def _forward(self, m: PyTree) -> tuple[Point, Array]:
        root = self._equation.root(self.guess, (m,))
        return Point(root.value, m, root.factors), root.status

    def _whole_shapes(self, m: PyTree) -> PyTree:
        return self.guess

    @property
    def _shares_forward(self) -> bool:
        return True

    def _on_host(self) -> Forward | None:
        plan = self._equation.plan
        if not (plan and plan.suits_host) or is_tracing() or default_device().platform != "cpu":
            return None
        equation = HostEquation(self._equation, self.guess)

        def solve(m: PyTree) -> tuple[Point, Array]:
            root = equation((m,))
            return Point(root.value, on_host(m), root.factors), root.status

        return solve

    def _residual(self, state: PyTree, m: PyTree, batched: bool = False) -> PyTree:
        return self._equation.residual(state, (m,))

    def _factor(self, state: PyTree, m: PyTree, shift: Shift | None) -> Point:
        return Point(state, m, self._equation.factor(state, (m,), shift), shift)

    def _tangent(
        self, point: Point, rhs: PyTree, dm: PyTree, guess: PyTree
    ) -> tuple[PyTree, Array]:
        rhs = tree.zeros_like(point.state) if rhs is None else rhs
        if dm is not None:
            rhs = tree.subtract(rhs, point.placed(_pushed(self, point.state, point.params, dm)))
        solution = self._solve_block(point, None, rhs, False, guess)
        return solution.value_or_nan(), solution.iterations

    def _tangents(self, point: Point, directions: PyTree) -> PyTree:
        if not point.is_on_host:
            return super()._tangents(point, directions)
        sources = on_host(_sources(self, point.state, point.params, directions))
        count = len(jax.tree.leaves(sources)[0])
        changes = [
            self._tangent(point, tree.index(sources, k), None, None)[0] for k in range(count)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *changes)

    def _adjoint(self, point: Point, rhs: PyTree) -> tuple[PyTree, PyTree]:
        adjoint = self._solve_block(point, None, rhs, True, None).value_or_nan()
        return adjoint, point.placed(_pulled(self, point.state, point.params, adjoint))

    def _block(self, point: Point, step: PyTree) -> SparseMatrix:
        return self._equation.jacobian(point.state, (point.params,), point.shift)

    def _solve_block(
        self, point: Point, step: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        if point.is_on_host:
            return point.factors.solve(rhs, transpose)
        return self._equation.linear_solve(
            point.state, (point.params,), point.shift, point.factors, rhs, transpose, guess
        )


@kernel
def _pushed(model: Steady, u: PyTree, m: PyTree, dm: PyTree) -> PyTree:
    """`R_m dm`."""
    return jax.jvp(lambda m: model._residual(u, m), (m,), (dm,))[1]


@kernel
def _sources(model: Steady, u: PyTree, m: PyTree, directions: PyTree) -> PyTree:
    return tree.scale(-1, jax.vmap(lambda dm: _pushed(model, u, m, dm))(directions))


@kernel
def _pulled(model: Steady, u: PyTree, m: PyTree, w: PyTree) -> PyTree:
    """`R_m' w`."""
    return jax.vjp(lambda m: model._residual(u, m), m)[1](w)[0]
